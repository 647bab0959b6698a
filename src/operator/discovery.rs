//! From annotated Ingresses, HTTPRoutes and Services to the `UptimeCheck`s that they should own. Pure.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::resource::{Kind, Resource, ResourceKey, Spec};
use crate::model::{Check, CheckKind, Invalid, Item, Period, invalid, sha256_digest};
use crate::resources::spec::is_resource_name;

/// On a discovered check: a digest of what was last applied, which shows when an annotation has been removed.
pub const APPLIED_ANNOTATION: &str = "quptime.io/applied";
/// Time for DNS, a certificate and the first pods.
const GRACE_PERIOD: &str = "5m";
const MAX_TARGETS: usize = 100;

/// The checks of one source, by the host or port that each is for.
pub type Wanted = BTreeMap<String, Value>;

#[derive(Debug, PartialEq)]
pub enum Action {
    Apply(ResourceKey, Value),
    /// With the check's uid.
    Delete(ResourceKey, String),
    /// To the source, with its uid.
    Warn(ResourceKey, String, String),
}

/// `None` unless the object asks to be checked.
pub fn derive(
    name: &ResourceKey,
    annotations: &BTreeMap<String, String>,
    spec: &Value,
    cluster_domain: &str,
) -> Option<Result<Wanted, Invalid>> {
    let note = |key: &str| {
        annotations.get(&format!("quptime.io/{key}")).map(|value| value.trim()).filter(|value| !value.is_empty())
    };
    match note("check")?.to_lowercase().as_str() {
        "true" => Some(wanted(name, &note, spec, cluster_domain)),
        "false" => None,
        _ => Some(Err(invalid!("quptime.io/check must be \"true\" or \"false\""))),
    }
}

fn wanted<'a>(
    name: &ResourceKey,
    note: &impl Fn(&str) -> Option<&'a str>,
    spec: &Value,
    cluster_domain: &str,
) -> Result<Wanted, Invalid> {
    let (path, scheme) = (note("path"), note("scheme"));
    if path.is_some_and(|path| !path.starts_with('/'))
        || scheme.is_some_and(|scheme| !["http", "https"].contains(&scheme))
    {
        return Err(invalid!("quptime.io/path must start with /, and quptime.io/scheme must be http or https"));
    }
    if ["rules", "hostnames", "ports", "tls"].iter().any(|list| each(&spec[list]).count() > MAX_TARGETS) {
        return Err(invalid!("it has more than {MAX_TARGETS} rules, hosts or ports"));
    }
    let interval: Option<Period> =
        note("interval").map(str::parse).transpose().map_err(|why| invalid!("quptime.io/interval: {why}"))?;
    let alerts = note("alerts").unwrap_or_default().split(',').map(str::trim).filter(|alert| !alert.is_empty());
    let alert_refs: Vec<Value> = alerts.map(alert_ref).collect::<Result<_, _>>()?;

    let url = |usual_scheme: &str, host: &str, usual_path: &str| {
        format!("{}://{host}{}", scheme.unwrap_or(usual_scheme), path.unwrap_or(usual_path))
    };
    let targets: Vec<(String, String)> = match name.kind {
        Kind::Ingress => {
            ingress_hosts(spec).map(|(host, scheme, path)| (host.into(), url(scheme, host, path))).collect()
        }
        Kind::HttpRoute => route_hosts(spec).map(|(host, path)| (host.into(), url("https", host, path))).collect(),
        _ => (service_ports(spec)
            .map(|port| (port, format!("{}.{}.svc.{cluster_domain}:{port}", name.name, name.namespace))))
        .map(|(port, address)| {
            (port.to_string(), if path.or(scheme).is_some() { url("http", &address, "/") } else { address })
        })
        .collect(),
    };

    let mut wanted = Wanted::new();
    for (key, target) in targets {
        let kind = if target.contains("://") { CheckKind::Http } else { CheckKind::Tcp };
        let usual = Check::new("-".into(), "-".into(), kind, target.clone());
        Check { interval: interval.unwrap_or(usual.interval), ..usual }.validate()?;
        let alert_refs = Some(&alert_refs).filter(|all| !all.is_empty());
        let spec = json!({ "type": kind, "target": target, "interval": interval, "gracePeriod": GRACE_PERIOD, "alertRefs": alert_refs });
        wanted.entry(key).or_insert(without_nulls(spec));
    }
    if wanted.is_empty() {
        Err(invalid!("it has no TCP port with a known number, or no host without a wildcard"))
    } else {
        Ok(wanted)
    }
}

fn without_nulls(mut object: Value) -> Value {
    object.as_object_mut().into_iter().for_each(|fields| fields.retain(|_, value| !value.is_null()));
    object
}

fn alert_ref(text: &str) -> Result<Value, Invalid> {
    let (namespace, name) = text.split_once('/').map_or((None, text), |(namespace, name)| (Some(namespace), name));
    match namespace.into_iter().chain([name]).all(is_resource_name) {
        true => Ok(without_nulls(json!({ "name": name, "namespace": namespace }))),
        false => Err(invalid!("quptime.io/alerts: {text:?} is not the name of an UptimeAlert")),
    }
}

