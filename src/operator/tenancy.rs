//! What a namespace may have, and what it may share. Pure.

use std::collections::{BTreeMap, HashMap, HashSet};

use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use kube::core::{Selector, SelectorExt};
use serde_json::Value;

use super::{
    desired::SyncError,
    resource::{Resource, ResourceKey, Spec},
};
use crate::model::{Check, Invalid, Period, invalid};

#[derive(Debug, Clone, Default)]
pub struct Tenancy {
    /// The operator's own, whose alerts alone can serve others.
    pub operator_namespace: String,
    pub max_checks: Option<usize>,
    pub max_alerts: Option<usize>,
    pub min_interval: Option<Period>,
}

/// The resources for which their namespace has no room. Those in force keep their places; the rest get in oldest first.
pub fn over_quota<'a>(
    quota: usize,
    resources: &[&'a Resource],
    is_in_force: impl Fn(&ResourceKey) -> bool,
) -> HashSet<&'a ResourceKey> {
    let (mut queue, mut counts) = (resources.to_vec(), HashMap::<&str, usize>::new());
    queue.sort_by_cached_key(|resource| (!is_in_force(&resource.name), resource.created));
    let is_over = |name: &&'a ResourceKey| {
        let count = counts.entry(&name.namespace).or_default();
        *count += 1;
        *count > quota
    };
    queue.into_iter().map(|resource| &resource.name).filter(is_over).collect()
}

pub fn require_same_namespace(own: &str, field: &str, names: &[String]) -> Result<(), Invalid> {
    let is_inside = |name: &String| name.split_once('/').is_some_and(|(its, _)| its == own);
    names.iter().all(is_inside).then_some(()).ok_or_else(|| invalid!("{field} can name only checks of this namespace"))
}

impl Tenancy {
    /// For an option that concerns every tenant.
    pub fn require_operator_namespace(&self, own: &str, field: &str, is_set: bool) -> Result<(), Invalid> {
        if is_set && own != self.operator_namespace {
            Err(invalid!("only a resource in the namespace {} may set {field}", self.operator_namespace))
        } else {
            Ok(())
        }
    }
    pub fn default_interval(&self, usual: Period) -> Period {
        usual.max(self.min_interval.unwrap_or_default())
    }

    /// Whether a shared alert serves the namespace is decided when it is used, so that a new label takes effect alone.
    pub fn validate_check(&self, own: &str, check: &Check) -> Result<(), Invalid> {
        let shortest = self.min_interval.unwrap_or_default();
        // The usual retry interval is short too, and one that is chosen may be as short as that.
        let retry_limit = shortest.min(Period::seconds(5));
        for (what, asked, limit) in
            [("interval", check.interval, shortest), ("retryInterval", Period(check.retry_interval()), retry_limit)]
        {
            if asked < limit {
                return Err(invalid!("{what} {asked} is too short; this cluster allows {limit} or more"));
            }
        }
        let is_within_reach =
            |alert: &String| alert.split_once('/').is_some_and(|(its, _)| its == own || its == self.operator_namespace);
        if !check.alert_ids.iter().chain(&check.suppress_alert_ids).all(is_within_reach) {
            return Err(invalid!(
                "only alerts of this namespace, and shared ones of {}, can be named",
                self.operator_namespace
            ));
        }
        require_same_namespace(own, "dependsOn", &check.depends_on)?;
        self.require_operator_namespace(own, "canary", check.canary)?;
        let foreign = check.locations.iter().find(|location| location.namespace().is_some_and(|its| its != own));
        foreign.map_or(Ok(()), |location| Err(invalid!("the location {location} belongs to another namespace")))
    }

    /// The namespaces that an alert of `own` serves. `namespaces` is `None` until they have been listed.
    pub fn selected_namespaces(
        &self,
        own: &str,
        selector: &Value,
        namespaces: Option<&BTreeMap<ResourceKey, Resource>>,
    ) -> Result<Vec<String>, SyncError> {
        if own != self.operator_namespace {
            return Err(SyncError::Invalid(format!(
                "only an alert in the namespace {} may have a namespaceSelector",
                self.operator_namespace
            )));
        }
        let selector: LabelSelector =
            serde_json::from_value(selector.clone()).map_err(|why| invalid!("namespaceSelector: {why}"))?;
        let selector = Selector::try_from(selector).map_err(|why| invalid!("namespaceSelector: {why}"))?;
        let namespaces = namespaces
            .ok_or_else(|| SyncError::Waiting("NamespacesUnknown", "the namespaces have not been listed yet".into()))?;
        let is_selected =
            |resource: &&Resource| matches!(&resource.spec, Spec::Namespace(labels) if selector.matches(labels));
        Ok(namespaces.values().filter(is_selected).map(|namespace| namespace.name.name.clone()).collect())
    }
}
