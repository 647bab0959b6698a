//! The JSON API, what the status page reveals, and how stale verdicts are shown.

use serde_json::{Value, json};

use crate::support::{
    Cluster, Node, assert_contains, eventually,
    http::{Target, exchange, get, send},
    resolve_schema,
};

fn api(node: &Node, path: &str) -> Value {
    serde_json::from_str(&node.page(&format!("/api/v1{path}"))).unwrap()
}

/// Validates `value` against an OpenAPI schema. Unlike JSON Schema, it rejects any field that is not described.
fn assert_conforms(value: &Value, schema: &Value, description: &Value) {
    let schema = resolve_schema(schema, description);
    // A timeline's entries have fields of their own for each kind of event. schemathesis validates such choices.
    if schema["oneOf"].is_array() {
        return;
    }
    let kind = match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "number",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    };
    assert!(schema["type"].to_string().contains(&format!("\"{kind}\"")), "{value} is not {schema}");
    assert!(schema["enum"].as_array().is_none_or(|words| words.contains(value)), "{value} is not {schema}");
    value.as_array().into_iter().flatten().for_each(|item| assert_conforms(item, &schema["items"], description));
    if let Some((fields, required)) = value.as_object().zip(schema["required"].as_array()) {
        assert!(
            required.iter().all(|name| fields.contains_key(name.as_str().unwrap())),
            "{value} lacks one of {required:?}"
        );
        fields.iter().for_each(|(name, field)| assert_conforms(field, &schema["properties"][name], description));
    }
}

#[test]
fn every_api_route_matches_the_openapi_schema_and_pagination_skips_nothing() {
    let node = Node::started("a");
    let target = Target::new();
    node.qu(&format!("check add http shop/front {} --interval 200ms --label team=web", target.url));
    node.qu(&format!("alert add webhook hook --url {}", target.url));
    node.await_state("shop/front", "up");
    target.fail();
    node.await_state("shop/front", "down");
    let description = api(&node, "/openapi.json");
    node.qu("check add push job --schedule @daily --token 0123456789abcdef");
    for action in ["start", "0", "log", "start"] {
        node.page(&format!("/push/0123456789abcdef/{action}"));
    }
    // `access` tests the routes that need an identity, and those that change something.
    let needs_identity = ["/alerts/{alert}", "/silences", "/silences/{silence}", "/audit", "/tokens", "/pages/{page}"];
    node.qu("page add shop --title Shop");
    let announcement = crate::status_pages::announce(&node, "Slow --impact minor");
    for (path, route) in description["paths"].as_object().unwrap() {
        let schema = route.pointer("/get/responses/200/content/application~1json/schema");
        let Some(schema) = schema.filter(|_| !needs_identity.contains(&path.as_str())) else { continue };
        let path = path.replace("{check}", "shop%2Ffront").replace("{incident}", "shop%2Ffront");
        let path = path.replace("{announcement}", &announcement);
        assert_conforms(&api(&node, &path), schema, &description);
        let other_method = if route["post"].is_object() { "PATCH" } else { "POST" };
        assert_eq!(send(&node.http_address(), other_method, &format!("/api/v1{path}"), "").unwrap().0, 405);
    }

    node.qu("check remove job");
    for name in ["b", "c", "d"] {
        node.qu(&format!("check add push {name}"));
    }
    let names =
        |page: &Value| Value::from_iter(page["checks"].as_array().unwrap().iter().map(|check| check["name"].clone()));
    let first = api(&node, "/checks?limit=2");
    node.qu("check remove b");
    let second = api(&node, &format!("/checks?limit=2&after={}", first["next"].as_str().unwrap()));
    assert_eq!(
        [names(&first), names(&second), second["next"].clone()],
        [json!(["shop/front", "b"]), json!(["c", "d"]), Value::Null]
    );
    for query in ["state=down", "q=FRONT+http", "selector=team%3Dweb"] {
        assert_eq!(names(&api(&node, &format!("/checks?{query}"))), json!(["shop/front"]), "{query}");
    }
    for (path, status) in [
        ("?limit=0", 400),
        ("?state=x", 400),
        ("?after=x", 400),
        ("/x", 404),
        ("/c/history?from=x", 400),
        ("/c/latency?range=1y", 400),
    ] {
        let (found, body) = get(&node.http_address(), &format!("/api/v1/checks{path}")).unwrap();
        assert!(found == status && body.starts_with("{\"error\":"), "{path}: {found} {body}");
    }
}

