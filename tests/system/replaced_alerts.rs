//! An outage must not be hidden by editing an alert, or by a parent check that has no alert.

use crate::support::{Cluster, Node, assert_contains, eventually, http::Target, services::Service};

fn actions(pagerduty: &Service, count: usize) -> Vec<String> {
    pagerduty.await_messages(count).iter().map(|event| event["event_action"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn pagerduty_incidents_follow_an_alert_that_is_repointed_and_then_deleted() {
    let cluster = Cluster::started(3);
    let target = Target::new();
    let old = Service::new("pagerduty");
    let new = Service::new("pagerduty");
    target.fail();
    cluster[0].qu(&format!("alert add pagerduty pager --default --delay 0s {}", old.flags));
    cluster[0].qu(&format!("check add http shop {} --interval 300ms", target.url));
    assert_eq!(actions(&old, 1), ["trigger"]);

    cluster[1].qu(&format!("alert edit pager --delay 1h {}", new.flags));
    assert_eq!(actions(&new, 1), ["trigger"]);
    assert_eq!(actions(&old, 2), ["trigger", "resolve"]);
    cluster[2].qu("alert remove pager");
    assert_eq!(actions(&new, 2), ["trigger", "resolve"]);
    for events in [old.messages(), new.messages()] {
        assert_eq!(events[0]["dedup_key"], events[1]["dedup_key"]);
    }
}

#[test]
fn a_check_without_an_alert_causes_a_warning_and_suppresses_nothing() {
    let node = Node::started("a");
    let target = Target::new();
    let webhook = Service::new("webhook");
    target.fail();
    node.qu(&format!("alert add webhook hook {}", webhook.flags));
    let added = node.command(&format!("check add http router {} --interval 200ms", target.url)).output().unwrap();
    assert_contains(String::from_utf8_lossy(&added.stderr), "warning: no alert is notified when router fails");
    node.await_state("router", "down");
    node.qu(&format!("check add http shop {} --interval 200ms --depends-on router --alerts hook", target.url));
    webhook.await_events(&["shop down"]);
    node.await_warning("1 check notifies no alert (router)");
    node.qu("alert edit hook --default");
    eventually("the warning ends", || !node.warnings().contains("no alert ("));
}
