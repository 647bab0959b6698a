//! The operator against a real API server.

mod requests;
mod status_pages;
mod statuses;

use rustix::process::{Signal, kill_process};

use crate::support::{
    Cluster, Node, Process, assert_contains, eventually,
    http::{Target, Webhook},
    kube::{Kubernetes, check, discord, operator, resource, secret},
    mailpit::Mailpit,
};

#[test]
fn from_kubectl_apply_to_one_voted_alert() {
    let api = Kubernetes::with_crds();
    let mail = Mailpit::start("");
    let target = Target::new();
    let webhook = Webhook::new();
    let mut cluster = Cluster::started(3);
    let _operators: Vec<_> = cluster.iter().map(|node| api.operator_for(node)).collect();
    cluster[1].qu(&format!("check add http by-hand {}", Target::new().url));

    api.kubectl("create namespace shop");
    let smtp = format!(
        "default: true, smtp: {{host: {}, port: 1025, starttls: false, from: qu@shop.test, to: [ops@shop.test]}}",
        mail.ip
    );
    let alerts = [
        secret("shop", &webhook.url, true),
        discord("shop", "chat", ""),
        resource("UptimeAlert", "shop", "mail", &smtp),
    ];
    api.apply(&(alerts.concat() + &check("shop", "home", &target.url, "alertRefs: [{name: chat}]")));
    let await_shown = |state: &str| {
        let row = || {
            api.kubectl("get uptimechecks -n shop --no-headers")
                .split_whitespace()
                .take(6)
                .collect::<Vec<_>>()
                .join(" ")
        };
        eventually(&format!("kubectl get shows {state}"), || {
            row() == format!("home http {} {state} True True", target.url)
        });
    };
    let assert_both_received = |verbs: &[&str]| {
        webhook.await_verbs(verbs);
        cluster[0].await_empty_outbox();
        target.await_more_probes(18);
        assert_eq!([webhook.verbs(), mail.verbs()], [verbs, verbs]);
    };
    let home = "uptimecheck home -n shop";
    await_shown("Up");
    assert_both_received(&[]);

    let unlucky = cluster[2].process.as_ref().unwrap().pid();
    target.fail_when(move |request| request.is_from_process(unlucky));
    api.await_field(home, ".status.votes[*].ok", "true true false");
    assert_both_received(&[]);
    await_shown("Up");

    target.fail();
    await_shown("Down");
    assert_both_received(&["DOWN"]);
    target.recover();
    await_shown("Up");
    assert_both_received(&["DOWN", "RECOVERED"]);
    assert_eq!(api.field("events -n shop --field-selector involvedObject.name=home", ".items[*].reason"), "Down Up");

    assert_contains(cluster[1].qu_error("check remove shop/home"), "kubectl edit uptimecheck home -n shop");
    api.kubectl(&format!("delete {home}"));
    eventually("the check is removed", || cluster[2].checks() == ["by-hand"]);
    cluster.await_converged();
    let file = cluster[0].read("cluster.yaml");
    assert!(cluster.iter().all(|node| node.read("cluster.yaml") == file));

    for node in cluster.iter_mut() {
        std::fs::remove_file(node.kill().path("cluster.yaml")).unwrap();
    }
    cluster.start();
    assert_eq!(cluster[1].read("cluster.yaml"), file);
    assert_contains(cluster[2].qu("alert list"), "shop/chat");
    cluster[0].await_state("by-hand", "up");

    // The operators have outlived their daemons, and follow the master.
    cluster[2].take_over();
    api.apply(&check("shop", "home", &target.url, ""));
    await_shown("Up");
    assert_eq!([webhook.verbs().len(), mail.verbs().len()], [2, 2]);
}

