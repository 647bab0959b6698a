//! `qu operator`: syncs Kubernetes resources into the cluster's configuration, and writes their status back.
//!
//! The operator talks to its daemon only through the control socket. `DESIGN.md` beside this file explains how it
//! works.

mod access;
mod cache;
mod coverage;
mod cron_jobs;
mod desired;
mod diagnosis;
mod discovery;
mod endpoint_slice;
mod error;
mod events;
mod health;
mod http_paths;
mod json;
mod key;
mod list_watch;
mod namespace_queue;
mod pod;
mod requests;
mod resource;
mod secrets;
mod states;
mod status;
mod sync;
mod tenancy;
#[cfg(test)]
mod tests;
mod unwatched;
mod writer;

use std::{convert::Infallible, time::Duration};

use anyhow::{Context, Result, bail};
use futures_util::future::OptionFuture;
use tokio::time::sleep;
use tracing::{info, warn};

use self::error::LastError;
pub use self::{access::NamePrefixes, pod::provide_secret, tenancy::Tenancy};
use crate::{
    client::{Client, kubernetes},
    protocol::{
        control::{ReportOperator, Watch},
        status::{Cursor, OperatorReport},
    },
    resources::spec::is_resource_name,
};

/// How long to wait before calling a daemon that did not respond again.
const DAEMON_RETRY_INTERVAL: Duration = Duration::from_millis(500);
/// The timeout of one request to the API server.
const API_TIMEOUT: Duration = Duration::from_secs(10);

/// The operator's settings, from the flags of `qu operator`.
pub struct Options {
    /// The namespaces to watch. Empty means all.
    pub namespaces: Vec<String>,
    pub tenancy: Tenancy,
    /// Whether to create checks for annotated Ingresses, HTTPRoutes, Services and CronJobs.
    pub discovery: bool,
    /// Whether to follow a failing check to its pods.
    pub diagnosis: bool,
    /// The DNS suffix of Services, usually `cluster.local`.
    pub cluster_domain: String,
    /// The StatefulSet that this pod belongs to. If set, members whose pods were scaled away are removed.
    pub statefulset: Option<String>,
    /// The Kubernetes node that this pod runs on.
    pub node_name: Option<String>,
    /// Set if RBAC decides who may use the web pages and the API.
    pub rbac: Option<NamePrefixes>,
}

/// Runs the operator. It can fail only at startup; after that it survives outages of its daemon and of the API server.
pub async fn run(daemon: Client, mut options: Options) -> Result<()> {
    for name in options.namespaces.iter().chain([&options.cluster_domain]) {
        if !is_resource_name(name) {
            bail!("{name:?} is not a valid name in Kubernetes");
        }
    }
    options.namespaces.sort();
    options.namespaces.dedup();

    let config = kube::Config::infer().await.context("found no API server; run this in a pod, or set KUBECONFIG")?;
    options.tenancy.operator_namespace = config.default_namespace.clone();
    info!(url = %config.cluster_url, namespace = %config.default_namespace, "using the API server");
    let api = kubernetes::connect(config)?;
    let reviews = options.rbac.as_ref().map(|prefixes| access::answer_reviews(&api, &daemon, prefixes));
    tokio::select! {
        Some(never) = OptionFuture::from(reviews) => match never {},
        never = run_while_leader(&api, &daemon, &options) => match never {},
        never = pod::report_zone(&api, &daemon, options.node_name.as_deref()) => match never {},
    }
}

/// Follows the daemon, and syncs during each term in which it is the leader.
async fn run_while_leader(api: &kube::Client, daemon: &Client, options: &Options) -> Infallible {
    let mut cursor = Cursor::default();
    let mut last_error = LastError::default();
    loop {
        let changes = match daemon.call(Watch { after: cursor, master_term: None }).await {
            Ok(changes) => changes,
            Err(error) => {
                if last_error.is_new(&error) {
                    warn!(%error, "waiting for the daemon");
                }
                sleep(DAEMON_RETRY_INTERVAL).await;
                continue;
            }
        };
        last_error.clear();
        cursor = changes.cursor;
        // An empty report tells the daemon that its operator is running, and on standby.
        let _ = daemon.call(ReportOperator { report: OperatorReport::default(), health: None }).await;

        if let Some(term) = changes.leader_term {
            info!(term, "this node is the master; syncing");
            tokio::select! {
                () = sync::run_term(api, daemon, options, term) => info!("this node is not the master; standing by"),
                never = pod::follow_scale(api, daemon, options.statefulset.as_deref()) => match never {},
            }
        }
    }
}
