//! Gatus cannot be installed, so the expected results are what its source gives.

use std::fs;

use serde_json::{Value, json};

use super::{import, name_server, probe_imported, serve_parts};
use crate::support::{
    Node, Server, assert_contains, eventually,
    http::{Target, Webhook, serve},
    loopback_listener,
};

const UP: bool = true;
const DOWN: bool = false;

/// Imports each endpoint with its condition, and asserts that it is up or down.
#[track_caller]
fn assert_results(node: &Node, cases: Vec<(Value, &str, bool)>) {
    let endpoints = cases.iter().enumerate().map(|(index, (endpoint, condition, _))| {
        let mut endpoint = endpoint.clone();
        endpoint["name"] = format!("e{index}").into();
        endpoint["conditions"] = condition.split(" AND ").collect();
        endpoint
    });
    fs::write(node.home.path().join("config.yaml"), json!({ "endpoints": Vec::from_iter(endpoints) }).to_string())
        .unwrap();
    import(node, "gatus config.yaml");
    let results = probe_imported(node);
    for (index, (endpoint, condition, is_up)) in cases.iter().enumerate() {
        let result = &results[&format!("e{index}")];
        assert_eq!(result["state"] == "up", *is_up, "{condition} on {endpoint}: {result}");
    }
}

#[test]
fn conditions_on_a_response_keep_their_meaning() {
    let echo =
        serve(loopback_listener(), |request| (request.header("status").parse().unwrap_or(200), request.body.clone()));
    let given = |body: &str| json!({ "url": format!("http://{echo}"), "method": "POST", "body": body });
    let status = |status: u16| json!({ "url": format!("http://{echo}"), "headers": { "Status": status } });
    let late = |parts| json!({ "url": format!("http://{}", serve_parts(parts)) });
    let document = r#"{"id": "", "name": "abc", "none": null, "load": 5.9, "a-b": [{"up": true}], "v": "1.0"}"#;
    let mut node = Node::new("a");
    node.set("$token", "secret");
    let cases = vec![
        (given("error 503"), "[BODY] != pat(*error 5[0-9][0-9]*)", DOWN),
        (given("error 404"), "[BODY] != pat(*error 5[0-9][0-9]*)", UP),
        (given("1.2"), "[BODY] == pat(1.?)", UP),
        (given("1.22"), "[BODY] == pat(1.?)", DOWN),
        (given("\nOK\n"), "[BODY] == OK", UP),
        (given("NOT OK"), "[BODY] == any(OK, UP)", DOWN),
        (given("a b"), "[BODY] == pat(*a*) AND [BODY] == pat(*c*)", DOWN),
        (given(&"x".repeat(101)), "len([BODY]) > 100", UP),
        (given("[]"), "len([BODY]) > 0", DOWN),
        (given(" "), "has([BODY]) == true", DOWN),
        (given(document), "len([BODY].id) > 0", DOWN),
        (given(document), "len([BODY].name) == 3 AND len([BODY].a-b) == 1", UP),
        (given(document), "len([BODY].missing) == 0", DOWN),
        (given(document), "[BODY].error != true AND [BODY].errors < 1", UP),
        (given(document), "has([BODY].none) == false AND has([BODY].id) == true", UP),
        (given(document), "[BODY].a-b[0].up == true AND [body].name != any(x, y)", UP),
        (given(document), "[BODY].load <= 5", UP),
        (given(document), "5 < [BODY].load", DOWN),
        (given(document), "[BODY].v == 1", DOWN),
        (given("[ENDPOINT_NAME] $token $$1"), "[BODY] == pat(e* secret ?1)", UP),
        (status(999), "[STATUS] == 999", UP),
        (status(404), "[STATUS] == pat(4*) AND [STATUS] != 403", UP),
        (status(500), "[CONNECTED] == true", UP),
        (status(500), "[STATUS] < 500", DOWN),
        (late(&["HTTP/1.1 200 OK\r\n\r\n", "ok"]), "[RESPONSE_TIME] < 800 AND [BODY] == ok", UP),
        (late(&["", "HTTP/1.1 200 OK\r\n\r\nok"]), "[RESPONSE_TIME] < 800 AND [BODY] == ok", DOWN),
        (json!({ "url": format!("tcp://{}", serve_parts(&["+PONG\r\n"])), "body": "PING" }), "[BODY] == +PONG", UP),
        (json!({ "url": format!("tcp://{}", serve_parts(&[])), "body": "PING" }), "[CONNECTED] == true", DOWN),
    ];
    assert_results(&node, cases);
}

#[test]
fn conditions_on_dns_keep_their_meaning() {
    let server = name_server();
    let ask = |port: u16, name: &str, kind: &str| json!({ "url": format!("{}:{port}", server.ip), "dns": { "query-name": name, "query-type": kind } });
    let node = Node::started("a");
    let cases = vec![
        (ask(1, "shop.test", "A"), "[DNS_RCODE] == NOERROR", DOWN),
        (ask(5353, "shop.test", "A"), "[BODY] == 192.0.2.145", UP),
        (ask(5353, "shop.test", "A"), "[BODY] == 192.0.2.14", DOWN),
        (ask(5353, "shop.test", "A"), "len([BODY]) == 0", DOWN),
        (ask(5353, "ads.test", "A"), "len([BODY]) == 0 AND [DNS_RCODE] == NXDOMAIN", UP),
        (ask(5353, "ads.test", "A"), "[DNS_RCODE] == NOERROR", DOWN),
        (ask(5353, "shop.test", "AAAA"), "[DNS_RCODE] == NOERROR", UP),
        (ask(5353, "shop.test", "MX"), "[BODY] == mail.test.", UP),
        (ask(5353, "shop.test", "TXT"), "[BODY] == pat(v=spf*)", UP),
    ];
    assert_results(&node, cases);

    // The server under test is dead, and the cluster's resolver is not.
    node.qu(&format!("cluster resolvers set {}:5353", server.ip));
    node.qu("apply -f imported.yaml");
    node.qu("check edit e0 --interval 200ms");
    node.await_state("e0", "down");
}

