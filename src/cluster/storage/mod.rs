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

/// Runs `work` on a thread that may block, and propagates its panic.
pub async fn run_blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let error = match tokio::task::spawn_blocking(work).await {
        Ok(result) => return result,
        Err(error) => error,
    };
    match error.try_into_panic() {
        Ok(panic) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and will drop this future too.
        Err(_) => std::future::pending().await,
    }
}
