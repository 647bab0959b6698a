//! The one call that a probe node can make. Any voter accepts it, and forwards it to the leader.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{
    engine::{
        sharing::{ShareRequest, ShareUpdate},
        state::Entry,
        verdict::{ResultReport, RoundRequest},
    },
    model::{Check, ItemKey, Location, NodeId, Release},
};

pub const MAX_REPORTS_PER_SYNC: usize = 500;

/// A probe node's periodic call, which carries its results.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SyncRequest {
    pub node: NodeId,
    /// The hash of the [`AssignedChecks`] that the node has.
    #[serde(rename = "stamp")]
    pub checks_hash: Option<u64>,
    pub reports: Vec<ResultReport>,
    #[serde(default)]
    pub release: Release,
    /// `None` from release 0.4.0, which gets every check of its location.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub share: Option<ShareRequest>,
}

/// The leader's response to a [`SyncRequest`]: what to probe, and when.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SyncResponse {
    /// The leader's term. When it changes, the caller sends all its latest results again.
    #[serde(rename = "tenure")]
    pub term: u64,
    pub location: Location,
    /// `None` if the caller has the current ones.
    #[serde(rename = "orders")]
    pub assigned: Option<Arc<AssignedChecks>>,
    pub rounds: Vec<RoundRequest>,
    /// The caller's position among the `nodes` of its location, by which they stagger their probes.
    pub rank: usize,
    pub nodes: usize,
    #[serde(rename = "master_millis")]
    pub leader_millis: i64,
    /// `None` to or from release 0.4.0.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub share: Option<ShareUpdate>,
}

/// The checks that name one location and are not shared, with only the options that probing needs.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct AssignedChecks {
    #[serde(rename = "stamp")]
    pub hash: u64,
    /// Sorted by key.
    pub checks: Vec<(ItemKey, Entry<Check>)>,
}
