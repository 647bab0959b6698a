//! This release together with the real 0.4.0: upgrading, rolling back, and raising the feature level.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread::JoinHandle,
};

use crate::support::{
    Cluster, Node, assert_contains, eventually,
    http::{Target, Webhook},
    kube::{Kubernetes, check},
};

/// The 0.4.0 command line, talking to the daemon of `node`.
fn old_cli(node: &Node) -> Node {
    let mut cli = Node::new(&node.id);
    cli.is_old = true;
    cli.set("SOCKET", node.home.path().join("socket").display());
    cli
}

fn level(node: &Node) -> u64 {
    node.json("cluster upgrade status")["feature_level"].as_u64().unwrap()
}

/// Adds checks through each node in turn with the old command line, and keeps the names that were acknowledged.
struct Writer {
    stop: Arc<AtomicBool>,
    thread: JoinHandle<Vec<String>>,
}

impl Writer {
    fn start(cluster: &Cluster, clock: Arc<Target>) -> Self {
        let clis: Vec<Node> = cluster.iter().map(old_cli).collect();
        let stop = Arc::new(AtomicBool::new(false));
        let is_stopped = stop.clone();
        let thread = std::thread::spawn(move || {
            let mut acknowledged = Vec::new();
            for (number, cli) in clis.iter().cycle().enumerate().take_while(|_| !is_stopped.load(Ordering::Relaxed)) {
                let name = format!("job-{number}");
                if cli.try_qu(&format!("check add push {name} --interval 24h")).is_ok() {
                    acknowledged.push(name);
                }
                clock.await_more_probes(2);
            }
            acknowledged
        });
        Self { stop, thread }
    }

    fn finish(self) -> Vec<String> {
        self.stop.store(true, Ordering::Relaxed);
        self.thread.join().unwrap()
    }
}

/// A cluster that is being upgraded, with a check that only a 0.4.0 probe node runs.
struct Rollout {
    cluster: Cluster,
    target: Target,
    webhook: Webhook,
    expected: Vec<&'static str>,
}

impl Rollout {
    fn restart_as(&mut self, node: usize, is_old: bool) {
        self.cluster[node].stop().is_old = is_old;
        self.cluster[node].start();
        eventually("every node sees every node vote", || self.cluster.iter().all(|node| node.voters().len() == 3));
    }

    /// Makes `node` the master, and has it notify an outage and a recovery.
    fn alert_through(&mut self, node: usize) {
        let node = &self.cluster[node];
        node.take_over();
        self.target.fail();
        self.expected.push("DOWN");
        self.webhook.await_verbs(&self.expected);
        self.target.recover();
        self.expected.push("RECOVERED");
        self.webhook.await_verbs(&self.expected);
        node.await_empty_outbox();
    }
}

