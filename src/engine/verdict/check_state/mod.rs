//! The evaluation of one check: the nodes' latest votes, and when they call for a round or a commit.

mod explain;
mod latest;
mod partial_outage;
mod reason;
mod round;
mod sampling;
mod sharing;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

pub use self::{latest::LatestResult, partial_outage::EXTRA_ROUNDS};
use self::{
    partial_outage::RecentFailures,
    reason::ReasonTracker,
    round::{PendingChange, Round},
    sharing::Sharing,
};
use super::{Decision, EvalContext, Reporter, ResultReport, Verdict, VotingNodes, voting::CheckCount};
use crate::model::{Check, Health, ItemKey, NodeId, ProbeDetails, Vote};

/// How long a check's first `up` waits for the remaining nodes, so that it is committed once, with every vote.
const STRAGGLER_WAIT: Duration = Duration::from_secs(1);
/// How long the result of a scheduled probe may take to reach the leader.
const REPORT_SLACK: Duration = Duration::from_secs(1);
/// How often in a row a node must cast a changed vote before it is committed without a change of health.
const MIN_REPEATS_TO_COMMIT: u8 = 3;
/// The shortest time between two such commits, for a check whose interval is shorter still.
const MIN_VOTE_COMMIT_INTERVAL: Duration = Duration::from_secs(1);

/// What the leader knows about one revision of a check. None of it is replicated.
pub struct CheckState {
    key: ItemKey,
    pub revision: u64,
    check: Arc<Check>,
    /// Set if only some nodes probe it.
    sharing: Option<Sharing>,
    /// The health that was last decided.
    health: Health,
    /// The health in the replicated verdict. It catches up with `health` when the decision is committed.
    pub committed_health: Health,
    /// The votes in the replicated verdict, or in the decision that is about to replace it.
    committed_votes: Vec<(NodeId, Health)>,
    /// The latest vote of each node, sorted by node.
    votes: Vec<StoredVote>,
    /// Until this time, a lack of votes only means that the leader or the check is new.
    warm_up_until: Instant,
    /// Until this time, an unknown check does not go down.
    grace_until: Instant,
    /// When an unknown check that a majority finds up stops waiting for the remaining nodes.
    first_up_deadline: Option<Instant>,
    /// Set when a node's vote changes to disagree with `health`, or an urgent round is requested.
    needs_round: bool,
    /// Whether rounds bypass the budget, because an inhibition with a fixed end waits for their result.
    is_urgent: bool,
    /// The confirmation round that is open.
    round: Option<Round>,
    /// The earliest time to open the next round.
    next_round_allowed: Instant,
    /// The earliest time to request probes. After a deferred round, whose last result may be recent, it is later than
    /// `next_round_allowed`.
    next_request_allowed: Instant,
    /// The earliest time to commit changed votes alone. It bounds the cluster's writes, however fast a node reports.
    next_vote_commit: Instant,
    pending_change: Option<PendingChange>,
    recent_failures: Option<Box<RecentFailures>>,
    reason: ReasonTracker,
    /// When the last round opened, if it found the check up or degraded.
    pub passed_round_at: Option<Instant>,
    /// When the check must be evaluated again, if no result arrives before.
    pub wake_at: Instant,
}

/// One node's latest vote.
struct StoredVote {
    vote: Vote,
    details: ProbeDetails,
    stale_at: Instant,
    /// How often in a row the node has reported this health.
    repeats: u8,
    /// Whether this vote is a reason for the next round.
    is_trigger: bool,
}

