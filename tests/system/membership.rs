//! Changes of master, members, addresses and keys.

use crate::support::{Cluster, Node, assert_contains, eventually, fresh_ip};

#[test]
fn the_master_hands_over_on_request_and_on_sigterm_and_a_write_survives_its_crash() {
    let mut cluster = Cluster::started(3);
    let first_term = cluster[0].term();
    assert_contains(cluster[1].qu_error("cluster stepdown --to a"), "a is the master already");
    assert_contains(cluster[1].qu_error("cluster stepdown --to z"), "no node \"z\"");
    eventually("c can take over", || {
        cluster[1].try_qu("cluster stepdown --to c") == Ok("the master is now c\n".into())
            || cluster[1].master().as_deref() == Some("c")
    });
    assert_contains(cluster[2].qu("status"), ": a was asked to step down");

    cluster[2].stop();
    assert_eq!(cluster.master(), 0);
    assert_contains(cluster[0].qu("status"), ": c is shutting down");
    assert_eq!(cluster[0].term(), first_term + 2);

    cluster[2].start().await_ready();
    cluster[0].kill();
    cluster[2].qu("check add tcp db 127.0.0.1:1");
    assert_contains(cluster[2].qu("status"), ": a stopped responding");
}

#[test]
fn priority_beats_the_id_once_the_cooldown_has_passed() {
    let mut cluster = Cluster::unstarted(3);
    for node in cluster.iter_mut() {
        node.set("MASTER_COOLDOWN", "2s");
    }
    cluster[2].set("PRIORITY", 5);
    cluster.start();
    eventually("c is the master", || cluster.master() == 2);
    assert_contains(cluster[2].qu("status"), ": c is preferred to a");
}

#[test]
fn a_removal_must_keep_quorum_and_can_remove_the_master() {
    let mut cluster = Cluster::started(3);
    cluster[2].kill();
    eventually("c is dead", || cluster[0].voters() == ["a", "b"]);
    assert_contains(cluster[0].qu_error("node remove b"), "that would lose quorum: 1 of 2 voters would be live");
    assert_contains(cluster[0].qu_error("cluster stepdown --to c"), "it is not a live voter");
    assert_contains(cluster[1].qu("node remove c"), "removed c (cluster version now 4)");

    cluster[0].qu("node remove a");
    cluster[0].await_warning("it was removed from the cluster");
    assert_contains(cluster[0].qu_error("check add tcp db 127.0.0.1:1"), "it was removed");
    cluster[1].qu("check add tcp db 127.0.0.1:1");
    assert_eq!(cluster[1].voters(), ["b"]);

    // Rejoin in both ways: by invitation, and by starting with QUPTIME_JOIN.
    cluster[1].qu(&format!("node add {} -y", cluster[0].address()));
    cluster[2].start();
    cluster.await_converged();
}

#[test]
fn a_member_moves_by_command_or_by_its_own_setting() {
    let mut cluster = Cluster::started(3);
    let old = cluster[2].address();
    let new = fresh_ip();
    cluster[2].stop();
    eventually("c is dead", || cluster[0].voters() == ["a", "b"]);
    assert_contains(
        cluster[0].qu_error(&format!("node edit b --address {new}:9901")),
        "that would lose quorum: b does not answer at",
    );
    assert_contains(
        cluster[0].qu_error(&format!("node edit c --address {}", cluster[1].address())),
        "is the address of node b",
    );
    assert_contains(
        cluster[1].qu(&format!("node edit c --address {new}:9901")),
        &format!("updated peer c -> {new}:9901 (cluster"),
    );
    cluster[2].move_to(new).set("ADVERTISE", old).start();
    cluster.await_converged();

    cluster[1].stop().move_to(fresh_ip()).start();
    eventually("a knows where b is", || cluster[0].qu("node list").contains(&cluster[1].address()));
    cluster[0].qu("check add tcp db 127.0.0.1:1");
    cluster.await_converged();
}

#[test]
fn every_key_is_rotated_under_one_master_while_writes_go_on() {
    let mut cluster = Cluster::started(3);
    let term = cluster[0].term();
    let old_keys = cluster.iter().map(|node| node.read("keys/cert.pem")).collect::<Vec<_>>();
    std::thread::scope(|scope| {
        let rotations = scope.spawn(|| cluster.iter().map(|node| node.qu("key rotate")).collect::<Vec<_>>());
        for number in (0..).take_while(|_| !rotations.is_finished()) {
            cluster[number % 3].qu(&format!("check add tcp db 127.0.0.1:1 --interval {}m", number + 1));
        }
        for printed in rotations.join().unwrap() {
            eventually("the new key is listed", || {
                cluster[0].read("cluster.yaml").contains(printed.split(' ').next_back().unwrap())
            });
        }
    });
    assert_eq!(cluster[0].term(), term);
    assert!(cluster.iter().zip(old_keys).all(|(node, old)| node.read("keys/cert.pem") != old));

    for node in cluster.iter_mut() {
        node.kill();
    }
    cluster.start();
    cluster[2].kill();
    eventually("c is dead", || cluster[0].voters() == ["a", "b"]);
    assert_contains(cluster[0].qu_error("key rotate"), "bring back or remove c");
}

#[test]
fn members_find_each_other_when_all_their_addresses_change_or_swap() {
    let mut cluster = Cluster::started(3);
    for new in [[fresh_ip(), cluster[2].ip, cluster[1].ip], [fresh_ip(), fresh_ip(), fresh_ip()]] {
        cluster.iter_mut().zip(new).for_each(|(node, ip)| _ = node.kill().move_to(ip));
        cluster.set_join_addresses();
        cluster.start();
        let listed = |node: &Node| format!("node_id: {}\n      advertise: {}\n", node.id, node.address());
        eventually("the roster has the new addresses", || {
            cluster.iter().all(|node| cluster[0].read("cluster.yaml").contains(&listed(node)))
        });
    }
}
