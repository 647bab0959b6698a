//! Incidents as the command line and the web show them, and how a request selects them.

use std::{cmp::Reverse, collections::BTreeMap, sync::Arc};

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::history::{IncidentTime, describe_length};
use crate::{
    engine::{
        incidents::{Event, IncidentAction, IncidentRecord, NotificationStatus, Resolution, TimelineEntry},
        state::{Refusal, State},
    },
    model::{
        Acknowledgement, Check, CommonCause, FeatureLevel, Health, IncidentId, Labels, Reason, Scope, Selector,
        TimestampSchema,
    },
};

/// An incident without its timeline. The keys are interface.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Incident")]
pub struct IncidentSummary {
    pub id: IncidentId,
    /// The check's name.
    pub check: String,
    pub labels: Labels,
    /// The current state or, once it has ended, the worst.
    pub state: Health,
    #[schemars(with = "TimestampSchema")]
    pub started: Timestamp,
    #[schemars(with = "Option<TimestampSchema>")]
    pub ended: Option<Timestamp>,
    pub resolution: Option<Resolution>,
    /// The latest reason and detail of that state.
    pub reason: Option<Reason>,
    pub detail: String,
    /// On Kubernetes, which pods or which hop on the way to them fail. Empty if that is not known.
    pub diagnosis: String,
    /// Whether an acknowledgement is in force, or was when the incident ended.
    pub acknowledged: bool,
    pub acknowledgement: Option<Arc<Acknowledgement>>,
    /// What its length counts as in the uptime figures. `None` if the check's history no longer has the outage.
    #[serde(flatten)]
    pub time: Option<IncidentTime>,
    /// What its check shares with others that fail, as in `41 down, all on 10.0.4.7`. Only while it is open.
    pub common_cause: Option<String>,
}

impl IncidentSummary {
    /// What the record itself says, which leaves out `time` and `common_cause`.
    pub fn of(state: &State, record: &IncidentRecord) -> Self {
        let (name, labels) = name_and_labels(state, record);
        let acknowledgement = record.last_acknowledgement().cloned();
        Self {
            id: record.id,
            check: name.to_owned(),
            labels: labels.clone(),
            state: if record.is_open() { record.condition.state } else { record.worst },
            started: record.started,
            ended: record.ended_at(),
            resolution: record.ended.map(|(_, resolution)| resolution),
            reason: record.main_condition().reason,
            detail: record.main_condition().detail.clone(),
            diagnosis: record.diagnosis.clone(),
            acknowledged: acknowledgement.is_some(),
            acknowledgement,
            time: None,
            common_cause: None,
        }
    }

    /// How long it lasted, or has lasted at `now`.
    fn seconds(&self, now: Timestamp) -> i64 {
        self.ended.unwrap_or(now).duration_since(self.started).as_secs_f64().round().max(0.0) as i64
    }

    /// Its length and, unless all of it counts as its state, the parts.
    pub fn length_text(&self, now: Timestamp) -> String {
        describe_length(self.seconds(now), self.time, self.state)
    }
}

/// Everything about an incident. It may hold a target's error response, so it is not for the public page.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct IncidentDetails {
    #[serde(flatten)]
    pub summary: IncidentSummary,
    pub error_body: String,
    /// Oldest first, and then the notifications that are still queued.
    pub timeline: Vec<TimelineEntry>,
    /// How many entries were dropped from the timeline.
    pub omitted_entries: u64,
}

impl IncidentDetails {
    pub fn of(state: &State, record: &IncidentRecord) -> Self {
        let mut timeline = record.timeline.clone();
        for (alert, notification) in state.outbox.untried(record.check) {
            if let Some(alert) = state.alert_for_channel(alert)
                && state.incident_of(notification) == Some(record.id)
            {
                let alert = alert.item.name.clone();
                let event =
                    Event::Notification { alert, what: notification.event(), status: NotificationStatus::Queued };
                timeline.push(TimelineEntry { at: notification.queued_at, event });
            }
        }
        Self {
            summary: IncidentSummary::of(state, record),
            error_body: record.error_body.clone(),
            timeline,
            omitted_entries: record.omitted,
        }
    }
}

