//! qu's own problems, and the delays after which the leader raises and clears them.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};

use super::verdict::{Dissenter, Place};
use crate::model::{FeatureLevel, ItemKey, Location, NodeId};

/// What a problem of qu itself is about. At most one problem of each kind is raised at a time.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ProblemKind {
    /// A majority of the live nodes that probe fail every canary.
    #[serde(rename = "blind")]
    CanariesFailing,
    /// One node fails every canary, and so does not vote.
    #[serde(rename = "blind_peer")]
    CanariesFailingOn(NodeId),
    /// A member is not live.
    DeadPeer(NodeId),
    /// A location that checks name has no live node.
    Location(Location),
    /// A location that only Kubernetes resources name has no live node, and is unknown or private to a namespace.
    TenantLocation(Location),
    /// An alert cannot deliver its notifications.
    Channel(ItemKey),
    /// Some checks have had no verdict for a long time.
    UnknownChecks,
    /// The Kubernetes operator cannot sync everything.
    Operator,
    /// A node's clock is wrong.
    Clock(NodeId),
    /// The nodes in one place keep failing checks that the other nodes pass.
    Dissent(Place),
    /// A node has no quorum. This is never replicated: each node reports it for itself.
    NoQuorum(NodeId),
    /// The cluster commits nothing, so this is never replicated either.
    CannotCommit,
}

impl ProblemKind {
    /// The lowest feature level at which it may be replicated.
    pub fn level(&self) -> FeatureLevel {
        if matches!(self, Self::Clock(_) | Self::Operator | Self::Dissent(_) | Self::TenantLocation(_)) {
            FeatureLevel::V2
        } else {
            FeatureLevel::V1
        }
    }

    /// A stable name for the problem. It is part of ids that are stored and sent, so it must not change.
    pub fn slug(&self) -> String {
        match self {
            Self::CanariesFailing => "blind".into(),
            Self::CanariesFailingOn(node) => format!("blind/{node}"),
            Self::DeadPeer(node) => format!("peer/{node}"),
            Self::Location(location) => format!("location/{location}"),
            Self::TenantLocation(location) => format!("tenant-location/{location}"),
            Self::Channel(key) => format!("alert/{}", key.0),
            Self::UnknownChecks => "unknown".into(),
            Self::Operator => "operator".into(),
            Self::Clock(node) => format!("clock/{node}"),
            Self::Dissent(Place::Location(location)) => format!("dissent/location/{location}"),
            Self::Dissent(Place::Zone(zone)) => format!("dissent/zone/{zone}"),
            Self::Dissent(Place::Node(node)) => format!("dissent/node/{node}"),
            Self::NoQuorum(node) => format!("quorum/{node}"),
            Self::CannotCommit => "commit".into(),
        }
    }
}

/// A problem of qu itself, with the text of its notification.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Problem {
    #[serde(rename = "topic")]
    pub kind: ProblemKind,
    pub title: String,
    pub detail: String,
    /// For dissent, some of the nodes and checks concerned. They tell the next leader what must pass for it to end.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub dissenters: Vec<Dissenter>,
}

impl Problem {
    pub fn new(kind: ProblemKind, title: impl Into<String>, detail: impl Into<String>) -> Self {
        Self { kind, title: title.into(), detail: detail.into(), dissenters: Vec::new() }
    }
}

/// Debounces the problems that the leader observes, so that only lasting ones are raised or cleared.
pub struct SelfMonitor {
    /// How long a problem must last to be raised. The other waits are derived from it.
    delay: Duration,
    /// For each problem whose presence differs from the replicated state, when the difference began.
    changed_since: BTreeMap<ProblemKind, Instant>,
    /// When each unknown check will have been unknown for too long. `None` before the first observation.
    unknown_deadlines: Option<BTreeMap<ItemKey, Instant>>,
}

impl SelfMonitor {
    pub fn new(delay: Duration) -> Self {
        Self { delay, changed_since: BTreeMap::new(), unknown_deadlines: None }
    }

