//! The result of an import: the items that were made, and the report on the rest.

use std::collections::HashMap;

use serde_json::{Value, json};

use super::{checks::without_login_in_target, report::Report, source::SourceSettings};
use crate::{
    model::{Alert, Check, Invalid, Item, invalid, text::and_list},
    protocol::control::Items,
    resources::export::export_to_namespaces,
};

const MAX_CHECKS: usize = 200_000;

/// What an import has produced.
#[derive(Default)]
pub struct Conversion {
    pub items: Items,
    pub report: Report,
    /// The namespace of each check that has one, by its name.
    pub(super) namespaces: HashMap<String, String>,
    /// How often each name has been asked for, by the noun of the item.
    names: HashMap<(&'static str, String), usize>,
    /// The name that each alert got, by the alert as it was offered.
    alert_names: HashMap<String, String>,
}

impl Conversion {
    pub fn manifests(&self) -> Vec<Value> {
        export_to_namespaces(&self.items, &self.namespaces)
    }

    /// Says how many items there are, as in `3 checks, 1 alert and 2 silences`.
    pub fn counts(&self) -> String {
        let Items { checks, alerts, silences, pages } = &self.items;
        let counts =
            [(checks.len(), "check"), (alerts.len(), "alert"), (silences.len(), "silence"), (pages.len(), "page")];
        let shown = counts.into_iter().filter(|&(count, noun)| count > 0 || ["check", "alert"].contains(&noun));
        and_list(&Vec::from_iter(
            shown.map(|(count, noun)| format!("{count} {noun}{}", if count == 1 { "" } else { "s" })),
        ))
    }

    /// Adds a check that was converted from `settings`, and returns its name if it is usable.
    pub(super) fn add_check(
        &mut self,
        mut settings: SourceSettings,
        converted: Result<Check, Invalid>,
    ) -> Option<String> {
        let converted = converted.map(|check| without_login_in_target(check, &mut settings));
        let check = self.finish(settings, converted)?;
        let name = check.name.clone();
        self.items.checks.push(check.into());
        Some(name)
    }

    /// Adds an alert, unless an equal one is there, and returns its name.
    ///
    /// Other monitors let a check vary a channel's settings. Each variation becomes an alert of its own.
    pub(super) fn add_alert(&mut self, settings: SourceSettings, converted: Result<Alert, Invalid>) -> Option<String> {
        let key = json!(converted.as_ref().ok()).to_string();
        if let Some(name) = self.alert_names.get(&key) {
            return Some(name.clone());
        }
        let alert = self.finish(settings, converted)?;
        let name = alert.name.clone();
        self.alert_names.insert(key, name.clone());
        self.items.alerts.push(alert.into());
        Some(name)
    }

    /// Validates an item that was converted from `settings`, and returns it if it is usable.
    ///
    /// Reports what the settings have collected or, if there is no usable item, only why.
    pub(super) fn finish<T: Named>(&mut self, settings: SourceSettings, converted: Result<T, Invalid>) -> Option<T> {
        match converted.and_then(|item| self.register(item)) {
            Ok(item) => {
                self.report_on(settings);
                Some(item)
            }
            Err(error) => {
                self.report.problem(&format!("{:.180} (skipped)", settings.subject), &error.to_string());
                None
            }
        }
    }

    /// Reports the notes and the problems of `settings`. Each setting that has not been taken is a problem.
    pub(super) fn report_on(&mut self, mut settings: SourceSettings) {
        let remaining = settings.take_remaining_paths();
        for text in settings.problems.iter().chain(&remaining) {
            self.report.problem(&settings.subject, text);
        }
        for text in &settings.notes {
            self.report.note(&settings.subject, text);
        }
    }

    /// Validates an item, and gives it an id and a name that no other item has.
    fn register<T: Named>(&mut self, mut item: T) -> Result<T, Invalid> {
        item.set_id(item.name().into());
        item.validate()?;
        let wanted = item.name().to_owned();
        let mut name = wanted.clone();
        while self.names.contains_key(&(T::NOUN, name.clone())) {
            let count = self.names.entry((T::NOUN, wanted.clone())).or_default();
            *count += 1;
            name = T::numbered(&wanted, *count);
        }
        self.names.insert((T::NOUN, name.clone()), 1);
        item.set_id(name.clone());
        *item.name_mut() = name;
        Ok(item)
    }
}

/// An item that can be renamed.
pub(super) trait Named: Item {
    fn name_mut(&mut self) -> &mut String;

    fn numbered(name: &str, number: usize) -> String {
        if Self::NOUN == Check::NOUN { format!("{name} ({number})") } else { format!("{name}-{number}") }
    }
}

macro_rules! impl_named {
    ($($item:ty),+) => {
        $(impl Named for $item {
            fn name_mut(&mut self) -> &mut String {
                &mut self.name
            }
        })+
    };
}
impl_named!(Check, Alert, crate::model::Silence, crate::model::Page);

/// Fails if an import would make too many checks.
pub fn limit_checks(count: usize) -> Result<(), Invalid> {
    if count > MAX_CHECKS {
        return Err(invalid!("one import may make {MAX_CHECKS} checks at most"));
    }
    Ok(())
}
