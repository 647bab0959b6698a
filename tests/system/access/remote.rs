//! The command line on another host, with `QUPTIME_SERVER` and `QUPTIME_TOKEN`.

use std::fs;

use super::new_token;
use crate::support::{Node, assert_contains, http::Target, kube::resource, services::Service};

/// A host without a daemon.
fn laptop(server: &Node, binding: &str) -> Node {
    let mut laptop = Node::new("laptop");
    laptop.set("SERVER", format!("http://{}", server.http_address())).set("TOKEN", new_token(server, binding));
    laptop
}

#[test]
fn a_team_manages_its_namespace_from_a_laptop_and_never_gets_a_credential() {
    let (node, target, hook) = (Node::started("a"), Target::new(), Service::new("webhook"));
    node.qu("check add push bank/job");
    let shop = laptop(&node, "editor:shop");
    shop.qu(&format!("alert add webhook shop/chat {} --default", hook.flags));
    shop.qu(&format!("check add http shop/web {} --bearer-token hunter2", target.url));
    shop.qu("check edit shop/web --interval 200ms");
    node.await_in_file("hunter2");
    assert_contains(
        shop.qu_error("check edit shop/web --target http://127.0.0.1:1"),
        "stored credentials are not kept",
    );
    assert_contains(shop.qu_error("check add push web"), "names that start with shop/");
    assert_contains(shop.qu_error("check remove bank/job"), "no check");
    assert_contains(shop.qu_error("cluster secret show"), "only be done on a node");

    shop.qu("check probe shop/web");
    target.fail();
    hook.await_events(&["shop/web down"]);
    shop.qu("ack shop/web --note mine");
    shop.qu("silence add --check shop/web --for 1h");
    shop.qu("alert test shop/chat");
    for line in [
        "status",
        "check show shop/web",
        "check explain shop/web",
        "incident show shop/web",
        "export --no-secrets",
        "report",
        "audit",
    ] {
        let output = shop.qu(line);
        assert!(output.contains("web") && !output.contains("hunter2") && !output.contains("bank"), "{line}: {output}");
    }

    fs::write(
        shop.home.path().join("db.yaml"),
        resource("UptimeCheck", "shop", "db", "type: tcp, target: '127.0.0.1:1'"),
    )
    .unwrap();
    assert_contains(shop.qu("apply -f db.yaml --prune"), "- check shop/web");
    assert_eq!(shop.qu("apply -f db.yaml --prune"), "nothing to change\n");
    assert_eq!(node.checks(), ["bank/job", "shop/db"]);
    assert_contains(laptop(&node, "viewer").qu_error("check remove shop/db"), "needs the role");
}
