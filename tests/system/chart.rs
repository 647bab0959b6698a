//! The chart and the manifests, against a real API server. No pods run: a local operator uses the pods' permissions.

use std::process::Command;

use serde_json::Value;

use crate::support::{
    Node, assert_contains, eventually,
    http::{Target, Webhook},
    kube::{Kubernetes, ROOT, check, discord, operator, resource, secret},
    netns::Namespace,
    run,
};

const EVERYTHING: &str = "-f charts/quptime/values-gitops.yaml --set serviceMonitor.enabled=true,daemon.httpToken.existingSecret=token \
     --set web.oidc.issuer=https://id.test,web.oidc.clientID=qu,web.oidc.clientSecret.existingSecret=id,web.groupPrefix=oidc: \
     --set web.roleBindings={sre=admin,shop=editor:shop},daemon.externalURL=https://qu.test \
     --set prometheusRule.enabled=true,grafanaDashboard.enabled=true,daemon.checkMetrics=false \
     --set public.enabled=true,public.host=status.test,public.ingress.enabled=true,public.ingress.tlsSecretName=tls";

fn helm(line: &str) -> Result<String, String> {
    run(Command::new("helm").args(line.split_whitespace()).current_dir(ROOT), "")
}

/// A CRD that accepts any spec, standing in for one from a project that is not installed.
fn stand_in_crd(group: &str, kind: &str) -> String {
    let plural = format!("{}s", kind.to_lowercase());
    let schema = "{openAPIV3Schema: {type: object, x-kubernetes-preserve-unknown-fields: true}}";
    format!(
        "---\n{{apiVersion: apiextensions.k8s.io/v1, kind: CustomResourceDefinition,
          metadata: {{name: {plural}.{group}, annotations: {{api-approved.kubernetes.io: unapproved}}}},
          spec: {{group: {group}, scope: Namespaced, names: {{kind: {kind}, plural: {plural}}},
                 versions: [{{name: v1, served: true, storage: true, schema: {schema}}}]}}}}"
    )
}

/// The health that the Argo CD rule reports for a resource.
fn argo_health(api: &Kubernetes, resource: &str) -> String {
    fn lua(value: &Value) -> String {
        match value {
            Value::Object(fields) => format!(
                "{{{}}}",
                fields.iter().map(|(key, value)| format!("[{key:?}]={},", lua(value))).collect::<String>()
            ),
            Value::Array(items) => format!("{{{}}}", items.iter().map(|item| lua(item) + ",").collect::<String>()),
            other => other.to_string(),
        }
    }
    let object = serde_json::from_str(&api.kubectl(&format!("get {resource} -o json"))).unwrap();
    let script = format!("obj = {}\nio.write(dofile('manifests/argocd/health.lua').status)", lua(&object));
    run(Command::new("lua").arg("-").current_dir(ROOT), &script).unwrap()
}

