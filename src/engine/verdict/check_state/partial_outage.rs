//! Partial outages: the nodes' votes on their failure rates, and how those change what the rounds may decide.

use std::time::{Duration, Instant};

use super::{CheckState, StoredVote, sampling::Sampling};
use crate::{
    engine::verdict::{
        EvalContext, Reporter, ResultReport,
        failure_rate::{FailureRate, Sample},
        voting::CheckCount,
    },
    model::{FAILURE_RATE_WORDS, Health, NodeId, Outcome, Vote},
};

/// How many more rounds a change to or from down needs while results alternate.
pub const EXTRA_ROUNDS: u8 = 6;
/// How many of a node's latest results tell whether they alternate.
const RECENT_RESULTS: u8 = 12;
/// With fewer results from each node, a new leader keeps giving the rate that its predecessor committed.
const MIN_RESULTS_FOR_NEW_RATE: u8 = 8;
/// The rate is committed again when it has moved by this many percentage points, divided by the square root of the
/// number of probes. That is at least six standard errors, and 22 points for three nodes.
const MIN_RATE_CHANGE: u32 = 300;
/// The most probes that count in that formula: 64 from each of three nodes. More nodes add no certainty when a target
/// flaps, because they all fail together.
const MAX_INDEPENDENT_PROBES: u32 = 192;
/// With this many passes in a row on every node, the rate comes with their number, so that a fix shows at once.
const MIN_PASSES_TO_MENTION: u8 = 4;
/// With fewer abstentions in a row, a node still votes on its rate. No round confirms that vote, so it must be steady.
const MIN_ABSTENTIONS: u8 = 3;

/// What the leader remembers about a check that has failed recently. Other checks do not have this state.
#[derive(Default)]
pub(super) struct RecentFailures {
    rates: Vec<(NodeId, FailureRate)>,
    /// The latest failure that its node has since replaced with another result.
    pub last_failure: Option<StoredVote>,
    /// The committed rate in percent, during a partial outage.
    pub partial_outage: Option<u8>,
    /// Whether the partial outage began under an earlier leader, whose results are lost.
    is_inherited: bool,
    pub sampling: Sampling,
    /// Whether a probe has passed since the first round of the pending change opened.
    pub has_passed_in_rounds: bool,
    /// Whether a probe has passed since the check went down.
    has_passed_in_outage: bool,
    /// Whether a node has gone from passing to failing since the check went down.
    has_relapsed: bool,
}

/// A failure rate, and the number of probes that it is based on.
struct RateEstimate {
    percent: u8,
    probes: u32,
}

impl RecentFailures {
    /// The state for a check whose replicated verdict has this rate.
    pub fn in_partial_outage(percent: u8) -> Self {
        Self { partial_outage: Some(percent), is_inherited: true, ..Self::default() }
    }

    pub fn rate_of(&self, node: &NodeId) -> FailureRate {
        let known = self.rates.iter().find(|(other, _)| other == node);
        known.map_or_else(|| self.initial_rate(), |(_, rate)| *rate)
    }

    fn initial_rate(&self) -> FailureRate {
        let mut rate = FailureRate::default();
        if self.partial_outage.is_some() {
            rate.assume_high();
        }
        rate
    }

    fn record(&mut self, node: &NodeId, sample: Sample, limit: u8) {
        let has_failed = sample != Sample::Pass;
        let mut rate = self.rate_of(node);
        let has_changed = rate.has_just_failed() != has_failed;
        // A node's first failure is no relapse, though it may come after the decision or reach a new leader.
        self.has_relapsed |= has_failed && rate.has_passed_last(1) && self.has_passed_in_outage;
        self.has_passed_in_outage |= !has_failed;
        self.has_passed_in_rounds |= !has_failed;
        rate.record(sample, limit, self.partial_outage.is_some());
        let needs_results = match self.partial_outage {
            None => !rate.is_high(),
            Some(_) => self.is_inherited && !rate.has_full_window(),
        };
        if has_changed && needs_results {
            self.sampling.ask_for_more();
        }
        match self.rates.iter_mut().find(|(other, _)| other == node) {
            Some((_, stored)) => *stored = rate,
            None => self.rates.push((node.clone(), rate)),
        }
    }

