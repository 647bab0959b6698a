//! Where checks are probed from, and the credentials of nodes that do nothing else.

use std::{fmt, str::FromStr, sync::Arc};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Invalid, Secret, choice, invalid, serde_as_text, text::shorten};

/// A label such as `eu-west`. One such as `shop/web` belongs to the Kubernetes namespace before the slash.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Location(Arc<str>);
serde_as_text!(Location);

impl Location {
    pub fn namespace(&self) -> Option<&str> {
        self.0.split_once('/').map(|(namespace, _)| namespace)
    }
}

/// That of a voter which names no other.
impl Default for Location {
    fn default() -> Self {
        Self("cluster".into())
    }
}

impl FromStr for Location {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let is_allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"-.".contains(&byte);
        match text.splitn(2, '/').all(|part| (1..=63).contains(&part.len()) && part.bytes().all(is_allowed)) {
            true => Ok(Self(text.into())),
            false => {
                Err(invalid!("{:?} is not a location; write it like eu-west, or like shop/web", shorten(text, 80)))
            }
        }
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

/// What the cluster keeps of a [`ProbeCredential`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProbeGrant {
    pub id: String,
    pub name: String,
    pub location: Location,
    /// Kept whole, because the cluster proves to the probe node that it holds it.
    pub secret: Secret,
    pub created_at: Timestamp,
}

/// Lets any number of nodes probe for one location, until it is revoked.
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
        let (id, secret) = (text.split_once('.').filter(|(id, secret)| id.len() == 8 && secret.len() == 43))
            .ok_or_else(|| invalid!("it is not a probe credential; `qu enroll create --role probe` makes one"))?;
        Ok(Self { id: id.into(), secret: secret.into() })
    }
}
