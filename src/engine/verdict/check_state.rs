//! The count of one check.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    Court, Decision, Electorate, Hearing, Report, RoundCall, Testimony, Verdict, Voter,
    voting::{Poll, Stance},
};
use crate::{
    engine::probe_budget::Budget,
    model::{Check, Evidence, Health, Key, Location, NodeId, Period, Vote},
};

/// What a round allows, beyond the probe's timeout, for the call and the answer to travel.
const ROUND_SLACK: Duration = Duration::from_secs(3);
/// How long a first `up` waits for the remaining nodes, so that it is committed once, with every vote.
const STRAGGLER_WAIT: Duration = Duration::from_secs(1);
/// How long a routine result may take to reach the master.
const REPORT_SLACK: Duration = Duration::from_secs(1);
/// A vote is worth a commit of its own once it has been cast this often in a row.
const LASTING: u8 = 3;

pub struct Case {
    key: Key,
    pub revision: u64,
    check: Arc<Check>,
    health: Health,
    /// The state in the replicated verdict, which follows `health` once a decision is committed.
    pub replicated: Health,
    /// The votes in the replicated verdict.
    committed: Vec<(NodeId, Health)>,
    ballots: Vec<Ballot>,
    /// Until then, having no ballots means only that this master, or this check, is new.
    patient_until: Instant,
    /// Until then, a check that is unknown does not become down.
    grace_until: Instant,
    first_up_by: Option<Instant>,
    /// A node changed its result to one that disagrees with the state.
    doubted: bool,
    /// A notification is held back for a limited time until this check is settled, so its rounds cannot wait.
    is_urgent: bool,
    round: Option<Round>,
    next_round_allowed: Instant,
    /// Later than `next_round_allowed` after a round that had to wait, whose last result may be recent.
    next_call_allowed: Instant,
    /// However fast a node reports, it cannot make the cluster write faster than this allows.
    next_vote_commit: Instant,
    /// What the previous rounds agree on, if that is not the state, and how many they are.
    challenger: Option<(Health, u8)>,
    /// The start of the last round, if it found the check up or degraded.
    pub cleared_at: Option<Instant>,
    pub wake_at: Instant,
}

struct Ballot {
    vote: Vote,
    evidence: Evidence,
    stale_at: Instant,
    in_a_row: u8,
    /// It raised the doubt that the next round is to settle.
    is_trigger: bool,
}

struct Round {
    number: u64,
    began: Instant,
    ends_at: Instant,
    /// The nodes have been asked to probe.
    is_called: bool,
    /// It could not be called at once, so the results of scheduled probes answer it too.
    has_waited: bool,
    answers: Vec<Vote>,
}

impl Round {
    fn accepts(&self, report: &Report, now: Instant) -> bool {
        match report.round {
            Some(number) => number == self.number,
            None => self.has_waited && Duration::from_millis(report.age_ms) <= now - self.began,
        }
    }
}

impl Case {
    pub fn new(
        key: Key,
        revision: u64,
        check: Arc<Check>,
        verdict: Option<&Verdict>,
        grace: Duration,
        now: Instant,
    ) -> Self {
        let patient_until = now + check.freshness();
        let health = verdict.map_or(Health::Unknown, |verdict| verdict.health);
        Self {
            key,
            revision,
            check,
            health,
            replicated: health,
            committed: verdict.map(|verdict| stances(&verdict.votes)).unwrap_or_default(),
            ballots: Vec::new(),
            patient_until,
            grace_until: now + grace,
            first_up_by: None,
            doubted: false,
            is_urgent: false,
            round: None,
            next_round_allowed: now,
            next_call_allowed: now,
            next_vote_commit: now,
            challenger: None,
            cleared_at: None,
            wake_at: patient_until,
        }
    }

