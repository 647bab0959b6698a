//! The image and the chart on real pods. `tests/run` builds the image, and runs this apart from the other tests.

mod tenants;

use std::{
    net::{Ipv4Addr, TcpListener},
    process::Command,
    thread,
};

use parking_lot::Mutex;
use serde_json::Value;

use crate::support::{
    Node, assert_contains, eventually,
    http::{Target, Webhook},
    kube::{Kubernetes, ROOT, check, discord, resource, secret},
    netns::listen_inside,
    run, under_test,
};

/// Where pods reach the node's own network namespace.
const HOST: Ipv4Addr = Ipv4Addr::new(10, 244, 0, 1);
const HOME: &str = "uptimecheck home -n shop";
/// The commit of release 0.4.0.
const RELEASE_COMMIT: &str = "5a1a140";

/// Allows one Kubernetes node at a time, because two would starve each other's pods of CPU.
static ONE_NODE: Mutex<()> = Mutex::new(());

fn image() -> String {
    under_test("IMAGE", "target/image/dev.tar")
}

fn chart() -> String {
    under_test("CHART", "charts/quptime")
}

/// The chart, installed on a Kubernetes node.
struct Install(Kubernetes);

impl Install {
    fn listener(&self) -> TcpListener {
        listen_inside(self.0.pid("node").as_raw_pid() as u32, HOST)
    }

    fn load(&self, image: &str) {
        run(&mut self.0.local_k8s(&format!("load {image}")), "").unwrap();
    }

    fn try_qu(&self, pod: usize, line: &str) -> Result<String, String> {
        self.0.try_kubectl(&format!("exec -n quptime qu-{pod} -- qu {line}"), "")
    }

    fn json(&self, pod: usize, line: &str) -> Value {
        self.try_qu(pod, &format!("{line} -o json")).map_or(Value::Null, |json| serde_json::from_str(&json).unwrap())
    }

    fn upgrade(&self, values: &str) -> Result<String, String> {
        self.0.helm(&format!("upgrade qu {} -n quptime --reset-then-reuse-values --set {values}", chart()))
    }

    /// Waits until `pods` pods are up to date and ready, and the members are exactly those pods plus `others` outside
    /// nodes.
    #[track_caller]
    fn await_voters(&self, pods: usize, others: usize) {
        self.0.kubectl("rollout status -n quptime statefulset qu --timeout 5m");
        eventually(&format!("{pods} pods vote"), || {
            let status = self.json(0, "node list");
            let peers = status["peers"].as_array().cloned().unwrap_or_default();
            let is_settled = status["master"].is_string() && status["quorum_size"] == (pods + others) / 2 + 1;
            is_settled
                && peers.len() == pods + others
                && peers.iter().all(|peer| peer["live"] == true && peer["voter"] == true)
        });
        eventually("no other pod is left", || {
            self.0.field("pods -n quptime", ".items[*].metadata.name").split(' ').count() == pods
        });
    }

    fn scale(&self, pods: usize) {
        self.upgrade(&format!("replicas={pods}")).unwrap();
        self.await_voters(pods, 0);
    }

    fn delete_with_volumes(&self, pods: &[usize]) {
        let names = |prefix: &str| pods.iter().map(|pod| format!("{prefix}qu-{pod} ")).collect::<String>();
        self.0.kubectl(&format!("delete -n quptime pvc {} --wait=false", names("data-")));
        self.0.kubectl(&format!("delete -n quptime pod {}", names("")));
    }

    fn await_empty_outbox(&self) {
        eventually("the outbox is empty", || {
            let alerts = self.json(0, "alert list");
            alerts.as_array().is_some_and(|all| !all.is_empty() && all.iter().all(|alert| alert["pending"] == 0))
        });
    }
}

