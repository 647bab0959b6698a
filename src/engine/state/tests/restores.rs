//! Outages that were notified before a backup, in every order of the restore and the new cluster's own events.

use super::*;
use crate::{
    fixtures::{alert_of_kind, alert_with},
    model::{AlertKind, ChannelSpec, Period, alert::PagerDutySpec},
};

const NOTHING: [&str; 0] = [];

fn pager() -> Alert {
    alert_with("pager", ChannelSpec::PagerDuty(PagerDutySpec { routing_key: "key".into(), url: String::new() }))
}

/// Lets every delay pass, delivers what is then queued, and returns each verb with the cluster that opened its
/// incident.
fn settle(cluster: &mut Cluster) -> Vec<String> {
    cluster.now += SignedDuration::from_mins(10);
    cluster.apply(Command::FireTimers).unwrap();
    let outbox = &cluster.state.outbox;
    let queued = outbox.alerts_with_pending().flat_map(|alert| outbox.queue(alert));
    let events = queued.filter(|it| it.cause != Cause::Reminder).map(|it| {
        let opener = if it.incident.key.starts_with(&format!("qu-{}-", RaftId(1))) { "old" } else { "new" };
        format!("{opener} {}", it.verb())
    });
    let events = events.collect();
    cluster.deliver();
    events
}

/// A cluster that has notified `alert` that the shop is down.
fn notified(alert: Alert) -> Cluster {
    let mut old = Cluster::with(&["shop"], &[]);
    old.put_alert(alert);
    old.decide("shop", Down);
    assert_eq!(settle(&mut old), ["old DOWN"]);
    old
}

/// Another cluster, in which the shop and the alert have been created again with other ids.
fn recreated(old: &Cluster, alert: Alert) -> Cluster {
    let mut new = Cluster::with(&[], &[]);
    new.state.founder_id = RaftId(2);
    new.now = old.now;
    new.put_alert(Alert { id: "new-alert".into(), ..alert });
    new.put_check(Check { id: "new-check".into(), ..check("shop") });
    new
}

fn restore(new: &mut Cluster, old: &Cluster) {
    new.mutate(Mutation::Restore(old.state.backup(old.now))).unwrap();
}

fn assert_all_closed(cluster: &Cluster) {
    assert_eq!(cluster.state.outbox.tracked_checks().count(), 0);
    assert!(cluster.state.retired_alerts.is_empty());
}

#[test]
fn a_cluster_that_has_not_paged_yet_continues_the_old_incident() {
    for health in [Health::Unknown, Down, Up] {
        let old = notified(pager());
        let mut new = recreated(&old, pager());
        new.decide("shop", health);
        restore(&mut new, &old);
        if health != Up {
            new.decide("shop", Down);
            assert_eq!(settle(&mut new), NOTHING);
            new.decide("shop", Up);
        }
        assert_eq!(settle(&mut new), ["old RECOVERED"]);
        restore(&mut new, &old);
        assert_eq!(settle(&mut new), NOTHING);
        assert_all_closed(&new);
    }
}

#[test]
fn a_cluster_that_has_paged_resolves_both_incidents_at_the_recovery() {
    // With another name, the restore replaces the alert instead of editing it.
    for name in ["pager", "renamed"] {
        let old = notified(pager());
        let mut new = recreated(&old, Alert { name: name.into(), ..pager() });
        new.decide("shop", Down);
        assert_eq!(settle(&mut new), ["new DOWN"]);
        for _ in 0..2 {
            restore(&mut new, &old);
            assert_eq!(settle(&mut new), NOTHING);
        }
        new.decide("shop", Up);
        assert_eq!(settle(&mut new), ["new RECOVERED", "old CLOSED"]);
        assert_all_closed(&new);
    }
}

#[test]
fn a_cluster_that_has_paged_and_resolved_resolves_the_old_incident_too() {
    let old = notified(pager());
    let mut new = recreated(&old, pager());
    new.decide("shop", Down);
    settle(&mut new);
    new.decide("shop", Up);
    assert_eq!(settle(&mut new), ["new RECOVERED"]);
    restore(&mut new, &old);
    assert_eq!(settle(&mut new), ["old RECOVERED"]);
    assert_all_closed(&new);
}

#[test]
fn both_incidents_are_closed_with_their_check_or_their_alert() {
    for removal in [Mutation::RemoveCheck("shop".into()), Mutation::RemoveAlert("pager".into())] {
        let old = notified(pager());
        let mut new = recreated(&old, pager());
        new.decide("shop", Down);
        settle(&mut new);
        restore(&mut new, &old);
        new.mutate(removal).unwrap();
        let mut events = settle(&mut new);
        events.sort();
        assert_eq!(events, ["new CLOSED", "old CLOSED"]);
        assert_all_closed(&new);
    }
}

