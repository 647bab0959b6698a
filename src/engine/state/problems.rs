//! qu's own trouble, which the master raises and clears, and which is announced like an outage.

use std::{collections::BTreeMap, sync::Arc};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::State;
use crate::{
    engine::{
        self_monitoring::{Problem, ProblemKind},
        verdict::Verdict,
    },
    model::{Alert, Check, Health, ItemKey, Outcome, Vote},
};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Problems {
    /// Their keys count down from the top, so that none is ever a check's.
    #[serde(rename = "issued")]
    keys_issued: u64,
    #[serde(rename = "all")]
    by_key: BTreeMap<ItemKey, TrackedProblem>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TrackedProblem {
    #[serde(rename = "topic")]
    pub kind: ProblemKind,
    pub check: Arc<Check>,
    pub verdict: Arc<Verdict>,
}

impl Problems {
    pub fn get(&self, key: ItemKey) -> Option<&TrackedProblem> {
        self.by_key.get(&key)
    }

    pub fn keys(&self) -> impl Iterator<Item = ItemKey> {
        self.by_key.keys().copied()
    }

    pub fn raised(&self) -> impl Iterator<Item = &TrackedProblem> {
        self.by_key.values().filter(|concern| concern.verdict.health == Health::Down)
    }

    fn key_of(&self, topic: &ProblemKind) -> Option<ItemKey> {
        self.by_key.iter().find(|(_, concern)| concern.kind == *topic).map(|(key, _)| *key)
    }
}

impl Problem {
    pub fn as_check(&self) -> Check {
        Check::about_qu(&self.kind.slug(), &self.title)
    }

    pub fn as_votes(&self) -> Vec<Vote> {
        "qu".parse()
            .into_iter()
            .map(|node| Vote { node, location: None, outcome: Outcome::fail(&self.detail) })
            .collect()
    }
}

impl State {
    pub(super) fn update_problems(&mut self, raised: &[Problem], cleared: &[ProblemKind], at: Timestamp) {
        let concerns = &mut self.problems;
        concerns.by_key.retain(|key, it| it.verdict.health == Health::Down || !self.outbox.alerts_of(*key).is_empty());
        let mut changed = Vec::new();
        for worry in raised {
            let key = concerns.key_of(&worry.kind).unwrap_or_else(|| {
                concerns.keys_issued += 1;
                ItemKey(u64::MAX - concerns.keys_issued)
            });
            let verdict =
                Verdict { health: Health::Down, previous: Health::Up, since: at, votes: worry.as_votes() }.into();
            concerns
                .by_key
                .insert(key, TrackedProblem { kind: worry.kind.clone(), check: worry.as_check().into(), verdict });
            changed.push(key);
        }
        for (key, concern) in concerns.by_key.iter_mut().filter(|(_, concern)| cleared.contains(&concern.kind)) {
            concern.verdict =
                Verdict { health: Health::Up, previous: Health::Down, since: at, votes: Vec::new() }.into();
            changed.push(*key);
        }
        self.route_all(changed, at);
    }

    /// The alerts that ask for qu's own trouble.
    pub fn cluster_alerts(&self) -> impl Iterator<Item = (ItemKey, &Arc<Alert>)> {
        self.config.alerts.iter().filter(|(_, alert)| alert.cluster_alerts && !alert.disabled)
    }

    pub(super) fn alerts_for_problem(&self, about: &Check) -> Vec<(ItemKey, Arc<Alert>)> {
        let is_about = |topic: ProblemKind| Check::about_qu(&topic.slug(), "").id == about.id;
        let mut audience: BTreeMap<ItemKey, &Arc<Alert>> =
            self.cluster_alerts().filter(|(key, _)| !is_about(ProblemKind::Channel(*key))).collect();
        // Blindness takes the place of pages, so someone must hear of it.
        if audience.is_empty() && is_about(ProblemKind::CanariesFailing) {
            let canaries = self.config.checks.iter().filter(|(_, check)| check.canary);
            audience.extend(canaries.flat_map(|(_, canary)| self.config.alerts_of(canary)));
        }
        audience.into_iter().map(|(key, alert)| (key, alert.clone())).collect()
    }
}