    fn rates(&self) -> impl Iterator<Item = &FailureRate> {
        self.rates.iter().map(|(_, rate)| rate)
    }

    /// Notes that the check has gone down or recovered, which confirms what the latest results meant.
    pub fn note_confirmed_change(&mut self, is_recovery: bool) {
        self.sampling.cancel();
        self.has_passed_in_outage = false;
        self.has_relapsed = false;
        if is_recovery {
            self.rates.iter_mut().for_each(|(_, rate)| rate.note_recovery());
        }
    }
}

impl StoredVote {
    pub(super) fn keeps_abstaining(&self) -> bool {
        self.vote.outcome.health() == Health::Unknown && self.repeats >= MIN_ABSTENTIONS
    }
}

impl CheckState {
    /// Whether the failure rate holds the check degraded or down.
    pub(super) fn is_partial_outage(&self) -> bool {
        self.recent_failures.as_ref().is_some_and(|recent| recent.partial_outage.is_some())
    }

    pub(super) fn judges_rate(&self, context: &EvalContext) -> bool {
        context.has_level_2 && self.check.limits_failure_rate()
    }

    /// Adds a node's result to its failure rate. Abstentions, and failures in the grace period, do not count.
    pub fn record_in_rate(&mut self, reporter: &Reporter, report: &ResultReport, context: &EvalContext, now: Instant) {
        let is_fresh = Duration::from_millis(report.age_ms) <= self.check.result_ttl();
        if !self.judges_rate(context) || !is_fresh || !reporter.votes_on(&self.check) {
            return;
        }
        let health = report.outcome.health();
        let is_in_grace_period = self.health == Health::Unknown && now < self.grace_until;
        let sample = match health {
            Health::Unknown => return,
            Health::Down => Sample::Failure,
            Health::Degraded if self.check.is_failure(health, report.details.reason) => Sample::PartialFailure,
            Health::Degraded | Health::Up => Sample::Pass,
        };
        if is_in_grace_period || (sample == Sample::Pass && self.recent_failures.is_none()) {
            return;
        }
        self.recent_failures.get_or_insert_default().record(
            &reporter.node,
            sample,
            self.check.options.max_failure_rate,
        );
    }

    /// Whether a change from `from` to `to` says that requests, or those to some addresses, no longer fail.
    pub(super) fn is_recovery(&self, from: Health, to: Health) -> bool {
        match (from, to) {
            (Health::Down, Health::Up | Health::Degraded) => true,
            (Health::Degraded, Health::Up) => self.check.options.each_address,
            _ => false,
        }
    }

    /// Starts, changes or ends a partial outage, as the failure rates call for. `latest` is the result of the latest
    /// votes.
    pub(super) fn evaluate_rates(&mut self, context: &mut EvalContext, latest: Option<Health>, now: Instant) {
        let Some(recent) = &mut self.recent_failures else { return };
        recent.rates.retain(|(node, _)| self.votes.iter().any(|stored| stored.vote.node == *node));
        if recent.partial_outage.is_some() {
            self.continue_partial_outage(context, latest, now);
        } else if recent.rates().any(FailureRate::is_high) {
            self.start_partial_outage_if_due(context, latest, now);
        } else if recent.rates().all(FailureRate::is_idle) && recent.sampling.is_idle(now) {
            self.recent_failures = None;
        }
    }

    fn start_partial_outage_if_due(&mut self, context: &mut EvalContext, latest: Option<Health>, now: Instant) {
        // An outage that the rounds are about to confirm is announced as down, without a DEGRADED just before.
        let is_going_down =
            self.health != Health::Down && latest == Some(Health::Down) && self.extra_rounds(Health::Down) == 0;
        if is_going_down || self.count_rate_votes(context) != Some(Health::Degraded) {
            return;
        }
        let percent = self.failure_percent();
        if let Some(recent) = &mut self.recent_failures {
            recent.partial_outage = Some(percent);
            recent.rates.iter_mut().for_each(|(_, rate)| rate.assume_high());
            recent.sampling.cancel();
        }
        // The rounds that have found the check down so far still count.
        let going_down = self.pending_change.filter(|change| change.to == Health::Down);
        self.decide(context, self.health.max(Health::Degraded), now);
        self.pending_change = going_down;
    }

