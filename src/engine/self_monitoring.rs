//! When something that is wrong with qu itself has lasted long enough to tell, and when it is over.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};

use crate::model::{FeatureLevel, ItemKey, Location, NodeId};

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ProblemKind {
    #[serde(rename = "blind")]
    CanariesFailing,
    #[serde(rename = "blind_peer")]
    CanariesFailingOn(NodeId),
    DeadPeer(NodeId),
    Location(Location),
    Channel(ItemKey),
    UnknownChecks,
    /// The Kubernetes operator cannot sync everything.
    Operator,
    Clock(NodeId),
    /// Never replicated: each node says it for itself.
    NoQuorum(NodeId),
    /// Never replicated, since nothing can be.
    CannotCommit,
}

impl ProblemKind {
    /// The lowest feature level at which it may be replicated.
    pub fn level(&self) -> FeatureLevel {
        if matches!(self, Self::Clock(_) | Self::Operator) { FeatureLevel::V2 } else { FeatureLevel::V1 }
    }

    pub fn slug(&self) -> String {
        match self {
            Self::CanariesFailing => "blind".into(),
            Self::CanariesFailingOn(node) => format!("blind/{node}"),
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
pub struct Problem {
    #[serde(rename = "topic")]
    pub kind: ProblemKind,
    pub title: String,
    pub detail: String,
}

pub struct SelfMonitor {
    delay: Duration,
    /// Since when each topic has been otherwise than the replicated state says.
    changed_since: BTreeMap<ProblemKind, Instant>,
    unknown_deadlines: Option<BTreeMap<ItemKey, Instant>>,
}

impl SelfMonitor {
    pub fn new(delay: Duration) -> Self {
        Self { delay, changed_since: BTreeMap::new(), unknown_deadlines: None }
    }

    /// What to raise, and what to clear. Clearing waits too, since a new master takes a moment to learn how things are.
    pub fn debounce(
        &mut self,
        mut present: Vec<Problem>,
        mut raised: Vec<ProblemKind>,
        now: Instant,
    ) -> (Vec<Problem>, Vec<ProblemKind>) {
        let all_raised = raised.clone();
        raised.retain(|topic| present.iter().all(|worry| worry.kind != *topic));
        present.retain(|worry| !all_raised.contains(&worry.kind));
        let before = std::mem::take(&mut self.changed_since);
        let mut has_lasted = |topic: &ProblemKind, wait: Duration| {
            now - *self.changed_since.entry(topic.clone()).or_insert(*before.get(topic).unwrap_or(&now)) >= wait
        };
        present.retain(|Problem { kind: topic, .. }| match topic {
            ProblemKind::CanariesFailing => has_lasted(topic, self.delay / 6),
            ProblemKind::UnknownChecks => true,
            _ => has_lasted(topic, self.delay),
        });
        raised.retain(|topic| has_lasted(topic, self.delay / 3));
        (present, raised)
    }

    /// Those of the unknown checks that have been so for five delays. If that is raised already, a new master believes it.
    pub fn long_unknown(
        &mut self,
        unknown: impl Iterator<Item = ItemKey>,
        is_raised: bool,
        now: Instant,
    ) -> Vec<ItemKey> {
        let (limit, before) = (self.delay * 5, self.unknown_deadlines.take());
        let due = |key: &ItemKey| match &before {
            None if is_raised => now,
            before => before.as_ref().and_then(|before| before.get(key).copied()).unwrap_or(now + limit),
        };
        let all = self.unknown_deadlines.insert(unknown.map(|key| (key, due(&key))).collect());
        all.iter().filter(|(_, due)| **due <= now).map(|(key, _)| *key).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_lasts_is_raised_or_cleared() {
        let (mut watchman, start, topic) =
            (SelfMonitor::new(Duration::from_secs(60)), Instant::now(), ProblemKind::Channel(ItemKey(1)));
        let (mut is_raised, mut changes) = (false, Vec::new());
        for second in 0..300 {
            let is_present = matches!(second, 0..58 | 60..130 | 145..200);
            let present = Vec::from_iter(is_present.then(|| Problem {
                kind: topic.clone(),
                title: String::new(),
                detail: String::new(),
            }));
            let (up, down) = watchman.debounce(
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
