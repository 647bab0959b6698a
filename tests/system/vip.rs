//! The floating address (VIP), in network namespaces. The kernel's address events show which node held it when.

use std::{collections::BTreeSet, fs};

use rustix::process::Signal;

use crate::support::{Cluster, Process, assert_contains, eventually, netns::Network};

const VIPS: [&str; 2] = ["192.0.2.50/24", "2001:db8::50/64"];

fn unstarted() -> (Network, Cluster) {
    let (network, mut cluster) = Network::with_cluster(3);
    network.hub.sh("ip addr add 2001:db8::100/64 dev hub nodad");
    for node in cluster.iter_mut() {
        node.set("VIP", VIPS.join(",")).set("VIP_INTERFACE", "eth0").set("PREEMPT", "false");
        let title = format!("served by {}", node.id);
        node.set("PUBLIC_ADDR", ":9903").set("PUBLIC_TITLE", title);
    }
    (network, cluster)
}

/// Waits until a node other than `former` serves the status page at both VIPs, and returns its index.
#[track_caller]
fn await_holder(network: &Network, cluster: &Cluster, former: Option<usize>) -> usize {
    let serves = |at: &usize| {
        let probe =
            |host| format!("probe http http://{host}:9903/ --timeout 1s --body-match 'served by {}'", cluster[*at].id);
        let qu = env!("CARGO_BIN_EXE_qu");
        network.hosts[*at].sh("ip addr").contains(VIPS[0])
            && ["192.0.2.50", "[2001:db8::50]"]
                .iter()
                .all(|host| network.hub.try_sh(&format!("{qu} {}", probe(host))).is_ok())
    };
    let mut holder = None;
    eventually("a new holder serves the page", || {
        holder = (0..3).filter(|at| Some(*at) != former).find(serves);
        holder.is_some()
    });
    holder.unwrap()
}

#[test]
fn the_vip_follows_the_master_through_every_fault_and_is_never_on_two_nodes() {
    let (network, mut cluster) = unstarted();
    let logs: Vec<_> = cluster.iter().map(|node| node.home.path().join("addresses")).collect();
    let monitor =
        |at: usize| network.hosts[at].spawn(&format!("exec ip -ts -o monitor address >{}", logs[at].display()));
    let _monitors: Vec<Process> = (0..3).map(monitor).collect();
    // Give each host an address with a lifetime, as a router advertisement would.
    for (host, number) in network.hosts.iter().zip(1..) {
        host.sh(&format!("ip addr add 2001:db8::{number}/64 dev eth0 nodad valid_lft 3600 preferred_lft 3600"));
    }
    // Without an announcement, the client would go on sending to the old holder for an hour.
    network
        .hub
        .sh("for family in 4 6; do echo 3600000 >/proc/sys/net/ipv$family/neigh/hub/base_reachable_time_ms; done");
    cluster.start();
    let mut holder = await_holder(&network, &cluster, None);

    for fault in ["partition", "kill", "pause", "stop"] {
        match fault {
            "partition" => network.isolate(&[holder]),
            "kill" => _ = cluster[holder].kill(),
            "pause" => cluster[holder].process.as_ref().unwrap().signal(Signal::STOP),
            _ => {
                cluster[holder].stop();
                assert!(!network.hosts[holder].sh("ip addr").contains(VIPS[0]));
            }
        }
        let successor = await_holder(&network, &cluster, Some(holder));
        network.heal();
        match &cluster[holder].process {
            Some(process) => process.signal(Signal::CONT),
            None => _ = cluster[holder].start(),
        }
        cluster.await_converged();
        holder = successor;
    }

    network.hosts.iter().for_each(|host| assert_contains(host.sh("ip -6 route show 2001:db8::/64"), "expires 3"));
    let logs: Vec<String> = logs.iter().map(|log| fs::read_to_string(log).unwrap()).collect();
    for vip in VIPS {
        let mut events: Vec<(&str, usize)> =
            logs.iter().zip(0..).flat_map(|(log, host)| log.lines().map(move |line| (line, host))).collect();
        events.retain(|(line, _)| line.contains(vip));
        events.sort();
        let mut holders = BTreeSet::new();
        let mut moves = 0;
        for (line, host) in &events {
            if line.contains("Deleted") {
                _ = holders.remove(host)
            } else {
                moves += usize::from(holders.insert(*host))
            }
            assert!(holders.len() <= 1, "{holders:?} hold {vip} at {line}");
        }
        assert!(moves >= 5, "{events:?}");
    }
}

#[test]
fn a_node_that_cannot_add_the_vip_runs_on_fault_and_hands_over() {
    let (network, mut cluster) = unstarted();
    for node in cluster.iter_mut() {
        let hook = format!("echo $QUPTIME_REASON >>{}/fault", node.home.path().display());
        node.set("ON_FAULT", hook);
    }
    cluster[2].wrapper.extend(["setpriv", "--bounding-set", "-net_admin"].map(String::from));
    cluster.start();
    let fault = |at: usize| fs::read_to_string(cluster[at].home.path().join("fault")).unwrap_or_default();
    eventually("c knows beforehand", || fault(2).contains("CAP_NET_ADMIN"));
    cluster[0].await_warning("c cannot hold the floating address");

    let holder = await_holder(&network, &cluster, None);
    network.hosts[holder].sh("echo 1 >/proc/sys/net/ipv6/conf/eth0/disable_ipv6");
    assert_eq!(await_holder(&network, &cluster, Some(holder)), 1 - holder);
    assert_contains(fault(holder), "cannot hold 2001:db8::50/64");
    assert_contains(
        cluster[2].qu("cluster events"),
        &format!("{} cannot hold the floating address", cluster[holder].id),
    );
    assert!(!network.hosts[holder].sh("ip addr").contains(VIPS[0]));
}
