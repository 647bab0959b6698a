//! The replicated state, and [`State::apply`], the one deterministic function that changes it.
//!
//! Every member applies the same log and must reach the same bytes, even if members run different releases. The text
//! that `apply` stores or returns is part of those bytes, so rewording it needs a new feature level.
//!
//! Start reading at `command.rs`, which lists what the log can hold, and at `apply.rs`, which dispatches it.

mod ack_links;
mod admission;
mod announcements;
mod apply;
mod auditing;
mod backup;
mod catalog;
mod clock;
mod command;
mod config;
mod config_change;
mod delivery;
mod diagnoses;
mod diff;
pub mod envelope;
mod events;
mod go_migration;
mod incidents;
mod index;
mod inhibition;
mod jobs;
mod level_migration;
mod merge;
mod mutation;
mod problems;
mod push;
mod records;
mod references;
mod refusal;
mod restore_parts;
mod restored_incidents;
mod retired;
mod routing;
mod silences;
#[cfg(test)]
mod tests;
mod transaction;
mod verdicts;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
};

use imbl::OrdMap;
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::{
    backup::Backup,
    catalog::{Catalog, Entry},
    command::{ApplyResult, Command, Proposal},
    config::Config,
    delivery::DeliveryCounts,
    diagnoses::CheckDiagnosis,
    diff::{Change, Diff, PeerChange},
    go_migration::MigrationWarning,
    mutation::{LevelRequirement, Mutation, MutationRequest},
    records::Records,
    refusal::{Refusal, RefusalKind},
    restore_parts::RestorePart,
};
use self::{
    config::Undo, diagnoses::EarlyDiagnosis, events::Events, go_migration::MigrationWarnings, index::LazyIndex,
    inhibition::Inhibition, problems::Problems, retired::RetiredAlert, silences::SilenceLimits,
};
use super::{
    access::Access,
    audit::AuditLog,
    history::History,
    incidents::Incidents,
    jobs::JobRecord,
    outbox::{Outbox, Timers},
    verdict::Verdict,
};
use crate::engine::sharing::ProbingNodes;
use crate::model::{
    Announcement, ClusterId, EventKind, FeatureLevel, ItemKey, Members, NodeId, Peer, ProbeGrant, RaftId, Secret,
    Silence, TimestampSchema, is_default,
};

const MAX_PREDECESSORS: usize = 8;

/// Everything that Raft replicates. The serialized names and their order are the snapshot format.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct State {
    pub config: Config,
    /// The cluster secret.
    pub secret: Secret,
    /// The credentials that probe nodes may connect with.
    pub grants: Vec<ProbeGrant>,
    /// When each check was added or enabled, if it has a grace period and no verdict yet.
    #[serde(rename = "graces")]
    grace_starts: BTreeMap<ItemKey, Timestamp>,
    /// The time that each enabled push check's deadline counts from: its last push, or when it was added or enabled.
    #[serde(rename = "beats")]
    pub last_pushes: BTreeMap<ItemKey, Timestamp>,
    pub verdicts: OrdMap<ItemKey, Arc<Verdict>>,
    pub history: History,
    /// The announcements of all status pages, oldest first.
    pub announcements: Vec<Announcement>,
    pub outbox: Outbox,
    /// The delivery counters of each alert.
    pub deliveries: BTreeMap<ItemKey, DeliveryCounts>,
    pub events: Events,
    /// When each check must be routed again, for a delayed notification or a reminder.
    pub timers: Timers,
    #[serde(rename = "holds")]
    pub inhibitions: BTreeMap<ItemKey, Inhibition>,
    pub active_silences: BTreeSet<ItemKey>,
    #[serde(skip)]
    active_silence_index: LazyIndex<Silence>,
    #[serde(rename = "concerns")]
    pub problems: Problems,
    /// The id of the node that bootstrapped the cluster. It is part of every incident key, because it survives a
    /// recovery and the cluster's id does not.
    #[serde(rename = "lineage")]
    pub founder_id: RaftId,
    /// The latest change of leader.
    #[serde(rename = "master")]
    pub leader: Option<LeaderChange>,
    /// The clusters that this one was recovered from, newest first.
    pub predecessors: Vec<ClusterId>,
    #[serde(rename = "flaws")]
    migration_warnings: MigrationWarnings,
    /// The request ids and results of the latest mutations, oldest first, so that a retry is not applied twice.
    #[serde(rename = "answers")]
    recent_results: VecDeque<(u64, Result<u64, Box<Refusal>>)>,
    /// The cluster's feature level. At level 1, `apply` gives the same results as release 0.4.0, and this field and
    /// the following ones are not stored.
    #[serde(default, skip_serializing_if = "is_default")]
    pub level: FeatureLevel,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub retired_alerts: BTreeMap<ItemKey, RetiredAlert>,
    /// The real time of the last push, for each check whose entry in `last_pushes` was moved to extend its deadline.
    #[serde(rename = "excused_beats", default, skip_serializing_if = "BTreeMap::is_empty")]
    pushes_before_extension: BTreeMap<ItemKey, Timestamp>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    silence_limits: BTreeMap<ItemKey, SilenceLimits>,
    /// When the latest backup was taken from which this cluster took over another cluster's open incidents.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    incidents_restored_until: Option<Timestamp>,
    /// Incremented whenever a credential may have left the state, so that each member erases it from its store.
    #[serde(rename = "erasures", default, skip_serializing_if = "is_default")]
    pub erasure_count: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub incidents: Incidents,
    /// The runs of each enabled push check's job, if it has reported more than results.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub jobs: BTreeMap<ItemKey, JobRecord>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub access: Access,
    #[serde(default, skip_serializing_if = "is_default")]
    pub audit: AuditLog,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    early_diagnoses: BTreeMap<ItemKey, EarlyDiagnosis>,
    /// The nodes that probe the shared checks. It is empty unless there are any.
    #[serde(default, skip_serializing_if = "is_default")]
    pub probing_nodes: Arc<ProbingNodes>,
}

