//! What tenants ask for by annotating their resources: a probe, an acknowledgement or a test notification.
//!
//! A request is open for as long as the status has no answer with its id. So the API server holds all that a new leader
//! needs to carry on.

mod responder;

use jiff::Timestamp;
use kube::{ResourceExt, api::DynamicObject};
use serde::Deserialize;

pub use self::responder::Responder;
use super::{key::Kind, resource::timestamp};
use crate::{
    model::{IncidentId, text::format_timestamp},
    protocol::incidents::IncidentSummary,
    resources::{
        annotations::{ACKNOWLEDGE, PROBE_REQUESTED, TEST_REQUESTED, request_id},
        crd::{AcknowledgeAnswer, ProbeAnswer, TestAnswer},
    },
};

const NO_INCIDENT: &str = "the check has no open incident";

/// The id of each request that a resource's annotations make.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Requests {
    pub probe: Option<String>,
    pub acknowledge: Option<String>,
    /// When the API server says that the acknowledgement was set, rounded down to a second.
    pub acknowledge_set_at: Option<Timestamp>,
    pub test: Option<String>,
}

/// The fields of a status that answer requests.
#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Answers {
    pub last_probe_request: Option<ProbeAnswer>,
    pub last_acknowledge_request: Option<AcknowledgeAnswer>,
    pub last_test_request: Option<TestAnswer>,
    /// The id of the test that is being sent. It is written first, so that no later leader sends the test again.
    pub running_test_request: Option<String>,
}

impl Requests {
    pub fn of(kind: Kind, object: &DynamicObject) -> Self {
        let id = |name: &str| {
            object.annotations().get(name).filter(|value| !value.is_empty()).map(|value| request_id(value))
        };
        match kind {
            Kind::Check => Self {
                probe: id(PROBE_REQUESTED),
                acknowledge: id(ACKNOWLEDGE),
                acknowledge_set_at: annotation_time(object, ACKNOWLEDGE),
                test: None,
            },
            Kind::Alert => Self { test: id(TEST_REQUESTED), ..Self::default() },
            _ => Self::default(),
        }
    }

    /// The requests that have no answer yet.
    pub fn without_answer(&self, answers: &Answers) -> Self {
        let unless =
            |request: &Option<String>, answered: Option<&String>| request.clone().filter(|id| Some(id) != answered);
        Self {
            probe: unless(&self.probe, answers.last_probe_request.as_ref().map(|answer| &answer.id)),
            acknowledge: unless(&self.acknowledge, answers.last_acknowledge_request.as_ref().map(|answer| &answer.id)),
            acknowledge_set_at: self.acknowledge_set_at,
            test: unless(&self.test, answers.last_test_request.as_ref().map(|answer| &answer.id)),
        }
    }
}

/// The earliest time at which a client that owns the annotation last changed the object.
fn annotation_time(object: &DynamicObject, name: &str) -> Option<Timestamp> {
    let field = format!("f:{name}");
    let owners = object.managed_fields().iter().filter(|entry| {
        entry.fields_v1.as_ref().is_some_and(|fields| fields.0["f:metadata"]["f:annotations"].get(&field).is_some())
    });
    owners.filter_map(|entry| entry.time.clone().map(timestamp)).min()
}

/// What to do about a request to acknowledge, or to take an acknowledgement back.
#[derive(Debug, PartialEq)]
pub enum AcknowledgeDecision {
    CarryOut(IncidentId),
    /// There is nothing to change, as when an earlier leader has done it and could not write the answer.
    AlreadyDone(IncidentId),
    Refuse(String),
}

/// Decides whether a request that was made at `set_at` is for the `open` incident. `shown` is the id in the status.
///
/// The operator may have been away since the request, while one incident ended and another began. The status was not
/// updated in that time, so an incident that it shows is one that the tenant could see, whatever the clocks say.
pub fn decide_acknowledgement(
    open: Option<&IncidentSummary>,
    shown: Option<&str>,
    set_at: Option<Timestamp>,
) -> AcknowledgeDecision {
    let Some(open) = open else { return AcknowledgeDecision::Refuse(NO_INCIDENT.into()) };
    let is_shown = shown == Some(&open.id.to_string());
    if !is_shown && set_at.is_none_or(|set_at| set_at < open.started) {
        let started = format_timestamp(open.started);
        return AcknowledgeDecision::Refuse(format!("incident {} began after the request, at {started}", open.id));
    }
    match (&open.acknowledgement, set_at) {
        (Some(acknowledgement), Some(set_at)) if acknowledgement.at >= set_at => {
            AcknowledgeDecision::AlreadyDone(open.id)
        }
        _ => AcknowledgeDecision::CarryOut(open.id),
    }
}

/// Decides on a request from `set_at` to take back the acknowledgement of the `open` incident. A later one stays.
///
/// `shown` is that incident's acknowledgement in the status, which the tenant could see whatever the clocks say.
pub fn decide_withdrawal(
    open: Option<&IncidentSummary>,
    shown: Option<&str>,
    set_at: Option<Timestamp>,
) -> AcknowledgeDecision {
    let Some(open) = open else { return AcknowledgeDecision::Refuse(NO_INCIDENT.into()) };
    match &open.acknowledgement {
        None => AcknowledgeDecision::AlreadyDone(open.id),
        Some(current) if shown == Some(&current.to_string()) => AcknowledgeDecision::CarryOut(open.id),
        Some(later) if set_at.is_some_and(|set_at| later.at.as_second() > set_at.as_second()) => {
            AcknowledgeDecision::Refuse(format!("incident {} was acknowledged after the request", open.id))
        }
        Some(_) => AcknowledgeDecision::CarryOut(open.id),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::{AcknowledgeDecision::*, *};
    use crate::{fixtures::actor, model::Acknowledgement};

    fn at(second: i64) -> Option<Timestamp> {
        Timestamp::from_second(second).ok()
    }

    #[test]
    fn an_acknowledgement_applies_only_to_the_incident_that_was_open_when_it_was_set() {
        let incident = json!({
            "id": "7kq2m9xd", "check": "shop/home", "labels": {}, "state": "down", "started": at(100), "detail": "",
            "diagnosis": "", "acknowledged": false,
        });
        let mut open: IncidentSummary = serde_json::from_value(incident).unwrap();
        assert_eq!(decide_acknowledgement(Some(&open), None, at(101)), CarryOut(open.id));
        // The API server's clock is behind.
        assert_eq!(decide_acknowledgement(Some(&open), Some("7kq2m9xd"), at(90)), CarryOut(open.id));
        for (open, shown, set_at) in
            [(None, None, at(101)), (Some(&open), Some("00000001"), at(99)), (Some(&open), None, None)]
        {
            assert!(matches!(decide_acknowledgement(open, shown, set_at), Refuse(_)));
        }

        let earlier = Acknowledgement { by: actor("ann"), at: at(110).unwrap(), until: None, note: String::new() };
        open.acknowledgement = Some(earlier.into());
        assert_eq!(decide_acknowledgement(Some(&open), None, at(109)), AlreadyDone(open.id));
        assert_eq!(decide_acknowledgement(Some(&open), None, at(120)), CarryOut(open.id));

        assert_eq!(decide_withdrawal(Some(&open), None, at(110)), CarryOut(open.id));
        assert!(matches!(decide_withdrawal(Some(&open), None, at(109)), Refuse(_)));
        let shown = open.acknowledgement.as_ref().map(ToString::to_string);
        assert_eq!(decide_withdrawal(Some(&open), shown.as_deref(), at(80)), CarryOut(open.id));
    }
}
