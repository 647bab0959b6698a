//! Converts maintenance to silences.

use std::time::Duration;

use jiff::{
    Timestamp,
    civil::{DateTime, Time},
};
use serde_json::Value;

use super::{Database, is_on, monitors::Checks, parse_json, related, text};
use crate::{
    model::{
        Invalid, Silence, find_time_zone, invalid,
        text::{printable, shorten_bytes},
    },
    resources::import::{conversion::Conversion, documents::items, source::SourceSettings},
};

/// By the numbers of cron, in which both 0 and 7 are Sunday.
const WEEKDAYS: [&str; 8] = ["sun", "mon", "tue", "wed", "thu", "fri", "sat", "sun"];
const SECONDS_PER_DAY: u64 = 86_400;
// The limits of a silence.
const MAX_CHECKS: usize = 256;
const MAX_COMMENT_BYTES: usize = 1024;

pub fn convert_all(database: &Database, checks: &Checks, now: Timestamp, conversion: &mut Conversion) {
    let monitors = database.index("monitor_maintenance", "maintenance_id");
    let pages = database.index("maintenance_status_page", "maintenance_id");
    let server_zone = text(&database.setting("serverTimezone"));
    for row in database.rows("maintenance") {
        let subject = format!("maintenance {}", text(&row["title"]));
        let ids = related(&monitors, &row["id"]).iter().filter_map(|link| link["monitor_id"].as_i64());
        let mut names: Vec<String> = ids.filter_map(|id| checks.get(&id)).flatten().cloned().collect();
        names.sort();
        names.dedup();
        let converted = convert_times(row, &server_zone);
        let is_over = converted.as_ref().is_ok_and(|silence| silence.ends.is_some_and(|end| end <= now));
        let reasons =
            [(!is_on(&row["active"]), "is paused"), (is_over, "has ended"), (names.is_empty(), "covers no check")];
        if let Some((_, reason)) = reasons.iter().find(|(applies, _)| *applies) {
            conversion.report.note(&subject, &format!("left out, because it {reason}"));
            continue;
        }
        for names in names.chunks(MAX_CHECKS) {
            let converted = converted.clone().map(|times| Silence {
                name: printable(&text(&row["title"])),
                checks: names.to_vec(),
                comment: comment_of(row),
                public: !related(&pages, &row["id"]).is_empty(),
                ..times
            });
            if let Some(silence) = conversion.finish(SourceSettings::new(&subject, Value::Null), converted) {
                conversion.items.silences.push(silence.into());
            }
        }
    }
}

fn comment_of(row: &Value) -> String {
    let parts = [text(&row["title"]), text(&row["description"])].map(|part| printable(&part));
    shorten_bytes(parts.join(": ").trim_end_matches(": ").into(), MAX_COMMENT_BYTES)
}

/// A silence that has only its dates and its window.
fn convert_times(row: &Value, server_zone: &str) -> Result<Silence, Invalid> {
    let zone_name = match text(&row["timezone"]).as_str() {
        "" | "SAME_AS_SERVER" if server_zone.is_empty() => "UTC".into(),
        "" | "SAME_AS_SERVER" => server_zone.to_owned(),
        own => own.to_owned(),
    };
    let zone = find_time_zone(&zone_name).ok_or_else(|| invalid!("its time zone {zone_name:.40} is unknown"))?;
    let date = |column: &str| {
        let parse = |text: &str| zone.to_timestamp(text.parse::<DateTime>()?);
        row[column]
            .as_str()
            .filter(|text| !text.is_empty())
            .map(parse)
            .transpose()
            .map_err(|_| invalid!("its {column} is not a date"))
    };
    let dates = Silence { starts: date("start_date")?, ends: date("end_date")?, ..Silence::default() };

    let list = |column: &str| Vec::from_iter(items(&parse_json(&row[column])).iter().map(text));
    let times = || (text(&row["start_time"]), text(&row["end_time"]));
    let (days, (from, to)) = match text(&row["strategy"]).as_str() {
        "single" => return Ok(dates),
        "manual" => {
            return Err(invalid!("it lasts until it is paused, and a silence needs an end; add a silence yourself"));
        }
        "recurring-weekday" => (weekdays(&list("weekdays").join(","))?, times()),
        "recurring-day-of-month" => (days_of_month(&list("days_of_month").join(","))?, times()),
        "recurring-interval" if row["interval_day"] == 1 => (Vec::new(), times()),
        "cron" => cron_window(row)?,
        _ => return Err(invalid!("a window of qu opens daily, on weekdays or on days of the month")),
    };
    let minutes = |time: String| time.get(..5).map_or(time.clone(), String::from);
    Ok(Silence { days, from: minutes(from), to: minutes(to), time_zone: zone_name, ..dates })
}

/// The days and the times of a schedule that starts at one time of day.
fn cron_window(row: &Value) -> Result<(Vec<String>, (String, String)), Invalid> {
    let unsupported = || invalid!("a window of qu opens at one time of day, in every month, for at most a day");
    let cron = text(&row["cron"]);
    let [minute, hour, day_of_month, "*", weekday] = Vec::from_iter(cron.split_whitespace())[..] else {
        return Err(unsupported());
    };
    let from = hour.parse().ok().zip(minute.parse().ok()).and_then(|(hour, minute)| Time::new(hour, minute, 0, 0).ok());
    let seconds = row["duration"].as_u64().filter(|seconds| (1..=SECONDS_PER_DAY).contains(seconds));
    let (from, seconds) = from.zip(seconds).ok_or_else(unsupported)?;
    let mut days = if day_of_month == "*" { Vec::new() } else { days_of_month(day_of_month)? };
    if weekday != "*" {
        days.extend(weekdays(weekday)?);
    }
    let format = |time: Time| time.strftime("%H:%M").to_string();
    Ok((days, (format(from), format(from.wrapping_add(Duration::from_secs(seconds))))))
}

/// Converts a list such as `1-5,0` to names.
fn weekdays(list: &str) -> Result<Vec<String>, Invalid> {
    let name = |day: &str| {
        day.parse::<usize>()
            .ok()
            .and_then(|number| WEEKDAYS.get(number))
            .map_or(day.to_lowercase(), |&name| name.into())
    };
    if list.is_empty() {
        return Err(invalid!("it has no day"));
    }
    // Both ends of this range are Sunday.
    Ok(list
        .replace("0-7", "0-6")
        .split(',')
        .map(|range| Vec::from_iter(range.split('-').map(name)).join("-"))
        .collect())
}

fn days_of_month(list: &str) -> Result<Vec<String>, Invalid> {
    let day = |day: &str| day.parse::<u8>().map(|day| day.to_string());
    list.split(',')
        .map(day)
        .collect::<Result<_, _>>()
        .map_err(|_| invalid!("a window of qu opens on days of the month by their numbers"))
}
