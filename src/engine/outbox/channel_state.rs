//! What one alert was notified of about one check, and the rule that decides when it needs another notification.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::LogicalTime;
use crate::{
    engine::verdict::Verdict,
    model::{Alert, Cause, Dependents, Health, Incident, ItemKey, Notification, Source},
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
    notified_at: LogicalTime,
    /// The ids of the notifications that are not yet acknowledged, oldest first.
    pub queued: Vec<u64>,
    pub incident: Option<Incident>,
    #[serde(rename = "differs")]
    pending_change: Option<PendingChange>,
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
}

impl Default for ChannelState {
    fn default() -> Self {
        Self {
            notified: Health::Up,
            notified_at: LogicalTime::default(),
            queued: Vec::new(),
            incident: None,
            pending_change: None,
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
        // Within a partial outage, an alert hears of each worse state once, and then only of the recovery.
        let is_partial_outage = snapshot.verdict.failure_rate.is_some();
        let health =
            if is_partial_outage { snapshot.verdict.health.max(self.notified) } else { snapshot.verdict.health };
        let wanted = state_to_notify(alert, health);
        let mut review = match wanted {
            None => Review::default(),
            Some(to) => self.review_change(to, alert, snapshot),
        };

        // A receiver that expires its incidents needs a refresh whatever suppresses other notifications.
        let is_unchanged = wanted == Some(self.notified);
        let may_remind = alert.needs_refresh() || (is_unchanged && !snapshot.is_silenced);
        if may_remind && self.notified > Health::Up {
            self.review_reminder(alert, snapshot, &mut review);
        }
        review
    }

    fn review_change(&mut self, to: Health, alert: &Alert, snapshot: &CheckSnapshot<'_>) -> Review {
        if to == self.notified {
            self.pending_change = None;
            return Review::default();
        }
        let due_at = self.track_change(to, alert, snapshot);
        if snapshot.is_silenced {
            // No timer is needed, because the end of a silence causes a review.
            return Review::default();
        }
        if due_at > snapshot.now {
            return Review { notification: None, next_review: Some(due_at) };
        }
        Review { notification: self.notify(to, Cause::Change, snapshot.verdict.since, snapshot), next_review: None }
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
        let next_reminder = due_after(self.notified_at);
        review.next_review = Some(review.next_review.map_or(next_reminder, |other| other.min(next_reminder)));
    }

    /// Records that the verdict has changed to `to`, opening an incident if needed. Returns when to notify of it.
    fn track_change(&mut self, to: Health, alert: &Alert, snapshot: &CheckSnapshot<'_>) -> LogicalTime {
        if self.notified == Health::Up && self.pending_change.is_none() {
            self.incident = Some(Incident {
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

        let after_delay = since + alert.delay_for(is_worse);
        if is_worse { after_delay.max(snapshot.inhibited_until) } else { after_delay }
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
        if cause != Cause::Reminder {
            self.pending_change = None;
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
