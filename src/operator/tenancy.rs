//! What a namespace may have, and what it may share. Pure.

use std::collections::{BTreeMap, HashMap, HashSet};

use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use kube::core::{Selector, SelectorExt};

use super::{
    crd::{AlertRef, NamespaceSelector},
    desired::Problem,
    resource::{Name, Resource, Spec, is_name},
};
use crate::model::{Invalid, Location, Period, invalid};

#[derive(Debug, Clone, Default)]
pub struct Tenancy {
    /// The operator's own, whose alerts alone can serve others.
    pub home: String,
    pub most_checks: Option<usize>,
    pub most_alerts: Option<usize>,
    pub shortest_interval: Option<Period>,
}

/// The resources for which their namespace has no room. Those in force keep their places; the rest get in oldest first.
pub fn beyond<'a>(quota: usize, resources: &[&'a Resource], is_in_force: impl Fn(&Name) -> bool) -> HashSet<&'a Name> {
    let (mut queue, mut counts) = (resources.to_vec(), HashMap::<&str, usize>::new());
    queue.sort_by_cached_key(|resource| (!is_in_force(&resource.name), resource.created));
    let is_over = |name: &&'a Name| {
        let count = counts.entry(&name.namespace).or_default();
        *count += 1;
        *count > quota
    };
    queue.into_iter().map(|resource| &resource.name).filter(is_over).collect()
}

impl Tenancy {
    pub fn interval(&self, asked: Option<Period>, usual: Period) -> Result<Period, Invalid> {
        match (asked, self.shortest_interval.unwrap_or_default()) {
            (None, shortest) => Ok(usual.max(shortest)),
            (Some(asked), shortest) if asked < shortest => {
                Err(invalid!("interval {asked} is too short; this cluster allows {shortest} or more"))
            }
            (Some(asked), _) => Ok(asked),
        }
    }

    /// Whether a shared alert serves the namespace is decided when it is used, so that a new label takes effect alone.
    pub fn alert_name(&self, own: &str, AlertRef { name, namespace }: &AlertRef) -> Result<String, Invalid> {
        match namespace.as_deref().unwrap_or(own) {
            _ if !is_name(name) => Err(invalid!("alertRefs: {name:?} is not the name of an UptimeAlert")),
            namespace if namespace == own || namespace == self.home => Ok(format!("{namespace}/{name}")),
            _ => Err(invalid!(
                "alertRefs: only alerts of this namespace, and shared ones of {}, can be named",
                self.home
            )),
        }
    }

    pub fn location(&self, own: &str, text: &str) -> Result<Location, Invalid> {
        let location: Location = text.parse()?;
        match location.namespace() {
            Some(other) if other != own => Err(invalid!("the location {location} belongs to another namespace")),
            _ => Ok(location),
        }
    }

    /// The namespaces that an alert of `own` serves. `namespaces` is `None` until they have been listed.
    pub fn served(
        &self,
        own: &str,
        selector: &NamespaceSelector,
        namespaces: Option<&BTreeMap<Name, Resource>>,
    ) -> Result<Vec<String>, Problem> {
        if own != self.home {
            return Err(Problem::Invalid(format!(
                "only an alert in the namespace {} may have a namespaceSelector",
                self.home
            )));
        }
        let selector: LabelSelector =
            serde_json::from_value(serde_json::json!(selector)).map_err(|why| invalid!("namespaceSelector: {why}"))?;
        let selector = Selector::try_from(selector).map_err(|why| invalid!("namespaceSelector: {why}"))?;
        let namespaces = namespaces
            .ok_or_else(|| Problem::Waiting("NamespacesUnknown", "the namespaces have not been listed yet".into()))?;
        let is_selected =
            |resource: &&Resource| matches!(&resource.spec, Spec::Namespace(labels) if selector.matches(labels));
        Ok(namespaces.values().filter(is_selected).map(|namespace| namespace.name.name.clone()).collect())
    }
}
