//! Expands the environment variables in a configuration, as Gatus does, or Flux or Compose before it.

use std::{collections::BTreeSet, sync::LazyLock};

use regex::{Captures, Regex};
use serde_json::Value;

use super::source::SourceSettings;

/// `$$`, `${NAME}` and `$NAME`, which Gatus reads, and `${NAME:-DEFAULT}`, which Compose or Flux reads before it.
static VARIABLE: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"(?-u)\$\$|\$\{(\w+)(?::?[-=]((?u:[^}])*))?\}|\$([A-Za-z_]\w*|\d)").expect("the pattern is valid")
});

/// Looks up an environment variable.
pub struct Variables<'a>(pub &'a dyn Fn(&str) -> Option<String>);

impl Variables<'_> {
    /// Expands every text in `settings`, and records a problem for each variable that is not set.
    pub fn expand(&self, settings: &mut SourceSettings) {
        let mut unset = BTreeSet::new();
        let mut has_escaped = false;
        for_each_text(&mut settings.remaining, &mut |text| {
            has_escaped |= text.contains("$${");
            *text = self.expand_text(text, &mut unset);
        });
        settings.problems.extend(unset.into_iter().map(|name| format!("the variable {name}, which is not set")));
        if has_escaped {
            settings.note("`$${NAME}` is the text `${NAME}`, as in Gatus; if Flux or Compose reads the file first, write `${NAME}`");
        }
    }

    /// Like [`Self::expand`], for credentials. The text `${NAME}` is never one, so `$${NAME}` is a variable there.
    pub fn expand_credentials(&self, settings: &mut SourceSettings) {
        for_each_text(&mut settings.remaining, &mut |text| *text = text.replace("$${", "${"));
        self.expand(settings);
    }

    /// Expands a target of blackbox_exporter that has a `${NAME}`. Prometheus has no variables, so that is for Flux.
    pub fn expand_target(&self, target: &str, settings: &mut SourceSettings) -> String {
        if !target.contains("${") {
            return target.into();
        }
        let mut own = SourceSettings::new("", target.into());
        self.expand(&mut own);
        settings.problems.append(&mut own.problems);
        own.remaining.as_str().unwrap_or_default().into()
    }

    pub fn are_set_in(&self, text: &str) -> bool {
        let mut unset = BTreeSet::new();
        self.expand_text(text, &mut unset);
        unset.is_empty()
    }

    fn expand_text(&self, text: &str, unset: &mut BTreeSet<String>) -> String {
        let replacement = |captures: &Captures<'_>| {
            let Some(name) = captures.get(1).or(captures.get(3)) else { return "$".to_owned() };
            let default = || Some(captures.get(2)?.as_str().to_owned());
            self.0(name.as_str()).or_else(default).unwrap_or_else(|| {
                // Without braces, it may well be the rest of a password.
                let follows_word = text[..captures.get_match().start()].ends_with(char::is_alphanumeric);
                let is_name =
                    captures.get(1).is_some() || !(follows_word || name.as_str().contains(char::is_lowercase));
                unset.insert(if is_name { name.as_str().to_owned() } else { format!("${:.1}…", name.as_str()) });
                String::new()
            })
        };
        VARIABLE.replace_all(text, replacement).into_owned()
    }
}

/// Calls `edit` for each text that has a `$`.
fn for_each_text(value: &mut Value, edit: &mut impl FnMut(&mut String)) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| for_each_text(item, edit)),
        Value::Object(entries) => entries.values_mut().for_each(|entry| for_each_text(entry, edit)),
        Value::String(text) if text.contains('$') => edit(text),
        _ => {}
    }
}
