//! Views of a node for people and programs. They hold no secret.

use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{
    engine::{
        membership::commits::Stall,
        state::{LeaderChange, State},
        verdict::VerdictExplanation,
    },
    model::{
        Address, Alert, AlertKind, CheckKind, FeatureLevel, Health, ItemKey, Labels, Location, Manager, NodeId,
        Release, Silence, VoteCount, VoteView,
    },
};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Status<Checks = Vec<CheckStatus>> {
    #[serde(flatten)]
    pub cluster: ClusterStatus,
    pub checks: Checks,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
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
    /// The verdicts are the last that were decided, and no master has confirmed them since a break.
    #[serde(default)]
    pub stale: bool,
    pub config_version: u64,
    #[serde(default)]
    pub feature_level: FeatureLevel,
    pub resolvers: Vec<String>,
    #[serde(rename = "last_master_change")]
    pub last_leader_change: Option<LeaderChange>,
    pub peers: Vec<PeerStatus>,
    /// Only the master knows them, so without one the list is empty.
    pub probes: Vec<ProbeNodeStatus>,
    pub warnings: Vec<String>,
}

impl ClusterStatus {
    pub fn role_of(&self, peer: &PeerStatus) -> &'static str {
        match peer {
            _ if self.leader.as_ref() == Some(&peer.node_id) => "master",
            PeerStatus { voter: true, witness: true, .. } => "witness",
            PeerStatus { voter: true, .. } => "voter",
            _ => "learner",
        }
    }

    /// Of a node that is in no cluster.
    pub fn without_cluster(node_id: NodeId, why: String) -> Self {
        let (cluster_id, probes, term, master, quorum, quorum_size, config_version, last_master_change, peers) =
            Default::default();
        Self {
            node_id,
            cluster_id,
            probes,
            term,
            leader: master,
            quorum,
            quorum_size,
            config_version,
            last_leader_change: last_master_change,
            peers,
            feature_level: FeatureLevel::V1,
            cannot_commit: None,
            stale: true,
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
    pub witness: bool,
    pub location: Option<Location>,
    pub last_seen: Option<Timestamp>,
    /// As of its last heartbeat.
    #[serde(default)]
    pub release: Option<Release>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ProbeNodeStatus {
    pub node_id: NodeId,
    pub location: Location,
    pub live: bool,
    pub last_seen: Timestamp,
    #[serde(default)]
    pub release: Option<Release>,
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
    pub votes: Vec<VoteView>,
    pub alerts: Vec<AlertRoute>,
    /// The silences that are in force over it.
    pub silenced_by: Vec<String>,
    /// A check that it depends on, and that is down.
    #[serde(rename = "held_back_by")]
    pub inhibited_by: Option<String>,
}

impl CheckStatus {
    pub fn of(state: &State, key: ItemKey) -> Option<Self> {
        let (check, verdict) = (&state.config.checks.get(key)?.item, state.verdicts.get(&key));
        let votes = verdict.map(|verdict| &verdict.votes[..]).unwrap_or_default();
        let alerts = state.config.alerts_of(check);
        Some(Self {
            id: check.id.clone(),
            name: check.name.clone(),
            kind: check.kind(),
            target: check.display_target(),
            labels: check.labels.clone(),
            disabled: check.disabled,
            managed_by: check.managed_by,
            state: verdict.map(|verdict| verdict.health).unwrap_or_default(),
            since: verdict.map(|verdict| verdict.since),
            count: VoteCount::of(votes),
            votes: votes.iter().map(VoteView::from).collect(),
            silenced_by: state.active_silences_for(check).map(|silence| silence.name.clone()).collect(),
            inhibited_by: state
                .down_dependency(key)
                .and_then(|parent| Some(state.config.checks.get(parent)?.item.name.clone())),
            alerts: alerts.map(|(_, alert)| AlertRoute { name: alert.name.clone(), default: alert.default }).collect(),
        })
    }

    pub fn urgency(&self) -> u8 {
        urgency(self.state, self.disabled)
    }
}

/// Lists show the lowest first.
pub fn urgency(state: Health, is_disabled: bool) -> u8 {
    match state {
        _ if is_disabled => 4,
        Health::Down => 0,
        Health::Degraded => 1,
        Health::Unknown => 2,
        Health::Up => 3,
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct CheckExplanation {
    pub check: CheckStatus,
    #[serde(flatten)]
    pub explanation: VerdictExplanation,
}

/// An alert that a check reports to.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct AlertRoute {
    pub name: String,
    pub default: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct AlertStatus {
    pub id: String,
    pub name: String,
    #[serde(rename = "type")]
    pub kind: AlertKind,
    pub disabled: bool,
    pub default: bool,
    pub managed_by: Option<Manager>,
    pub pending: usize,
    /// Why messages are waiting. Only the master knows.
    pub failure: Option<String>,
}

impl From<&Alert> for AlertStatus {
    fn from(alert: &Alert) -> Self {
        let Alert { id, name, disabled, default, managed_by, .. } = alert.clone();
        Self { id, name, kind: alert.kind(), disabled, default, managed_by, pending: 0, failure: None }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SilenceStatus {
    pub silence: Arc<Silence>,
    pub active: bool,
    pub ended: bool,
    /// If not, it probably has a typo.
    pub matches_checks: bool,
}

/// What only the metrics show.
#[derive(Debug, Default)]
pub struct NodeMetrics {
    /// On the master: how many records each member lacks.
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

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct OperatorReport {
    pub is_syncing: bool,
    pub is_failing: bool,
    #[serde(rename = "in_force")]
    pub applied: usize,
    pub stalled: usize,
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
    #[serde(rename = "master_term")]
    pub leader_term: Option<u64>,
    /// At least those that changed. Removals are not listed.
    pub checks: Vec<CheckStatus>,
    pub alerts: Vec<AlertStatus>,
    pub silences: Vec<SilenceStatus>,
}
