//! The status of every check, produced while it is serialized. Building 100,000 statuses first would take about 70 MiB.

use std::{collections::HashMap, sync::Arc};

use serde::{Serialize, Serializer, ser::SerializeSeq};

use crate::{
    cluster::{CHECKS_PER_READ, raft::Replica},
    model::{ItemKey, Scope, VoteCount},
    protocol::status::CheckStatus,
};

/// A list that serializes like a `Vec<CheckStatus>`. The default is empty, for a node that is in no cluster.
#[derive(Default)]
pub struct CheckListing {
    replica: Option<Arc<Replica>>,
    /// The leader's current counts, which replace those of the last verdict.
    counts: HashMap<ItemKey, VoteCount>,
    scope: Scope,
}

impl CheckListing {
    pub(super) fn new(replica: Arc<Replica>, counts: HashMap<ItemKey, VoteCount>) -> Self {
        Self { replica: Some(replica), counts, scope: Scope::All }
    }

    /// Leaves out the checks that are not in `scope`.
    pub fn within(self, scope: Scope) -> Self {
        Self { scope, ..self }
    }

    /// The statuses of those of `keys` that exist. The state is locked for only a few at a time.
    pub(super) fn statuses(&self, keys: &[ItemKey]) -> impl Iterator<Item = CheckStatus> {
        keys.chunks(CHECKS_PER_READ).flat_map(|keys| self.read_statuses(keys))
    }

    fn read_statuses(&self, keys: &[ItemKey]) -> Vec<CheckStatus> {
        let Some(replica) = &self.replica else { return Vec::new() };
        let state = replica.read();
        let statuses = keys.iter().filter_map(|key| {
            let mut status = CheckStatus::of(&state, *key).filter(|status| self.scope.contains(&status.name))?;
            if let Some(count) = self.counts.get(key) {
                status.count = count.clone();
            }
            Some(status)
        });
        statuses.collect()
    }
}

impl Serialize for CheckListing {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut list = serializer.serialize_seq(None)?;
        if let Some(replica) = &self.replica {
            let keys: Vec<ItemKey> = replica.read().config.checks.iter().map(|(key, _)| key).collect();
            for status in self.statuses(&keys) {
                list.serialize_element(&status)?;
            }
        }
        list.end()
    }
}
