//! The leader's timers for push checks, which find the jobs that have not reported in time.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use jiff::Timestamp;

use crate::{
    engine::jobs::deadlines::{Awaited, Wait},
    model::ItemKey,
};

/// A push that arrived during an election may wait this long to be committed.
const MIN_WAIT_AFTER_ELECTION: Duration = Duration::from_secs(10);

/// How much the wall clock must gain on the monotonic one to count as a jump. A job that the jump has made overdue gets
/// this much more time, so that the extension of its deadline can be committed.
const MIN_JUMP: Duration = Duration::from_secs(30);

/// A check, and what it waits for.
type TimerKey = (ItemKey, Awaited);

/// When each push check becomes overdue, on the monotonic clock.
#[derive(Default)]
pub struct PushDeadlines {
    timers: BTreeMap<TimerKey, PushTimer>,
    deadlines: BTreeSet<(Instant, TimerKey)>,
    /// The latest reading of both clocks.
    clocks: Option<(Instant, Timestamp)>,
}

/// A deadline, and the wait that it was computed from.
#[derive(Clone, Copy)]
struct PushTimer {
    wait: Wait,
    deadline: Instant,
    /// Whether it has been moved to follow a wall clock that was set back.
    is_postponed: bool,
}

impl PushDeadlines {
    /// Sets a deadline to the end of `wait`. If the wait has not changed, it stays as is.
    pub fn put(&mut self, key: TimerKey, wait: Wait, now: Instant, wall: Timestamp) {
        self.follow_jump_ahead(now, wall);
        if self.timers.get(&key).is_some_and(|timer| timer.wait == wait) {
            return;
        }
        let elapsed = Duration::try_from(wall.duration_since(wait.since)).unwrap_or_default();
        self.set(key, PushTimer { wait, deadline: now + wait.length.saturating_sub(elapsed), is_postponed: false });
    }

    pub fn remove(&mut self, key: TimerKey) {
        if let Some(timer) = self.timers.remove(&key) {
            self.deadlines.remove(&(timer.deadline, key));
        }
    }

    /// The checks that have a timer. One that has two is listed twice.
    pub fn keys(&self) -> impl Iterator<Item = ItemKey> {
        self.timers.keys().map(|(check, _)| *check)
    }

    /// Extends the deadlines for a new leader. The previous one dated the pushes, by a clock up to `skew` behind.
    pub fn extend_after_election(&mut self, skew: Duration, now: Instant) {
        let earliest = now + MIN_WAIT_AFTER_ELECTION;
        for (key, timer) in self.timers.clone() {
            let deadline = (timer.deadline + skew).min(now + timer.wait.length).max(earliest);
            self.set(key, PushTimer { deadline, ..timer });
        }
    }

    /// Takes up to `limit` timers that have run out. Each comes with its start, so that a later report can override it.
    pub fn take_overdue(&mut self, now: Instant, wall: Timestamp, limit: usize) -> Vec<(TimerKey, Timestamp)> {
        self.follow_jump_ahead(now, wall);
        let due = self.deadlines.iter().take_while(|(deadline, _)| *deadline <= now).take(limit);
        let due: Vec<_> = due.map(|(_, key)| (*key, self.timers[key])).collect();
        let mut overdue = Vec::new();
        for (key, timer) in due {
            if let Some(delay) = timer.postponement(wall) {
                self.set(key, PushTimer { deadline: now + delay, is_postponed: true, ..timer });
            } else {
                self.remove(key);
                overdue.push((key, timer.wait.since));
            }
        }
        overdue
    }

    /// Brings the deadlines of scheduled jobs forward if the wall clock has jumped ahead, as after a suspend.
    fn follow_jump_ahead(&mut self, now: Instant, wall: Timestamp) {
        let Some((earlier, earlier_wall)) = self.clocks.replace((now, wall)) else { return };
        let wall_elapsed = Duration::try_from(wall.duration_since(earlier_wall)).unwrap_or_default();
        if wall_elapsed < now.saturating_duration_since(earlier) + MIN_JUMP {
            return;
        }
        for (key, timer) in self.timers.clone().into_iter().filter(|(_, timer)| timer.wait.is_scheduled) {
            let elapsed = Duration::try_from(wall.duration_since(timer.wait.since)).unwrap_or_default();
            let deadline = timer.deadline.min(now + timer.wait.length.saturating_sub(elapsed).max(MIN_JUMP));
            self.set(key, PushTimer { deadline, ..timer });
        }
    }

    fn set(&mut self, key: TimerKey, timer: PushTimer) {
        self.remove(key);
        self.deadlines.insert((timer.deadline, key));
        self.timers.insert(key, timer);
    }
}

impl PushTimer {
    /// How long a scheduled job still has by the wall clock, if that was set back while the timer ran.
    ///
    /// The clock may be wrong now, so it is followed only once, and only by less than the whole wait.
    fn postponement(&self, wall: Timestamp) -> Option<Duration> {
        if !self.wait.is_scheduled || self.is_postponed {
            return None;
        }
        let elapsed = Duration::try_from(wall.duration_since(self.wait.since)).ok()?;
        (elapsed < self.wait.length).then(|| self.wait.length - elapsed)
    }
}

#[cfg(test)]
mod tests {
    use jiff::SignedDuration;

    use super::*;

    const KEY: TimerKey = (ItemKey(1), Awaited::Result);
    /// An hour, and a minute's grace.
    const HOURLY: Wait = Wait { since: Timestamp::UNIX_EPOCH, length: Duration::from_secs(3660), is_scheduled: false };

    /// The seconds from `now` until the timer runs out. The wall clock shows `wall` at `now`.
    fn seconds_until_overdue(deadlines: &mut PushDeadlines, now: Instant, wall: Timestamp) -> u64 {
        let is_overdue = |second: &u64| {
            let elapsed = Duration::from_secs(*second);
            deadlines.take_overdue(now + elapsed, wall + elapsed, 9) == [(KEY, HOURLY.since)]
        };
        (0..).find(is_overdue).unwrap()
    }

    /// The seconds until an hourly job is overdue. `skew` is that of a new leader, if any.
    fn seconds_left(minutes_since_push: i64, skew: Option<Duration>) -> u64 {
        let now = Instant::now();
        let wall = HOURLY.since + SignedDuration::from_mins(minutes_since_push);
        let mut deadlines = PushDeadlines::default();
        deadlines.put(KEY, HOURLY, now, wall);
        if let Some(skew) = skew {
            deadlines.extend_after_election(skew, now);
        }
        seconds_until_overdue(&mut deadlines, now, wall)
    }

    #[test]
    fn the_deadline_counts_from_the_last_push_and_allows_for_an_election() {
        let left = |skew| [-99, 30, 60, 99].map(|minutes| seconds_left(minutes, skew));
        assert_eq!(left(None), [3660, 1860, 60, 0]);
        assert_eq!(left(Some(Duration::ZERO)), [3660, 1860, 60, 10]);
        assert_eq!(left(Some(Duration::from_secs(100))), [3660, 1960, 160, 100]);
    }

    #[test]
    fn a_schedule_follows_a_clock_that_jumps_but_not_without_bound() {
        let left_after_jump = |minutes| {
            let now = Instant::now();
            let mut deadlines = PushDeadlines::default();
            deadlines.put(KEY, Wait { is_scheduled: true, ..HOURLY }, now, HOURLY.since);
            seconds_until_overdue(&mut deadlines, now, HOURLY.since + SignedDuration::from_mins(minutes))
        };
        assert_eq!([0, 10, 100_000, -10, -100_000].map(left_after_jump), [3660, 3060, 30, 4260, 3660]);
    }
}
