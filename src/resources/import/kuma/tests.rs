//! Tests of what the rows of Kuma become. The system tests read a database.

use serde_json::json;

use super::{jsonata::to_assertion, *};

fn import(tables: Value) -> Conversion {
    let rows = |table| (table, tables[table].as_array().cloned().unwrap_or_default());
    let logo = |name: &str| (name == "logo1.png").then(|| b"png".to_vec());
    from_kuma(&Database(TABLES.map(rows).into()), &logo, "2027-01-01T00:00:00Z".parse().unwrap()).unwrap()
}

fn monitor(id: u32, name: &str, own: Value) -> Value {
    let mut row =
        json!({ "id": id, "name": name, "type": "http", "url": "https://a.test", "active": 1, "interval": 60 });
    row.as_object_mut().unwrap().extend(own.as_object().unwrap().clone());
    row
}

#[test]
fn a_monitor_keeps_its_meaning() {
    let conversion = import(json!({ "monitor": [
        monitor(1, "plain", json!({ "maxretries": 2, "retry_interval": 20, "keyword": "stale", "basic_auth_user": "stale" })),
        monitor(2, "plain", json!({ "accepted_statuscodes_json": r#"["200-299","401"]"#, "expiry_notification": 1 })),
        monitor(3, "word", json!({ "type": "keyword", "keyword": "\"ok\":true", "invert_keyword": 1 })),
        monitor(4, "job", json!({ "type": "push", "push_token": "AbC123xyz0", "maxretries": 1, "retry_interval": 30 })),
        monitor(5, "db", json!({ "type": "postgres", "database_connection_string": "postgres://u:hunter2@a.test/shop" })),
        monitor(6, "port", json!({ "type": "port", "hostname": "2001:db8::1", "port": 22 })),
        monitor(7, "flipped", json!({ "upside_down": 1 })),
        monitor(8, "container", json!({ "type": "docker" })),
        monitor(9, "www", json!({ "url": "https://www.example.com", "domain_expiry_notification": 1 })),
    ] }))
    .has_problems(&["monitor flipped (skipped): it is upside down", "monitor container (skipped)"]);
    for (name, expected) in [
        (
            "plain",
            json!({ "expect_status": "200-299", "failure_threshold": 3, "success_threshold": 1, "timeout": "48s" }),
        ),
        ("plain", json!({ "retry_interval": "20s", "body_match": null, "username": null })),
        ("plain (2)", json!({ "expect_status": "200-299,401", "failure_threshold": 1, "degraded_days": 21 })),
        ("word", json!({ "expect_body": [r#"text not matches "\"ok\"\\s*:\\s*true""#] })),
        ("job", json!({ "push_token": "AbC123xyz0", "push_grace": "31s" })),
        ("db", json!({ "target": "postgres://u@a.test/shop", "db_password": "hunter2" })),
        ("port", json!({ "target": "[2001:db8::1]:22" })),
        ("example.com registration", json!({ "type": "domain", "domain_degraded_days": 21 })),
    ] {
        conversion.assert_has(name, expected);
    }
}

#[test]
fn a_default_notification_gets_a_note() {
    let config = r#"{"type":"discord","discordWebhookUrl":"https://a.test"}"#;
    let conversion = import(json!({
        "monitor": [monitor(1, "a", json!({}))],
        "notification": [{ "id": 1, "name": "chat", "is_default": 1, "config": config }],
    }));
    assert!(conversion.report.notes().iter().any(|note| note.contains("make it a default alert")));
}

#[test]
fn a_group_is_a_label_and_passes_on_its_notifications_maintenance_and_row() {
    let conversion = import(json!({
        "monitor": [
            monitor(1, "Home lab", json!({ "type": "group", "parent": 1 })),
            monitor(2, "a", json!({ "parent": 1 })),
            monitor(3, "b", json!({ "parent": 1, "resend_interval": 10, "active": 0 })),
        ],
        "tag": [{ "id": 1, "name": "env" }],
        "monitor_tag": [{ "monitor_id": 2, "tag_id": 1, "value": "prod" }],
        "notification": [{ "id": 1, "name": "chat", "config": r#"{"type":"discord","discordWebhookUrl":"https://a.test"}"# }],
        "monitor_notification": [{ "monitor_id": 1, "notification_id": 1 }, { "monitor_id": 3, "notification_id": 1 }],
        "setting": [{ "key": "serverTimezone", "value": "\"Europe/Berlin\"" }, { "key": "entryPage", "value": "\"statusPage-home\"" }],
        "maintenance": [
            { "id": 1, "title": "weekly", "active": 1, "strategy": "recurring-weekday", "weekdays": "[0,6]", "start_time": "23:00", "end_time": "01:00" },
            { "id": 2, "title": "once", "active": 1, "strategy": "single", "start_date": "2027-06-12 22:00", "end_date": "2027-06-13T02:00" },
            { "id": 3, "title": "cron", "active": 1, "strategy": "cron", "cron": "30 3 * * 1-5", "duration": 2700, "timezone": "UTC" },
            { "id": 4, "title": "manual", "active": 1, "strategy": "manual", "end_date": "2020-01-01T00:00" },
        ],
        "monitor_maintenance": Vec::from_iter((1..=4).map(|id| json!({ "monitor_id": 1, "maintenance_id": id }))),
        "maintenance_status_page": [{ "maintenance_id": 2, "status_page_id": 1 }],
        "status_page": [{ "id": 1, "slug": "home", "title": "Home", "icon": "/upload/logo1.png?t=1" }],
        "status_page_cname": [{ "status_page_id": 1, "domain": "status.a.test" }],
        "group": [{ "id": 1, "name": "Services", "public": 1, "status_page_id": 1 }],
        "monitor_group": [{ "group_id": 1, "monitor_id": 1, "weight": 2 }, { "group_id": 1, "monitor_id": 2, "weight": 1 }],
    }))
    .has_problems(&["maintenance manual (skipped)"]);
    let components = json!([{ "name": "a", "checks": ["a"] }, { "name": "Home lab", "checks": ["a", "b"] }]);
    for (name, expected) in [
        ("a", json!({ "labels": { "env": "prod", "group": "Home-lab" }, "alert_ids": ["chat"], "depends_on": null })),
        ("b", json!({ "disabled": true, "alert_ids": ["chat-2"] })),
        ("chat-2", json!({ "remind_every": "10m0s" })),
        (
            "weekly",
            json!({ "checks": ["a", "b"], "days": ["sun", "sat"], "from": "23:00", "time_zone": "Europe/Berlin" }),
        ),
        ("once", json!({ "starts": "2027-06-12T20:00:00Z", "public": true })),
        ("cron", json!({ "days": ["mon-fri"], "to": "04:15", "time_zone": "UTC" })),
        ("home", json!({ "host": "status.a.test", "default": true, "logo": "data:image/png;base64,cG5n" })),
        ("home", json!({ "groups": [{ "title": "Services", "components": components }] })),
    ] {
        conversion.assert_has(name, expected);
    }
}

#[test]
fn jsonata_converts_where_it_is_a_path() {
    for (expression, expected) in [
        ("status", Some("$.status == 1")),
        ("$.a.`b-c`[0]", Some(r#"$.a["b-c"][0] == 1"#)),
        ("list[name='db'].up", Some("$.list[?@.name == 'db'].up == 1")),
        ("$count(errors)", Some("len($.errors) == 1")),
        // A subtraction, a function and a variable.
        ("a-b", None),
        ("$sum(a)", None),
        ("$a", None),
    ] {
        assert_eq!(to_assertion(expression, "==", "1").as_deref(), expected);
    }
}

#[test]
fn a_check_fails_where_its_monitor_does() {
    let dns = |record: &str, conditions: &str| json!({ "type": "dns", "hostname": "a.test", "dns_resolve_server": "192.0.2.1", "dns_resolve_type": record, "conditions": conditions });
    let conversion = import(json!({ "monitor": [
        monitor(1, "alias", dns("CNAME", "[]")),
        monitor(2, "not", dns("A", r#"[{"operator":"not_equals","value":"1"}]"#)),
        monitor(3, "json", json!({ "type": "json-query", "json_path": "s", "json_path_operator": "!=", "expected_value": "down" })),
        monitor(4, "grpc", json!({ "type": "grpc-keyword", "grpc_service_name": "Health", "grpc_method": "check", "keyword": "NOT_SERVING" })),
    ] }))
    .has_problems(&["monitor grpc (skipped): qu calls only"]);
    conversion.assert_has("alias", json!({ "dns_expect_response": [r"any(answer-record) matches \tCNAME\t"] }));
    let negated = [r"any(answer-record) matches \tA\t", "answer not matches ^(?s:1)$"];
    conversion.assert_has("not", json!({ "dns_expect_response": negated }));
    conversion.assert_has("json", json!({ "expect_json": ["$.s != null", "$.s != down"] }));
}
