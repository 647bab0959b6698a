//! Who is told what, and when.

use super::*;
use crate::model::{
    AlertKind,
    Health::{Degraded, Unknown},
    Period,
};

const NOTHING: [&str; 0] = [];

impl Cluster {
    /// Does what the master's clerk would.
    pub(super) fn wait(&mut self, seconds: i64) -> Vec<String> {
        self.now += SignedDuration::from_secs(seconds);
        let active = self.state.silences_active_at(self.now, &mut Default::default());
        if active != self.state.active_silences {
            self.apply(Command::SetActiveSilences(active)).unwrap();
        }
        if self.state.timers.needs_review(self.now) {
            self.apply(Command::FireTimers).unwrap();
        }
        self.deliver()
    }

    pub(super) fn turn(&mut self, name: &str, health: Health) -> Vec<String> {
        self.decide(name, health);
        self.deliver()
    }

    pub(super) fn silence(&mut self, checks: &[&str], seconds: i64) {
        let (ends, checks) =
            (Some(self.now + SignedDuration::from_secs(seconds)), checks.iter().map(|it| it.to_string()).collect());
        self.mutate(Mutation::AddSilence(
            Silence { id: "s".into(), name: "s".into(), checks, ends, ..Silence::default() }.into(),
        ))
        .unwrap();
    }

    fn depend(&mut self, child: &str, parent: &str) -> ApplyResult {
        self.mutate(Mutation::AddCheck(Check { depends_on: vec![parent.into()], ..check(child) }.into()))
    }
}

fn pager() -> Alert {
    Alert { kind: AlertKind::PagerDuty, ..alert("pager") }
}

#[test]
fn a_pager_waits_a_minute_each_way_and_hears_no_end_of_what_it_was_not_told() {
    let mut cluster = Cluster::with(&["shop"], &["chat"]);
    cluster.put_alert(pager());
    assert_eq!(
        [cluster.turn("shop", Down), cluster.wait(59), cluster.turn("shop", Up), cluster.wait(99)].concat(),
        ["chat: shop down", "chat: shop up"]
    );
    cluster.turn("shop", Down);
    assert_eq!([cluster.wait(59), cluster.wait(1)], [vec![], vec!["pager: shop down"]]);
    assert_eq!(
        [cluster.turn("shop", Up), cluster.wait(59), cluster.turn("shop", Down), cluster.wait(41)].concat(),
        ["chat: shop up", "chat: shop down"]
    );
    cluster.turn("shop", Up);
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
    cluster.turn("shop", Down);
    assert_eq!([cluster.wait(-999_999), cluster.wait(60)], [vec![], vec!["pager: shop down"]]);
}

#[test]
fn a_channel_hears_only_of_the_states_and_the_labels_that_it_wants() {
    let mut cluster = Cluster::with(&["other"], &[]);
    cluster.put_check(Check { labels: [("team".into(), "db".into())].into(), ..check("shop") });
    let selecting =
        |name, states| Alert { default: false, selector: "team=db".parse().unwrap(), states, ..alert(name) };
    cluster.put_alert(selecting("down", vec![Down]));
    cluster.put_alert(selecting("slow", vec![Degraded]));
    assert_eq!(cluster.turn("other", Down), NOTHING);
    let heard = [Degraded, Down, Degraded, Up].map(|health| cluster.turn("shop", health).join("; "));
    assert_eq!(heard, ["slow: shop degraded", "down: shop down", "down: shop up", "slow: shop up"]);
}

#[test]
fn reminders_stop_for_a_silence_or_an_unknown_but_alertmanager_is_always_refreshed() {
    let mut cluster = Cluster::with(&["shop"], &[]);
    cluster.put_alert(Alert { remind_every: Period::seconds(120), ..alert("chat") });
    cluster.put_alert(Alert { kind: AlertKind::Alertmanager, ..alert("am") });
    cluster.turn("shop", Down);
    assert_eq!(
        [cluster.wait(60), cluster.wait(60)].concat(),
        ["am: shop reminder", "chat: shop reminder", "am: shop reminder"]
    );
    cluster.turn("shop", Unknown);
    assert_eq!(cluster.wait(120), ["am: shop reminder"]);
    cluster.silence(&["shop"], 999);
    assert_eq!([cluster.turn("shop", Down), cluster.wait(120)].concat(), ["am: shop reminder"]);
}

