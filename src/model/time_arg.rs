//! A point in the past, as people write it.

use std::time::Duration;

use jiff::{Timestamp, civil::Date, tz::TimeZone};

use super::{Invalid, Period, invalid, text::shorten};

/// RFC 3339, the start of a date in UTC, `now`, or how long ago.
pub fn parse_time_arg(text: &str, now: Timestamp) -> Result<Timestamp, Invalid> {
    let text = text.trim();
    let days = || Some(Duration::from_hours(u64::from(text.strip_suffix('d')?.parse::<u16>().ok()?) * 24));
    let ago = || now.checked_sub(days().or_else(|| Some(text.parse::<Period>().ok()?.0))?).ok();
    // A date's parser would also take a time of day, and drop it.
    let date = || Some(Date::strptime("%Y-%m-%d", text).ok()?.to_zoned_datetime(TimeZone::UTC).ok()?.timestamp());
    (text.parse().ok().or_else(date).or_else(ago).or((text == "now").then_some(now))).ok_or_else(|| {
        invalid!(
            "{:?} is not a time; write it like 2027-01-31, 2027-01-31T22:00:00+01:00, or 30d or 12h for that long ago",
            shorten(text, 40)
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_of_day_needs_its_offset() {
        let parse = |text| parse_time_arg(text, "2027-02-01T12:00:00Z".parse().unwrap()).map(|at| at.to_string());
        for text in ["2027-01-31", "2027-01-31T01:00:00+01:00", "36h"] {
            assert_eq!(parse(text).unwrap(), "2027-01-31T00:00:00Z");
        }
        assert_eq!(parse("31d").unwrap(), "2027-01-01T12:00:00Z");
        assert!(["2027-01-31T22:00", "2027-02-30", "30", "", "-1d"].iter().all(|text| parse(text).is_err()));
    }
}
