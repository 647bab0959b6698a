//! Transfers leadership to another voter: by policy, on request, or before a shutdown.

use std::{convert::Infallible, sync::Arc, time::Duration};

use tokio::{sync::Mutex, time::timeout};
use tracing::info;

use super::Leader;
use crate::{
    cluster::{TICK, context::Context, delivery::NotificationSender, view::ClusterView},
    engine::{
        membership::{
            LIVENESS_TIMEOUT,
            leadership::{Candidate, CurrentLeader, LeaderOrigin, best_successor},
        },
        state::{Refusal, State},
    },
    model::NodeId,
    os::clock,
    protocol::peer::{Request, Response},
};

const OFFER_TIMEOUT: Duration = Duration::from_secs(1);
/// How long the successor's election and first commit may take on fast disks.
const TAKEOVER_TIMEOUT: Duration = Duration::from_secs(4);
/// The most that slow disks add to that. A shutdown waits for the transfer, and must end before the process is killed.
const MAX_DISK_ALLOWANCE: Duration = Duration::from_secs(9);
const SHUTDOWN_ATTEMPTS: usize = 3;

/// A leader's notice that it is about to transfer leadership to this node.
pub struct TransferOffer {
    /// The term of the leader that makes it.
    pub term: u64,
    pub origin: LeaderOrigin,
    pub reason: String,
}

/// Carries out leadership transfers, one at a time.
pub struct Transfers {
    context: Arc<Context>,
    sender: NotificationSender,
    /// Held for the length of a transfer.
    in_progress: Mutex<()>,
}

impl Transfers {
    pub fn new(context: Arc<Context>, sender: NotificationSender) -> Self {
        Self { context, sender, in_progress: Mutex::default() }
    }

    /// The leader's task that transfers leadership whenever the policy prefers another voter.
    pub async fn follow_policy(&self, leader: &Leader) -> Infallible {
        let mut last_led = clock::now();
        loop {
            self.context.ticker.wait(TICK).await;
            if self.context.leader_term().is_none() {
                continue;
            }
            // Quorum can return without an election. For the policy, that counts as one.
            let now = clock::now();
            if now - last_led > LIVENESS_TIMEOUT * 2 {
                leader.status.update(|status| {
                    status.origin = LeaderOrigin::Elected { after: None };
                    status.since = now;
                });
            }
            last_led = now;
            let _ = self.apply_policy().await;
        }
    }

    /// Transfers leadership if this node has it and another can take it, and waits for the sends in progress.
    pub async fn before_shutdown(&self) {
        for _ in 0..SHUTDOWN_ATTEMPTS {
            if self.apply_policy().await.is_ok() {
                break;
            }
        }
        self.sender.drain().await;
    }

    /// Asks the leader to step down, from any node. Returns its successor. This is `qu cluster stepdown`.
    pub async fn step_down(&self, to: Option<NodeId>) -> Result<NodeId, Refusal> {
        let Some(leader) = self.context.leader() else {
            return Err(Refusal::unavailable("there is no master at the moment; see `qu status`"));
        };
        if leader == self.context.raft_id {
            return self.transfer_on_request(to).await;
        }
        match self.context.peers.call(leader, Request::StepDown { to }, takeover_timeout(&self.context) * 3).await {
            Ok(Response::SteppedDown(result)) => result,
            _ => Err(Refusal::unavailable("the master did not answer; see `qu status`")),
        }
    }

    /// The leader's half of [`Self::step_down`].
    pub async fn transfer_on_request(&self, to: Option<NodeId>) -> Result<NodeId, Refusal> {
        let _in_progress = self.in_progress.lock().await;
        let successor = requested_successor(&self.context.view(), to.as_ref()).map_err(Refusal::invalid)?;
        let reason = format!("{} was asked to step down", self.context.config.node_id);
        self.transfer(&successor, LeaderOrigin::Appointed, reason).await?;
        Ok(successor.node_id)
    }

    /// The successor's half of a transfer: accepts the offer, unless this node is unfit to lead.
    pub fn handle_offer(&self, offer: TransferOffer) -> Response {
        if self.context.view().own.fault().is_some() {
            return Response::Declined;
        }
        self.context.leadership.offer.update(|stored| *stored = Some(offer));
        Response::Done
    }

    async fn apply_policy(&self) -> Result<(), Refusal> {
        let _in_progress = self.in_progress.lock().await;
        let Some(status) = self.context.leadership.current().map(|leader| leader.status.read(|status| *status)) else {
            return Ok(());
        };
        let view = self.context.view();
        let current = CurrentLeader {
            me: view.own_candidate(),
            origin: status.origin,
            leader_for: view.now - status.since,
            cooldown: self.context.config.cooldown,
            preempt: self.context.config.preempt,
            departing: !view.members.is_member(view.raft_id),
        };
        match current.transfer_target(&view.candidates()) {
            Some((successor, reason)) => self.transfer(successor, current.origin_of_successor(), reason).await,
            None => Ok(()),
        }
    }

