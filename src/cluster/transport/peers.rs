//! Calls members by their Raft id, over a real or a simulated network.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use parking_lot::RwLock;

use crate::{
    model::{Address, Members, Peer, RaftId},
    protocol::peer::{CallError, Request, Response},
};

/// A way to send a request to a member. The simulation replaces the real one.
pub trait Network: Send + Sync {
    /// Sends a request. The caller gives up after `timeout`, so the network should not try for much longer.
    fn call(&self, to: &Peer, request: Request, timeout: Duration) -> BoxFuture<'static, Result<Response, CallError>>;
}

/// The network, with the newest member list that this node knows. Its clones share that list.
#[derive(Clone)]
pub struct Peers {
    network: Arc<dyn Network>,
    members: Arc<RwLock<Arc<Members>>>,
    address_overrides: Arc<RwLock<BTreeMap<RaftId, AddressOverride>>>,
}

/// The address of a member that was found somewhere other than where the member list has it.
struct AddressOverride {
    listed: Address,
    actual: Address,
}

impl Peers {
    pub fn new(network: Arc<dyn Network>, members: Arc<Members>) -> Self {
        Self { network, members: Arc::new(RwLock::new(members)), address_overrides: Arc::default() }
    }

    pub fn members(&self) -> Arc<Members> {
        self.members.read().clone()
    }

    /// Adopts a member list if it is newer, and drops the overrides of members that it moves or removes.
    pub fn update_members(&self, members: &Arc<Members>) {
        let mut known = self.members.write();
        if members.version > known.version {
            *known = members.clone();
            self.address_overrides
                .write()
                .retain(|id, moved| members.get(*id).is_some_and(|peer| peer.advertise == moved.listed));
        }
    }

    /// Calls a member. Its address is looked up for each call, so a member that has moved is followed.
    pub async fn call(&self, to: RaftId, request: Request, timeout: Duration) -> Result<Response, CallError> {
        let members = self.members();
        let peer = members.get(to).ok_or_else(|| CallError::Unreachable("it is not a member".into()))?;
        self.call_at(&Peer { advertise: self.address_of(peer), ..peer.clone() }, request, timeout).await
    }

    /// The address at which a member is called.
    pub fn address_of(&self, peer: &Peer) -> Address {
        self.address_overrides.read().get(&peer.raft_id).map_or(&peer.advertise, |moved| &moved.actual).clone()
    }

    /// Calls a member at `to` from now on, until the member list changes its address.
    pub fn override_address(&self, peer: &Peer, to: Address) {
        self.address_overrides
            .write()
            .insert(peer.raft_id, AddressOverride { listed: peer.advertise.clone(), actual: to });
    }

    /// Calls a member at the address in `peer`, ignoring any override.
    pub async fn call_at(&self, peer: &Peer, request: Request, timeout: Duration) -> Result<Response, CallError> {
        let response = tokio::time::timeout(timeout, self.network.call(peer, request, timeout)).await;
        response.unwrap_or_else(|_| Err(CallError::Failed("timed out".into())))
    }
}
