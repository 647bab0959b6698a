//! Confirmation rounds: every node probes a check once more, and enough agreeing rounds in a row change its health.

use std::time::{Duration, Instant};

use super::{CheckState, result_or_unknown};
use crate::{
    engine::verdict::{EvalContext, ROUND_SLACK, ResultReport, RoundRequest, voting::CheckCount},
    model::{Health, Vote},
};

/// How many rounds in a row without votes make a check unknown.
const ROUNDS_TO_UNKNOWN: u8 = 2;

/// An open confirmation round.
pub(super) struct Round {
    number: u64,
    opened_at: Instant,
    pub ends_at: Instant,
    /// Whether the nodes have been asked to probe.
    pub is_requested: bool,
    /// Whether the probes could not be requested at once. The results of scheduled probes then count too.
    was_deferred: bool,
    votes: Vec<Vote>,
}

impl Round {
    /// Whether a result counts in this round.
    pub fn accepts(&self, report: &ResultReport, now: Instant) -> bool {
        match report.round {
            Some(number) => number == self.number,
            None => self.was_deferred && Duration::from_millis(report.age_ms) <= now - self.opened_at,
        }
    }

    /// Adds a vote, replacing any earlier one from the same node.
    pub fn record(&mut self, vote: Vote) {
        self.votes.retain(|earlier| earlier.node != vote.node);
        self.votes.push(vote);
    }
}

/// A change of health that the latest rounds agree on, but that needs more of them.
#[derive(Clone, Copy)]
pub(super) struct PendingChange {
    pub to: Health,
    /// How many rounds in a row have confirmed it.
    pub rounds: u8,
    /// When the first of them opened.
    since: Instant,
    /// Whether any of them was deferred.
    pub was_deferred: bool,
}

impl PendingChange {
    /// The change from `current` that both the earlier rounds and one more `round` agree on.
    ///
    /// For example, rounds that find down and degraded in turn agree that a check is at least degraded.
    fn extend(self, current: Health, round: Self) -> Option<Self> {
        let found = round.to;
        let better = self.to.min(found);
        let worse = self.to.max(found);
        let to = if found == self.to {
            found
        } else if better > current {
            better
        } else if worse < current && better != Health::Unknown {
            worse
        } else {
            return None;
        };
        let was_deferred = self.was_deferred || round.was_deferred;
        Some(Self { to, rounds: self.rounds.saturating_add(1), since: self.since, was_deferred })
    }
}

impl CheckState {
    /// Whether there is a reason to start confirming a change. `latest` is the result of the latest votes.
    pub(super) fn is_disputed(&self, latest: Option<Health>, now: Instant) -> bool {
        match self.health {
            // Passing results settle an unknown check by themselves, and a single failure cannot make it worse.
            Health::Unknown => matches!(latest, Some(Health::Degraded | Health::Down)) && now >= self.grace_until,
            current => self.needs_round || latest.is_some_and(|latest| latest != current),
        }
    }

    /// Whether the nodes have been asked to probe for a round that is still open.
    pub fn awaits_round_results(&self) -> bool {
        self.round.as_ref().is_some_and(|round| round.is_requested)
    }

    /// Opens a round, and requests its probes if that is allowed now. Otherwise the round is deferred.
    pub(super) fn open_round(&mut self, context: &mut EvalContext, now: Instant) {
        if self.pending_change.is_none()
            && let Some(recent) = &mut self.recent_failures
        {
            recent.has_passed_in_rounds = false;
        }
        // A deferred round waits for scheduled probes. Just after the stagger has changed, a node's next slot can be
        // one and a half intervals away.
        let ends_at = now + self.check.interval.0 * 3 / 2 + self.check.max_probe_time() + ROUND_SLACK;
        self.round = Some(Round {
            number: context.next_round_number(),
            opened_at: now,
            ends_at,
            is_requested: false,
            was_deferred: false,
            votes: Vec::new(),
        });
        self.next_round_allowed = now + self.check.retry_interval();
        self.request_probes_if_allowed(context, now);
        if let Some(round) = &mut self.round
            && !round.is_requested
        {
            round.was_deferred = true;
            // The first round of a change also counts the votes that triggered it.
            if self.pending_change.is_none() {
                let triggers = self.votes.iter().filter(|stored| stored.is_trigger);
                round.votes.extend(triggers.map(|stored| stored.vote.clone()));
            }
        }
        self.clear_triggers();
    }

