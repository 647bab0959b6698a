//! Items from namespaces that the operator no longer watches. They stay in force until a person removes them.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use jiff::Timestamp;
use tokio::{task::JoinSet, time::timeout};
use tracing::info;

use super::{
    API_TIMEOUT,
    coverage::Coverage,
    resource::{Kind, ResourceKey},
    status, writer,
};
use crate::{model::Item, protocol::control::Items};

/// The resources that such items were made from, with their uids, by namespace.
#[derive(Default)]
pub struct Unwatched {
    resources: BTreeMap<String, Vec<(ResourceKey, String)>>,
    /// The namespaces whose resources have been marked in this term, or could not be.
    marked: BTreeSet<String>,
    marking: JoinSet<()>,
}

impl Unwatched {
    pub fn update(&mut self, present: &Items, coverage: &Coverage) {
        self.resources.clear();
        self.add(Kind::Check, &present.checks, coverage);
        self.add(Kind::Alert, &present.alerts, coverage);
        self.add(Kind::Silence, &present.silences, coverage);
        self.marked.retain(|namespace| self.resources.contains_key(namespace));
    }

    fn add<T: Item>(&mut self, kind: Kind, items: &[Arc<T>], coverage: &Coverage) {
        for item in items {
            if let Some((namespace, name)) = item.resource()
                && !coverage.watches(namespace)
            {
                let name = ResourceKey { kind, namespace: namespace.into(), name: name.into() };
                self.resources.entry(namespace.into()).or_default().push((name, item.id().into()));
            }
        }
    }

    pub fn namespaces(&self) -> Vec<String> {
        self.resources.keys().cloned().collect()
    }

    pub fn problems(&self) -> impl Iterator<Item = String> {
        self.resources.iter().map(|(namespace, resources)| {
            let count = |kind| resources.iter().filter(|(name, _)| name.kind == kind).count();
            format!(
                "the operator no longer watches the namespace {namespace}, whose items stay in force (checks: {}, \
                 alerts: {}, silences: {}); watch it again, or remove them with `qu operator prune {namespace}`",
                count(Kind::Check),
                count(Kind::Alert),
                count(Kind::Silence),
            )
        })
    }

    /// Makes the resources say that their status is no longer kept up to date. It is tried once a term, since the right
    /// to write there has often gone along with the namespace.
    pub fn mark_resources(&mut self, api: &kube::Client) {
        while self.marking.try_join_next().is_some() {}
        for (namespace, resources) in &self.resources {
            if self.marked.insert(namespace.clone()) {
                self.marking.spawn(mark(api.clone(), resources.clone()));
            }
        }
    }
}

async fn mark(api: kube::Client, resources: Vec<(ResourceKey, String)>) {
    for (name, uid) in resources {
        let update = status::of_unwatched(name.kind, Timestamp::now());
        let written = timeout(API_TIMEOUT, writer::apply(api.clone(), &name, &uid, &update)).await;
        if !matches!(written, Ok(Ok(_))) {
            info!(namespace = %name.namespace, "cannot write to an unwatched namespace, so its statuses stay as they are");
            return;
        }
    }
}
