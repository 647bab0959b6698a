//! Incidents and uptime reports, across failovers and restarts.

use std::{
    collections::BTreeSet,
    fs::File,
    time::{Duration, SystemTime},
};

use serde_json::{Value, json};

use crate::support::{Cluster, Node, assert_contains, eventually, http::Target, services::Service};

fn seconds(node: &Node, category: &str) -> i64 {
    node.json("check history shop")[format!("{category}_seconds")].as_i64().unwrap_or(0)
}

#[test]
fn an_incident_survives_a_failover_and_is_replicated_to_a_wiped_node() {
    let mut cluster = Cluster::started(3);
    let target = Target::new();
    cluster[0].qu(&format!("check add http shop {} --interval 200ms", target.url));
    cluster[1].await_state("shop", "up");
    target.fail();
    cluster.iter().for_each(|node| node.await_state("shop", "down"));
    let master = cluster.master();
    cluster[master].wipe();
    target.recover();
    cluster[(master + 1) % 3].await_state("shop", "up");
    cluster[master].start();

    let incidents = |node: &Node| node.json("check history shop")["incidents"].take();
    eventually("all agree", || cluster.iter().all(|node| incidents(node)[0]["ended"].is_string()));
    let [incident] = <[Value; 1]>::try_from(incidents(&cluster[master]).as_array().unwrap().clone()).unwrap();
    assert!(cluster.iter().all(|node| incidents(node)[0] == incident));
    assert_contains(incident["detail"].as_str().unwrap(), "503");
    assert_eq!(incident["seconds"], seconds(&cluster[0], "down"));
    assert_contains(cluster[0].qu("check history shop"), "  down  ");
    let events = cluster[0].qu("cluster events");
    assert_contains(&events, &format!("{} stopped responding", cluster[master].id));
    assert_contains(&events, "came back without its data");
}

#[test]
fn maintenance_and_unwatched_time_are_left_out_of_uptime() {
    let mut node = Node::started("a");
    let target = Target::new();
    node.qu(&format!("check add http shop {} --interval 200ms", target.url));
    node.await_state("shop", "up");
    let typo = node.command("silence add typo --selector taem=web --for 1h").output().unwrap();
    assert_contains(String::from_utf8(typo.stderr).unwrap(), "it matches no check");
    node.qu("silence add deploy --all --for 1h");
    target.fail();
    node.await_state("shop", "down");
    eventually("maintenance is counted", || seconds(&node, "maintenance") >= 2);
    target.recover();
    node.await_state("shop", "up");
    node.qu("silence remove deploy");
    let history = node.json("check history shop");
    assert_eq!(history["uptime_percent"], 100.0);
    let incident = &history["incidents"][0];
    assert_eq!([&incident["maintenance_seconds"], &incident["down_seconds"]], [&incident["seconds"], &0.into()]);
    assert_contains(node.qu("check history shop"), "s maintenance)  down");
    assert_contains(node.page("/?check=shop"), "s maintenance)");
    assert_contains(node.qu("incident list shop"), "s maintenance)");
    assert_eq!(node.json("incident list shop")[0]["maintenance_seconds"], incident["seconds"]);

    // Pretend that the node was stopped for an hour, which covers the check's whole life.
    node.stop();
    File::open(node.path("last-watched")).unwrap().set_modified(SystemTime::now() - Duration::from_hours(1)).unwrap();
    node.start().await_ready();
    eventually("the gap is recorded", || node.json("check history shop")["maintenance_seconds"] == 0);
    let saved: Value = serde_json::from_str(&node.page("/api/v1/checks/shop/latency?range=30d")).unwrap();
    assert!(node.path("latency.db").exists() && saved["points"][0]["mean_us"].as_u64() > Some(0), "{saved}");
}

#[test]
fn a_report_escapes_names_and_rejects_an_invalid_period() {
    let node = Node::started("a");
    for name in ["=1+1", "'a,\"b\";@c'", "plain --label team=db"] {
        node.qu(&format!("check add push {name}"));
    }
    let csv = node.qu("report --from 2020-01-01 --to 2020-01-02 -o csv");
    let lines: Vec<&str> = csv.lines().collect();
    assert!(lines[0].starts_with("name,id,from,to,uptime_percent,") && lines[1].starts_with("\"'=1+1\","), "{csv}");
    assert!(lines[2].starts_with("\"a,\"\"b\"\";'@c\","), "{csv}");
    assert!(lines[3].ends_with(",2020-01-01T00:00:00Z,2020-01-02T00:00:00Z,,0,0,0,0,0,86400"), "{csv}");
    assert_eq!(node.json("report --selector team=db")["checks"].as_array().unwrap().len(), 1);
    assert_contains(node.qu_error("report --from yesterday"), "is not a time");
    assert_contains(node.qu_error("report --from 1d --to 2d"), "the period is empty");
    assert_contains(node.qu_error("check history other"), "no check \"other\"");
}

/// Adds the check `shop`, and lets it have one outage. Returns that incident.
fn add_shop_with_an_outage(node: &Node, target: &Target, flags: &str) -> Value {
    target.fail();
    node.qu(&format!("check add http shop {} --interval 200ms {flags}", target.url));
    eventually("downtime is counted", || seconds(node, "down") >= 1);
    target.recover();
    node.await_state("shop", "up");
    node.json("check history shop")["incidents"][0].take()
}

