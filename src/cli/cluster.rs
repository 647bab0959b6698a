//! `qu cluster`: operations on the whole cluster, such as a change of master, the cluster secret and recovery.

use anyhow::{Context, Result, ensure};
use clap::Subcommand;

use super::{
    item::{mutate, read_config_offline},
    output::{Confirmation, Format, or_dash, read_line, say, table, version_suffix},
    status::fetch_hostnames,
};
use crate::{
    client::Client,
    engine::state::{Diff, Mutation},
    model::{
        ClusterEvent, MAX_PROBERS, NodeId,
        text::{comma_list, format_timestamp},
    },
    protocol::{
        control::{GetCluster, GetClusterSecret, ListEvents, StepDown},
        hostnames::Hostnames,
    },
    server::{
        data_dir::{Setup, new_cluster_secret, recover},
        settings::DataDir,
    },
};

/// The subcommands of `qu cluster`.
#[derive(Subcommand)]
pub enum Command {
    /// Transfer the master role to another node, which keeps it for at least the master cooldown
    Stepdown {
        /// The node that takes over [default: the preferred node]
        #[arg(long, value_name = "ID")]
        to: Option<NodeId>,
    },
    /// List recent elections, handovers and membership changes, with their reasons
    Events(Format),
    /// Turn this stopped node into a new one-node cluster, after the majority is permanently lost
    Recover(Confirmation),
    /// Show or rotate the secret that nodes use to join
    #[command(subcommand)]
    Secret(Secret),
    /// Show or change the DNS servers for checks that do not set their own
    #[command(subcommand)]
    Resolvers(Resolvers),
    /// Show or change how many nodes of each location probe a check that does not set its own number
    #[command(subcommand)]
    Probers(Probers),
    /// Show the progress of a rolling upgrade, or finalize it
    #[command(subcommand)]
    Upgrade(super::upgrade::Command),
}

/// The subcommands of `qu cluster resolvers`.
#[derive(Subcommand)]
pub enum Resolvers {
    /// Print the cluster's resolvers; also works without a daemon
    Show(Format),
    /// Replace the cluster's resolvers; they are tried in the order given
    Set {
        #[arg(value_name = "IP[:PORT]", value_delimiter = ',', required = true)]
        resolvers: Vec<String>,
    },
    /// Remove the cluster's resolvers, so that each node uses its own
    Clear,
}

/// The subcommands of `qu cluster probers`.
#[derive(Subcommand)]
pub enum Probers {
    /// Print the number
    Show(Format),
    /// Share the checks out, so that this many nodes of each location probe each
    Set {
        #[arg(value_name = "N", value_parser = clap::value_parser!(u8).range(1..=i64::from(MAX_PROBERS)))]
        probers: u8,
    },
    /// Let every node probe every check again
    Clear,
}

/// The subcommands of `qu cluster secret`.
#[derive(Subcommand)]
pub enum Secret {
    /// Print the cluster secret
    Show(Format),
    /// Replace the cluster secret. Members stay, but no node can join with the old secret
    Rotate {
        /// Read the new secret from standard input instead of generating it
        #[arg(long)]
        stdin: bool,
    },
}

impl Command {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        match self {
            Self::Stepdown { to } => say!("the master is now {}", daemon.call(StepDown { to }).await?),
            Self::Events(format) => {
                let events = daemon.call(ListEvents {}).await?;
                let hostnames = fetch_hostnames(daemon, format).await;
                format.print(&events, |events| events_table(events, &hostnames))?
            }
            Self::Recover(confirmation) => recover(confirmation).await?,
            Self::Secret(command) => command.run(daemon).await?,
            Self::Resolvers(command) => command.run(daemon).await?,
            Self::Probers(command) => command.run(daemon).await?,
            Self::Upgrade(command) => command.run(daemon).await?,
        }
        Ok(())
    }
}

