//! The leader's work for shared checks. It evaluates one only while it is failing or being confirmed, and requests
//! probes only from that check's confirmers.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Instant,
};

use jiff::Timestamp;

use super::{evaluation::Evaluation, probing_nodes::ProbingNodesUpdater};
use crate::{
    cluster::raft::ChangedChecks,
    engine::{
        sharing::{Partition, ProbingNodes, ShareIndex, confirmers, pools_of},
        state::State,
        verdict::{Reporter, ResultReport, RoundRequest, VerdictExplanation},
    },
    model::{Check, Health, ItemKey, NodeId, text::and_list},
};

/// How many checks that have lost all their nodes are taken up in one tick, so that Raft is not delayed.
const UNCOVERED_PER_TICK: usize = 10_000;

/// What the leader knows about sharing, besides the replicated state.
pub struct Sharing {
    pub index: ShareIndex,
    pub updater: ProbingNodesUpdater,
    /// Whether the cluster has a default number of probers, or has had a shared check since all checks were last read.
    pub is_used: bool,
    probing_nodes: Arc<ProbingNodes>,
    default_probers: u8,
    /// The checks that no node probes any more. They must be evaluated, so that they become unknown.
    uncovered: Vec<ItemKey>,
    /// The requests for each node in the node list, until they are sent. A probe node may have yet to find this leader.
    requests: BTreeMap<NodeId, QueuedRequests>,
}

/// What one node is asked to do about shared checks, at most once for each.
#[derive(Default)]
struct QueuedRequests {
    rounds: BTreeMap<ItemKey, RoundRequest>,
    watched: BTreeSet<ItemKey>,
}

impl Sharing {
    pub fn new(now: Instant) -> Self {
        Self {
            index: ShareIndex::default(),
            updater: ProbingNodesUpdater::new(now),
            is_used: false,
            probing_nodes: Arc::default(),
            default_probers: 0,
            uncovered: Vec::new(),
            requests: BTreeMap::new(),
        }
    }

    /// Takes the rounds that a node is to run, and the checks that it is to watch.
    pub fn take_requests(&mut self, node: &NodeId) -> (Vec<RoundRequest>, Vec<ItemKey>) {
        let QueuedRequests { rounds, watched } = self.requests.remove(node).unwrap_or_default();
        (rounds.into_values().collect(), watched.into_iter().collect())
    }
}

impl Evaluation {
    /// Takes in a change of the node list or of the default number of probers, and returns the checks to read again.
    pub(super) fn follow_sharing(&mut self, state: &State, changed: ChangedChecks) -> Vec<ItemKey> {
        let (config, sharing) = (&state.config, &mut self.sharing);
        self.evaluator.set_sharing(&state.probing_nodes, config.probers);
        sharing.is_used |= config.probers > 0;
        let has_new_default = std::mem::replace(&mut sharing.default_probers, config.probers) != config.probers;
        let old_probing_nodes = std::mem::replace(&mut sharing.probing_nodes, state.probing_nodes.clone());
        let has_new_probing_nodes = !Arc::ptr_eq(&old_probing_nodes, &state.probing_nodes);
        if has_new_probing_nodes {
            sharing.requests.retain(|id, _| state.probing_nodes.nodes().iter().any(|node| node.id == *id));
        }
        if has_new_probing_nodes && old_probing_nodes.loses_a_pool_in(&state.probing_nodes) {
            let is_uncovered = |check: &Check| config.probers_of(check).is_some() && !state.probing_nodes.covers(check);
            sharing.uncovered =
                config.checks.iter().filter(|(_, check)| is_uncovered(check)).map(|(key, _)| key).collect();
        }
        if !has_new_default && let ChangedChecks::Only(_) = changed {
            return changed.keys(state, std::iter::empty());
        }

        // Quiet checks are not returned, which keeps the start of a term short however many there are.
        sharing.index.invalidate_all(config);
        sharing.is_used = config.probers > 0;
        let mut keys = Vec::from_iter(self.evaluator.keys().chain(self.push_deadlines.keys()));
        keys.extend(state.verdicts.iter().filter(|(_, verdict)| verdict.health > Health::Up).map(|(key, _)| *key));
        for (key, check) in config.checks.iter() {
            let is_shared = config.probers_of(check).is_some();
            sharing.is_used |= is_shared;
            if !is_shared {
                keys.push(key);
            } else if !state.probing_nodes.covers(check) {
                sharing.uncovered.push(key);
            }
        }
        ChangedChecks::Only(keys).keys(state, std::iter::empty())
    }

