//! What a node keeps on disk: the store with the log and the snapshot, and files that are replaced atomically.

mod latency;
mod sequence;
#[cfg(test)]
mod sequence_tests;
mod space;
mod store;
mod tables;
#[cfg(test)]
mod tests;
mod timing;

pub use self::{
    latency::LatencyFile,
    space::{DiskMonitor, disk_level, disk_space},
    store::{Store, StoreError},
    tables::{CLUSTER_BINDING, COMMITTED, ClusterBinding, ERASED, PURGED, Tables, VOTE},
};

/// Runs `work` on a thread that may block.
pub async fn run_blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        Err(Err(_runtime_is_ending)) => std::future::pending().await,
    }
}