    /// Requests the open round's probes, if the retry interval has passed and the budget allows it.
    pub(super) fn request_probes_if_allowed(&mut self, context: &mut EvalContext, now: Instant) {
        let is_due = self.round.as_ref().is_some_and(|round| !round.is_requested) && now >= self.next_request_allowed;
        if is_due && (self.is_urgent || context.budget.request(self.key, now)) {
            self.request_probes(context, now);
        }
    }

    /// Asks every node to probe now, for the open round.
    pub fn request_probes(&mut self, context: &mut EvalContext, now: Instant) {
        let Some(round) = &mut self.round else { return };
        round.is_requested = true;
        round.ends_at = now + self.check.max_probe_time() + ROUND_SLACK;
        context.budget.cancel(self.key);
        context.round_requests.push(RoundRequest { check: self.key, revision: self.revision, round: round.number });
        self.postpone_sample(now);
    }

    /// Closes the open round if the missing votes cannot change its result, or its time is over.
    pub(super) fn close_round(&mut self, context: &mut EvalContext, nobody_votes: bool, now: Instant) {
        let Some(round) = &self.round else { return };
        let count = CheckCount::of(round.votes.iter(), self.confirmers(&context.voting_nodes));
        let found = match count.final_result() {
            Some(found) => Some(found),
            None if now >= round.ends_at => result_or_unknown(&count, nobody_votes),
            None => return,
        };
        let Round { opened_at, was_deferred, .. } = *round;
        self.passed_round_at = match found {
            Some(Health::Up | Health::Degraded) => Some(opened_at),
            _ => None,
        };
        if was_deferred {
            context.budget.cancel(self.key);
            self.next_request_allowed = now + self.check.retry_interval();
        }
        self.round = None;
        let before = self.health;
        match self.limit_improvement(found) {
            Some(found) if found != self.health => {
                self.confirm_change(
                    context,
                    PendingChange { to: found, rounds: 1, since: opened_at, was_deferred },
                    now,
                );
            }
            _ => self.pending_change = None,
        }
        // The retry interval spaces the rounds of one change. A long one must not hold up the first round of the next.
        if context.has_level_2 && self.health != before {
            self.next_round_allowed = self.next_round_allowed.min(opened_at + self.check.interval.0);
            self.next_request_allowed = self.next_request_allowed.min(now + self.check.interval.0);
        }
    }

    /// Counts a round that found another health than the current one, and decides once enough rounds agree.
    fn confirm_change(&mut self, context: &mut EvalContext, round: PendingChange, now: Instant) {
        let change = self.pending_change.and_then(|change| change.extend(self.health, round)).unwrap_or(round);
        self.pending_change = Some(change);
        let is_recovery = self.is_recovery(self.health, change.to);
        let is_too_soon =
            is_recovery && self.judges_rate(context) && round.since < change.since + self.check.min_recovery_time();
        if change.rounds >= self.rounds_needed(change.to) && !is_too_soon {
            self.decide(context, change.to, now);
        }
    }

    /// How many rounds in a row it takes to change the health to `to`.
    pub(super) fn rounds_needed(&self, to: Health) -> u8 {
        match to {
            Health::Unknown => ROUNDS_TO_UNKNOWN,
            better if better < self.health => self.check.options.success_threshold + self.extra_rounds(to),
            _ => self.check.options.failure_threshold + self.extra_rounds(to),
        }
    }
}
