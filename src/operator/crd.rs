//! The `UptimeCheck` and `UptimeAlert` resources, from which `crds/` is generated.
//!
//! The structs may gain fields in any release, so build them from `Default` or by deserialising.

#![expect(clippy::duplicated_attributes, reason = "it takes the printer columns of one type for repeats")]

use std::collections::BTreeMap;

use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const DURATION: &str = r"^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$";
const LOCATION: &str = r"^[-.a-z0-9]+(/[-.a-z0-9]+)?$";
const NAME: &str = r"^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$";

/// A target that every node of qu probes.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, CustomResource, KubeSchema)]
#[kube(group = "quptime.io", version = "v1alpha1", kind = "UptimeCheck", namespaced)]
#[kube(status = "UptimeCheckStatus", shortname = "upcheck", category = "quptime")]
#[kube(doc = "A target that every node of qu probes.")]
#[kube(printcolumn(name = "Type", type_ = "string", json_path = ".spec.type"))]
#[kube(printcolumn(name = "Target", type_ = "string", json_path = ".spec.target"))]
#[kube(printcolumn(name = "State", type_ = "string", json_path = ".status.state"))]
#[kube(printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].status"))]
#[kube(printcolumn(
    name = "Alerting",
    type_ = "string",
    json_path = ".status.conditions[?(@.type==\"Alerting\")].status"
))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[kube(printcolumn(name = "Message", type_ = "string", json_path = ".status.message", priority = 1))]
#[x_kube(validation = Rule::new("!has(self.downWhen) || has(self.locations)").message("downWhen needs locations"))]
#[x_kube(validation = Rule::new("!has(self.http) || self.type == 'http'").message("http options need type: http"))]
#[x_kube(validation = Rule::new("self.type != 'http' || self.target.matches('^(?i)https?://')").message("an http target starts with http:// or https://"))]
#[x_kube(validation = Rule::new("self.type != 'tcp' || self.target.matches('^[^/]+:[0-9]+$')").message("a tcp target is host:port"))]
#[x_kube(validation = Rule::new("self.type != 'icmp' || !self.target.contains('/')").message("an icmp target is a host alone"))]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct UptimeCheckSpec {
    /// How to probe.
    #[serde(rename = "type")]
    pub kind: CheckType,
    /// A URL for http, host:port for tcp, a host for icmp.
    #[schemars(length(min = 1, max = 2048))]
    pub target: String,
    /// How often each node probes; 30s if not set.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(pattern(DURATION), length(max = 32))]
    pub interval: Option<String>,
    /// How long a whole probe may take; 10s if not set.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(pattern(DURATION), length(max = 32))]
    pub timeout: Option<String>,
    /// How long a new or resumed check may fail before its first Up.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(pattern(DURATION), length(max = 32))]
    pub grace_period: Option<String>,
    /// Probe only from these, each of which votes within itself. The pods of qu are `cluster`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16), inner(pattern(LOCATION), length(max = 127)), extend("x-kubernetes-list-type" = "set"))]
    pub locations: Vec<String>,
    /// How many of the locations must fail; any if not set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub down_when: Option<DownWhen>,
    /// The UptimeAlerts to tell, besides the default ones.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32))]
    pub alert_refs: Vec<AlertRef>,
    /// Stops probing, and keeps the check.
    #[serde(default)]
    pub suspend: bool,
    /// Options of the type http.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub http: Option<HttpOptions>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum CheckType {
    #[default]
    Http,
    Tcp,
    Icmp,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum DownWhen {
    Any,
    Most,
    All,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct HttpOptions {
    /// The status after any redirects; 200 if not set.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 200, max = 599), with = "Option<i32>")]
    pub expect_status: Option<u16>,
    /// Text that the first 1 MiB of the body must contain.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 4096))]
    pub body_match: Option<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct AlertRef {
    /// The name of an UptimeAlert.
    #[schemars(pattern(NAME), length(max = 253))]
    pub name: String,
    /// The operator's own namespace, for an alert that is shared from there.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(pattern(NAME), length(max = 63))]
    pub namespace: Option<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct UptimeCheckStatus {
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
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, CustomResource, KubeSchema)]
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
#[x_kube(validation = Rule::new("has(self.discord) != has(self.smtp)").message("set exactly one of discord and smtp"))]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct UptimeAlertSpec {
    /// Attaches it to every check of the namespaces that it serves.
    #[serde(default)]
    pub default: bool,
    /// The other namespaces that it serves; {} for all. Only for an alert in the operator's own namespace.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub namespace_selector: Option<NamespaceSelector>,
    /// Stops sending, and keeps the alert.
    #[serde(default)]
    pub suspend: bool,
    /// A Go template for the subject.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 16384))]
    pub subject_template: Option<String>,
    /// A Go template for the body.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 16384))]
    pub body_template: Option<String>,
    /// Posts to a Discord webhook.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub discord: Option<DiscordChannel>,
    /// Sends mail.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub smtp: Option<SmtpChannel>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct DiscordChannel {
    /// Holds the webhook's URL.
    pub webhook_secret_ref: SecretRef,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct SmtpChannel {
    /// The mail server.
    #[schemars(length(min = 1, max = 254))]
    pub host: String,
    /// 587 if not set. Port 465 means TLS from the start.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 65535), with = "Option<i32>")]
    pub port: Option<u16>,
    /// Whether to insist on STARTTLS; true if not set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub starttls: Option<bool>,
    /// The sender.
    #[schemars(length(min = 1, max = 512))]
    pub from: String,
    /// The recipients.
    #[schemars(length(min = 1, max = 64), inner(length(min = 1, max = 512)))]
    pub to: Vec<String>,
    /// The login.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512))]
    pub username: Option<String>,
    /// Holds the login's password.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub password_secret_ref: Option<SecretRef>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct NamespaceSelector {
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 32))]
    pub match_labels: BTreeMap<String, String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32))]
    pub match_expressions: Vec<LabelRequirement>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct LabelRequirement {
    #[schemars(length(max = 317))]
    pub key: String,
    #[schemars(extend("enum" = ["In", "NotIn", "Exists", "DoesNotExist"]))]
    pub operator: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256), inner(length(max = 63)))]
    pub values: Vec<String>,
}

/// One key of a Secret of this namespace that has the label quptime.io/secret: "true".
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct SecretRef {
    #[schemars(pattern(NAME), length(max = 253))]
    pub name: String,
    #[schemars(length(min = 1, max = 253))]
    pub key: String,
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
