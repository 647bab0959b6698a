//! The leader's [`Evaluator`], which turns probe results into verdicts by majority vote, confirmation rounds and
//! failure rates.
//!
//! `DESIGN.md` beside this file explains the rules.

mod check_state;
mod dissent;
mod failure_rate;
mod push_deadlines;
mod requested_rounds;
#[cfg(test)]
mod tests;
mod types;
mod voting;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};

use self::{check_state::CheckState, requested_rounds::RequestedRounds};
pub use self::{
    check_state::{EXTRA_ROUNDS, LatestResult},
    dissent::{Dissent, DissentContext, Dissenter, Place},
    failure_rate::passes_to_normal,
    push_deadlines::PushDeadlines,
    requested_rounds::{RoundProgress, RoundResult},
    types::{Decision, Failure, NodeResult, Reporter, ResultReport, RoundRequest, Verdict, VerdictExplanation},
    voting::{LocationNodes, VotingNodes},
};
use super::{probe_budget::ProbeBudget, sharing::ProbingNodes};
use crate::model::{Check, FeatureLevel, Health, ItemKey, Vote};

/// The time limit of [`Evaluator::reconfirm`], so that a few undecidable checks cannot keep all verdicts stale.
const RECONFIRM_TIMEOUT: Duration = Duration::from_secs(120);
/// The time that a round allows, on top of the probe's timeout, for the request and the result to travel.
const ROUND_SLACK: Duration = Duration::from_secs(3);

/// Counts the votes of all probed checks. A result costs O(nodes + log checks).
///
/// The caller feeds it results and calls [`Self::tick`] at [`Self::next_due`]. After either, it sends what
/// [`Self::take_round_requests`] returns, and commits what [`Self::take_decisions`] returns.
///
/// It drops a shared check once that is up with no recent failure. The caller puts it back when a node reports one.
pub struct Evaluator {
    context: EvalContext,
    /// The values are boxed because ascending keys leave the tree's nodes half empty.
    checks: BTreeMap<ItemKey, Box<CheckState>>,
    /// Each check's `wake_at`.
    timers: BTreeSet<(Instant, ItemKey)>,
    /// The checks whose replicated verdict dates from before [`Self::reconfirm`], and is not yet confirmed or replaced.
    unconfirmed: BTreeSet<ItemKey>,
    reconfirm_deadline: Option<Instant>,
    /// The checks for which [`CheckState::has_unconfirmed_failure`] is true.
    unconfirmed_failures: BTreeSet<ItemKey>,
    requested_rounds: RequestedRounds,
    failure_histories: dissent::FailureHistories,
}

/// What all checks share while they are evaluated: who may vote, the probe budget, and the queues of outputs.
#[derive(Default)]
struct EvalContext {
    voting_nodes: VotingNodes,
    /// Whether the cluster's feature level allows verdicts to have a reason and a failure rate.
    has_level_2: bool,
    /// The cluster's number of probers.
    default_probers: u8,
    budget: ProbeBudget,
    /// The number of the latest round of any check.
    last_round: u64,
    round_requests: Vec<RoundRequest>,
    watch_requests: Vec<ItemKey>,
    decisions: Vec<Decision>,
}

impl EvalContext {
    fn probers_of(&self, check: &Check) -> Option<u8> {
        check.probers(self.default_probers)
    }

    fn next_round_number(&mut self) -> u64 {
        self.last_round = self.last_round.wrapping_add(1);
        self.last_round
    }
}

impl Evaluator {
    /// Round numbers start after `seed`, which keeps them distinct from those of earlier leaders.
    pub fn new(seed: u64) -> Self {
        Self {
            context: EvalContext { last_round: seed, ..EvalContext::default() },
            checks: BTreeMap::new(),
            timers: BTreeSet::new(),
            unconfirmed: BTreeSet::new(),
            reconfirm_deadline: None,
            unconfirmed_failures: BTreeSet::new(),
            requested_rounds: RequestedRounds::default(),
            failure_histories: dissent::FailureHistories::default(),
        }
    }

    pub fn set_voting_nodes(&mut self, voting_nodes: VotingNodes) {
        self.context.voting_nodes = voting_nodes;
    }

    /// Sets how checks are shared. After a change of `default_probers`, the caller must put every check again.
    pub fn set_sharing(&mut self, probing_nodes: &Arc<ProbingNodes>, default_probers: u8) {
        self.context.voting_nodes.probing_nodes = probing_nodes.clone();
        self.context.default_probers = default_probers;
    }

