//! `qu operator`: syncs Kubernetes resources into the cluster's configuration, and writes their status back.
//!
//! The operator talks to its daemon only through the control socket. `DESIGN.md` beside this file explains how it
//! works.

mod access;
mod cache;
mod commit;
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
mod pages;
mod pod;
mod references;
mod requests;
mod resource;
mod secrets;
mod states;
mod status;
mod sync;
mod tenancy;
#[cfg(test)]
mod tests;
mod unmonitored;
mod unwatched;
mod workers;
mod writer;

use std::{
    cell::Cell,
    convert::Infallible,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use futures_util::future::OptionFuture;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use self::error::LastError;
pub use self::{
    access::NamePrefixes, discovery::lint_annotations, pod::provide_secret, tenancy::Tenancy, workers::Workers,
};
use crate::{
    client::{Client, kubernetes},
    os::clock,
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
    pub workers: Option<Workers>,
    /// The Kubernetes node that this pod runs on.
    pub node_name: Option<String>,
    /// Set if RBAC decides who may use the web pages and the API.
    pub rbac: Option<NamePrefixes>,
}

/// Runs the operator until `stop`. After its start, it survives outages of its daemon and of the API server.
pub async fn run(daemon: Client, mut options: Options, stop: CancellationToken) -> Result<()> {
    let api = connect(&mut options).await?;
    let reviews = options.rbac.as_ref().map(|prefixes| access::answer_reviews(&api, &daemon, prefixes));
    tokio::select! {
        Some(never) = OptionFuture::from(reviews) => match never {},
        never = run_while_leader(&api, &daemon, &options) => match never {},
        never = pod::report_zone(&api, &daemon, options.node_name.as_deref()) => match never {},
        () = stop.cancelled() => {}
    }
    // After `helm uninstall` the operator has lost its permissions, so the chart's hook marks the statuses instead.
    if let Err(error) = unmonitored::mark_if_last_to_stop(&api, &options).await {
        info!(error = %format_args!("{error:#}"), "cannot tell whether to mark the statuses as out of date");
    }
    Ok(())
}

/// Says in every status that qu has been stopped, unless its StatefulSet is meant to run.
pub async fn mark_stopped(mut options: Options) -> Result<()> {
    let api = connect(&mut options).await?;
    unmonitored::mark_if_stopped(&api, &options).await
}

/// Validates and completes the options, and makes the client of the API server.
async fn connect(options: &mut Options) -> Result<kube::Client> {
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
    Ok(kubernetes::connect(config)?)
}

/// Follows the daemon, and syncs during each term in which it is the leader.
async fn run_while_leader(api: &kube::Client, daemon: &Client, options: &Options) -> Infallible {
    let mut cursor = Cursor::default();
    loop {
        let last_leader = Cell::new(clock::now());
        let term = tokio::select! {
            term = stand_by(daemon, &mut cursor, &last_leader) => term,
            never = unmonitored::mark_while_leaderless(api, options, &last_leader) => match never {},
        };
        info!(term, "this node is the master; syncing");
        tokio::select! {
            () = sync::run_term(api, daemon, options, term) => info!("this node is not the master; standing by"),
            never = pod::follow_scale(api, daemon, options.statefulset.as_deref()) => match never {},
            never = workers::support(api, daemon, options.workers.as_ref()) => match never {},
        }
    }
}

/// Waits until the daemon is the leader, and returns its term. Keeps `last_leader` at when it last knew of any.
async fn stand_by(daemon: &Client, cursor: &mut Cursor, last_leader: &Cell<Instant>) -> u64 {
    let mut last_error = LastError::default();
    loop {
        let changes = match daemon.call(Watch { after: *cursor, master_term: None, only_managed: Some(true) }).await {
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
        *cursor = changes.cursor;
        if !changes.is_leaderless {
            last_leader.set(clock::now());
        }
        // An empty report tells the daemon that its operator is running, and on standby.
        let _ = daemon.call(ReportOperator { report: OperatorReport::default(), health: None }).await;
        if let Some(term) = changes.leader_term {
            return term;
        }
    }
}
