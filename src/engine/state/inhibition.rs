//! Inhibition: withholding a check's notifications because a check that it depends on is, or may be, down.

use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::State;
use crate::{
    engine::{
        outbox::LogicalTime,
        verdict::{EXTRA_ROUNDS, passes_to_normal},
    },
    model::{Check, FeatureLevel, Health, ItemKey},
};

/// A delay of a failing check's notifications until confirmation rounds show whether a dependency is the cause.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inhibition {
    /// When the rounds must have ended, and the delay ends in any case.
    pub until: LogicalTime,
    /// If true, the check has just failed, and waits for rounds of its dependencies. If false, a dependency has just
    /// recovered, and the check waits for rounds of its own.
    #[serde(rename = "awaits_parents")]
    pub awaits_dependencies: bool,
}

impl State {
    /// The nearest dependency of a check that is down, and whose outage is notified instead of the check's own.
    pub fn down_dependency(&self, key: ItemKey) -> Option<ItemKey> {
        let dependencies = self.config.checks.all_dependencies(key);
        dependencies.into_iter().find(|&other| self.health(other) == Health::Down && self.can_inhibit(other))
    }

    /// Whether an outage of this check inhibits its dependents.
    ///
    /// From feature level 2 it needs an alert for that, or else neither outage would be notified.
    pub fn can_inhibit(&self, key: ItemKey) -> bool {
        if self.level < FeatureLevel::V2 {
            return true;
        }
        let Some(check) = self.config.checks.get(key) else { return false };
        self.config.alerts_of(&check.item).any(|(_, alert)| alert.notifies_of(Health::Down))
    }

    /// Starts the inhibitions that a new verdict calls for, and returns the dependents that must be routed again.
    ///
    /// Checks are probed independently, so a dependent may be seen to fail before its dependency, and to recover after.
    pub(super) fn update_inhibitions(&mut self, key: ItemKey, before: Health) -> Vec<ItemKey> {
        let health = self.health(key);
        let has_worsened = health > before.max(Health::Up);
        if has_worsened {
            self.inhibit_until_dependencies_are_probed(key);
        }
        let ends_outage = before == Health::Down && health != Health::Down;
        if ends_outage && self.can_inhibit(key) { self.inhibit_failing_dependents(key) } else { Vec::new() }
    }

    /// Ends the inhibitions of `checks`, a sorted list, whose failures have turned out to be their own.
    pub(super) fn release_inhibitions(&mut self, checks: &[ItemKey], at: Timestamp) {
        let releases_any = self.level >= FeatureLevel::V2;
        self.inhibitions.retain(|key, inhibition| {
            let is_released = checks.binary_search(key).is_ok() && (inhibition.awaits_dependencies || releases_any);
            !is_released
        });
        self.route_all(checks.iter().copied(), at);
    }

    /// Drops a check's inhibition if its time is over or the check is up.
    pub(super) fn expire_inhibition(&mut self, key: ItemKey) {
        let Some(inhibition) = self.inhibitions.get(&key) else { return };
        if inhibition.until <= self.timers.now || self.health(key) == Health::Up {
            self.inhibitions.remove(&key);
        }
    }

    /// Delays a check's notifications for as long as its slowest dependency needs to be found down.
    fn inhibit_until_dependencies_are_probed(&mut self, key: ItemKey) {
        let dependencies = self.config.checks.all_dependencies(key);
        let longest_wait = dependencies
            .into_iter()
            .filter(|&dependency| self.can_inhibit(dependency))
            .filter_map(|dependency| self.probed_check(dependency))
            .map(|dependency| dependency.time_for_rounds(dependency.options.failure_threshold))
            .max();
        if let Some(wait) = longest_wait {
            self.inhibitions.insert(key, Inhibition { until: self.timers.now + wait, awaits_dependencies: true });
        }
    }

    /// Gives the failing dependents of a recovered check the time to be found up, and returns them.
    fn inhibit_failing_dependents(&mut self, key: ItemKey) -> Vec<ItemKey> {
        let mut failing = self.config.checks.all_dependents(key);
        failing.retain(|&dependent| self.health(dependent) > Health::Up);
        for &dependent in &failing {
            let Some(check) = self.probed_check(dependent) else { continue };
            let until = self.timers.now + self.time_to_recover(dependent, check);
            self.inhibitions.insert(dependent, Inhibition { until, awaits_dependencies: false });
        }
        failing
    }

    /// The longest time that a failing check needs to be found up, if all its probes pass from now on.
    ///
    /// From feature level 2, the leader ends the wait early for a check whose probes go on failing.
    fn time_to_recover(&self, key: ItemKey, check: &Check) -> Duration {
        let rounds = check.options.success_threshold;
        if self.level < FeatureLevel::V2 || !check.limits_failure_rate() {
            check.time_for_rounds(rounds)
        } else if self.verdicts.get(&key).is_some_and(|verdict| verdict.failure_rate.is_some()) {
            check.time_for_rounds(rounds) + check.interval.0 * passes_to_normal(check.options.max_failure_rate)
        } else {
            check.time_for_rounds(rounds + EXTRA_ROUNDS)
        }
    }

    /// The check under `key`, if nodes probe it. Only such a check has confirmation rounds to wait for.
    fn probed_check(&self, key: ItemKey) -> Option<&Check> {
        let check = &*self.config.checks.get(key)?.item;
        if check.is_probed() { Some(check) } else { None }
    }
}
