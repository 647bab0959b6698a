//! The uptime that a check is meant to reach.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};
use serde_json::Value;

use crate::model::{Invalid, invalid, text::shorten};

const MAX_DECIMALS: usize = 4;
const PARTS_PER_PERCENT: u32 = 10_000;
const MILLION: u32 = 100 * PARTS_PER_PERCENT;

/// A percentage above 1 and below 100, such as `99.9`. It is held in parts per million, so that arithmetic is exact.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Objective(u32);

impl Objective {
    /// How much of `time` a check may be down, rounded down.
    pub fn allowed_downtime(self, time: i64) -> i64 {
        (i128::from(time) * i128::from(MILLION - self.0) / i128::from(MILLION)) as i64
    }

    /// As a share of 1.
    pub fn ratio(self) -> f64 {
        f64::from(self.0) / f64::from(MILLION)
    }

    fn percent(self) -> f64 {
        f64::from(self.0) / f64::from(PARTS_PER_PERCENT)
    }
}

impl FromStr for Objective {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let shown = shorten(text, 20);
        let number = text.trim().strip_suffix('%').unwrap_or(text).trim();
        let (whole, decimals) = number.split_once('.').unwrap_or((number, ""));
        let decimals = decimals.trim_end_matches('0');
        let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
        if whole.is_empty() || !is_digits(whole) || !is_digits(decimals) {
            return Err(invalid!("{shown:?} is not a percentage; write it like 99.9"));
        }
        if decimals.len() > MAX_DECIMALS {
            return Err(invalid!("{shown:?} has more than {MAX_DECIMALS} decimals"));
        }
        match format!("{whole}{decimals:0<MAX_DECIMALS$}").parse() {
            Ok(..=PARTS_PER_PERCENT) => Err(invalid!("{shown:?} is too low; write a percentage, like 99.9 for 0.999")),
            Ok(parts @ ..MILLION) => Ok(Self(parts)),
            _ => Err(invalid!("{shown:?} leaves no error budget; use less than 100, like 99.9")),
        }
    }
}

/// The number without a percent sign.
impl fmt::Display for Objective {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.percent().fmt(f)
    }
}

/// It is written as a number. With six digits at most, that reads back exactly.
impl Serialize for Objective {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if self.0.is_multiple_of(PARTS_PER_PERCENT) {
            serializer.serialize_u32(self.0 / PARTS_PER_PERCENT)
        } else {
            serializer.serialize_f64(self.percent())
        }
    }
}

/// Reads a number or text.
impl<'de> Deserialize<'de> for Objective {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = match Value::deserialize(deserializer)? {
            Value::String(text) => text,
            other => other.to_string(),
        };
        text.parse().map_err(D::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn numbers_and_text_are_read_and_mistakes_are_named() {
        let read = |value| serde_json::from_value::<Objective>(value).map_err(|error| error.to_string());
        for value in [json!(99.9), json!("99.9"), json!("99.9%"), json!(" 99.90000 % ")] {
            assert_eq!(read(value), Ok(Objective(999_000)));
        }
        assert_eq!(json!([read(json!(99.0)).unwrap(), read(json!("99.95%")).unwrap()]), json!([99, 99.95]));
        for (value, error) in [
            (json!(100), "leaves no error budget"),
            (json!("99999999999"), "leaves no error budget"),
            (json!(0.999), "is too low"),
            (json!(99.99999), "more than 4 decimals"),
            (json!("99,9"), "not a percentage"),
            (json!(-5), "not a percentage"),
            (json!("NaN"), "not a percentage"),
            (json!("%"), "not a percentage"),
            (json!([99]), "not a percentage"),
        ] {
            assert!(read(value.clone()).unwrap_err().contains(error), "{value}");
        }
    }

    #[test]
    fn objectives_survive_json_exactly() {
        for objective in (PARTS_PER_PERCENT + 1..MILLION).step_by(97).chain(MILLION - 2000..MILLION).map(Objective) {
            assert_eq!(serde_json::from_str::<Objective>(&json!(objective).to_string()).unwrap(), objective);
        }
    }
}
