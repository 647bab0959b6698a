//! Incidents and uptime reports, across failovers and restarts.

use std::{
    fs::File,
    time::{Duration, SystemTime},
};

use serde_json::Value;

use crate::support::{Cluster, Node, assert_contains, eventually, http::Target};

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
    assert_eq!(node.json("check history shop")["uptime_percent"], 100.0);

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