impl CheckState {
    pub fn new(
        key: ItemKey,
        revision: u64,
        check: Arc<Check>,
        verdict: Option<&Verdict>,
        grace: Duration,
        now: Instant,
    ) -> Self {
        let warm_up_until = now + check.result_ttl();
        let health = verdict.map_or(Health::Unknown, |verdict| verdict.health);
        let failure_rate = verdict.and_then(|verdict| verdict.failure_rate).filter(|_| check.limits_failure_rate());
        Self {
            key,
            revision,
            check,
            sharing: None,
            health,
            committed_health: health,
            committed_votes: verdict.map(|verdict| health_by_node(&verdict.votes)).unwrap_or_default(),
            votes: Vec::new(),
            warm_up_until,
            grace_until: now + grace,
            first_up_deadline: None,
            needs_round: false,
            is_urgent: false,
            round: None,
            next_round_allowed: now,
            next_request_allowed: now,
            next_vote_commit: now,
            pending_change: None,
            recent_failures: failure_rate.map(|percent| Box::new(RecentFailures::in_partial_outage(percent))),
            reason: ReasonTracker::new(verdict.map(|verdict| verdict.reason).unwrap_or_default()),
            passed_round_at: None,
            wake_at: warm_up_until,
        }
    }

    /// Takes over the recent failures of the check's previous revision, if they are about the same target.
    ///
    /// A partial outage of another target is dropped, so that the rounds can end its incident at once.
    pub fn continue_from(&mut self, previous: Self) {
        let is_comparable = previous.check.target == self.check.target && self.check.limits_failure_rate();
        if !is_comparable {
            self.recent_failures = None;
        } else if previous.is_partial_outage() && self.is_partial_outage() {
            self.recent_failures = previous.recent_failures;
        }
    }

    /// Stores a result as its node's latest vote, unless it is stale or the node has no vote on this check.
    pub fn record_result(
        &mut self,
        reporter: &Reporter,
        report: ResultReport,
        context: &mut EvalContext,
        now: Instant,
    ) {
        let Some(ttl) = self.check.result_ttl().checked_sub(Duration::from_millis(report.age_ms)) else { return };
        let Some(vote) = reporter.vote_on(&self.check, report.outcome.clone()) else { return };
        let health = report.outcome.health();
        if health != Health::Unknown {
            context.budget.put(self.key, report.details.address, self.check.interval.0);
        }

        let counts_in_round = self.round.as_ref().is_some_and(|round| round.accepts(&report, now));
        if counts_in_round && let Some(round) = &mut self.round {
            round.record(vote.clone());
        }

        let position = self.votes.binary_search_by(|stored| stored.vote.node.cmp(&vote.node));
        let repeats = match position.map(|index| &self.votes[index]) {
            Ok(last) if last.vote.outcome.health() == health => last.repeats.saturating_add(1),
            _ => 1,
        };
        // A result that belongs to a round triggers no other, or rounds would follow each other without end.
        let belongs_to_round = counts_in_round || report.round.is_some();
        let disagrees = health != self.health && health != Health::Unknown && !self.is_partial_outage();
        let is_trigger = disagrees && repeats == 1 && !belongs_to_round;
        if is_trigger {
            self.needs_round = true;
        }
        let has_failed = self.check.is_failure(health, report.details.reason);
        let stored = StoredVote { vote, details: report.details, stale_at: now + ttl, repeats, is_trigger };
        match position {
            Ok(index) => {
                let replaced = std::mem::replace(&mut self.votes[index], stored);
                let has_stopped_failing = self.has_failed(&replaced) && !has_failed;
                if has_stopped_failing && let Some(recent) = &mut self.recent_failures {
                    recent.last_failure = Some(replaced);
                }
            }
            Err(index) => {
                // Grow by exactly one, because spare capacity would be multiplied by the number of checks.
                self.votes.reserve_exact(1);
                self.votes.insert(index, stored);
            }
        }
        if context.has_level_2 && health > Health::Up {
            self.observe_reason(now);
        }
    }

    /// Whether it is not down or degraded, although a round has failed or its probes fail now and then.
    pub fn has_unconfirmed_failure(&self) -> bool {
        let has_failed_round = self.pending_change.is_some_and(|change| change.to > Health::Up);
        self.health <= Health::Up && (has_failed_round || self.has_intermittent_failures())
    }

