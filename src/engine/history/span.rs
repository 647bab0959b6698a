//! [`Span`], a range of wall-clock time.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::model::{Invalid, invalid, parse_time_arg};

pub const DAY_MILLIS: i64 = 86_400_000;

/// A half-open range of time, `from..to`, in milliseconds since the Unix epoch.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    pub from: i64,
    pub to: i64,
}

impl Span {
    pub fn between(from: Timestamp, to: Timestamp) -> Self {
        Self { from: from.as_millisecond(), to: to.as_millisecond() }
    }

    /// Parses the period that a user asks about. An end in the future is replaced by `now`.
    pub fn parse(from: &str, to: &str, now: Timestamp) -> Result<Self, Invalid> {
        let from = parse_time_arg(from, now)?;
        let to = parse_time_arg(to, now)?.min(now);
        if from >= to {
            return Err(invalid!("the period is empty: {from:.0} is not before {to:.0}"));
        }
        Ok(Self::between(from, to))
    }

    /// The last `count` calendar days in UTC, including today up to `now`.
    pub fn last_days(count: i64, now: Timestamp) -> Self {
        let to = now.as_millisecond();
        Self { from: (to / DAY_MILLIS + 1 - count) * DAY_MILLIS, to }
    }

    /// The calendar day in UTC that is `day` days after the epoch.
    pub(super) fn of_day(day: i64) -> Self {
        Self { from: day * DAY_MILLIS, to: (day + 1) * DAY_MILLIS }
    }

    /// A span that has not ended.
    pub fn open(from: i64) -> Self {
        Self { from, to: i64::MAX }
    }

    pub fn is_open(self) -> bool {
        self.to == i64::MAX
    }

    /// Whether it starts at a time that a [`Timestamp`] can hold, and ends at one or is open.
    pub(super) fn is_valid(self) -> bool {
        Timestamp::from_millisecond(self.from).is_ok() && (self.is_open() || self.end().is_some())
    }

    pub fn start(self) -> Timestamp {
        Timestamp::from_millisecond(self.from).unwrap_or_default()
    }

    /// The end, or `None` if the span is open.
    pub fn end(self) -> Option<Timestamp> {
        Timestamp::from_millisecond(self.to).ok()
    }

    /// The length in milliseconds.
    pub fn length(self) -> i64 {
        self.to.saturating_sub(self.from).max(0)
    }

    pub fn contains(self, time: i64) -> bool {
        (self.from..self.to).contains(&time)
    }

    /// The overlap of two spans, or `None` if it is empty.
    pub fn intersection(self, other: Self) -> Option<Self> {
        let from = self.from.max(other.from);
        let to = self.to.min(other.to);
        if from < to { Some(Self { from, to }) } else { None }
    }

    /// Splits the span at each midnight in UTC.
    pub fn days(self) -> impl Iterator<Item = Self> {
        let first_day = self.from.div_euclid(DAY_MILLIS);
        (first_day..).map_while(move |day| self.intersection(Self::of_day(day)))
    }
}
