//! When something that is wrong with qu itself has lasted long enough to tell, and when it is over.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};

use crate::model::{FeatureLevel, Key, Location, NodeId};

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Topic {
    Blind,
    BlindPeer(NodeId),
    DeadPeer(NodeId),
    Location(Location),
    Channel(Key),
    UnknownChecks,
    /// The Kubernetes operator cannot sync everything.
    Operator,
    Clock(NodeId),
    /// Never replicated: each node says it for itself.
    NoQuorum(NodeId),
    /// Never replicated, since nothing can be.
    CannotCommit,
}

impl Topic {
    /// The lowest feature level at which it may be replicated.
    pub fn level(&self) -> FeatureLevel {
        if matches!(self, Self::Clock(_) | Self::Operator) { FeatureLevel::V2 } else { FeatureLevel::V1 }
    }

    pub fn slug(&self) -> String {
        match self {
            Self::Blind => "blind".into(),
            Self::BlindPeer(node) => format!("blind/{node}"),
            Self::DeadPeer(node) => format!("peer/{node}"),
            Self::Location(location) => format!("location/{location}"),
            Self::Channel(key) => format!("alert/{}", key.0),
            Self::UnknownChecks => "unknown".into(),
            Self::Operator => "operator".into(),
            Self::Clock(node) => format!("clock/{node}"),
            Self::NoQuorum(node) => format!("quorum/{node}"),
            Self::CannotCommit => "commit".into(),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Worry {
    pub topic: Topic,
    pub title: String,
    pub detail: String,
}

pub struct Watchman {
    delay: Duration,
    /// Since when each topic has been otherwise than the replicated state says.
    differing: BTreeMap<Topic, Instant>,
    unknown_since: Option<BTreeMap<Key, Instant>>,
}

impl Watchman {
    pub fn new(delay: Duration) -> Self {
        Self { delay, differing: BTreeMap::new(), unknown_since: None }
    }

    /// What to raise, and what to clear. Clearing waits too, since a new master takes a moment to learn how things are.
    pub fn review(
        &mut self,
        mut present: Vec<Worry>,
        mut raised: Vec<Topic>,
        now: Instant,
    ) -> (Vec<Worry>, Vec<Topic>) {
        let all_raised = raised.clone();
        raised.retain(|topic| present.iter().all(|worry| worry.topic != *topic));
        present.retain(|worry| !all_raised.contains(&worry.topic));
        let before = std::mem::take(&mut self.differing);
        let mut has_lasted = |topic: &Topic, wait: Duration| {
            now - *self.differing.entry(topic.clone()).or_insert(*before.get(topic).unwrap_or(&now)) >= wait
        };
        present.retain(|Worry { topic, .. }| match topic {
            Topic::Blind => has_lasted(topic, self.delay / 6),
            Topic::UnknownChecks => true,
            _ => has_lasted(topic, self.delay),
        });
        raised.retain(|topic| has_lasted(topic, self.delay / 3));
        (present, raised)
    }

    /// Those of the unknown checks that have been so for five delays. If that is raised already, a new master believes it.
    pub fn long_unknown(&mut self, unknown: impl Iterator<Item = Key>, is_raised: bool, now: Instant) -> Vec<Key> {
        let (limit, before) = (self.delay * 5, self.unknown_since.take());
        let due = |key: &Key| match &before {
            None if is_raised => now,
            before => before.as_ref().and_then(|before| before.get(key).copied()).unwrap_or(now + limit),
        };
        let all = self.unknown_since.insert(unknown.map(|key| (key, due(&key))).collect());
        all.iter().filter(|(_, due)| **due <= now).map(|(key, _)| *key).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_lasts_is_raised_or_cleared() {
        let (mut watchman, start, topic) =
            (Watchman::new(Duration::from_secs(60)), Instant::now(), Topic::Channel(Key(1)));
        let (mut is_raised, mut changes) = (false, Vec::new());
        for second in 0..300 {
            let is_present = matches!(second, 0..58 | 60..130 | 145..200);
            let present = Vec::from_iter(is_present.then(|| Worry {
                topic: topic.clone(),
                title: String::new(),
                detail: String::new(),
            }));
            let (up, down) = watchman.review(
                present,
                Vec::from_iter(is_raised.then(|| topic.clone())),
                start + Duration::from_secs(second),
            );
            if up.len() + down.len() > 0 {
                is_raised = !up.is_empty();
                changes.push((second, is_raised));
            }
        }
        assert_eq!(changes, [(120, true), (220, false)]);
    }
}
