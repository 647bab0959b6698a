//! `qu lint`, which needs neither a daemon nor a cluster.

use crate::support::{
    Node, assert_contains,
    kube::{ROOT, check, discord, resource, secret},
    run,
};

/// Whether it passed, and what it said.
fn lint(manifests: &str, flags: &str) -> (bool, String) {
    let node = Node::new("a");
    let file = node.home.path().join("all.yaml");
    std::fs::write(&file, manifests).unwrap();
    let output = node.command(&format!("lint -f {} {flags}", file.display())).output().unwrap();
    (output.status.success(), String::from_utf8([output.stderr, output.stdout].concat()).unwrap())
}

#[test]
fn the_examples_pass_without_their_secrets() {
    let output = run(&mut Node::new("a").command(&format!("lint --strict -f {ROOT}/manifests/examples")), "").unwrap();
    assert_contains(output, "errors: 0, warnings: 0");
}

#[test]
fn every_channel_passes_without_its_secret() {
    let alerts = [
        "slack: {webhookSecretRef: S}",
        "pagerduty: {routingKeySecretRef: S}",
        "telegram: {tokenSecretRef: S, chat: '1'}",
        "ntfy: {topicSecretRef: S}",
        "webhook: {urlSecretRef: S, signingKeySecretRef: {name: s, key: other}}",
    ];
    for spec in alerts {
        let (passed, said) =
            lint(&resource("UptimeAlert", "shop", "a", &spec.replace(": S", ": {name: s, key: k}")), "--strict");
        assert!(passed, "{spec}: {said}");
    }
}

#[test]
fn each_bad_manifest_is_reported_with_its_line() {
    let service = |annotations: &str| {
        format!(
            "---\n{{apiVersion: v1, kind: Service, metadata: {{name: web, annotations: {{{annotations}}}}}, spec: {{ports: [{{port: 80}}]}}}}\n"
        )
    };
    let url = "http://shop.test/";
    let cases = [
        (check("shop", "slow", url, "timeout: 9h"), "all.yaml:2: UptimeCheck slow: timeout 9h0m0s is out of range"),
        (check("shop", "typo", url, "intervall: 1s"), "did you mean `interval`?"),
        (check("shop", "loop", url, "dependsOn: [{name: loop}]"), "leads back to this check"),
        (check("shop", "nosy", url, "dependsOn: [{name: db, namespace: bank}]"), "only checks of this namespace"),
        (discord("shop", "chat", "bodyTemplate: '{{.Nope'"), "UptimeAlert chat: the body template is not valid"),
        (resource("UptimeSilence", "shop", "endless", "all: true"), "a silence needs ends"),
        (resource("UptimeStatusPage", "shop", "status", "title: A, accent: #05f\n  "), "put a colour in quotes"),
        (check("shop", "slow", url, ""), "it is also defined at"),
        (service("quptime.io/check: true"), "put the value of quptime.io/check in quotes"),
        (service("quptime.io/check: 'true', quptime.io/port: '81'"), "no TCP port \"81\""),
        (service("quptime.io/pth: /"), "did you mean `quptime.io/path`?"),
    ];
    let (passed, said) = lint(&String::from_iter(cases.iter().map(|(manifest, _)| manifest.as_str())), "");
    assert!(!passed);
    for (_, message) in &cases {
        assert_contains(&said, message);
    }
    assert_contains(said, "errors: 11, warnings: 0");
    assert_contains(lint("# nothing\n", "").1, "contain no check");
}

#[test]
fn what_may_be_a_mistake_fails_only_with_strict() {
    let manifests = [
        secret("shop", "https://chat.test/hunter2", false),
        discord("shop", "chat", ""),
        check("shop", "home", "http://shop.test/", "dependsOn: [{name: db}], labels: {tier: 1}"),
        resource("UptimeCheck", "shop", "job", "type: push, push: {cronJob: backup, schedule: '@daily'}"),
    ];
    let (passed, said) = lint(&manifests.concat(), "");
    assert!(passed && !said.contains("hunter2"), "{said}");
    for warning in ["Secret hook needs the label", "dependsOn names db", "the type of spec.labels.tier", "warnings: 3"]
    {
        assert_contains(&said, warning);
    }
    assert!(!lint(&manifests.concat(), "--strict").0);
}

#[test]
fn a_type_in_capitals_and_a_component_without_its_check_get_warnings() {
    let groups = "title: A, groups: [{title: B, components: [{name: C, checkRefs: [{name: hoem}, {name: home}]}]}]";
    let manifests = [
        resource("UptimeCheck", "shop", "home", "type: HTTP, target: 'http://shop.test/'"),
        resource("UptimeStatusPage", "shop", "status", groups),
    ];
    let (_, said) = lint(&manifests.concat(), "");
    for warning in ["refuses HTTP in spec.type; write http", "checkRefs names hoem", "warnings: 2"] {
        assert_contains(&said, warning);
    }
}

#[test]
fn definitions_among_the_manifests_are_skipped() {
    let definitions = Node::new("a").qu("crds");
    assert!(lint(&(definitions + "\n" + &check("shop", "home", "http://shop.test/", "")), "--strict").0);
}

#[test]
fn references_are_matched_with_discovered_checks_and_with_the_alerts_in_the_files() {
    let service = |name: &str, metadata: &str| {
        format!(
            "---\n{{apiVersion: v1, kind: Service, metadata: {{name: {name}, {metadata}}}, spec: {{ports: [{{port: 80}}]}}}}\n"
        )
    };
    let home =
        check("default", "home", "http://shop.test/", "dependsOn: [{name: service-web-80}], alertRefs: [{name: chta}]");
    let good = home + &service("web", "annotations: {quptime.io/check: 'true'}");
    assert!(lint(&good, "--strict").0);

    let mistakes = [
        discord("default", "chat", ""),
        service("a", "annotations: {quptime.io/path: /}"),
        service("b", "labels: {quptime.io/check: 'true'}"),
    ];
    let (_, said) = lint(&(good + &mistakes.concat()), "");
    for warning in ["alertRefs names chta", "Service a: without quptime.io/check", "Service b: quptime.io/check has an"]
    {
        assert_contains(&said, warning);
    }
}

#[test]
fn a_directory_is_read_at_any_depth_without_its_kustomization() {
    let node = Node::new("a");
    let directory = node.home.path().join("monitoring");
    std::fs::create_dir_all(directory.join("shop")).unwrap();
    std::fs::write(directory.join("kustomization.yaml"), "resources: [shop/home.yaml]").unwrap();
    std::fs::write(directory.join("shop/home.yaml"), check("shop", "home", "http://shop.test/", "retrys: 1")).unwrap();
    let output = node.command(&format!("lint -f {}", directory.display())).output().unwrap();
    assert_contains(String::from_utf8(output.stdout).unwrap(), "resources: 1, errors: 1");
}
