//! Calls on the control socket. Each call is a type that names its response type, so a mismatch does not compile.

use std::{sync::Arc, time::Duration};

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{
    access::{NewApiToken, ReviewAnswer, ReviewRequest},
    doctor::Diagnosis,
    history::{CheckHistory, Latency, UptimeReport},
    incidents::{IncidentDetails, IncidentFilter, IncidentList, IncidentSummary, IncidentTarget},
    operator::OperatorView,
    status::{
        AlertStatus, Changes, CheckExplanation, CheckStatus, ClusterStatus, Cursor, OperatorReport, PageStatus,
        SilenceStatus, Status,
    },
};
use crate::{
    engine::{
        access::ApiToken,
        audit::{AuditEntry, AuditFilter},
        history::{Span, latency::LatencyRange},
        incidents::IncidentAction,
        outbox::Delivery,
        state::{Backup, Mutation},
        verdict::{NodeResult, RoundResult},
    },
    model::{
        Address, Alert, Announcement, Check, ClusterEvent, EndpointResult, Endpoints, Enrollment, EnrollmentToken,
        FeatureLevel, Fingerprint, Health, ItemKey, JobReport, Location, Manager, NodeId, OperatorHealth, Page, Period,
        ProbeCredential, ProbeGrant, RoleBinding, Secret, Selector, SenderInfo, Silence,
    },
};

/// How long a client waits for [`ProbeCheck`]. A round takes a little over twice the check's timeout at most.
pub const PROBE_CHECK_TIMEOUT: Duration = Duration::from_mins(11);

/// A request on the control socket.
pub trait Call: Into<Request> {
    type Response: Serialize + DeserializeOwned;
}

