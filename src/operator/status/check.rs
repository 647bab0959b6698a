//! The status of an `UptimeCheck`.

use std::collections::BTreeSet;

use jiff::Timestamp;
use serde_json::json;

use super::{
    StatusUpdate,
    conditions::{ALERTING, Conditions, FALSE, TRUE, UNKNOWN, UP},
};
use crate::{
    model::{
        Health, Location, VoteView,
        text::{comma_list, format_timestamp},
    },
    operator::{error::SyncError, events::ResourceEvent, requests::Answers, resource::Resource, states::RunningCheck},
    protocol::{incidents::IncidentSummary, status::CheckStatus},
    resources::{
        crd::{CheckState, ClosedIncident, NodeVote, OpenIncident, UptimeCheckStatus},
        spec::references,
    },
};

/// What the status of a check is computed from, besides its resource.
#[derive(Default)]
pub struct CheckInputs<'a> {
    pub error: Option<&'a SyncError>,
    /// The check that runs under the resource's name. If there is an `error`, that is an earlier version of it.
    pub running: Option<&'a RunningCheck>,
    /// Set if it names a dependency or a CronJob that does not exist.
    pub unresolved: Option<&'a SyncError>,
    /// The locations that exist, if they are known.
    pub locations: Option<&'a BTreeSet<Location>>,
    pub answers: Answers,
}

/// The status of an `UptimeCheck`, or `None` if it has that status already.
pub fn of_check(resource: &Resource, inputs: &CheckInputs<'_>, now: Timestamp) -> Option<StatusUpdate> {
    let old: UptimeCheckStatus = resource.status();
    let running = inputs.running.map(|check| &check.status);
    let error = inputs.error.cloned().or_else(|| unresolved_reference(resource, inputs));
    let mut conditions = Conditions::new(&old.conditions, resource.generation, error.as_ref(), now);
    let state = set_up_condition(&mut conditions, running, old.state);

    // After an error, the check that runs has the references of an earlier spec.
    let current = running.filter(|check| inputs.error.is_none() && !check.disabled);
    let missing = current.map(|check| missing_alerts(resource, check)).unwrap_or_default();
    set_alerting_condition(&mut conditions, running, &missing);

    let incident = inputs.running.and_then(open_incident);
    add_incident_events(&mut conditions, old.incident.as_ref(), incident.as_ref());
    let mut message = conditions.summary(UP);
    if let Some(incident) = incident.as_ref().filter(|incident| !incident.diagnosis.is_empty()) {
        message += &format!("; {}", incident.diagnosis);
    }
    if !missing.is_empty() {
        message += &format!("; cannot notify {}", comma_list(&missing));
    }
    let new = UptimeCheckStatus {
        target: running.map(|check| check.target.clone()).unwrap_or_default(),
        state: Some(state),
        message,
        observed_generation: resource.generation,
        votes: running.iter().flat_map(|check| &check.votes).map(node_vote).collect(),
        conditions: conditions.new,
        incident,
        recent_incidents: inputs
            .running
            .iter()
            .flat_map(|check| &check.incidents.closed)
            .map(closed_incident)
            .collect(),
        last_probe_request: inputs.answers.last_probe_request.clone(),
        last_acknowledge_request: inputs.answers.last_acknowledge_request.clone(),
    };
    (new != old).then(|| StatusUpdate { status: json!(new), events: conditions.events })
}

