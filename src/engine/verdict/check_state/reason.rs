//! The typed reason of a failing check, and when a change of it is worth a commit.

use std::time::Instant;

use super::{CheckState, StoredVote};
use crate::{
    engine::verdict::Failure,
    model::{CheckKind, Health, Reason},
};

/// How many results in a row must show another reason before it is committed.
const RESULTS_TO_CHANGE: u8 = 6;
/// The same during a partial outage, in which few results decide the reason.
const RESULTS_TO_CHANGE_IN_PARTIAL_OUTAGE: u8 = 32;

/// The committed reason of a check, and the one that may be replacing it.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct ReasonTracker {
    committed: Reason,
    candidate: Reason,
    /// How many results in a row have shown `candidate`.
    repeats: u8,
    /// How often the reason has changed under the current health. Each change doubles the results that the next one
    /// needs, so that reasons which alternate by chance soon stop causing commits.
    changes: u8,
}

impl ReasonTracker {
    pub fn new(committed: Reason) -> Self {
        Self { committed, ..Self::default() }
    }

    fn observe(&mut self, reason: Reason) {
        self.repeats = if reason == self.candidate { self.repeats.saturating_add(1) } else { 1 };
        self.candidate = reason;
    }

    /// Records the reason in a decision that keeps the health.
    pub fn commit(&mut self, reason: Reason) {
        if reason != self.committed {
            *self = Self { changes: self.changes.saturating_add(1), ..Self::new(reason) };
        }
    }

    fn has_changed(&self, min_repeats: u8) -> bool {
        let needed = min_repeats.saturating_mul(2_u8.saturating_pow(self.changes.into()));
        self.candidate != self.committed && self.repeats >= needed
    }
}

impl CheckState {
    /// Follows the reason after a result that did not pass.
    pub(super) fn observe_reason(&mut self, now: Instant) {
        if let Some(reason) = self.typical_failure(now).map(|stored| stored.details.reason) {
            self.reason.observe(reason);
        }
    }

    /// Whether a failing check has had another reason than the committed one for long enough to commit it.
    ///
    /// An unknown check has a reason only if a domain's registry is the cause. That needs no confirmation.
    pub(super) fn has_stable_reason_change(&self, now: Instant) -> bool {
        if self.health == Health::Unknown {
            return self.check.kind() == CheckKind::Domain
                && self.fresh(now).next().is_some()
                && self.describe_failure(now).map_or(Reason::Ok, |failure| failure.reason) != self.reason.committed;
        }
        let repeats = if self.is_partial_outage() { RESULTS_TO_CHANGE_IN_PARTIAL_OUTAGE } else { RESULTS_TO_CHANGE };
        self.health > Health::Up && self.reason.has_changed(repeats)
    }

    /// The cause of the current health, for a decision.
    pub(super) fn describe_failure(&self, now: Instant) -> Option<Failure> {
        if self.health == Health::Up {
            return None;
        }
        let typical = self.typical_failure(now);
        if self.health == Health::Unknown && !typical.is_some_and(|stored| stored.details.reason.is_about_registry()) {
            return None;
        }
        Some(Failure {
            reason: typical.map_or(self.reason.committed, |stored| stored.details.reason),
            error_body: typical.map_or("", |stored| stored.details.error_body()).to_owned(),
            rate: self.is_partial_outage().then(|| self.failure_percent()),
        })
    }

    /// The latest votes that fail, followed by the last failure that is no longer a node's latest vote.
    pub(super) fn failures(&self, now: Instant) -> impl Iterator<Item = &StoredVote> + Clone {
        let replaced = self.recent_failures.as_ref().and_then(|recent| recent.last_failure.as_ref());
        self.fresh(now).filter(|stored| self.has_failed(stored)).chain(replaced)
    }

    /// A result with the reason that most of the results behind the current health give.
    fn typical_failure(&self, now: Instant) -> Option<&StoredVote> {
        if self.is_partial_outage() {
            return self.failures(now).next();
        }
        let of_health = |health| self.fresh(now).filter(move |stored| stored.vote.outcome.health() == health);
        let votes = of_health(if of_health(self.health).next().is_some() { self.health } else { Health::Down });
        let support = |reason| votes.clone().filter(|stored| stored.details.reason == reason).count();
        // A tie keeps the committed reason.
        votes
            .clone()
            .max_by_key(|stored| (support(stored.details.reason), stored.details.reason == self.reason.committed))
    }
}
