//! What tenants ask for by annotation, and `kubectl qu`.

use std::sync::{
    Arc, Barrier,
    atomic::{AtomicUsize, Ordering},
};

use rustix::process::Signal;

use crate::support::{
    Cluster, Node, assert_contains, eventually,
    http::{Target, Webhook, serve},
    kube::{Kubernetes, check, discord, resource, secret},
    loopback_listener,
};

const HOME: &str = "uptimecheck home -n shop";
const CHAT: &str = "uptimealert chat -n shop";

/// An API server with the CRDs and the aggregated roles.
fn with_chart() -> Kubernetes {
    let api = Kubernetes::start("api");
    api.kubectl("apply -k manifests");
    api.kubectl("wait --for condition=Established crd --all");
    api
}

#[test]
fn a_tenant_probes_acknowledges_tests_and_silences_with_kubectl_alone() {
    let api = with_chart();
    let node = Node::started("a");
    let _operator = api.operator_for(&node);
    let tenant = api.tenant("shop");
    let target = Target::new();
    let webhook = Webhook::new();
    tenant.apply(&(secret("shop", &webhook.url, true) + &discord("shop", "chat", "default: true")));
    api.await_reason(CHAT, "Delivering", "NothingSent");
    webhook.respond_with([(404, "")]);
    assert_contains(tenant.try_kubectl("qu test chat", "").unwrap_err(), "was not sent");
    api.await_reason(CHAT, "Delivering", "TestFailed");
    assert_contains(tenant.kubectl("qu test uptimealert/chat"), "sent a test notification");
    api.await_reason(CHAT, "Delivering", "NoFailures");

    // The check is probed once an hour, so its condition still passes what the gate stops.
    tenant.apply(&check("shop", "home", &target.url, "retryInterval: 1s").replace("500ms", "1h"));
    assert_contains(tenant.kubectl("qu probe home"), "home is up: 1/1 OK");
    assert_contains(tenant.try_kubectl("qu ack home", "").unwrap_err(), "no open incident");
    let silence = tenant.kubectl("qu silence home --for 1h --comment deploy");
    api.await_reason(HOME, "Alerting", "Silenced");
    target.fail();
    tenant.kubectl("wait uptimecheck/home --for condition=Up --timeout 90s");
    assert_eq!(tenant.command("qu probe home").output().unwrap().status.code(), Some(2));
    api.await_field(HOME, ".status.incident['.state','.reason','.acknowledged','.notified']", "Down status false");

    tenant.kubectl(&format!("delete {silence}"));
    api.await_reason(HOME, "Alerting", "AlertsAttached");
    api.await_field(HOME, ".status.incident.notified[*]", "shop/chat");
    tenant.kubectl("qu ack home");
    assert_contains(tenant.kubectl("qu unack home"), "no acknowledgement is left on incident");
    api.await_field(HOME, ".status.incident.acknowledged", "false");
    assert_contains(tenant.kubectl("qu ack home --for 4h --note reverting"), "acknowledged incident");
    api.await_field(HOME, ".status.incident.acknowledged", "true");
    let explained = tenant.kubectl("qu explain home");
    for part in [
        "home is down: 0/1 OK, status 503",
        "notified      shop/chat",
        "reverting (system:serviceaccount:shop:dev",
        "until 20",
    ] {
        assert_contains(&explained, part);
    }

    let id = api.field(HOME, ".status.incident.id");
    target.recover();
    tenant.kubectl("qu probe home --wait 1m");
    api.await_field(HOME, ".status.recentIncidents[*].id", &id);
    assert_eq!(api.field(HOME, ".status.incident"), "");
    assert_contains(tenant.kubectl("qu explain home"), &format!("{id}  down"));

    tenant.apply(&check("shop", "home", &target.url, "timeout: 9h"));
    assert_contains(
        tenant.command("qu probe home").output().map(|it| String::from_utf8(it.stdout).unwrap()).unwrap(),
        "the spec is not applied",
    );
    assert_contains(tenant.try_kubectl("qu probe home -n quptime", "").unwrap_err(), "forbidden");
    assert_contains(tenant.try_kubectl("qu silence hmoe --for 1h", "").unwrap_err(), "\"hmoe\" not found");

    // A silence that has ended makes room for the next.
    let short = tenant.kubectl("qu silence --all --for 5s");
    api.await_reason(&format!("{short} -n shop"), "Active", "Ended");
    let next = tenant.kubectl("qu silence --all --for 1h");
    assert_eq!(format!("uptimesilence/{}\n", api.field("uptimesilences -n shop", ".items[*].metadata.name")), next);
}

