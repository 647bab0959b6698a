//! Tests of what the record of an incident says, and of what an acknowledgement stops.

use super::*;
use crate::{
    engine::{
        incidents::{IncidentAction, IncidentRecord, IncidentUpdate},
        verdict::Failure,
    },
    fixtures::{actor, alert_of_kind, vote},
    model::{
        AlertKind,
        Health::{Degraded, Unknown},
        IncidentId, Outcome, Period, Reason, Scope, Selector,
    },
    protocol::incidents::{IncidentDetails, IncidentFilter, IncidentList, IncidentTarget, find_incident},
};

const NOTHING: [&str; 0] = [];

impl Cluster {
    /// `chat` reminds every minute, and `boss` has a delay of five.
    fn with_escalation() -> Self {
        let mut cluster = Self::with(&["shop"], &[]);
        cluster.put_alert(Alert { remind_every: Period::seconds(60), ..alert("chat") });
        cluster.put_alert(Alert { delay: Some(Period::seconds(300)), ..alert("boss") });
        cluster
    }

    fn incident(&self, reference: &str) -> Arc<IncidentRecord> {
        find_incident(&self.state, reference, &Scope::All).unwrap().clone()
    }

    fn timeline(&self, reference: &str) -> Vec<String> {
        let details = IncidentDetails::of(&self.state, &self.incident(reference));
        details.timeline.iter().map(|entry| entry.event.to_string()).collect()
    }

    fn act_on(&mut self, id: IncidentId, action: IncidentAction) -> ApplyResult {
        self.mutate(Mutation::UpdateIncidents(IncidentUpdate { incidents: vec![id], action, by: actor("alice") }))
    }

    /// Acknowledges the incident of `shop`, and delivers what is then queued.
    fn acknowledge(&mut self, seconds: Option<u64>) -> Vec<String> {
        let action = IncidentAction::Acknowledge { duration: seconds.map(Period::seconds), note: String::new() };
        self.act_on(self.incident("shop").id, action).unwrap();
        self.deliver()
    }

    fn fail_shop(&mut self, reason: Reason, detail: &str, error_body: &str) {
        let check = self.state.config.checks.key_by_name("shop").unwrap();
        let revision = self.state.config.checks.get(check).unwrap().revision;
        let failure = Some(Box::new(Failure { reason, error_body: error_body.into(), rate: None }));
        let votes = vec![vote("a", Outcome::fail(detail))];
        self.apply(Command::Decide(vec![Decision { check, revision, health: Down, votes, failure }])).unwrap();
    }

    /// The key of an alert, and its oldest queued notification.
    fn next_for(&self, alert: &str) -> (ItemKey, Arc<Notification>) {
        let key = self.state.config.alerts.key_by_name(alert).unwrap();
        (key, self.state.outbox.queue(key).next().unwrap().clone())
    }
}

#[test]
fn one_incident_lasts_from_leaving_up_until_up_again() {
    let mut cluster = Cluster::with(&["shop"], &[]);
    for health in [Up, Unknown, Up] {
        cluster.decide("shop", health);
    }
    assert_eq!(cluster.state.incidents, Default::default());
    for health in [Degraded, Down, Unknown, Degraded, Up] {
        cluster.decide("shop", health);
    }
    let expected = ["opened: degraded", "changed: down", "changed: unknown", "changed: degraded", "closed: recovered"];
    assert_eq!(cluster.timeline("shop"), expected);
    let first = cluster.incident("shop");
    assert_eq!(first.worst, Down);
    cluster.decide("shop", Down);
    assert_ne!(cluster.incident("shop").id, first.id);
    assert_eq!(cluster.timeline(&first.id.to_string()), expected);
}

#[test]
fn an_incident_that_has_ended_gives_the_cause_of_its_worst_state() {
    let mut cluster = Cluster::with(&["shop"], &[]);
    cluster.fail_shop(Reason::Status, "status 503", "");
    cluster.decide("shop", Degraded);
    cluster.decide("shop", Up);
    let summary = IncidentDetails::of(&cluster.state, &cluster.incident("shop")).summary;
    assert_eq!((summary.state, summary.reason, &*summary.detail), (Down, Some(Reason::Status), "status 503"));
}