/// Declares each call as `Name { fields } -> Response;`. The names of calls and fields are the wire format.
macro_rules! calls {
    ($($(#[$doc:meta])* $name:ident { $($field:ident: $type:ty),* } -> $response:ty;)*) => {
        /// Any call on the control socket.
        #[derive(Debug, Serialize, Deserialize)]
        #[serde(rename_all = "snake_case")]
        pub enum Request {
            $($name(Box<$name>),)*
        }

        #[cfg(test)]
        impl Request {
            pub fn round_trip_response(&self, response: &serde_json::Value) -> serde_json::Value {
                match self {
                    $(Self::$name(_) => super::round_trip::<Result<$response, crate::engine::state::Refusal>>(response),)*
                }
            }
        }

        $(
            $(#[$doc])*
            #[derive(Debug, Serialize, Deserialize)]
            pub struct $name { $(pub $field: $type),* }

            impl Call for $name {
                type Response = $response;
            }

            impl From<$name> for Request {
                fn from(call: $name) -> Self {
                    Self::$name(Box::new(call))
                }
            }
        )*
    };
}

// A `user` is the caller's account, for the audit log. Release 0.4.0 sends none, and over HTTP it is ignored.
calls! {
    GetCluster {} -> ClusterStatus;
    GetStatus {} -> Status;
    ListChecks {} -> Vec<CheckStatus>;
    /// One page of `ListChecks`. For the first page, `after` is the default key.
    ListChecksAfter { after: ItemKey } -> CheckPage<CheckStatus>;
    ListAlerts {} -> Vec<AlertStatus>;
    /// What has changed after a cursor. If nothing has, it waits briefly for a change.
    ///
    /// With `only_managed`, the checks are only those that Kubernetes manages. Release 0.4.0 ignores that.
    Watch { after: Cursor, master_term: Option<u64>, only_managed: Option<bool> } -> Changes;
    GetCheck { reference: String } -> Versioned<Arc<Check>>;
    GetAlert { reference: String } -> Versioned<Arc<Alert>>;
    ExplainCheck { reference: String } -> CheckExplanation;
    /// Probes every address of a check's name from this node, if its own probes use only one of several.
    SurveyAddresses { reference: String } -> Option<NodeResult>;
    /// Has every node of a check probe it now. It can take a little over twice the check's timeout.
    ProbeCheck { reference: String } -> RoundResult;

    GetHistory { reference: String, period: Span } -> CheckHistory;
    GetLatency { reference: String, range: LatencyRange } -> Latency;
    /// The uptime report. An empty selector matches all checks.
    GetReport { period: Span, selector: Selector, group_by: Option<String> } -> UptimeReport;
    ListIncidents { filter: IncidentFilter } -> IncidentList;
    /// The incident with this id, or the latest one of the check with this id or name.
    GetIncident { reference: String } -> IncidentDetails;
    /// Acknowledges incidents, takes that back, or adds a note, in the name of a user of this node.
    ActOnIncidents { target: IncidentTarget, action: IncidentAction, user: String } -> Vec<IncidentSummary>;
    ListAnnouncements {} -> Vec<Announcement>;
    /// The other public checks that have the display name of this one, if it is public.
    ListChecksWithSameDisplayName { reference: String } -> Vec<String>;
    ListPages {} -> Vec<PageStatus>;
    GetPage { reference: String } -> Versioned<Arc<Page>>;
    ListSilences {} -> Vec<SilenceStatus>;
    /// The pending notifications, and then the finished ones, newest first.
    ListDeliveries { alert: Option<String> } -> Vec<Delivery>;
    /// What notification templates see of this node.
    GetOccasion {} -> SenderInfo;
    GetItems {} -> Versioned<Items>;
    /// Like `GetItems`, with only the checks that have these names.
    GetItemsNamed { checks: Vec<String> } -> Versioned<Items>;
    /// One page of the checks of `GetItems`.
    GetChecksAfter { after: ItemKey } -> CheckPage<Arc<Check>>;
    /// Changes the configuration, and returns its new version.
    Mutate { mutation: Mutation, manager: Option<Manager>, user: Option<String> } -> u64;
    TestCheck { reference: String, transition: Transition } -> ();
    TestAlert { reference: String } -> ();
    CreateToken { name: String, ttl: Period, auto_approve: bool, user: Option<String> } -> EnrollmentToken;
    CreateProbeCredential { name: String, location: Location, user: Option<String> } -> ProbeCredential;
    /// Sets this node's zone, which the operator beside it has looked up.
    SetZone { zone: String } -> ();
    /// The operator's periodic report. One that is on standby, or of release 0.4.0, gives no `health`.
    ReportOperator { report: OperatorReport, health: Option<OperatorHealth> } -> ();
    GetOperatorHealth {} -> OperatorHealth;
    /// For the operator, with the incidents of the checks that have these names.
    GetOperatorView { checks: Vec<String> } -> OperatorView;
    /// Like `GetItemsNamed`, and also with the checks that Kubernetes manages or that a page can show.
    GetOperatorItems { checks: Vec<String> } -> Versioned<Items>;
    /// For the operator: probes some of the pods behind a check's target from this node.
    ProbeEndpoints { reference: String, endpoints: Endpoints } -> Vec<EndpointResult>;
    /// For the operator: adds a diagnosis to the open incident of a check, or to one that is about to open.
    RecordDiagnosis { reference: String, text: String, may_remind: bool } -> ();
    /// For the operator: reports a Job to the push check of its CronJob.
    ReportJob { reference: String, report: JobReport } -> ();
    /// The checks of `qu doctor` that need the running node.
    Examine {} -> Vec<Diagnosis>;
    ListEvents {} -> Vec<ClusterEvent>;
    ListTokens {} -> Vec<TokenStatus>;
    /// Identifies the node at an address, using the cluster secret.
    InspectNode { address: Address } -> (NodeId, Fingerprint);
    AddNode { address: Address, fingerprint: Fingerprint } -> u64;
    RemoveNode { node: NodeId, user: Option<String> } -> u64;
    StepDown { to: Option<NodeId> } -> NodeId;
    /// Raises the feature level to the highest that every member supports, and returns it.
    FinalizeUpgrade {} -> FeatureLevel;
    /// The leader's `QUPTIME_AUTO_FINALIZE`, or `None` if that is off.
    GetAutoFinalize {} -> Option<Period>;
    TakeBackup { without_history: Option<bool> } -> Backup;
    RotateKey {} -> Fingerprint;
    GetClusterSecret {} -> Secret;

    CreateApiToken { token: NewApiToken, user: String } -> Secret;
    ListApiTokens {} -> Vec<Arc<ApiToken>>;
    RevokeApiToken { reference: String, user: String } -> ();
    /// Returns the URL.
    CreateLoginLink { binding: RoleBinding, ttl: Period, user: String } -> Secret;
    /// The audit log, newest first.
    ListAudit { filter: AuditFilter } -> Vec<Arc<AuditEntry>>;
    /// `qu apply` as one call, for a caller that may not read the stored credentials to compare them.
    ApplyItems { items: Items, prune: bool, dry_run: bool } -> Applied;
    /// For the operator: the questions about access that await its answers. If there are none, it waits briefly.
    TakeReviewRequests {} -> Vec<ReviewRequest>;
    AnswerReview { id: u64, answer: ReviewAnswer } -> ();
}

/// A value, with the version of the configuration that it was read from.
#[derive(Debug, Serialize, Deserialize)]
pub struct Versioned<T> {
    pub version: u64,
    pub value: T,
}

/// Every check, alert, silence and page.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Items {
    pub checks: Vec<Arc<Check>>,
    pub alerts: Vec<Arc<Alert>>,
    pub silences: Vec<Arc<Silence>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub pages: Vec<Arc<Page>>,
}

/// Some of the checks, in the order of their creation.
#[derive(Debug, Serialize, Deserialize)]
pub struct CheckPage<T> {
    pub checks: Vec<T>,
    /// The key that the next page comes after, unless this one is the last.
    pub next: Option<ItemKey>,
}

/// What `qu apply` has done.
#[derive(Debug, Serialize, Deserialize)]
pub struct Applied {
    /// A description of each change.
    pub changes: Vec<String>,
    /// The new version of the configuration, unless nothing was changed.
    pub version: Option<u64>,
}

/// The change of state that `qu check test` simulates.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(inline)]
pub enum Transition {
    Down,
    Degraded,
    Up,
    Recovered,
}

impl Transition {
    /// The states before and after the transition.
    pub fn states(self) -> (Health, Health) {
        match self {
            Self::Down => (Health::Up, Health::Down),
            Self::Degraded => (Health::Up, Health::Degraded),
            Self::Up => (Health::Unknown, Health::Up),
            Self::Recovered => (Health::Down, Health::Up),
        }
    }
}

/// An enrollment token or a probe credential as `qu enroll list` shows it, without its secret.
#[derive(Debug, Serialize, Deserialize)]
pub struct TokenStatus {
    pub id: String,
    pub name: String,
    pub auto_approve: bool,
    /// `None` for a probe credential, which does not expire.
    pub expires_at: Option<Timestamp>,
    /// Set for a probe credential.
    pub location: Option<Location>,
    pub pending_join: Option<Joiner>,
}

/// A node that has used an enrollment token, and awaits approval.
#[derive(Debug, Serialize, Deserialize)]
pub struct Joiner {
    pub node_id: NodeId,
    pub advertise: Address,
    pub fingerprint: Fingerprint,
}

impl From<&Enrollment> for TokenStatus {
    fn from(enrollment: &Enrollment) -> Self {
        let Enrollment { id, name, auto_approve, expires_at, pending_join, .. } = enrollment.clone();
        let pending_join = pending_join.map(|join| Joiner {
            node_id: join.node_id,
            advertise: join.advertise,
            fingerprint: join.fingerprint,
        });
        Self { id, name, auto_approve, expires_at: Some(expires_at), location: None, pending_join }
    }
}

impl From<&ProbeGrant> for TokenStatus {
    fn from(grant: &ProbeGrant) -> Self {
        let ProbeGrant { id, name, location, .. } = grant.clone();
        Self { id, name, auto_approve: true, expires_at: None, location: Some(location), pending_join: None }
    }
}