impl Resolvers {
    async fn run(self, daemon: &Client) -> Result<()> {
        match self {
            Self::Show(format) => {
                let resolvers = match daemon.call(GetCluster {}).await {
                    Ok(cluster) => cluster.resolvers,
                    Err(error) => read_config_offline(error)?.resolvers,
                };
                format.print(&resolvers, |resolvers| {
                    if resolvers.is_empty() { "(none: each node uses its own)".into() } else { resolvers.join("\n") }
                })?
            }
            Self::Set { resolvers } => {
                let mut resolvers: Vec<String> = resolvers.iter().map(|resolver| resolver.trim().to_owned()).collect();
                resolvers.retain(|resolver| !resolver.is_empty());
                ensure!(!resolvers.is_empty(), "name a resolver, or run `qu cluster resolvers clear`");
                let version = set_resolvers(daemon, resolvers.clone()).await?;
                say!("cluster resolvers set to {} {}", comma_list(resolvers), version_suffix(version));
            }
            Self::Clear => {
                let version = set_resolvers(daemon, Vec::new()).await?;
                say!("cluster resolvers cleared {}", version_suffix(version));
            }
        }
        Ok(())
    }
}

impl Probers {
    async fn run(self, daemon: &Client) -> Result<()> {
        let describe = |probers: &Option<u8>| probers.map_or("all".into(), |probers| probers.to_string());
        let probers = match self {
            Self::Show(format) => return format.print(&daemon.call(GetCluster {}).await?.probers, describe),
            Self::Set { probers } => Some(probers),
            Self::Clear => None,
        };
        let diff = Diff { probers: Some(probers.unwrap_or(0)), ..Diff::default() };
        let version = mutate(daemon, Mutation::ReplaceConfig { base_version: u64::MAX, diff }).await?;
        say!("cluster probers set to {} {}", describe(&probers), version_suffix(version));
        Ok(())
    }
}

impl Secret {
    async fn run(self, daemon: &Client) -> Result<()> {
        match self {
            Self::Show(format) => {
                format.print(&daemon.call(GetClusterSecret {}).await?, |secret| secret.expose().into())?
            }
            Self::Rotate { stdin } => {
                let secret = if stdin { read_line()?.into() } else { new_cluster_secret() };
                mutate(daemon, Mutation::SetClusterSecret(secret)).await?;
                say!("rotated the cluster secret; `qu cluster secret show` prints it");
            }
        }
        Ok(())
    }
}

fn events_table(events: &[ClusterEvent], hostnames: &Hostnames) -> String {
    let row = |event: &ClusterEvent| {
        [format_timestamp(event.at), event.kind.to_string(), hostnames.label(&event.node), event.reason.clone()]
    };
    table(["TIME", "EVENT", "NODE", "REASON"], events.iter().map(row))
}

/// Replaces the resolvers unconditionally, and returns the new configuration version.
async fn set_resolvers(daemon: &Client, resolvers: Vec<String>) -> Result<u64> {
    let diff = Diff { resolvers: Some(resolvers), ..Diff::default() };
    Ok(mutate(daemon, Mutation::ReplaceConfig { base_version: u64::MAX, diff }).await?)
}

/// `qu cluster recover`. It works on the data directory, and shows what would be kept before it asks.
async fn recover(confirmation: Confirmation) -> Result<()> {
    let dir = DataDir::from_environment();
    let settings = Setup::read_existing(&dir)?.settings;
    let _lock = dir.lock().context("stop the node before you recover it")?;
    let recovery = recover::prepare(&dir, settings).await?;

    let config = &recovery.initial.state.config;
    // Preparing the recovery has already raised the version by one.
    let version = config.version - 1;
    let checks = config.checks.iter().count();
    let alerts = config.alerts.iter().count();
    say!("this node has version {version} of the configuration, with {checks} checks and {alerts} alerts");
    say!("members to drop: {}", or_dash(comma_list(&recovery.dropped)));
    confirmation.confirm("changes that only those members have will be lost. Recover?")?;

    let old_store = recovery.apply()?;
    say!("recovered as cluster {}; the old store is kept as {}", recovery.initial.cluster, old_store.display());
    say!("run `qu serve` here, and then join the other nodes again");
    Ok(())
}
