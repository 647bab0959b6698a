//! Decisions about the cluster's nodes: which are live, which should lead, and how they join, leave and upgrade.

pub mod bootstrap;
pub mod clocks;
pub mod commits;
pub mod go_migration;
mod heartbeat;
pub mod leadership;
mod liveness;
pub mod monitoring_gaps;
pub mod placement;
pub mod probe_nodes;
pub mod reconfigure;
pub mod role;
pub mod staleness;
pub mod upgrade;

pub use self::{
    heartbeat::{DiskLevel, HEARTBEAT_INTERVAL, Heartbeat, VipStatus},
    liveness::{Contact, LIVENESS_TIMEOUT, Liveness},
};
