//! Nodes that keep failing a check which the other nodes pass.

use crate::support::{
    Cluster, Node, assert_contains, eventually,
    http::{Target, Webhook},
};

/// Starts the cluster with a cluster alert, and returns that alert's webhook.
fn start_with_cluster_alert(cluster: &mut Cluster) -> Webhook {
    for node in cluster.iter_mut() {
        node.set("CONCERN_DELAY", "2s");
    }
    cluster.start();
    let chat = Webhook::new();
    cluster[0].qu(&format!("alert add discord chat --cluster-alerts --webhook {}", chat.url));
    chat
}

fn fail_for(target: &Target, nodes: &[Node]) {
    let pids: Vec<u32> = nodes.iter().map(|node| node.process.as_ref().unwrap().pid()).collect();
    target.fail_when(move |request| pids.iter().any(|pid| request.is_from_process(*pid)));
}

/// The messages about dissent. A node that is killed, or slow on a busy host, causes others.
fn messages(chat: &Webhook) -> Vec<String> {
    chat.messages().into_iter().filter(|message| message.contains("keeps failing")).collect()
}

#[test]
fn one_node_that_always_fails_a_check_is_reported_once_even_across_a_failover() {
    let mut cluster = Cluster::unstarted(3);
    let chat = start_with_cluster_alert(&mut cluster);
    let shop = Target::new();
    let cart = Target::new();
    cluster[0].qu(&format!("check add http shop {} --interval 200ms", shop.url));
    cluster[0].qu(&format!("check add http cart {} --interval 200ms", cart.url));

    fail_for(&shop, &cluster[2..]);
    eventually("the node is reported", || !messages(&chat).is_empty());
    assert_contains(&messages(&chat)[0], "DOWN — node c keeps failing checks that other nodes pass");
    assert_contains(&messages(&chat)[0], "shop fails on c: status 503");
    cluster[1].await_warning("node c keeps failing checks that other nodes pass: shop fails on c: status 503");
    assert_eq!(cluster[1].check("shop")["state"], "up");

    // The warning follows the list of checks, without another message.
    fail_for(&cart, &cluster[2..]);
    cluster[1].await_warning("2 checks fail on c: shop, cart");
    shop.recover();
    cluster[1].await_warning("pass: cart fails on c");

    cluster[0].await_empty_outbox();
    let master = cluster.master();
    assert_ne!(master, 2, "the target knows c by its process");
    cluster[master].kill();
    cluster.master();
    cart.await_more_probes(60);
    assert_eq!(messages(&chat).len(), 1);

    cart.recover();
    eventually("the end is reported", || messages(&chat).len() > 1);
    assert_contains(&messages(&chat)[1], "RECOVERED — was: node c keeps failing");
    eventually("the warning goes", || !cluster[2].warnings().contains("keeps failing"));
    assert_eq!(messages(&chat).len(), 2);
}

#[test]
fn the_nodes_of_one_zone_are_one_problem() {
    let mut cluster = Cluster::unstarted(5);
    for (node, zone) in cluster.iter_mut().zip(["west", "west", "north", "east", "east"]) {
        node.set("ZONE", zone);
    }
    let chat = start_with_cluster_alert(&mut cluster);
    let shop = Target::new();
    fail_for(&shop, &cluster[3..]);
    cluster[0].qu(&format!("check add http shop {} --interval 300ms", shop.url));

    cluster[0].await_warning("zone east keeps failing checks that other nodes pass: shop fails on d, e: status 503");
    shop.recover();
    eventually("the end is reported", || messages(&chat).iter().any(|message| message.contains("RECOVERED")));
    assert_eq!(messages(&chat).len(), 2);
}
