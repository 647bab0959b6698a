//! Disks that are slow, hang, fail, or lose their last writes. These tests need a C compiler.

use std::{fs, process::Command};

use crate::support::{
    Cluster, Node, assert_contains, eventually,
    http::{Target, Webhook, get},
    run,
};

const HUNG: i64 = i64::MAX;
const FAILING: i64 = -1;

/// Makes [`set_fsync_delay`] affect the daemon from its next start.
fn preload_slow_fsync(node: &mut Node) {
    let library = node.home.path().join("slow_fsync.so");
    let mut compiler = Command::new("cc");
    compiler.args(["-shared", "-fPIC", "-x", "c", "-", "-o"]).arg(&library);
    run(&mut compiler, include_str!("support/slow_fsync.c")).unwrap();
    let delay_file = node.home.path().join("fsync-delay");
    node.set("$LD_PRELOAD", library.display()).set("$FSYNC_DELAY_FILE", delay_file.display());
}

fn set_fsync_delay(node: &Node, millis: i64) {
    let temporary = node.home.path().join("fsync-delay.new");
    fs::write(&temporary, millis.to_string()).unwrap();
    fs::rename(temporary, node.home.path().join("fsync-delay")).unwrap();
}

fn readiness(node: &Node) -> u16 {
    get(&node.http_address(), "/readyz").unwrap().0
}

#[test]
fn an_idle_node_reports_a_hung_disk_and_stops_calling_the_deadman_switch() {
    let mut node = Node::new("a");
    let switch = Target::new();
    let chat = Webhook::new();
    preload_slow_fsync(&mut node);
    node.set("CONCERN_DELAY", "1s").start().await_ready();
    node.qu(&format!("alert add discord chat --default --webhook {}", chat.url));
    node.qu(&format!("alert add deadman switch --url {} --every 1s", switch.url));
    switch.await_more_probes(1);

    set_fsync_delay(&node, HUNG);
    chat.await_verbs(&["DOWN"]);
    assert_contains(&chat.messages()[0], "qu cannot commit");
    assert_contains(&chat.messages()[0], "writes to the disk of a do not finish");
    let calls = switch.probes();
    assert_contains(node.json("status")["cannot_commit"]["reason"].to_string(), "the disk of a");
    assert_contains(node.qu("status"), "qu cannot commit since");
    assert_contains(node.page("/metrics"), "\nqu_can_commit 0\n");
    assert_eq!(readiness(&node), 503);
    // This command takes several of the switch's intervals to fail.
    assert_contains(node.qu_error("check add tcp db 127.0.0.1:1"), "cannot commit");
    assert_eq!(switch.probes(), calls);

    set_fsync_delay(&node, 0);
    chat.await_verbs(&["DOWN", "RECOVERED"]);
    switch.await_more_probes(1);
    assert_contains(node.page("/metrics"), "\nqu_can_commit 1\n");
    assert_eq!(readiness(&node), 200);
}

#[test]
fn a_failing_disk_is_reported_and_a_hung_disk_does_not_block_shutdown() {
    let mut node = Node::new("a");
    preload_slow_fsync(&mut node);
    node.start().await_ready();
    node.qu("check add push job");
    eventually("it is in the file", || node.read("cluster.yaml").contains("name: job"));
    set_fsync_delay(&node, FAILING);
    node.await_warning("the disk of a has stalled");
    set_fsync_delay(&node, HUNG);
    node.stop();

    set_fsync_delay(&node, 0);
    node.start().await_ready();
    assert_eq!(node.checks(), ["job"]);
}

#[test]
fn slow_disks_elect_a_master_that_alerts() {
    let mut cluster = Cluster::unstarted(3);
    let target = Target::new();
    let chat = Webhook::new();
    cluster.iter_mut().for_each(preload_slow_fsync);
    cluster.start();
    cluster[0].qu(&format!("alert add discord chat --default --webhook {}", chat.url));
    cluster[0].qu(&format!("check add http shop {} --interval 1s", target.url));
    cluster[0].await_state("shop", "up");

    cluster.iter().for_each(|node| set_fsync_delay(node, 1500));
    let master = cluster.master();
    cluster[master].kill().start();
    target.fail();
    chat.await_verbs(&["DOWN"]);
    assert_contains(&chat.messages()[0], "shop");
}

#[test]
fn a_damaged_journal_loses_nothing_after_a_stop_and_is_refused_after_a_crash() {
    let mut node = Node::started("a");
    let add_checks = |node: &Node, numbers: std::ops::Range<usize>| {
        for number in numbers.clone() {
            node.qu(&format!("check add push job{number}"));
        }
        eventually("the file is written", || node.read("cluster.yaml").matches("name: job").count() == numbers.end);
    };
    // A frame is a page and a header of 24 bytes, and the journal's own header has 32.
    let flip_bit_in_frame = |node: &Node, frame: usize| {
        let mut journal = fs::read(node.path("state.db-wal")).unwrap();
        journal[32 + frame * 4120 + 2000] ^= 1;
        fs::write(node.path("state.db-wal"), journal).unwrap();
    };
    add_checks(&node, 0..12);
    flip_bit_in_frame(node.stop(), 20);
    node.start().await_ready();
    assert_eq!(node.checks().len(), 12);

    add_checks(&node, 12..20);
    flip_bit_in_frame(node.kill(), 20);
    let file = node.read("cluster.yaml");
    assert_contains(node.qu_error("serve"), "the store is damaged: it has lost its last");
    assert_eq!(node.read("cluster.yaml"), file);

    for name in ["state.db", "state.db-wal"] {
        fs::remove_file(node.path(name)).unwrap();
    }
    node.start().await_ready();
    eventually("the checks are back", || node.checks().len() == 20);
}
