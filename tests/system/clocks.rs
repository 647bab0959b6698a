//! Daemons with wrong wall clocks, simulated with libfaketime.

use std::{fs, process::Command};

use crate::support::{
    Cluster, Node, assert_contains, eventually,
    http::{Target, Webhook},
    run,
};

/// Gives the daemon a wall clock that [`set_clock`] can change. Its monotonic clock is not affected.
fn fake_clock(node: &mut Node) {
    let library = run(Command::new("faketime").args(["-m", "now", "printenv", "LD_PRELOAD"]), "").unwrap();
    node.wrapper = vec![
        "env".into(),
        format!("LD_PRELOAD={}", library.trim()),
        format!("FAKETIME_TIMESTAMP_FILE={}", node.home.path().join("clock").display()),
        "FAKETIME_NO_CACHE=1".into(),
        "FAKETIME_DONT_FAKE_MONOTONIC=1".into(),
        "NO_FAKE_STAT=1".into(),
    ];
    set_clock(node, "+0");
}

/// Sets the wall clock's offset from the real time, such as `+730d`.
fn set_clock(node: &Node, offset: &str) {
    let temporary = node.home.path().join("clock.new");
    fs::write(&temporary, offset).unwrap();
    fs::rename(temporary, node.home.path().join("clock")).unwrap();
}

/// Takes the check `shop` down and up again.
fn outage(node: &Node, target: &Target) {
    target.fail();
    node.await_state("shop", "down");
    target.recover();
    node.await_state("shop", "up");
}

/// The number of incidents in the last hour of real time.
fn incidents(node: &Node) -> usize {
    node.json("check history shop")["incidents"].as_array().unwrap().len()
}

#[test]
fn a_master_two_years_ahead_is_outvoted_and_reported() {
    let mut cluster = Cluster::unstarted(3);
    let target = Target::new();
    let webhook = Webhook::new();
    fake_clock(&mut cluster[0]);
    cluster[0].set("CONCERN_DELAY", "2s");
    cluster.start();
    cluster[0].qu(&format!("alert add discord ops --cluster-alerts --webhook {}", webhook.url));
    cluster[0].qu(&format!("check add http shop {} --interval 200ms", target.url));
    cluster[1].await_state("shop", "up");
    outage(&cluster[1], &target);
    assert_eq!(cluster.master(), 0);

    set_clock(&cluster[0], "+730d");
    cluster[1].await_warning("ahead of the cluster's");
    eventually("the skew is notified", || webhook.messages().concat().contains("node a may have the wrong time"));
    assert_contains(cluster[2].page("/metrics"), "qu_clock_skew_seconds{peer=\"a\"} 6307");
    outage(&cluster[1], &target);
    assert_eq!(incidents(&cluster[1]), 2);
}

#[test]
fn clock_jumps_on_a_single_node_lose_no_history_and_revive_no_silence() {
    let mut node = Node::new("a");
    let target = Target::new();
    let webhook = Webhook::new();
    fake_clock(&mut node);
    node.start().await_ready();
    node.qu(&format!("check add http shop {} --interval 200ms", target.url));
    node.await_state("shop", "up");
    outage(&node, &target);
    set_clock(&node, "+730d");
    node.await_warning("the clock of a jumped forward");
    outage(&node, &target);
    set_clock(&node, "+0");
    node.await_warning("the clock of a jumped back");
    outage(&node, &target);
    assert_eq!(incidents(&node), 3);
    let watched = |node: &Node| node.json("check history shop")["up_seconds"].as_i64().unwrap();
    let before = watched(&node);
    eventually("the time since then counts as watched", || watched(&node) >= before + 2);

    node.qu(&format!("alert add discord chat --default --webhook {}", webhook.url));
    node.qu("silence add deploy --check shop --for 2s");
    eventually("the silence ends", || node.json("silence list")[0]["active"] == false);
    set_clock(&node, "-1h");
    node.await_warning("the clock of a jumped back by 1h");
    target.fail();
    webhook.await_verbs(&["DOWN"]);
}

#[test]
fn a_restart_gives_a_job_more_time_only_if_it_was_due() {
    let mut node = Node::new("a");
    fake_clock(&mut node);
    node.start().await_ready();
    node.qu("check add push backup --interval 24h --token 0123456789abcdef");
    node.page("/push/0123456789abcdef");
    let counted_from = |node: &Node| node.json("check explain backup")["reasoning"].to_string();
    let last_push = counted_from(&node);
    assert_contains(&last_push, "counting from");

    set_clock(&node, "+23h");
    node.await_warning("the clock of a jumped forward");
    node.stop().start().await_ready();
    // Once this write is committed, so is anything that the new master decided about the job.
    node.qu("announcement add Restarted");
    assert_eq!(counted_from(&node), last_push);

    node.stop();
    set_clock(&node, "+25h");
    node.start().await_ready();
    eventually("the job is excused", || counted_from(&node) != last_push);
    assert_eq!(node.check("backup")["state"], "up");
}

#[test]
fn a_silence_may_have_a_time_zone_that_the_host_lacks() {
    let mut node = Node::new("a");
    let zones = node.home.path().join("zoneinfo");
    fs::create_dir(&zones).unwrap();
    fs::write(zones.join("Unused"), "TZif").unwrap();
    node.set("$TZDIR", zones.display()).start().await_ready();
    node.qu("silence add --all --from 00:00 --to 12:00 --time-zone US/Eastern");
    node.qu("silence add --all --from 12:00 --to 00:00 --time-zone US/Eastern");
    assert!(node.json("silence list").as_array().unwrap().iter().any(|silence| silence["active"] == true));
}
