//! Raft's messages and records in our own spelling, so that a new Raft library changes neither the wire nor the disk.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::{
    engine::state::{Command, Proposal},
    model::{FeatureLevel, RaftId},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub term: u64,
    pub leader: RaftId,
    pub index: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ballot {
    pub term: u64,
    pub leader: RaftId,
    /// A majority granted it.
    pub won: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Members {
    /// Two sets during a change.
    pub voters: Vec<BTreeSet<RaftId>>,
    pub learners: BTreeSet<RaftId>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub position: Position,
    pub content: Content,
}

impl Record {
    pub fn raises_level_to(&self) -> Option<FeatureLevel> {
        match self.content {
            Content::Proposal(Proposal { command: Command::RaiseLevel(level), .. }) => Some(level),
            _ => None,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Content {
    Blank,
    Proposal(Proposal),
    Members(Members),
}

/// How much of the log a snapshot stands for.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Coverage {
    pub last: Option<Position>,
    pub members: Members,
    pub members_at: Option<Position>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Append {
        ballot: Ballot,
        after: Option<Position>,
        records: Vec<Record>,
        committed: Option<Position>,
    },
    /// A trial asks whether the vote would be granted, and changes nothing.
    Vote {
        ballot: Ballot,
        last: Option<Position>,
        is_trial: bool,
        is_handover: bool,
    },
    Transfer {
        ballot: Ballot,
        to: RaftId,
        last: Option<Position>,
    },
    SnapshotChunk {
        ballot: Ballot,
        coverage: Coverage,
        offset: usize,
        base64: String,
        is_last: bool,
    },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Response {
    Done,
    AppendedUpTo(Option<Position>),
    LogsDiffer,
    Outvoted(Ballot),
    Voted { ballot: Ballot, last: Option<Position>, granted: bool },
    Installed(Ballot),
}
