//! What digests say about checks that fail together. The targets are real servers, each on its own loopback address.

use std::net::TcpListener;

use crate::support::{
    Cluster, Node, Server, assert_contains, eventually,
    http::{Target, Webhook},
};

const TIMING: &str = "--interval 500ms --timeout 1s";

/// An nginx that serves HTTP on port 8080, and HTTPS on port 8443 with the certificate in `directory`.
fn nginx(directory: &str) -> Server {
    let config = format!(
        "daemon off; master_process off; pid pid; events {{}}
         http {{
           client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t; scgi_temp_path t;
           access_log off; ssl_certificate {directory}cert.pem; ssl_certificate_key {directory}key.pem;
           server {{ listen @IP:8080; listen @IP:8443 ssl; return 200; }}
         }}"
    );
    Server::start("exec nginx -p . -c config -e log", &config, 8443)
}

/// A new alert gets the checks that are down already in one digest, however their failures were timed.
fn add_alert(node: &Node, name: &str, flags: &str) -> Webhook {
    let webhook = Webhook::new();
    node.qu(&format!("alert add discord {name} --webhook {} --digest-above 1 {flags}", webhook.url));
    webhook
}

/// Adds the checks `prefix1`, `prefix2` and so on.
fn add_checks(node: &Node, prefix: &str, count: usize, arguments: impl Fn(usize) -> String) {
    for number in 1..=count {
        node.qu(&format!("check add http {prefix}{number} {} {TIMING}", arguments(number)));
    }
}

fn await_states(node: &Node, state: &str, count: usize) {
    eventually(&format!("{count} checks are {state}"), || {
        let status = node.json("status");
        status["checks"].as_array().into_iter().flatten().filter(|check| check["state"] == state).count() == count
    });
}

/// Waits until this many checks have been announced as down. Returns the messages without their Markdown escapes.
fn await_announced(webhook: &Webhook, count: usize) -> String {
    let text = || webhook.messages().join("\n").replace('\\', "");
    eventually("every check is announced", || {
        text().lines().filter(|line| line.starts_with("DOWN ") || line.contains(" DOWN — ")).count() == count
    });
    text()
}

#[test]
fn two_dead_hosts_are_two_groups_and_an_alert_learns_only_of_its_own_checks() {
    let cluster = Cluster::started(3);
    let node = &cluster[1];
    let [web, db, healthy] = [(); 3].map(|()| nginx(""));
    let [web_ip, db_ip] = [web.ip, db.ip];
    add_checks(node, "shop", 3, |_| format!("http://{web_ip}:8080 --label team=shop"));
    add_checks(node, "blog", 3, |_| format!("http://{web_ip}:8080"));
    add_checks(node, "db", 4, |_| format!("http://{db_ip}:8080 --label tier=db"));
    add_checks(node, "docs", 3, |_| format!("http://{}:8080", healthy.ip));
    await_states(node, "up", 13);

    // One host refuses connections. On the other, requests time out.
    drop((web, db));
    let _never_answers = TcpListener::bind((db_ip, 8080)).unwrap();
    await_states(node, "down", 10);
    let everyone = add_alert(node, "everyone", "--default");
    let shop_team = add_alert(node, "shop-team", "--selector team=shop");
    let text = await_announced(&everyone, 10);
    assert_contains(
        &text,
        &format!("6 down, all on {web_ip}.\nChecks: shop1, shop2, shop3, blog1, blog2 and 1 more\n"),
    );
    assert_contains(&text, &format!("4 down, all on {db_ip}.\nChecks: db1, db2, db3, db4\n"));

    let text = await_announced(&shop_team, 3);
    assert_contains(&text, &format!("3 down, all on {web_ip}.\nChecks: shop1, shop2, shop3\n"));
    assert!(!text.contains("blog") && !text.contains(&db_ip.to_string()), "{text}");

    // The list gives a command for each group, with a selector if there is one that fits.
    let listed = node.qu("incident list");
    assert_contains(&listed, "and 1 more\nTo acknowledge them: qu ack --same-cause-as shop1\n");
    assert_contains(&listed, "db4\nTo acknowledge them: qu ack --selector tier=db\n");
    assert_eq!(node.json("incident list db1")[0]["common_cause"], format!("4 down, all on {db_ip}"));
    assert_eq!(node.qu("ack --same-cause-as shop1").lines().count(), 6);
    assert_eq!([&node.check("blog3")["acknowledged"], &node.check("db1")["acknowledged"]], [true, false]);
    assert_contains(node.qu_error("ack --same-cause-as docs1"), "no common cause is known for check docs1");
}

#[test]
fn a_certificate_and_a_resolver_are_named_but_not_a_host_that_serves_other_checks() {
    let node = Node::started("a");
    let first = nginx("");
    let servers = [(); 3].map(|()| nginx(&first.file("")));
    let shared = Target::new();
    let config = format!(
        "listen-address=@IP\nport=5353\nbind-interfaces\nno-resolv\nno-hosts\npid-file=\nlocal=/test/\naddress=/test/{}\n",
        first.ip
    );
    let dns = Server::start("exec dnsmasq --keep-in-foreground --conf-file=config", &config, 5353);
    let resolver = format!("{}:5353", dns.ip);
    add_checks(&node, "named", 4, |number| format!("http://site{number}.test:8080 --resolvers {resolver}"));
    add_checks(&node, "page", 4, |number| format!("{}{number}", shared.url));
    await_states(&node, "up", 8);

    drop(dns);
    shared.fail_when(|request| request.line() != "GET /4");
    // Nothing trusts the issuer of the certificate that these three hosts share.
    add_checks(&node, "secure", 3, |number| format!("https://{}:8443", servers[number - 1].ip));
    await_states(&node, "down", 10);
    let text = await_announced(&add_alert(&node, "chat", "--default"), 10);
    assert_contains(&text, &format!("4 down, all using the resolver {resolver}.\n"));
    assert_contains(&text, "3 down, all with the certificate \"rcgen self signed cert\" (serial ");
    assert!(!text.contains("all on "), "{text}");
}