#[test]
fn three_nodes_roll_forward_and_back_during_an_outage_and_under_writes() {
    let mut cluster = Cluster::unstarted(3);
    for node in cluster.iter_mut() {
        node.is_old = true;
        // Each release must then open snapshots that the other has written.
        node.set("SNAPSHOT_EVERY", 8).set("AUTO_FINALIZE", "off");
    }
    cluster.start();
    let shop = Arc::new(Target::new());
    let pager = Webhook::new();
    let target = Target::new();
    let webhook = Webhook::new();
    cluster[0].qu(&format!("alert add discord pager --webhook {}", pager.url));
    cluster[0].qu(&format!("alert add discord chat --webhook {}", webhook.url));
    cluster[0].qu(&format!("check add http shop {} --interval 500ms --alerts pager", shop.url));
    cluster[0].qu(&format!("check add http edge {} --interval 300ms --alerts chat --locations edge", target.url));
    let mut probe_node = Node::new("far");
    probe_node.is_old = true;
    probe_node.set("ROLE", "probe").set("JOIN", cluster.iter().map(Node::address).collect::<Vec<_>>().join(","));
    probe_node.set("PROBE_CREDENTIAL", cluster[0].qu("enroll create --role probe --location edge"));
    probe_node.process = Some(probe_node.spawn("serve"));
    cluster[0].await_state("edge", "up");
    shop.fail();
    pager.await_verbs(&["DOWN"]);
    cluster[0].await_empty_outbox();
    let backup = cluster[0].home.path().join("old.backup");
    cluster[0].qu(&format!("backup {}", backup.display()));

    let writer = Writer::start(&cluster, shop.clone());
    let mut rollout = Rollout { cluster, target, webhook, expected: Vec::new() };
    rollout.restart_as(0, false);
    rollout.alert_through(0);
    assert_contains(rollout.cluster[0].qu("check probe edge"), "edge is up: 1/1 OK");
    rollout.restart_as(1, false);
    rollout.alert_through(2);
    assert_contains(rollout.cluster[0].qu_error("check probe edge"), "runs qu 0.4.0, which cannot probe on request");
    assert_contains(rollout.cluster[0].qu_error("cluster upgrade finalize"), "while c runs qu 0.4.0");
    assert_contains(rollout.cluster[1].qu("cluster upgrade status"), "c         master  true  0.4.0    1");
    let authority = rcgen::generate_simple_self_signed(["ca.test".to_owned()]).unwrap().cert.pem();
    let newer_option = format!("alert add discord private --webhook https://chat.test/ '--ca={authority}'");
    let error = rollout.cluster[0].qu_error(&newer_option);
    assert_contains(&error, "alert private uses an option of feature level 2");
    assert_contains(&error, "while c runs qu 0.4.0");
    assert_contains(rollout.cluster[0].qu_error("check add redis cache 127.0.0.1:1"), "feature level 2");
    rollout.restart_as(2, false);
    rollout.alert_through(1);
    rollout.restart_as(1, true);
    rollout.alert_through(1);
    rollout.restart_as(1, false);
    assert_contains(rollout.cluster[1].qu_error(&newer_option), "run `qu cluster upgrade finalize` first");
    assert_eq!(level(&rollout.cluster[0]), 1);
    for node in rollout.cluster.iter() {
        eventually("it says why the level stays", || {
            node.qu("cluster upgrade status").contains("The level stays, because")
        });
    }

    assert_eq!(rollout.cluster[1].qu("cluster upgrade finalize"), "the cluster is at feature level 2\n");
    eventually("every node is at level 2", || rollout.cluster.iter().all(|node| level(node) == 2));
    rollout.cluster[0].qu(&newer_option);
    rollout.cluster[0].qu("alert remove private");
    rollout.restart_as(2, false);
    rollout.alert_through(2);
    let acknowledged = writer.finish();
    let mut cluster = rollout.cluster;
    cluster.await_converged();
    assert!(acknowledged.len() > 10, "only {} writes were acknowledged", acknowledged.len());
    for node in cluster.iter() {
        let checks = node.checks();
        assert_eq!(acknowledged.iter().find(|name| !checks.contains(name)), None, "a write is lost on {}", node.id);
    }
    assert_eq!(rollout.webhook.verbs(), rollout.expected);

    let cli = old_cli(&cluster[0]);
    for command in
        ["status", "alert show chat", "check explain edge", "cluster events", "alert log", "report", "export"]
    {
        cli.qu(command);
    }
    cluster[0].qu(&format!("restore -y {}", backup.display()));
    assert_eq!(cluster[0].checks(), ["shop", "edge"]);
    cluster[0].qu(&format!("backup {}", backup.display()));
    cli.qu(&format!("restore -y {}", backup.display()));
    assert_eq!(pager.verbs(), ["DOWN"]);
    shop.recover();
    pager.await_verbs(&["DOWN", "RECOVERED"]);

    cluster[2].stop().is_old = true;
    assert_contains(cluster[2].qu_error("serve"), "the store has format 2, and this qu reads format 1; upgrade qu");
    cluster[2].wipe().start().await_warning("speaks only versions 2 to 2 of the protocol; upgrade the older node");
}

#[test]
fn a_new_cluster_starts_at_its_nodes_common_level_which_rises_automatically() {
    assert_eq!(level(&Node::started("alone")), 2);

    let mut cluster = Cluster::unstarted(2);
    cluster[1].is_old = true;
    for node in cluster.iter_mut() {
        node.set("AUTO_FINALIZE", "1s");
    }
    cluster.start();
    assert_eq!(level(&cluster[0]), 1);
    cluster[1].stop().is_old = false;
    cluster[1].start();
    eventually("the level rises", || cluster.iter().all(|node| level(node) == 2));
    assert_contains(cluster[0].page("/metrics"), "\nqu_feature_level 2\n");
}

#[test]
fn a_resource_that_needs_the_new_level_waits_and_holds_up_no_other() {
    let api = Kubernetes::with_crds();
    let mut node = Node::new("a");
    node.is_old = true;
    node.set("AUTO_FINALIZE", "off").start().await_ready();
    node.stop().is_old = false;
    node.start().await_ready();
    let target = Target::new();
    api.apply(&(check("default", "new", &target.url, "eachAddress: true") + &check("default", "old", &target.url, "")));
    let _operator = api.operator_for(&node);
    api.await_field("uptimecheck old", ".status.state", "Up");
    api.await_reason("uptimecheck new", "Ready", "FeatureLevelTooLow");
    node.qu("cluster upgrade finalize");
    api.await_field("uptimecheck new", ".status.state", "Up");
}

#[test]
fn the_copy_from_before_the_migration_opens_in_the_old_release() {
    let mut node = Node::new("a");
    node.is_old = true;
    node.start().await_ready();
    node.qu("check add push before");
    node.stop().is_old = false;
    node.start().await_ready();
    assert!(!node.path("state.db.format-1").exists());
    node.qu("cluster upgrade finalize");
    node.qu("check add push after");
    node.stop();
    assert_eq!(node.path("state.db.format-1").metadata().unwrap().permissions().mode() & 0o777, 0o600);

    // The steps of docs/how-to/upgrade.md.
    for file in fs::read_dir(node.path("")).unwrap().map(|file| file.unwrap()) {
        if file.file_name() == "cluster.yaml" || file.file_name().to_string_lossy().starts_with("state.db-") {
            fs::remove_file(file.path()).unwrap();
        }
    }
    fs::rename(node.path("state.db.format-1"), node.path("state.db")).unwrap();
    node.is_old = true;
    node.start().await_ready();
    assert_eq!(node.checks(), ["before"]);
}
