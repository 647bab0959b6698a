//! From verdicts to messages: who is told, and what holds a message back.

use std::{collections::BTreeSet, sync::Arc};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::State;
use crate::{
    engine::{
        outbox::{CheckSnapshot, Delivery, DeliveryState, LogicalTime, summary},
        verdict::Verdict,
    },
    model::{Alert, Cause, Check, FeatureLevel, Health, ItemKey},
};

const MAX_NAMED_DEPENDENTS: usize = 20;
const MAX_TIMERS_PER_ENTRY: usize = 2000;

/// A check's bad news waits for rounds that the master calls, or until they must have ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inhibition {
    pub until: LogicalTime,
    /// The rounds are those of the checks that it depends on. Otherwise one of those has recovered, and they are its own.
    #[serde(rename = "awaits_parents")]
    pub awaits_dependencies: bool,
}

impl State {
    pub fn health(&self, key: ItemKey) -> Health {
        self.verdicts.get(&key).map(|verdict| verdict.health).unwrap_or_default()
    }

    /// The nearest check that it depends on, that is down, and whose outage is notified in its place.
    pub fn down_dependency(&self, key: ItemKey) -> Option<ItemKey> {
        let ancestors = self.config.checks.all_dependencies(key);
        ancestors.into_iter().find(|parent| self.health(*parent) == Health::Down && self.can_inhibit(*parent))
    }

    /// Whether a check's outage suppresses those of its dependents. If it had no alert, nobody would hear of either.
    pub fn can_inhibit(&self, parent: ItemKey) -> bool {
        if self.level < FeatureLevel::V2 {
            return true;
        }
        let Some(parent) = self.config.checks.get(parent) else { return false };
        self.config.alerts_of(&parent.item).any(|(_, alert)| alert.notifies_of(Health::Down))
    }

    /// The alerts that a check, or a problem of qu itself, reports to.
    pub(super) fn alerts_to_notify(&self, check: &Check) -> Vec<(ItemKey, Arc<Alert>)> {
        if check.is_about_qu() {
            return self.alerts_for_problem(check);
        }
        self.config.alerts_of(check).map(|(key, alert)| (key, alert.clone())).collect()
    }

    /// Queues what is owed about a check, and sets its timer.
    pub(super) fn route(&mut self, key: ItemKey, wall: Timestamp) {
        let (involved, now) = (self.outbox.alerts_of(key), self.timers.now);
        if self.inhibitions.get(&key).is_some_and(|hold| hold.until <= now || self.health(key) == Health::Up) {
            self.inhibitions.remove(&key);
        }
        let (check, verdict) = match (self.config.checks.get(key), self.problems.get(key)) {
            (Some(check), _) => (check.item.clone(), self.verdicts.get(&key).cloned()),
            (_, Some(concern)) => (concern.check.clone(), Some(concern.verdict.clone())),
            _ => return self.timers.set(key, None),
        };
        let verdict: Arc<Verdict> = verdict.unwrap_or_default();
        if involved.is_empty() && verdict.health <= Health::Up {
            return self.timers.set(key, None);
        }
        let audience = self.alerts_to_notify(&check);
        let listening: BTreeSet<ItemKey> = audience.iter().map(|(key, _)| *key).collect();
        let has_left = |alert: &ItemKey| !listening.contains(alert);
        let is_enabled = |alert: &ItemKey| self.config.alerts.get(*alert).is_some_and(|alert| !alert.item.disabled);
        for alert in involved.into_iter().filter(has_left).filter(is_enabled) {
            self.outbox.close(alert, key, &check, Cause::Rerouted, wall);
        }
        let hold = self.inhibitions.get(&key).map(|hold| hold.until);
        let dependents =
            if verdict.health == Health::Down { self.config.checks.all_dependents(key) } else { Vec::new() };
        let names = dependents
            .iter()
            .take(MAX_NAMED_DEPENDENTS)
            .filter_map(|key| Some(self.config.checks.get(*key)?.item.name.clone()));
        let standing = CheckSnapshot {
            key,
            check: check.for_notification().into(),
            verdict: &verdict,
            is_silenced: self.active_silences_for(&check).next().is_some(),
            inhibited_until: if self.down_dependency(key).is_some() { LogicalTime::NEVER } else { hold.unwrap_or(now) },
            dependents: (names.collect(), dependents.len()),
            incident_key: format!("qu-{}-{key}", self.founder_id),
            now,
            wall,
        };
        let next =
            audience.iter().filter_map(|(key, alert)| self.outbox.review(*key, alert, &standing)).chain(hold).min();
        self.timers.set(key, next);
        self.cancel_outdated_closings(key, &audience);
    }

