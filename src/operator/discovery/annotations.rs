//! Derives the specs of `UptimeCheck`s from an Ingress, HTTPRoute or Service that has `quptime.io/*` annotations.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::{
    model::{Check, CheckKind, Invalid, Item, Period, invalid},
    operator::key::{Kind, ResourceKey},
    resources::spec::is_resource_name,
};

/// The grace period of a discovered check, which gives DNS, a certificate and the first pods time to come up.
const GRACE_PERIOD: &str = "5m";
/// The limit on the length of each list in a source's spec.
const MAX_TARGETS: usize = 100;

/// The specs of the checks for one source, by the host or port that each one probes.
pub type DesiredChecks = BTreeMap<String, Value>;

/// Returns the checks that an object asks for, or `None` if it has not opted in with `quptime.io/check`.
pub fn desired_checks(
    source: &ResourceKey,
    annotations: &BTreeMap<String, String>,
    spec: &Value,
    cluster_domain: &str,
) -> Option<Result<DesiredChecks, Invalid>> {
    let annotations = Annotations(annotations);
    match annotations.get("check")?.to_lowercase().as_str() {
        "true" => Some(check_specs(source, annotations, spec, cluster_domain)),
        "false" => None,
        _ => Some(Err(invalid!("quptime.io/check must be \"true\" or \"false\""))),
    }
}

/// The annotations of a source object.
#[derive(Clone, Copy)]
struct Annotations<'a>(&'a BTreeMap<String, String>);

impl<'a> Annotations<'a> {
    /// The value of `quptime.io/NAME`, unless it is missing or blank.
    fn get(self, name: &str) -> Option<&'a str> {
        let value = self.0.get(&format!("quptime.io/{name}"))?.trim();
        if value.is_empty() { None } else { Some(value) }
    }

    fn validate_url_parts(self) -> Result<(), Invalid> {
        if self.get("path").is_some_and(|path| !path.starts_with('/')) {
            return Err(invalid!("quptime.io/path must start with /"));
        }
        if self.get("scheme").is_some_and(|scheme| !["http", "https"].contains(&scheme)) {
            return Err(invalid!("quptime.io/scheme must be http or https"));
        }
        Ok(())
    }

    /// Builds a URL. The annotations override the scheme and the path.
    fn url(self, default_scheme: &str, host: &str, default_path: &str) -> String {
        let scheme = self.get("scheme").unwrap_or(default_scheme);
        let path = self.get("path").unwrap_or(default_path);
        format!("{scheme}://{host}{path}")
    }

    fn interval(self) -> Result<Option<Period>, Invalid> {
        self.get("interval").map(str::parse).transpose().map_err(|error| invalid!("quptime.io/interval: {error}"))
    }

    fn alert_refs(self) -> Result<Vec<Value>, Invalid> {
        let names = self.get("alerts").unwrap_or_default().split(',').map(str::trim);
        names.filter(|name| !name.is_empty()).map(alert_ref).collect()
    }
}

fn check_specs(
    source: &ResourceKey,
    annotations: Annotations<'_>,
    spec: &Value,
    cluster_domain: &str,
) -> Result<DesiredChecks, Invalid> {
    annotations.validate_url_parts()?;
    if ["rules", "hostnames", "ports", "tls"].iter().any(|list| items(&spec[list]).len() > MAX_TARGETS) {
        return Err(invalid!("it has more than {MAX_TARGETS} rules, hosts or ports"));
    }
    let interval = annotations.interval()?;
    let alert_refs = annotations.alert_refs()?;
    let targets = match source.kind {
        Kind::Ingress => ingress_targets(spec, annotations),
        Kind::HttpRoute => route_targets(spec, annotations),
        _ => service_targets(source, spec, annotations, cluster_domain),
    };
    if targets.is_empty() {
        return Err(invalid!("it has no TCP port with a known number, or no host without a wildcard"));
    }

    let mut checks = DesiredChecks::new();
    for Target { host_or_port, target } in targets {
        let mut check = check_spec(target, interval)?;
        if !alert_refs.is_empty() {
            check["alertRefs"] = alert_refs.clone().into();
        }
        checks.entry(host_or_port).or_insert(check);
    }
    Ok(checks)
}

/// The spec of an HTTP check for a URL, or of a TCP check for an address. Fails if that check would be invalid.
fn check_spec(target: String, interval: Option<Period>) -> Result<Value, Invalid> {
    let kind = if target.contains("://") { CheckKind::Http } else { CheckKind::Tcp };
    let mut spec = json!({ "type": kind, "target": target });
    let mut check = Check::new("-".into(), "-".into(), kind, target);
    if let Some(interval) = interval {
        check.interval = interval;
        spec["interval"] = json!(interval);
    }
    check.validate()?;
    spec["gracePeriod"] = GRACE_PERIOD.into();
    Ok(spec)
}

