//! Changes through the API, and the OpenAPI document under schemathesis.

use std::process::Command;

use serde_json::{Value, json};

use super::{bearer, new_token, request};
use crate::support::{
    Node, assert_contains,
    http::{Target, Webhook},
    run,
};

#[test]
fn an_etag_prevents_a_lost_update_and_an_error_names_its_field() {
    let node = Node::started("a");
    let token = bearer(&new_token(&node, "editor"));
    let put = |condition: &str, spec: &Value| {
        request(&node, "PUT /api/v1/checks/db", &[&token, condition], &spec.to_string())
    };
    let spec = |interval| json!({ "type": "tcp", "target": "127.0.0.1:1", "interval": interval });

    assert_eq!(put("If-Match: *", &spec("1m")).status, 412);
    let created = put("If-None-Match: *", &spec("1m"));
    assert_eq!((created.status, put("If-None-Match: *", &spec("1m")).status), (201, 412));
    node.qu("check add push other");
    let first = format!("If-Match: {}", created.header("etag"));
    assert_eq!(put(&first, &spec("1m")).header("etag"), created.header("etag"));
    let changed = put(&first, &spec("2m"));
    assert_eq!((changed.status, &changed.json()["id"]), (200, &created.json()["id"]));
    assert_eq!(put(&first, &spec("3m")).status, 412);
    assert_eq!(request(&node, "DELETE /api/v1/checks/db", &[&token, &first], "").status, 412);
    let stale_form = format!("name=db&target=127.0.0.1:2&_revision={}", created.header("etag").trim_matches('"'));
    let conflict = request(&node, "POST /edit-check?name=db", &[&token], &stale_form);
    assert_eq!(conflict.status, 412);
    assert_contains(&conflict.body, &format!("name=\"_revision\" value={}", changed.header("etag")));
    assert_contains(&conflict.body, "127.0.0.1:2");
    let read = request(&node, "GET /api/v1/checks/db", &[&token], "");
    assert_eq!((read.header("etag"), &read.json()["spec"]["interval"]), (changed.header("etag"), &json!("2m0s")));
    assert!(request(&node, "GET /api/v1/checks/db", &[], "").json().get("spec").is_none());

    for (spec, field) in [
        (spec("soon"), "interval"),
        (spec("1ms"), "interval"),
        (json!({ "type": "gopher" }), "type"),
        (json!({ "type": "tcp", "target": "no port" }), "target"),
        (json!({ "type": "tcp", "target": "a:1", "alertRefs": [{ "name": "nope" }] }), "alertRefs"),
        (json!({ "type": "tcp", "target": "a:1", "http": { "method": "POST" } }), "http.method"),
    ] {
        let reply = put("", &spec);
        assert_eq!((reply.status, &reply.json()["field"]), (400, &json!(field)), "{reply:?}");
    }
    let past = request(&node, "PUT /api/v1/silences/a", &[&token], r#"{"all":true,"ends":"2020-01-01T00:00:00Z"}"#);
    assert_eq!((past.status, &past.json()["field"]), (400, &json!("ends")));
    assert_contains(put("", &json!({ "type": "tcp", "intervall": "1m" })).body, "did you mean `interval`");
    assert_eq!(request(&node, "DELETE /api/v1/checks/db", &[&token], "").status, 204);
    let audit = node.qu("audit");
    for line in ["created check db", "changed check db", "removed check db", "the token editor", "created check other"]
    {
        assert_contains(&audit, line);
    }
}

#[test]
fn a_stored_credential_is_kept_for_its_target_and_goes_to_no_other() {
    let (node, own, other) = (Node::started("a"), Target::new(), Target::new());
    own.fail_when(|request| request.header("authorization") != "Bearer hunter2");
    node.qu(&format!("check add http web {} --bearer-token hunter2", own.url));
    let token = bearer(&new_token(&node, "editor"));
    let mut spec = request(&node, "GET /api/v1/checks/web", &[&token], "").json()["spec"].take();
    assert_eq!(spec["http"]["bearerToken"], "***");

    spec["timeout"] = "5s".into();
    assert_eq!(request(&node, "PUT /api/v1/checks/web", &[&token], &spec.to_string()).status, 200);
    assert_eq!(request(&node, "POST /api/v1/checks/web/probe", &[&token], "").json()["state"], "up");
    assert_eq!(request(&node, "PUT /api/v1/checks/copy", &[&token], &spec.to_string()).status, 400);
    spec["target"] = other.url.clone().into();
    let refused = request(&node, "PUT /api/v1/checks/web", &[&token], &spec.to_string());
    assert_eq!((refused.status, &refused.json()["field"]), (400, &json!("http.bearerToken")));
    let form = format!("name=web&target={}&bearer_token=***&_action=try", other.url);
    assert_contains(
        request(&node, "POST /edit-check?name=web", &[&token], &form).body,
        "stored credentials are not kept",
    );
    assert_eq!(other.probes(), 0);
}

/// Every address is denied, so that no generated target is contacted, and the resolver is a closed port.
#[test]
fn schemathesis_finds_no_server_error_and_no_response_outside_the_document() {
    let mut node = Node::new("a");
    let resolver = format!("{}:5353", node.ip);
    node.set("DENY_RANGES", "0.0.0.0/0,::/0").set("DNS_SERVERS", resolver).start().await_ready();
    node.qu("check add tcp web 127.0.0.1:1 --interval 200ms --objective 99 --label team=web");
    node.qu("alert add slack web --webhook http://127.0.0.1:1/a --default");
    node.qu("silence add web --selector team=none --for 1h");
    node.await_state("web", "down");
    let token = bearer(&new_token(&node, "admin"));
    let names = ["check", "alert", "silence", "incident"].map(|name| format!("\"path.{name}\" = \"web\"\n")).concat();
    let base = format!("http://{}/api/v1", node.http_address());
    // First with names that exist, so that the responses have content, and then with any.
    for (config, filter) in
        [(format!("[parameters]\n{names}"), "--include-method GET --include-method POST"), (String::new(), "")]
    {
        std::fs::write(node.home.path().join("schemathesis.toml"), config).unwrap();
        let checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance";
        let options =
            format!("--checks {checks} --phases fuzzing --max-examples 15 --seed 1 --suppress-health-check all");
        let mut command = Command::new("sh");
        let script = format!(
            "PYTHONPATH=$QUPTIME_TEST_SCHEMATHESIS exec python3 -m schemathesis.cli run {base}/openapi.json --url {base} \
             -H '{token}' {options} {filter} >&2"
        );
        run(command.args(["-c", &script]).env("no_proxy", "*").current_dir(node.home.path()), "").unwrap();
    }
    assert!(!node.log().contains("panicked"), "{}", node.log());
}

#[test]
fn a_tenants_check_cannot_read_the_listener_of_its_node() {
    let node = Node::started("a");
    let probe = format!("probe http http://{}/api/v1/checks", node.http_address());
    node.qu(&probe);
    new_token(&node, "editor:shop");
    assert_contains(node.qu_error(&probe), "status 401");
}

#[test]
fn an_alert_that_is_handed_to_a_tenant_shows_no_earlier_delivery_of_another() {
    let (node, webhook) = (Node::started("a"), Webhook::new());
    node.qu(&format!("alert add discord shop/chat --default --digest-above 0 --webhook {}", webhook.url));
    node.qu("check add tcp bank/db 127.0.0.1:1 --interval 100ms");
    node.qu("check add tcp shop/db 127.0.0.1:1 --interval 100ms");
    webhook.await_verbs(&["DOWN", "DOWN"]);
    node.qu("alert edit shop/chat --namespace-only");
    let viewer = bearer(&new_token(&node, "viewer:shop"));
    let log = request(&node, "POST /api/v1/calls", &[&viewer], r#"{"list_deliveries": {"alert": null}}"#).body;
    assert!(log.contains("shop/db DOWN") && !log.contains("bank"), "{log}");
}
