//! The locations that checks are probed from, and the credentials of probe nodes.

use std::{fmt, str::FromStr, sync::Arc};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Invalid, Secret, choice, invalid, serde_as_text, text::shorten};

const DEFAULT_NAME: &str = "cluster";
/// The limit on a location's name, and separately on its namespace.
const MAX_PART_LENGTH: usize = 63;
// The lengths of the two parts of a probe credential: 6 and 32 random bytes in base64url.
const CREDENTIAL_ID_LENGTH: usize = 8;
const CREDENTIAL_SECRET_LENGTH: usize = 43;

/// The name of a place that nodes probe from, such as `eu-west`.
///
/// A name with a slash, such as `shop/web`, belongs to the Kubernetes namespace before the slash.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Location(Arc<str>);
serde_as_text!(Location);

impl Location {
    pub fn is_default(&self) -> bool {
        &*self.0 == DEFAULT_NAME
    }

    /// The Kubernetes namespace that owns the location, if any.
    pub fn namespace(&self) -> Option<&str> {
        self.0.split_once('/').map(|(namespace, _)| namespace)
    }
}

/// The location of a voter that has none configured.
impl Default for Location {
    fn default() -> Self {
        Self(DEFAULT_NAME.into())
    }
}

impl FromStr for Location {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let is_allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"-.".contains(&byte);
        let is_part = |part: &str| (1..=MAX_PART_LENGTH).contains(&part.len()) && part.bytes().all(is_allowed);
        if !text.splitn(2, '/').all(is_part) {
            return Err(invalid!("{:?} is not a location; write it like eu-west, or like shop/web", shorten(text, 80)));
        }
        Ok(Self(text.into()))
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

choice! {
    /// How many of a check's locations must fail for it to be down.
    pub enum DownWhen as "rule" { Any = "any", Most = "most", All = "all" }
}

/// The cluster's record of a [`ProbeCredential`] that it has issued.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProbeGrant {
    pub id: String,
    pub name: String,
    pub location: Location,
    /// The secret itself and not a hash, because the cluster must also prove to the probe node that it knows it.
    pub secret: Secret,
    pub created_at: Timestamp,
}

/// A credential that lets any number of probe nodes probe for one location until it is revoked. Written as `ID.SECRET`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Secret", into = "Secret")]
pub struct ProbeCredential {
    pub id: String,
    pub secret: Secret,
}

impl From<ProbeCredential> for Secret {
    fn from(ProbeCredential { id, secret }: ProbeCredential) -> Self {
        format!("{id}.{}", secret.expose()).into()
    }
}

impl TryFrom<Secret> for ProbeCredential {
    type Error = Invalid;

    fn try_from(text: Secret) -> Result<Self, Invalid> {
        text.expose().parse()
    }
}

impl FromStr for ProbeCredential {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        match text.split_once('.') {
            Some((id, secret)) if id.len() == CREDENTIAL_ID_LENGTH && secret.len() == CREDENTIAL_SECRET_LENGTH => {
                Ok(Self { id: id.into(), secret: secret.into() })
            }
            _ => Err(invalid!("it is not a probe credential; create one with `qu enroll create --role probe`")),
        }
    }
}
