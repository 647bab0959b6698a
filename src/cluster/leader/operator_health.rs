//! Turns the reports of the operator beside the leader, or their absence, into what every member shows.

use std::{collections::BTreeSet, time::Duration};

use crate::{
    cluster::Node,
    engine::{
        self_monitoring::{Problem, ProblemKind},
        state::Config,
    },
    model::{FeatureLevel, Item, OperatorHealth},
    os::clock,
    protocol::peer::{Request, Response},
};

/// An operator that has been silent for longer has stopped.
const REPORT_TIMEOUT: Duration = Duration::from_secs(30);
const LEADER_TIMEOUT: Duration = Duration::from_secs(2);

impl Node {
    /// Of the leader's operator, which is the only one that syncs. A leader of release 0.4.0 cannot be asked.
    pub async fn operator_health(&self) -> OperatorHealth {
        let Some(leader) = self.leader() else { return OperatorHealth::default() };
        if leader == self.raft_id {
            return self.own_operator_health();
        }
        let uses_kubernetes =
            self.env.operator_report().is_some() || managed_namespaces(&self.replica.read().config).next().is_some();
        let can_be_asked = self.release_of(leader).is_some_and(|release| release.feature_level >= FeatureLevel::V2);
        if uses_kubernetes
            && can_be_asked
            && let Ok(Response::OperatorHealth(health)) =
                self.peers.call(leader, Request::OperatorHealth, LEADER_TIMEOUT).await
        {
            return health;
        }
        OperatorHealth::default()
    }

    pub fn own_operator_health(&self) -> OperatorHealth {
        let last = self.env.operator_report();
        let silence = last.as_ref().map_or(self.uptime(), |(received, _)| clock::now() - *received);
        if silence < REPORT_TIMEOUT {
            return last.map(|(_, health)| health).unwrap_or_default();
        }
        let state = self.replica.read();
        let namespaces: BTreeSet<&str> = managed_namespaces(&state.config).collect();
        OperatorHealth::without_operator(namespaces.into_iter().map(String::from).collect())
    }

    /// A spec that is not in force is left out: that is its author's to fix, and its status says so.
    pub fn operator_problem(&self) -> Option<Problem> {
        let detail = self.own_operator_health().problems.into_iter().next()?;
        Some(Problem { kind: ProblemKind::Operator, title: "Kubernetes resources are not synced".into(), detail })
    }
}

/// The namespace of each item that Kubernetes owns.
fn managed_namespaces(config: &Config) -> impl Iterator<Item = &str> {
    let checks = config.checks.iter().map(|(_, check)| check.resource());
    let alerts = config.alerts.iter().map(|(_, alert)| alert.resource());
    let silences = config.silences.iter().map(|(_, silence)| silence.resource());
    checks.chain(alerts).chain(silences).flatten().map(|(namespace, _)| namespace)
}
