//! Works out what `qu apply` would change, and describes it without revealing secrets.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use crate::{
    engine::state::{Change, Diff},
    model::{Field, Invalid, Item, Secrecy, Silence, invalid, text::shorten},
    protocol::control::Items,
};

const MAX_SHOWN_VALUE_LENGTH: usize = 200;

/// Returns the diff that turns `current` into `desired`, and a description of each change.
///
/// Items are matched by name, and keep their ids. With `prune`, current items that are not desired are removed, unless
/// Kubernetes manages them.
pub fn plan(
    desired: Items,
    current: &Items,
    prune: bool,
    new_id: impl FnMut() -> String,
) -> Result<(Diff, Vec<String>), Invalid> {
    let mut planner = Planner { prune, new_id, descriptions: Vec::new() };
    let alerts = planner.changes(desired.alerts, &current.alerts, |_| true)?;
    let checks = planner.changes(desired.checks, &current.checks, |_| true)?;
    // One-off silences are never pruned: the silence for a deployment must survive that deployment's own apply.
    let silences = planner.changes(desired.silences, &current.silences, Silence::is_recurring)?;
    let pages = planner.changes(desired.pages, &current.pages, |_| true)?;
    Ok((Diff { checks, alerts, silences, pages, ..Diff::default() }, planner.descriptions))
}

/// Plans one kind of item at a time, and collects the descriptions of all.
struct Planner<F> {
    prune: bool,
    new_id: F,
    descriptions: Vec<String>,
}

impl<F: FnMut() -> String> Planner<F> {
    fn changes<T: Item>(
        &mut self,
        desired: Vec<Arc<T>>,
        current: &[Arc<T>],
        may_prune: fn(&T) -> bool,
    ) -> Result<Vec<Change<T>>, Invalid> {
        let noun = T::NOUN;
        let mut changes = Vec::new();

        let desired_names: HashSet<&str> = desired.iter().map(|item| item.name()).collect();
        for old in current {
            if self.prune && old.manager().is_none() && may_prune(old) && !desired_names.contains(old.name()) {
                self.descriptions.push(format!("- {noun} {}", old.name()));
                changes.push(Change::Remove { id: old.id().into() });
            }
        }

        let current_by_name: HashMap<&str, &T> = current.iter().map(|item| (item.name(), &**item)).collect();
        for item in desired {
            let mut new = Arc::unwrap_or_clone(item);
            let name = &*new.name().to_owned();
            let Some(&old) = current_by_name.get(name) else {
                new.set_id((self.new_id)());
                self.descriptions.push(format!("+ {noun} {name}"));
                changes.push(Change::Create(new.into()));
                continue;
            };
            if old.manager().is_some() {
                return Err(invalid!("{noun} {name} is managed by Kubernetes; use kubectl"));
            }
            new.set_id(old.id().into());
            if *old != new {
                self.descriptions.push(format!("~ {noun} {name}{}", describe_fields(old, &new)));
                changes.push(Change::Update { id: old.id().into(), item: new.into() });
            }
        }
        Ok(changes)
    }
}

/// One indented line for each field that differs.
fn describe_fields<T: Item>(old: &T, new: &T) -> String {
    let changed = T::fields().iter().filter(|field| old.get(field.key) != new.get(field.key));
    changed.map(|field| describe_field(field, old, new)).collect()
}

fn describe_field<T: Item>(field: &Field, old: &T, new: &T) -> String {
    let path = if field.path.is_empty() { field.key } else { field.path };
    if field.secrecy != Secrecy::Public {
        return format!("\n    {path}: (changed)");
    }
    let show = |item: &T| shorten(&field.redact(item.get(field.key)).to_string(), MAX_SHOWN_VALUE_LENGTH);
    format!("\n    {path}: {} -> {}", show(old), show(new))
}
