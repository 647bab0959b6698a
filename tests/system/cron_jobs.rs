//! Push checks with schedules and timed runs, and the routes of other monitors.

use std::process::Command;

use jiff::{Timestamp, civil::Weekday};
use serde_json::json;

use crate::support::{
    Cluster, Node, assert_contains, eventually,
    http::{Webhook, exchange, get, send},
    run,
};

const UUID: &str = "0f0e0d0c-1111-4222-8333-444455556666";
const PING_KEY: &str = "hunter2hunter2hunter22";

/// A node with both listeners, whose dashboard needs a token that no job has.
fn node_with_listeners() -> (Node, [String; 2]) {
    let mut node = Node::new("a");
    let public = format!("{}:9903", node.ip);
    node.set("PUBLIC_ADDR", &public).set("HTTP_TOKEN", "only-for-the-dashboard").set("LOG_LEVEL", "debug");
    node.start().await_ready();
    let private = node.http_address();
    // Until then, a node does not call a token unknown.
    eventually("the node is ready", || get(&private, "/readyz").is_some_and(|(status, _)| status == 200));
    (node, [private, public])
}

#[test]
fn a_schedule_gives_the_next_run_in_its_time_zone_and_bad_input_names_its_flag() {
    let node = Node::started("a");
    node.qu("check add push report --schedule '30  2 * * MON-fri' --time-zone Asia/Tokyo");
    let status = node.check("report");
    assert_eq!(status["target"], "cron 30 2 * * MON-fri Asia/Tokyo");
    let due = status["job"]["due"].as_str().unwrap().parse::<Timestamp>().unwrap().in_tz("Asia/Tokyo").unwrap();
    assert_eq!((due.hour(), due.minute()), (2, 30));
    assert!(due.timestamp() > Timestamp::now() && ![Weekday::Saturday, Weekday::Sunday].contains(&due.weekday()));
    assert_contains(node.qu("check explain report"), "02:30 JST), and may be 1m late.");
    assert_contains(node.qu("export"), "timeZone: Asia/Tokyo");
    eventually("it is in the file", || node.read("cluster.yaml").contains("push_time_zone: Asia/Tokyo"));

    for (options, error) in [
        ("--schedule '30 24 * * *'", "--schedule \"30 24 * * *\" has \"24\" as its hour"),
        ("--schedule '0 0 31 4 *'", "--schedule never runs"),
        ("--schedule @daily --time-zone Tokyo", "--time-zone: the time zone \"Tokyo\" is not known"),
        ("--time-zone UTC", "--time-zone needs --schedule"),
        ("--token short", "--allow-weak-token"),
    ] {
        assert_contains(node.qu_error(&format!("check add push bad {options}")), error);
    }
}

#[test]
fn a_run_is_timed_across_nodes_and_one_that_hangs_is_down() {
    let cluster = Cluster::started(3);
    let webhook = Webhook::new();
    cluster[0].qu(&format!("alert add discord chat --default --webhook {}", webhook.url));
    cluster[0].qu(&format!("check add push backup --schedule @yearly --grace 1s --token {PING_KEY}"));
    let url = format!("/push/{PING_KEY}");
    eventually("the run starts", || get(&cluster[1].http_address(), &format!("{url}/start")).unwrap().0 == 200);
    webhook.await_verbs(&["DOWN"]);
    assert_contains(&webhook.messages()[0], "did not end within 1s");
    cluster[2].await_state("backup", "down");
    assert_contains(cluster[2].page("/metrics"), "qu_check_running{check=\"backup\"} 1");

    let message = format!("<b>half</b>\n done with {url}");
    assert_eq!(send(&cluster[2].http_address(), "POST", &format!("{url}/log"), &message).unwrap().0, 200);
    assert_eq!(cluster[2].check("backup")["state"], "down");
    cluster[2].page(&url);
    webhook.await_verbs(&["DOWN", "RECOVERED"]);
    let node = &cluster[1];
    node.await_state("backup", "up");
    let millis = node.check("backup")["job"]["last_run"]["duration_ms"].as_u64().unwrap();
    assert!(millis >= 1000, "{millis}");
    let series = format!("qu_check_run_duration_seconds{{check=\"backup\"}} {}\n", millis as f64 / 1000.0);
    assert_contains(node.page("/metrics"), &series);
    assert_contains(node.qu("status"), "last run took ");
    assert_contains(node.qu("check explain backup"), "the job logged: <b>half</b> done with /push/***");
    let page = node.page("/?check=backup");
    assert!(page.contains("The last timed run took ") && !page.contains("<b>half"), "{page}");
}

/// Runs Python statements with `client`, a client of the package healthchecks-io.
fn with_healthchecks_client(ping_url: &str, statements: &str) -> Result<String, String> {
    let setup = format!("from healthchecks_io import *\nclient = Client(ping_key='{PING_KEY}', ping_url='{ping_url}')");
    run(Command::new("python3").env("no_proxy", "*").args(["-c", &format!("{setup}\n{statements}")]), "")
}

