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
    model::{Alert, Check, FeatureLevel, Health, ItemKey, Outcome, ProblemSummary, Source, Vote},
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

    fn kind_of(&self, summary: &ProblemSummary) -> Option<&ProblemKind> {
        self.by_key.values().find(|problem| problem.summary.slug == summary.slug).map(|problem| &problem.kind)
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
        let mut alerts: BTreeMap<ItemKey, &Arc<Alert>> = self.cluster_alerts().collect();
        match self.problems.kind_of(problem) {
            Some(ProblemKind::Channel(failing)) => {
                alerts.extend(self.alerts_of_same_tenant(*failing));
                alerts.remove(failing);
            }
            Some(ProblemKind::TenantLocation(location)) => {
                alerts = self.alerts_of_checks(|check| !check.disabled && check.locations.contains(location));
            }
            // Nodes that fail every canary stop voting, so no check alerts. Fall back on the canaries' alerts.
            Some(ProblemKind::CanariesFailing) if alerts.is_empty() => {
                alerts = self.alerts_of_checks(|check| check.canary);
            }
            _ => {}
        }
        alerts.into_iter().map(|(key, alert)| (key, alert.clone())).collect()
    }

    fn alerts_of_checks(&self, is_selected: impl Fn(&Check) -> bool) -> BTreeMap<ItemKey, &Arc<Alert>> {
        let checks = self.config.checks.iter().filter(|(_, check)| is_selected(check));
        checks.flat_map(|(_, check)| self.config.alerts_of(check)).collect()
    }

    /// The alerts that tell a tenant that its alert `failing` fails: its other default alerts or, without any, all
    /// others.
    fn alerts_of_same_tenant(&self, failing: ItemKey) -> Vec<(ItemKey, &Arc<Alert>)> {
        let tenant = self.config.alerts.get(failing).and_then(|entry| entry.item.tenant());
        if tenant.is_none() || self.level < FeatureLevel::V2 {
            return Vec::new();
        }
        // A shared alert may be the channel of another tenant.
        let is_own = |alert: &Alert| alert.tenant() == tenant && alert.namespaces.is_empty();
        let can_notify = |alert: &Alert| is_own(alert) && !alert.disabled && alert.kind().notifies();
        let mut others: Vec<_> =
            self.config.alerts.iter().filter(|(key, alert)| *key != failing && can_notify(alert)).collect();
        if others.iter().any(|(_, alert)| alert.default) {
            others.retain(|(_, alert)| alert.default);
        }
        others
    }
}
