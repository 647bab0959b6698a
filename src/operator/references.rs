//! Finds the names in specs that name nothing. Such a spec is applied, but its resource is not ready.

use std::collections::{BTreeSet, HashMap};

use super::{
    desired::Inputs,
    error::SyncError,
    key::{Kind, ResourceKey},
    resource::{Resource, Resources},
};
use crate::{model::text::comma_list, protocol::control::Items, resources::spec};

/// The names of the checks that the resources are or refer to. A check that someone else made may have one of them.
pub fn check_names(resources: &Resources) -> Vec<String> {
    let own = resources.keys().filter(|key| key.kind == Kind::Check).map(ResourceKey::item_name);
    own.chain(resources.values().flat_map(named_checks)).collect()
}

/// The resources that name something which does not exist, each with the reason for its `Ready` condition.
pub fn unresolved(inputs: &Inputs<'_>, current: &Items) -> HashMap<ResourceKey, SyncError> {
    let unmanaged = current.checks.iter().filter(|check| check.managed_by.is_none());
    let unmanaged: BTreeSet<&str> = unmanaged.map(|check| check.name.as_str()).collect();
    let exists = |name: &str| {
        unmanaged.contains(name)
            || ResourceKey::of_item(Kind::Check, name).is_some_and(|key| inputs.resources.contains_key(&key))
    };
    let error_of =
        |resource: &Resource| missing_checks(resource, exists).or_else(|| missing_cron_job(resource, inputs));
    inputs.resources.iter().filter_map(|(key, resource)| Some((key.clone(), error_of(resource)?))).collect()
}

/// The checks that a check depends on, or that a page's components stand for.
fn named_checks(resource: &Resource) -> Vec<String> {
    let (spec, namespace) = (resource.custom_spec(), &resource.key.namespace);
    match resource.key.kind {
        Kind::Check => spec::references(&spec["dependsOn"], namespace).unwrap_or_default(),
        Kind::Page => spec::checks_of_components(spec, namespace),
        _ => Vec::new(),
    }
}

fn missing_checks(resource: &Resource, exists: impl Fn(&str) -> bool) -> Option<SyncError> {
    let mut missing = named_checks(resource);
    missing.retain(|name| !exists(name));
    if missing.is_empty() {
        return None;
    }
    let missing = comma_list(missing);
    Some(if resource.key.kind == Kind::Page {
        SyncError::waiting("CheckNotFound", format!("checkRefs: there is no check {missing}; the page runs without it"))
    } else {
        let message = format!("dependsOn: there is no check {missing}; this check runs without that dependency");
        SyncError::waiting("DependencyNotFound", message)
    })
}

fn missing_cron_job(resource: &Resource, inputs: &Inputs<'_>) -> Option<SyncError> {
    let name = resource.custom_spec()["push"]["cronJob"].as_str().filter(|name| !name.is_empty())?;
    let key = ResourceKey { kind: Kind::CronJob, namespace: resource.key.namespace.clone(), name: name.into() };
    let is_missing = (inputs.knows_cron_jobs)(&key.namespace) && !inputs.resources.contains_key(&key);
    is_missing.then(|| SyncError::waiting("CronJobNotFound", format!("push.cronJob: there is no CronJob {name}")))
}
