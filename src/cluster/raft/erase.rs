//! Erases replaced credentials from this node's store, where the log, the snapshot and free pages would keep them.
//!
//! An erasure takes a new snapshot, purges the log that it covers, and vacuums the database.

use std::{convert::Infallible, io, time::Duration};

use openraft::async_runtime::WatchReceiver;
use tokio::time::{sleep, timeout};
use tracing::debug;

use super::{Consensus, Replica};
use crate::{
    cluster::storage::{ERASED, Store},
    os::clock,
};

/// The wait before an erasure, in which a burst of edits ends and followers fetch the entries that will be purged.
const SETTLE_TIME: Duration = Duration::from_secs(3);
/// Each erasure rewrites the whole store, so the next one waits this many times as long as it took.
const PAUSE_FACTOR: u32 = 100;
const MAX_PAUSE: Duration = Duration::from_secs(600);
const PURGE_TIMEOUT: Duration = Duration::from_secs(120);
/// How far openraft's metrics may lag behind the replica.
const METRICS_DELAY: Duration = Duration::from_millis(100);

impl Consensus {
    /// Runs an erasure whenever the state's `erasure_count` is ahead of the store's.
    ///
    /// `has_room` says whether the disk has space for a second copy of the store.
    pub async fn erase_replaced_credentials(&self, replica: &Replica, has_room: impl Fn() -> bool) -> Infallible {
        let mut erased = self.disk.read(|tables| tables.get(ERASED)).await.ok().flatten().unwrap_or(0);
        loop {
            replica.wait_until(|state| state.erasure_count > erased).await;
            let wanted = replica.read().erasure_count;
            sleep(METRICS_DELAY).await;
            let applied = self.raft.metrics().borrow_watched().last_applied.map_or(0, |applied| applied.index);
            sleep(SETTLE_TIME).await;
            if !has_room() {
                continue;
            }
            let started = clock::now();
            match self.erase_up_to(applied, wanted).await {
                Ok(()) => erased = wanted,
                Err(error) => debug!(%error, "cannot erase replaced credentials from the store yet"),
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

    /// Purges the log up to `index`, after taking a snapshot, because only entries that one covers can be purged.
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