#[test]
fn the_chart_renders_the_same_each_time_and_the_manifests_are_current() {
    let render = |flags: &str| helm(&format!("template qu charts/quptime --kube-version 1.34.0 {flags}"));
    assert_eq!(render(""), render(""));
    assert_contains(render(EVERYTHING).unwrap(), "action: replace");
    let route = "--set public.httpRoute.parentRefs[0].name=edge";
    assert_contains(render(&format!("{EVERYTHING} {route}")).unwrap(), "name: qu, port: 9903");
    assert_contains(render(route).unwrap_err(), "needs public.enabled=true and public.host");
    let hosts =
        "--set public.namespaces={shop,bank},public.pageHosts[0].host=shop.test,public.pageHosts[0].namespace=shop";
    let with_hosts = render(&format!("{EVERYTHING} {route} {hosts}")).unwrap();
    for part in [
        "- host: \"shop.test\"",
        "    - \"shop.test\"",
        "--page-hosts=status.test=default,shop.test=shop",
        "value: \"shop,bank\"",
    ] {
        assert_contains(&with_hosts, part);
    }
    assert_contains(render("--set replicaCount=5").unwrap_err(), "replicaCount");
    assert_contains(render("--set external.pods[0].address=a.test:1").unwrap_err(), "an entry for each replica");

    assert_contains(
        render(&format!("{EVERYTHING} {route}")).unwrap(),
        "- group: gateway.networking.k8s.io\n      kind: Gateway",
    );
    assert_contains(render(EVERYTHING).unwrap(), "{port: 15008, protocol: TCP}");
    let scraped = render(&format!("{EVERYTHING} --set metrics.token.existingSecret=scrape")).unwrap();
    assert_contains(scraped, r#"authorization: {type: Bearer, credentials: {"key":"token","name":"scrape"}}"#);
    for (part, value) in [
        ("65532", "openshift=true"),
        ("sidecar.istio.io/inject: \"false\"", "serviceMesh.join=true"),
        ("readOnlyRootFilesystem: true", "securityContext.readOnlyRootFilesystem=false"),
        ("resources: [pods]", "operator.diagnosis=false"),
    ] {
        let has_part = |flags: &str| render(&format!("--no-hooks {flags}")).unwrap().contains(part);
        assert_eq!([has_part(""), has_part(&format!("--set {value}"))], [true, false], "{value}");
    }

    assert!(!render("").unwrap().contains("AUTO_FINALIZE"));
    for (value, variable) in [("30m", "30m"), ("off", "off"), ("false", "off")] {
        let rendered = render(&format!("--set daemon.autoFinalize={value}")).unwrap();
        assert_contains(rendered, &format!("QUPTIME_AUTO_FINALIZE, value: \"{variable}\""));
    }
    assert_contains(render("--set daemon.autoFinalize=soon").unwrap_err(), "autoFinalize");

    // Scaling must not restart the pods.
    let pods = |replicas: u32| {
        render(&format!("--set replicas={replicas} -s templates/statefulset.yaml"))
            .unwrap()
            .replace(&format!("replicas: {replicas}"), "")
    };
    assert_eq!(pods(1), pods(5));
    run(Command::new(format!("{ROOT}/manifests/generate")).arg("--check").env("QU", env!("CARGO_BIN_EXE_qu")), "")
        .unwrap();
}

#[test]
fn the_manifests_install_and_every_example_becomes_ready() {
    let api = Kubernetes::start("api");
    let mut node = Node::new("a");
    // The examples name outside hosts, so the daemon runs in a namespace with no route out.
    let namespace = Namespace::new();
    node.wrapper = namespace.wrapper();
    node.start();
    api.kubectl("apply -k manifests");
    api.kubectl("wait --for condition=Established crd --all");
    api.kubectl("apply --warnings-as-errors -f manifests/examples");
    assert_eq!(argo_health(&api, "uptimecheck homepage"), "Progressing");
    let specs = || api.field("uptimecheck homepage database gateway", ".items[*]['.spec','.metadata.generation']");
    let applied = specs();

    node.qu("enroll create --role probe --location default/web");
    let _operator = operator(&node, &api.kubeconfig_of_pods("quptime"), "--discovery --diagnosis");
    let names = "cronjob-backup database gateway homepage ingress-shop-shop.example.com service-shop-80 web-inside";
    api.await_field("uptimechecks", ".items[*].metadata.name", names);
    api.kubectl("wait quptime --all -A --for condition=Ready --timeout 90s");
    assert_eq!((specs(), applied.is_empty()), (applied, false));
    api.await_field("uptimecheck gateway", ".status.state", "Down");
    assert_eq!(argo_health(&api, "uptimecheck gateway"), "Healthy");

    // Discovery follows annotations, repairs what it owns, and picks up Gateway API when that arrives.
    let discovered = "uptimecheck ingress-shop-shop.example.com";
    assert_eq!(
        api.field(discovered, ".spec['.target','.gracePeriod','.interval']"),
        "https://shop.example.com/health 5m 1m0s"
    );
    api.kubectl("annotate ingress shop quptime.io/interval-");
    api.await_field(discovered, ".spec.interval", "");
    api.kubectl(&format!("delete {discovered}"));
    api.await_field(discovered, ".metadata.ownerReferences[0].name", "shop");
    api.kubectl("annotate ingress shop --overwrite quptime.io/path=health");
    api.await_field("events --field-selector involvedObject.kind=Ingress", ".items[*].reason", "CannotCheck");
    api.kubectl("annotate service shop quptime.io/check-");
    api.apply(&stand_in_crd("gateway.networking.k8s.io", "HTTPRoute"));
    let route = "---\n{apiVersion: gateway.networking.k8s.io/v1, kind: HTTPRoute,
        metadata: {name: cart, annotations: {quptime.io/check: 'true'}}, spec: {hostnames: [cart.test]}}";
    eventually("the route is made", || api.try_kubectl("apply -f -", route).is_ok());
    api.await_field(
        "uptimechecks -l quptime.io/discovered",
        ".items[*].metadata.name",
        "cronjob-backup httproute-cart-cart.test ingress-shop-shop.example.com",
    );

    assert_contains(
        api.try_kubectl("scale -n quptime statefulset qu --replicas 1", "").unwrap_err(),
        "qu node remove POD",
    );
    api.kubectl("scale -n quptime statefulset qu --replicas 2");
    assert!(!node.log().contains("forbidden"), "{}", node.log());
}

