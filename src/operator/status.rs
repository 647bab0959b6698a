//! Computes the status that a resource should have from its item's state in the daemon, and the Events to publish.

use jiff::Timestamp;
use serde_json::{Value, json};

use super::{error::SyncError, events::ResourceEvent, key::Kind, resource::Resource};
use crate::{
    model::{
        Health, VoteView,
        text::{comma_list, format_timestamp},
    },
    protocol::status::{AlertStatus, CheckStatus, SilenceStatus},
    resources::{
        crd::{CheckState, Condition, NodeVote, UptimeAlertStatus, UptimeCheckStatus, UptimeSilenceStatus},
        spec::references,
    },
};

// The types of condition. These and the reasons below are interface: scripts and `kubectl wait` match them.
const READY: &str = "Ready";
const STALLED: &str = "Stalled";
const UP: &str = "Up";
const ALERTING: &str = "Alerting";
const DELIVERING: &str = "Delivering";
const ACTIVE: &str = "Active";

// The statuses of a condition.
const TRUE: &str = "True";
const FALSE: &str = "False";
const UNKNOWN: &str = "Unknown";

/// A status that differs from the resource's current one, and the Events that go with the change.
#[derive(Debug)]
pub struct StatusUpdate {
    pub status: Value,
    pub events: Vec<ResourceEvent>,
}

/// The status of an `UptimeCheck`, or `None` if it has that status already.
///
/// `running` is the check that runs under the resource's name. If there is an `error`, that is an earlier version of
/// it.
pub fn of_check(
    resource: &Resource,
    error: Option<&SyncError>,
    running: Option<&CheckStatus>,
    now: Timestamp,
) -> Option<StatusUpdate> {
    let old: UptimeCheckStatus = serde_json::from_str(&resource.status).unwrap_or_default();
    let mut conditions = Conditions::new(&old.conditions, resource.generation, error, now);
    let state = set_up_condition(&mut conditions, running, old.state);

    let attached: Vec<&str> = running.iter().flat_map(|check| &check.alerts).map(|alert| alert.name.as_str()).collect();
    let mut missing = references(&resource.custom_spec()["alertRefs"], &resource.key.namespace).unwrap_or_default();
    missing.retain(|name| !attached.contains(&name.as_str()));
    set_alerting_condition(&mut conditions, &attached, &missing);

    let mut message = conditions.summary(UP);
    if running.is_some() && !missing.is_empty() {
        message += &format!("; cannot notify {}", comma_list(&missing));
    }
    let new = UptimeCheckStatus {
        target: running.map(|check| check.target.clone()).unwrap_or_default(),
        state: Some(state),
        message,
        observed_generation: resource.generation,
        votes: running.iter().flat_map(|check| &check.votes).map(node_vote).collect(),
        conditions: conditions.new,
    };
    (new != old).then(|| StatusUpdate { status: json!(new), events: conditions.events })
}

/// The status of an `UptimeAlert`, or `None` if it has that status already.
pub fn of_alert(
    resource: &Resource,
    error: Option<&SyncError>,
    running: Option<&AlertStatus>,
    now: Timestamp,
) -> Option<StatusUpdate> {
    let old: UptimeAlertStatus = serde_json::from_str(&resource.status).unwrap_or_default();
    let mut conditions = Conditions::new(&old.conditions, resource.generation, error, now);
    let (status, reason, message) = match running {
        None => (UNKNOWN, "NotRunning", "the alert has not been applied"),
        Some(AlertStatus { disabled: true, .. }) => (UNKNOWN, "Suspended", "the alert is suspended"),
        Some(AlertStatus { failure: Some(failure), .. }) => (FALSE, "DeliveryFailing", failure.as_str()),
        Some(_) => (TRUE, "NoFailures", "no delivery is failing"),
    };
    conditions.set(DELIVERING, status, reason, message);

    let message = conditions.summary(DELIVERING);
    let new = UptimeAlertStatus { message, observed_generation: resource.generation, conditions: conditions.new };
    (new != old).then(|| StatusUpdate { status: json!(new), events: conditions.events })
}

/// The status of an `UptimeSilence`, or `None` if it has that status already.
pub fn of_silence(
    resource: &Resource,
    error: Option<&SyncError>,
    running: Option<&SilenceStatus>,
    now: Timestamp,
) -> Option<StatusUpdate> {
    let old: UptimeSilenceStatus = serde_json::from_str(&resource.status).unwrap_or_default();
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
    let new = UptimeSilenceStatus { message, observed_generation: resource.generation, conditions: conditions.new };
    (new != old).then(|| StatusUpdate { status: json!(new), events: conditions.events })
}

/// The final status of a resource in a namespace that is no longer watched. Its generation is unknown, so it says -1.
pub fn of_unwatched(kind: Kind, now: Timestamp) -> Value {
    let message =
        "the operator no longer watches this namespace; the last spec keeps running, and this status is not updated";
    let conditions = Conditions::new(&[], -1, Some(&SyncError::waiting("NotWatched", message)), now).new;
    let mut status = json!({ "message": message, "observedGeneration": -1, "conditions": conditions });
    if kind == Kind::Check {
        status["state"] = json!(CheckState::Unknown);
    }
    status
}

