//! An isolated test network: one namespace for each node, joined by a bridge that also hosts the mock servers.
//!
//! It has no route out.

use std::{
    fs::{self, File},
    net::{Ipv4Addr, TcpListener},
    os::fd::AsFd,
    process::Command,
};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use super::{Cluster, Process, eventually, run};

/// The bridge's address, where the mock servers listen.
const HUB: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 100);

/// A network namespace and a mount namespace, kept alive by a process.
pub struct Namespace(Process);

impl Namespace {
    pub fn new() -> Self {
        let holder = Process::spawn(Command::new("unshare").args(["--net", "--mount", "cat"]), "/dev/null".as_ref());
        let has_entered = || fs::read_to_string(format!("/proc/{}/comm", holder.pid())).unwrap() == "cat\n";
        eventually("the namespace exists", has_entered);
        let namespace = Self(holder);
        namespace.sh("ip link set lo up");
        namespace
    }

    /// The command prefix that runs a program inside.
    pub fn wrapper(&self) -> Vec<String> {
        ["nsenter", "--net", "--mount", "--target", &self.0.pid().to_string()].map(String::from).into()
    }

    pub fn try_sh(&self, script: &str) -> Result<String, String> {
        run(Command::new("nsenter").args(&self.wrapper()[1..]).args(["sh", "-ec", script]), "")
    }

    pub fn spawn(&self, script: &str) -> Process {
        Process::spawn(
            Command::new("nsenter").args(&self.wrapper()[1..]).args(["sh", "-ec", script]),
            "/dev/null".as_ref(),
        )
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.try_sh(script).unwrap()
    }
}

/// One namespace for each node, and one for the bridge between them.
pub struct Network {
    pub hub: Namespace,
    pub hosts: Vec<Namespace>,
}

fn ip(host: usize) -> Ipv4Addr {
    Ipv4Addr::new(192, 0, 2, host as u8 + 1)
}

impl Network {
    /// A network, and an unstarted cluster on it.
    pub fn with_cluster(size: usize) -> (Self, Cluster) {
        let hub = Namespace::new();
        let mut cluster = Cluster::unstarted(size);
        hub.sh(&format!("ip link add hub type bridge; ip addr add {HUB}/24 dev hub; ip link set hub up"));
        let hosts: Vec<Namespace> = (0..size).map(|_| Namespace::new()).collect();
        for (at, (host, node)) in hosts.iter().zip(cluster.iter_mut()).enumerate() {
            let pid = host.0.pid();
            hub.sh(&format!(
                "ip link add to{at} type veth peer name eth0 netns {pid}; ip link set to{at} master hub up"
            ));
            host.sh(&format!("ip addr add {}/24 dev eth0; ip link set eth0 up", ip(at)));
            host.sh("nft 'add table ip faults; add chain ip faults in { type filter hook input priority 0; }'");
            node.move_to(ip(at)).wrapper = host.wrapper();
        }
        cluster.set_join_addresses();
        (Self { hub, hosts }, cluster)
    }

    /// A listener that every node can reach.
    pub fn listener(&self) -> TcpListener {
        listen_inside(self.hub.0.pid(), HUB)
    }

    /// Silently drops the packets to `host` that match an nftables expression.
    pub fn drop_incoming(&self, host: usize, matching: &str) {
        self.hosts[host].sh(&format!("nft add rule ip faults in {matching} drop"));
    }

    /// Drops all traffic between two hosts.
    pub fn cut(&self, a: usize, b: usize) {
        self.drop_incoming(a, &format!("ip saddr {}", ip(b)));
        self.drop_incoming(b, &format!("ip saddr {}", ip(a)));
    }

    /// Partitions the hosts in `side` from the others.
    pub fn isolate(&self, side: &[usize]) {
        for other in (0..self.hosts.len()).filter(|other| !side.contains(other)) {
            side.iter().for_each(|host| self.cut(*host, other));
        }
    }

    /// Removes all faults.
    pub fn heal(&self) {
        for host in self.hosts.iter() {
            host.sh("nft flush chain ip faults in");
        }
    }
}

/// A listener in the network namespace of the process `pid`.
pub fn listen_inside(pid: u32, ip: Ipv4Addr) -> TcpListener {
    let namespace = File::open(format!("/proc/{pid}/ns/net")).unwrap();
    let bind = move || {
        move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
        TcpListener::bind((ip, 0)).unwrap()
    };
    std::thread::spawn(bind).join().unwrap()
}