#[test]
fn workers_get_a_credential_and_share_the_checks() {
    let _guard = ONE_NODE.lock();
    let install = Install(Kubernetes::start("node"));
    let api = &install.0;
    let target = Target::on(install.listener());
    install.load(&image());
    api.kubectl("create namespace quptime");
    api.kubectl("label namespace quptime pod-security.kubernetes.io/enforce=restricted");
    api.helm(&format!("install qu {} -n quptime --set replicas=1,workers.enabled=true,workers.replicas=2", chart()))
        .unwrap();
    api.kubectl("rollout status -n quptime deployment qu-workers --timeout 5m");
    let names = Vec::from_iter((0..40).map(|number| format!("c{number}")));
    api.apply(
        &names
            .iter()
            .map(|name| check("default", name, &target.url, "timeout: 5s").replace("500ms", "2s"))
            .collect::<String>(),
    );
    let await_all =
        |state: &str| api.await_field("uptimechecks", ".items[*].status.state", &vec![state; names.len()].join(" "));
    await_all("Up");

    eventually("three nodes confirm a check", || install.json(0, "check probe default/c0")["total"] == 3);
    assert_eq!(install.json(0, "check explain default/c0")["probers"].as_array().unwrap().len(), 1);
    target.fail();
    await_all("Down");

    api.kubectl("scale -n quptime deployment qu-workers --replicas 1");
    eventually("the worker that left loses its vote", || {
        install.json(0, "check explain default/c0")["results"].as_array().is_some_and(|results| results.len() == 2)
    });
    target.recover();
    await_all("Up");

    let credential = || api.field("secret qu-workers -n quptime", ".data.credential");
    let first = credential();
    install.try_qu(0, "enroll revoke qu-workers").unwrap();
    eventually("the credential is replaced", || credential() != first);
    install.upgrade("workers.autoscaling.enabled=true").unwrap();
    assert_eq!(api.field("hpa qu-workers -n quptime", ".spec.minReplicas"), "2");
    assert_eq!(install.json(0, "enroll list").as_array().unwrap().len(), 1);
}

#[test]
fn an_install_survives_restarts_upgrades_scaling_recovery_and_reinstallation() {
    let _guard = ONE_NODE.lock();
    let install = Install(Kubernetes::start("node"));
    let api = &install.0;
    let target = Target::on(install.listener());
    let webhook = Webhook::on(install.listener());
    install.load(&image());
    for namespace in ["quptime", "shop"] {
        api.kubectl(&format!("create namespace {namespace}"));
    }
    api.kubectl("label namespace quptime default pod-security.kubernetes.io/enforce=restricted");
    api.kubectl("label nodes --all topology.kubernetes.io/zone=here");
    api.helm(&format!("install qu {} -n quptime", chart())).unwrap();
    install.await_voters(3, 0);
    api.helm("test qu -n quptime").unwrap();
    // The manual's command for exposing the cluster to probe nodes.
    api.kubectl("expose service qu -n quptime --name qu-probes --type LoadBalancer --port 9901 --target-port peer");
    api.await_field("endpoints qu-probes -n quptime", ".subsets[*].ports[*].port", "9901");
    api.kubectl("delete service qu-probes -n quptime");

    let others = [
        resource("UptimeCheck", "shop", "by-short-name", "type: tcp, target: 'kubernetes.default:443', interval: 5s"),
        resource("UptimeCheck", "shop", "ping", &format!("type: icmp, target: {HOST}, interval: 5s")),
        check("shop", "home", &target.url, "timeout: 5s").replace("500ms", "1s"),
        resource(
            "UptimeCheck",
            "shop",
            "peek",
            "type: http, target: 'http://qu.quptime.svc:9902/status', http: {expectStatus: 401}",
        ),
    ];
    api.apply(&(secret("shop", &webhook.url, true) + &discord("shop", "chat", "default: true") + &others.concat()));
    api.await_field("uptimechecks -n shop", ".items[*].status.state", "Up Up Up Up");
    // These two would fail along with the pods and the API server of a busy machine.
    api.kubectl("delete uptimecheck -n shop peek by-short-name");
    eventually("the shared zone is named", || {
        install.try_qu(0, "status").unwrap().contains("qu-0, qu-1, qu-2 share the zone here")
    });
    assert_contains(install.try_qu(0, "status").unwrap(), "qu-0, qu-1, qu-2 share the host");

    one_outage_outlasts_deletions_upgrades_and_scaling(&install, &target, &webhook);
    a_sidecar_checks_its_own_localhost(&install);
    a_lost_majority_is_recovered_with_a_chart_value(&install);
    scaling_to_one_is_refused_until_members_are_removed(&install);
    a_host_outside_joins(&install);

    let cluster_id = install.json(0, "node list")["cluster_id"].take();
    api.helm("uninstall qu -n quptime --wait").unwrap();
    api.kubectl("delete namespace shop --timeout 90s");
    api.helm(&format!("install qu {} -n quptime --set replicas=1", chart())).unwrap();
    install.await_voters(1, 0);
    assert_eq!(install.json(0, "node list")["cluster_id"], cluster_id);
    api.helm("uninstall qu -n quptime --wait").unwrap();
    api.kubectl("delete namespace quptime --timeout 90s");
    assert_eq!(webhook.verbs(), ["DOWN", "RECOVERED"]);
}

