//! The stream of changes that the operator and `--watch` follow.

use serde::{Deserialize, Serialize};

use super::{AlertStatus, CheckStatus, SilenceStatus};

/// A position in a node's stream of changes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    pub stream: u64,
    pub offset: u64,
    /// The version of the configuration.
    pub version: u64,
}

/// What changed after a [`Cursor`].
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Changes {
    pub cursor: Cursor,
    /// The term, if this node is the leader.
    #[serde(rename = "master_term")]
    pub leader_term: Option<u64>,
    /// Whether this node knows of no leader.
    #[serde(default)]
    pub is_leaderless: bool,
    /// The checks that changed, and possibly others. Removed checks are not listed.
    pub checks: Vec<CheckStatus>,
    pub alerts: Vec<AlertStatus>,
    pub silences: Vec<SilenceStatus>,
}
