//! Plans the writes that give each annotated Ingress, HTTPRoute, Service and CronJob exactly the `UptimeCheck`s it asks
//! for.

mod annotations;
mod cron_job;
mod lint;
mod routes;
mod service;
mod source;
#[cfg(test)]
mod tests;
mod writer;

use serde_json::{Value, json};

pub use self::{
    annotations::Annotations,
    lint::lint_annotations,
    source::{DesiredChecks, desired_checks},
    writer::{Discoverer, Replan},
};
use super::{
    endpoint_slice::EndpointSlice,
    key::{Kind, ResourceKey},
    resource::{Resource, Resources, Spec},
};
use crate::{
    model::sha256_digest,
    resources::{annotations::APPLIED, spec::MAX_NAME_LENGTH},
};

/// The reason of an Event about a source that does not get all the checks that it asks for.
const CANNOT_CHECK: &str = "CannotCheck";

/// One write to the API server.
#[derive(Debug, PartialEq)]
pub enum Action {
    /// Creates or updates a check.
    Apply { check: ResourceKey, manifest: Value },
    /// Deletes a check, if it still has this uid.
    Delete { check: ResourceKey, uid: String },
    /// Publishes a warning Event on an object.
    Warn { source: ResourceKey, uid: String, reason: &'static str, message: String },
}

/// Compares the discovered checks that exist with those that the sources ask for.
///
/// `is_listed` says whether all objects of a kind in a namespace are known. Only then does a missing one count as
/// deleted.
pub fn plan(resources: &Resources, is_listed: impl Fn(Kind, &str) -> bool) -> Vec<Action> {
    let mut actions = Vec::new();
    for source in resources.values().filter(|source| is_listed(Kind::Check, &source.key.namespace)) {
        actions.extend(
            source.unknown_annotations.iter().map(|message| warn(source, "UnknownAnnotation", message.clone())),
        );
        match &source.spec {
            Spec::Source(Ok(desired)) => {
                for (host_or_port, check) in &desired.checks {
                    let spec = match &check.endpoints_of_port {
                        None => check.spec.clone(),
                        Some(name) if is_listed(Kind::EndpointSlice, &source.key.namespace) => {
                            service::with_endpoints(&check.spec, name, slices_of(&source.key, resources))
                        }
                        Some(_) => continue,
                    };
                    actions.extend(plan_check(source, host_or_port, &spec, resources));
                }
                actions.extend(desired.skipped.iter().map(|message| warn(source, CANNOT_CHECK, message.clone())));
            }
            Spec::Source(Err(error)) => {
                actions.push(warn(source, CANNOT_CHECK, format!("its checks are left unchanged: {error}")))
            }
            Spec::Custom(_) | Spec::Namespace(_) | Spec::Endpoints(_) | Spec::Ignored => {}
        }
    }
    for check in resources.values().filter(|check| is_obsolete(check, resources, &is_listed)) {
        actions.push(Action::Delete { check: check.key.clone(), uid: check.uid.clone() });
    }
    actions
}

fn slices_of<'a>(service: &'a ResourceKey, resources: &'a Resources) -> impl Iterator<Item = &'a EndpointSlice> {
    let first = ResourceKey { kind: Kind::EndpointSlice, namespace: service.namespace.clone(), name: String::new() };
    let in_namespace = resources
        .range(first..)
        .take_while(|(key, _)| key.kind == Kind::EndpointSlice && key.namespace == service.namespace);
    in_namespace.filter_map(|(_, resource)| match &resource.spec {
        Spec::Endpoints(slice) if slice.service == service.name => Some(slice),
        _ => None,
    })
}

/// The action for one check that a source asks for, or `None` if that check is up to date.
fn plan_check(source: &Resource, host_or_port: &str, spec: &Value, resources: &Resources) -> Option<Action> {
    let check = check_key(&source.key, host_or_port);
    let digest = sha256_digest(format!("{}{spec}", source.uid).as_bytes());
    if let Some(existing) = resources.get(&check) {
        let Some(origin) = existing.origin.as_ref().filter(|origin| origin.source == source.key) else {
            let message = format!("the UptimeCheck {} already exists, and this object does not own it", check.name);
            return Some(warn(source, CANNOT_CHECK, message));
        };
        if origin.applied_digest == digest && has_fields(existing.custom_spec(), spec) {
            return None;
        }
    }
    let manifest = manifest(&check, source, spec, &digest);
    Some(Action::Apply { check, manifest })
}

/// Whether `check` is a discovered check whose source is gone, or no longer asks for it.
fn is_obsolete(check: &Resource, resources: &Resources, is_listed: impl Fn(Kind, &str) -> bool) -> bool {
    let Some(origin) = &check.origin else { return false };
    let source = &origin.source;
    match resources.get(source).map(|source| &source.spec) {
        Some(Spec::Source(Ok(desired))) => {
            desired.checks.keys().all(|host_or_port| check_key(source, host_or_port) != check.key)
        }
        // A source with a bad annotation keeps its checks.
        Some(Spec::Source(Err(_))) => false,
        _ => is_listed(source.kind, &source.namespace),
    }
}

fn warn(source: &Resource, reason: &'static str, message: String) -> Action {
    Action::Warn { source: source.key.clone(), uid: source.uid.clone(), reason, message }
}

/// Names a check like `ingress-web-shop.example.com`. A name that is too long is cut, and ends in a hash of the whole.
fn check_key(source: &ResourceKey, host_or_port: &str) -> ResourceKey {
    let kind = source.kind.api_resource().kind.to_lowercase();
    let mut name = format!("{kind}-{}-{host_or_port}", source.name).trim_end_matches('-').to_owned();
    if name.len() > MAX_NAME_LENGTH {
        let digest = sha256_digest(name.as_bytes());
        let hash = &digest["sha256:".len()..][..16];
        name = format!("{}-{hash}", name[..230].trim_end_matches(['.', '-']));
    }
    ResourceKey { kind: Kind::Check, namespace: source.namespace.clone(), name }
}

/// The manifest for server-side apply. It leaves out `suspend`, `http` and the like, so that users can set those.
fn manifest(check: &ResourceKey, source: &Resource, spec: &Value, digest: &str) -> Value {
    let check_type = check.kind.api_resource();
    let source_type = source.key.kind.api_resource();
    json!({
        "apiVersion": check_type.api_version,
        "kind": check_type.kind,
        "metadata": {
            "name": check.name,
            "labels": { "quptime.io/discovered": "true" },
            "annotations": { APPLIED: digest },
            "ownerReferences": [{
                "apiVersion": source_type.api_version,
                "kind": source_type.kind,
                "name": source.key.name,
                "uid": source.uid,
                "controller": true,
            }],
        },
        "spec": spec,
    })
}

/// Whether `actual` has every field of `wanted` with the same value, at any depth. Users may have added others.
fn has_fields(actual: &Value, wanted: &Value) -> bool {
    match wanted {
        Value::Object(fields) => fields.iter().all(|(field, value)| has_fields(&actual[field], value)),
        _ => actual == wanted,
    }
}
