//! Migrating the data directories of QUptime, the Go program.

use std::{fs, process::Command};

use crate::support::{
    Cluster, Node, assert_contains, eventually,
    http::{Target, Webhook},
    run,
};

/// Nodes as the Go program leaves them, each with an RSA key and a `node.yaml`. Also returns the `peers` section of
/// their `cluster.yaml`.
fn go_nodes(size: usize) -> (Cluster, String) {
    let cluster = Cluster(('a'..).take(size).map(|id| Node::new(&id.to_string())).collect());
    let mut peers = "peers:\n".to_owned();
    for node in cluster.iter() {
        fs::create_dir_all(node.path("keys")).unwrap();
        let script = "openssl genrsa -traditional -out private.pem 2048
            openssl req -x509 -key private.pem -out cert.pem -subj /O=quptime/CN=node -addext basicConstraints=critical,CA:FALSE
            openssl pkey -in private.pem -pubout -outform DER | sha256sum";
        let digest = run(Command::new("sh").args(["-ec", script]).current_dir(node.path("keys")), "").unwrap();
        let certificate: String = node.read("keys/cert.pem").lines().map(|line| format!("        {line}\n")).collect();
        let id = &node.id;
        let address = node.address();
        peers += &format!(
            "    - node_id: {id}\n      advertise: {address}\n      fingerprint: sha256:{digest:.64}\n      cert_pem: |\n{certificate}"
        );
        fs::write(
            node.path("node.yaml"),
            format!("node_id: {id}\nbind_addr: 0.0.0.0\nbind_port: 9901\nadvertise: \"\"\ncluster_secret: short\n"),
        )
        .unwrap();
    }
    (cluster, peers)
}

#[test]
fn the_newest_version_among_a_majority_is_migrated_and_a_late_node_joins() {
    let ((mut cluster, peers), target, webhook) = (go_nodes(3), Target::new(), Webhook::new());
    let file = |version: u64| {
        format!(
            "version: {version}\nupdated_at: 2026-03-07T09:05:02.5Z\nupdated_by: a\n{peers}checks:
    - {{id: one, name: v{version}, type: http, target: '{}', interval: 300ms, timeout: 0s, alert_ids: [gone, chat]}}
    - {{id: two, name: broken, type: tcp, target: no-port, interval: 300ms, timeout: 10s, alert_ids: [chat]}}
alerts:
    - {{id: three, name: chat, type: discord, discord_webhook: '{}', body_template: '{{{{.Verb}}}} {{{{.Nope}}}}'}}
pending_enrollments:
    - {{id: -abc, secret_hash: 'sha256:00', created_by: a, created_at: 2026-03-07T09:05:02Z, expires_at: 2026-03-08T09:05:02Z}}\n",
            target.url, webhook.url
        )
    };
    for (node, version) in cluster.iter().zip([7, 8, 9]) {
        fs::write(node.path("cluster.yaml"), file(version)).unwrap();
    }
    cluster[0].start().await_warning("a majority must run this qu");
    cluster[1].start();
    eventually("two vote", || cluster[0].voters() == ["a", "b"]);
    assert_eq!(cluster[0].json("node list")["peers"].as_array().unwrap().len(), 3);
    cluster[2].start();
    cluster.await_converged();
    assert_eq!(
        (cluster[2].checks(), cluster[2].check("v8")["id"].take()),
        (vec!["v8".into(), "broken".into()], "one".into())
    );
    assert_eq!(cluster[2].read("before-upgrade/cluster.yaml"), file(9));
    assert!(
        peers.lines().all(|line| cluster[2].read("cluster.yaml").contains(line.trim())),
        "the pins and addresses stay"
    );
    assert_contains(cluster[2].qu("enroll list"), "-abc");

    cluster[2].await_warning("check broken came from Go qu");
    cluster[2].await_warning("alert chat came from Go qu");
    target.fail();
    webhook.await_verbs(&["DOWN"]);
    assert_contains(&webhook.messages()[0], "v8");
    cluster[2].qu(&format!("check edit broken --target {}", cluster[0].address()));
    assert!(!cluster[2].warnings().contains("check broken"));

    for node in cluster.iter_mut() {
        node.kill();
    }
    cluster.start();
    cluster[0].await_state("broken", "up");
}

#[test]
fn a_single_node_is_migrated_and_logs_a_connection_from_go_qu() {
    let (mut cluster, peers) = go_nodes(1);
    let node = &mut cluster[0];
    fs::write(
        node.path("cluster.yaml"),
        format!("version: 4\n{peers}checks: []\nalerts: []\nresolvers:\n    - 127.0.0.1:5\n"),
    )
    .unwrap();
    node.start().await_ready();
    assert_eq!((node.version(), node.qu("cluster resolvers show")), (5, "127.0.0.1:5\n".into()));

    let call = format!("openssl s_client -quiet -cert cert.pem -key private.pem -connect {}", node.address());
    let _ = run(
        Command::new("sh").args(["-c", &call]).current_dir(node.path("keys")),
        "\0\0\0\x16{\"method\":\"Heartbeat\"}",
    );
    eventually("it is logged", || node.log().contains("if it still runs Go qu, upgrade it too"));
}
