//! The entries of an incident's timeline. They are a stored format, and the JSON of `qu incident show`.

use std::{fmt, sync::Arc};

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::{
    Acknowledgement, Actor, Health, IncidentId, Reason, TimestampSchema,
    text::{format_timestamp, shorten},
};

/// What an entry is counted as, apart from its texts. It is about the size of its JSON.
const ENTRY_BYTES: usize = 100;

/// One line of a timeline.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct TimelineEntry {
    #[schemars(with = "TimestampSchema")]
    pub at: Timestamp,
    #[serde(flatten)]
    pub event: Event,
}

/// Something that happened in an incident. It is displayed as a phrase for users.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "event", rename_all = "snake_case")]
#[schemars(inline)]
pub enum Event {
    Opened(Condition),
    /// The state or the reason changed.
    Changed(Condition),
    /// The operator has found out where on the way to the pods the fault lies.
    Diagnosed {
        text: String,
    },
    Notification {
        /// The alert's name.
        alert: String,
        /// As in `DOWN`, `still DOWN` or `RECOVERED`.
        what: String,
        #[serde(flatten)]
        status: NotificationStatus,
    },
    Acknowledged {
        acknowledgement: Arc<Acknowledgement>,
    },
    /// Someone withdrew the acknowledgement.
    Unacknowledged {
        by: Actor,
    },
    AcknowledgementEnded {
        cause: AcknowledgementEnd,
    },
    Note {
        by: Actor,
        text: String,
    },
    Closed {
        cause: Resolution,
    },
}

/// The state of a check that is not up, and why.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct Condition {
    pub state: Health,
    /// `None` for a push check, for the state unknown, and for an outage that began at feature level 1.
    pub reason: Option<Reason>,
    pub detail: String,
}

/// How far one notification to one alert has come.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "status", rename_all = "snake_case")]
#[schemars(inline)]
pub enum NotificationStatus {
    /// It waits for the alert's delay.
    Waiting {
        #[schemars(with = "TimestampSchema")]
        until: Timestamp,
    },
    /// It waits for probes that show whether a dependency is the cause.
    AwaitingDependencies,
    /// `name` is that of the silence, the dependency or the person.
    Suppressed {
        by: Suppressor,
        name: String,
    },
    /// It is not needed, because the alert was never told that this earlier incident had ended.
    AlreadyOpen {
        incident: IncidentId,
    },
    /// It is in the outbox. This is never stored, but added when a timeline is read.
    Queued,
    /// Its first attempt failed, and it is being retried.
    Failing {
        error: String,
    },
    GivenUp {
        error: String,
    },
    /// The reminders to one alert share an entry, which counts them.
    Sent {
        times: u32,
    },
}

/// What keeps a notification from being sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(inline)]
pub enum Suppressor {
    Silence,
    Dependency,
    Acknowledgement,
}

/// Why an acknowledgement ended by itself while its incident went on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(inline)]
pub enum AcknowledgementEnd {
    Expired,
    Worsened,
}

/// Why an incident ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(inline)]
pub enum Resolution {
    Recovered,
    Removed,
    Disabled,
    /// It was open when the backup that it was restored from was taken.
    OpenInBackup,
}

impl Event {
    pub(super) fn is_note(&self) -> bool {
        matches!(self, Self::Note { .. })
    }

    /// What it counts towards the limits. `apply` depends on the result, so changing it takes a new feature level.
    pub(super) fn size(&self) -> usize {
        let texts = match self {
            Self::Opened(condition) | Self::Changed(condition) => condition.detail.len(),
            Self::Notification { alert, status, .. } => alert.len() + status.text().len(),
            Self::Acknowledged { acknowledgement } => {
                ENTRY_BYTES + acknowledgement.by.name.len() + acknowledgement.note.len()
            }
            Self::Diagnosed { text } => text.len(),
            Self::Unacknowledged { by } => by.name.len(),
            Self::Note { by, text } => by.name.len() + text.len(),
            Self::AcknowledgementEnded { .. } | Self::Closed { .. } => 0,
        };
        ENTRY_BYTES + texts
    }
}

impl NotificationStatus {
    fn text(&self) -> &str {
        match self {
            Self::Failing { error } | Self::GivenUp { error } => error,
            Self::Suppressed { name, .. } => name,
            _ => "",
        }
    }

    pub(super) fn shorten_error(&mut self, limit: usize) {
        if let Self::Failing { error } | Self::GivenUp { error } = self {
            *error = shorten(error, limit);
        }
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Opened(condition) => write!(f, "opened: {condition}"),
            Self::Changed(condition) => write!(f, "changed: {condition}"),
            Self::Diagnosed { text } => write!(f, "diagnosis: {text}"),
            Self::Notification { alert, what, status } => write!(f, "{what} to {alert}: {status}"),
            Self::Acknowledged { acknowledgement } => write!(f, "acknowledged {acknowledgement}"),
            Self::Unacknowledged { by } => write!(f, "acknowledgement withdrawn by {by}"),
            Self::AcknowledgementEnded { cause: AcknowledgementEnd::Expired } => f.write_str("acknowledgement expired"),
            Self::AcknowledgementEnded { cause: AcknowledgementEnd::Worsened } => {
                f.write_str("acknowledgement ended, because the state got worse")
            }
            Self::Note { by, text } => write!(f, "note by {by}: {text}"),
            Self::Closed { cause } => write!(f, "closed: {cause}"),
        }
    }
}

/// As in `down (timeout), no response within 10s`.
impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.state)?;
        if let Some(reason) = self.reason {
            write!(f, " ({reason})")?;
        }
        if !self.detail.is_empty() {
            write!(f, ", {}", self.detail)?;
        }
        Ok(())
    }
}

impl fmt::Display for NotificationStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Waiting { until } => write!(f, "waiting for its delay, until {}", format_timestamp(*until)),
            Self::AwaitingDependencies => f.write_str("waiting for probes that show whether a dependency is the cause"),
            Self::Suppressed { by: Suppressor::Silence, name } => write!(f, "suppressed by the silence {name}"),
            Self::Suppressed { by: Suppressor::Dependency, name } => {
                write!(f, "suppressed by the dependency {name}, which is down")
            }
            Self::Suppressed { by: Suppressor::Acknowledgement, name } => {
                write!(f, "suppressed by the acknowledgement of {name}")
            }
            Self::AlreadyOpen { incident } => {
                write!(f, "not repeated, because incident {incident} is still open there")
            }
            Self::Queued => f.write_str("queued"),
            Self::Failing { error } => write!(f, "failing, and will be retried: {error}"),
            Self::GivenUp { error } => write!(f, "given up: {error}"),
            Self::Sent { times: 1 } => f.write_str("sent"),
            Self::Sent { times } => write!(f, "sent {times} times, last at this time"),
        }
    }
}

impl fmt::Display for Resolution {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Recovered => "recovered",
            Self::Removed => "the check was removed",
            Self::Disabled => "the check was disabled",
            Self::OpenInBackup => "still open when the backup was taken",
        })
    }
}
