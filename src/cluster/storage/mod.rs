//! A node's SQLite databases: `state.db`, with Raft's log and snapshot, and `latency.db`.
//!
//! Only this module and the import from Uptime Kuma use rusqlite. It also measures how full and how slow the disk is.

mod latency;
mod sequence;
#[cfg(test)]
mod sequence_tests;
mod space;
mod store;
mod tables;
#[cfg(test)]
mod tests;
mod write_times;

pub use self::{
    latency::LatencyFile,
    space::{DiskMonitor, disk_level, disk_space},
    store::{Store, StoreError},
    tables::{CLUSTER_BINDING, COMMITTED, ClusterBinding, ERASED, PURGED, Tables, VOTE},
};
