//! `qu operator`.

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, Subcommand};

use super::{logging::Logging, serve::stop_signal};
use crate::{
    control::Client,
    model::Period,
    operator::{self, Options, Tenancy},
    settings::variable,
};

#[derive(Args)]
pub struct Operate {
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
}

impl Operate {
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
            most_checks: max_checks,
            most_alerts: Some(max_alerts),
            shortest_interval: min_interval,
            ..Tenancy::default()
        };
        let options =
            Options { namespaces, tenancy, discovery, cluster_domain, statefulset, host: variable("QUPTIME_HOST")? };
        let work = async {
            match task {
                Some(Task::ProvideSecret { name, mounted, to }) => operator::provide_secret(&name, &mounted, &to).await,
                None => operator::run(daemon, options).await,
            }
        };
        stop_signal()?.run_until_cancelled(work).await.unwrap_or(Ok(()))
    }
}
