//! The master's work of making Raft's members match the roster, one safe step at a time.

use std::{convert::Infallible, time::Duration};

use tokio::time::timeout;
use tracing::{debug, info};

use super::COMMIT_TIMEOUT;
use crate::{
    cluster::Node,
    engine::{
        membership::reconfigure::{MembershipStep, next_step, next_to_forget},
        state::Command,
    },
};

const REVIEW_EVERY: Duration = crate::cluster::TICK;

impl Node {
    pub async fn seat_members(&self) -> Infallible {
        loop {
            self.consensus.next_change(self.until_tick(REVIEW_EVERY)).await;
            let (view, roster) = (self.consensus.status(), self.replica.read().config.members.clone());
            if !view.is_membership_committed || self.leader_term().is_none() {
                continue;
            }
            if let Some(step) = next_step(&roster, &view.membership, self.raft_id, &view.in_sync) {
                match (step, timeout(COMMIT_TIMEOUT, self.consensus.change_membership(step)).await) {
                    (MembershipStep::Promote(id), Ok(Ok(()))) => info!("{} is now a voter", self.name_of(id)),
                    (MembershipStep::RemoveVoter(id), Ok(Ok(()))) => info!("{} is no longer a voter", self.name_of(id)),
                    (_, outcome) => debug!("{step:?}: {outcome:?}"),
                }
            } else if let Some(gone) = next_to_forget(&roster, &view.membership) {
                let _ = self.consensus.propose(self.proposal(Command::ForgetPeer(gone)), COMMIT_TIMEOUT).await;
            }
        }
    }
}
