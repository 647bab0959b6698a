//! Domain checks on a running node, against a mock registry. Every check names that server, so IANA is never asked.

use std::sync::{Arc, Mutex};

use jiff::{SignedDuration, Timestamp};
use serde_json::json;

use crate::support::{Node, assert_contains, eventually, http, loopback_listener};

#[test]
fn a_node_asks_once_for_each_domain_and_a_registry_without_a_date_is_not_its_problem() {
    let queries = Arc::new(Mutex::new(Vec::new()));
    let seen = queries.clone();
    let registry = http::serve(loopback_listener(), move |request| {
        let name = request.line().strip_prefix("GET /v1/domain/").and_then(|rest| rest.split(' ').next());
        let Some(name) = name.filter(|_| request.header("accept").contains("application/rdap+json")) else {
            return (400, String::new());
        };
        seen.lock().unwrap().push(name.to_owned());
        let expiry = |days: i64| {
            let date = Timestamp::now() + SignedDuration::from_hours(days * 24 + 12);
            json!([{ "eventAction": "expiration", "eventDate": date }])
        };
        let events = match name {
            "shop.test" => expiry(200),
            "soon.test" => expiry(9),
            "private.test" => json!([]),
            _ => return (503, String::new()),
        };
        (200, json!({ "objectClassName": "domain", "ldhName": name, "events": events }).to_string())
    });

    let mut node = Node::new("a");
    node.set("CONCERN_DELAY", "1s").start().await_ready();
    let server = format!("--rdap-server http://{registry}/v1");
    for name in ["shop", "soon", "private", "broken"] {
        node.qu(&format!("check add domain {name} www.{name}.test {server} --interval 200ms"));
    }
    node.await_state("shop", "up");
    node.await_state("soon", "down");
    for (name, detail) in [("private", "publishes no expiry date"), ("broken", "status 503")] {
        eventually("the check says why it is unknown", || node.check(name).to_string().contains(detail));
        node.await_state(name, "unknown");
    }
    assert_contains(node.qu("check explain private"), "no_expiry_date");
    assert_contains(node.qu("export"), &format!("rdapServer: http://{registry}/v1"));

    // A check that fails, but never often enough to be down, stays unknown. It is newer, and yet is reported alone.
    node.qu(&format!("check add domain stuck soon.test {server} --failure-threshold 100"));
    node.await_warning("no node has a result for 1: stuck");
    let mut asked = queries.lock().unwrap().clone();
    asked.retain(|name| name != "broken.test");
    asked.sort();
    assert_eq!(asked, ["private.test", "shop.test", "soon.test"]);
}
