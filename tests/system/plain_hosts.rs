//! Plain hosts: IPv6, two servers with a witness, and `qu doctor`.

use std::net::UdpSocket;

use crate::support::{
    Cluster, Node, Server, assert_contains, eventually,
    http::{Target, Webhook},
    netns::Network,
};

#[test]
fn an_ipv6_only_cluster_works_and_listeners_take_both_families() {
    let (network, mut cluster) = Network::with_cluster(3);
    for (at, (host, node)) in (1..).zip(network.hosts.iter().zip(cluster.iter_mut())) {
        host.sh(&format!("ip addr flush dev eth0 scope global; ip addr add 2001:db8::{at}/64 dev eth0 nodad"));
        node.set("BIND_ADDR", "").set("HTTP_ADDR", ":9902").set("ADVERTISE", format!("[2001:db8::{at}]:9901"));
        node.set("JOIN", "[2001:db8::1]:9901,[2001:db8::2]:9901,[2001:db8::3]:9901");
    }
    cluster.start();
    for (name, host) in [("six", "[2001:db8::1]"), ("four", "127.0.0.1")] {
        cluster[0].qu(&format!("check add http {name} http://{host}:9902/healthz --interval 200ms"));
        eventually("all three reach it", || cluster[1].check(name)["ok"] == 3);
    }
}

#[test]
fn two_servers_and_a_witness_go_on_alerting_with_either_server_gone() {
    let mut cluster = Cluster::unstarted(3);
    let target = Target::new();
    let webhook = Webhook::new();
    // The witness has the lowest id, and so would be preferred.
    cluster[0].set("ROLE", "witness");
    cluster[2].set("PRIORITY", 5);
    for node in cluster.iter_mut() {
        node.set("MASTER_COOLDOWN", "1s").set("PREEMPT", "false");
    }
    cluster.start();
    cluster[0].qu(&format!("alert add discord chat --webhook {} --default", webhook.url));
    cluster[0].qu(&format!("check add http shop {} --interval 200ms", target.url));
    eventually("only the servers vote", || {
        cluster[0].check("shop")["ok"] == 2 && cluster[0].check("shop")["total"] == 2
    });

    for (gone, left, verbs) in [(1, "c", &["DOWN"][..]), (2, "b", &["DOWN", "RECOVERED"])] {
        cluster[gone].kill();
        eventually("the other server is the master", || cluster[0].master().as_deref() == Some(left));
        if gone == 1 {
            target.fail()
        } else {
            target.recover()
        }
        webhook.await_verbs(verbs);
        cluster[0].await_empty_outbox();
        cluster[gone].start();
        cluster.await_converged();
    }
    // These probes take several cooldowns.
    target.await_more_probes(50);
    assert_eq!(cluster[0].master().as_deref(), Some("b"), "the preferred server came back, and must not preempt");
    assert!(!cluster[0].warnings().contains("two voters"));
    cluster[1].qu("node remove a");
    cluster[1].await_warning("two voters tolerate no failure");
    assert_contains(cluster[1].qu("cluster events"), "that was asked for on b");
}

#[test]
fn a_witness_does_not_hide_a_server_whose_canaries_fail_or_count_a_dead_ones_vote() {
    let mut cluster = Cluster::unstarted(3);
    let canary = Target::new();
    let webhook = Webhook::new();
    cluster[2].set("ROLE", "witness");
    for node in cluster.iter_mut() {
        node.set("CONCERN_DELAY", "1s");
    }
    cluster.start();
    assert_contains(cluster[2].qu("status"), "(c is a witness)");
    cluster[0].qu(&format!("alert add discord chat --webhook {} --cluster-alerts", webhook.url));
    cluster[0].qu(&format!("check add http canary {} --interval 200ms --canary", canary.url));
    let has_votes =
        |node: &Node, count| node.page("/metrics").contains(&format!("qu_check_votes{{check=\"canary\"}} {count}\n"));
    eventually("both servers vote", || has_votes(&cluster[2], 2));
    cluster[1].kill();
    eventually("one server votes", || has_votes(&cluster[2], 1));
    canary.fail();
    eventually("the cluster reports the canaries", || webhook.messages().concat().contains("every canary fails"));
}

#[test]
fn the_doctor_names_what_is_wrong_and_its_fix() {
    let mut cluster = Cluster::unstarted(3);
    let dns = Server::start("exec dnsmasq -k -C /dev/null --pid-file= -R -h -z -a @IP -p 5353", "", 5353);
    cluster[0].set("DNS_SERVERS", format!("{}:5353", dns.ip));
    cluster.start();
    let report = cluster[0].qu("doctor");
    for topic in ["files", "disk", "cluster", "peer", "clock", "resolver"] {
        assert_contains(&report, &format!("\nok      {topic} "));
    }
    assert_contains(report, " icmp ");

    let unresponsive = UdpSocket::bind((dns.ip, 0)).unwrap();
    cluster[0].qu(&format!("cluster resolvers set {}", unresponsive.local_addr().unwrap()));
    cluster[2].kill();
    let output = cluster[0].command("doctor").output().unwrap();
    let report = String::from_utf8(output.stdout).unwrap();
    assert_eq!(output.status.code(), Some(1));
    ["c does not answer", "`qu node remove c`", "fail    resolver", "fix: replace it with"]
        .iter()
        .for_each(|part| assert_contains(&report, part));
}
