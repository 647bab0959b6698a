//! Tracks items from namespaces that the operator no longer watches. They keep running until a user prunes them.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use jiff::Timestamp;
use tokio::task::JoinSet;
use tracing::info;

use super::{
    coverage::Coverage,
    key::{Kind, ResourceKey},
    status,
    writer::merge_status,
};
use crate::{model::Item, protocol::control::Items};

/// The unwatched namespaces that still have items in the configuration.
#[derive(Default)]
pub struct Unwatched {
    /// The key and the uid of the resource behind each such item, by namespace.
    resources: BTreeMap<String, Vec<(ResourceKey, String)>>,
    /// The namespaces for which [`Self::mark_resources`] has been tried in this term.
    marked: BTreeSet<String>,
    marking: JoinSet<()>,
}

impl Unwatched {
    /// Finds the items of the `current` configuration whose namespaces are not watched.
    pub fn update(&mut self, current: &Items, coverage: &Coverage) {
        self.resources.clear();
        self.add(Kind::Check, &current.checks, coverage);
        self.add(Kind::Alert, &current.alerts, coverage);
        self.add(Kind::Silence, &current.silences, coverage);
        self.add(Kind::Page, &current.pages, coverage);
        self.marked.retain(|namespace| self.resources.contains_key(namespace));
    }

    fn add<T: Item>(&mut self, kind: Kind, items: &[Arc<T>], coverage: &Coverage) {
        for item in items {
            if let Some((namespace, name)) = item.resource()
                && !coverage.watches(namespace)
            {
                let key = ResourceKey { kind, namespace: namespace.into(), name: name.into() };
                self.resources.entry(namespace.into()).or_default().push((key, item.id().into()));
            }
        }
    }

    pub fn namespaces(&self) -> Vec<String> {
        self.resources.keys().cloned().collect()
    }

    /// One line for each namespace, for the operator's health report.
    pub fn problems(&self) -> impl Iterator<Item = String> {
        self.resources.iter().map(|(namespace, resources)| {
            let count = |kind| resources.iter().filter(|(key, _)| key.kind == kind).count();
            format!(
                "the operator no longer watches the namespace {namespace}, whose items keep running (checks: {}, \
                 alerts: {}, silences: {}); watch it again, or remove them with `qu operator prune {namespace}`",
                count(Kind::Check),
                count(Kind::Alert),
                count(Kind::Silence),
            )
        })
    }

    /// Writes a final status to the resources, which says that their status is no longer updated.
    ///
    /// This is tried only once in a term, since the permission to write is often removed along with the watch.
    pub fn mark_resources(&mut self, api: &kube::Client) {
        // Reap the tasks that have finished.
        while self.marking.try_join_next().is_some() {}
        for (namespace, resources) in &self.resources {
            if self.marked.insert(namespace.clone()) {
                self.marking.spawn(mark(api.clone(), resources.clone()));
            }
        }
    }
}

/// Marks the resources of one namespace, and stops at the first failure.
async fn mark(api: kube::Client, resources: Vec<(ResourceKey, String)>) {
    let message =
        "the operator no longer watches this namespace; the last spec keeps running, and this status is not updated";
    for (key, uid) in resources {
        let status = status::not_updated(key.kind, "NotWatched", message, Timestamp::now());
        if let Err(error) = merge_status(api.clone(), &key, &uid, status).await {
            info!(namespace = %key.namespace, %error, "cannot update the statuses in an unwatched namespace");
            return;
        }
    }
}