    fn continue_partial_outage(&mut self, context: &mut EvalContext, latest: Option<Health>, now: Instant) {
        match (self.count_rate_votes(context), latest) {
            (Some(Health::Up), Some(latest @ (Health::Up | Health::Degraded))) => {
                self.recent_failures = None;
                self.decide(context, latest, now);
            }
            (Some(found @ (Health::Degraded | Health::Down)), _) if found != self.health => {
                self.decide(context, found, now);
            }
            _ => {}
        }
    }

    /// The health that the failure rates vote for, under the same rules as any other votes.
    fn count_rate_votes(&self, context: &EvalContext) -> Option<Health> {
        let votes: Vec<Vote> = self.votes.iter().map(|stored| self.rate_vote(stored, "")).collect();
        CheckCount::of(votes.iter(), self.confirmers(&context.voting_nodes)).result()
    }

    /// A node's vote on its failure rate. A node that keeps abstaining on its probes abstains here too.
    fn rate_vote(&self, stored: &StoredVote, detail: &str) -> Vote {
        let rate = self.rate_of(stored);
        let is_normal = if self.is_partial_outage() { rate.is_normal() } else { !rate.is_high() };
        let most_fail = if self.health == Health::Down { !rate.few_probes_fail() } else { rate.most_probes_fail() };
        let outcome = if stored.keeps_abstaining() {
            stored.vote.outcome.clone()
        } else if is_normal {
            Outcome::Pass
        } else if most_fail && self.is_partial_outage() {
            Outcome::fail(detail)
        } else {
            Outcome::degraded(detail)
        };
        Vote { node: stored.vote.node.clone(), location: stored.vote.location.clone(), outcome }
    }

    /// The votes that users see now. They also say if the probes have begun to pass, which a stored vote must not,
    /// since it stays when the failures resume.
    pub fn current_votes(&self, now: Instant) -> Vec<Vote> {
        match self.votes.iter().map(|stored| self.rate_of(stored).passes_in_a_row()).min() {
            Some(passes) if passes >= MIN_PASSES_TO_MENTION => {
                self.votes_with_rate(&format!(", but not the last {passes} of any node"), now)
            }
            _ => self.votes_to_store(now),
        }
    }

    /// The votes that a decision stores.
    pub(super) fn votes_to_store(&self, now: Instant) -> Vec<Vote> {
        self.votes_with_rate("", now)
    }

    /// The latest votes. While failures are intermittent, they give the rate, followed by `remark`.
    fn votes_with_rate(&self, remark: &str, now: Instant) -> Vec<Vote> {
        if self.is_partial_outage() {
            let last_failure = self.failures(now).next().map_or("", |stored| stored.vote.outcome.detail());
            let detail = self.with_rate(remark, last_failure);
            return self.fresh(now).map(|stored| self.rate_vote(stored, &detail)).collect();
        }
        let mut votes: Vec<Vote> = self.fresh(now).map(|stored| stored.vote.clone()).collect();
        if self.health == Health::Down && self.is_shared(|rate| rate.runs_in_last(RECENT_RESULTS) > 1) {
            for vote in votes.iter_mut().filter(|vote| vote.outcome.health() == Health::Down) {
                vote.outcome = Outcome::fail(self.with_rate(remark, vote.outcome.detail()));
            }
        }
        votes
    }

    /// For example `31% of recent probes fail: status 500`.
    fn with_rate(&self, remark: &str, detail: &str) -> String {
        let separator = if detail.is_empty() { "" } else { ": " };
        format!("{}{FAILURE_RATE_WORDS}{remark}{separator}{detail}", self.failure_percent())
    }

    /// The percentage of recent probes that fail.
    pub(super) fn failure_percent(&self) -> u8 {
        self.estimate_rate().percent
    }

