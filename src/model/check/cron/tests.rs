//! Tests of cron schedules, with the Python package cronsim as an oracle.

use std::process::Command;

use super::*;
use crate::model::FieldPath;

fn time(text: &str) -> Timestamp {
    text.parse().unwrap()
}

fn runs(schedule: &CronSchedule, after: Timestamp, count: usize) -> Vec<Timestamp> {
    std::iter::successors(Some(after), |last| schedule.next_after(*last)).skip(1).take(count).collect()
}

#[test]
fn other_spellings_mean_the_same() {
    let next_runs = |text, zone| runs(&CronSchedule::parse(text, zone).unwrap(), time("2027-03-20T00:00Z"), 40);
    for (spelling, plain, zone) in [
        ("  30\t2  * *   MON-fri\r\n", "30 2 * * 1-5", ""),
        ("30\u{a0}02 ? * Monday-Friday", "30 2 * * 1-5", ""),
        ("0 0 * January,jul sat-sun", "0 0 * 1,7 0,6", ""),
        ("0 0 * * 7", "0 0 * * 0", ""),
        ("5/20 * * * *", "5,25,45 * * * *", ""),
        ("*/60 */24 * * *", "0 0 * * *", ""),
        ("@daily", "0 0 * * *", ""),
        ("@Midnight", "0 0 * * *", ""),
        ("@hourly", "0 * * * *", ""),
        ("@weekly", "0 0 * * 0", ""),
        ("@monthly", "0 0 1 * *", ""),
        ("@annually", "0 0 1 1 *", ""),
        ("CRON_TZ=Europe/Berlin 30 2 * * *", "30 2 * * *", "Europe/Berlin"),
        ("CRON_TZ = \"Asia/Tokyo\"\n30 2 * * *", "30 2 * * *", " asia/tokyo "),
        ("TZ=America/New_York @daily", "0 0 * * *", "America/New_York"),
    ] {
        assert_eq!(next_runs(spelling, ""), next_runs(plain, zone), "{spelling}");
    }
}

