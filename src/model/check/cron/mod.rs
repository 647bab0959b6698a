//! Cron schedules: how they are written, and when they make a job due.
//!
//! Nodes may have different time zone data, so [`State::apply`](crate::engine::state::State::apply) never evaluates
//! one.

#[cfg(test)]
mod tests;

use croner::{
    Cron, CronError,
    parser::{CronParser, FixedTimeRule},
};
use jiff::{SignedDuration, Timestamp, tz::TimeZone};

use crate::model::{Invalid, invalid_field, text::or_list};

/// How far a job's clock may be ahead, so that its report still counts for the run that is about to be due.
const MAX_CLOCK_LEAD: SignedDuration = SignedDuration::from_secs(30);

/// The name and the values of each field.
const FIELDS: [(&str, &str); 5] = [
    ("minute", "0-59"),
    ("hour", "0-23"),
    ("day of the month", "1-31"),
    ("month", "1-12 or jan-dec"),
    ("day of the week", "0-7 or sun-sat"),
];
const NICKNAMES: [&str; 7] = ["@hourly", "@daily", "@midnight", "@weekly", "@monthly", "@yearly", "@annually"];
const LONG_NAMES: &str = "sunday monday tuesday wednesday thursday friday saturday january february march april june \
    july august september october november december";

/// A cron expression in a time zone.
#[derive(Clone)]
pub struct CronSchedule {
    cron: Cron,
    zone: TimeZone,
    dialect: CronDialect,
}

/// Whose rules a schedule follows.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum CronDialect {
    /// A run at a time that the clocks skip happens at the end of the gap.
    Debian,
    /// Such a run does not happen, and a day field with a step restricts the days as a list does.
    Kubernetes,
}

/// The time at which a job's run is due.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Due {
    pub at: Timestamp,
    /// A report from this time on counts for the run.
    pub earliest: Timestamp,
}

impl CronSchedule {
    /// Parses a schedule of Debian's cron.
    #[cfg(test)]
    pub fn parse(text: &str, time_zone: &str) -> Result<Self, Invalid> {
        Self::parse_as(CronDialect::Debian, text, time_zone)
    }

    /// Parses a check's `push_schedule` and `push_time_zone`.
    pub fn parse_as(dialect: CronDialect, text: &str, time_zone: &str) -> Result<Self, Invalid> {
        let text = text.trim();
        let (inline_zone, expression) = split_zone(text);
        let time_zone = time_zone.trim();
        let zone = match inline_zone {
            None if time_zone.is_empty() => TimeZone::UTC,
            None => parse_zone("push_time_zone", time_zone)?,
            Some(name) if time_zone.is_empty() || time_zone.eq_ignore_ascii_case(name) => {
                parse_zone("push_schedule", name)?
            }
            Some(name) => {
                return Err(invalid_field!(
                    "{push_schedule} is in the time zone {name:?}, and {push_time_zone} is {time_zone:?}; give only one",
                    push_schedule,
                    push_time_zone
                ));
            }
        };
        let cron = parse_expression(dialect, expression)
            .map_err(|problem| invalid_field!("{push_schedule} {text:?} {problem}", push_schedule))?;
        Ok(Self { cron, zone, dialect })
    }

    pub fn zone(&self) -> &TimeZone {
        &self.zone
    }

    /// The same expression in another time zone.
    pub fn in_zone(&self, zone: TimeZone) -> Self {
        Self { zone, ..self.clone() }
    }

    /// The first run after `time`. `None` if there is none, as on February 30.
    pub fn next_after(&self, time: Timestamp) -> Option<Timestamp> {
        let whole_second = Timestamp::from_second(time.as_second()).ok()?;
        let next = self.cron.find_next_occurrence(&whole_second.to_zoned_datetime(self.zone.clone()), false).ok()?;
        if self.dialect == CronDialect::Kubernetes {
            // A run that was moved out of a gap has a time of day that the expression does not name.
            let without_gaps = next.datetime().to_zoned_datetime(TimeZone::UTC).ok()?;
            if !self.cron.is_time_matching(&without_gaps).ok()? {
                return Some(self.cron.find_next_occurrence(&next, false).ok()?.timestamp());
            }
        }
        Some(next.timestamp())
    }

