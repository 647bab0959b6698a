//! From the daemon's state to the status that a resource should have. Pure.

use jiff::Timestamp;
use serde_json::{Value, json};

use super::{
    desired::SyncError,
    resource::{Kind, Resource},
};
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

/// A status that differs from the resource's, and what in it deserves an Event.
#[derive(Debug)]
pub struct StatusUpdate {
    pub status: Value,
    pub events: Vec<ResourceEvent>,
}

#[derive(Debug, PartialEq)]
pub struct ResourceEvent {
    pub is_warning: bool,
    pub reason: String,
    pub note: String,
}

/// Builds conditions that keep their transition time while their status stays.
struct Conditions<'a> {
    before: &'a [Condition],
    generation: i64,
    now: Timestamp,
    after: Vec<Condition>,
    news: Vec<ResourceEvent>,
}

impl<'a> Conditions<'a> {
    fn with_readiness(before: &'a [Condition], generation: i64, problem: Option<&SyncError>, now: Timestamp) -> Self {
        let mut conditions = Self { before, generation, now, after: Vec::new(), news: Vec::new() };
        match problem {
            None => conditions.set("Ready", Some(true), "InForce", "the spec is in force"),
            Some(SyncError::Waiting(reason, why)) => conditions.set("Ready", Some(false), reason, why),
            Some(SyncError::Invalid(why)) => {
                conditions.set("Ready", Some(false), "InvalidSpec", why);
                conditions.set("Stalled", Some(true), "InvalidSpec", why);
            }
        }
        conditions
    }

    fn set(&mut self, kind: &str, holds: Option<bool>, reason: &str, message: &str) {
        let status = holds.map_or("Unknown", |holds| if holds { "True" } else { "False" });
        let before = self.before.iter().find(|condition| condition.kind == kind);
        let unchanged = before.filter(|before| before.status == status);
        // Going wrong is news, and so is coming right again; starting out well is not.
        let is_news =
            holds == Some(false) || holds == Some(true) && before.is_some_and(|before| before.status == "False");
        if unchanged.is_none() && is_news && !["Alerting", "Active"].contains(&kind) {
            self.news.push(ResourceEvent {
                is_warning: holds == Some(false),
                reason: reason.into(),
                note: message.into(),
            });
        }
        self.after.push(Condition {
            kind: kind.into(),
            status: status.into(),
            reason: reason.into(),
            message: message.into(),
            observed_generation: self.generation,
            last_transition_time: unchanged
                .map_or_else(|| format_timestamp(self.now), |before| before.last_transition_time.clone()),
        });
    }

    /// The message of the first of these conditions that does not hold, or else of the last.
    fn headline(&self, kinds: [&str; 2]) -> String {
        let [first, last] = kinds.map(|kind| self.after.iter().find(|condition| condition.kind == kind));
        first
            .filter(|first| first.status != "True")
            .or(last)
            .map(|condition| condition.message.clone())
            .unwrap_or_default()
    }
}

/// `running` is the check that is in force under the resource's name, which may be an earlier version of it.
pub fn of_check(
    resource: &Resource,
    problem: Option<&SyncError>,
    running: Option<&CheckStatus>,
    now: Timestamp,
) -> Option<StatusUpdate> {
    let before: UptimeCheckStatus = serde_json::from_str(&resource.status).unwrap_or_default();
    let mut conditions = Conditions::with_readiness(&before.conditions, resource.generation, problem, now);
    let (state, is_up, reason, message) = match running.map(|check| (check.disabled, check.state, &check.count)) {
        None => (CheckState::Unknown, None, "NotRunning", "the check is not running".into()),
        Some((true, ..)) => (CheckState::Suspended, None, "Suspended", "the check is suspended".into()),
        Some((_, Health::Up, count)) => (CheckState::Up, Some(true), "Up", count.to_string()),
        Some((_, Health::Degraded, count)) => (CheckState::Degraded, Some(true), "Degraded", count.to_string()),
        Some((_, Health::Down, count)) => (CheckState::Down, Some(false), "Down", count.to_string()),
        Some((_, _, count)) if count.detail.is_empty() => {
            (CheckState::Unknown, None, "NoVerdict", "there is no verdict yet".into())
        }
        Some((_, _, count)) => (CheckState::Unknown, None, "NoVerdict", count.detail.clone()),
    };
    conditions.set("Up", is_up, reason, &message);
    // The condition stays true, so it would make no Event.
    if before.state != Some(state)
        && conditions.news.is_empty()
        && [before.state, Some(state)].contains(&Some(CheckState::Degraded))
    {
        conditions.news.push(ResourceEvent {
            is_warning: state == CheckState::Degraded,
            reason: reason.into(),
            note: message,
        });
    }

    let routes = running.map(|check| check.alerts.as_slice()).unwrap_or_default();
    let names = references(&resource.own_spec()["alertRefs"], &resource.name.namespace).unwrap_or_default();
    let missing: Vec<String> =
        names.into_iter().filter(|name| routes.iter().all(|route| route.name != *name)).collect();
    let absence = if missing.is_empty() {
        String::new()
    } else {
        format!("; missing, suspended or not shared: {}", comma_list(&missing))
    };
    let unheard = running
        .filter(|_| !missing.is_empty())
        .map(|_| format!("; cannot tell {}", comma_list(&missing)))
        .unwrap_or_default();
    match routes {
        [] => {
            conditions.set("Alerting", Some(false), "NoAlert", &format!("nobody would be told of an outage{absence}"))
        }
        alerts => {
            let reason = if missing.is_empty() { "AlertsAttached" } else { "SomeAlertsMissing" };
            conditions.set(
                "Alerting",
                Some(true),
                reason,
                &format!("reports to {}{absence}", comma_list(alerts.iter().map(|alert| &alert.name))),
            );
        }
    }

    let vote = |VoteView { node, state, detail, .. }: &VoteView| NodeVote {
        node: node.to_string(),
        ok: (*state != Health::Unknown).then_some(*state != Health::Down),
        detail: detail.clone(),
    };
    let after = UptimeCheckStatus {
        target: running.map(|check| check.target.clone()).unwrap_or_default(),
        state: Some(state),
        message: conditions.headline(["Ready", "Up"]) + &unheard,
        observed_generation: resource.generation,
        votes: running.iter().flat_map(|check| &check.votes).map(vote).collect(),
        conditions: conditions.after,
    };
    (after != before).then(|| StatusUpdate { status: json!(after), events: conditions.news })
}

