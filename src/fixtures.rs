//! Small values for unit tests.

use std::sync::Arc;

use jiff::Timestamp;
use proptest::test_runner::{Config, RngSeed};
use serde_json::Value;

use crate::model::{Alert, AlertKind, Check, CheckKind, Fingerprint, NodeId, Outcome, Peer, RaftId, Vote};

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

pub fn check(name: &str) -> Check {
    Check::new(format!("id-{name}"), name.into(), CheckKind::Http, "http://shop.test/".into())
}

/// A default alert.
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

pub fn shared<T>(items: impl IntoIterator<Item = T>) -> Vec<Arc<T>> {
    items.into_iter().map(Arc::new).collect()
}

/// Whether `now` holds all that `then` did. A later release may add to it.
pub fn is_json_superset(now: &Value, then: &Value) -> bool {
    match (now, then) {
        (Value::Object(now), Value::Object(then)) => {
            then.iter().all(|(name, then)| now.get(name).is_some_and(|now| is_json_superset(now, then)))
        }
        (Value::Array(now), Value::Array(then)) => {
            now.len() == then.len() && now.iter().zip(then).all(|(now, then)| is_json_superset(now, then))
        }
        _ => now == then,
    }
}
