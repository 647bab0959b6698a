//! Computes the configuration that the resources ask for, and its difference from the current one.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

use super::{
    error::SyncError,
    key::{Kind, ResourceKey},
    pages::{PageConverter, release_host},
    references,
    resource::{Resource, Resources},
    secrets::{SecretKey, SecretValues},
    tenancy::{Tenancy, over_quota, require_same_namespace},
};
use crate::{
    engine::{
        state::{Change, Diff},
        status_page::layout,
    },
    model::{
        Alert, Check, FeatureLevel, Invalid, Item, Manager, NAMESPACE_LABEL, Page, Secret, Silence, find_cycles,
        invalid,
    },
    protocol::control::Items,
    resources::spec::{self, SecretRef, secret_fields, with_spec_paths},
};

/// Everything that the desired configuration is computed from.
pub struct Inputs<'a> {
    pub resources: &'a Resources,
    /// Whether all objects of a kind in a namespace are known. Only then are they synced, and missing ones removed.
    pub can_sync: &'a dyn Fn(Kind, &str) -> bool,
    /// Whether the Namespace objects have been listed.
    pub has_namespaces: bool,
    /// Whether the CronJobs of a namespace have been listed.
    pub knows_cron_jobs: &'a dyn Fn(&str) -> bool,
    pub secrets: &'a SecretValues,
    pub tenancy: &'a Tenancy,
    /// Makes the token of a new check that follows a CronJob. `None` if Jobs are not watched.
    pub new_token: Option<fn() -> Secret>,
    /// The cluster's feature level, if the cluster has refused to raise it.
    pub max_level: Option<FeatureLevel>,
}

/// The changes to commit, and the resources whose specs cannot be applied.
pub struct Plan {
    pub diff: Diff,
    pub errors: HashMap<ResourceKey, SyncError>,
    /// The resources that name something which does not exist.
    pub unresolved: HashMap<ResourceKey, SyncError>,
    /// How many rows each page has before these changes.
    pub component_counts: HashMap<ResourceKey, usize>,
}

/// Plans the changes that bring the `current` configuration in line with the resources.
pub fn plan(inputs: &Inputs<'_>, current: &Items) -> Plan {
    let mut errors = HashMap::new();
    let on_cycles = checks_on_cycles(inputs.resources);
    let with_token = current.checks.iter().filter(|check| !check.push_token().is_empty());
    let tokens: HashMap<&str, &Secret> = with_token.map(|check| (check.id.as_str(), check.push_token())).collect();
    let checks = changes(Kind::Check, &current.checks, inputs, &mut errors, |resource| {
        if on_cycles.contains(&resource.key) {
            return Err(invalid!("dependsOn leads back to this check; remove one dependency from the cycle").into());
        }
        to_check(resource, inputs, &tokens)
    });
    let silences = changes(Kind::Silence, &current.silences, inputs, &mut errors, to_silence);
    let mut alerts =
        changes(Kind::Alert, &current.alerts, inputs, &mut errors, |resource| to_alert(resource, inputs, current));
    alerts.extend(current.alerts.iter().filter_map(|alert| refresh_last_good(alert, inputs, current, &errors)));

    let converter = PageConverter::new(inputs.tenancy, &current.pages);
    let mut pages = changes(Kind::Page, &current.pages, inputs, &mut errors, |resource| converter.convert(resource));
    pages.extend(current.pages.iter().filter_map(|page| release_host(page, &errors)));
    let count = |page: &Arc<Page>| {
        Some((ResourceKey::of_item(Kind::Page, &page.name)?, layout::rows(page, &current.checks).len()))
    };
    let component_counts = current.pages.iter().filter(|page| page.managed_by.is_some()).filter_map(count).collect();
    let diff = Diff { checks, alerts, silences, pages, ..Diff::default() };
    Plan { diff, errors, unresolved: references::unresolved(inputs, current), component_counts }
}

