//! The references of an item to checks and alerts, each of which is an id or a name.

use crate::{
    engine::state::Config,
    model::{Alert, Field, Item},
};

/// The name of the check or the alert that a reference in `field` stands for, if there is one.
pub fn referenced_name<'a>(config: &'a Config, field: &Field, reference: &str) -> Option<&'a str> {
    if field.refers_to == Alert::NOUN {
        Some(&config.alerts.find(reference)?.1.name)
    } else {
        Some(&config.checks.find(reference)?.1.name)
    }
}

/// A copy of `item` whose references are names instead of ids.
pub fn with_named_references<T: Item>(config: &Config, item: &T) -> T {
    let mut named = item.clone();
    for field in T::fields().iter().filter(|field| !field.refers_to.is_empty()) {
        let references = references(item, field);
        let names = references.iter().map(|reference| referenced_name(config, field, reference).unwrap_or(reference));
        named.set(field, names.collect()).expect("references are a list of texts");
    }
    named
}

pub(super) fn references(item: &impl Item, field: &Field) -> Vec<String> {
    serde_json::from_value(item.get(field.key)).unwrap_or_default()
}
