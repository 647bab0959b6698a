//! Tests of where targets are found. The system tests compare the checks with the real exporter.

use super::{module::from_go_regex, *};
use crate::resources::import::fixtures::{files, find_file};

const MODULES: &str = "modules:
  web: {prober: http, timeout: 5s, http: {preferred_ip_protocol: ip4, basic_auth: {username: u, password: p}}}
  pg:
    prober: tcp
    tcp: {query_response: [{send: !!binary AAAACATSFi8=}, {expect_bytes: S}, {starttls: true}]}
  raw: {prober: tcp, tcp: {query_response: [{send: !!binary /wAB}]}}
  ttl: {prober: icmp, icmp: {ttl: 5, dont_fragment: true}}";
const RELABEL: &str = "[{source_labels: [__address__], target_label: __param_target}, {source_labels: [__param_target], target_label: instance}]";

fn import(texts: &[&str]) -> Conversion {
    from_blackbox(&files(texts), &|_, _| Ok(Vec::new()), &find_file, |_| Some("env.test".into())).unwrap()
}

fn probe(module: &str, targets: &str) -> String {
    format!(
        "{{kind: Probe, metadata: {{name: p, namespace: shop}}, spec: {{module: {module}, interval: 1m, prober: {{url: x}}, targets: {{staticConfig: {{static: {targets}}}}}}}}}"
    )
}

#[test]
fn a_probe_gives_a_check_for_each_target_in_its_namespace() {
    let conversion =
        import(&[MODULES, &probe("web", "[a.test, 'https://a.test', a.test, '${HOST}']")]).has_problems(&[]);
    assert_eq!(conversion.check_names(), ["p/a.test", "p/a.test (2)", "p/env.test"]);
    conversion.assert_has(
        "p/a.test",
        json!({ "target": "http://a.test", "interval": "1m0s", "timeout": "5s", "username": "u" }),
    );
    conversion.assert_has("p/a.test", json!({ "ip_family": "ipv4", "annotations": { "instance": "a.test" } }));
    conversion
        .assert_has("p/a.test (2)", json!({ "target": "https://a.test", "labels": { "group": "p", "job": "p" } }));
    let manifests = conversion.manifests();
    assert!(manifests.len() == 6 && manifests.iter().all(|manifest| manifest["metadata"]["namespace"] == "shop"));
}

#[test]
fn a_scrape_job_is_relabelled_as_in_prometheus() {
    let config = r#"
global: {scrape_interval: 15s, scrape_timeout: 3s}
scrape_configs:
  - {job_name: node, static_configs: [{targets: ["a.test:9100"]}]}
  - job_name: sites
    metrics_path: /probe
    static_configs: [{targets: ["web|a.test", "web|old.test"], labels: {env: prod}}]
    relabel_configs:
      - {source_labels: [__address__], regex: '.*old.*', action: drop}
      - {source_labels: [__address__], regex: '(.*)\|(.*)', target_label: __param_module}
      - {source_labels: [__address__], regex: '.*\|(.*)', replacement: 'https://${1}/up', target_label: __param_target}
      - {target_label: __address__, replacement: "exporter:9115"}
  - {job_name: pods, metrics_path: /probe, kubernetes_sd_configs: [{role: pod}]}"#;
    let conversion = import(&[MODULES, config]).has_problems(&["job pods: kubernetes_sd_configs"]);
    assert_eq!(conversion.check_names(), ["sites/a.test/up"]);
    let labels = json!({ "env": "prod", "group": "sites", "job": "sites" });
    conversion.assert_has("sites/a.test/up", json!({ "interval": "15s", "timeout": "2.5s", "labels": labels }));
}

#[test]
fn modules_and_targets_are_found_wherever_people_keep_them() {
    let release = "{kind: HelmRelease, spec: {values: {config: {modules: {ping: {prober: icmp}}}}}}";
    let job = format!("job_name: j, metrics_path: /probe, params: {{module: [ping]}}, relabel_configs: {RELABEL}");
    for targets in [
        "serviceMonitor: {defaults: {module: ping}, targets: [{name: n, url: a.test}]}".into(),
        format!("additionalScrapeConfigs: |\n  - job_name: x\n  - {{{job}, static_configs: [{{targets: [a.test]}}]}}"),
        format!(
            "scrape_configs: [{{{job}, file_sd_configs: [{{files: [/etc/t/*.json]}}]}}]\n---\ndata: {{t.json: '[{{\"targets\": [\"a.test\"]}}]'}}"
        ),
        format!(
            "{{kind: ScrapeConfig, spec: {{metricsPath: /probe, params: {{module: [ping]}}, staticConfigs: [{{targets: [a.test]}}], relabelings: {RELABEL}}}}}"
        ),
        "{kind: ServiceMonitor, spec: {endpoints: [{path: /probe, params: {module: [ping], target: [a.test]}}]}}"
            .into(),
    ] {
        let checks = import(&[release, &targets]).has_problems(&[]).items.checks;
        assert_eq!(
            Vec::from_iter(checks.iter().map(|check| (check.kind().word(), &*check.target))),
            [("icmp", "a.test")]
        );
    }
}

