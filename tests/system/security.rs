//! Denied address ranges, access to the dashboard, and redaction. The denied ranges here are parts of loopback.

use std::net::TcpListener;

use crate::support::{
    Node, assert_contains, eventually,
    http::{Target, Webhook, exchange, get, redirect_to},
};

#[test]
fn denied_ranges_apply_to_names_redirects_resolvers_webhooks_and_mail() {
    let on_localhost = || TcpListener::bind("127.0.0.1:0").unwrap();
    let mut node = Node::new("a");
    let inside = Target::on(on_localhost());
    let webhook = Webhook::on(on_localhost());
    let outside = Target::new();
    node.set("DENY_RANGES", "127.0.0.0/24, ::1/128").start().await_ready();
    assert_contains(node.qu(&format!("probe http {}", redirect_to(&outside.url))), "result       up\n");

    let url_with_host = |host: &str| inside.url.replace("127.0.0.1", host);
    let urls = ["127.0.0.1", "localhost", "2130706433", "0.0.0.0", "[::ffff:127.0.0.1]"].map(url_with_host);
    let probes = urls.iter().chain([&redirect_to(&urls[1])]).map(|url| format!("probe http {url}")).collect::<Vec<_>>();
    let others = ["probe tcp localhost:1", "probe icmp 127.0.0.2", "probe tcp shop.test:1 --resolvers 127.0.0.3"];
    node.qu(&format!("alert add discord by-address --webhook {}", webhook.url));
    node.qu(&format!("alert add discord by-name --webhook {}", webhook.url.replace("127.0.0.1", "localhost")));
    node.qu("alert add smtp mail --host localhost --port 1 --from a@b.test --to c@d.test");
    let alerts = ["alert test by-address", "alert test by-name", "alert test mail"];
    for command in probes.iter().map(String::as_str).chain(others).chain(alerts) {
        assert_contains(node.qu_error(command), "which QUPTIME_DENY_RANGES forbids");
    }

    node.qu(&format!("check add http inside {} --interval 200ms", inside.url));
    node.await_state("inside", "down");
    assert_eq!((inside.probes(), webhook.attempts().len()), (0, 0));
}

#[test]
fn with_a_token_set_only_health_and_metrics_are_open() {
    let mut node = Node::new("a");
    let target = Target::new();
    node.set("HTTP_TOKEN", "hunter2").start().qu(&format!("check add http '\"odd\\' {}", target.url));
    let http_address = format!("{}:9902", node.ip);
    let metrics = || get(&http_address, "/metrics").unwrap().1;
    eventually("the verdict is a metric", || metrics().contains("\nqu_check_up{check=\"\\\"odd\\\\\"} 1\n"));
    assert!(metrics().contains("\nqu_master 1\n") && !metrics().contains("127."));

    for path in ["/", "/cluster", "/status", "/api/v1/checks"] {
        let status_with = |credential| status(&http_address, path, &format!("Authorization: {credential}"));
        // These are me:hunter2 and hunter2:x.
        assert_eq!(["Bearer hunter2", "Basic bWU6aHVudGVyMg=="].map(status_with), ["200"; 2]);
        assert_eq!(["Bearer hunter3", "Bearer ", "Basic aHVudGVyMjp4", ""].map(status_with), ["401"; 4]);
    }
    assert_eq!(["/status", "/healthz"].map(|path| get(&http_address, path).unwrap().0), [401, 200]);
}

#[test]
fn without_a_token_a_rebound_host_name_is_refused_unless_the_dashboard_is_open() {
    let mut node = Node::started("a");
    let status_for = |node: &Node, host| status(&node.http_address(), "/", &format!("Host: {host}"));
    assert_eq!(
        ["localhost:9902", "[::1]:9902", "rebound.test:9902"].map(|host| status_for(&node, host)),
        ["200", "200", "401"]
    );
    node.stop().set("HTTP_OPEN", "true").start().await_ready();
    assert_eq!(status_for(&node, "rebound.test"), "200");
}

fn status(address: &str, path: &str, header: &str) -> String {
    exchange(address, &format!("GET {path} HTTP/1.0\r\n{header}\r\n\r\n")).unwrap()[9..12].to_owned()
}

#[test]
fn a_credential_in_a_url_is_shown_nowhere_whatever_its_name() {
    let node = Node::started("a");
    let target = Target::new();
    let webhook = Webhook::new();
    let url = format!("{}/x7Gq2LmZ0pRt5VbNhunter2?jwt=hunter2&page=2", target.url.trim_end_matches('/'));
    node.qu(&format!("alert add discord chat --default --webhook {}", webhook.url));
    let mut shown = node.qu(&format!("check add http shop {url} --interval 500ms"));
    target.fail_when(|request| request.line().contains("hunter2?jwt=hunter2"));
    webhook.await_verbs(&["DOWN"]);
    assert_contains(node.qu("check show shop"), "/***?jwt=***&page=2");

    shown += &webhook.messages().concat();
    for command in ["status", "status -o json", "check list", "check show shop", "check explain shop"] {
        shown += &node.qu(command);
    }
    for path in ["/", "/status", "/metrics", "/?check=shop"] {
        shown += &node.page(path);
    }
    shown += &node.log();
    assert!(!shown.contains("hunter2"), "{shown}");
}
