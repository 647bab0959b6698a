//! What a field's declaration says about a value: its bounds, its secrets and its feature level, at any depth.

use serde::Deserialize;
use serde_json::Value;

use super::{Field, Secrecy, Shape};
use crate::model::{FeatureLevel, FieldPath, Invalid, Period, Statuses, invalid_field, redact, text::MASK};

/// The maximum length of one entry of a list or a map.
const MAX_ENTRY_LENGTH: usize = 4096;
/// The maximum length of a name in a map: that of a Kubernetes label with its prefix.
const MAX_ENTRY_NAME_LENGTH: usize = 317;
/// Headers that are never credentials. A masked value would have to be entered again whenever the target changes.
const PLAIN_HEADERS: [&str; 5] = ["accept", "accept-encoding", "accept-language", "cache-control", "content-type"];

/// A value with the field that declares it.
struct FieldValue<'a> {
    path: FieldPath,
    field: &'a Field,
    value: &'a Value,
}

impl Field {
    /// Checks the bounds of `value` and of everything nested in it. The error never quotes text, which may be secret.
    pub(super) fn validate(&self, value: &Value) -> Result<(), Invalid> {
        for found in self.walk(value) {
            found.validate_bounds()?;
            found.validate_required_members()?;
        }
        Ok(())
    }

    /// Refuses a nested secret that is not text, because the decoder's own error would quote it.
    pub(super) fn validate_secret_types(&self, value: &Value) -> Result<(), Invalid> {
        for found in self.walk(value) {
            if found.field.secrecy != Secrecy::Public && !found.entries().iter().all(|entry| entry.is_string()) {
                return Err(invalid_field!("{field} must be text", field = &found.path));
            }
        }
        Ok(())
    }

    /// The texts in `value` that must never be shown.
    pub(super) fn secrets(&self, value: &Value) -> Vec<String> {
        let hidden = self.walk(value).into_iter().filter(|found| found.field.secrecy != Secrecy::Public);
        hidden.flat_map(|found| found.entries()).filter_map(Value::as_str).map(str::to_owned).collect()
    }

    /// The lowest feature level at which a node can read `value`.
    pub(super) fn level_of(&self, value: &Value) -> FeatureLevel {
        let level = |found: &FieldValue<'_>| match found.field.shape {
            Shape::Kind(kinds) => kinds.iter().find(|kind| found.value == kind.word).map(|kind| kind.level),
            Shape::Statuses => Statuses::deserialize(found.value).ok().map(|set| set.level().max(found.field.level)),
            _ if found.field.has_level_2_value(found.value) => Some(found.field.level.max(FeatureLevel::V2)),
            _ => Some(found.field.level),
        };
        self.walk(value).iter().filter_map(level).max().unwrap_or_default()
    }

    fn has_level_2_value(&self, value: &Value) -> bool {
        let values = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
        self.level_2_values.is_some_and(|test| values.iter().filter_map(Value::as_str).any(test.0))
    }

    /// The highest feature level that any value can need.
    pub(super) fn max_level(&self) -> FeatureLevel {
        match self.shape {
            Shape::Kind(kinds) => kinds.iter().map(|kind| kind.level).fold(self.level, Ord::max),
            Shape::Statuses => self.level.max(FeatureLevel::V2),
            _ if self.level_2_values.is_some() => self.level.max(FeatureLevel::V2),
            shape => shape.members().iter().map(Self::max_level).fold(self.level, Ord::max),
        }
    }

    /// `value` without its credentials. A map of secrets keeps its names, and the values of [`PLAIN_HEADERS`].
    pub fn redact(&self, value: Value) -> Value {
        if self.secrecy != Secrecy::Public {
            return match value {
                Value::Object(mut entries) => {
                    let is_plain = |name: &str| {
                        self.holds_headers() && PLAIN_HEADERS.iter().any(|plain| name.eq_ignore_ascii_case(plain))
                    };
                    for (_, value) in entries.iter_mut().filter(|(name, _)| !is_plain(name)) {
                        *value = MASK.into();
                    }
                    entries.into()
                }
                _ => MASK.into(),
            };
        }
        match (self.shape, value) {
            (_, Value::String(url)) if self.is_url => redact(&url).into(),
            (Shape::Record(members), record) => redact_record(members, record),
            (Shape::Records(_, members), Value::Array(records)) => {
                records.into_iter().map(|record| redact_record(members, record)).collect()
            }
            (_, value) => value,
        }
    }

    /// Lists `value` itself, and then the value of each field of the records that are nested in it.
    fn walk<'a>(&'a self, value: &'a Value) -> Vec<FieldValue<'a>> {
        let mut all = Vec::new();
        FieldValue { path: self.key.into(), field: self, value }.collect_into(&mut all);
        all
    }
}

