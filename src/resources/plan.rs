//! What applying some items would change, in words that hold no secret.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use crate::{
    engine::state::{Change, Diff},
    model::{Invalid, Item, Secrecy, Silence, invalid, text::shorten},
    protocol::control::Items,
};

struct Planner<F> {
    prune: bool,
    new_id: F,
    lines: Vec<String>,
}

/// Items are paired by name, and keep their ids. With `prune`, what is not wanted goes, unless it has another owner.
pub fn plan(
    wanted: &Items,
    present: &Items,
    prune: bool,
    new_id: impl FnMut() -> String,
) -> Result<(Diff, Vec<String>), Invalid> {
    let mut planner = Planner { prune, new_id, lines: Vec::new() };
    let alerts = planner.changes(&wanted.alerts, &present.alerts, |_| true)?;
    let checks = planner.changes(&wanted.checks, &present.checks, |_| true)?;
    // The silence for a deploy must survive that deploy's own apply.
    let silences = planner.changes(&wanted.silences, &present.silences, Silence::is_recurring)?;
    Ok((Diff { checks, alerts, silences, ..Diff::default() }, planner.lines))
}

impl<F: FnMut() -> String> Planner<F> {
    fn changes<T: Item>(
        &mut self,
        wanted: &[Arc<T>],
        present: &[Arc<T>],
        may_prune: fn(&T) -> bool,
    ) -> Result<Vec<Change<T>>, Invalid> {
        let by_name: HashMap<&str, &Arc<T>> = present.iter().map(|item| (item.name(), item)).collect();
        let (noun, names) = (T::NOUN, wanted.iter().map(|item| item.name()).collect::<HashSet<_>>());
        let mut changes = Vec::new();
        for old in present
            .iter()
            .filter(|it| self.prune && it.manager().is_none() && may_prune(it) && !names.contains(it.name()))
        {
            self.lines.push(format!("- {noun} {}", old.name()));
            changes.push(Change::Remove { id: old.id().into() });
        }
        for item in wanted {
            let (name, old, mut item) = (item.name(), by_name.get(item.name()), T::clone(item));
            item.set_id(old.map_or_else(&mut self.new_id, |old| old.id().into()));
            match old {
                None => {
                    self.lines.push(format!("+ {noun} {name}"));
                    changes.push(Change::Create(item.into()));
                }
                Some(old) if old.manager().is_some() => {
                    return Err(invalid!("{noun} {name} is managed by Kubernetes; use kubectl"));
                }
                Some(old) if ***old == item => {}
                Some(old) => {
                    self.lines.push(format!("~ {noun} {name}{}", differences(&***old, &item)));
                    changes.push(Change::Update { id: old.id().into(), item: item.into() });
                }
            }
        }
        Ok(changes)
    }
}

fn differences<T: Item>(old: &T, new: &T) -> String {
    let changed = T::fields().iter().filter(|field| old.get(field.key) != new.get(field.key));
    let line =
        |field: &crate::model::Field| match (field.secrecy, if field.path.is_empty() { field.key } else { field.path })
        {
            (Secrecy::Public, path) => {
                let [old, new] = [old, new].map(|item| shorten(&field.redact(item.get(field.key)).to_string(), 200));
                format!("\n    {path}: {old} -> {new}")
            }
            (_, path) => format!("\n    {path}: (changed)"),
        };
    changed.map(line).collect()
}
