//! From resources to the configuration that they ask for. Pure.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use super::{
    resource::{Kind, Resource, ResourceKey},
    tenancy::{self, Tenancy},
};
use crate::{
    engine::state::{Change, Diff},
    model::{Alert, Check, Invalid, Item, Manager, NAMESPACE_LABEL, Silence, find_cycles, invalid},
    protocol::control::Items,
    resources::spec::{self, SecretRef, secret_refs, with_spec_paths},
};

/// Why a spec is not in force.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum SyncError {
    /// It cannot work until it is changed.
    Invalid(String),
    /// It may work later as it is. The first part is the condition's reason.
    Waiting(&'static str, String),
}

impl From<Invalid> for SyncError {
    fn from(invalid: Invalid) -> Self {
        Self::Invalid(invalid.0)
    }
}

/// The keys of each Secret that is referred to, by namespace and name, or why it cannot be used.
pub type SecretValues = BTreeMap<(String, String), Result<BTreeMap<String, Vec<u8>>, String>>;

pub struct Plan {
    pub diff: Diff,
    pub errors: HashMap<ResourceKey, SyncError>,
}

/// Everything that the configuration follows from.
pub struct Inputs<'a> {
    pub resources: &'a BTreeMap<ResourceKey, Resource>,
    /// Whether a namespace's objects of a kind are all there. Only then are they synced, and what is missing removed.
    pub is_known: &'a dyn Fn(Kind, &str) -> bool,
    pub has_namespaces: bool,
    pub secrets: &'a SecretValues,
    pub tenancy: &'a Tenancy,
}

pub fn plan(inputs: &Inputs<'_>, present: &Items) -> Plan {
    let mut problems = HashMap::new();
    let circular = checks_on_cycles(inputs.resources);
    let checks = changes(Kind::Check, &present.checks, inputs, &mut problems, |resource| {
        match circular.contains(&resource.name) {
            true => {
                Err(SyncError::Invalid("dependsOn leads back to this check; take one link of the cycle out".into()))
            }
            false => check(resource, inputs),
        }
    });
    let silences = changes(Kind::Silence, &present.silences, inputs, &mut problems, silence);
    let mut alerts =
        changes(Kind::Alert, &present.alerts, inputs, &mut problems, |resource| alert(resource, inputs, present));
    alerts.extend(present.alerts.iter().filter_map(|last_good| reshared(last_good, inputs, present, &problems)));
    Plan { diff: Diff { checks, alerts, silences, ..Diff::default() }, errors: problems }
}

fn changes<T: Item>(
    kind: Kind,
    present: &[Arc<T>],
    Inputs { resources, is_known, tenancy, .. }: &Inputs<'_>,
    problems: &mut HashMap<ResourceKey, SyncError>,
    convert: impl Fn(&Resource) -> Result<T, SyncError>,
) -> Vec<Change<T>> {
    let by_name: HashMap<&str, &Arc<T>> = present.iter().map(|item| (item.name(), item)).collect();
    let resources: Vec<&Resource> =
        resources.values().filter(|it| it.name.kind == kind && is_known(kind, &it.name.namespace)).collect();
    let quota = if kind == Kind::Check { tenancy.max_checks } else { tenancy.max_alerts }.unwrap_or(usize::MAX);
    let over_quota = tenancy::over_quota(quota, &resources, |name| by_name.contains_key(name.item_name().as_str()));
    let mut wanted = Vec::new();
    for resource in resources {
        let name = resource.name.item_name();
        let (made, last_good) = match by_name.get(name.as_str()) {
            Some(other) if other.manager().is_none() => (
                Err(SyncError::Waiting(
                    "NameTaken",
                    format!("a {} named {name} was made by hand; remove or rename it", T::NOUN),
                )),
                None,
            ),
            None if over_quota.contains(&resource.name) => {
                let why = format!("a namespace may have {quota} {}s; delete another to make room", T::NOUN);
                (Err(SyncError::Waiting("QuotaExceeded", why)), None)
            }
            last_good => (convert(resource).and_then(|item| validated(item, resource)), last_good),
        };
        match made {
            Ok(item) => wanted.push(item),
            Err(problem) => {
                // A typo or a missing Secret must not switch monitoring off.
                wanted.extend(last_good.map(|item| Arc::clone(item)));
                problems.insert(resource.name.clone(), problem);
            }
        }
    }
    let owned: Vec<Arc<T>> = present
        .iter()
        .filter(|item| item.resource().is_some_and(|(namespace, _)| is_known(kind, namespace)))
        .cloned()
        .collect();
    Change::between(&owned, &wanted)
}

fn checks_on_cycles(resources: &BTreeMap<ResourceKey, Resource>) -> BTreeSet<&ResourceKey> {
    let parents = |name: &ResourceKey| {
        let named =
            resources.get(name).and_then(|it| spec::references(&it.own_spec()["dependsOn"], &name.namespace).ok());
        named
            .into_iter()
            .flatten()
            .filter_map(|parent| Some(resources.get_key_value(&ResourceKey::of_item(Kind::Check, &parent)?)?.0))
    };
    let dependent = resources.values().filter(|resource| resource.own_spec()["dependsOn"].is_array());
    find_cycles(dependent.map(|resource| &resource.name), parents).into_keys().collect()
}

