//! The rules that keep namespaces apart: quotas, what a resource may refer to, and which alerts are shared.

use std::collections::{HashMap, HashSet};

use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use kube::core::{Selector, SelectorExt};
use serde::Deserialize;
use serde_json::Value;

use super::{
    error::SyncError,
    key::{Kind, ResourceKey},
    resource::{Resource, Resources, Spec},
};
use crate::{
    engine::editing::Editable,
    model::{Check, Invalid, MAX_DEFAULT_RETRY_INTERVAL, Page, Period, ReservedHosts, invalid},
};

/// The limits that apply to each namespace.
#[derive(Debug, Clone, Default)]
pub struct Tenancy {
    /// The namespace that the operator runs in. Only its alerts can serve other namespaces.
    pub operator_namespace: String,
    pub max_checks: Option<usize>,
    /// The limit on alerts, and separately on silences.
    pub max_alerts: Option<usize>,
    pub min_interval: Option<Period>,
    pub page_hosts: ReservedHosts,
}

impl Tenancy {
    /// How many resources of a kind one namespace may have.
    pub(super) fn quota(&self, kind: Kind) -> usize {
        let limit = match kind {
            Kind::Check => self.max_checks,
            Kind::Page => Some(Page::QUOTA),
            _ => self.max_alerts,
        };
        limit.unwrap_or(usize::MAX)
    }

    /// The interval of a check that sets none: `default`, raised to the minimum.
    pub(super) fn default_interval(&self, default: Period) -> Period {
        default.max(self.min_interval.unwrap_or_default())
    }

    /// Fails outside the operator's namespace. Use it for an option that affects every tenant.
    pub(super) fn require_operator_namespace(&self, namespace: &str, field: &str) -> Result<(), Invalid> {
        if namespace != self.operator_namespace {
            return Err(invalid!("only a resource in the namespace {} may set {field}", self.operator_namespace));
        }
        Ok(())
    }

    /// Fails if a check in `namespace` exceeds a limit, or refers to something of another tenant.
    ///
    /// Whether a shared alert serves the namespace is decided later, when a notification is routed. A new label on the
    /// namespace then takes effect without any change to the check.
    pub(super) fn validate_check(&self, namespace: &str, check: &Check) -> Result<(), Invalid> {
        let min_interval = self.min_interval.unwrap_or_default();
        require_at_least("interval", check.interval, min_interval)?;
        require_at_least(
            "retryInterval",
            Period(check.retry_interval()),
            // An explicit retry interval may be as short as the default one.
            min_interval.min(Period(MAX_DEFAULT_RETRY_INTERVAL)),
        )?;

        for alert in check.alert_ids.iter().chain(&check.suppress_alert_ids) {
            if !is_in(namespace, alert) && !is_in(&self.operator_namespace, alert) {
                return Err(invalid!(
                    "a check can refer only to alerts of its own namespace, and to shared alerts of {}",
                    self.operator_namespace
                ));
            }
        }
        require_same_namespace(namespace, "dependsOn", &check.depends_on)?;
        if check.canary {
            self.require_operator_namespace(namespace, "canary")?;
        }
        for location in &check.locations {
            if location.namespace().is_some_and(|owner| owner != namespace) {
                return Err(invalid!("the location {location} belongs to another namespace"));
            }
        }
        Ok(())
    }

    /// The namespaces that the `namespaceSelector` of an alert in `namespace` matches.
    ///
    /// `resources` is `None` until the Namespace objects have been listed.
    pub(super) fn selected_namespaces(
        &self,
        namespace: &str,
        selector: &Value,
        resources: Option<&Resources>,
    ) -> Result<Vec<String>, SyncError> {
        if namespace != self.operator_namespace {
            let allowed = &self.operator_namespace;
            return Err(invalid!("only an alert in the namespace {allowed} may have a namespaceSelector").into());
        }
        let selector = LabelSelector::deserialize(selector).map_err(|error| invalid!("namespaceSelector: {error}"))?;
        let selector = Selector::try_from(selector).map_err(|error| invalid!("namespaceSelector: {error}"))?;
        let Some(resources) = resources else {
            return Err(SyncError::waiting("NamespacesUnknown", "the namespaces have not been listed yet"));
        };
        let is_selected =
            |resource: &&Resource| matches!(&resource.spec, Spec::Namespace(labels) if selector.matches(labels));
        Ok(resources.values().filter(is_selected).map(|namespace| namespace.key.name.clone()).collect())
    }
}

/// The resources that exceed the quota of their namespace.
///
/// Those that are applied already keep their places. The rest are admitted oldest first.
pub fn over_quota<'a>(
    quota: usize,
    resources: &[&'a Resource],
    is_applied: impl Fn(&ResourceKey) -> bool,
) -> HashSet<&'a ResourceKey> {
    let mut by_priority = resources.to_vec();
    by_priority.sort_by_cached_key(|resource| (!is_applied(&resource.key), resource.created));

    let mut counts: HashMap<&str, usize> = HashMap::new();
    let mut excess = HashSet::new();
    for resource in by_priority {
        let count = counts.entry(&resource.key.namespace).or_default();
        *count += 1;
        if *count > quota {
            excess.insert(&resource.key);
        }
    }
    excess
}

/// Fails unless every check that `field` names is in `namespace`.
pub fn require_same_namespace(namespace: &str, field: &str, checks: &[String]) -> Result<(), Invalid> {
    if !checks.iter().all(|check| is_in(namespace, check)) {
        return Err(invalid!("{field} can name only checks of this namespace"));
    }
    Ok(())
}

fn require_at_least(field: &str, value: Period, min: Period) -> Result<(), Invalid> {
    if value < min {
        return Err(invalid!("{field} {value} is too short; this cluster allows {min} or more"));
    }
    Ok(())
}

/// Whether a name of the form `NAMESPACE/NAME` is in `namespace`.
fn is_in(namespace: &str, full_name: &str) -> bool {
    full_name.split_once('/').is_some_and(|(prefix, _)| prefix == namespace)
}
