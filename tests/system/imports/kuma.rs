//! Reading Kuma's database, which has here only the columns that matter.

use std::{collections::BTreeMap, fs, path::Path};

use rusqlite::Connection;

use super::import;
use crate::support::{
    Node, assert_contains,
    browser::Browser,
    http::{Target, Webhook, get},
};

fn contents(directory: &Path) -> BTreeMap<String, Vec<u8>> {
    let files = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    files.map(|file| (file.display().to_string(), fs::read(file).unwrap())).collect()
}

/// Creates a database, whose rows stay in its write-ahead log while the connection is open.
fn running_kuma(directory: &Path, target: &Target, webhook: &Webhook) -> Connection {
    let kuma = Connection::open(directory.join("kuma.db")).unwrap();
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
    kuma
}

#[test]
fn a_database_is_read_unchanged_whether_or_not_kuma_runs() {
    let (node, target, webhook) = (Node::started("a"), Target::new(), Webhook::new());
    let [live, copy] = ["live #1", "copy"].map(|name| node.home.path().join(name));
    [&live, &copy].iter().for_each(|directory| fs::create_dir_all(directory).unwrap());
    let kuma = running_kuma(&live, &target, &webhook);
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
fn an_admin_imports_in_the_browser_what_the_command_would() {
    let (node, target, webhook) = (Node::started("a"), Target::new(), Webhook::new());
    let directory = tempfile::tempdir().unwrap();
    let kuma = running_kuma(directory.path(), &target, &webhook);
    kuma.execute_batch("CREATE TABLE heartbeat AS SELECT zeroblob(20000000)").unwrap();
    kuma.execute_batch("INSERT INTO monitor VALUES (3, 'broker', 'mqtt', 'https://', 60, NULL)").unwrap();
    fs::write(directory.path().join("backup.json"), r#"{"version": "1.23.0", "monitorList": []}"#).unwrap();
    let mut browser = Browser::start();
    browser.open(node.qu("login-link"), "No checks yet");
    let mut upload = |files: &[(&str, &str)], text: &str| {
        browser.activate("[href=import]", "Latest changes");
        files.iter().for_each(|(control, name)| browser.choose_file(control, &directory.path().join(name)));
        browser.activate("form.card button", text);
        browser.value("document.body.innerText").as_str().unwrap().to_owned()
    };
    fs::File::create(directory.path().join("sparse")).unwrap().set_len(5 << 30).unwrap();
    upload(&[("database", "sparse")], "upload is larger than 4 GiB");
    upload(&[("database", "backup.json")], "not a JSON backup");
    upload(&[("database", "kuma.db"), ("wal", "kuma.db-shm")], "the second file is not kuma.db-wal");
    let both = [("database", "kuma.db"), ("wal", "kuma.db-wal")];
    assert_contains(upload(&both, "Added 2 checks and 1 alert"), "broker (skipped)");

    let manifests = node.command(&format!("import kuma {}", directory.path().display())).output().unwrap().stdout;
    fs::write(node.home.path().join("imported.yaml"), manifests).unwrap();
    assert_eq!(node.qu("apply -f imported.yaml"), "nothing to change\n");
    target.fail();
    webhook.await_verbs(&["DOWN"]);

    node.qu("check edit backup --interval 2h");
    assert_contains(upload(&both, "Added 0 checks"), "has these names already: 3");
    assert_contains(node.qu("export"), "interval: 2h");
    let mut files = fs::read_dir(node.path("")).unwrap().map(|entry| entry.unwrap().file_name());
    assert_eq!(files.find(|name| name.to_string_lossy().starts_with("upload")), None);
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
