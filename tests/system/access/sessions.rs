//! Tokens, login links, sessions, and the links in notifications.

use super::{Reply, bearer, new_token, request};
use crate::support::{Cluster, Node, assert_contains, eventually, http::Target, services::Service};

fn open_link(node: &Node, link: &str) -> Reply {
    request(node, &format!("GET /{}", link.trim().rsplit('/').next().unwrap()), &[], "")
}

fn who(node: &Node, header: &str) -> (u16, String) {
    let reply = request(node, "GET /api/v1/me", &[header], "");
    (reply.status, reply.json()["identity"]["kind"].as_str().unwrap_or_default().into())
}

#[test]
fn tokens_and_sessions_work_on_every_node_outlive_the_master_and_end_everywhere() {
    let mut cluster = Cluster::started(3);
    let master = cluster.master();
    let (one, other) = ((master + 1) % 3, (master + 2) % 3);
    let token = new_token(&cluster[master], "responder");
    assert_eq!(who(&cluster[one], &bearer(&token)), (200, "token".into()));
    let link = cluster[master].qu("login-link");
    let opened = open_link(&cluster[one], &link);
    assert_contains(opened.header("set-cookie"), "HttpOnly; SameSite=Lax");
    assert_eq!((opened.status, open_link(&cluster[other], &link).status), (303, 401));
    let from_link = opened.cookie();
    let from_token = request(&cluster[one], "POST /sign-in", &[], &format!("token={token}")).cookie();

    eventually("the last session has arrived", || who(&cluster[other], &from_token).1 == "token");
    cluster[master].kill();
    assert_eq!(who(&cluster[other], &from_link), (200, "login_link".into()));
    assert_eq!(who(&cluster[other], &from_token), (200, "token".into()));
    eventually("the session ends", || request(&cluster[other], "POST /sign-out", &[&from_link], "").status == 303);
    cluster[one].qu("token revoke responder");
    for node in [&cluster[one], &cluster[other]] {
        eventually("neither session names anyone", || {
            [&from_link, &from_token].iter().all(|it| who(node, it).1.is_empty())
        });
        assert_eq!(who(node, &bearer(&token)).0, 401);
        let stored =
            ["state.db", "state.db-wal"].map(|name| std::fs::read(node.path(name)).unwrap_or_default()).concat();
        assert!(!String::from_utf8_lossy(&stored).contains(&token) && !node.log().contains(&token));
    }
    assert_contains(cluster[one].qu("audit"), "signed out");

    let brief = bearer(&cluster[one].qu("token create brief --role viewer --ttl 1s"));
    eventually("the token expires", || {
        request(&cluster[one], "GET /status", &[&brief], "").body.contains("has expired")
    });
}

#[test]
fn another_site_can_neither_change_anything_nor_read_by_rebinding() {
    let node = Node::started("a");
    let cookie = open_link(&node, &node.qu("login-link")).cookie();
    let own_origin = format!("Origin: http://{}", node.http_address());
    let save = |name: &str, header: &str| {
        request(&node, "POST /edit-check?type=tcp", &[&cookie, header], &format!("name={name}&target=127.0.0.1:1"))
            .status
    };
    for header in
        ["Sec-Fetch-Site: cross-site", "Sec-Fetch-Site: same-site", "Origin: http://evil.test", "Origin: null"]
    {
        assert_eq!(save("forged", header), 403, "{header}");
        assert_eq!(request(&node, "POST /sign-out", &[&cookie, header], "").status, 403);
    }
    assert_eq!([save("a", "Sec-Fetch-Site: same-origin"), save("b", &own_origin)], [303, 303]);
    assert_eq!(node.checks(), ["a", "b"]);
    assert_eq!(request(&node, "GET /status", &["Host: evil.test:9902"], "").status, 401);
    assert_eq!(request(&node, "DELETE /api/v1/checks/a", &[], "").status, 401);
}

#[test]
fn guessing_is_limited_but_a_client_with_an_old_token_locks_nobody_out() {
    let mut node = Node::new("a");
    node.set("HTTP_TOKEN", "shared").start().await_ready();
    let token = new_token(&node, "viewer");
    let status = |token: &str| request(&node, "GET /api/v1/me", &[&bearer(token)], "").status;
    assert!((0..50).all(|_| status("old") == 401));
    assert_eq!(status("shared"), 200);
    assert!((0..200).any(|guess| status(&format!("guess-{guess}")) == 429));
    // While an address is blocked, a right guess is answered like a wrong one.
    assert!((200..300).any(|guess| status(&format!("guess-{guess}")) == 429 && status("shared") == 429));
    assert_eq!(status(&token), 200);
    eventually("the address may try again", || status("shared") == 200);
}

#[test]
fn the_link_in_a_notification_acknowledges_its_incident_and_nothing_else() {
    let (target, hook) = (Target::new(), Service::new("webhook"));
    let mut node = Node::new("a");
    node.set("HTTP_TOKEN", "shared").set("EXTERNAL_URL", "https://qu.test/ops").start().await_ready();
    node.qu(&format!("alert add webhook hook {} --default --remind-every 1s", hook.flags));
    node.qu(&format!("check add http shop {} --interval 200ms", target.url));
    target.fail();
    let link = || hook.messages().iter().find_map(|it| Some(it["data"]["ack_link"].as_str()?.to_owned()));
    eventually("a notification has a link", || link().is_some());
    let path = link().unwrap().strip_prefix("https://qu.test").unwrap().to_owned();
    let send = |method: &str, path: &str| request(&node, &format!("{method} {path}"), &[], "");

    assert_contains(send("GET", &path).body, "Acknowledge</button>");
    assert_eq!(send("POST", &path[..path.len() - 1]).status, 401);
    assert_eq!(node.check("shop")["acknowledged"], false);
    assert_eq!(request(&node, &format!("POST {path}"), &[], "duration=9999h").status, 400);
    assert_eq!(request(&node, &format!("POST {path}"), &[], "duration=4h").status, 303);
    assert!(node.check("shop")["acknowledgement"]["until"].is_string());
    node.qu("unack shop");
    assert_eq!(send("POST", &path).status, 303);
    assert!(node.check("shop")["acknowledgement"]["until"].is_null());
    assert_eq!(node.check("shop")["acknowledgement"]["by"]["kind"], "notification");
    assert_contains(send("GET", &path).body, "a recipient of hook");

    target.recover();
    node.await_state("shop", "up");
    target.fail();
    node.await_state("shop", "down");
    assert_eq!(send("POST", &path).status, 303);
    assert_eq!(node.check("shop")["acknowledged"], false);
    node.qu("alert remove hook");
    assert_eq!(send("GET", &path).status, 410);
}
