//! The leader's timers for push checks, which find the jobs that have not pushed in time.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use jiff::Timestamp;

use crate::model::{Check, ItemKey};

/// A push that arrived during an election may wait this long to be committed.
const MIN_WAIT_AFTER_ELECTION: Duration = Duration::from_secs(10);

/// When each push check becomes overdue, on the monotonic clock.
#[derive(Default)]
pub struct PushDeadlines {
    timers: BTreeMap<ItemKey, PushTimer>,
    deadlines: BTreeSet<(Instant, ItemKey)>,
}

/// A deadline, and the values that it was computed from.
#[derive(Clone, Copy)]
struct PushTimer {
    last_push: Timestamp,
    interval: Duration,
    grace: Duration,
    deadline: Instant,
}

impl PushDeadlines {
    /// Sets a check's deadline to its interval and grace after `last_push`. If none of these changed, it stays as is.
    pub fn put(&mut self, key: ItemKey, check: &Check, last_push: Timestamp, now: Instant, wall: Timestamp) {
        let interval = check.interval.0;
        let grace = check.push_grace().0;
        let is_same =
            |timer: &PushTimer| (timer.last_push, timer.interval, timer.grace) == (last_push, interval, grace);
        if self.timers.get(&key).is_some_and(is_same) {
            return;
        }
        let elapsed = Duration::try_from(wall.duration_since(last_push)).unwrap_or_default();
        let deadline = now + (interval + grace).saturating_sub(elapsed);
        self.set(key, PushTimer { last_push, interval, grace, deadline });
    }

    pub fn remove(&mut self, key: ItemKey) {
        if let Some(timer) = self.timers.remove(&key) {
            self.deadlines.remove(&(timer.deadline, key));
        }
    }

    pub fn keys(&self) -> impl Iterator<Item = ItemKey> {
        self.timers.keys().copied()
    }

    /// Extends the deadlines for a new leader. The previous one dated the pushes, by a clock up to `skew` behind.
    pub fn extend_after_election(&mut self, skew: Duration, now: Instant) {
        let earliest = now + MIN_WAIT_AFTER_ELECTION;
        for (key, timer) in self.timers.clone() {
            let latest = now + timer.interval + timer.grace;
            let deadline = (timer.deadline + skew).min(latest).max(earliest);
            self.set(key, PushTimer { deadline, ..timer });
        }
    }

    /// Takes up to `limit` overdue checks. Each comes with its last push, so that a later push can override it.
    pub fn take_overdue(&mut self, now: Instant, limit: usize) -> Vec<(ItemKey, Timestamp)> {
        let due = self.deadlines.iter().take_while(|(deadline, _)| *deadline <= now).take(limit);
        let overdue: Vec<_> = due.map(|(_, key)| (*key, self.timers[key].last_push)).collect();
        for (key, _) in &overdue {
            self.remove(*key);
        }
        overdue
    }

    fn set(&mut self, key: ItemKey, timer: PushTimer) {
        self.remove(key);
        self.deadlines.insert((timer.deadline, key));
        self.timers.insert(key, timer);
    }
}

#[cfg(test)]
mod tests {
    use jiff::SignedDuration;

    use super::*;
    use crate::{fixtures::check, model::Period};

    /// The seconds until an hourly job with a minute's grace is overdue. `skew` is that of a new leader, if any.
    fn seconds_left(minutes_since_push: i64, skew: Option<Duration>) -> u64 {
        let now = Instant::now();
        let last_push = Timestamp::UNIX_EPOCH;
        let hourly = Check { interval: Period::seconds(3600), ..check("job") };
        let mut deadlines = PushDeadlines::default();
        deadlines.put(ItemKey(1), &hourly, last_push, now, last_push + SignedDuration::from_mins(minutes_since_push));
        if let Some(skew) = skew {
            deadlines.extend_after_election(skew, now);
        }
        let is_overdue =
            |second: &u64| deadlines.take_overdue(now + Duration::from_secs(*second), 9) == [(ItemKey(1), last_push)];
        (0..).find(is_overdue).unwrap()
    }

    #[test]
    fn the_deadline_counts_from_the_last_push_and_allows_for_an_election() {
        let left = |skew| [-99, 30, 60, 99].map(|minutes| seconds_left(minutes, skew));
        assert_eq!(left(None), [3660, 1860, 60, 0]);
        assert_eq!(left(Some(Duration::ZERO)), [3660, 1860, 60, 10]);
        assert_eq!(left(Some(Duration::from_secs(100))), [3660, 1960, 160, 100]);
    }
}
