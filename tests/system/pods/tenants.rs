//! What a tenant with only the role `edit` can do and see, with real pods behind its Service.

use super::{HOST, Install, ONE_NODE, chart, image};
use crate::support::{
    assert_contains, eventually,
    http::Webhook,
    kube::{Kubernetes, Tenant, discord, resource, secret},
};

const CHECK: &str = "uptimecheck service-shop-80 -n shop";

/// A Deployment of two pods of qu's own image. Their `/readyz` answers 503 if they are broken, and else 200.
fn deployment(name: &str, is_broken: bool) -> String {
    let join = if is_broken { ", --join, '127.0.0.1:1'" } else { "" };
    let image = format!("localhost/quptime:{}", env!("CARGO_PKG_VERSION"));
    format!(
        "---\n{{apiVersion: apps/v1, kind: Deployment, metadata: {{name: {name}}}, spec: {{replicas: 2,
          selector: {{matchLabels: {{track: {name}}}}},
          template: {{metadata: {{labels: {{app: shop, track: {name}}}}}, spec: {{enableServiceLinks: false,
            containers: [{{name: web, image: '{image}', args: [serve{join}], ports: [{{name: web, containerPort: 9902}}],
              readinessProbe: {{httpGet: {{path: /healthz, port: web}}, periodSeconds: 1}},
              env: [{{name: QUPTIME_HTTP_ADDR, value: ':9902'}}, {{name: QUPTIME_CLUSTER_SECRET, value: not-a-secret-at-all}}]}}]}}}}}}}}\n"
    )
}

const SERVICE: &str = "---
apiVersion: v1
kind: Service
metadata:
  name: shop
  annotations: {quptime.io/check: 'true', quptime.io/path: /readyz, quptime.io/interval: 2s, quptime.io/each-endpoint: 'true'}
spec:
  selector: {app: shop}
  ports: [{port: 80, targetPort: web}]
";

#[test]
fn a_tenant_is_told_which_pods_are_broken_and_helps_itself() {
    let _guard = ONE_NODE.lock();
    let install = Install(Kubernetes::start("node"));
    let api = &install.0;
    let webhook = Webhook::on(install.listener());
    install.load(&image());
    api.kubectl("create namespace quptime");
    api.kubectl("label namespace quptime pod-security.kubernetes.io/enforce=restricted");
    api.kubectl("create secret generic scrape -n quptime --from-literal token=for-prometheus-only");
    // The user and the groups are those that OpenShift would assign.
    let values = "openshift=true,podSecurityContext.runAsUser=1000680000,podSecurityContext.runAsGroup=0,\
                  podSecurityContext.fsGroup=1000680000,metrics.token.existingSecret=scrape";
    api.helm(&format!("install qu {} -n quptime --set {values}", chart())).unwrap();
    let tenant = api.tenant("shop");
    tenant.apply(
        &(secret("shop", &webhook.url, true)
            + &discord("shop", "chat", "default: true")
            + &deployment("stable", false)),
    );
    tenant.kubectl("rollout status deployment/stable --timeout 3m");
    install.await_voters(3, 0);
    api.helm("test qu -n quptime").unwrap();
    let scrape = "probe http http://qu.quptime.svc:9902/metrics --expect 401";
    install.try_qu(0, scrape).unwrap();
    assert!(tenant.try_kubectl("exec -n quptime qu-0 -- qu status", "").is_err());
    tenant.kubectl("qu test chat");

    a_broken_canary_is_named(api, &tenant, &webhook);
    a_route_is_followed_to_a_service_without_endpoints(api, &tenant, &webhook);
    the_jobs_of_a_cron_job_report(api, &tenant);
    helm_works_after_kubectl_scale(&install);

    api.helm("uninstall qu -n quptime --wait").unwrap();
    assert_contains(api.field(CHECK, ".status.message"), "qu has been stopped since");
    assert_eq!(api.field(CHECK, ".status.conditions[*].status"), "False Unknown Unknown");
    assert!(!api.kubectl("get clusterroles,clusterrolebindings -o name").contains("quptime"));
}

fn await_message(webhook: &Webhook, parts: &[&str]) -> String {
    let find = || webhook.messages().into_iter().find(|message| parts.iter().all(|part| message.contains(part)));
    eventually(&format!("a message has {parts:?}"), || find().is_some());
    find().unwrap()
}

fn a_broken_canary_is_named(api: &Kubernetes, tenant: &Tenant<'_>, webhook: &Webhook) {
    tenant.apply(SERVICE);
    api.await_field(CHECK, ".status.state", "Up");
    tenant.apply(&deployment("canary", true));
    tenant.kubectl("rollout status deployment/canary --timeout 3m");
    eventually("the check has all four pods", || api.field(CHECK, ".spec.addresses[*]").split(' ').count() == 4);
    assert_eq!(tenant.command("qu probe service-shop-80").output().unwrap().status.code(), Some(3));

    let replica_set = api.field("replicasets -n shop -l track=canary", ".items[0].metadata.name");
    let diagnosis = format!("2 of 4 pods answer 503, both from {replica_set}, rolled out ");
    await_message(webhook, &["DEGRADED", "Diagnosis:", &replica_set]);
    eventually("the status names the pods", || api.field(CHECK, ".status.incident.diagnosis").starts_with(&diagnosis));
    assert_contains(tenant.kubectl("qu explain service-shop-80"), &diagnosis);
    tenant.kubectl("qu ack service-shop-80");

    tenant.kubectl("delete deployment canary");
    tenant.kubectl("qu probe service-shop-80 --wait 1m");
    await_message(webhook, &["RECOVERED", "service-shop-80"]);
}

