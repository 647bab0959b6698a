//! Incidents: a replicated record of each outage, with its timeline. See `DESIGN.md` beside this file.

mod action;
mod record;
mod saved;
#[cfg(test)]
mod tests;
mod timeline;

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use self::record::Allowance;
pub use self::{
    action::{IncidentAction, IncidentUpdate, MAX_INCIDENTS_PER_UPDATE},
    record::IncidentRecord,
    saved::SavedIncidents,
    timeline::{AcknowledgementEnd, Condition, Event, NotificationStatus, Resolution, Suppressor, TimelineEntry},
};
use super::outbox::LogicalTime;
use crate::model::{Actor, Check, IncidentId, Invalid, ItemKey, RaftId, invalid, text::shorten};

const MAX_CLOSED_INCIDENTS: usize = 10_000;
const MAX_CLOSED_BYTES: usize = 8 << 20;
/// While the open incidents take more than this, they get only [`Allowance::BRIEF`].
const MAX_FULL_OPEN_BYTES: usize = 8 << 20;
const MAX_NOTES_PER_INCIDENT: usize = 50;
const MAX_NOTES_IN_OPEN_INCIDENTS: usize = 2000;

/// The open incident of each failing check, and the latest closed ones.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Incidents {
    /// How many ids have been generated.
    issued: u64,
    records: BTreeMap<IncidentId, Arc<IncidentRecord>>,
    /// By check.
    open: BTreeMap<ItemKey, IncidentId>,
    /// In the order in which they ended.
    closed: VecDeque<IncidentId>,
    usage: Usage,
}

/// The totals of all records that the limits apply to.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Usage {
    open_bytes: usize,
    open_notes: usize,
    closed_bytes: usize,
}

impl Usage {
    fn add(&mut self, record: &IncidentRecord) {
        if record.is_open() {
            self.open_bytes += record.size();
            self.open_notes += record.note_count();
        } else {
            self.closed_bytes += record.size();
        }
    }

    fn subtract(&mut self, record: &IncidentRecord) {
        if record.is_open() {
            self.open_bytes -= record.size();
            self.open_notes -= record.note_count();
        } else {
            self.closed_bytes -= record.size();
        }
    }
}

/// A verdict that a check is not up, as an incident records it.
pub struct Observation<'a> {
    pub condition: Condition,
    /// Empty if there is none.
    pub error_body: &'a str,
    /// Whether the verdict follows from a failure rate.
    pub is_partial_outage: bool,
    pub at: Timestamp,
}

/// Reading.
impl Incidents {
    pub fn get(&self, id: IncidentId) -> Option<&Arc<IncidentRecord>> {
        self.records.get(&id)
    }

    pub fn open_for(&self, check: ItemKey) -> Option<&Arc<IncidentRecord>> {
        self.get(*self.open.get(&check)?)
    }

    pub fn open(&self) -> impl Iterator<Item = &Arc<IncidentRecord>> {
        self.open.values().filter_map(|id| self.get(*id))
    }

    /// The closed incidents, starting with the one that ended last.
    pub fn closed(&self) -> impl Iterator<Item = &Arc<IncidentRecord>> {
        self.closed.iter().rev().filter_map(|id| self.get(*id))
    }

    /// When the acknowledgement of a check's incident expires, if it has one that does.
    pub fn acknowledgement_deadline(&self, check: ItemKey) -> Option<LogicalTime> {
        self.open_for(check)?.acknowledged.as_ref()?.deadline
    }
}

/// Changing. Only `State::apply` calls these.
impl Incidents {
    /// Opens an incident for a check that has none. `founder` makes its id differ from those of other clusters.
    pub fn start(&mut self, check: ItemKey, name: &str, observation: Observation<'_>, founder: RaftId) {
        let Observation { condition, error_body, at, .. } = observation;
        let id = self.new_id(founder, at);
        let mut record = IncidentRecord::new(id, check, name, self.fit(condition), at);
        record.keep_error_body(error_body, self.allowance());
        self.usage.add(&record);
        self.records.insert(id, Arc::new(record));
        self.open.insert(check, id);
    }

    /// Records a later verdict in an open incident.
    pub fn observe(&mut self, id: IncidentId, observation: Observation<'_>) {
        let condition = self.fit(observation.condition);
        self.edit(id, |record, allowance| {
            record.update(condition, observation.is_partial_outage, observation.at, allowance);
            record.keep_error_body(observation.error_body, allowance);
        });
    }

    pub fn diagnose(&mut self, id: IncidentId, text: &str, at: Timestamp) {
        self.edit(id, |record, allowance| record.diagnose(text, at, allowance));
    }

    /// Ends the open incident of a check, if it has one.
    pub fn close(&mut self, key: ItemKey, check: &Check, cause: Resolution, at: Timestamp) {
        let Some(id) = self.open.remove(&key) else { return };
        self.closed.push_back(id);
        self.edit(id, |record, allowance| record.close(check, cause, at, allowance));
    }

    /// Records how far a notification has come. `what` is as in `DOWN`.
    pub fn record_notification(
        &mut self,
        id: IncidentId,
        alert: &str,
        what: &str,
        status: NotificationStatus,
        at: Timestamp,
    ) {
        self.edit(id, |record, allowance| record.add_notification(alert, what, status, at, allowance));
    }

