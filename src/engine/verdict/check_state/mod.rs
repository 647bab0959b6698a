//! The count of one check.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    Decision, EvalContext, NodeResult, Reporter, ResultReport, RoundRequest, Verdict, VerdictExplanation, VotingNodes,
    voting::{CheckCount, VoteRef},
};
use crate::{
    engine::probe_budget::ProbeBudget,
    model::{Check, Health, ItemKey, Location, NodeId, Period, ProbeDetails, Vote},
};

/// What a round allows, beyond the probe's timeout, for the call and the answer to travel.
const ROUND_SLACK: Duration = Duration::from_secs(3);
/// How long a first `up` waits for the remaining nodes, so that it is committed once, with every vote.
const STRAGGLER_WAIT: Duration = Duration::from_secs(1);
/// How long a routine result may take to reach the master.
const REPORT_SLACK: Duration = Duration::from_secs(1);
/// A vote is worth a commit of its own once it has been cast this often in a row.
const MIN_REPEATS_TO_COMMIT: u8 = 3;

pub struct CheckState {
    key: ItemKey,
    pub revision: u64,
    check: Arc<Check>,
    health: Health,
    /// The state in the replicated verdict, which follows `health` once a decision is committed.
    pub committed_health: Health,
    /// The votes in the replicated verdict.
    committed_votes: Vec<(NodeId, Health)>,
    votes: Vec<StoredVote>,
    /// Until then, having no ballots means only that this master, or this check, is new.
    warm_up_until: Instant,
    /// Until then, a check that is unknown does not become down.
    grace_until: Instant,
    first_up_deadline: Option<Instant>,
    /// A node changed its result to one that disagrees with the state.
    needs_round: bool,
    /// A notification is held back for a limited time until this check is settled, so its rounds cannot wait.
    is_urgent: bool,
    round: Option<Round>,
    next_round_allowed: Instant,
    /// Later than `next_round_allowed` after a round that had to wait, whose last result may be recent.
    next_request_allowed: Instant,
    /// However fast a node reports, it cannot make the cluster write faster than this allows.
    next_vote_commit: Instant,
    /// What the previous rounds agree on, if that is not the state, and how many they are.
    pending_change: Option<(Health, u8)>,
    /// The start of the last round, if it found the check up or degraded.
    pub passed_round_at: Option<Instant>,
    pub wake_at: Instant,
}

struct StoredVote {
    vote: Vote,
    details: ProbeDetails,
    stale_at: Instant,
    repeats: u8,
    /// It raised the doubt that the next round is to settle.
    is_trigger: bool,
}

struct Round {
    number: u64,
    opened_at: Instant,
    ends_at: Instant,
    /// The nodes have been asked to probe.
    is_requested: bool,
    /// It could not be called at once, so the results of scheduled probes answer it too.
    was_deferred: bool,
    votes: Vec<Vote>,
}

