//! The result of an import: the items that were made, and notes on what could not be converted.

use std::collections::HashSet;

use serde_json::Value;

use super::source::SourceSettings;
use crate::{
    model::{Invalid, Item, invalid, text::shorten},
    protocol::control::Items,
};

/// How many unconverted settings are listed for one endpoint or module.
const MAX_LISTED_SETTINGS: usize = 100;
/// The limit on the subject of a note, and on the path in it.
const MAX_NOTE_PART_LENGTH: usize = 200;
const MAX_CHECKS: usize = 200_000;

/// What an import has produced.
#[derive(Default)]
pub struct Conversion {
    pub items: Items,
    /// A note for each thing that was not converted. Notes name keys, and quote no value that could be a secret.
    pub dropped: Vec<String>,
    /// The noun and the name of each item so far, to detect duplicates.
    names: HashSet<(&'static str, String)>,
}

impl Conversion {
    /// Validates an item that was converted from `settings`, and returns it if it is usable.
    ///
    /// Adds a note for each setting that is left over, or one for the whole section if there is no usable item.
    pub(super) fn finish<T: Item>(&mut self, settings: SourceSettings, converted: Result<T, Invalid>) -> Option<T> {
        match converted.and_then(|item| self.register(item)) {
            Ok(item) => {
                self.note_remaining(settings);
                Some(item)
            }
            Err(error) => {
                self.dropped.push(format!("{} (skipped): {error}", settings.subject));
                None
            }
        }
    }

    /// Adds a note for each setting that has not been taken.
    pub(super) fn note_remaining(&mut self, SourceSettings { subject, remaining }: SourceSettings) {
        let mut paths = Vec::new();
        collect_paths("", &remaining, &mut paths);
        if paths.len() > MAX_LISTED_SETTINGS {
            paths[MAX_LISTED_SETTINGS] = "further settings".into();
        }
        let subject = shorten(&subject, MAX_NOTE_PART_LENGTH);
        self.dropped.extend(paths.into_iter().map(|path| format!("{subject}: {path}")));
    }

    /// Gives an item its id, validates it, and reserves its name.
    fn register<T: Item>(&mut self, mut item: T) -> Result<T, Invalid> {
        item.set_id(item.name().into());
        item.validate()?;
        if !self.names.insert((T::NOUN, item.name().into())) {
            return Err(invalid!("another {} has the same name", T::NOUN));
        }
        Ok(item)
    }
}

/// Fails if an import would make too many checks.
pub fn limit_checks(count: usize) -> Result<(), Invalid> {
    if count > MAX_CHECKS {
        return Err(invalid!("one import may make {MAX_CHECKS} checks at most"));
    }
    Ok(())
}

/// Collects the dotted path of each setting in `value`. Stops at one more than can be listed.
fn collect_paths(prefix: &str, value: &Value, paths: &mut Vec<String>) {
    if paths.len() > MAX_LISTED_SETTINGS {
        return;
    }
    match value {
        Value::Null => {}
        Value::Object(entries) => {
            for (key, entry) in entries {
                collect_paths(&format!("{prefix}.{key}"), entry, paths);
            }
        }
        _ => paths.push(shorten(prefix.trim_start_matches('.'), MAX_NOTE_PART_LENGTH)),
    }
}
