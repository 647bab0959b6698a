//! Who is alive, who should be master, who founds a cluster, and the next safe change of membership.

pub mod bootstrap;
pub mod clocks;
pub mod commits;
pub mod go_migration;
pub mod leadership;
mod liveness;
pub mod monitoring_gaps;
pub mod placement;
pub mod probe_nodes;
pub mod reconfigure;
pub mod role;
pub mod staleness;
pub mod upgrade;

pub use self::liveness::{DiskLevel, HEARTBEAT_INTERVAL, Heartbeat, LIVENESS_TIMEOUT, Liveness, VipStatus};
