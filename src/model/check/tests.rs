//! Tests of what all types of check have in common.

use serde_json::{Value, json};

use super::*;
use crate::model::FieldPath;

fn decode(kind: &str, mut fields: Value) -> Check {
    fields["id"] = "id".into();
    fields["name"] = "name".into();
    fields["type"] = kind.into();
    serde_json::from_value(fields).unwrap()
}

/// A node may hold 100,000 checks. Put an option that few checks set into a `LazyBox`.
#[test]
fn a_check_is_no_larger_than_in_the_first_release() {
    assert!(size_of::<Check>() <= 456, "{} bytes", size_of::<Check>());
}

#[test]
fn an_assertion_that_the_first_release_refuses_raises_the_level() {
    let level = |assertion: &str| decode("http", json!({ "expect_json": ["$.a", assertion] })).level();
    assert_eq!(["$.b != 1", "$.b? != 1"].map(level).map(|level| level.0), [1, 2]);
}

#[test]
fn a_socks_proxy_raises_the_level() {
    let level = |proxy: &str| decode("http", json!({ "proxy": proxy })).level().0;
    assert_eq!(["http://a.test", "socks5://a.test", "SOCKS5H://a.test"].map(level), [1, 2, 2]);
}

#[test]
fn a_status_that_the_first_release_refuses_raises_the_level() {
    use crate::model::FeatureLevel;
    let level = |statuses: Value| decode("http", json!({ "expect_status": statuses })).level();
    assert_eq!([json!(200), json!("200-599"), json!([204, "5xx"])].map(level), [FeatureLevel::V1; 3]);
    assert_eq!([json!(999), json!(101), json!("200,500-600"), json!("1xx")].map(level), [FeatureLevel::V2; 4]);
}

#[test]
fn an_option_applies_to_the_types_that_declare_it() {
    let kinds = |key: &str| Check::fields().iter().find(|field| field.key == key).unwrap().kinds;
    assert_eq!(kinds("bearer_token"), ["http", "grpc", "websocket"]);
    assert_eq!(kinds("tcp_send"), ["tcp", "tls"]);
    assert!(kinds("target").contains(&"dns") && !kinds("target").contains(&"push"));
    assert!(kinds("ip_family").contains(&"icmp") && !kinds("ip_family").contains(&"dns"));
}

#[test]
fn a_notification_keeps_only_the_options_that_it_shows() {
    let shown = json!({ "target": "https://a.test/", "expect_status": "2xx", "tls_warn_days": 3, "dns_expect": "x" });
    let mut all = shown.clone();
    for (key, value) in [("password", "hunter2"), ("tls_ca", "pem"), ("push_token", "t"), ("ip_family", "ipv4")] {
        all[key] = value.into();
    }
    assert_eq!(decode("http", all).for_notification(), decode("http", shown));
}

#[test]
fn an_error_carries_the_fields_that_it_is_about() {
    for (kind, fields, keys) in [
        ("http", json!({ "target": "http://a.test", "method": "connect" }), &["method"][..]),
        ("http", json!({ "target": "http://a.test", "tls_key": "pem" }), &["tls_cert", "tls_key"]),
        ("http", json!({ "target": "http://a.test", "expect_json": ["`proxy`"] }), &["expect_json"]),
        ("grpc", json!({ "target": "a.test:1", "tls_verify": true }), &["grpc_tls"]),
        ("tcp", json!({ "target": "a.test:1", "dns_expect": "x" }), &["dns_expect"]),
        ("icmp", json!({ "target": "a.test", "icmp_count": 50, "timeout": "1s" }), &["icmp_count"]),
        ("dns", json!({ "target": "a.test", "locations": ["eu", "eu"] }), &["locations"]),
        ("push", json!({}), &["push_token"]),
        ("udp", json!({ "target": "a.test:1", "udp_expect": "x" }), &["udp_send", "udp_send_hex"]),
        ("udp", json!({ "target": "a.test:1", "udp_send_hex": "1b0" }), &["udp_send_hex"]),
        ("udp", json!({ "target": "a.test:1", "udp_send": "x", "udp_expect_hex": " " }), &["udp_expect_hex"]),
        ("udp", json!({ "target": "a.test:1", "udp_send": "x", "udp_send_hex": "78" }), &["udp_send", "udp_send_hex"]),
        ("websocket", json!({ "target": "https://a.test" }), &["target"]),
        ("websocket", json!({ "target": "ws://a.test", "tls_warn_days": 3 }), &["target"]),
        ("websocket", json!({ "target": "ws://a.test", "headers": { "Upgrade": "h2c" } }), &["headers"]),
        (
            "websocket",
            json!({ "target": "ws://a.test", "websocket_subprotocols": ["a b"] }),
            &["websocket_subprotocols"],
        ),
        ("push", json!({ "push_token": "short" }), &["push_token", "push_allow_weak_token"]),
        (
            "push",
            json!({ "push_token": "x".repeat(16), "push_schedule": "@daily", "push_time_zone": "localtime" }),
            &["push_time_zone"],
        ),
        ("push", json!({ "push_token": "a b", "push_allow_weak_token": true }), &["push_token"]),
        ("push", json!({ "push_token": "x".repeat(16), "push_slug": "a/b" }), &["push_slug"]),
        ("push", json!({ "push_token": "x".repeat(16), "push_schedule": "0 0 30 2 *" }), &["push_schedule"]),
        (
            "push",
            json!({ "push_token": "x".repeat(16), "push_time_zone": "UTC" }),
            &["push_time_zone", "push_schedule"],
        ),
    ] {
        let error = decode(kind, fields).validate().unwrap_err();
        let expected: Vec<FieldPath> = keys.iter().map(|key| FieldPath::from(*key)).collect();
        assert_eq!(error.fields(), expected, "{error}");
    }
}

#[test]
fn the_options_that_only_the_master_uses_are_not_sent_to_probe_nodes() {
    let plain = crate::fixtures::check("shop");
    assert_eq!(plain.clone().with("max_failure_rate", 100).with("objective", 99).for_probing(), plain.for_probing());
}

#[test]
fn the_path_of_a_job_has_its_slug_as_one_segment_that_is_no_action() {
    let job = Check::new("id".into(), "job".into(), CheckKind::Push, String::new()).with("push_token", "t");
    let paths = ["", "a?b", "2024"].map(|slug| job.clone().with("push_slug", slug).push_path().unwrap());
    assert_eq!(paths, ["/push/t", "/ping/t/a%3Fb", "/ping/t/2024/0"]);
}