#[test]
fn a_new_reason_is_recorded_and_a_varying_measurement_is_not() {
    let mut cluster = Cluster::with(&["shop"], &[]);
    cluster.fail_shop(Reason::Status, "status 500", "no database");
    cluster.fail_shop(Reason::Status, "status 503", "overloaded");
    cluster.fail_shop(Reason::Loss, "3 of 5 lost", "");
    cluster.fail_shop(Reason::Loss, "4 of 5 lost", "");
    let expected = [
        "opened: down (status), status 500",
        "changed: down (status), status 503",
        "changed: down (loss), 3 of 5 lost",
    ];
    assert_eq!(cluster.timeline("shop"), expected);
    assert_eq!(cluster.incident("shop").error_body, "overloaded");
}

#[test]
fn the_timeline_says_once_what_holds_each_notification_back() {
    let mut cluster = Cluster::with(&["db"], &["chat"]);
    cluster.depend("shop", "db").unwrap();
    cluster.decide("shop", Down);
    cluster.decide("db", Down);
    cluster.wait(100);
    cluster.silence(&["shop"], 10);
    cluster.put_alert(alert("chat"));
    cluster.wait(10);
    let expected = [
        "opened: down",
        "DOWN to chat: waiting for probes that show whether a dependency is the cause",
        "DOWN to chat: suppressed by the dependency db, which is down",
        "DOWN to chat: suppressed by the silence s",
        "DOWN to chat: suppressed by the dependency db, which is down",
    ];
    assert_eq!(cluster.timeline("shop"), expected);
}

#[test]
fn a_failing_notification_is_recorded_once_however_often_it_is_retried() {
    let mut cluster = Cluster::with(&["shop"], &["chat"]);
    cluster.decide("shop", Down);
    assert_eq!(cluster.timeline("shop")[1..], ["DOWN to chat: queued"]);
    let (alert, down) = cluster.next_for("chat");
    assert!(cluster.state.outbox.is_first_failure(alert, &down));
    for _ in 0..2 {
        cluster.apply(Command::DeliveryFailing { alert, ids: vec![down.id], error: "HTTP 500".into() }).unwrap();
        assert!(!cluster.state.outbox.is_first_failure(alert, &down));
    }
    let state = DeliveryState::Failed;
    cluster.apply(Command::DeliveryResult { alert, ids: vec![down.id], state, detail: "HTTP 502".into() }).unwrap();
    cluster.deliver();
    let expected = [
        "DOWN to chat: failing, and will be retried: HTTP 500",
        "DOWN to chat: given up: HTTP 502",
        "DOWN to chat: sent",
    ];
    assert_eq!(cluster.timeline("shop")[1..], expected);
}

#[test]
fn an_acknowledgement_stops_reminders_and_delayed_alerts_but_not_the_recovery() {
    let mut cluster = Cluster::with_escalation();
    cluster.set_health("shop", Down);
    assert_eq!([cluster.wait(60), cluster.wait(60)], [["chat: shop reminder"]; 2]);
    assert_eq!(cluster.acknowledge(None), ["chat: shop acknowledged"]);
    assert_eq!(cluster.wait(3600), NOTHING);
    assert_eq!(cluster.set_health("shop", Up), ["chat: shop up"]);
    let expected = [
        "opened: down",
        "DOWN to boss: waiting for its delay, until 1970-01-01T00:05:00Z",
        "DOWN to chat: sent",
        "still DOWN to chat: sent 2 times, last at this time",
        "acknowledged by alice on a",
        "DOWN to boss: suppressed by the acknowledgement of alice",
        "ACKNOWLEDGED to chat: sent",
        "closed: recovered",
        "RECOVERED to chat: sent",
    ];
    assert_eq!(cluster.timeline("shop"), expected);

    assert_eq!(cluster.set_health("shop", Down), ["chat: shop down"]);
    assert_eq!(cluster.wait(300), ["chat: shop reminder", "boss: shop down"]);
}

#[test]
fn the_escalation_goes_on_when_an_acknowledgement_expires_even_if_the_clock_is_set_back() {
    let mut cluster = Cluster::with_escalation();
    cluster.set_health("shop", Down);
    cluster.acknowledge(Some(600));
    assert_eq!(cluster.wait(-86_400), NOTHING);
    assert_eq!(cluster.wait(599), NOTHING);
    assert_eq!(cluster.wait(1), ["chat: shop reminder", "boss: shop down"]);
    assert!(cluster.timeline("shop").contains(&"acknowledgement expired".into()));
    assert_eq!(cluster.wait(59), NOTHING);
}

