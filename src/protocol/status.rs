//! Views of a node for people and programs. They hold no secret.

use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{
    model::{
        Address, Alert, AlertKind, CheckKind, Health, Labels, Location, Manager, NodeId, Silence, Vote, VoteCount,
    },
    state::MasterChange,
    verdict::Hearing,
};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Status {
    #[serde(flatten)]
    pub cluster: ClusterStatus,
    pub checks: Vec<CheckStatus>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ClusterStatus {
    pub node_id: NodeId,
    pub cluster_id: Option<String>,
    pub term: u64,
    pub master: Option<NodeId>,
    pub quorum: bool,
    pub quorum_size: usize,
    pub config_version: u64,
    pub resolvers: Vec<String>,
    pub last_master_change: Option<MasterChange>,
    pub peers: Vec<PeerStatus>,
    /// Only the master knows them, so without one the list is empty.
    pub probes: Vec<ProbeStatus>,
    pub warnings: Vec<String>,
}

impl ClusterStatus {
    /// Of a node that is in no cluster.
    pub fn outside(node_id: NodeId, why: String) -> Self {
        let (cluster_id, probes, term, master, quorum, quorum_size, config_version, last_master_change, peers) =
            Default::default();
        Self {
            node_id,
            cluster_id,
            probes,
            term,
            master,
            quorum,
            quorum_size,
            config_version,
            last_master_change,
            peers,
            resolvers: Vec::new(),
            warnings: vec![why],
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PeerStatus {
    pub node_id: NodeId,
    pub advertise: Address,
    pub live: bool,
    pub voter: bool,
    pub location: Option<Location>,
    pub last_seen: Option<Timestamp>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ProbeStatus {
    pub node_id: NodeId,
    pub location: Location,
    pub live: bool,
    pub last_seen: Timestamp,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct CheckStatus {
    pub id: String,
    pub name: String,
    #[serde(rename = "type")]
    pub kind: CheckKind,
    pub target: String,
    pub disabled: bool,
    pub labels: Labels,
    pub managed_by: Option<Manager>,
    pub state: Health,
    pub since: Option<Timestamp>,
    /// The master's present count, or else that of `votes`.
    #[serde(flatten)]
    pub count: VoteCount,
    /// As of the last flip, or of the last change of a vote that lasted.
    pub votes: Vec<Vote>,
    pub alerts: Vec<Route>,
    /// The silences that are in force over it.
    pub silenced_by: Vec<String>,
    /// A check that it depends on, and that is down.
    pub held_back_by: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Explanation {
    pub check: CheckStatus,
    #[serde(flatten)]
    pub hearing: Hearing,
}

/// An alert that a check reports to.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Route {
    pub name: String,
    pub default: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct AlertStatus {
    pub id: String,
    pub name: String,
    #[serde(rename = "type")]
    pub kind: AlertKind,
    pub enabled: bool,
    pub default: bool,
    pub managed_by: Option<Manager>,
    pub pending: usize,
    /// Why messages are waiting. Only the master knows.
    pub failure: Option<String>,
}

impl From<&Alert> for AlertStatus {
    fn from(alert: &Alert) -> Self {
        let Alert { id, name, kind, disabled, default, managed_by, .. } = alert.clone();
        Self { id, name, kind, enabled: !disabled, default, managed_by, pending: 0, failure: None }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SilenceStatus {
    pub silence: Arc<Silence>,
    pub active: bool,
    pub ended: bool,
}

/// A place in a node's stream of changes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    pub stream: u64,
    pub offset: u64,
    /// Of the configuration.
    pub version: u64,
}

/// What changed after a [`Cursor`].
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Changes {
    pub cursor: Cursor,
    /// The term, if this node is the master.
    pub master_term: Option<u64>,
    /// At least those that changed. Removals are not listed.
    pub checks: Vec<CheckStatus>,
    pub alerts: Vec<AlertStatus>,
    pub silences: Vec<SilenceStatus>,
}