fn silence(resource: &Resource) -> Result<Silence, SyncError> {
    let (id, name, namespace) = (resource.uid.clone(), resource.name.item_name(), &resource.name.namespace);
    let mut silence = Silence { id, name, managed_by: Some(Manager::Kubernetes), ..Silence::default() };
    spec::fill(&mut silence, resource.own_spec(), namespace, &[], |_| Ok::<_, Invalid>(String::new()))?;
    tenancy::require_same_namespace(namespace, "checkRefs", &silence.checks)?;
    Ok(silence)
}

fn validated<T: Item>(item: T, resource: &Resource) -> Result<Arc<T>, SyncError> {
    let Err(why) = item.validate() else { return Ok(Arc::new(item)) };
    // A fault in a Secret can be mended without touching the spec.
    let from_secrets = secret_refs::<T>(resource.own_spec())?;
    Err(match from_secrets.iter().any(|(field, ..)| why.0.contains(&format!("`{}`", field.key))) {
        true => SyncError::Waiting("SecretUnusable", with_spec_paths::<T>(why).0),
        false => with_spec_paths::<T>(why).into(),
    })
}

fn check(resource: &Resource, Inputs { secrets, tenancy, .. }: &Inputs<'_>) -> Result<Check, SyncError> {
    let (spec, namespace) = (resource.own_spec(), &resource.name.namespace);
    let kind = spec["type"].as_str().ok_or_else(|| invalid!("it lacks a type"))?.parse()?;
    let mut check = Check::new(resource.uid.clone(), resource.name.item_name(), kind, String::new());
    (check.interval, check.managed_by) = (tenancy.default_interval(check.interval), Some(Manager::Kubernetes));
    spec::fill(&mut check, spec, namespace, &[], |reference| credential(namespace, reference, secrets))?;
    check.labels.insert(NAMESPACE_LABEL.into(), namespace.clone());
    tenancy.validate_check(namespace, &check)?;
    Ok(check)
}

fn alert(resource: &Resource, inputs: &Inputs<'_>, present: &Items) -> Result<Alert, SyncError> {
    let (spec, namespace) = (resource.own_spec(), &resource.name.namespace);
    let mut alert = Alert::new(resource.uid.clone(), resource.name.item_name(), spec::channel(spec)?);
    alert.managed_by = Some(Manager::Kubernetes);
    alert.namespaces = served(resource, inputs, present)?;
    spec::fill(&mut alert, spec, namespace, &["namespaceSelector"], |reference| {
        credential(namespace, reference, inputs.secrets)
    })?;
    inputs.tenancy.require_operator_namespace(namespace, "clusterAlerts", alert.cluster_alerts)?;
    Ok(alert)
}

/// The namespaces that a shared alert serves. One whose labels cannot be seen stays for as long as it has checks.
fn served(alert: &Resource, inputs: &Inputs<'_>, present: &Items) -> Result<Vec<String>, SyncError> {
    let Some(selector) = alert.own_spec().get("namespaceSelector") else { return Ok(Vec::new()) };
    let namespaces = inputs.has_namespaces.then_some(inputs.resources);
    let mut served = inputs.tenancy.selected_namespaces(&alert.name.namespace, selector, namespaces)?;

    let name = alert.name.item_name();
    let before = present.alerts.iter().filter(|it| it.name == name).flat_map(|it| &it.namespaces);
    let has_checks =
        |namespace: &str| present.checks.iter().any(|check| check.resource().is_some_and(|(its, _)| its == namespace));
    served.extend(before.filter(|it| !(inputs.is_known)(Kind::Namespace, it) && has_checks(it)).cloned());
    served.sort();
    served.dedup();
    Ok(served)
}

/// An alert that runs in its last good version still follows the labels of the namespaces.
fn reshared(
    last_good: &Arc<Alert>,
    inputs: &Inputs<'_>,
    present: &Items,
    problems: &HashMap<ResourceKey, SyncError>,
) -> Option<Change<Alert>> {
    let name = ResourceKey::of_item(Kind::Alert, &last_good.name)
        .filter(|it| last_good.managed_by.is_some() && problems.contains_key(it))?;
    let namespaces =
        served(inputs.resources.get(&name)?, inputs, present).ok().filter(|now| *now != last_good.namespaces)?;
    Some(Change::Update { id: last_good.id.clone(), item: Arc::new(Alert { namespaces, ..Alert::clone(last_good) }) })
}

fn credential(
    namespace: &str,
    SecretRef { name, key }: &SecretRef,
    secrets: &SecretValues,
) -> Result<String, SyncError> {
    let unusable = |why: &str| SyncError::Waiting("SecretUnusable", format!("Secret {name} {why}"));
    let secret = secrets.get(&(namespace.to_owned(), name.clone())).ok_or_else(|| unusable("has not been read yet"))?;
    let bytes = secret
        .as_ref()
        .map_err(|why| unusable(why))?
        .get(key)
        .ok_or_else(|| unusable(&format!("has no key {key:?}")))?;
    String::from_utf8(bytes.clone()).map_err(|_| unusable("is not text"))
}
