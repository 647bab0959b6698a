//! What the Kubernetes operator asks of its daemon, beyond what users can.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

use serde::{Deserialize, Serialize};

use super::incidents::{IncidentSummary, Notified};
use crate::{
    engine::state::{Config, State},
    model::{Check, Location},
};

/// How many closed incidents a resource's status lists.
const MAX_RECENT_INCIDENTS: usize = 5;

/// What the operator needs to know in addition to [`Changes`](super::status::Changes).
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct OperatorView {
    /// The incidents of the checks that were asked about, by name. Checks without any are left out.
    pub incidents: HashMap<String, CheckIncidents>,
    /// The locations of the members and of the credentials for probe nodes.
    pub locations: BTreeSet<Location>,
    /// The names of the alerts that have delivered a notification.
    pub alerts_that_sent: BTreeSet<String>,
    /// The names of some of the checks whose probes fail, but that are not down or degraded yet. Only on the leader.
    pub unconfirmed_failures: Vec<String>,
}

/// The open incident of a check, and its latest closed ones.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct CheckIncidents {
    pub open: Option<IncidentSummary>,
    /// The alerts that have received a notification of the open one.
    pub notified: Vec<String>,
    /// Newest first.
    pub closed: Vec<IncidentSummary>,
}

impl CheckIncidents {
    /// The incidents of each of the checks with these names that has any.
    pub fn of_checks(state: &State, names: &[String]) -> HashMap<String, Self> {
        let mut by_name: HashMap<String, Self> = HashMap::new();
        if names.is_empty() {
            return by_name;
        }
        for name in names {
            if let Some(record) = state.config.checks.key_by_name(name).and_then(|key| state.incidents.open_for(key)) {
                let incidents = by_name.entry(name.clone()).or_default();
                incidents.open = Some(IncidentSummary::of(state, record));
                incidents.notified = Notified::of(&record.timeline).sent.into_keys().collect();
            }
        }
        let names: BTreeSet<&String> = names.iter().collect();
        for record in state.incidents.closed().filter(|record| names.contains(&record.name)) {
            let closed = &mut by_name.entry(record.name.clone()).or_default().closed;
            if closed.len() < MAX_RECENT_INCIDENTS {
                closed.push(IncidentSummary::of(state, record));
            }
        }
        by_name
    }
}

/// The checks that a sync depends on: the managed ones, those that a page can show, and those with these names.
pub fn checks_for_operator(config: &Config, names: &[String]) -> Vec<Arc<Check>> {
    let references = config.pages.iter().flat_map(|(_, page)| page.references());
    let named =
        BTreeSet::from_iter(names.iter().chain(references).filter_map(|name| Some(config.checks.find(name)?.0)));
    let is_needed = |key, check: &Check| check.managed_by.is_some() || check.public || named.contains(&key);
    config.checks.iter().filter(|(key, check)| is_needed(*key, check)).map(|(_, check)| check.clone()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{fixtures::check, model::Manager};

    #[test]
    fn a_sync_gets_only_the_checks_that_it_depends_on() {
        let mut config = State::empty().config;
        config.checks.add_for_test(check("other"));
        config.checks.add_for_test(check("shop/named"));
        config.checks.add_for_test(Check { public: true, ..check("public") });
        config.checks.add_for_test(Check { managed_by: Some(Manager::Kubernetes), ..check("shop/managed") });
        let checks = checks_for_operator(&config, &["shop/named".into(), "shop/missing".into()]);
        assert_eq!(Vec::from_iter(checks.iter().map(|check| &check.name)), ["shop/named", "public", "shop/managed"]);
    }
}
