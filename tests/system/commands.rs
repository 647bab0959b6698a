//! The output and the errors of the commands for checks and alerts.

use crate::support::{Cluster, Node, assert_contains, eventually, http::Target};

const HOOK: &str = "--webhook http://127.0.0.1:1/hunter2";

/// Replaces each id with `ID`, because ids are random.
fn without_ids(text: &str) -> String {
    let is_id = |word: &&str| word.len() == 36 && word.matches('-').count() == 4;
    text.split([' ', '=', '\n']).filter(is_id).fold(text.to_owned(), |text, id| text.replace(id, "ID"))
}

#[test]
fn each_command_prints_its_documented_line() {
    let node = Node::started("a");
    let target = Target::new();
    let add_shop = format!("check add http shop {} --alerts mail", target.url);
    let add_chat = format!("alert add discord chat {HOOK}");
    for (command, expected) in [
        (
            "alert add smtp mail --host 127.0.0.1 --port 1 --from a@b.test --to c@d.test,e@f.test",
            "added smtp alert mail id=ID — cluster version 2",
        ),
        (&add_chat, "added discord alert chat id=ID — cluster version 3"),
        (&add_shop, "added check shop (http) id=ID — cluster version 4"),
        ("check add tcp db 127.0.0.1:1", "added check db (tcp) id=ID — cluster version 5"),
        ("check disable db", "disabled check db (cluster version now 6)"),
        ("check disable db", "check db already disabled"),
        ("check edit db --name base --timeout=3s", "updated check base (cluster version now 7)"),
        ("alert default chat on", "alert chat default=true — cluster version 8"),
        ("alert edit mail --name post --starttls=false", "updated alert post (cluster version now 9)"),
        ("alert enable post", "alert post already enabled"),
        ("--version", concat!("qu version ", env!("CARGO_PKG_VERSION"))),
    ] {
        assert_eq!(without_ids(&node.qu(command)), format!("{expected}\n"));
    }
    node.await_state("shop", "up");
    let rows = without_ids(&node.qu("check list"));
    assert_eq!(
        rows.lines().collect::<Vec<_>>(),
        [
            "ID                                    NAME  STATE               OK/TOTAL  ALERTS      DETAIL",
            "ID  shop  up                  1/1       post,chat*  ",
            "ID  base  (disabled) unknown  0/0       chat*       ",
        ]
    );
    let status = node.qu("status");
    assert!(status.starts_with(
        "node       a\nterm       1\nmaster     a\nquorum     true (need 1)\nconfig ver 9\n\nPEERS\n   NODE_ID"
    ));
    assert_contains(&status, &format!("(* = this node)\n\nCHECKS\n{}(alerts marked * are", node.qu("check list")));

    assert_eq!(node.qu("check edit shop --alerts ''"), "updated check shop (cluster version now 10)\n");
    assert_eq!(node.qu("alert remove post"), "removed alert post (cluster version now 11)\n");
    assert_eq!(node.qu("check remove base"), "removed check base (cluster version now 12)\n");
    assert_contains(node.qu("check"), "Usage: qu check");
}

#[test]
fn alerts_are_listed_without_a_daemon() {
    let mut node = Node::started("a");
    node.qu(&format!("alert add discord chat {HOOK} --default"));
    let listed = node.qu("alert list");
    assert_contains(without_ids(&listed), "TYPE     ENABLED  DEFAULT  NAME\nID  discord  true     true     chat\n");
    eventually("it is in the file", || node.read("cluster.yaml").contains("chat"));
    assert_eq!(node.stop().qu("alert list"), listed);
}

