//! Tests of recurring windows.

use jiff::ToSpan;

use super::{window::parse_days, *};

/// When a window in Berlin opens (`+`) and closes (`-`) during the UTC date `day`, in UTC and to a quarter of an hour.
fn transitions(day: &str, days: &str, from: &str, to: &str) -> String {
    let days = days.split_terminator(',').map(String::from).collect();
    let silence =
        Silence { days, from: from.into(), to: to.into(), time_zone: "Europe/Berlin".into(), ..Silence::default() };
    let at = |quarter: i64| format!("{day}T00:00Z").parse::<Timestamp>().unwrap() + (quarter * 15).minutes();
    let edges = (0..96).filter(|quarter| silence.is_active(at(*quarter)) != silence.is_active(at(quarter - 1)));
    let format_edge = |quarter| {
        format!("{}{}", if silence.is_active(at(quarter)) { '+' } else { '-' }, at(quarter).strftime("%H:%M"))
    };
    edges.map(format_edge).collect::<Vec<_>>().join(" ")
}

#[test]
fn a_window_follows_the_wall_clock_through_daylight_saving_changes() {
    for (day, from, to, expected) in [
        ("2027-03-27", "9:00", "17:00", "+08:00 -16:00"),
        ("2027-03-28", "9:00", "17:00", "+07:00 -15:00"),
        ("2027-03-28", "01:00", "04:00", "+00:00 -02:00 +23:00"),
        ("2027-03-28", "02:30", "04:00", "+01:00 -02:00"),
        ("2027-03-28", "02:00", "03:00", "+01:00 -02:00"),
        ("2027-10-31", "02:15", "02:45", "+00:15 -01:45"),
        ("2027-10-31", "22:00", "06:00", "-05:00 +21:00"),
    ] {
        assert_eq!(transitions(day, "", from, to), expected, "{day} {from}");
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
fn days_select_the_date_on_which_a_window_opens() {
    // A Saturday, the 2nd.
    for (days, expected) in [("Fri", "-05:00"), ("sat-mon", "+21:00"), ("1-2", "-05:00 +21:00"), ("sunday,3", "")] {
        assert_eq!(transitions("2027-01-02", days, "22:00", "06:00"), expected, "{days}");
    }
    assert!(["mo", "32", "mon-3", "9-2", ""].into_iter().all(|text| parse_days(text).is_none()));
}
