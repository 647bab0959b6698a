//! The result of one attempt to send.

use std::{fmt, time::Duration};

use serde::{Deserialize, Serialize};

use crate::model::{Invalid, text};

const MAX_REASON_CHARS: usize = 300;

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

/// The class of a failed send, which decides how it is retried.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FailureKind {
    /// No connection was made, so another node may try without risking a duplicate.
    Unreachable,
    /// The same message may succeed later.
    Temporary,
    /// The service said how long to wait.
    Throttled(Duration),
    /// The service rejects this particular message.
    Rejected,
    /// The service says that the channel was deleted, so retrying is pointless.
    Gone,
}

impl FailureKind {
    /// A credential or an address is refused. Frequent retries would not help, and can get an account locked.
    pub const NEEDS_CORRECTION: Self = Self::Throttled(Duration::from_mins(5));
}

/// The result of a send. A success holds a warning for the user, which is usually empty.
pub type SendResult = Result<String, SendFailure>;

impl From<Invalid> for SendFailure {
    fn from(error: Invalid) -> Self {
        Self::new(FailureKind::Rejected, error)
    }
}

impl SendFailure {
    /// Shortens `reason` to one line. It is shown to users, so it must hold no secret.
    pub fn new(kind: FailureKind, reason: impl fmt::Display) -> Self {
        let reason = text::shorten(&text::one_line(&reason.to_string()), MAX_REASON_CHARS);
        Self { kind, reason, is_rate_limit: false }
    }
}
