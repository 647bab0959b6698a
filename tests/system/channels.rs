//! The HTTP notification channels, against mocks that enforce each service's rules.

use std::{collections::HashSet, time::Duration};

use crate::support::{Node, assert_contains, eventually, http::Target, services::Service};

const KINDS: [&str; 6] = ["slack", "pagerduty", "ntfy", "telegram", "teams", "webhook"];

fn add_alert(node: &Node, kind: &'static str, flags: &str) -> Service {
    let service = Service::new(kind);
    node.qu(&format!("alert add {kind} {kind} --default --delay 0s --recovery-delay 0s {} {flags}", service.flags));
    service
}

/// Adds the checks `c0`, `c1` and so on in one edit of `cluster.yaml`.
fn add_checks(node: &Node, count: usize, target: &Target, severity: &str) {
    let version = format!("version: {}\n", node.version());
    eventually("the file is current", || node.read("cluster.yaml").contains(&version));
    let options = format!("type: http, target: '{}', interval: 8s, severity: {severity}", target.url);
    let checks: String = (0..count).map(|at| format!("  - {{id: c{at}, name: c{at}, {options}}}\n")).collect();
    let edited = node.read("cluster.yaml").replace("checks: []\n", &format!("checks:\n{checks}"));
    std::fs::write(node.path("cluster.yaml"), edited).unwrap();
}

/// How many checks Slack has been notified of, singly or in digests.
fn notified_checks(slack: &Service) -> usize {
    let count = |text: &str| text.strip_prefix("[quptime] ")?.split_once(" checks: ")?.0.parse().ok();
    slack.messages().iter().map(|message| count(message["text"].as_str().unwrap()).unwrap_or(1)).sum()
}

#[test]
fn every_channel_escapes_hostile_text() {
    let mut node = Node::new("a");
    let target = Target::new();
    node.set("CLUSTER_NAME", "prod").set("EXTERNAL_URL", "https://qu.example.test/").start().await_ready();
    let services = KINDS.map(|kind| add_alert(&node, kind, ""));
    let annotations: String = (0..12).map(|at| format!("--annotation 'n{at}={}' ", "🔥\"&``` ".repeat(90))).collect();
    target.fail();
    node.qu(&format!(
        "check add http '<!channel> & @all' {} --interval 200ms --severity error --label team=db \
         --annotation book=https://wiki.example.test/ {annotations}",
        target.url
    ));
    let [slack, pagerduty, ntfy, telegram, teams, webhook] =
        services.each_ref().map(|it| it.await_messages(1).remove(0));
    assert_contains(slack["text"].as_str().unwrap(), "[quptime prod] HTTP DOWN — &lt;!channel&gt; &amp; @all");
    assert_eq!([&pagerduty["payload"]["severity"], &pagerduty["links"][0]["text"]], ["error", "book"]);
    assert!(ntfy["priority"] == 4 && ntfy["message"].as_str().unwrap().ends_with('…'));
    assert!(!telegram["text"].as_str().unwrap().contains("@all"));
    assert_contains(teams.to_string(), "https://qu.example.test/?check=");
    for fields in [&webhook["data"], &pagerduty["payload"]["custom_details"]] {
        let found = ["/check", "/labels/team", "/votes/0/node", "/cluster"].map(|at| fields.pointer(at).unwrap());
        assert_eq!(found, ["<!channel> & @all", "db", "a", "prod"]);
        assert_eq!(fields["test"], false);
    }

    target.recover();
    let [_, resolve, .., recovered] = services.each_ref().map(|it| it.await_messages(2).remove(1));
    assert_eq!((&resolve["event_action"], &resolve["dedup_key"]), (&"resolve".into(), &pagerduty["dedup_key"]));
    assert_eq!(recovered["type"], "check.recovered");
    node.await_empty_outbox();
    assert_eq!(node.qu("alert log").matches(" sent ").count(), 12);
    let shown = ["status", "alert list", "alert log"].map(|line| node.json(line).to_string()).concat();
    assert!(!(shown + &node.log()).contains("hunter2"));
}

