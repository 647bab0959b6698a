//! The status of checks, alerts, pages and silences.

use std::sync::Arc;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    engine::{state::State, status_page::layout, verdict::VerdictExplanation},
    model::{
        Acknowledgement, Alert, AlertKind, Check, CheckKind, Health, IncidentId, ItemKey, Labels, Manager, Page,
        Silence, TimestampSchema, VoteCount, VoteView,
    },
    protocol::job::JobStatus,
};

/// A check's current state, and where it is notified.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Check")]
pub struct CheckStatus {
    pub id: String,
    pub name: String,
    #[serde(rename = "type")]
    pub kind: CheckKind,
    pub target: String,
    pub disabled: bool,
    pub labels: Labels,
    pub managed_by: Option<Manager>,
    pub state: Health,
    #[schemars(with = "Option<TimestampSchema>")]
    pub since: Option<Timestamp>,
    /// The leader's current count, or else that of `votes`.
    #[serde(flatten)]
    pub count: VoteCount,
    /// The votes at the last change of state, or at the last lasting change of a vote.
    pub votes: Vec<VoteView>,
    pub alerts: Vec<AlertRoute>,
    /// The active silences that match it.
    pub silenced_by: Vec<String>,
    /// A check that it depends on, and that is down.
    #[serde(rename = "held_back_by")]
    pub inhibited_by: Option<String>,
    /// Its open incident.
    #[serde(default)]
    pub incident_id: Option<IncidentId>,
    #[serde(default)]
    pub acknowledged: bool,
    #[serde(default)]
    pub acknowledgement: Option<Arc<Acknowledgement>>,
    /// Only for an enabled push check.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "JobStatus")]
    pub job: Option<Box<JobStatus>>,
}

impl CheckStatus {
    pub fn of(state: &State, key: ItemKey) -> Option<Self> {
        let check = &state.config.checks.get(key)?.item;
        let verdict = state.verdicts.get(&key);
        let votes = verdict.map(|verdict| &verdict.votes[..]).unwrap_or_default();
        let alerts = state.config.alerts_of(check);
        let incident = state.incidents.open_for(key);
        let acknowledgement = incident.and_then(|incident| incident.acknowledgement());
        Some(Self {
            incident_id: incident.map(|incident| incident.id),
            acknowledged: acknowledgement.is_some(),
            acknowledgement: acknowledgement.cloned(),
            job: JobStatus::of(state, key).map(Box::new),
            id: check.id.clone(),
            name: check.name.clone(),
            kind: check.kind(),
            target: check.display_target(),
            labels: check.labels.clone(),
            disabled: check.disabled,
            managed_by: check.managed_by,
            state: verdict.map(|verdict| verdict.health).unwrap_or_default(),
            since: verdict.map(|verdict| verdict.since),
            count: VoteCount::of(votes),
            votes: votes.iter().map(VoteView::from).collect(),
            silenced_by: state.active_silences_for(check).map(|silence| silence.name.clone()).collect(),
            inhibited_by: state
                .down_dependency(key)
                .and_then(|parent| Some(state.config.checks.get(parent)?.item.name.clone())),
            alerts: alerts.map(|(_, alert)| AlertRoute { name: alert.name.clone(), default: alert.default }).collect(),
        })
    }

    /// The detail of its votes or, if there is none, a few words on its job's runs.
    pub fn detail(&self) -> String {
        match &self.job {
            Some(job) if self.count.detail.is_empty() => job.brief(),
            _ => self.count.detail.clone(),
        }
    }

    pub fn urgency(&self) -> u8 {
        urgency(self.state, self.disabled)
    }
}

/// The sort order of checks in lists. The lowest value is the most urgent.
pub fn urgency(state: Health, is_disabled: bool) -> u8 {
    match state {
        _ if is_disabled => 4,
        Health::Down => 0,
        Health::Degraded => 1,
        Health::Unknown => 2,
        Health::Up => 3,
    }
}

/// Why a check has its state.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct CheckExplanation {
    pub check: CheckStatus,
    #[serde(flatten)]
    pub explanation: VerdictExplanation,
}

/// An alert that a check notifies.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct AlertRoute {
    pub name: String,
    pub default: bool,
}

/// An alert, and whether its notifications are being delivered.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Alert")]
pub struct AlertStatus {
    pub id: String,
    pub name: String,
    #[serde(rename = "type")]
    #[schemars(with = "String")]
    pub kind: AlertKind,
    pub disabled: bool,
    pub default: bool,
    pub managed_by: Option<Manager>,
    pub pending: usize,
    /// The last error, while the alert is failing. Only the leader knows it.
    pub failure: Option<String>,
}

impl From<&Alert> for AlertStatus {
    fn from(alert: &Alert) -> Self {
        let Alert { id, name, disabled, default, managed_by, .. } = alert.clone();
        Self { id, name, kind: alert.kind(), disabled, default, managed_by, pending: 0, failure: None }
    }
}

/// A status page, and what it shows.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Page")]
pub struct PageStatus {
    pub id: String,
    pub name: String,
    pub title: String,
    /// Where the public listener serves it.
    pub path: String,
    /// Empty if it has none.
    pub host: String,
    /// Whether it is the default page.
    pub default: bool,
    pub managed_by: Option<Manager>,
    /// The names of its rows, in order.
    pub components: Vec<String>,
}

impl PageStatus {
    pub fn of(page: &Page, checks: &[Arc<Check>]) -> Self {
        Self {
            id: page.id.clone(),
            name: page.name.clone(),
            title: page.title.clone(),
            path: Page::path_of(&page.name),
            host: page.host.clone(),
            default: page.default,
            managed_by: page.managed_by,
            components: layout::names(page, checks),
        }
    }
}

/// A silence, and whether it applies now.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SilenceStatus {
    pub silence: Arc<Silence>,
    pub active: bool,
    pub ended: bool,
    /// Whether it matches any check. If not, it probably has a typo.
    pub matches_checks: bool,
}
