//! The status of the cluster and its items, as the CLI, the API and the operator get it. None of it contains a secret.

use std::sync::Arc;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::job::JobStatus;
use crate::{
    engine::{
        membership::commits::Stall,
        state::{LeaderChange, State},
        status_page::layout,
        verdict::VerdictExplanation,
    },
    model::{
        Acknowledgement, Address, Alert, AlertKind, Check, CheckKind, FeatureLevel, Health, IncidentId, ItemKey,
        Labels, Location, Manager, NodeId, Page, Release, Silence, TimestampSchema, VoteCount, VoteView,
    },
};

/// Everything that `qu status` shows. `Checks` lets a server serialize the list without building it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Status<Checks = Vec<CheckStatus>> {
    #[serde(flatten)]
    pub cluster: ClusterStatus,
    pub checks: Checks,
}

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

/// A check's current state, and where it is notified.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Check")]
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
    #[schemars(with = "Option<TimestampSchema>")]
    pub since: Option<Timestamp>,
    /// The leader's current count, or else that of `votes`.
    #[serde(flatten)]
    pub count: VoteCount,
    /// The votes at the last change of state, or at the last lasting change of a vote.
    pub votes: Vec<VoteView>,
    pub alerts: Vec<AlertRoute>,
    /// The active silences that match it.
    pub silenced_by: Vec<String>,
    /// A check that it depends on, and that is down.
    #[serde(rename = "held_back_by")]
    pub inhibited_by: Option<String>,
    /// Its open incident.
    #[serde(default)]
    pub incident_id: Option<IncidentId>,
    #[serde(default)]
    pub acknowledged: bool,
    #[serde(default)]
    pub acknowledgement: Option<Arc<Acknowledgement>>,
    /// Only for an enabled push check.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "JobStatus")]
    pub job: Option<Box<JobStatus>>,
}

impl CheckStatus {
    pub fn of(state: &State, key: ItemKey) -> Option<Self> {
        let check = &state.config.checks.get(key)?.item;
        let verdict = state.verdicts.get(&key);
        let votes = verdict.map(|verdict| &verdict.votes[..]).unwrap_or_default();
        let alerts = state.config.alerts_of(check);
        let incident = state.incidents.open_for(key);
        let acknowledgement = incident.and_then(|incident| incident.acknowledgement());
        Some(Self {
            incident_id: incident.map(|incident| incident.id),
            acknowledged: acknowledgement.is_some(),
            acknowledgement: acknowledgement.cloned(),
            job: JobStatus::of(state, key).map(Box::new),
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

    /// The detail of its votes or, if there is none, a few words on its job's runs.
    pub fn detail(&self) -> String {
        match &self.job {
            Some(job) if self.count.detail.is_empty() => job.brief(),
            _ => self.count.detail.clone(),
        }
    }

    pub fn urgency(&self) -> u8 {
        urgency(self.state, self.disabled)
    }
}

/// The sort order of checks in lists. The lowest value is the most urgent.
pub fn urgency(state: Health, is_disabled: bool) -> u8 {
    match state {
        _ if is_disabled => 4,
        Health::Down => 0,
        Health::Degraded => 1,
        Health::Unknown => 2,
        Health::Up => 3,
    }
}

/// Why a check has its state.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct CheckExplanation {
    pub check: CheckStatus,
    #[serde(flatten)]
    pub explanation: VerdictExplanation,
}

/// An alert that a check notifies.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct AlertRoute {
    pub name: String,
    pub default: bool,
}

/// An alert, and whether its notifications are being delivered.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Alert")]
pub struct AlertStatus {
    pub id: String,
    pub name: String,
    #[serde(rename = "type")]
    #[schemars(with = "String")]
    pub kind: AlertKind,
    pub disabled: bool,
    pub default: bool,
    pub managed_by: Option<Manager>,
    pub pending: usize,
    /// The last error, while the alert is failing. Only the leader knows it.
    pub failure: Option<String>,
}

impl From<&Alert> for AlertStatus {
    fn from(alert: &Alert) -> Self {
        let Alert { id, name, disabled, default, managed_by, .. } = alert.clone();
        Self { id, name, kind: alert.kind(), disabled, default, managed_by, pending: 0, failure: None }
    }
}

/// A status page, and what it shows.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Page")]
pub struct PageStatus {
    pub id: String,
    pub name: String,
    pub title: String,
    /// Where the public listener serves it.
    pub path: String,
    /// Empty if it has none.
    pub host: String,
    /// Whether it is the default page.
    pub default: bool,
    pub managed_by: Option<Manager>,
    /// The names of its rows, in order.
    pub components: Vec<String>,
}

impl PageStatus {
    pub fn of(page: &Page, checks: &[Arc<Check>]) -> Self {
        Self {
            id: page.id.clone(),
            name: page.name.clone(),
            title: page.title.clone(),
            path: Page::path_of(&page.name),
            host: page.host.clone(),
            default: page.default,
            managed_by: page.managed_by,
            components: layout::names(page, checks),
        }
    }
}

/// A silence, and whether it applies now.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SilenceStatus {
    pub silence: Arc<Silence>,
    pub active: bool,
    pub ended: bool,
    /// Whether it matches any check. If not, it probably has a typo.
    pub matches_checks: bool,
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

/// A position in a node's stream of changes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    pub stream: u64,
    pub offset: u64,
    /// The version of the configuration.
    pub version: u64,
}

/// What changed after a [`Cursor`].
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Changes {
    pub cursor: Cursor,
    /// The term, if this node is the leader.
    #[serde(rename = "master_term")]
    pub leader_term: Option<u64>,
    /// Whether this node knows of no leader.
    #[serde(default)]
    pub is_leaderless: bool,
    /// The checks that changed, and possibly others. Removed checks are not listed.
    pub checks: Vec<CheckStatus>,
    pub alerts: Vec<AlertStatus>,
    pub silences: Vec<SilenceStatus>,
}