    pub fn request_urgent_round(&mut self) {
        self.needs_round = true;
        self.is_urgent = true;
    }

    /// Whether the nodes' newest results agree with the replicated verdict, and no round or decision is pending.
    pub fn is_confirmed(&self, voting_nodes: &VotingNodes, now: Instant) -> bool {
        // An unknown verdict claims nothing that could be out of date.
        if self.committed_health == Health::Unknown {
            return true;
        }
        let has_pending_round = self.needs_round || self.round.is_some() || self.pending_change.is_some();
        if has_pending_round || self.health != self.committed_health {
            return false;
        }
        // A node whose next probe is overdue may have a newer result on its way.
        let is_newest = |stored: &&StoredVote| {
            self.age_of(stored, now) < self.check.interval.0 + stored.details.latency() + REPORT_SLACK
        };
        let newest = self.votes.iter().filter(is_newest).map(|stored| &stored.vote);
        self.limit_improvement(CheckCount::of(newest, self.probers(voting_nodes)).result())
            == Some(self.committed_health)
    }

    /// Closes and opens rounds and makes decisions, as far as they are due. It leaves `wake_at` in the future.
    pub fn evaluate(&mut self, context: &mut EvalContext, now: Instant) {
        let confirmers = self.sharing.map(|_| self.confirmers(&context.voting_nodes).all());
        let may_vote = |vote: &Vote| match &confirmers {
            Some(confirmers) => confirmers.contains(&vote.node),
            None => context.voting_nodes.contains(&vote.node, vote.location.as_ref()),
        };
        self.votes.retain(|stored| stored.stale_at > now && may_vote(&stored.vote));
        let count = CheckCount::of(self.votes.iter().map(|stored| &stored.vote), self.probers(&context.voting_nodes));
        let nobody_votes = count.has_no_votes() && now >= self.warm_up_until;
        let latest = result_or_unknown(&count, nobody_votes);

        self.close_round(context, nobody_votes, now);
        self.evaluate_rates(context, latest, now);
        let latest = self.limit_improvement(latest);

        // Going from unknown to up notifies nobody, so it needs no round.
        if self.health == Health::Unknown && latest == Some(Health::Up) {
            let deadline = *self.first_up_deadline.get_or_insert(now + STRAGGLER_WAIT);
            if count.is_complete() || now >= deadline {
                self.decide(context, Health::Up, now);
            }
        } else {
            self.first_up_deadline = None;
        }

        let wants_round = self.round.is_none() && (self.is_disputed(latest, now) || self.pending_change.is_some());
        if wants_round && now >= self.next_round_allowed {
            self.open_round(context, now);
            // The votes that triggered the round may be enough to close it.
            return self.evaluate(context, now);
        }
        self.request_probes_if_allowed(context, now);

        let is_settled = !wants_round && self.round.is_none();
        if is_settled {
            self.is_urgent = false;
            self.commit_changed_votes(context, now);
        }
        // Between the rounds of a clean outage, samples would only add load.
        let may_sample = is_settled || (self.round.is_none() && self.has_intermittent_failures());
        let next_sample = if may_sample { self.sample_if_due(context, now) } else { None };
        let next_watch = self.watch_if_due(context, now);
        self.wake_at = self.next_deadline(wants_round, [next_sample, next_watch], now);
    }

    /// Commits the votes under the same health, if one of them, their reason or the rate has changed and stayed so.
    fn commit_changed_votes(&mut self, context: &mut EvalContext, now: Instant) {
        let has_changed =
            || self.has_stable_vote_change() || self.has_stable_reason_change(now) || self.has_lasting_rate_change();
        if self.first_up_deadline.is_none() && now >= self.next_vote_commit && has_changed() {
            self.next_vote_commit = now + self.check.interval.0.max(MIN_VOTE_COMMIT_INTERVAL);
            self.decide(context, self.health, now);
        }
    }

