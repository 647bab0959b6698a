//! From verdicts to messages: who is told, and what holds a message back.

use std::{collections::BTreeSet, sync::Arc};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::State;
use crate::{
    engine::{
        outbox::{Delivery, DeliveryState, Moment, Standing, summary},
        verdict::Verdict,
    },
    model::{Alert, Cause, Check, FeatureLevel, Health, Key},
};

const NAMED_DEPENDENTS: usize = 20;
const REVIEWS_PER_RECORD: usize = 2000;

/// A check's bad news waits for rounds that the master calls, or until they must have ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hold {
    pub until: Moment,
    /// The rounds are those of the checks that it depends on. Otherwise one of those has recovered, and they are its own.
    pub awaits_parents: bool,
}

impl State {
    pub fn health(&self, key: Key) -> Health {
        self.verdicts.get(&key).map(|verdict| verdict.health).unwrap_or_default()
    }

    /// The nearest check that it depends on, that is down, and whose outage is notified in its place.
    pub fn fallen_parent(&self, key: Key) -> Option<Key> {
        let ancestors = self.config.checks.ancestors(key);
        ancestors.into_iter().find(|parent| self.health(*parent) == Health::Down && self.can_suppress(*parent))
    }

    /// Whether a check's outage suppresses those of its dependents. If it had no alert, nobody would hear of either.
    pub fn can_suppress(&self, parent: Key) -> bool {
        if self.level < FeatureLevel::V2 {
            return true;
        }
        let Some(parent) = self.config.checks.get(parent) else { return false };
        self.config.alerts_of(&parent.item).any(|(_, alert)| alert.wants(Health::Down))
    }

    /// The alerts that a check, or a problem of qu itself, reports to.
    pub(super) fn audience_of(&self, check: &Check) -> Vec<(Key, Arc<Alert>)> {
        if check.is_about_qu() {
            return self.audience_of_concern(check);
        }
        self.config.alerts_of(check).map(|(key, alert)| (key, alert.clone())).collect()
    }

    /// Queues what is owed about a check, and sets its timer.
    pub(super) fn announce(&mut self, key: Key, wall: Timestamp) {
        let (involved, now) = (self.outbox.involved_with(key), self.timers.now);
        if self.holds.get(&key).is_some_and(|hold| hold.until <= now || self.health(key) == Health::Up) {
            self.holds.remove(&key);
        }
        let (check, verdict) = match (self.config.checks.get(key), self.concerns.get(key)) {
            (Some(check), _) => (check.item.clone(), self.verdicts.get(&key).cloned()),
            (_, Some(concern)) => (concern.check.clone(), Some(concern.verdict.clone())),
            _ => return self.timers.set(key, None),
        };
        let verdict: Arc<Verdict> = verdict.unwrap_or_default();
        if involved.is_empty() && verdict.health <= Health::Up {
            return self.timers.set(key, None);
        }
        let audience = self.audience_of(&check);
        let listening: BTreeSet<Key> = audience.iter().map(|(key, _)| *key).collect();
        let has_left = |alert: &Key| !listening.contains(alert);
        let is_enabled = |alert: &Key| self.config.alerts.get(*alert).is_some_and(|alert| !alert.item.disabled);
        for alert in involved.into_iter().filter(has_left).filter(is_enabled) {
            self.outbox.close(alert, key, &check, Cause::Rerouted, wall);
        }
        let hold = self.holds.get(&key).map(|hold| hold.until);
        let dependents = if verdict.health == Health::Down { self.config.checks.descendants(key) } else { Vec::new() };
        let names = dependents
            .iter()
            .take(NAMED_DEPENDENTS)
            .filter_map(|key| Some(self.config.checks.get(*key)?.item.name.clone()));
        let standing = Standing {
            key,
            check: check.outline().into(),
            verdict: &verdict,
            is_silenced: self.silences_over(&check).next().is_some(),
            held_until: if self.fallen_parent(key).is_some() { Moment::NEVER } else { hold.unwrap_or(now) },
            dependents: (names.collect(), dependents.len()),
            incident_key: format!("qu-{}-{key}", self.lineage),
            now,
            wall,
        };
        let next =
            audience.iter().filter_map(|(key, alert)| self.outbox.review(*key, alert, &standing)).chain(hold).min();
        self.timers.set(key, next);
        self.cancel_outdated_closings(key, &audience);
    }

