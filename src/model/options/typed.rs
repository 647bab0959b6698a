//! Values as people type them, in a flag or in a form.

use jiff::Timestamp;
use serde_json::{Map, Value};

use super::{Field, Shape};
use crate::model::{Invalid, Period, invalid, text::parse_bool};

impl Field {
    /// Converts typed texts to the field's JSON value. Empty texts give `null`, which means the default.
    pub fn parse(&self, texts: &[String]) -> Result<Value, Invalid> {
        if texts.iter().all(String::is_empty) {
            return Ok(Value::Null);
        }
        let last = texts.last().map_or("", String::as_str);
        let non_blank = texts.iter().filter(|text| !text.trim().is_empty());
        Ok(match self.shape {
            Shape::Switch => parse_bool(last).ok_or_else(|| invalid!("use true or false"))?.into(),
            Shape::Number(min, max) => match last.trim().trim_end_matches('%').parse() {
                Ok(number) if (min..=max).contains(&number) => Value::from(number),
                _ => return Err(invalid!("use a number from {min} to {max}")),
            },
            Shape::Words(_) | Shape::References(_) => {
                non_blank.flat_map(|words| words.split(',')).map(str::trim).filter(|word| !word.is_empty()).collect()
            }
            Shape::Timestamp => match last.parse::<Timestamp>() {
                Ok(time) => time.to_string().into(),
                Err(_) => return Err(invalid!("write it like 2027-01-31T22:00:00+01:00")),
            },
            Shape::Record(_) => serde_json::from_str(last).map_err(|error| invalid!("write a JSON object: {error}"))?,
            Shape::Records(..) => parse_records(non_blank)?.into(),
            Shape::Phrases(_) => non_blank.cloned().collect(),
            Shape::Map(_) => parse_map(non_blank)?.into(),
            _ => last.into(),
        })
    }

    /// Like [`Self::parse`], for a form, where a time may also be a duration that counts from `now`.
    pub fn parse_in_form(&self, texts: &[String], now: Timestamp) -> Result<Value, Invalid> {
        let (Shape::Timestamp, [text]) = (self.shape, texts) else { return self.parse(texts) };
        let Ok(Period(from_now)) = text.parse() else {
            return self.parse(texts).map_err(|error| invalid!("{error}, or as a duration such as 2h"));
        };
        let time = now.checked_add(from_now).map_err(|_| invalid!("that is too far ahead"))?;
        Ok(format!("{time:.0}").into())
    }
}

/// Parses JSON objects. Each text may have several, one after the other or as a list.
fn parse_records<'a>(texts: impl Iterator<Item = &'a String>) -> Result<Vec<Value>, Invalid> {
    let mut records = Vec::new();
    for value in texts.flat_map(|text| serde_json::Deserializer::from_str(text).into_iter::<Value>()) {
        match value.map_err(|error| invalid!("write each as a JSON object: {error}"))? {
            Value::Array(list) => records.extend(list),
            record => records.push(record),
        }
    }
    // The decoder's error would quote any other value, which may be a credential.
    if !records.iter().all(Value::is_object) {
        return Err(invalid!("write each as a JSON object"));
    }
    Ok(records)
}

/// Parses `NAME=VALUE` entries. Its errors quote nothing, because an entry may be a header with a credential.
fn parse_map<'a>(entries: impl Iterator<Item = &'a String>) -> Result<Map<String, Value>, Invalid> {
    let mut map = Map::new();
    for entry in entries {
        let (name, value) = entry.split_once(['=', ':']).ok_or_else(|| invalid!("write NAME=VALUE, or NAME: VALUE"))?;
        if map.insert(name.trim().into(), value.trim().into()).is_some() {
            return Err(invalid!("a name is given twice"));
        }
    }
    Ok(map)
}
