//! Computes the status that a resource should have from its item's state in the daemon, and the Events to publish.

mod check;
mod conditions;

use jiff::Timestamp;
use serde_json::{Value, json};

pub use self::check::{CheckInputs, of_check};
use self::conditions::{ACTIVE, ALERTING, Conditions, DELIVERING, FALSE, READY, TRUE, UNKNOWN, UP};
use super::{
    error::SyncError, events::ResourceEvent, key::Kind, requests::Answers, resource::Resource, states::RunningAlert,
};
use crate::{
    model::{Page, text::format_timestamp},
    protocol::status::SilenceStatus,
    resources::crd::{CheckState, UptimeAlertStatus, UptimeSilenceStatus, UptimeStatusPageStatus},
};

/// The fields of a status that the CRDs of release 0.4.0 have.
const FIRST_FIELDS: [&str; 6] = ["target", "state", "message", "observedGeneration", "conditions", "votes"];

/// A status that differs from the resource's current one, and the Events that go with the change.
#[derive(Debug)]
pub struct StatusUpdate {
    pub status: Value,
    pub events: Vec<ResourceEvent>,
}

impl StatusUpdate {
    /// The part that the CRDs of release 0.4.0 accept, or `None` if the resource has that already.
    pub fn for_outdated_crds(mut self, resource: &Resource) -> Option<Self> {
        self.status.as_object_mut()?.retain(|field, _| FIRST_FIELDS.contains(&field.as_str()));
        if self.status == resource.status::<Value>() { None } else { Some(self) }
    }
}

/// The status of an `UptimeAlert`, or `None` if it has that status already.
pub fn of_alert(
    resource: &Resource,
    error: Option<&SyncError>,
    running: Option<&RunningAlert>,
    answers: Answers,
    now: Timestamp,
) -> Option<StatusUpdate> {
    let old: UptimeAlertStatus = resource.status();
    let mut conditions = Conditions::new(&old.conditions, resource.generation, error, now);
    let test = answers.last_test_request.as_ref().filter(|test| test.observed_generation == resource.generation);
    let (status, reason, message) = match running {
        None => (UNKNOWN, "NotRunning", "the alert has not been applied"),
        Some(alert) if alert.status.disabled => (UNKNOWN, "Suspended", "the alert is suspended"),
        Some(alert) if let Some(failure) = &alert.status.failure => (FALSE, "DeliveryFailing", failure.as_str()),
        Some(alert) if alert.has_sent || test.is_some_and(|test| test.delivered) => {
            (TRUE, "NoFailures", "no delivery is failing")
        }
        Some(_) if let Some(test) = test => (FALSE, "TestFailed", test.message.as_str()),
        Some(_) => (UNKNOWN, "NothingSent", "it has not sent anything yet; try it with `kubectl qu test`"),
    };
    conditions.set(DELIVERING, status, reason, message);

    let message = conditions.summary(DELIVERING);
    let new = UptimeAlertStatus {
        message,
        observed_generation: resource.generation,
        conditions: conditions.new,
        last_test_request: answers.last_test_request,
        running_test_request: answers.running_test_request,
    };
    (new != old).then(|| StatusUpdate { status: json!(new), events: conditions.events })
}

/// The status of an `UptimeSilence`, or `None` if it has that status already.
pub fn of_silence(
    resource: &Resource,
    error: Option<&SyncError>,
    running: Option<&SilenceStatus>,
    now: Timestamp,
) -> Option<StatusUpdate> {
    let old: UptimeSilenceStatus = resource.status();
    let mut conditions = Conditions::new(&old.conditions, resource.generation, error, now);
    let (status, reason, message) = match running {
        None => (UNKNOWN, "NotRunning", "the silence has not been applied"),
        Some(SilenceStatus { active: true, .. }) => (TRUE, "Silencing", "notifications for its checks are suppressed"),
        Some(SilenceStatus { ended: true, .. }) => (FALSE, "Ended", "the silence has ended, and can be deleted"),
        Some(_) => (FALSE, "Waiting", "waiting for its start time or its next window"),
    };
    conditions.set(ACTIVE, status, reason, message);

    let mut message = conditions.summary(ACTIVE);
    if running.is_some_and(|silence| !silence.matches_checks && !silence.ended) {
        message += "; it matches no check";
    }
    let ends = running.and_then(|status| status.silence.ends).map(format_timestamp);
    let new =
        UptimeSilenceStatus { message, ends, observed_generation: resource.generation, conditions: conditions.new };
    (new != old).then(|| StatusUpdate { status: json!(new), events: conditions.events })
}

/// The status of an `UptimeStatusPage`, or `None` if it has that status already.
pub fn of_page(
    resource: &Resource,
    error: Option<&SyncError>,
    component_count: Option<usize>,
    now: Timestamp,
) -> Option<StatusUpdate> {
    let old: UptimeStatusPageStatus = resource.status();
    let conditions = Conditions::new(&old.conditions, resource.generation, error, now);
    let mut message = conditions.summary(READY);
    if error.is_none() && component_count == Some(0) {
        message += "; it shows nothing, since a selector takes only checks with public: true";
    }
    let new = UptimeStatusPageStatus {
        message,
        path: component_count.map(|_| Page::path_of(&resource.key.item_name())).unwrap_or_default(),
        components: component_count.map(|count| count as i64),
        observed_generation: resource.generation,
        conditions: conditions.new,
    };
    (new != old).then(|| StatusUpdate { status: json!(new), events: conditions.events })
}

/// A merge patch for the status of a resource that the operator stops updating.
///
/// Its generation is unknown, so it says -1. The answers to requests stay, or those would be carried out again.
pub fn not_updated(kind: Kind, reason: &'static str, message: &str, now: Timestamp) -> Value {
    let mut conditions = Conditions::new(&[], -1, Some(&SyncError::waiting(reason, message)), now);
    let others: &[&str] = match kind {
        Kind::Check => &[UP, ALERTING],
        Kind::Alert => &[DELIVERING],
        Kind::Silence => &[ACTIVE],
        _ => &[],
    };
    for condition in others {
        conditions.set(condition, UNKNOWN, reason, message);
    }
    let mut status = json!({ "message": message, "observedGeneration": -1, "conditions": conditions.new });
    if kind == Kind::Check {
        status["state"] = json!(CheckState::Unknown);
        status["votes"] = Value::Null;
        status["incident"] = Value::Null;
    }
    status
}