#[test]
fn the_operator_copes_with_bad_resources_secrets_and_outages() {
    let api = Kubernetes::with_crds();
    let node = Node::started("a");
    let target = Target::new();
    let first = Webhook::new();
    let second = Webhook::new();
    let mut operator = api.operator_for(&node);
    api.kubectl("create namespace shop");
    api.kubectl("create namespace bank");

    // The CRD schema rejects what it can detect.
    for (kind, spec, cause) in [
        ("UptimeCheck", "type: http, target: shop.test", "must start with http://"),
        ("UptimeCheck", "type: tcp, target: db.test", "host:port"),
        ("UptimeCheck", "type: icmp, target: db.test, http: {}", "need type: http"),
        ("UptimeCheck", "type: icmp, target: db.test, interval: 1y", "spec.interval"),
        ("UptimeCheck", "type: icmp, target: db.test, alertRefs: [{name: bank/chat}]", "spec.alertRefs[0].name"),
        ("UptimeAlert", "default: true", "exactly one channel"),
    ] {
        assert_contains(api.try_kubectl("apply -f -", &resource(kind, "shop", "bad", spec)).unwrap_err(), cause);
    }

    let weekly = "type: icmp, target: db.test, interval: 1w, gracePeriod: 1d12h";
    api.try_kubectl("apply --dry-run=server -f -", &resource("UptimeCheck", "shop", "weekly", weekly)).unwrap();

    for (channel, option) in [("webhook", "url"), ("deadman", "url"), ("alertmanager", "url"), ("ntfy", "topic")] {
        let spec = format!("{channel}: {{{option}SecretRef: {{name: hook, key: url}}}}");
        api.try_kubectl("apply --dry-run=server -f -", &resource("UptimeAlert", "shop", "hidden", &spec)).unwrap();
    }

    // An invalid resource that passes the schema blocks no other, and a default alert stays in its namespace.
    let home = "uptimecheck home -n shop";
    let chat = "uptimealert chat -n shop";
    let vault = "uptimecheck vault -n bank";
    api.apply(
        &[
            secret("shop", &first.url, false),
            discord("shop", "chat", "default: true"),
            check("shop", "home", &target.url, ""),
        ]
        .concat(),
    );
    api.apply(&(discord("bank", "broken", "") + &check("bank", "vault", &target.url, "")));
    api.await_reason(chat, "Ready", "SecretUnusable");
    api.await_reason(home, "Alerting", "NoAlert");
    api.apply(&secret("shop", &first.url, true));
    api.await_reason(home, "Alerting", "AlertsAttached");
    api.await_reason(vault, "Alerting", "NoAlert");
    let stalled = |count| format!("\nqu_operator_resources{{state=\"stalled\"}} {count}\n");
    eventually("only the bank's alert is stalled", || node.page("/metrics").contains(&stalled(1)));

    // A bad edit leaves the last good version running.
    api.apply(&check("shop", "home", &target.url, "timeout: 9h"));
    api.await_reason(home, "Stalled", "InvalidSpec");
    eventually("the operator reports it too", || node.page("/metrics").contains(&stalled(2)));
    node.await_warning("2 Kubernetes resources are not applied");
    assert_contains(node.page("/metrics"), "\nqu_operator_failing 0\n");
    assert_contains(node.qu("report --selector quptime.io/namespace=shop"), "shop/home");
    assert_contains(api.kubectl(&format!("get {home} -o wide")), "timeout 9h0m0s is out of range");
    first.respond_with([(500, ""); 50]);
    target.fail();
    api.await_reason(chat, "Delivering", "DeliveryFailing");

    // A changed Secret is followed, and nothing is written while nothing changes.
    api.apply(&(secret("shop", &second.url, true) + &check("shop", "home", &target.url, "")));
    second.await_verbs(&["DOWN"]);
    api.await_reason(chat, "Delivering", "NoFailures");
    api.kubectl(&format!("wait {home} --for condition=Ready --timeout 90s"));
    target.await_more_probes(12);
    let writes = || {
        api.kubectl("get --raw /metrics")
            .lines()
            .filter(|line| line.starts_with("apiserver_request_total") && line.contains("APPLY"))
            .collect::<String>()
    };
    let before = writes();
    assert_contains(&before, "uptimechecks");
    target.await_more_probes(20);
    assert_eq!(writes(), before);
    assert!(!(api.kubectl("get quptime,events -A -o yaml") + &node.log()).contains("hunter2"));

    // Without the API server, alerts go on and nothing is pruned, not even by an operator that starts then.
    kill_process(api.pid("apiserver"), Signal::STOP).unwrap();
    assert!(operator.terminate().success());
    operator = api.operator_for(&node);
    target.recover();
    second.await_verbs(&["DOWN", "RECOVERED"]);
    assert_eq!(node.checks().len(), 2);
    kill_process(api.pid("apiserver"), Signal::CONT).unwrap();
    api.await_field(home, ".status.state", "Up");

    // A resource that is deleted while the operator is stopped is removed when it starts again.
    drop(operator);
    api.kubectl(&format!("delete {vault}"));
    api.apply(&check("shop", "home", &target.url, "suspend: true"));
    let _operator = api.operator_for(&node);
    api.await_field(home, ".status.state", "Suspended");
    assert_eq!(node.checks(), ["shop/home"]);
}

