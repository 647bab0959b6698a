//! `qu operator`.

use std::{path::PathBuf, sync::Arc};

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};

use super::{
    logging::Logging,
    output::{say, version_suffix},
    serve::stop_signal,
};
use crate::{
    client::Client,
    engine::state::{Change, Diff, Mutation},
    model::{Item, Manager, Period},
    operator::{self, Options, Tenancy},
    protocol::control::{GetItems, GetOperatorHealth, Mutate, Versioned},
    server::settings::env_var,
};

#[derive(Args)]
pub struct OperatorCommand {
    /// Watch only these namespaces [default: all]
    #[arg(long = "namespace", value_name = "NAME,…", value_delimiter = ',')]
    namespaces: Vec<String>,
    /// Refuse a namespace's checks beyond this many
    #[arg(long, value_name = "COUNT")]
    max_checks: Option<usize>,
    /// Refuse a namespace's alerts, and its silences, beyond this many of each
    #[arg(long, value_name = "COUNT", default_value = "100")]
    max_alerts: usize,
    /// Refuse checks with a shorter interval
    #[arg(long, value_name = "DURATION")]
    min_interval: Option<Period>,
    /// Make checks for annotated Ingresses, HTTPRoutes and Services
    #[arg(long)]
    discovery: bool,
    /// The end of the names of Services
    #[arg(long, value_name = "DOMAIN", default_value = "cluster.local")]
    cluster_domain: String,
    /// Remove the members whose pods this StatefulSet has scaled away
    #[arg(long, value_name = "NAME")]
    statefulset: Option<String>,
    #[command(flatten)]
    logging: Logging,
    #[command(subcommand)]
    task: Option<Task>,
}

#[derive(Subcommand)]
enum Task {
    /// For the chart's init container: copy the cluster secret out of a Secret, filling that first if it is empty
    ProvideSecret {
        /// The Secret's name
        name: String,
        /// Where the Secret is mounted
        mounted: PathBuf,
        /// The file to write
        to: PathBuf,
    },
    /// Remove the checks, alerts and silences of a namespace that is no longer watched, with their history
    Prune {
        /// A namespace that `qu status` reports as not watched
        namespace: String,
        /// Print what would be removed, and remove nothing
        #[arg(long)]
        dry_run: bool,
    },
}

impl OperatorCommand {
    pub async fn run(self, daemon: Client) -> Result<()> {
        let Self {
            namespaces,
            max_checks,
            max_alerts,
            min_interval,
            discovery,
            cluster_domain,
            statefulset,
            logging,
            task,
        } = self;
        logging.start()?;
        let tenancy = Tenancy {
            max_checks: max_checks,
            max_alerts: Some(max_alerts),
            min_interval: min_interval,
            ..Tenancy::default()
        };
        let options = Options {
            namespaces,
            tenancy,
            discovery,
            cluster_domain,
            statefulset,
            node_name: env_var("QUPTIME_HOST")?,
        };
        let work = async {
            match task {
                Some(Task::ProvideSecret { name, mounted, to }) => operator::provide_secret(&name, &mounted, &to).await,
                Some(Task::Prune { namespace, dry_run }) => prune(&daemon, &namespace, dry_run).await,
                None => operator::run(daemon, options).await,
            }
        };
        stop_signal()?.run_until_cancelled(work).await.unwrap_or(Ok(()))
    }
}

async fn prune(daemon: &Client, namespace: &str, dry_run: bool) -> Result<()> {
    let Versioned { version, value: present } = daemon.call(GetItems {}).await?;
    let mut lines = Vec::new();
    let diff = Diff {
        checks: removals(&present.checks, namespace, &mut lines),
        alerts: removals(&present.alerts, namespace, &mut lines),
        silences: removals(&present.silences, namespace, &mut lines),
        ..Diff::default()
    };
    ensure!(!diff.is_empty(), "no check, alert or silence comes from the Kubernetes namespace {namespace:?}");
    // The operator would make them again at once, without their history.
    ensure!(
        daemon.call(GetOperatorHealth {}).await?.unwatched.iter().any(|unwatched| unwatched == namespace),
        "the namespace {namespace} is not reported as unwatched; delete its resources with kubectl, or take it out of \
         the operator's namespaces and wait for the warning in `qu status`"
    );
    if dry_run {
        lines.push("this was a dry run, so nothing was changed".into());
    } else {
        let mutation = Mutation::ReplaceConfig { base_version: version, diff };
        let version = daemon.call(Mutate { mutation, manager: Some(Manager::Kubernetes) }).await?;
        lines.push(format!("pruned {namespace} {}", version_suffix(version)));
    }
    lines.iter().for_each(|line| say!("{line}"));
    Ok(())
}

/// Adds a line about each to `lines`.
fn removals<T: Item>(items: &[Arc<T>], namespace: &str, lines: &mut Vec<String>) -> Vec<Change<T>> {
    let mut changes = Vec::new();
    for item in items.iter().filter(|item| item.resource().is_some_and(|(its, _)| its == namespace)) {
        lines.push(format!("- {} {}", T::NOUN, item.name()));
        changes.push(Change::Remove { id: item.id().into() });
    }
    changes
}
