//! A daemon whose standard output and standard error are blocked.

use std::{
    fs::File,
    io::{Read, Write},
};

use rustix::fs::{CWD, Mode, OFlags, mkfifoat, open};
use serde_json::Value;

use crate::support::{
    Node, eventually,
    http::{Target, Webhook},
};

/// Redirects the daemon's standard output and standard error to a full pipe, and returns that pipe.
fn clog_output(node: &mut Node) -> File {
    let path = node.home.path().join("pipe");
    mkfifoat(CWD, &path, Mode::RWXU).unwrap();
    let mut pipe = File::from(open(&path, OFlags::RDWR | OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty()).unwrap());
    while pipe.write(b"\n").is_ok() {}
    node.wrapper = ["sh", "-c", r#"exec "$@" >pipe 2>&1"#, "sh"].map(String::from).into();
    pipe
}

fn dropped_lines(node: &Node) -> u64 {
    let metrics = node.page("/metrics");
    metrics.lines().find_map(|line| line.strip_prefix("qu_log_lines_dropped_total ")).unwrap().parse().unwrap()
}

#[test]
fn a_daemon_with_blocked_output_still_notifies_and_shuts_down() {
    let mut node = Node::new("a");
    let _pipe = clog_output(&mut node);
    let target = Target::new();
    let webhook = Webhook::new();
    // With this flag it writes to standard output as well.
    node.process = Some(node.spawn(&format!("serve --check {}", target.url)));
    node.await_ready();
    node.qu(&format!("alert add discord chat --default --webhook {}", webhook.url));
    node.qu(&format!("check add http shop {} --interval 200ms", target.url));
    node.await_state("shop", "up");
    node.qu(&format!("check remove {}", target.url));
    target.fail();
    webhook.await_verbs(&["DOWN"]);
    node.stop();
}

#[test]
fn dropped_lines_are_counted_and_reported_once_the_log_is_read_again() {
    const CHECKS: usize = 3500;
    let mut node = Node::new("a");
    let mut pipe = clog_output(&mut node);
    node.set("LOG_FORMAT", "json").set("CHECK_METRICS", "false").start().await_ready();
    assert_eq!(dropped_lines(&node), 0);
    // Each check is logged as overdue, which overflows the log's 1 MiB queue.
    let options = "type: push, interval: 1s, push_grace: 0s, push_token: hunter2-hunter2-hunter2";
    let checks: String = (0..CHECKS).map(|at| format!("  - {{id: c{at}, name: c{at:0240}, {options}}}\n")).collect();
    eventually("the file is written", || node.read("cluster.yaml").contains("checks: []\n"));
    let edited = node.read("cluster.yaml").replace("checks: []\n", &format!("checks:\n{checks}"));
    std::fs::write(node.path("cluster.yaml"), edited).unwrap();
    eventually("all are down", || node.page("/metrics").contains(&format!("qu_checks{{state=\"down\"}} {CHECKS}\n")));
    eventually("lines are dropped", || dropped_lines(&node) > 0);

    let mut output = Vec::new();
    let mut read_lines = || -> Vec<Value> {
        let _would_block = pipe.read_to_end(&mut output);
        let whole =
            output.split_inclusive(|byte| *byte == b'\n').filter(|line| line.len() > 1 && line.ends_with(b"\n"));
        whole.map(|line| serde_json::from_slice(line).unwrap()).collect()
    };
    eventually("the log gives the same count", || {
        let reports = read_lines().into_iter().filter(|line| line["stream"] == "stderr");
        reports.map(|line| line["count"].as_u64().unwrap()).sum::<u64>() == dropped_lines(&node)
    });
    node.stop();
    assert_eq!(read_lines().last().unwrap()["message"], "stopped");
}
