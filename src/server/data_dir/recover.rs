//! `qu cluster recover`: makes one surviving node the only member of a new cluster, after the permanent loss of the
//! majority.

use std::{os::unix::fs::MetadataExt, path::PathBuf, time::Duration};

use anyhow::{Context, Result, bail};
use futures_util::future::join_all;
use jiff::Timestamp;
use tracing::{info, warn};

use super::{dialer, load_or_create_identity, open_store};
use crate::{
    cluster::{
        raft::{InitialState, RecoveredState, recover_state},
        storage::{CLUSTER_BINDING, Store},
        transport::{ConnectionPool, Network},
    },
    engine::membership::reconfigure::has_quorum,
    model::{ClusterId, NodeId, Peer, RaftId, text::comma_list},
    os::{files, random},
    protocol::{
        handshake::Denial,
        peer::{CallError, Request},
    },
    server::settings::{DataDir, Settings},
};

const PEER_TIMEOUT: Duration = Duration::from_secs(3);

/// A recovery that has passed its safety checks, and has changed nothing yet.
pub struct Recovery {
    /// The members that the new cluster will not have.
    pub dropped: Vec<NodeId>,
    pub initial: InitialState,
    dir: DataDir,
}

/// Recovers if `QUPTIME_RECOVER` names this node and its cluster. A refusal does not stop the node from starting.
pub async fn recover_if_requested(dir: &DataDir, settings: &Settings) -> Result<()> {
    let Some(request) = &settings.recover else { return Ok(()) };
    if request.survivor != settings.node_id || !dir.store_file().exists() {
        return Ok(());
    }
    let lost_cluster = request.lost_cluster;
    let binding = open_store(dir)?.read(|tables| tables.get(CLUSTER_BINDING))?;
    if binding.is_none_or(|binding| binding.cluster != lost_cluster) {
        info!(cluster = %lost_cluster, "QUPTIME_RECOVER names a cluster that this node is not in, and can be unset");
        return Ok(());
    }
    match prepare(dir, settings.clone()).await {
        Ok(recovery) => {
            let old_store = recovery.apply()?;
            let cluster = recovery.initial.cluster;
            warn!(%lost_cluster, %cluster, old_store = %old_store.display(), "recovered the cluster");
        }
        Err(error) => warn!(error = %format_args!("{error:#}"), "QUPTIME_RECOVER was refused"),
    }
    Ok(())
}

/// Checks that the majority is really lost, and builds the new cluster's state. The caller holds the directory's lock.
pub async fn prepare(dir: &DataDir, settings: Settings) -> Result<Recovery> {
    if let Ok(store) = dir.store_file().metadata()
        && store.uid() != rustix::process::geteuid().as_raw()
    {
        bail!("the store belongs to user {}, who could not open the new one; run this as that user", store.uid());
    }
    let identity = load_or_create_identity(dir, &settings.node_id)?;
    let store = open_store(dir)?;
    let (binding, RecoveredState { mut state, term, members }) = store
        .read(|tables| Ok(tables.get(CLUSTER_BINDING)?.zip(recover_state(tables)?)))?
        .context("this node never received the cluster's state; recover from another node")?;

    let raft_id = store.raft_id();
    let others: Vec<&Peer> = binding.members.peers.iter().filter(|peer| peer.raft_id != raft_id).collect();
    let dialer = dialer(&settings, identity.clone());
    let network = ConnectionPool::new(dialer, binding.cluster, raft_id, settings.advertise.clone());
    let alive = find_alive(&network, &others).await?;
    let is_alive = |id| id == raft_id || alive.iter().any(|peer| peer.raft_id == id);
    if !alive.is_empty() && members.voters.into_iter().all(|voters| has_quorum(voters, is_alive)) {
        bail!(
            "the majority is not lost: {} still answered; start this node, and remove the dead ones with \
             `qu node remove`",
            comma_list(alive.iter().map(|peer| &peer.node_id))
        );
    }

    let survivor = identity.as_peer(settings.node_id, RaftId(random::number()), settings.advertise);
    state.recover(survivor.clone(), binding.cluster, Timestamp::now());
    Ok(Recovery {
        dropped: others.iter().map(|peer| peer.node_id.clone()).collect(),
        initial: InitialState { cluster: ClusterId(random::number()), first_voter: survivor, state, term },
        dir: dir.clone(),
    })
}

/// Those of `peers` that are still in the old cluster. Fails if one of them has recovered it already.
async fn find_alive<'a>(network: &impl Network, peers: &[&'a Peer]) -> Result<Vec<&'a Peer>> {
    // Any request that changes nothing would do.
    let calls = peers.iter().map(|peer| network.call(peer, Request::DeliveryFailures, PEER_TIMEOUT));
    let mut alive = Vec::new();
    for (peer, response) in peers.iter().zip(join_all(calls).await) {
        match response {
            Err(CallError::Denied(Denial::Superseded)) => {
                bail!("{} has already recovered the cluster; join it instead", peer.node_id)
            }
            Ok(_) | Err(CallError::Denied(Denial::NotMember { .. })) => alive.push(*peer),
            Err(_) => {}
        }
    }
    Ok(alive)
}

impl Recovery {
    /// Replaces the store, and returns the path at which the old one is kept.
    pub fn apply(&self) -> Result<PathBuf> {
        let path = self.dir.store_file();
        let new_store = files::with_suffix(&path, ".recovered");
        Store::create(&new_store, self.initial.first_voter.raft_id, |tables| self.initial.write(tables))?;
        let old_store = Store::set_aside(&path, "before-recovery")?;
        files::rename(&new_store, &path)?;
        Ok(old_store)
    }
}