#[test]
fn a_suite_passes_values_from_step_to_step() {
    let api = serve(loopback_listener(), |request| match (request.line(), request.header("authorization")) {
        ("POST /login", _) if request.body == "ann $(x)" => (200, r#"{"token": "t0ken", "id": 7}"#.into()),
        ("GET /items/7", "Bearer t0ken") => (200, r#"{"id": 7}"#.into()),
        _ => (403, String::new()),
    });
    let suite = |name: &str, user: &str| {
        json!({ "name": name, "context": { "user": user, "base": format!("http://{api}") }, "endpoints": [
            { "name": "login", "url": "[CONTEXT].base/login", "method": "POST", "body": "[CONTEXT].user $$(x)",
              "conditions": ["[STATUS] == 200"], "store": { "token": "[BODY].token", "id": "[BODY].id", "unused": "[BODY].no" } },
            { "name": "read", "url": "[CONTEXT].base/items/[CONTEXT].id", "headers": { "Authorization": "Bearer [CONTEXT].token" },
              "conditions": ["[STATUS] == 200", "[BODY].id == [CONTEXT].id", "[RESPONSE_TIME] < 5000"] },
        ] })
    };
    let node = Node::new("a");
    fs::write(
        node.home.path().join("config.yaml"),
        json!({ "suites": [suite("good", "ann"), suite("bad", "bob")] }).to_string(),
    )
    .unwrap();
    import(&node, "gatus config.yaml");
    let results = probe_imported(&node);
    assert_eq!(results["good"]["state"], "up", "{}", results["good"]);
    assert_contains(results["bad"]["detail"].as_str().unwrap(), "step login: status 403");
}

#[test]
fn a_directory_becomes_a_cluster_that_alerts() {
    let (node, target, webhook) = (Node::started("a"), Target::new(), Webhook::new());
    fs::create_dir_all(node.home.path().join("config/teams")).unwrap();
    let body = r#"{"content": "[ALERT_TRIGGERED_OR_RESOLVED] [ENDPOINT_NAME]: [ALERT_DESCRIPTION][ENDPOINT_GROUP]", "allowed_mentions": {"parse": []}}"#;
    let alerting = json!({ "ui": { "title": "t" }, "alerting": { "custom": { "url": webhook.url.clone() + "&wait=true", "method": "POST", "body": body } } });
    let alerts = json!([{ "type": "custom", "description": "\"sells\"" }]);
    let endpoint = json!({ "name": "shop", "url": target.url, "interval": "200ms", "conditions": ["[STATUS] == 200"], "alerts": alerts });
    fs::write(node.home.path().join("config/alerting.yml"), alerting.to_string()).unwrap();
    fs::write(node.home.path().join("config/teams/shop.yaml"), json!({ "endpoints": [endpoint] }).to_string()).unwrap();
    fs::write(node.home.path().join("config/template.yaml"), "{{ if }}: [").unwrap();

    let output = node.command("import gatus config").output().unwrap();
    assert!(output.status.success() && output.stderr.ends_with(b"\nmade 1 check and 1 alert\n"), "{output:?}");
    fs::write(node.home.path().join("imported.yaml"), output.stdout).unwrap();
    node.qu("apply -f imported.yaml");
    target.fail();
    eventually("it is triggered", || webhook.messages() == ["TRIGGERED shop: \"sells\""]);
    target.recover();
    eventually("it is resolved", || webhook.messages().last().is_some_and(|text| text.starts_with("RESOLVED")));
}

#[test]
fn a_client_certificate_is_read_from_beside_the_configuration_and_from_nowhere_else() {
    let script = "exec openssl s_server -accept @IP:4443 -cert cert.pem -key key.pem -Verify 1 -www";
    let (node, server) = (Node::new("a"), Server::start(script, "", 4443));
    let write_config = |cert: &str, key: &str| {
        let client = json!({ "insecure": true, "tls": { "certificate-file": cert, "private-key-file": key } });
        let url = format!("https://{}:4443", server.ip);
        let endpoint = json!({ "name": "shop", "url": url, "client": client, "conditions": ["[STATUS] == 200"] });
        fs::write(node.home.path().join("config.yaml"), json!({ "endpoints": [endpoint] }).to_string()).unwrap();
    };
    std::os::unix::fs::symlink(server.file("key.pem"), node.home.path().join("link.pem")).unwrap();
    write_config(&server.file("cert.pem"), "link.pem");
    assert_eq!(node.qu_error("import gatus config.yaml").matches("no file is found").count(), 2);

    fs::create_dir(node.home.path().join("certs")).unwrap();
    for name in ["cert.pem", "key.pem"] {
        fs::copy(server.file(name), node.home.path().join("certs").join(name)).unwrap();
    }
    write_config("/etc/gatus/certs/cert.pem", "/etc/gatus/certs/key.pem");
    import(&node, "gatus config.yaml");
    assert_eq!(node.json("probe -f imported.yaml")["state"], "up");
}
