//! Votes in, verdicts out: freshness, majority and two rounds of hysteresis. See `DESIGN.md` beside this file.

mod check_state;
mod push_deadlines;
#[cfg(test)]
mod tests;
mod voting;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use self::check_state::CheckState;
pub use self::{
    push_deadlines::PushDeadlines,
    voting::{LocationNodes, VotingNodes},
};
use super::probe_budget::ProbeBudget;
use crate::model::{Check, Health, ItemKey, Location, NodeId, Outcome, ProbeDetails, Vote, VoteView, is_default};

/// A few checks that cannot be settled must not make all the others look stale for longer than this.
const RECONFIRM_TIMEOUT: Duration = Duration::from_secs(120);

/// The replicated state of a check.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Verdict {
    pub health: Health,
    pub previous: Health,
    pub since: Timestamp,
    /// As of the last flip, or of the last change of a vote that lasted.
    pub votes: Vec<Vote>,
}

/// A probe's result on its way to the master.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ResultReport {
    pub check: ItemKey,
    pub revision: u64,
    pub outcome: Outcome,
    #[serde(rename = "evidence")]
    pub details: ProbeDetails,
    /// An age, not a time, so that freshness does not depend on anyone's clock being right.
    #[serde(default, skip_serializing_if = "is_default")]
    pub age_ms: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub round: Option<u64>,
}

/// The master's request that every node probe a check now.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct RoundRequest {
    pub check: ItemKey,
    pub revision: u64,
    pub round: u64,
}

/// A verdict to commit.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Decision {
    pub check: ItemKey,
    pub revision: u64,
    pub health: Health,
    pub votes: Vec<Vote>,
}

/// How one check stands with the master.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct VerdictExplanation {
    pub results: Vec<NodeResult>,
    /// Sentences for people.
    pub reasoning: Vec<String>,
}

/// One node's latest result.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct NodeResult {
    #[serde(flatten)]
    pub vote: VoteView,
    #[serde(flatten)]
    pub details: ProbeDetails,
    pub age_ms: u64,
}

/// Whoever a report comes from.
pub struct Reporter {
    pub node: NodeId,
    pub location: Location,
    /// It votes in Raft too, and so on checks that name no location.
    pub is_member: bool,
}

/// What the cases share: who may vote, and what they want done.
#[derive(Default)]
struct EvalContext {
    voting_nodes: VotingNodes,
    budget: ProbeBudget,
    last_round: u64,
    round_requests: Vec<RoundRequest>,
    decisions: Vec<Decision>,
    /// The checks whose replicated verdict dates from before a break, and has not been borne out or replaced.
    unconfirmed: BTreeSet<ItemKey>,
}

/// The master's count of all checks. A report costs O(nodes + log checks).
pub struct Evaluator {
    context: EvalContext,
    /// Boxed, since keys that only ascend leave the tree's nodes half empty.
    checks: BTreeMap<ItemKey, Box<CheckState>>,
    timers: BTreeSet<(Instant, ItemKey)>,
    confirm_by: Option<Instant>,
}

impl Evaluator {
    /// `seed` keeps this master's round numbers apart from its predecessors'.
    pub fn new(seed: u64) -> Self {
        let court = EvalContext { last_round: seed, ..EvalContext::default() };
        Self { context: court, checks: BTreeMap::new(), timers: BTreeSet::new(), confirm_by: None }
    }

    pub fn set_voting_nodes(&mut self, electorate: VotingNodes) {
        self.context.voting_nodes = electorate;
    }

    /// Starts counting a check from its replicated verdict, unless this revision is being counted already.
    pub fn put(
        &mut self,
        key: ItemKey,
        revision: u64,
        check: &Arc<Check>,
        verdict: Option<&Verdict>,
        grace: Duration,
        now: Instant,
    ) {
        let is_unconfirmed = self.context.unconfirmed.contains(&key);
        if let Some(case) = self.checks.get_mut(&key).filter(|case| case.revision == revision) {
            case.committed_health = verdict.map_or(Health::Unknown, |verdict| verdict.health);
            if is_unconfirmed {
                self.evaluate(key, now);
            }
            return;
        }
        self.remove(key);
        if is_unconfirmed {
            self.context.unconfirmed.insert(key);
        }
        self.context.budget.put(key, None, check.interval.0);
        let case = CheckState::new(key, revision, check.clone(), verdict, grace, now);
        self.timers.insert((case.wake_at, key));
        self.checks.insert(key, case.into());
    }

