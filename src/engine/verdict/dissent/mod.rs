//! Finds dissent: nodes that keep failing a check which the other nodes pass. The majority vote hides it.
//!
//! Only a check that some node has failed recently has a history here, so a healthy one costs nothing.

mod history;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    time::Instant,
};

use serde::{Deserialize, Serialize};

use self::history::{DissentHistory, NodeHistory, VoteStatus};
use super::{Evaluator, Reporter, ResultReport, VotingNodes, check_state::CheckState};
use crate::model::{Check, Health, ItemKey, Location, NodeId};

/// The limit on [`Dissent::examples`].
const MAX_EXAMPLES: usize = 20;

/// Where dissenting nodes are. All dissent in one place is one problem.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Place {
    Location(Location),
    Zone(String),
    /// A node that has neither a location of its own nor a zone.
    Node(NodeId),
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Location(location) => write!(f, "location {location}"),
            Self::Zone(zone) => write!(f, "zone {zone}"),
            Self::Node(node) => write!(f, "node {node}"),
        }
    }
}

/// A node, and one check on which it dissents.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dissenter {
    pub check: ItemKey,
    pub node: NodeId,
}

/// The dissent in one place.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Dissent {
    pub nodes: BTreeSet<NodeId>,
    /// How many checks it concerns.
    pub checks: usize,
    /// The first few, in the order of the checks' keys.
    pub examples: Vec<Dissenter>,
    /// The detail of a failure of the first example's check. Empty if its latest probes have passed.
    pub error: String,
}

/// What a review needs to know about the cluster.
pub struct DissentContext<'a> {
    /// The place of each member. Any other node is a probe node, whose place is its location.
    pub member_places: BTreeMap<NodeId, Place>,
    /// The nodes whose failures are reported as another problem.
    pub excluded: Vec<NodeId>,
    /// No dissent starts on a silenced check.
    pub is_silenced: &'a dyn Fn(&Check) -> bool,
}

/// The history of each check that some node has failed recently. It outlasts an edit of the check.
#[derive(Default)]
pub(super) struct FailureHistories(BTreeMap<ItemKey, DissentHistory>);

impl FailureHistories {
    /// Records a result of the check in `state`. One that is only slow counts as a pass.
    pub fn record(&mut self, reporter: &Reporter, report: &ResultReport, state: &CheckState) {
        let has_failed = match report.outcome.health() {
            Health::Unknown => return,
            result => state.definition().is_failure(result, report.details.reason),
        };
        let is_hidden_by_vote = matches!(state.committed_health, Health::Up | Health::Degraded);
        if has_failed && is_hidden_by_vote {
            self.0.entry(report.check).or_default();
        }
        let Some(history) = self.0.get_mut(&report.check) else { return };
        if is_hidden_by_vote {
            history.record(&reporter.node, &reporter.location, has_failed);
        } else {
            history.record_during_outage(&reporter.node, has_failed);
        }
    }
}

impl Evaluator {
    /// Takes over the dissent that an earlier leader found. It lasts until these nodes have passed these checks.
    pub fn inherit_dissent(&mut self, place: &Place, examples: &[Dissenter]) {
        let location = if let Place::Location(location) = place { location.clone() } else { Location::default() };
        for Dissenter { check, node } in examples {
            self.failure_histories.0.entry(*check).or_default().assume_dissent(node, &location, place.clone());
        }
    }

    /// Returns the dissent in each place. It reads only the checks that some node has failed recently.
    pub fn review_dissent(&mut self, context: &DissentContext, now: Instant) -> BTreeMap<Place, Dissent> {
        let place_of = |history: &NodeHistory| match context.member_places.get(&history.node) {
            Some(place) => place.clone(),
            None => Place::Location(history.location.clone()),
        };
        let mut found: BTreeMap<Place, Dissent> = BTreeMap::new();
        self.failure_histories.0.retain(|key, history| {
            let Some(state) = self.checks.get(key) else { return false };
            history.prune(|node| vote_status(node, state, &self.context.voting_nodes, &context.excluded, now));
            if history.has_new_dissent() && !(context.is_silenced)(state.definition()) {
                history.start_dissent(place_of);
            }
            let mut counted_in = Vec::new();
            for (node, place) in history.dissenters() {
                let dissent = found.entry(place.clone()).or_default();
                if !counted_in.contains(&place) {
                    counted_in.push(place);
                    dissent.checks += 1;
                }
                dissent.add(*key, node, state, now);
            }
            !history.is_over()
        });
        found
    }
}

impl Dissent {
    fn add(&mut self, check: ItemKey, node: &NodeId, state: &CheckState, now: Instant) {
        if self.checks == 1 && self.error.is_empty() {
            let result = state.latest_results(now).find(|result| result.vote.node == *node);
            self.error = result.map_or("", |result| result.vote.outcome.detail()).to_owned();
        }
        self.nodes.insert(node.clone());
        if self.examples.len() < MAX_EXAMPLES {
            self.examples.push(Dissenter { check, node: node.clone() });
        }
    }
}

fn vote_status(
    NodeHistory { node, location, .. }: &NodeHistory,
    state: &CheckState,
    voting_nodes: &VotingNodes,
    excluded: &[NodeId],
    now: Instant,
) -> VoteStatus {
    let locations = &state.definition().locations;
    let named_location = locations.iter().find(|named| *named == location);
    if !locations.is_empty() && named_location.is_none() {
        return VoteStatus::Gone;
    }
    if !voting_nodes.contains(node, named_location) {
        return if named_location.is_some() { VoteStatus::Replaceable } else { VoteStatus::Gone };
    }
    let mut votes = state.latest_results(now).map(|result| result.vote);
    let has_vote = votes.any(|vote| vote.node == *node && vote.outcome.health() != Health::Unknown);
    if has_vote && !excluded.contains(node) { VoteStatus::Voting } else { VoteStatus::Silent }
}
