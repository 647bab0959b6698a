//! The members of a cluster, and the keys that identify them.

use std::fmt;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Address, NodeId, RaftId, sha256_digest};

/// The smallest number that is more than half of `nodes`.
pub fn majority_of(nodes: usize) -> usize {
    nodes / 2 + 1
}

/// The SHA-256 of a node's public key, written as `sha256:` and 64 hex digits.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint(String);

impl Fingerprint {
    pub fn of_public_key(subject_public_key_info: &[u8]) -> Self {
        Self(sha256_digest(subject_public_key_info))
    }
}

impl fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// One member of the cluster.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Peer {
    pub node_id: NodeId,
    pub raft_id: RaftId,
    /// The address that other members connect to.
    pub advertise: Address,
    pub fingerprint: Fingerprint,
    /// A second key, which is trusted too while the node rotates to it.
    pub next_fingerprint: Option<Fingerprint>,
    pub cert_pem: String,
    pub added_at: Timestamp,
}

impl Peer {
    /// Whether `key` is the member's current key, or the one that it is rotating to.
    pub fn has_key(&self, key: &Fingerprint) -> bool {
        self.fingerprint == *key || self.next_fingerprint.as_ref() == Some(key)
    }
}

/// The list of members: the nodes that are trusted, and their addresses.
///
/// Every version of the list has been committed, so a node may adopt a newer one from any peer. That is how a node that
/// was down during a join comes to trust a leader that it has never met.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Members {
    pub version: u64,
    pub peers: Vec<Peer>,
    /// Removed members that stay trusted until Raft has dropped them, since that change may need their votes.
    pub departing: Vec<Peer>,
}

impl Members {
    /// The members, including departing ones.
    pub fn all(&self) -> impl Iterator<Item = &Peer> {
        self.peers.iter().chain(&self.departing)
    }

    /// Finds a member, which may be departing.
    pub fn get(&self, raft_id: RaftId) -> Option<&Peer> {
        self.all().find(|peer| peer.raft_id == raft_id)
    }

    /// Finds a member that is not departing.
    pub fn by_node_id(&self, node_id: &NodeId) -> Option<&Peer> {
        self.peers.iter().find(|peer| peer.node_id == *node_id)
    }

    /// Whether this is a member that is not departing.
    pub fn is_member(&self, raft_id: RaftId) -> bool {
        self.peers.iter().any(|peer| peer.raft_id == raft_id)
    }

    /// The members that `joiner` would replace, because they have its node id or its address.
    pub fn displaced_by<'a>(&'a self, joiner: &'a Peer) -> impl Iterator<Item = &'a Peer> {
        let collides = |peer: &Peer| peer.node_id == joiner.node_id || peer.advertise == joiner.advertise;
        self.peers.iter().filter(move |peer| peer.raft_id != joiner.raft_id && collides(peer))
    }
}