#[test]
fn a_silence_applies_only_to_its_own_namespace() {
    let api = Kubernetes::with_crds();
    let node = Node::started("a");
    let target = Target::new();
    let webhook = Webhook::new();
    let _operator = api.operator_for(&node);
    for namespace in ["shop", "bank"] {
        api.kubectl(&format!("create namespace {namespace}"));
        let alert = secret(namespace, &webhook.url, true) + &discord(namespace, "chat", "default: true");
        let spare = resource("UptimeAlert", namespace, "spare", "webhook: {urlSecretRef: {name: hook, key: url}}");
        api.apply(&(alert + &spare + &check(namespace, "home", &target.url, "")));
        api.kubectl(&format!("wait uptimealert spare -n {namespace} --for condition=Ready --timeout 90s"));
        api.await_reason(&format!("uptimecheck home -n {namespace}"), "Alerting", "AlertsAttached");
    }
    let nightly = "all: true, window: {from: '22:00', to: '23:00', timeZone: Mars/Olympus}";
    api.apply(&resource("UptimeSilence", "bank", "nightly", nightly));
    api.await_reason("uptimesilence nightly -n bank", "Stalled", "InvalidSpec");
    api.apply(&resource("UptimeSilence", "shop", "deploy", "all: true, ends: '2999-01-01T00:00:00Z'"));
    api.kubectl("wait uptimesilence deploy -n shop --for condition=Active --timeout 90s");
    target.fail();
    api.await_field("uptimecheck home -n shop", ".status.state", "Down");
    webhook.await_verbs(&["DOWN"]);
    assert_contains(&webhook.messages()[0], "bank/home");

    // A silence from the command line also applies to checks that the operator manages.
    node.qu("silence add mine --check shop/home --for 1h");
    api.kubectl("delete uptimesilence deploy -n shop");
    eventually("the silence is removed", || !node.qu("silence list").contains("deploy"));
    target.await_more_probes(6);
    assert_eq!(webhook.verbs().len(), 1);
    node.qu("silence remove mine");
    webhook.await_verbs(&["DOWN", "DOWN"]);
}

#[track_caller]
fn await_metric(node: &Node, line: &str) {
    eventually(&format!("the metrics have {line}"), || node.page("/metrics").contains(&format!("\n{line}\n")));
}

