//! Tests of the limits and the ids. `state/tests/incidents.rs` tests what a timeline says.

use std::collections::BTreeSet;

use super::*;
use crate::{
    fixtures::{actor, check},
    model::{Health, Reason},
};

const AT: Timestamp = Timestamp::UNIX_EPOCH;

fn failure<'a>(detail: &str, error_body: &'a str) -> Observation<'a> {
    let condition = Condition { state: Health::Down, reason: Some(Reason::Status), detail: detail.into() };
    Observation { condition, error_body, is_partial_outage: false, at: AT }
}

fn start(incidents: &mut Incidents, key: u64, observation: Observation<'_>) -> IncidentId {
    incidents.start(ItemKey(key), "shop", observation, RaftId(1));
    incidents.open_for(ItemKey(key)).unwrap().id
}

fn note(incidents: &mut Incidents, id: IncidentId) -> Result<ItemKey, Invalid> {
    incidents.act(id, &IncidentAction::Note("looking".into()), &actor("alice"), AT, LogicalTime::default())
}

fn assert_usage_is_exact(incidents: &Incidents) {
    let mut usage = Usage::default();
    incidents.records.values().for_each(|record| usage.add(record));
    assert_eq!(usage, incidents.usage);
    assert_eq!(incidents.records.len(), incidents.open.len() + incidents.closed.len());
}

#[test]
fn ids_differ_between_outages_between_clusters_and_after_a_rollback() {
    let mut ids = BTreeSet::new();
    for (founder, second) in [(1, 0), (2, 0), (1, 1)] {
        let mut incidents = Incidents::default();
        ids.extend((0..1000).map(|_| incidents.new_id(RaftId(founder), Timestamp::from_second(second).unwrap())));
    }
    assert_eq!(ids.len(), 3000);
}

#[test]
fn a_full_timeline_keeps_its_start_its_notes_and_its_latest_entries() {
    let mut incidents = Incidents::default();
    let id = start(&mut incidents, 1, failure("first", ""));
    note(&mut incidents, id).unwrap();
    for number in 1..=300 {
        incidents.observe(id, failure(&format!("status {number}"), ""));
    }
    let record = incidents.get(id).unwrap();
    let lines = [0, 1, 2, 100].map(|index| record.timeline[index].event.to_string());
    let expected = [
        "opened: down (status), first",
        "note by alice on a: looking",
        "changed: down (status), status 202",
        "changed: down (status), status 300",
    ];
    assert_eq!(lines, expected);
    assert_eq!((record.timeline.len(), record.omitted), (101, 201));
    assert_usage_is_exact(&incidents);
}

#[test]
fn a_check_that_is_down_again_stays_acknowledged_only_within_a_partial_outage() {
    for (first, is_partial_outage, stays) in
        [(Health::Down, true, true), (Health::Down, false, false), (Health::Degraded, true, false)]
    {
        let in_state = |state| {
            let down = failure("", "");
            Observation { condition: Condition { state, ..down.condition }, is_partial_outage, ..down }
        };
        let mut incidents = Incidents::default();
        let id = start(&mut incidents, 1, in_state(first));
        let acknowledge = IncidentAction::Acknowledge { duration: None, note: String::new() };
        incidents.act(id, &acknowledge, &actor("alice"), AT, LogicalTime::default()).unwrap();
        incidents.observe(id, in_state(Health::Degraded));
        incidents.observe(id, in_state(Health::Down));
        assert_eq!(incidents.get(id).unwrap().acknowledged.is_some(), stays, "{first}, {is_partial_outage}");
    }
}

#[test]
fn notes_are_refused_at_their_limits() {
    let mut incidents = Incidents::default();
    for key in 0..MAX_NOTES_IN_OPEN_INCIDENTS / MAX_NOTES_PER_INCIDENT {
        let id = start(&mut incidents, key as u64, failure("", ""));
        (0..MAX_NOTES_PER_INCIDENT).for_each(|_| assert!(note(&mut incidents, id).is_ok()));
        assert!(note(&mut incidents, id).unwrap_err().to_string().contains("has 50 notes"));
    }
    let id = start(&mut incidents, 1000, failure("", ""));
    assert!(note(&mut incidents, id).unwrap_err().to_string().contains("2000 notes in all"));
}

#[test]
fn an_error_body_is_cut_between_characters_and_outlasts_a_failure_without_one() {
    let mut incidents = Incidents::default();
    let id = start(&mut incidents, 1, failure("status 500", &"東".repeat(1000)));
    incidents.observe(id, failure("timeout", ""));
    assert_eq!(incidents.get(id).unwrap().error_body, "東".repeat(682));
}

#[test]
fn a_mass_outage_gets_brief_records_and_leaves_a_bounded_number() {
    const CHECKS: u64 = 20_000;
    let mut incidents = Incidents::default();
    let detail = "d".repeat(300);
    let body = "b".repeat(2048);
    let ids: Vec<IncidentId> = (0..CHECKS).map(|key| start(&mut incidents, key, failure(&detail, &body))).collect();
    for id in &ids {
        for alert in ["chat", "mail", "pager", "hook"] {
            incidents.record_notification(*id, alert, "DOWN", NotificationStatus::Sent { times: 1 }, AT);
        }
    }
    assert_eq!(incidents.open().count(), CHECKS as usize);
    assert_eq!(incidents.get(ids[0]).unwrap().error_body, body);
    let stored = serde_json::to_vec(&incidents).unwrap();
    assert!(stored.len() < MAX_FULL_OPEN_BYTES + CHECKS as usize * 800, "{}", stored.len());
    assert_eq!(serde_json::from_slice::<Incidents>(&stored).unwrap(), incidents);

    let shop = check("shop");
    (0..CHECKS).for_each(|key| incidents.close(ItemKey(key), &shop, Resolution::Recovered, AT));
    assert_eq!(incidents.closed().count(), MAX_CLOSED_INCIDENTS);
    assert_eq!(incidents.closed().next().map(|record| record.id), ids.last().copied());
    assert!(incidents.usage.closed_bytes <= MAX_CLOSED_BYTES);
    assert_usage_is_exact(&incidents);
}

#[test]
fn bad_notes_and_durations_are_refused() {
    let acknowledge = |seconds, note: &str| IncidentAction::Acknowledge {
        duration: Some(crate::model::Period::seconds(seconds)),
        note: note.into(),
    };
    for (action, error) in [
        (acknowledge(0, ""), "from 1s to 720h"),
        (acknowledge(721 * 3600, ""), "from 1s to 720h"),
        (acknowledge(60, "two\nlines"), "control character"),
        (acknowledge(60, &"x".repeat(501)), "the limit is 500"),
        (IncidentAction::Note(" ".into()), "empty"),
        (IncidentAction::Note("\u{1b}[2J".into()), "control character"),
    ] {
        assert!(action.validate().unwrap_err().to_string().contains(error), "{action:?}");
    }
    assert_eq!(IncidentAction::Note("two\nlines".into()).validate(), Ok(()));
}