#[test]
fn a_check_that_is_removed_and_added_again_keeps_its_history() {
    let mut node = Node::started("a");
    let target = Target::new();
    let incident = add_shop_with_an_outage(&node, &target, "");
    node.qu("check remove shop");
    node.stop().start().await_ready();
    node.qu(&format!("check add http shop {} --interval 200ms", target.url));
    node.await_state("shop", "up");
    let history = node.json("check history shop");
    assert_eq!(history["incidents"][0], incident);
    assert!(history["incident_count"] == 1 && history["uptime_percent"].as_f64() < Some(100.0), "{history}");
}

#[test]
fn a_restore_brings_history_announcements_and_probe_credentials_to_a_new_install() {
    let mut old = Node::started("old");
    let target = Target::new();
    let incident = add_shop_with_an_outage(&old, &target, "");
    old.qu("announcement add Moving --text Soon");
    let credential = old.qu("enroll create --role probe --location edge");
    old.qu("backup saved");
    old.qu("backup small --without-history");
    old.stop();

    let new = Node::started("new");
    new.qu(&format!("restore -y {}", old.home.path().join("small").display()));
    assert_eq!(new.json("check history shop")["incident_count"], 0);
    new.qu(&format!("restore -y {}", old.home.path().join("saved").display()));
    assert_eq!(new.json("check history shop")["incidents"][0], incident);
    assert_contains(new.qu("incident show shop"), "closed: recovered");
    assert_eq!(new.json("announcement list").as_array().unwrap().len(), 1);
    let mut edge = Node::new("far");
    edge.set("ROLE", "probe").set("JOIN", new.address()).set("PROBE_CREDENTIAL", credential);
    edge.process = Some(edge.spawn("serve"));
    eventually("the probe node is accepted", || new.json("node list")["probes"][0]["live"] == true);
}

#[test]
fn a_restore_into_a_new_install_that_has_paged_too_resolves_both_incidents() {
    let target = Target::new();
    let pagerduty = Service::new("pagerduty");
    target.fail();
    let install = |id, pages| {
        let node = Node::started(id);
        node.qu(&format!("alert add pagerduty pager --default --delay 0s --recovery-delay 0s {}", pagerduty.flags));
        node.qu(&format!("check add http shop {} --interval 200ms", target.url));
        pagerduty.await_messages(pages);
        node.await_empty_outbox();
        node
    };
    let mut old = install("old", 1);
    old.qu("backup saved");
    old.kill();
    let new = install("new", 2);
    new.qu(&format!("restore -y {}", old.home.path().join("saved").display()));
    target.recover();

    let events = pagerduty.await_messages(4);
    let keys = |action: &str| -> BTreeSet<&str> {
        let events = events.iter().filter(|event| event["event_action"] == action);
        events.map(|event| event["dedup_key"].as_str().unwrap()).collect()
    };
    assert_eq!((keys("trigger").len(), keys("trigger")), (2, keys("resolve")));
    assert_eq!(new.json("check history shop")["incident_count"], 1);
}

#[test]
fn an_objective_gives_an_error_budget_and_labels_give_totals() {
    let node = Node::started("a");
    let target = Target::new();
    add_shop_with_an_outage(&node, &target, "--objective 99.9% --label team=web");
    node.qu("check add push job --objective 99 --label team=web");
    node.qu("check add push plain");
    assert_contains(node.qu_error("check edit job --objective 100"), "--objective: \"100\" leaves no error budget");
    node.await_in_file("objective: 99.9\n");
    assert_contains(node.qu("export"), "objective: 99.9\n");

    let report = node.json("report --group-by team");
    let shop = &report["checks"][2];
    let down = shop["down_seconds"].as_i64().unwrap();
    let remaining = shop["error_budget_remaining_seconds"].as_i64().unwrap();
    assert!(shop["error_budget_seconds"] == 2592 && (2591..=2592).contains(&(remaining + down)), "{shop}");
    let groups = report["groups"].as_array().unwrap().iter();
    let groups: Value =
        groups.map(|it| json!([it["value"], it["check_count"], it["objectives_missed"], it["down_seconds"]])).collect();
    assert_eq!(groups, json!([["web", 2, 1, down], [null, 1, 0, 0]]));

    assert_contains(node.qu("report"), "99.9% missed  43m");
    assert_contains(node.qu("report --group-by team"), "1 of 2\n(none)");
    let csv = node.qu("report -o csv");
    assert!(csv.lines().all(|line| line.split(',').count() == 16) && csv.contains(",99,,25920,25920,100\n"), "{csv}");
    assert_contains(node.qu("report --group-by team -o csv"), ",2,2,1\n\"team\",,");
    assert_contains(node.page("/?check=shop"), "<dd>43m 12s</dd>");
    let metrics = node.page("/metrics");
    assert_contains(&metrics, "qu_check_objective_ratio{check=\"shop\"} 0.999\n");
    assert_contains(&metrics, &format!("qu_check_error_budget_remaining_seconds{{check=\"shop\"}} {remaining}"));
    assert_contains(&metrics, "qu_check_error_budget_remaining_ratio{check=\"job\"} 1\n");
}