#[test]
fn invalid_input_gets_a_specific_error_and_changes_nothing() {
    let node = Node::started("a");
    node.qu("check add tcp db 127.0.0.1:1");
    node.qu(&format!("alert add discord chat {HOOK}"));
    for (command, cause) in [
        ("check add http shop shop.test", "must start with http:// or https://"),
        ("check add http shop http://me:hunter2@/", "is not a URL"),
        ("check add tcp db db.test", "has no port; write host:port"),
        ("check add icmp gate http://gate.test", "write the host alone"),
        ("check add gopher hole hole.test", "use http, tcp, icmp, tls, dns, grpc, push, websocket, udp, postgres,"),
        ("check add tcp '' 127.0.0.1:1", "the check name is empty"),
        ("check edit db --interval 30", "give each number one of the units"),
        ("check edit db --interval 0s", "out of range"),
        ("check edit db --body-match ok", "--body-match is for http checks, and this one is tcp"),
        ("check add http http://a.test http://a.test --public", "give it a --display-name"),
        ("alert add webhook hook --webhook http://a.test", "and this one is webhook, which takes --url, "),
        ("check add http shop", "http needs `target`"),
        ("check add http shop http://a.test --expect 99", "is not an HTTP status; use 100 to 999"),
        ("check add http shop http://a.test --header 'Bearer hunter2'", "write NAME=VALUE"),
        ("check add http shop http://a.test --header 'Bearer hunter2=='", "has an invalid header name"),
        ("check add http shop http://me:hunter2@a.test --bearer-token hunter2", "use only one of --user"),
        ("check add http shop http://a.test --ca ca.pem", "--ca holds no certificate in PEM"),
        ("check add http shop http://a.test --proxy hunter2", "--proxy must start with http"),
        ("check add icmp gate 127.0.0.1 --count 50 --timeout 2s", "do not fit"),
        ("check add push job --token hunter2", "--token must be 16 or more"),
        ("cluster resolvers set dns.test", "must be an IP address"),
        ("check edit db --alerts pager", "no alert \"pager\"; `qu alert list` shows"),
        ("check edit db --resolvers dns.test", "must be an IP address"),
        ("check remove shop", "no check \"shop\"; `qu check list` shows"),
        ("check test db", "has no alert"),
        ("alert edit chat --webhook http://a.test --webhook-file hook", "cannot be used with"),
        ("enroll create --role witness --location far", "--location needs --role probe"),
        ("check frobnicate", "unrecognized subcommand"),
        ("alert add discord chat", "needs --webhook"),
        ("alert add discord chat --webhook hunter2", "--webhook must start with http"),
        ("alert add smtp mail --host mail.test --from a@b.test --to nobody", "is not a mail address"),
        (
            "alert add smtp mail --host mail.test --from a@b.test --to c@d.test --user me --password hunter2 --starttls=false",
            "unencrypted",
        ),
        ("alert edit chat --body {{.Verb", "the body template is not valid"),
        ("alert edit chat --body-file absent.tmpl", "cannot read absent.tmpl"),
        ("alert edit chat --host mail.test", "--host is for smtp alerts"),
        ("alert test chat", "alert chat was not sent"),
        ("node remove a", "is the only member"),
        ("cluster stepdown", "is the only voter"),
        ("enroll create --ttl 169h", "the maximum lifetime of a token is 168h0m0s"),
    ] {
        let error = node.qu_error(command);
        assert_contains(&error, cause);
        assert!(!error.contains("hunter2"), "{error}");
    }
    assert_eq!(node.version(), 3);
}

#[test]
fn concurrent_edits_of_one_check_are_all_kept() {
    let node = Node::started("a");
    node.qu("check add http shop http://127.0.0.1:1/");
    std::thread::scope(|scope| {
        for flag in ["--interval 41s", "--timeout 7s", "--expect 204", "--body-match ready"] {
            let node = &node;
            scope.spawn(move || node.qu(&format!("check edit shop {flag}")));
        }
    });
    let wanted = "interval: 41s\n      timeout: 7s\n      expect_status: 204\n      body_match: ready\n";
    eventually("all four are in the file", || node.read("cluster.yaml").contains(wanted));
}

#[test]
fn an_item_is_shown_without_its_credentials_and_found_without_its_namespace() {
    let node = Node::started("a");
    node.qu("check add http shop/home http://me:hunter2@127.0.0.1:1/ --header X-Key=hunter2 --interval 1m");
    node.qu(&format!("alert add discord chat {HOOK}"));
    let shown = node.qu("check show shop/home");
    assert_contains(&shown, "type: http\ntarget: http://***@127.0.0.1:1/\ninterval: 1m0s\n");
    assert!(shown.contains("X-Key") && !shown.contains("hunter2"), "{shown}");
    assert_eq!(node.json("alert show chat")["discord_webhook"], "***");
    assert_contains(node.qu_error("check explain home"), "did you mean shop/home?");
}

#[test]
fn what_is_set_before_the_first_start_is_kept() {
    let mut node = Node::new("a");
    node.qu("init");
    let file = "version: 1\npeers: []\nchecks: []\nalerts: []\nresolvers: ['127.0.0.1:5353']\n";
    std::fs::write(node.path("cluster.yaml"), file).unwrap();
    let secret = node.path("secret");
    std::fs::write(&secret, "a-secret-that-came-from-a-file\n").unwrap();
    node.set("CLUSTER_SECRET", "").set("CLUSTER_SECRET_FILE", secret.display()).start().await_ready();
    assert_contains(node.qu("cluster resolvers show"), "127.0.0.1:5353");
    assert_eq!(node.qu("cluster secret show"), "a-secret-that-came-from-a-file\n");
}

