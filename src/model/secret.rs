//! A string type that keeps secrets out of logs, and SHA-256 digests.

use std::{convert::Infallible, fmt, str::FromStr};

use aws_lc_rs::digest;
use serde::{Deserialize, Serialize};

use super::{Invalid, invalid};

/// A password, a token, or a URL that contains one. It has no `Display`, and its `Debug` hides the value.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Secret(String);

impl Secret {
    /// The value itself. Never log or display it.
    pub fn expose(&self) -> &str {
        &self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Fails if this is too short or too long to be the cluster secret.
    ///
    /// Anyone who sees one proof of the cluster secret can test guesses offline, so it must not be short.
    pub fn validate_as_cluster_secret(&self) -> Result<(), Invalid> {
        match self.0.len() {
            16..=1024 => Ok(()),
            _ => Err(invalid!("the cluster secret must be 16 to 1024 bytes long; try `openssl rand -hex 32`")),
        }
    }
}

impl<T: Into<String>> From<T> for Secret {
    fn from(text: T) -> Self {
        Self(text.into())
    }
}

impl FromStr for Secret {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        Ok(text.into())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

/// The SHA-256 of `bytes`, as `sha256:` and 64 hex digits.
pub fn sha256_digest(bytes: &[u8]) -> String {
    let hash = digest::digest(&digest::SHA256, bytes);
    let hex: String = hash.as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
    format!("sha256:{hex}")
}
