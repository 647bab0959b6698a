//! Calling members by their Raft id, over a real network or a simulated one.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use parking_lot::RwLock;

use crate::{
    model::{Address, Peer, RaftId, Roster},
    protocol::peer::{CallError, Request, Response},
};

pub trait Network: Send + Sync {
    /// The caller gives up after `patience`, and the network should not try for much longer.
    fn call(&self, to: &Peer, request: Request, patience: Duration) -> BoxFuture<'static, Result<Response, CallError>>;
}

/// The network, and the newest roster that this node knows.
#[derive(Clone)]
pub struct Peers {
    network: Arc<dyn Network>,
    roster: Arc<RwLock<Arc<Roster>>>,
    /// For a member that was found elsewhere: where the roster has it, and where it is.
    detours: Arc<RwLock<BTreeMap<RaftId, (Address, Address)>>>,
}

impl Peers {
    pub fn new(network: Arc<dyn Network>, roster: Arc<Roster>) -> Self {
        Self { network, roster: Arc::new(RwLock::new(roster)), detours: Arc::default() }
    }

    pub fn roster(&self) -> Arc<Roster> {
        self.roster.read().clone()
    }

    /// Takes `roster` if it is newer.
    pub fn learn(&self, roster: &Arc<Roster>) {
        let mut known = self.roster.write();
        if roster.version > known.version {
            *known = roster.clone();
            self.detours
                .write()
                .retain(|id, (listed, _)| roster.get(*id).is_some_and(|peer| peer.advertise == *listed));
        }
    }

    /// The address is looked up for each call, so a member that moved is followed.
    pub async fn call(&self, to: RaftId, request: Request, patience: Duration) -> Result<Response, CallError> {
        let roster = self.roster();
        let peer = roster.get(to).ok_or_else(|| CallError::Unreachable("it is not a member".into()))?;
        self.call_at(&Peer { advertise: self.address_of(peer), ..peer.clone() }, request, patience).await
    }

    pub fn address_of(&self, peer: &Peer) -> Address {
        self.detours.read().get(&peer.raft_id).map_or(&peer.advertise, |(_, found)| found).clone()
    }

    /// It lasts until the roster moves the member.
    pub fn take_detour(&self, peer: &Peer, to: Address) {
        self.detours.write().insert(peer.raft_id, (peer.advertise.clone(), to));
    }

    pub async fn call_at(&self, peer: &Peer, request: Request, patience: Duration) -> Result<Response, CallError> {
        let answer = tokio::time::timeout(patience, self.network.call(peer, request, patience)).await;
        answer.unwrap_or_else(|_| Err(CallError::Failed("no answer in time".into())))
    }
}
