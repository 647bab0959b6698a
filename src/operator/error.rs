//! Why a spec cannot be applied, and helpers for errors of the API server.

use std::fmt::Display;

use crate::model::Invalid;

/// The error text for a request that exceeded [`API_TIMEOUT`](super::API_TIMEOUT).
pub const API_TIMED_OUT: &str = "the request to the API server timed out";

/// Why a resource's spec has not been applied. It becomes the resource's `Ready` condition.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum SyncError {
    /// The spec cannot work until it is changed.
    Invalid(String),
    /// The spec may work later as it is, for example once a Secret exists.
    Waiting {
        /// The reason of the condition, which scripts may match.
        reason: &'static str,
        message: String,
    },
}

impl SyncError {
    pub fn waiting(reason: &'static str, message: impl Into<String>) -> Self {
        Self::Waiting { reason, message: message.into() }
    }

    pub fn secret_unusable(message: impl Into<String>) -> Self {
        Self::waiting("SecretUnusable", message)
    }
}

impl From<Invalid> for SyncError {
    fn from(error: Invalid) -> Self {
        Self::Invalid(error.to_string())
    }
}

/// Whether a write failed because its object was deleted (404) or replaced by one with another uid (409).
pub fn is_object_gone(error: &kube::Error) -> bool {
    matches!(error, kube::Error::Api(status) if [404, 409].contains(&status.code))
}

/// The last error of a retry loop, so that an error which repeats is logged only once.
#[derive(Default)]
pub struct LastError(Option<String>);

impl LastError {
    /// Records an error, and returns whether it differs from the one before.
    pub fn is_new(&mut self, error: impl Display) -> bool {
        let previous = self.0.replace(error.to_string());
        previous != self.0
    }

    pub fn clear(&mut self) {
        self.0 = None;
    }
}
