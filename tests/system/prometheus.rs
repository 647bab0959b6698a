//! The metrics, the rules and the dashboard, against a real Prometheus.

use std::{fs, process::Command};

use serde_json::Value;

use crate::support::{
    Cluster, Node, Server, assert_contains, eventually,
    http::{Target, Webhook, get},
    kube::ROOT,
    run,
};

fn shipped(name: &str) -> String {
    fs::read_to_string(format!("{ROOT}/charts/quptime/monitoring/{name}")).unwrap()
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
    let prometheus = Server::start(
        "exec prometheus --config.file config --storage.tsdb.path data --web.listen-address @IP:9090",
        &config,
        9090,
    );
    let query = |expression: &str| {
        let query: String = url::form_urlencoded::byte_serialize(expression.as_bytes()).collect();
        let (status, body) = get(&format!("{}:9090", prometheus.ip), &format!("/api/v1/query?query={query}")).unwrap();
        assert!([200, 503].contains(&status), "{expression}: {body}");
        serde_json::from_str::<Value>(&body).unwrap_or_default()["data"]["result"][0]["value"][1]
            .as_str()
            .map(String::from)
    };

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
