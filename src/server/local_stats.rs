//! Statistics that a node saves for itself only: the latency of its probes, and when it last saw a leader.

use std::{
    convert::Infallible,
    fs::File,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use jiff::Timestamp;
use tokio::{sync::Mutex, time::sleep};

use super::{local_member::LocalMeasurements, settings::DataDir, warnings::Warnings};
use crate::{
    cluster::storage::{DiskMonitor, LatencyFile, StoreError},
    engine::{
        history::latency::{LatencyRange, slot_bytes},
        membership::DiskLevel,
        state::Refusal,
    },
    model::{ItemKey, RaftId},
    os::threads::run_blocking,
    protocol::history::LatencyPoint,
};

/// Shorter than the shortest monitoring gap that is recorded, so that a crash and a quick restart cause none.
const TOUCH_INTERVAL: Duration = Duration::from_secs(5);
const TOUCHES_PER_LATENCY_WRITE: u32 = 12;

/// The task that saves the statistics.
pub struct LocalStats {
    /// An empty file, whose modification time is when this node last saw a leader.
    last_watched_file: PathBuf,
    store_file: PathBuf,
    latencies: Arc<LatencyStore>,
    warnings: Warnings,
}

impl LocalStats {
    pub fn new(dir: &DataDir, latencies: Arc<LatencyStore>, warnings: Warnings) -> Self {
        Self { last_watched_file: dir.last_watched_file(), store_file: dir.store_file(), latencies, warnings }
    }

    pub async fn run(&self, member: &impl LocalMeasurements, disk: &DiskMonitor) -> Infallible {
        loop {
            for _ in 0..TOUCHES_PER_LATENCY_WRITE {
                sleep(member.until_tick(TOUCH_INTERVAL)).await;
                self.save_last_saw_leader(member).await;
            }
            self.save_latencies(member, disk.usage().level).await;
        }
    }

    /// Saves everything now, for a shutdown.
    pub async fn save(&self, member: &impl LocalMeasurements, disk: DiskLevel) {
        self.save_last_saw_leader(member).await;
        self.save_latencies(member, disk).await;
    }

    /// When this node last saw a leader in an earlier run. Without a record, it is when the store was last written.
    pub fn saved_last_saw_leader(&self) -> Option<Timestamp> {
        modified_at(&self.last_watched_file).or_else(|| modified_at(&self.store_file))
    }

    async fn save_last_saw_leader(&self, member: &impl LocalMeasurements) {
        let path = self.last_watched_file.clone();
        let time = member.last_saw_leader();
        // A failure only makes the next start assume a longer gap.
        let _ = run_blocking(move || set_modified_at(&path, time?)).await;
    }

    /// Latencies are dropped unless the disk has ample room, which is kept for alerts.
    async fn save_latencies(&self, member: &impl LocalMeasurements, disk: DiskLevel) {
        let unsaved = member.take_unsaved_latencies();
        if unsaved.is_empty() || disk != DiskLevel::Ample {
            return;
        }
        let checks: Vec<ItemKey> = member.state().config.checks.iter().map(|(key, _)| key).collect();
        let bytes = slot_bytes(&checks);
        let founder_id = member.state().founder_id;
        let saved = self.latencies.with_file(founder_id, move |file| file.add(&unsaved, bytes, Timestamp::now())).await;
        self.warnings.update("latency", saved.err().map(|refusal| refusal.message));
    }
}

/// Access to `latency.db`, for one user at a time.
pub struct LatencyStore {
    path: PathBuf,
    in_use: Mutex<()>,
}

impl LatencyStore {
    pub fn new(path: PathBuf) -> Self {
        Self { path, in_use: Mutex::new(()) }
    }

    /// A check's latency over `range`, including what has not been saved yet.
    pub async fn series(
        &self,
        member: &impl LocalMeasurements,
        reference: &str,
        range: LatencyRange,
    ) -> Result<Vec<LatencyPoint>, Refusal> {
        let now = Timestamp::now();
        let check = member.state().config.checks.require(reference)?.0;
        let founder_id = member.state().founder_id;
        let mut series = self.with_file(founder_id, move |file| file.series(check, range, now)).await?;
        if let Some(unsaved) = member.unsaved_latency(check) {
            series.entry(range.slot(now)).or_default().merge(unsaved);
        }
        let point = |(slot, rollup)| Some(LatencyPoint { at: Timestamp::from_second(slot).ok()?, rollup });
        Ok(series.into_iter().filter_map(point).collect())
    }

    /// Opens the file and runs `work` on it. A damaged file is deleted, so that the next use starts a new one.
    async fn with_file<T: Send + 'static>(
        &self,
        founder_id: RaftId,
        work: impl FnOnce(&mut LatencyFile) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, Refusal> {
        let _in_use = self.in_use.lock().await;
        let path = self.path.clone();
        let result = run_blocking(move || {
            let result = LatencyFile::open(&path, founder_id).and_then(|mut file| work(&mut file));
            if matches!(result, Err(StoreError::Damaged(_))) {
                let _ = std::fs::remove_file(path);
            }
            result
        });
        result.await.map_err(|error| Refusal::unavailable(format!("cannot use {}: {error}", self.path.display())))
    }
}

fn modified_at(path: &Path) -> Option<Timestamp> {
    Timestamp::try_from(path.metadata().ok()?.modified().ok()?).ok()
}

fn set_modified_at(path: &Path, time: Timestamp) -> Option<()> {
    let time = time.try_into().ok()?;
    let file = File::options().append(true).create(true).open(path).ok()?;
    file.set_modified(time).ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        engine::history::latency::Rollup,
        server::{
            fixtures::{FakeMember, temp_data_dir},
            local_member::LocalMember,
        },
    };

    fn stats(dir: &DataDir) -> LocalStats {
        LocalStats::new(dir, Arc::new(LatencyStore::new(dir.latency_file())), Warnings::default())
    }

    fn record_probe(member: &FakeMember) {
        let check = member.state().config.checks.require("shop").unwrap().0;
        member.unsaved_latencies.borrow_mut().insert(check, Rollup::of(1000));
    }

    async fn probe_count(stats: &LocalStats, member: &FakeMember) -> u32 {
        let points = stats.latencies.series(member, "shop", LatencyRange::default()).await.unwrap();
        points.iter().map(|point| point.rollup.probes).sum()
    }

    #[tokio::test]
    async fn the_time_of_the_last_leader_survives_a_restart() {
        let (_temp, dir) = temp_data_dir();
        assert_eq!(stats(&dir).saved_last_saw_leader(), None);

        let mut member = FakeMember::new();
        member.last_saw_leader = Timestamp::from_second(1_700_000_000).ok();
        stats(&dir).save(&member, DiskLevel::Ample).await;
        assert_eq!(stats(&dir).saved_last_saw_leader(), member.last_saw_leader);
    }

    #[tokio::test]
    async fn a_series_has_saved_and_unsaved_probes_but_none_from_a_time_of_low_disk() {
        let (_temp, dir) = temp_data_dir();
        let stats = stats(&dir);
        let member = FakeMember::new();
        member.add_check("shop");
        record_probe(&member);
        stats.save(&member, DiskLevel::Ample).await;
        record_probe(&member);
        assert_eq!(probe_count(&stats, &member).await, 2);

        stats.save(&member, DiskLevel::Low).await;
        assert_eq!(probe_count(&stats, &member).await, 1);
    }
}