impl Round {
    fn accepts(&self, report: &ResultReport, now: Instant) -> bool {
        match report.round {
            Some(number) => number == self.number,
            None => self.was_deferred && Duration::from_millis(report.age_ms) <= now - self.opened_at,
        }
    }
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
        let patient_until = now + check.result_ttl();
        let health = verdict.map_or(Health::Unknown, |verdict| verdict.health);
        Self {
            key,
            revision,
            check,
            health,
            committed_health: health,
            committed_votes: verdict.map(|verdict| health_by_node(&verdict.votes)).unwrap_or_default(),
            votes: Vec::new(),
            warm_up_until: patient_until,
            grace_until: now + grace,
            first_up_deadline: None,
            needs_round: false,
            is_urgent: false,
            round: None,
            next_round_allowed: now,
            next_request_allowed: now,
            next_vote_commit: now,
            pending_change: None,
            passed_round_at: None,
            wake_at: patient_until,
        }
    }

    pub fn record_result(&mut self, voter: &Reporter, report: ResultReport, budget: &mut ProbeBudget, now: Instant) {
        let is_answer = self.round.as_ref().is_some_and(|open| open.accepts(&report, now));
        let ResultReport { outcome, details: evidence, round, age_ms, .. } = report;
        let Some(remaining) = self.check.result_ttl().checked_sub(Duration::from_millis(age_ms)) else { return };
        let location = self.check.locations.iter().find(|named| **named == voter.location).cloned();
        if location.is_none() && !(voter.is_member && self.check.locations.is_empty()) {
            return;
        }
        let (node, health) = (&voter.node, outcome.health());
        if health != Health::Unknown {
            budget.put(self.key, evidence.address, self.check.interval.0);
        }
        let vote = Vote { node: node.clone(), location, outcome };
        if is_answer && let Some(open) = &mut self.round {
            open.votes.retain(|earlier| earlier.node != *node);
            open.votes.push(vote.clone());
        }
        let place = self.votes.binary_search_by(|ballot| ballot.vote.node.cmp(node));
        let repeated = place.ok().map(|at| &self.votes[at]).filter(|last| last.vote.outcome.health() == health);
        let in_a_row = repeated.map_or(1, |last| last.repeats.saturating_add(1));
        // An answer to a round is being weighed already; doubting it too would chain rounds together.
        let is_trigger =
            in_a_row == 1 && round.is_none() && !is_answer && health != self.health && health != Health::Unknown;
        self.needs_round |= is_trigger;
        let ballot = StoredVote { vote, details: evidence, stale_at: now + remaining, repeats: in_a_row, is_trigger };
        match place {
            Ok(at) => self.votes[at] = ballot,
            Err(at) => {
                self.votes.reserve_exact(1);
                self.votes.insert(at, ballot);
            }
        }
    }

    pub fn request_urgent_round(&mut self) {
        self.needs_round = true;
        self.is_urgent = true;
    }

    pub fn fresh_votes(&self, now: Instant) -> Vec<Vote> {
        self.votes.iter().filter(|ballot| ballot.stale_at > now).map(|ballot| ballot.vote.clone()).collect()
    }

    /// Whether the replicated verdict is what the nodes' newest results say, and nothing is in doubt.
    pub fn is_confirmed(&self, electorate: &VotingNodes, now: Instant) -> bool {
        // A node whose next probe is overdue may have a newer result on its way.
        let is_newest = |ballot: &&StoredVote| {
            let age = self.check.result_ttl().saturating_sub(ballot.stale_at.saturating_duration_since(now));
            age < self.check.interval.0 + ballot.details.latency() + REPORT_SLACK
        };
        let newest = self.votes.iter().filter(is_newest).map(|ballot| vote_ref(&ballot.vote));
        let is_settled = !self.needs_round && self.round.is_none() && self.pending_change.is_none();
        let is_borne_out =
            is_settled && CheckCount::of(newest, &self.check, electorate).result() == Some(self.committed_health);
        // Unknown claims nothing.
        self.committed_health == Health::Unknown || is_borne_out && self.health == self.committed_health
    }

    /// Draws the conclusions that are due, and leaves `wake_at` in the future.
    pub fn evaluate(&mut self, court: &mut EvalContext, now: Instant) {
        let still_counts = |vote: &Vote| court.voting_nodes.contains(&vote.node, vote.location.as_ref());
        self.votes.retain(|ballot| ballot.stale_at > now && still_counts(&ballot.vote));
        let count =
            CheckCount::of(self.votes.iter().map(|ballot| vote_ref(&ballot.vote)), &self.check, &court.voting_nodes);
        let nobody_votes = count.has_no_votes() && now >= self.warm_up_until;
        let standing = count.result().or(nobody_votes.then_some(Health::Unknown));

        self.close_round(court, nobody_votes, now);
        if self.health == Health::Unknown && standing == Some(Health::Up) {
            if count.is_complete() || now >= *self.first_up_deadline.get_or_insert(now + STRAGGLER_WAIT) {
                self.decide(court, Health::Up, now);
            }
        } else {
            self.first_up_deadline = None;
        }

        // Passing results settle an unknown check by themselves, and a lone failure cannot make it worse.
        let contested = match self.health {
            Health::Unknown => standing >= Some(Health::Degraded) && now >= self.grace_until,
            state => self.needs_round || standing.is_some_and(|standing| standing != state),
        };
        let wants_round = self.round.is_none() && (contested || self.pending_change.is_some());
        if wants_round && now >= self.next_round_allowed {
            self.open_round(court, now);
            // The result that raised the doubt may be all that the round needs.
            return self.evaluate(court, now);
        }
        self.request_probes_if_allowed(court, now);
        let is_settled = !wants_round && self.round.is_none();
        self.is_urgent &= !is_settled;
        if is_settled
            && self.first_up_deadline.is_none()
            && now >= self.next_vote_commit
            && self.has_stable_vote_change()
        {
            self.next_vote_commit = now + self.check.interval.0.max(Duration::from_secs(1));
            self.decide(court, self.health, now);
        }

        let deadlines = [
            self.round.as_ref().map(|round| round.ends_at),
            self.first_up_deadline,
            wants_round.then_some(self.next_round_allowed),
            self.round.as_ref().map(|_| self.next_request_allowed),
            self.votes.iter().map(|ballot| ballot.stale_at).min(),
            Some(self.warm_up_until),
            Some(self.grace_until),
        ];
        self.wake_at =
            deadlines.into_iter().flatten().filter(|at| *at > now).min().unwrap_or(now + self.check.result_ttl());
    }

    fn open_round(&mut self, court: &mut EvalContext, now: Instant) {
        court.last_round = court.last_round.wrapping_add(1);
        // A node's next slot is up to one and a half intervals away, just after the nodes' turns have changed.
        let ends_at = now + self.check.interval.0 * 3 / 2 + self.check.timeout.0 + ROUND_SLACK;
        let number = court.last_round;
        self.round = Some(Round {
            number,
            opened_at: now,
            ends_at,
            is_requested: false,
            was_deferred: false,
            votes: Vec::new(),
        });
        self.next_round_allowed = now + self.check.retry_interval();
        self.needs_round = false;
        self.request_probes_if_allowed(court, now);
        if let Some(round) = self.round.as_mut().filter(|round| !round.is_requested) {
            round.was_deferred = true;
            let triggers = self.votes.iter().filter(|ballot| ballot.is_trigger && self.pending_change.is_none());
            round.votes.extend(triggers.map(|ballot| ballot.vote.clone()));
        }
        self.votes.iter_mut().for_each(|ballot| ballot.is_trigger = false);
    }

    fn request_probes_if_allowed(&mut self, court: &mut EvalContext, now: Instant) {
        let is_due = self.round.as_ref().is_some_and(|round| !round.is_requested) && now >= self.next_request_allowed;
        if is_due && (self.is_urgent || court.budget.request(self.key, now)) {
            self.request_probes(court, now);
        }
    }

    /// Has every node probe now, for the open round.
    pub fn request_probes(&mut self, court: &mut EvalContext, now: Instant) {
        let Some(round) = &mut self.round else { return };
        round.is_requested = true;
        round.ends_at = now + self.check.timeout.0 + ROUND_SLACK;
        court.budget.cancel(self.key);
        court.round_requests.push(RoundRequest { check: self.key, revision: self.revision, round: round.number });
    }

    fn close_round(&mut self, court: &mut EvalContext, nobody_votes: bool, now: Instant) {
        let Some(round) = &self.round else { return };
        let count = CheckCount::of(round.votes.iter().map(vote_ref), &self.check, &court.voting_nodes);
        let found = match count.final_result() {
            Some(found) => Some(found),
            None if now >= round.ends_at => count.result().or(nobody_votes.then_some(Health::Unknown)),
            None => return,
        };
        self.passed_round_at = matches!(found, Some(Health::Up | Health::Degraded)).then_some(round.opened_at);
        if round.was_deferred {
            court.budget.cancel(self.key);
            self.next_request_allowed = now + self.check.retry_interval();
        }
        self.round = None;
        let Some(found) = found.filter(|found| *found != self.health) else { return self.pending_change = None };
        // Rounds that find down and degraded in turn do agree that the check is at least degraded.
        let (agreed, rounds) = match self.pending_change {
            Some((earlier, rounds)) if earlier == found => (found, rounds + 1),
            Some((earlier, rounds)) if earlier.min(found) > self.health => (earlier.min(found), rounds + 1),
            Some((earlier, rounds)) if earlier.min(found) > Health::Unknown && earlier.max(found) < self.health => {
                (earlier.max(found), rounds + 1)
            }
            _ => (found, 1),
        };
        self.pending_change = Some((agreed, rounds));
        if rounds >= self.rounds_needed(agreed) {
            self.decide(court, agreed, now);
        }
    }

    fn rounds_needed(&self, to: Health) -> u8 {
        match to {
            Health::Unknown => 2,
            better if better < self.health => self.check.options.success_threshold,
            _ => self.check.options.failure_threshold,
        }
    }

    pub fn explain(&self, electorate: &VotingNodes, now: Instant) -> VerdictExplanation {
        let fresh = || self.votes.iter().filter(|ballot| ballot.stale_at > now);
        let testimony = |StoredVote { vote, details: evidence, stale_at, .. }: &StoredVote| NodeResult {
            vote: vote.into(),
            details: evidence.clone(),
            age_ms: self.check.result_ttl().saturating_sub(*stale_at - now).as_millis() as u64,
        };
        let standing = CheckCount::of(fresh().map(|ballot| vote_ref(&ballot.vote)), &self.check, electorate).result();
        let share = |health| Some((fresh().filter(|ballot| ballot.vote.outcome.health() == health).count(), health));
        let shares = [Health::Down, Health::Degraded, Health::Up, Health::Unknown].into_iter().filter_map(share);
        let shares = shares.filter(|(count, _)| *count > 0).map(|(count, health)| match health {
            Health::Unknown => format!("{count} abstaining"),
            health => format!("{count} {health}"),
        });
        let rule = match self.check.locations.is_empty() {
            true => "the worst state that more than half of the votes reach".into(),
            false => format!("each location voting within itself, and the rule `{}`", self.check.down_when),
        };
        let mut reasoning = vec![match standing {
            _ if fresh().next().is_none() => {
                format!("No node has a result from the last {}.", Period(self.check.result_ttl()))
            }
            Some(standing) => format!(
                "The latest results are {}. Going by {rule}, that is {standing}.",
                crate::model::text::comma_list(shares)
            ),
            None => "Too few of the live nodes have reported for a count.".into(),
        }];
        let is_unmanned =
            |location: &&Location| electorate.locations.get(*location).is_none_or(|post| post.live.is_empty());
        reasoning.extend(
            self.check.locations.iter().filter(is_unmanned).map(|it| format!("No live node probes from {it}.")),
        );
        reasoning.extend(match self.pending_change {
            Some((to, rounds)) => Some(format!(
                "{rounds} of the {} rounds in a row that make it {to} have been seen.",
                self.rounds_needed(to)
            )),
            None if self.round.as_ref().is_some_and(|round| !round.is_requested) => {
                Some("Many checks of its address are in doubt, so a change may wait for the scheduled probes.".into())
            }
            None if self.round.is_some() => Some("All nodes are probing again to confirm a change.".into()),
            None if self.health == Health::Unknown && now < self.grace_until => {
                Some("Its grace period has not ended.".into())
            }
            None => None,
        });
        VerdictExplanation { results: fresh().map(testimony).collect(), reasoning }
    }

    fn has_stable_vote_change(&self) -> bool {
        self.votes.iter().any(|StoredVote { vote, repeats: in_a_row, .. }| {
            let is_committed =
                |(node, health): &(NodeId, Health)| *node == vote.node && *health == vote.outcome.health();
            *in_a_row >= MIN_REPEATS_TO_COMMIT && !self.committed_votes.iter().any(is_committed)
        })
    }

    fn decide(&mut self, court: &mut EvalContext, health: Health, now: Instant) {
        let votes = self.fresh_votes(now);
        (self.health, self.committed_votes) = (health, health_by_node(&votes));
        (self.pending_change, self.first_up_deadline, self.needs_round) = (None, None, false);
        self.votes.iter_mut().for_each(|ballot| ballot.is_trigger = false);
        court.decisions.push(Decision { check: self.key, revision: self.revision, health, votes });
    }
}

fn health_by_node(votes: &[Vote]) -> Vec<(NodeId, Health)> {
    votes.iter().map(|vote| (vote.node.clone(), vote.outcome.health())).collect()
}

fn vote_ref(vote: &Vote) -> VoteRef<'_> {
    (&vote.node, vote.location.as_ref(), vote.outcome.health())
}