fn each(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn plain_host(host: &Value) -> Option<&str> {
    host.as_str().filter(|host| is_resource_name(host))
}

/// `/` if it is routed, or else the first path that is, since `/` would then be a false alarm.
fn served_path<'a>(paths: impl Iterator<Item = &'a Value>) -> &'a str {
    let is_literal = |path: &&str| path.starts_with('/') && !path.contains(['*', '(', '[', '$', '+', '?', '{', '|']);
    paths
        .filter_map(|path| path.as_str().or(path.is_null().then_some("/")))
        .filter(is_literal)
        .min_by_key(|path| *path != "/")
        .unwrap_or("/")
}

/// Each with its scheme and path.
fn ingress_hosts(spec: &Value) -> impl Iterator<Item = (&str, &str, &str)> {
    each(&spec["rules"]).filter_map(|rule| plain_host(&rule["host"])).map(|host| {
        let wildcard = host.split_once('.').map(|(_, parent)| format!("*.{parent}"));
        let covers = |name: &Value| name == host || name.as_str() == wildcard.as_deref();
        let has_tls =
            each(&spec["tls"]).any(|tls| each(&tls["hosts"]).next().is_none() || each(&tls["hosts"]).any(covers));
        let paths =
            each(&spec["rules"]).filter(|rule| rule["host"] == host).flat_map(|rule| each(&rule["http"]["paths"]));
        (host, if has_tls { "https" } else { "http" }, served_path(paths.map(|path| &path["path"])))
    })
}

fn route_hosts(spec: &Value) -> impl Iterator<Item = (&str, &str)> {
    let path = served_path(
        each(&spec["rules"]).flat_map(|rule| each(&rule["matches"])).map(|matched| &matched["path"]["value"]),
    );
    each(&spec["hostnames"]).filter_map(plain_host).map(move |host| (host, path))
}

/// The name of a headless Service leads straight to its pods, which listen on the target port. If that is a
/// name, only the pods know its number.
fn service_ports(spec: &Value) -> impl Iterator<Item = u64> {
    let tcp = each(&spec["ports"]).filter(|port| port["protocol"].is_null() || port["protocol"] == "TCP");
    let field = if spec["clusterIP"] == "None" { "targetPort" } else { "port" };
    tcp.filter_map(move |port| port[field].as_u64())
}

/// `is_listed` says whether all objects of a kind in a namespace are known; only then is one that is missing gone.
pub fn plan(resources: &BTreeMap<ResourceKey, Resource>, is_listed: impl Fn(Kind, &str) -> bool) -> Vec<Action> {
    let mut actions = Vec::new();
    for source in resources.values().filter(|source| is_listed(Kind::Check, &source.name.namespace)) {
        let warn = |why: String| Action::Warn(source.name.clone(), source.uid.clone(), why);
        match &source.spec {
            Spec::Source(Err(why)) => actions.push(warn(format!("its checks are left as they are: {why}"))),
            Spec::Source(Ok(wanted)) => actions.extend(wanted.iter().filter_map(|(key, spec)| {
                let name = check_name(&source.name, key);
                let (manifest, present) = (manifest(&name, source, spec), resources.get(&name));
                match present.map(|present| (present, &present.origin)) {
                    Some((present, Some((owner, applied)))) if *owner == source.name => {
                        let is_current = manifest["metadata"]["annotations"][APPLIED_ANNOTATION] == *applied
                            && still_says(present, &manifest["spec"]);
                        (!is_current).then_some(Action::Apply(name, manifest))
                    }
                    Some(_) => Some(warn(format!("the UptimeCheck {} exists, and belongs to someone else", name.name))),
                    None => Some(Action::Apply(name, manifest)),
                }
            })),
            _ => {}
        }
    }
    let is_unwanted = |check: &&Resource| match check
        .origin
        .as_ref()
        .map(|(owner, _)| (owner, resources.get(owner).map(|source| &source.spec)))
    {
        Some((owner, Some(Spec::Source(Ok(wanted))))) => wanted.keys().all(|key| check_name(owner, key) != check.name),
        Some((owner, None)) => is_listed(owner.kind, &owner.namespace),
        _ => false,
    };
    actions.extend(
        resources.values().filter(is_unwanted).map(|check| Action::Delete(check.name.clone(), check.uid.clone())),
    );
    actions
}

fn check_name(source: &ResourceKey, key: &str) -> ResourceKey {
    let mut name = format!("{}-{}-{key}", source.kind.api_resource().kind.to_lowercase(), source.name);
    if name.len() > 253 {
        name = format!("{}-{}", name[..230].trim_end_matches(['.', '-']), &sha256_digest(name.as_bytes())[7..23]);
    }
    ResourceKey { kind: Kind::Check, namespace: source.namespace.clone(), name }
}

/// It leaves out `suspend`, `http` and the like, so that people may set those by hand.
fn manifest(name: &ResourceKey, source: &Resource, spec: &Value) -> Value {
    let (check, owner) = (name.kind.api_resource(), source.name.kind.api_resource());
    let applied = sha256_digest(format!("{}{spec}", source.uid).as_bytes());
    let owner = json!({ "apiVersion": owner.api_version, "kind": owner.kind, "name": source.name.name, "uid": source.uid, "controller": true });
    let metadata = json!({ "name": name.name, "labels": { "quptime.io/discovered": "true" }, "annotations": { APPLIED_ANNOTATION: applied }, "ownerReferences": [owner] });
    json!({ "apiVersion": check.api_version, "kind": check.kind, "metadata": metadata, "spec": spec })
}

fn still_says(present: &Resource, wanted: &Value) -> bool {
    wanted.as_object().into_iter().flatten().all(|(field, value)| present.own_spec()[field] == *value)
}
