//! A section of another monitor's configuration, from which settings are removed as they are converted.

use serde_json::Value;

use crate::{
    model::{Invalid, Period, invalid, text::parse_bool},
    resources::manifest::as_text,
};

/// The settings of one endpoint, module or other section that have not been converted yet.
///
/// Reading a setting removes it. Whatever is left at the end is reported, so that no setting is lost silently.
pub struct SourceSettings {
    /// Names the section in messages, as in `endpoint shop`.
    pub subject: String,
    pub remaining: Value,
}

impl SourceSettings {
    pub fn new(subject: impl Into<String>, settings: Value) -> Self {
        Self { subject: subject.into(), remaining: settings }
    }

    /// Removes and returns the value at a dotted path, or `null` if there is none.
    pub fn take(&mut self, path: &str) -> Value {
        let pointer = format!("/{}", path.replace('.', "/"));
        self.remaining.pointer_mut(&pointer).map(Value::take).unwrap_or_default()
    }

    /// Takes any scalar as text. Anything else gives an empty string.
    pub fn take_text(&mut self, path: &str) -> String {
        let value = self.take(path);
        as_text(&value).or(value.as_f64().map(|number| number.to_string())).unwrap_or_default()
    }

    /// Takes a scalar as text, unless it is missing or empty.
    pub fn take_nonempty(&mut self, path: &str) -> Option<String> {
        let text = self.take_text(path);
        if text.is_empty() { None } else { Some(text) }
    }

    pub fn take_bool(&mut self, path: &str, default: bool) -> bool {
        parse_bool(&self.take_text(path)).unwrap_or(default)
    }

    pub fn take_period(&mut self, path: &str, default: Period) -> Result<Period, Invalid> {
        match self.take_nonempty(path) {
            Some(text) => text.parse().map_err(|error| invalid!("{path}: {error}")),
            None => Ok(default),
        }
    }

    /// Takes a list. A single value counts as a list of one.
    pub fn take_list(&mut self, path: &str) -> Vec<Value> {
        match self.take(path) {
            Value::Array(items) => items,
            Value::Null => Vec::new(),
            single => vec![single],
        }
    }

    pub fn take_texts(&mut self, path: &str) -> Vec<String> {
        self.take_list(path).iter().filter_map(as_text).collect()
    }

    /// Takes a map of scalars, as pairs of a name and a value.
    pub fn take_entries(&mut self, path: &str) -> Vec<(String, String)> {
        let Value::Object(entries) = self.take(path) else { return Vec::new() };
        entries.into_iter().filter_map(|(name, value)| Some((name, as_text(&value)?))).collect()
    }
}