#[test]
fn the_operator_syncs_what_it_can_see_and_reports_the_rest() {
    let api = Kubernetes::start("api");
    let mut node = Node::new("a");
    node.set("CONCERN_DELAY", "3s").start().await_ready();
    let target = Target::new();
    let admins = Webhook::new();
    node.qu(&format!("alert add discord admins --cluster-alerts --webhook {}", admins.url));
    let grant = |resources: &str, verbs: &str| {
        api.apply(&format!(
            "---\n{{apiVersion: rbac.authorization.k8s.io/v1, kind: ClusterRole, metadata: {{name: qu}}, rules: [
              {{apiGroups: [''], resources: [namespaces], verbs: [list, watch]}},
              {{apiGroups: [quptime.io], resources: [{resources}], verbs: [{verbs}]}}]}}"
        ));
    };
    api.kubectl("apply -f crds/uptimechecks.yaml -f crds/uptimealerts.yaml");
    api.kubectl("wait --for condition=Established crd --all");
    api.kubectl("create serviceaccount qu");
    api.kubectl("create clusterrolebinding qu --clusterrole qu --serviceaccount default:qu");
    grant("'*'", "list, watch, patch");
    let kubeconfig = api.kubeconfig_of_pods("default");
    let mut running = operator(&node, &kubeconfig, "");

    // A missing CRD blocks no other kind, and is picked up once it is installed.
    api.apply(&check("default", "home", &target.url, ""));
    api.await_field("uptimecheck home", ".status.state", "Up");
    node.await_warning("cannot watch uptimesilences, so changes to them are not synced: the CRD is not installed");
    await_metric(&node, "qu_operator_failing 1");
    admins.await_verbs(&["DOWN"]);
    assert_contains(&admins.messages()[0], "Kubernetes resources are not synced");
    api.kubectl("apply -f crds/uptimesilences.yaml");
    api.kubectl("wait --for condition=Established crd --all");
    api.apply(&resource("UptimeSilence", "default", "deploy", "all: true, ends: '2999-01-01T00:00:00Z'"));
    api.await_reason("uptimesilence deploy", "Ready", "InForce");
    await_metric(&node, "qu_operator_failing 0");
    admins.await_verbs(&["DOWN", "RECOVERED"]);
    assert!(!node.warnings().contains("operator"), "{}", node.warnings());

    // Items of a kind that the operator may not list are kept, while the rest is synced and pruned.
    drop(running);
    grant("uptimechecks, uptimealerts", "list, watch");
    api.kubectl("delete uptimecheck home");
    api.apply(&check("default", "cart", &target.url, ""));
    running = operator(&node, &kubeconfig, "");
    eventually("only the new check is left", || node.checks() == ["default/cart"]);
    node.await_warning("cannot watch uptimesilences, so changes to them are not synced: forbidden");
    node.await_warning("cannot write statuses");
    assert_contains(node.qu("silence list"), "default/deploy");

    // Lists that succeed do not hide watches that are refused.
    drop(running);
    grant("'*'", "list, patch");
    running = operator(&node, &kubeconfig, "");
    node.await_warning(
        "cannot watch uptimealerts, uptimechecks, uptimesilences, so changes to them are not synced: forbidden",
    );
    await_metric(&node, "qu_operator_failing 1");
    grant("'*'", "list, watch, patch");
    await_metric(&node, "qu_operator_failing 0");

    // An API server that hangs is noticed by a watch that was already open, and by a first list.
    kill_process(api.pid("apiserver"), Signal::STOP).unwrap();
    let starting = Node::started("b");
    let _starting_operator = operator(&starting, &kubeconfig, "");
    for node in [&starting, &node] {
        node.await_warning("the API server is not responding");
        await_metric(node, "qu_operator_failing 1");
    }
    kill_process(api.pid("apiserver"), Signal::CONT).unwrap();
    await_metric(&node, "qu_operator_failing 0");
    assert_eq!(node.checks(), ["default/cart"]);
    drop(running);
}

