//! Alerts that are deleted, replaced or given other receivers during an outage.

use super::*;
use crate::{
    fixtures::alert_with,
    model::{
        ChannelSpec, Period,
        alert::{PagerDutySpec, SmtpSpec},
    },
};

fn pager(name: &str, routing_key: &str) -> Alert {
    alert_with(name, ChannelSpec::PagerDuty(PagerDutySpec { routing_key: routing_key.into(), url: String::new() }))
}

/// A cluster whose pager has been notified that the shop is down.
fn paged() -> Cluster {
    let mut cluster = Cluster::with(&["shop"], &[]);
    cluster.put_alert(pager("pager", "old"));
    cluster.decide("shop", Down);
    cluster.now += SignedDuration::from_secs(60);
    cluster.apply(Command::FireTimers).unwrap();
    assert_eq!(deliver(&mut cluster), ["old DOWN"]);
    cluster
}

/// Delivers all queued notifications, and returns the routing key and the verb of each.
fn deliver(cluster: &mut Cluster) -> Vec<String> {
    let state = &cluster.state;
    let of_channel = |alert| {
        let ChannelSpec::PagerDuty(spec) = &*state.alert_for_channel(alert).unwrap().item.spec else {
            panic!("every alert here is a pager")
        };
        let routing_key = spec.routing_key.expose();
        state.outbox.queue(alert).map(move |notification| format!("{routing_key} {}", notification.verb()))
    };
    let delivered = state.outbox.alerts_with_pending().flat_map(of_channel).collect();
    cluster.deliver();
    assert!(cluster.state.retired_alerts.is_empty(), "an old credential is kept");
    delivered
}

#[test]
fn a_new_receiver_gets_the_outage_at_once_and_the_old_one_has_it_closed() {
    let mut cluster = paged();
    cluster.put_alert(Alert { recovery_delay: Some(Period::seconds(0)), ..pager("pager", "new") });
    assert_eq!(deliver(&mut cluster), ["new DOWN", "old CLOSED"]);
    cluster.decide("shop", Up);
    assert_eq!(deliver(&mut cluster), ["new RECOVERED"]);
    assert_eq!(cluster.state.outbox.tracked_checks().count(), 0);
}

#[test]
fn a_deleted_alert_resolves_what_it_opened_even_if_it_was_disabled() {
    for disabled in [false, true] {
        let mut cluster = paged();
        cluster.put_alert(Alert { disabled, ..pager("pager", "old") });
        cluster.mutate(Mutation::RemoveAlert("pager".into())).unwrap();
        assert_eq!(deliver(&mut cluster), ["old CLOSED"]);
    }
}

#[test]
fn an_edit_that_keeps_the_receiver_repeats_nothing() {
    let mut cluster = paged();
    cluster.put_alert(Alert { id: "another".into(), subject_template: "x".into(), ..pager("pager", "old") });
    assert_eq!(deliver(&mut cluster), [""; 0]);
}

#[test]
fn an_alert_that_takes_the_place_of_another_takes_over_its_incident() {
    let mut cluster = paged();
    let successor = Alert { recovery_delay: Some(Period::seconds(0)), ..pager("renamed", "old") };
    let alerts = vec![Change::Remove { id: "id-pager".into() }, Change::Create(successor.into())];
    cluster.mutate(Mutation::ReplaceConfig { base_version: 99, diff: Diff { alerts, ..Diff::default() } }).unwrap();
    assert_eq!(deliver(&mut cluster), [""; 0]);
    cluster.decide("shop", Up);
    assert_eq!(deliver(&mut cluster), ["old RECOVERED"]);
}

#[test]
fn a_pending_recovery_goes_only_to_the_receiver_that_was_notified_of_the_outage() {
    let mut cluster = paged();
    cluster.decide("shop", Up);
    cluster.put_alert(pager("pager", "new"));
    assert_eq!(deliver(&mut cluster), ["old CLOSED"]);
    assert_eq!(cluster.state.outbox.tracked_checks().count(), 0);
}

#[test]
fn what_was_never_delivered_goes_to_the_new_receiver_whatever_the_old_one_answers() {
    let mut cluster = Cluster::with(&["shop"], &[]);
    let without_delay = |key| Alert {
        delay: Some(Period::seconds(0)),
        recovery_delay: Some(Period::seconds(0)),
        ..pager("pager", key)
    };
    cluster.put_alert(without_delay("old"));
    cluster.decide("shop", Down);
    cluster.decide("shop", Up);
    cluster.put_alert(without_delay("new"));
    let late =
        Command::DeliveryResult { alert: ItemKey(1), ids: vec![1], state: DeliveryState::Sent, detail: String::new() };
    cluster.apply(late).unwrap();
    assert_eq!(deliver(&mut cluster), ["new DOWN", "new RECOVERED", "old CLOSED"]);
}

#[test]
fn a_pending_closing_cannot_resolve_an_incident_that_was_reopened() {
    let mut cluster = paged();
    cluster.put_alert(pager("pager", "new"));
    cluster.put_alert(pager("pager", "old"));
    assert_eq!(deliver(&mut cluster), ["old DOWN", "new CLOSED"]);
}

#[test]
fn adding_a_recipient_repeats_open_outages_and_keeps_pending_recoveries() {
    let mail = |to: &[&str]| {
        let to = to.iter().map(|address| address.to_string()).collect();
        alert_with("mail", ChannelSpec::Smtp(SmtpSpec { to, ..SmtpSpec::default() }))
    };
    let mut cluster = Cluster::with(&["shop", "bank"], &[]);
    cluster.put_alert(mail(&["a"]));
    cluster.set_health("shop", Down);
    cluster.set_health("bank", Down);
    cluster.decide("shop", Up);
    cluster.put_alert(mail(&["a", "b"]));
    assert_eq!(cluster.deliver(), ["mail: shop up", "mail: bank down"]);
}

#[test]
fn a_tenants_new_receiver_gets_nothing_that_was_queued_about_another_namespace() {
    let mut cluster = Cluster::with(&["bank/web"], &[]);
    let at_once = |routing_key| Alert { delay: Some(Period::seconds(0)), ..pager("shop/pager", routing_key) };
    cluster.put_alert(at_once("platform"));
    cluster.decide("bank/web", Down);
    cluster.put_alert(Alert { namespace_only: true, ..at_once("platform") });
    cluster.put_alert(Alert { namespace_only: true, ..at_once("tenant") });
    let delivered = deliver(&mut cluster);
    assert!(delivered.iter().all(|line| line.starts_with("platform")), "{delivered:?}");
}
