//! Becoming master, and staying it.

mod deadman;
pub mod evaluator;
mod guards;
mod operator_health;
mod reconfigure;
mod self_monitoring;
mod timers;
mod transfer;

use std::{
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use tracing::info;

use super::Node;
use crate::{
    engine::{
        membership::leadership::LeaderOrigin,
        state::{Command, Proposal},
    },
    model::RaftId,
    os::clock,
};

/// A leader that was last heard longer ago than this did not just die: the cluster was without one.
const RECENT: Duration = Duration::from_secs(10);
pub(super) const COMMIT_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Office {
    pub tenure: Option<Tenure>,
    /// What the previous master said of the handover that is under way.
    pub offer: Option<Offer>,
    /// Why this node handed over, if its last tenure ended so.
    pub farewell: Option<String>,
}

#[derive(Clone, Copy)]
pub struct Tenure {
    pub term: u64,
    pub mandate: LeaderOrigin,
    pub since: Instant,
    pub resigned: Option<Instant>,
}

pub struct Offer {
    pub term: u64,
    pub mandate: LeaderOrigin,
    pub reason: String,
}

impl Node {
    pub(super) async fn seek_office(self: Arc<Self>) -> Infallible {
        loop {
            let Some(term) = self.consensus.leadership_change(None).await else { continue };
            tokio::select! {
                biased;
                _ = self.consensus.leadership_change(Some(term)) => {}
                never = self.serve_term(term) => match never {},
            }
            *self.bench.value.lock() = None;
            if self.office.lock().tenure.take().is_some() {
                info!("this node is no longer the master");
            }
        }
    }

    async fn serve_term(&self, term: u64) -> Infallible {
        let is_handover = self.office.lock().offer.as_ref().is_some_and(|offer| offer.term + 1 == term);
        let (mandate, reason) = self.mandate(term, self.consensus.status().membership.voters.len());
        let last_saw_master = self.watch.lock().leader_seen_at;
        if let Some(reading) = last_saw_master {
            self.record_clock_set_back(reading).await;
        }
        // Once this is applied, so is everything that earlier masters committed.
        let took_over =
            Command::LeaderChanged { node: self.config.node_id.clone(), term, reason: reason.clone(), is_handover };
        while self.consensus.propose(self.proposal(took_over.clone()), COMMIT_TIMEOUT).await.is_err() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        // A window may have opened while there was no master, and no verdict must slip out before that is known.
        while let Some(change) = self.change_of_silences()
            && self.consensus.propose(self.proposal(change), COMMIT_TIMEOUT).await.is_err()
        {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        self.open_bench(term, mandate);
        // Like any new master, it tries every channel at once.
        self.routes.lock().clear();
        self.office.lock().farewell = None;
        self.office.lock().tenure = Some(Tenure { term, mandate, since: clock::now(), resigned: None });
        info!("this node is the master in term {term}: {reason}");
        tokio::select! {
            biased;
            never = self.call_rounds() => never,
            never = self.commit_decisions() => never,
            never = self.run_errands() => never,
            never = self.watch_over_qu() => never,
            never = self.call_dead_men() => never,
            never = self.seat_members() => never,
            never = self.finalize_automatically() => never,
            never = self.follow_handover_policy() => never,
        }
    }

    fn mandate(&self, term: u64, voters: usize) -> (LeaderOrigin, String) {
        let offer = self.office.lock().offer.take().filter(|offer| offer.term + 1 == term);
        let silent = self.consensus.last_leader_contact().filter(|(_, heard)| clock::now() - *heard < RECENT);
        match (offer, silent) {
            (Some(Offer { mandate, reason, .. }), _) => (mandate, reason),
            _ if voters == 1 && term == 1 => (LeaderOrigin::Unopposed, "it founded the cluster".into()),
            _ if voters == 1 => (LeaderOrigin::Unopposed, "it was the only voter".into()),
            (_, Some((former, _))) => {
                (LeaderOrigin::Elected { after: Some(former) }, format!("{} fell silent", self.name_of(former)))
            }
            _ => (
                LeaderOrigin::Elected { after: None },
                "it was elected when the cluster started or regained quorum".into(),
            ),
        }
    }

    /// The term, if this node may act as the master at this moment.
    pub fn leader_term(&self) -> Option<u64> {
        let tenure = self.office.lock().tenure.filter(|tenure| tenure.resigned.is_none())?;
        self.consensus.leased_term().filter(|term| *term == tenure.term)
    }

    pub fn why_not_leader(&self) -> String {
        self.office.lock().farewell.clone().unwrap_or_else(|| "a majority no longer answers this node".into())
    }

    /// A master without its lease may yet get it back; one that has resigned, or been succeeded, may not.
    pub fn has_left_term(&self, term: u64) -> bool {
        self.office.lock().tenure.is_none_or(|tenure| tenure.term != term || tenure.resigned.is_some())
    }

    /// This node, or the one that it is following.
    pub fn leader(&self) -> Option<RaftId> {
        if self.consensus.is_leader() {
            return self.leader_term().map(|_| self.raft_id);
        }
        let (leader, heard) = self.consensus.last_leader_contact()?;
        (clock::now() - heard < self.config.tuning.lease()).then_some(leader)
    }

    pub(super) fn proposal(&self, command: Command) -> Proposal {
        Proposal { at: self.cluster_time(), command }
    }
}