/// Why a spec that is applied is not ready all the same: it names something that does not exist.
fn unresolved_reference(resource: &Resource, inputs: &CheckInputs<'_>) -> Option<SyncError> {
    let named = resource.custom_spec()["locations"].as_array().into_iter().flatten();
    let named = named.filter_map(|location| location.as_str()?.parse::<Location>().ok());
    let unknown: Vec<Location> =
        named.filter(|location| inputs.locations.is_some_and(|known| !known.contains(location))).collect();
    if !unknown.is_empty() {
        let message = format!("locations: no node or probe credential has the location {}", comma_list(unknown));
        return Some(SyncError::waiting("LocationNotFound", message));
    }
    inputs.unresolved.cloned()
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
            Health::Unknown if count.detail.is_empty() => (CheckState::Unknown, "there is no verdict yet".into()),
            Health::Unknown => (CheckState::Unknown, count.detail.clone()),
            Health::Up | Health::Degraded | Health::Down => (CheckState::of(*state), count.to_string()),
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

/// The alerts in `alertRefs` that the check is not attached to.
fn missing_alerts(resource: &Resource, check: &CheckStatus) -> Vec<String> {
    let mut missing = references(&resource.custom_spec()["alertRefs"], &resource.key.namespace).unwrap_or_default();
    missing.retain(|name| check.alerts.iter().all(|alert| alert.name != *name));
    missing
}

/// Sets the `Alerting` condition, and adds an Event if `missing` has changed.
fn set_alerting_condition(conditions: &mut Conditions<'_>, running: Option<&CheckStatus>, missing: &[String]) {
    let (status, reason, mut message) = match running {
        Some(check) if check.disabled => (FALSE, "Suspended", "the check is suspended".to_owned()),
        Some(check) if !check.alerts.is_empty() && !check.silenced_by.is_empty() => {
            (FALSE, "Silenced", format!("silenced by {}", comma_list(&check.silenced_by)))
        }
        Some(check) if !check.alerts.is_empty() => {
            let reason = if missing.is_empty() { "AlertsAttached" } else { "SomeAlertsMissing" };
            (TRUE, reason, format!("notifies {}", comma_list(check.alerts.iter().map(|alert| &alert.name))))
        }
        _ => (FALSE, "NoAlert", "no alert would be notified of an outage".to_owned()),
    };
    if !missing.is_empty() {
        let problem = format!("missing, suspended or not shared: {}", comma_list(missing));
        message += &format!("; {problem}");
        if !conditions.old_message(ALERTING).ends_with(&problem) {
            let message = format!("alertRefs: {problem}");
            conditions.events.push(ResourceEvent { is_warning: true, reason: "AlertNotFound".into(), message });
        }
    }
    conditions.set(ALERTING, status, reason, &message);
}

/// Adds the diagnosis to the Event of a new incident, and an Event for one that the conditions alone do not show.
fn add_incident_events(conditions: &mut Conditions<'_>, old: Option<&OpenIncident>, new: Option<&OpenIncident>) {
    let Some(new) = new.filter(|new| matches!(new.state, CheckState::Down | CheckState::Degraded)) else { return };
    let reason = format!("{:?}", new.state);
    // The recovery between two incidents may have been too short to be written.
    let is_another = old.is_some_and(|old| old.id != new.id);
    if is_another && conditions.events.iter().all(|event| event.reason != reason) {
        conditions.events.push(ResourceEvent {
            is_warning: true,
            reason: reason.clone(),
            message: new.message.clone(),
        });
    }
    if let Some(event) = conditions.events.iter_mut().find(|event| event.reason == reason)
        && !new.diagnosis.is_empty()
    {
        event.message += &format!("; {}", new.diagnosis);
    }
}

fn open_incident(check: &RunningCheck) -> Option<OpenIncident> {
    let incident = check.incidents.open.as_ref()?;
    Some(OpenIncident {
        id: incident.id.to_string(),
        state: CheckState::of(incident.state),
        since: format_timestamp(incident.started),
        reason: incident.reason.map(|reason| reason.to_string()).unwrap_or_default(),
        message: incident.detail.clone(),
        diagnosis: incident.diagnosis.clone(),
        notified: check.incidents.notified.clone(),
        acknowledged: incident.acknowledged,
        acknowledgement: incident.acknowledgement.as_ref().map(ToString::to_string).unwrap_or_default(),
    })
}

fn closed_incident(incident: &IncidentSummary) -> ClosedIncident {
    ClosedIncident {
        id: incident.id.to_string(),
        state: CheckState::of(incident.state),
        since: format_timestamp(incident.started),
        until: format_timestamp(incident.ended.unwrap_or(incident.started)),
        message: incident.detail.clone(),
        diagnosis: incident.diagnosis.clone(),
    }
}

fn node_vote(vote: &VoteView) -> NodeVote {
    NodeVote { node: vote.node.to_string(), ok: vote.is_ok(), detail: vote.detail.clone() }
}