#[test]
fn the_healthchecks_client_reports_by_uuid_and_by_slug() {
    let (node, [private, public]) = node_with_listeners();
    node.qu(&format!("check add push one --interval 1h --token {UUID}"));
    node.qu(&format!("check add push 'DB backup' --interval 1h --token {PING_KEY}"));
    node.qu(&format!("check add push other --interval 1h --token {PING_KEY} --slug sync"));

    // The first is the form of a self-hosted server, and the second that of the hosted service.
    for url in [format!("http://{private}/ping/"), format!("http://{public}/")] {
        let failing = format!(
            "assert client.exit_code_ping(3, uuid='{UUID}', data='disk full') == (True, 'OK')\n\
             client.fail_ping(slug='sync')\n\
             with CheckTrap(client, slug='db-backup'): pass\n\
             client.success_ping(slug='unknown')"
        );
        assert_contains(with_healthchecks_client(&url, &failing).unwrap_err(), "CheckNotFoundError");
        assert_eq!(node.check("one")["detail"], "the job exited with 3: disk full");
        assert_eq!(["other", "DB backup"].map(|name| node.check(name)["state"].clone()), ["down", "up"]);
        assert!(node.check("DB backup")["job"]["last_run"]["duration_ms"].is_u64());

        let passing = format!("with CheckTrap(client, uuid='{UUID}'): client.exit_code_ping(0, slug='sync')");
        with_healthchecks_client(&url, &passing).unwrap();
        assert_eq!(["one", "other"].map(|name| node.check(name)["state"].clone()), ["up", "up"]);
    }
    assert!(!node.log().contains("hunter2") && !node.log().contains(UUID));
}

#[test]
fn healthchecks_routes_take_every_method_and_run_ids() {
    let (node, [_, public]) = node_with_listeners();
    node.qu(&format!("check add push job --interval 1h --token {UUID}"));
    let ping = |method, ending: &str| send(&public, method, &format!("/ping/{UUID}{ending}"), "").unwrap();
    let ok = (200, "OK".to_owned());
    assert_eq!(ping("HEAD", "/fail"), (200, String::new()));
    assert_eq!(node.check("job")["state"], "down");
    assert_eq!([ping("GET", "/"), ping("POST", "/log"), ping("PUT", "")], [ok.clone(), ok.clone(), ok.clone()]);
    assert_eq!(ping("GET", "/start?rid=7"), (400, "invalid uuid format".into()));
    assert_eq!(ping("GET", "/stop"), (404, "not found".into()));
    assert_eq!(ping("GET", "//0"), (404, "not found".into()));

    let other_run = UUID.replace('1', "9");
    assert_eq!(ping("GET", &format!("/start?rid={UUID}")), ok);
    assert_eq!(ping("GET", &format!("/0?rid={other_run}")), ok);
    assert!(node.check("job")["job"]["running_since"].is_string());
    assert_eq!(ping("GET", &format!("/0?rid={}", UUID.to_uppercase())), ok);
    assert!(node.check("job")["job"]["running_since"].is_null());
}

#[test]
fn a_job_for_uptime_kuma_keeps_its_url_and_its_short_token() {
    let (node, listeners) = node_with_listeners();
    node.qu("check add push job --interval 1h --token hunter2abc --allow-weak-token");
    for address in listeners {
        let push = |query| get(&address, &format!("/api/push/hunter2abc{query}")).unwrap();
        assert_eq!(push("?status=down&msg=no%20space&ping=1500.4"), (200, r#"{"ok":true}"#.into()));
        let check = node.check("job");
        assert_eq!(check["detail"], "the job reported status=down: no space");
        assert_eq!(check["job"]["last_run"]["duration_ms"], 1500);
        assert_eq!(push("?status=up&msg=OK&ping=").0, 200);
        assert_eq!(node.check("job")["state"], "up");
        let (status, body) = push("x");
        assert_eq!((status, body.contains(r#""ok":false"#)), (404, true));
    }
    assert!(!node.log().contains("hunter2"));
}

#[test]
fn imported_gatus_endpoints_keep_their_urls_and_their_shared_token() {
    let (node, listeners) = node_with_listeners();
    let endpoint =
        |name| json!({ "name": name, "group": "core", "token": "hunter2+/=", "heartbeat": { "interval": "1h" } });
    let config = json!({ "endpoints": [], "external-endpoints": [endpoint("DB backup"), endpoint("sync")] });
    std::fs::write(node.path("gatus.yaml"), config.to_string()).unwrap();
    let resources = node.qu(&format!("import gatus {}", node.path("gatus.yaml").display()));
    run(&mut node.command("apply -f -"), &resources).unwrap();

    for address in listeners {
        let post = |key: &str, query: &str, token: &str| {
            let path = format!("/api/v1/endpoints/{key}/external?{query}");
            let response =
                exchange(&address, &format!("POST {path} HTTP/1.0\r\nAuthorization: Bearer {token}\r\n\r\n"));
            response.unwrap().split(' ').nth(1).unwrap().to_owned()
        };
        assert_eq!(post("core_db-backup", "success=false&error=oops&duration=1m30s", "hunter2+/="), "200");
        assert_eq!(post("core_sync", "success=true", "hunter2+/="), "200");
        assert_eq!(post("core_db-backup", "success=true", "wrong"), "401");
        assert_eq!(post("core_other", "success=true", "hunter2+/="), "401");
        assert_eq!(post("core_db-backup", "", "hunter2+/="), "400");
        let failed = node.check("core/DB backup");
        assert_eq!(failed["detail"], "the job reported success=false: oops");
        assert_eq!(failed["job"]["last_run"]["duration_ms"], 90_000);
        assert_eq!(node.check("core/sync")["state"], "up");
    }
    assert!(!node.log().contains("hunter2"));
}