    pub fn hear(&mut self, voter: &Voter, report: Report, budget: &mut Budget, now: Instant) {
        let is_answer = self.round.as_ref().is_some_and(|open| open.accepts(&report, now));
        let Report { outcome, evidence, round, age_ms, .. } = report;
        let Some(remaining) = self.check.freshness().checked_sub(Duration::from_millis(age_ms)) else { return };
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
            open.answers.retain(|earlier| earlier.node != *node);
            open.answers.push(vote.clone());
        }
        let place = self.ballots.binary_search_by(|ballot| ballot.vote.node.cmp(node));
        let repeated = place.ok().map(|at| &self.ballots[at]).filter(|last| last.vote.outcome.health() == health);
        let in_a_row = repeated.map_or(1, |last| last.in_a_row.saturating_add(1));
        // An answer to a round is being weighed already; doubting it too would chain rounds together.
        let is_trigger =
            in_a_row == 1 && round.is_none() && !is_answer && health != self.health && health != Health::Unknown;
        self.doubted |= is_trigger;
        let ballot = Ballot { vote, evidence, stale_at: now + remaining, in_a_row, is_trigger };
        match place {
            Ok(at) => self.ballots[at] = ballot,
            Err(at) => {
                self.ballots.reserve_exact(1);
                self.ballots.insert(at, ballot);
            }
        }
    }

    pub fn doubt(&mut self) {
        self.doubted = true;
        self.is_urgent = true;
    }

    pub fn votes(&self, now: Instant) -> Vec<Vote> {
        self.ballots.iter().filter(|ballot| ballot.stale_at > now).map(|ballot| ballot.vote.clone()).collect()
    }

    /// Whether the replicated verdict is what the nodes' newest results say, and nothing is in doubt.
    pub fn is_confirmed(&self, electorate: &Electorate, now: Instant) -> bool {
        // A node whose next probe is overdue may have a newer result on its way.
        let is_newest = |ballot: &&Ballot| {
            let age = self.check.freshness().saturating_sub(ballot.stale_at.saturating_duration_since(now));
            age < self.check.interval.0 + ballot.evidence.latency() + REPORT_SLACK
        };
        let newest = self.ballots.iter().filter(is_newest).map(|ballot| stance(&ballot.vote));
        let is_settled = !self.doubted && self.round.is_none() && self.challenger.is_none();
        let is_borne_out = is_settled && Poll::of(newest, &self.check, electorate).result() == Some(self.replicated);
        // Unknown claims nothing.
        self.replicated == Health::Unknown || is_borne_out && self.health == self.replicated
    }

    /// Draws the conclusions that are due, and leaves `wake_at` in the future.
    pub fn advance(&mut self, court: &mut Court, now: Instant) {
        let still_counts = |vote: &Vote| court.electorate.knows(&vote.node, vote.location.as_ref());
        self.ballots.retain(|ballot| ballot.stale_at > now && still_counts(&ballot.vote));
        let count = Poll::of(self.ballots.iter().map(|ballot| stance(&ballot.vote)), &self.check, &court.electorate);
        let nobody_votes = count.has_no_votes() && now >= self.patient_until;
        let standing = count.result().or(nobody_votes.then_some(Health::Unknown));

        self.close_round(court, nobody_votes, now);
        if self.health == Health::Unknown && standing == Some(Health::Up) {
            if count.is_complete() || now >= *self.first_up_by.get_or_insert(now + STRAGGLER_WAIT) {
                self.decide(court, Health::Up, now);
            }
        } else {
            self.first_up_by = None;
        }

        // Passing results settle an unknown check by themselves, and a lone failure cannot make it worse.
        let contested = match self.health {
            Health::Unknown => standing >= Some(Health::Degraded) && now >= self.grace_until,
            state => self.doubted || standing.is_some_and(|standing| standing != state),
        };
        let wants_round = self.round.is_none() && (contested || self.challenger.is_some());
        if wants_round && now >= self.next_round_allowed {
            self.open_round(court, now);
            // The result that raised the doubt may be all that the round needs.
            return self.advance(court, now);
        }
        self.ask_for_call(court, now);
        let is_settled = !wants_round && self.round.is_none();
        self.is_urgent &= !is_settled;
        if is_settled && self.first_up_by.is_none() && now >= self.next_vote_commit && self.a_vote_has_lasted() {
            self.next_vote_commit = now + self.check.interval.0.max(Duration::from_secs(1));
            self.decide(court, self.health, now);
        }

        let deadlines = [
            self.round.as_ref().map(|round| round.ends_at),
            self.first_up_by,
            wants_round.then_some(self.next_round_allowed),
            self.round.as_ref().map(|_| self.next_call_allowed),
            self.ballots.iter().map(|ballot| ballot.stale_at).min(),
            Some(self.patient_until),
            Some(self.grace_until),
        ];
        self.wake_at =
            deadlines.into_iter().flatten().filter(|at| *at > now).min().unwrap_or(now + self.check.freshness());
    }

    fn open_round(&mut self, court: &mut Court, now: Instant) {
        court.last_round = court.last_round.wrapping_add(1);
        // A node's next slot is up to one and a half intervals away, just after the nodes' turns have changed.
        let ends_at = now + self.check.interval.0 * 3 / 2 + self.check.timeout.0 + ROUND_SLACK;
        let number = court.last_round;
        self.round =
            Some(Round { number, began: now, ends_at, is_called: false, has_waited: false, answers: Vec::new() });
        self.next_round_allowed = now + self.check.retry_interval();
        self.doubted = false;
        self.ask_for_call(court, now);
        if let Some(round) = self.round.as_mut().filter(|round| !round.is_called) {
            round.has_waited = true;
            let triggers = self.ballots.iter().filter(|ballot| ballot.is_trigger && self.challenger.is_none());
            round.answers.extend(triggers.map(|ballot| ballot.vote.clone()));
        }
        self.ballots.iter_mut().for_each(|ballot| ballot.is_trigger = false);
    }

    fn ask_for_call(&mut self, court: &mut Court, now: Instant) {
        let is_due = self.round.as_ref().is_some_and(|round| !round.is_called) && now >= self.next_call_allowed;
        if is_due && (self.is_urgent || court.budget.request(self.key, now)) {
            self.call_round(court, now);
        }
    }

    /// Has every node probe now, for the open round.
    pub fn call_round(&mut self, court: &mut Court, now: Instant) {
        let Some(round) = &mut self.round else { return };
        round.is_called = true;
        round.ends_at = now + self.check.timeout.0 + ROUND_SLACK;
        court.budget.cancel(self.key);
        court.calls.push(RoundCall { check: self.key, revision: self.revision, round: round.number });
    }

    fn close_round(&mut self, court: &mut Court, nobody_votes: bool, now: Instant) {
        let Some(round) = &self.round else { return };
        let count = Poll::of(round.answers.iter().map(stance), &self.check, &court.electorate);
        let found = match count.final_result() {
            Some(found) => Some(found),
            None if now >= round.ends_at => count.result().or(nobody_votes.then_some(Health::Unknown)),
            None => return,
        };
        self.cleared_at = matches!(found, Some(Health::Up | Health::Degraded)).then_some(round.began);
        if round.has_waited {
            court.budget.cancel(self.key);
            self.next_call_allowed = now + self.check.retry_interval();
        }
        self.round = None;
        let Some(found) = found.filter(|found| *found != self.health) else { return self.challenger = None };
        // Rounds that find down and degraded in turn do agree that the check is at least degraded.
        let (agreed, rounds) = match self.challenger {
            Some((earlier, rounds)) if earlier == found => (found, rounds + 1),
            Some((earlier, rounds)) if earlier.min(found) > self.health => (earlier.min(found), rounds + 1),
            Some((earlier, rounds)) if earlier.min(found) > Health::Unknown && earlier.max(found) < self.health => {
                (earlier.max(found), rounds + 1)
            }
            _ => (found, 1),
        };
        self.challenger = Some((agreed, rounds));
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

    pub fn hearing(&self, electorate: &Electorate, now: Instant) -> Hearing {
        let fresh = || self.ballots.iter().filter(|ballot| ballot.stale_at > now);
        let testimony = |Ballot { vote, evidence, stale_at, .. }: &Ballot| Testimony {
            vote: vote.into(),
            evidence: evidence.clone(),
            age_ms: self.check.freshness().saturating_sub(*stale_at - now).as_millis() as u64,
        };
        let standing = Poll::of(fresh().map(|ballot| stance(&ballot.vote)), &self.check, electorate).result();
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
                format!("No node has a result from the last {}.", Period(self.check.freshness()))
            }
            Some(standing) => format!(
                "The latest results are {}. Going by {rule}, that is {standing}.",
                crate::model::text::list(shares)
            ),
            None => "Too few of the live nodes have reported for a count.".into(),
        }];
        let is_unmanned =
            |location: &&Location| electorate.locations.get(*location).is_none_or(|post| post.live.is_empty());
        reasoning.extend(
            self.check.locations.iter().filter(is_unmanned).map(|it| format!("No live node probes from {it}.")),
        );
        reasoning.extend(match self.challenger {
            Some((to, rounds)) => Some(format!(
                "{rounds} of the {} rounds in a row that make it {to} have been seen.",
                self.rounds_needed(to)
            )),
            None if self.round.as_ref().is_some_and(|round| !round.is_called) => {
                Some("Many checks of its address are in doubt, so a change may wait for the scheduled probes.".into())
            }
            None if self.round.is_some() => Some("All nodes are probing again to confirm a change.".into()),
            None if self.health == Health::Unknown && now < self.grace_until => {
                Some("Its grace period has not ended.".into())
            }
            None => None,
        });
        Hearing { results: fresh().map(testimony).collect(), reasoning }
    }

    fn a_vote_has_lasted(&self) -> bool {
        self.ballots.iter().any(|Ballot { vote, in_a_row, .. }| {
            let is_committed =
                |(node, health): &(NodeId, Health)| *node == vote.node && *health == vote.outcome.health();
            *in_a_row >= LASTING && !self.committed.iter().any(is_committed)
        })
    }

    fn decide(&mut self, court: &mut Court, health: Health, now: Instant) {
        let votes = self.votes(now);
        (self.health, self.committed) = (health, stances(&votes));
        (self.challenger, self.first_up_by, self.doubted) = (None, None, false);
        self.ballots.iter_mut().for_each(|ballot| ballot.is_trigger = false);
        court.decisions.push(Decision { check: self.key, revision: self.revision, health, votes });
    }
}

fn stances(votes: &[Vote]) -> Vec<(NodeId, Health)> {
    votes.iter().map(|vote| (vote.node.clone(), vote.outcome.health())).collect()
}

fn stance(vote: &Vote) -> Stance<'_> {
    (&vote.node, vote.location.as_ref(), vote.outcome.health())
}
