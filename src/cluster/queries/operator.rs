//! The queries of the Kubernetes operator.

use super::Queries;
use crate::{
    cluster::leader::probe_nodes::known_locations,
    model::{AlertKind, ItemKey},
    protocol::operator::{CheckIncidents, OperatorView},
};

const MAX_UNCONFIRMED_FAILURES: usize = 200;

impl Queries {
    pub fn operator_view(&self, checks: &[String]) -> OperatorView {
        let failing: Vec<ItemKey> = match self.context.acting_leader() {
            Some(leader) => leader
                .evaluation(&self.context)
                .evaluator
                .unconfirmed_failures()
                .take(MAX_UNCONFIRMED_FAILURES)
                .collect(),
            None => Vec::new(),
        };
        let view = self.context.view();
        let state = self.context.replica.read();
        // A dead man's switch is called from its start, and not through the outbox.
        let senders = state.config.alerts.iter().filter(|(key, alert)| {
            alert.kind() == AlertKind::Deadman || state.deliveries.get(key).is_some_and(|counts| counts.sent > 0)
        });
        let failing = failing.into_iter().filter_map(|key| state.config.checks.get(key));
        OperatorView {
            incidents: CheckIncidents::of_checks(&state, checks),
            locations: known_locations(&view, &state),
            alerts_that_sent: senders.map(|(_, alert)| alert.name.clone()).collect(),
            unconfirmed_failures: failing.map(|check| check.item.name.clone()).collect(),
        }
    }
}
