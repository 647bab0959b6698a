//! Keeps the records of incidents in step with verdicts, routing and deliveries, and applies what people do about them.

use jiff::Timestamp;

use super::{Refusal, State};
use crate::{
    engine::{
        incidents::{Condition, IncidentUpdate, NotificationStatus, Observation, Resolution, Suppressor},
        outbox::{CheckSnapshot, Held, Hold},
        verdict::Failure,
    },
    model::{Alert, FeatureLevel, Health, IncidentId, ItemKey, Notification, VoteCount},
};

impl State {
    /// Opens, updates or closes the incident of a check whose verdict has just been stored.
    pub(super) fn track_incident(&mut self, key: ItemKey, failure: Option<&Failure>, at: Timestamp) {
        if self.level < FeatureLevel::V2 {
            return;
        }
        let Some((check, verdict)) = self.config.checks.get(key).zip(self.verdicts.get(&key)) else { return };
        if verdict.health == Health::Up {
            self.incidents.close(key, &check.item, Resolution::Recovered, at);
            return;
        }
        let condition = Condition {
            state: verdict.health,
            reason: failure.map(|failure| failure.reason),
            detail: VoteCount::of(&verdict.votes).detail,
        };
        let error_body = failure.map_or("", |failure| &failure.error_body);
        let observation = Observation { condition, error_body, is_partial_outage: verdict.failure_rate.is_some(), at };
        match self.incidents.open_for(key) {
            Some(open) => self.incidents.observe(open.id, observation),
            None if verdict.health > Health::Up => {
                self.incidents.start(key, &check.item.name, observation, self.founder_id);
                self.adopt_early_diagnosis(key, at);
            }
            None => {}
        }
    }

    /// Gives an incident to each outage that began at feature level 1.
    pub(super) fn open_incidents_of_ongoing_outages(&mut self) {
        let ongoing = self.verdicts.iter().filter(|(key, verdict)| {
            let was_failing = verdict.health == Health::Unknown && verdict.previous > Health::Up;
            (verdict.health > Health::Up || was_failing) && self.incidents.open_for(**key).is_none()
        });
        let ongoing: Vec<_> = ongoing.map(|(key, verdict)| (*key, verdict.clone())).collect();
        for (key, verdict) in ongoing {
            let Some(check) = self.config.checks.get(key) else { continue };
            // The outage may have changed its state since it began, which only the alerts remember.
            let at = self.outbox.outage_start(key).map_or(verdict.since, |start| start.min(verdict.since));
            let state = if verdict.health == Health::Unknown { verdict.previous } else { verdict.health };
            let condition = Condition { state, reason: None, detail: VoteCount::of(&verdict.votes).detail };
            let observation = Observation { condition, error_body: "", is_partial_outage: false, at };
            self.incidents.start(key, &check.item.name, observation, self.founder_id);
            self.track_incident(key, None, verdict.since);
            self.record_earlier_deliveries(key, at);
        }
    }

    /// Adds the notifications that were sent at feature level 1 to the timeline of a check's open incident.
    fn record_earlier_deliveries(&mut self, key: ItemKey, started: Timestamp) {
        let Some(id) = self.incidents.open_for(key).map(|incident| incident.id) else { return };
        for (alert, state, at) in self.outbox.delivered_outage(key) {
            let Some(alert) = self.config.alerts.get(alert) else { continue };
            let (what, at) = (state.word().to_uppercase(), self.timers.wall_clock_at(at).max(started));
            self.incidents.record_notification(id, &alert.item.name, &what, NotificationStatus::Sent { times: 1 }, at);
        }
    }

    /// Applies an action to each of its incidents. It is refused if it applies to none.
    pub(super) fn update_incidents(
        &mut self,
        update: &IncidentUpdate,
        at: Timestamp,
        touched: &mut Vec<ItemKey>,
    ) -> Result<(), Refusal> {
        let mut changed = Vec::new();
        let mut last_error = None;
        for &id in &update.incidents {
            match self.incidents.act(id, &update.action, &update.by, at, self.timers.now) {
                Ok(check) => changed.push(check),
                Err(error) => last_error = Some(error),
            }
        }
        if let Some(error) = last_error
            && changed.is_empty()
        {
            return Err(Refusal::conflict(error.to_string()));
        }
        touched.extend(&changed);
        self.route_all(changed, at);
        Ok(())
    }

    /// Adds to the timeline why a review has not notified `alert`.
    pub(super) fn record_hold(&mut self, held: Held, alert: &Alert, snapshot: &CheckSnapshot<'_>) {
        let suppressed =
            |by, name: Option<String>| NotificationStatus::Suppressed { by, name: name.unwrap_or_default() };
        let status = match held.hold {
            Hold::Delay(due) => NotificationStatus::Waiting { until: self.timers.wall_clock_at(due) },
            Hold::DependencyProbes => NotificationStatus::AwaitingDependencies,
            Hold::AlreadyOpen(incident) => NotificationStatus::AlreadyOpen { incident },
            Hold::Silence => {
                let name = self.active_silences_for(&snapshot.source.to_check()).next().map(|it| it.name.clone());
                suppressed(Suppressor::Silence, name)
            }
            Hold::Dependency => {
                let dependency = self.down_dependency(snapshot.key).and_then(|key| self.config.checks.get(key));
                suppressed(Suppressor::Dependency, dependency.map(|check| check.item.name.clone()))
            }
            Hold::Acknowledgement => {
                suppressed(Suppressor::Acknowledgement, snapshot.acknowledgement.as_ref().map(|it| it.by.name.clone()))
            }
        };
        self.incidents.record_notification(held.incident, &alert.name, held.verb(), status, snapshot.wall);
    }

    /// Adds to the timeline how the delivery of a notification to `alert` went.
    pub(super) fn record_delivery(
        &mut self,
        notification: &Notification,
        alert: &Alert,
        status: NotificationStatus,
        at: Timestamp,
    ) {
        if let Some(id) = self.incident_of(notification) {
            self.incidents.record_notification(id, &alert.name, &notification.event(), status, at);
        }
    }

    /// The incident in whose timeline a notification belongs.
    ///
    /// That is the one that it names, unless the alert has taken a later incident for a continuation of that one.
    pub fn incident_of(&self, notification: &Notification) -> Option<IncidentId> {
        let known = notification.incident.id?;
        match self.incidents.open_for(notification.check_key) {
            Some(open) if notification.is_firing() && open.started <= notification.queued_at => Some(open.id),
            _ => Some(known),
        }
    }
}