#[test]
fn a_backup_holds_both_incidents() {
    let old = notified(pager());
    let mut new = recreated(&old, pager());
    new.decide("shop", Down);
    settle(&mut new);
    restore(&mut new, &old);
    let mut third = Cluster::with(&[], &[]);
    third.state.founder_id = RaftId(3);
    restore(&mut third, &new);
    third.decide("shop", Up);
    assert_eq!(settle(&mut third), ["new RECOVERED", "old CLOSED"]);
}

#[test]
fn an_old_backup_does_not_suppress_the_page_for_an_outage_that_the_cluster_has_found() {
    let old = notified(pager());
    let mut new = recreated(&old, pager());
    new.now += SignedDuration::from_hours(48);
    new.decide("shop", Down);
    restore(&mut new, &old);
    assert_eq!(settle(&mut new), ["new DOWN"]);
    new.decide("shop", Up);
    assert_eq!(settle(&mut new), ["new RECOVERED", "old CLOSED"]);
}

#[test]
fn an_old_backup_in_an_empty_install_pages_again_if_the_check_is_down() {
    for (health, expected) in [(Down, "pager: shop reminder"), (Up, "pager: shop up")] {
        let old = notified(Alert { recovery_delay: Some(Period::default()), ..pager() });
        let mut new = Cluster::with(&[], &[]);
        new.state.founder_id = RaftId(2);
        new.now = old.now + SignedDuration::from_hours(48);
        restore(&mut new, &old);
        assert_eq!(new.deliver(), NOTHING);
        assert_eq!(new.set_health("shop", health), [expected]);
    }
}

#[test]
fn a_later_backup_adds_a_page_for_an_outage_that_began_before_the_earlier_one() {
    let mut old = Cluster::with(&["shop"], &["chat"]);
    old.put_alert(pager());
    old.set_health("shop", Down);
    let mut new = Cluster::with(&[], &[]);
    new.state.founder_id = RaftId(2);
    restore(&mut new, &old);
    assert_eq!(settle(&mut old), ["old DOWN"]);
    new.now = old.now;
    restore(&mut new, &old);
    new.decide("shop", Up);
    assert_eq!(settle(&mut new), ["old RECOVERED", "old RECOVERED"]);
}

/// For Alertmanager, the end of the old incident would also end the new one, which has the same labels.
#[test]
fn receivers_without_incident_keys_get_one_recovery() {
    for kind in [AlertKind::Discord, AlertKind::Alertmanager] {
        let old = notified(alert_of_kind("alert", kind));
        let mut new = recreated(&old, alert_of_kind("alert", kind));
        new.decide("shop", Down);
        settle(&mut new);
        restore(&mut new, &old);
        assert_eq!(settle(&mut new), NOTHING);
        new.decide("shop", Up);
        assert_eq!(settle(&mut new), ["new RECOVERED"]);
    }
}

#[test]
fn an_incident_that_a_removal_has_closed_pages_again_after_a_restore() {
    let mut cluster = notified(pager());
    let backup = cluster.state.backup(cluster.now);
    cluster.mutate(Mutation::RemoveCheck("shop".into())).unwrap();
    assert_eq!(settle(&mut cluster), ["old CLOSED"]);
    cluster.mutate(Mutation::Restore(backup)).unwrap();
    cluster.decide("shop", Down);
    assert_eq!(settle(&mut cluster), ["old DOWN"]);
}

#[test]
fn a_restore_in_parts_ends_as_a_whole_one_does() {
    let mut old = notified(pager());
    for name in ["bank", "cart", "mail", "wiki", "docs"] {
        old.put_check(check(name));
    }
    let mut new = recreated(&old, pager());
    let id_of = |name: &str| check(name).id;
    // Two checks have swapped names, and a third has the name that a fourth must get back.
    for (id, name) in [(id_of("bank"), "cart"), (id_of("cart"), "bank"), (id_of("wiki"), "blog"), ("x".into(), "wiki")]
    {
        new.put_check(Check { id, ..check(name) });
    }
    new.put_check(check("surplus"));

    let parts = old.state.backup(old.now).into_parts(&new.state.config.checks.items(), 2, |_| 1);
    assert_eq!(Vec::from_iter(parts.iter().map(|part| part.checks.len())), [5, 2, 1]);
    for part in parts {
        new.mutate(Mutation::RestorePart(part.into())).unwrap();
    }
    assert_eq!(Change::between(&new.state.config.checks.items(), &old.state.config.checks.items()), []);
    new.decide("shop", Up);
    assert_eq!(settle(&mut new), ["old RECOVERED"]);
    assert_all_closed(&new);
}
