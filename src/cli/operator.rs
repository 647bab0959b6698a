//! `qu operator`: runs the Kubernetes operator, or one of its one-off tasks.

use std::{path::PathBuf, sync::Arc};

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};

use super::{
    logging::Logging,
    output::{DRY_RUN_NOTE, say, version_suffix},
    serve::stop_signal,
};
use crate::{
    client::Client,
    engine::state::{Change, Diff, Mutation},
    model::{Item, MAX_PROBERS, Manager, Period, ReservedHosts},
    operator::{self, NamePrefixes, Options, Tenancy},
    os::user,
    protocol::control::{GetOperatorHealth, Mutate, Versioned},
    server::settings::env_var,
};

/// The arguments of `qu operator`.
#[derive(Args)]
pub struct OperatorCommand {
    /// Watch only these namespaces [default: all]
    #[arg(long = "namespace", value_name = "NAME,…", value_delimiter = ',')]
    namespaces: Vec<String>,
    /// Maximum number of checks per namespace
    #[arg(long, value_name = "COUNT")]
    max_checks: Option<usize>,
    /// Maximum number of alerts per namespace; the same limit applies to silences
    #[arg(long, value_name = "COUNT", default_value = "100")]
    max_alerts: usize,
    /// Reject checks with a shorter interval than this
    #[arg(long, value_name = "DURATION")]
    min_interval: Option<Period>,
    /// Host names that only the status pages of one namespace can have
    #[arg(long, value_name = "HOST=NAMESPACE,…")]
    page_hosts: Option<ReservedHosts>,
    /// Create checks for annotated Ingresses, HTTPRoutes, Services and CronJobs
    #[arg(long)]
    discovery: bool,
    /// When a check of a Service, an Ingress or an HTTPRoute fails, probe its pods, and say which are at fault
    #[arg(long)]
    diagnosis: bool,
    /// The DNS suffix of Services in this Kubernetes cluster
    #[arg(long, value_name = "DOMAIN", default_value = "cluster.local")]
    cluster_domain: String,
    /// Remove members whose pods no longer exist because this StatefulSet was scaled down
    #[arg(long, value_name = "NAME")]
    statefulset: Option<String>,
    /// Keep a probe credential for the location `cluster` in this Secret, which must exist
    #[arg(long, value_name = "NAME", requires = "probers")]
    worker_secret: Option<String>,
    /// With --worker-secret, keep the cluster's number of probers at this
    #[arg(long, value_name = "N", requires = "worker_secret", value_parser = clap::value_parser!(u8).range(1..=i64::from(MAX_PROBERS)))]
    probers: Option<u8>,
    /// Give nobody access to the web pages and the API on the strength of Kubernetes RBAC
    #[arg(long)]
    no_rbac: bool,
    /// For RBAC, what the API server puts in front of the names of users from the identity provider
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    user_prefix: String,
    /// The same for the names of groups
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    group_prefix: String,
    #[command(flatten)]
    logging: Logging,
    #[command(subcommand)]
    task: Option<Task>,
}

/// The subcommands of `qu operator`.
#[derive(Subcommand)]
enum Task {
    /// Copy the cluster secret from a Secret to a file, generating it if the Secret is empty (for the chart's init container)
    ProvideSecret {
        /// The Secret's name
        name: String,
        /// Where the Secret is mounted
        mounted: PathBuf,
        /// The file to write
        to: PathBuf,
    },
    /// Say in the status of every resource that qu has been stopped, unless --statefulset still has replicas
    MarkStopped,
    /// Remove the checks, alerts, silences and pages of a namespace that is no longer watched
    Prune {
        /// A namespace that `qu status` reports as not watched
        namespace: String,
        /// Print what would be removed without removing it
        #[arg(long)]
        dry_run: bool,
    },
}

impl OperatorCommand {
    pub async fn run(self, daemon: Client) -> Result<()> {
        self.logging.start()?;
        let options = Options {
            namespaces: self.namespaces,
            tenancy: Tenancy {
                max_checks: self.max_checks,
                max_alerts: Some(self.max_alerts),
                min_interval: self.min_interval,
                page_hosts: self.page_hosts.unwrap_or_default(),
                ..Tenancy::default()
            },
            discovery: self.discovery,
            diagnosis: self.diagnosis,
            cluster_domain: self.cluster_domain,
            statefulset: self.statefulset,
            workers: self
                .worker_secret
                .zip(self.probers)
                .map(|(secret, probers)| operator::Workers { secret, probers }),
            node_name: env_var("QUPTIME_HOST")?,
            rbac: (!self.no_rbac).then_some(NamePrefixes { user: self.user_prefix, group: self.group_prefix }),
        };
        let stop = stop_signal()?;
        let Some(task) = self.task else { return operator::run(daemon, options, stop).await };
        let work = async {
            match task {
                Task::ProvideSecret { name, mounted, to } => operator::provide_secret(&name, &mounted, &to).await,
                Task::Prune { namespace, dry_run } => prune(&daemon, &namespace, dry_run).await,
                Task::MarkStopped => operator::mark_stopped(options).await,
            }
        };
        stop.run_until_cancelled(work).await.unwrap_or(Ok(()))
    }
}

/// `qu operator prune`.
async fn prune(daemon: &Client, namespace: &str, dry_run: bool) -> Result<()> {
    let Versioned { version, value: current } = super::paging::all_items(daemon).await?;
    let mut lines = Vec::new();
    let diff = Diff {
        checks: removals(&current.checks, namespace, &mut lines),
        alerts: removals(&current.alerts, namespace, &mut lines),
        silences: removals(&current.silences, namespace, &mut lines),
        pages: removals(&current.pages, namespace, &mut lines),
        ..Diff::default()
    };
    ensure!(!diff.is_empty(), "no check, alert or silence comes from the Kubernetes namespace {namespace:?}");
    // In a namespace that it still watches, the operator would recreate the items at once.
    let health = daemon.call(GetOperatorHealth {}).await?;
    ensure!(
        health.unwatched.iter().any(|unwatched| unwatched == namespace),
        "the namespace {namespace} is not reported as unwatched; delete its resources with kubectl, or take it out of \
         the operator's namespaces and wait for the warning in `qu status`"
    );
    if dry_run {
        lines.push(DRY_RUN_NOTE.into());
    } else {
        let mutation = Mutation::ReplaceConfig { base_version: version, diff };
        let version =
            daemon.call(Mutate { mutation, manager: Some(Manager::Kubernetes), user: Some(user::name()) }).await?;
        lines.push(format!("pruned {namespace} {}", version_suffix(version)));
    }
    say!("{}", lines.join("\n"));
    Ok(())
}

/// The changes that remove the items of `namespace`. Adds a line about each item to `lines`.
fn removals<T: Item>(items: &[Arc<T>], namespace: &str, lines: &mut Vec<String>) -> Vec<Change<T>> {
    let mut changes = Vec::new();
    for item in items {
        if item.resource().is_some_and(|(item_namespace, _)| item_namespace == namespace) {
            lines.push(format!("- {} {}", T::NOUN, item.name()));
            changes.push(Change::Remove { id: item.id().into() });
        }
    }
    changes
}
