//! What one alert was notified of about one check, and the rule that decides when it needs another notification.

use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Held, Hold, LogicalTime};
use crate::{
    engine::verdict::Verdict,
    model::{
        Acknowledgement, Alert, Cause, Dependents, Health, Incident, IncidentId, ItemKey, Notification, Source,
        is_default,
    },
};

/// Everything that a review needs to know about a check, or one of qu's own problems, at one moment.
pub struct CheckSnapshot<'a> {
    pub key: ItemKey,
    /// As [`Source::for_notification`] returns it.
    pub source: Source,
    pub verdict: &'a Verdict,
    pub is_silenced: bool,
    /// Until then, a dependency of the check suppresses reminders and changes for the worse.
    pub inhibited_until: LogicalTime,
    pub dependents: Dependents,
    /// The key to use if the review opens an incident.
    pub incident_key: String,
    /// The check's open incident, from feature level 2.
    pub incident_id: Option<IncidentId>,
    pub acknowledgement: Option<Arc<Acknowledgement>>,
    /// Empty if the incident has none.
    pub diagnosis: String,
    pub now: LogicalTime,
    /// The same moment on the leader's wall clock.
    pub wall: Timestamp,
}

/// The notification state of one pair of a check and an alert.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct ChannelState {
    /// The state in the latest notification, whether that is delivered or still queued.
    #[serde(rename = "told")]
    pub notified: Health,
    /// When the reminder interval last started.
    #[serde(rename = "told_at")]
    pub notified_at: LogicalTime,
    /// The ids of the notifications that are not yet acknowledged, oldest first.
    pub queued: Vec<u64>,
    pub incident: Option<Incident>,
    #[serde(rename = "differs")]
    pending_change: Option<PendingChange>,
    /// What the last review held back, so that the timeline records it only once.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    held: Option<Held>,
    /// The time of the acknowledgement that the alert was notified of, until it is notified that there is none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub announced_acknowledgement: Option<Timestamp>,
    /// Set if the receiver may lack something: a diagnosis, or a notified state that comes from an old backup.
    #[serde(default, skip_serializing_if = "is_default")]
    pub needs_reminder: bool,
    /// The id of the latest notification whose failure the timeline has recorded, or 0.
    #[serde(default, skip_serializing_if = "is_default")]
    pub failing: u64,
}

/// A difference between the verdict and the notified state that is waiting for a delay, a silence or an inhibition.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "(bool, LogicalTime)", into = "(bool, LogicalTime)")]
struct PendingChange {
    is_worse: bool,
    since: LogicalTime,
}

impl From<(bool, LogicalTime)> for PendingChange {
    fn from((is_worse, since): (bool, LogicalTime)) -> Self {
        Self { is_worse, since }
    }
}

impl From<PendingChange> for (bool, LogicalTime) {
    fn from(change: PendingChange) -> Self {
        (change.is_worse, change.since)
    }
}

/// The result of [`ChannelState::review`].
#[derive(Default)]
pub(super) struct Review {
    /// The notification to queue. It has no id yet.
    pub notification: Option<Notification>,
    /// When a delay ends or a reminder is due.
    pub next_review: Option<LogicalTime>,
    /// Why the alert is not notified of the verdict.
    hold: Option<Hold>,
    /// The same, if the timeline does not say so yet.
    pub newly_held: Option<Held>,
}

impl Review {
    fn held(hold: Hold, next_review: Option<LogicalTime>) -> Self {
        Self { hold: Some(hold), next_review, ..Self::default() }
    }

    fn review_again_by(&mut self, time: LogicalTime) {
        self.next_review = Some(self.next_review.map_or(time, |other| other.min(time)));
    }
}

impl Default for ChannelState {
    fn default() -> Self {
        Self {
            notified: Health::Up,
            notified_at: LogicalTime::default(),
            queued: Vec::new(),
            incident: None,
            pending_change: None,
            held: None,
            announced_acknowledgement: None,
            needs_reminder: false,
            failing: 0,
        }
    }
}

impl ChannelState {
    /// Whether there is nothing to remember, so that the state need not be stored.
    pub fn is_idle(&self) -> bool {
        self.notified == Health::Up && self.queued.is_empty() && self.pending_change.is_none()
    }

    /// Makes the next review notify of an open incident again. The alert's delay has passed once, so it is skipped.
    pub fn reset_for_new_receivers(&mut self) {
        if self.notified > Health::Up {
            self.notified = Health::Up;
            self.pending_change = Some(PendingChange { is_worse: true, since: LogicalTime::LONG_AGO });
        }
    }

