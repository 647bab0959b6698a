//! What a namespace may have, and what it may share. Pure.

use std::collections::{BTreeMap, HashMap, HashSet};

use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use kube::core::{Selector, SelectorExt};
use serde_json::Value;

use super::{
    desired::Problem,
    resource::{Name, Resource, Spec},
};
use crate::model::{Check, Invalid, Period, invalid};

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

pub fn keep_inside(own: &str, field: &str, names: &[String]) -> Result<(), Invalid> {
    let is_inside = |name: &String| name.split_once('/').is_some_and(|(its, _)| its == own);
    names.iter().all(is_inside).then_some(()).ok_or_else(|| invalid!("{field} can name only checks of this namespace"))
}

impl Tenancy {
    /// For an option that concerns every tenant.
    pub fn keep_home(&self, own: &str, field: &str, is_set: bool) -> Result<(), Invalid> {
        if is_set && own != self.home {
            Err(invalid!("only a resource in the namespace {} may set {field}", self.home))
        } else {
            Ok(())
        }
    }
    pub fn usual_interval(&self, usual: Period) -> Period {
        usual.max(self.shortest_interval.unwrap_or_default())
    }

    /// Whether a shared alert serves the namespace is decided when it is used, so that a new label takes effect alone.
    pub fn permit(&self, own: &str, check: &Check) -> Result<(), Invalid> {
        let shortest = self.shortest_interval.unwrap_or_default();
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
            |alert: &String| alert.split_once('/').is_some_and(|(its, _)| its == own || its == self.home);
        if !check.alert_ids.iter().chain(&check.suppress_alert_ids).all(is_within_reach) {
            return Err(invalid!("only alerts of this namespace, and shared ones of {}, can be named", self.home));
        }
        keep_inside(own, "dependsOn", &check.depends_on)?;
        self.keep_home(own, "canary", check.canary)?;
        let foreign = check.locations.iter().find(|location| location.namespace().is_some_and(|its| its != own));
        foreign.map_or(Ok(()), |location| Err(invalid!("the location {location} belongs to another namespace")))
    }

    /// The namespaces that an alert of `own` serves. `namespaces` is `None` until they have been listed.
    pub fn served(
        &self,
        own: &str,
        selector: &Value,
        namespaces: Option<&BTreeMap<Name, Resource>>,
    ) -> Result<Vec<String>, Problem> {
        if own != self.home {
            return Err(Problem::Invalid(format!(
                "only an alert in the namespace {} may have a namespaceSelector",
                self.home
            )));
        }
        let selector: LabelSelector =
            serde_json::from_value(selector.clone()).map_err(|why| invalid!("namespaceSelector: {why}"))?;
        let selector = Selector::try_from(selector).map_err(|why| invalid!("namespaceSelector: {why}"))?;
        let namespaces = namespaces
            .ok_or_else(|| Problem::Waiting("NamespacesUnknown", "the namespaces have not been listed yet".into()))?;
        let is_selected =
            |resource: &&Resource| matches!(&resource.spec, Spec::Namespace(labels) if selector.matches(labels));
        Ok(namespaces.values().filter(is_selected).map(|namespace| namespace.name.name.clone()).collect())
    }
}
