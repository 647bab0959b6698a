//! The recurring window of a silence: a time of day, on some days, in a time zone.

use std::ops::Range;

use jiff::{
    Timestamp, ToSpan,
    civil::{Date, Time, Weekday},
    tz::{AmbiguousOffset, TimeZone},
};

use super::Silence;
use crate::model::{Invalid, invalid_field};

const WEEKDAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
/// The shortest abbreviation of a weekday.
const MIN_WEEKDAY_LENGTH: usize = 3;
/// A window on the 31st may skip a month.
const MAX_DAYS_BETWEEN_WINDOWS: usize = 64;

/// The parsed window of a silence.
pub(super) struct Window {
    /// The days on which it opens. Empty for every day.
    days: Vec<Day>,
    from: Time,
    to: Time,
    zone: TimeZone,
}

/// A day that recurs every week or every month.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Day {
    OfWeek(Weekday),
    OfMonth(i8),
}

impl Window {
    /// Parses the window of `silence`. `None` if none of its options is set.
    pub fn of(silence: &Silence) -> Result<Option<Self>, Invalid> {
        let Silence { days, from, to, time_zone, .. } = silence;
        if days.is_empty() && from.is_empty() && to.is_empty() && time_zone.is_empty() {
            return Ok(None);
        }
        let mut parsed_days = Vec::new();
        for text in days {
            let error = || invalid_field!("{days}: {text:?} is not a day; write it like mon, sat-sun or 15", days);
            parsed_days.extend(parse_days(text).ok_or_else(error)?);
        }
        Ok(Some(Self {
            days: parsed_days,
            from: parse_time("from", from)?,
            to: parse_time("to", to)?,
            zone: find_time_zone(silence.zone_name()).ok_or_else(|| {
                let name = silence.zone_name();
                invalid_field!("{time_zone} {name:?} is not known; write it like Europe/Berlin", time_zone)
            })?,
        }))
    }

    pub fn is_open(&self, now: Timestamp) -> bool {
        let today = self.zone.to_datetime(now).date();
        // A window that opened yesterday may last past midnight.
        let dates = today.yesterday().into_iter().chain([today]);
        dates.filter(|date| self.opens_on(*date)).filter_map(|date| self.span(date)).any(|span| span.contains(&now))
    }

    /// The times at which it is open around `now`, or else next.
    pub fn next_span(&self, now: Timestamp) -> Option<Range<Timestamp>> {
        let dates = self.zone.to_datetime(now).date().yesterday().ok()?.series(1.day()).take(MAX_DAYS_BETWEEN_WINDOWS);
        dates.filter(|date| self.opens_on(*date)).filter_map(|date| self.span(date)).find(|span| now < span.end)
    }

    fn opens_on(&self, date: Date) -> bool {
        self.days.is_empty()
            || self.days.contains(&Day::OfWeek(date.weekday()))
            || self.days.contains(&Day::OfMonth(date.day()))
    }

    /// The times at which the window that opens on `date` is open.
    ///
    /// It follows the local clock through daylight saving changes. An hour that occurs twice is covered both times.
    /// If the clock skips the opening time, the window opens at the jump. If it skips the whole window, the window
    /// keeps its usual length.
    fn span(&self, date: Date) -> Option<Range<Timestamp>> {
        let from = date.to_datetime(self.from);
        let mut to = date.to_datetime(self.to);
        if to <= from {
            to = to.checked_add(1.day()).ok()?;
        }
        let opening = self.zone.to_ambiguous_timestamp(from);
        let mut start = opening.earlier().ok()?;
        if let AmbiguousOffset::Gap { .. } = opening.offset() {
            start = self.zone.following(start).next()?.timestamp();
        }
        let mut end = self.zone.to_ambiguous_timestamp(to).later().ok()?;
        if end <= start {
            end = start.checked_add(to.duration_since(from)).ok()?;
        }
        Some(start..end)
    }
}

/// Parses a time of day. It also takes `9:00` and `24:00`.
fn parse_time(key: &'static str, text: &str) -> Result<Time, Invalid> {
    let padded = if text == "24:00" { "00:00".to_owned() } else { format!("{text:0>5}") };
    match padded.parse() {
        Ok(time) if text.contains(':') => Ok(time),
        _ => Err(invalid_field!("a window needs {field} as a time of day, such as 22:00", field = key)),
    }
}

/// A time zone from the host's data, or else from the built-in copy. A host may lack names such as US/Eastern.
pub fn find_time_zone(name: &str) -> Option<TimeZone> {
    TimeZone::get(name).or_else(|_| jiff::tz::TimeZoneDatabase::bundled().get(name)).ok()
}

/// Parses one day, or a range of days. A range of weekdays may wrap around, as in `sat-mon`.
pub(super) fn parse_days(text: &str) -> Option<Vec<Day>> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (parse_day(first)?, parse_day(last)?) {
        (Day::OfWeek(first), Day::OfWeek(last)) => {
            Some((0..=first.until(last)).map(|offset| Day::OfWeek(first.wrapping_add(offset))).collect())
        }
        (Day::OfMonth(first), Day::OfMonth(last)) if first <= last => Some((first..=last).map(Day::OfMonth).collect()),
        _ => None,
    }
}

fn parse_day(text: &str) -> Option<Day> {
    let text = text.trim().to_lowercase();
    if let Ok(day @ 1..=31) = text.parse() {
        return Some(Day::OfMonth(day));
    }
    if text.len() < MIN_WEEKDAY_LENGTH {
        return None;
    }
    let offset = WEEKDAYS.iter().position(|name| name.starts_with(&text))?;
    Weekday::from_monday_zero_offset(offset as i8).ok().map(Day::OfWeek)
}