    /// Compares the `present` problems with the `raised` ones, and returns those to raise and those to clear.
    ///
    /// Clearing is delayed too, since a new leader takes a moment to learn which problems are present.
    pub fn debounce(
        &mut self,
        present: Vec<Problem>,
        raised: Vec<ProblemKind>,
        now: Instant,
    ) -> (Vec<Problem>, Vec<ProblemKind>) {
        // A difference that is not seen again in this call starts from zero the next time.
        let previous = std::mem::take(&mut self.changed_since);
        let mut has_lasted = |kind: &ProblemKind, wait: Duration| {
            let since = previous.get(kind).copied().unwrap_or(now);
            self.changed_since.insert(kind.clone(), since);
            now - since >= wait
        };

        let is_present = |kind: &ProblemKind| present.iter().any(|problem| problem.kind == *kind);
        let gone = raised.iter().filter(|kind| !is_present(kind));
        let to_clear = gone.filter(|kind| has_lasted(kind, self.delay / 3)).cloned().collect();

        let new = present.into_iter().filter(|problem| !raised.contains(&problem.kind));
        let to_raise = new.filter(|problem| match &problem.kind {
            ProblemKind::CanariesFailing => has_lasted(&problem.kind, self.delay / 6),
            // `long_unknown` has waited already.
            ProblemKind::UnknownChecks => true,
            kind => has_lasted(kind, self.delay),
        });
        (to_raise.collect(), to_clear)
    }

    /// Returns the checks in `unknown` that have been unknown for five times the delay.
    ///
    /// `is_raised` says that this problem is raised already. A new leader then assumes that the checks which it first
    /// finds unknown have been so for long enough.
    pub fn long_unknown(
        &mut self,
        unknown: impl Iterator<Item = ItemKey>,
        first_wait: impl Fn(ItemKey) -> Duration,
        is_raised: bool,
        now: Instant,
    ) -> Vec<ItemKey> {
        let is_inherited = is_raised && self.unknown_deadlines.is_none();
        let new_deadline =
            |key| if is_inherited { now } else { now + (self.delay * 5).max(first_wait(key) + self.delay) };
        let previous = self.unknown_deadlines.take().unwrap_or_default();
        let deadlines: BTreeMap<ItemKey, Instant> =
            unknown.map(|key| (key, previous.get(&key).copied().unwrap_or_else(|| new_deadline(key)))).collect();
        let overdue = deadlines.iter().filter(|(_, deadline)| **deadline <= now).map(|(key, _)| *key).collect();
        self.unknown_deadlines = Some(deadlines);
        overdue
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_lasts_is_raised_or_cleared() {
        let mut monitor = SelfMonitor::new(Duration::from_secs(60));
        let start = Instant::now();
        let problem = Problem::new(ProblemKind::Channel(ItemKey(1)), "", "");
        let mut is_raised = false;
        let mut changes = Vec::new();
        for second in 0..300 {
            let is_present = matches!(second, 0..58 | 60..130 | 145..200);
            let present = if is_present { vec![problem.clone()] } else { Vec::new() };
            let raised = if is_raised { vec![problem.kind.clone()] } else { Vec::new() };
            let (to_raise, to_clear) = monitor.debounce(present, raised, start + Duration::from_secs(second));
            if !to_raise.is_empty() || !to_clear.is_empty() {
                is_raised = !to_raise.is_empty();
                changes.push((second, is_raised));
            }
        }
        assert_eq!(changes, [(120, true), (220, false)]);
    }

    #[test]
    fn a_new_check_has_its_interval_to_get_a_verdict() {
        let (minute, start) = (Duration::from_secs(60), Instant::now());
        let mut monitor = SelfMonitor::new(minute);
        let mut is_stuck = |minutes| {
            !monitor.long_unknown([ItemKey(1)].into_iter(), |_| minute * 10, false, start + minute * minutes).is_empty()
        };
        assert_eq!([0, 10, 11].map(&mut is_stuck), [false, false, true]);
    }
}
