//! qu's own problems in the replicated state. The leader raises and clears them, and they are routed like outages.

use std::{collections::BTreeMap, sync::Arc};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::State;
use crate::{
    engine::{
        self_monitoring::{Problem, ProblemKind},
        verdict::{Dissenter, Verdict},
    },
    model::{Alert, Health, ItemKey, Outcome, ProblemSummary, Source, Vote},
};

/// The problems that are raised, and the cleared ones whose notifications may still be pending.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Problems {
    /// How many keys have been given out. They count down from `u64::MAX`, so they never collide with a check's.
    #[serde(rename = "issued")]
    keys_issued: u64,
    #[serde(rename = "all")]
    by_key: BTreeMap<ItemKey, TrackedProblem>,
}

/// A problem in the form that routing needs: with a verdict, which is down while the problem is raised.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TrackedProblem {
    #[serde(rename = "topic")]
    pub kind: ProblemKind,
    #[serde(rename = "check")]
    pub summary: Arc<ProblemSummary>,
    pub verdict: Arc<Verdict>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub dissenters: Vec<Dissenter>,
}

impl TrackedProblem {
    pub fn source(&self) -> Source {
        Source::Problem(self.summary.clone())
    }

    fn is_raised(&self) -> bool {
        self.verdict.health == Health::Down
    }
}

impl Problems {
    pub fn get(&self, key: ItemKey) -> Option<&TrackedProblem> {
        self.by_key.get(&key)
    }

    pub fn keys(&self) -> impl Iterator<Item = ItemKey> {
        self.by_key.keys().copied()
    }

    pub fn raised(&self) -> impl Iterator<Item = &TrackedProblem> {
        self.by_key.values().filter(|problem| problem.is_raised())
    }

    /// Raises a problem and returns its key, which stays the same while one of its kind is tracked.
    fn raise(&mut self, problem: &Problem, at: Timestamp) -> ItemKey {
        let key = self.key_of(&problem.kind).unwrap_or_else(|| self.new_key());
        let verdict = Verdict::new(Health::Down, Health::Up, at, problem.as_votes());
        let mut tracked = TrackedProblem {
            kind: problem.kind.clone(),
            summary: Arc::new(problem.summary()),
            verdict: Arc::new(verdict),
            dissenters: problem.dissenters.clone(),
        };
        // Dissent is raised again when its checks change. It is still the same problem, with the same title and start.
        if let Some(earlier) = self.by_key.get(&key)
            && earlier.is_raised()
            && matches!(earlier.kind, ProblemKind::Dissent(_))
        {
            tracked.summary = earlier.summary.clone();
            Arc::make_mut(&mut tracked.verdict).since = earlier.verdict.since;
        }
        self.by_key.insert(key, tracked);
        key
    }

    /// Clears the problems of these kinds, and returns their keys.
    fn clear(&mut self, kinds: &[ProblemKind], at: Timestamp) -> Vec<ItemKey> {
        let mut cleared = Vec::new();
        for (key, problem) in self.by_key.iter_mut().filter(|(_, problem)| kinds.contains(&problem.kind)) {
            let verdict = Verdict::new(Health::Up, Health::Down, at, Vec::new());
            problem.verdict = Arc::new(verdict);
            cleared.push(*key);
        }
        cleared
    }

    fn key_of(&self, kind: &ProblemKind) -> Option<ItemKey> {
        self.by_key.iter().find(|(_, problem)| problem.kind == *kind).map(|(key, _)| *key)
    }

    fn new_key(&mut self) -> ItemKey {
        self.keys_issued += 1;
        ItemKey(u64::MAX - self.keys_issued)
    }
}

impl Problem {
    /// How notifications refer to this problem.
    pub fn summary(&self) -> ProblemSummary {
        ProblemSummary { slug: self.kind.slug(), title: self.title.clone() }
    }

    /// A single failing vote, from a node named `qu`, that carries the problem's detail into notifications.
    pub fn as_votes(&self) -> Vec<Vote> {
        vec![Vote { node: "qu".parse().expect("a valid id"), location: None, outcome: Outcome::fail(&self.detail) }]
    }
}

impl State {
    /// Raises and clears problems, and queues their notifications.
    pub(super) fn update_problems(&mut self, raised: &[Problem], cleared: &[ProblemKind], at: Timestamp) {
        // Problems that were cleared earlier can go once the outbox is done with them.
        self.problems.by_key.retain(|key, problem| problem.is_raised() || !self.outbox.alerts_of(*key).is_empty());
        let mut changed: Vec<ItemKey> = raised.iter().map(|problem| self.problems.raise(problem, at)).collect();
        changed.extend(self.problems.clear(cleared, at));
        self.route_all(changed, at);
    }

    /// The enabled alerts that report qu's own problems.
    pub fn cluster_alerts(&self) -> impl Iterator<Item = (ItemKey, &Arc<Alert>)> {
        self.config.alerts.iter().filter(|(_, alert)| alert.cluster_alerts && !alert.disabled)
    }

    /// The alerts that a problem is routed to. An alert is never notified of its own delivery failures.
    pub(super) fn alerts_for_problem(&self, problem: &ProblemSummary) -> Vec<(ItemKey, Arc<Alert>)> {
        let is_of_kind = |kind: ProblemKind| kind.slug() == problem.slug;
        let mut alerts: BTreeMap<ItemKey, &Arc<Alert>> =
            self.cluster_alerts().filter(|(key, _)| !is_of_kind(ProblemKind::Channel(*key))).collect();
        // Nodes that fail every canary stop voting, so no check alerts. Fall back on the canaries' alerts to report it.
        if alerts.is_empty() && is_of_kind(ProblemKind::CanariesFailing) {
            let canaries = self.config.checks.iter().filter(|(_, check)| check.canary);
            alerts.extend(canaries.flat_map(|(_, canary)| self.config.alerts_of(canary)));
        }
        alerts.into_iter().map(|(key, alert)| (key, alert.clone())).collect()
    }
}
