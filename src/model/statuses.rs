//! The HTTP statuses that pass.

use std::{fmt, ops::RangeInclusive, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};
use serde_json::Value;

use super::{Invalid, invalid, text::shorten};

const MAX_RANGES: usize = 32;

/// None at all stands for 200.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Statuses(Vec<RangeInclusive<u16>>);

impl Statuses {
    pub fn only(status: u16) -> Self {
        Self(vec![status..=status])
    }

    pub fn contains(&self, status: u16) -> bool {
        self.0.iter().any(|range| range.contains(&status)) || self.0.is_empty() && status == 200
    }

    /// Zero if none is set.
    pub fn first(&self) -> u16 {
        self.0.first().map_or(0, |range| *range.start())
    }
}

impl FromStr for Statuses {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let range = |part: &str| {
            let (first, last) = part.split_once('-').unwrap_or((part, part));
            let bound = |text: &str, rest| text.trim().to_lowercase().replace("xx", rest).parse::<u16>().ok();
            Some(bound(first, "00")?..=bound(last, "99")?)
                .filter(|range| !range.is_empty() && *range.start() >= 200 && *range.end() <= 599)
        };
        let ranges: Option<Vec<_>> =
            text.split(',').filter(|part| !["", "0"].contains(&part.trim())).map(range).collect();
        ranges.filter(|ranges| ranges.len() <= MAX_RANGES).map(Self).ok_or_else(|| {
            invalid!("{:?} is not a final HTTP status; use 200 to 599, as in 204 or 200,301-302,4xx", shorten(text, 40))
        })
    }
}

impl fmt::Display for Statuses {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let spell = |range: &RangeInclusive<u16>| match (range.start(), range.end()) {
            (first, last) if first == last => first.to_string(),
            (first, last) => format!("{first}-{last}"),
        };
        f.write_str(&self.0.iter().map(spell).collect::<Vec<_>>().join(","))
    }
}

impl Serialize for Statuses {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0.as_slice() {
            [only] if only.start() == only.end() => serializer.serialize_u16(*only.start()),
            _ => serializer.collect_str(self),
        }
    }
}

/// A number, text, or a list of those.
impl<'de> Deserialize<'de> for Statuses {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let written = Option::<Value>::deserialize(deserializer)?.map(|value| value.to_string()).unwrap_or_default();
        written.replace(['[', ']', '"'], "").parse().map_err(D::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn numbers_lists_and_ranges_are_one_thing() {
        let read = |value| serde_json::from_value::<Statuses>(value);
        let several = read(json!([200, "301 - 302", "4XX"])).unwrap();
        assert_eq!(json!(several), "200,301-302,400-499");
        assert_eq!([200, 204, 302, 499, 500].map(|status| several.contains(status)), [true, false, true, true, false]);
        assert_eq!(json!(read(json!("204")).unwrap()), 204);
        assert!(read(json!(0)).unwrap().contains(200));
        for bad in [json!(101), json!("302-301"), json!("ok"), json!(600), json!(200.5)] {
            assert!(read(bad).is_err());
        }
    }
}