#[test]
fn a_dropped_namespace_is_still_probed_and_reported_until_it_is_pruned() {
    let api = Kubernetes::with_crds();
    let cluster = Cluster::started(3);
    let target = Target::new();
    let own = Webhook::new();
    let shared = Webhook::new();
    let operators = |flags: &str| Vec::from_iter(cluster.iter().map(|node| operator(node, &api.kubeconfig(), flags)));
    let running = operators("--namespace default,shop");
    api.kubectl("create namespace shop");
    let resources = [
        secret("default", &shared.url, true),
        discord("default", "platform", "default: true, namespaceSelector: {}"),
        secret("shop", &own.url, true),
        discord("shop", "chat", "default: true"),
        resource("UptimeSilence", "shop", "other", "checkRefs: [{name: other}], ends: '2999-01-01T00:00:00Z'"),
        check("shop", "home", &target.url, ""),
    ];
    api.apply(&resources.concat());
    api.kubectl("wait quptime --all -A --for condition=Ready --timeout 90s");
    api.await_field("uptimecheck home -n shop", ".status.state", "Up");
    assert_contains(cluster[0].qu_error("operator prune shop"), "not reported as unwatched");

    drop(running);
    let running = operators("--namespace default");
    api.apply(&check("default", "kept", &Target::new().url, "suspend: true"));
    api.await_reason("uptimecheck kept", "Ready", "InForce");
    assert_contains(cluster[0].qu("check list"), "shop/home");
    for node in cluster.iter() {
        node.await_warning(
            "(checks: 1, alerts: 1, silences: 1); watch it again, or remove them with `qu operator prune shop`",
        );
    }
    let (leaders, followers): (Vec<_>, Vec<_>) =
        cluster.iter().partition(|node| node.master().as_ref() == Some(&node.id));
    await_metric(leaders[0], "qu_operator_failing 1");
    api.await_reason("uptimecheck home -n shop", "Ready", "NotWatched");
    assert_eq!(api.field("uptimecheck home -n shop", ".status.state"), "Unknown");
    target.fail();
    own.await_verbs(&["DOWN"]);
    shared.await_verbs(&["DOWN"]);

    // Watching it again changes nothing but the statuses.
    drop(running);
    let version = cluster[0].version();
    let running = operators("--namespace default,shop");
    api.await_field("uptimecheck home -n shop", ".status.state", "Down");
    eventually("the warning ends", || !followers[0].warnings().contains("operator"));
    assert_eq!(cluster[0].version(), version);

    drop(running);
    let running = operators("--namespace default");
    followers[0].await_warning("qu operator prune shop");
    let items = "- check shop/home\n- alert shop/chat\n- silence shop/other\n";
    assert_contains(followers[0].qu("operator prune shop --dry-run"), items);
    assert_eq!(cluster[0].version(), version);
    assert_contains(followers[0].qu("operator prune shop"), items);
    eventually("the warning ends", || !followers[0].warnings().contains("operator"));
    assert_eq!(leaders[0].checks(), ["default/kept"]);
    assert_contains(leaders[0].qu_error("operator prune shop"), "no check, alert or silence");

    drop(running);
    followers[0]
        .await_warning("no operator reports to the master, so the Kubernetes resources in default are not synced");
}

#[test]
fn a_recreated_resource_keeps_its_history_and_an_objective_is_a_number_or_text() {
    let api = Kubernetes::with_crds();
    let node = Node::started("a");
    let _operator = api.operator_for(&node);
    let target = Target::new();
    let manifest = |objective: &str| check("default", "home", &target.url, &format!("objective: {objective}"));
    for invalid in ["100", "0.999", "high"] {
        assert_contains(api.try_kubectl("apply -f -", &manifest(invalid)).unwrap_err(), "spec.objective");
    }
    target.fail();
    for (written, objective, incidents) in [("99.95", 99.95, 1), ("'99.9%'", 99.9, 2), ("99", 99.0, 3)] {
        api.apply(&manifest(written));
        api.await_field("uptimecheck home -n default", ".status.state", "Down");
        let history = node.json("check history default/home");
        assert_eq!((history["objective"].as_f64(), &history["incident_count"]), (Some(objective), &incidents.into()));
        api.kubectl("delete uptimecheck home -n default");
        eventually("the check is removed", || node.checks().is_empty());
    }
}

#[test]
fn a_second_outage_gets_an_event_with_its_own_text() {
    let api = Kubernetes::with_crds();
    let node = Node::started("a");
    let _operator = api.operator_for(&node);
    let target = Target::new();
    for (expected, state) in [(200, "Up"), (201, "Down"), (200, "Up"), (202, "Down")] {
        api.apply(&check("default", "home", &target.url, &format!("http: {{expectStatus: {expected}}}")));
        api.await_field("uptimecheck home", ".status.state", state);
    }
    api.await_field("events --field-selector involvedObject.name=home", ".items[*].reason", "Down Up Down");
}

#[test]
fn the_operator_runs_with_https_proxy_set() {
    let api = Kubernetes::with_crds();
    let node = Node::started("a");
    // Nothing listens at the proxy's address, and kubectl never uses a proxy for a loopback address.
    let mut command = node.command("operator");
    command.env("KUBECONFIG", api.kubeconfig()).env("HTTPS_PROXY", format!("http://{}:3128", node.ip));
    let _operator = Process::spawn(&mut command, &node.home.path().join("log"));
    api.apply(&check("default", "home", &Target::new().url, ""));
    api.await_reason("uptimecheck home", "Ready", "InForce");
}
