//! Helpers shared by the system tests: nodes, clusters, mock services and real servers.

pub mod browser;
mod cluster;
pub mod http;
pub mod kube;
pub mod mailpit;
pub mod more_services;
pub mod netns;
mod node;
pub mod pki;
mod process;
mod server;
pub mod services;
pub mod smtp;

use std::{
    net::{Ipv4Addr, TcpListener},
    sync::{
        LazyLock,
        atomic::{AtomicU32, Ordering},
    },
    time::{Duration, Instant},
};

use serde_json::{Value, json};

pub use self::{
    cluster::{Cluster, SECRET},
    node::Node,
    process::{Process, run},
    server::Server,
};

/// Far longer than anything should take. It only bounds a failing test, and is not a performance assertion.
const WAIT_TIMEOUT: Duration = Duration::from_secs(90);

/// Polls until `condition` is true, and fails the test after [`WAIT_TIMEOUT`].
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < WAIT_TIMEOUT, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(80));
    }
}

#[track_caller]
pub fn assert_contains(text: impl AsRef<str>, part: &str) {
    assert!(text.as_ref().contains(part), "{part:?} is not in:\n{}", text.as_ref());
}

/// The artifact to test: `QUPTIME_TEST_<what>` if `tests/installs` has set it, or else `default`.
pub fn under_test(what: &str, default: &str) -> String {
    std::env::var(format!("QUPTIME_TEST_{what}")).unwrap_or_else(|_| default.into())
}

/// A loopback address that no other test uses, so that every port on it is free.
pub fn fresh_ip() -> Ipv4Addr {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    // A listener reserves a network for this process, so that several runs can share a host.
    static NETWORK: LazyLock<(u8, TcpListener)> = LazyLock::new(|| {
        let reserve = |network| Some((network, TcpListener::bind((Ipv4Addr::new(127, network, 255, 254), 9900)).ok()?));
        let first = (std::process::id() % 200) as u8;
        (first..200).chain(0..first).map(|offset| offset + 20).find_map(reserve).expect("a free network")
    });
    let number = NEXT.fetch_add(1, Ordering::Relaxed);
    Ipv4Addr::new(127, NETWORK.0, (number / 250) as u8, (number % 250 + 1) as u8)
}

/// A listener on a free port of a [`fresh_ip`].
pub fn loopback_listener() -> TcpListener {
    TcpListener::bind((fresh_ip(), 0)).unwrap()
}

/// A JSON schema with its reference into `root` followed. "This or null" becomes this, with a second type.
pub fn resolve_schema(schema: &Value, root: &Value) -> Value {
    match (schema["$ref"].as_str(), schema["anyOf"].as_array().map(Vec::as_slice)) {
        (Some(path), _) => resolve_schema(root.pointer(&path[1..]).unwrap(), root),
        (_, Some([inner, null])) if null["type"] == "null" => {
            let mut inner = resolve_schema(inner, root);
            inner["type"] = json!([inner["type"], "null"]);
            inner
        }
        _ => schema.clone(),
    }
}
