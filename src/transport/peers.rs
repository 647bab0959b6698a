//! Calling members by their Raft id, over a real network or a simulated one.

use std::{sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use parking_lot::RwLock;

use crate::{
    model::{Peer, RaftId, Roster},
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
}

impl Peers {
    pub fn new(network: Arc<dyn Network>, roster: Arc<Roster>) -> Self {
        Self { network, roster: Arc::new(RwLock::new(roster)) }
    }

    pub fn roster(&self) -> Arc<Roster> {
        self.roster.read().clone()
    }

    /// Takes `roster` if it is newer.
    pub fn learn(&self, roster: &Arc<Roster>) {
        let mut known = self.roster.write();
        if roster.version > known.version {
            *known = roster.clone();
        }
    }

    /// The address is looked up for each call, so a member that moved is followed.
    pub async fn call(&self, to: RaftId, request: Request, patience: Duration) -> Result<Response, CallError> {
        let roster = self.roster();
        let peer = roster.get(to).ok_or_else(|| CallError::Unreachable("it is not a member".into()))?;
        self.call_at(peer, request, patience).await
    }

    pub async fn call_at(&self, peer: &Peer, request: Request, patience: Duration) -> Result<Response, CallError> {
        let answer = tokio::time::timeout(patience, self.network.call(peer, request, patience)).await;
        answer.unwrap_or_else(|_| Err(CallError::Failed("no answer in time".into())))
    }
}
