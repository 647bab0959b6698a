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

fn ingress_with(paths: &[&str]) -> Value {
    let paths: Vec<Value> = paths.iter().map(|path| json!({ "path": path })).collect();
    json!({ "rules": [{ "host": "a.test", "http": { "paths": paths } }] })
}

#[test]
fn a_path_that_is_not_routed_is_never_probed() {
    for (paths, expected) in [
        (&["/api(/|$)(.*)"][..], "ingress-web-a.test http://a.test/api"),
        (&["/api/*"], "ingress-web-a.test http://a.test/api/"),
        (&["/api", "/(.*)"], "ingress-web-a.test http://a.test/"),
        (&["/users/[0-9]+"], "a.test gets no check"),
        (&["/(api|auth)/.*"], "a.test gets no check"),
        (&[], "a.test gets no check"),
    ] {
        let found = discover(Kind::Ingress, json!({}), ingress_with(paths));
        assert!(
            matches!(&found[..], [only] if only == expected || only.starts_with(&format!("{expected},"))),
            "{found:?}"
        );
    }
}

/// The spec of the only check that such an object gets.
fn only_spec(kind: Kind, annotations: Value, spec: Value) -> Value {
    let actions = plan(&by_key([source(kind, annotations, spec)]), |_, _| true);
    let [Action::Apply { manifest, .. }] = &actions[..] else { panic!("{actions:?}") };
    manifest["spec"].clone()
}

#[test]
fn a_route_is_probed_with_its_method_conditions_and_port() {
    let route = |parents: Value, matches: Value| json!({ "hostnames": ["a.test"], "parentRefs": parents, "rules": [{ "matches": matches }] });
    let target = |parents| only_spec(Kind::HttpRoute, json!({}), route(parents, json!([])))["target"].take();
    assert_eq!(target(json!([{ "port": 80 }])), "http://a.test/");
    assert_eq!(target(json!([{ "port": 80 }, { "port": 8443 }])), "https://a.test:8443/");
    assert_eq!(target(json!([{ "sectionName": "http" }])), "http://a.test/");

    let post = json!({ "path": { "value": "/" }, "method": "POST" });
    let head = json!({
        "path": { "value": "/files" }, "method": "HEAD",
        "headers": [{ "name": "Version", "value": "2" }], "queryParams": [{ "name": "q", "value": "a&b" }],
    });
    let spec = only_spec(Kind::HttpRoute, json!({}), route(json!([]), json!([post, head])));
    assert_eq!(spec["target"], "https://a.test/files?q=a%26b");
    assert_eq!(spec["http"], json!({ "method": "HEAD", "headers": { "Version": "2" } }));
    assert!(discover(Kind::HttpRoute, json!({}), route(json!([]), json!([post])))[0].contains("gets no check"));
}

#[test]
fn a_path_does_not_make_an_http_check_of_a_metrics_port() {
    let ports = json!({ "ports": [{ "name": "http-metrics", "port": 9090 }, { "name": "api", "port": 80 }] });
    assert_eq!(
        discover(Kind::Service, json!({ "quptime.io/path": "/health" }), ports.clone()),
        [
            "service-web-80 http://web.shop.svc.cluster.local:80/health",
            "service-web-9090 web.shop.svc.cluster.local:9090"
        ]
    );
    for port in ["9090", "http-metrics"] {
        let annotations = json!({ "quptime.io/path": "/metrics", "quptime.io/port": port });
        assert_eq!(
            discover(Kind::Service, annotations, ports.clone()),
            ["service-web-9090 http://web.shop.svc.cluster.local:9090/metrics"]
        );
    }
    assert!(discover(Kind::Service, json!({ "quptime.io/port": "81" }), ports)[0].contains("no TCP port \"81\""));
}

#[test]
fn labels_and_severity_reach_the_check() {
    let annotations = json!({ "quptime.io/labels": "team = web, tier=1,", "quptime.io/severity": "Warning" });
    let spec = only_spec(Kind::HttpRoute, annotations, route());
    assert_eq!([&spec["labels"], &spec["severity"]], [&json!({ "team": "web", "tier": "1" }), &json!("warning")]);
    for (annotation, value) in
        [("labels", "team"), ("labels", "team=a b"), ("severity", "high"), ("each-endpoint", "all")]
    {
        let warnings = discover(Kind::HttpRoute, json!({ format!("quptime.io/{annotation}"): value }), route());
        assert!(
            warnings[0].starts_with("its checks are left unchanged") && warnings[0].contains(annotation),
            "{warnings:?}"
        );
    }
}

#[test]
fn each_endpoint_of_a_service_is_probed_at_its_own_port() {
    let annotations = json!({ "quptime.io/each-endpoint": "true", "quptime.io/path": "/" });
    let service = source(Kind::Service, annotations, json!({ "ports": [{ "port": 80, "targetPort": "http" }] }));
    let endpoints =
        json!([{ "addresses": ["10.0.0.2"] }, { "addresses": ["10.0.0.3"], "conditions": { "ready": false } }]);
    let metadata = json!({ "namespace": "shop", "name": "web-x", "labels": { "kubernetes.io/service-name": "web" } });
    let slice = decode(
        Kind::EndpointSlice,
        json!({ "metadata": metadata, "ports": [{ "port": 8080 }], "endpoints": endpoints }),
    );
    let resources = by_key([service, slice]);
    let [Action::Apply { check, manifest }] = &plan(&resources, |_, _| true)[..] else { panic!() };
    assert_eq!(check.name, "service-web-80");
    assert_eq!(manifest["spec"]["target"], "http://web.shop.svc.cluster.local:80/");
    assert_eq!(manifest["spec"]["addressPort"], 8080);
    assert_eq!(
        [&manifest["spec"]["addresses"], &manifest["spec"]["eachAddress"]],
        [&json!(["10.0.0.2"]), &json!(true)]
    );
    assert_eq!(plan(&resources, |kind, _| kind != Kind::EndpointSlice), []);
}

#[test]
fn an_unknown_annotation_gets_a_warning_even_without_opting_in() {
    let metadata = json!({ "namespace": "shop", "name": "web", "annotations": { "quptime.io/chek": "true" } });
    let actions = plan(&by_key([decode(Kind::Service, json!({ "metadata": metadata }))]), |_, _| true);
    let [Action::Warn { reason: "UnknownAnnotation", message, .. }] = &actions[..] else { panic!("{actions:?}") };
    assert!(message.ends_with("did you mean `quptime.io/check`?"), "{message}");
}

#[test]
fn a_cron_job_gets_a_push_check_with_its_schedule() {
    let spec = |annotations, spec| only_spec(Kind::CronJob, annotations, spec);
    assert_eq!(
        spec(json!({}), json!({ "schedule": "30 2 * * *", "timeZone": "Europe/Berlin", "suspend": true })),
        json!({
            "type": "push", "suspend": true,
            "push": { "cronJob": "web", "schedule": "30 2 * * *", "timeZone": "Europe/Berlin", "grace": "1h0m0s" },
        })
    );
    let limited = json!({ "schedule": "@every 10m", "jobTemplate": { "spec": { "activeDeadlineSeconds": 120 } } });
    assert_eq!(
        spec(json!({}), limited.clone()),
        json!({ "type": "push", "interval": "10m0s", "push": { "cronJob": "web", "grace": "3m0s" } })
    );
    assert_eq!(spec(json!({ "quptime.io/grace": "4h" }), limited)["push"]["grace"], "4h0m0s");
}
