//! What one channel knows about one check, and so what it is owed.

use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::LogicalTime;
use crate::{
    engine::verdict::Verdict,
    model::{Alert, Cause, Check, Health, Incident, ItemKey, Notification},
};

/// How a check stands just now.
pub struct CheckSnapshot<'a> {
    pub key: ItemKey,
    /// Its outline.
    pub check: Arc<Check>,
    pub verdict: &'a Verdict,
    pub is_silenced: bool,
    /// Bad news waits until then, on account of a check that it depends on.
    pub inhibited_until: LogicalTime,
    pub dependents: (Vec<String>, usize),
    pub incident_key: String,
    pub now: LogicalTime,
    pub wall: Timestamp,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct ChannelState {
    /// Counts what is queued as told.
    #[serde(rename = "told")]
    pub notified: Health,
    #[serde(rename = "told_at")]
    notified_at: LogicalTime,
    pub queued: Vec<u64>,
    pub incident: Option<Incident>,
    /// Whether the check is worse than the channel was told, or else better, and since when.
    #[serde(rename = "differs")]
    pending_change: Option<(bool, LogicalTime)>,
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
    pub fn is_idle(&self) -> bool {
        self.notified == Health::Up && self.queued.is_empty() && self.pending_change.is_none()
    }

    /// For new receivers of an outage that has lasted through the alert's delay already.
    pub fn reset_for_new_receivers(&mut self) {
        if self.notified > Health::Up {
            self.notified = Health::Up;
            self.pending_change = Some((true, LogicalTime::LONG_AGO));
        }
    }

    /// The message that is due, and when another may be. What is silenced needs no time: its end has it reviewed.
    pub fn review(
        &mut self,
        alert: &Alert,
        standing: &CheckSnapshot<'_>,
    ) -> (Option<Notification>, Option<LogicalTime>) {
        let CheckSnapshot { verdict, now, .. } = *standing;
        let wanted = match verdict.health {
            Health::Unknown => None,
            trouble if trouble > Health::Up && alert.notifies_of(trouble) => Some(trouble),
            // A channel that wants only degraded must not be told that this is a recovery.
            Health::Down => None,
            _ => Some(Health::Up),
        };
        let (mut message, mut next) = (None, None);
        match wanted.filter(|wanted| *wanted != self.notified) {
            None => self.pending_change = self.pending_change.filter(|_| wanted.is_none()),
            Some(to) => match self.change_due_at(to, alert, standing) {
                _ if standing.is_silenced => {}
                due if due > now => next = Some(due),
                _ => message = self.notify(to, Cause::Change, verdict.since, standing),
            },
        }
        let may_remind = alert.needs_refresh() || wanted == Some(self.notified) && !standing.is_silenced;
        let Some(period) = alert.reminder_interval().filter(|_| may_remind && self.notified > Health::Up) else {
            return (message, next);
        };
        let held_until = if alert.needs_refresh() { now } else { standing.inhibited_until };
        if (self.notified_at + period).max(held_until) <= now {
            self.notified_at = now;
            if self.queued.is_empty() {
                message = self.notify(self.notified, Cause::Reminder, standing.wall, standing);
            }
        }
        (message, next.into_iter().chain([(self.notified_at + period).max(held_until)]).min())
    }

    fn change_due_at(&mut self, to: Health, alert: &Alert, standing: &CheckSnapshot<'_>) -> LogicalTime {
        let is_worse = to > self.notified;
        if self.notified == Health::Up && self.pending_change.is_none() {
            let (key, opened_as) = (standing.incident_key.clone(), standing.check.clone());
            self.incident = Some(Incident { key, started_at: standing.verdict.since, opened_as });
        }
        let since = self
            .pending_change
            .filter(|(was_worse, _)| *was_worse == is_worse)
            .map_or(standing.now, |(_, since)| since);
        self.pending_change = Some((is_worse, since));
        (since + alert.delay_for(is_worse)).max(if is_worse { standing.inhibited_until } else { since })
    }

    fn notify(
        &mut self,
        to: Health,
        cause: Cause,
        at: Timestamp,
        standing: &CheckSnapshot<'_>,
    ) -> Option<Notification> {
        let (believed, incident) = (std::mem::replace(&mut self.notified, to), self.incident.clone()?);
        self.notified_at = standing.now;
        self.pending_change = self.pending_change.filter(|_| cause == Cause::Reminder);
        Some(Notification {
            id: 0,
            check_key: standing.key,
            check: standing.check.clone(),
            cause,
            last_notified: believed,
            to,
            from: if believed == Health::Up { standing.verdict.previous } else { believed },
            votes: standing.verdict.votes.clone(),
            at,
            queued_at: standing.wall,
            incident,
            dependents: if to == Health::Down { standing.dependents.clone() } else { Default::default() },
        })
    }

    pub fn close(&mut self, check_key: ItemKey, check: &Check, cause: Cause, at: Timestamp) -> Option<Notification> {
        self.pending_change = None;
        let believed = Some(std::mem::replace(&mut self.notified, Health::Up)).filter(|told| *told > Health::Up)?;
        let (check, incident, (id, votes, dependents)) =
            (check.for_notification().into(), self.incident.clone()?, Default::default());
        Some(Notification {
            id,
            check_key,
            check,
            cause,
            last_notified: believed,
            to: Health::Up,
            from: believed,
            votes,
            at,
            queued_at: at,
            incident,
            dependents,
        })
    }
}
