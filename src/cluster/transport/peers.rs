//! Calling members by their Raft id, over a real network or a simulated one.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use parking_lot::RwLock;

use crate::{
    model::{Address, Members, Peer, RaftId},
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
    members: Arc<RwLock<Arc<Members>>>,
    /// For a member that was found elsewhere: where the roster has it, and where it is.
    address_overrides: Arc<RwLock<BTreeMap<RaftId, (Address, Address)>>>,
}

impl Peers {
    pub fn new(network: Arc<dyn Network>, roster: Arc<Members>) -> Self {
        Self { network, members: Arc::new(RwLock::new(roster)), address_overrides: Arc::default() }
    }

    pub fn members(&self) -> Arc<Members> {
        self.members.read().clone()
    }

    /// Takes `roster` if it is newer.
    pub fn update_members(&self, roster: &Arc<Members>) {
        let mut known = self.members.write();
        if roster.version > known.version {
            *known = roster.clone();
            self.address_overrides
                .write()
                .retain(|id, (listed, _)| roster.get(*id).is_some_and(|peer| peer.advertise == *listed));
        }
    }

    /// The address is looked up for each call, so a member that moved is followed.
    pub async fn call(&self, to: RaftId, request: Request, patience: Duration) -> Result<Response, CallError> {
        let roster = self.members();
        let peer = roster.get(to).ok_or_else(|| CallError::Unreachable("it is not a member".into()))?;
        self.call_at(&Peer { advertise: self.address_of(peer), ..peer.clone() }, request, patience).await
    }

    pub fn address_of(&self, peer: &Peer) -> Address {
        self.address_overrides.read().get(&peer.raft_id).map_or(&peer.advertise, |(_, found)| found).clone()
    }

    /// It lasts until the roster moves the member.
    pub fn override_address(&self, peer: &Peer, to: Address) {
        self.address_overrides.write().insert(peer.raft_id, (peer.advertise.clone(), to));
    }

    pub async fn call_at(&self, peer: &Peer, request: Request, patience: Duration) -> Result<Response, CallError> {
        let answer = tokio::time::timeout(patience, self.network.call(peer, request, patience)).await;
        answer.unwrap_or_else(|_| Err(CallError::Failed("no answer in time".into())))
    }
}
