//! Durations, in the syntax of Go.
//!
//! Input may also use days and weeks. Output never does, because Go and release 0.4.0 cannot read those units.

use std::{fmt, str::FromStr, time::Duration};

use super::{
    Invalid, invalid, serde_as_text,
    text::{shorten, split_before},
};

/// In nanoseconds.
const SECOND: u128 = 1_000_000_000;
const MINUTE: u128 = 60 * SECOND;
const HOUR: u128 = 60 * MINUTE;
/// Always 24 hours, whatever daylight saving time does.
const DAY: u128 = 24 * HOUR;
const WEEK: u128 = 7 * DAY;

/// The units of input, with the nanoseconds in each.
const UNITS: [(&str, u128); 10] = [
    ("ns", 1),
    ("us", 1_000),
    // The micro sign, and the Greek letter that looks the same.
    ("µs", 1_000),
    ("μs", 1_000),
    ("ms", 1_000_000),
    ("s", SECOND),
    ("m", MINUTE),
    ("h", HOUR),
    ("d", DAY),
    ("w", WEEK),
];

/// A duration that is parsed, displayed and serialized as text, such as `45s` or `1h30m`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Period(pub Duration);
serde_as_text!(Period);

impl Period {
    pub const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }
}

impl FromStr for Period {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let error = |problem: &str| invalid!("{:?} is not a duration: {problem}", shorten(text, 40));
        let malformed = || error("write it like 30s, 5m or 1h30m");
        let mut rest = text.trim().strip_prefix('+').unwrap_or(text.trim());
        match rest {
            "0" => return Ok(Self(Duration::ZERO)),
            "" => return Err(malformed()),
            _ if rest.starts_with('-') => return Err(error("it must not be negative")),
            _ => {}
        }
        let is_numeric = |character: char| character.is_ascii_digit() || character == '.';
        let mut nanos: u128 = 0;
        while !rest.is_empty() {
            let (number, tail) = split_before(rest, |character| !is_numeric(character));
            let (unit, tail) = split_before(tail, is_numeric);
            let Some(&(_, scale)) = UNITS.iter().find(|(name, _)| *name == unit.trim()) else {
                return Err(error("give each number one of the units ms, s, m, h, d and w, as in 30s, 1h30m or 7d"));
            };
            nanos = nanos.saturating_add(to_nanos(number, scale).ok_or_else(malformed)?);
            rest = tail;
        }
        // This is Go's limit, about 292 years. It also keeps later arithmetic far from overflow.
        let nanos = i64::try_from(nanos).map_err(|_| error("it is too long"))?;
        Ok(Self(Duration::from_nanos(nanos.unsigned_abs())))
    }
}

/// Multiplies a decimal number by the nanoseconds in its unit. Returns `None` if the number is malformed or huge.
fn to_nanos(number: &str, scale: u128) -> Option<u128> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if (whole.is_empty() && fraction.is_empty()) || fraction.contains('.') {
        return None;
    }
    // Further digits would not fit in a `u64`, and are worth less than a nanosecond.
    let fraction = &fraction[..fraction.len().min(18)];
    let value = |digits: &str| if digits.is_empty() { Some(0) } else { digits.parse::<u64>().ok().map(u128::from) };
    Some(value(whole)? * scale + value(fraction)? * scale / 10u128.pow(fraction.len() as u32))
}

/// Writes the duration as Go does: `1h30m0s`. The alternate form `{:#}` drops trailing zero units: `1h30m`.
impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let nanos = self.0.as_nanos();
        match nanos {
            0 => return write!(f, "0s"),
            1..1_000 => return write!(f, "{nanos}ns"),
            1_000..1_000_000 => return write!(f, "{}µs", decimal(nanos, 3)),
            1_000_000..SECOND => return write!(f, "{}ms", decimal(nanos, 6)),
            SECOND.. => {}
        }
        let hours = nanos / HOUR;
        let minutes = nanos % HOUR / MINUTE;
        let second_nanos = nanos % MINUTE;
        let shows_seconds = second_nanos > 0 || !f.alternate();
        if hours > 0 {
            write!(f, "{hours}h")?;
        }
        if minutes > 0 || (hours > 0 && shows_seconds) {
            write!(f, "{minutes}m")?;
        }
        if shows_seconds {
            write!(f, "{}s", decimal(second_nanos, 9))?;
        }
        Ok(())
    }
}

/// Formats `value` divided by ten to the power of `digits`, without trailing zeros.
fn decimal(value: u128, digits: usize) -> String {
    let scale = 10u128.pow(digits as u32);
    let text = format!("{}.{:0digits$}", value / scale, value % scale);
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn is_written_as_go_writes_it() {
        for (typed, written) in [
            ("45s", "45s"),
            ("300s", "5m0s"),
            ("6h", "6h0m0s"),
            ("2.25s", "2.25s"),
            (".25s", "250ms"),
            ("20us", "20µs"),
            ("1.5h", "1h30m0s"),
            ("+1m 30s", "1m30s"),
            ("10s", "10s"),
            ("0", "0s"),
        ] {
            assert_eq!(typed.parse::<Period>().unwrap().to_string(), written);
        }
        for brief in ["24h", "1h30m", "1h0m30s", "5m", "1m30s", "30s"] {
            assert_eq!(format!("{:#}", brief.parse::<Period>().unwrap()), brief);
        }
    }

    #[test]
    fn days_and_weeks_are_accepted_but_written_as_hours() {
        for (typed, written) in [
            ("1d", "24h0m0s"),
            ("7d", "168h0m0s"),
            ("1w", "168h0m0s"),
            ("1d12h", "36h0m0s"),
            ("1.5d", "36h0m0s"),
            ("2w 1d 30m", "360h30m0s"),
        ] {
            let period: Period = typed.parse().unwrap();
            assert_eq!(serde_json::json!(period), written);
        }
        assert_eq!(format!("{:#}", "1w".parse::<Period>().unwrap()), "168h");
    }

    #[test]
    fn an_error_says_what_to_write() {
        for (typed, advice) in [
            ("30", "units"),
            ("1y", "units"),
            ("", "like 30s"),
            ("s", "like 30s"),
            ("1.2.3s", "like 30s"),
            ("-5s", "negative"),
            ("9999999h", "too long"),
            (&format!("{}w", u64::MAX).repeat(50_000), "too long"),
        ] {
            let error = typed.parse::<Period>().unwrap_err().to_string();
            assert!(error.contains(advice), "{error}");
        }
    }

    proptest! {
        #![proptest_config(crate::fixtures::seeded())]

        #[test]
        fn survives_a_round_trip(nanos in 0..i64::MAX as u64, shift in 0..60) {
            let period = Period(Duration::from_nanos(nanos >> shift));
            prop_assert_eq!(period.to_string().parse(), Ok(period));
        }

        #[test]
        fn whatever_is_accepted_can_be_read_again(text in "[0-9.µnumshdw +-]{0,30}") {
            if let Ok(period) = text.parse::<Period>() {
                prop_assert_eq!(period.to_string().parse(), Ok(period));
            }
        }
    }
}
