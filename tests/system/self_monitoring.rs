//! The notifications that qu sends when its own network fails. These tests need root.

use std::process::Command;

use crate::support::{
    Node, Process, assert_contains, eventually,
    http::{Target, Webhook},
    netns::Network,
};

#[test]
fn broken_dns_a_master_without_an_uplink_and_a_lost_location_are_each_notified() {
    let (network, mut cluster) = Network::with_cluster(4);
    let mut edge: Node = cluster.pop().unwrap();
    cluster.set_join_addresses();
    let resolv = edge.home.path().join("resolv.conf");
    std::fs::write(&resolv, "nameserver 192.0.2.100\n").unwrap();
    for host in network.hosts.iter() {
        host.sh(&format!("mount --bind {} /etc/resolv.conf", resolv.display()));
    }
    let mut dnsmasq = Command::new("nsenter");
    let zone =
        "dnsmasq --no-daemon --no-resolv --no-hosts --conf-file=/dev/null --local=/test/ --address=/test/192.0.2.100";
    dnsmasq.args(&network.hub.wrapper()[1..]).args(zone.split(' '));
    let _dnsmasq = Process::spawn(&mut dnsmasq, &edge.home.path().join("dnsmasq.log"));

    let canary = Target::on(network.listener());
    let shop = Target::on(network.listener());
    let chat = Webhook::on(network.listener());
    let named = |url: &str| url.replace("192.0.2.100", "hub.test");
    for node in cluster.iter_mut() {
        node.set("CONCERN_DELAY", "6s");
    }
    cluster.start();
    let master = &cluster[0];
    let timing = "--interval 700ms --timeout 1s";
    master.qu(&format!("alert add discord chat --default --cluster-alerts --webhook {}", named(&chat.url)));
    master.qu(&format!("check add http canary {} {timing} --canary", named(&canary.url)));
    for number in 0..8 {
        master.qu(&format!("check add http site{number} {} {timing}", named(&canary.url)));
    }
    master.qu(&format!("check add http shop {} {timing}", named(&shop.url)));
    master.await_state("shop", "up");
    // Meanwhile, each node looks chat's address up.
    shop.await_more_probes(9);
    let mut read = 0;
    let mut receives = |subject: &str| {
        eventually(subject, || chat.messages().len() > read);
        assert_contains(chat.messages()[read].lines().next().unwrap(), subject);
        read += 1;
    };

    // Nothing can be looked up, so chat is reached at its last known address.
    (0..3).for_each(|host| network.drop_incoming(host, "meta l4proto { udp, tcp } th sport 53"));
    receives("DOWN — every canary fails");
    network.heal();
    receives("RECOVERED — was: every canary fails");

    // The master loses its uplink, so the other voters send its messages.
    network.drop_incoming(0, "ip saddr 192.0.2.100");
    receives("DOWN — node a fails every canary");
    shop.fail();
    receives("HTTP DOWN — shop");
    assert!(chat.senders().last().unwrap().ip() != master.ip);
    network.heal();
    receives("RECOVERED — was: node a fails every canary");
    shop.recover();
    receives("HTTP RECOVERED — shop");

    let credential = master.qu("enroll create --role probe --location edge");
    edge.set("ROLE", "probe").set("CLUSTER_SECRET", "").set("PROBE_CREDENTIAL", credential);
    edge.process = Some(edge.spawn("serve"));
    eventually("the probe node is live", || master.json("node list")["probes"][0]["live"] == true);
    master.qu("check edit shop --locations cluster,edge");
    eventually("it votes", || master.check("shop")["total"] == 4);
    network.isolate(&[3]);
    receives("DOWN — no node probes from edge");
    network.heal();
    receives("RECOVERED — was: no node probes from edge");
    assert_eq!(chat.messages().len(), read);
}