/// Which alerts have really been notified of an incident.
#[derive(Default)]
pub struct Notified {
    /// Each with the time of the first message that it took.
    pub sent: BTreeMap<String, Timestamp>,
    /// Each with what keeps it from being notified.
    pub unsent: BTreeMap<String, NotificationStatus>,
}

impl Notified {
    pub fn of(timeline: &[TimelineEntry]) -> Self {
        let mut notified = Self::default();
        for entry in timeline {
            let Event::Notification { alert, status, .. } = &entry.event else { continue };
            if matches!(status, NotificationStatus::Sent { .. } | NotificationStatus::AlreadyOpen { .. }) {
                notified.sent.entry(alert.clone()).or_insert(entry.at);
                notified.unsent.remove(alert);
            } else if !notified.sent.contains_key(alert) {
                notified.unsent.insert(alert.clone(), status.clone());
            }
        }
        notified
    }
}

/// Which incidents to list.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct IncidentFilter {
    /// The id or the name of a check, which may have been removed.
    pub check: Option<String>,
    /// An empty selector matches all.
    pub selector: Selector,
    pub only_open: bool,
    /// Leaves out those that ended before this time.
    pub since: Option<Timestamp>,
    pub limit: usize,
    /// What the caller may see. It does not travel with a request, since the server decides it.
    #[serde(skip)]
    pub scope: Scope,
}

/// The first incidents that match a filter.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct IncidentList {
    /// The open ones and then the closed ones, each starting with the newest.
    pub incidents: Vec<IncidentSummary>,
    /// How many match, including those beyond the limit.
    pub total: usize,
    /// The common causes of the listed incidents, the largest first.
    pub common_causes: Vec<CommonCause>,
}

impl IncidentList {
    pub fn of(state: &State, filter: &IncidentFilter) -> Result<Self, Refusal> {
        require_level(state)?;
        let mut records: Vec<&Arc<IncidentRecord>> = match &filter.check {
            Some(reference) => incidents_of_check(state, reference, &filter.scope)
                .ok_or_else(|| Refusal::not_found::<Check>(reference))?,
            None => state.incidents.open().chain(state.incidents.closed()).collect(),
        };
        records.retain(|record| {
            let is_in_time = match record.ended {
                Some((ended, _)) => !filter.only_open && filter.since.is_none_or(|since| ended >= since),
                None => true,
            };
            let (name, labels) = name_and_labels(state, record);
            is_in_time && filter.scope.contains(name) && (filter.selector.is_empty() || filter.selector.matches(labels))
        });
        records.sort_by_key(|record| (!record.is_open(), Reverse(record.started)));
        let incidents = records.iter().take(filter.limit).map(|record| IncidentSummary::of(state, record)).collect();
        Ok(Self { incidents, total: records.len(), common_causes: Vec::new() })
    }
}

/// The incidents that an action is meant for.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum IncidentTarget {
    /// The id of an incident, or the id or the name of a check.
    One(String),
    /// The open incidents of the checks with these labels.
    Matching(Selector),
    /// The open incidents of the checks that have a common cause with the check of this id or name.
    SameCauseAs(String),
}

