//! Who is alive, who should be master, who founds a cluster, and the next safe change of membership.

pub mod clocks;
pub mod commits;
pub mod founding;
mod liveness;
pub mod mastership;
pub mod outposts;
pub mod placement;
pub mod posture;
pub mod staleness;
pub mod steps;
pub mod succession;
pub mod upgrade;
pub mod watch;
pub mod watchman;

pub use liveness::{DEAD_AFTER, DiskLevel, Floating, HEARTBEAT_EVERY, Liveness, Pulse};
