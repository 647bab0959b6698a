//! Network and disk faults, with each daemon in its own namespaces. These tests need root.

use std::{
    collections::HashSet,
    process::Command,
    sync::{
        Mutex,
        atomic::{AtomicBool, Ordering},
    },
};

use rustix::process::Signal;

use crate::{
    mail,
    support::{
        Cluster, Node, Process, assert_contains, eventually,
        http::{Target, Webhook},
        mailpit::Mailpit,
        netns::{Namespace, Network},
    },
};

/// A cluster on a test network, with a target and a webhook.
struct Fixture {
    cluster: Cluster,
    network: Network,
    target: Target,
    webhook: Webhook,
}

impl Fixture {
    fn new(size: usize) -> Self {
        let (network, cluster) = Network::with_cluster(size);
        Self::on(network, cluster)
    }

    /// Starts the cluster. Afterwards `a` is the master, and the check `shop` is up and notifies the webhook.
    fn on(network: Network, mut cluster: Cluster) -> Self {
        let target = Target::on(network.listener());
        let webhook = Webhook::on(network.listener());
        cluster.start();
        cluster[0].qu(&format!("alert add discord chat --default --webhook {}", webhook.url));
        cluster[0].qu(&format!("check add http shop {} --interval 500ms --timeout 2s", target.url));
        cluster.iter().for_each(|node| node.await_state("shop", "up"));
        assert_eq!(cluster.master(), 0);
        Self { cluster, network, target, webhook }
    }

    /// Asserts that these messages arrive, that their receipts are committed, and that no others follow.
    #[track_caller]
    fn expect_only(&self, verbs: &[&str]) {
        self.webhook.await_verbs(verbs);
        self.cluster[self.cluster.master()].await_empty_outbox();
        self.target.await_more_probes(12);
        assert_eq!(self.webhook.verbs(), verbs);
    }

    fn await_successor_of(&self, former: usize) -> usize {
        eventually("another node is the master", || self.cluster.master() != former);
        self.cluster.master()
    }
}

#[test]
fn a_master_cut_from_one_peer_stays_the_one_master_and_sends_one_down() {
    let fixture = Fixture::new(3);
    let term = fixture.cluster[0].term();
    fixture.network.cut(0, 1);
    eventually("b has lost sight of a", || fixture.cluster[1].voters() == ["b", "c"]);
    fixture.target.fail();
    fixture.expect_only(&["DOWN"]);
    fixture.cluster[1].qu("check edit shop --timeout 3s");
    assert_eq!(
        (fixture.cluster[1].master(), fixture.cluster[2].master(), fixture.cluster[0].term()),
        (None, Some("a".into()), term)
    );
}

#[test]
fn no_write_that_was_acknowledged_during_partitions_is_lost() {
    let Fixture { cluster, network, .. } = &Fixture::new(5);
    let acknowledged = Mutex::new(Vec::new());
    let is_over = AtomicBool::new(false);
    let await_writes_through = |host: usize| {
        let count =
            || acknowledged.lock().unwrap().iter().filter(|name: &&String| name.starts_with(&cluster[host].id)).count();
        let wanted = count() + 4;
        eventually("writes go on", || count() >= wanted || is_over.load(Ordering::Relaxed));
    };
    std::thread::scope(|scope| {
        for node in cluster.iter() {
            let acknowledged = &acknowledged;
            let is_over = &is_over;
            scope.spawn(move || {
                for name in
                    (0..).take_while(|_| !is_over.load(Ordering::Relaxed)).map(|number| format!("{}{number}", node.id))
                {
                    if node.try_qu(&format!("check add http {name} http://127.0.0.1:1/ --interval 1h")).is_ok() {
                        acknowledged.lock().unwrap().push(name);
                    }
                    std::thread::sleep(std::time::Duration::from_millis(200));
                }
            });
        }
        let partitions = scope.spawn(|| {
            for minority in [1, 2, 1] {
                let master = cluster.master();
                network.isolate(&[master, (master + 1) % 5][..minority]);
                await_writes_through((master + 2) % 5);
                eventually("the minority knows", || cluster[master].json("node list")["quorum"] == false);
                network.heal();
                await_writes_through(master);
            }
        });
        let outcome = partitions.join();
        is_over.store(true, Ordering::Relaxed);
        outcome.unwrap();
    });
    cluster.await_converged();
    let kept = cluster[0].checks();
    assert_eq!(acknowledged.into_inner().unwrap().into_iter().filter(|name| !kept.contains(name)).count(), 0);
}

