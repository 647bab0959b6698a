//! Every route against every role, and against another namespace.

use std::{collections::BTreeSet, fs, path::Path};

use regex::Regex;

use super::{bearer, new_token, request};
use crate::{
    status_pages::announce,
    support::{Node, http::Target, services::Service},
};

/// What a caller needs, from the least to the most.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Needs {
    Nothing,
    /// The shared token is enough.
    Reading,
    Viewer,
    Responder,
    Editor,
    Admin,
}

/// What a request is about.
#[derive(Clone, Copy, PartialEq)]
enum About {
    /// Whatever the caller can see.
    Own,
    /// An item in the namespace `shop`.
    Shop,
    Cluster,
}

use About::*;
use Needs::*;

const CHECK: &str = r#"{"type":"push","push":{"token":"0123456789abcdef0123"}}"#;
const ALERT: &str = r#"{"slack":{"webhook":"http://127.0.0.1:1/hunter2"}}"#;
const PAGE: &str = r#"{"title":"Shop"}"#;
const SILENCE: &str = r#"{"checkRefs":[{"name":"new"}],"ends":"2100-01-01T00:00:00Z"}"#;

/// The route, and a request for it: its end if that differs from the route's, and its body.
#[rustfmt::skip]
const TABLE: &[(&str, Needs, About, &str, &str)] = &[
    ("GET /healthz", Nothing, Own, "", ""),
    ("GET /readyz", Nothing, Own, "", ""),
    ("GET /qu.css", Nothing, Own, "", ""),
    ("GET /qu.js", Nothing, Own, "", ""),
    ("GET /qu.svg", Nothing, Own, "", ""),
    ("GET /sign-in", Nothing, Own, "", ""),
    ("POST /sign-out", Nothing, Own, "", ""),
    ("GET /metrics", Reading, Cluster, "", ""),
    ("GET /status", Reading, Own, "", ""),
    ("GET /", Reading, Own, "", ""),
    ("GET /", Reading, Shop, "?check=shop/web", ""),
    ("GET /incidents", Reading, Own, "", ""),
    ("GET /incidents", Reading, Shop, "?id=@INCIDENT", ""),
    ("GET /alerts", Reading, Own, "", ""),
    ("GET /silences", Reading, Own, "", ""),
    ("GET /cluster", Reading, Own, "", ""),
    ("GET /status-pages", Reading, Own, "", ""),
    ("GET /audit", Viewer, Own, "", ""),
    ("GET /import", Admin, Cluster, "", ""),
    ("POST /import", Admin, Cluster, "", ""),
    ("GET /tokens", Admin, Own, "", ""),
    ("POST /tokens", Admin, Shop, "", "name=b@N&role=viewer&namespace=shop"),
    ("POST /tokens", Admin, Cluster, "", "name=b@N&role=viewer"),
    ("GET /edit-check", Viewer, Shop, "?name=shop/web", ""),
    ("GET /edit-alert", Viewer, Shop, "?name=shop/chat", ""),
    ("GET /edit-silence", Viewer, Shop, "?name=shop/quiet", ""),
    ("GET /edit-page", Viewer, Shop, "?name=shop/status", ""),
    ("GET /edit-page", Editor, Own, "", ""),
    ("GET /edit-announcement", Editor, Shop, "?page=shop/status", ""),
    ("GET /edit-announcement", Editor, Shop, "?id=@POST", ""),
    ("GET /edit-announcement", Editor, Cluster, "", ""),
    ("POST /edit-page", Editor, Shop, "", "name=shop/a@N&title=A"),
    ("POST /edit-announcement", Editor, Shop, "?page=shop/status", "action=post&title=A"),
    ("GET /edit-check", Editor, Own, "", ""),
    ("GET /edit-alert", Editor, Own, "", ""),
    ("GET /edit-silence", Responder, Own, "", ""),
    ("POST /incidents", Responder, Shop, "", "id=@INCIDENT&action=note&note=a"),
    ("POST /probe", Responder, Shop, "", "check=shop/web"),
    ("POST /test-alert", Responder, Shop, "", "alert=shop/chat"),
    ("POST /edit-check", Editor, Shop, "?type=tcp", "name=shop/a@N&target=127.0.0.1:1"),
    ("POST /edit-alert", Editor, Shop, "?type=slack", "name=shop/a@N&slack_webhook=http://127.0.0.1:1"),
    ("POST /edit-silence", Responder, Shop, "", "name=shop/a@N&selector=a%3Db&ends=1h"),

    ("GET /api/v1/openapi.json", Reading, Own, "", ""),
    ("GET /api/v1/me", Reading, Own, "", ""),
    ("GET /api/v1/checks", Reading, Own, "", ""),
    ("GET /api/v1/checks/{check}", Reading, Shop, "shop/web", ""),
    ("GET /api/v1/checks/{check}", Reading, Shop, "@ID", ""),
    ("GET /api/v1/checks/{check}/history", Reading, Shop, "shop/web", ""),
    ("GET /api/v1/checks/{check}/latency", Reading, Shop, "shop/web", ""),
    ("GET /api/v1/report", Reading, Own, "?group_by=team", ""),
    ("GET /api/v1/incidents", Reading, Own, "", ""),
    ("GET /api/v1/incidents", Reading, Shop, "?check=shop/web", ""),
    ("GET /api/v1/incidents/{incident}", Reading, Shop, "@INCIDENT", ""),
    ("GET /api/v1/alerts", Reading, Own, "", ""),
    ("GET /api/v1/cluster", Reading, Own, "", ""),
    ("GET /api/v1/cluster/events", Reading, Cluster, "", ""),
    ("GET /api/v1/alerts/{alert}", Viewer, Shop, "shop/chat", ""),
    ("GET /api/v1/silences", Viewer, Own, "", ""),
    ("GET /api/v1/silences/{silence}", Viewer, Shop, "shop/quiet", ""),
    ("GET /api/v1/audit", Viewer, Own, "", ""),
    ("POST /api/v1/checks/{check}/ack", Responder, Shop, "shop/web", ""),
    ("DELETE /api/v1/checks/{check}/ack", Responder, Shop, "shop/web", ""),
    ("POST /api/v1/incidents/{incident}/notes", Responder, Shop, "@INCIDENT", r#"{"text":"a"}"#),
    ("POST /api/v1/checks/{check}/probe", Responder, Shop, "shop/web", ""),
    ("POST /api/v1/checks/{check}/test", Responder, Shop, "shop/web", ""),
    ("POST /api/v1/alerts/{alert}/test", Responder, Shop, "shop/chat", ""),
    ("PUT /api/v1/checks/{check}", Editor, Shop, "shop/new", CHECK),
    ("PUT /api/v1/alerts/{alert}", Editor, Shop, "shop/new", ALERT),
    ("PUT /api/v1/silences/{silence}", Responder, Shop, "shop/new", SILENCE),
    ("DELETE /api/v1/silences/{silence}", Responder, Shop, "shop/new", ""),
    ("DELETE /api/v1/checks/{check}", Editor, Shop, "shop/new", ""),
    ("DELETE /api/v1/alerts/{alert}", Editor, Shop, "shop/new", ""),
    ("GET /api/v1/pages", Reading, Own, "", ""),
    ("GET /api/v1/pages/{page}", Viewer, Shop, "shop/status", ""),
    ("PUT /api/v1/pages/{page}", Editor, Shop, "shop/new", PAGE),
    ("DELETE /api/v1/pages/{page}", Editor, Shop, "shop/new", ""),
    ("GET /api/v1/announcements", Reading, Own, "", ""),
    ("GET /api/v1/announcements/{announcement}", Reading, Shop, "@POST", ""),
    ("POST /api/v1/announcements", Editor, Shop, "", r#"{"title":"A","page":"shop/status"}"#),
    ("POST /api/v1/announcements", Editor, Cluster, "", r#"{"title":"A"}"#),
    ("POST /api/v1/announcements/{announcement}/updates", Editor, Shop, "@POST", r#"{"text":"a"}"#),
    ("PATCH /api/v1/announcements/{announcement}", Editor, Shop, "@POST", r#"{"text":"b"}"#),
    ("DELETE /api/v1/announcements/{announcement}", Editor, Shop, "@POST", ""),
    ("GET /api/v1/tokens", Admin, Own, "", ""),
    ("POST /api/v1/tokens", Admin, Shop, "", r#"{"name":"a@N","role":"viewer","namespace":"shop"}"#),
    ("POST /api/v1/tokens", Admin, Cluster, "", r#"{"name":"a@N","role":"viewer"}"#),
    ("DELETE /api/v1/tokens/{token}", Admin, Shop, "shop/new", ""),

    ("POST /api/v1/calls", Reading, Own, "", r#"{"get_status":{}}"#),
    ("POST /api/v1/calls", Reading, Own, "", r#"{"watch":{"after":{"stream":0,"offset":0,"version":0}}}"#),
    ("POST /api/v1/calls", Reading, Shop, "", r#"{"explain_check":{"reference":"@ID"}}"#),
    ("POST /api/v1/calls", Viewer, Own, "", r#"{"get_items":{}}"#),
    ("POST /api/v1/calls", Viewer, Own, "", r#"{"list_deliveries":{}}"#),
    ("POST /api/v1/calls", Viewer, Shop, "", r#"{"get_alert":{"reference":"shop/chat"}}"#),
    ("POST /api/v1/calls", Editor, Shop, "", r#"{"mutate":{"mutation":{"add_check":{"name":"shop/b","type":"tcp","target":"127.0.0.1:1","id":"0f0e0d0c-1111-4222-8333-444455556666"}}}}"#),
];

/// The routes that take a credential of their own. `sessions`, `providers` and `cron_jobs` test those.
const WITH_OWN_CREDENTIALS: [&str; 6] = [
    "POST /sign-in",
    "GET /sign-in-oidc",
    "GET /sign-in-callback",
    "GET /acknowledge",
    "POST /acknowledge",
    "POST /api/v1/endpoints/{key}/external",
];

/// The paths that the source gives to `Router::route`, apart from those of jobs and of the public listener.
fn paths_in_source(directory: &Path, paths: &mut BTreeSet<String>) {
    let route = Regex::new(r#"\.route\(\s*"([^"]+)""#).unwrap();
    for path in fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()) {
        match path.file_name().unwrap().to_str().unwrap() {
            "push" | "public" => {}
            _ if path.is_dir() => paths_in_source(&path, paths),
            _ => paths.extend(route.captures_iter(&fs::read_to_string(&path).unwrap()).map(|it| it[1].to_owned())),
        }
    }
}

#[test]
fn the_table_has_every_route() {
    let node = Node::started("a");
    let document = request(&node, "GET /api/v1/openapi.json", &[], "").json();
    let mut paths = document["paths"].as_object().unwrap().keys().map(|path| format!("/api/v1{path}")).collect();
    paths_in_source(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src/web"), &mut paths);
    let mut routes = BTreeSet::new();
    for path in paths {
        let reply = request(&node, &format!("TRACE {}", path.replace(['{', '}'], "_")), &[], "");
        assert_eq!(reply.status, 405, "{path}");
        let methods = reply.header("allow").split(',').filter(|method| *method != "HEAD");
        routes.extend(methods.map(|method| format!("{method} {path}")));
    }
    let listed = TABLE.iter().map(|(route, ..)| *route).chain(WITH_OWN_CREDENTIALS);
    assert_eq!(routes, listed.map(String::from).collect());
}

#[test]
fn each_route_allows_only_its_roles_and_shows_no_other_namespace_and_no_credential() {
    let (target, hook) = (Target::new(), Service::new("webhook"));
    let mut node = Node::new("a");
    node.set("HTTP_TOKEN", "shared").set("METRICS_OPEN", false).start().await_ready();
    target.fail();
    node.qu(&format!("alert add webhook shop/chat {} --default --namespace-only", hook.flags));
    node.qu(&format!(
        "check add http shop/web {}?key=hunter2 --interval 1s --bearer-token hunter2 --label team=shopkeepers",
        target.url
    ));
    node.qu("silence add shop/quiet --selector team=none --for 1h --comment shopkeepers");
    node.qu("check add push bank/job");
    node.qu("page add shop/status --title shopkeepers");
    hook.await_messages(1);
    let check = node.check("shop/web");

    let mut callers = vec![("nobody".to_owned(), String::new(), Nothing), ("shared".into(), bearer("shared"), Reading)];
    for (role, rank) in [("viewer", Viewer), ("responder", Responder), ("editor", Editor), ("admin", Admin)] {
        for binding in [role.to_owned(), format!("{role}:shop"), format!("{role}:bank")] {
            callers.push((binding.clone(), bearer(&new_token(&node, &binding)), rank));
        }
    }
    let admin = &callers.iter().find(|(name, ..)| name == "admin").unwrap().1;
    let last_change = || request(&node, "GET /api/v1/audit?limit=1", &[admin], "").json()[0]["id"].clone();
    let placeholder = Regex::new(r"\{\w+\}").unwrap();
    let mut serial = 0;
    for &(route, needs, about, end, body) in TABLE {
        for (caller, header, rank) in &callers {
            serial += 1;
            let post =
                if end.contains("@POST") { announce(&node, "shopkeepers --page shop/status") } else { String::new() };
            let fill = |text: &str| {
                text.replace("@POST", &post)
                    .replace("@INCIDENT", check["incident_id"].as_str().unwrap())
                    .replace("@ID", check["id"].as_str().unwrap())
                    .replace("@N", &serial.to_string())
            };
            let line =
                if route.contains('{') { placeholder.replace(route, end).into() } else { format!("{route}{end}") };
            let is_in_scope = match about {
                Own => true,
                Shop => !caller.ends_with(":bank"),
                Cluster => !caller.contains(':'),
            };
            // What is to be removed is first put back.
            let restore = |line: &str, body| drop(request(&node, line, &[admin], body));
            match route.strip_prefix("DELETE /api/v1/") {
                Some("checks/{check}/ack") => restore(&line.replace("DELETE", "POST"), ""),
                Some("checks/{check}") => restore(&line.replace("DELETE", "PUT"), CHECK),
                Some("alerts/{alert}") => restore(&line.replace("DELETE", "PUT"), ALERT),
                Some("silences/{silence}") => restore(&line.replace("DELETE", "PUT"), SILENCE),
                Some("pages/{page}") => restore(&line.replace("DELETE", "PUT"), PAGE),
                Some("tokens/{token}") => {
                    restore("POST /api/v1/tokens", r#"{"name":"new","role":"viewer","namespace":"shop"}"#)
                }
                _ => {}
            }

            let before = last_change();
            let reply = request(&node, &fill(&line), &[header], &fill(body));
            let expected: &[u16] = match () {
                // The request has no file. `imports::kuma` sends one.
                () if *rank >= needs && is_in_scope && route == "POST /import" => &[400],
                () if *rank >= needs && is_in_scope => &[200, 201, 204, 303],
                () if *rank <= Reading => &[401],
                () if is_in_scope => &[403],
                () => &[403, 404],
            };
            assert!(expected.contains(&reply.status), "{line} {body} as {caller}: {reply:?}");
            assert!(reply.status < 400 || last_change() == before, "{line} as {caller} changed something");
            assert!(!reply.body.contains("hunter2"), "{line} as {caller}: {reply:?}");
            if caller.ends_with(":bank") || caller == "nobody" {
                let marks = ["shopkeepers", &target.url[7..], "shop/"];
                let leak = marks.iter().find(|mark| reply.body.contains(*mark) && (about == Own || **mark != "shop/"));
                assert_eq!(leak, None, "{line} as {caller}: {reply:?}");
            }
        }
    }

    for call in [
        r#"{"get_cluster_secret":{}}"#,
        r#"{"take_backup":{}}"#,
        r#"{"step_down":{}}"#,
        r#"{"take_review_requests":{}}"#,
        r#"{"mutate":{"mutation":{"remove_check":"shop/web"},"manager":"kubernetes"}}"#,
        r#"{"mutate":{"mutation":{"set_cluster_secret":"a-secret-that-is-long-enough"}}}"#,
        r#"{"mutate":{"mutation":{"change_access":{"set_link_key":"a"}}}}"#,
    ] {
        assert_eq!(request(&node, "POST /api/v1/calls", &[admin], call).status, 403, "{call}");
    }
    assert!(!node.log().contains("hunter2") && !node.log().contains("qu_"));
}
