//! Which alerts are notified, and when: delays, reminders, silences and dependencies.

use super::*;
use crate::{
    fixtures::alert_of_kind,
    model::{
        AlertKind, Dependents,
        Health::{Degraded, Unknown},
        Period,
    },
};

const NOTHING: [&str; 0] = [];

fn pager() -> Alert {
    alert_of_kind("pager", AlertKind::PagerDuty)
}

#[test]
fn a_pager_delays_both_ways_and_gets_no_recovery_without_an_outage() {
    let mut cluster = Cluster::with(&["shop"], &["chat"]);
    cluster.put_alert(pager());
    assert_eq!(
        [cluster.set_health("shop", Down), cluster.wait(59), cluster.set_health("shop", Up), cluster.wait(99)].concat(),
        ["chat: shop down", "chat: shop up"]
    );
    cluster.set_health("shop", Down);
    assert_eq!([cluster.wait(59), cluster.wait(1)], [vec![], vec!["pager: shop down"]]);
    assert_eq!(
        [cluster.set_health("shop", Up), cluster.wait(59), cluster.set_health("shop", Down), cluster.wait(41)].concat(),
        ["chat: shop up", "chat: shop down"]
    );
    cluster.set_health("shop", Up);
    cluster.now += SignedDuration::from_secs(60);
    cluster.apply(Command::FireTimers).unwrap();
    let recovered =
        cluster.state.outbox.queue(cluster.state.config.alerts.key_by_name("pager").unwrap()).next().unwrap();
    assert_eq!((recovered.verb(), recovered.duration()), ("RECOVERED", Period::seconds(160)));
}

#[test]
fn a_clock_that_goes_back_does_not_lengthen_a_delay() {
    let mut cluster = Cluster::with(&["shop"], &[]);
    cluster.put_alert(pager());
    cluster.set_health("shop", Down);
    assert_eq!([cluster.wait(-999_999), cluster.wait(60)], [vec![], vec!["pager: shop down"]]);
}

#[test]
fn an_alert_is_notified_only_of_its_states_and_labels() {
    let mut cluster = Cluster::with(&["other"], &[]);
    cluster.put_check(Check { labels: [("team".into(), "db".into())].into(), ..check("shop") });
    let selecting =
        |name, states| Alert { default: false, selector: "team=db".parse().unwrap(), states, ..alert(name) };
    cluster.put_alert(selecting("down", vec![Down]));
    cluster.put_alert(selecting("slow", vec![Degraded]));
    assert_eq!(cluster.set_health("other", Down), NOTHING);
    let delivered = [Degraded, Down, Degraded, Up].map(|health| cluster.set_health("shop", health).join("; "));
    assert_eq!(delivered, ["slow: shop degraded", "down: shop down", "down: shop up", "slow: shop up"]);
}

#[test]
fn reminders_stop_for_a_silence_or_an_unknown_but_alertmanager_is_always_refreshed() {
    let mut cluster = Cluster::with(&["shop"], &[]);
    cluster.put_alert(Alert { remind_every: Period::seconds(120), ..alert("chat") });
    cluster.put_alert(alert_of_kind("am", AlertKind::Alertmanager));
    cluster.set_health("shop", Down);
    assert_eq!(
        [cluster.wait(60), cluster.wait(60)].concat(),
        ["am: shop reminder", "chat: shop reminder", "am: shop reminder"]
    );
    cluster.set_health("shop", Unknown);
    assert_eq!(cluster.wait(120), ["am: shop reminder"]);
    cluster.silence(&["shop"], 999);
    assert_eq!([cluster.set_health("shop", Down), cluster.wait(120)].concat(), ["am: shop reminder"]);
}

#[test]
fn removing_or_disabling_a_check_closes_its_incident_even_during_a_silence() {
    let mut cluster = Cluster::with(&["gone", "off", "well"], &["chat"]);
    cluster.set_health("gone", Down);
    cluster.set_health("off", Down);
    cluster.silence(&["gone", "off"], 999);
    cluster.put_check(Check { disabled: true, ..check("off") });
    for name in ["gone", "well"] {
        cluster.mutate(Mutation::RemoveCheck(name.into())).unwrap();
    }
    assert_eq!(cluster.deliver(), ["chat: off suspended", "chat: gone removed"]);
    assert_eq!(cluster.state.outbox.tracked_checks().count(), 0);
}

#[test]
fn the_end_of_a_silence_sends_only_the_difference() {
    for (before, after, expected) in
        [(Up, Up, ""), (Up, Down, "chat: shop down"), (Down, Up, "chat: shop up"), (Down, Down, "")]
    {
        let mut cluster = Cluster::with(&["shop"], &["chat"]);
        cluster.set_health("shop", before);
        cluster.silence(&["shop"], 60);
        assert_eq!([Down, Up, Down, after].map(|health| cluster.set_health("shop", health)).concat(), NOTHING);
        assert_eq!([cluster.wait(59).concat(), cluster.wait(1).concat()], ["", expected]);
    }
}

