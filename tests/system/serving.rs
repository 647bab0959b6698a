//! `qu init` and `qu serve` on one node.

use std::{fs, os::unix::fs::PermissionsExt};

use crate::support::{
    Node, SECRET, assert_contains, eventually,
    http::{Target, get},
};

#[test]
fn one_command_monitors_a_url_and_says_where_its_data_is() {
    let mut node = Node::new("a");
    let target = Target::new();
    let serve = format!("serve --check {}", target.url);
    node.process = Some(node.spawn(&serve));
    eventually("the verdict is printed", || node.log().contains(&format!("{} is up (1/1 OK)\n", target.url)));
    assert_contains(node.log(), &format!("data dir: {}", node.path("").display()));

    target.fail();
    node.stop();
    node.process = Some(node.spawn(&serve));
    eventually("the outage is printed", || node.log().contains("is down (0/1 OK, status 503 Service Unavailable)\n"));
    assert_eq!((node.checks().len(), node.version()), (1, 2));
}

#[test]
fn init_writes_private_files_once_and_a_flag_beats_the_environment() {
    let mut node = Node::new("a");
    node.set("BIND_PORT", 1234);
    let expected =
        format!("initialised node a\ndata dir: {}\nadvertise: {}\n", node.path("").display(), node.address());
    assert_eq!(node.qu("init --port 9901"), expected);
    assert_contains(node.qu_error("init"), "set up already");
    assert_contains(node.read("node.yaml"), "cluster_secret: ");

    node.set("BIND_PORT", "").start().await_ready();
    assert_eq!(node.json("node list")["peers"][0]["advertise"], node.address());
    let mode = |name: &str| fs::metadata(node.path(name)).unwrap().permissions().mode() & 0o777;
    for name in ["node.yaml", "cluster.yaml", "state.db", "state.db-wal", "keys/private.pem", "../socket"] {
        assert_eq!(mode(name), 0o600, "{name}");
    }
    assert_eq!([mode(""), mode("keys")], [0o700; 2]);
}

#[test]
fn a_conflicting_or_invalid_setting_gets_a_specific_error_and_creates_no_files() {
    let running = Node::started("a");
    let socket = running.home.path().join("socket").display().to_string();
    for (name, value, cause) in [
        ("DIR", running.path("").display().to_string(), "is in use by another qu; stop that one, or set QUPTIME_DIR"),
        ("BIND_ADDR", running.ip.to_string(), "address already in use; choose another with --port"),
        ("HTTP_ADDR", format!("{}:9902", running.ip), "set QUPTIME_HTTP_ADDR"),
        ("SOCKET", socket, "in use by another daemon; set QUPTIME_SOCKET"),
        ("BIND_PORT", "http".into(), "QUPTIME_BIND_PORT is not valid"),
        ("MASTER_COOLDOWN", "2".into(), "QUPTIME_MASTER_COOLDOWN is not valid"),
        ("CLUSTER_SECRET", "short".into(), "16 to 1024 bytes"),
        ("JOIN", running.address(), "joining needs the cluster secret"),
    ] {
        let mut node = Node::new("b");
        assert_contains(node.set(name, value).qu_error("serve"), cause);
        assert!(!node.path("node.yaml").exists(), "{name}");
    }
    assert_contains(Node::new("b").qu_error("serve --check example.com"), "must start with http:// or https://");
    assert_contains(Node::new("b").qu_error("status"), "start one with `qu serve`");
    assert_eq!(running.master().unwrap(), "a");
}

#[test]
fn a_node_is_healthy_at_once_and_ready_once_it_has_joined() {
    let mut founder = Node::new("a");
    let mut joiner = Node::new("b");
    joiner.set("CLUSTER_SECRET", SECRET).set("JOIN", founder.address()).start();
    let http_address = format!("{}:9902", joiner.ip);
    assert_eq!(get(&http_address, "/healthz").unwrap().0, 200);
    assert_eq!(get(&http_address, "/readyz").unwrap().0, 503);
    for list in ["/api/v1/checks", "/api/v1/alerts", "/alerts"] {
        assert_eq!(get(&joiner.http_address(), list).unwrap().0, 503, "{list}");
    }

    founder.set("CLUSTER_SECRET", SECRET).start();
    eventually("it is ready", || get(&http_address, "/readyz").unwrap().0 == 200);
    joiner.qu(&format!("check add http shop http://me:hunter2@{}:1/?token=hunter2", founder.ip));
    let (status, body) = get(&http_address, "/status").unwrap();
    assert_eq!((status, body.contains("\"name\":\"shop\""), body.contains("hunter2")), (200, true, false));

    founder.kill();
    eventually("quorum is lost", || joiner.json("status")["quorum"] == false);
    assert_eq!(get(&http_address, "/readyz").unwrap().0, 200);
    assert_contains(
        joiner.qu("status"),
        "master     (none — no quorum or election in progress)\nquorum     false (need 2)",
    );
    assert_eq!(joiner.qu_error("check remove shop"), "error: no quorum: refusing mutation\n");
}

#[test]
fn the_log_can_be_json_and_a_stop_leaves_no_socket() {
    let mut node = Node::new("a");
    node.set("LOG_FORMAT", "json").start().await_ready();
    let log = node.stop().log();
    let messages: Vec<String> = log
        .lines()
        .map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap()["message"].to_string())
        .collect();
    assert_eq!(messages.last().unwrap(), "\"stopped\"");
    assert!(!node.home.path().join("socket").exists());
    assert_contains(node.set("NODE_ID", "b").qu_error("serve"), "is that of node a, not b");
}

#[test]
fn a_node_that_runs_out_of_sockets_warns_and_reports_no_healthy_target_as_down() {
    let mut node = Node::new("a");
    let healthy = Target::new();
    let unresponsive = crate::support::loopback_listener();
    node.wrapper = ["prlimit", "--nofile=100:100"].map(String::from).into();
    node.start().qu(&format!("check add http healthy {} --interval 200ms", healthy.url));
    node.await_state("healthy", "up");
    for number in 0..80 {
        node.qu(&format!(
            "check add http c{number} http://{} --interval 1s --timeout 20s",
            unresponsive.local_addr().unwrap()
        ));
    }
    node.await_warning("a cannot keep up with its probes");
    assert_contains(node.qu("check list"), "this node is at its limit of concurrent probes");
    eventually("the healthy check has a place again", || node.check("healthy")["ok"] == 1);
    assert!(!node.log().contains("check healthy is down"));
}
