//! The checks that one annotated object asks for.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{
    annotations::{Annotations, CHECK, EACH_ENDPOINT, INTERVAL, PATH, SCHEME},
    cron_job, routes, service,
};
use crate::{
    model::{Check, Invalid, Item, invalid},
    operator::{
        json::{items, text},
        key::{Kind, ResourceKey},
    },
    resources::spec::{self, with_spec_paths},
};

/// The grace period of a discovered check, which gives DNS, a certificate and the first pods time to come up.
const GRACE_PERIOD: &str = "5m";
/// The limit on the length of each list in a source's spec.
const MAX_TARGETS: usize = 100;

/// What one source asks for.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct DesiredChecks {
    /// By the host or port that each one probes. The only check of a CronJob has an empty key.
    pub checks: BTreeMap<String, DesiredCheck>,
    /// Why some host gets no check.
    pub skipped: Vec<String>,
}

/// One check that a source asks for.
#[derive(Debug, Clone, PartialEq)]
pub struct DesiredCheck {
    pub spec: Value,
    /// Set if it probes each endpoint of a Service with a cluster IP: the name of the Service's port.
    pub endpoints_of_port: Option<String>,
}

impl DesiredCheck {
    /// An HTTP check for a URL, or a TCP check for an address.
    pub fn of_target(target: String) -> Self {
        let kind = if target.contains("://") { "http" } else { "tcp" };
        Self { spec: json!({ "type": kind, "target": target, "gracePeriod": GRACE_PERIOD }), endpoints_of_port: None }
    }
}

/// Returns the checks that an object asks for, or `None` if it has not opted in with `quptime.io/check`.
pub fn desired_checks(
    source: &ResourceKey,
    annotations: Annotations<'_>,
    spec: &Value,
    cluster_domain: &str,
) -> Option<Result<DesiredChecks, Invalid>> {
    match annotations.is_true(CHECK) {
        Ok(true) => Some(checks_of(source, annotations, spec, cluster_domain)),
        Ok(false) => None,
        Err(error) => Some(Err(error)),
    }
}

fn checks_of(
    source: &ResourceKey,
    annotations: Annotations<'_>,
    spec: &Value,
    cluster_domain: &str,
) -> Result<DesiredChecks, Invalid> {
    let mut fields = annotations.common_fields()?;
    let mut desired = if source.kind == Kind::CronJob {
        let check =
            DesiredCheck { spec: cron_job::check_spec(&source.name, annotations, spec)?, endpoints_of_port: None };
        DesiredChecks { checks: [(String::new(), check)].into(), skipped: Vec::new() }
    } else {
        fields.extend(annotations.duration(INTERVAL)?.map(|interval| ("interval".into(), json!(interval))));
        probed_checks(source, annotations, spec, cluster_domain)?
    };
    for check in desired.checks.values_mut() {
        for (field, value) in &fields {
            check.spec[field] = value.clone();
        }
        validate(&check.spec, &source.namespace)?;
    }
    Ok(desired)
}

fn probed_checks(
    source: &ResourceKey,
    annotations: Annotations<'_>,
    spec: &Value,
    cluster_domain: &str,
) -> Result<DesiredChecks, Invalid> {
    if annotations.get(PATH).is_some_and(|path| !path.starts_with('/')) {
        return Err(invalid!("{PATH} must start with /"));
    }
    if annotations.get(SCHEME).is_some_and(|scheme| !["http", "https"].contains(&scheme)) {
        return Err(invalid!("{SCHEME} must be http or https"));
    }
    if ["rules", "hostnames", "ports", "tls"].iter().any(|list| items(&spec[list]).len() > MAX_TARGETS) {
        return Err(invalid!("it has more than {MAX_TARGETS} rules, hosts or ports"));
    }
    let mut desired = match source.kind {
        Kind::Ingress => routes::of_ingress(spec, annotations)?,
        Kind::HttpRoute => routes::of_route(spec, annotations)?,
        _ => service::checks(source, spec, annotations, cluster_domain)?,
    };
    if desired == DesiredChecks::default() {
        let lacking =
            if source.kind == Kind::Service { "TCP port with a known number" } else { "host without a wildcard" };
        return Err(invalid!("it has no {lacking}"));
    }
    if annotations.is_true(EACH_ENDPOINT)? {
        for check in desired.checks.values_mut() {
            check.spec["eachAddress"] = true.into();
        }
    }
    Ok(desired)
}

/// Fails if the operator would not accept a check with this spec.
fn validate(spec: &Value, namespace: &str) -> Result<(), Invalid> {
    let mut check = Check::new("-".into(), "-".into(), text(&spec["type"]).parse()?, String::new());
    spec::fill(&mut check, spec, namespace, &[], |_| Ok::<_, Invalid>(String::new()))?;
    check.provide_token(|| "any-token-of-valid-length".into());
    check.validate().map_err(with_spec_paths::<Check>)
}
