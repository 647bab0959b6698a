//! qu's data types and all their validation: checks, alerts, silences, pages, ids, labels and durations.
//!
//! The command line, `cluster.yaml` and the operator share these, so they accept and refuse the same things.

mod access;
mod ack_link;
mod address;
pub mod alert;
mod announcement;
mod check;
mod common_cause;
mod dependencies;
mod diagnostics;
mod enrollment;
mod event;
mod ids;
mod incident;
pub mod input_limits;
mod invalid;
mod item;
mod job_report;
mod labels;
mod level;
mod location;
mod notification;
mod operator_health;
pub mod options;
mod outcome;
mod page;
mod peer;
mod period;
mod probe_details;
mod ranges;
mod recent_results;
mod redaction;
mod schema;
mod search;
mod secret;
mod silence;
mod source;
pub mod template;
mod template_context;
pub mod text;
mod time_arg;
pub mod yaml;

pub use self::check::{
    ClientAuth, INSTANCE_ANNOTATION, MAX_DEFAULT_RETRY_INTERVAL, MAX_STEP_NAME_LENGTH, MAX_STEPS, OAuth2Options,
    PreparedStep, Statuses, Step, Variables,
};
use self::item::validate_name;
pub use self::{
    access::{Permissions, Role, RoleBinding, RoleMapping, Scope, User, namespace_of},
    ack_link::AckLink,
    address::{Address, DNS_PORT, Host},
    alert::{Alert, AlertKind, ChannelSpec, Grouping, ReceiverChange},
    announcement::{Announcement, AnnouncementChanges, Impact, NewAnnouncement, UpdateStatus, UpdateTarget},
    check::{BodyLength, BodySearch, MAX_PROBERS, MAX_SEARCHED_BYTES},
    check::{
        Check, CheckKind, CronDialect, CronSchedule, DatabaseSpec, DatabaseTarget, DnsRecord, DnsSpec, DomainSpec, Due,
        ECHO_INTERVAL, EndpointResult, Endpoints, Expectations, FinalScheme, Forwarding, GrpcSpec, HttpSpec,
        HttpVersion, IcmpSpec, IpFamily, Objective, ProbeSpec, QueryResult, ReplyShape, RequestOptions, ResponsePart,
        SendExpect, Severity, StartTls, TargetForm, TcpSpec, TlsMode, TlsOptions, TlsSpec, UdpSpec, WebsocketSpec,
        parse_authorities, parse_headers, parse_url,
    },
    common_cause::{CommonCause, Fact},
    dependencies::{MAX_DEPENDENCY_DEPTH, find_cycles, reachable, reachable_by_depth},
    diagnostics::{AddressResult, Diagnostics, MAX_PROBED_ADDRESSES, StepResult, StepState},
    enrollment::{Endpoint, Enrollment, EnrollmentToken, PendingJoin},
    event::{ClusterEvent, EventKind},
    ids::{ClusterId, ItemKey, NodeId, RaftId, is_uuid, uuid_v4},
    incident::{Acknowledgement, Actor, ActorKind, IncidentId},
    invalid::{FieldPath, Invalid, PathSegment},
    item::{Item, Manager, validate_text},
    job_report::{JobAddress, JobReport},
    labels::{Labels, NAMESPACE_LABEL, Selector, SelectorTerm, is_label_char, validate_labels},
    level::{FeatureLevel, Release},
    location::{DownWhen, Location, ProbeCredential, ProbeGrant},
    notification::{Cause, Dependents, Incident, Notification},
    operator_health::OperatorHealth,
    options::{Field, LazyBox, Presence, Record, Secrecy, Shape},
    outcome::{FAILURE_RATE_WORDS, Health, Outcome, Vote, VoteCount, VoteView},
    page::{Colour, Component, Group, Logo, MAX_LOGO_LENGTH, Page, ReservedHosts, host_name},
    peer::{Fingerprint, Members, Peer, majority_of},
    period::Period,
    probe_details::{ProbeDetails, ProbeResult, Reason},
    ranges::IpRanges,
    recent_results::RecentResults,
    redaction::{UrlNames, redact, redact_for_state, url_secrets},
    schema::TimestampSchema,
    search::SearchQuery,
    secret::{Secret, sha256_digest},
    silence::{Silence, WindowCache, find_time_zone},
    source::{ProblemSummary, Source},
    template_context::{SenderInfo, base_url},
    time_arg::parse_time_arg,
};
pub(crate) use self::{
    invalid::{invalid, invalid_field},
    options::{Tagged, choice, kinds, record},
    schema::inline_schema,
};

/// Implements `Serialize`, `Deserialize` and `JsonSchema` for a type through its `Display` and `FromStr`.
macro_rules! serde_as_text {
    ($type:ty) => {
        $crate::model::serde_as_text!($type, { "type": "string" });
    };
    ($type:ty, $schema:tt) => {
        $crate::model::inline_schema!($type, $schema);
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

/// For `skip_serializing_if`, to leave out a value that is zero, false or empty.
pub fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
