//! Aligns the timers of a node's periodic tasks.

use std::time::{Duration, Instant};

use crate::os::clock;

/// The period of tasks that must react quickly.
pub const TICK: Duration = Duration::from_millis(250);
/// The period of all other tasks.
pub const SLOW_TICK: Duration = Duration::from_secs(1);

/// Counts periods from the start of the node. Tasks that wait on it wake together, which saves CPU on an idle node.
#[derive(Debug, Clone, Copy)]
pub struct Ticker {
    pub started: Instant,
}

impl Ticker {
    pub fn start() -> Self {
        Self { started: clock::now() }
    }

    pub fn uptime(self) -> Duration {
        clock::now() - self.started
    }

    /// The time until the next multiple of `period` since the start.
    pub fn until_next(self, period: Duration) -> Duration {
        period - Duration::from_nanos_u128(self.uptime().as_nanos() % period.as_nanos())
    }

    /// Sleeps until the next multiple of `period` since the start.
    pub async fn wait(self, period: Duration) {
        tokio::time::sleep(self.until_next(period)).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_wait_ends_at_a_multiple_of_the_period() {
        let ticker = Ticker::start();
        tokio::time::advance(Duration::from_millis(1300)).await;
        ticker.wait(TICK).await;
        assert_eq!(ticker.uptime(), Duration::from_millis(1500));
        ticker.wait(SLOW_TICK).await;
        assert_eq!(ticker.uptime(), Duration::from_secs(2));
    }
}
