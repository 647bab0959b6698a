//! Which alerts are notified, and when: selectors, delays, silences and dependencies.

use crate::support::{Cluster, Node, assert_contains, eventually, http::Target, services::Service};

fn add_webhook_alert(node: &Node, name: &str, flags: &str) -> Service {
    let service = Service::new("webhook");
    node.qu(&format!("alert add webhook {name} {} {flags}", service.flags));
    service
}

fn add_up_check(node: &Node, name: &str, flags: &str) -> Target {
    let target = Target::new();
    node.qu(&format!("check add http {name} {} --interval 300ms {flags}", target.url));
    node.await_state(name, "up");
    target
}

#[test]
fn an_incident_is_closed_for_exactly_the_alerts_that_were_notified_of_it() {
    let node = Node::started("a");
    let db = add_webhook_alert(&node, "db", "--selector team=db");
    let web = add_webhook_alert(&node, "web", "--selector team=web");
    let boss = add_webhook_alert(&node, "boss", "--default --delay 1h");
    let slow = add_webhook_alert(&node, "slow", "--default --states degraded");
    let target = add_up_check(&node, "shop", "--label team=db");
    target.fail();
    db.await_events(&["shop down"]);
    node.qu("check edit shop --label team=web");
    db.await_events(&["shop down", "shop closed"]);
    web.await_events(&["shop down"]);
    node.qu("check disable shop");
    web.await_events(&["shop down", "shop closed"]);
    node.qu("check enable shop");
    web.await_messages(3);
    node.qu("check remove shop");
    web.await_events(&["shop down", "shop closed", "shop down", "shop closed"]);
    node.await_empty_outbox();
    assert_eq!([db.events().len(), boss.events().len(), slow.events().len()], [2, 0, 0]);
}

#[test]
fn an_escalation_and_its_reminders_outlive_the_master() {
    let mut cluster = Cluster::started(3);
    let first = add_webhook_alert(&cluster[0], "first", "--default");
    let second = add_webhook_alert(&cluster[0], "second", "--default --delay 4s --remind-every 2s");
    let target = add_up_check(&cluster[0], "shop", "");
    target.fail();
    first.await_events(&["shop down"]);
    let master = cluster.master();
    cluster[master].await_empty_outbox();
    cluster[master].kill();
    let messages = second.await_messages(2);
    assert!(messages[0]["data"]["duration_seconds"].as_u64().unwrap() >= 4);
    assert_eq!(messages[1]["data"]["cause"], "reminder");
    target.recover();
    first.await_events(&["shop down", "shop recovered"]);
    assert!(first.messages()[1]["data"]["duration_seconds"].as_u64().unwrap() >= 6);
}

#[test]
fn the_end_of_a_silence_sends_only_the_difference() {
    let node = Node::started("a");
    let hook = add_webhook_alert(&node, "hook", "--default");
    let [blip, broke, recovered, stayed] =
        ["blip", "broke", "mended", "stayed"].map(|name| add_up_check(&node, name, "--label env=prod"));
    recovered.fail();
    hook.await_messages(1);
    stayed.fail();
    hook.await_messages(2);

    node.qu("silence add deploy --selector env=prod --for 1h --comment 'version 2'");
    assert_contains(node.qu("silence list"), "deploy  active  env=prod");
    for (name, target, fails) in
        [("blip", &blip, true), ("blip", &blip, false), ("broke", &broke, true), ("mended", &recovered, false)]
    {
        target.fail_when(move |_| fails);
        node.await_state(name, if fails { "down" } else { "up" });
    }
    assert_eq!(hook.events().len(), 2);
    node.qu("silence add deploy --all --for 1s");
    hook.await_messages(4);
    stayed.await_more_probes(5);
    let mut events = hook.events();
    events[2..].sort();
    assert_eq!(events, ["mended down", "stayed down", "broke down", "mended recovered"]);
    assert_contains(node.qu_error("silence add --check shpo --for 1h"), "shpo");
}

#[test]
fn dependents_that_fail_first_are_suppressed_and_listed_by_their_parent() {
    let node = Node::started("a");
    let hook = add_webhook_alert(&node, "hook", "--default");
    let router = add_up_check(&node, "router", "");
    let db = add_up_check(&node, "db", "--depends-on router");
    let shop = add_up_check(&node, "shop", "--depends-on db");
    assert_contains(node.qu_error("check edit router --depends-on shop"), "router");
    node.qu("check edit router --interval 1h");
    node.await_state("router", "up");
    [&router, &db, &shop].into_iter().for_each(Target::fail);
    hook.await_events(&["router down"]);
    assert_contains(hook.messages()[0]["data"]["dependents"].to_string(), "db");

    node.await_state("shop", "down");
    [&router, &db].into_iter().for_each(Target::recover);
    node.qu("check edit router --interval 300ms");
    hook.await_events(&["router down", "router recovered", "shop down"]);
}

#[test]
fn own_problems_are_notified_and_a_failing_channel_pauses_the_deadman_switch() {
    let mut cluster = Cluster::unstarted(3);
    for node in cluster.iter_mut() {
        node.set("CONCERN_DELAY", "2s");
    }
    cluster.start();
    let deadman = Target::new();
    let broken = add_webhook_alert(&cluster[0], "broken", "--default");
    let target = add_up_check(&cluster[0], "shop", "");
    cluster[0].await_warning("no alert reports qu's own problems");
    let hook = add_webhook_alert(&cluster[0], "hook", "--cluster-alerts");
    cluster[0].qu(&format!("alert add deadman switch --url {} --every 1h", deadman.url));
    eventually("it is called", || deadman.probes() == 1);
    cluster[0].qu("alert edit switch --every 1s");
    deadman.await_more_probes(2);

    broken.respond_with([(410, "")]);
    target.fail();
    let mut events = vec!["alert broken is failing down"];
    hook.await_events(&events);
    let calls = deadman.probes();
    target.await_more_probes(30);
    assert_eq!(deadman.probes(), calls);
    cluster[0].qu("alert edit broken --remind-every 1h");
    deadman.await_more_probes(1);
    events.push("alert broken is failing recovered");
    hook.await_events(&events);

    cluster[2].kill();
    events.push("node c is not responding down");
    hook.await_events(&events);
    cluster[0].await_empty_outbox();
    cluster[1].kill();
    events.push("node a has no quorum down");
    hook.await_events(&events);
    target.await_more_probes(10);
    cluster[1].start();
    events.push("node a has no quorum recovered");
    eventually("it is over", || hook.events().len() >= events.len());
    assert_eq!(hook.events(), events);
}
