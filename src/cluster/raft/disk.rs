//! Asynchronous access to the store for Raft. It waits out a full disk, because Raft stops for good at a failed write.

use std::{io, sync::Arc, time::Duration};

use tokio_util::sync::CancellationToken;

use crate::{
    cluster::storage::{Store, StoreError, Tables},
    model::FeatureLevel,
};

const RETRY_INTERVAL: Duration = Duration::from_millis(500);

/// The store, with writes that are retried while the disk is full.
#[derive(Clone)]
pub struct Disk {
    pub store: Store,
    stopping: CancellationToken,
}

impl Disk {
    pub fn new(store: Store) -> Self {
        Self { store, stopping: CancellationToken::new() }
    }

    pub async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Tables<'_>) -> Result<T, StoreError> + Send + 'static,
    ) -> io::Result<T> {
        self.store.run(|store| store.read(read)).await.map_err(io::Error::other)
    }

    /// One transaction, which is on the disk when this returns.
    pub async fn write(
        &self,
        write: impl Fn(&Tables<'_>) -> Result<(), StoreError> + Send + Sync + 'static,
    ) -> io::Result<()> {
        self.retry_while_full(true, move |store| store.write(&write)).await
    }

    /// One transaction, which a power cut may undo until the next [`Disk::write`].
    pub async fn write_lazily(
        &self,
        write: impl Fn(&Tables<'_>) -> Result<(), StoreError> + Send + Sync + 'static,
    ) -> io::Result<()> {
        self.retry_while_full(false, move |store| store.write_lazily(&write)).await
    }

    /// Raises the store's format. It must be called before anything of that format is written.
    pub async fn migrate(&self, format: FeatureLevel) -> io::Result<()> {
        if format == FeatureLevel::V1 {
            return Ok(());
        }
        self.retry_while_full(false, move |store| store.migrate(format)).await
    }

    /// `is_synced` says that `attempt` waits for the disk, so that its duration is the disk's write time.
    async fn retry_while_full(
        &self,
        is_synced: bool,
        attempt: impl Fn(&Store) -> Result<(), StoreError> + Send + Sync + 'static,
    ) -> io::Result<()> {
        let attempt = Arc::new(attempt);
        // A write counts as in progress for as long as it waits for space, so a full disk shows as a stall.
        let _in_progress = self.store.timer().start();
        loop {
            let attempt = attempt.clone();
            let work = move |store: &Store| attempt(store);
            let result = if is_synced { self.store.run_synced(work).await } else { self.store.run(work).await };
            match result {
                Err(StoreError::Full) if !self.stopping.is_cancelled() => {
                    self.stopping.run_until_cancelled(tokio::time::sleep(RETRY_INTERVAL)).await;
                }
                result => return result.map_err(io::Error::other),
            }
        }
    }

    /// Makes writes fail on a full disk from now on, so that the node can shut down.
    pub fn stop_waiting(&self) {
        self.stopping.cancel();
    }
}
