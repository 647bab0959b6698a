//! The set of HTTP statuses that a check accepts.

use std::{fmt, ops::RangeInclusive, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};
use serde_json::Value;

use crate::model::{FeatureLevel, Invalid, invalid, text::shorten};

const MAX_RANGES: usize = 32;
/// Every status of three digits. Servers do use those that the standard leaves out, such as 999.
const STATUSES: RangeInclusive<u16> = 100..=999;
/// The statuses that a node at feature level 1 can read.
const LEVEL_1_STATUSES: RangeInclusive<u16> = 200..=599;

/// Ranges of HTTP statuses, written as in `200,301-302,4xx`. The empty set stands for 200.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Statuses(Vec<RangeInclusive<u16>>);

impl Statuses {
    pub fn only(status: u16) -> Self {
        Self(vec![status..=status])
    }

    pub fn contains(&self, status: u16) -> bool {
        if self.0.is_empty() {
            return status == 200;
        }
        self.0.iter().any(|range| range.contains(&status))
    }

    /// The first status that was given, or zero if none was.
    pub fn first(&self) -> u16 {
        self.0.first().map_or(0, |range| *range.start())
    }

    /// The lowest feature level at which a node can read it.
    pub fn level(&self) -> FeatureLevel {
        let mut bounds = self.0.iter().flat_map(|range| [range.start(), range.end()]);
        if bounds.all(|bound| LEVEL_1_STATUSES.contains(bound)) { FeatureLevel::V1 } else { FeatureLevel::V2 }
    }
}

impl FromStr for Statuses {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        // Zero means "not set", as it did in the Go version.
        let parts = text.split(',').filter(|part| !matches!(part.trim(), "" | "0"));
        match parts.map(parse_range).collect::<Option<Vec<_>>>() {
            Some(ranges) if ranges.len() <= MAX_RANGES => Ok(Self(ranges)),
            _ => Err(invalid!(
                "{:?} is not an HTTP status; use 100 to 999, as in 204 or 200,301-302,4xx",
                shorten(text, 40)
            )),
        }
    }
}

/// Parses `204`, `301-302` or `4xx`.
fn parse_range(text: &str) -> Option<RangeInclusive<u16>> {
    let parse_bound = |text: &str, wildcard| text.trim().to_lowercase().replace("xx", wildcard).parse::<u16>().ok();
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let first = parse_bound(first, "00")?;
    let last = parse_bound(last, "99")?;
    if first <= last && STATUSES.contains(&first) && STATUSES.contains(&last) { Some(first..=last) } else { None }
}

impl fmt::Display for Statuses {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let format_range = |range: &RangeInclusive<u16>| match (range.start(), range.end()) {
            (first, last) if first == last => first.to_string(),
            (first, last) => format!("{first}-{last}"),
        };
        f.write_str(&self.0.iter().map(format_range).collect::<Vec<_>>().join(","))
    }
}

/// A single status is written as a number, as the Go version wrote it, and anything else as text.
impl Serialize for Statuses {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0.as_slice() {
            [only] if only.start() == only.end() => serializer.serialize_u16(*only.start()),
            _ => serializer.collect_str(self),
        }
    }
}

/// Reads a number, text, or a list of those.
impl<'de> Deserialize<'de> for Statuses {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let json = Option::<Value>::deserialize(deserializer)?.map(|value| value.to_string()).unwrap_or_default();
        json.replace(['[', ']', '"'], "").parse().map_err(D::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn numbers_lists_and_ranges_all_parse() {
        let read = |value| serde_json::from_value::<Statuses>(value);
        let several = read(json!([200, "301 - 302", "4XX"])).unwrap();
        assert_eq!(json!(several), "200,301-302,400-499");
        assert_eq!([200, 204, 302, 499, 500].map(|status| several.contains(status)), [true, false, true, true, false]);
        assert_eq!(json!(read(json!("204")).unwrap()), 204);
        assert!(read(json!(0)).unwrap().contains(200));
        for bad in [json!(99), json!("302-301"), json!("ok"), json!(1000), json!(200.5)] {
            assert!(read(bad).is_err());
        }
    }
}
