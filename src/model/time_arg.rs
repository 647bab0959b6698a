//! Parses a point in time that a user gives, as in `--from 7d`.

use jiff::{Timestamp, civil::Date, tz::TimeZone};

use super::{Invalid, Period, invalid, text::shorten};

/// Parses an RFC 3339 time, a date (meaning its start in UTC), `now`, or a duration (meaning that long before `now`).
pub fn parse_time_arg(text: &str, now: Timestamp) -> Result<Timestamp, Invalid> {
    let text = text.trim();
    if text == "now" {
        return Ok(now);
    }
    text.parse().ok().or_else(|| start_of_date(text)).or_else(|| time_ago(text, now)).ok_or_else(|| {
        invalid!(
            "{:?} is not a time; write it like 2027-01-31, 2027-01-31T22:00:00+01:00, or 30d or 12h for that long ago",
            shorten(text, 40)
        )
    })
}

fn start_of_date(text: &str) -> Option<Timestamp> {
    // `Date::from_str` would also accept a time of day, and silently drop it.
    let date = Date::strptime("%Y-%m-%d", text).ok()?;
    Some(date.to_zoned_datetime(TimeZone::UTC).ok()?.timestamp())
}

fn time_ago(text: &str, now: Timestamp) -> Option<Timestamp> {
    let Period(duration) = text.parse().ok()?;
    now.checked_sub(duration).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_of_day_needs_its_offset() {
        let parse = |text| parse_time_arg(text, "2027-02-01T12:00:00Z".parse().unwrap()).map(|at| at.to_string());
        for text in ["2027-01-31", "2027-01-31T01:00:00+01:00", "36h", "1d12h"] {
            assert_eq!(parse(text).unwrap(), "2027-01-31T00:00:00Z");
        }
        assert_eq!(parse("31d").unwrap(), "2027-01-01T12:00:00Z");
        assert_eq!(parse("1w").unwrap(), "2027-01-25T12:00:00Z");
        assert!(["2027-01-31T22:00", "2027-02-30", "30", "", "-1d"].iter().all(|text| parse(text).is_err()));
    }
}
