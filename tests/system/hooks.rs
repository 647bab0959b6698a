//! Hooks: the commands that a node runs when its role changes.

use std::fs;

use crate::support::{Cluster, Node, SECRET, assert_contains, eventually};

/// The lines that the node's hooks have written.
fn hook_lines(node: &Node) -> Vec<String> {
    fs::read_to_string(node.home.path().join("told")).unwrap_or_default().lines().map(String::from).collect()
}

#[track_caller]
fn await_last_hook_line(node: &Node, line: &str) {
    eventually(&format!("{} is told {line:?}", node.id), || {
        hook_lines(node).last().is_some_and(|last| last.contains(line))
    });
}

#[test]
fn hooks_follow_a_handover_a_lost_quorum_and_a_stop_in_order() {
    let mut cluster = Cluster::unstarted(2);
    let command = "echo $QUPTIME_NODE_ID $QUPTIME_EVENT $QUPTIME_OLD_ROLE $QUPTIME_NEW_ROLE $QUPTIME_MASTER $QUPTIME_REASON \
        $QUPTIME_TERM $QUPTIME_CLUSTER_SECRET >>told";
    for node in cluster.iter_mut() {
        node.qu("init");
        let hooks = ["promote", "demote", "backup", "fault"].map(|hook| format!("on_{hook}: {command}\n")).concat();
        fs::write(node.path("node.yaml"), node.read("node.yaml") + &hooks).unwrap();
    }
    cluster.start();
    await_last_hook_line(&cluster[0], " master a ");
    await_last_hook_line(&cluster[1], "b backup candidate backup a");

    eventually("a has heard that b is caught up", || {
        cluster[0].master().as_deref() == Some("b") || cluster[0].try_qu("cluster stepdown").is_ok()
    });
    await_last_hook_line(
        &cluster[1],
        &format!("b promote backup master b a was asked to step down {}", cluster[1].term()),
    );
    await_last_hook_line(&cluster[0], "a backup ");
    let [.., promotion, demotion, _] = &hook_lines(&cluster[0])[..] else { panic!("{:?}", hook_lines(&cluster[0])) };
    assert_contains(demotion, "a demote master ");
    assert_eq!(demotion.rsplit(' ').next(), promotion.rsplit(' ').next(), "it names the term that it ends");
    assert_contains(cluster[0].qu("cluster events"), "handover  b     a was asked to step down");

    cluster[0].kill();
    await_last_hook_line(&cluster[1], "b fault candidate fault this node finds no master");
    assert_contains(
        hook_lines(&cluster[1]).join("\n"),
        "b demote master candidate a majority no longer answers this node",
    );
    cluster[0].start();
    let mut promoted = None;
    eventually("one is promoted", || {
        promoted = (0..2).find(|at| {
            cluster[*at].master().as_ref() == Some(&cluster[*at].id)
                && hook_lines(&cluster[*at]).last().unwrap().contains(" promote ")
        });
        promoted.is_some()
    });
    let last = cluster[promoted.unwrap()].stop();
    assert!(
        hook_lines(last).iter().rev().take(2).any(|line| line.contains(" demote master ")),
        "{:?}",
        hook_lines(last)
    );
    assert!(cluster.iter().all(|node| !hook_lines(node).concat().contains(SECRET)));
}

#[test]
fn a_hung_hook_blocks_nothing_and_is_killed_with_its_children() {
    let mut node = Node::new("a");
    node.set("ON_PROMOTE", "sleep 999 & echo $! >told; wait")
        .set("ON_DEMOTE", "exit 3")
        .set("HOOK_TIMEOUT", "2s")
        .start();
    eventually("the hook runs", || !hook_lines(&node).is_empty());
    node.qu("check add push backup");
    node.await_warning("the hook on_promote was killed after 2s");
    let child = format!("/proc/{}/cmdline", hook_lines(&node)[0]);
    eventually("its child is gone", || fs::read(&child).unwrap_or_default().is_empty());
    assert_contains(node.stop().log(), "the hook on_demote failed, with exit status: 3");
}
