//! Reading another monitor's settings so that none can be lost without a word: each is taken out as it is used.

use std::collections::HashSet;

use serde_json::Value;

use crate::{
    model::{
        Invalid, Item, Period, invalid,
        text::{parse_bool, shorten},
    },
    protocol::control::Items,
    resources::read::as_text,
};

/// Of those that one endpoint or module loses.
const MAX_LISTED_SETTINGS: usize = 100;
const MAX_NOTE_PART_LENGTH: usize = 200;
const MAX_CHECKS: usize = 200_000;

pub fn limit_checks(count: usize) -> Result<(), Invalid> {
    if count > MAX_CHECKS { Err(invalid!("one import may make {MAX_CHECKS} checks at most")) } else { Ok(()) }
}

#[derive(Default)]
pub struct Conversion {
    pub items: Items,
    /// It names keys, and quotes no value that could be a secret.
    pub dropped: Vec<String>,
    names: HashSet<(&'static str, String)>,
}

pub struct SourceSettings {
    /// What they are of, for messages.
    pub subject: String,
    pub rest: Value,
}

impl SourceSettings {
    pub fn take(&mut self, path: &str) -> Value {
        self.rest.pointer_mut(&format!("/{}", path.replace('.', "/"))).map(Value::take).unwrap_or_default()
    }

    pub fn take_text(&mut self, path: &str) -> String {
        let value = self.take(path);
        as_text(&value).or(value.as_f64().map(|number| number.to_string())).unwrap_or_default()
    }

    pub fn take_bool(&mut self, path: &str, usual: bool) -> bool {
        parse_bool(&self.take_text(path)).unwrap_or(usual)
    }

    pub fn take_period(&mut self, path: &str, usual: u64) -> Result<Period, Invalid> {
        Some(self.take_text(path))
            .filter(|it| !it.is_empty())
            .map_or(Ok(Period::seconds(usual)), |it| it.parse())
            .map_err(|why| invalid!("{path}: {why}"))
    }

    pub fn take_list(&mut self, path: &str) -> Vec<Value> {
        match self.take(path) {
            Value::Array(items) => items,
            Value::Null => Vec::new(),
            only => vec![only],
        }
    }

    pub fn take_texts(&mut self, path: &str) -> Vec<String> {
        self.take_list(path).iter().filter_map(as_text).collect()
    }

    pub fn take_entries(&mut self, path: &str) -> Vec<(String, String)> {
        let map = self.take(path);
        map.as_object()
            .into_iter()
            .flatten()
            .filter_map(|(name, value)| Some((name.clone(), as_text(value)?)))
            .collect()
    }
}

impl Conversion {
    /// The item, if it could be made and is valid. What was left over of its settings is noted.
    pub fn finish<T: Item>(&mut self, settings: SourceSettings, made: Result<T, Invalid>) -> Option<T> {
        let checked = made.and_then(|mut item| {
            item.set_id(item.name().into());
            item.validate()?;
            if self.names.insert((T::NOUN, item.name().into())) {
                Ok(item)
            } else {
                Err(invalid!("another has its name"))
            }
        });
        match &checked {
            Ok(_) => self.note_rest(settings),
            Err(why) => self.dropped.push(format!("{}, all of it: {why}", settings.subject)),
        }
        checked.ok()
    }

    pub fn note_rest(&mut self, SourceSettings { subject, rest }: SourceSettings) {
        let mut paths = Vec::new();
        add_paths("", &rest, &mut paths);
        if paths.len() > MAX_LISTED_SETTINGS {
            paths[MAX_LISTED_SETTINGS] = "further settings".into();
        }
        let subject = shorten(&subject, MAX_NOTE_PART_LENGTH);
        self.dropped.extend(paths.into_iter().map(|path| format!("{subject}: {path}")));
    }
}

/// Stops one beyond the most that are listed.
fn add_paths(prefix: &str, value: &Value, paths: &mut Vec<String>) {
    match value {
        _ if paths.len() > MAX_LISTED_SETTINGS => {}
        Value::Null => {}
        Value::Object(entries) => entries.iter().for_each(|(key, it)| add_paths(&format!("{prefix}.{key}"), it, paths)),
        _ => paths.push(shorten(prefix.trim_start_matches('.'), MAX_NOTE_PART_LENGTH)),
    }
}
