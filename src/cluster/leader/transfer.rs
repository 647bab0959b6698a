//! Giving the role away: by policy, at a person's request, or before a stop.

use std::{convert::Infallible, sync::atomic::Ordering, time::Duration};

use tokio::time::{sleep, timeout};
use tracing::info;

use super::Offer;
use crate::{
    cluster::Node,
    engine::{
        membership::{
            LIVENESS_TIMEOUT,
            leadership::{Candidate, CurrentLeader, LeaderOrigin, best_successor},
        },
        state::Refusal,
    },
    model::{NodeId, Peer},
    os::clock,
    protocol::peer::{Request, Response},
};

const REVIEW_EVERY: Duration = crate::cluster::TICK;
const OFFER_PATIENCE: Duration = Duration::from_secs(1);
const DRAIN_PATIENCE: Duration = Duration::from_secs(3);
const SUCCESSION_PATIENCE: Duration = Duration::from_secs(4);
/// A stop waits for the handover, and must end before a supervisor kills the process.
const MAX_DISK_ALLOWANCE: Duration = Duration::from_secs(9);

impl Node {
    pub async fn follow_handover_policy(&self) -> Infallible {
        let mut last_led = clock::now();
        loop {
            sleep(self.until_tick(REVIEW_EVERY)).await;
            if self.leader_term().is_none() {
                continue;
            }
            // Quorum can return without an election, and counts as one.
            let now = clock::now();
            if now - std::mem::replace(&mut last_led, now) > LIVENESS_TIMEOUT * 2
                && let Some(tenure) = &mut self.office.lock().tenure
            {
                (tenure.mandate, tenure.since) = (LeaderOrigin::Elected { after: None }, now);
            }
            let _ = self.review_mastership().await;
        }
    }

    /// Hands over if the policy says so.
    async fn review_mastership(&self) -> Result<(), Refusal> {
        let _one_at_a_time = self.handing_over.lock().await;
        let Some(tenure) = self.office.lock().tenure else { return Ok(()) };
        let incumbent = CurrentLeader {
            me: self.as_candidate(),
            origin: tenure.mandate,
            leader_for: clock::now() - tenure.since,
            cooldown: self.config.cooldown,
            preempt: self.config.preempt,
            departing: !self.members().is_member(self.raft_id),
        };
        match incumbent.transfer_target(&self.candidates()) {
            Some((to, reason)) => self.hand_over(to, incumbent.origin_of_successor(), reason).await,
            None => Ok(()),
        }
    }

    /// Hands over if it is the master and someone can take over. The node stays a member.
    pub async fn prepare_to_stop(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
        for _ in 0..3 {
            if self.review_mastership().await.is_ok() {
                break;
            }
        }
        let _ = timeout(DRAIN_PATIENCE, self.sending.write()).await;
    }

    /// `qu cluster stepdown`, on any node.
    pub async fn step_down(&self, to: Option<NodeId>) -> Result<NodeId, Refusal> {
        let no_master = || Refusal::unavailable("there is no master just now; see `qu status`");
        match self.leader().ok_or_else(no_master)? {
            master if master == self.raft_id => self.appoint(to).await,
            master => match self.peers.call(master, Request::StepDown { to }, self.succession_timeout() * 3).await {
                Ok(Response::SteppedDown(result)) => result,
                _ => Err(Refusal::unavailable("the master did not answer; see `qu status`")),
            },
        }
    }

    pub async fn appoint(&self, to: Option<NodeId>) -> Result<NodeId, Refusal> {
        let _one_at_a_time = self.handing_over.lock().await;
        let (me, candidates) = (&self.config.node_id, self.candidates());
        let chosen = match &to {
            None if self.members().peers.len() == 1 => Err(format!("{me} is the only voter, so nobody can take over")),
            None => best_successor(&candidates)
                .ok_or_else(|| "no other voter is live and caught up; see `qu status`".into()),
            Some(to) if to == me => Err(format!("{me} is the master already")),
            Some(to) if self.members().by_node_id(to).is_none() => {
                Err(format!("no node {:?}; `qu node list` shows those there are", to.as_str()))
            }
            Some(to) => match candidates.iter().find(|candidate| candidate.node_id == *to) {
                None => Err(format!("{to} cannot take over: it is not a live voter")),
                Some(candidate) => candidate
                    .why_ineligible()
                    .map_or(Ok(candidate), |why| Err(format!("{to} cannot take over: it {why}"))),
            },
        };
        let chosen = chosen.map_err(Refusal::invalid)?;
        self.hand_over(chosen, LeaderOrigin::Appointed, format!("{me} was asked to step down")).await?;
        Ok(chosen.node_id.clone())
    }