    pub fn voting_nodes(&self) -> &VotingNodes {
        &self.context.voting_nodes
    }

    /// Sets the cluster's feature level. At level 1, failure rates are not judged.
    pub fn set_level(&mut self, level: FeatureLevel) {
        self.context.has_level_2 = level >= FeatureLevel::V2;
    }

    /// Starts evaluating a check from its replicated verdict. `grace` is what remains of its grace period.
    ///
    /// If this revision is being evaluated already, it keeps its votes, and only learns which verdict is committed.
    pub fn put(
        &mut self,
        key: ItemKey,
        revision: u64,
        check: &Arc<Check>,
        verdict: Option<&Verdict>,
        grace: Duration,
        now: Instant,
    ) {
        let is_unconfirmed = self.unconfirmed.contains(&key);
        let probers = self.context.probers_of(check);
        if let Some(state) = self.checks.get_mut(&key)
            && (state.revision, state.prober_count()) == (revision, probers)
        {
            state.committed_health = verdict.map_or(Health::Unknown, |verdict| verdict.health);
            if is_unconfirmed || probers.is_some() {
                self.evaluate(key, now);
            }
            return;
        }
        let previous = self.take(key);
        if is_unconfirmed {
            self.unconfirmed.insert(key);
        }
        self.context.budget.put(key, None, check.interval.0);
        let mut state = CheckState::new(key, revision, check.clone(), verdict, grace, now);
        if let Some(previous) = previous {
            state.continue_from(previous);
        }
        if let Some(probers) = probers {
            state.share_among(probers, now);
            // Its nodes may have to be asked for their results.
            state.wake_at = now;
        }
        self.timers.insert((state.wake_at, key));
        self.checks.insert(key, Box::new(state));
    }

    pub fn contains(&self, key: ItemKey) -> bool {
        self.checks.contains_key(&key)
    }

    pub fn remove(&mut self, key: ItemKey) {
        self.take(key);
    }

    fn take(&mut self, key: ItemKey) -> Option<CheckState> {
        let state = self.checks.remove(&key)?;
        self.timers.remove(&(state.wake_at, key));
        self.context.budget.remove(key);
        self.unconfirmed.remove(&key);
        self.unconfirmed_failures.remove(&key);
        Some(*state)
    }

    pub fn keys(&self) -> impl Iterator<Item = ItemKey> {
        self.checks.keys().copied()
    }

    /// Counts a probe result. One for an unknown check, or for another revision of it, is ignored.
    pub fn record_result(&mut self, reporter: &Reporter, report: ResultReport, now: Instant) {
        let key = report.check;
        let is_shared = self.checks.get(&key).is_some_and(|state| state.prober_count().is_some());
        let reporter = if is_shared { &reporter.on_shared_check() } else { reporter };
        self.requested_rounds.record_result(reporter, &report, now);
        if let Some(state) = self.checks.get_mut(&key)
            && state.revision == report.revision
        {
            // Users probe when they expect failures, as during a deploy, so their probes would distort the rates.
            if !self.requested_rounds.has_requested(&report) {
                self.failure_histories.record(reporter, &report, state);
                state.record_in_rate(reporter, &report, &self.context, now);
            }
            state.record_result(reporter, report, &mut self.context, now);
            self.evaluate(key, now);
        }
    }

    /// Evaluates the checks whose timers are due, and requests the rounds that the budget now allows.
    pub fn tick(&mut self, now: Instant) {
        self.requested_rounds.forget_abandoned(now);
        while let Some(&(due, key)) = self.timers.first()
            && due <= now
        {
            self.evaluate(key, now);
        }
        for key in self.context.budget.take_granted(now) {
            if let Some(state) = self.checks.get_mut(&key) {
                state.request_probes(&mut self.context, now);
            }
            self.evaluate(key, now);
        }
    }

    /// When [`Self::tick`] next has something to do.
    pub fn next_due(&self) -> Option<Instant> {
        let next_timer = self.timers.first().map(|&(due, _)| due);
        [next_timer, self.context.budget.next_due()].into_iter().flatten().min()
    }

    pub fn take_round_requests(&mut self) -> Vec<RoundRequest> {
        for request in &self.context.round_requests {
            self.requested_rounds.note_request(request);
        }
        std::mem::take(&mut self.context.round_requests)
    }