    /// Compares the verdict with the notified state, and decides whether a change or a reminder is due.
    pub fn review(&mut self, alert: &Alert, snapshot: &CheckSnapshot<'_>) -> Review {
        // An incident that the alert has heard of keeps its id, so that a receiver can pair the recovery with it.
        if let Some(incident) = &mut self.incident
            && (incident.id.is_none() || self.notified == Health::Up)
        {
            incident.id = snapshot.incident_id;
        }
        // Within a partial outage, an alert hears of each worse state once, and then only of the recovery.
        let is_partial_outage = snapshot.verdict.failure_rate.is_some();
        let health =
            if is_partial_outage { snapshot.verdict.health.max(self.notified) } else { snapshot.verdict.health };
        let wanted = state_to_notify(alert, health);
        let mut review = match wanted {
            None => Review::default(),
            Some(to) => self.review_change(to, alert, snapshot),
        };
        if let Some(to) = wanted {
            review.newly_held = self.track_hold(to, review.hold, snapshot);
        }
        if self.notified <= Health::Up {
            return review;
        }

        let is_unchanged = wanted == Some(self.notified);
        let is_unattended = is_unchanged && !snapshot.is_silenced && snapshot.acknowledgement.is_none();
        self.review_acknowledgement(alert, snapshot, is_unattended, &mut review);
        if self.needs_reminder && is_unattended && review.notification.is_none() {
            review.notification = self.notify(self.notified, Cause::Reminder, snapshot.wall, snapshot);
        }
        // A receiver that expires its incidents needs a refresh whatever suppresses other notifications.
        if alert.needs_refresh() || is_unattended {
            self.review_reminder(alert, snapshot, &mut review);
        }
        review
    }

    fn review_change(&mut self, to: Health, alert: &Alert, snapshot: &CheckSnapshot<'_>) -> Review {
        if to == self.notified {
            self.pending_change = None;
            return Review { hold: self.earlier_incident(snapshot).map(Hold::AlreadyOpen), ..Review::default() };
        }
        let after_delay = self.track_change(to, alert, snapshot);
        // These two need no timer, because the end of a silence or of an acknowledgement causes a review.
        if snapshot.is_silenced {
            return Review::held(Hold::Silence, None);
        }
        if snapshot.acknowledgement.is_some() && self.is_escalation(to, alert) {
            return Review::held(Hold::Acknowledgement, None);
        }
        let inhibited_until = if to > self.notified { snapshot.inhibited_until } else { snapshot.now };
        if inhibited_until > after_delay.max(snapshot.now) {
            let hold = if inhibited_until == LogicalTime::NEVER { Hold::Dependency } else { Hold::DependencyProbes };
            return Review::held(hold, Some(inhibited_until));
        }
        if after_delay > snapshot.now {
            return Review::held(Hold::Delay(after_delay), Some(after_delay));
        }
        Review { notification: self.notify(to, Cause::Change, snapshot.verdict.since, snapshot), ..Review::default() }
    }

    /// Whether a notification of `to` is an escalation, which an acknowledgement suppresses.
    ///
    /// A change for the worse is one, unless the alert has no delay and was notified of the incident already, or the
    /// notification repeats the incident for new receivers.
    fn is_escalation(&self, to: Health, alert: &Alert) -> bool {
        let has_new_receivers = self.pending_change.is_some_and(|change| change.since == LogicalTime::LONG_AGO);
        let is_following = self.notified > Health::Up && alert.delay_for(true).is_zero();
        to > self.notified && !has_new_receivers && !is_following
    }

    /// The closed incident that the alert still takes for open, while the check has another.
    fn earlier_incident(&self, snapshot: &CheckSnapshot<'_>) -> Option<IncidentId> {
        let known = self.incident.as_ref()?.id?;
        let is_earlier = self.notified > Health::Up && snapshot.incident_id? != known;
        is_earlier.then_some(known)
    }

    /// Remembers what holds back the notification of `to`, and returns it if that has changed.
    fn track_hold(&mut self, to: Health, hold: Option<Hold>, snapshot: &CheckSnapshot<'_>) -> Option<Held> {
        let incident = snapshot.incident_id.or_else(|| self.incident.as_ref()?.id);
        let held = incident.zip(hold).map(|(incident, hold)| Held { incident, to, hold });
        let before = std::mem::replace(&mut self.held, held);
        if held == before { None } else { held }
    }

