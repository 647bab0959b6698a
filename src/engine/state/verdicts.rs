//! The replicated verdicts: reading them, and applying the leader's decisions.

use std::{sync::Arc, time::Duration};

use jiff::Timestamp;

use super::State;
use crate::{
    engine::verdict::{Decision, Verdict},
    model::{FeatureLevel, Health, ItemKey, VoteCount},
};

impl State {
    /// The health of a check, which is unknown until it has a verdict.
    pub fn health(&self, key: ItemKey) -> Health {
        self.verdicts.get(&key).map(|verdict| verdict.health).unwrap_or_default()
    }

    /// The remainder of a check's grace period, during which it cannot go down.
    ///
    /// It is never more than one whole period, even if the clock was set back.
    pub fn grace_left(&self, key: ItemKey, now: Timestamp) -> Duration {
        let Some((start, check)) = self.grace_starts.get(&key).zip(self.config.checks.get(key)) else {
            return Duration::ZERO;
        };
        let elapsed = Duration::try_from(now.duration_since(*start)).unwrap_or_default();
        check.item.grace_period.0.saturating_sub(elapsed)
    }

    /// Stores a verdict, records it in the history and queues its notifications, all in one log entry.
    ///
    /// A decision is ignored if its check has since been edited, disabled or removed.
    pub(super) fn apply_decision(&mut self, decision: &Decision, at: Timestamp, touched: &mut Vec<ItemKey>) {
        let Decision { check: key, revision, health, votes, .. } = decision.clone();
        if self.config.checks.get(key).is_none_or(|check| check.revision != revision || check.item.disabled) {
            return;
        }
        let before = self.health(key);
        let (previous, since) = match self.verdicts.get(&key) {
            // Only the votes have changed.
            Some(old) if before == health => (old.previous, old.since),
            _ => (before, at),
        };
        if health != Health::Unknown {
            self.grace_starts.remove(&key);
        }
        if health != before {
            self.history.record_change(key, health, &VoteCount::of(&votes).detail, at);
        }
        let mut verdict = Verdict::new(health, previous, since, votes);
        if self.level >= FeatureLevel::V2
            && let Some(failure) = &decision.failure
        {
            verdict.reason = failure.reason;
            verdict.failure_rate = failure.rate;
        }
        self.verdicts.insert(key, Arc::new(verdict));
        self.track_incident(key, decision.failure.as_deref(), at);
        let affected_dependents = self.update_inhibitions(key, before);
        for key in [key].into_iter().chain(affected_dependents) {
            self.route(key, at);
            touched.push(key);
        }
    }
}
