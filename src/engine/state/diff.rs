//! The difference between two versions of the configuration.

use std::{
    collections::{HashMap, HashSet},
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    sync::Arc,
};

use serde::{Deserialize, Serialize};

use super::Refusal;
use crate::model::{Address, Alert, Check, Item, MAX_PROBERS, NodeId, Page, Silence};

const MAX_RESOLVERS: usize = 8;

/// The changes that an edit makes to the configuration.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Diff {
    pub checks: Vec<Change<Check>>,
    pub alerts: Vec<Change<Alert>>,
    pub silences: Vec<Change<Silence>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub pages: Vec<Change<Page>>,
    pub peers: Vec<PeerChange>,
    /// The cluster's new DNS resolvers, or `None` if they stay the same.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resolvers: Option<Vec<String>>,
    /// The cluster's new number of probers, or `None` if it stays the same.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub probers: Option<u8>,
}

impl Diff {
    pub fn is_empty(&self) -> bool {
        self.checks.is_empty()
            && self.alerts.is_empty()
            && self.silences.is_empty()
            && self.pages.is_empty()
            && self.peers.is_empty()
            && self.resolvers.is_none()
            && self.probers.is_none()
    }

    /// A hash of each change, by which two diffs can be compared without keeping a copy of every item.
    pub fn digests(&self) -> HashSet<u64> {
        fn of<T: Serialize>(list: &str, changes: &[T]) -> impl Iterator<Item = u64> {
            let hasher = BuildHasherDefault::<DefaultHasher>::new();
            changes.iter().map(move |change| hasher.hash_one((list, serde_json::to_vec(change).ok())))
        }
        let Self { checks, alerts, silences, pages, peers, resolvers, probers } = self;
        let items =
            of("checks", checks).chain(of("alerts", alerts)).chain(of("silences", silences)).chain(of("pages", pages));
        let settings = of("resolvers", resolvers.as_slice()).chain(of("probers", probers.as_slice()));
        items.chain(of("peers", peers)).chain(settings).collect()
    }

    pub fn validate(&self) -> Result<(), Refusal> {
        if let Some(resolvers) = &self.resolvers {
            validate_resolvers(resolvers)?;
        }
        validate_probers(self.probers.unwrap_or_default())?;
        validate_all(self.checks.iter().filter_map(Change::item))?;
        validate_all(self.silences.iter().filter_map(Change::item))?;
        validate_all(self.pages.iter().filter_map(Change::item))?;
        validate_all(self.alerts.iter().filter_map(Change::item))
    }
}

pub(super) fn validate_resolvers(resolvers: &[String]) -> Result<(), Refusal> {
    if resolvers.len() > MAX_RESOLVERS {
        return Err(Refusal::invalid(format!("too many resolvers; the maximum is {MAX_RESOLVERS}")));
    }
    for resolver in resolvers {
        Address::parse_resolver(resolver)?;
    }
    Ok(())
}

pub(super) fn validate_probers(probers: u8) -> Result<(), Refusal> {
    if probers > MAX_PROBERS {
        return Err(Refusal::invalid(format!("too many probers; the maximum is {MAX_PROBERS}")));
    }
    Ok(())
}

/// Validates each item, and names the first that is invalid.
pub(super) fn validate_all<'a, T: Item + 'a>(mut items: impl Iterator<Item = &'a Arc<T>>) -> Result<(), Refusal> {
    items.try_for_each(|item| {
        let refuse = |error| Refusal::invalid(format!("{} {}: {error}", T::NOUN, item.name().escape_debug()));
        item.validate().map_err(|error| refuse(error).with_subject(&**item))
    })
}

/// The change of one item.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change<T> {
    Create(Arc<T>),
    /// `id` is the item's id before the change.
    Update {
        id: String,
        item: Arc<T>,
    },
    Remove {
        id: String,
    },
}

/// A change of the members that an edit may make. It cannot add one.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PeerChange {
    Move { node: NodeId, from: Address, to: Address },
    Remove(NodeId),
}

impl<T: Item> Change<T> {
    /// The item after the change, or `None` if it is removed.
    pub fn item(&self) -> Option<&Arc<T>> {
        match self {
            Self::Create(item) | Self::Update { item, .. } => Some(item),
            Self::Remove { .. } => None,
        }
    }

    /// The changes that turn `old` into `new`.
    ///
    /// Items are paired by id, and the rest by name. Removals come first, because they free names.
    pub fn between(old: &[Arc<T>], new: &[Arc<T>]) -> Vec<Self> {
        let new_ids: HashSet<&str> = new.iter().map(|item| item.id()).collect();
        let mut unpaired: HashMap<&str, &Arc<T>> = old.iter().map(|item| (item.id(), item)).collect();
        let unpaired_ids_by_name: HashMap<&str, &str> =
            old.iter().filter(|item| !new_ids.contains(item.id())).map(|item| (item.name(), item.id())).collect();
        let mut creates_and_updates = Vec::new();
        for item in new {
            let paired = unpaired.remove(item.id()).or_else(|| unpaired.remove(unpaired_ids_by_name.get(item.name())?));
            match paired {
                Some(before) if before == item => {}
                Some(before) => {
                    creates_and_updates.push(Self::Update { id: before.id().to_owned(), item: item.clone() })
                }
                None => creates_and_updates.push(Self::Create(item.clone())),
            }
        }
        let removed = old.iter().filter(|item| unpaired.contains_key(item.id()));
        removed.map(|item| Self::Remove { id: item.id().to_owned() }).chain(creates_and_updates).collect()
    }
}
