//! Finding peers through a real DNS server.

use std::{fs, net::Ipv4Addr, process::Command};

use tempfile::TempDir;

use crate::support::{Cluster, Node, Process, SECRET, eventually, fresh_ip};

struct Dnsmasq {
    ip: Ipv4Addr,
    process: Option<Process>,
    home: TempDir,
}

impl Dnsmasq {
    fn serving(cluster: &mut Cluster) -> Self {
        let mut dns = Self { ip: fresh_ip(), process: None, home: tempfile::tempdir().unwrap() };
        dns.publish(&[]);
        for node in cluster.iter_mut() {
            node.set("DNS_SERVERS", format!("{}:5353", dns.ip)).set("BOOTSTRAP_EXPECT", 3);
        }
        dns
    }

    /// Publishes each node under its own name, under `qu.test`, and in an SRV record. No other name exists.
    fn publish(&mut self, nodes: &[Node]) {
        let records = |Node { id, ip, .. }: &Node| {
            format!("host-record={id}.qu.test,qu.test,{ip}\nsrv-host=_peer._tcp.qu.test,{id}.qu.test,9901\n")
        };
        let base = format!("port=5353\nlisten-address={}\nbind-interfaces\nno-resolv\nno-hosts\nlocal=/#/\n", self.ip);
        let config = self.home.path().join("dnsmasq.conf");
        fs::write(&config, base + &nodes.iter().map(records).collect::<String>()).unwrap();
        self.process = None;
        let mut command = Command::new("dnsmasq");
        command.arg("--no-daemon").arg(format!("--conf-file={}", config.display()));
        self.process = Some(Process::spawn(&mut command, &self.home.path().join("log")));
    }
}

#[test]
fn late_dns_records_bootstrap_one_cluster_and_peers_follow_a_changed_address() {
    let mut cluster = Cluster::unstarted(3);
    let mut dns = Dnsmasq::serving(&mut cluster);
    for node in cluster.iter_mut() {
        let name = format!("{}.qu.test.:9901", node.id);
        node.set("JOIN", "dns://qu.test.:9901").set("ADVERTISE", name).start().await_warning("no such host");
    }
    dns.publish(&cluster[1..]);
    cluster[1].await_warning("found 2 empty nodes, but a new cluster needs exactly 3");
    dns.publish(&cluster);
    cluster.await_converged();

    cluster[1].kill().move_to(fresh_ip()).start();
    dns.publish(&cluster);
    cluster[0].qu("check add tcp by-name b.qu.test:9901");
    cluster.await_converged();
    cluster[1].await_state("by-name", "up");
}

#[test]
fn srv_records_bootstrap_a_cluster_and_the_same_settings_scale_it_up() {
    let mut cluster = Cluster::unstarted(4);
    let mut dns = Dnsmasq::serving(&mut cluster);
    for node in cluster.iter_mut() {
        node.set("JOIN", "srv://_peer._tcp.qu.test.").set("CLUSTER_SECRET", SECRET);
    }
    let mut fourth = cluster.pop().unwrap();
    dns.publish(&cluster);
    cluster.start();
    fourth.start();
    cluster.push(fourth);
    cluster.await_converged();
    eventually("four need three", || cluster[3].json("node list")["quorum_size"] == 3);
}
