//! The task that takes a node of Go qu into the migrated cluster, as its founder or as a joiner.

use std::time::Duration;

use anyhow::Result;
use futures_util::future::join_all;
use jiff::Timestamp;
use tokio::time::sleep;
use tracing::info;

use super::{config::GoPeer, data_dir::GoDataDir};
use crate::{
    cluster::transport::Credential,
    engine::{
        membership::go_migration::{MigrationStep, next_step},
        state::State,
    },
    model::{Peer, RaftId, Secret, text::comma_list},
    os::{clock, random},
    protocol::handshake::{JoinRequest, JoinResponse},
    server::{
        bootstrap::{EmptyNode, JoinNetwork, StoreInit},
        data_dir::new_cluster_secret,
        phase::{BootstrapProgress, CurrentPhase},
    },
};

const ROUND_INTERVAL: Duration = Duration::from_millis(400);
/// How long a majority waits for the other nodes, one of which may have a newer configuration.
const STRAGGLER_TIMEOUT: Duration = Duration::from_secs(3);

/// Polls the node's peers from Go qu until the migrated cluster exists.
pub struct MigrationTask<'a, N> {
    pub node: &'a EmptyNode,
    pub go_dir: &'a GoDataDir,
    pub network: &'a N,
    pub phase: &'a CurrentPhase,
}

impl<N: JoinNetwork> MigrationTask<'_, N> {
    /// Returns once the store is bound to the cluster. `secret` is the cluster's if this node creates it.
    pub async fn run(&self, init: &StoreInit<'_>, secret: Option<Secret>) -> Result<()> {
        let config = &self.go_dir.config;
        let started = clock::now();
        info!(version = config.version, backup = %self.go_dir.backup_dir.display(), "migrating from Go qu");
        let peers: Vec<&GoPeer> = config.peers.iter().filter(|peer| peer.node_id != self.node.node_id).collect();
        let request = JoinRequest::JoinMigrated(self.node.as_peer());
        let mut cluster_exists = false;
        loop {
            let requests = peers
                .iter()
                .map(|peer| self.network.request(&peer.advertise, Credential::Token(&peer.fingerprint), &request));
            let mut candidates = Vec::new();
            let mut unreachable = Vec::new();
            for (peer, response) in peers.iter().zip(join_all(requests).await) {
                match response {
                    Ok(JoinResponse::Welcome { cluster, members }) => return init.join(cluster, members),
                    Ok(JoinResponse::MigrationStatus(other)) if other.node_id == peer.node_id => candidates.push(other),
                    Ok(_) => cluster_exists = true,
                    Err(reason) => unreachable.push(format!("{} ({reason})", peer.advertise)),
                }
            }

            let has_waited = unreachable.is_empty() || clock::now() - started >= STRAGGLER_TIMEOUT;
            let may_decide = has_waited && !cluster_exists;
            match next_step(&self.go_dir.candidate(&self.node.node_id)?, &candidates, peers.len() + 1) {
                MigrationStep::Bootstrap if may_decide => return self.create_cluster(init, secret),
                MigrationStep::Support(founder) if may_decide => self.go_dir.choose_founder(&founder)?,
                _ => {}
            }

            let waiting_for = if unreachable.is_empty() || cluster_exists {
                "it is migrating its cluster from Go qu".into()
            } else {
                let unreachable = comma_list(unreachable);
                format!("a majority must run this qu, which cannot talk to Go qu; it is waiting for {unreachable}")
            };
            let progress =
                BootstrapProgress { raft_id: self.node.raft_id, secret: None, may_bootstrap: false, waiting_for };
            self.phase.set_bootstrapping(progress);
            sleep(ROUND_INTERVAL).await;
        }
    }

    /// The other nodes are members from the start. Each replaces its own entry when it joins, as after a lost disk.
    fn create_cluster(&self, init: &StoreInit<'_>, secret: Option<Secret>) -> Result<()> {
        let config = &self.go_dir.config;
        let founder = self.node.as_peer();
        let now = Timestamp::now();
        let members = config.peers.iter().map(|peer| to_member(peer, &founder)).collect();
        let (backup, warnings) = config.to_backup(now, random::uuid);
        let mut state = State::bootstrap(founder.clone(), secret.unwrap_or_else(new_cluster_secret), now);
        state.import_from_go(members, config.enrollments(), backup, warnings)?;

        init.set_cluster_file_aside("before-founding")?;
        let cluster = init.write_first_state(founder, state)?;
        info!(version = config.version, %cluster, "migrated the cluster from Go qu");
        Ok(())
    }
}