/// Sets the `Up` condition, and returns the check's state.
fn set_up_condition(
    conditions: &mut Conditions<'_>,
    running: Option<&CheckStatus>,
    old_state: Option<CheckState>,
) -> CheckState {
    let (state, message) = match running {
        None => (CheckState::Unknown, "the check is not running".into()),
        Some(check) if check.disabled => (CheckState::Suspended, "the check is suspended".into()),
        Some(CheckStatus { state, count, .. }) => match state {
            Health::Up => (CheckState::Up, count.to_string()),
            Health::Degraded => (CheckState::Degraded, count.to_string()),
            Health::Down => (CheckState::Down, count.to_string()),
            Health::Unknown if count.detail.is_empty() => (CheckState::Unknown, "there is no verdict yet".into()),
            Health::Unknown => (CheckState::Unknown, count.detail.clone()),
        },
    };
    let (status, reason) = match state {
        CheckState::Up => (TRUE, "Up"),
        CheckState::Degraded => (TRUE, "Degraded"),
        CheckState::Down => (FALSE, "Down"),
        CheckState::Suspended => (UNKNOWN, "Suspended"),
        CheckState::Unknown if running.is_none() => (UNKNOWN, "NotRunning"),
        CheckState::Unknown => (UNKNOWN, "NoVerdict"),
    };
    conditions.set(UP, status, reason, &message);

    // A degraded check is still up, so the condition alone would publish no Event when that begins or ends.
    let is_degraded = state == CheckState::Degraded;
    let was_degraded = old_state == Some(CheckState::Degraded);
    if is_degraded != was_degraded && conditions.events.is_empty() {
        conditions.events.push(ResourceEvent { is_warning: is_degraded, reason: reason.into(), message });
    }
    state
}

/// Sets the `Alerting` condition. `missing` are the alerts in `alertRefs` that are not among the `attached` ones.
fn set_alerting_condition(conditions: &mut Conditions<'_>, attached: &[&str], missing: &[String]) {
    let (status, reason, mut message) = if attached.is_empty() {
        (FALSE, "NoAlert", "no alert would be notified of an outage".to_owned())
    } else {
        let reason = if missing.is_empty() { "AlertsAttached" } else { "SomeAlertsMissing" };
        (TRUE, reason, format!("notifies {}", comma_list(attached)))
    };
    if !missing.is_empty() {
        message += &format!("; missing, suspended or not shared: {}", comma_list(missing));
    }
    conditions.set(ALERTING, status, reason, &message);
}

fn node_vote(vote: &VoteView) -> NodeVote {
    let ok = match vote.state {
        Health::Up | Health::Degraded => Some(true),
        Health::Down => Some(false),
        Health::Unknown => None,
    };
    NodeVote { node: vote.node.to_string(), ok, detail: vote.detail.clone() }
}

/// Builds a resource's conditions, and collects the Events for those that change.
struct Conditions<'a> {
    old: &'a [Condition],
    new: Vec<Condition>,
    events: Vec<ResourceEvent>,
    generation: i64,
    now: Timestamp,
}

impl<'a> Conditions<'a> {
    /// Starts with the conditions that every kind has: `Ready`, and `Stalled` if the spec is invalid.
    fn new(old: &'a [Condition], generation: i64, error: Option<&SyncError>, now: Timestamp) -> Self {
        let mut conditions = Self { old, new: Vec::new(), events: Vec::new(), generation, now };
        match error {
            None => conditions.set(READY, TRUE, "InForce", "the spec is applied"),
            Some(SyncError::Waiting { reason, message }) => conditions.set(READY, FALSE, reason, message),
            Some(SyncError::Invalid(message)) => {
                conditions.set(READY, FALSE, "InvalidSpec", message);
                conditions.set(STALLED, TRUE, "InvalidSpec", message);
            }
        }
        conditions
    }

    /// Adds a condition. It keeps its transition time for as long as its status stays the same.
    fn set(&mut self, kind: &str, status: &str, reason: &str, message: &str) {
        let old = find(self.old, kind);
        let old_status = old.map(|old| old.status.as_str());

        // A failure and a recovery each get an Event, but a healthy start does not. Neither do `Alerting` and `Active`.
        let has_failed = status == FALSE && old_status != Some(FALSE);
        let has_recovered = status == TRUE && old_status == Some(FALSE);
        if (has_failed || has_recovered) && ![ALERTING, ACTIVE].contains(&kind) {
            self.events.push(ResourceEvent { is_warning: has_failed, reason: reason.into(), message: message.into() });
        }

        let last_transition_time = match old {
            Some(old) if old.status == status => old.last_transition_time.clone(),
            _ => format_timestamp(self.now),
        };
        self.new.push(Condition {
            kind: kind.into(),
            status: status.into(),
            reason: reason.into(),
            message: message.into(),
            observed_generation: self.generation,
            last_transition_time,
        });
    }

    /// The text for `status.message`: the message of `Ready` if that is not true, or else of the condition `kind`.
    fn summary(&self, kind: &str) -> String {
        let not_ready = find(&self.new, READY).filter(|ready| ready.status != TRUE);
        not_ready.or(find(&self.new, kind)).map(|condition| condition.message.clone()).unwrap_or_default()
    }
}

fn find<'a>(conditions: &'a [Condition], kind: &str) -> Option<&'a Condition> {
    conditions.iter().find(|condition| condition.kind == kind)
}
