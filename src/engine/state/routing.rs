//! Routing: finds the alerts of a check, and lets the outbox queue the notifications that are due for each.

use std::{collections::BTreeSet, sync::Arc};

use jiff::Timestamp;

use super::State;
use crate::{
    engine::{
        incidents::Resolution,
        outbox::{CheckSnapshot, LogicalTime},
        verdict::Verdict,
    },
    model::{Alert, Cause, Check, Dependents, Health, ItemKey, Source},
};

/// How many of a down check's dependents its notification lists by name.
const MAX_NAMED_DEPENDENTS: usize = 20;
/// How many timers one log entry fires, which bounds the time that applying it takes.
const MAX_TIMERS_PER_ENTRY: usize = 2000;

impl State {
    /// The alerts that a check, or one of qu's own problems, is routed to.
    pub(super) fn alerts_to_notify(&self, source: &Source) -> Vec<(ItemKey, Arc<Alert>)> {
        match source {
            Source::Check(check) => self.config.alerts_of(check).map(|(key, alert)| (key, alert.clone())).collect(),
            Source::Problem(problem) => self.alerts_for_problem(problem),
        }
    }

    /// Queues the notifications that are due for a check or a problem, and sets its timer for the next one.
    pub(super) fn route(&mut self, key: ItemKey, wall: Timestamp) {
        self.expire_inhibition(key);
        let Some((source, verdict)) = self.source_and_verdict(key) else {
            self.timers.set(key, None);
            return;
        };
        let tracked_alerts = self.outbox.alerts_of(key);
        let acknowledgement_end = self.incidents.acknowledgement_deadline(key);
        if tracked_alerts.is_empty() && verdict.health <= Health::Up {
            self.timers.set(key, acknowledgement_end);
            return;
        }

        // An enabled alert that no longer applies to the check has its incident closed.
        let alerts = self.alerts_to_notify(&source);
        let alert_keys: BTreeSet<ItemKey> = alerts.iter().map(|(key, _)| *key).collect();
        for alert in tracked_alerts.into_iter().filter(|alert| !alert_keys.contains(alert)) {
            if self.config.alerts.get(alert).is_some_and(|alert| !alert.item.disabled) {
                self.outbox.close(alert, key, &source, Cause::Rerouted, wall);
            }
        }

        let now = self.timers.now;
        let inhibition_end = self.inhibitions.get(&key).map(|inhibition| inhibition.until);
        let inhibited_until =
            if self.down_dependency(key).is_some() { LogicalTime::NEVER } else { inhibition_end.unwrap_or(now) };
        let incident = self.incidents.open_for(key);
        let snapshot = CheckSnapshot {
            key,
            source: source.for_notification(),
            verdict: &verdict,
            is_silenced: self.is_silenced(&source.to_check()),
            inhibited_until,
            dependents: self.affected_dependents(key, verdict.health),
            incident_key: format!("qu-{}-{key}", self.founder_id),
            incident_id: incident.map(|incident| incident.id),
            acknowledgement: incident.and_then(|incident| incident.acknowledgement()).cloned(),
            diagnosis: incident.map(|incident| incident.diagnosis.clone()).unwrap_or_default(),
            now,
            wall,
        };
        let mut deadlines = Vec::from_iter(inhibition_end.into_iter().chain(acknowledgement_end));
        for (alert_key, alert) in &alerts {
            let reviewed = self.outbox.review(*alert_key, alert, &snapshot);
            deadlines.extend(reviewed.next_review);
            if let Some(held) = reviewed.newly_held {
                self.record_hold(held, alert, &snapshot);
            }
        }
        self.timers.set(key, deadlines.into_iter().min());
        self.cancel_outdated_closings(key, &alerts);
        self.close_duplicate_incidents(key, wall);
    }

    pub(super) fn route_all(&mut self, keys: impl IntoIterator<Item = ItemKey>, wall: Timestamp) {
        for key in keys {
            self.route(key, wall);
        }
    }

    /// Routes all failing checks, all that the outbox tracks, and all problems, after a change that may affect any.
    pub(super) fn route_unhealthy(&mut self, wall: Timestamp) {
        let failing = self.verdicts.iter().filter(|(_, verdict)| verdict.health > Health::Up).map(|(key, _)| *key);
        let keys: BTreeSet<ItemKey> = self.outbox.tracked_checks().chain(failing).chain(self.problems.keys()).collect();
        self.route_all(keys, wall);
    }

    pub(super) fn fire_due_timers(&mut self, wall: Timestamp, touched: &mut Vec<ItemKey>) {
        for key in self.timers.due(MAX_TIMERS_PER_ENTRY) {
            if self.incidents.expire_acknowledgement(key, wall, self.timers.now) {
                touched.push(key);
            }
            self.route(key, wall);
        }
    }

    /// Closes all incidents of a check that was removed or disabled.
    pub(super) fn close_incidents(&mut self, key: ItemKey, check: &Check, cause: Cause, wall: Timestamp) {
        let resolution = if cause == Cause::Removed { Resolution::Removed } else { Resolution::Disabled };
        self.incidents.close(key, check, resolution, wall);
        for alert in self.outbox.alerts_of(key) {
            self.outbox.close(alert, key, &check.clone().into(), cause, wall);
        }
        self.inhibitions.remove(&key);
        self.timers.set(key, None);
    }

    /// The check or the problem under `key`, with its verdict.
    fn source_and_verdict(&self, key: ItemKey) -> Option<(Source, Arc<Verdict>)> {
        if let Some(check) = self.config.checks.get(key) {
            return Some((Source::Check(check.item.clone()), self.verdicts.get(&key).cloned().unwrap_or_default()));
        }
        let problem = self.problems.get(key)?;
        Some((problem.source(), problem.verdict.clone()))
    }

    /// The names of the first dependents of a check that is down, and the number of all of them.
    fn affected_dependents(&self, key: ItemKey, health: Health) -> Dependents {
        if health != Health::Down {
            return Dependents::default();
        }
        let dependents = self.config.checks.all_dependents(key);
        let named = dependents.iter().take(MAX_NAMED_DEPENDENTS).filter_map(|key| self.config.checks.get(*key));
        Dependents { names: named.map(|check| check.item.name.clone()).collect(), total: dependents.len() }
    }
}
