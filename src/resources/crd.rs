//! The Kubernetes resource types, from which `crds/` is generated.
//!
//! A spec is held as JSON. Its schema is derived from the fields of its kind of item, so the two cannot
//! drift apart. The doc comments of the status types become the descriptions in the CRDs, so they are written for
//! users.

#![expect(clippy::duplicated_attributes, reason = "clippy mistakes printer columns of the same type for duplicates")]

use std::borrow::Cow;

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::{CustomResource, CustomResourceExt};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::schema;
use crate::model::Health;

pub(super) fn all_definitions() -> [CustomResourceDefinition; 4] {
    [UptimeCheck::crd(), UptimeAlert::crd(), UptimeSilence::crd(), UptimeStatusPage::crd()]
}

/// Implements `JsonSchema` for a spec with a schema that is built at run time.
macro_rules! with_schema {
    ($spec:ident, $schema:expr) => {
        impl JsonSchema for $spec {
            fn schema_name() -> Cow<'static, str> {
                stringify!($spec).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                $schema.try_into().expect("a schema is an object")
            }
        }
    };
}
with_schema!(UptimeCheckSpec, schema::of_check());
with_schema!(UptimeAlertSpec, schema::of_alert());
with_schema!(UptimeSilenceSpec, schema::of_silence());
with_schema!(UptimeStatusPageSpec, schema::of_page());

/// A target that qu monitors.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, CustomResource)]
#[kube(group = "quptime.io", version = "v1alpha1", kind = "UptimeCheck", namespaced)]
#[kube(status = "UptimeCheckStatus", shortname = "upcheck", category = "quptime")]
#[kube(doc = "A target that qu monitors.")]
#[kube(printcolumn(name = "Type", type_ = "string", json_path = ".spec.type"))]
#[kube(printcolumn(name = "Target", type_ = "string", json_path = ".status.target"))]
#[kube(printcolumn(name = "State", type_ = "string", json_path = ".status.state"))]
#[kube(printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].status"))]
#[kube(printcolumn(
    name = "Alerting",
    type_ = "string",
    json_path = ".status.conditions[?(@.type==\"Alerting\")].status"
))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[kube(printcolumn(name = "Message", type_ = "string", json_path = ".status.message", priority = 1))]
pub struct UptimeCheckSpec {
    #[serde(flatten)]
    pub fields: Map<String, Value>,
}

/// The observed state of the check.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct UptimeCheckStatus {
    /// The target that is being probed, with any credentials masked.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub target: String,
    /// The state of the check, as the nodes have voted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub state: Option<CheckState>,
    /// Why the spec is not applied or, if it is, a summary of the votes.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub message: String,
    /// The generation of the spec that this status describes.
    pub observed_generation: i64,
    /// Ready: the spec is applied. Up: up or degraded. Alerting: an alert would be notified. Stalled: the spec is invalid.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// Each node's vote, as of the last change of state or the last lasting change of a vote.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub votes: Vec<NodeVote>,
    /// The open incident, while the check is down or degraded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub incident: Option<OpenIncident>,
    /// The last five incidents that have ended, newest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub recent_incidents: Vec<ClosedIncident>,
    /// The answer to the annotation quptime.io/probe-requested.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_probe_request: Option<ProbeAnswer>,
    /// The answer to the annotation quptime.io/acknowledge.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_acknowledge_request: Option<AcknowledgeAnswer>,
}

/// The result of a round of probes that began after it was requested.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ProbeAnswer {
    /// The value of the annotation.
    pub id: String,
    /// How the nodes voted in that round. Unknown if the check could not be probed.
    pub state: CheckState,
    /// When the round ended.
    #[schemars(extend("format" = "date-time"))]
    pub time: String,
    /// A summary of the votes, or why there are none.
    pub message: String,
}

/// The result of a request to acknowledge an incident.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct AcknowledgeAnswer {
    /// The value of the annotation.
    pub id: String,
    /// Whether it acknowledged an incident.
    pub acknowledged: bool,
    /// Whether it took an acknowledgement back, as a value that starts with for=0s asks.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub withdrawn: bool,
    /// Which incident, or why none.
    pub message: String,
}

/// An outage that goes on.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct OpenIncident {
    /// The incident's id, as in notifications.
    pub id: String,
    /// Its current state.
    pub state: CheckState,
    /// When it began.
    #[schemars(extend("format" = "date-time"))]
    pub since: String,
    /// The kind of failure, such as timeout or status.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub reason: String,
    /// Why the probes fail.
    pub message: String,
    /// Which pods fail, or which hop on the way to them.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub diagnosis: String,
    /// The alerts that have received a notification of it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub notified: Vec<String>,
    /// Whether someone has acknowledged it.
    pub acknowledged: bool,
    /// Who has acknowledged it, until when, and their note.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub acknowledgement: String,
}

/// An outage that has ended.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ClosedIncident {
    /// The incident's id, as in notifications.
    pub id: String,
    /// Its worst state.
    pub state: CheckState,
    /// When it began.
    #[schemars(extend("format" = "date-time"))]
    pub since: String,
    /// When it ended.
    #[schemars(extend("format" = "date-time"))]
    pub until: String,
    /// Why the probes failed.
    pub message: String,
    /// Which pods failed, or which hop on the way to them.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub diagnosis: String,
}

/// The state of a check.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum CheckState {
    Up,
    Degraded,
    Down,
    Unknown,
    Suspended,
}

