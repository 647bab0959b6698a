//! The words of qu and all their validation, shared by the CLI, the files and the operator.

mod address;
pub mod alert;
mod announcement;
mod assertion;
mod check;
mod dependencies;
mod enrollment;
mod event;
mod expectations;
mod ids;
pub mod input_limits;
mod invalid;
mod labels;
mod level;
mod location;
mod notification;
mod operator_health;
#[allow(dead_code, unused_imports, unused_macros, reason = "checks and alerts do not use typed kinds yet")]
pub mod options;
mod outcome;
mod peer;
mod period;
mod probe_details;
mod probe_options;
mod ranges;
mod redaction;
mod search;
mod secret;
mod silence;
mod source;
mod statuses;
mod target;
pub mod template;
mod template_context;
pub mod text;
mod time_arg;
pub mod yaml;

use serde::{Deserialize, Serialize};

pub use self::{
    address::{Address, Host},
    alert::{Alert, AlertKind, ChannelSpec, Grouping, ReceiverChange},
    announcement::Announcement,
    check::{Check, CheckKind, Severity},
    dependencies::{MAX_DEPENDENCY_DEPTH, find_cycles, reachable, reachable_by_depth},
    enrollment::{Endpoint, Enrollment, EnrollmentToken, PendingJoin},
    event::{ClusterEvent, EventKind},
    expectations::Expectations,
    ids::{ClusterId, ItemKey, NodeId, RaftId, uuid_v4},
    invalid::{FieldPath, Invalid, PathSegment},
    labels::{Labels, NAMESPACE_LABEL, Selector, SelectorTerm, is_label_char, validate_labels},
    level::{FeatureLevel, Release},
    location::{DownWhen, Location, ProbeCredential, ProbeGrant},
    notification::{Cause, Dependents, Incident, Notification},
    operator_health::OperatorHealth,
    options::{Field, LazyBox, Presence, Record, Secrecy, Shape},
    outcome::{Health, Outcome, Vote, VoteCount, VoteView},
    peer::{Fingerprint, Members, Peer, majority_of},
    period::Period,
    probe_details::{ProbeDetails, ProbeResult, Reason},
    probe_options::{DnsRecord, HttpVersion, IpFamily, ProbeOptions, StartTls, parse_authorities, parse_headers},
    ranges::IpRanges,
    redaction::{UrlNames, redact, redact_for_state, url_secrets},
    search::SearchQuery,
    secret::{Secret, sha256_digest},
    silence::{Silence, WindowCache},
    source::{ProblemSummary, Source},
    statuses::Statuses,
    target::{Target, parse_url},
    template_context::SenderInfo,
    time_arg::parse_time_arg,
};
#[allow(unused_imports, reason = "checks and alerts do not use typed kinds yet")]
pub(crate) use self::{
    invalid::{invalid, invalid_field},
    options::{Tagged, choice, kinds, record},
};

/// Gives a type the serde form of its `Display` and `FromStr`.
macro_rules! serde_as_text {
    ($type:ty) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }
        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                <String as serde::Deserialize>::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}
pub(crate) use serde_as_text;

/// The program that owns a check or an alert, which people must then change through that program.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Manager {
    Kubernetes,
}

/// What checks, alerts and silences have in common.
pub trait Item: Record + Clone + PartialEq {
    /// `check` or `alert`, for messages.
    const NOUN: &'static str;

    fn id(&self) -> &str;
    fn name(&self) -> &str;
    fn kind_name(&self) -> &'static str;
    fn manager(&self) -> Option<Manager>;
    fn set_id(&mut self, id: String);

    fn validate(&self) -> Result<(), Invalid>;

    /// An item with nothing but an id and a name.
    fn placeholder(id: &str, name: &str) -> Self {
        let mut item = Self::default();
        item.set_id(id.to_owned());
        item.read("name", serde_json::Value::from(name)).expect("every item has a name");
        item
    }

    /// The ids or names of the items of its own kind that it depends on.
    fn dependencies(&self) -> &[String] {
        &[]
    }

    /// The namespace and name of the Kubernetes resource that this was made from.
    fn resource(&self) -> Option<(&str, &str)> {
        self.manager().and_then(|Manager::Kubernetes| self.name().split_once('/'))
    }
}

/// Long enough for a Kubernetes namespace, a slash and a resource name.
const MAX_NAME_LENGTH: usize = 320;

fn validate_name(what: &str, name: &str) -> Result<(), Invalid> {
    if name.is_empty() {
        Err(invalid!("the {what} is empty"))
    } else if name.len() > MAX_NAME_LENGTH {
        Err(invalid!("the {what} is {} bytes long; the limit is {MAX_NAME_LENGTH}", name.len()))
    } else if name.chars().any(char::is_control) || name.trim() != name {
        Err(invalid!("the {what} {name:?} has a control character, or a space at one end; remove it"))
    } else {
        Ok(())
    }
}

/// For `skip_serializing_if`: `cluster.yaml` leaves out what is zero, false or empty.
pub fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