/// No ingress controller runs here, so the check fails at the Ingress itself.
fn a_route_is_followed_to_a_service_without_endpoints(api: &Kubernetes, tenant: &Tenant<'_>, webhook: &Webhook) {
    tenant.kubectl("create ingress web --rule shop.test/readyz*=shop:80 --rule shop.test/cart*=cart:80");
    tenant.kubectl("create service clusterip cart --tcp 80");
    let check = |name, target: &str| {
        let spec = format!("type: http, target: '{target}', interval: 5s, timeout: 2s, resolvers: ['{HOST}:1']");
        resource("UptimeCheck", "shop", name, &spec)
    };
    tenant.apply(&(check("front", "http://shop.test/readyz") + &check("cart", "http://shop.test/cart")));
    let front = await_message(webhook, &["shop/front", "both pods pass when probed directly; look at the Ingress web"]);
    assert!(!front.contains("still DOWN"), "the first notification lacked the diagnosis");
    await_message(
        webhook,
        &["shop/cart", "the Service cart has no ready endpoints: no pod matches its selector app=cart"],
    );

    // Another tenant that checks the same Service or host learns nothing about it.
    let nosy = api.tenant("bank");
    let targets = check("peek", "http://cart.shop.svc/") + &check("poke", "http://shop.test/cart");
    nosy.apply(&targets.replace("namespace: shop", "namespace: bank"));
    api.await_field("uptimechecks -n bank", ".items[*].status.state", "Down Down");
    assert_eq!(nosy.command("qu probe poke").output().unwrap().status.code(), Some(2));
    assert_eq!(api.field("uptimechecks -n bank", ".items[*].status.incident.diagnosis"), "");
    tenant.kubectl("delete uptimecheck front cart");
    nosy.kubectl("delete uptimechecks --all");
}

fn the_jobs_of_a_cron_job_report(api: &Kubernetes, tenant: &Tenant<'_>) {
    let cron_job = |arguments: &str, more: &str| {
        format!(
            "---\n{{apiVersion: batch/v1, kind: CronJob, metadata: {{name: backup, annotations: {{quptime.io/check: 'true'}}}},
              spec: {{schedule: '30 2 29 2 *', timeZone: Europe/Berlin, successfulJobsHistoryLimit: 0, {more}
                jobTemplate: {{spec: {{backoffLimit: 0, ttlSecondsAfterFinished: 0, template: {{spec: {{restartPolicy: Never,
                  containers: [{{name: job, image: 'localhost/quptime:{}', args: [{arguments}]}}]}}}}}}}}}}}}",
            env!("CARGO_PKG_VERSION")
        )
    };
    let check = "uptimecheck cronjob-backup -n shop";
    tenant.apply(&cron_job("no-such-command", ""));
    api.await_field(check, ".status.target", "cron 30 2 29 2 * Europe/Berlin");
    tenant.kubectl("create job first --from cronjob/backup");
    api.await_field(check, ".status.state", "Down");
    assert_contains(api.field(check, ".status.message"), "Job first failed");
    // The team suspends it for the repair. Afterwards the same failure must not open another incident.
    tenant.apply(&cron_job("--version", "suspend: true,"));
    api.await_field(check, ".status.state", "Suspended");
    tenant.apply(&cron_job("--version", "suspend: false,"));
    api.await_field(check, ".status.state", "Unknown");
    tenant.kubectl("create job second --from cronjob/backup");
    api.await_field(check, ".status.state", "Up");
    assert_eq!(api.field(check, ".status.recentIncidents[*].state"), "Down");
    tenant.apply(&cron_job("--version", "suspend: true,"));
    api.await_field(check, ".status.state", "Suspended");
    tenant.apply(&cron_job("--version", "suspend: false,"));
    api.await_field(check, ".status.state", "Up");
}

/// A scale to zero also shows in the statuses.
fn helm_works_after_kubectl_scale(install: &Install) {
    let api = &install.0;
    api.kubectl("scale statefulset qu -n quptime --replicas 0");
    api.await_reason(CHECK, "Up", "NotMonitored");
    api.kubectl("scale statefulset qu -n quptime --replicas 3");
    api.await_reason(CHECK, "Up", "Up");
    // A scale to zero leaves the field without an owner, so Helm can take it back.
    install.upgrade("replicas=3").unwrap();
    api.kubectl("scale statefulset qu -n quptime --replicas 4");
    assert_contains(install.upgrade("replicas=5").unwrap_err(), "conflict");
    install.upgrade("replicas=5 --force-conflicts").unwrap();
    install.await_voters(5, 0);
}
