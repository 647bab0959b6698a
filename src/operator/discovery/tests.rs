//! Tests of the checks that annotated objects produce.

use serde_json::{Value, json};

use super::{Action, plan};
use crate::operator::{
    key::Kind,
    resource::Resource,
    tests::{by_key, decode},
};

/// An object named `shop/web` that has opted in to discovery.
fn source(kind: Kind, mut annotations: Value, spec: Value) -> Resource {
    annotations["quptime.io/check"] = "true".into();
    let metadata = json!({ "namespace": "shop", "name": "web", "uid": "uid-web", "annotations": annotations });
    decode(kind, json!({ "metadata": metadata, "spec": spec }))
}

/// The name and target of each check that such an object gets, or else its warning.
fn discover(kind: Kind, annotations: Value, spec: Value) -> Vec<String> {
    let describe = |action| match action {
        Action::Apply { check, manifest } => format!("{} {}", check.name, manifest["spec"]["target"].as_str().unwrap()),
        Action::Warn { message, .. } => message,
        Action::Delete { check, .. } => panic!("{check:?} would be deleted"),
    };
    plan(&by_key([source(kind, annotations, spec)]), |_, _| true).into_iter().map(describe).collect()
}

fn route() -> Value {
    json!({ "hostnames": ["shop.test"], "rules": [{ "matches": [{ "path": { "value": "/cart" } }] }] })
}

fn url_overrides() -> Value {
    json!({ "quptime.io/path": "/health", "quptime.io/scheme": "http" })
}

#[test]
fn an_ingress_gets_one_check_for_each_literal_host() {
    let ingress = json!({
        "tls": [{ "hosts": ["*.shop.test"] }],
        "rules": [
            { "host": "a.shop.test", "http": { "paths": [{ "path": "/api" }, { "path": "/" }] } },
            { "host": "plain.test", "http": { "paths": [{ "path": "/x(.*)" }, { "path": "/api" }] } },
            { "host": "*.shop.test" },
            { "host": "a.shop.test" },
            {},
        ],
    });
    assert_eq!(
        discover(Kind::Ingress, json!({}), ingress),
        ["ingress-web-a.shop.test https://a.shop.test/", "ingress-web-plain.test http://plain.test/api"]
    );
}

#[test]
fn a_route_is_probed_at_its_path_unless_annotations_override_it() {
    assert_eq!(discover(Kind::HttpRoute, json!({}), route()), ["httproute-web-shop.test https://shop.test/cart"]);
    assert_eq!(
        discover(Kind::HttpRoute, url_overrides(), route()),
        ["httproute-web-shop.test http://shop.test/health"]
    );
}

#[test]
fn a_service_gets_one_check_for_each_tcp_port() {
    let ports = json!([{ "port": 80, "targetPort": 8080 }, { "port": 53, "protocol": "UDP" }]);
    assert_eq!(
        discover(Kind::Service, json!({}), json!({ "ports": ports })),
        ["service-web-80 web.shop.svc.cluster.local:80"]
    );
    let headless = json!({ "ports": ports, "clusterIP": "None" });
    assert_eq!(
        discover(Kind::Service, url_overrides(), headless),
        ["service-web-8080 http://web.shop.svc.cluster.local:8080/health"]
    );
}

#[test]
fn a_source_with_no_usable_target_or_too_many_gets_a_warning() {
    let named_port = json!({ "clusterIP": "None", "ports": [{ "port": 80, "targetPort": "http" }] });
    assert!(discover(Kind::Service, json!({}), named_port)[0].contains("no TCP port with a known number"));
    let many_rules = json!({ "rules": vec![json!({ "host": "a.test" }); 101] });
    assert!(discover(Kind::Ingress, json!({}), many_rules)[0].contains("more than 100"));
}

#[test]
fn a_bad_annotation_gets_a_warning_that_names_it() {
    for (annotation, value) in [("interval", "1y"), ("interval", "1ms"), ("path", "health"), ("alerts", "On Call")] {
        let warnings = discover(Kind::HttpRoute, json!({ format!("quptime.io/{annotation}"): value }), route());
        let [warning] = &warnings[..] else { panic!("{warnings:?}") };
        assert!(warning.starts_with("its checks are left unchanged") && warning.contains(annotation), "{warning}");
    }
}

#[test]
fn an_interval_in_days_is_written_in_hours_which_an_older_crd_accepts() {
    let route = source(Kind::HttpRoute, json!({ "quptime.io/interval": "1d" }), route());
    let actions = plan(&by_key([route]), |_, _| true);
    let [Action::Apply { manifest, .. }] = &actions[..] else { panic!("{actions:?}") };
    assert_eq!(manifest["spec"]["interval"], "24h0m0s");
}

#[test]
fn a_discovered_check_is_written_once_and_deleted_only_after_a_complete_list() {
    let service = source(Kind::Service, json!({}), json!({ "ports": [{ "port": 80 }] }));
    let Some(Action::Apply { check: key, mut manifest }) = plan(&by_key([service.clone()]), |_, _| true).pop() else {
        panic!("nothing is applied")
    };
    manifest["metadata"]["namespace"] = "shop".into();
    manifest["spec"]["suspend"] = true.into();
    let check = decode(Kind::Check, manifest);
    assert_eq!(plan(&by_key([service, check.clone()]), |_, _| true), []);

    let orphaned = by_key([check]);
    assert_eq!(plan(&orphaned, |kind, _| kind == Kind::Check), []);
    assert_eq!(plan(&orphaned, |_, _| true), [Action::Delete { check: key, uid: String::new() }]);
}
