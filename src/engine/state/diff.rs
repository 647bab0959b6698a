//! The difference between two configurations, and how it is merged into a third.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    sync::Arc,
};

use serde::{Deserialize, Serialize};

use super::{Catalog, Entry, Refusal};
use crate::model::{Address, Alert, Check, Item, ItemKey, Manager, NodeId, Silence};

const MAX_RESOLVERS: usize = 8;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Diff {
    pub checks: Vec<Change<Check>>,
    pub alerts: Vec<Change<Alert>>,
    pub silences: Vec<Change<Silence>>,
    pub peers: Vec<PeerChange>,
    /// The cluster's, if they change.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resolvers: Option<Vec<String>>,
}

impl Diff {
    pub fn is_empty(&self) -> bool {
        self.checks.is_empty()
            && self.alerts.is_empty()
            && self.silences.is_empty()
            && self.peers.is_empty()
            && self.resolvers.is_none()
    }

    /// A hash of each change, by which two diffs can be compared without keeping a copy of every item.
    pub fn digests(&self) -> HashSet<u64> {
        fn of<T: Serialize>(list: &str, changes: &[T]) -> impl Iterator<Item = u64> {
            let hasher = BuildHasherDefault::<DefaultHasher>::new();
            changes.iter().map(move |change| hasher.hash_one((list, serde_json::to_vec(change).ok())))
        }
        let Self { checks, alerts, silences, peers, resolvers } = self;
        let items = of("checks", checks).chain(of("alerts", alerts)).chain(of("silences", silences));
        items.chain(of("peers", peers)).chain(of("resolvers", resolvers.as_slice())).collect()
    }

    pub fn validate(&self) -> Result<(), Refusal> {
        self.resolvers.as_deref().map_or(Ok(()), validate_resolvers)?;
        validate_all(self.checks.iter().filter_map(Change::item))?;
        validate_all(self.silences.iter().filter_map(Change::item))?;
        validate_all(self.alerts.iter().filter_map(Change::item))
    }
}

pub(super) fn validate_resolvers(resolvers: &[String]) -> Result<(), Refusal> {
    if resolvers.len() > MAX_RESOLVERS {
        return Err(Refusal::invalid(format!("the cluster may have {MAX_RESOLVERS} resolvers at most")));
    }
    Ok(resolvers.iter().try_for_each(|resolver| Address::parse_resolver(resolver).map(drop))?)
}

