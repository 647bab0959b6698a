//! What a node notes for itself: its probes' latency, and when it last saw a master.

use std::{convert::Infallible, fs::File, time::Duration};

use jiff::Timestamp;
use tokio::time::sleep;

use super::Daemon;
use crate::{
    cluster::{
        Environment, Node,
        storage::{LatencyFile, StoreError, run_blocking},
    },
    engine::{
        history::latency::{LatencyRange, slot_bytes},
        membership::DiskLevel,
        state::Refusal,
    },
    protocol::history::{Latency, LatencyPoint},
};

/// Less than the shortest gap, so that a crash and a quick restart make none.
const STAMP_EVERY: Duration = Duration::from_secs(5);
const STAMPS_PER_WRITE: u32 = 12;

impl Daemon {
    pub(super) async fn keep_notes(&self, node: &Node) -> Infallible {
        loop {
            for _ in 0..STAMPS_PER_WRITE {
                sleep(node.until_tick(STAMP_EVERY)).await;
                self.stamp(node).await;
            }
            self.write_latencies(node).await;
        }
    }

    pub(super) async fn write_notes(&self, node: &Node) {
        self.stamp(node).await;
        self.write_latencies(node).await;
    }

    async fn stamp(&self, node: &Node) {
        let (stamp, until) = (self.dir.last_watched_file(), node.watch.lock().leader_seen_at);
        let _ = run_blocking(move || {
            let until = until?.try_into().ok()?;
            File::options().append(true).create(true).open(stamp).ok()?.set_modified(until).ok()
        })
        .await;
    }

    async fn write_latencies(&self, node: &Node) {
        let fresh = std::mem::take(&mut *node.probe_queues.latencies.lock());
        let bytes = slot_bytes(&Vec::from_iter(node.replica.read().config.checks.iter().map(|(key, _)| key)));
        if !fresh.is_empty() && self.host.disk_level() == DiskLevel::Ample {
            let saved = self.with_latencies(node, move |file| file.add(&fresh, bytes, Timestamp::now())).await;
            self.notice("latency", saved.err().map(|why| why.message));
        }
    }

    /// The store's own time stands in for a stamp that is missing.
    pub(super) fn watched_until(&self) -> Option<Timestamp> {
        let changed = |path: std::path::PathBuf| Timestamp::try_from(path.metadata().ok()?.modified().ok()?).ok();
        changed(self.dir.last_watched_file()).or_else(|| changed(self.dir.store_file()))
    }

    pub(super) async fn latency_of(&self, reference: &str, range: LatencyRange) -> Result<Latency, Refusal> {
        let (node, now) = (self.node().await?, Timestamp::now());
        let key = node.replica.read().config.checks.require(reference)?.0;
        let mut series = self.with_latencies(&node, move |file| file.series(key, range, now)).await?;
        if let Some(unsaved) = node.probe_queues.latencies.lock().get(&key) {
            series.entry(range.slot(now)).or_default().merge(*unsaved);
        }
        let point = |(slot, rollup)| Some(LatencyPoint { at: Timestamp::from_second(slot).ok()?, rollup });
        let points = series.into_iter().filter_map(point).collect();
        Ok(Latency { node_id: self.settings.node_id.clone(), range, step_seconds: range.steps().0, points })
    }

    async fn with_latencies<T: Send + 'static>(
        &self,
        node: &Node,
        work: impl FnOnce(&mut LatencyFile) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, Refusal> {
        let _one_at_a_time = self.using_latencies.lock().await;
        let (path, lineage) = (self.dir.latency_file(), node.replica.read().founder_id);
        let done = run_blocking(move || {
            let done = LatencyFile::open(&path, lineage).and_then(|mut file| work(&mut file));
            if matches!(done, Err(StoreError::Damaged(_))) {
                let _ = std::fs::remove_file(path);
            }
            done
        });
        done.await
            .map_err(|why| Refusal::unavailable(format!("cannot use {}: {why}", self.dir.latency_file().display())))
    }
}
