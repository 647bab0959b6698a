//! The health of the Kubernetes operator beside the leader, which is the only operator that syncs.

use std::{collections::BTreeSet, time::Duration};

use crate::{
    cluster::context::Context,
    engine::state::Config,
    model::{FeatureLevel, Item, OperatorHealth},
    os::clock,
    protocol::peer::{Request, Response},
};

/// An operator that has not reported for this long has stopped.
const REPORT_TIMEOUT: Duration = Duration::from_secs(30);
const LEADER_TIMEOUT: Duration = Duration::from_secs(2);

/// The health of the leader's operator, on any node. It is the default if the leader is unknown or of release 0.4.0.
pub async fn of_leader(context: &Context) -> OperatorHealth {
    let Some(leader) = context.leader() else { return OperatorHealth::default() };
    if leader == context.raft_id {
        return local(context);
    }
    let uses_kubernetes =
        context.env.operator_report().is_some() || managed_namespaces(&context.replica.read().config).next().is_some();
    let can_be_asked = context.view().member_supports(leader, FeatureLevel::V2);
    if uses_kubernetes
        && can_be_asked
        && let Ok(Response::OperatorHealth(health)) =
            context.peers.call(leader, Request::OperatorHealth, LEADER_TIMEOUT).await
    {
        return health;
    }
    OperatorHealth::default()
}

/// The health of the operator beside this node. If it has stopped reporting, that is its problem.
pub fn local(context: &Context) -> OperatorHealth {
    local_with(context, || distinct_namespaces(&context.replica.read().config))
}

/// Like [`local`], for a caller that knows the [`distinct_namespaces`].
pub fn local_with(context: &Context, namespaces: impl FnOnce() -> Vec<String>) -> OperatorHealth {
    let (reported_at, health) =
        context.env.operator_report().unwrap_or_else(|| (context.ticker.started, OperatorHealth::default()));
    if clock::now() - reported_at < REPORT_TIMEOUT {
        return health;
    }
    OperatorHealth::without_operator(namespaces())
}

/// The namespaces in which Kubernetes owns an item, sorted.
pub fn distinct_namespaces(config: &Config) -> Vec<String> {
    BTreeSet::from_iter(managed_namespaces(config)).into_iter().map(String::from).collect()
}

/// The namespace of each item that Kubernetes owns.
fn managed_namespaces(config: &Config) -> impl Iterator<Item = &str> {
    let checks = config.checks.iter().map(|(_, check)| check.resource());
    let alerts = config.alerts.iter().map(|(_, alert)| alert.resource());
    let silences = config.silences.iter().map(|(_, silence)| silence.resource());
    let pages = config.pages.iter().map(|(_, page)| page.resource());
    checks.chain(alerts).chain(silences).chain(pages).flatten().map(|(namespace, _)| namespace)
}