    /// The shared checks whose confirmers must be asked to probe on schedule, and to report every result.
    pub fn take_watch_requests(&mut self) -> Vec<ItemKey> {
        std::mem::take(&mut self.context.watch_requests)
    }

    /// Takes up to `limit` decisions, in order. No check is in a batch twice, which makes committing it idempotent.
    pub fn take_decisions(&mut self, limit: usize) -> Vec<Decision> {
        let decisions = &mut self.context.decisions;
        let mut seen = BTreeSet::new();
        let batch_size = decisions.iter().take(limit).take_while(|decision| seen.insert(decision.check)).count();
        decisions.drain(..batch_size).collect()
    }

    /// Starts a round as soon as the retry interval allows, bypassing the budget, because an inhibition waits for it.
    pub fn request_urgent_round(&mut self, key: ItemKey, now: Instant) {
        if let Some(state) = self.checks.get_mut(&key) {
            state.request_urgent_round();
        }
        self.evaluate(key, now);
    }

    /// Whether the check's last round opened at `since` or later, and found it up or degraded.
    ///
    /// It is true for a check that is not evaluated here, since that has no rounds to wait for.
    pub fn has_passed_round_since(&self, key: ItemKey, since: Instant) -> bool {
        let Some(state) = self.checks.get(&key) else { return true };
        state.passed_round_at.is_some_and(|opened_at| opened_at >= since)
    }

    /// Whether the nodes' latest results from after `since` find the check down or degraded.
    pub fn has_failed_since(&self, key: ItemKey, since: Instant, now: Instant) -> bool {
        let Some(state) = self.checks.get(&key) else { return false };
        let votes = state.latest_results(now).filter(|result| result.age <= now - since).map(|result| result.vote);
        voting::CheckCount::of(votes, state.probers(&self.context.voting_nodes)).result() > Some(Health::Up)
    }

    /// Treats every verdict as unconfirmed until fresh results agree with it or replace it.
    ///
    /// A leader calls this when it is new, or has been without quorum.
    pub fn reconfirm(&mut self, now: Instant) {
        self.reconfirm_deadline = Some(now + RECONFIRM_TIMEOUT);
        let unconfirmed = self.checks.iter().filter(|(_, state)| !state.is_confirmed(&self.context.voting_nodes, now));
        self.unconfirmed = unconfirmed.map(|(key, _)| *key).collect();
    }

    /// Whether the replicated verdicts count as current again after [`Self::reconfirm`].
    pub fn is_confirmed(&self, now: Instant) -> bool {
        self.unconfirmed.is_empty() || self.reconfirm_deadline.is_none_or(|deadline| deadline <= now)
    }

    /// The checks whose probes fail, but that are not down or degraded yet.
    pub fn unconfirmed_failures(&self) -> impl Iterator<Item = ItemKey> {
        self.unconfirmed_failures.iter().copied()
    }

    pub fn explain(&self, key: ItemKey, now: Instant) -> Option<VerdictExplanation> {
        Some(self.checks.get(&key)?.explain(&self.context.voting_nodes, now))
    }

    /// The fresh votes of each check, in the order of their keys, starting at `from`.
    pub fn votes(&self, from: ItemKey, now: Instant) -> impl Iterator<Item = (ItemKey, Vec<Vote>)> {
        self.checks.range(from..).map(move |(key, state)| (*key, state.current_votes(now)))
    }

    /// The fresh results of one check, one for each node.
    pub fn latest_results(&self, key: ItemKey, now: Instant) -> Vec<LatestResult<'_>> {
        self.checks.get(&key).into_iter().flat_map(|state| state.latest_results(now)).collect()
    }

    /// Evaluates one check, and moves its timer.
    fn evaluate(&mut self, key: ItemKey, now: Instant) {
        let Some(state) = self.checks.get_mut(&key) else { return };
        self.timers.remove(&(state.wake_at, key));
        state.evaluate(&mut self.context, now);
        self.timers.insert((state.wake_at, key));
        if state.is_quiet(&self.context.voting_nodes) && !self.requested_rounds.has_round_of(key) {
            return self.remove(key);
        }
        if state.has_unconfirmed_failure() {
            self.unconfirmed_failures.insert(key);
        } else {
            self.unconfirmed_failures.remove(&key);
        }
        if self.unconfirmed.contains(&key) && state.is_confirmed(&self.context.voting_nodes, now) {
            self.unconfirmed.remove(&key);
        }
    }
}