    pub fn remove(&mut self, key: ItemKey) {
        if let Some(case) = self.checks.remove(&key) {
            self.timers.remove(&(case.wake_at, key));
            self.context.budget.remove(key);
            self.context.unconfirmed.remove(&key);
        }
    }

    pub fn keys(&self) -> impl Iterator<Item = ItemKey> {
        self.checks.keys().copied()
    }

    pub fn record_result(&mut self, voter: &Reporter, report: ResultReport, now: Instant) {
        let Some(case) = self.checks.get_mut(&report.check).filter(|case| case.revision == report.revision) else {
            return;
        };
        let key = report.check;
        case.record_result(voter, report, &mut self.context.budget, now);
        self.evaluate(key, now);
    }

    /// Handles the timers that are due.
    pub fn tick(&mut self, now: Instant) {
        while let Some(&(_, key)) = self.timers.first().filter(|(due, _)| *due <= now) {
            self.evaluate(key, now);
        }
        for key in self.context.budget.take_granted(now) {
            self.checks.entry(key).and_modify(|case| case.request_probes(&mut self.context, now));
            self.evaluate(key, now);
        }
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.timers.first().map(|&(due, _)| due).into_iter().chain(self.context.budget.next_due()).min()
    }

    pub fn take_round_requests(&mut self) -> Vec<RoundRequest> {
        std::mem::take(&mut self.context.round_requests)
    }

    /// No check is in a batch twice, so a batch that is committed twice does no more than once.
    pub fn take_decisions(&mut self, most: usize) -> Vec<Decision> {
        let mut seen = BTreeSet::new();
        let distinct =
            self.context.decisions.iter().take(most).take_while(|decision| seen.insert(decision.check)).count();
        self.context.decisions.drain(..distinct).collect()
    }

    /// Has a round called as soon as the retry interval allows, whatever the budget: a notification waits for it.
    pub fn request_urgent_round(&mut self, key: ItemKey, now: Instant) {
        self.checks.entry(key).and_modify(|case| case.request_urgent_round());
        self.evaluate(key, now);
    }

    /// Whether a round that began at `since` or later has found the check not to be down. One that is not counted is clear.
    pub fn has_passed_round_since(&self, key: ItemKey, since: Instant) -> bool {
        self.checks.get(&key).is_none_or(|case| case.passed_round_at >= Some(since))
    }

    /// For a master that is new, or has been without quorum: every verdict is in question until fresh results bear it out.
    pub fn reconfirm(&mut self, now: Instant) {
        self.confirm_by = Some(now + RECONFIRM_TIMEOUT);
        let unconfirmed = self.checks.iter().filter(|(_, case)| !case.is_confirmed(&self.context.voting_nodes, now));
        self.context.unconfirmed = unconfirmed.map(|(key, _)| *key).collect();
    }

    /// Whether the replicated verdicts are current again, after [`Self::reconfirm`].
    pub fn is_confirmed(&self, now: Instant) -> bool {
        self.context.unconfirmed.is_empty() || self.confirm_by <= Some(now)
    }

    pub fn explain(&self, key: ItemKey, now: Instant) -> Option<VerdictExplanation> {
        Some(self.checks.get(&key)?.explain(&self.context.voting_nodes, now))
    }

    /// Each check's fresh votes.
    pub fn votes(&self, from: ItemKey, now: Instant) -> impl Iterator<Item = (ItemKey, Vec<Vote>)> {
        self.checks.range(from..).map(move |(key, case)| (*key, case.fresh_votes(now)))
    }

    fn evaluate(&mut self, key: ItemKey, now: Instant) {
        let Some(case) = self.checks.get_mut(&key) else { return };
        self.timers.remove(&(case.wake_at, key));
        case.evaluate(&mut self.context, now);
        self.timers.insert((case.wake_at, key));
        if self.context.unconfirmed.contains(&key) && case.is_confirmed(&self.context.voting_nodes, now) {
            self.context.unconfirmed.remove(&key);
        }
    }
}
