//! The store as Raft uses it. Raft stops for good at a failed write, so a full disk is waited out here.

use std::{io, sync::Arc, time::Duration};

use tokio_util::sync::CancellationToken;

use crate::{
    model::FeatureLevel,
    storage::{Store, StoreError, Tables},
};

const RETRY_EVERY: Duration = Duration::from_millis(500);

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
        self.store.offload(|store| store.read(read)).await.map_err(io::Error::other)
    }

    pub async fn write(
        &self,
        write: impl Fn(&Tables<'_>) -> Result<(), StoreError> + Send + Sync + 'static,
    ) -> io::Result<()> {
        self.persist(move |store| store.write(&write)).await
    }

    /// Must come before anything of that format is written.
    pub async fn migrate(&self, format: FeatureLevel) -> io::Result<()> {
        if format == FeatureLevel::V1 {
            return Ok(());
        }
        self.persist(move |store| store.migrate(format)).await
    }

    pub async fn persist(
        &self,
        attempt: impl Fn(&Store) -> Result<(), StoreError> + Send + Sync + 'static,
    ) -> io::Result<()> {
        let attempt = Arc::new(attempt);
        loop {
            let attempt = attempt.clone();
            match self.store.offload(move |store| attempt(store)).await {
                Err(StoreError::Full) if !self.stopping.is_cancelled() => {
                    self.stopping.run_until_cancelled(tokio::time::sleep(RETRY_EVERY)).await;
                }
                result => return result.map_err(io::Error::other),
            }
        }
    }

    pub fn stop_waiting(&self) {
        self.stopping.cancel();
    }
}
