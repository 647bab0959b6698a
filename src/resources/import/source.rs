//! A section of another monitor's configuration, from which settings are removed as they are converted.

use std::str::FromStr;

use serde_json::Value;

use crate::{
    model::{
        Invalid, Period, invalid,
        text::{parse_bool, split_before},
    },
    resources::manifest::as_text,
};

/// How many unconverted settings are listed for one endpoint or module.
const MAX_LISTED_SETTINGS: usize = 100;

/// The settings of one endpoint, module or other section that have not been converted yet.
///
/// Reading a setting removes it. Whatever is left at the end is reported, so that no setting is lost silently.
#[derive(Clone)]
pub struct SourceSettings {
    /// Names the section in messages, as in `endpoint shop`.
    pub subject: String,
    pub remaining: Value,
    /// For [`Report::note`](super::report::Report::note).
    pub notes: Vec<String>,
    /// For [`Report::problem`](super::report::Report::problem).
    pub problems: Vec<String>,
}

impl SourceSettings {
    pub fn new(subject: impl Into<String>, settings: Value) -> Self {
        Self { subject: subject.into(), remaining: settings, notes: Vec::new(), problems: Vec::new() }
    }

    pub fn note(&mut self, text: impl Into<String>) {
        self.notes.push(text.into());
    }

    pub fn problem(&mut self, text: impl Into<String>) {
        self.problems.push(text.into());
    }

    /// Takes a setting that matters and that qu has nothing for, and records a problem if it is set.
    pub fn refuse(&mut self, path: &str, advice: &str) {
        if is_set(&self.take(path)) {
            self.problem(format!("{path}; {advice}"));
        }
    }

    /// Removes settings that have no meaning for qu.
    pub fn discard(&mut self, paths: &[&str]) {
        paths.iter().for_each(|path| drop(self.take(path)));
    }

    /// Removes all that is left, and returns the dotted paths of the settings in it.
    pub fn take_remaining_paths(&mut self) -> Vec<String> {
        let mut paths = Vec::new();
        collect_paths("", &self.remaining.take(), &mut paths);
        if let Some(last) = paths.get_mut(MAX_LISTED_SETTINGS) {
            *last = "further settings".into();
        }
        paths
    }

    /// Removes all that is left, with one note that says why it does not matter.
    pub fn note_remaining(&mut self, reason: &str) {
        let paths = self.take_remaining_paths();
        if !paths.is_empty() {
            self.note(format!("{reason}: {}", paths.join(", ")));
        }
    }

    /// The value at a dotted path, without taking it.
    pub fn peek(&self, path: &str) -> &Value {
        path.split('.').fold(&self.remaining, |value, key| &value[key])
    }

    /// Removes and returns the value at a dotted path, or `null` if there is none.
    pub fn take(&mut self, path: &str) -> Value {
        self.value_mut(path).map(Value::take).unwrap_or_default()
    }

    /// Sets `key` in the map at the dotted path `section`.
    pub fn put(&mut self, section: &str, key: &str, value: Value) {
        if let Some(Value::Object(entries)) = self.value_mut(section) {
            entries.insert(key.into(), value);
        }
    }

    fn value_mut(&mut self, path: &str) -> Option<&mut Value> {
        self.remaining.pointer_mut(&format!("/{}", path.replace('.', "/")))
    }

    /// Takes any scalar as text. Anything else gives an empty string.
    pub fn take_text(&mut self, path: &str) -> String {
        scalar_text(&self.take(path)).unwrap_or_default()
    }

    pub fn take_number<T: FromStr>(&mut self, path: &str) -> Option<T> {
        self.take_text(path).trim().parse().ok()
    }

    /// Takes a scalar as text, unless it is missing or empty.
    pub fn take_nonempty(&mut self, path: &str) -> Option<String> {
        let text = self.take_text(path);
        if text.is_empty() { None } else { Some(text) }
    }

    pub fn take_bool(&mut self, path: &str, default: bool) -> bool {
        parse_bool(&self.take_text(path)).unwrap_or(default)
    }

    /// Zero stands for the default too.
    pub fn take_period(&mut self, path: &str, default: Period) -> Result<Period, Invalid> {
        let Some(text) = self.take_nonempty(path) else { return Ok(default) };
        let period: Period = text.parse().map_err(|error| invalid!("{path}: {error}"))?;
        Ok(if period.0.is_zero() { default } else { period })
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
        self.take_list(path).iter().filter_map(scalar_text).collect()
    }

    /// Takes a map of scalars, as pairs of a name and a value.
    pub fn take_entries(&mut self, path: &str) -> Vec<(String, String)> {
        let Value::Object(entries) = self.take(path) else { return Vec::new() };
        entries.into_iter().filter_map(|(name, value)| Some((name, scalar_text(&value)?))).collect()
    }
}

/// A string, a boolean or a number as text.
pub fn scalar_text(value: &Value) -> Option<String> {
    as_text(value).or_else(|| Some(value.as_f64()?.to_string()))
}

/// Whether a setting holds more than what leaving it out would mean.
pub fn is_set(value: &Value) -> bool {
    match value {
        Value::Null | Value::Bool(false) => false,
        Value::String(text) => !text.is_empty(),
        Value::Array(items) => items.iter().any(is_set),
        Value::Object(entries) => entries.values().any(is_set),
        _ => true,
    }
}

/// Collects the dotted path of each setting in `value`. Stops at one more than can be listed.
fn collect_paths(prefix: &str, value: &Value, paths: &mut Vec<String>) {
    match value {
        _ if paths.len() > MAX_LISTED_SETTINGS => {}
        Value::Object(entries) => {
            for (key, entry) in entries {
                // A typo around the colon makes the value part of the key.
                let (key, _) = split_before(key, |character| " :=".contains(character));
                collect_paths(&format!("{prefix}.{key}"), entry, paths);
            }
        }
        _ if is_set(value) => paths.push(prefix.trim_start_matches('.').to_owned()),
        _ => {}
    }
}
