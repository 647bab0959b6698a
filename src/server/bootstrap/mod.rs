//! How a node finds its cluster or creates one, and how a member finds it again.
//!
//! | File | Runs | Does |
//! |---|---|---|
//! | `join` | in no cluster | asks around, and decides whether to join a cluster or create one |
//! | `survey` | for `join` and `merge` | one round of asking every known address who is there |
//! | `founder` | for `join` | makes sure that only one node creates the cluster |
//! | `init` | after `join` | writes the result to the store |
//! | `merge` | on a single-node cluster | gives an unused cluster up for another |
//! | `rediscovery` | on a member | finds peers whose addresses have changed |
//! | `registration` | on the leader | keeps the cluster's entry in etcd or Consul current |

mod address_hints;
mod discover;
#[cfg(test)]
pub mod fixtures;
mod founder;
mod inbox;
mod init;
mod join;
mod merge;
mod network;
mod rediscovery;
mod registration;
mod registry;
mod survey;

use std::sync::Arc;

use anyhow::Result;

use self::join::{JoinOutcome, JoinTask};
pub use self::{
    inbox::{Inbox, Invitation, Invitations},
    init::{EmptyNode, StoreInit},
    merge::ClusterMerge,
    network::{JoinNetwork, RealJoinNetwork},
    rediscovery::Rediscovery,
    registration::Registration,
};
use super::{
    go_migration::{MigrationTask, PendingMigration},
    lifecycle::BootstrapStage,
    phase::CurrentPhase,
    settings::{DataDir, Settings},
};
use crate::cluster::{storage::Store, transport::Dialer};

/// Takes an empty store into a cluster: by migration if the node ran Go qu, and otherwise by joining or creating one.
pub struct Bootstrap {
    pub settings: Arc<Settings>,
    /// Whether the configured cluster secret may have been given to other nodes too.
    pub has_shared_secret: bool,
    pub dir: DataDir,
    pub dialer: Dialer,
    pub phase: CurrentPhase,
    pub inbox: Inbox,
    pub migration: PendingMigration,
}

impl BootstrapStage for Bootstrap {
    async fn run(&self, store: &Store, invitation: Option<Invitation>) -> Result<()> {
        let Self { settings, dir, phase, inbox, .. } = self;
        let node = &EmptyNode::new(settings, store.raft_id(), self.dialer.tls.identity());
        let network = &RealJoinNetwork::new(self.dialer.clone(), settings);
        let init = StoreInit { node, dir, store };

        if let Some(go_dir) = self.migration.get() {
            let task = MigrationTask { node, go_dir: &go_dir, network, phase };
            return task.run(&init, settings.cluster_secret.clone()).await;
        }
        let task = JoinTask {
            node,
            settings,
            has_shared_secret: self.has_shared_secret,
            cluster_file: &dir.cluster_file(),
            network,
            inbox,
            phase,
        };
        match task.run(init.former_peers(), invitation).await {
            JoinOutcome::Admitted { cluster, members } => init.join(cluster, members),
            JoinOutcome::Founder { secret, level } => init.create_cluster(secret, level),
        }
    }
}
