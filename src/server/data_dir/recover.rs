//! `qu cluster recover`: making one survivor the whole of a new cluster, when the majority is gone for good.

use std::{os::unix::fs::MetadataExt, time::Duration};

use anyhow::{Context, Result, bail};
use futures_util::future::join_all;
use jiff::Timestamp;
use tracing::{info, warn};

use super::{dialer, identity, open_store};
use crate::{
    cluster::{
        raft::{Genesis, Salvage, salvage},
        storage::{AFFILIATION, Store},
        transport::{Network, Pool},
    },
    engine::membership::reconfigure::has_quorum,
    model::{ClusterId, NodeId, Peer, RaftId, text::list},
    os::{files, random},
    protocol::{
        handshake::Denial,
        peer::{CallError, Request},
    },
    server::settings::{DataDir, RecoveryOrder, Settings},
};

const PATIENCE: Duration = Duration::from_secs(3);

/// A recovery that has been thought through and has changed nothing yet.
pub struct Recovery {
    pub dropped: Vec<NodeId>,
    pub genesis: Genesis,
    dir: DataDir,
}

/// Carries out `QUPTIME_RECOVER` if it names this node and its cluster. A refusal does not stop the node from starting.
pub async fn obey_order(dir: &DataDir, settings: &Settings) -> Result<()> {
    let is_for_this_node = |order: &&RecoveryOrder| order.survivor == settings.node_id && dir.store().exists();
    let Some(RecoveryOrder { lost, .. }) = settings.recover.as_ref().filter(is_for_this_node) else { return Ok(()) };
    if open_store(dir)?.read(|tables| tables.get(AFFILIATION))?.is_none_or(|affiliation| affiliation.cluster != *lost) {
        info!("QUPTIME_RECOVER has no effect, as this node is not in cluster {lost}; it can be unset");
        return Ok(());
    }
    match prepare(dir, settings.clone()).await {
        Ok(recovery) => {
            let kept = recovery.carry_out()?;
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
    let owner = dir.store().metadata().ok().map(|store| store.uid());
    if let Some(owner) = owner.filter(|owner| *owner != rustix::process::geteuid().as_raw()) {
        bail!("the store belongs to user {owner}, who could not open the new one; run this as that user");
    }
    let (identity, store) = (identity(dir, &settings.node_id)?, open_store(dir)?);
    let found = store.read(|tables| Ok(tables.get(AFFILIATION)?.zip(salvage(tables)?)))?;
    let (old, Salvage { mut state, term, members }) =
        found.context("this node never received the cluster's state; recover from another")?;

    let others: Vec<&Peer> = old.roster.peers.iter().filter(|peer| peer.raft_id != store.raft_id()).collect();
    let pool = Pool::new(dialer(&settings, identity.clone()), old.cluster, store.raft_id(), settings.advertise.clone());
    let answers = join_all(others.iter().map(|peer| pool.call(peer, Request::DeliveryFailures, PATIENCE))).await;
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
            list(alive.iter().map(|peer| &peer.node_id))
        );
    }

    let founder = identity.as_peer(settings.node_id, RaftId(random::number()), settings.advertise);
    state.recover(founder.clone(), old.cluster, Timestamp::now());
    let genesis = Genesis { cluster: ClusterId(random::number()), founder, state, term };
    Ok(Recovery { dropped: others.iter().map(|peer| peer.node_id.clone()).collect(), genesis, dir: dir.clone() })
}

impl Recovery {
    /// Returns where the old store is kept.
    pub fn carry_out(&self) -> Result<std::path::PathBuf> {
        let (path, fresh) = (self.dir.store(), files::with_suffix(&self.dir.store(), ".recovered"));
        Store::create(&fresh, self.genesis.founder.raft_id, |tables| self.genesis.write(tables))?;
        let kept = Store::set_aside(&path, "before-recovery")?;
        files::rename(&fresh, &path)?;
        Ok(kept)
    }
}