#[test]
fn an_operator_with_minimal_permissions_isolates_tenants_and_enforces_quotas() {
    let api = Kubernetes::start("api");
    let node = Node::started("a");
    let target = Target::new();
    let webhook = Webhook::new();
    for namespace in ["quptime", "shop", "bank", "other"] {
        api.kubectl(&format!("create namespace {namespace}"));
    }
    api.apply(&stand_in_crd("monitoring.coreos.com", "ServiceMonitor"));
    api.apply(&stand_in_crd("monitoring.coreos.com", "PrometheusRule"));
    api.kubectl("wait --for condition=Established crd --all");
    api.helm(&format!("install qu charts/quptime -n quptime {EVERYTHING}")).unwrap();
    api.kubectl("wait --for condition=Established crd --all");
    let is_allowed =
        |what: &str| api.try_kubectl(&format!("auth can-i {what} --as system:serviceaccount:quptime:qu"), "").is_ok();
    assert_eq!(
        ["get secrets -n shop", "list secrets -n shop", "get secrets -n other", "update secrets -n quptime"]
            .map(is_allowed),
        [true, false, false, false]
    );
    assert!(is_allowed("create tokenreviews") && is_allowed("create subjectaccessreviews"));

    let other = r#"[{"op":"add","path":"/rules/1/resourceNames/-","value":"other"}]"#;
    api.kubectl(&format!("patch clusterrole quptime-quptime-qu --type json -p {other}"));
    // The operator may not read resources in `other`. That must not block the other namespaces.
    let flags = "--namespace shop,bank,quptime,other --max-checks 2 --min-interval 400ms --discovery";
    let _operator = operator(&node, &api.kubeconfig_of_pods("quptime"), flags);
    let shared = "alertRefs: [{name: platform, namespace: quptime}]";
    let for_production = "namespaceSelector: {matchLabels: {tier: production}}";
    target.fail();
    api.apply(
        &[
            secret("quptime", &webhook.url, true),
            discord("quptime", "platform", for_production),
            discord("bank", "greedy", "default: true, namespaceSelector: {}"),
            check("shop", "home", &target.url, shared),
            check("bank", "nosy", &target.url, "alertRefs: [{name: chat, namespace: shop}]"),
            check("bank", "spy", &target.url, "locations: [shop/web]"),
            check("other", "unwatched", &target.url, ""),
            resource("UptimeCheck", "quptime", "hasty", "type: tcp, target: '127.0.0.1:1', interval: 100ms"),
        ]
        .concat(),
    );
    for (resource, cause) in [
        ("uptimealert greedy -n bank", "only an alert in the namespace quptime"),
        ("uptimecheck nosy -n bank", "only to alerts of its own namespace"),
        ("uptimecheck spy -n bank", "belongs to another namespace"),
        ("uptimecheck hasty -n quptime", "allows 400ms or more"),
    ] {
        api.await_reason(resource, "Stalled", "InvalidSpec");
        assert_contains(api.field(resource, ".status.message"), cause);
    }
    assert_eq!(argo_health(&api, "uptimecheck spy -n bank"), "Degraded");

    let home = "uptimecheck home -n shop";
    api.await_field(home, ".status.state", "Down");
    api.await_reason(home, "Alerting", "NoAlert");
    assert_eq!((node.checks(), webhook.verbs().len()), (vec!["shop/home".to_owned()], 0));
    api.kubectl("label namespace shop tier=production");
    webhook.await_verbs(&["DOWN"]);
    api.await_reason(home, "Alerting", "AlertsAttached");

    api.apply(&(check("shop", "second", &target.url, "") + &check("shop", "third", &target.url, "")));
    api.await_reason("uptimecheck third -n shop", "Ready", "QuotaExceeded");
    api.kubectl("delete uptimecheck second -n shop");
    api.await_reason("uptimecheck third -n shop", "Ready", "InForce");

    api.kubectl("delete secret hook -n quptime");
    api.await_reason("uptimealert platform -n quptime", "Ready", "SecretUnusable");
    target.recover();
    webhook.await_verbs(&["DOWN", "RECOVERED"]);
    assert!(
        node.log().lines().filter(|line| line.contains("forbidden")).all(|line| line.contains("other")),
        "{}",
        node.log()
    );
}
