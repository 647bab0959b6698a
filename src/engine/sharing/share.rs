//! A probe node's copy of the shared checks that it probes or confirms, and the messages that keep it current.

use std::{collections::BTreeMap, sync::Arc};

use serde::{Deserialize, Serialize};

use super::{Partition, Turn};
use crate::{
    engine::state::Entry,
    model::{Check, ItemKey, is_default},
};

/// What a probe node says about itself and its share in each call.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ShareRequest {
    #[serde(default, skip_serializing_if = "is_default")]
    pub zone: Option<String>,
    /// The proof that the results which it withholds are fresh: it has started every probe that was due.
    pub is_on_schedule: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub fails_canaries: bool,
    /// The stamp of each partition that it holds. It sends them only while its share is out of date.
    #[serde(default, skip_serializing_if = "is_default")]
    pub stamps: Option<Vec<(Partition, u64)>>,
}

/// The leader's answer to a [`ShareRequest`].
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ShareUpdate {
    /// The sum of the stamps that the node should hold.
    pub digest: u64,
    /// Some of the partitions whose stamps were out of date.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub parts: Vec<Arc<SharePart>>,
    /// The checks of which the leader wants every result for a while.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub watched: Vec<ItemKey>,
    /// The cluster's DNS resolvers, for a node that shares the voters' checks.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub resolvers: Vec<String>,
}

/// One node's checks in one partition.
#[derive(Debug, Serialize, Deserialize)]
pub struct SharePart {
    pub partition: Partition,
    /// It changes with any of the checks, and with the node's turn. It is zero if there are none.
    pub stamp: u64,
    /// Sorted by key.
    pub checks: Vec<SharedCheck>,
}

/// A shared check, as one node is to treat it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SharedCheck {
    pub key: ItemKey,
    pub entry: Entry<Check>,
    /// `None` if the node probes only when the leader asks it to.
    #[serde(default, skip_serializing_if = "is_default")]
    pub turn: Option<Turn>,
    /// Whether it had no verdict, so that a first probe should not wait for its slot.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_unknown: bool,
}

/// The partitions that a probe node holds. A copy shares their checks.
#[derive(Clone, Default)]
pub struct Share {
    parts: BTreeMap<Partition, Arc<SharePart>>,
    digest: u64,
    /// The digest in the leader's last answer.
    wanted_digest: u64,
}

impl Share {
    pub fn get(&self, key: ItemKey) -> Option<&SharedCheck> {
        let checks = &self.parts.get(&Partition::of(key))?.checks;
        checks.get(checks.binary_search_by_key(&key, |check| check.key).ok()?)
    }

    pub fn is_current(&self) -> bool {
        self.digest == self.wanted_digest
    }

    /// For [`ShareRequest::stamps`].
    pub fn stamps_to_send(&self) -> Option<Vec<(Partition, u64)>> {
        (!self.is_current()).then(|| self.parts.values().map(|part| (part.partition, part.stamp)).collect())
    }

    pub fn is_changed_by(&self, update: &ShareUpdate) -> bool {
        update.digest != self.wanted_digest || !update.parts.is_empty()
    }

    pub fn apply(&mut self, update: &ShareUpdate) {
        self.wanted_digest = update.digest;
        for part in &update.parts {
            let replaced = if part.checks.is_empty() {
                self.parts.remove(&part.partition)
            } else {
                self.digest = self.digest.wrapping_add(part.stamp);
                self.parts.insert(part.partition, part.clone())
            };
            self.digest = self.digest.wrapping_sub(replaced.map_or(0, |replaced| replaced.stamp));
        }
    }

    /// The keys of the checks that may differ between this share and `other`. A key may come twice.
    pub fn differences<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = ItemKey> {
        let only_in = |share: &'a Self, other: &'a Self| {
            let is_in_other =
                move |part: &Arc<SharePart>| other.parts.get(&part.partition).is_some_and(|it| Arc::ptr_eq(it, part));
            share
                .parts
                .values()
                .filter(move |part| !is_in_other(part))
                .flat_map(|part| &part.checks)
                .map(|check| check.key)
        };
        only_in(self, other).chain(only_in(other, self))
    }
}
