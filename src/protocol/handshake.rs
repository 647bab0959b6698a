//! The handshake on the peer port, and the requests that a caller who is not a member may make.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::{
    engine::membership::go_migration::MigrationCandidate,
    model::{Address, ClusterId, FeatureLevel, Members, NodeId, Peer, RaftId, Secret},
};

/// The caller's first frame: the protocol versions that it supports, and why it calls.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Hello {
    pub versions: RangeInclusive<u32>,
    pub purpose: Purpose,
}

/// Why a caller connects, and how it authenticates.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Purpose {
    Member(MemberClaim),
    /// Proves the cluster secret with an HMAC of this TLS session. One [`JoinRequest`] follows.
    Secret {
        proof: Vec<u8>,
    },
    /// Proves a probe credential in the same way. Sync requests follow.
    Probe {
        grant: String,
        proof: Vec<u8>,
    },
    /// The caller expected a member at this address, and found another key. An empty node tries to join through it.
    #[serde(rename = "beckon")]
    JoinHint {
        advertise: Address,
    },
    /// A [`JoinRequest::Enroll`] or a [`JoinRequest::JoinMigrated`] follows.
    Token,
}

/// The member that a caller claims to be. Its TLS key must match.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct MemberClaim {
    pub cluster: ClusterId,
    pub from: RaftId,
    /// The id that the caller expects. A node whose disk was wiped has a new one, and must not answer for the old.
    pub to: RaftId,
    pub advertise: Address,
}

/// The listener's first frame, if it accepts the caller.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Accepted {
    pub version: u32,
    /// The listener's own proof of the secret, for [`Purpose::Secret`].
    pub proof: Vec<u8>,
}

/// Why a listener refuses a caller. The messages are shown on the caller, so "it" is the listener.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
pub enum Denial {
    #[error("it supports only versions {} to {} of the protocol; upgrade the older node", .0.start(), .0.end())]
    Version(RangeInclusive<u32>),
    #[error("it belongs to another cluster")]
    OtherCluster,
    #[error("it has recovered the cluster without this node")]
    Superseded,
    #[error("it does not know this node as a member")]
    NotMember {
        #[serde(rename = "roster_version")]
        members_version: u64,
    },
    #[error("it knows this node by another key")]
    WrongKey,
    #[error("it has lost its data and is no longer the member that it was")]
    NotThatNode,
    #[error("it is starting, or is not in a cluster")]
    Inactive,
    #[error("it holds a different cluster secret")]
    WrongSecret,
    #[error("it does not know this probe credential, which may have been revoked")]
    WrongCredential,
    #[error("it has seen too many failed attempts from this address; wait a minute")]
    TooManyAttempts,
}

/// A request from a node that is not a member, or does not know whether it is.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum JoinRequest {
    #[serde(rename = "who_are_you")]
    Identify,
    Join(Peer),
    /// A join during the migration from Go qu. There is no cluster secret, so the caller's key is its only credential.
    #[serde(rename = "inherit")]
    JoinMigrated(Peer),
    /// Asks for the member list. It comes from a member whose known peers are all gone.
    #[serde(rename = "roster")]
    Members,
    /// Asks this empty node to wait, because the caller is about to create a cluster.
    #[serde(rename = "pledge")]
    ReserveBootstrap {
        founder: RaftId,
        advertise: Address,
    },
    /// `qu node add`: leave your own unused cluster, and join the one at this address.
    Adopt {
        advertise: Address,
    },
    Enroll {
        id: String,
        secret: Secret,
        joiner: Peer,
    },
}

/// The response to a [`JoinRequest`].
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum JoinResponse {
    /// Who the node is. An empty node has no cluster, and an unused one would lose nothing by joining another.
    #[serde(rename = "i_am")]
    Identity {
        node_id: NodeId,
        raft_id: RaftId,
        cluster: Option<ClusterId>,
        is_unused: bool,
        /// The highest level that it supports.
        #[serde(default)]
        feature_level: FeatureLevel,
    },
    /// The node was removed from a cluster, and waits to be added again.
    Idle {
        node_id: NodeId,
    },
    /// The join is accepted. A joiner that is not among the members awaits approval.
    Welcome {
        cluster: ClusterId,
        #[serde(rename = "roster")]
        members: Members,
    },
    Agreed,
    #[serde(rename = "heir")]
    MigrationStatus(MigrationCandidate),
    /// The cluster has been migrated from Go qu, but cannot admit the caller yet.
    #[serde(rename = "later")]
    RetryLater,
}