/// Which node became the leader, when, and why.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct LeaderChange {
    pub node: NodeId,
    pub term: u64,
    pub reason: String,
    #[schemars(with = "TimestampSchema")]
    pub at: Timestamp,
}

impl State {
    /// The first state of a new cluster, at feature level 1.
    pub fn bootstrap(founder: Peer, secret: Secret, at: Timestamp) -> Self {
        let by = founder.node_id.clone();
        let founder_id = founder.raft_id;
        let members = Members { version: 1, peers: vec![founder], departing: Vec::new() };
        Self { secret, founder_id, ..Self::with_config(Config::new(members, by, at)) }
    }

    /// The state of a joining node until the cluster's state arrives: version 0, with no members.
    pub fn empty() -> Self {
        let nobody = "-".parse().expect("a valid id");
        let mut config = Config::new(Members::default(), nobody, Timestamp::UNIX_EPOCH);
        config.version = 0;
        Self::with_config(config)
    }

    /// Whether this is the cluster's state, and no longer [`Self::empty`].
    pub fn is_received(&self) -> bool {
        self.config.version > 0
    }

    fn with_config(config: Config) -> Self {
        Self {
            config,
            secret: Secret::default(),
            grants: Vec::new(),
            grace_starts: BTreeMap::new(),
            last_pushes: BTreeMap::new(),
            verdicts: OrdMap::new(),
            history: History::default(),
            announcements: Vec::new(),
            outbox: Outbox::default(),
            deliveries: BTreeMap::new(),
            events: Events::default(),
            timers: Timers::default(),
            inhibitions: BTreeMap::new(),
            active_silences: BTreeSet::new(),
            active_silence_index: LazyIndex::default(),
            problems: Problems::default(),
            founder_id: RaftId::default(),
            leader: None,
            predecessors: Vec::new(),
            migration_warnings: MigrationWarnings::default(),
            recent_results: VecDeque::new(),
            level: FeatureLevel::V1,
            retired_alerts: BTreeMap::new(),
            pushes_before_extension: BTreeMap::new(),
            silence_limits: BTreeMap::new(),
            incidents_restored_until: None,
            erasure_count: 0,
            incidents: Incidents::default(),
            jobs: BTreeMap::new(),
            access: Access::default(),
            audit: AuditLog::default(),
            early_diagnoses: BTreeMap::new(),
            probing_nodes: Arc::default(),
        }
    }

    /// Makes `survivor` the only member of a new cluster that replaces the cluster `lost`.
    pub fn recover(&mut self, survivor: Peer, lost: ClusterId, at: Timestamp) {
        let by = survivor.node_id.clone();
        self.events.record(at, EventKind::Recovered, &by, format!("it dropped all other members of cluster {lost}"));
        let version = self.config.members.version + 1;
        let members = Members { version, peers: vec![survivor], departing: Vec::new() };
        let undo = Undo {
            members: Some(std::mem::replace(&mut self.config.members, Arc::new(members))),
            enrollments: Some(std::mem::take(&mut self.config.enrollments)),
            ..Undo::default()
        };
        self.config.commit_version(Arc::new(undo), by, at);
        self.predecessors.insert(0, lost);
        self.predecessors.truncate(MAX_PREDECESSORS);
    }
}