    /// Carries out an action, and returns the incident's check. `now` is the logical time of `at`.
    ///
    /// The error says why the action does not apply to this incident.
    pub fn act(
        &mut self,
        id: IncidentId,
        action: &IncidentAction,
        by: &Actor,
        at: Timestamp,
        now: LogicalTime,
    ) -> Result<ItemKey, Invalid> {
        let record = self.get(id).ok_or_else(|| invalid!("incident {id} is no longer on record"))?;
        self.check_action(record, action)?;
        let check = record.check;
        self.edit(id, |record, allowance| match action {
            IncidentAction::Acknowledge { duration, note } => {
                record.acknowledge(by, duration.map(|duration| duration.0), note, (at, now), allowance);
            }
            IncidentAction::Unacknowledge => {
                record.acknowledged = None;
                record.add(Event::Unacknowledged { by: by.clone() }, at, allowance);
            }
            IncidentAction::Note(text) => record.add(Event::Note { by: by.clone(), text: text.clone() }, at, allowance),
        });
        Ok(check)
    }

    fn check_action(&self, record: &IncidentRecord, action: &IncidentAction) -> Result<(), Invalid> {
        let IncidentRecord { id, name, .. } = record;
        match action {
            IncidentAction::Note(_) if record.note_count() >= MAX_NOTES_PER_INCIDENT => {
                Err(invalid!("incident {id} has {MAX_NOTES_PER_INCIDENT} notes, which is the limit"))
            }
            IncidentAction::Note(_) if record.is_open() && self.usage.open_notes >= MAX_NOTES_IN_OPEN_INCIDENTS => {
                Err(invalid!("the open incidents have {MAX_NOTES_IN_OPEN_INCIDENTS} notes in all, which is the limit"))
            }
            IncidentAction::Note(_) => Ok(()),
            _ if !record.is_open() => match self.open.get(&record.check) {
                Some(next) => Err(invalid!("incident {id} has ended; the open incident of {name} is {next}")),
                None => Err(invalid!("incident {id} of {name} has ended")),
            },
            IncidentAction::Unacknowledge if record.acknowledged.is_none() => {
                Err(invalid!("incident {id} of {name} is not acknowledged"))
            }
            IncidentAction::Acknowledge { .. } | IncidentAction::Unacknowledge => Ok(()),
        }
    }

    /// Ends the acknowledgement of a check's incident if its time is over, and returns whether it did.
    pub fn expire_acknowledgement(&mut self, check: ItemKey, at: Timestamp, now: LogicalTime) -> bool {
        let is_over = self.acknowledgement_deadline(check).is_some_and(|deadline| deadline <= now);
        if is_over {
            self.edit(self.open[&check], |record, allowance| {
                record.acknowledged = None;
                record.add(Event::AcknowledgementEnded { cause: AcknowledgementEnd::Expired }, at, allowance);
            });
        }
        is_over
    }

    /// Adjusts the times that a wrong clock recorded.
    pub fn correct_times(&mut self, correct: impl Fn(Timestamp) -> Timestamp) {
        for record in self.records.values_mut() {
            Arc::make_mut(record).correct_times(&correct);
        }
    }

    /// Changes a record, if it is still kept, and then drops the oldest closed ones that are over the limits.
    fn edit(&mut self, id: IncidentId, change: impl FnOnce(&mut IncidentRecord, Allowance)) {
        let allowance = self.allowance();
        let Some(record) = self.records.get_mut(&id) else { return };
        self.usage.subtract(record);
        change(Arc::make_mut(record), allowance);
        self.usage.add(record);
        self.drop_excess_closed();
    }

    fn drop_excess_closed(&mut self) {
        while (self.closed.len() > MAX_CLOSED_INCIDENTS || self.usage.closed_bytes > MAX_CLOSED_BYTES)
            && let Some(oldest) = self.closed.pop_front().and_then(|id| self.records.remove(&id))
        {
            self.usage.subtract(&oldest);
        }
    }

    fn allowance(&self) -> Allowance {
        if self.usage.open_bytes > MAX_FULL_OPEN_BYTES { Allowance::BRIEF } else { Allowance::FULL }
    }

    fn fit(&self, condition: Condition) -> Condition {
        Condition { detail: shorten(&condition.detail, self.allowance().text_chars), ..condition }
    }

    /// An id that no record has. The time is mixed in, because a cluster that is recovered from an older state counts
    /// the same numbers again.
    fn new_id(&mut self, founder: RaftId, at: Timestamp) -> IncidentId {
        loop {
            self.issued += 1;
            let inputs = [founder.0, at.as_millisecond() as u64, self.issued];
            let id = IncidentId::from_bits(inputs.into_iter().fold(0, |hash, input| scramble(hash ^ input)));
            if id != IncidentId::EXAMPLE && !self.records.contains_key(&id) {
                return id;
            }
        }
    }
}

/// Spreads every bit of `value` over the result. Unlike the standard library's hashers, it is the same in every
/// release.
fn scramble(value: u64) -> u64 {
    /// 2⁶⁴ divided by the golden ratio.
    const MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;
    (0..3).fold(value, |value, _| (value ^ (value >> 32)).wrapping_mul(MULTIPLIER))
}
