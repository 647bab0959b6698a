//! Raft's messages and records in our own spelling, so that a new Raft library changes neither the wire nor the disk.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::{
    engine::state::{Command, Proposal},
    model::{FeatureLevel, RaftId},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogPosition {
    pub term: u64,
    pub leader: RaftId,
    pub index: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct RaftVote {
    pub term: u64,
    pub leader: RaftId,
    /// A majority granted it.
    #[serde(rename = "won")]
    pub is_committed: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MembershipConfig {
    /// Two sets during a change.
    pub voters: Vec<BTreeSet<RaftId>>,
    pub learners: BTreeSet<RaftId>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct LogEntry {
    pub position: LogPosition,
    #[serde(rename = "content")]
    pub payload: EntryPayload,
}

impl LogEntry {
    pub fn raises_level_to(&self) -> Option<FeatureLevel> {
        match self.payload {
            EntryPayload::Proposal(Proposal { command: Command::RaiseLevel(level), .. }) => Some(level),
            _ => None,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EntryPayload {
    Blank,
    Proposal(Proposal),
    Members(MembershipConfig),
}

/// How much of the log a snapshot stands for.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotMeta {
    pub last: Option<LogPosition>,
    pub members: MembershipConfig,
    pub members_at: Option<LogPosition>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Append {
        #[serde(rename = "ballot")]
        vote: RaftVote,
        after: Option<LogPosition>,
        #[serde(rename = "records")]
        entries: Vec<LogEntry>,
        committed: Option<LogPosition>,
    },
    /// A trial asks whether the vote would be granted, and changes nothing.
    Vote {
        #[serde(rename = "ballot")]
        vote: RaftVote,
        last: Option<LogPosition>,
        #[serde(rename = "is_trial")]
        is_pre_vote: bool,
        #[serde(rename = "is_handover")]
        is_transfer: bool,
    },
    Transfer {
        #[serde(rename = "ballot")]
        vote: RaftVote,
        to: RaftId,
        last: Option<LogPosition>,
    },
    SnapshotChunk {
        #[serde(rename = "ballot")]
        vote: RaftVote,
        #[serde(rename = "coverage")]
        meta: SnapshotMeta,
        offset: usize,
        base64: String,
        is_last: bool,
    },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Response {
    Done,
    AppendedUpTo(Option<LogPosition>),
    #[serde(rename = "logs_differ")]
    Conflict,
    #[serde(rename = "outvoted")]
    HigherVote(RaftVote),
    Voted {
        #[serde(rename = "ballot")]
        vote: RaftVote,
        last: Option<LogPosition>,
        granted: bool,
    },
    Installed(RaftVote),
}
