//! What one channel knows about one check, and so what it is owed.

use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::Moment;
use crate::{
    engine::verdict::Verdict,
    model::{Alert, Cause, Check, Health, Incident, Key, Notification},
};

/// How a check stands just now.
pub struct Standing<'a> {
    pub key: Key,
    /// Its outline.
    pub check: Arc<Check>,
    pub verdict: &'a Verdict,
    pub is_silenced: bool,
    /// Bad news waits until then, on account of a check that it depends on.
    pub held_until: Moment,
    pub dependents: (Vec<String>, usize),
    pub incident_key: String,
    pub now: Moment,
    pub wall: Timestamp,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Lane {
    /// Counts what is queued as told.
    pub told: Health,
    told_at: Moment,
    pub queued: Vec<u64>,
    pub incident: Option<Incident>,
    /// Whether the check is worse than the channel was told, or else better, and since when.
    differs: Option<(bool, Moment)>,
}

impl Default for Lane {
    fn default() -> Self {
        Self { told: Health::Up, told_at: Moment::default(), queued: Vec::new(), incident: None, differs: None }
    }
}

impl Lane {
    pub fn is_idle(&self) -> bool {
        self.told == Health::Up && self.queued.is_empty() && self.differs.is_none()
    }

    /// For new receivers of an outage that has lasted through the alert's delay already.
    pub fn forget_what_was_told(&mut self) {
        if self.told > Health::Up {
            self.told = Health::Up;
            self.differs = Some((true, Moment::LONG_AGO));
        }
    }

    /// The message that is due, and when another may be. What is silenced needs no time: its end has it reviewed.
    pub fn review(&mut self, alert: &Alert, standing: &Standing<'_>) -> (Option<Notification>, Option<Moment>) {
        let Standing { verdict, now, .. } = *standing;
        let wanted = match verdict.health {
            Health::Unknown => None,
            trouble if trouble > Health::Up && alert.wants(trouble) => Some(trouble),
            // A channel that wants only degraded must not be told that this is a recovery.
            Health::Down => None,
            _ => Some(Health::Up),
        };
        let (mut message, mut next) = (None, None);
        match wanted.filter(|wanted| *wanted != self.told) {
            None => self.differs = self.differs.filter(|_| wanted.is_none()),
            Some(to) => match self.time_to_tell(to, alert, standing) {
                _ if standing.is_silenced => {}
                due if due > now => next = Some(due),
                _ => message = self.tell(to, Cause::Change, verdict.since, standing),
            },
        }
        let may_remind = alert.needs_refreshing() || wanted == Some(self.told) && !standing.is_silenced;
        let Some(period) = alert.reminder_period().filter(|_| may_remind && self.told > Health::Up) else {
            return (message, next);
        };
        let held_until = if alert.needs_refreshing() { now } else { standing.held_until };
        if (self.told_at + period).max(held_until) <= now {
            self.told_at = now;
            if self.queued.is_empty() {
                message = self.tell(self.told, Cause::Reminder, standing.wall, standing);
            }
        }
        (message, next.into_iter().chain([(self.told_at + period).max(held_until)]).min())
    }

    fn time_to_tell(&mut self, to: Health, alert: &Alert, standing: &Standing<'_>) -> Moment {
        let is_worse = to > self.told;
        if self.told == Health::Up && self.differs.is_none() {
            let (key, opened_as) = (standing.incident_key.clone(), standing.check.clone());
            self.incident = Some(Incident { key, began: standing.verdict.since, opened_as });
        }
        let since =
            self.differs.filter(|(was_worse, _)| *was_worse == is_worse).map_or(standing.now, |(_, since)| since);
        self.differs = Some((is_worse, since));
        (since + alert.delay_for(is_worse)).max(if is_worse { standing.held_until } else { since })
    }

    fn tell(&mut self, to: Health, cause: Cause, at: Timestamp, standing: &Standing<'_>) -> Option<Notification> {
        let (believed, incident) = (std::mem::replace(&mut self.told, to), self.incident.clone()?);
        self.told_at = standing.now;
        self.differs = self.differs.filter(|_| cause == Cause::Reminder);
        Some(Notification {
            id: 0,
            check_key: standing.key,
            check: standing.check.clone(),
            cause,
            believed,
            to,
            from: if believed == Health::Up { standing.verdict.previous } else { believed },
            votes: standing.verdict.votes.clone(),
            at,
            queued_at: standing.wall,
            incident,
            dependents: if to == Health::Down { standing.dependents.clone() } else { Default::default() },
        })
    }

    pub fn close(&mut self, check_key: Key, check: &Check, cause: Cause, at: Timestamp) -> Option<Notification> {
        self.differs = None;
        let believed = Some(std::mem::replace(&mut self.told, Health::Up)).filter(|told| *told > Health::Up)?;
        let (check, incident, (id, votes, dependents)) =
            (check.outline().into(), self.incident.clone()?, Default::default());
        Some(Notification {
            id,
            check_key,
            check,
            cause,
            believed,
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
