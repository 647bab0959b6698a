//! Database checks against real servers.

mod mysql;
mod postgres;
mod redis;

use std::fs;

use crate::support::{Node, Server, assert_contains};

/// Runs `qu probe KIND` with each line, and asserts its reason and a part of its output. No password may be shown.
#[track_caller]
pub fn assert_reasons(kind: &str, probes: &[(String, &str, &str)]) {
    let node = Node::new("a");
    for (line, reason, part) in probes {
        let output = node.command(&format!("probe {kind} {line} -o json")).output().unwrap();
        let text = String::from_utf8([output.stdout.clone(), output.stderr].concat()).unwrap();
        let result: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{text}"));
        assert_eq!(result["reason"].as_str().unwrap_or("ok"), *reason, "{line}: {text}");
        assert_contains(&text, part);
        assert!(!text.contains("hunter2"), "{text}");
    }
}

pub fn log_of(server: &Server) -> String {
    fs::read_to_string(server.file("log")).unwrap()
}
