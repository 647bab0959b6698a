//! Shared checks: those that only some nodes of each location probe.
//!
//! `DESIGN.md` beside this file explains the rules.

mod probing_nodes;
mod share;
mod share_index;

pub use self::{
    probing_nodes::{Partition, Pool, ProbingNode, ProbingNodes, Turn, confirmers, pools_of},
    share::{Share, ShareRequest, ShareUpdate, SharedCheck},
    share_index::ShareIndex,
};