    fn has_stable_vote_change(&self) -> bool {
        // In a partial outage, single votes change all the time.
        if self.is_partial_outage() {
            return false;
        }
        let is_committed = |vote: &Vote| {
            self.committed_votes.iter().any(|(node, health)| *node == vote.node && *health == vote.outcome.health())
        };
        self.votes.iter().any(|stored| stored.repeats >= MIN_REPEATS_TO_COMMIT && !is_committed(&stored.vote))
    }

    /// The next time at which the evaluation could change without a new result.
    fn next_deadline(&self, wants_round: bool, others: [Option<Instant>; 2], now: Instant) -> Instant {
        let deadlines = [
            self.round.as_ref().map(|round| round.ends_at),
            self.round.is_some().then_some(self.next_request_allowed),
            wants_round.then_some(self.next_round_allowed),
            self.first_up_deadline,
            self.votes.iter().map(|stored| stored.stale_at).min(),
            Some(self.warm_up_until),
            Some(self.grace_until),
        ];
        let next = deadlines.into_iter().chain(others).flatten().filter(|deadline| *deadline > now).min();
        next.unwrap_or(now + self.check.result_ttl())
    }

    /// Queues a decision for the leader to commit, and continues from the new health.
    fn decide(&mut self, context: &mut EvalContext, health: Health, now: Instant) {
        let before = std::mem::replace(&mut self.health, health);
        if health != before {
            self.update_recent_failures(before);
        }
        let votes = self.votes_to_store(now);
        let failure = if context.has_level_2 { self.describe_failure(now).map(Box::new) } else { None };
        let reason = failure.as_ref().map(|failure| failure.reason).unwrap_or_default();
        if health == before {
            self.reason.commit(reason);
        } else {
            self.reason = ReasonTracker::new(reason);
        }
        if let Some(recent) = &mut self.recent_failures {
            recent.partial_outage = failure.as_ref().and_then(|failure| failure.rate);
        }
        self.committed_votes = health_by_node(&votes);
        self.pending_change = None;
        self.first_up_deadline = None;
        self.clear_triggers();
        context.decisions.push(Decision { check: self.key, revision: self.revision, health, votes, failure });
    }

    /// Tells the recent failures that the health has changed from `before`.
    fn update_recent_failures(&mut self, before: Health) {
        if self.health == Health::Unknown {
            self.recent_failures = None;
        }
        let is_recovery = self.is_recovery(before, self.health);
        let Some(recent) = &mut self.recent_failures else { return };
        if is_recovery || self.health == Health::Down {
            recent.note_confirmed_change(is_recovery);
        }
    }

    /// Drops the reasons for a round, once a round or a decision has taken them into account.
    fn clear_triggers(&mut self) {
        self.needs_round = false;
        for stored in &mut self.votes {
            stored.is_trigger = false;
        }
    }

    fn fresh(&self, now: Instant) -> impl Iterator<Item = &StoredVote> + Clone {
        self.votes.iter().filter(move |stored| stored.stale_at > now)
    }

    fn has_failed(&self, stored: &StoredVote) -> bool {
        self.check.is_failure(stored.vote.outcome.health(), stored.details.reason)
    }

    fn age_of(&self, stored: &StoredVote, now: Instant) -> Duration {
        self.check.result_ttl().saturating_sub(stored.stale_at.saturating_duration_since(now))
    }
}

/// The result of a count. Without one, a check on which no node votes at all is unknown.
fn result_or_unknown(count: &CheckCount, nobody_votes: bool) -> Option<Health> {
    match count.result() {
        None if nobody_votes => Some(Health::Unknown),
        result => result,
    }
}

fn health_by_node(votes: &[Vote]) -> Vec<(NodeId, Health)> {
    votes.iter().map(|vote| (vote.node.clone(), vote.outcome.health())).collect()
}
