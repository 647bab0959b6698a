//! Builders of the values that many unit tests need.

use std::sync::Arc;

use jiff::Timestamp;
use proptest::test_runner::{Config, RngSeed};
use serde_json::Value;

use crate::model::{Alert, AlertKind, Check, CheckKind, Fingerprint, NodeId, Outcome, Peer, RaftId, Vote};

/// A proptest configuration with a fixed seed, so that every run tries the same cases.
pub fn seeded() -> Config {
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

pub fn node(name: &str) -> NodeId {
    name.parse().unwrap()
}

pub fn peer(name: &str, raft_id: u64) -> Peer {
    Peer {
        node_id: node(name),
        raft_id: RaftId(raft_id),
        advertise: format!("{name}.test:9901").parse().unwrap(),
        fingerprint: Fingerprint::of_public_key(name.as_bytes()),
        next_fingerprint: None,
        cert_pem: String::new(),
        added_at: Timestamp::UNIX_EPOCH,
    }
}

/// An HTTP check with default options.
pub fn check(name: &str) -> Check {
    Check::new(format!("id-{name}"), name.into(), CheckKind::Http, "http://shop.test/".into())
}

/// A Discord alert that applies to every check by default.
pub fn alert(name: &str) -> Alert {
    Alert {
        id: format!("id-{name}"),
        name: name.into(),
        kind: AlertKind::Discord,
        default: true,
        discord_webhook: "http://chat.test/hook".into(),
        ..Alert::default()
    }
}

pub fn vote(name: &str, outcome: Outcome) -> Vote {
    Vote { node: node(name), location: None, outcome }
}

/// Wraps each item in an `Arc`, as the configuration stores them.
pub fn shared<T>(items: impl IntoIterator<Item = T>) -> Vec<Arc<T>> {
    items.into_iter().map(Arc::new).collect()
}

/// Whether `new` equals `old`, except that its objects may have more keys, as a later release's may.
pub fn is_json_superset(new: &Value, old: &Value) -> bool {
    match (new, old) {
        (Value::Object(new), Value::Object(old)) => {
            old.iter().all(|(key, old)| new.get(key).is_some_and(|new| is_json_superset(new, old)))
        }
        (Value::Array(new), Value::Array(old)) => {
            new.len() == old.len() && new.iter().zip(old).all(|(new, old)| is_json_superset(new, old))
        }
        _ => new == old,
    }
}
