//! A silence: checks that go on being probed, and about which nothing is sent for a while, once or again and again.

use std::{collections::HashMap, sync::Arc};

use jiff::{
    Timestamp, ToSpan,
    civil::{Date, Time},
    tz::{AmbiguousOffset, TimeZone},
};

use super::{
    Check, Field, Invalid, Item, ItemKey, Manager, Record, Selector,
    Shape::{self, References, Switch, Text, Words},
    invalid, record, validate_name,
};

const WEEKDAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

record! {
    pub struct Silence {
        id: String => Field::INTERNAL.always_written();
        name: String => Field::INTERNAL.required().argument();
        /// The checks to silence
        checks: Vec<String> => References(256).at("check", "checkRefs").refers_to(Check::NOUN);
        /// And those with these labels, as in team=db,env!=dev
        selector: Selector => Text(1024).at("selector", "selector");
        /// Every check; as a resource, those of its namespace
        all: bool => Switch.at("all", "all");
        /// When it starts, as in 2027-01-31T22:00:00+01:00 [default: now]
        starts: Option<Timestamp> => Shape::Timestamp.at("starts", "starts");
        /// When it ends
        ends: Option<Timestamp> => Shape::Timestamp.at("ends", "ends");
        /// The days on which a window opens: mon, sat-sun, or a day of the month [default: every day]
        days: Vec<String> => Words(31).at("days", "window.days");
        /// The time at which the window opens, as in 22:00
        from: String => Text(8).at("from", "window.from");
        /// The time at which it closes, on the next day if need be
        to: String => Text(8).at("to", "window.to");
        /// The zone of those times, as in Europe/Berlin [default: UTC]
        time_zone: String => Text(64).at("time-zone", "window.timeZone");
        /// Why
        comment: String => Text(1024).at("comment", "comment");
        managed_by: Option<Manager> => Field::INTERNAL;
    }
}

struct Window {
    /// Monday is 0, and the days of the month follow from 7.
    days: Vec<i8>,
    from: Time,
    to: Time,
    zone: TimeZone,
}

/// Remembers which windows are open during one minute of the clock, for a caller that asks every second.
#[derive(Default)]
pub struct WindowCache {
    minute: i64,
    is_open: HashMap<ItemKey, (Arc<Silence>, bool)>,
}

impl WindowCache {
    /// The same as [`Silence::is_active`].
    pub fn is_active(&mut self, key: ItemKey, silence: &Arc<Silence>, now: Timestamp) -> bool {
        let has_seconds = silence.from.len().max(silence.to.len()) > "22:00".len();
        if has_seconds || !silence.is_recurring() {
            return silence.is_active(now);
        }
        let minute = now.as_second().div_euclid(60);
        if minute != self.minute {
            self.minute = minute;
            self.is_open.clear();
        }
        let is_open = match self.is_open.get(&key) {
            Some((known, is_open)) if Arc::ptr_eq(known, silence) => *is_open,
            _ => {
                let is_open = silence.is_window_open(now);
                self.is_open.insert(key, (silence.clone(), is_open));
                is_open
            }
        };
        is_open && silence.is_within_dates(now)
    }
}

impl Silence {
    pub fn matches(&self, check: &Check) -> bool {
        let is_named = self.checks.iter().any(|reference| *reference == check.name || *reference == check.id);
        let is_within_reach =
            self.resource().is_none_or(|(own, _)| check.resource().is_some_and(|(its, _)| its == own));
        is_within_reach && (self.all || is_named || self.selector.matches(&check.labels))
    }

    /// Nodes may know different rules for a time zone, so only the master judges such a one.
    pub fn is_recurring(&self) -> bool {
        !self.from.is_empty()
    }

    pub fn has_ended(&self, now: Timestamp) -> bool {
        self.ends.is_some_and(|end| end <= now)
    }