pub(super) fn validate_all<'a, T: Item + 'a>(mut items: impl Iterator<Item = &'a Arc<T>>) -> Result<(), Refusal> {
    items.try_for_each(|item| {
        let refuse = |why| Refusal::invalid(format!("{} {}: {why}", T::NOUN, item.name().escape_debug()));
        item.validate().map_err(|why| refuse(why).with_subject(&**item))
    })
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change<T> {
    Create(Arc<T>),
    /// `id` is the one before the change.
    Update {
        id: String,
        item: Arc<T>,
    },
    Remove {
        id: String,
    },
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PeerChange {
    Move { node: NodeId, from: Address, to: Address },
    Remove(NodeId),
}

impl<T: Item> Change<T> {
    pub fn item(&self) -> Option<&Arc<T>> {
        match self {
            Self::Create(item) | Self::Update { item, .. } => Some(item),
            Self::Remove { .. } => None,
        }
    }

    /// Pairs items by id, and those left over by name. Removals come first, as they free names.
    pub fn between(old: &[Arc<T>], new: &[Arc<T>]) -> Vec<Self> {
        let new_ids: HashSet<&str> = new.iter().map(|item| item.id()).collect();
        let mut by_id: HashMap<&str, &Arc<T>> = old.iter().map(|item| (item.id(), item)).collect();
        let left_over: HashMap<&str, &str> =
            old.iter().filter(|item| !new_ids.contains(item.id())).map(|item| (item.name(), item.id())).collect();
        let mut puts = Vec::new();
        for item in new {
            match by_id.remove(item.id()).or_else(|| by_id.remove(left_over.get(item.name())?)) {
                Some(before) if before == item => {}
                Some(before) => puts.push(Self::Update { id: before.id().to_owned(), item: item.clone() }),
                None => puts.push(Self::Create(item.clone())),
            }
        }
        let gone = old.iter().filter(|item| by_id.contains_key(item.id()));
        gone.map(|item| Self::Remove { id: item.id().to_owned() }).chain(puts).collect()
    }
}

/// What each touched key held before a change.
pub type PreviousEntries<T> = BTreeMap<ItemKey, Option<Entry<T>>>;

/// On whose behalf a change is made.
#[derive(Clone, Copy, PartialEq)]
pub enum Author {
    /// A person, or a manager: either may touch only what is its own.
    Owner(Option<Manager>),
    /// A restore, which puts back everyone's.
    Cluster,
}

pub struct Merge {
    pub author: Author,
    pub base_version: u64,
    pub new_version: u64,
}

impl Merge {
    /// Applies `changes`, noting in `before` how to take them back, which the caller must do after a refusal.
    pub fn apply<T: Item>(
        &self,
        catalog: &mut Catalog<T>,
        changes: &[Change<T>],
        before: &mut PreviousEntries<T>,
    ) -> Result<(), Refusal> {
        // Everything leaves before anything enters, so that two items can swap names.
        let mut entering = Vec::new();
        for change in changes {
            let found = match change {
                Change::Create(item) | Change::Update { item, .. } if is_present(catalog, item) => continue,
                Change::Create(_) => None,
                Change::Update { id, item } => Some(catalog.key_by_id(id).ok_or_else(|| self.conflict(&**item))?),
                Change::Remove { id } => catalog.key_by_id(id),
            };
            if let Some(key) = found
                && let Some(entry) = catalog.remove(key)
            {
                before.entry(key).or_insert(Some(entry.clone()));
                self.require_ownership(&*entry.item)?;
                if entry.revision > self.base_version {
                    return Err(self.conflict(&*entry.item));
                }
            }
            entering.extend(change.item().map(|item| (found, item)));
        }
        for (key, item) in entering {
            self.require_ownership(&**item)?;
            if let Some(other) =
                catalog.key_by_name(item.name()).or(catalog.key_by_id(item.id())).and_then(|key| catalog.get(key))
            {
                return Err(self.collision(&**item, other));
            }
            let key = key.unwrap_or_else(|| catalog.new_key());
            before.entry(key).or_insert(None);
            catalog.insert(key, Entry::new(item.clone(), self.new_version));
        }
        Ok(())
    }

    fn require_ownership<T: Item>(&self, item: &T) -> Result<(), Refusal> {
        if self.author == Author::Cluster || self.author == Author::Owner(item.manager()) {
            return Ok(());
        }
        let (noun, name) = (T::NOUN, item.name());
        let message = match item.resource() {
            Some((namespace, resource)) => format!(
                "{noun} {name} is managed by Kubernetes; change it with `kubectl edit uptime{noun} {resource} -n {namespace}`"
            ),
            None => format!("{noun} {name} belongs to someone else"),
        };
        Err(Refusal::invalid(message).with_subject(item))
    }

    fn conflict<T: Item>(&self, item: &T) -> Refusal {
        let (noun, name, base) = (T::NOUN, item.name(), self.base_version);
        Refusal::conflict(format!("{noun} {name} was changed by someone else after version {base}")).with_subject(item)
    }

    fn collision<T: Item>(&self, item: &T, other: &Entry<T>) -> Refusal {
        if other.revision > self.base_version && other.revision != self.new_version {
            return self.conflict(item);
        }
        let (field, value) = if other.item.name() == item.name() { ("name", item.name()) } else { ("id", item.id()) };
        Refusal::invalid(format!("another {} has the {field} {value}; each needs its own", T::NOUN)).with_subject(item)
    }
}

fn is_present<T: Item>(catalog: &Catalog<T>, item: &Arc<T>) -> bool {
    catalog.key_by_id(item.id()).and_then(|key| catalog.get(key)).is_some_and(|entry| entry.item == *item)
}
