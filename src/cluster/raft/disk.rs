//! The store as Raft uses it. Raft stops for good at a failed write, so a full disk is waited out here.

use std::{io, sync::Arc, time::Duration};

use tokio_util::sync::CancellationToken;

use crate::{
    cluster::storage::{Store, StoreError, Tables},
    model::FeatureLevel,
};

const RETRY_INTERVAL: Duration = Duration::from_millis(500);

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

    pub async fn write(
        &self,
        write: impl Fn(&Tables<'_>) -> Result<(), StoreError> + Send + Sync + 'static,
    ) -> io::Result<()> {
        self.persist(true, move |store| store.write(&write)).await
    }

    /// A power cut may undo it until the next [`Disk::write`].
    pub async fn write_lazily(
        &self,
        write: impl Fn(&Tables<'_>) -> Result<(), StoreError> + Send + Sync + 'static,
    ) -> io::Result<()> {
        self.persist(false, move |store| store.write_lazily(&write)).await
    }

    /// Must come before anything of that format is written.
    pub async fn migrate(&self, format: FeatureLevel) -> io::Result<()> {
        if format == FeatureLevel::V1 {
            return Ok(());
        }
        self.persist(false, move |store| store.migrate(format)).await
    }

    async fn persist(
        &self,
        is_timed: bool,
        attempt: impl Fn(&Store) -> Result<(), StoreError> + Send + Sync + 'static,
    ) -> io::Result<()> {
        let attempt = Arc::new(attempt);
        // A write that waits for room is under way all that time.
        let _under_way = self.store.timer().start();
        loop {
            let attempt = attempt.clone();
            let work = move |store: &Store| attempt(store);
            let result = if is_timed { self.store.run_synced(work).await } else { self.store.run(work).await };
            match result {
                Err(StoreError::Full) if !self.stopping.is_cancelled() => {
                    self.stopping.run_until_cancelled(tokio::time::sleep(RETRY_INTERVAL)).await;
                }
                result => return result.map_err(io::Error::other),
            }
        }
    }

    pub fn stop_waiting(&self) {
        self.stopping.cancel();
    }
}