fn redact_record(members: &[Field], mut record: Value) -> Value {
    for member in members {
        if let Some(value) = record.get_mut(member.key) {
            *value = member.redact(value.take());
        }
    }
    record
}

impl<'a> FieldValue<'a> {
    fn collect_into(self, all: &mut Vec<Self>) {
        let members = self.field.shape.members();
        let records = self.records();
        all.push(self);
        for (path, record) in records {
            for field in members {
                if let Some(value) = record.get(field.key) {
                    Self { path: path.key(field.key), field, value }.collect_into(all);
                }
            }
        }
    }

    /// The records that are directly nested in the value, each with its path.
    fn records(&self) -> Vec<(FieldPath, &'a Value)> {
        match (self.field.shape, self.value) {
            (Shape::Record(_), Value::Object(_)) => vec![(self.path.clone(), self.value)],
            (Shape::Records(..), Value::Array(records)) => {
                records.iter().enumerate().map(|(index, record)| (self.path.index(index), record)).collect()
            }
            _ => Vec::new(),
        }
    }

    /// The entries of a map or a list, or else the value itself.
    fn entries(&self) -> Vec<&'a Value> {
        match self.value {
            Value::Object(entries) => entries.values().collect(),
            Value::Array(entries) => entries.iter().collect(),
            value => vec![value],
        }
    }

    fn validate_bounds(&self) -> Result<(), Invalid> {
        let path = &self.path;
        match (self.field.shape, self.value) {
            (Shape::Number(min, max), Value::Number(number))
                if !number.as_u64().is_some_and(|number| (min..=max).contains(&number)) =>
            {
                return Err(invalid_field!("{field} {number} is out of range; use {min} to {max}", field = path));
            }
            (Shape::Duration(min, max), Value::String(text)) if !(min..=max).contains(&text.parse::<Period>()?.0) => {
                let (min, max) = (Period(min), Period(max));
                return Err(invalid_field!("{field} {text} is out of range; use {min} to {max}", field = path));
            }
            (Shape::Text(max) | Shape::Document(max), Value::String(text)) => self.limit(text.len(), max, "bytes")?,
            (
                Shape::Words(max) | Shape::Phrases(max) | Shape::References(max) | Shape::Records(max, _),
                Value::Array(entries),
            ) => {
                self.limit(entries.len(), max, "entries")?;
                self.limit_entry_lengths()?;
            }
            (Shape::Map(max), Value::Object(entries)) => {
                self.limit(entries.len(), max, "entries")?;
                let longest_name = entries.keys().map(String::len).max().unwrap_or(0);
                self.limit(longest_name, MAX_ENTRY_NAME_LENGTH, "bytes in one name")?;
                self.limit_entry_lengths()?;
            }
            _ => {}
        }
        Ok(())
    }

    fn limit_entry_lengths(&self) -> Result<(), Invalid> {
        let mut texts = self.entries().into_iter().filter_map(Value::as_str);
        texts.try_for_each(|text| self.limit(text.len(), MAX_ENTRY_LENGTH, "bytes in one entry"))
    }

    fn limit(&self, count: usize, max: usize, unit: &str) -> Result<(), Invalid> {
        if count > max {
            return Err(invalid_field!("{field} has {count} {unit}; the limit is {max}", field = &self.path));
        }
        Ok(())
    }

    fn validate_required_members(&self) -> Result<(), Invalid> {
        for (path, record) in self.records() {
            for member in self.field.shape.members().iter().filter(|member| member.is_always_required()) {
                let value = &record[member.key];
                if value.is_null() || value == "" || value.as_array().is_some_and(Vec::is_empty) {
                    return Err(invalid_field!("{field} is required", field = path.key(member.key)));
                }
            }
        }
        Ok(())
    }
}
