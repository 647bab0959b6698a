//! Bootstrapping and joining with the cluster secret, without ever creating a second cluster.

use crate::support::{Cluster, Node, SECRET, assert_contains, eventually, run};

/// How many times the nodes have created a cluster.
fn bootstraps(nodes: &[Node]) -> usize {
    nodes.iter().map(|node| node.log().matches("created cluster").count()).sum()
}

#[test]
fn the_lowest_id_bootstraps_once_all_nodes_have_answered() {
    let mut cluster = Cluster::unstarted(3);
    cluster[2].start();
    cluster[0].start().await_warning("no answer yet from");
    assert_eq!(bootstraps(&cluster), 0);
    cluster[1].start();
    cluster.await_converged();
    assert_eq!((bootstraps(&cluster), cluster.master()), (1, 0));
}

#[test]
fn a_wiped_node_waits_for_its_peers_and_then_replaces_its_old_self() {
    let mut cluster = Cluster::started(3);
    cluster[0].qu("check add tcp db 127.0.0.1:1");
    cluster.await_converged();
    for node in cluster.iter_mut() {
        node.kill();
    }
    cluster[0].wipe().start().await_warning("no answer yet from");

    cluster[1].start();
    cluster[2].start();
    cluster.await_converged();
    assert_eq!((bootstraps(&cluster), cluster[0].checks()), (1, vec!["db".to_owned()]));
    // The old identity no longer counts: two of three are enough again.
    eventually("the old a is forgotten", || cluster[1].qu("trust list").lines().count() == 3);
    cluster[2].kill();
    cluster[0].qu("check remove db");
}

#[test]
fn two_wiped_nodes_do_not_bootstrap_a_second_cluster() {
    let mut cluster = Cluster::started(3);
    cluster[0].wipe();
    cluster[1].wipe().start();
    cluster[0].start().await_warning("no quorum");
    cluster[2].kill();
    cluster[0].await_warning("it cannot reach its cluster");
    assert_eq!(bootstraps(&cluster), 1);
}

#[test]
fn a_wiped_seed_node_without_join_addresses_rejoins_when_peers_contact_it() {
    let mut cluster = Cluster::unstarted(3);
    let seed = cluster[0].address();
    for node in cluster.iter_mut() {
        node.set("JOIN", &seed);
    }
    cluster[0].set("JOIN", "");
    cluster.start();
    cluster[0].qu("check add tcp db 127.0.0.1:1");
    cluster[0].wipe().start();
    cluster.await_converged();
    assert_eq!((bootstraps(&cluster), cluster[0].checks()), (1, vec!["db".to_owned()]));
}

#[test]
fn a_live_member_is_not_displaced_and_a_dead_one_is() {
    let mut cluster = Cluster::started(3);
    let mut twin = Node::new("c");
    twin.set("CLUSTER_SECRET", SECRET)
        .set("JOIN", cluster[0].address())
        .start()
        .await_warning("is not known to be dead");
    let mut original = std::mem::replace(&mut cluster[2], twin);
    original.kill();
    cluster.await_converged();
    eventually("the old c is forgotten", || !cluster[0].qu("trust list").contains(&original.address()));
    original.set("JOIN", "").start().await_warning("it was removed from the cluster");
}

#[test]
fn node_add_takes_an_unused_node_that_holds_the_secret() {
    let a = Node::started("a");
    let mut b = Node::new("b");
    let mut c = Node::started("c");
    a.qu("check add tcp db 127.0.0.1:1");
    let secret = a.qu("cluster secret show");
    b.qu(&format!("init --secret {secret}"));
    b.start().await_ready();
    assert_contains(a.qu_error(&format!("node add {}", b.address())), "not confirmed");
    assert_contains(
        run(&mut a.command(&format!("node add {}", b.address())), "y\n").unwrap(),
        "added node b (cluster version now 3)",
    );

    let add_c = format!("node add {} -y", c.address());
    assert_contains(a.qu_error(&add_c), "it holds a different cluster secret");
    c.stop().set("CLUSTER_SECRET", secret.trim()).start();
    eventually("c takes the secret", || c.qu("cluster secret show") == secret);
    c.qu("check add tcp own 127.0.0.1:1");
    assert_contains(a.qu_error(&add_c), "it has checks, alerts or peers of its own");
    c.qu("check remove own");
    b.qu(&add_c);
    Cluster(vec![a, b, c]).await_converged();
}

#[test]
fn after_a_rotation_only_the_new_secret_lets_a_node_in() {
    let mut cluster = Cluster::started(2);
    let mut joiner = Node::new("c");
    cluster[1].qu("cluster secret rotate");
    cluster[0].await_warning("the configured secret is not the cluster's");
    joiner
        .set("CLUSTER_SECRET", SECRET)
        .set("JOIN", cluster[0].address())
        .start()
        .await_warning("a different cluster secret");

    let secret = cluster[0].qu("cluster secret show");
    joiner.stop().set("CLUSTER_SECRET", secret.trim()).start();
    cluster.push(joiner);
    cluster.await_converged();
    assert!(cluster.iter().all(|node| !node.log().contains(secret.trim()) && !node.log().contains(SECRET)));
}

#[test]
fn a_wiped_seed_node_with_an_old_secret_does_not_bootstrap_while_peers_contact_it() {
    let mut cluster = Cluster::unstarted(3);
    let seed = cluster[0].address();
    for node in cluster.iter_mut() {
        node.set("JOIN", &seed);
    }
    cluster.start();
    cluster[0].qu("cluster secret rotate");
    cluster[1..].iter().for_each(|node| node.await_warning("the configured secret is not the cluster's"));
    cluster[0].wipe().start().await_warning("treats this one as a member, but cannot be queried: it holds a different");
    assert_eq!(bootstraps(&cluster), 1);
}

#[test]
fn a_node_that_was_stopped_while_members_changed_completes_the_new_majority() {
    let mut cluster = Cluster::started(3);
    cluster[2].stop();
    for id in ["d", "e"] {
        let mut node = Node::new(id);
        node.set("CLUSTER_SECRET", SECRET).set("JOIN", cluster[0].address()).start();
        cluster.push(node);
    }
    eventually("d and e vote", || cluster[3].voters().len() == 4 && cluster[4].voters().len() == 4);
    for node in cluster[..2].iter_mut() {
        node.kill();
    }
    cluster[2].start();
    eventually("writes work", || cluster[2].try_qu("check add tcp db 127.0.0.1:1").is_ok());
}

#[test]
fn single_node_clusters_merge_unless_checks_would_be_lost() {
    let mut cluster = Cluster(["a", "b", "c"].map(Node::started).into());
    cluster[1].qu("check add tcp first 127.0.0.1:1");
    cluster[2].qu("check add tcp second 127.0.0.1:1");
    cluster.set_join_addresses();
    for node in cluster.iter_mut() {
        node.stop().start();
    }
    eventually("a has joined one of them", || cluster[0].voters().len() == 2);
    let apart = if cluster[0].checks() == ["first"] { 2 } else { 1 };
    cluster[apart].await_warning("because it has checks or alerts");
    cluster[apart].qu(&format!("check remove {}", cluster[apart].checks()[0]));
    cluster.await_converged();
}
