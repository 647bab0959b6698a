//! Builders of the values that many unit tests need.

use std::sync::Arc;

use jiff::Timestamp;
use proptest::test_runner::{Config, RngSeed};
use serde_json::Value;

use crate::model::{
    Actor, ActorKind, Alert, AlertKind, ChannelSpec, Check, CheckKind, Fingerprint, NodeId, Outcome, Page, Peer,
    Period, RaftId, Vote,
    alert::{DeadmanSpec, DiscordSpec},
};

/// A proptest configuration with a fixed seed, so that every run tries the same cases.
pub fn seeded() -> Config {
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// A seeded random number generator (SplitMix64).
#[derive(Default)]
pub struct Rng(pub u64);

impl Rng {
    pub fn next_u64(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ (mixed >> 31)
    }

    pub fn below(&mut self, limit: u64) -> u64 {
        self.next_u64() % limit.max(1)
    }

    pub fn pick(&mut self, choices: &[usize]) -> Option<usize> {
        choices.get(self.below(choices.len() as u64) as usize).copied()
    }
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
    discord_alert(name, "http://chat.test/hook")
}

/// The same, with another webhook.
pub fn discord_alert(name: &str, webhook: &str) -> Alert {
    alert_with(name, ChannelSpec::Discord(DiscordSpec { webhook: webhook.into() }))
}

/// An alert for any channel that applies to every check by default.
pub fn alert_with(name: &str, spec: ChannelSpec) -> Alert {
    Alert { id: format!("id-{name}"), name: name.into(), spec: spec.into(), default: true, ..Alert::default() }
}

/// The same, without any of the channel's options. It follows the channel's rules, but would not pass validation.
pub fn alert_of_kind(name: &str, kind: AlertKind) -> Alert {
    alert_with(name, ChannelSpec::new(kind))
}

/// A dead man's switch that is called every second.
pub fn deadman(name: &str) -> Alert {
    let spec = DeadmanSpec { url: "http://switch.test/".into(), every: Period::seconds(1) };
    Alert { default: false, ..alert_with(name, ChannelSpec::Deadman(spec)) }
}

pub fn page(name: &str) -> Page {
    Page { id: format!("{name}-id"), name: name.into(), title: "Status".into(), ..Page::default() }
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

/// The user `name` on node `a`.
pub fn actor(name: &str) -> Actor {
    Actor { kind: ActorKind::OsUser, name: name.into(), node: node("a") }
}
