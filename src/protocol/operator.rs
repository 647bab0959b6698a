//! What the Kubernetes operator asks of its daemon, beyond what users can.

use std::collections::{BTreeSet, HashMap};

use serde::{Deserialize, Serialize};

use super::incidents::{IncidentSummary, Notified};
use crate::{engine::state::State, model::Location};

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
                incidents.notified = Notified::of(&record.timeline).told.into_keys().collect();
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