#[test]
fn removing_or_disabling_a_check_closes_its_incident_even_during_a_silence() {
    let mut cluster = Cluster::with(&["gone", "off", "well"], &["chat"]);
    cluster.turn("gone", Down);
    cluster.turn("off", Down);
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
        cluster.turn("shop", before);
        cluster.silence(&["shop"], 60);
        assert_eq!([Down, Up, Down, after].map(|health| cluster.turn("shop", health)).concat(), NOTHING);
        assert_eq!([cluster.wait(59).concat(), cluster.wait(1).concat()], ["", expected]);
    }
}

#[test]
fn a_child_waits_for_its_parents_on_the_way_down_and_for_itself_on_the_way_up() {
    let mut cluster = Cluster::with(&["router"], &["chat"]);
    cluster.depend("db", "router").and(cluster.depend("shop", "db")).unwrap();
    assert_eq!([cluster.turn("shop", Down), cluster.wait(20)].concat(), NOTHING);
    cluster.decide("router", Down);
    assert_eq!(
        cluster.state.outbox.queue(ItemKey(1)).next().unwrap().dependents,
        (vec!["db".into(), "shop".into()], 2)
    );
    assert_eq!([cluster.turn("db", Down), cluster.wait(999)].concat(), ["chat: router down"]);
    assert_eq!([cluster.turn("router", Up), cluster.wait(20), cluster.turn("db", Up)].concat(), ["chat: router up"]);
    assert_eq!([cluster.wait(26), cluster.wait(1)], [vec![], vec!["chat: shop down"]]);

    cluster.turn("db", Down);
    cluster.apply(Command::ReleaseInhibitions(vec![cluster.state.config.checks.key_by_name("db").unwrap()])).unwrap();
    assert_eq!(cluster.deliver(), ["chat: db down"]);
}

#[test]
fn a_parent_that_is_removed_holds_nothing_back_and_a_cycle_is_refused() {
    let mut cluster = Cluster::with(&["router"], &["chat"]);
    cluster.depend("db", "router").and(cluster.depend("shop", "db")).unwrap();
    assert!(cluster.depend("router", "shop").unwrap_err().message.contains("in a cycle of shop, db, router"));
    assert!(cluster.depend("db", "ruoter").unwrap_err().message.starts_with("no check \"ruoter\""));
    assert_eq!(
        [cluster.turn("router", Down), cluster.turn("shop", Down), cluster.wait(99)].concat(),
        ["chat: router down"]
    );
    cluster.mutate(Mutation::RemoveCheck("router".into())).unwrap();
    assert_eq!(cluster.deliver(), ["chat: router removed", "chat: shop down"]);
}

#[test]
fn an_outage_that_could_not_be_delivered_for_a_day_is_logged_and_queued_afresh() {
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
fn a_parent_whose_outage_nobody_hears_of_suppresses_nothing() {
    let mut cluster = Cluster::with(&["router"], &["chat"]);
    cluster.put_alert(Alert { states: vec![Degraded], ..alert("slow") });
    cluster.depend("db", "router").and(cluster.depend("shop", "router")).unwrap();
    assert_eq!([cluster.turn("router", Down), cluster.turn("db", Down)].concat(), ["chat: router down"]);

    cluster.put_check(Check { suppress_alert_ids: vec!["chat".into()], ..check("router") });
    assert_eq!(cluster.wait(27), ["chat: router rerouted", "chat: db down"]);
    assert_eq!(cluster.turn("shop", Down), ["chat: shop down"]);
}
