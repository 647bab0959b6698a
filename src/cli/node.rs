//! `qu node`, `qu trust` and `qu key`.

use anyhow::{Context, Result};
use clap::Subcommand;

use super::{
    item::mutate,
    output::{Confirmation, Format, say, table, version_suffix},
    status::describe_members,
};
use crate::{
    client::Client,
    cluster::identity::trust::{self, TrustedPeer},
    engine::state::{Diff, Mutation, PeerChange},
    model::{Address, NodeId, text::format_timestamp},
    protocol::control::{AddNode, GetCluster, InspectNode, RemoveNode, RotateKey},
    server::settings::DataDir,
};

#[derive(Subcommand)]
pub enum Command {
    /// Show the members and the master
    List(Format),
    /// Add a running node that holds the cluster secret
    Add {
        #[arg(value_name = "HOST:PORT")]
        address: Address,
        #[command(flatten)]
        consent: Confirmation,
    },
    /// Change the address at which a member is dialled
    Edit {
        id: NodeId,
        /// The new address
        #[arg(long, value_name = "HOST:PORT")]
        address: Address,
    },
    /// Remove a member, live or dead
    Remove { id: NodeId },
}

impl Command {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        match self {
            Self::List(format) => format.print(&daemon.call(GetCluster {}).await?, describe_members)?,
            Self::Add { address, consent } => {
                let (id, fingerprint) = daemon.call(InspectNode { address: address.clone() }).await?;
                say!("node id:     {id}\nfingerprint: {fingerprint}");
                consent.confirm("add this node?")?;
                let version = daemon.call(AddNode { address, fingerprint }).await?;
                say!("added node {id} {}", version_suffix(version));
            }
            Self::Edit { id, address } => {
                let cluster = daemon.call(GetCluster {}).await?;
                let peer = cluster.peers.into_iter().find(|peer| peer.node_id == id);
                let from = peer
                    .with_context(|| format!("no node {:?}; `qu node list` shows those there are", id.as_str()))?
                    .advertise;
                let diff = Diff {
                    peers: vec![PeerChange::Move { node: id.clone(), from, to: address.clone() }],
                    ..Diff::default()
                };
                let version =
                    mutate(daemon, Mutation::ReplaceConfig { base_version: cluster.config_version, diff }).await?;
                say!("updated peer {id} -> {address} {}", version_suffix(version));
            }
            Self::Remove { id } => {
                let version = daemon.call(RemoveNode { node: id.clone() }).await?;
                say!("removed {id} {}", version_suffix(version));
            }
        }
        Ok(())
    }
}

#[derive(Subcommand)]
pub enum Trust {
    /// Show the other members' keys; works without a daemon
    List(Format),
    #[command(hide = true)]
    Remove { id: String },
}

impl Trust {
    pub fn run(self) -> Result<()> {
        let format = match self {
            Self::List(format) => format,
            Self::Remove { id } => match trust::read(&DataDir::from_environment().trust_file())? {
                entries if entries.iter().any(|entry| entry.node_id.as_str() == id) => {
                    anyhow::bail!("every node trusts exactly the members; end that with `qu node remove {id}`")
                }
                _ => {
                    say!("no trust entry for {id}");
                    return Ok(());
                }
            },
        };
        let row = |TrustedPeer { node_id, address, fingerprint, added_at, .. }: &TrustedPeer| {
            [node_id.to_string(), address.to_string(), fingerprint.to_string(), format_timestamp(*added_at)]
        };
        let entries = trust::read(&DataDir::from_environment().trust_file())?;
        format.print(&entries, |entries| table(["NODE_ID", "ADDRESS", "FINGERPRINT", "ADDED"], entries.iter().map(row)))
    }
}

#[derive(Subcommand)]
pub enum Key {
    /// Give this node a new key, without a restart
    Rotate,
}

impl Key {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        say!("rotated key; the fingerprint is now {}", daemon.with_long_timeout().call(RotateKey {}).await?);
        Ok(())
    }
}
