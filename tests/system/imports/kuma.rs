//! Reading Kuma's database, which has here only the columns that matter.

use std::{collections::BTreeMap, fs, path::Path};

use rusqlite::Connection;

use super::import;
use crate::support::{
    Node, assert_contains,
    http::{Target, Webhook, get},
};

fn contents(directory: &Path) -> BTreeMap<String, Vec<u8>> {
    let files = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    files.map(|file| (file.display().to_string(), fs::read(file).unwrap())).collect()
}

#[test]
fn a_database_is_read_unchanged_whether_or_not_kuma_runs() {
    let (node, target, webhook) = (Node::started("a"), Target::new(), Webhook::new());
    let [live, copy] = ["live #1", "copy"].map(|name| node.home.path().join(name));
    [&live, &copy].iter().for_each(|directory| fs::create_dir_all(directory).unwrap());
    let kuma = Connection::open(live.join("kuma.db")).unwrap();
    let (url, hook) = (&target.url, &webhook.url);
    kuma.execute_batch(&format!(
        r#"PRAGMA journal_mode = wal;
        CREATE TABLE monitor (id INTEGER PRIMARY KEY, name, type, url, interval, push_token);
        CREATE TABLE notification (id INTEGER PRIMARY KEY, name, config);
        CREATE TABLE monitor_notification (monitor_id, notification_id);
        CREATE VIEW tag AS WITH RECURSIVE endless(id) AS (SELECT 1 UNION ALL SELECT 1 FROM endless) SELECT * FROM endless;
        INSERT INTO monitor VALUES (1, 'Büro', 'http', '{url}', 1, NULL), (2, 'backup', 'push', 'https://', 3600, 'AbC123xyz0');
        INSERT INTO notification VALUES (1, 'chat', '{{"type": "discord", "discordWebhookUrl": "{hook}"}}');
        INSERT INTO monitor_notification VALUES (1, 1);"#
    ))
    .unwrap();
    let import_unchanged = |directory: &Path| {
        let before = contents(directory);
        import(&node, &format!("kuma '{}'", directory.display()));
        assert!(contents(directory) == before);
        fs::read_to_string(node.home.path().join("imported.yaml")).unwrap()
    };

    // The rows are only in the write-ahead log so far.
    let manifests = import_unchanged(&live);
    for file in ["kuma.db", "kuma.db-wal"] {
        fs::copy(live.join(file), copy.join(file)).unwrap();
    }
    assert_eq!(import_unchanged(&copy), manifests);
    drop(kuma);
    assert_eq!(import_unchanged(&live), manifests);

    node.qu("apply -f imported.yaml");
    assert_eq!(get(&node.http_address(), "/api/push/AbC123xyz0?status=up&msg=OK&ping=").unwrap().0, 200);
    node.await_state("backup", "up");
    target.fail();
    webhook.await_verbs(&["DOWN"]);
}

#[test]
fn what_is_not_kumas_database_is_refused_with_the_cause() {
    let node = Node::new("a");
    fs::create_dir_all(node.home.path().join("kuma")).unwrap();
    assert_contains(node.qu_error("import kuma kuma"), "has no kuma.db");
    fs::write(node.home.path().join("kuma/kuma.db"), r#"{"version": "1.23.0", "monitorList": []}"#).unwrap();
    assert_contains(node.qu_error("import kuma kuma"), "not a JSON backup");
    fs::write(node.home.path().join("kuma/kuma.db"), "").unwrap();
    assert_contains(node.qu_error("import kuma kuma/kuma.db"), "not a database of Uptime Kuma");
    fs::write(node.home.path().join("kuma/db-config.json"), r#"{"type": "embedded-mariadb"}"#).unwrap();
    assert_contains(node.qu_error("import kuma kuma"), "MariaDB");
}
