//! How long the store's writes take. It can be asked at any time, and never waits for the disk.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::{engine::membership::commits::STALL_TIMEOUT, os::clock};

/// A record of the writes that are under way, and of the last one that reached the disk.
#[derive(Default)]
pub struct WriteTimer(Mutex<Timings>);

#[derive(Default)]
struct Timings {
    /// When each began, oldest first.
    under_way: Vec<Instant>,
    last_duration: Duration,
    last_sync: Option<Instant>,
}

/// A write that counts as under way until this is dropped.
pub struct TimedWrite<'a> {
    timer: &'a WriteTimer,
    started: Instant,
}

impl WriteTimer {
    pub fn start(&self) -> TimedWrite<'_> {
        let started = clock::now();
        self.0.lock().under_way.push(started);
        TimedWrite { timer: self, started }
    }

    /// How long the last durable write took, or the age of the oldest unfinished write if that is more.
    pub fn write_time(&self) -> Duration {
        let timings = self.0.lock();
        let oldest = timings.under_way.first().map(|started| clock::now().saturating_duration_since(*started));
        oldest.unwrap_or_default().max(timings.last_duration)
    }

    pub fn is_stalled(&self) -> bool {
        self.write_time() >= STALL_TIMEOUT
    }

    pub fn has_synced_within(&self, period: Duration) -> bool {
        self.0.lock().last_sync.is_some_and(|synced| clock::now().saturating_duration_since(synced) < period)
    }
}

impl TimedWrite<'_> {
    /// Ends a write that waited for the disk.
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
        let under_way = &mut self.timer.0.lock().under_way;
        if let Some(index) = under_way.iter().position(|started| *started == self.started) {
            under_way.remove(index);
        }
    }
}

/// The disk under a store in memory. As with SQLite, a write that waits for it holds up every other use of the store.
#[cfg(test)]
#[derive(Default)]
pub struct SimulatedDisk {
    pub sync_delay: Mutex<Duration>,
    pub connection: tokio::sync::Mutex<()>,
}

#[cfg(test)]
impl SimulatedDisk {
    /// A change of the delay also applies to the write that is waiting.
    pub async fn sync(&self) {
        let _connection = self.connection.lock().await;
        let started = clock::now();
        while clock::now() - started < *self.sync_delay.lock() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }
}
