//! Measures how long the store's writes take. Reading the measurements never waits for the disk.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::{engine::membership::commits::STALL_TIMEOUT, os::clock};

/// Tracks the writes that are in progress, and the last one that reached the disk.
#[derive(Default)]
pub struct WriteTimer(Mutex<Timings>);

#[derive(Default)]
struct Timings {
    /// When each started, oldest first.
    in_progress: Vec<Instant>,
    last_duration: Duration,
    last_sync: Option<Instant>,
}

/// A write that counts as in progress until this is dropped.
pub struct TimedWrite<'a> {
    timer: &'a WriteTimer,
    started: Instant,
}

impl WriteTimer {
    pub fn start(&self) -> TimedWrite<'_> {
        let started = clock::now();
        self.0.lock().in_progress.push(started);
        TimedWrite { timer: self, started }
    }

    /// How long the last durable write took, or the age of the oldest unfinished write if that is more.
    pub fn write_time(&self) -> Duration {
        let timings = self.0.lock();
        let oldest = timings.in_progress.first().map(|started| clock::now().saturating_duration_since(*started));
        oldest.unwrap_or_default().max(timings.last_duration)
    }

    /// Whether a write has been in progress for [`STALL_TIMEOUT`] or longer.
    pub fn is_stalled(&self) -> bool {
        self.write_time() >= STALL_TIMEOUT
    }

    /// Whether a durable write finished within the last `period`.
    pub fn has_synced_within(&self, period: Duration) -> bool {
        self.0.lock().last_sync.is_some_and(|synced| clock::now().saturating_duration_since(synced) < period)
    }

    /// Forgets every write, as a restart does. A simulated store outlives its process, and each has its own clock.
    #[cfg(test)]
    pub fn reset(&self) {
        *self.0.lock() = Timings::default();
    }
}

impl TimedWrite<'_> {
    /// Ends a write that waited for the disk, and records its duration.
    pub fn synced(self) {
        let now = clock::now();
        let duration = now.saturating_duration_since(self.started);
        let mut timings = self.timer.0.lock();
        timings.last_sync = Some(now);
        // A stall that has ended says nothing about the next write.
        if duration < STALL_TIMEOUT {
            timings.last_duration = duration;
        }
    }
}

impl Drop for TimedWrite<'_> {
    fn drop(&mut self) {
        let in_progress = &mut self.timer.0.lock().in_progress;
        if let Some(index) = in_progress.iter().position(|started| *started == self.started) {
            in_progress.remove(index);
        }
    }
}

/// The simulated disk of a store in memory. As with SQLite, a write that waits for it blocks all other use of the
/// store.
#[cfg(test)]
#[derive(Default)]
pub struct SimulatedDisk {
    pub sync_delay: Mutex<Duration>,
    pub connection: tokio::sync::Mutex<()>,
}

#[cfg(test)]
impl SimulatedDisk {
    /// Waits for `sync_delay`. A change of the delay also applies to a write that is already waiting.
    pub async fn sync(&self) {
        let _connection = self.connection.lock().await;
        let started = clock::now();
        while clock::now() - started < *self.sync_delay.lock() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }
}