    pub(super) fn route_all(&mut self, keys: impl IntoIterator<Item = ItemKey>, wall: Timestamp) {
        keys.into_iter().for_each(|key| self.route(key, wall));
    }

    /// After a change that may concern any of them.
    pub(super) fn route_unhealthy(&mut self, wall: Timestamp) {
        let unwell = self.verdicts.iter().filter(|(_, verdict)| verdict.health > Health::Up).map(|(key, _)| *key);
        let keys: BTreeSet<ItemKey> = self.outbox.tracked_checks().chain(unwell).chain(self.problems.keys()).collect();
        self.route_all(keys, wall);
    }

    pub(super) fn fire_due_timers(&mut self, wall: Timestamp) {
        self.route_all(self.timers.due(MAX_TIMERS_PER_ENTRY), wall);
    }

    /// A child may be noticed before its parent, and recover after it. Returns the dependents that are concerned.
    pub(super) fn update_inhibitions(&mut self, key: ItemKey, before: Health) -> Vec<ItemKey> {
        let (checks, health, now) = (&self.config.checks, self.health(key), self.timers.now);
        let item = |key: ItemKey| checks.get(key).map(|check| &check.item).filter(|check| check.is_probed());
        let ancestors = if health > before.max(Health::Up) { checks.all_dependencies(key) } else { Vec::new() };
        let parents = ancestors.into_iter().filter(|parent| self.can_inhibit(*parent)).filter_map(item);
        if let Some(wait) = parents.map(|it| it.time_for_rounds(it.options.failure_threshold)).max() {
            self.inhibitions.insert(key, Inhibition { until: now + wait, awaits_dependencies: true });
        }
        let has_recovered = before == Health::Down && health != before && self.can_inhibit(key);
        let mut released = if has_recovered { checks.all_dependents(key) } else { Vec::new() };
        released.retain(|child| self.verdicts.get(child).is_some_and(|verdict| verdict.health > Health::Up));
        for (child, check) in released.iter().filter_map(|child| Some((*child, item(*child)?))) {
            let until = now + check.time_for_rounds(check.options.success_threshold);
            self.inhibitions.insert(child, Inhibition { until, awaits_dependencies: false });
        }
        released
    }

    /// For a check that is removed or disabled.
    pub(super) fn close_incidents(&mut self, key: ItemKey, check: &Check, cause: Cause, wall: Timestamp) {
        for alert in self.outbox.alerts_of(key) {
            self.outbox.close(alert, key, check, cause, wall);
        }
        self.inhibitions.remove(&key);
        self.timers.set(key, None);
    }

    /// What is given up is queued afresh if it still holds, so the latest state is never dropped.
    pub(super) fn apply_delivery_result(
        &mut self,
        key: ItemKey,
        ids: &[u64],
        state: DeliveryState,
        detail: &str,
        at: Timestamp,
    ) {
        let take = |id: &u64| {
            if state == DeliveryState::Sent { self.outbox.acknowledge(key, *id) } else { self.outbox.expire(key, *id) }
        };
        let settled: Vec<_> = ids.iter().filter_map(take).collect();
        let Some(alert) = self.alert_for_channel(key).map(|alert| alert.item.clone()) else { return };
        if self.retired_alerts.contains_key(&key) {
            self.release_retired(key);
        } else {
            let counts = self.deliveries.entry(key).or_default();
            let count = if state == DeliveryState::Sent { &mut counts.sent } else { &mut counts.failed };
            *count += u64::from(!settled.is_empty());
        }
        if settled.iter().any(|it| it.cause != Cause::Reminder || !alert.needs_refresh()) {
            self.outbox.log_delivery(Delivery {
                at,
                alert: alert.name.clone(),
                state,
                what: summary(&settled),
                detail: detail.to_owned(),
            });
        }
        if state == DeliveryState::Failed {
            self.route_all(settled.iter().map(|notification| notification.check_key), at);
        }
    }
}
