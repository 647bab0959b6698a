//! An ordered set of checks or alerts that can be found by id, by name and by key.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use serde::{Deserialize, Deserializer, Serialize};

use super::{
    Refusal,
    index::{Index, LazyIndex, Targeting},
};
use crate::model::{Item, ItemKey, MAX_DEPENDENCY_DEPTH, find_cycles, reachable, reachable_by_depth, sha256_digest};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Entry<T> {
    pub item: Arc<T>,
    /// The version of the configuration in which it last changed.
    pub revision: u64,
    /// Set in an entry of a past version that keeps only the item's id and name: the digest of the whole item.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub digest: Option<Box<str>>,
}

impl<T: Item> Entry<T> {
    pub fn new(item: Arc<T>, revision: u64) -> Self {
        Self { item, revision, digest: None }
    }

    /// Enough to tell whether a file still holds the item unchanged, but none of its credentials.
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

fn digest_of(item: &impl Serialize) -> Box<str> {
    sha256_digest(&serde_json::to_vec(item).expect("an item is plain data")).into()
}

#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Catalog<T> {
    last_key: u64,
    entries: BTreeMap<ItemKey, Entry<T>>,
    #[serde(skip)]
    ids: HashMap<String, ItemKey>,
    #[serde(skip)]
    names: HashMap<String, ItemKey>,
    /// By the id or name that they depend on.
    #[serde(skip)]
    dependents: BTreeSet<(String, ItemKey)>,
    #[serde(skip)]
    index: LazyIndex<T>,
}

impl<T> Default for Catalog<T> {
    fn default() -> Self {
        Self {
            last_key: 0,
            entries: BTreeMap::new(),
            ids: HashMap::new(),
            names: HashMap::new(),
            dependents: BTreeSet::new(),
            index: LazyIndex::default(),
        }
    }
}

impl<T: Item> Catalog<T> {
    pub fn get(&self, key: ItemKey) -> Option<&Entry<T>> {
        self.entries.get(&key)
    }

    pub fn key_by_id(&self, id: &str) -> Option<ItemKey> {
        self.ids.get(id).copied()
    }

    pub fn key_by_name(&self, name: &str) -> Option<ItemKey> {
        self.names.get(name).copied()
    }

    /// By id or by name.
    pub fn find(&self, reference: &str) -> Option<(ItemKey, &Arc<T>)> {
        let key = self.key_by_id(reference).or_else(|| self.key_by_name(reference))?;
        Some((key, &self.get(key)?.item))
    }

    /// The same, for a reference that someone typed, and perhaps without its namespace.
    pub fn require(&self, reference: &str) -> Result<(ItemKey, &Arc<T>), Refusal> {
        self.find(reference).ok_or_else(|| {
            let suffix = format!("/{reference}");
            match self.iter().find(|(_, item)| item.name().ends_with(&suffix)) {
                Some((_, item)) => {
                    Refusal::invalid(format!("no {} {reference:?}; did you mean {}?", T::NOUN, item.name()))
                }
                None => Refusal::not_found::<T>(reference),
            }
        })
    }

    /// In the order of their creation.
    pub fn iter(&self) -> impl Iterator<Item = (ItemKey, &Arc<T>)> {
        self.entries.iter().map(|(key, entry)| (*key, &entry.item))
    }

    pub fn items(&self) -> Vec<Arc<T>> {
        self.iter().map(|(_, item)| item.clone()).collect()
    }

    /// Finds the items that apply to a check.
    pub(super) fn index(&self) -> &Index<T>
    where
        T: Targeting,
    {
        self.index.get_or_build(|| Index::new(self.iter()))
    }

    /// Nearest first. An item on a cycle has none, or the cycle would hold its own alerts back for ever.
    pub fn all_dependencies(&self, key: ItemKey) -> Vec<ItemKey> {
        if self.direct_dependencies(key).next().is_none() {
            return Vec::new();
        }
        let found: Vec<Vec<ItemKey>> =
            reachable_by_depth(key, |key| self.direct_dependencies(key)).take(MAX_DEPENDENCY_DEPTH + 1).collect();
        let is_sound = found.len() <= MAX_DEPENDENCY_DEPTH && !found.iter().flatten().any(|other| *other == key);
        if is_sound { found.concat() } else { Vec::new() }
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
        self.get(key).into_iter().flat_map(|it| it.item.dependencies()).filter_map(|parent| Some(self.find(parent)?.0))
    }

    pub fn all_dependents(&self, key: ItemKey) -> Vec<ItemKey> {
        let children = |key| self.get(key).into_iter().flat_map(|parent| self.direct_dependents(&parent.item));
        reachable_by_depth(key, children).take(MAX_DEPENDENCY_DEPTH).flatten().collect()
    }

    pub(super) fn direct_dependents<'a>(&'a self, parent: &'a T) -> impl Iterator<Item = ItemKey> {
        let naming =
            |name: &str| self.dependents.range((name.to_owned(), ItemKey(0))..=(name.to_owned(), ItemKey(u64::MAX)));
        [parent.id(), parent.name()].into_iter().flat_map(naming).map(|(_, child)| *child)
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(super) fn new_key(&mut self) -> ItemKey {
        self.last_key += 1;
        ItemKey(self.last_key)
    }

    /// The caller sees to it that the key, the id and the name are free.
    pub(super) fn insert(&mut self, key: ItemKey, entry: Entry<T>) {
        self.ids.insert(entry.item.id().to_owned(), key);
        self.names.insert(entry.item.name().to_owned(), key);
        self.dependents.extend(entry.item.dependencies().iter().map(|parent| (parent.clone(), key)));
        self.entries.insert(key, entry);
        self.index.invalidate();
    }

    pub(super) fn remove(&mut self, key: ItemKey) -> Option<Entry<T>> {
        let entry = self.entries.remove(&key)?;
        self.index.invalidate();
        self.ids.remove(entry.item.id());
        self.names.remove(entry.item.name());
        for parent in entry.item.dependencies() {
            self.dependents.remove(&(parent.clone(), key));
        }
        Some(entry)
    }

    /// Puts back what was under these keys before a change.
    pub(super) fn revert(&mut self, before: &BTreeMap<ItemKey, Option<Entry<T>>>) {
        before.keys().for_each(|key| drop(self.remove(*key)));
        for (key, entry) in before {
            entry.iter().for_each(|entry| self.insert(*key, entry.clone()));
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
        entries.into_iter().for_each(|(key, entry)| catalog.insert(key, entry));
        Ok(catalog)
    }
}
