//! The one call that a probe node can make. Any voter takes it, and passes it to the master.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{
    engine::{
        state::Entry,
        verdict::{ResultReport, RoundRequest},
    },
    model::{Check, ItemKey, Location, NodeId, Release},
};

pub const MAX_REPORTS_PER_SYNC: usize = 500;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SyncRequest {
    pub node: NodeId,
    /// Of the orders that the node holds.
    #[serde(rename = "stamp")]
    pub checks_hash: Option<u64>,
    pub reports: Vec<ResultReport>,
    #[serde(default)]
    pub release: Release,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SyncResponse {
    /// When it is new to the caller, it sends all its latest results again.
    #[serde(rename = "tenure")]
    pub term: u64,
    pub location: Location,
    /// Left out if the caller holds them.
    #[serde(rename = "orders")]
    pub assigned: Option<Arc<AssignedChecks>>,
    pub rounds: Vec<RoundRequest>,
    pub rank: usize,
    pub nodes: usize,
    #[serde(rename = "master_millis")]
    pub leader_millis: i64,
}

/// The checks that name one location, with no more than it takes to probe them.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct AssignedChecks {
    #[serde(rename = "stamp")]
    pub hash: u64,
    /// In the order of their keys.
    pub checks: Vec<(ItemKey, Entry<Check>)>,
}
