//! `qu cluster`.

use anyhow::{Context, Result, ensure};
use clap::Subcommand;

use super::{
    item::{mutate, read_config_offline},
    output::{Confirmation, Format, or_dash, read_line, say, table, version_suffix},
};
use crate::{
    client::Client,
    engine::state::{Diff, Mutation},
    model::{
        ClusterEvent, NodeId,
        text::{comma_list, format_timestamp},
    },
    protocol::control::{GetCluster, GetClusterSecret, ListEvents, StepDown},
    server::{
        data_dir::{Setup, new_cluster_secret, recover},
        settings::DataDir,
    },
};

#[derive(Subcommand)]
pub enum Command {
    /// Make the master hand over; its successor stays for at least a cooldown
    Stepdown {
        /// The successor [default: the preferred one]
        #[arg(long, value_name = "ID")]
        to: Option<NodeId>,
    },
    /// Show the latest elections, handovers and changes of members, with their causes
    Events(Format),
    /// Make this stopped node a new cluster of one, when the majority is gone for good
    Recover(Confirmation),
    /// Show or change the secret that lets nodes join
    #[command(subcommand)]
    Secret(Secret),
    /// Show or change the DNS servers that checks ask, unless they name their own
    #[command(subcommand)]
    Resolvers(Resolvers),
    /// Show or finish a rolling upgrade
    #[command(subcommand)]
    Upgrade(super::upgrade::Command),
}

#[derive(Subcommand)]
pub enum Resolvers {
    /// Print them; works without a daemon too
    Show(Format),
    /// Replace them; they are asked in this order
    Set {
        #[arg(value_name = "IP[:PORT]", value_delimiter = ',', required = true)]
        resolvers: Vec<String>,
    },
    /// Go back to each node's own
    Clear,
}

#[derive(Subcommand)]
pub enum Secret {
    /// Print the secret
    Show(Format),
    /// Replace the secret; members stay, and the old one lets nobody in
    Rotate {
        /// Read the new one from standard input instead of generating it
        #[arg(long)]
        stdin: bool,
    },
}

impl Command {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        match self {
            Self::Stepdown { to } => say!("the master is now {}", daemon.call(StepDown { to }).await?),
            Self::Resolvers(Resolvers::Show(format)) => {
                let from_daemon = daemon.call(GetCluster {}).await.map(|cluster| cluster.resolvers);
                let resolvers = from_daemon.or_else(|error| read_config_offline(error).map(|file| file.resolvers))?;
                format.print(&resolvers, |all| {
                    if all.is_empty() { "(none: each node asks its own)".into() } else { all.join("\n") }
                })?
            }
            Self::Resolvers(Resolvers::Set { resolvers }) => {
                let resolvers: Vec<String> =
                    resolvers.iter().map(|it| it.trim().to_owned()).filter(|it| !it.is_empty()).collect();
                ensure!(!resolvers.is_empty(), "name a resolver, or run `qu cluster resolvers clear`");
                let version = set_resolvers(daemon, resolvers.clone()).await?;
                say!("cluster resolvers set to {} {}", comma_list(resolvers), version_suffix(version));
            }
            Self::Resolvers(Resolvers::Clear) => {
                let version = set_resolvers(daemon, Vec::new()).await?;
                say!("cluster resolvers cleared {}", version_suffix(version));
            }
            Self::Events(format) => {
                let row = |it: &ClusterEvent| {
                    [format_timestamp(it.at), it.kind.to_string(), it.node.to_string(), it.reason.clone()]
                };
                format.print(&daemon.call(ListEvents {}).await?, |all| {
                    table(["TIME", "EVENT", "NODE", "REASON"], all.iter().map(row))
                })?
            }
            Self::Upgrade(command) => command.run(daemon).await?,
            Self::Recover(consent) => recover(consent).await?,
            Self::Secret(Secret::Show(format)) => {
                format.print(&daemon.call(GetClusterSecret {}).await?, |secret| secret.expose().into())?
            }
            Self::Secret(Secret::Rotate { stdin }) => {
                let secret = if stdin { read_line()?.into() } else { new_cluster_secret() };
                mutate(daemon, Mutation::SetClusterSecret(secret)).await?;
                say!("rotated the cluster secret; `qu cluster secret show` prints it");
            }
        }
        Ok(())
    }
}

async fn set_resolvers(daemon: &Client, resolvers: Vec<String>) -> Result<u64> {
    let diff = Diff { resolvers: Some(resolvers), ..Diff::default() };
    Ok(mutate(daemon, Mutation::ReplaceConfig { base_version: u64::MAX, diff }).await?)
}

async fn recover(consent: Confirmation) -> Result<()> {
    let dir = DataDir::from_environment();
    let settings = Setup::read_existing(&dir)?.settings;
    let _lock = dir.lock().context("recovery needs the node stopped")?;
    let recovery = recover::prepare(&dir, settings).await?;
    let config = &recovery.genesis.state.config;
    let (checks, alerts) = (config.checks.iter().count(), config.alerts.iter().count());
    say!(
        "this node holds version {} of the configuration, with {checks} checks and {alerts} alerts",
        config.version - 1
    );
    say!("members to drop: {}", or_dash(comma_list(&recovery.dropped)));
    consent.confirm("whatever only they hold will be lost. Recover?")?;
    let kept = recovery.apply()?;
    say!("recovered as cluster {}; the old store is kept as {}", recovery.genesis.cluster, kept.display());
    say!("run `qu serve` here, and then join the other nodes again");
    Ok(())
}
