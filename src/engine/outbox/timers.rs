//! Replicated timers, so that a delay or a reminder outlives the master.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Add,
    time::Duration,
};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::model::ItemKey;

/// Milliseconds on a clock that follows the masters' own, but never runs backwards.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LogicalTime(i64);

impl LogicalTime {
    pub const NEVER: Self = Self(i64::MAX);
    /// Any delay that started then has passed.
    pub const LONG_AGO: Self = Self(i64::MIN / 2);
}

impl Add<Duration> for LogicalTime {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.as_millis() as i64))
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timers {
    pub now: LogicalTime,
    /// All the time by which the masters' clocks have gone back.
    offset: i64,
    by_check: BTreeMap<ItemKey, LogicalTime>,
    by_time: BTreeSet<(LogicalTime, ItemKey)>,
}

impl Timers {
    pub fn advance(&mut self, wall: Timestamp) {
        self.offset = self.offset.max(self.now.0 - wall.as_millisecond());
        self.now = LogicalTime(wall.as_millisecond() + self.offset);
    }

    /// What this clock shows when the wall clock shows `wall`.
    pub fn time_at(&self, wall: Timestamp) -> LogicalTime {
        LogicalTime(wall.as_millisecond() + self.offset)
    }

    /// The time on the latest record.
    pub fn wall_clock(&self) -> Timestamp {
        Timestamp::from_millisecond(self.now.0 - self.offset).unwrap_or_default()
    }

    pub fn set(&mut self, check: ItemKey, due: Option<LogicalTime>) {
        if let Some(before) = self.by_check.remove(&check) {
            self.by_time.remove(&(before, check));
        }
        if let Some(due) = due.filter(|due| *due != LogicalTime::NEVER) {
            self.by_check.insert(check, due);
            self.by_time.insert((due, check));
        }
    }

    /// Also when the clock has gone back, since until the log knows that, no timer would come due.
    pub fn needs_review(&self, wall: Timestamp) -> bool {
        let now = self.time_at(wall);
        self.by_time.first().is_some_and(|(due, _)| *due <= now || now < self.now)
    }

    pub fn due(&self, most: usize) -> Vec<ItemKey> {
        self.by_time.iter().take_while(|(due, _)| *due <= self.now).take(most).map(|(_, check)| *check).collect()
    }
}
