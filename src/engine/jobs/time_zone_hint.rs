//! Notices a job that keeps to its schedule, but in another time zone than its check's.

use std::time::Duration;

use jiff::{SignedDuration, Timestamp, tz::TimeZone};

use super::ARRIVALS_KEPT;
use crate::model::{CronSchedule, text::format_seconds};

/// A well-known zone for each offset and rule of daylight saving. Of those that fit equally well, the first is chosen.
const ZONES: &str = "UTC Europe/Berlin Europe/London Europe/Helsinki America/New_York America/Chicago America/Denver \
    America/Los_Angeles America/Sao_Paulo Europe/Moscow Asia/Dubai Asia/Karachi Asia/Kolkata Asia/Dhaka Asia/Bangkok \
    Asia/Shanghai Asia/Tokyo Australia/Sydney Australia/Brisbane Australia/Adelaide Pacific/Auckland Africa/Lagos \
    Africa/Johannesburg America/Halifax America/Caracas America/Bogota America/Mexico_City America/Phoenix \
    America/Anchorage Pacific/Honolulu Pacific/Pago_Pago Pacific/Pitcairn Pacific/Gambier Pacific/Noumea Pacific/Fiji \
    Pacific/Tongatapu Pacific/Kiritimati Atlantic/Cape_Verde America/Noronha Etc/GMT+12";

/// How far from a run's time a report may be, and still be taken for that run's.
const MAX_EARLINESS: SignedDuration = SignedDuration::from_mins(1);
const MIN_LATENESS: Duration = Duration::from_mins(5);
const MAX_LATENESS: Duration = Duration::from_mins(55);

/// Advice that names a time zone, if the latest `arrivals` all miss the schedule and would all fit it in that zone.
pub fn time_zone_hint(schedule: &CronSchedule, grace: Duration, arrivals: &[Timestamp]) -> Option<String> {
    if arrivals.len() < ARRIVALS_KEPT || arrivals.iter().any(|arrival| lateness(schedule, *arrival, grace).is_some()) {
        return None;
    }
    let latest = *arrivals.last()?;
    let own_offset = schedule.zone().to_offset(latest);
    let limit = grace.clamp(MIN_LATENESS, MAX_LATENESS);
    let fit = |name: &'static str| {
        let zone = TimeZone::get(name).ok()?;
        let shift = zone.to_offset(latest).seconds() - own_offset.seconds();
        let there = schedule.in_zone(zone);
        let total: Option<Duration> = arrivals.iter().map(|arrival| lateness(&there, *arrival, limit)).sum();
        Some((total?, shift, name))
    };
    let (_, shift, name) = ZONES.split(' ').filter_map(fit).min_by_key(|(total, shift, _)| (*total, shift.abs()))?;
    if shift == 0 {
        // The job is only slower than its grace allows.
        return None;
    }
    let amount = format_seconds(shift.abs().into());
    let direction = if shift > 0 { "early" } else { "late" };
    Some(format!("its reports keep arriving {amount} {direction}, so its time zone may be {name}"))
}

/// How far `arrival` is from a run that it follows by at most `limit`. `None` if there is no such run.
fn lateness(schedule: &CronSchedule, arrival: Timestamp, limit: Duration) -> Option<Duration> {
    let run = schedule.next_after(arrival.checked_sub(limit + Duration::from_secs(1)).ok()?)?;
    let earliness = run.duration_since(arrival);
    (earliness <= MAX_EARLINESS).then(|| earliness.unsigned_abs())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The hint for a job that is due at 02:30 in `zone`, and that reported at these UTC times on days in July.
    fn hint(zone: &str, grace_minutes: u64, times: &[&str]) -> Option<String> {
        let arrival = |(day, time)| format!("2027-07-1{day}T{time}Z").parse().unwrap();
        let arrivals: Vec<Timestamp> = times.iter().enumerate().map(arrival).collect();
        time_zone_hint(&CronSchedule::parse("30 2 * * *", zone).unwrap(), Duration::from_mins(grace_minutes), &arrivals)
    }

    #[test]
    fn it_names_the_zone_that_the_reports_fit() {
        for (zone, grace, times, shift, suggested) in [
            ("", 1, ["00:30:02", "00:29:57"], "2h early", "Europe/Berlin"),
            ("", 60, ["06:41", "06:52"], "4h late", "America/New_York"),
            ("Europe/Berlin", 1, ["02:30", "02:30"], "2h late", "UTC"),
            ("", 60, ["21:01", "21:02"], "5h 30m early", "Asia/Kolkata"),
        ] {
            let expected = format!("its reports keep arriving {shift}, so its time zone may be {suggested}");
            assert_eq!(hint(zone, grace, &times), Some(expected));
        }
    }

    #[test]
    fn it_is_silent_unless_the_reports_keep_being_hours_off() {
        for (grace, times) in [
            (1, &["00:30"][..]),
            (1, &["02:30", "00:30"]),
            (1, &["00:30", "05:30"]),
            (1, &["00:47", "00:47"]),
            (1, &["02:33", "02:33"]),
            (180, &["04:30", "04:30"]),
        ] {
            assert_eq!(hint("", grace, times), None, "{times:?}");
        }
    }

    #[test]
    fn every_zone_is_known() {
        ZONES.split(' ').for_each(|name| drop(TimeZone::get(name).unwrap()));
    }
}
