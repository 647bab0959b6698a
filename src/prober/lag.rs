//! Measures how long a prober's thread was kept from running, by CPU starvation or a paused process.

use std::time::{Duration, Instant};

/// Waking up later than planned by no more than this is normal timer jitter.
const MAX_JITTER: Duration = Duration::from_millis(100);

/// A running total of how late the prober has woken up.
///
/// A probe's timeout keeps running while the thread does not, so a lagging node would blame healthy targets.
pub struct LagMeter {
    wake_at: Instant,
    total: Duration,
}

impl LagMeter {
    pub fn new(now: Instant) -> Self {
        Self { wake_at: now, total: Duration::ZERO }
    }

    /// Sets the latest time at which the prober should run again.
    pub fn expect_wake_at(&mut self, deadline: Instant) {
        self.wake_at = deadline;
    }

    /// Records that the prober is running at `now`.
    pub fn record_wake(&mut self, now: Instant) {
        let lag = now.saturating_duration_since(self.wake_at);
        if lag > MAX_JITTER {
            self.total += lag;
            self.wake_at = now;
        }
    }

    pub fn total(&self) -> Duration {
        self.total
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_late_wake_counts_once_and_jitter_does_not_count() {
        let start = Instant::now();
        let mut meter = LagMeter::new(start);
        meter.expect_wake_at(start + SECOND);
        meter.record_wake(start);
        meter.record_wake(start + SECOND + MAX_JITTER);
        assert_eq!(meter.total(), Duration::ZERO);

        meter.record_wake(start + 3 * SECOND);
        meter.record_wake(start + 3 * SECOND);
        assert_eq!(meter.total(), 2 * SECOND);
    }
}
