//! From resources to the configuration that they ask for. Pure.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use super::{
    crd::{self, CheckType, SecretRef, UptimeAlertSpec, UptimeCheckSpec},
    resource::{Kind, Name, Resource, Spec},
    tenancy::{self, Tenancy},
};
use crate::{
    model::{Alert, AlertKind, Check, CheckKind, DownWhen, Invalid, Item, Manager, Period, Secret, invalid},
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
    let checks = changes(Kind::Check, &present.checks, inputs, &mut problems, |resource| match &resource.spec {
        Spec::Check(spec) => Ok(check(resource, spec, inputs.tenancy)?),
        other => Err(undecodable(other)),
    });
    let alerts = changes(Kind::Alert, &present.alerts, inputs, &mut problems, |resource| match &resource.spec {
        Spec::Alert(spec) => alert(resource, spec, inputs),
        other => Err(undecodable(other)),
    });
    Plan { diff: Diff { checks, alerts, peers: Vec::new() }, problems }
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
            last_good => (convert(resource).and_then(|item| Ok(item.validate().map(|()| Arc::new(item))?)), last_good),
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

fn undecodable(spec: &Spec) -> Problem {
    let why = if let Spec::Undecodable(why) = spec { why } else { "it is of another kind" };
    Problem::Invalid(format!("the spec is not understood by this qu: {why}"))
}

fn check(resource: &Resource, spec: &UptimeCheckSpec, tenancy: &Tenancy) -> Result<Check, Invalid> {
    let kind = match spec.kind {
        CheckType::Http => CheckKind::Http,
        CheckType::Tcp => CheckKind::Tcp,
        CheckType::Icmp => CheckKind::Icmp,
    };
    let usual = Check::new(resource.uid.clone(), resource.name.item_name(), kind, spec.target.clone());
    let period = |field: &str, text: &Option<String>| {
        text.as_deref().map(str::parse::<Period>).transpose().map_err(|why| invalid!("{field}: {why}"))
    };
    let (namespace, http) = (&resource.name.namespace, spec.http.clone().unwrap_or_default());
    Ok(Check {
        interval: tenancy.interval(period("interval", &spec.interval)?, usual.interval)?,
        timeout: period("timeout", &spec.timeout)?.unwrap_or(usual.timeout),
        grace_period: period("gracePeriod", &spec.grace_period)?.unwrap_or_default(),
        expect_status: http.expect_status.unwrap_or(usual.expect_status),
        body_match: http.body_match.unwrap_or_default(),
        alert_ids: spec
            .alert_refs
            .iter()
            .map(|reference| tenancy.alert_name(namespace, reference))
            .collect::<Result<_, _>>()?,
        locations: spec
            .locations
            .iter()
            .map(|location| tenancy.location(namespace, location))
            .collect::<Result<_, _>>()?,
        down_when: match spec.down_when {
            Some(crd::DownWhen::Any) | None => DownWhen::Any,
            Some(crd::DownWhen::Most) => DownWhen::Most,
            Some(crd::DownWhen::All) => DownWhen::All,
        },
        disabled: spec.suspend,
        managed_by: Some(Manager::Kubernetes),
        ..usual
    })
}

fn alert(resource: &Resource, spec: &UptimeAlertSpec, inputs: &Inputs<'_>) -> Result<Alert, Problem> {
    let (namespace, namespaces) = (&resource.name.namespace, inputs.has_namespaces.then_some(inputs.resources));
    let served =
        spec.namespace_selector.as_ref().map(|selector| inputs.tenancy.served(namespace, selector, namespaces));
    let common = Alert {
        id: resource.uid.clone(),
        name: resource.name.item_name(),
        default: spec.default,
        namespaces: served.transpose()?.unwrap_or_default(),
        disabled: spec.suspend,
        subject_template: spec.subject_template.clone().unwrap_or_default(),
        body_template: spec.body_template.clone().unwrap_or_default(),
        managed_by: Some(Manager::Kubernetes),
        ..Alert::default()
    };
    let credential = resource.secret_ref().map(|reference| credential(namespace, reference, inputs.secrets));
    let credential = || credential.clone().unwrap_or_else(|| Ok(Secret::default()));
    match (&spec.discord, spec.smtp.clone()) {
        (Some(_), None) => {
            let alert = Alert { kind: AlertKind::Discord, discord_webhook: credential()?, ..common };
            // The fault is in the Secret, which can be mended without touching the spec.
            alert.channel().map_err(|why| Problem::Waiting("SecretUnusable", why.0))?;
            Ok(alert)
        }
        (None, Some(smtp)) if smtp.username.is_some() != smtp.password_secret_ref.is_some() => {
            Err(Problem::Invalid("set both or neither of username and passwordSecretRef".into()))
        }
        (None, Some(smtp)) => Ok(Alert {
            kind: AlertKind::Smtp,
            smtp_host: smtp.host,
            smtp_port: smtp.port.unwrap_or(587),
            smtp_starttls: smtp.starttls.unwrap_or(true),
            smtp_from: smtp.from,
            smtp_to: smtp.to,
            smtp_user: smtp.username.unwrap_or_default(),
            smtp_password: credential()?,
            ..common
        }),
        _ => Err(Problem::Invalid("set exactly one of discord and smtp".into())),
    }
}

fn credential(namespace: &str, SecretRef { name, key }: &SecretRef, secrets: &SecretValues) -> Result<Secret, Problem> {
    let unusable = |why: &str| Problem::Waiting("SecretUnusable", format!("Secret {name} {why}"));
    let secret = secrets.get(&(namespace.to_owned(), name.clone())).ok_or_else(|| unusable("has not been read yet"))?;
    let bytes = secret
        .as_ref()
        .map_err(|why| unusable(why))?
        .get(key)
        .ok_or_else(|| unusable(&format!("has no key {key:?}")))?;
    // A Secret that was made from a file nearly always ends in a line break that nobody meant.
    Ok(str::from_utf8(bytes).map_err(|_| unusable("is not text"))?.trim_end_matches(['\r', '\n']).into())
}
