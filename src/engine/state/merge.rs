//! Merges the changes of an edit into a catalog that may have changed since the edit began.

use std::{collections::BTreeMap, sync::Arc};

use super::{Catalog, Change, Entry, Refusal};
use crate::model::{Item, ItemKey, Manager};

/// What each changed key held before a change: `None` if the change created the item.
pub type PreviousEntries<T> = BTreeMap<ItemKey, Option<Entry<T>>>;

/// On whose behalf a change is made.
#[derive(Clone, Copy, PartialEq)]
pub enum Author {
    /// A manager, or a user if `None`. Each may change only its own items.
    Owner(Option<Manager>),
    /// A restore, which may change every item.
    Cluster,
}

/// One merge. It is refused if an item that it changes has also changed since `base_version`.
pub struct Merge {
    pub author: Author,
    pub base_version: u64,
    pub new_version: u64,
}

impl Merge {
    /// Applies `changes`, and records the previous entries in `before`. After a refusal, the caller must revert them.
    pub fn apply<T: Item>(
        &self,
        catalog: &mut Catalog<T>,
        changes: &[Change<T>],
        before: &mut PreviousEntries<T>,
    ) -> Result<(), Refusal> {
        // All old entries are removed before any new one is inserted, so that two items can swap names.
        let mut to_insert = Vec::new();
        for change in changes {
            let old_key = match change {
                Change::Create(item) | Change::Update { item, .. } if is_present(catalog, item) => continue,
                Change::Create(_) => None,
                Change::Update { id, item } => Some(catalog.key_by_id(id).ok_or_else(|| self.conflict(&**item))?),
                Change::Remove { id } => catalog.key_by_id(id),
            };
            if let Some(key) = old_key
                && let Some(entry) = catalog.remove(key)
            {
                before.entry(key).or_insert(Some(entry.clone()));
                self.require_ownership(&*entry.item)?;
                if entry.revision > self.base_version {
                    return Err(self.conflict(&*entry.item));
                }
            }
            if let Some(item) = change.item() {
                to_insert.push((old_key, item));
            }
        }
        for (old_key, item) in to_insert {
            self.require_ownership(&**item)?;
            let taken = catalog.key_by_name(item.name()).or(catalog.key_by_id(item.id()));
            if let Some(other) = taken.and_then(|key| catalog.get(key)) {
                return Err(self.collision(&**item, other));
            }
            let key = old_key.unwrap_or_else(|| catalog.new_key());
            before.entry(key).or_insert(None);
            catalog.insert(key, Entry::new(item.clone(), self.new_version));
        }
        Ok(())
    }

    fn require_ownership<T: Item>(&self, item: &T) -> Result<(), Refusal> {
        if self.author == Author::Cluster || self.author == Author::Owner(item.manager()) {
            return Ok(());
        }
        let message =
            item.why_managed().unwrap_or_else(|| format!("{} {} belongs to someone else", T::NOUN, item.name()));
        Err(Refusal::invalid(message).with_subject(item))
    }

    fn conflict<T: Item>(&self, item: &T) -> Refusal {
        let message =
            format!("{} {} was changed by someone else after version {}", T::NOUN, item.name(), self.base_version);
        Refusal::conflict(message).with_subject(item)
    }

    /// The refusal for an item whose name or id is taken by `other`. It is a conflict if someone else just took it.
    fn collision<T: Item>(&self, item: &T, other: &Entry<T>) -> Refusal {
        if other.revision > self.base_version && other.revision != self.new_version {
            return self.conflict(item);
        }
        let (field, value) = if other.item.name() == item.name() { ("name", item.name()) } else { ("id", item.id()) };
        Refusal::invalid(format!("another {} has the {field} {value}; each needs its own", T::NOUN)).with_subject(item)
    }
}

/// Whether the catalog already holds exactly this item.
fn is_present<T: Item>(catalog: &Catalog<T>, item: &Arc<T>) -> bool {
    catalog.key_by_id(item.id()).and_then(|key| catalog.get(key)).is_some_and(|entry| entry.item == *item)
}