    async fn hand_over(&self, to: &Candidate, mandate: LeaderOrigin, reason: String) -> Result<(), Refusal> {
        let failed = |why: &str| Refusal::unavailable(format!("{} {why}; see `qu status`", to.node_id));
        let _no_sends = timeout(DRAIN_PATIENCE, self.sending.write()).await;
        let term =
            self.leader_term().ok_or_else(|| Refusal::unavailable("the master has just changed; see `qu status`"))?;

        // A transfer cannot be taken back, so the successor must answer first.
        let offer = Request::TakeOver { term, mandate, reason: reason.clone() };
        let patience = OFFER_PATIENCE.max(self.config.tuning.heartbeat_timeout * 2);
        if !matches!(self.peers.call(to.raft_id, offer, patience).await, Ok(Response::Done)) {
            self.neighbours.lock().liveness.record_declined_transfer(to.raft_id);
            return Err(failed("did not agree to take over"));
        }
        match &mut self.office.lock().tenure {
            Some(tenure) if tenure.term == term => tenure.resigned = Some(clock::now()),
            _ => return Err(failed("was overtaken by an election")),
        }
        info!("handing over to {}: {reason}", to.node_id);
        self.office.lock().farewell = Some(reason);
        self.consensus.transfer_leadership(to.raft_id).await;

        // With two voters, the successor's election and first commit need this node.
        let succeeded = async {
            let mut changes = self.replica.subscribe();
            while self.replica.read().leader.as_ref().is_none_or(|master| master.term <= term)
                && changes.changed().await.is_ok()
            {}
        };
        timeout(self.succession_timeout(), succeeded).await.map_err(|_| failed("did not take over in time"))?;
        let has_taken_over = self.replica.read().leader.as_ref().is_some_and(|master| master.node == to.node_id);
        has_taken_over.then_some(()).ok_or_else(|| failed("lost the election to another node"))
    }

    /// For the successor's election and its first commit.
    fn succession_timeout(&self) -> Duration {
        SUCCESSION_PATIENCE + (self.consensus.disk_allowance() * 2).min(MAX_DISK_ALLOWANCE)
    }

    pub fn consider_offer(&self, offer: Offer) -> Response {
        if self.own_heartbeat().fault().is_some() {
            return Response::Declined;
        }
        self.office.lock().offer = Some(offer);
        Response::Done
    }

    /// Raft's leader never campaigns, so one whose transfer came to nothing may be the only node that could win.
    pub fn is_stuck_in_handover(&self) -> bool {
        // A restart would not mend a disk, and the node could no longer say what is wrong with it.
        if self.is_disk_stalled() {
            return false;
        }
        let resigned = self.office.lock().tenure.and_then(|tenure| tenure.resigned);
        resigned.is_some_and(|resigned| {
            clock::now() - resigned > self.succession_timeout() + self.config.tuning.lease() * 2
        })
    }

    /// The other live voters.
    pub fn candidates(&self) -> Vec<Candidate> {
        let (voters, in_step) = (self.live_voters(), self.consensus.status().in_sync);
        let (neighbours, now) = (self.neighbours.lock(), clock::now());
        let candidate = |Peer { raft_id, node_id, .. }| {
            let contact = neighbours.liveness.live(raft_id, now).filter(|_| raft_id != self.raft_id)?;
            let (pulse, live_for) = (contact.heartbeat.clone(), now - contact.live_since);
            Some(Candidate { raft_id, node_id, heartbeat: pulse, live_for, is_caught_up: in_step.contains(&raft_id) })
        };
        voters.into_iter().filter_map(candidate).collect()
    }

    pub fn as_candidate(&self) -> Candidate {
        let (node_id, live_for) = (self.config.node_id.clone(), self.uptime());
        Candidate { raft_id: self.raft_id, node_id, heartbeat: self.own_heartbeat(), live_for, is_caught_up: true }
    }
}
