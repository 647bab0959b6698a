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

use self::check_state::Case;
pub use self::{
    push_deadlines::Vigil,
    voting::{Electorate, Post},
};
use super::probe_budget::Budget;
use crate::model::{Check, Evidence, Health, Key, Location, NodeId, Outcome, ShownVote, Vote, is_default};

/// A few checks that cannot be settled must not make all the others look stale for longer than this.
const CONFIRMATION_TIMEOUT: Duration = Duration::from_secs(120);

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
pub struct Report {
    pub check: Key,
    pub revision: u64,
    pub outcome: Outcome,
    pub evidence: Evidence,
    /// An age, not a time, so that freshness does not depend on anyone's clock being right.
    #[serde(default, skip_serializing_if = "is_default")]
    pub age_ms: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub round: Option<u64>,
}

/// The master's request that every node probe a check now.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct RoundCall {
    pub check: Key,
    pub revision: u64,
    pub round: u64,
}

/// A verdict to commit.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Decision {
    pub check: Key,
    pub revision: u64,
    pub health: Health,
    pub votes: Vec<Vote>,
}

/// How one check stands with the master.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Hearing {
    pub results: Vec<Testimony>,
    /// Sentences for people.
    pub reasoning: Vec<String>,
}

/// One node's latest result.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Testimony {
    #[serde(flatten)]
    pub vote: ShownVote,
    #[serde(flatten)]
    pub evidence: Evidence,
    pub age_ms: u64,
}

/// Whoever a report comes from.
pub struct Voter {
    pub node: NodeId,
    pub location: Location,
    /// It votes in Raft too, and so on checks that name no location.
    pub is_member: bool,
}

/// What the cases share: who may vote, and what they want done.
#[derive(Default)]
struct Court {
    electorate: Electorate,
    budget: Budget,
    last_round: u64,
    calls: Vec<RoundCall>,
    decisions: Vec<Decision>,
    /// The checks whose replicated verdict dates from before a break, and has not been borne out or replaced.
    unconfirmed: BTreeSet<Key>,
}

/// The master's count of all checks. A report costs O(nodes + log checks).
pub struct Tally {
    court: Court,
    /// Boxed, since keys that only ascend leave the tree's nodes half empty.
    cases: BTreeMap<Key, Box<Case>>,
    timers: BTreeSet<(Instant, Key)>,
    confirm_by: Option<Instant>,
}

impl Tally {
    /// `seed` keeps this master's round numbers apart from its predecessors'.
    pub fn new(seed: u64) -> Self {
        let court = Court { last_round: seed, ..Court::default() };
        Self { court, cases: BTreeMap::new(), timers: BTreeSet::new(), confirm_by: None }
    }

    pub fn set_electorate(&mut self, electorate: Electorate) {
        self.court.electorate = electorate;
    }

    /// Starts counting a check from its replicated verdict, unless this revision is being counted already.
    pub fn put(
        &mut self,
        key: Key,
        revision: u64,
        check: &Arc<Check>,
        verdict: Option<&Verdict>,
        grace: Duration,
        now: Instant,
    ) {
        let is_unconfirmed = self.court.unconfirmed.contains(&key);
        if let Some(case) = self.cases.get_mut(&key).filter(|case| case.revision == revision) {
            case.replicated = verdict.map_or(Health::Unknown, |verdict| verdict.health);
            if is_unconfirmed {
                self.advance(key, now);
            }
            return;
        }
        self.remove(key);
        if is_unconfirmed {
            self.court.unconfirmed.insert(key);
        }
        self.court.budget.put(key, None, check.interval.0);
        let case = Case::new(key, revision, check.clone(), verdict, grace, now);
        self.timers.insert((case.wake_at, key));
        self.cases.insert(key, case.into());
    }

    pub fn remove(&mut self, key: Key) {
        if let Some(case) = self.cases.remove(&key) {
            self.timers.remove(&(case.wake_at, key));
            self.court.budget.remove(key);
            self.court.unconfirmed.remove(&key);
        }
    }

    pub fn keys(&self) -> impl Iterator<Item = Key> {
        self.cases.keys().copied()
    }

    pub fn report(&mut self, voter: &Voter, report: Report, now: Instant) {
        let Some(case) = self.cases.get_mut(&report.check).filter(|case| case.revision == report.revision) else {
            return;
        };
        let key = report.check;
        case.hear(voter, report, &mut self.court.budget, now);
        self.advance(key, now);
    }

    /// Handles the timers that are due.
    pub fn tick(&mut self, now: Instant) {
        while let Some(&(_, key)) = self.timers.first().filter(|(due, _)| *due <= now) {
            self.advance(key, now);
        }
        for key in self.court.budget.take_granted(now) {
            self.cases.entry(key).and_modify(|case| case.call_round(&mut self.court, now));
            self.advance(key, now);
        }
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.timers.first().map(|&(due, _)| due).into_iter().chain(self.court.budget.next_due()).min()
    }

    pub fn take_calls(&mut self) -> Vec<RoundCall> {
        std::mem::take(&mut self.court.calls)
    }

    /// No check is in a batch twice, so a batch that is committed twice does no more than once.
    pub fn take_decisions(&mut self, most: usize) -> Vec<Decision> {
        let mut seen = BTreeSet::new();
        let distinct =
            self.court.decisions.iter().take(most).take_while(|decision| seen.insert(decision.check)).count();
        self.court.decisions.drain(..distinct).collect()
    }

    /// Has a round called as soon as the retry interval allows, whatever the budget: a notification waits for it.
    pub fn doubt(&mut self, key: Key, now: Instant) {
        self.cases.entry(key).and_modify(|case| case.doubt());
        self.advance(key, now);
    }

    /// Whether a round that began at `since` or later has found the check not to be down. One that is not counted is clear.
    pub fn is_clear(&self, key: Key, since: Instant) -> bool {
        self.cases.get(&key).is_none_or(|case| case.cleared_at >= Some(since))
    }

    /// For a master that is new, or has been without quorum: every verdict is in question until fresh results bear it out.
    pub fn reconfirm(&mut self, now: Instant) {
        self.confirm_by = Some(now + CONFIRMATION_TIMEOUT);
        let unconfirmed = self.cases.iter().filter(|(_, case)| !case.is_confirmed(&self.court.electorate, now));
        self.court.unconfirmed = unconfirmed.map(|(key, _)| *key).collect();
    }

    /// Whether the replicated verdicts are current again, after [`Self::reconfirm`].
    pub fn is_confirmed(&self, now: Instant) -> bool {
        self.court.unconfirmed.is_empty() || self.confirm_by <= Some(now)
    }

    pub fn hearing(&self, key: Key, now: Instant) -> Option<Hearing> {
        Some(self.cases.get(&key)?.hearing(&self.court.electorate, now))
    }

    /// Each check's fresh votes.
    pub fn votes(&self, from: Key, now: Instant) -> impl Iterator<Item = (Key, Vec<Vote>)> {
        self.cases.range(from..).map(move |(key, case)| (*key, case.votes(now)))
    }

    fn advance(&mut self, key: Key, now: Instant) {
        let Some(case) = self.cases.get_mut(&key) else { return };
        self.timers.remove(&(case.wake_at, key));
        case.advance(&mut self.court, now);
        self.timers.insert((case.wake_at, key));
        if self.court.unconfirmed.contains(&key) && case.is_confirmed(&self.court.electorate, now) {
            self.court.unconfirmed.remove(&key);
        }
    }
}
