//! Tests of the statuses and Events that resources get.

use jiff::{SignedDuration, Timestamp};
use serde_json::json;

use super::http_check;
use crate::{
    fixtures::vote,
    model::{CheckKind, Labels, Manager, Outcome, VoteCount},
    operator::{
        key::Kind,
        resource::Resource,
        states::RunningCheck,
        status::{self, CheckInputs, StatusUpdate},
    },
    protocol::status::CheckStatus,
};

/// A check whose only vote is `outcome`.
pub fn running(resource: &Resource, outcome: Outcome) -> RunningCheck {
    let state = outcome.health();
    let votes = [vote("qu-0", outcome)];
    let status = CheckStatus {
        id: resource.uid.clone(),
        name: resource.key.item_name(),
        kind: CheckKind::Http,
        target: String::new(),
        disabled: false,
        labels: Labels::new(),
        managed_by: Some(Manager::Kubernetes),
        state,
        since: None,
        count: VoteCount::of(&votes),
        votes: votes.iter().map(Into::into).collect(),
        alerts: Vec::new(),
        silenced_by: Vec::new(),
        inhibited_by: None,
        incident_id: None,
        acknowledged: false,
        acknowledgement: None,
        job: None,
    };
    RunningCheck { status, incidents: Default::default() }
}

/// Computes the status for a check whose only vote is `outcome`, and stores it in the resource.
fn observe(resource: &mut Resource, outcome: Outcome, minute: i64) -> Option<StatusUpdate> {
    let running = running(resource, outcome);
    let now = Timestamp::UNIX_EPOCH + SignedDuration::from_mins(minute);
    let update = status::of_check(resource, &CheckInputs { running: Some(&running), ..CheckInputs::default() }, now)?;
    resource.status = update.status.to_string();
    Some(update)
}

fn event_reasons(update: &StatusUpdate) -> Vec<&str> {
    update.events.iter().map(|event| event.reason.as_str()).collect()
}

#[test]
fn a_status_is_written_only_when_it_changes_and_each_condition_keeps_its_own_time() {
    let resource = &mut http_check("a");
    assert!(observe(resource, Outcome::Pass, 1).unwrap().events.is_empty());
    assert!(observe(resource, Outcome::Pass, 2).is_none());

    let down = observe(resource, Outcome::fail("status 503"), 3).unwrap();
    assert_eq!(event_reasons(&down), ["Down"]);
    assert_eq!(down.status["message"], "0/1 OK, status 503");
    let condition = |index: usize| {
        ["type", "status", "lastTransitionTime"].map(|field| down.status["conditions"][index][field].clone())
    };
    assert_eq!(condition(0), ["Ready", "True", "1970-01-01T00:01:00Z"]);
    assert_eq!(condition(1), ["Up", "False", "1970-01-01T00:03:00Z"]);

    assert_eq!(event_reasons(&observe(resource, Outcome::Pass, 4).unwrap()), ["Up"]);
}

#[test]
fn a_degraded_check_gets_an_event_although_it_stays_up() {
    let resource = &mut http_check("a");
    observe(resource, Outcome::Pass, 1).unwrap();
    let degraded = observe(resource, Outcome::degraded("slow"), 2).unwrap();
    assert_eq!(event_reasons(&degraded), ["Degraded"]);
    assert_eq!(degraded.status["conditions"][1]["status"], "True");
    assert_eq!(event_reasons(&observe(resource, Outcome::Pass, 3).unwrap()), ["Up"]);
}

#[test]
fn a_reference_to_a_missing_alert_gets_one_event() {
    let spec = json!({ "type": "http", "target": "http://shop.test/", "alertRefs": [{ "name": "pagr" }] });
    let resource = &mut super::resource(Kind::Check, "a", spec);
    let mut suspended = running(resource, Outcome::Pass);
    suspended.status.disabled = true;
    let inputs = CheckInputs { running: Some(&suspended), ..CheckInputs::default() };
    resource.status = status::of_check(resource, &inputs, Timestamp::UNIX_EPOCH).unwrap().status.to_string();

    let first = observe(resource, Outcome::Pass, 1).unwrap();
    assert_eq!(event_reasons(&first), ["AlertNotFound"]);
    assert_eq!(first.events[0].message, "alertRefs: missing, suspended or not shared: shop/pagr");
    assert_eq!(event_reasons(&observe(resource, Outcome::fail("status 503"), 2).unwrap()), ["Down"]);
}
