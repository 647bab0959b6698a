//! Why a review did not notify an alert of a check's state. The timeline of the incident records it.

use serde::{Deserialize, Serialize};

use super::LogicalTime;
use crate::model::{Health, IncidentId};

/// What holds a notification back.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Hold {
    /// The alert's delay, which ends at this time.
    Delay(LogicalTime),
    Silence,
    /// A dependency is down.
    Dependency,
    /// Confirmation rounds must first show whether a dependency is the cause.
    DependencyProbes,
    Acknowledgement,
    /// The alert was not notified of the end of this earlier incident, so it knows the state already.
    AlreadyOpen(IncidentId),
}

/// A notification that is held back.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Held {
    pub incident: IncidentId,
    /// The state that it would report.
    pub to: Health,
    pub hold: Hold,
}

impl Held {
    /// The verb that the notification would have.
    pub fn verb(self) -> &'static str {
        match self.to {
            Health::Down => "DOWN",
            Health::Degraded => "DEGRADED",
            Health::Up | Health::Unknown => "RECOVERED",
        }
    }
}