#[test]
fn a_withdrawn_acknowledgement_is_announced_and_leaves_a_delay_running() {
    let mut cluster = Cluster::with_escalation();
    cluster.set_health("shop", Down);
    let id = cluster.incident("shop").id;
    assert!(cluster.act_on(id, IncidentAction::Unacknowledge).unwrap_err().message.contains("not acknowledged"));
    cluster.acknowledge(None);
    cluster.wait(290);
    cluster.act_on(id, IncidentAction::Unacknowledge).unwrap();
    assert_eq!(cluster.deliver(), ["chat: shop reminder"]);
    assert_eq!(cluster.wait(10), ["boss: shop down"]);
}

#[test]
fn only_a_state_worse_than_the_acknowledged_one_ends_an_acknowledgement() {
    let mut cluster = Cluster::with_escalation();
    cluster.set_health("shop", Degraded);
    cluster.acknowledge(None);
    cluster.wait(300);
    assert_eq!(cluster.set_health("shop", Down), ["chat: shop down", "boss: shop down"]);
    assert_eq!(cluster.acknowledge(None), ["chat: shop acknowledged", "boss: shop acknowledged"]);
    for health in [Unknown, Down, Degraded] {
        cluster.set_health("shop", health);
    }
    assert!(cluster.incident("shop").acknowledged.is_some());
    assert!(cluster.set_health("shop", Down).contains(&"chat: shop down".to_owned()));
    assert_eq!(cluster.incident("shop").acknowledged, None);
}

#[test]
fn an_acknowledgement_expires_while_the_state_is_unknown_and_no_alert_applies() {
    let mut cluster = Cluster::with(&["shop"], &[]);
    cluster.decide("shop", Down);
    cluster.acknowledge(Some(10));
    cluster.decide("shop", Unknown);
    cluster.wait(10);
    assert_eq!(cluster.incident("shop").acknowledged, None);
}

#[test]
fn a_late_acknowledgement_does_not_apply_to_the_next_outage() {
    let mut cluster = Cluster::with(&["shop"], &[]);
    cluster.decide("shop", Down);
    let first = cluster.incident("shop").id;
    cluster.decide("shop", Up);
    cluster.decide("shop", Down);
    let refusal = cluster.act_on(first, IncidentAction::Acknowledge { duration: None, note: String::new() });
    let second = cluster.incident("shop");
    assert!(refusal.unwrap_err().message.ends_with(&format!("the open incident of shop is {}", second.id)));
    assert_eq!(second.acknowledged, None);
    cluster.act_on(first, IncidentAction::Note("it was the cache".into())).unwrap();
}

