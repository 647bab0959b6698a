//! The status of the cluster and of its nodes.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    engine::{membership::commits::Stall, state::LeaderChange},
    model::{Address, FeatureLevel, Location, NodeId, Release, TimestampSchema},
};

/// The cluster as one node sees it.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Cluster")]
pub struct ClusterStatus {
    pub node_id: NodeId,
    pub cluster_id: Option<String>,
    pub term: u64,
    #[serde(rename = "master")]
    pub leader: Option<NodeId>,
    pub quorum: bool,
    pub quorum_size: usize,
    /// Set while the cluster cannot commit, and so reports no outage.
    #[serde(default)]
    pub cannot_commit: Option<Stall>,
    /// Whether the verdicts are only the last ones known, and no leader has confirmed them since an interruption.
    #[serde(default)]
    pub stale: bool,
    pub config_version: u64,
    #[serde(default)]
    pub feature_level: FeatureLevel,
    pub resolvers: Vec<String>,
    /// How many nodes of each location probe a check that does not say. It is left out if all do.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub probers: Option<u8>,
    #[serde(rename = "last_master_change")]
    pub last_leader_change: Option<LeaderChange>,
    pub peers: Vec<PeerStatus>,
    /// The probe nodes. Only the leader knows them, so without one the list is empty.
    pub probes: Vec<ProbeNodeStatus>,
    pub warnings: Vec<String>,
}

impl ClusterStatus {
    /// The role that tables show for `peer`.
    pub fn role_of(&self, peer: &PeerStatus) -> &'static str {
        match peer {
            _ if self.leader.as_ref() == Some(&peer.node_id) => "master",
            PeerStatus { voter: true, witness: true, .. } => "witness",
            PeerStatus { voter: true, .. } => "voter",
            _ => "learner",
        }
    }

    /// The status of a node that is in no cluster. `why` becomes its only warning.
    pub fn without_cluster(node_id: NodeId, why: String) -> Self {
        Self {
            node_id,
            cluster_id: None,
            probes: Vec::new(),
            term: 0,
            leader: None,
            quorum: false,
            quorum_size: 0,
            config_version: 0,
            last_leader_change: None,
            peers: Vec::new(),
            feature_level: FeatureLevel::V1,
            cannot_commit: None,
            stale: true,
            resolvers: Vec::new(),
            probers: None,
            warnings: vec![why],
        }
    }
}

/// One member, as the answering node sees it.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct PeerStatus {
    pub node_id: NodeId,
    /// The host name that it reported in its last heartbeat. Release 0.4.0 reports none.
    #[serde(default)]
    pub hostname: Option<String>,
    pub advertise: Address,
    pub live: bool,
    pub voter: bool,
    pub witness: bool,
    pub location: Option<Location>,
    #[schemars(with = "Option<TimestampSchema>")]
    pub last_seen: Option<Timestamp>,
    /// The release that it reported in its last heartbeat.
    #[serde(default)]
    pub release: Option<Release>,
}

/// One probe node, as the leader sees it.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct ProbeNodeStatus {
    pub node_id: NodeId,
    pub location: Location,
    pub live: bool,
    #[schemars(with = "TimestampSchema")]
    pub last_seen: Timestamp,
    #[serde(default)]
    pub release: Option<Release>,
}

/// The measurements that only `/metrics` shows.
#[derive(Debug, Default)]
pub struct NodeMetrics {
    /// On the leader: how many committed entries each member lacks.
    pub lags: Vec<(NodeId, u64)>,
    /// How far the clock of each live member is ahead of the cluster's time.
    pub clock_skews: Vec<(NodeId, jiff::SignedDuration)>,
    pub disk_free_bytes: Option<u64>,
    pub is_disk_low: bool,
    pub store_bytes: u64,
    /// How long a write to the disk takes, or has taken so far.
    pub write_time: std::time::Duration,
    pub is_overloaded: bool,
    pub operator: Option<(Timestamp, OperatorReport)>,
}

/// What the Kubernetes operator beside a node is doing, and how many resources it has applied or rejected.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct OperatorReport {
    pub is_syncing: bool,
    pub is_failing: bool,
    #[serde(rename = "in_force")]
    pub applied: usize,
    pub stalled: usize,
}
