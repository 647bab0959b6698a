//! Statuses tell the truth, and tenants hear of their own mistakes.

use std::process::Command;

use crate::support::{
    Cluster, Node, assert_contains, eventually,
    http::{Target, Webhook},
    kube::{Kubernetes, ROOT, check, discord, operator, resource, secret},
    run,
};

#[test]
fn a_typo_or_a_failing_channel_reaches_the_tenant() {
    let api = Kubernetes::with_crds();
    let mut node = Node::new("a");
    node.set("CONCERN_DELAY", "3s").start().await_ready();
    let _operator = api.operator_for(&node);
    let platform = Webhook::new();
    let tenant = Webhook::new();
    let target = Target::new();
    node.qu(&format!("alert add discord platform --cluster-alerts --webhook {}", platform.url));
    let resources = [
        secret("default", &tenant.url, true),
        discord("default", "chat", "default: true"),
        check("default", "far", &target.url, "locations: [pariss]"),
        check("default", "home", &target.url, "dependsOn: [{name: db}]"),
    ];
    api.apply(&resources.concat());
    api.await_reason("uptimecheck far", "Ready", "LocationNotFound");
    api.await_reason("uptimecheck home", "Ready", "DependencyNotFound");
    api.await_field("uptimecheck home", ".status.state", "Up");
    api.await_field("events --field-selector involvedObject.name=home", ".items[*].reason", "DependencyNotFound");
    tenant.await_verbs(&["DOWN"]);
    assert_contains(&tenant.messages()[0], "no node probes from pariss");
    assert_eq!(platform.verbs(), [""; 0]);

    api.apply(
        &(check("default", "far", &target.url, "locations: [cluster]") + &check("default", "db", &target.url, "")),
    );
    api.kubectl("wait uptimechecks --all --for condition=Ready --timeout 90s");
    eventually("the problem ends", || tenant.messages().len() == 2);

    let broken = Target::new();
    broken.fail();
    let alert = resource("UptimeAlert", "default", "hook", &format!("webhook: {{url: '{}'}}", broken.url));
    api.apply(&(alert + &check("default", "down", &broken.url, "alertRefs: [{name: hook}]")));
    eventually("the tenant is told", || tenant.messages().concat().contains("alert default/hook is failing"));
    api.await_field("uptimecheck down", ".status.incident.notified[*]", "default/chat");

    api.kubectl("annotate uptimecheck home quptime.io/probe-request=1");
    eventually("the typo gets an Event", || {
        api.kubectl("get events").contains("did you mean `quptime.io/probe-requested`?")
    });
}

#[test]
fn a_resource_that_names_no_cron_job_or_no_check_is_not_ready() {
    let api = Kubernetes::with_crds();
    let node = Node::started("a");
    let _operator = operator(&node, &api.kubeconfig(), "--discovery");
    let groups = "title: A, groups: [{title: B, components: [{name: C, checkRefs: [{name: job}]}]}]";
    api.apply(&resource("UptimeStatusPage", "default", "status", groups));
    api.await_reason("uptimestatuspage status", "Ready", "CheckNotFound");
    api.apply(&resource("UptimeCheck", "default", "job", "type: push, push: {cronJob: backup, schedule: '@daily'}"));
    api.await_reason("uptimestatuspage status", "Ready", "InForce");
    api.await_reason("uptimecheck job", "Ready", "CronJobNotFound");
    api.kubectl("create cronjob backup --image none --schedule @daily");
    api.await_reason("uptimecheck job", "Ready", "InForce");
}

#[test]
fn without_a_master_no_status_stays_up() {
    let api = Kubernetes::with_crds();
    let mut cluster = Cluster::started(3);
    let _operator = api.operator_for(&cluster[0]);
    cluster[0].take_over();
    api.apply(&check("default", "home", &Target::new().url, ""));
    api.kubectl("annotate uptimecheck home quptime.io/probe-requested=1");
    api.await_field("uptimecheck home", ".status.lastProbeRequest.state", "Up");
    api.await_field("uptimecheck home", ".status.state", "Up");
    let answer = api.field("uptimecheck home", ".status.lastProbeRequest");

    cluster[1].kill();
    cluster[2].kill();
    api.await_reason("uptimecheck home", "Up", "NotMonitored");
    assert_eq!(api.field("uptimecheck home", ".status.state"), "Unknown");
    assert_contains(api.field("uptimecheck home", ".status.message"), "qu has had no master since 20");
    cluster[1].start();
    cluster[0].take_over();
    api.await_reason("uptimecheck home", "Up", "Up");
    assert_eq!(api.field("uptimecheck home", ".status.lastProbeRequest"), answer);
}

#[test]
fn with_the_crds_of_0_4_0_a_status_still_shows_an_outage() {
    let api = Kubernetes::start("api");
    let old = run(Command::new("git").args(["show", "5a1a140:manifests/qu.yaml"]).current_dir(ROOT), "").unwrap();
    api.kubectl("create namespace quptime");
    api.apply(&old);
    api.kubectl("wait --for condition=Established crd --all");
    let node = Node::started("a");
    let _operator = api.operator_for(&node);
    let target = Target::new();
    target.fail();
    api.apply(&check("default", "home", &target.url, ""));
    api.await_field("uptimecheck home", ".status.state", "Down");
    node.await_warning("the CRDs are older than the operator");
    api.kubectl("apply -f crds");
    api.await_field("uptimecheck home", ".status.incident.state", "Down");
    eventually("the warning ends", || !node.warnings().contains("CRDs"));
}
