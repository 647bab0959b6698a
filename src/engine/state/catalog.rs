//! [`Catalog`], an ordered collection of the items of one type, with lookups by key, id, name and dependency.

use std::{
    collections::BTreeMap,
    hash::{BuildHasher, RandomState},
    ops::Bound,
    sync::{Arc, LazyLock},
};

use imbl::{OrdMap, OrdSet};
use serde::{Deserialize, Deserializer, Serialize};

use super::{
    Refusal,
    index::{Index, LazyIndex, Targeting},
    merge::PreviousEntries,
};
use crate::model::{
    Item, ItemKey, MAX_DEPENDENCY_DEPTH, Scope, find_cycles, reachable, reachable_by_depth, sha256_digest,
};

/// An item and its revision.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Entry<T> {
    pub item: Arc<T>,
    /// The version of the configuration in which the item last changed.
    pub revision: u64,
    /// The digest of the whole item, if this is an entry of the undo log that keeps only the item's id and name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub digest: Option<Box<str>>,
}

impl<T: Item> Entry<T> {
    pub fn new(item: Arc<T>, revision: u64) -> Self {
        Self { item, revision, digest: None }
    }

    /// A copy that holds no credentials, but can still tell whether a file holds the item unchanged.
    pub(super) fn without_content(&self) -> Self {
        if self.digest.is_some() {
            return self.clone();
        }
        let item = Arc::new(T::placeholder(self.item.id(), self.item.name()));
        Self { item, revision: self.revision, digest: Some(digest_of(&*self.item)) }
    }

    /// Whether this entry is what [`Entry::without_content`] made of `item`.
    pub fn is_digest_of(&self, item: &T) -> bool {
        self.digest.as_ref().is_some_and(|digest| *digest == digest_of(item))
    }
}

/// The hash is random for each process, so that nobody can choose names that collide.
fn hash_of(reference: &str) -> u64 {
    static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    HASHER.hash_one(reference)
}

fn digest_of(item: &impl Serialize) -> Box<str> {
    sha256_digest(&serde_json::to_vec(item).expect("an item is plain data")).into()
}

/// The items of one type. Each has a key that is never reused, and that stays the same when the item is edited.
///
/// Only the entries are stored. The indexes are rebuilt when a catalog is deserialized. A copy, as for a snapshot,
/// takes constant time, and shares whatever does not change afterwards.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Catalog<T> {
    last_key: u64,
    entries: OrdMap<ItemKey, Entry<T>>,
    /// The hash of each item's id and of its name, with its key. Copies of the texts would take four times the memory.
    #[serde(skip)]
    references: OrdSet<(u64, ItemKey)>,
    /// Pairs of an id or name that is depended on, and the key of an item that depends on it.
    #[serde(skip)]
    dependents: OrdSet<(String, ItemKey)>,
    #[serde(skip)]
    index: LazyIndex<T>,
}

impl<T> Default for Catalog<T> {
    fn default() -> Self {
        Self {
            last_key: 0,
            entries: OrdMap::new(),
            references: OrdSet::new(),
            dependents: OrdSet::new(),
            index: LazyIndex::default(),
        }
    }
}

impl<T: Item> Catalog<T> {
    pub fn get(&self, key: ItemKey) -> Option<&Entry<T>> {
        self.entries.get(&key)
    }

    pub fn key_by_id(&self, id: &str) -> Option<ItemKey> {
        self.keys_with_hash_of(id).find(|key| self.entries[key].item.id() == id)
    }

    pub fn key_by_name(&self, name: &str) -> Option<ItemKey> {
        self.keys_with_hash_of(name).find(|key| self.entries[key].item.name() == name)
    }

    fn keys_with_hash_of(&self, reference: &str) -> impl Iterator<Item = ItemKey> {
        let hash = hash_of(reference);
        self.references.range((hash, ItemKey(0))..=(hash, ItemKey(u64::MAX))).map(|(_, key)| *key)
    }

    /// Finds an item by its id, or else by its name.
    pub fn find(&self, reference: &str) -> Option<(ItemKey, &Arc<T>)> {
        let key = self.key_by_id(reference).or_else(|| self.key_by_name(reference))?;
        Some((key, &self.get(key)?.item))
    }

    /// Like [`Self::find`], but refuses an unknown reference. It suggests a namespace if one is missing.
    pub fn require(&self, reference: &str) -> Result<(ItemKey, &Arc<T>), Refusal> {
        self.require_in(&Scope::All, reference)
    }

    /// Like [`Self::find`], as if there were no item outside `scope`.
    pub fn find_in(&self, scope: &Scope, reference: &str) -> Option<(ItemKey, &Arc<T>)> {
        self.find(reference).filter(|(_, item)| scope.contains(item.name()))
    }

    /// Like [`Self::require`], as if there were no item outside `scope`.
    pub fn require_in(&self, scope: &Scope, reference: &str) -> Result<(ItemKey, &Arc<T>), Refusal> {
        if let Some(found) = self.find_in(scope, reference) {
            return Ok(found);
        }
        let suffix = format!("/{reference}");
        Err(match self.iter().find(|(_, item)| item.name().ends_with(&suffix) && scope.contains(item.name())) {
            Some((_, item)) => Refusal::invalid(format!("no {} {reference:?}; did you mean {}?", T::NOUN, item.name())),
            None => Refusal::not_found::<T>(reference),
        })
    }

    /// All items, in the order of their creation.
    pub fn iter(&self) -> impl Iterator<Item = (ItemKey, &Arc<T>)> {
        self.entries.iter().map(|(key, entry)| (*key, &entry.item))
    }