/// Converts `NAME` or `NAMESPACE/NAME` to an entry of `alertRefs`.
fn alert_ref(text: &str) -> Result<Value, Invalid> {
    if !text.splitn(2, '/').all(is_resource_name) {
        return Err(invalid!("quptime.io/alerts: {text:?} is not a valid name for an UptimeAlert"));
    }
    Ok(match text.split_once('/') {
        Some((namespace, name)) => json!({ "name": name, "namespace": namespace }),
        None => json!({ "name": text }),
    })
}

/// One thing to probe.
struct Target {
    /// Tells the checks of one source apart.
    host_or_port: String,
    /// A URL, or `host:port`.
    target: String,
}

fn ingress_targets(spec: &Value, annotations: Annotations<'_>) -> Vec<Target> {
    let rules = items(&spec["rules"]);
    let target = |host: &str| {
        let scheme = if has_tls(spec, host) { "https" } else { "http" };
        let paths = rules.iter().filter(|rule| rule["host"] == host).flat_map(|rule| items(&rule["http"]["paths"]));
        let path = path_to_probe(paths.map(|path| &path["path"]));
        Target { host_or_port: host.into(), target: annotations.url(scheme, host, path) }
    };
    rules.iter().filter_map(|rule| literal_host(&rule["host"])).map(target).collect()
}

/// Whether an Ingress has a TLS entry that covers `host`. An entry without hosts covers all.
fn has_tls(ingress_spec: &Value, host: &str) -> bool {
    let wildcard = host.split_once('.').map(|(_, parent)| format!("*.{parent}"));
    items(&ingress_spec["tls"]).iter().any(|tls| {
        let hosts = items(&tls["hosts"]);
        hosts.is_empty() || hosts.iter().any(|name| name == host || name.as_str() == wildcard.as_deref())
    })
}

fn route_targets(spec: &Value, annotations: Annotations<'_>) -> Vec<Target> {
    let matches = items(&spec["rules"]).iter().flat_map(|rule| items(&rule["matches"]));
    let path = path_to_probe(matches.map(|matcher| &matcher["path"]["value"]));
    let target = |host: &str| Target { host_or_port: host.into(), target: annotations.url("https", host, path) };
    items(&spec["hostnames"]).iter().filter_map(literal_host).map(target).collect()
}

/// One target for each TCP port: an address, or a URL if an annotation gives a path or a scheme.
fn service_targets(
    service: &ResourceKey,
    spec: &Value,
    annotations: Annotations<'_>,
    cluster_domain: &str,
) -> Vec<Target> {
    // The name of a headless Service resolves to its pods, which listen on the target port. A named target port is
    // skipped, since only the pods know its number.
    let port_field = if spec["clusterIP"] == "None" { "targetPort" } else { "port" };
    let is_http = annotations.get("path").is_some() || annotations.get("scheme").is_some();
    let target = |port: u64| {
        let address = format!("{}.{}.svc.{cluster_domain}:{port}", service.name, service.namespace);
        let target = if is_http { annotations.url("http", &address, "/") } else { address };
        Target { host_or_port: port.to_string(), target }
    };
    items(&spec["ports"])
        .iter()
        .filter(|port| port["protocol"].is_null() || port["protocol"] == "TCP")
        .filter_map(|port| port[port_field].as_u64())
        .map(target)
        .collect()
}

/// Chooses `/` if it is routed, or else the first literal path. Probing a path that is not routed would be a false
/// alarm.
fn path_to_probe<'a>(paths: impl Iterator<Item = &'a Value>) -> &'a str {
    let literal_paths: Vec<&str> = paths
        .filter_map(|path| if path.is_null() { Some("/") } else { path.as_str() })
        .filter(|path| path.starts_with('/') && !path.contains(['*', '(', '[', '$', '+', '?', '{', '|']))
        .collect();
    match literal_paths.first() {
        Some(first) if !literal_paths.contains(&"/") => first,
        _ => "/",
    }
}

/// A host name, unless it is a wildcard or otherwise unfit for the name of a check.
fn literal_host(host: &Value) -> Option<&str> {
    host.as_str().filter(|host| is_resource_name(host))
}

/// The items of a JSON array. Any other value has none.
fn items(list: &Value) -> &[Value] {
    list.as_array().map(Vec::as_slice).unwrap_or_default()
}
