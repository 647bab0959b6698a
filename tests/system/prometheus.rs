//! The metrics, the rules and the dashboard, against a real Prometheus.

use std::{fs, process::Command};

use serde_json::{Value, json};

use crate::support::{
    Cluster, Node, Server, assert_contains, eventually,
    http::{Target, Webhook, get},
    kube::ROOT,
    run,
};

fn shipped(name: &str) -> String {
    fs::read_to_string(format!("{ROOT}/charts/quptime/monitoring/{name}")).unwrap()
}

fn start_prometheus(config: &str) -> Server {
    Server::start(
        "exec prometheus --config.file config --storage.tsdb.path data --web.listen-address @IP:9090",
        config,
        9090,
    )
}

/// The value of the first series in the result.
fn query(prometheus: &Server, expression: &str) -> Option<String> {
    let query: String = url::form_urlencoded::byte_serialize(expression.as_bytes()).collect();
    let (status, body) = get(&format!("{}:9090", prometheus.ip), &format!("/api/v1/query?query={query}")).unwrap();
    assert!([200, 503].contains(&status), "{expression}: {body}");
    serde_json::from_str::<Value>(&body).unwrap_or_default()["data"]["result"][0]["value"][1].as_str().map(String::from)
}

#[test]
fn the_dashboard_has_data_and_the_rules_fire() {
    let mut cluster = Cluster::started(3);
    let target = Target::new();
    let webhook = Webhook::new();
    let tls = Server::start("exec openssl s_server -accept @IP:4443 -cert cert.pem -key key.pem -quiet", "", 4443);
    cluster[0].qu(&format!("alert add discord chat --webhook {} --default", webhook.url));
    cluster[0].qu(&format!("check add tls secure {}:4443 --ca-file {} --interval 1s", tls.ip, tls.file("ca.pem")));
    cluster[0].qu(&format!("check add http '\"shop\\' {} --interval 200ms", target.url));
    target.fail();
    webhook.await_verbs(&["DOWN"]);
    let nodes: Vec<String> = cluster.iter().map(Node::http_address).collect();
    let config = format!(
        "global: {{scrape_interval: 1s, evaluation_interval: 1s}}\nrule_files: [{ROOT}/charts/quptime/monitoring/rules.yaml]\n\
         scrape_configs: [{{job_name: qu, static_configs: [{{targets: {nodes:?}}}]}}]"
    );
    let prometheus = start_prometheus(&config);
    let query = |expression: &str| query(&prometheus, expression);

    // The operator's series are tested with an operator.
    let dashboard: Value = serde_json::from_str(&shipped("dashboard.json")).unwrap();
    for target in dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap())
    {
        let expression = target["expr"].as_str().unwrap().replace("$job", "qu").replace("$check", ".*");
        eventually(&expression, || query(&expression).is_some() || expression.contains("qu_operator"));
    }
    let rules = shipped("rules.yaml");
    let names = rules.split(|it: char| !it.is_alphanumeric() && it != '_').filter(|word| word.starts_with("qu_"));
    names.filter(|name| !name.starts_with("qu_operator")).for_each(|name| assert!(query(name).is_some(), "{name}"));
    eventually("the delivery is counted", || {
        query("min(qu_alert_deliveries_total{result='sent'})").as_deref() == Some("1")
    });
    cluster.iter().for_each(|node| {
        drop(run(Command::new("promtool").args(["check", "metrics"]), &node.page("/metrics")).unwrap())
    });

    let await_alert = |name: &str| eventually(name, || query(&format!("ALERTS{{alertname='{name}'}}")).is_some());
    eventually("nothing is wrong", || query("ALERTS").is_none());
    webhook.respond_with([(500, ""); 100]);
    target.recover();
    await_alert("QuCannotDeliver");
    for alert in ["QuMemberIsSilent", "QuHasNoMaster", "QuIsGone"] {
        cluster.pop();
        await_alert(alert);
    }
}

#[test]
fn the_series_of_each_check_can_be_switched_off() {
    let mut node = Node::new("a");
    node.set("CHECK_METRICS", "false").start().qu("check add push backup");
    let metrics = node.page("/metrics");
    assert_contains(&metrics, "\nqu_checks{state=\"unknown\"} 1\n");
    assert!(!metrics.contains("backup") && !metrics.contains("qu_check_"));
}

#[test]
fn the_usual_rules_for_blackbox_exporter_fire_once_for_three_voters() {
    let mut cluster = Cluster::unstarted(3);
    cluster.iter_mut().for_each(|node| _ = node.set("BLACKBOX_METRICS", "true"));
    cluster.start();
    let target = Target::new();
    let tls = Server::start("exec openssl s_server -accept @IP:4443 -cert cert.pem -key key.pem -www", "", 4443);
    let with_login = target.url.replace("://", "://ann:hunter2@");
    cluster[0].qu(&format!(
        "check add http shop {with_login} --interval 200ms --label job=sites --label phase=x --label app.test/team=a"
    ));
    cluster[0].qu(&format!(
        "check add http secure https://{}:4443 --verify=false --interval 1s --annotation instance=secure.test",
        tls.ip
    ));

    let rules = [
        ("ProbeFailed", r#"probe_success{job="sites"} == 0"#),
        ("HttpFailure", "probe_http_status_code <= 199 or probe_http_status_code >= 400"),
        ("SlowProbe", "avg_over_time(probe_duration_seconds[1m]) > 0"),
        ("SlowHttp", r#"avg_over_time(probe_http_duration_seconds{phase="processing"}[1m]) > 0"#),
        (
            "CertificateExpires",
            "round((last_over_time(probe_ssl_earliest_cert_expiry[10m]) - time()) / 86400, 0.1) > 0",
        ),
    ];
    let rules = json!({ "groups": [{ "name": "g", "rules": rules.map(|(name, rule)| json!({ "alert": name, "expr": rule })) }] });
    fs::write(cluster[2].home.path().join("rules.yaml"), rules.to_string()).unwrap();
    let config = format!(
        "global: {{scrape_interval: 1s, evaluation_interval: 1s}}\nrule_files: [{}]\n\
         scrape_configs: [{{job_name: qu, honor_labels: true, static_configs: [{{targets: {:?}}}]}}]",
        cluster[2].home.path().join("rules.yaml").display(),
        Vec::from_iter(cluster.iter().map(Node::http_address)),
    );
    let prometheus = start_prometheus(&config);
    let await_value = |expression: &str, value: &str| {
        eventually(expression, || query(&prometheus, expression).as_deref() == Some(value));
    };
    await_value("sum(qu_has_master)", "3");
    await_value("sum(probe_success)", "2");
    await_value("count(probe_dns_lookup_time_seconds)", "2");
    await_value("count(ALERTS{alertname=~'Slow.*'})", "4");
    await_value("count(ALERTS{alertname='CertificateExpires', instance='secure.test'})", "1");
    assert_eq!(query(&prometheus, "ALERTS{alertname=~'.*Fail.*'}"), None);
    assert!(cluster.iter().all(|node| !node.page("/metrics").contains("hunter2")));

    target.fail();
    await_value("count(ALERTS{alertname=~'ProbeFailed|HttpFailure', app_test_team='a'})", "2");
    assert_eq!(cluster[0].master().as_deref(), Some("a"));
    cluster.remove(0);
    await_value("sum(qu_master{instance!=''}) + count(up == 0)", "2");
    target.recover();
    await_value("sum(probe_success)", "2");
}
