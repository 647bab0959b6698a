//! The entries of the delivery log, which `qu alert log` shows.

use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::model::{Notification, text::comma_list};

const VERBS: [&str; 5] = ["DOWN", "DEGRADED", "ACKNOWLEDGED", "RECOVERED", "CLOSED"];

/// What became of one message, which may have been about many checks.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Delivery {
    pub at: Timestamp,
    /// The alert's name.
    pub alert: String,
    pub state: DeliveryState,
    /// The [`summary`] of the message.
    pub what: String,
    /// The reason for a failure, or a warning about a success.
    pub detail: String,
}

/// How far the delivery of a message has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DeliveryState {
    Pending,
    Sent,
    Failed,
}

impl Delivery {
    /// Whether its summary only counts notifications, and so names no check.
    pub fn is_digest(&self) -> bool {
        let is_count = |part: &str| {
            part.split_once(' ').is_some_and(|(count, verb)| count.parse::<usize>().is_ok() && VERBS.contains(&verb))
        };
        self.what.split(", ").all(is_count)
    }
}

/// Describes the notifications of one message, as in `shop DOWN` or `12 DOWN, 1 RECOVERED`.
///
/// The delivery log is replicated, so changing this text takes a new feature level.
pub fn summary(notifications: &[Arc<Notification>]) -> String {
    if let [only] = notifications {
        return format!("{} {}", only.source.name(), only.event());
    }
    let mut counts = Vec::new();
    for verb in VERBS {
        let count = notifications.iter().filter(|notification| notification.verb() == verb).count();
        if count > 0 {
            counts.push(format!("{count} {verb}"));
        }
    }
    comma_list(counts)
}
