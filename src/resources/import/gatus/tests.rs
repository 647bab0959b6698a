//! Tests of what a Gatus configuration becomes. The system tests probe with the conditions.

use serde_json::json;

use super::*;
use crate::resources::import::fixtures::{files, find_file};

const ENDPOINT: &str = "endpoints:\n- {name: a, url: 'tcp://a.test:1', conditions: ['[CONNECTED] == true']}\n";

fn import(texts: &[&str]) -> Conversion {
    from_gatus(&files(texts), &find_file, |name| (name != "UNSET").then(|| "x".into())).unwrap()
}

fn indented(text: &str) -> String {
    text.lines().map(|line| format!("      {line}\n")).collect()
}

#[test]
fn a_configuration_is_found_wherever_people_keep_it() {
    let inner = indented(ENDPOINT);
    for text in [
        format!("kind: Deployment\n---\nkind: ConfigMap\ndata:\n  config.yaml: |\n{inner}"),
        format!("kind: Secret\ndata: {{config.yaml: {}}}", data_encoding::BASE64.encode(ENDPOINT.as_bytes())),
        format!("replicas: 1\nconfig:\n{inner}"),
        format!("kind: HelmRelease\nspec:\n  values:\n    config:\n{inner}"),
        format!("kind: Application\nhelm:\n  values: |\n    config:\n{inner}"),
        format!("services: {{gatus: {{image: gatus}}}}\nconfigs:\n  gatus:\n    content: |\n{inner}"),
        format!("{ENDPOINT}---\nkind: ServiceMonitor\nspec: {{endpoints: [{{port: http}}]}}"),
    ] {
        assert_eq!(import(&[&text]).has_problems(&[]).check_names(), ["a"], "{text}");
    }
}

#[test]
fn files_are_merged_as_gatus_merges_them() {
    let slack = |url: &str| format!("alerting: {{slack: {{webhook-url: '{url}'}}}}");
    let merged =
        import(&[ENDPOINT, &slack("https://a.test"), &ENDPOINT.replace("name: a", "name: b")]).has_problems(&[]);
    assert_eq!((merged.check_names(), merged.counts()), (vec!["a", "b"], "2 checks and 1 alert".into()));

    let conflict =
        from_gatus(&files(&[ENDPOINT, &slack("https://a.test"), &slack("https://b.test")]), &find_file, |_| None);
    assert!(conflict.err().unwrap().to_string().starts_with("2.yaml:1: alerting.slack.webhook-url has another value"));
}

#[test]
fn what_does_not_affect_monitoring_is_one_note() {
    let text = format!(
        "ui: {{title: t}}\nstorage: {{path: '${{UNSET}}'}}\nmetrics: true\nx-base: &base {{interval: 1m}}\n{ENDPOINT}"
    );
    let notes = import(&[&text]).has_problems(&[]).report.notes();
    assert_eq!(
        notes,
        ["the configuration: left out, because it does not affect monitoring: metrics, storage, ui, x-base"]
    );
}