#[test]
fn a_dependent_waits_for_its_dependencies_when_it_fails_and_for_itself_when_they_recover() {
    let mut cluster = Cluster::with(&["router"], &["chat"]);
    cluster.depend("db", "router").and(cluster.depend("shop", "db")).unwrap();
    assert_eq!([cluster.set_health("shop", Down), cluster.wait(20)].concat(), NOTHING);
    cluster.decide("router", Down);
    assert_eq!(
        cluster.state.outbox.queue(ItemKey(1)).next().unwrap().dependents,
        Dependents { names: vec!["db".into(), "shop".into()], total: 2 }
    );
    assert_eq!([cluster.set_health("db", Down), cluster.wait(999)].concat(), ["chat: router down"]);
    assert_eq!(
        [cluster.set_health("router", Up), cluster.wait(20), cluster.set_health("db", Up)].concat(),
        ["chat: router up"]
    );
    // That is the time of eight rounds. The leader releases a check that keeps failing after two.
    assert_eq!([cluster.wait(92), cluster.wait(1)], [vec![], vec!["chat: shop down"]]);

    cluster.set_health("db", Down);
    cluster.apply(Command::ReleaseInhibitions(vec![cluster.state.config.checks.key_by_name("db").unwrap()])).unwrap();
    assert_eq!(cluster.deliver(), ["chat: db down"]);
}

#[test]
fn a_removed_dependency_inhibits_nothing_and_a_cycle_is_refused() {
    let mut cluster = Cluster::with(&["router"], &["chat"]);
    cluster.depend("db", "router").and(cluster.depend("shop", "db")).unwrap();
    assert!(cluster.depend("router", "shop").unwrap_err().message.contains("in a cycle of shop, db, router"));
    assert!(cluster.depend("db", "ruoter").unwrap_err().message.starts_with("no check \"ruoter\""));
    assert_eq!(
        [cluster.set_health("router", Down), cluster.set_health("shop", Down), cluster.wait(99)].concat(),
        ["chat: router down"]
    );
    cluster.mutate(Mutation::RemoveCheck("router".into())).unwrap();
    assert_eq!(cluster.deliver(), ["chat: router removed", "chat: shop down"]);
}

#[test]
fn an_outage_whose_delivery_was_given_up_is_logged_and_queued_again() {
    let mut cluster = Cluster::with(&["shop"], &["chat"]);
    cluster.decide("shop", Down);
    cluster
        .apply(Command::DeliveryResult {
            alert: ItemKey(1),
            ids: vec![1],
            state: DeliveryState::Failed,
            detail: "no".into(),
        })
        .unwrap();
    assert_eq!(cluster.deliver(), ["chat: shop down"]);
    assert_eq!(
        cluster.state.outbox.log.iter().map(|it| it.state).collect::<Vec<_>>(),
        [DeliveryState::Failed, DeliveryState::Sent]
    );
}

#[test]
fn a_dependency_without_alerts_inhibits_nothing() {
    let mut cluster = Cluster::with(&["router"], &["chat"]);
    cluster.put_alert(Alert { states: vec![Degraded], ..alert("slow") });
    cluster.depend("db", "router").and(cluster.depend("shop", "router")).unwrap();
    assert_eq!([cluster.set_health("router", Down), cluster.set_health("db", Down)].concat(), ["chat: router down"]);

    cluster.put_check(Check { suppress_alert_ids: vec!["chat".into()], ..check("router") });
    assert_eq!(cluster.wait(27), ["chat: router rerouted", "chat: db down"]);
    assert_eq!(cluster.set_health("shop", Down), ["chat: shop down"]);
}

#[test]
fn a_tenant_hears_of_its_failing_alert_and_of_its_unknown_location() {
    use crate::engine::self_monitoring::{Problem, ProblemKind};

    let mut cluster = Cluster::with(&[], &[]);
    cluster.put_alert(Alert { cluster_alerts: true, default: false, ..alert("platform") });
    let managed_by = Some(Manager::Kubernetes);
    for (name, default) in [("shop/chat", true), ("shop/mail", true), ("shop/pager", false), ("bank/chat", true)] {
        let alert = Alert { managed_by, default, ..alert(name) };
        cluster.mutate_as(managed_by, Mutation::AddAlert(alert.into())).unwrap();
    }
    let shared = Alert { managed_by, namespaces: vec!["bank".into()], ..alert("shop/for-bank") };
    cluster.mutate_as(managed_by, Mutation::AddAlert(Alert { default: true, ..shared }.into())).unwrap();
    let typo = Check { managed_by, locations: vec!["pariss".parse().unwrap()], ..check("bank/vault") };
    cluster.mutate_as(managed_by, Mutation::AddCheck(typo.into())).unwrap();

    let failing = cluster.state.config.alerts.key_by_name("shop/chat").unwrap();
    let mut raise = |kind| {
        let raised = vec![Problem::new(kind, "problem", "")];
        cluster.apply(Command::UpdateProblems { raised, cleared: Vec::new() }).unwrap();
        cluster.deliver()
    };
    assert_eq!(raise(ProblemKind::Channel(failing)), ["platform: problem down", "shop/mail: problem down"]);
    let told = raise(ProblemKind::TenantLocation("pariss".parse().unwrap()));
    assert_eq!(told, ["bank/chat: problem down", "shop/for-bank: problem down"]);
}
