//! Raft's messages and log entries as types of our own, so that another Raft library would change neither the wire
//! format nor the stored one.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::{
    engine::state::{Command, Proposal},
    model::{FeatureLevel, RaftId},
};

/// The id of a log entry: its index, and the term and leader that appended it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogPosition {
    pub term: u64,
    pub leader: RaftId,
    pub index: u64,
}

/// A node's vote: the candidate or leader that it supports in a term.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct RaftVote {
    pub term: u64,
    pub leader: RaftId,
    /// Whether a majority has granted it.
    #[serde(rename = "won")]
    pub is_committed: bool,
}

/// Raft's voters and learners.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MembershipConfig {
    /// One set of voters, or two during a joint-consensus change.
    pub voters: Vec<BTreeSet<RaftId>>,
    pub learners: BTreeSet<RaftId>,
}

/// One entry of the replicated log.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct LogEntry {
    pub position: LogPosition,
    #[serde(rename = "content")]
    pub payload: EntryPayload,
}

impl LogEntry {
    /// The feature level that this entry raises the cluster to, if it does.
    pub fn raises_level_to(&self) -> Option<FeatureLevel> {
        match self.payload {
            EntryPayload::Proposal(Proposal { command: Command::RaiseLevel(level), .. }) => Some(level),
            _ => None,
        }
    }
}

/// What a log entry contains.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EntryPayload {
    /// The empty entry with which a leader starts its term.
    Blank,
    Proposal(Proposal),
    Members(MembershipConfig),
}

/// The last entry that a snapshot includes, and the membership at that point.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotMeta {
    pub last: Option<LogPosition>,
    pub members: MembershipConfig,
    pub members_at: Option<LogPosition>,
}

/// A Raft message from one member to another.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    /// Raft's AppendEntries. Without entries, it is a heartbeat.
    Append {
        #[serde(rename = "ballot")]
        vote: RaftVote,
        after: Option<LogPosition>,
        #[serde(rename = "records")]
        entries: Vec<LogEntry>,
        committed: Option<LogPosition>,
    },
    /// Asks for a vote. A pre-vote only asks whether it would be granted, and changes nothing.
    Vote {
        #[serde(rename = "ballot")]
        vote: RaftVote,
        last: Option<LogPosition>,
        #[serde(rename = "is_trial")]
        is_pre_vote: bool,
        #[serde(rename = "is_handover")]
        is_transfer: bool,
    },
    /// Announces that the leader transfers leadership to `to`.
    Transfer {
        #[serde(rename = "ballot")]
        vote: RaftVote,
        to: RaftId,
        last: Option<LogPosition>,
    },
    /// One part of a snapshot, starting at byte `offset`.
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

/// The response to a Raft [`Request`].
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
