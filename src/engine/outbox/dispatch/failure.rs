//! The result of one attempt to send.

use std::{fmt, time::Duration};

use serde::{Deserialize, Serialize};

use crate::model::{Invalid, text};

/// Why a send failed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{reason}")]
pub struct SendFailure {
    pub kind: FailureKind,
    pub reason: String,
    /// The service answered 429, perhaps without saying how long to wait.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_rate_limit: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FailureKind {
    /// No connection was made, so another node may try without the risk of a repeat.
    Unreachable,
    Temporary,
    /// The service said how long to wait.
    Throttled(Duration),
    /// The service refuses this message as it is.
    Rejected,
    /// The service says that the channel was deleted, and must not be asked again.
    Gone,
}

/// On success, what a person should know all the same, if anything.
pub type SendResult = Result<String, SendFailure>;

impl From<Invalid> for SendFailure {
    fn from(why: Invalid) -> Self {
        Self::new(FailureKind::Rejected, why)
    }
}

impl SendFailure {
    pub fn new(kind: FailureKind, reason: impl fmt::Display) -> Self {
        Self { kind, reason: text::shorten(&text::one_line(&reason.to_string()), 300), is_rate_limit: false }
    }
}
