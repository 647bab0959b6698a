//! `qu check probe`, as a pipeline uses it.

use crate::support::{Cluster, Node, eventually, http::Target};

/// The exit status of `qu check probe`, and what it printed.
fn gate(node: &Node, arguments: &str) -> (i32, String) {
    let output = node.command(&format!("check probe {arguments}")).output().unwrap();
    (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[track_caller]
fn assert_gate(node: &Node, arguments: &str, status: i32, part: &str) {
    let (actual, printed) = gate(node, arguments);
    assert!(actual == status && printed.contains(part), "exit status {actual}: {printed}");
}

#[test]
fn the_exit_status_is_that_of_a_fresh_round_on_any_voter() {
    let mut cluster = Cluster::started(3);
    let master = cluster.master();
    let [follower, other] = [1, 2].map(|step| (master + step) % 3);
    let shop = Target::new();
    // With this interval, only the requested rounds see a change.
    cluster[master].qu(&format!("check add http shop {} --interval 1h", shop.url));
    assert_gate(&cluster[follower], "shop", 0, "shop is up: 3/3 OK\n");
    shop.fail();
    assert_gate(&cluster[master], "shop", 2, "shop is down: 0/3 OK, status 503");

    let failing_until = shop.probes() + 3;
    let mut probes = shop.probes();
    shop.fail_when(move |_| {
        probes += 1;
        probes <= failing_until
    });
    assert_gate(&cluster[other], "shop --wait 1m", 0, "shop is up");
    let json = cluster[follower].json("check probe shop");
    assert_eq!((json["state"].as_str(), json["results"].as_array().unwrap().len()), (Some("up"), 3));

    cluster[master].qu("check add push backup");
    assert_gate(&cluster[follower], "backup --wait 1h", 1, "backup is a push check");
    assert_gate(&cluster[follower], "shpo", 1, "no check \"shpo\"");
    cluster[master].qu("check disable shop");
    assert_gate(&cluster[follower], "shop", 1, "shop is disabled");
    cluster[master].qu("check edit shop --timeout 1s");
    cluster[master].qu("check enable shop");

    cluster[master].kill();
    assert_gate(&cluster[follower], "shop --wait 1m", 0, "shop is up: 2/2 OK");
    cluster[other].kill();
    eventually("the quorum is lost", || cluster[follower].master().is_none());
    assert_gate(&cluster[follower], "shop", 1, "there is no master to run the round");
}

#[test]
fn a_probe_node_takes_part_and_a_location_without_one_is_named() {
    let voter = Node::started("a");
    let shop = Target::new();
    let mut far = Node::new("far");
    far.set("ROLE", "probe").set("JOIN", voter.address());
    far.set("PROBE_CREDENTIAL", voter.qu("enroll create --role probe --location edge"));
    voter.qu(&format!("check add http early {} --interval 1h --locations edge", shop.url));
    assert_gate(&voter, "early", 1, "no node gave a result\nNo live node probes from edge.");

    far.process = Some(far.spawn("serve"));
    eventually("the probe node is live", || voter.json("node list")["probes"][0]["live"] == true);
    let pid = far.process.as_ref().unwrap().pid();
    shop.fail_when(move |request| request.is_from_process(pid));
    voter.qu(&format!("check add http shop {} --interval 1h --locations cluster,edge", shop.url));
    assert_gate(&voter, "shop", 2, "shop is down: 1/2 OK, from edge: status 503");
}