    pub(super) fn announce_all(&mut self, keys: impl IntoIterator<Item = Key>, wall: Timestamp) {
        keys.into_iter().for_each(|key| self.announce(key, wall));
    }

    /// After a change that may concern any of them.
    pub(super) fn announce_troubled(&mut self, wall: Timestamp) {
        let unwell = self.verdicts.iter().filter(|(_, verdict)| verdict.health > Health::Up).map(|(key, _)| *key);
        let keys: BTreeSet<Key> = self.outbox.troubled().chain(unwell).chain(self.concerns.keys()).collect();
        self.announce_all(keys, wall);
    }

    pub(super) fn review_due(&mut self, wall: Timestamp) {
        self.announce_all(self.timers.due(REVIEWS_PER_RECORD), wall);
    }

    /// A child may be noticed before its parent, and recover after it. Returns the dependents that are concerned.
    pub(super) fn hold_for_kin(&mut self, key: Key, before: Health) -> Vec<Key> {
        let (checks, health, now) = (&self.config.checks, self.health(key), self.timers.now);
        let item = |key: Key| checks.get(key).map(|check| &check.item).filter(|check| check.is_probed());
        let ancestors = if health > before.max(Health::Up) { checks.ancestors(key) } else { Vec::new() };
        let parents = ancestors.into_iter().filter(|parent| self.can_suppress(*parent)).filter_map(item);
        if let Some(wait) = parents.map(|it| it.time_for_rounds(it.options.failure_threshold)).max() {
            self.holds.insert(key, Hold { until: now + wait, awaits_parents: true });
        }
        let has_recovered = before == Health::Down && health != before && self.can_suppress(key);
        let mut released = if has_recovered { checks.descendants(key) } else { Vec::new() };
        released.retain(|child| self.verdicts.get(child).is_some_and(|verdict| verdict.health > Health::Up));
        for (child, check) in released.iter().filter_map(|child| Some((*child, item(*child)?))) {
            let until = now + check.time_for_rounds(check.options.success_threshold);
            self.holds.insert(child, Hold { until, awaits_parents: false });
        }
        released
    }

    /// For a check that is removed or disabled.
    pub(super) fn close_incidents(&mut self, key: Key, check: &Check, cause: Cause, wall: Timestamp) {
        for alert in self.outbox.involved_with(key) {
            self.outbox.close(alert, key, check, cause, wall);
        }
        self.holds.remove(&key);
        self.timers.set(key, None);
    }

    /// What is given up is queued afresh if it still holds, so the latest state is never dropped.
    pub(super) fn settle(&mut self, key: Key, ids: &[u64], state: DeliveryState, detail: &str, at: Timestamp) {
        let take = |id: &u64| {
            if state == DeliveryState::Sent { self.outbox.receipt(key, *id) } else { self.outbox.expire(key, *id) }
        };
        let settled: Vec<_> = ids.iter().filter_map(take).collect();
        let Some(alert) = self.destination(key).map(|alert| alert.item.clone()) else { return };
        if self.retired_alerts.contains_key(&key) {
            self.release_retired(key);
        } else {
            let counts = self.deliveries.entry(key).or_default();
            let count = if state == DeliveryState::Sent { &mut counts.sent } else { &mut counts.failed };
            *count += u64::from(!settled.is_empty());
        }
        if settled.iter().any(|it| it.cause != Cause::Reminder || !alert.needs_refreshing()) {
            self.outbox.note(Delivery {
                at,
                alert: alert.name.clone(),
                state,
                what: summary(&settled),
                detail: detail.to_owned(),
            });
        }
        if state == DeliveryState::Failed {
            self.announce_all(settled.iter().map(|notification| notification.check_key), at);
        }
    }
}
