//! What the HTTP handlers need from the node.

use std::{collections::HashMap, path::Path, sync::Arc};

use jiff::Timestamp;
use serde::Serialize;

use super::Options;
use crate::{
    engine::{
        access::AccessReview,
        history::{Span, latency::LatencyRange},
        incidents::IncidentAction,
        outbox::Delivery,
        state::{ApplyResult, Mutation, Refusal, State},
        verdict::{NodeResult, RoundResult},
    },
    model::{
        Actor, Alert, Check, ItemKey, JobAddress, JobReport, ProbeDetails, RecentResults, Scope, Secret, Selector,
        SenderInfo, VoteCount,
    },
    os::files::TempFile,
    protocol::{
        access::{NewApiToken, ReviewSubject},
        control::Transition,
        history::{Latency, UptimeReport},
        incidents::{IncidentDetails, IncidentFilter, IncidentList, IncidentSummary, IncidentTarget},
        status::{AlertStatus, Changes, CheckExplanation, ClusterStatus, Cursor, NodeMetrics, SilenceStatus},
    },
    resources::kuma,
};

/// A result that takes time, and that the cluster may refuse.
pub trait Answer<T>: Future<Output = Result<T, Refusal>> + Send {}

impl<T, F: Future<Output = Result<T, Refusal>> + Send> Answer<T> for F {}

/// The node. It does whatever it is asked, so the private routes use it through a [`Caller`](super::caller::Caller).
pub trait Service: Send + Sync + 'static {
    fn options(&self) -> &Options;
    /// Whether the node is ready, and if it is not, why.
    fn readiness(&self) -> Result<(), String>;
    /// Runs `read` under the state's lock. No log entry can be applied meanwhile, so it should only copy.
    fn read_state<T>(&self, read: impl FnOnce(&State) -> T) -> Result<T, Refusal>;
    fn freshness(&self) -> Freshness;
    fn node_metrics(&self) -> NodeMetrics;
    fn sender_info(&self) -> SenderInfo;
    fn cluster(&self) -> impl Future<Output = ClusterStatus> + Send;

    /// The status of each check in `scope`, as a list that is produced while it is serialized.
    fn checks(&self, scope: &Scope) -> impl Future<Output = impl Serialize + Send + use<Self>> + Send;
    /// The details of this node's latest probe of a check.
    fn probe_details(&self, check: ItemKey) -> Option<ProbeDetails>;
    /// The leader's current vote counts. Empty if no leader answers.
    fn vote_counts(&self) -> impl Future<Output = HashMap<ItemKey, VoteCount>> + Send;
    /// The same for a few checks.
    fn vote_counts_of(&self, checks: Vec<ItemKey>) -> impl Future<Output = HashMap<ItemKey, VoteCount>> + Send;
    /// The states of this node's latest probes of a check.
    fn recent_results(&self, check: ItemKey) -> RecentResults;
    /// The latency of the probes of each other member that answers. `check` is an id.
    fn latency_of_peers(&self, check: &str, range: LatencyRange) -> impl Future<Output = Vec<Latency>> + Send;
    fn explain(&self, check: &str) -> impl Answer<CheckExplanation>;
    fn latency(&self, check: &str, range: LatencyRange) -> impl Answer<Latency>;
    fn report(
        &self,
        period: Span,
        selector: &Selector,
        group_by: Option<String>,
        scope: &Scope,
    ) -> impl Answer<UptimeReport>;
    fn watch(&self, after: Cursor, leader_term: Option<u64>) -> impl Answer<Changes>;
    fn alerts(&self) -> impl Future<Output = Vec<AlertStatus>> + Send;
    fn deliveries(&self, alert: Option<String>) -> impl Answer<Vec<Delivery>>;
    fn silences(&self) -> impl Answer<Vec<SilenceStatus>>;
    fn incidents(&self, filter: &IncidentFilter) -> impl Answer<IncidentList>;
    fn incident(&self, reference: &str, scope: &Scope) -> impl Answer<IncidentDetails>;

    fn probe(&self, check: &str) -> impl Answer<RoundResult>;
    fn survey_addresses(&self, check: &str) -> impl Answer<Option<NodeResult>>;
    fn test_check(&self, check: &str, transition: Transition) -> impl Answer<()>;
    /// Probes a check, which need not have been saved, once from this node.
    fn try_check(&self, check: Arc<Check>) -> impl Answer<NodeResult>;
    /// Sends a test notification through an alert, which need not have been saved.
    fn try_alert(&self, alert: &Arc<Alert>) -> impl Answer<()>;

    fn mutate(&self, mutation: Mutation, by: Actor) -> impl Future<Output = ApplyResult> + Send;
    fn act_on_incidents(
        &self,
        target: &IncidentTarget,
        action: IncidentAction,
        by: Actor,
        scope: &Scope,
    ) -> impl Answer<Vec<IncidentSummary>>;
    /// Records what the job of a push check has reported.
    fn push(&self, address: JobAddress<'_>, report: JobReport) -> impl Answer<()>;

    fn create_token(&self, token: NewApiToken, by: Actor) -> impl Answer<Secret>;
    /// An empty file in the data directory for an upload of at most `bytes`, if there is room for it.
    fn file_for_upload(&self, bytes: u64) -> impl Answer<TempFile>;

    /// Reads the settings in an uploaded database of Uptime Kuma.
    fn read_kuma(&self, file: &Path) -> impl Answer<kuma::Database>;

    /// What Kubernetes allows `subject`. `None` if it does not know the token, or if there is no Kubernetes.
    fn review(&self, subject: ReviewSubject) -> impl Answer<Option<AccessReview>>;
}

/// How up to date the node's copy of the state is.
#[derive(Clone, Copy)]
pub struct Freshness {
    /// The last time at which the state is known to have been current.
    pub as_of: Timestamp,
    /// The check states are only the last known ones, and may be out of date.
    pub is_stale: bool,
    /// When a leader last confirmed the states, if one has since this node started.
    pub current_at: Option<Timestamp>,
}