#[test]
fn a_request_is_carried_out_once_across_a_failover() {
    let api = with_chart();
    let cluster = Cluster::started(3);
    let _operators: Vec<_> = cluster.iter().map(|node| api.operator_for(node)).collect();
    let tenant = api.tenant("shop");
    let target = Target::new();
    let webhook = Webhook::new();
    let hand_over = || {
        let before = cluster.master();
        eventually("another node is the master", || {
            cluster[before].try_qu("cluster stepdown").is_ok() || cluster.master() != before
        });
    };
    // This receiver holds the test notification until the master has changed.
    let gate = Arc::new(Barrier::new(2));
    let received = Arc::new(AtomicUsize::new(0));
    let slow = serve(loopback_listener(), {
        let (gate, received) = (gate.clone(), received.clone());
        move |_| {
            received.fetch_add(1, Ordering::SeqCst);
            gate.wait();
            (200, String::new())
        }
    });
    let alerts = discord("shop", "chat", "default: true")
        + &resource("UptimeAlert", "shop", "slow", &format!("webhook: {{url: 'http://{slow}/'}}"));
    target.fail();
    tenant.apply(&(secret("shop", &webhook.url, true) + &alerts + &check("shop", "home", &target.url, "")));
    webhook.await_verbs(&["DOWN"]);
    tenant.kubectl("annotate uptimealert --all quptime.io/test-requested=1");
    tenant.kubectl("annotate uptimecheck home quptime.io/acknowledge=mine quptime.io/probe-requested=1");
    api.await_field(CHAT, ".status.lastTestRequest['.id','.delivered']", "1 true");
    api.await_field(HOME, ".status.lastProbeRequest.state", "Down");
    api.await_field(HOME, ".status.incident.acknowledged", "true");
    let probed = api.field(HOME, ".status.lastProbeRequest");
    eventually("the slow test is under way", || received.load(Ordering::SeqCst) == 1);
    cluster[0].qu("unack shop/home");
    api.await_field(HOME, ".status.incident.acknowledged", "false");

    hand_over();
    api.await_field("uptimealert slow -n shop", ".status.lastTestRequest['.id','.delivered']", "1 false");
    gate.wait();
    target.await_more_probes(18);
    assert_eq!(api.field(HOME, ".status.lastProbeRequest"), probed);
    assert_eq!(api.field(HOME, ".status.incident.acknowledged"), "false");
    assert_eq!(
        (received.load(Ordering::SeqCst), webhook.messages().iter().filter(|text| text.contains("test alert")).count()),
        (1, 1)
    );
}

#[test]
fn an_acknowledgement_that_waits_for_the_operator_spares_a_later_incident() {
    let api = Kubernetes::with_crds();
    let node = Node::started("a");
    let operator = api.operator_for(&node);
    let target = Target::new();
    target.fail();
    api.apply(&check("default", "home", &target.url, "successThreshold: 3"));
    api.await_field("uptimecheck home", ".status.incident.acknowledged", "false");
    operator.signal(Signal::STOP);
    api.kubectl("annotate uptimecheck home quptime.io/acknowledge=first");
    target.recover();
    node.await_state("default/home", "up");
    target.fail();
    node.await_state("default/home", "down");
    operator.signal(Signal::CONT);
    api.await_field("uptimecheck home", ".status.lastAcknowledgeRequest['.id','.acknowledged']", "first false");
    assert_eq!(node.check("default/home")["acknowledged"], false);
}

#[test]
fn a_misspelt_request_is_answered_once_it_is_corrected() {
    let api = Kubernetes::with_crds();
    let node = Node::started("a");
    let _operator = api.operator_for(&node);
    let target = Target::new();
    api.apply(&check("default", "home", &target.url, ""));
    api.kubectl("annotate uptimecheck home quptime.io/probe-request=1");
    api.await_field("uptimecheck home", ".status.state", "Up");
    api.kubectl("annotate uptimecheck home quptime.io/probe-request- quptime.io/probe-requested=1");
    api.await_field("uptimecheck home", ".status.lastProbeRequest.id", "1");
}

#[test]
fn tests_beyond_the_limit_of_a_namespace_wait_and_delay_no_other() {
    let api = Kubernetes::with_crds();
    let node = Node::started("a");
    let _operator = api.operator_for(&node);
    let busy = Webhook::new();
    let other = Webhook::new();
    api.kubectl("create namespace bank");
    let alerts: String = (0..30).map(|number| discord("default", &format!("chat-{number}"), "")).collect();
    api.apply(
        &(secret("default", &busy.url, true)
            + &alerts
            + &secret("bank", &other.url, true)
            + &discord("bank", "chat", "")),
    );
    api.kubectl("wait uptimealerts --all -A --for condition=Ready --timeout 90s");
    api.kubectl("annotate uptimealerts --all quptime.io/test-requested=1");
    api.kubectl("annotate uptimealert chat -n bank quptime.io/test-requested=1");
    api.await_field("uptimealert chat -n bank", ".status.lastTestRequest.delivered", "true");
    assert!(busy.messages().len() < 30);
    eventually("more than the burst are sent", || busy.messages().len() > 5);
}