#[test]
fn alertmanager_is_refreshed_during_an_acknowledgement_and_an_old_webhook_template_is_left_alone() {
    let mut cluster = Cluster::with(&["shop"], &[]);
    cluster.put_alert(alert_of_kind("am", AlertKind::Alertmanager));
    for (name, body) in [("old", r#"{"up": {{ne .Verb "DOWN"}}}"#), ("new", "{{.Acknowledged}}"), ("plain", "")] {
        cluster.put_alert(Alert { body_template: body.into(), ..alert_of_kind(name, AlertKind::Webhook) });
    }
    assert_eq!(cluster.set_health("shop", Down).len(), 4);
    assert_eq!(cluster.acknowledge(None), ["am: shop reminder", "new: shop acknowledged", "plain: shop acknowledged"]);
    assert_eq!([cluster.wait(60), cluster.wait(60)], [["am: shop reminder"]; 2]);
    assert!(!cluster.timeline("shop").iter().any(|line| line.starts_with("still")));
}

#[test]
fn an_outage_within_a_recovery_delay_keeps_the_id_that_the_alert_knows_and_is_not_acknowledged() {
    let mut cluster = Cluster::with(&["shop"], &[]);
    cluster.put_alert(Alert { recovery_delay: Some(Period::seconds(60)), ..alert("chat") });
    cluster.set_health("shop", Down);
    let first = cluster.incident("shop").id;
    cluster.acknowledge(None);
    assert_eq!(cluster.set_health("shop", Up), NOTHING);
    cluster.wait(10);
    assert_eq!(cluster.set_health("shop", Down), ["chat: shop reminder"]);
    let expected = [
        "opened: down".into(),
        format!("DOWN to chat: not repeated, because incident {first} is still open there"),
        "still DOWN to chat: sent".into(),
    ];
    assert_eq!(cluster.timeline("shop"), expected);
    cluster.decide("shop", Up);
    cluster.now += SignedDuration::from_secs(60);
    cluster.apply(Command::FireTimers).unwrap();
    assert_eq!(cluster.next_for("chat").1.incident.id, Some(first));
}

#[test]
fn a_recovery_has_the_id_of_its_down_even_if_the_outages_between_them_were_dropped_from_the_queue() {
    let mut cluster = Cluster::with(&["shop"], &["chat"]);
    for health in [Down, Up, Down, Up, Down, Up] {
        cluster.decide("shop", health);
    }
    let (alert, _) = cluster.next_for("chat");
    let ids = Vec::from_iter(cluster.state.outbox.queue(alert).map(|notification| notification.incident.id));
    let last = Some(cluster.incident("shop").id);
    assert_eq!(ids, [ids[0], ids[0], last, last]);
    assert_ne!(ids[0], last);
}

#[test]
fn a_restore_adds_the_incidents_of_a_backup_and_a_later_backup_completes_them() {
    let restore = |new: &mut Cluster, old: &Cluster| {
        for part in old.state.records(Some(old.now)).into_parts() {
            new.mutate(Mutation::RestoreRecords(Box::new(part))).unwrap();
        }
    };
    let mut old = Cluster::with(&["shop"], &[]);
    old.decide("shop", Down);
    let id = old.incident("shop").id;
    old.act_on(id, IncidentAction::Note("the cache".into())).unwrap();

    let mut new = Cluster::with(&["other", "shop"], &[]);
    restore(&mut new, &old);
    let start = ["opened: down", "note by alice on a: the cache"];
    assert_eq!(new.timeline("shop"), [start[0], start[1], "closed: still open when the backup was taken"]);
    assert!(find_incident(&new.state, "other", &Scope::All).is_err());

    let earlier = old.state.records(Some(old.now));
    old.now += SignedDuration::from_mins(1);
    old.decide("shop", Up);
    restore(&mut new, &old);
    let completed = new.state.incidents.clone();
    assert_eq!(new.timeline(&id.to_string()), [start[0], start[1], "closed: recovered"]);
    new.mutate(Mutation::RestoreRecords(Box::new(earlier))).unwrap();
    restore(&mut new, &old);
    assert_eq!(new.state.incidents, completed);
}

#[test]
fn an_incident_can_be_found_by_name_and_labels_after_its_check_is_removed() {
    let mut cluster = Cluster::with(&["other"], &["chat"]);
    let shop = Check { labels: [("team".into(), "web".into())].into(), ..check("shop") };
    cluster.put_check(shop.clone());
    cluster.decide("other", Down);
    cluster.set_health("shop", Down);
    cluster.put_check(Check { disabled: true, ..shop.clone() });
    assert_eq!(cluster.timeline("shop")[2..], ["closed: the check was disabled", "CLOSED to chat: queued"]);
    cluster.put_check(shop);
    cluster.set_health("shop", Down);

    let selector: Selector = "team=web".parse().unwrap();
    let target = IncidentTarget::Matching(selector.clone());
    let acknowledge = IncidentAction::Acknowledge { duration: None, note: String::new() };
    assert_eq!(
        target.resolve(&cluster.state, &acknowledge, &[], &Default::default()),
        Ok(vec![cluster.incident("shop").id])
    );
    assert!(target.resolve(&cluster.state, &IncidentAction::Unacknowledge, &[], &Default::default()).is_err());

    cluster.mutate(Mutation::RemoveCheck("shop".into())).unwrap();
    assert_eq!(cluster.timeline("shop")[2], "closed: the check was removed");
    let list = |filter| {
        let list = IncidentList::of(&cluster.state, &IncidentFilter { limit: 2, ..filter }).unwrap();
        (Vec::from_iter(list.incidents.into_iter().map(|incident| incident.check)).join(" "), list.total)
    };
    assert_eq!(list(IncidentFilter::default()), ("other shop".into(), 3));
    assert_eq!(list(IncidentFilter { selector, ..Default::default() }), ("shop shop".into(), 2));
    assert_eq!(list(IncidentFilter { check: Some("shop".into()), ..Default::default() }).1, 2);
    assert_eq!(list(IncidentFilter { only_open: true, ..Default::default() }), ("other".into(), 1));
    assert_eq!(list(IncidentFilter { since: Some(Timestamp::MAX), ..Default::default() }).1, 1);
}

#[test]
fn an_outage_gets_its_incident_when_the_level_rises() {
    let mut cluster = Cluster::at_level(FeatureLevel::V1, &["shop"], &["chat"]);
    cluster.set_health("shop", Degraded);
    cluster.wait(60);
    cluster.set_health("shop", Down);
    assert_eq!(cluster.state.incidents, Default::default());
    assert!(find_incident(&cluster.state, "shop", &Scope::All).unwrap_err().message.contains("feature level 2"));

    cluster.wait(60);
    cluster.apply(Command::RaiseLevel(FeatureLevel::V2)).unwrap();
    let incident = cluster.incident("shop");
    assert_eq!(incident.started, Timestamp::UNIX_EPOCH);
    cluster.fail_shop(Reason::Status, &incident.condition.detail, "");
    assert_eq!(cluster.timeline("shop")[1..], ["DOWN to chat: sent"]);
    assert_eq!(cluster.acknowledge(None), ["chat: shop acknowledged"]);
    cluster.decide("shop", Up);
    assert_eq!(cluster.next_for("chat").1.incident.id, Some(incident.id));
}

#[test]
fn a_cluster_that_is_rolled_back_to_level_1_repeats_no_id_of_a_notification() {
    let mut cluster = Cluster::at_level(FeatureLevel::V1, &["shop"], &["chat"]);
    cluster.state.leader = Some(LeaderChange { node: node("a"), term: 1, reason: String::new(), at: cluster.now });
    let copy = cluster.state.clone();
    let mut next_id = |is_upgraded: bool| {
        cluster.state = copy.clone();
        cluster.wait(60);
        if is_upgraded {
            cluster.apply(Command::RaiseLevel(FeatureLevel::V2)).unwrap();
        }
        cluster.decide("shop", Down);
        cluster.next_for("chat").1.id
    };
    let (upgraded, rolled_back, upgraded_again) = (next_id(true), next_id(false), next_id(true));
    assert!(rolled_back + 10_000 < upgraded && upgraded + 10_000 < upgraded_again);
}

impl Cluster {
    fn diagnose(&mut self, text: &str) {
        let check = self.state.config.checks.key_by_name("shop").unwrap();
        self.apply(Command::Diagnose(CheckDiagnosis { check, text: text.into(), may_remind: true })).unwrap();
    }

    fn queued_diagnoses(&self) -> Vec<String> {
        let outbox = &self.state.outbox;
        outbox.alerts_with_pending().flat_map(|alert| outbox.queue(alert)).map(|it| it.diagnosis.clone()).collect()
    }
}

#[test]
fn an_early_diagnosis_is_in_the_first_notification_unless_it_is_old() {
    for (seconds, expected) in [(5, "no ready endpoints"), (21, "")] {
        let mut cluster = Cluster::with(&["shop"], &["chat"]);
        cluster.diagnose("no ready endpoints");
        cluster.wait(seconds);
        cluster.decide("shop", Down);
        assert_eq!(cluster.queued_diagnoses(), [expected]);
    }
}

#[test]
fn a_late_diagnosis_is_sent_once_to_the_alerts_that_would_show_it() {
    let mut cluster = Cluster::with_escalation();
    cluster.put_alert(Alert { body_template: "{{.Verb}}".into(), ..alert("terse") });
    assert_eq!(cluster.set_health("shop", Down), ["chat: shop down", "terse: shop down"]);
    cluster.diagnose("1 of 4 pods answers 500");
    assert_eq!(cluster.queued_diagnoses(), ["1 of 4 pods answers 500"]);
    assert_eq!(cluster.deliver(), ["chat: shop reminder"]);

    cluster.diagnose("2 of 4 pods answer 500");
    assert_eq!(cluster.deliver(), NOTHING);
    assert_eq!(cluster.timeline("shop").last().unwrap(), "diagnosis: 2 of 4 pods answer 500");
    // The delayed alert's first notification has the diagnosis, so it needs no reminder.
    assert_eq!(cluster.wait(300), ["chat: shop reminder", "boss: shop down"]);
    assert_eq!(cluster.wait(1), NOTHING);
}