#[test]
fn failovers_during_an_outage_and_its_recovery_send_one_of_each() {
    let mut fixture = Fixture::new(3);
    fixture.target.fail();
    fixture.expect_only(&["DOWN"]);
    fixture.cluster[0].kill();
    fixture.expect_only(&["DOWN"]);

    fixture.cluster[0].start().await_ready();
    let second = fixture.cluster.master();
    fixture.cluster[second].kill();
    fixture.target.recover();
    fixture.expect_only(&["DOWN", "RECOVERED"]);
}

#[test]
fn an_alert_outlives_a_429_a_500_and_the_master() {
    let mut fixture = Fixture::new(3);
    fixture.webhook.respond_with([(429, r#"{"retry_after":0.3}"#)].into_iter().chain([(500, ""); 20]));
    fixture.target.fail();
    eventually("it has been refused twice", || fixture.webhook.attempts().len() >= 2);
    fixture.cluster[0].kill();
    fixture.webhook.respond_with([]);
    fixture.expect_only(&["DOWN"]);
}

#[test]
fn one_failed_probe_on_each_node_is_no_outage() {
    let fixture = Fixture::new(3);
    for _ in 0..3 {
        let mut have_failed = HashSet::new();
        fixture.target.fail_when(move |request| have_failed.insert(request.from.ip()));
        fixture.target.await_more_probes(24);
    }
    fixture.expect_only(&[]);
    assert!(!fixture.cluster[0].log().contains("shop is down"));
}

#[test]
fn the_preferred_node_waits_for_the_cooldown_and_an_emptied_file_changes_nothing() {
    let fixture = Fixture::new(3);
    fixture.network.isolate(&[0]);
    fixture.await_successor_of(0);
    fixture.network.heal();
    fixture.cluster.await_converged();
    let successor = fixture.cluster.master();
    assert_ne!(successor, 0);

    std::fs::write(fixture.cluster[0].path("cluster.yaml"), "").unwrap();
    fixture.cluster[0].await_warning("it is empty");
    fixture.target.await_more_probes(36);
    fixture.cluster.await_converged();
    assert_eq!((fixture.cluster.master(), fixture.cluster[0].checks()), (successor, vec!["shop".to_owned()]));
}

#[test]
fn a_master_that_receives_nothing_or_is_paused_is_replaced() {
    let fixture = Fixture::new(3);
    fixture.network.drop_incoming(0, &format!("ip saddr {{ {}, {} }}", fixture.cluster[1].ip, fixture.cluster[2].ip));
    let second = fixture.await_successor_of(0);
    fixture.target.fail();
    fixture.expect_only(&["DOWN"]);
    fixture.network.heal();
    fixture.cluster.await_converged();

    let paused = fixture.cluster[second].process.as_ref().unwrap();
    paused.signal(Signal::STOP);
    fixture.target.recover();
    fixture.webhook.await_verbs(&["DOWN", "RECOVERED"]);
    paused.signal(Signal::CONT);
    fixture.cluster.await_converged();
    fixture.expect_only(&["DOWN", "RECOVERED"]);
}

#[test]
fn a_master_that_cannot_reach_the_webhook_sends_through_another_voter() {
    let fixture = Fixture::new(3);
    let port = fixture.webhook.url.split([':', '/']).nth(4).unwrap();
    fixture.network.drop_incoming(0, &format!("tcp sport {port}"));
    fixture.target.fail();
    fixture.expect_only(&["DOWN"]);
    assert_eq!((fixture.cluster.master(), fixture.webhook.senders()[0].ip()), (0, fixture.cluster[1].ip.into()));
}

#[test]
fn a_wiped_node_rejoins_across_a_cut_link() {
    let mut fixture = Fixture::new(3);
    fixture.target.fail();
    fixture.expect_only(&["DOWN"]);
    fixture.network.cut(1, 2);
    fixture.cluster[2].wipe().start().await_state("shop", "down");
    fixture.network.heal();
    fixture.cluster.await_converged();
    fixture.expect_only(&["DOWN"]);
}

#[test]
fn full_disks_warn_hand_over_refuse_configuration_keep_alerting_and_recover() {
    let (network, cluster) = Network::with_cluster(3);
    let dirs: Vec<String> = cluster.iter().map(|node| node.path("").display().to_string()).collect();
    for (host, dir) in network.hosts.iter().zip(&dirs) {
        host.sh(&format!("mkdir {dir}; mount -t tmpfs -o size=32m none {dir}"));
    }
    let fixture = Fixture::on(network, cluster);
    let on_disk =
        |host: usize, script: &str| fixture.network.hosts[host].try_sh(&format!("cd {}; {script}", dirs[host]));
    let fill = |host: usize| assert_contains(on_disk(host, "cat /dev/zero >>filler").unwrap_err(), "No space left");

    on_disk(0, "head -c 18m /dev/zero >filler").unwrap();
    fixture.cluster[1].await_warning("the disk of a is running out of space");
    fixture.cluster[0].qu("check edit shop --timeout 3s");

    fill(0);
    let successor = fixture.await_successor_of(0);
    assert_contains(fixture.cluster[successor].qu("status"), "full disk");
    fixture.cluster[0].qu("check edit shop --timeout 4s");

    (1..3).for_each(fill);
    fixture.cluster[successor].await_warning("the disk of c is full");
    assert_contains(
        fixture.cluster[0].qu_error("check remove shop"),
        "is nearly full, and the rest is reserved for alerts",
    );
    fixture.target.fail();
    fixture.expect_only(&["DOWN"]);
    fixture.target.recover();
    fixture.expect_only(&["DOWN", "RECOVERED"]);

    // An edit that can be neither applied nor saved to another file stays in place until there is space.
    on_disk(1, "printf '#' | dd of=cluster.yaml conv=notrunc").unwrap();
    fixture.cluster[1].await_warning("it is left as it is");

    for host in 0..3 {
        on_disk(host, "rm filler").unwrap();
    }
    eventually("the edit is saved aside", || on_disk(1, "rm cluster.yaml.rejected-*").is_ok());
    eventually("writes work again", || fixture.cluster[0].try_qu("alert edit chat --cluster-alerts").is_ok());
    eventually("the warnings end", || fixture.cluster.iter().all(|node| node.warnings() == "[]"));
    fixture.cluster.await_converged();
}

#[test]
fn a_node_that_exhausts_its_disk_reserve_waits_and_catches_up() {
    let (network, cluster) = Network::with_cluster(3);
    let dir = cluster[2].path("").display().to_string();
    network.hosts[2].sh(&format!("mkdir {dir}; mount -t tmpfs -o size=32m none {dir}"));
    let Fixture { cluster, network, .. } = &Fixture::on(network, cluster);
    network.hosts[2].try_sh(&format!("cat /dev/zero >{dir}/filler")).unwrap_err();

    let template = "x".repeat(16_000);
    for number in (0..1000).take_while(|_| cluster[2].version() + 10 > cluster[0].version()) {
        cluster[0].qu(&format!("alert edit chat --subject {number}{template} --body {template}"));
    }
    assert!(cluster[2].version() < cluster[0].version());
    network.hosts[2].sh(&format!("rm {dir}/filler"));
    cluster.await_converged();
}

#[test]
fn ping_needs_only_the_sysctl_and_without_it_the_node_abstains() {
    let namespace = Namespace::new();
    let mut node = Node::new("a");
    namespace
        .sh("ip link add void type veth peer name unplugged; ip addr add 192.0.2.1/24 dev void; ip link set void up");
    node.wrapper = [namespace.wrapper(), ["setpriv", "--bounding-set=-net_raw"].map(String::from).into()].concat();
    node.start().qu("check add icmp near 127.0.0.1 --interval 200ms");
    node.qu("check add icmp far 192.0.2.2 --interval 200ms --timeout 300ms");
    eventually("the node names the fix", || {
        node.check("far")["detail"].to_string().contains("net.ipv4.ping_group_range")
    });
    assert_eq!(node.check("far")["state"], "unknown");

    namespace.sh("echo 0 0 >/proc/sys/net/ipv4/ping_group_range");
    node.await_state("near", "up");
    node.await_state("far", "down");
}

#[test]
fn pings_count_their_own_replies_in_both_families_and_against_a_loss_limit() {
    let namespace = Namespace::new();
    let mut node = Node::new("a");
    namespace.sh("nft 'add table ip faults; add chain ip faults in { type filter hook input priority 0; }'");
    namespace.sh("nft add rule ip faults in ip daddr 127.0.0.2 icmp type echo-request numgen inc mod 2 0 drop");
    node.wrapper = namespace.wrapper();
    node.start();
    // With raw sockets, every probe also receives the replies to all other probes.
    for number in 0..100 {
        node.qu(&format!(
            "check add icmp c{number} {} --interval 1s --count 2 --max-loss 0",
            ["127.0.0.1", "[::1]"][number % 2]
        ));
    }
    eventually("all are up", || node.qu("check list").matches(" up ").count() == 100);
    node.qu("check add icmp lossy 127.0.0.2 --interval 1s --timeout 1500ms --count 4 --max-loss 25");
    node.await_state("lossy", "down");
    eventually("the loss is named", || {
        node.check("lossy")["detail"].to_string().contains("of 4 replies, and 3 are needed")
    });
    node.qu("check edit lossy --max-loss 50");
    node.await_state("lossy", "up");
}

#[test]
fn port_465_uses_implicit_tls() {
    let server = Mailpit::start(&format!("{} --smtp-require-tls --smtp IP:465", mail::TLS));
    mail::node_with_mail_alert(&server, "--port 465 --to one@example.test").qu("alert test mail");
    assert_eq!(server.verbs().len(), 1);
}

#[test]
fn slow_search_domains_are_blamed_on_dns_and_a_final_dot_avoids_them() {
    let namespace = Namespace::new();
    let mut node = Node::new("a");
    let resolv = node.home.path().join("resolv.conf");
    std::fs::write(&resolv, "nameserver 127.0.0.1\nsearch shop.test a.slow b.slow c.slow d.slow\noptions ndots:5\n")
        .unwrap();
    namespace.sh(&format!("mount --bind {} /etc/resolv.conf", resolv.display()));
    // Queries for `slow` are forwarded to a port that never responds.
    let zones = "--no-daemon --no-resolv --no-hosts --conf-file=/dev/null --local=/test/ --server=/slow/127.0.0.2#54 \
        --host-record=db.shop.test,127.0.0.1 --host-record=www.outside.test,127.0.0.1";
    let mut dnsmasq = Command::new("nsenter");
    dnsmasq.args(&namespace.wrapper()[1..]).arg("dnsmasq").args(zones.split_whitespace());
    let _dnsmasq = Process::spawn(&mut dnsmasq, &node.home.path().join("log"));

    node.wrapper = namespace.wrapper();
    node.start();
    for (name, host) in [("short", "db"), ("rooted", "www.outside.test."), ("searched", "www.outside.test")] {
        node.qu(&format!("check add tcp {name} {host}:53 --interval 500ms --timeout 2s"));
    }
    node.await_state("short", "up");
    node.await_state("rooted", "up");
    node.await_state("searched", "down");
    eventually("DNS is blamed", || node.check("searched")["detail"] == "timeout after 2s while waiting for DNS");
}
