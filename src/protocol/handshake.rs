//! The first frames of a connection, and the little that a caller who is not a member may ask.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::{
    engine::membership::go_migration::MigrationCandidate,
    model::{Address, ClusterId, FeatureLevel, Members, NodeId, Peer, RaftId, Secret},
};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Hello {
    pub versions: RangeInclusive<u32>,
    pub purpose: Purpose,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Purpose {
    Member(MemberClaim),
    /// Proves the cluster secret with an HMAC of this TLS session. One [`JoinRequest`] follows.
    Secret {
        proof: Vec<u8>,
    },
    /// Proves a probe credential in the same way. Visits follow.
    Probe {
        grant: String,
        proof: Vec<u8>,
    },
    /// The caller expected a member here and met another key. An empty node takes it as a hint of where to join.
    #[serde(rename = "beckon")]
    JoinHint {
        advertise: Address,
    },
    /// An [`JoinRequest::Enroll`] or an [`JoinRequest::JoinMigrated`] follows.
    Token,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct MemberClaim {
    pub cluster: ClusterId,
    pub from: RaftId,
    /// Keeps a node with a wiped disk from answering for its former self.
    pub to: RaftId,
    pub advertise: Address,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Accepted {
    pub version: u32,
    /// The answering half of [`Purpose::Secret`].
    pub proof: Vec<u8>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
pub enum Denial {
    #[error("it speaks only versions {} to {} of the protocol; upgrade the older node", .0.start(), .0.end())]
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
    #[error("it is starting, or takes no part in a cluster")]
    Inactive,
    #[error("it holds a different cluster secret")]
    WrongSecret,
    #[error("it does not know this probe credential, which may have been revoked")]
    WrongCredential,
    #[error("it has seen too many failed attempts from this address; wait a minute")]
    TooManyAttempts,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum JoinRequest {
    #[serde(rename = "who_are_you")]
    Identify,
    Join(Peer),
    /// From a node of a cluster of Go qu, whose key is all that it has to show.
    #[serde(rename = "inherit")]
    JoinMigrated(Peer),
    /// From a member that knows nobody who is still there.
    #[serde(rename = "roster")]
    Members,
    /// The caller is about to found a cluster, and wants this empty node to wait for it.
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

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum JoinResponse {
    /// An empty node has no cluster. An unused one would lose nothing by joining another.
    #[serde(rename = "i_am")]
    Identity {
        node_id: NodeId,
        raft_id: RaftId,
        cluster: Option<ClusterId>,
        is_unused: bool,
        /// The highest that it supports.
        #[serde(default)]
        feature_level: FeatureLevel,
    },
    /// It was a member once, and waits to be added again.
    Idle {
        node_id: NodeId,
    },
    /// A joiner that is missing from the roster awaits approval.
    Welcome {
        cluster: ClusterId,
        #[serde(rename = "roster")]
        members: Members,
    },
    Agreed,
    #[serde(rename = "heir")]
    MigrationStatus(MigrationCandidate),
    /// The cluster has been carried over, and cannot let the caller in yet.
    #[serde(rename = "later")]
    RetryLater,
}
