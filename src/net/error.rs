//! The error type of network operations.

use std::{fmt, io};

use rustix::io::Errno;

use crate::model::{Reason, text::root_cause};

/// A failed network operation: a message for users, and a [`Reason`] for code to branch on.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{detail}")]
pub struct NetError {
    pub detail: String,
    pub reason: Reason,
    /// Whether a DNS server answered that the name does not exist.
    pub is_unknown_name: bool,
}

impl NetError {
    pub fn new(reason: Reason, detail: impl fmt::Display) -> Self {
        Self { detail: detail.to_string(), reason, is_unknown_name: false }
    }

    /// Classifies an I/O error. `action` starts the message, as in `connect to 192.0.2.1:443`.
    pub fn io(action: impl fmt::Display, error: &io::Error) -> Self {
        let reason = match Errno::from_io_error(error) {
            Some(Errno::MFILE | Errno::NFILE | Errno::NOBUFS | Errno::NOMEM | Errno::NOSPC) => Reason::Local,
            Some(Errno::CONNREFUSED) => Reason::Refused,
            Some(Errno::TIMEDOUT) => Reason::Timeout,
            Some(Errno::CONNRESET | Errno::PIPE | Errno::CONNABORTED) | None => Reason::Closed,
            Some(_) => Reason::Unreachable,
        };
        let mut cause = root_cause(error);
        if error.raw_os_error().is_some() {
            cause = cause.to_lowercase();
        }
        Self::new(reason, format_args!("{action}: {cause}"))
    }

    /// Whether this node ran out of a resource, which says nothing about the other side.
    pub fn is_local(&self) -> bool {
        self.reason == Reason::Local
    }

    /// Replaces the reason, unless the error is local.
    pub fn with_reason(self, reason: Reason) -> Self {
        if self.is_local() { self } else { Self { reason, ..self } }
    }
}