    pub fn is_active(&self, now: Timestamp) -> bool {
        self.is_within_dates(now) && self.is_window_open(now)
    }

    fn is_within_dates(&self, now: Timestamp) -> bool {
        self.starts.is_none_or(|start| start <= now) && !self.has_ended(now)
    }

    /// True as well if it has no window.
    fn is_window_open(&self, now: Timestamp) -> bool {
        self.window().is_ok_and(|window| window.is_none_or(|window| window.is_open(now)))
    }

    fn window(&self) -> Result<Option<Window>, Invalid> {
        if [&self.from, &self.to, &self.time_zone].iter().all(|part| part.is_empty()) && self.days.is_empty() {
            return Ok(None);
        }
        let time = |key: &str, text: &str| {
            let padded = if text == "24:00" { "00:00".into() } else { format!("{text:0>5}") };
            let time = padded.parse().ok().filter(|_| text.contains(':'));
            time.ok_or_else(|| invalid!("a window needs `{key}` as a time of day, such as 22:00"))
        };
        let zone = TimeZone::get(if self.time_zone.is_empty() { "UTC" } else { &self.time_zone });
        let days = self.days.iter().map(|text| {
            days(text).ok_or_else(|| invalid!("`days`: {text:?} is not a day; write it like mon, sat-sun or 15"))
        });
        Ok(Some(Window {
            days: days.collect::<Result<Vec<_>, _>>()?.concat(),
            from: time("from", &self.from)?,
            to: time("to", &self.to)?,
            zone: zone
                .map_err(|_| invalid!("`time_zone` {:?} is not known; write it like Europe/Berlin", self.time_zone))?,
        }))
    }
}

fn days(text: &str) -> Option<Vec<i8>> {
    let day = |text: &str| match (text.trim().to_lowercase(), text.trim().parse::<i8>()) {
        (_, Ok(date @ 1..=31)) => Some(date + 6),
        (name, _) => WEEKDAYS.iter().position(|day| name.len() >= 3 && day.starts_with(&name)).map(|at| at as i8),
    };
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (day(first)?, day(last)?) {
        (first @ ..7, last @ ..7) => {
            Some((0..=(last - first).rem_euclid(7)).map(|later| (first + later) % 7).collect())
        }
        (first @ 7.., last) if first <= last => Some((first..=last).collect()),
        _ => None,
    }
}

impl Window {
    fn is_open(&self, now: Timestamp) -> bool {
        let today = self.zone.to_datetime(now).date();
        let opens_on = |day: &Date| {
            self.days.is_empty()
                || [day.weekday().to_monday_zero_offset(), day.day() + 6].iter().any(|it| self.days.contains(it))
        };
        let spans =
            [today.yesterday(), Ok(today)].into_iter().flatten().filter(opens_on).filter_map(|day| self.span(day));
        spans.into_iter().any(|span| span.contains(&now))
    }

    /// It follows the clock on the wall. An hour that comes twice is covered both times, and a window that the clock
    /// jumps into opens with the jump, and keeps its length if it would have none.
    fn span(&self, day: Date) -> Option<std::ops::Range<Timestamp>> {
        let (from, mut to) = (day.to_datetime(self.from), day.to_datetime(self.to));
        if to <= from {
            to = to.checked_add(1.day()).ok()?;
        }
        let opening = self.zone.to_ambiguous_timestamp(from);
        let start = match (opening.offset(), opening.earlier().ok()?) {
            (AmbiguousOffset::Gap { .. }, before) => self.zone.following(before).next()?.timestamp(),
            (_, start) => start,
        };
        let end = self.zone.to_ambiguous_timestamp(to).later().ok()?;
        Some(start..if end > start { end } else { start.checked_add(to.duration_since(from)).ok()? })
    }
}

impl Item for Silence {
    const NOUN: &'static str = "silence";

    fn id(&self) -> &str {
        &self.id
    }

    fn name(&self) -> &str {
        &self.name
    }

