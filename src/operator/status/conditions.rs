//! The conditions of a resource, and the Events for their changes.

use jiff::Timestamp;

use crate::{
    model::text::format_timestamp,
    operator::{error::SyncError, events::ResourceEvent},
    resources::crd::Condition,
};

// The types of condition. These and their reasons are interface: scripts and `kubectl wait` match them.
pub const READY: &str = "Ready";
const STALLED: &str = "Stalled";
pub const UP: &str = "Up";
pub const ALERTING: &str = "Alerting";
pub const DELIVERING: &str = "Delivering";
pub const ACTIVE: &str = "Active";

// The statuses of a condition.
pub const TRUE: &str = "True";
pub const FALSE: &str = "False";
pub const UNKNOWN: &str = "Unknown";

/// Builds a resource's conditions, and collects the Events for those that change.
pub struct Conditions<'a> {
    old: &'a [Condition],
    pub new: Vec<Condition>,
    pub events: Vec<ResourceEvent>,
    generation: i64,
    now: Timestamp,
}

impl<'a> Conditions<'a> {
    /// Starts with the conditions that every kind has: `Ready`, and `Stalled` if the spec is invalid.
    pub fn new(old: &'a [Condition], generation: i64, error: Option<&SyncError>, now: Timestamp) -> Self {
        let mut conditions = Self { old, new: Vec::new(), events: Vec::new(), generation, now };
        match error {
            None => conditions.set(READY, TRUE, "InForce", "the spec is applied"),
            Some(SyncError::Waiting { reason, message }) => conditions.set(READY, FALSE, reason, message),
            Some(SyncError::Invalid(message)) => {
                conditions.set(READY, FALSE, "InvalidSpec", message);
                conditions.set(STALLED, TRUE, "InvalidSpec", message);
            }
        }
        conditions
    }

    /// Adds a condition. It keeps its transition time for as long as its status stays the same.
    pub fn set(&mut self, kind: &str, status: &str, reason: &str, message: &str) {
        let old = find(self.old, kind);
        let old_status = old.map(|old| old.status.as_str());

        // A failure and a recovery each get an Event, but a healthy start does not. Neither do `Alerting` and `Active`.
        let has_failed = status == FALSE && old_status != Some(FALSE);
        let has_recovered = status == TRUE && old_status == Some(FALSE);
        if (has_failed || has_recovered) && ![ALERTING, ACTIVE].contains(&kind) {
            self.events.push(ResourceEvent { is_warning: has_failed, reason: reason.into(), message: message.into() });
        }

        let last_transition_time = match old {
            Some(old) if old.status == status => old.last_transition_time.clone(),
            _ => format_timestamp(self.now),
        };
        self.new.push(Condition {
            kind: kind.into(),
            status: status.into(),
            reason: reason.into(),
            message: message.into(),
            observed_generation: self.generation,
            last_transition_time,
        });
    }

    /// The message that a condition had before. Empty if it is new.
    pub fn old_message(&self, kind: &str) -> &str {
        find(self.old, kind).map_or("", |condition| &condition.message)
    }

    /// The text for `status.message`: the message of `Ready` if that is not true, or else of the condition `kind`.
    pub fn summary(&self, kind: &str) -> String {
        let not_ready = find(&self.new, READY).filter(|ready| ready.status != TRUE);
        not_ready.or(find(&self.new, kind)).map(|condition| condition.message.clone()).unwrap_or_default()
    }
}

fn find<'a>(conditions: &'a [Condition], kind: &str) -> Option<&'a Condition> {
    conditions.iter().find(|condition| condition.kind == kind)
}