#[test]
fn retries_follow_each_services_responses() {
    let node = Node::started("a");
    let target = Target::new();
    let [slack, pagerduty, telegram, webhook] =
        ["slack", "pagerduty", "telegram", "webhook"].map(|kind| add_alert(&node, kind, ""));
    slack.respond_with([(410, "channel_is_archived")]);
    pagerduty.respond_with([(400, "")]);
    telegram.respond_with([
        (429, r#"{"parameters":{"retry_after":2}}"#),
        (400, r#"{"parameters":{"migrate_to_chat_id":-5}}"#),
    ]);
    webhook.respond_with([(302, "/elsewhere"), (429, "rate_limited")]);
    target.fail();
    node.qu(&format!("check add http shop {} --interval 200ms", target.url));

    assert_eq!(telegram.await_messages(1)[0]["chat_id"], -5);
    assert!(telegram.attempts()[1].0 - telegram.attempts()[0].0 >= Duration::from_secs(2));
    webhook.await_events(&["shop down"]);
    let ids: Vec<String> = webhook.attempts().into_iter().map(|(_, id)| id).collect();
    assert_eq!(ids, [ids[0].as_str(); 3]);
    pagerduty.await_messages(1);
    assert!(pagerduty.attempts()[1].0 - pagerduty.attempts()[0].0 >= Duration::from_secs(5));
    assert_eq!([slack.attempts().len(), pagerduty.attempts().len()], [1, 2]);
    let log = node.qu("alert log slack");
    assert!(log.contains("pending") && log.contains("channel_is_archived"), "{log}");
}

#[test]
fn a_storm_is_a_digest_in_chat_and_one_event_for_each_check_on_the_pager() {
    const CHECKS: usize = 1000;
    let node = Node::started("a");
    let target = Target::new();
    let slack = add_alert(&node, "slack", "");
    let pagerduty = add_alert(&node, "pagerduty", "");
    target.fail();
    add_checks(&node, CHECKS, &target, "critical");

    eventually("every check is counted", || notified_checks(&slack) >= CHECKS);
    let keys: HashSet<String> = pagerduty.await_messages(CHECKS).iter().map(|it| it["dedup_key"].to_string()).collect();
    node.await_empty_outbox();
    assert_eq!([notified_checks(&slack), keys.len(), pagerduty.messages().len()], [CHECKS; 3]);
    assert!(slack.messages().len() <= 15, "{}", slack.messages().len());
}

#[test]
fn a_template_is_validated_when_saved_and_falls_back_to_the_default_when_it_fails() {
    let node = Node::started("a");
    let target = Target::new();
    let webhook = add_alert(&node, "webhook", "");
    assert_contains(node.qu_error("alert edit webhook --body {{.Check.Nmae}}"), "Nmae");
    node.qu(r#"alert edit webhook --body '{"second": "{{(index .Votes 1).Node}}"}'"#);
    assert_contains(
        node.qu("alert preview webhook --subject {{.Verb}} --state recovered"),
        "RECOVERED\n\n{\"second\": \"",
    );
    assert!(webhook.attempts().is_empty());
    target.fail();
    node.qu(&format!("check add http shop {} --interval 200ms", target.url));
    webhook.await_events(&["shop down"]);
    eventually("the log says why", || node.qu("alert log").contains("the default was used"));
}

#[test]
fn a_storm_goes_out_in_digests_again_after_a_run_of_rejections() {
    let node = Node::started("a");
    let target = Target::new();
    let slack = add_alert(&node, "slack", "");
    slack.respond_with([(400, "invalid_payload"); 12]);
    target.fail();
    add_checks(&node, 300, &target, "critical");
    eventually("every check is counted", || notified_checks(&slack) >= 300);
    node.await_empty_outbox();
    assert_eq!(notified_checks(&slack), 300);
    assert!(slack.messages().len() <= 20, "{}", slack.messages().len());
}

#[test]
fn a_critical_page_overtakes_a_backlog_that_is_sent_several_at_a_time() {
    let node = Node::started("a");
    let target = Target::new();
    let pagerduty = add_alert(&node, "pagerduty", "");
    pagerduty.hold_responses(true);
    target.fail();
    add_checks(&node, 100, &target, "info");
    eventually("all are queued", || node.json("alert list")[0]["pending"] == 100);
    node.qu(&format!("check add http shop {} --interval 200ms", target.url));
    let is_page = |message: &serde_json::Value| message["payload"]["component"] == "shop";
    eventually("the page has come", || pagerduty.messages().iter().any(is_page));
    let before = pagerduty.messages().iter().position(is_page).unwrap();
    assert!((4..20).contains(&before), "{before} came before the page");
    pagerduty.hold_responses(false);
    node.await_empty_outbox();
    assert_eq!(
        HashSet::<String>::from_iter(pagerduty.messages().iter().map(|it| it["dedup_key"].to_string())).len(),
        101
    );
}

#[test]
fn long_text_is_truncated_to_each_services_limit() {
    let node = Node::started("a");
    for kind in ["slack", "ntfy", "telegram", "teams"] {
        let service = add_alert(&node, kind, "");
        for character in ["x", r#"\""#, r"\x01"] {
            node.qu(&format!(
                r#"alert edit {kind} --body '{{{{range 5000}}}}{{{{"{}"}}}}{{{{end}}}}'"#,
                character.repeat(10)
            ));
            // Slack takes one message a second.
            eventually(&format!("{kind} takes {character}"), || match node.try_qu(&format!("alert test {kind}")) {
                Err(error) if error.contains("429") => false,
                result => result.map(|_| true).unwrap(),
            });
        }
        if kind == "ntfy" {
            assert_eq!(service.messages()[0]["message"].as_str().unwrap().len(), 4095);
        }
    }
}

#[test]
fn a_test_of_pagerduty_resolves_the_incident_that_it_opens() {
    let node = Node::started("a");
    let pagerduty = add_alert(&node, "pagerduty", "");
    node.qu("alert test pagerduty");
    let [trigger, resolve] = <[_; 2]>::try_from(pagerduty.messages()).unwrap();
    assert_eq!([&trigger["event_action"], &resolve["event_action"]], ["trigger", "resolve"]);
    assert_eq!(trigger["dedup_key"], resolve["dedup_key"]);
}
