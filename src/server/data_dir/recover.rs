//! `qu cluster recover`: making one survivor the whole of a new cluster, when the majority is gone for good.

use std::{os::unix::fs::MetadataExt, time::Duration};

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
    server::settings::{DataDir, RecoveryRequest, Settings},
};

const PEER_TIMEOUT: Duration = Duration::from_secs(3);

/// A recovery that has been thought through and has changed nothing yet.
pub struct Recovery {
    pub dropped: Vec<NodeId>,
    pub genesis: InitialState,
    dir: DataDir,
}

/// Carries out `QUPTIME_RECOVER` if it names this node and its cluster. A refusal does not stop the node from starting.
pub async fn recover_if_requested(dir: &DataDir, settings: &Settings) -> Result<()> {
    let is_for_this_node = |order: &&RecoveryRequest| order.survivor == settings.node_id && dir.store_file().exists();
    let Some(RecoveryRequest { lost_cluster: lost, .. }) = settings.recover.as_ref().filter(is_for_this_node) else {
        return Ok(());
    };
    if open_store(dir)?
        .read(|tables| tables.get(CLUSTER_BINDING))?
        .is_none_or(|affiliation| affiliation.cluster != *lost)
    {
        info!("QUPTIME_RECOVER has no effect, as this node is not in cluster {lost}; it can be unset");
        return Ok(());
    }
    match prepare(dir, settings.clone()).await {
        Ok(recovery) => {
            let kept = recovery.apply()?;
            warn!(
                "recovered cluster {lost} as {}; the old store is kept as {}",
                recovery.genesis.cluster,
                kept.display()
            );
        }
        Err(why) => warn!("QUPTIME_RECOVER was not obeyed: {why:#}"),
    }
    Ok(())
}

/// The caller holds the directory's lock.
pub async fn prepare(dir: &DataDir, settings: Settings) -> Result<Recovery> {
    let owner = dir.store_file().metadata().ok().map(|store| store.uid());
    if let Some(owner) = owner.filter(|owner| *owner != rustix::process::geteuid().as_raw()) {
        bail!("the store belongs to user {owner}, who could not open the new one; run this as that user");
    }
    let (identity, store) = (load_or_create_identity(dir, &settings.node_id)?, open_store(dir)?);
    let found = store.read(|tables| Ok(tables.get(CLUSTER_BINDING)?.zip(recover_state(tables)?)))?;
    let (old, RecoveredState { mut state, term, members }) =
        found.context("this node never received the cluster's state; recover from another")?;

    let others: Vec<&Peer> = old.members.peers.iter().filter(|peer| peer.raft_id != store.raft_id()).collect();
    let pool = ConnectionPool::new(
        dialer(&settings, identity.clone()),
        old.cluster,
        store.raft_id(),
        settings.advertise.clone(),
    );
    let answers = join_all(others.iter().map(|peer| pool.call(peer, Request::DeliveryFailures, PEER_TIMEOUT))).await;
    let mut alive = Vec::new();
    for (peer @ Peer { node_id, .. }, answer) in others.iter().zip(answers) {
        match answer {
            Err(CallError::Denied(Denial::Superseded)) => {
                bail!("{node_id} has recovered the cluster already; join it instead")
            }
            Ok(_) | Err(CallError::Denied(Denial::NotMember { .. })) => alive.push(peer),
            Err(_) => {}
        }
    }
    let is_alive = |id| id == store.raft_id() || alive.iter().any(|peer| peer.raft_id == id);
    if !alive.is_empty() && members.voters.into_iter().all(|voters| has_quorum(voters, is_alive)) {
        bail!(
            "the majority is not lost: {} still answered; start this node, and `qu node remove` the dead",
            comma_list(alive.iter().map(|peer| &peer.node_id))
        );
    }

    let founder = identity.as_peer(settings.node_id, RaftId(random::number()), settings.advertise);
    state.recover(founder.clone(), old.cluster, Timestamp::now());
    let genesis = InitialState { cluster: ClusterId(random::number()), first_voter: founder, state, term };
    Ok(Recovery { dropped: others.iter().map(|peer| peer.node_id.clone()).collect(), genesis, dir: dir.clone() })
}

impl Recovery {
    /// Returns where the old store is kept.
    pub fn apply(&self) -> Result<std::path::PathBuf> {
        let (path, fresh) = (self.dir.store_file(), files::with_suffix(&self.dir.store_file(), ".recovered"));
        Store::create(&fresh, self.genesis.first_voter.raft_id, |tables| self.genesis.write(tables))?;
        let kept = Store::set_aside(&path, "before-recovery")?;
        files::rename(&fresh, &path)?;
        Ok(kept)
    }
}
