//! Tests of reading and exporting manifests.

use super::*;
use crate::{
    fixtures::{alert, check},
    model::{Alert, ChannelSpec, Check, Item, Manager, Period, Silence, yaml},
    protocol::control::Items,
};

fn manifests(text: &str) -> Vec<Manifest> {
    Manifest::parse_all("f.yaml", text.as_bytes(), &mut Default::default()).unwrap()
}

fn resource(kind: &str, metadata: &str, spec: &str) -> String {
    format!("---\napiVersion: {API_VERSION}\nkind: Uptime{kind}\nmetadata: {{{metadata}}}\nspec: {{{spec}}}\n")
}

/// What `qu export | qu apply -f -` would change, which should be nothing.
pub(super) fn changes_after_round_trip(items: &Items) -> Vec<String> {
    let text: String = export(items).iter().map(|manifest| format!("---\n{}", yaml::render_plain(manifest))).collect();
    let (_, descriptions) =
        plan(read(&manifests(&text), Default::default()).unwrap(), items, true, String::new).unwrap();
    descriptions
}

#[test]
fn scalars_take_the_type_of_their_field_and_alerts_stay_in_their_namespace() {
    let text = [
        resource("Check", "name: 123, namespace: shop", "type: TCP, target: 'a:1', interval: 1m 30s, suspend: yes, labels: {n: no, v: 2}, alertRefs: [{name: no}]"),
        resource("Alert", "name: no, namespace: shop", "default: true, telegram: {chat: -100, tokenSecretRef: {name: s, key: k}}"),
        "---\n# nothing\n---\n{apiVersion: v1, kind: Secret, metadata: {name: s, namespace: shop}, data: {k: MTphCg==}}".into(),
    ];
    let Items { checks, alerts, .. } =
        read(&manifests(&text.concat().replace('\n', "\r\n")), Default::default()).unwrap();
    assert_eq!((checks[0].name(), checks[0].interval, checks[0].disabled), ("shop/123", Period::seconds(90), true));
    assert_eq!([&checks[0].labels["n"], &checks[0].labels["v"], &checks[0].alert_ids[0]], ["no", "2", "shop/no"]);
    let ChannelSpec::Telegram(telegram) = &*alerts[0].spec else { panic!("{:?}", alerts[0]) };
    assert_eq!((telegram.chat.as_str(), telegram.token.expose(), alerts[0].default), ("-100", "1:a", false));
    assert!(alerts[0].selector.matches(&checks[0].labels) && !alerts[0].selector.matches(&Default::default()));
}

#[test]
fn an_error_gives_the_file_the_line_and_a_fix() {
    let good = resource("Check", "name: a", "type: icmp, target: a");
    for (bad, advice) in [
        (resource("Check", "name: b", "type: icmp, target: a, intervall: 1s"), "did you mean `interval`?"),
        (resource("Check", "name: b", "type: icmp, target: a, interval: 30"), "as in 30s"),
        (resource("Check", "name: b", "type: http, target: 'http://a', http.bodyMatch: x"), "`http: {bodyMatch: …}`"),
        (resource("Chek", "name: b", ""), "did you mean `UptimeCheck`?"),
        (resource("Check", "name: My Shop", ""), annotations::NAME),
        (
            resource("Alert", "name: b", "slack: {webhookSecretRef: {name: s, key: k}}"),
            "Secret s is in none of the files",
        ),
        (good.clone(), "also defined at f.yaml:2"),
    ] {
        let error = read(&manifests(&(good.clone() + &bad)), Default::default()).unwrap_err().to_string();
        assert!(error.starts_with("f.yaml:7: Uptime") && error.contains(advice), "{error}");
    }
}

#[test]
fn an_export_keeps_references_to_managed_items_and_omits_a_silence_whose_checks_are_gone() {
    let mut items = Items::default();
    items.alerts.push(Alert { managed_by: Some(Manager::Kubernetes), ..alert("shop/chat") }.into());
    items.checks.push(Check { alert_ids: vec!["shop/chat".into()], ..check("home") }.into());
    let checks = vec!["removed".into()];
    let ends = Some(jiff::Timestamp::UNIX_EPOCH);
    items.silences.push(Silence { id: "s".into(), name: "s".into(), checks, ends, ..Silence::default() }.into());
    assert_eq!(changes_after_round_trip(&items), [""; 0]);
}

#[test]
fn the_duration_of_a_silence_counts_from_its_start_or_from_now() {
    let end = |spec: &str| {
        let text = format!(
            "{{apiVersion: {API_VERSION}, kind: UptimeSilence, metadata: {{name: a}}, spec: {{all: true, {spec}}}}}"
        );
        match read(&manifests(&text), "2027-01-01T10:00:00Z".parse().unwrap()) {
            Ok(items) => items.silences[0].ends.unwrap().to_string(),
            Err(error) => error.to_string(),
        }
    };
    assert_eq!(end("duration: 15m"), "2027-01-01T10:15:00Z");
    assert_eq!(end("duration: 1d, starts: '2027-02-01T00:00:00Z'"), "2027-02-02T00:00:00Z");
    assert!(end("duration: 15m, ends: '2027-02-01T00:00:00Z'").contains("only one of ends and duration"));
    assert!(end("duration: 0s").contains("more than 0s"));
    assert!(end("duration: soon").contains("duration: "));
}
