//! `qu apply` and `qu export`, without an operator.

use std::fs;

use crate::support::{
    Node, assert_contains,
    http::{Target, Webhook},
    kube::{Kubernetes, check, discord, secret},
    run,
};

#[test]
fn a_directory_is_applied_compared_and_pruned_in_single_writes() {
    let node = Node::started("a");
    let target = Target::new();
    let webhook = Webhook::new();
    let write = |name: &str, text: String| fs::write(node.home.path().join(name), text).unwrap();
    node.qu(&format!("check add http by-hand {}", Target::new().url));
    node.qu("silence add deploy --check by-hand --for 1h");
    write("alerts.yml", secret("default", &webhook.url, false) + &discord("default", "chat", ""));
    write("checks.yaml", check("default", "shop", &target.url, "alertRefs: [{name: caht}]"));
    assert_contains(node.qu_error("apply -f ."), "caht");
    write("checks.yaml", check("default", "shop", &target.url, "alertRefs: [{name: chat}]"));
    assert_eq!(node.qu("apply -f ."), "+ alert chat\n+ check shop\napplied (cluster version now 4)\n");
    assert_eq!(node.qu("apply -f ."), "nothing to change\n");
    target.fail();
    webhook.await_verbs(&["DOWN"]);

    write("alerts.yml", secret("default", &Webhook::new().url, false) + &discord("default", "chat", "remindEvery: 1h"));
    let changes =
        "~ alert chat\n    remindEvery: \"0s\" -> \"1h0m0s\"\n    discord.webhook: (changed)\n- check by-hand\n";
    assert_contains(node.qu("apply -f . --prune --dry-run"), changes);
    assert_contains(node.qu_error("apply -f - --prune"), "contain no check");
    assert_eq!(node.version(), 4);
    assert_contains(node.qu("apply -f . --prune"), changes);
    assert_eq!((node.checks(), node.qu("silence list").contains("deploy")), (vec!["shop".into()], true));
}

#[test]
fn an_export_applies_unchanged_and_is_valid_on_kubernetes() {
    let node = Node::started("a");
    let api = Kubernetes::with_crds();
    node.qu(
        "alert add smtp 'Ops Mail' --host 127.0.0.1 --starttls=false --from a@a.test --to b@a.test --body 'a\n  b\n\n'",
    );
    node.qu("check add http 'Büro 東京' http://127.0.0.1:1 --header X-Key=hunter2 --expect 2xx --alerts 'Ops Mail' --label n=no");
    node.qu("check add push no --interval 24h --depends-on 'Büro 東京'");
    node.qu("silence add nightly --check no --from 22:00 --to 02:00");
    let exported = node.qu("export");
    assert_eq!(run(&mut node.command("apply -f - --prune"), &exported).unwrap(), "nothing to change\n");
    assert!(exported.contains("hunter2") && !node.qu("export --no-secrets").contains("hunter2"));
    api.apply(&exported);
    assert_eq!(api.field("uptimechecks", ".items[*].metadata.name"), "b-ro no");
}

#[test]
fn input_that_would_exhaust_memory_is_refused_with_the_limit() {
    let node = Node::started("a");
    let write = |name: &str, text: &str| fs::write(node.home.path().join(name), text).unwrap();
    let maps = "- {a: 1}\n".repeat(2_400_000);
    write("list.yaml", &maps);
    assert_contains(
        node.qu_error("apply -f list.yaml"),
        "list.yaml: line 500001: the input has a list or map of more than",
    );

    let aliases = format!("a: &a [{}]\nb: [{}]\n", "{a: 1},".repeat(1000), "*a,".repeat(2000));
    write("aliases.yaml", &aliases);
    for command in ["apply -f", "import gatus", "import blackbox"] {
        assert_contains(node.qu_error(&format!("{command} aliases.yaml")), "more than 1200000 lists and maps");
    }
    fs::write(node.path("cluster.yaml"), node.read("cluster.yaml") + &aliases).unwrap();
    node.await_warning("more than 1200000 lists and maps");
}

#[test]
fn more_checks_than_fit_one_page_are_listed_exported_and_pruned() {
    let node = Node::started("a");
    let manifest = |number| check("default", &format!("c{number}"), "http://127.0.0.1:1", "suspend: true");
    run(&mut node.command("apply -f -"), &String::from_iter((0..10_002).map(manifest))).unwrap();

    let names = |list: &serde_json::Value| Vec::from_iter(list.as_array().unwrap().iter().map(|it| it["name"].clone()));
    let expected = Vec::from_iter((0..10_002).map(|number| format!("c{number}")));
    assert_eq!(names(&node.json("check list")), expected);
    assert_eq!(names(&node.json("status")["checks"]), expected);
    assert_eq!(node.qu("check list").lines().count(), 10_003);
    let status = node.qu("status");
    assert_eq!((status.matches("(disabled)").count(), status.matches("OK/TOTAL").count()), (10_002, 1));
    assert_eq!(node.qu("export").matches("kind: UptimeCheck").count(), 10_002);
    assert_contains(run(&mut node.command("apply -f - --prune --dry-run"), &manifest(0)).unwrap(), "- check c10001\n");
}