    async fn transfer(&self, to: &Candidate, origin: LeaderOrigin, reason: String) -> Result<(), Refusal> {
        let context = &self.context;
        let failure = |what: &str| Err(Refusal::unavailable(format!("{} {what}; see `qu status`", to.node_id)));
        let _no_sends = self.sender.drain().await;
        let Some(leader) = context.acting_leader() else {
            return Err(Refusal::unavailable("the master has just changed; see `qu status`"));
        };
        let term = leader.term;

        // A transfer cannot be undone, so the successor must agree first.
        let offer = Request::TakeOver { term, origin, reason: reason.clone() };
        let offer_timeout = OFFER_TIMEOUT.max(context.config.tuning.heartbeat_timeout * 2);
        if !matches!(context.peers.call(to.raft_id, offer, offer_timeout).await, Ok(Response::Done)) {
            context.peer_health.update(|health| health.liveness.record_declined_transfer(to.raft_id));
            return failure("did not agree to take over");
        }
        if context.leadership.current().is_none_or(|current| current.term != term) {
            return failure("was overtaken by an election");
        }
        leader.status.update(|status| status.resigned_at = Some(clock::now()));
        info!(to = %to.node_id, %reason, "handing over to another node");
        context.leadership.transfer_reason.update(|stored| *stored = Some(reason));
        context.consensus.transfer_leadership(to.raft_id).await;

        // A shutdown must wait for this: with two voters, the successor's election and first commit need this node.
        let has_new_leader = |state: &State| state.leader.as_ref().is_some_and(|leader| leader.term > term);
        if timeout(takeover_timeout(context), context.replica.wait_until(has_new_leader)).await.is_err() {
            return failure("did not take over in time");
        }
        if context.replica.read().leader.as_ref().is_none_or(|leader| leader.node != to.node_id) {
            return failure("lost the election to another node");
        }
        Ok(())
    }
}

/// The voter that a user has asked for, or else the best one. The error says why it cannot take over.
fn requested_successor(view: &ClusterView, to: Option<&NodeId>) -> Result<Candidate, String> {
    let me = &view.node_id;
    let candidates = view.candidates();
    let Some(to) = to else {
        if view.members.peers.len() == 1 {
            return Err(format!("{me} is the only voter, so nobody can take over"));
        }
        return best_successor(&candidates)
            .cloned()
            .ok_or_else(|| "no other voter is live and caught up; see `qu status`".into());
    };
    if to == me {
        return Err(format!("{me} is the master already"));
    }
    if view.members.by_node_id(to).is_none() {
        return Err(format!("no node {:?}; `qu node list` shows the nodes", to.as_str()));
    }
    let Some(candidate) = candidates.into_iter().find(|candidate| candidate.node_id == *to) else {
        return Err(format!("{to} cannot take over: it is not a live voter"));
    };
    match candidate.why_ineligible() {
        Some(reason) => Err(format!("{to} cannot take over: it {reason}")),
        None => Ok(candidate),
    }
}

fn takeover_timeout(context: &Context) -> Duration {
    TAKEOVER_TIMEOUT + (context.consensus.disk_allowance() * 2).min(MAX_DISK_ALLOWANCE)
}

/// Whether this node resigned long ago, and nobody has taken over.
///
/// Raft's leader never campaigns. If it is the only node that could win, only a restart gives the cluster a leader.
pub fn is_stuck(context: &Context) -> bool {
    // A restart would not fix a stalled disk, and the node could no longer report it.
    if context.store.timer().is_stalled() {
        return false;
    }
    let resigned_at = context.leadership.current().and_then(|leader| leader.status.read(|status| status.resigned_at));
    resigned_at.is_some_and(|at| clock::now() - at > takeover_timeout(context) + context.config.tuning.lease() * 2)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        cluster::fixtures::{B, C, view},
        fixtures::node,
    };

    fn successor(view: &ClusterView, to: Option<&str>) -> Result<NodeId, String> {
        requested_successor(view, to.map(node).as_ref()).map(|candidate| candidate.node_id)
    }

    #[test]
    fn without_a_name_the_voter_with_the_highest_priority_takes_over() {
        assert_eq!(successor(&view().with_heartbeat(C, |heartbeat| heartbeat.priority = 1), None), Ok(node("c")));
    }

    #[test]
    fn a_named_successor_that_cannot_lead_is_refused_with_the_reason() {
        let view = view().with_down(C).with_heartbeat(B, |heartbeat| heartbeat.stopping = true);
        assert_eq!(successor(&view, Some("a")).unwrap_err(), "a is the master already");
        assert_eq!(successor(&view, Some("b")).unwrap_err(), "b cannot take over: it is shutting down");
        assert_eq!(successor(&view, Some("c")).unwrap_err(), "c cannot take over: it is not a live voter");
        assert_eq!(successor(&view, Some("d")).unwrap_err(), "no node \"d\"; `qu node list` shows the nodes");
    }
}
