//! `qu node`, `qu trust` and `qu key`: the members of the cluster, and their keys.

use anyhow::{Result, bail};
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
    os::user,
    protocol::control::{AddNode, GetCluster, InspectNode, RemoveNode, RotateKey},
    server::settings::DataDir,
};

/// The subcommands of `qu node`.
#[derive(Subcommand)]
pub enum Command {
    /// List the members, and show which is the master
    List(Format),
    /// Add a running node that has the cluster secret
    Add {
        #[arg(value_name = "HOST:PORT")]
        address: Address,
        #[command(flatten)]
        confirmation: Confirmation,
    },
    /// Change the address that other nodes use to reach a member
    Edit {
        id: NodeId,
        /// The new address
        #[arg(long, value_name = "HOST:PORT")]
        address: Address,
    },
    /// Remove a member, whether or not it is running
    Remove { id: NodeId },
}

impl Command {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        match self {
            Self::List(format) => format.print(&daemon.call(GetCluster {}).await?, describe_members)?,
            Self::Add { address, confirmation } => {
                let (id, fingerprint) = daemon.call(InspectNode { address: address.clone() }).await?;
                say!("node id:     {id}\nfingerprint: {fingerprint}");
                confirmation.confirm("add this node?")?;
                let version = daemon.call(AddNode { address, fingerprint }).await?;
                say!("added node {id} {}", version_suffix(version));
            }
            Self::Edit { id, address } => {
                let version = change_address(daemon, id.clone(), address.clone()).await?;
                say!("updated peer {id} -> {address} {}", version_suffix(version));
            }
            Self::Remove { id } => {
                let version = daemon.call(RemoveNode { node: id.clone(), user: Some(user::name()) }).await?;
                say!("removed {id} {}", version_suffix(version));
            }
        }
        Ok(())
    }
}

/// Changes a member's advertised address, and returns the new configuration version.
async fn change_address(daemon: &Client, node: NodeId, to: Address) -> Result<u64> {
    let cluster = daemon.call(GetCluster {}).await?;
    let Some(peer) = cluster.peers.into_iter().find(|peer| peer.node_id == node) else {
        bail!("no node {:?}; `qu node list` shows the members", node.as_str());
    };
    let diff = Diff { peers: vec![PeerChange::Move { node, from: peer.advertise, to }], ..Diff::default() };
    Ok(mutate(daemon, Mutation::ReplaceConfig { base_version: cluster.config_version, diff }).await?)
}

/// The subcommands of `qu trust`.
#[derive(Subcommand)]
pub enum Trust {
    /// List the other members' keys; works without a daemon
    List(Format),
    // Kept for scripts written for Go qu. Trust follows membership, so this never changes anything.
    #[command(hide = true)]
    Remove { id: String },
}

impl Trust {
    pub fn run(self) -> Result<()> {
        let entries = trust::read(&DataDir::from_environment().trust_file())?;
        match self {
            Self::List(format) => format.print(&entries, |entries| trust_table(entries))?,
            Self::Remove { id } if entries.iter().any(|entry| entry.node_id.as_str() == id) => {
                bail!("{id} is trusted because it is a member; remove it with `qu node remove {id}`")
            }
            Self::Remove { id } => say!("no trust entry for {id}"),
        }
        Ok(())
    }
}

fn trust_table(entries: &[TrustedPeer]) -> String {
    let row = |TrustedPeer { node_id, address, fingerprint, added_at, .. }: &TrustedPeer| {
        [node_id.to_string(), address.to_string(), fingerprint.to_string(), format_timestamp(*added_at)]
    };
    table(["NODE_ID", "ADDRESS", "FINGERPRINT", "ADDED"], entries.iter().map(row))
}

/// The subcommands of `qu key`.
#[derive(Subcommand)]
pub enum Key {
    /// Replace this node's key, without a restart
    Rotate,
}

impl Key {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        say!("rotated key; the fingerprint is now {}", daemon.with_long_timeout().call(RotateKey {}).await?);
        Ok(())
    }
}
