//! The record of one incident, and the rules by which it changes.

use std::{sync::Arc, time::Duration};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::timeline::{AcknowledgementEnd, Condition, Event, NotificationStatus, Resolution, TimelineEntry};
use crate::{
    engine::outbox::LogicalTime,
    model::{Acknowledgement, Actor, Check, Health, IncidentId, ItemKey, Labels, Reason, is_default, text::shorten},
};

/// What a record is counted as, apart from its texts and its timeline. It is about the size of its JSON.
const RECORD_BYTES: usize = 200;

/// How much one record may hold.
#[derive(Debug, Clone, Copy)]
pub struct Allowance {
    /// The entries of its timeline, not counting notes.
    pub entries: usize,
    /// The characters of a detail, an error or an acknowledgement's note.
    pub text_chars: usize,
    pub error_body_bytes: usize,
}

impl Allowance {
    pub const FULL: Self = Self { entries: 100, text_chars: 500, error_body_bytes: 2048 };
    /// For when very many checks fail at once.
    pub const BRIEF: Self = Self { entries: 3, text_chars: 80, error_body_bytes: 0 };
}

/// One outage of one check: from when it left the state up until it is up again, removed or disabled.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct IncidentRecord {
    pub id: IncidentId,
    pub check: ItemKey,
    /// The check's name when the incident ended or, until then, when it began.
    pub name: String,
    /// The check's labels when the incident ended. Until then they are empty, since the check itself has them.
    #[serde(default, skip_serializing_if = "Labels::is_empty")]
    pub labels: Labels,
    pub started: Timestamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ended: Option<(Timestamp, Resolution)>,
    pub worst: Health,
    /// The latest condition. It stays as it was when the incident ends.
    pub condition: Condition,
    /// The start of the latest error response. It is text from the target, and must never be shown in public.
    #[serde(default, skip_serializing_if = "is_default")]
    pub error_body: String,
    /// The latest diagnosis from the operator, as in `the Service shop has no ready endpoints`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub diagnosis: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub acknowledged: Option<Acknowledged>,
    /// Oldest first.
    pub timeline: Vec<TimelineEntry>,
    /// How many entries were dropped from the timeline.
    #[serde(default, skip_serializing_if = "is_default")]
    pub omitted: u64,
}

/// An acknowledgement that is in force, and what will end it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Acknowledged {
    pub acknowledgement: Arc<Acknowledgement>,
    /// A state that is worse than this ends it.
    pub state: Health,
    /// Its expiry on the clock that never runs backwards.
    pub deadline: Option<LogicalTime>,
}

impl IncidentRecord {
    pub(super) fn new(id: IncidentId, check: ItemKey, name: &str, condition: Condition, at: Timestamp) -> Self {
        Self {
            id,
            check,
            name: name.to_owned(),
            labels: Labels::new(),
            started: at,
            ended: None,
            worst: condition.state,
            condition: condition.clone(),
            error_body: String::new(),
            diagnosis: String::new(),
            acknowledged: None,
            timeline: vec![TimelineEntry { at, event: Event::Opened(condition) }],
            omitted: 0,
        }
    }

    pub fn is_open(&self) -> bool {
        self.ended.is_none()
    }

    pub fn ended_at(&self) -> Option<Timestamp> {
        self.ended.map(|(at, _)| at)
    }

    /// Its condition while it is open, and afterwards the last one in its worst state.
    pub fn main_condition(&self) -> &Condition {
        if self.is_open() || self.condition.state == self.worst {
            return &self.condition;
        }
        let in_worst_state = self.timeline.iter().rev().find_map(|entry| match &entry.event {
            Event::Opened(condition) | Event::Changed(condition) if condition.state == self.worst => Some(condition),
            _ => None,
        });
        in_worst_state.unwrap_or(&self.condition)
    }

    pub fn acknowledgement(&self) -> Option<&Arc<Acknowledgement>> {
        Some(&self.acknowledged.as_ref()?.acknowledgement)
    }

    /// The acknowledgement that is in force or, once the incident has ended, that was in force then.
    pub fn last_acknowledgement(&self) -> Option<&Arc<Acknowledgement>> {
        if self.is_open() {
            return self.acknowledgement();
        }
        for entry in self.timeline.iter().rev() {
            match &entry.event {
                Event::Acknowledged { acknowledgement } => return Some(acknowledgement),
                Event::Unacknowledged { .. } | Event::AcknowledgementEnded { .. } => return None,
                _ => {}
            }
        }
        None
    }

    /// Takes in a later verdict, and adds it to the timeline if its state or its reason is new.
    pub(super) fn update(
        &mut self,
        condition: Condition,
        is_partial_outage: bool,
        at: Timestamp,
        allowance: Allowance,
    ) {
        let old = &self.condition;
        // A changed detail is recorded only if it is an HTTP status, or has no typed reason (a job's message). Most
        // other details hold a measurement that always varies.
        let detail_is_reason = matches!(condition.reason, None | Some(Reason::Status));
        // An outage that began at feature level 1 gets its typed reason later, although nothing has changed.
        let only_gains_reason = old.reason.is_none() && condition.detail == old.detail;
        let is_news = condition.state != old.state
            || (condition.reason != old.reason && !only_gains_reason)
            || (detail_is_reason && condition.detail != old.detail);
        if is_news {
            self.add(Event::Changed(condition.clone()), at, allowance);
        }
        if self.acknowledged.take_if(|acknowledged| condition.state > acknowledged.state).is_some() {
            self.add(Event::AcknowledgementEnded { cause: AcknowledgementEnd::Worsened }, at, allowance);
        }
        // Lower the acknowledged state to degraded, so that going down again ends the acknowledgement: a check can stay
        // degraded for weeks. A partial outage is exempt, because it moves between degraded and down by chance.
        if let Some(acknowledged) = &mut self.acknowledged
            && condition.state == Health::Degraded
            && !is_partial_outage
        {
            acknowledged.state = Health::Degraded;
        }
        self.worst = self.worst.max(condition.state);
        self.condition = condition;
    }