fn one_outage_outlasts_deletions_upgrades_and_scaling(install: &Install, target: &Target, webhook: &Webhook) {
    let api = &install.0;
    target.fail();
    webhook.await_verbs(&["DOWN"]);
    api.kubectl(&format!("delete pod -n quptime {}", install.json(0, "node list")["master"].as_str().unwrap()));
    install.await_voters(3, 0);

    install.upgrade("log.format=json").unwrap();
    install.await_voters(3, 0);
    assert!(api.kubectl("logs -n quptime qu-0").starts_with('{'));

    [5, 3, 5].into_iter().for_each(|pods| install.scale(pods));
    assert_contains(api.kubectl("logs -n quptime qu-4"), "rejoining with an empty store");
    install.delete_with_volumes(&[0]);
    install.await_voters(5, 0);
    assert_contains(api.kubectl("logs -n quptime qu-0"), "joined cluster");

    assert_eq!((api.field(HOME, ".status.state"), webhook.verbs()), ("Down".into(), vec!["DOWN"]));
    target.recover();
    api.await_field(HOME, ".status.state", "Up");
    webhook.await_verbs(&["DOWN", "RECOVERED"]);
    install.await_empty_outbox();
    install.scale(3);
}

fn a_sidecar_checks_its_own_localhost(install: &Install) {
    let api = &install.0;
    let credential = install.try_qu(0, "enroll create --role probe --location default/web").unwrap();
    api.try_kubectl("create secret generic qu-probe --from-file credential=/dev/stdin", &credential).unwrap();
    api.kubectl("apply -f manifests/examples/sidecar.yaml");
    api.await_field("uptimecheck web-inside", ".status.state", "Up");
    assert!(api.field("uptimecheck web-inside", ".status.votes[*].node").ends_with("@default/web"));
    api.kubectl("delete -f manifests/examples/sidecar.yaml");
}

fn a_lost_majority_is_recovered_with_a_chart_value(install: &Install) {
    let api = &install.0;
    let lost = install.json(2, "node list")["cluster_id"].take();
    install.delete_with_volumes(&[0, 1]);
    eventually("quorum is lost", || install.json(2, "node list")["quorum"] == false);
    assert_contains(
        install.upgrade(&format!("recover=qu-2:{}", lost.as_str().unwrap())).unwrap(),
        "kubectl delete pod -n quptime qu-2",
    );
    api.kubectl("delete pod -n quptime qu-2");
    install.await_voters(3, 0);
    assert_ne!(install.json(0, "node list")["cluster_id"], lost);
    assert_contains(install.try_qu(0, "check list").unwrap(), "shop/home");
}

fn scaling_to_one_is_refused_until_members_are_removed(install: &Install) {
    assert_contains(install.upgrade("replicas=1").unwrap_err(), "qu node remove POD");
    for pod in ["qu-2", "qu-1"] {
        install.try_qu(0, &format!("node remove {pod}")).unwrap();
    }
    install.upgrade("replicas=1,scaleGuard.membersRemoved=true").unwrap();
    install.await_voters(1, 0);
}

fn a_host_outside_joins(install: &Install) {
    let api = &install.0;
    install
        .upgrade(&format!(
            "external.serviceType=NodePort,external.pods[0].address={HOST}:30901,external.pods[0].nodePort=30901"
        ))
        .unwrap();
    install.await_voters(1, 0);

    let mut outsider = Node::new("outsider");
    outsider.wrapper =
        ["nsenter", "--net", "--target", &api.pid("node").as_raw_pid().to_string()].map(String::from).into();
    let secret = install.try_qu(0, "cluster secret show").unwrap();
    outsider.move_to(HOST).set("JOIN", format!("{HOST}:30901")).set("CLUSTER_SECRET", secret).start();
    install.await_voters(1, 1);
    outsider.await_state("shop/home", "up");
    assert_contains(outsider.qu("node list"), &format!("{HOST}:30901"));
    install.try_qu(0, "node remove outsider").unwrap();
}

