//! A stretch of time.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::model::{Invalid, invalid, parse_time_arg};

pub const DAY_MILLIS: i64 = 86_400_000;

/// In milliseconds since 1970. It includes `from`, and not `to`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    pub from: i64,
    pub to: i64,
}

impl Span {
    pub fn between(from: Timestamp, to: Timestamp) -> Self {
        Self { from: from.as_millisecond(), to: to.as_millisecond() }
    }

    /// The period that a person asks about, which ends now at the latest.
    pub fn parse(from: &str, to: &str, now: Timestamp) -> Result<Self, Invalid> {
        let (from, to) = (parse_time_arg(from, now)?, parse_time_arg(to, now)?.min(now));
        match from < to {
            true => Ok(Self::between(from, to)),
            false => Err(invalid!("the period is empty: {from:.0} is not before {to:.0}")),
        }
    }

    /// The last `count` days of the calendar in UTC, as far as they have passed.
    pub fn last_days(count: i64, now: Timestamp) -> Self {
        let to = now.as_millisecond();
        Self { from: (to / DAY_MILLIS + 1 - count) * DAY_MILLIS, to }
    }

    /// One that has not ended.
    pub fn open(from: i64) -> Self {
        Self { from, to: i64::MAX }
    }

    pub fn is_open(self) -> bool {
        self.to == i64::MAX
    }

    pub fn start(self) -> Timestamp {
        Timestamp::from_millisecond(self.from).unwrap_or_default()
    }

    pub fn end(self) -> Option<Timestamp> {
        Timestamp::from_millisecond(self.to).ok()
    }

    pub fn length(self) -> i64 {
        self.to.saturating_sub(self.from).max(0)
    }

    pub fn contains(self, moment: i64) -> bool {
        (self.from..self.to).contains(&moment)
    }

    /// The part of it that is in `other`.
    pub fn intersection(self, other: Self) -> Option<Self> {
        Some(Self { from: self.from.max(other.from), to: self.to.min(other.to) }).filter(|part| part.from < part.to)
    }

    /// Its parts, cut at each midnight in UTC.
    pub fn days(self) -> impl Iterator<Item = Self> {
        (self.from.div_euclid(DAY_MILLIS)..)
            .map_while(move |day| self.intersection(Self { from: day * DAY_MILLIS, to: (day + 1) * DAY_MILLIS }))
    }
}