/// Plans the changes for one kind, and adds an entry to `errors` for each resource that cannot be applied.
fn changes<T: Item>(
    kind: Kind,
    current: &[Arc<T>],
    inputs: &Inputs<'_>,
    errors: &mut HashMap<ResourceKey, SyncError>,
    convert: impl Fn(&Resource) -> Result<T, SyncError>,
) -> Vec<Change<T>> {
    let noun = T::NOUN;
    let can_sync = |namespace: &str| (inputs.can_sync)(kind, namespace);
    let current_by_name: HashMap<&str, &Arc<T>> = current.iter().map(|item| (item.name(), item)).collect();
    let resources: Vec<&Resource> = inputs
        .resources
        .values()
        .filter(|resource| resource.key.kind == kind && can_sync(&resource.key.namespace))
        .collect();
    let quota = inputs.tenancy.quota(kind);
    let excess = over_quota(quota, &resources, |key| current_by_name.contains_key(key.item_name().as_str()));

    let mut desired = Vec::new();
    for resource in resources {
        let name = resource.key.item_name();
        let error = match current_by_name.get(name.as_str()) {
            Some(existing) if existing.manager().is_none() => SyncError::waiting(
                "NameTaken",
                format!("the {noun} {name} already exists, and was not created from a resource; remove or rename it"),
            ),
            None if excess.contains(&resource.key) => SyncError::waiting(
                "QuotaExceeded",
                format!("a namespace may have {quota} {noun}s; delete another to make room"),
            ),
            last_good => match convert(resource).and_then(|item| validated(item, resource, inputs.max_level)) {
                Ok(item) => {
                    desired.push(item);
                    continue;
                }
                Err(error) => {
                    // A typo or a missing Secret must not turn monitoring off, so the last good version stays.
                    desired.extend(last_good.copied().cloned());
                    error
                }
            },
        };
        errors.insert(resource.key.clone(), error);
    }

    let is_synced = |item: &&Arc<T>| item.resource().is_some_and(|(namespace, _)| can_sync(namespace));
    let synced: Vec<Arc<T>> = current.iter().filter(is_synced).cloned().collect();
    Change::between(&synced, &desired)
}

/// The checks whose `dependsOn` leads back to themselves.
fn checks_on_cycles(resources: &Resources) -> BTreeSet<&ResourceKey> {
    let dependencies = |key: &ResourceKey| {
        let list = resources.get(key).map(|resource| &resource.custom_spec()["dependsOn"]);
        let names = list.and_then(|list| spec::references(list, &key.namespace).ok()).unwrap_or_default();
        names.into_iter().filter_map(|name| {
            let dependency = resources.get(&ResourceKey::of_item(Kind::Check, &name)?)?;
            Some(&dependency.key)
        })
    };
    let dependents = resources.values().filter(|resource| resource.custom_spec()["dependsOn"].is_array());
    find_cycles(dependents.map(|resource| &resource.key), dependencies).into_keys().collect()
}

fn validated<T: Item>(item: T, resource: &Resource, max_level: Option<FeatureLevel>) -> Result<Arc<T>, SyncError> {
    if max_level.is_some_and(|max_level| item.level() > max_level) {
        let message = format!("it needs feature level {}, so it waits until qu's upgrade is finalized", item.level());
        return Err(SyncError::waiting("FeatureLevelTooLow", message));
    }
    let Err(error) = item.validate() else { return Ok(Arc::new(item)) };
    // A bad value in a Secret can be fixed without changing the spec, so the spec is not invalid.
    let is_from_secret = secret_fields::<T>(resource.custom_spec())?
        .iter()
        .any(|from_secret| error.fields().contains(&from_secret.path));
    let error = with_spec_paths::<T>(error);
    Err(if is_from_secret { SyncError::secret_unusable(error.to_string()) } else { error.into() })
}

/// `tokens` are those of the running push checks, by id.
fn to_check(resource: &Resource, inputs: &Inputs<'_>, tokens: &HashMap<&str, &Secret>) -> Result<Check, SyncError> {
    let spec = resource.custom_spec();
    let namespace = &resource.key.namespace;
    let kind = spec["type"].as_str().ok_or_else(|| invalid!("type is missing"))?.parse()?;
    let mut check = Check::new(resource.uid.clone(), resource.key.item_name(), kind, String::new());
    check.managed_by = Some(Manager::Kubernetes);
    check.interval = inputs.tenancy.default_interval(check.interval);
    spec::fill(&mut check, spec, namespace, &[], |reference| secret_value(inputs.secrets, namespace, reference))?;
    if check.follows_cron_job() {
        let message = "push.cronJob needs discovery, which is turned off in this cluster";
        let new_token = inputs.new_token.ok_or_else(|| SyncError::waiting("JobsNotWatched", message))?;
        check.provide_token(|| tokens.get(resource.uid.as_str()).map_or_else(new_token, |token| Secret::clone(token)));
    }
    check.labels.insert(NAMESPACE_LABEL.into(), namespace.clone());
    inputs.tenancy.validate_check(namespace, &check)?;
    Ok(check)
}