    /// Adds to `review` the announcement of a new acknowledgement or, once nobody attends to the incident, a reminder.
    fn review_acknowledgement(
        &mut self,
        alert: &Alert,
        snapshot: &CheckSnapshot<'_>,
        is_unattended: bool,
        review: &mut Review,
    ) {
        let current = snapshot.acknowledgement.as_ref().map(|acknowledgement| acknowledgement.at);
        if current == self.announced_acknowledgement || !alert.announces_acknowledgements() {
            return;
        }
        if current.is_none() && !is_unattended {
            return;
        }
        let due_at = if current.is_some() { snapshot.now } else { snapshot.inhibited_until };
        // A review queues one notification at most.
        if due_at > snapshot.now || review.notification.is_some() {
            review.review_again_by(due_at);
            return;
        }
        // A receiver that needs refreshes, such as Alertmanager, has no acknowledgement event. It gets a refresh
        // instead.
        let cause = if current.is_some() && !alert.needs_refresh() { Cause::Acknowledged } else { Cause::Reminder };
        review.notification = self.notify(self.notified, cause, snapshot.wall, snapshot);
        self.announced_acknowledgement = current;
    }

    /// Adds to `review` the reminder that is due, if any, and the time of the next one.
    fn review_reminder(&mut self, alert: &Alert, snapshot: &CheckSnapshot<'_>, review: &mut Review) {
        let Some(interval) = alert.reminder_interval() else { return };
        let not_before = if alert.needs_refresh() { snapshot.now } else { snapshot.inhibited_until };
        let due_after = |notified_at: LogicalTime| (notified_at + interval).max(not_before);

        if due_after(self.notified_at) <= snapshot.now {
            self.notified_at = snapshot.now;
            if self.queued.is_empty() {
                review.notification = self.notify(self.notified, Cause::Reminder, snapshot.wall, snapshot);
            }
        }
        review.review_again_by(due_after(self.notified_at));
    }

    /// Records that the verdict has changed to `to`, opening an incident if needed. Returns when its delay ends.
    fn track_change(&mut self, to: Health, alert: &Alert, snapshot: &CheckSnapshot<'_>) -> LogicalTime {
        if self.notified == Health::Up && self.pending_change.is_none() {
            self.incident = Some(Incident {
                id: snapshot.incident_id,
                key: snapshot.incident_key.clone(),
                started_at: snapshot.verdict.since,
                opened_as: snapshot.source.clone(),
            });
        }
        let is_worse = to > self.notified;
        let since = match self.pending_change {
            Some(change) if change.is_worse == is_worse => change.since,
            _ => snapshot.now,
        };
        self.pending_change = Some(PendingChange { is_worse, since });
        since + alert.delay_for(is_worse)
    }

    /// Makes `to` the notified state, and returns the notification that says so.
    fn notify(
        &mut self,
        to: Health,
        cause: Cause,
        at: Timestamp,
        snapshot: &CheckSnapshot<'_>,
    ) -> Option<Notification> {
        let last_notified = std::mem::replace(&mut self.notified, to);
        let incident = self.incident.clone()?;
        self.notified_at = snapshot.now;
        self.needs_reminder = false;
        if cause == Cause::Change {
            self.pending_change = None;
        }
        if last_notified == Health::Up || snapshot.acknowledgement.is_none() {
            self.announced_acknowledgement = None;
        }
        Some(Notification {
            id: 0,
            check_key: snapshot.key,
            source: snapshot.source.clone(),
            cause,
            last_notified,
            to,
            from: if last_notified == Health::Up { snapshot.verdict.previous } else { last_notified },
            votes: snapshot.verdict.votes.clone(),
            at,
            queued_at: snapshot.wall,
            incident,
            dependents: if to == Health::Down { snapshot.dependents.clone() } else { Dependents::default() },
            acknowledgement: if to > Health::Up { snapshot.acknowledgement.clone() } else { None },
            diagnosis: if to > Health::Up { snapshot.diagnosis.clone() } else { String::new() },
        })
    }

    /// Ends the incident without a recovery. Returns the CLOSED notification, if the alert was notified of the
    /// incident.
    pub fn close(&mut self, check_key: ItemKey, source: &Source, cause: Cause, at: Timestamp) -> Option<Notification> {
        self.pending_change = None;
        let last_notified = std::mem::replace(&mut self.notified, Health::Up);
        if last_notified <= Health::Up {
            return None;
        }
        Some(Notification {
            id: 0,
            check_key,
            source: source.for_notification(),
            cause,
            last_notified,
            to: Health::Up,
            from: last_notified,
            votes: Vec::new(),
            at,
            queued_at: at,
            incident: self.incident.clone()?,
            dependents: Dependents::default(),
            acknowledgement: None,
            diagnosis: String::new(),
        })
    }
}

/// The state that `alert` should be notified of when the verdict is `health`. `None` leaves the alert as it is.
fn state_to_notify(alert: &Alert, health: Health) -> Option<Health> {
    match health {
        Health::Unknown => None,
        Health::Degraded | Health::Down if alert.notifies_of(health) => Some(health),
        // An alert that takes only degraded must not see an outage as a recovery.
        Health::Down => None,
        Health::Up | Health::Degraded => Some(Health::Up),
    }
}
