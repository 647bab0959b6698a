//! The one call that a probe node can make. Any voter takes it, and passes it to the master.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{
    engine::{
        state::Entry,
        verdict::{Report, RoundCall},
    },
    model::{Check, Key, Location, NodeId, Release},
};

pub const REPORTS_PER_VISIT: usize = 500;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Visit {
    pub node: NodeId,
    /// Of the orders that the node holds.
    pub stamp: Option<u64>,
    pub reports: Vec<Report>,
    #[serde(default)]
    pub release: Release,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Briefing {
    /// When it is new to the caller, it sends all its latest results again.
    pub tenure: u64,
    pub location: Location,
    /// Left out if the caller holds them.
    pub orders: Option<Arc<Orders>>,
    pub rounds: Vec<RoundCall>,
    pub rank: usize,
    pub nodes: usize,
    pub master_millis: i64,
}

/// The checks that name one location, with no more than it takes to probe them.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Orders {
    pub stamp: u64,
    /// In the order of their keys.
    pub checks: Vec<(Key, Entry<Check>)>,
}
