//! The resources, from which `crds/` is generated.
//!
//! A spec is held as JSON. Its schema follows from the fields of a check or an alert, so the two cannot drift apart.

#![expect(clippy::duplicated_attributes, reason = "it takes the printer columns of one type for repeats")]

use std::borrow::Cow;

use kube::CustomResource;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::schema;

macro_rules! with_schema {
    ($spec:ident, $schema:expr) => {
        impl JsonSchema for $spec {
            fn schema_name() -> Cow<'static, str> {
                stringify!($spec).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                $schema.try_into().expect("it is an object")
            }
        }
    };
}
with_schema!(UptimeCheckSpec, schema::of_check());
with_schema!(UptimeAlertSpec, schema::of_alert());
with_schema!(UptimeSilenceSpec, schema::of_silence());

/// A target that every node of qu probes.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, CustomResource)]
#[kube(group = "quptime.io", version = "v1alpha1", kind = "UptimeCheck", namespaced)]
#[kube(status = "UptimeCheckStatus", shortname = "upcheck", category = "quptime")]
#[kube(doc = "A target that every node of qu probes.")]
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

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct UptimeCheckStatus {
    /// The target that is in force, without its credentials.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub target: String,
    /// The verdict.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub state: Option<CheckState>,
    /// What is wrong with the spec, or else the count of the votes.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub message: String,
    /// The generation that this status speaks of.
    pub observed_generation: i64,
    /// Ready: the spec is in force. Up: the verdict. Alerting: someone would be told. Stalled: the spec cannot work.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// As of the last change of the verdict, or of a vote that lasted.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub votes: Vec<NodeVote>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum CheckState {
    Up,
    Degraded,
    Down,
    Unknown,
    Suspended,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct NodeVote {
    pub node: String,
    /// Not set if the node could not probe.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ok: Option<bool>,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub detail: String,
}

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

/// A channel that is told when checks go down and recover.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, CustomResource)]
#[kube(group = "quptime.io", version = "v1alpha1", kind = "UptimeAlert", namespaced)]
#[kube(status = "UptimeAlertStatus", shortname = "upalert", category = "quptime")]
#[kube(doc = "A channel that is told when checks go down and recover.")]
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

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct UptimeAlertStatus {
    /// What is wrong with the spec or with delivery.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub message: String,
    /// The generation that this status speaks of.
    pub observed_generation: i64,
    /// Ready: the spec is in force. Delivering: no message is failing. Stalled: the spec cannot work.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
}

/// Checks about which nothing is sent for a while, once or in a window that recurs.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, CustomResource)]
#[kube(group = "quptime.io", version = "v1alpha1", kind = "UptimeSilence", namespaced)]
#[kube(status = "UptimeSilenceStatus", shortname = "upsilence", category = "quptime")]
#[kube(doc = "Checks about which nothing is sent for a while, once or in a window that recurs.")]
#[kube(printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].status"))]
#[kube(printcolumn(name = "Active", type_ = "string", json_path = ".status.conditions[?(@.type==\"Active\")].status"))]
#[kube(printcolumn(name = "Ends", type_ = "string", json_path = ".spec.ends"))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[kube(printcolumn(name = "Message", type_ = "string", json_path = ".status.message", priority = 1))]
pub struct UptimeSilenceSpec {
    #[serde(flatten)]
    pub fields: Map<String, Value>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct UptimeSilenceStatus {
    /// What is wrong with the spec, or else whether it is in force.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub message: String,
    /// The generation that this status speaks of.
    pub observed_generation: i64,
    /// Ready: the spec is in force. Active: its checks are silenced just now. Stalled: the spec cannot work.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
}