    fn kind_name(&self) -> &'static str {
        Self::NOUN
    }

    fn manager(&self) -> Option<Manager> {
        self.managed_by
    }

    fn set_id(&mut self, id: String) {
        self.id = id;
    }

    fn validate(&self) -> Result<(), Invalid> {
        validate_name("silence id", &self.id)?;
        validate_name("silence name", &self.name)?;
        self.validate_fields(Self::NOUN)?;
        self.checks.iter().try_for_each(|check| validate_name("check name", check))?;
        if self.all != (self.checks.is_empty() && self.selector.is_empty()) {
            return Err(invalid!("say what to silence: `checks`, `selector` or both, or else `all`"));
        }
        match (self.window()?, self.starts, self.ends) {
            (None, _, None) => Err(invalid!("a silence needs `ends`, or a window with `from` and `to`")),
            (_, Some(start), Some(end)) if end <= start => Err(invalid!("`ends` must come after `starts`")),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The quarters of an hour in which the window is open, from midnight UTC of `day` for a day, as ranges in UTC.
    fn open(day: &str, days: &str, from: &str, to: &str) -> String {
        let days = days.split_terminator(',').map(String::from).collect();
        let silence =
            Silence { days, from: from.into(), to: to.into(), time_zone: "Europe/Berlin".into(), ..Silence::default() };
        let at = |quarter: i64| format!("{day}T00:00Z").parse::<Timestamp>().unwrap() + (quarter * 15).minutes();
        let edges = (0..96).filter(|quarter| silence.is_active(at(*quarter)) != silence.is_active(at(quarter - 1)));
        let spell = |quarter| {
            format!("{}{}", if silence.is_active(at(quarter)) { '+' } else { '-' }, at(quarter).strftime("%H:%M"))
        };
        edges.map(spell).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn a_window_follows_the_wall_clock_through_both_changes() {
        for (day, from, to, expected) in [
            ("2027-03-27", "9:00", "17:00", "+08:00 -16:00"),
            ("2027-03-28", "9:00", "17:00", "+07:00 -15:00"),
            ("2027-03-28", "01:00", "04:00", "+00:00 -02:00 +23:00"),
            ("2027-03-28", "02:30", "04:00", "+01:00 -02:00"),
            ("2027-03-28", "02:00", "03:00", "+01:00 -02:00"),
            ("2027-10-31", "02:15", "02:45", "+00:15 -01:45"),
            ("2027-10-31", "22:00", "06:00", "-05:00 +21:00"),
        ] {
            assert_eq!(open(day, "", from, to), expected, "{day} {from}");
        }
    }

    #[test]
    fn the_cache_follows_edits_seconds_and_a_clock_that_goes_back() {
        let start: Timestamp = "2027-01-02T21:59Z".parse().unwrap();
        let ends = Some(start + 150.seconds());
        let mut cache = WindowCache::default();
        for (from, to) in [("22:00", "22:01"), ("22:00:20", "22:00:40"), ("21:00", "23:00"), ("9:00", "22:00")] {
            let silence = Arc::new(Silence { from: from.into(), to: to.into(), ends, ..Silence::default() });
            for now in (0..200).chain((0..200).rev()).map(|second| start + second.seconds()) {
                assert_eq!(cache.is_active(ItemKey(1), &silence, now), silence.is_active(now), "{from} at {now}");
            }
        }
    }

    #[test]
    fn days_are_those_on_which_it_opens() {
        // A Saturday, the 2nd.
        for (days, expected) in [("Fri", "-05:00"), ("sat-mon", "+21:00"), ("1-2", "-05:00 +21:00"), ("sunday,3", "")] {
            assert_eq!(open("2027-01-02", days, "22:00", "06:00"), expected, "{days}");
        }
        assert!(["mo", "32", "mon-3", "9-2", ""].into_iter().all(|text| days(text).is_none()));
    }
}