    /// Whether a probed check needs no evaluation until a node reports a change.
    pub(super) fn is_quiet(&self, state: &State, key: ItemKey, check: &Check) -> bool {
        state.config.probers_of(check).is_some()
            && !self.evaluator.contains(key)
            && state.health(key) <= Health::Up
            && state.probing_nodes.covers(check)
    }

    /// Starts evaluating a check if it is quiet.
    pub fn activate(&mut self, state: &State, key: ItemKey, now: Instant, time: Timestamp) {
        if !self.evaluator.contains(key) {
            self.put_check(state, key, now, time);
        }
    }

    pub(super) fn activate_uncovered(&mut self, state: &State, now: Instant, time: Timestamp) {
        let rest = self.sharing.uncovered.len().saturating_sub(UNCOVERED_PER_TICK);
        for key in self.sharing.uncovered.split_off(rest) {
            if state.config.checks.get(key).is_some_and(|entry| !state.probing_nodes.covers(&entry.item)) {
                self.activate(state, key, now, time);
            }
        }
    }

    /// Counts a probe result. A pass of a quiet check that is up is ignored.
    pub fn record_result(
        &mut self,
        state: &State,
        reporter: &Reporter,
        report: ResultReport,
        now: Instant,
        time: Timestamp,
    ) {
        let key = report.check;
        if !self.evaluator.contains(key) {
            let is_change = report.outcome.health() != Health::Up || state.health(key) != Health::Up;
            let may_vote = |check: &Check| reporter.on_shared_check().votes_on(check);
            let is_valid = state
                .config
                .checks
                .get(key)
                .is_some_and(|entry| entry.revision == report.revision && may_vote(&entry.item));
            if !is_change || !is_valid {
                return;
            }
            self.put_check(state, key, now, time);
        }
        self.evaluator.record_result(reporter, report, now);
    }

    /// Queues a round of a shared check for its confirmers, or without a `round`, a request to watch it.
    pub(super) fn ask_confirmers(&mut self, state: &State, key: ItemKey, round: Option<RoundRequest>, now: Instant) {
        let Some(check) = state.config.checks.get(key).map(|entry| &entry.item) else { return };
        let Some(probers) = state.config.probers_of(check) else { return };
        for pool in pools_of(check) {
            let nodes = state.probing_nodes.rank(pool, Partition::of(key), confirmers(probers));
            if let Some((location, round)) = pool.zip(round) {
                self.probe_nodes.queue_round(location, round, true, now);
            }
            for node in nodes {
                let requests = self.sharing.requests.entry(node.id.clone()).or_default();
                match round {
                    Some(round) => _ = requests.rounds.insert(key, round),
                    None => _ = requests.watched.insert(key),
                }
            }
        }
    }

    /// For `qu check explain`. `None` for a check that is not probed.
    pub fn explain(&self, state: &State, key: ItemKey, now: Instant) -> Option<VerdictExplanation> {
        let check = &state.config.checks.get(key)?.item;
        let explanation = self.evaluator.explain(key, now);
        let Some(count) = state.config.probers_of(check) else { return explanation };
        let mut explanation = explanation.unwrap_or_else(|| {
            let sentence = if state.health(key) == Health::Up {
                "Its probers are on schedule and report only changes, so its latest probes have passed. \
                 `qu check probe` shows their details."
            } else {
                "Waiting for the first results."
            };
            VerdictExplanation { reasoning: vec![sentence.into()], ..VerdictExplanation::default() }
        });
        let nodes = self.evaluator.voting_nodes();
        explanation.probers = nodes.probers(key, check, Some(count)).all();
        let mut others = nodes.confirmers(key, check, Some(count)).all();
        others.retain(|node| !explanation.probers.contains(node));
        let list = |nodes: &[NodeId]| and_list(&Vec::from_iter(nodes.iter().map(NodeId::to_string)));
        let sentence = match (&explanation.probers[..], &others[..]) {
            ([], _) => return Some(explanation),
            (probers, []) => format!("Probed by {}.", list(probers)),
            (probers, others) => {
                format!("Probed by {}, and to confirm a change also by {}.", list(probers), list(others))
            }
        };
        explanation.reasoning.insert(0, sentence);
        Some(explanation)
    }
}
