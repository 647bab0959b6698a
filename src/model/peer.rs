//! The members of a cluster and the keys that they are known by.

use std::fmt;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Address, NodeId, RaftId, sha256_digest};

pub fn majority_of(nodes: usize) -> usize {
    nodes / 2 + 1
}

/// The SHA-256 of a node's public key.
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

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Peer {
    pub node_id: NodeId,
    pub raft_id: RaftId,
    pub advertise: Address,
    pub fingerprint: Fingerprint,
    /// A second key that is trusted while the node changes over to it.
    pub next_fingerprint: Option<Fingerprint>,
    pub cert_pem: String,
    pub added_at: Timestamp,
}

impl Peer {
    pub fn has_key(&self, key: &Fingerprint) -> bool {
        self.fingerprint == *key || self.next_fingerprint.as_ref() == Some(key)
    }
}

/// Whom a node trusts and where it finds them.
///
/// Only committed rosters exist, so a node may take a newer one from any peer. That is how one that slept through
/// a join comes to trust a master that it has never met.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Members {
    pub version: u64,
    pub peers: Vec<Peer>,
    /// Removed, but trusted until Raft has let go of them, since their votes may be needed for that.
    pub departing: Vec<Peer>,
}

impl Members {
    pub fn all(&self) -> impl Iterator<Item = &Peer> {
        self.peers.iter().chain(&self.departing)
    }

    pub fn get(&self, raft_id: RaftId) -> Option<&Peer> {
        self.all().find(|peer| peer.raft_id == raft_id)
    }

    pub fn by_node_id(&self, node_id: &NodeId) -> Option<&Peer> {
        self.peers.iter().find(|peer| peer.node_id == *node_id)
    }

    pub fn is_member(&self, raft_id: RaftId) -> bool {
        self.peers.iter().any(|peer| peer.raft_id == raft_id)
    }

    /// The members whose place `joiner` would take.
    pub fn displaced_by<'a>(&'a self, joiner: &'a Peer) -> impl Iterator<Item = &'a Peer> {
        let same_place = |peer: &Peer| peer.node_id == joiner.node_id || peer.advertise == joiner.advertise;
        self.peers.iter().filter(move |peer| peer.raft_id != joiner.raft_id && same_place(peer))
    }
}