fn to_alert(resource: &Resource, inputs: &Inputs<'_>, current: &Items) -> Result<Alert, SyncError> {
    let spec = resource.custom_spec();
    let namespace = &resource.key.namespace;
    let mut alert = Alert::new(resource.uid.clone(), resource.key.item_name(), spec::channel(spec)?);
    alert.managed_by = Some(Manager::Kubernetes);
    alert.namespaces = served_namespaces(resource, inputs, current)?;
    spec::fill(&mut alert, spec, namespace, &["namespaceSelector"], |reference| {
        secret_value(inputs.secrets, namespace, reference)
    })?;
    if alert.cluster_alerts {
        inputs.tenancy.require_operator_namespace(namespace, "clusterAlerts")?;
    }
    Ok(alert)
}

fn to_silence(resource: &Resource) -> Result<Silence, SyncError> {
    let namespace = &resource.key.namespace;
    let mut silence = Silence {
        id: resource.uid.clone(),
        name: resource.key.item_name(),
        managed_by: Some(Manager::Kubernetes),
        ..Silence::default()
    };
    // No field of a silence comes from a Secret.
    spec::fill(
        &mut silence,
        resource.custom_spec(),
        namespace,
        &[spec::DURATION],
        |_| Ok::<_, Invalid>(String::new()),
    )?;
    spec::apply_duration(&mut silence, resource.custom_spec(), resource.created)?;
    require_same_namespace(namespace, "checkRefs", &silence.checks)?;
    Ok(silence)
}

/// The namespaces that a shared alert serves, in order.
///
/// A namespace that it serves now, but whose labels cannot be seen, stays on the list for as long as it has checks.
fn served_namespaces(alert: &Resource, inputs: &Inputs<'_>, current: &Items) -> Result<Vec<String>, SyncError> {
    let Some(selector) = alert.custom_spec().get("namespaceSelector") else { return Ok(Vec::new()) };
    let listed = if inputs.has_namespaces { Some(inputs.resources) } else { None };
    let mut served = inputs.tenancy.selected_namespaces(&alert.key.namespace, selector, listed)?;

    let name = alert.key.item_name();
    let has_checks = |namespace: &str| {
        current.checks.iter().any(|check| check.resource().is_some_and(|(owner, _)| owner == namespace))
    };
    for namespace in current.alerts.iter().filter(|alert| alert.name == name).flat_map(|alert| &alert.namespaces) {
        if !(inputs.can_sync)(Kind::Namespace, namespace) && has_checks(namespace) {
            served.push(namespace.clone());
        }
    }
    served.sort();
    served.dedup();
    Ok(served)
}

/// Updates the namespaces of an alert that runs in its last good version, so that it still follows their labels.
fn refresh_last_good(
    alert: &Alert,
    inputs: &Inputs<'_>,
    current: &Items,
    errors: &HashMap<ResourceKey, SyncError>,
) -> Option<Change<Alert>> {
    let key = ResourceKey::of_item(Kind::Alert, &alert.name)?;
    if alert.managed_by.is_none() || !errors.contains_key(&key) {
        return None;
    }
    let namespaces = served_namespaces(inputs.resources.get(&key)?, inputs, current).ok()?;
    if namespaces == alert.namespaces {
        return None;
    }
    Some(Change::Update { id: alert.id.clone(), item: Arc::new(Alert { namespaces, ..alert.clone() }) })
}

fn secret_value(secrets: &SecretValues, namespace: &str, reference: &SecretRef) -> Result<String, SyncError> {
    let SecretRef { name, key } = reference;
    let unusable = |problem: &str| SyncError::secret_unusable(format!("Secret {name} {problem}"));
    let data = match secrets.get(&SecretKey { namespace: namespace.into(), name: name.clone() }) {
        Some(Ok(data)) => data,
        Some(Err(problem)) => return Err(unusable(problem)),
        None => return Err(unusable("has not been read yet")),
    };
    let bytes = data.get(key).ok_or_else(|| unusable(&format!("has no key {key:?}")))?;
    String::from_utf8(bytes.clone()).map_err(|_| unusable("is not text"))
}