    /// Like [`Self::iter`], without the items up to `key`.
    pub fn after(&self, key: ItemKey) -> impl Iterator<Item = (ItemKey, &Arc<T>)> {
        self.entries.range((Bound::Excluded(key), Bound::Unbounded)).map(|(key, entry)| (*key, &entry.item))
    }

    pub fn items(&self) -> Vec<Arc<T>> {
        self.iter().map(|(_, item)| item.clone()).collect()
    }

    /// The index that finds the items which apply to a check.
    pub(super) fn index(&self) -> &Index<T>
    where
        T: Targeting,
    {
        self.index.get_or_build(|| Index::new(self.iter()))
    }

    /// The direct and indirect dependencies of an item, nearest first.
    ///
    /// An item on a cycle has none, or the cycle would inhibit its own notifications forever. Neither has an item whose
    /// dependencies are more than [`MAX_DEPENDENCY_DEPTH`] deep.
    pub fn all_dependencies(&self, key: ItemKey) -> Vec<ItemKey> {
        if self.direct_dependencies(key).next().is_none() {
            return Vec::new();
        }
        let by_depth: Vec<Vec<ItemKey>> =
            reachable_by_depth(key, |key| self.direct_dependencies(key)).take(MAX_DEPENDENCY_DEPTH + 1).collect();
        let is_too_deep = by_depth.len() > MAX_DEPENDENCY_DEPTH;
        let is_on_cycle = by_depth.iter().flatten().any(|other| *other == key);
        if is_too_deep || is_on_cycle { Vec::new() } else { by_depth.concat() }
    }

    /// The first of `keys` that depends on itself, and all the items on its cycles, nearest first.
    pub(super) fn first_cycle(&self, keys: &[ItemKey]) -> Option<(ItemKey, Vec<ItemKey>)> {
        let cycles = find_cycles(keys.iter().copied(), |key| self.direct_dependencies(key));
        let first = *keys.iter().find(|key| cycles.contains_key(key))?;
        let mut members = reachable(first, |key| self.direct_dependencies(key));
        members.retain(|other| cycles.get(other) == cycles.get(&first));
        Some((first, members))
    }

    fn direct_dependencies(&self, key: ItemKey) -> impl Iterator<Item = ItemKey> {
        let references = self.get(key).into_iter().flat_map(|entry| entry.item.dependencies());
        references.filter_map(|reference| self.find(reference)).map(|(key, _)| key)
    }

    /// The items that depend on an item, directly or indirectly, nearest first.
    pub fn all_dependents(&self, key: ItemKey) -> Vec<ItemKey> {
        let dependents = |key| self.get(key).into_iter().flat_map(|entry| self.direct_dependents(&entry.item));
        reachable_by_depth(key, dependents).take(MAX_DEPENDENCY_DEPTH).flatten().collect()
    }

    /// The items that name `item` as a dependency. It need not be in the catalog any more.
    pub(super) fn direct_dependents<'a>(&'a self, item: &'a T) -> impl Iterator<Item = ItemKey> {
        let naming =
            |name: &str| self.dependents.range((name.to_owned(), ItemKey(0))..=(name.to_owned(), ItemKey(u64::MAX)));
        [item.id(), item.name()].into_iter().flat_map(naming).map(|(_, dependent)| *dependent)
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The highest key that has been given out.
    pub fn last_key(&self) -> ItemKey {
        ItemKey(self.last_key)
    }

    pub(super) fn new_key(&mut self) -> ItemKey {
        self.last_key += 1;
        ItemKey(self.last_key)
    }

    /// Inserts an entry. The caller must ensure that its key, id and name are free.
    pub(super) fn insert(&mut self, key: ItemKey, entry: Entry<T>) {
        self.references.insert((hash_of(entry.item.id()), key));
        self.references.insert((hash_of(entry.item.name()), key));
        self.dependents.extend(entry.item.dependencies().iter().map(|reference| (reference.clone(), key)));
        self.entries.insert(key, entry);
        self.index.invalidate();
    }

    pub(super) fn remove(&mut self, key: ItemKey) -> Option<Entry<T>> {
        let entry = self.entries.remove(&key)?;
        self.index.invalidate();
        self.references.remove(&(hash_of(entry.item.id()), key));
        self.references.remove(&(hash_of(entry.item.name()), key));
        for reference in entry.item.dependencies() {
            self.dependents.remove(&(reference.clone(), key));
        }
        Some(entry)
    }

    /// Restores the entries that these keys held before a change.
    pub(super) fn revert(&mut self, before: &PreviousEntries<T>) {
        for key in before.keys() {
            self.remove(*key);
        }
        for (key, entry) in before {
            if let Some(entry) = entry {
                self.insert(*key, entry.clone());
            }
        }
    }
}

impl<'de, T: Item + Deserialize<'de>> Deserialize<'de> for Catalog<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        struct Stored<T> {
            last_key: u64,
            entries: BTreeMap<ItemKey, Entry<T>>,
        }
        let Stored { last_key, entries } = Stored::deserialize(deserializer)?;
        let mut catalog = Self { last_key, ..Self::default() };
        for (key, entry) in entries {
            catalog.insert(key, entry);
        }
        Ok(catalog)
    }
}

#[cfg(test)]
impl<T: Item> Catalog<T> {
    pub fn add_for_test(&mut self, item: T) {
        let key = self.new_key();
        self.insert(key, Entry::new(Arc::new(item), 1));
    }
}
