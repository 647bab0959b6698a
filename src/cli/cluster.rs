//! `qu cluster`.

use anyhow::{Context, Result};
use clap::Subcommand;

use super::{
    item::mutate,
    output::{Consent, Format, or_dash, read_line, say},
};
use crate::{
    control::Client,
    home::{Setup, new_cluster_secret, recover},
    model::{NodeId, text::list},
    protocol::control::{GetClusterSecret, StepDown},
    settings::DataDir,
    state::Mutation,
};

#[derive(Subcommand)]
pub enum Command {
    /// Make the master hand over; its successor stays for at least a cooldown
    Stepdown {
        /// The successor [default: the preferred one]
        #[arg(long, value_name = "ID")]
        to: Option<NodeId>,
    },
    /// Make this stopped node a new cluster of one, when the majority is gone for good
    Recover(Consent),
    /// Show or change the secret that lets nodes join
    #[command(subcommand)]
    Secret(Secret),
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

async fn recover(consent: Consent) -> Result<()> {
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
    say!("members to drop: {}", or_dash(list(&recovery.dropped)));
    consent.ask("whatever only they hold will be lost. Recover?")?;
    let kept = recovery.carry_out()?;
    say!("recovered as cluster {}; the old store is kept as {}", recovery.genesis.cluster, kept.display());
    say!("run `qu serve` here, and then join the other nodes again");
    Ok(())
}
