//! Replicated timers, so that a delay or a reminder survives a change of leader.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Add,
    time::Duration,
};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::model::ItemKey;

/// A time in milliseconds, on a clock that follows the leader's wall clock but never runs backwards.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LogicalTime(i64);

impl LogicalTime {
    pub const NEVER: Self = Self(i64::MAX);
    /// So early that any delay that started then has passed.
    pub const LONG_AGO: Self = Self(i64::MIN / 2);
}

impl Add<Duration> for LogicalTime {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.as_millis() as i64))
    }
}

/// The logical clock, and for each check the time of its next review.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timers {
    /// The time of the latest log entry.
    pub now: LogicalTime,
    /// The total, in milliseconds, by which the leaders' wall clocks have gone backwards.
    offset: i64,
    by_check: BTreeMap<ItemKey, LogicalTime>,
    by_time: BTreeSet<(LogicalTime, ItemKey)>,
}

impl Timers {
    /// Moves the clock to the time of a log entry. If `wall` is earlier than the last, the clock stands still.
    pub fn advance(&mut self, wall: Timestamp) {
        self.offset = self.offset.max(self.now.0 - wall.as_millisecond());
        self.now = self.time_at(wall);
    }

    /// Converts a wall clock time to logical time.
    pub fn time_at(&self, wall: Timestamp) -> LogicalTime {
        LogicalTime(wall.as_millisecond() + self.offset)
    }

    /// The wall clock time of the latest log entry.
    pub fn wall_clock(&self) -> Timestamp {
        self.wall_clock_at(self.now)
    }

    /// Converts a logical time to wall clock time.
    pub fn wall_clock_at(&self, time: LogicalTime) -> Timestamp {
        Timestamp::from_millisecond(time.0 - self.offset).unwrap_or_default()
    }

    /// Replaces the timer of `check`. `None` and [`LogicalTime::NEVER`] remove it.
    pub fn set(&mut self, check: ItemKey, due: Option<LogicalTime>) {
        if let Some(previous) = self.by_check.remove(&check) {
            self.by_time.remove(&(previous, check));
        }
        if let Some(due) = due
            && due != LogicalTime::NEVER
        {
            self.by_check.insert(check, due);
            self.by_time.insert((due, check));
        }
    }

    /// Whether the leader should commit a review: a timer is due, or one is running and the wall clock has gone back.
    ///
    /// Until a log entry records such a jump, every timer would be late by its length.
    pub fn needs_review(&self, wall: Timestamp) -> bool {
        let now = self.time_at(wall);
        self.by_time.first().is_some_and(|(due, _)| *due <= now || now < self.now)
    }

    /// Up to `limit` checks whose timers are due, the earliest first.
    pub fn due(&self, limit: usize) -> Vec<ItemKey> {
        self.by_time.iter().take_while(|(due, _)| *due <= self.now).take(limit).map(|(_, check)| *check).collect()
    }
}