#[test]
fn an_error_names_the_option_and_the_cause() {
    for (text, zone, key, cause) in [
        ("@reboot", "", "push_schedule", "has no times"),
        ("@every 5m", "", "push_schedule", "an interval instead"),
        ("@dayly", "", "push_schedule", "one of @hourly, @daily"),
        ("0 30 2 * * *", "", "push_schedule", "needs 5 fields, and has 6"),
        ("30 2 * * * root backup.sh", "", "push_schedule", "or a command"),
        ("CRON_TZ=UTC", "", "push_schedule", "and has 0"),
        ("60 2 * * *", "", "push_schedule", "\"60\" as its minute; use 0-59"),
        ("H 2 * * *", "", "push_schedule", "as its minute"),
        ("*/0 * * * *", "", "push_schedule", "as its minute"),
        ("0 22-2 * * *", "", "push_schedule", "\"22-2\" as its hour"),
        ("0 0 * * mo", "", "push_schedule", "as its day of the week"),
        ("0 0 * * *", "Berlin", "push_time_zone", "\"Berlin\" is not known"),
        ("TZ=Mars 0 0 * * *", "", "push_schedule", "\"Mars\" is not known"),
        ("TZ=UTC 0 0 * * *", "Asia/Tokyo", "push_schedule", "give only one"),
    ] {
        let error = CronSchedule::parse(text, zone).err().unwrap();
        assert_eq!(error.fields()[0], FieldPath::from(key), "{error}");
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn a_report_that_is_seconds_early_counts_for_the_run() {
    for (text, report, due) in [
        ("30 2 * * 1-5", "2027-01-08T02:29:29Z", "2027-01-08T02:30Z"),
        ("30 2 * * 1-5", "2027-01-08T02:29:30Z", "2027-01-11T02:30Z"),
        ("30 2 * * 1-5", "2027-01-08T02:29:59.9Z", "2027-01-11T02:30Z"),
        ("30 2 * * 1-5", "2027-01-08T02:30:00.1Z", "2027-01-11T02:30Z"),
        ("* * * * *", "2027-01-08T02:29:40Z", "2027-01-08T02:30Z"),
        ("* * * * *", "2027-01-08T02:29:50Z", "2027-01-08T02:31Z"),
    ] {
        let schedule = CronSchedule::parse(text, "").unwrap();
        assert_eq!(schedule.due_after(time(report)).unwrap().at, time(due), "{text} after {report}");
    }
}

/// Prints the next runs for each argument, which is `EXPRESSION|ZONE|SECONDS`.
const CRONSIM: &str = "
import sys, datetime, itertools, zoneinfo, cronsim
for case in sys.argv[2:]:
    expression, zone, after = case.split('|')
    start = datetime.datetime.fromtimestamp(int(after), zoneinfo.ZoneInfo(zone))
    runs = (int(run.timestamp()) for run in cronsim.CronSim(expression, start))
    print(*itertools.islice((run for run in runs if run > int(after)), int(sys.argv[1])))
";

#[test]
fn runs_agree_with_cronsim_across_daylight_saving() {
    const RUNS: usize = 8;
    let expressions = "30 2 * * 1-5|30 2 * * *|0 2 * * *|30 1 * * 0|0 3 * * *|0 0 * * *|30 23 * * *|15,45 2 * * *|\
        30 1-3 * * *|0 0-23/2 * * *|*/20 * * * *|*/20 2 * * *|30 * * * *|0 */2 * * *|5/25 1,2 * * *|0 2 1,15 * 0|\
        0 2 */2 * 0|0 2 L * *|30 2 * * 0#2|30 2 * * 0L|0 0 29 2 *";
    // Clocks change at night, at midnight, in the southern summer, and at an offset of half an hour.
    let zones = "Europe/Berlin Europe/London America/New_York America/Santiago America/Havana Australia/Sydney \
        America/St_Johns Africa/Cairo";
    let mut cases = Vec::new();
    for zone in zones.split(' ') {
        for change in TimeZone::get(zone).unwrap().following(time("2025-01-01T00:00Z")).take(2) {
            for minutes in [-3000, -100, -20, 10, 50] {
                let after = change.timestamp() + SignedDuration::from_mins(minutes);
                cases.extend(expressions.split('|').map(|expression| (expression, zone, after)));
            }
        }
    }
    let arguments = cases.iter().map(|(expression, zone, after)| format!("{expression}|{zone}|{}", after.as_second()));
    let output = Command::new("python3").args(["-c", CRONSIM, &RUNS.to_string()]).args(arguments).output().unwrap();
    let lines = String::from_utf8(output.stdout).unwrap();
    assert_eq!(lines.lines().count(), 21 * 8 * 2 * 5, "{}", String::from_utf8_lossy(&output.stderr));

    let mut differences = Vec::new();
    for ((expression, zone, after), line) in cases.into_iter().zip(lines.lines()) {
        let seconds = line.split(' ').map(|second| second.parse().unwrap());
        let expected: Vec<Timestamp> = seconds.map(|second| Timestamp::from_second(second).unwrap()).collect();
        let actual = runs(&CronSchedule::parse(expression, zone).unwrap(), after, RUNS);
        if actual != expected {
            let first = actual.iter().zip(&expected).find(|(actual, expected)| actual != expected);
            differences.push(format!("{expression} in {zone} after {after}: {first:?}"));
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

/// cronsim steps by whole hours, so it is no oracle for a change by half an hour, or at a quarter to the hour.
#[test]
fn a_change_that_is_not_in_whole_hours_loses_no_run_and_repeats_none() {
    for (text, zone, after, expected) in [
        ("15 2 * * *", "Australia/Lord_Howe", "2025-10-04T00:00Z", ["2025-10-04T15:30Z", "2025-10-05T15:15Z"]),
        ("45 1 * * *", "Australia/Lord_Howe", "2025-04-05T00:00Z", ["2025-04-05T14:45Z", "2025-04-06T15:15Z"]),
        ("0 */2 * * *", "Pacific/Chatham", "2025-09-27T14:10Z", ["2025-09-27T14:15Z", "2025-09-27T16:15Z"]),
    ] {
        let schedule = CronSchedule::parse(text, zone).unwrap();
        assert_eq!(runs(&schedule, time(after), 2), expected.map(time));
    }
}

#[test]
fn kubernetes_skips_a_run_in_a_gap_and_takes_a_stepped_day_as_a_list() {
    let next = |dialect, text, after: &str| {
        let schedule = CronSchedule::parse_as(dialect, text, "Europe/Berlin").unwrap();
        schedule.next_after(after.parse().unwrap()).unwrap().to_string()
    };
    // The clocks go from 02:00 to 03:00 on 28 March.
    assert_eq!(next(CronDialect::Debian, "30 2 * * *", "2027-03-27T12:00:00Z"), "2027-03-28T01:00:00Z");
    assert_eq!(next(CronDialect::Kubernetes, "30 2 * * *", "2027-03-27T12:00:00Z"), "2027-03-29T00:30:00Z");
    assert_eq!(next(CronDialect::Kubernetes, "0 3 * * *", "2027-03-27T12:00:00Z"), "2027-03-28T01:00:00Z");
    // 3 January is a Sunday.
    assert_eq!(next(CronDialect::Debian, "0 12 */2 * mon", "2027-01-02T00:00:00Z"), "2027-01-11T11:00:00Z");
    assert_eq!(next(CronDialect::Kubernetes, "0 12 */2 * mon", "2027-01-02T00:00:00Z"), "2027-01-03T11:00:00Z");
}
