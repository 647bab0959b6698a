//! [`Refusal`], the error with which the cluster rejects a request.

use serde::{Deserialize, Serialize};

use crate::model::{Invalid, Item};

/// Why a request was not carried out, in words for the user.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    pub kind: RefusalKind,
    pub message: String,
    /// The noun and name of the offending item, by which its line in a file can be found.
    pub subject: Option<(String, String)>,
}

/// What the caller should do about a [`Refusal`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RefusalKind {
    /// The request is wrong, so a retry will not help.
    Invalid,
    /// Someone else changed the same thing first: read again, and retry.
    Conflict,
    /// The cluster cannot do it at the moment: retry later.
    Unavailable,
}

impl Refusal {
    pub fn invalid(message: impl Into<String>) -> Self {
        Self { kind: RefusalKind::Invalid, message: message.into(), subject: None }
    }

    pub fn conflict(message: impl Into<String>) -> Self {
        Self { kind: RefusalKind::Conflict, ..Self::invalid(message) }
    }

    pub fn unavailable(message: impl Into<String>) -> Self {
        Self { kind: RefusalKind::Unavailable, ..Self::invalid(message) }
    }

    pub fn not_found<T: Item>(reference: &str) -> Self {
        Self::invalid(format!("no {0} {reference:?}; `qu {0} list` shows those there are", T::NOUN))
    }

    pub fn no_announcement(id: &str) -> Self {
        Self::invalid(format!("no announcement {id:?}; `qu announcement list` shows those there are"))
    }

    /// `why` completes the sentence "the token ...".
    pub fn bad_token(why: &str) -> Self {
        Self::invalid(format!("the token {why}; make another with `qu enroll create`"))
    }

    pub fn with_subject<T: Item>(self, item: &T) -> Self {
        Self { subject: Some((T::NOUN.to_owned(), item.name().to_owned())), ..self }
    }
}

impl From<Invalid> for Refusal {
    fn from(invalid: Invalid) -> Self {
        Self::invalid(invalid.to_string())
    }
}