    /// The first run that a report at `last_report` does not count for.
    pub fn due_after(&self, last_report: Timestamp) -> Option<Due> {
        let first = self.due_at(self.next_after(last_report)?)?;
        if last_report < first.earliest { Some(first) } else { self.due_at(self.next_after(first.at)?) }
    }

    fn due_at(&self, at: Timestamp) -> Option<Due> {
        // For a frequent job, a report that is much earlier is the end of the previous run.
        let lead = MAX_CLOCK_LEAD.min(self.next_after(at)?.duration_since(at) / 4);
        Some(Due { at, earliest: at.checked_sub(lead).ok()? })
    }
}

/// Splits off a leading `CRON_TZ=ZONE` or `TZ=ZONE`.
fn split_zone(text: &str) -> (Option<&str>, &str) {
    let Some((variable, rest)) = text.split_once('=') else { return (None, text) };
    if !matches!(variable.trim(), "CRON_TZ" | "TZ") {
        return (None, text);
    }
    let rest = rest.trim_start();
    let (zone, expression) = rest.split_once(char::is_whitespace).unwrap_or((rest, ""));
    (Some(zone.trim_matches(['"', '\''])), expression)
}

/// The built-in data says which names there are, so that every master knows the same. The host's rules may be newer.
fn parse_zone(key: &'static str, name: &str) -> Result<TimeZone, Invalid> {
    let built_in = jiff::tz::TimeZoneDatabase::bundled().get(name);
    built_in.map(|built_in| TimeZone::get(name).unwrap_or(built_in)).map_err(|_| {
        invalid_field!("{field}: the time zone {name:?} is not known; write it like Europe/Berlin", field = key)
    })
}

/// Parses five fields or a nickname. The error continues a sentence about the expression.
fn parse_expression(dialect: CronDialect, expression: &str) -> Result<Cron, String> {
    // Kubernetes reads `?` as `*` in any field.
    let mut expression = expression.to_ascii_lowercase().replace('?', "*");
    for name in LONG_NAMES.split(' ') {
        expression = expression.replace(name, &name[..3]);
    }
    let fields: Vec<&str> = expression.split_whitespace().collect();
    match fields[..] {
        ["@reboot", ..] => Err("has no times, so qu cannot tell when the job is late".into()),
        ["@every", ..] => Err("has no fixed times; give the check an interval instead".into()),
        [nickname] if NICKNAMES.contains(&nickname) => nickname.parse().map_err(|error: CronError| error.to_string()),
        [first, ..] if first.starts_with('@') => Err(format!("must be only one of {}", or_list(&NICKNAMES))),
        [minute, hour, day, month, weekday] => {
            let fields = [minute, hour, day, month, weekday];
            parse_fields(dialect, fields)
                .map_err(|error| describe_bad_field(fields).unwrap_or_else(|| error.to_string()))
        }
        _ => Err(format!(
            "needs 5 fields, and has {}. Write the minute, hour, day, month and weekday in quotes, as in \
             '30 2 * * 1-5', without seconds, a year or a command",
            fields.len()
        )),
    }
}

fn parse_fields(dialect: CronDialect, fields: [&str; 5]) -> Result<Cron, CronError> {
    // Two of cron's rules depend on whether a field starts with `*`, even if a step follows.
    let [minute, hour, day, _, weekday] = fields.map(|field| field.starts_with('*'));
    let needs_both_days = match dialect {
        CronDialect::Debian => day || weekday,
        CronDialect::Kubernetes => [fields[2], fields[4]].iter().any(|field| matches!(*field, "*" | "*/1")),
    };
    let daylight_saving_rule = if minute || hour { FixedTimeRule::NoWildcard } else { FixedTimeRule::All };
    let parser = CronParser::builder()
        .fixed_time_rule(daylight_saving_rule)
        .dom_and_dow(needs_both_days)
        .sloppy_ranges(true)
        .build();
    parser.parse(&fields.join(" "))
}

/// Names the first field that is invalid by itself.
fn describe_bad_field(fields: [&str; 5]) -> Option<String> {
    let is_bad = |index: &usize| {
        let mut alone = ["*"; 5];
        alone[*index] = fields[*index];
        parse_fields(CronDialect::Debian, alone).is_err()
    };
    let index = (0..fields.len()).find(is_bad)?;
    let (name, values) = FIELDS[index];
    Some(format!("has {:?} as its {name}; use {values}, or a list, a rising range or a step of those", fields[index]))
}