    /// Keeps `body`, unless it is empty: the last error response is still of use when the target stops responding.
    pub(super) fn keep_error_body(&mut self, body: &str, allowance: Allowance) {
        let kept = &body[..body.floor_char_boundary(allowance.error_body_bytes)];
        if !kept.is_empty() {
            kept.clone_into(&mut self.error_body);
        }
    }

    pub(super) fn diagnose(&mut self, text: &str, at: Timestamp, allowance: Allowance) {
        let text = shorten(text, allowance.text_chars);
        if text != self.diagnosis {
            self.diagnosis.clone_from(&text);
            self.add(Event::Diagnosed { text }, at, allowance);
        }
    }

    pub(super) fn close(&mut self, check: &Check, cause: Resolution, at: Timestamp, allowance: Allowance) {
        self.name.clone_from(&check.name);
        self.labels.clone_from(&check.labels);
        self.ended = Some((at.max(self.started), cause));
        self.acknowledged = None;
        self.add(Event::Closed { cause }, at, allowance);
    }

    /// Replaces any earlier acknowledgement. `now` is the logical time of `at`.
    pub(super) fn acknowledge(
        &mut self,
        by: &Actor,
        duration: Option<Duration>,
        note: &str,
        (at, now): (Timestamp, LogicalTime),
        allowance: Allowance,
    ) {
        let until = duration.and_then(|duration| at.checked_add(duration).ok());
        let note = shorten(note, allowance.text_chars);
        let acknowledgement = Arc::new(Acknowledgement { by: by.clone(), at, until, note });
        let state = if self.condition.state == Health::Unknown { self.worst } else { self.condition.state };
        let deadline = duration.map(|duration| now + duration);
        self.acknowledged = Some(Acknowledged { acknowledgement: acknowledgement.clone(), state, deadline });
        self.add(Event::Acknowledged { acknowledgement }, at, allowance);
    }

    /// Adds the status of a notification. One that was sent again replaces its earlier entry, and counts it.
    pub(super) fn add_notification(
        &mut self,
        alert: &str,
        what: &str,
        mut status: NotificationStatus,
        at: Timestamp,
        allowance: Allowance,
    ) {
        status.shorten_error(allowance.text_chars);
        if let NotificationStatus::Sent { times } = &mut status
            && what.starts_with("still ")
            && let Some((index, earlier_times)) = self.find_sent(alert, what)
        {
            *times = times.saturating_add(earlier_times);
            self.timeline.remove(index);
        }
        self.add(Event::Notification { alert: alert.to_owned(), what: what.to_owned(), status }, at, allowance);
    }

    /// The index and the count of the entry that says that `what` was sent to `alert`.
    fn find_sent(&self, to_alert: &str, of_what: &str) -> Option<(usize, u32)> {
        self.timeline.iter().enumerate().find_map(|(index, entry)| match &entry.event {
            Event::Notification { alert, what, status: NotificationStatus::Sent { times } }
                if alert == to_alert && what == of_what =>
            {
                Some((index, *times))
            }
            _ => None,
        })
    }

    /// Appends an entry. A full timeline drops one in exchange, but never its first, its last or a note.
    pub(super) fn add(&mut self, event: Event, at: Timestamp, allowance: Allowance) {
        let is_full = !event.is_note() && self.timeline.len() - self.note_count() >= allowance.entries;
        if is_full {
            let oldest = |is_expendable: fn(&Event) -> bool| {
                (1..self.timeline.len()).find(|&index| is_expendable(&self.timeline[index].event))
            };
            let routine = oldest(|event| {
                matches!(event, Event::Notification { .. } | Event::Changed(_) | Event::Diagnosed { .. })
            });
            if let Some(index) = routine.or_else(|| oldest(|event| !event.is_note())) {
                self.timeline.remove(index);
                self.omitted += 1;
            }
        }
        // Most timelines stay short, and there may be 100,000 of them.
        self.timeline.reserve_exact(1);
        self.timeline.push(TimelineEntry { at, event });
    }

    pub(super) fn note_count(&self) -> usize {
        self.timeline.iter().filter(|entry| entry.event.is_note()).count()
    }

    /// What it counts towards the limits. `apply` depends on the result, so changing it takes a new feature level.
    pub(super) fn size(&self) -> usize {
        let labels: usize = self.labels.iter().map(|(name, value)| name.len() + value.len()).sum();
        let timeline: usize = self.timeline.iter().map(|entry| entry.event.size()).sum();
        let texts = self.condition.detail.len() + self.error_body.len() + self.diagnosis.len();
        RECORD_BYTES + self.name.len() + labels + texts + timeline
    }

    pub(super) fn correct_times(&mut self, correct: impl Fn(Timestamp) -> Timestamp) {
        self.started = correct(self.started);
        if let Some((ended, _)) = &mut self.ended {
            *ended = correct(*ended).max(self.started);
        }
        for entry in &mut self.timeline {
            entry.at = correct(entry.at);
        }
    }
}