impl IncidentTarget {
    /// The incidents within `scope` to act on. It is an error if there are none. Only `SameCauseAs` needs `causes`.
    pub fn resolve(
        &self,
        state: &State,
        action: &IncidentAction,
        causes: &[CommonCause],
        scope: &Scope,
    ) -> Result<Vec<IncidentId>, Refusal> {
        match self {
            Self::One(reference) => {
                let is_note = matches!(action, IncidentAction::Note(_));
                if let Some((key, check)) = state.config.checks.find_in(scope, reference)
                    && !is_note
                    && state.incidents.open_for(key).is_none()
                {
                    let health = if check.disabled { "disabled" } else { state.health(key).word() };
                    return Err(Refusal::invalid(format!("check {} has no open incident; it is {health}", check.name)));
                }
                Ok(vec![find_incident(state, reference, scope)?.id])
            }
            Self::Matching(selector) if selector.is_empty() => Err(Refusal::invalid("the selector is empty")),
            Self::Matching(selector) => {
                let needs_acknowledgement = *action == IncidentAction::Unacknowledge;
                let matching = state.incidents.open().filter(|record| {
                    let (name, labels) = name_and_labels(state, record);
                    scope.contains(name)
                        && selector.matches(labels)
                        && (record.acknowledged.is_some() || !needs_acknowledgement)
                });
                let ids: Vec<IncidentId> = matching.map(|record| record.id).collect();
                if ids.is_empty() {
                    let kind = if needs_acknowledgement { "acknowledged" } else { "open" };
                    return Err(Refusal::invalid(format!("no check that matches {selector} has an {kind} incident")));
                }
                Ok(ids)
            }
            Self::SameCauseAs(reference) => {
                let (key, check) = state.config.checks.require_in(scope, reference)?;
                let cause = causes.iter().find(|cause| cause.checks.iter().any(|(member, _)| *member == key));
                let members = cause.iter().flat_map(|cause| &cause.checks).filter(|(_, name)| scope.contains(name));
                let ids: Vec<IncidentId> =
                    members.filter_map(|(member, _)| Some(state.incidents.open_for(*member)?.id)).collect();
                if ids.is_empty() {
                    return Err(Refusal::invalid(format!("no common cause is known for check {}", check.name)));
                }
                Ok(ids)
            }
        }
    }
}

/// The incident with this id, or else the latest one of the check with this id or name.
pub fn find_incident<'a>(state: &'a State, reference: &str, scope: &Scope) -> Result<&'a Arc<IncidentRecord>, Refusal> {
    require_level(state)?;
    if let Some(record) = reference.parse().ok().and_then(|id| state.incidents.get(id))
        && scope.contains(name_and_labels(state, record).0)
    {
        return Ok(record);
    }
    let records = incidents_of_check(state, reference, scope).ok_or_else(|| {
        Refusal::invalid(format!("no incident or check {reference:?}; `qu incident list` shows those there are"))
    })?;
    records.first().copied().ok_or_else(|| {
        Refusal::invalid(format!("check {reference} has no incident on record; `qu check history` shows older outages"))
    })
}

/// The incidents of a check and of removed checks of its name, newest first. `None` if no such check is known.
fn incidents_of_check<'a>(state: &'a State, reference: &str, scope: &Scope) -> Option<Vec<&'a Arc<IncidentRecord>>> {
    let check = state.config.checks.find_in(scope, reference);
    let key = check.map(|(key, _)| key);
    let name = check.map_or(reference, |(_, check)| &check.name);
    let closed = state
        .incidents
        .closed()
        .filter(|record| (Some(record.check) == key || record.name == name) && scope.contains(&record.name));
    let records: Vec<_> = key.and_then(|key| state.incidents.open_for(key)).into_iter().chain(closed).collect();
    if check.is_none() && records.is_empty() { None } else { Some(records) }
}

/// The name and labels of an incident's check: the current ones while it is open, and otherwise those at its end.
fn name_and_labels<'a>(state: &'a State, record: &'a IncidentRecord) -> (&'a str, &'a Labels) {
    match state.config.checks.get(record.check) {
        Some(check) if record.is_open() => (&check.item.name, &check.item.labels),
        _ => (&record.name, &record.labels),
    }
}

/// Fails below feature level 2, which records no incidents. An empty list would wrongly say that nothing has failed.
fn require_level(state: &State) -> Result<(), Refusal> {
    if state.level < FeatureLevel::V2 {
        return Err(Refusal::invalid(
            "incidents are recorded from feature level 2, which this cluster has not reached; \
             see `qu cluster upgrade status`, or use `qu check history`",
        ));
    }
    Ok(())
}
