//! Keeps the references between items consistent when a user changes them.

use std::{collections::BTreeMap, sync::Arc};

use super::{Catalog, Entry, Refusal, merge::PreviousEntries, transaction::Transaction};
use crate::model::{Item, ItemKey, Page, text::comma_list};

/// How many checks of a dependency cycle the refusal names.
const MAX_NAMED_IN_CYCLE: usize = 8;

/// A map from each id or name that no longer exists to the one that its item has now.
type Renames = BTreeMap<String, String>;

impl Transaction<'_> {
    /// Rewrites the references to items whose id or name has changed, so that a rename detaches nothing.
    pub fn update_renamed_references(&mut self) {
        let Self { config, undo, .. } = self;
        let alerts = renames(&config.alerts, &undo.alerts);
        let checks = renames(&config.checks, &undo.checks);
        let revision = config.version + 1;
        rewrite(&mut config.checks, &mut undo.checks, revision, &alerts, |it| &it.alert_ids, |it| &mut it.alert_ids);
        rewrite(
            &mut config.checks,
            &mut undo.checks,
            revision,
            &alerts,
            |it| &it.suppress_alert_ids,
            |it| &mut it.suppress_alert_ids,
        );
        rewrite(&mut config.checks, &mut undo.checks, revision, &checks, |it| &it.depends_on, |it| &mut it.depends_on);
        rewrite(&mut config.silences, &mut undo.silences, revision, &checks, |it| &it.checks, |it| &mut it.checks);
        rewrite_pages(&mut config.pages, &mut undo.pages, revision, &checks);
    }

    /// Refuses a new reference to an unknown item, and a dependency cycle. An old reference to a removed item may stay.
    pub fn validate_references(&self) -> Result<(), Refusal> {
        let Self { config, undo, .. } = self;
        require_new_references(&config.checks, &undo.checks, &config.alerts, |it| &it.alert_ids)?;
        require_new_references(&config.checks, &undo.checks, &config.alerts, |it| &it.suppress_alert_ids)?;
        require_new_references(&config.checks, &undo.checks, &config.checks, |it| &it.depends_on)?;
        require_new_references(&config.silences, &undo.silences, &config.checks, |it| &it.checks)?;
        for (key, old) in &undo.pages {
            let Some(Entry { item: page, .. }) = config.pages.get(*key) else { continue };
            let is_new = |name: &&String| old.as_ref().is_none_or(|old| old.item.references().all(|own| own != *name));
            for reference in page.references().filter(is_new) {
                config.checks.require(reference).map_err(|refusal| refusal.with_subject(&**page))?;
            }
        }
        let changed: Vec<ItemKey> = undo.checks.keys().copied().collect();
        if let Some((key, members)) = config.checks.first_cycle(&changed)
            && let Some(Entry { item: check, .. }) = config.checks.get(key)
        {
            let names = comma_list(
                members.iter().take(MAX_NAMED_IN_CYCLE).filter_map(|other| Some(&config.checks.get(*other)?.item.name)),
            );
            let message =
                format!("check {} would depend on itself, in a cycle of {names}; take one link out", check.name);
            return Err(Refusal::invalid(message).with_subject(&**check));
        }
        Ok(())
    }
}

fn renames<T: Item>(catalog: &Catalog<T>, before: &PreviousEntries<T>) -> Renames {
    let mut renames = Renames::new();
    for (key, old) in before {
        let (Some(old), Some(new)) = (old, catalog.get(*key)) else { continue };
        for (from, to) in [(old.item.id(), new.item.id()), (old.item.name(), new.item.name())] {
            if catalog.find(from).is_none() {
                renames.insert(from.to_owned(), to.to_owned());
            }
        }
    }
    renames
}

/// Applies `renames` to one list of references in each item that a user owns, and records the previous entries.
fn rewrite<T: Item>(
    catalog: &mut Catalog<T>,
    before: &mut PreviousEntries<T>,
    revision: u64,
    renames: &Renames,
    references: fn(&T) -> &Vec<String>,
    references_mut: fn(&mut T) -> &mut Vec<String>,
) {
    let is_affected = |item: &T| references(item).iter().any(|reference| renames.contains_key(reference));
    if !renames.is_empty() {
        edit_where(catalog, before, revision, is_affected, |item| rename(references_mut(item).iter_mut(), renames));
    }
}

/// Like [`rewrite`], for the references in the components of pages.
fn rewrite_pages(catalog: &mut Catalog<Page>, before: &mut PreviousEntries<Page>, revision: u64, renames: &Renames) {
    let is_affected = |page: &Page| page.references().any(|reference| renames.contains_key(reference));
    if !renames.is_empty() {
        edit_where(catalog, before, revision, is_affected, |page| rename(page.references_mut(), renames));
    }
}

fn rename<'a>(references: impl Iterator<Item = &'a mut String>, renames: &Renames) {
    for reference in references {
        if let Some(renamed) = renames.get(reference) {
            reference.clone_from(renamed);
        }
    }
}

/// Edits each affected item that a user owns, and records the previous entries.
fn edit_where<T: Item>(
    catalog: &mut Catalog<T>,
    before: &mut PreviousEntries<T>,
    revision: u64,
    is_affected: impl Fn(&T) -> bool,
    edit: impl Fn(&mut T),
) {
    let affected = catalog.iter().filter(|(_, item)| item.manager().is_none() && is_affected(item));
    for key in Vec::from_iter(affected.map(|(key, _)| key)) {
        let Some(old) = catalog.remove(key) else { continue };
        let mut item = T::clone(&old.item);
        edit(&mut item);
        before.entry(key).or_insert(Some(old));
        catalog.insert(key, Entry::new(Arc::new(item), revision));
    }
}

/// Refuses a changed item that has gained a reference to something which is not in `targets`.
fn require_new_references<T: Item, U: Item>(
    catalog: &Catalog<T>,
    before: &PreviousEntries<T>,
    targets: &Catalog<U>,
    references: fn(&T) -> &Vec<String>,
) -> Result<(), Refusal> {
    for (key, old) in before {
        let Some(Entry { item, .. }) = catalog.get(*key) else { continue };
        for reference in references(item) {
            let is_new = old.as_ref().is_none_or(|old| !references(&old.item).contains(reference));
            if is_new {
                targets.require(reference).map_err(|refusal| refusal.with_subject(&**item))?;
            }
        }
    }
    Ok(())
}
