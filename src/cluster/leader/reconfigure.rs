//! The master's work of making Raft's members match the roster, one safe step at a time.

use std::{convert::Infallible, time::Duration};

use tokio::time::timeout;
use tracing::{debug, info};

use super::COMMIT_PATIENCE;
use crate::{
    cluster::Node,
    engine::{
        membership::reconfigure::{Step, forgettable, next_step},
        state::Command,
    },
};

const REVIEW_EVERY: Duration = crate::cluster::TICK;

impl Node {
    pub async fn seat_members(&self) -> Infallible {
        loop {
            self.consensus.next_change(self.until_tick(REVIEW_EVERY)).await;
            let (view, roster) = (self.consensus.view(), self.replica.read().config.roster.clone());
            if !view.seats_are_committed || self.master_term().is_none() {
                continue;
            }
            if let Some(step) = next_step(&roster, &view.seats, self.me, &view.in_step) {
                match (step, timeout(COMMIT_PATIENCE, self.consensus.take_step(step)).await) {
                    (Step::Promote(id), Ok(Ok(()))) => info!("{} is now a voter", self.name_of(id)),
                    (Step::RemoveVoter(id), Ok(Ok(()))) => info!("{} is no longer a voter", self.name_of(id)),
                    (_, outcome) => debug!("{step:?}: {outcome:?}"),
                }
            } else if let Some(gone) = forgettable(&roster, &view.seats) {
                let _ = self.consensus.propose(self.proposal(Command::Forget(gone)), COMMIT_PATIENCE).await;
            }
        }
    }
}