impl CheckState {
    pub(crate) fn of(health: Health) -> Self {
        match health {
            Health::Up => Self::Up,
            Health::Degraded => Self::Degraded,
            Health::Down => Self::Down,
            Health::Unknown => Self::Unknown,
        }
    }

    /// In lower case, for a sentence.
    pub(crate) fn word(self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::Degraded => "degraded",
            Self::Down => "down",
            Self::Unknown => "unknown",
            Self::Suspended => "suspended",
        }
    }
}

/// One node's vote on a check.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct NodeVote {
    /// The node's id.
    pub node: String,
    /// Whether the node's probe passed or, in a partial outage, its failure rate is normal. Not set if the node could not probe.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ok: Option<bool>,
    /// Why the probe did not pass.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub detail: String,
}

/// One aspect of the state of a resource, in the standard form of Kubernetes.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Condition {
    #[serde(rename = "type")]
    pub kind: String,
    /// True, False or Unknown.
    pub status: String,
    pub reason: String,
    pub message: String,
    pub observed_generation: i64,
    #[schemars(extend("format" = "date-time"))]
    pub last_transition_time: String,
}

/// A channel that is notified when checks go down and recover.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, CustomResource)]
#[kube(group = "quptime.io", version = "v1alpha1", kind = "UptimeAlert", namespaced)]
#[kube(status = "UptimeAlertStatus", shortname = "upalert", category = "quptime")]
#[kube(doc = "A channel that is notified when checks go down and recover.")]
#[kube(printcolumn(name = "Default", type_ = "boolean", json_path = ".spec.default"))]
#[kube(printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].status"))]
#[kube(printcolumn(
    name = "Delivering",
    type_ = "string",
    json_path = ".status.conditions[?(@.type==\"Delivering\")].status"
))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[kube(printcolumn(name = "Message", type_ = "string", json_path = ".status.message", priority = 1))]
pub struct UptimeAlertSpec {
    #[serde(flatten)]
    pub fields: Map<String, Value>,
}

/// The observed state of the alert.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct UptimeAlertStatus {
    /// Why the spec is not applied or, if it is, the state of delivery.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub message: String,
    /// The generation of the spec that this status describes.
    pub observed_generation: i64,
    /// Ready: the spec is applied. Delivering: it has sent, and no delivery is failing. Stalled: the spec is invalid.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The answer to the annotation quptime.io/test-requested.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_test_request: Option<TestAnswer>,
    /// The value of that annotation, while its test is being sent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub running_test_request: Option<String>,
}

/// The result of a test notification.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct TestAnswer {
    /// The value of the annotation.
    pub id: String,
    /// Whether the channel accepted the notification.
    pub delivered: bool,
    /// The error, if it did not.
    pub message: String,
    /// The generation of the spec that was tested.
    pub observed_generation: i64,
}

/// Suppresses the notifications of some checks, once or in a recurring window.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, CustomResource)]
#[kube(group = "quptime.io", version = "v1alpha1", kind = "UptimeSilence", namespaced)]
#[kube(status = "UptimeSilenceStatus", shortname = "upsilence", category = "quptime")]
#[kube(doc = "Suppresses the notifications of some checks, once or in a recurring window.")]
#[kube(printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].status"))]
#[kube(printcolumn(name = "Active", type_ = "string", json_path = ".status.conditions[?(@.type==\"Active\")].status"))]
#[kube(printcolumn(name = "Ends", type_ = "string", json_path = ".status.ends"))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[kube(printcolumn(name = "Message", type_ = "string", json_path = ".status.message", priority = 1))]
pub struct UptimeSilenceSpec {
    #[serde(flatten)]
    pub fields: Map<String, Value>,
}

/// The observed state of the silence.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct UptimeSilenceStatus {
    /// Why the spec is not applied or, if it is, whether the silence is active.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub message: String,
    /// When the silence ends, by its `ends` or its `duration`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(extend("format" = "date-time"))]
    pub ends: Option<String>,
    /// The generation of the spec that this status describes.
    pub observed_generation: i64,
    /// Ready: the spec is applied. Active: its checks are silenced now. Stalled: the spec is invalid.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
}

/// A public status page.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, CustomResource)]
#[kube(group = "quptime.io", version = "v1alpha1", kind = "UptimeStatusPage", namespaced)]
#[kube(status = "UptimeStatusPageStatus", shortname = "uppage", category = "quptime")]
#[kube(doc = "A public status page.")]
#[kube(printcolumn(name = "Path", type_ = "string", json_path = ".status.path"))]
#[kube(printcolumn(name = "Host", type_ = "string", json_path = ".spec.host"))]
#[kube(printcolumn(name = "Components", type_ = "integer", json_path = ".status.components"))]
#[kube(printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].status"))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[kube(printcolumn(name = "Message", type_ = "string", json_path = ".status.message", priority = 1))]
pub struct UptimeStatusPageSpec {
    #[serde(flatten)]
    pub fields: Map<String, Value>,
}

/// The observed state of the page.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct UptimeStatusPageStatus {
    /// Why the spec is not applied or, if it is, what the page lacks.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub message: String,
    /// Where the public listener serves the page.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub path: String,
    /// How many rows it has.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub components: Option<i64>,
    /// The generation of the spec that this status describes.
    pub observed_generation: i64,
    /// Ready: the spec is applied. Stalled: the spec is invalid.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
}
