//! A notification: one event for one alert.

use std::{sync::Arc, time::Duration};

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::{
    Acknowledgement, Check, Health, IncidentId, ItemKey, NodeId, Outcome, Period, Severity, Source, Vote, VoteCount,
};

/// Starts the incident key of a test notification.
const TEST_KEY_PREFIX: &str = "qu-test-";
/// How long the outage before a test recovery is said to have lasted.
const TEST_OUTAGE: SignedDuration = SignedDuration::from_secs(270);

/// One event to send to one alert. It is self-contained, so it can be sent after its check is removed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Notification {
    /// Assigned by the outbox, in the order of queueing. Zero if the notification bypasses the outbox.
    pub id: u64,
    /// The key of the check or the problem.
    pub check_key: ItemKey,
    /// As [`Source::for_notification`] returns it.
    #[serde(rename = "check")]
    pub source: Source,
    pub cause: Cause,
    /// The state that the alert knows before this notification. Never unknown.
    #[serde(rename = "believed")]
    pub last_notified: Health,
    /// The state that the alert knows afterwards. Never unknown.
    pub to: Health,
    /// The previous state, as messages show it. Unlike `last_notified`, it may be unknown.
    pub from: Health,
    pub votes: Vec<Vote>,
    /// When the event happened.
    pub at: Timestamp,
    /// Later than `at`, if a delay, a silence or an inhibition postponed the notification.
    pub queued_at: Timestamp,
    pub incident: Incident,
    pub dependents: Dependents,
    /// The acknowledgement that was in force when this was queued.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub acknowledgement: Option<Arc<Acknowledgement>>,
    /// The diagnosis that the incident had when this was queued. Empty if it had none.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub diagnosis: String,
}

/// Why a notification is sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    /// The verdict changed.
    Change,
    /// The incident is still open.
    Reminder,
    /// The check was removed, which closes its incident.
    Removed,
    /// The check was disabled, which closes its incident.
    Suspended,
    /// The check no longer notifies these receivers, which closes its incident for them.
    Rerouted,
    /// Someone acknowledged the incident, which is still open. From feature level 2.
    Acknowledged,
}

/// One period in which a check is down or degraded. All notifications about that period share it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Incident {
    /// The id of the record that was open at its start. There is none at feature level 1, or for qu's own problems.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id: Option<IncidentId>,
    /// The deduplication key, by which a pager identifies the incident.
    pub key: String,
    #[serde(rename = "began")]
    pub started_at: Timestamp,
    /// The source as it was at the start. Alertmanager identifies the incident by the name and the labels it had then.
    pub opened_as: Source,
}

/// The checks that depend on a check that is down, whose own notifications it suppresses.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "(Vec<String>, usize)", into = "(Vec<String>, usize)")]
pub struct Dependents {
    /// The names of the first few.
    pub names: Vec<String>,
    pub total: usize,
}

impl From<(Vec<String>, usize)> for Dependents {
    fn from((names, total): (Vec<String>, usize)) -> Self {
        Self { names, total }
    }
}

impl From<Dependents> for (Vec<String>, usize) {
    fn from(dependents: Dependents) -> Self {
        (dependents.names, dependents.total)
    }
}

impl Notification {
    /// A change of state within `incident` that is sent directly, and not through the outbox.
    pub fn direct(incident: Incident, from: Health, to: Health, votes: Vec<Vote>, at: Timestamp) -> Self {
        Self {
            id: 0,
            check_key: ItemKey::default(),
            source: incident.opened_as.clone(),
            cause: Cause::Change,
            last_notified: from.max(Health::Up),
            to,
            from,
            votes,
            at,
            queued_at: at,
            incident,
            dependents: Dependents::default(),
            acknowledgement: None,
            diagnosis: String::new(),
        }
    }

    /// A made-up change with the votes of `nodes` nodes, for testing an alert or a template.
    pub fn example(check: &Check, from: Health, to: Health, nodes: usize, at: Timestamp) -> Self {
        let detail = "[test] nothing is wrong; someone is testing the alert";
        let outcome = match to {
            Health::Down => Outcome::fail(detail),
            Health::Degraded => Outcome::degraded(detail),
            Health::Up | Health::Unknown => Outcome::Pass,
        };
        let nodes = (1..=nodes).flat_map(|number| format!("node-{number}").parse::<NodeId>());
        let votes = nodes.map(|node| Vote { node, location: None, outcome: outcome.clone() }).collect();
        let incident = Incident {
            id: Some(IncidentId::EXAMPLE),
            key: format!("{TEST_KEY_PREFIX}{:.200}", check.id),
            started_at: if from == Health::Down { at.checked_sub(TEST_OUTAGE).unwrap_or(at) } else { at },
            opened_as: check.for_notification().into(),
        };
        Self::direct(incident, from, to, votes, at)
    }

    /// The word for the event in a subject, and `.Verb` in a template.
    pub fn verb(&self) -> &'static str {
        match (self.cause, self.last_notified, self.to) {
            (Cause::Removed | Cause::Suspended | Cause::Rerouted, ..) => "CLOSED",
            (Cause::Acknowledged, ..) => "ACKNOWLEDGED",
            (.., Health::Down) => "DOWN",
            (.., Health::Degraded) => "DEGRADED",
            (_, Health::Up, _) => "UP",
            _ => "RECOVERED",
        }
    }

    /// As in `DOWN`, or `still DOWN` for a reminder.
    pub fn event(&self) -> String {
        let still = if self.cause == Cause::Reminder { "still " } else { "" };
        format!("{still}{}", self.verb())
    }

    pub fn is_test(&self) -> bool {
        self.incident.key.starts_with(TEST_KEY_PREFIX)
    }

    /// Whether it reports an open incident, and not the end of one.
    pub fn is_firing(&self) -> bool {
        self.to > Health::Up
    }

    /// The count of the votes. A recovery has no detail, which could only be the failure of an outvoted node.
    pub fn vote_count(&self) -> VoteCount {
        let count = VoteCount::of(&self.votes);
        if self.is_firing() { count } else { VoteCount { detail: String::new(), ..count } }
    }

    /// How long the incident had lasted when this was queued, or in total if it has ended. In whole seconds.
    pub fn duration(&self) -> Period {
        let until = if self.is_firing() { self.queued_at } else { self.at };
        let duration = Duration::try_from(until.duration_since(self.incident.started_at)).unwrap_or_default();
        Period::seconds(duration.as_secs())
    }

    /// The severity of the source, except that degraded is at most a warning.
    pub fn severity(&self) -> Severity {
        let severity = self.source.severity();
        if self.to == Health::Degraded { severity.max(Severity::Warning) } else { severity }
    }
}
