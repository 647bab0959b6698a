//! Identifiers of nodes, clusters and items.

use std::{fmt, str::FromStr, sync::Arc};

use serde::{Deserialize, Serialize};

use super::{Invalid, serde_as_text, validate_name};

/// The name by which users know a node. Among nodes of equal priority, the lowest id is the preferred leader.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(Arc<str>);
serde_as_text!(NodeId);

impl NodeId {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for NodeId {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        validate_name("node id", text)?;
        Ok(Self(text.into()))
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// Declares a `u64` newtype that is displayed as 16 hex digits.
macro_rules! numeric_id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub u64);

        impl From<u64> for $name {
            fn from(number: u64) -> Self {
                Self(number)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:016x}", self.0)
            }
        }
    };
}

numeric_id! {
    /// A node's identity in Raft. It belongs to one store, and not to the node.
    ///
    /// A node that has lost its disk has forgotten its votes, so Raft must treat it as a new member.
    RaftId
}
numeric_id! {
    /// A random id that is chosen when a cluster is bootstrapped or recovered. Every handshake compares it.
    ClusterId
}
numeric_id! {
    /// The internal key of a check, an alert or a silence. It survives a rename, and a replacement under the same name.
    ItemKey
}

pub fn is_uuid(text: &str) -> bool {
    text.split('-').map(str::len).eq([8, 4, 4, 4, 12])
        && text.bytes().all(|byte| byte == b'-' || byte.is_ascii_hexdigit())
}

/// Formats random bytes as a version 4 UUID.
pub fn uuid_v4(mut random: [u8; 16]) -> String {
    // Set the bits of the version and of the variant.
    random[6] = random[6] & 0x0f | 0x40;
    random[8] = random[8] & 0x3f | 0x80;
    let hex = format!("{:032x}", u128::from_be_bytes(random));
    [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_uuid_carries_its_version_and_variant() {
        assert_eq!(super::uuid_v4([0; 16]), "00000000-0000-4000-8000-000000000000");
        assert_eq!(super::uuid_v4([0xff; 16]), "ffffffff-ffff-4fff-bfff-ffffffffffff");
    }
}
