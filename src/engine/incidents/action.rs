//! What a person can do about incidents. It is a stored and a wire format.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::record::Allowance;
use crate::model::{Actor, IncidentId, Invalid, Period, invalid, validate_text};

/// How many incidents one log entry acts on, which bounds the time that applying it takes.
pub const MAX_INCIDENTS_PER_UPDATE: usize = 2000;
const MAX_NOTE_CHARS: usize = 2000;
const MAX_ACTOR_CHARS: usize = 128;
const MIN_ACKNOWLEDGEMENT: Duration = Duration::from_secs(1);
const MAX_ACKNOWLEDGEMENT: Duration = Duration::from_secs(30 * 24 * 3600);

/// An action on some incidents, and who takes it.
///
/// It names incidents and not checks, so that a late request cannot acknowledge an outage that nobody has seen.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct IncidentUpdate {
    pub incidents: Vec<IncidentId>,
    pub action: IncidentAction,
    pub by: Actor,
}

/// What to do about an incident.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum IncidentAction {
    /// Without a duration, the acknowledgement does not expire.
    Acknowledge {
        duration: Option<Period>,
        note: String,
    },
    Unacknowledge,
    Note(String),
}

impl IncidentUpdate {
    pub fn validate(&self) -> Result<(), Invalid> {
        if self.incidents.len() > MAX_INCIDENTS_PER_UPDATE {
            return Err(invalid!("one change can act on {MAX_INCIDENTS_PER_UPDATE} incidents at most"));
        }
        if matches!(self.action, IncidentAction::Note(_)) && self.incidents.len() != 1 {
            return Err(invalid!("a note is added to one incident at a time"));
        }
        validate_text("user's name", &self.by.name, MAX_ACTOR_CHARS, &[])?;
        self.action.validate()
    }
}

impl IncidentAction {
    pub fn validate(&self) -> Result<(), Invalid> {
        match self {
            Self::Acknowledge { duration: Some(duration), .. }
                if !(MIN_ACKNOWLEDGEMENT..=MAX_ACKNOWLEDGEMENT).contains(&duration.0) =>
            {
                Err(invalid!("an acknowledgement can last from 1s to 720h, not {duration:#}"))
            }
            Self::Acknowledge { note, .. } => validate_text("note", note, Allowance::FULL.text_chars, &[]),
            Self::Unacknowledge => Ok(()),
            Self::Note(text) if text.trim().is_empty() => Err(invalid!("the note is empty")),
            Self::Note(text) => validate_text("note", text, MAX_NOTE_CHARS, &['\n']),
        }
    }
}
