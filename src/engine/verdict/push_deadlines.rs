//! The master's watch over push checks: which job has been silent for too long.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use jiff::Timestamp;

use crate::model::{Check, ItemKey};

/// A beat that met an election is waiting to be committed for up to this long.
const MIN_WAIT_AFTER_ELECTION: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct PushDeadlines {
    timers: BTreeMap<ItemKey, PushTimer>,
    deadlines: BTreeSet<(Instant, ItemKey)>,
}

#[derive(Clone, Copy)]
struct PushTimer {
    last_push: Timestamp,
    interval: Duration,
    grace: Duration,
    deadline: Instant,
}

impl PushDeadlines {
    pub fn put(&mut self, key: ItemKey, check: &Check, last_beat: Timestamp, now: Instant, wall: Timestamp) {
        let (period, grace) = (check.interval.0, check.options.push_grace.0);
        if self
            .timers
            .get(&key)
            .is_some_and(|held| (held.last_push, held.interval, held.grace) == (last_beat, period, grace))
        {
            return;
        }
        let silence = wall.duration_since(last_beat).try_into().unwrap_or_default();
        self.set(
            key,
            PushTimer {
                last_push: last_beat,
                interval: period,
                grace,
                deadline: now + (period + grace).saturating_sub(silence),
            },
        );
    }

    pub fn remove(&mut self, key: ItemKey) {
        if let Some(watch) = self.timers.remove(&key) {
            self.deadlines.remove(&(watch.deadline, key));
        }
    }

    pub fn keys(&self) -> impl Iterator<Item = ItemKey> {
        self.timers.keys().copied()
    }

    /// The beats were dated by another master, whose clock may have been `skew` behind this one's.
    pub fn extend_after_election(&mut self, skew: Duration, now: Instant) {
        for (key, watch) in self.timers.clone() {
            let deadline =
                (watch.deadline + skew).min(now + watch.interval + watch.grace).max(now + MIN_WAIT_AFTER_ELECTION);
            self.set(key, PushTimer { deadline, ..watch });
        }
    }

    /// Each with the beat that it judged by, so that a later one can overtake the judgement.
    pub fn take_overdue(&mut self, now: Instant, most: usize) -> Vec<(ItemKey, Timestamp)> {
        let due: Vec<ItemKey> = self
            .deadlines
            .iter()
            .take_while(|(deadline, _)| *deadline <= now)
            .take(most)
            .map(|(_, key)| *key)
            .collect();
        let overdue = due.iter().map(|key| (*key, self.timers[key].last_push)).collect();
        due.into_iter().for_each(|key| self.remove(key));
        overdue
    }

    fn set(&mut self, key: ItemKey, watch: PushTimer) {
        self.remove(key);
        self.deadlines.insert((watch.deadline, key));
        self.timers.insert(key, watch);
    }
}

#[cfg(test)]
mod tests {
    use jiff::SignedDuration;

    use super::*;
    use crate::{fixtures::check, model::Period};

    /// For an hourly job with a minute's grace that has been silent for so many minutes.
    fn seconds_left(silence: i64, event: impl Fn(&mut PushDeadlines, Instant)) -> u64 {
        let (mut vigil, now, beat) = (PushDeadlines::default(), Instant::now(), Timestamp::UNIX_EPOCH);
        let hourly = Check { interval: Period::seconds(3600), ..check("job") };
        vigil.put(ItemKey(1), &hourly, beat, now, beat + SignedDuration::from_mins(silence));
        event(&mut vigil, now);
        (0..).find(|second| vigil.take_overdue(now + Duration::from_secs(*second), 9) == [(ItemKey(1), beat)]).unwrap()
    }

    #[test]
    fn silence_counts_from_the_last_beat_and_allows_for_an_election() {
        let left =
            |event: fn(&mut PushDeadlines, Instant)| [-99, 30, 60, 99].map(|silence| seconds_left(silence, event));
        assert_eq!(left(|_, _| {}), [3660, 1860, 60, 0]);
        assert_eq!(left(|vigil, now| vigil.extend_after_election(Duration::ZERO, now)), [3660, 1860, 60, 10]);
        assert_eq!(
            left(|vigil, now| vigil.extend_after_election(Duration::from_secs(100), now)),
            [3660, 1960, 160, 100]
        );
    }
}
