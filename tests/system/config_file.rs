//! Manual edits of `cluster.yaml`.

use std::fs;

use crate::support::{Cluster, Node, assert_contains, eventually};

const NEW_CHECK: &str = "checks:\n    - {name: typed, type: tcp, target: \"127.0.0.1:2\"}\n";

fn save(node: &Node, text: &str) {
    fs::write(node.path("cluster.yaml"), text).unwrap();
}

fn rejected_edits(node: &Node) -> Vec<String> {
    let names = fs::read_dir(node.path("")).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    names.filter(|name| name.starts_with("cluster.yaml.rejected-")).map(|name| node.read(&name)).collect()
}

fn cluster_with_two_checks() -> Cluster {
    let cluster = Cluster::started(3);
    cluster[0].qu("check add tcp db 127.0.0.1:1 --interval 1h");
    cluster[0].qu("check add tcp cache 127.0.0.1:3 --interval 2h");
    cluster.await_converged();
    cluster
}

#[test]
fn an_edit_on_a_follower_is_merged_with_what_happened_meanwhile() {
    let cluster = cluster_with_two_checks();
    let opened = cluster[2].read("cluster.yaml");
    cluster[0].qu("check remove cache");
    cluster[0].qu("check add tcp meanwhile 127.0.0.1:4");
    cluster.await_converged();
    save(&cluster[2], &opened.replace("1h0m0s", "5m").replace("checks:\n", NEW_CHECK));

    eventually("the edit is taken", || cluster[0].checks() == ["db", "meanwhile", "typed"]);
    cluster.await_converged();
    assert_contains(cluster[1].read("cluster.yaml"), "updated_by: c\n");
    assert_contains(cluster[1].read("cluster.yaml"), "interval: 5m0s\n");
    assert_eq!(cluster.iter().map(|node| node.log().matches("an edit").count()).collect::<Vec<_>>(), [0, 0, 1]);
}

#[test]
fn a_bad_edit_changes_nothing_is_reported_once_and_is_kept() {
    let mut cluster = cluster_with_two_checks();
    let stale = cluster[2].read("cluster.yaml");
    cluster[0].qu("check edit db --timeout 3s");
    cluster.await_converged();
    let good = cluster[2].read("cluster.yaml");
    let version = cluster[0].version();
    let line_of = |part: &str| good[..good.find(part).unwrap()].lines().count();
    let cases = [
        (String::new(), "it is empty".into()),
        (good[..good.find("alerts:").unwrap()].into(), "it lacks `alerts`".into()),
        (good.replace("1h0m0s", "hourly"), format!("line {}", line_of("interval: 1h"))),
        (good.replace("127.0.0.1:3", "nowhere"), format!("line {}: check cache", line_of("name: cache") - 1)),
        (stale.replace("1h0m0s", "5m"), "check db was changed by someone else".into()),
        (good.replacen(&version.to_string(), "999", 1), "it names version 999".to_owned()),
    ];
    for (text, cause) in &cases {
        save(&cluster[2], text);
        cluster[2].await_warning(cause);
        eventually("the file is put back", || cluster[2].read("cluster.yaml") == good);
        assert!(rejected_edits(&cluster[2]).contains(text), "{cause}");
    }
    assert_eq!((cluster[2].log().matches("was rejected").count(), cluster[0].version()), (cases.len(), version));

    cluster[0].kill();
    cluster[1].kill();
    let without_quorum = good.replace("checks:\n", NEW_CHECK);
    save(&cluster[2], &without_quorum);
    cluster[2].await_warning("was rejected: no quorum");
    assert!(rejected_edits(&cluster[2]).contains(&without_quorum));
}

#[test]
fn an_edit_is_applied_at_startup_and_a_deleted_file_is_rewritten() {
    let mut node = Node::new("a");
    node.qu("init");
    save(&node, &node.read("cluster.yaml").replace("checks: []\n", NEW_CHECK));
    node.start().await_ready();
    assert_eq!(node.checks(), ["typed"]);

    eventually("the file has the check's id", || node.read("cluster.yaml").contains("- id: "));
    let text = node.stop().read("cluster.yaml");
    save(&node, &text.replace("typed", "renamed"));
    node.start();
    eventually("the edit is taken", || node.checks() == ["renamed"]);
    eventually("it is written back", || node.read("cluster.yaml").starts_with("version: 3"));
    fs::remove_file(node.path("cluster.yaml")).unwrap();
    eventually("the file is back", || node.read("cluster.yaml").contains("renamed"));
    let warnings = serde_json::json!([
        "1 check notifies no alert (renamed). Fix: `qu check edit NAME --alerts ALERT`, or `qu alert edit ALERT --default`",
        "no alert reports qu's own problems. Fix: `qu alert edit NAME --cluster-alerts`",
    ]);
    assert_eq!((node.version(), node.warnings()), (3, warnings.to_string()));
}

#[test]
fn a_second_save_from_the_same_editor_is_applied_unless_it_reverts_the_first() {
    let node = Node::started("a");
    node.qu("check add tcp db 127.0.0.1:1 --interval 1h");
    node.qu("check add tcp cache 127.0.0.1:3 --interval 2h");
    eventually("both are in the file", || node.read("cluster.yaml").contains("cache"));
    let opened = node.read("cluster.yaml");
    let first = opened.replace("name: db", "name: base");
    for (text, version) in [(&first, 4), (&first.replace("name: cache", "name: store"), 5)] {
        save(&node, text);
        eventually("the edit is taken", || node.read("cluster.yaml").starts_with(&format!("version: {version}")));
    }
    save(&node, &opened);
    node.await_warning("reload the file");
    assert_eq!((node.checks(), rejected_edits(&node)), (vec!["base".into(), "store".into()], vec![opened]));
}
