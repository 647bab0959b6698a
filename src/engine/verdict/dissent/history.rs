//! The recent results of one check on each node, and the rule by which a node starts and stops dissenting.

use super::Place;
use crate::model::{Location, NodeId};

/// A node is failing if it has failed this many of its last [`FAILING_WINDOW`] probes.
const MIN_FAILURES: u32 = 12;
const FAILING_WINDOW: u32 = 16;
/// How many results the other nodes must have together, so that their passing is no accident.
const MIN_OTHER_RESULTS: u32 = 24;
/// The other nodes may have failed one probe in this many.
const RESULTS_PER_TOLERATED_FAILURE: u32 = 50;
/// The bounds on how many probes in a row a node must pass to have recovered.
const MIN_PASSES_TO_RECOVER: u8 = 12;
const MAX_PASSES_TO_RECOVER: u8 = 60;

/// Whether a node's results count for a check at the moment.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum VoteStatus {
    Voting,
    /// It has no fresh vote, or its failures have another explanation.
    Silent,
    /// It has left a location that the check names. Another node may replace it, as when a pod is recreated.
    Replaceable,
    Gone,
}

/// The recent results of a check that some node has failed.
#[derive(Default)]
pub struct DissentHistory {
    nodes: Vec<NodeHistory>,
}

/// The recent results of one node.
pub struct NodeHistory {
    pub node: NodeId,
    pub location: Location,
    /// Set while the node dissents. It keeps the place that it had at the start, so that its problem stays the same.
    pub dissents_in: Option<Place>,
    /// One bit for each result, set for a failure. The lowest is the newest.
    failures: u32,
    /// How many of those bits are results.
    results: u8,
    passes_in_a_row: u8,
    /// How many passes in a row end the node's failures. Zero if it has recovered, or has not failed.
    passes_to_recover: u8,
}

impl NodeHistory {
    fn record(&mut self, has_failed: bool) {
        self.failures = self.failures << 1 | u32::from(has_failed);
        self.results = (self.results + 1).min(u32::BITS as u8);
        if has_failed {
            // A node that fails again after some passes may do so after a few more, so it has to pass for longer.
            let pause = if self.has_recovered() { 0 } else { self.passes_in_a_row };
            let needed = pause.saturating_mul(4).saturating_add(MIN_PASSES_TO_RECOVER).min(MAX_PASSES_TO_RECOVER);
            self.passes_to_recover = self.passes_to_recover.max(needed);
            self.passes_in_a_row = 0;
        } else {
            self.passes_in_a_row = self.passes_in_a_row.saturating_add(1);
            if self.passes_in_a_row >= self.passes_to_recover {
                self.passes_to_recover = 0;
                self.dissents_in = None;
            }
        }
    }

    fn has_recovered(&self) -> bool {
        self.passes_to_recover == 0
    }

    fn is_dissenting(&self) -> bool {
        self.dissents_in.is_some()
    }

    fn is_failing(&self) -> bool {
        (self.failures & ((1 << FAILING_WINDOW) - 1)).count_ones() >= MIN_FAILURES
    }

    /// Whether it has shown how the check fares at the location of `departed`.
    fn replaces(&self, departed: &Self) -> bool {
        self.location == departed.location && (self.is_dissenting() || self.passes_in_a_row >= MIN_PASSES_TO_RECOVER)
    }
}

impl DissentHistory {
    pub fn record(&mut self, node: &NodeId, location: &Location, has_failed: bool) {
        self.of(node, location).record(has_failed);
    }

    /// Records a result from a time when the check is down or unknown. Only a node that dissents already keeps its
    /// history: the failures of an outage must not look like dissent once it is over.
    pub fn record_during_outage(&mut self, node: &NodeId, has_failed: bool) {
        self.nodes.retain(NodeHistory::is_dissenting);
        if let Some(history) = self.nodes.iter_mut().find(|history| history.node == *node) {
            history.record(has_failed);
        }
    }

    /// Makes a node dissent until it has recovered, because an earlier leader found that it did.
    pub fn assume_dissent(&mut self, node: &NodeId, location: &Location, place: Place) {
        let history = self.of(node, location);
        history.passes_to_recover = history.passes_to_recover.max(MIN_PASSES_TO_RECOVER);
        history.dissents_in = Some(place);
    }

    /// Forgets the nodes whose results no longer count. One that dissents is kept while it may return or be replaced.
    pub fn prune(&mut self, status_of: impl Fn(&NodeHistory) -> VoteStatus) {
        let mut index = 0;
        while let Some(history) = self.nodes.get(index) {
            let is_replacement =
                |other: &NodeHistory| other.replaces(history) && status_of(other) == VoteStatus::Voting;
            let is_kept = match status_of(history) {
                VoteStatus::Voting => true,
                VoteStatus::Silent => history.is_dissenting(),
                VoteStatus::Replaceable => history.is_dissenting() && !self.nodes.iter().any(is_replacement),
                VoteStatus::Gone => false,
            };
            if is_kept {
                index += 1;
            } else {
                self.nodes.remove(index);
            }
        }
    }

    /// Whether some nodes have begun to fail most of their probes, while all the others pass.
    ///
    /// A node between the two prevents it. Failures that wander between the nodes are the target's, and the nodes of
    /// one zone start to dissent together.
    pub fn has_new_dissent(&self) -> bool {
        let undecided = self.nodes.iter().filter(|history| !history.is_dissenting());
        let others = undecided.clone().filter(|history| !history.is_failing());
        let results: u32 = others.clone().map(|history| u32::from(history.results)).sum();
        let failures: u32 = others.map(|history| history.failures.count_ones()).sum();
        let others_pass = results >= MIN_OTHER_RESULTS && failures * RESULTS_PER_TOLERATED_FAILURE <= results;
        others_pass && undecided.clone().any(NodeHistory::is_failing)
    }

    /// Makes every failing node dissent.
    pub fn start_dissent(&mut self, place_of: impl Fn(&NodeHistory) -> Place) {
        for history in self.nodes.iter_mut().filter(|history| history.is_failing() && !history.is_dissenting()) {
            history.dissents_in = Some(place_of(history));
        }
    }

    /// The nodes that dissent, sorted, each with its place.
    pub fn dissenters(&self) -> impl Iterator<Item = (&NodeId, &Place)> {
        self.nodes.iter().filter_map(|history| Some((&history.node, history.dissents_in.as_ref()?)))
    }

    /// Whether every node has recovered, so that there is nothing to remember.
    pub fn is_over(&self) -> bool {
        self.nodes.iter().all(NodeHistory::has_recovered)
    }

    fn of(&mut self, node: &NodeId, location: &Location) -> &mut NodeHistory {
        let index = self.nodes.binary_search_by(|history| history.node.cmp(node)).unwrap_or_else(|index| {
            let history = NodeHistory {
                node: node.clone(),
                location: location.clone(),
                dissents_in: None,
                failures: 0,
                results: 0,
                passes_in_a_row: 0,
                passes_to_recover: 0,
            };
            self.nodes.insert(index, history);
            index
        });
        &mut self.nodes[index]
    }
}
