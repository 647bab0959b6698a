//! From resources to the configuration that they ask for. Pure.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use super::{
    resource::{Kind, Name, Resource},
    spec::{self, SecretRef, in_paths, secret_refs},
    tenancy::{self, Tenancy},
};
use crate::{
    model::{Alert, AlertKind, Check, Invalid, Item, Manager, invalid, text::alternatives},
    protocol::control::Items,
    state::{Change, Diff},
};

/// Why a spec is not in force.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Problem {
    /// It cannot work until it is changed.
    Invalid(String),
    /// It may work later as it is. The first part is the condition's reason.
    Waiting(&'static str, String),
}

impl From<Invalid> for Problem {
    fn from(invalid: Invalid) -> Self {
        Self::Invalid(invalid.0)
    }
}

/// The keys of each Secret that is referred to, by namespace and name, or why it cannot be used.
pub type SecretValues = BTreeMap<(String, String), Result<BTreeMap<String, Vec<u8>>, String>>;

pub struct Plan {
    pub diff: Diff,
    pub problems: HashMap<Name, Problem>,
}

/// Everything that the configuration follows from.
pub struct Inputs<'a> {
    pub resources: &'a BTreeMap<Name, Resource>,
    /// Whether a namespace's resources are all there. Only then is it synced, and what is missing removed.
    pub is_known: &'a dyn Fn(&str) -> bool,
    pub has_namespaces: bool,
    pub secrets: &'a SecretValues,
    pub tenancy: &'a Tenancy,
}

pub fn plan(inputs: &Inputs<'_>, present: &Items) -> Plan {
    let mut problems = HashMap::new();
    let checks = changes(Kind::Check, &present.checks, inputs, &mut problems, |resource| check(resource, inputs));
    let alerts = changes(Kind::Alert, &present.alerts, inputs, &mut problems, |resource| alert(resource, inputs));
    Plan { diff: Diff { checks, alerts, ..Diff::default() }, problems }
}

fn changes<T: Item>(
    kind: Kind,
    present: &[Arc<T>],
    Inputs { resources, is_known, tenancy, .. }: &Inputs<'_>,
    problems: &mut HashMap<Name, Problem>,
    convert: impl Fn(&Resource) -> Result<T, Problem>,
) -> Vec<Change<T>> {
    let by_name: HashMap<&str, &Arc<T>> = present.iter().map(|item| (item.name(), item)).collect();
    let resources: Vec<&Resource> =
        resources.values().filter(|it| it.name.kind == kind && is_known(&it.name.namespace)).collect();
    let quota = if kind == Kind::Check { tenancy.most_checks } else { tenancy.most_alerts }.unwrap_or(usize::MAX);
    let over_quota = tenancy::beyond(quota, &resources, |name| by_name.contains_key(name.item_name().as_str()));
    let mut wanted = Vec::new();
    for resource in resources {
        let name = resource.name.item_name();
        let (made, last_good) = match by_name.get(name.as_str()) {
            Some(other) if other.manager().is_none() => (
                Err(Problem::Waiting(
                    "NameTaken",
                    format!("a {} named {name} was made by hand; remove or rename it", T::NOUN),
                )),
                None,
            ),
            None if over_quota.contains(&resource.name) => {
                let why = format!("a namespace may have {quota} {}s; delete another to make room", T::NOUN);
                (Err(Problem::Waiting("QuotaExceeded", why)), None)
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
        .filter(|item| item.resource().is_some_and(|(namespace, _)| is_known(namespace)))
        .cloned()
        .collect();
    Change::between(&owned, &wanted)
}

fn validated<T: Item>(item: T, resource: &Resource) -> Result<Arc<T>, Problem> {
    let Err(why) = item.validate() else { return Ok(Arc::new(item)) };
    // A fault in a Secret can be mended without touching the spec.
    let from_secrets = secret_refs::<T>(resource.own_spec())?;
    Err(match from_secrets.iter().any(|(field, ..)| why.0.contains(&format!("`{}`", field.key))) {
        true => Problem::Waiting("SecretUnusable", in_paths::<T>(why).0),
        false => in_paths::<T>(why).into(),
    })
}

fn check(resource: &Resource, Inputs { secrets, tenancy, .. }: &Inputs<'_>) -> Result<Check, Problem> {
    let (spec, namespace) = (resource.own_spec(), &resource.name.namespace);
    let kind = spec["type"].as_str().ok_or_else(|| invalid!("it lacks a type"))?.parse()?;
    let mut check = Check::new(resource.uid.clone(), resource.name.item_name(), kind, String::new());
    (check.interval, check.managed_by) = (tenancy.usual_interval(check.interval), Some(Manager::Kubernetes));
    spec::fill(&mut check, spec, namespace, &[], |reference| credential(namespace, reference, secrets))?;
    tenancy.permit(namespace, &check)?;
    Ok(check)
}

fn alert(resource: &Resource, inputs: &Inputs<'_>) -> Result<Alert, Problem> {
    let (spec, namespace) = (resource.own_spec(), &resource.name.namespace);
    let [channel] = AlertKind::WORDS.iter().filter(|channel| spec.get(channel).is_some()).collect::<Vec<_>>()[..]
    else {
        return Err(Problem::Invalid(format!("set exactly one channel: {}", alternatives(AlertKind::WORDS))));
    };
    let mut alert = Alert::new(resource.uid.clone(), resource.name.item_name(), channel.parse()?);
    alert.managed_by = Some(Manager::Kubernetes);
    if let Some(selector) = spec.get("namespaceSelector") {
        alert.namespaces =
            inputs.tenancy.served(namespace, selector, inputs.has_namespaces.then_some(inputs.resources))?;
    }
    spec::fill(&mut alert, spec, namespace, &["namespaceSelector"], |reference| {
        credential(namespace, reference, inputs.secrets)
    })?;
    Ok(alert)
}

fn credential(namespace: &str, SecretRef { name, key }: &SecretRef, secrets: &SecretValues) -> Result<String, Problem> {
    let unusable = |why: &str| Problem::Waiting("SecretUnusable", format!("Secret {name} {why}"));
    let secret = secrets.get(&(namespace.to_owned(), name.clone())).ok_or_else(|| unusable("has not been read yet"))?;
    let bytes = secret
        .as_ref()
        .map_err(|why| unusable(why))?
        .get(key)
        .ok_or_else(|| unusable(&format!("has no key {key:?}")))?;
    String::from_utf8(bytes.clone()).map_err(|_| unusable("is not text"))
}