#[test]
fn endpoints_keep_their_groups_thresholds_and_conditions() {
    let conversion = import(&[r#"
maintenance: {start: "23:30", duration: 1h, every: [Monday]}
connectivity: {checker: {target: "192.0.2.1:53"}}
alerting:
  slack: {webhook-url: "https://chat.test/${HOOK}", default-alert: {failure-threshold: 5}}
  email: {host: mail.test, port: 25, from: qu@a.test, to: "x@a.test, y@a.test"}
  opsgenie: {api-key: hunter2}
  datadog: {api-key: unused}
external-endpoints: [{name: job, token: short}]
endpoints:
  - name: Büro API
    group: Core Services
    url: https://www.a.test/health
    interval: 2m
    client: {oauth2: {token-url: "https://id.test", client-id: i, client-secret: "$${s}", scopes: [read]}}
    conditions: ["[STATUS] < 300", "[STATUS] != 204", "[RESPONSE_TIME] < 500", "[CERTIFICATE_EXPIRATION] > 48h",
      "[DOMAIN_EXPIRATION] > 720h", "[IP] == 192.0.2.7", "[STATUS] == [BODY].code"]
    alerts: [{type: slack}, {type: opsgenie}]
    maintenance-windows: [{start: "01:00", duration: 2h}]
  - {name: reverse, url: 192.0.2.53, dns: {query-name: 192.0.2.1, query-type: PTR}, conditions: ["[BODY] == a.test."]}
  - {name: shell, url: "ssh://a.test", conditions: ["[CONNECTED] == true"]}
  - {name: socket, url: "wss://a.test", body: hi, conditions: ["[BODY] == pat(*ho*)"]}
  - {name: game, url: "udp://a.test:27015", body: ping, conditions: ["[CONNECTED] == true"]}
  - {name: closed, url: "tcp://a.test:23", conditions: ["[CONNECTED] == false"]}
  - {name: gone, url: "http://a.test", conditions: ["[STATUS] == 0"]}
  - {name: unset, url: "https://${UNSET}", conditions: ["[STATUS] == 200"]}
"#])
    .has_problems(&[
        "Büro API: the condition [STATUS] == [BODY].code",
        "alerting.opsgenie (skipped): qu has no such channel",
        "endpoint closed (skipped): `[CONNECTED] == false` expects the target not to answer",
        "endpoint gone (skipped): `[STATUS] == 0` expects the target not to answer",
        "endpoint unset: the variable UNSET, which is not set",
        "endpoint unset (skipped)",
    ]);
    let api = "Core Services/Büro API";
    for (name, expected) in [
        (api, json!({ "labels": { "group": "Core-Services" }, "alert_ids": ["slack-2"], "tls_warn_days": 2 })),
        (api, json!({ "expect_status": "200-203,205-299", "timeout": "500ms", "oauth2_client_secret": "${s}" })),
        (api, json!({ "failure_threshold": 3, "retry_interval": "2m0s" })),
        (&format!("{api} domain"), json!({ "type": "domain", "target": "www.a.test", "domain_warn_days": 30 })),
        (&format!("{api} address"), json!({ "dns_expect_response": ["any(answer) == 192.0.2.7"] })),
        (&format!("maintenance of {api}"), json!({ "from": "01:00", "to": "03:00" })),
        ("reverse", json!({ "target": "1.2.0.192.in-addr.arpa.", "dns_test_resolver": true })),
        ("shell", json!({ "target": "a.test:22", "tcp_expect": "SSH-" })),
        ("socket", json!({ "websocket_send": "hi", "websocket_expect": "ho" })),
        ("game", json!({ "udp_send": "ping" })),
        ("job", json!({ "push_token": "short", "push_allow_weak_token": true })),
        ("connectivity", json!({ "target": "192.0.2.1:53", "canary": true })),
        ("maintenance", json!({ "all": true, "to": "00:30" })),
        ("slack", json!({ "slack_webhook": "https://chat.test/x" })),
        ("email", json!({ "smtp_tls": "opportunistic", "smtp_to": ["x@a.test", "y@a.test"] })),
    ] {
        conversion.assert_has(name, expected);
    }
    assert!(!format!("{:?}{:?}", conversion.report.notes(), conversion.report.problems()).contains("hunter2"));
}

#[test]
fn each_variation_of_a_provider_is_an_alert_of_its_own() {
    let conversion = import(&[r#"
alerting:
  discord: {webhook-url: "https://a.test", overrides: [{group: db, webhook-url: "https://db.test"}]}
  ntfy: {topic: "$${TOPIC}"}
endpoints:
  - {name: a, url: "icmp://a.test", conditions: ["[CONNECTED] == true"], alerts: [{type: discord}, {type: ntfy, failure-threshold: 5}]}
  - {name: b, group: db, url: "icmp://b.test", conditions: ["[CONNECTED] == true"], alerts: [{type: discord}]}
"#])
    .has_problems(&[]);
    conversion.assert_has("a", json!({ "alert_ids": ["discord", "ntfy-2"], "failure_threshold": 3 }));
    conversion.assert_has("ntfy-2", json!({ "delay": "2m0s", "ntfy_topic": "x" }));
    conversion.assert_has("db/b", json!({ "alert_ids": ["discord-2"] }));
    conversion.assert_has("discord-2", json!({ "discord_webhook": "https://db.test" }));
}

#[test]
fn every_provider_that_has_a_channel_converts() {
    let providers = r#"
alerting:
  custom: {url: "https://a.test", method: POST, body: '{"a": {"b": "[ENDPOINT_NAME] [ALERT_TRIGGERED_OR_RESOLVED] [ALERT_DESCRIPTION]"}}'}
  googlechat: {webhook-url: "https://a.test"}
  gotify: {server-url: "https://a.test", token: t, priority: 8}
  matrix: {access-token: t, internal-room-id: "!r:a.test"}
  mattermost: {webhook-url: "https://a.test", channel: ops}
  pagerduty: {integration-key: 0123456789abcdef0123456789abcdef}
  pushover: {application-token: t, user-key: u, sound: siren}
  rocketchat: {webhook-url: "https://a.test"}
  signal: {api-url: "https://a.test", number: "+15551234567", recipients: ["+15557654321"]}
  teams-workflows: {webhook-url: "https://a.test"}
  telegram: {token: "1:a", id: -100, topic-id: "7"}
  twilio: {sid: AC0123456789abcdef0123456789abcdef, token: t, from: "+15551234567", to: "+15557654321"}
  zulip: {bot-email: b@a.test, bot-api-key: k, domain: a.test, channel-id: 7}
"#;
    let conversion = import(&[providers, ENDPOINT]).has_problems(&[]);
    assert_eq!(conversion.items.alerts.len(), 13, "{:#?}", conversion.report.notes());
    conversion.assert_has("telegram", json!({ "telegram_chat": "-100", "telegram_thread": 7 }));
    conversion.assert_has("zulip", json!({ "zulip_url": "https://a.test" }));
}

fn http_endpoint(settings: &str) -> Conversion {
    import(&[&format!("endpoints: [{{name: a, {settings}}}]")])
}

#[test]
fn a_value_without_quotes_keeps_its_spelling() {
    let headers = "{A: 2.0, B: 0x1F, C: 12e3, D: True, E: +1555, F: &f 1.10, G: *f, H: 123456789012345678901234}";
    let expected = json!({
        "A": "2.0", "B": "0x1F", "C": "12e3", "D": "True", "E": "+1555", "F": "1.10", "G": "1.10",
        "H": "123456789012345678901234",
    });
    http_endpoint(&format!("url: 'http://ä.test', headers: {headers}")).assert_has("a", json!({ "headers": expected }));
}

#[test]
fn a_small_file_cannot_stand_for_a_huge_one() {
    let aliases = |name: &str| vec![format!("*{name}"); 60].join(",");
    let text =
        format!("a: &a x\nb: &b [{}]\nc: &c [{}]\nd: [{}]\n{ENDPOINT}", aliases("a"), aliases("b"), aliases("c"));
    assert!(
        from_gatus(&files(&[&text]), &find_file, |_| None).err().unwrap().to_string().contains("its aliases repeat")
    );

    let (path, body) = ("x".repeat(2000), "[ENDPOINT_URL]".repeat(1000));
    http_endpoint(&format!("url: 'http://a.test/{path}', body: '{body}'")).has_problems(&["its body is too large"]);
}

#[test]
fn credentials_stay_out_of_the_target_and_the_report() {
    let login = http_endpoint("url: 'http://u:p%40ss@a.test/?token=t0k3n', headers: {A: 'ab$UNSET'}")
        .has_problems(&["the variable $U…,"]);
    login.assert_has("a", json!({ "target": "http://a.test/?token=t0k3n", "username": "u", "password": "p@ss" }));
    assert_eq!(login.report.notes(), ["endpoint a: its URL may hold a credential, and is not in a Secret"]);
    http_endpoint("url: 'tcp://a.test:1', conditions: ['[BODY].token == hunter2']")
        .has_problems(&["[BODY].token == …"]);
}

#[test]
fn a_check_is_not_made_if_it_would_mean_something_else() {
    http_endpoint("url: 'grpc://a.test:1', conditions: ['[BODY].status == NOT_SERVING']").has_problems(&["(skipped)"]);
    http_endpoint("url: 'http://a.test', conditions: ['[RESPONSE_TIME] > 10000']").has_problems(&["(skipped)"]);
    http_endpoint("url: 'http://a.${UNSET}'").has_problems(&["UNSET", "(skipped)"]);
    import(&[&format!("alerting: {{slack: x}}\n{ENDPOINT}")]).has_problems(&["a provider is not a map"]);
    let conditions = "['[IP] == any(::1, ::2)', '[DOMAIN_EXPIRATION] > 720h', '[DOMAIN_EXPIRATION] > 24h']";
    let split = http_endpoint(&format!("url: 'http://example.com', conditions: {conditions}"));
    split.assert_has("a address", json!({ "dns_record": "aaaa" }));
    split.assert_has("a domain", json!({ "domain_warn_days": 30 }));
}

#[test]
fn the_endpoints_that_gatus_sidecar_would_add_are_listed() {
    let sources = [
        "metadata: {annotations: {gatus.home-operations.com/endpoint: 'group: a'}}",
        "containers: [{args: [--auto-httproute]}]",
        "values: {sidecar: {kinds: {service: {auto: true}}}}",
    ];
    for source in sources {
        import(&[ENDPOINT, source]).has_problems(&["1.yaml:1: gatus-sidecar makes endpoints"]);
    }
    import(&[ENDPOINT, "metadata: {annotations: {gatus.home-operations.com/enabled: 'false'}}"]).has_problems(&[]);
}

#[test]
fn what_has_no_effect_in_gatus_is_no_problem() {
    let config = r#"
alerting: {ntfy-critical: {topic: a}, slack: {webhook-url: ""}}
endpoints:
  - {name: a, url: "http://192.0.2.1", conditions: ["[IP] == 192.0.2.1"], alerts: [{type: ntfy-critical}, {type: slack}]}"#;
    assert_eq!(import(&[config]).has_problems(&[]).counts(), "1 check and 0 alerts");
    import(&[&config.replace("== 192.0.2.1", "== 192.0.2.2")]).has_problems(&["endpoint a (skipped)"]);
}