fn to_member(peer: &GoPeer, founder: &Peer) -> Peer {
    let advertise = peer.advertise.clone();
    if peer.node_id == founder.node_id {
        return Peer { advertise, ..founder.clone() };
    }
    Peer {
        node_id: peer.node_id.clone(),
        raft_id: RaftId(random::number()),
        advertise,
        fingerprint: peer.fingerprint.clone(),
        cert_pem: peer.cert_pem.clone(),
        ..founder.clone()
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::timeout;

    use super::*;
    use crate::{
        cluster::storage::{CLUSTER_BINDING, ClusterBinding, Store},
        fixtures::{node, peer},
        model::NodeId,
        server::{
            bootstrap::fixtures::{FakeNetwork, Remote, empty_node},
            fixtures::{CLUSTER, temp_data_dir},
            go_migration::config::GoConfig,
        },
    };

    /// What a node of three, at version 5, has done after a while.
    struct Migrated {
        binding: Option<ClusterBinding>,
        chosen_founder: Option<NodeId>,
        phase: CurrentPhase,
    }

    async fn migrate(network: FakeNetwork) -> Migrated {
        let (temp, dir) = temp_data_dir();
        let peers = ["a", "b", "c"].map(|name| peer(name, 0));
        let file = serde_json::json!({ "version": 5, "peers": peers }).to_string();
        let go_dir =
            GoDataDir { backup_dir: temp.path().to_owned(), config: GoConfig::parse(file.as_bytes()).unwrap() };
        let node = empty_node();
        let store = Store::in_memory(node.raft_id);
        let phase = CurrentPhase::default();

        let task = MigrationTask { node: &node, go_dir: &go_dir, network: &network, phase: &phase };
        let init = StoreInit { node: &node, dir: &dir, store: &store };
        if let Ok(result) = timeout(STRAGGLER_TIMEOUT * 2, task.run(&init, None)).await {
            result.unwrap();
        }
        let binding = store.read(|tables| tables.get(CLUSTER_BINDING)).unwrap();
        Migrated { binding, chosen_founder: go_dir.candidate(&node.node_id).unwrap().supports, phase }
    }

    #[tokio::test(start_paused = true)]
    async fn a_minority_waits_and_names_the_missing_nodes() {
        let migrated = migrate(FakeNetwork::default()).await;
        assert_eq!(migrated.binding, None);
        assert!(migrated.phase.member().err().unwrap().contains("waiting for b.test:9901 (connection refused)"));
    }

    #[tokio::test(start_paused = true)]
    async fn a_node_with_a_majority_creates_a_cluster_of_all_after_waiting_for_the_rest() {
        let started = clock::now();
        let supporter = Remote::Migrating { version: 5, supports: Some("a") };
        let migrated = migrate(FakeNetwork::default().with("b", supporter)).await;
        assert_eq!(migrated.binding.unwrap().members.peers.len(), 3);
        assert!(clock::now() - started >= STRAGGLER_TIMEOUT);
    }

    #[tokio::test(start_paused = true)]
    async fn a_node_with_a_newer_configuration_is_chosen_as_the_founder() {
        let migrated =
            migrate(FakeNetwork::default().with("c", Remote::Migrating { version: 6, supports: None })).await;
        assert_eq!(migrated.binding, None);
        assert_eq!(migrated.chosen_founder, Some(node("c")));
    }

    #[tokio::test(start_paused = true)]
    async fn a_cluster_that_has_been_migrated_is_joined() {
        let member = Remote::Member { cluster: CLUSTER, is_unused: false };
        assert_eq!(migrate(FakeNetwork::default().with("b", member)).await.binding.unwrap().cluster, CLUSTER);
    }
}
