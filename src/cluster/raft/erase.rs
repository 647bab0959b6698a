//! Erases replaced credentials from this node's store, where the log, the snapshot and free pages would keep them.

use std::{convert::Infallible, io, time::Duration};

use openraft::async_runtime::WatchReceiver;
use tokio::time::{sleep, timeout};
use tracing::debug;

use super::{Consensus, Replica};
use crate::{
    cluster::storage::{ERASED, Store},
    os::clock,
};

/// Lets a burst of edits end, and the followers fetch the records that are about to be purged.
const SETTLE_TIME: Duration = Duration::from_secs(3);
/// Each erasure rewrites the whole store, so the next one waits this many times as long as it took.
const PAUSE_FACTOR: u32 = 100;
const MAX_PAUSE: Duration = Duration::from_secs(600);
const PURGE_TIMEOUT: Duration = Duration::from_secs(120);
const POLL_INTERVAL: Duration = Duration::from_millis(100);

impl Consensus {
    /// Follows [`crate::engine::state::State::erasures`]. `has_room` says whether the disk can take a second copy of the store.
    pub async fn erase_replaced_credentials(&self, replica: &Replica, has_room: impl Fn() -> bool) -> Infallible {
        let mut erased = self.disk.read(|tables| tables.get(ERASED)).await.ok().flatten().unwrap_or(0);
        loop {
            replica.wait_until(|state| state.erasure_count > erased).await;
            let wanted = replica.read().erasure_count;
            // The metrics follow the replica by a moment.
            sleep(POLL_INTERVAL).await;
            let applied = self.raft.metrics().borrow_watched().last_applied.map_or(0, |applied| applied.index);
            sleep(SETTLE_TIME).await;
            if !has_room() {
                continue;
            }
            let started = clock::now();
            match self.erase_up_to(applied, wanted).await {
                Ok(()) => erased = wanted,
                Err(error) => debug!(%error, "replaced credentials could not be erased from the store yet"),
            }
            sleep(((clock::now() - started) * PAUSE_FACTOR).min(MAX_PAUSE)).await;
        }
    }

    async fn erase_up_to(&self, index: u64, erasures: u64) -> io::Result<()> {
        timeout(PURGE_TIMEOUT, self.purge_up_to(index)).await??;
        self.log.flush().await?;
        self.disk.store.offload(Store::vacuum).await.map_err(io::Error::other)?;
        self.disk.write(move |tables| tables.set(ERASED, &erasures)).await
    }

    /// Only records that a snapshot covers can be purged.
    async fn purge_up_to(&self, index: u64) -> io::Result<()> {
        let trigger = self.raft.trigger();
        let mut metrics = self.raft.metrics();
        trigger.snapshot().await.map_err(io::Error::other)?;
        while metrics.borrow_and_update().snapshot.is_none_or(|last| last.index < index) {
            metrics.changed().await.map_err(io::Error::other)?;
        }
        trigger.purge_log(index).await.map_err(io::Error::other)?;
        while metrics.borrow_and_update().purged.is_none_or(|last| last.index < index) {
            metrics.changed().await.map_err(io::Error::other)?;
        }
        Ok(())
    }
}