pub fn of_alert(
    resource: &Resource,
    problem: Option<&SyncError>,
    running: Option<&AlertStatus>,
    now: Timestamp,
) -> Option<StatusUpdate> {
    let before: UptimeAlertStatus = serde_json::from_str(&resource.status).unwrap_or_default();
    let mut conditions = Conditions::with_readiness(&before.conditions, resource.generation, problem, now);
    match running {
        None => conditions.set("Delivering", None, "NotRunning", "the alert is not in force"),
        Some(AlertStatus { disabled: true, .. }) => {
            conditions.set("Delivering", None, "Suspended", "the alert is suspended")
        }
        Some(AlertStatus { failure: Some(why), .. }) => {
            conditions.set("Delivering", Some(false), "DeliveryFailing", why)
        }
        Some(_) => conditions.set("Delivering", Some(true), "NoFailures", "no message is failing"),
    }
    let message = conditions.headline(["Ready", "Delivering"]);
    let after = UptimeAlertStatus { message, observed_generation: resource.generation, conditions: conditions.after };
    (after != before).then(|| StatusUpdate { status: json!(after), events: conditions.news })
}

pub fn of_silence(
    resource: &Resource,
    problem: Option<&SyncError>,
    running: Option<&SilenceStatus>,
    now: Timestamp,
) -> Option<StatusUpdate> {
    let before: UptimeSilenceStatus = serde_json::from_str(&resource.status).unwrap_or_default();
    let mut conditions = Conditions::with_readiness(&before.conditions, resource.generation, problem, now);
    match running {
        None => conditions.set("Active", None, "NotRunning", "the silence is not in force"),
        Some(SilenceStatus { active: true, .. }) => {
            conditions.set("Active", Some(true), "Silencing", "nothing is sent about its checks")
        }
        Some(SilenceStatus { ended: true, .. }) => {
            conditions.set("Active", Some(false), "Ended", "it has ended, and can be deleted")
        }
        Some(_) => conditions.set("Active", Some(false), "Waiting", "its time has not come"),
    }
    let is_idle = running.is_some_and(|silence| !silence.matches_checks && !silence.ended);
    let message = conditions.headline(["Ready", "Active"]) + if is_idle { "; it matches no check" } else { "" };
    let after = UptimeSilenceStatus { message, observed_generation: resource.generation, conditions: conditions.after };
    (after != before).then(|| StatusUpdate { status: json!(after), events: conditions.news })
}

/// For a resource in a namespace that is no longer watched. Its generation is not known, so none is claimed.
pub fn of_unwatched(kind: Kind, now: Timestamp) -> StatusUpdate {
    let message =
        "the operator no longer watches this namespace; the last spec stays in force, and this status is not updated";
    let problem = SyncError::Waiting("NotWatched", message.into());
    let conditions = Conditions::with_readiness(&[], -1, Some(&problem), now).after;
    let mut status = json!({ "message": message, "observedGeneration": -1, "conditions": conditions });
    if kind == Kind::Check {
        status["state"] = json!(CheckState::Unknown);
    }
    StatusUpdate { status, events: Vec::new() }
}