#[test]
fn the_public_page_shows_only_public_names_and_every_page_says_when_it_is_stale() {
    let mut cluster = Cluster::unstarted(2);
    let target = Target::new();
    let public = format!("{}:9903", cluster[0].ip);
    cluster[0].set("PUBLIC_ADDR", &public).set("PUBLIC_TITLE", "Acme & Co").set("CLUSTER_NAME", "backstage");
    cluster.start();
    let add = |rest: &str| cluster[0].qu(&format!("check add http {rest} {} --interval 200ms", target.url));
    add("inner-shop --public --display-name 'The <Shop>' --label team=hush");
    add("inner-ledger");
    cluster[0].qu("announcement add 'New & shiny' --text '<b>soon</b>'");
    target.fail();
    let page = |path| get(&public, path).unwrap().1;
    eventually("the outage is shown", || page("/").contains("The &#60;Shop&#62; is down"));

    let badge = "/badges/The%20%3CShop%3E/status.svg";
    assert_contains(page(badge), ">down</text>");
    eventually("the feed has it", || page("/feed.atom").contains("<title>The &#60;Shop&#62; is down</title>"));
    assert_contains(page("/feed.atom"), "<content>&#60;b&#62;soon&#60;/b&#62;</content>");
    for path in ["/", "/?check=inner-ledger&q=inner", "/feed.atom", badge] {
        let text = page(path);
        assert!(
            ["inner", "127.", "status 503", "hush", "backstage", "<Shop>"]
                .iter()
                .all(|private| !text.contains(private)),
            "{text}"
        );
    }
    for path in [
        "/badges/inner-ledger/status.svg",
        "/badges/inner-shop/status.svg",
        "/status",
        "/metrics",
        "/cluster",
        "/api/v1/checks",
    ] {
        assert_eq!(get(&public, path).unwrap().0, 404, "{path}");
    }
    assert_contains(
        exchange(&public, "GET / HTTP/1.0\r\n\r\n").unwrap(),
        "content-security-policy: default-src 'none';",
    );
    cluster[1].qu(&format!("announcement remove {}", cluster[0].json("announcement list")[0]["id"].as_str().unwrap()));
    eventually("the announcement is gone", || !page("/").contains("shiny"));

    assert!(!page("/").contains("stale") && !cluster[0].page("/").contains("stale"));
    cluster[1].kill();
    eventually("it is stale", || page("/").contains("This data is stale") && page(badge).contains(">unknown</text>"));
    assert!(page("/").contains("The status was last known at") && page("/").contains("state unknown\">unknown<"));
    assert_contains(page("/api/v2/status.json"), "The current status is not known");
    ["/", "/?check=inner-shop", "/cluster"]
        .iter()
        .for_each(|path| assert_contains(cluster[0].page(path), "This data is stale"));
    assert_eq!(api(&cluster[0], "/checks")["stale"], true);
}

#[test]
fn when_quorum_returns_an_old_verdict_is_never_shown_as_current() {
    let mut cluster = Cluster::started(2);
    let target = Target::new();
    cluster[0].qu(&format!("check add http shop {} --interval 200ms --retry-interval 2s", target.url));
    cluster[0].await_state("shop", "up");
    cluster[1].kill();
    eventually("it is stale", || api(&cluster[0], "/checks")["stale"] == true);
    assert_contains(cluster[0].qu("status"), "STALE");
    assert_contains(cluster[0].page("/metrics"), "qu_stale 1");
    target.fail();
    target.await_more_probes(2);

    cluster[1].start();
    eventually("both nodes are current", || {
        let is_current = |node: &Node| {
            let Ok(status) = node.try_qu("status -o json") else { return false };
            let status: serde_json::Value = serde_json::from_str(&status).unwrap();
            assert!(status["stale"] == true || status["checks"][0]["state"] == "down", "{status}");
            status["stale"] == false
        };
        let page = api(&cluster[0], "/checks");
        assert!(page["stale"] == true || page["checks"][0]["state"] == "down", "{page}");
        is_current(&cluster[0]) & is_current(&cluster[1])
    });
    assert_contains(cluster[0].page("/metrics"), "qu_stale 0");
    assert!(!cluster[0].page("/").contains("stale"));
}

#[test]
fn the_metrics_token_opens_the_metrics_and_nothing_else() {
    let mut node = Node::new("a");
    node.set("HTTP_TOKEN", "for-people")
        .set("METRICS_TOKEN", "for-prometheus")
        .set("METRICS_LABELS", "app.test/team,tier");
    node.start().await_ready();
    node.qu("check add push shop/job --label app.test/team=web --label private=yes");
    let get = |path: &str, token: &str| {
        let request = format!("GET {path} HTTP/1.0\r\nAuthorization: Bearer {token}\r\n\r\n");
        crate::support::http::exchange(&node.http_address(), &request).unwrap()
    };
    let info = r#"qu_check_info{check="shop/job",namespace="shop",type="push",severity="critical",label_app_test_team="web"} 1"#;
    assert_contains(get("/metrics", "for-prometheus"), info);
    assert_contains(get("/metrics", "for-people"), info);
    for (path, token) in
        [("/metrics", ""), ("/metrics", "a-guess"), ("/api/v1/checks", "for-prometheus"), ("/status", "for-prometheus")]
    {
        assert_contains(get(path, token).lines().next().unwrap(), " 401 ");
    }
}
