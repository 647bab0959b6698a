//! The id of an incident, and what people do about one: who they are, and their acknowledgements.

use std::{fmt, str::FromStr};

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    Invalid, NodeId, TimestampSchema, choice, invalid, serde_as_text,
    text::{format_timestamp, one_line, shorten},
};

/// Digits and lowercase letters, without the `i`, `l`, `o` and `u` that are easily misread.
const ID_ALPHABET: &[u8; 32] = b"0123456789abcdefghjkmnpqrstvwxyz";
const ID_LENGTH: u32 = 8;
const MAX_ACTOR_LENGTH: usize = 120;
const BITS_PER_CHARACTER: u32 = 5;

/// Identifies one outage of one check, as in `7kq2m9xd`. It is short enough to type from a phone's screen.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct IncidentId(u64);
serde_as_text!(IncidentId);

impl IncidentId {
    /// The id that test notifications carry.
    pub const EXAMPLE: Self = Self(0);

    /// Takes as many bits from `random` as an id holds.
    pub fn from_bits(random: u64) -> Self {
        Self(random >> (u64::BITS - ID_LENGTH * BITS_PER_CHARACTER))
    }
}

impl fmt::Display for IncidentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let character = |place: u32| ID_ALPHABET[(self.0 >> (place * BITS_PER_CHARACTER)) as usize % ID_ALPHABET.len()];
        f.pad(&(0..ID_LENGTH).rev().map(character).map(char::from).collect::<String>())
    }
}

impl FromStr for IncidentId {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let error = || invalid!("{:?} is not the id of an incident", shorten(text, 40));
        if text.len() != ID_LENGTH as usize {
            return Err(error());
        }
        let mut bits = 0;
        for byte in text.bytes() {
            let digit = ID_ALPHABET.iter().position(|known| *known == byte.to_ascii_lowercase()).ok_or_else(error)?;
            bits = bits << BITS_PER_CHARACTER | digit as u64;
        }
        Ok(Self(bits))
    }
}

choice! {
    /// Where the name of an [`Actor`] comes from.
    pub enum ActorKind as "kind of actor" {
        /// An account on the node, as the command line reported it.
        OsUser = "os_user",
        /// An API token.
        Token = "token",
        /// A person who signed in with OpenID Connect.
        Oidc = "oidc",
        /// A person whom a trusted proxy named.
        Proxy = "proxy",
        /// Whoever opened the link that this account printed with `qu login-link`.
        LoginLink = "login_link",
        /// The owner of a Kubernetes token.
        Kubernetes = "kubernetes",
        /// Whoever opened the link in a notification of this alert.
        Notification = "notification",
        /// A part of qu: the operator, the watcher of `cluster.yaml`, or the node itself.
        System = "system",
    }
}

/// Who did something, displayed as in `alice on node-a`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct Actor {
    #[schemars(with = "String")]
    pub kind: ActorKind,
    pub name: String,
    /// The node that took the request.
    pub node: NodeId,
}

impl Actor {
    /// It makes `name` one short line, since that may come from anywhere.
    pub fn new(kind: ActorKind, name: &str, node: &NodeId) -> Self {
        Self { kind, name: shorten(&one_line(name), MAX_ACTOR_LENGTH), node: node.clone() }
    }
}

impl fmt::Display for Actor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { kind, name, node } = self;
        match kind {
            ActorKind::OsUser | ActorKind::System => write!(f, "{name} on {node}"),
            ActorKind::Oidc | ActorKind::Proxy | ActorKind::Kubernetes => f.write_str(name),
            ActorKind::Token => write!(f, "the token {name}"),
            ActorKind::LoginLink => write!(f, "{name} (login link)"),
            ActorKind::Notification => write!(f, "a recipient of {name}"),
        }
    }
}

/// Someone's statement that they are handling an incident, displayed as in `by alice on node-a: rolling back`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct Acknowledgement {
    pub by: Actor,
    #[schemars(with = "TimestampSchema")]
    pub at: Timestamp,
    /// When it expires, if it does.
    #[schemars(with = "Option<TimestampSchema>")]
    pub until: Option<Timestamp>,
    pub note: String,
}

impl fmt::Display for Acknowledgement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "by {}", self.by)?;
        if let Some(until) = self.until {
            write!(f, " until {}", format_timestamp(until))?;
        }
        if !self.note.is_empty() {
            write!(f, ": {}", self.note)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_is_eight_characters_and_is_read_in_any_case() {
        let id = IncidentId::from_bits(0xfedc_ba98_7654_3210);
        assert_eq!(id.to_string(), "zvebn63p");
        assert_eq!("ZVEBN63P".parse(), Ok(id));
        for text in ["", "zvebn63", "zvebn63pp", "checkout", "zvebn6é"] {
            assert!(text.parse::<IncidentId>().is_err(), "{text}");
        }
    }
}
