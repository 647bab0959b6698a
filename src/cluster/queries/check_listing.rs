//! The status of every check, made while it is written: 100,000 of them at once would take about 70 MiB.

use std::{collections::HashMap, sync::Arc};

use serde::{Serialize, Serializer, ser::SerializeSeq};

use crate::{
    cluster::{CHECKS_PER_READ, Node, raft::Replica},
    model::{ItemKey, VoteCount},
    protocol::status::CheckStatus,
};

/// It is read back as a `Vec<CheckStatus>`. The default is that of a node in no cluster.
#[derive(Default)]
pub struct CheckListing {
    replica: Option<Arc<Replica>>,
    counts: HashMap<ItemKey, VoteCount>,
}

impl Node {
    /// With the master's present counts, if it answers.
    pub async fn check_listing(&self) -> CheckListing {
        CheckListing { replica: Some(self.replica.clone()), counts: self.vote_counts().await }
    }
}

impl CheckListing {
    fn statuses(&self, replica: &Replica, keys: &[ItemKey]) -> Vec<CheckStatus> {
        let state = replica.read();
        let status = |key: &ItemKey| {
            let status = CheckStatus::of(&state, *key)?;
            Some(match self.counts.get(key) {
                Some(count) => CheckStatus { count: count.clone(), ..status },
                None => status,
            })
        };
        keys.iter().filter_map(status).collect()
    }
}

impl Serialize for CheckListing {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut list = serializer.serialize_seq(None)?;
        if let Some(replica) = &self.replica {
            let keys: Vec<ItemKey> = replica.read().config.checks.iter().map(|(key, _)| key).collect();
            for status in keys.chunks(CHECKS_PER_READ).flat_map(|keys| self.statuses(replica, keys)) {
                list.serialize_element(&status)?;
            }
        }
        list.end()
    }
}
