//! Plans the writes that give each annotated Ingress, HTTPRoute and Service exactly the `UptimeCheck`s it asks for.

pub mod annotations;
#[cfg(test)]
mod tests;
mod writer;

use serde_json::{Value, json};

pub use self::writer::{Discoverer, Replan};
use super::{
    key::{Kind, ResourceKey},
    resource::{Resource, Resources, Spec},
};
use crate::{
    model::sha256_digest,
    resources::{annotations::APPLIED, spec::MAX_NAME_LENGTH},
};

/// One write to the API server.
#[derive(Debug, PartialEq)]
pub enum Action {
    /// Creates or updates a check.
    Apply { check: ResourceKey, manifest: Value },
    /// Deletes a check, if it still has this uid.
    Delete { check: ResourceKey, uid: String },
    /// Publishes a warning Event on a source.
    Warn { source: ResourceKey, uid: String, message: String },
}

/// Compares the discovered checks that exist with those that the sources ask for.
///
/// `is_listed` says whether all objects of a kind in a namespace are known. Only then does a missing one count as
/// deleted.
pub fn plan(resources: &Resources, is_listed: impl Fn(Kind, &str) -> bool) -> Vec<Action> {
    let mut actions = Vec::new();
    for source in resources.values().filter(|source| is_listed(Kind::Check, &source.key.namespace)) {
        match &source.spec {
            Spec::Source(Ok(checks)) => {
                for (host_or_port, spec) in checks {
                    actions.extend(plan_check(source, host_or_port, spec, resources));
                }
            }
            Spec::Source(Err(error)) => actions.push(warn(source, format!("its checks are left unchanged: {error}"))),
            Spec::Custom(_) | Spec::Namespace(_) => {}
        }
    }
    for check in resources.values().filter(|check| is_obsolete(check, resources, &is_listed)) {
        actions.push(Action::Delete { check: check.key.clone(), uid: check.uid.clone() });
    }
    actions
}

/// The action for one check that a source asks for, or `None` if that check is up to date.
fn plan_check(source: &Resource, host_or_port: &str, spec: &Value, resources: &Resources) -> Option<Action> {
    let check = check_key(&source.key, host_or_port);
    let digest = sha256_digest(format!("{}{spec}", source.uid).as_bytes());
    if let Some(existing) = resources.get(&check) {
        let Some(origin) = existing.origin.as_ref().filter(|origin| origin.source == source.key) else {
            let message = format!("the UptimeCheck {} already exists, and this object does not own it", check.name);
            return Some(warn(source, message));
        };
        if origin.applied_digest == digest && has_fields(existing, spec) {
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
        Some(Spec::Source(Ok(checks))) => {
            checks.keys().all(|host_or_port| check_key(source, host_or_port) != check.key)
        }
        // A source with a bad annotation keeps its checks.
        Some(_) => false,
        None => is_listed(source.kind, &source.namespace),
    }
}

fn warn(source: &Resource, message: String) -> Action {
    Action::Warn { source: source.key.clone(), uid: source.uid.clone(), message }
}

/// Names a check like `ingress-web-shop.example.com`. A name that is too long is cut, and ends in a hash of the whole.
fn check_key(source: &ResourceKey, host_or_port: &str) -> ResourceKey {
    let kind = source.kind.api_resource().kind.to_lowercase();
    let mut name = format!("{kind}-{}-{host_or_port}", source.name);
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

/// Whether the check's spec has every field of `spec`, with the same value.
fn has_fields(check: &Resource, spec: &Value) -> bool {
    spec.as_object().into_iter().flatten().all(|(field, value)| check.custom_spec()[field] == *value)
}