#[test]
fn an_upgrade_from_0_4_0_and_its_rollback_lose_no_write_and_repeat_no_alert() {
    let _guard = ONE_NODE.lock();
    let release = tempfile::tempdir().unwrap();
    let dir = release.path().display();
    let script = format!(
        "git archive {RELEASE_COMMIT} charts | tar -x -C {dir}; tests/build-image --from $(tests/build-release) {dir}/qu.tar"
    );
    run(Command::new("bash").args(["-eo", "pipefail", "-c", &script]).current_dir(ROOT), "").unwrap();

    let install = Install(Kubernetes::start("node"));
    let api = &install.0;
    install.load(&format!("{dir}/qu.tar"));
    install.load(&image());
    api.helm(&format!("install qu {dir}/charts/quptime -n quptime --create-namespace")).unwrap();
    // One outage lasts through every rollout, and another begins or ends in the middle of each.
    let [(lasting, lasting_alerts), (changing, changing_alerts)] = ["shop", "bank"].map(|namespace| {
        let target = Target::on(install.listener());
        let webhook = Webhook::on(install.listener());
        api.kubectl(&format!("create namespace {namespace}"));
        api.kubectl("wait --for condition=Established crd --all");
        let check = check(namespace, "home", &target.url, "timeout: 5s").replace("500ms", "1s");
        api.apply(&(secret(namespace, &webhook.url, true) + &discord(namespace, "chat", "default: true") + &check));
        (target, webhook)
    });
    install.await_voters(3, 0);
    api.await_field("uptimechecks -A", ".items[*].status.state", "Up Up");
    lasting.fail();
    lasting_alerts.await_verbs(&["DOWN"]);

    let new = env!("CARGO_PKG_VERSION");
    let upgrade = format!("upgrade qu {} -n quptime --reuse-values --set daemon.autoFinalize=off", chart());
    let mut written = Vec::new();
    let verbs = ["DOWN", "RECOVERED", "DOWN"];
    for (step, (helm, version)) in
        [(&*upgrade, new), ("rollback qu -n quptime", "0.4.0"), (&upgrade, new)].iter().enumerate()
    {
        api.helm(helm).unwrap();
        thread::scope(|scope| {
            let rollout = scope.spawn(|| {
                api.await_field(
                    "pod qu-2 -n quptime",
                    ".spec.containers[0].image",
                    &format!("localhost/quptime:{version}"),
                );
                api.await_field("pod qu-2 -n quptime", ".status.conditions[?(@.type=='Ready')].status", "True");
                if verbs[step] == "DOWN" {
                    changing.fail()
                } else {
                    changing.recover()
                }
                install.await_voters(3, 0);
            });
            let before = written.len();
            for attempt in (0..).take_while(|_| !rollout.is_finished()) {
                written.extend(write_checks(&install, &format!("write-{step}-{attempt}"), attempt % 3));
                lasting.await_more_probes(3);
            }
            assert!(written[before..].iter().any(|name| !name.contains('/')), "no pod took a write");
        });
        for pod in 0..3 {
            assert_contains(install.try_qu(pod, "--version").unwrap(), version);
            eventually(&format!("qu-{pod} has every write"), || {
                let status = install.json(pod, "status");
                let checks = status["checks"].as_array().cloned().unwrap_or_default();
                written.iter().all(|name| checks.iter().any(|check| check["name"] == *name))
            });
        }
        changing_alerts.await_verbs(&verbs[..=step]);
        assert_eq!(lasting_alerts.verbs(), ["DOWN"]);
    }

    assert_eq!(install.json(0, "cluster upgrade status")["feature_level"], 1);
    assert_contains(install.try_qu(0, "cluster upgrade finalize").unwrap(), "feature level 2");
    for pod in 0..3 {
        eventually("the level has risen", || install.json(pod, "cluster upgrade status")["feature_level"] == 2);
    }
    lasting.recover();
    changing.recover();
    api.await_field(HOME, ".status.state", "Up");
    api.await_field("uptimecheck home -n bank", ".status.state", "Up");
    install.await_empty_outbox();
    lasting_alerts.await_verbs(&["DOWN", "RECOVERED"]);
    changing_alerts.await_verbs(&["DOWN", "RECOVERED", "DOWN", "RECOVERED"]);
}

/// Adds one check as a resource and one through a pod, and returns the names of those that were acknowledged.
fn write_checks(install: &Install, name: &str, pod: usize) -> Vec<String> {
    install.0.apply(&resource("UptimeCheck", "shop", name, "type: tcp, target: '127.0.0.1:1', suspend: true"));
    let mut written = vec![format!("shop/{name}")];
    // The pod may be gone, or be killed under the command, which then ends with any status.
    let add = format!("run kubectl exec -n quptime qu-{pod} -- qu check add push {name} --interval 24h");
    if install.0.local_k8s(&add).output().unwrap().status.success() {
        written.push(name.into());
    }
    written
}
