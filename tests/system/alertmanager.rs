//! The Alertmanager channel, against a real Alertmanager.

use serde_json::Value;

use crate::support::{
    Cluster, Server, eventually, fresh_ip,
    http::{Target, get},
};

#[test]
fn an_alert_fires_survives_a_failover_and_resolves() {
    let script = "exec prometheus-alertmanager --config.file config --storage.path . --web.listen-address @IP:9093 --cluster.listen-address=";
    let server = Server::start(script, "{route: {receiver: nobody}, receivers: [{name: nobody}]}", 9093);
    let firing = || -> Vec<Value> {
        serde_json::from_str(&get(&format!("{}:9093", server.ip), "/api/v2/alerts").unwrap().1).unwrap()
    };
    let mut cluster = Cluster::started(3);
    let target = Target::new();
    let replicas = format!("http://{}:9093,http://{}:9093", fresh_ip(), server.ip);
    cluster[0].qu(&format!("alert add alertmanager am --default --remind-every 1s --url {replicas}"));
    target.fail();
    cluster[0].qu(&format!(
        "check add http shop {} --interval 300ms --label app.io/team=db --annotation runbook=here",
        target.url
    ));
    eventually("it fires", || firing().len() == 1);
    let first = firing().remove(0);
    let found = ["/labels/alertname", "/labels/check", "/labels/app_io_team", "/annotations/runbook"];
    assert_eq!(found.map(|at| first.pointer(at).unwrap()), ["UptimeCheckDown", "shop", "db", "here"]);

    // Alertmanager identifies an alert by its labels, so editing the check's labels must not open a second alert.
    cluster[1].qu("check edit shop --label app.io/team=web");
    let master = cluster.master();
    cluster[master].kill();
    let ends = firing()[0]["endsAt"].clone();
    cluster.master();
    eventually("it is sent again", || firing()[0]["endsAt"] != ends);
    assert_eq!(firing().iter().map(|alert| &alert["fingerprint"]).collect::<Vec<_>>(), [&first["fingerprint"]]);
    target.recover();
    eventually("it resolves", || firing().is_empty());
}