    /// Whether the rate of a partial outage differs from the committed one by more than chance explains.
    pub(super) fn has_lasting_rate_change(&self) -> bool {
        let Some(committed) = self.recent_failures.as_ref().and_then(|recent| recent.partial_outage) else {
            return false;
        };
        let RateEstimate { percent, probes } = self.estimate_rate();
        u32::from(percent.abs_diff(committed)).pow(2) * probes.min(MAX_INDEPENDENT_PROBES) >= MIN_RATE_CHANGE.pow(2)
    }

    /// The share of the probes that have failed since the failures began, over at most 64 from each node.
    ///
    /// A location from which nothing fails is left out, since one location alone can decide the state.
    fn estimate_rate(&self) -> RateEstimate {
        let Some(recent) = &self.recent_failures else { return RateEstimate { percent: 0, probes: 0 } };
        // A node that never passes says nothing about when the others began to fail.
        let alternating = recent.rates().filter(|rate| rate.failures_in_last(rate.span()) < rate.span().into());
        let span = alternating.map(FailureRate::span).max().or_else(|| recent.rates().map(FailureRate::span).max());
        let span = span.unwrap_or(0);
        if let Some(committed) = recent.partial_outage
            && span < MIN_RESULTS_FOR_NEW_RATE
        {
            return RateEstimate { percent: committed, probes: 0 };
        }
        let failures: u32 = recent.rates().map(|rate| rate.failures_in_last(span)).sum();
        let is_affected = |stored: &&StoredVote| {
            let mut same_location = self.votes.iter().filter(|other| other.vote.location == stored.vote.location);
            same_location.any(|other| self.rate_of(other).failures_in_last(span) > 0)
        };
        let probes = u32::from(span) * self.votes.iter().filter(is_affected).count() as u32;
        RateEstimate { percent: (failures * 100).div_ceil(probes.max(1)).min(100) as u8, probes }
    }

    /// Keeps the result of a vote on single probes from improving the health during a partial outage. Only the failure
    /// rates can do that.
    pub(super) fn limit_improvement(&self, found: Option<Health>) -> Option<Health> {
        match found {
            Some(found) if self.is_partial_outage() && found != Health::Unknown => Some(found.max(self.health)),
            found => found,
        }
    }

    /// How many rounds a change to `to` needs beyond the check's threshold.
    ///
    /// When half of all probes fail, two rounds in a row agree one time in four, so they would prove nothing.
    pub(super) fn extra_rounds(&self, to: Health) -> u8 {
        let Some(recent) = &self.recent_failures else { return 0 };
        let is_intermittent = if to == Health::Down {
            let has_failed_before = recent.rates().any(|rate| rate.has_passed_after_failing(RECENT_RESULTS));
            self.is_partial_outage()
                || (has_failed_before && recent.has_passed_in_rounds)
                || self.is_shared(|rate| rate.runs_in_last(RECENT_RESULTS) > 2)
        } else if !self.is_recovery(self.health, to) {
            false
        } else if self.pending_change.is_some_and(|change| change.was_deferred) {
            // Each deferred round costs up to an interval, which one stray failure does not justify.
            self.is_shared(|rate| rate.runs_in_last(RECENT_RESULTS) > 2)
        } else {
            recent.has_relapsed || recent.rates().any(|rate| rate.runs_in_last(RECENT_RESULTS) > 1)
        };
        if is_intermittent { EXTRA_ROUNDS } else { 0 }
    }

    /// Whether failures come and go on several nodes of a check that is not down.
    pub(super) fn has_intermittent_failures(&self) -> bool {
        self.health != Health::Down && self.is_shared(|rate| rate.has_passed_after_failing(RECENT_RESULTS))
    }

    /// Whether `sign` holds for two nodes, or for the only one.
    fn is_shared(&self, sign: impl Fn(&FailureRate) -> bool) -> bool {
        let Some(recent) = &self.recent_failures else { return false };
        recent.rates().filter(|rate| sign(rate)).count() >= self.votes.len().clamp(1, 2)
    }

    pub(super) fn rate_of(&self, stored: &StoredVote) -> FailureRate {
        self.recent_failures.as_ref().map(|recent| recent.rate_of(&stored.vote.node)).unwrap_or_default()
    }
}
