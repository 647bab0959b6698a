//! What other nodes send to this one about joining. The peer port writes it, and the bootstrap tasks read it.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;

use super::address_hints::AddressHints;
use crate::{
    engine::membership::bootstrap::Pledge,
    model::{Address, RaftId, Secret},
    os::clock,
};

/// Shared handles to the hints, invitations and pledge of this node.
#[derive(Clone, Default)]
pub struct Inbox {
    pub hints: AddressHints,
    pub invitations: Invitations,
    pledge: Arc<Mutex<Pledge>>,
}

impl Inbox {
    /// Promises to wait for `founder` to create the cluster. Returns false if another founder has that promise.
    pub fn pledge_to(&self, founder: RaftId) -> bool {
        self.pledge.lock().give(founder, clock::now())
    }
}

/// A request that this node give up its own cluster, and join another.
#[derive(Clone)]
pub struct Invitation {
    /// A member of the other cluster.
    pub address: Address,
    pub secret: Secret,
}

/// A shared slot for the newest [`Invitation`] that has not been acted on.
#[derive(Clone, Default)]
pub struct Invitations(watch::Sender<Option<Invitation>>);

impl Invitations {
    pub fn send(&self, invitation: Invitation) {
        self.0.send_replace(Some(invitation));
    }

    pub fn take(&self) -> Option<Invitation> {
        self.0.send_replace(None)
    }

    /// Waits for an invitation, and takes it.
    pub async fn next(&self) -> Invitation {
        loop {
            let _ = self.0.subscribe().wait_for(Option::is_some).await;
            if let Some(invitation) = self.take() {
                return invitation;
            }
        }
    }
}