#[test]
fn a_target_alone_gives_a_check_its_type_and_name() {
    let (node, target) = (Node::started("a"), Target::new());
    let added = node.qu(&format!("check add {} --interval 200ms", target.url));
    assert_eq!(without_ids(&added), format!("added check {} (http) id=ID — cluster version 2\n", target.url));
    node.await_state(&target.url, "up");
    assert_contains(node.qu("check add 127.0.0.1:1"), "added check 127.0.0.1:1 (tcp)");

    // The same target replaces its check. Another target with the same name does not.
    for _ in 0..2 {
        assert_contains(node.qu("check add http://me:hunter2@127.0.0.1:1/"), "added check http://***@127.0.0.1:1/ ");
    }
    for (command, cause) in [
        ("check add http://you:hunter2@127.0.0.1:1/", "exists with a different target"),
        ("check add shop.test", "cannot tell the type of check from \"shop.test\""),
        ("check add http://me:hunter2@shop.test shop", "to name the check"),
        ("check add tcp", "the tcp check needs a name"),
    ] {
        let error = node.qu_error(command);
        assert_contains(&error, cause);
        assert_contains(&error, "`qu check add TYPE NAME TARGET`");
        assert!(!error.contains("hunter2"), "{error}");
    }
    assert_eq!(node.checks().len(), 3);
}

#[test]
fn help_after_a_type_lists_only_the_options_of_that_type() {
    let node = Node::new("a");
    for (command, shown, hidden) in [
        ("check add http --help", "--interval --body-match --sni --bearer-token-file", "--record --count --token"),
        ("check add --sni http dns name -h", "--record --expect", "--body-match --sni --bearer-token-file"),
        ("check add --help push", "--token --alerts", "--resolvers --expect"),
        ("check add https://example.com --help", "--body-match", "--record"),
        ("probe icmp --help", "--count --output", "--body-match"),
        ("alert add smtp --help", "--host --password-file --default", "--webhook --webhook-file"),
        ("alert add slack --help", "--webhook", "--host"),
        ("check add --help", "--body-match --record --count --token", ""),
        ("check add gopher --help", "--body-match --record", ""),
    ] {
        let help = node.qu(command);
        let flag_lines = help.lines().map(str::trim).filter(|line| line.starts_with('-'));
        let flags: Vec<&str> =
            flag_lines.filter_map(|line| line.split([' ', '[']).find(|word| word.starts_with("--"))).collect();
        assert!(shown.split_whitespace().all(|flag| flags.contains(&flag)), "{command}: {help}");
        assert!(!hidden.split_whitespace().any(|flag| flags.contains(&flag)), "{command}: {help}");
    }
    // `--expect` has another meaning for http, and the examples are those of the type.
    let dns = node.qu("check add dns --help");
    assert!(dns.contains("dns_expect") && !dns.contains("expect_status") && !dns.contains("Examples"), "{dns}");
    assert_contains(node.qu("check add tcp --help"), "Examples:\n  qu check add tcp postgres");
}

#[test]
fn a_generated_node_id_is_shown_with_its_host_name() {
    const UUID: &str = "3f2a91c0-7b1e-4c55-9a0d-5e6f7a8b9c0d";
    let hostname = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap().trim().to_owned();
    let mut cluster = Cluster::unstarted(2);
    cluster[0].set("NODE_ID", UUID).id = UUID.into();
    cluster.start();
    // The other node knows the name only from heartbeats.
    let node = &cluster[1];
    let target = Target::new();
    node.qu(&format!("check add http shop {} --interval 200ms", target.url));
    let label = format!("{UUID} ({hostname})");
    eventually("the vote is labelled", || node.qu("check explain shop").contains(&label));

    // The lines and columns that scripts parse are unchanged, and a chosen id needs no host name.
    let members = node.qu("node list");
    assert_contains(&members, "  ADVERTISE ");
    assert_contains(&members, "  LIVE  LAST_SEEN\n");
    assert!(members.ends_with(&format!("\n(* = this node)\n({UUID} is on host {hostname})\n")), "{members}");
    assert_eq!(members.matches(" is on host ").count(), 1);
    assert!(node.json("status")["peers"].as_array().unwrap().iter().all(|peer| peer["hostname"] == *hostname));

    assert_contains(node.qu("cluster events"), &label);
    assert_contains(node.qu("cluster upgrade status"), &label);
    for path in ["/cluster", "/?check=shop"] {
        assert_contains(node.page(path), &format!("{UUID} <small>({hostname})</small>"));
    }
    assert_contains(cluster[0].page("/"), &format!("Served by {label}"));
    assert!(!node.read("cluster.yaml").contains("hostname"));
}
