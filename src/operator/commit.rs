//! Reads the daemon's configuration, and commits the changes that a sync has planned for it.

use tracing::info;

use super::{references, resource::Resources};
use crate::{
    client::{Client, ControlError},
    engine::state::{Diff, Mutation},
    model::Manager,
    protocol::control::{GetItems, GetOperatorItems, Items, Mutate, Versioned},
};

/// Even at their largest, this many items stay well within the size limit of a mutation.
const MAX_CHANGES_PER_MUTATION: usize = 50;

/// The items that a plan for `resources` depends on.
pub async fn current_items(daemon: &Client, resources: &Resources) -> Result<Versioned<Items>, ControlError> {
    match daemon.call(GetOperatorItems { checks: references::check_names(resources) }).await {
        // A daemon of release 0.4.0 does not know the call.
        Err(ControlError::Refused(_)) => daemon.call(GetItems {}).await,
        result => result,
    }
}

/// Commits a diff that is based on `base_version`, and returns the configuration's version afterwards.
pub async fn send(daemon: &Client, diff: &Diff, base_version: u64) -> Result<u64, ControlError> {
    let mut version = base_version;
    for batch in batches(diff) {
        let mutation = Mutation::ReplaceConfig { base_version, diff: batch };
        version = daemon.call(Mutate { mutation, manager: Some(Manager::Kubernetes), user: None }).await?;
    }
    if !diff.is_empty() {
        let Diff { checks, alerts, silences, pages, .. } = diff;
        let [checks, alerts, silences, pages] = [checks.len(), alerts.len(), silences.len(), pages.len()];
        info!(checks, alerts, silences, pages, version, "synced resources");
    }
    Ok(version)
}

/// Splits a diff into mutations. Silences and alerts go first, so that a check which is down from the start finds them.
fn batches(diff: &Diff) -> impl Iterator<Item = Diff> {
    let size = MAX_CHANGES_PER_MUTATION;
    let silences = diff.silences.chunks(size).map(|chunk| Diff { silences: chunk.to_vec(), ..Diff::default() });
    let alerts = diff.alerts.chunks(size).map(|chunk| Diff { alerts: chunk.to_vec(), ..Diff::default() });
    let checks = diff.checks.chunks(size).map(|chunk| Diff { checks: chunk.to_vec(), ..Diff::default() });
    let pages = diff.pages.chunks(1).map(|chunk| Diff { pages: chunk.to_vec(), ..Diff::default() });
    silences.chain(alerts).chain(checks).chain(pages)
}