#[test]
fn what_qu_cannot_do_is_named() {
    let with_module = |module| import(&[MODULES, &probe(module, "['a.test:5432']")]);
    with_module("pg").has_problems(&[]).assert_has("p/a.test:5432", json!({ "type": "tls", "starttls": "postgres" }));
    with_module("raw").has_problems(&["!!binary"]);
    with_module("typo").has_problems(&["there is no such module"]);
    import(&[MODULES, &probe("ttl", "[a.test, b.test]")])
        .has_problems(&["module ttl: icmp.dont_fragment"])
        .assert_has("p/a.test", json!({ "icmp_ttl": 5 }));
    import(&[&probe("http_2xx", "[a.test]")]).has_problems(&["pass blackbox.yml too"]);
}

#[test]
fn regular_expressions_keep_the_meaning_that_they_have_in_go() {
    assert_eq!(from_go_regex(r#"{"a{2}\{\<b\Q.*\E\p{Lu}"#), r#"\{"a{2}\{<b\.\*\p{Lu}"#);
}

#[test]
fn a_label_does_not_keep_the_credentials_of_a_target() {
    let rules = "[{source_labels: [__address__], target_label: __param_target}, {source_labels: [__address__], target_label: t}]";
    let job = format!(
        "{{job_name: j, metrics_path: /probe, static_configs: [{{targets: ['http://u:hunter2@a.test']}}], relabel_configs: {rules}}}"
    );
    let labels = import(&[MODULES, &job]).items.checks[0].labels.clone();
    assert!(labels["t"].ends_with("a.test") && !labels["t"].contains("hunter2"), "{labels:?}");
}

#[test]
fn every_way_to_give_a_parameter_is_read() {
    let job = format!(
        "global: {{scrape_timeout: 4s}}\nscrape_configs: [{{job_name: j, params: {{module: [web]}}, static_configs: [{{targets: [a.test]}}], relabel_configs: {}}}]",
        RELABEL.replace("[{", "[{target_label: __metrics_path__, replacement: /probe}, {")
    );
    import(&[MODULES, &job]).has_problems(&[]).assert_has("j/a.test", json!({ "timeout": "3.5s" }));

    let with_host =
        probe("web", "[a.test]").replace("interval", "params: [{name: hostname, values: [b.test]}], interval");
    import(&[MODULES, &with_host]).assert_has("p/a.test", json!({ "headers": { "Host": "b.test" } }));

    let monitor =
        "{kind: ServiceMonitor, metadata: {name: m}, spec: {endpoints: [{path: /probe, params: {target: [a.test]},
        relabelings: [{targetLabel: __param_module, replacement: web}]}]}}";
    import(&[MODULES, monitor]).has_problems(&[]).assert_has("m/a.test", json!({ "username": "u" }));
}

#[test]
fn a_file_that_a_module_names_is_read_or_listed() {
    let http = "{bearer_token_file: token, body_file: token, headers: {X_file: a}, tls_config: {ca_file: ca.pem}}";
    let modules = format!("modules: {{web: {{prober: http, http: {http}}}}}");
    import(&[&modules, &probe("web", "[a.test]")])
        .has_problems(&["module web: http.tls_config.ca_file: no file is found"])
        .assert_has("p/a.test", json!({ "bearer_token": "secret", "body": "secret\n", "headers": { "X_file": "a" } }));
    import(&[&modules.replace("ca.pem", "/etc/ssl/cert.pem"), &probe("web", "[a.test]")]).has_problems(&[]);
}

#[test]
fn a_target_whose_relabelling_passes_a_limit_is_listed() {
    let targets = format!("[{{targets: [a.test/{}]}}]", "x".repeat(5000));
    let job = format!("{{job_name: j, metrics_path: /probe, static_configs: {targets}, relabel_configs: {RELABEL}}}");
    import(&[MODULES, &job]).has_problems(&["job j: a target is skipped, because relabelling makes"]);
}

#[test]
fn an_empty_file_is_listed_instead_of_becoming_no_password() {
    let modules = "modules: {web: {prober: http, http: {basic_auth: {username: u, password_file: blank}}}}";
    import(&[modules, &probe("web", "[a.test]")])
        .has_problems(&["module web: http.basic_auth.password_file: blank is empty"]);
}
