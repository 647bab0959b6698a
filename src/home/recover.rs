//! `qu cluster recover`: making one survivor the whole of a new cluster, when the majority is gone for good.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use futures_util::future::join_all;
use jiff::Timestamp;

use super::{Setup, dialer, identity, open_store};
use crate::{
    model::{ClusterId, NodeId, Peer, RaftId, majority_of, text::list},
    protocol::{
        handshake::Denial,
        peer::{CallError, Request},
    },
    raft::{Genesis, salvage},
    random,
    settings::{DataDir, DirLock},
    storage::{AFFILIATION, Store, files},
    transport::{Network, Pool},
};

const PATIENCE: Duration = Duration::from_secs(3);

/// A recovery that has been thought through and has changed nothing yet.
pub struct Recovery {
    pub dropped: Vec<NodeId>,
    pub genesis: Genesis,
    dir: DataDir,
    _lock: DirLock,
}

pub async fn prepare(dir: &DataDir) -> Result<Recovery> {
    let settings = Setup::read_existing(dir)?.settings;
    let lock = dir.lock().context("recovery needs the node stopped")?;
    let (identity, store) = (identity(dir, &settings.node_id)?, open_store(dir)?);
    let found = store.read(|tables| Ok(tables.get(AFFILIATION)?.zip(salvage(tables)?)))?;
    let (old, (mut state, term)) =
        found.context("this node never received the cluster's state; recover from another")?;

    let others: Vec<&Peer> = old.roster.peers.iter().filter(|peer| peer.raft_id != store.raft_id()).collect();
    let pool = Pool::new(dialer(&settings, identity.clone()), old.cluster, store.raft_id(), settings.advertise.clone());
    let answers = join_all(others.iter().map(|peer| pool.call(peer, Request::DeliveryFailures, PATIENCE))).await;
    let mut alive = Vec::new();
    for (Peer { node_id, .. }, answer) in others.iter().zip(answers) {
        match answer {
            Err(CallError::Denied(Denial::Superseded)) => {
                bail!("{node_id} has recovered the cluster already; join it instead")
            }
            Ok(_) | Err(CallError::Denied(Denial::NotMember { .. })) => alive.push(node_id),
            Err(_) => {}
        }
    }
    if !others.is_empty() && alive.len() + 1 >= majority_of(others.len() + 1) {
        bail!(
            "the majority is not lost: {} still answered; start this node, and `qu node remove` the dead",
            list(alive)
        );
    }

    let founder = identity.as_peer(settings.node_id, RaftId(random::number()), settings.advertise);
    state.recover(founder.clone(), old.cluster, Timestamp::now());
    let genesis = Genesis { cluster: ClusterId(random::number()), founder, state, term };
    Ok(Recovery {
        dropped: others.iter().map(|peer| peer.node_id.clone()).collect(),
        genesis,
        dir: dir.clone(),
        _lock: lock,
    })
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
