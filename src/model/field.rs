//! What is known of one option, from which its flag, its place in a resource and its bounds all follow.

use std::time::Duration;

use serde_json::Value;

use super::{FeatureLevel, Invalid, Period, invalid, redact};

const MAX_ENTRY_LENGTH: usize = 4096;

#[derive(Debug, Clone, Copy)]
pub struct Field {
    /// In `cluster.yaml`.
    pub key: &'static str,
    pub help: &'static str,
    pub shape: Shape,
    /// Empty if there is none, like `path`.
    pub flag: &'static str,
    /// In a resource's spec, with a dot after the group.
    pub path: &'static str,
    /// The types that it applies to. Empty for all.
    pub kinds: &'static [&'static str],
    pub presence: Presence,
    pub secrecy: Secrecy,
    /// The lowest feature level at which it may be set.
    pub level: FeatureLevel,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Shape {
    Switch,
    Number(u64, u64),
    Duration(Duration, Duration),
    /// Of this many bytes at most.
    Text(usize),
    /// Text that is long enough to come from a file.
    Document(usize),
    Choice(&'static [&'static str]),
    Statuses,
    /// In RFC 3339.
    Timestamp,
    /// This many at most. One flag can give several, with commas between them.
    Words(usize),
    /// The same, but they may hold commas, so each takes a flag.
    Phrases(usize),
    /// Names of other items, which in a resource are objects with a name and a namespace.
    References(usize),
    Map(usize),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Presence {
    Optional,
    /// Written even if it has its usual value.
    AlwaysWritten,
    /// For the types that it applies to.
    Required,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Secrecy {
    Public,
    /// A resource may give it in place, or from a Secret.
    Sensitive,
    /// A resource can only take it from a Secret.
    Secret,
}

impl Shape {
    pub const fn millis(least: u64, most: u64) -> Self {
        Self::Duration(Duration::from_millis(least), Duration::from_millis(most))
    }

    pub const fn up_to_hours(hours: u64) -> Self {
        Self::millis(0, hours * 3_600_000)
    }

    pub const fn at(self, flag: &'static str, path: &'static str) -> Field {
        let (presence, secrecy) = (Presence::Optional, Secrecy::Public);
        Field { key: "", help: "", shape: self, flag, path, kinds: &[], presence, secrecy, level: FeatureLevel::V1 }
    }
}

impl Field {
    /// One that its type bounds, and that commands and resources set in their own ways.
    pub const INTERNAL: Self = Shape::Text(usize::MAX).at("", "");

    pub const fn of(self, kinds: &'static [&'static str]) -> Self {
        Self { kinds, ..self }
    }

    pub const fn shown(self) -> Self {
        Self { presence: Presence::AlwaysWritten, ..self }
    }

    pub const fn required(self) -> Self {
        Self { presence: Presence::Required, ..self }
    }

    pub const fn sensitive(self) -> Self {
        Self { secrecy: Secrecy::Sensitive, ..self }
    }

    pub const fn secret(self) -> Self {
        Self { secrecy: Secrecy::Secret, ..self }
    }

    /// For an option that nodes below `level` cannot read.
    pub const fn since(self, level: FeatureLevel) -> Self {
        Self { level, ..self }
    }

    pub fn applies_to(&self, kind: &str) -> bool {
        self.kinds.is_empty() || self.kinds.contains(&kind)
    }

    /// It never quotes text, which may be a secret.
    pub fn check_bounds(&self, value: &Value) -> Result<(), Invalid> {
        let key = self.key;
        let within = |count: usize, most: usize, unit: &str| match count > most {
            true => Err(invalid!("`{key}` has {count} {unit}; the limit is {most}")),
            false => Ok(()),
        };
        let entry = |value: &Value| within(value.as_str().map_or(0, str::len), MAX_ENTRY_LENGTH, "bytes in one entry");
        match (self.shape, value) {
            (Shape::Number(least, most), Value::Number(number))
                if !number.as_u64().is_some_and(|number| (least..=most).contains(&number)) =>
            {
                Err(invalid!("`{key}` {number} is out of range; use {least} to {most}"))
            }
            (Shape::Duration(least, most), Value::String(text))
                if !(least..=most).contains(&text.parse::<Period>()?.0) =>
            {
                Err(invalid!("`{key}` {text} is out of range; use {} to {}", Period(least), Period(most)))
            }
            (Shape::Text(most) | Shape::Document(most), Value::String(text)) => within(text.len(), most, "bytes"),
            (Shape::Words(most) | Shape::Phrases(most) | Shape::References(most), Value::Array(entries)) => {
                within(entries.len(), most, "entries").and_then(|()| entries.iter().try_for_each(entry))
            }
            (Shape::Map(most), Value::Object(entries)) => {
                within(entries.len(), most, "entries")?;
                within(entries.keys().map(String::len).max().unwrap_or(0), 317, "bytes in one name")?;
                entries.values().try_for_each(entry)
            }
            _ => Ok(()),
        }
    }

    /// A value of this field without its credentials. Of a map of those, the names stay.
    pub fn redact(&self, value: Value) -> Value {
        match (self.secrecy, value) {
            (Secrecy::Public, Value::String(url)) if self.key == "target" || self.key.ends_with("_url") => {
                redact(&url).into()
            }
            (Secrecy::Public, value) => value,
            (_, Value::Object(entries)) => entries.into_iter().map(|(name, _)| (name, "***")).collect(),
            _ => "***".into(),
        }
    }
}
