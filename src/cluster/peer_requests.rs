//! What a member says to the calls of its peers.

use super::{Node, leader::Offer, writes::Miss};
use crate::{
    engine::state::Command,
    model::{Fingerprint, RaftId},
    protocol::{
        handshake::{Denial, MemberClaim},
        peer::{Request, Response},
    },
};

impl Node {
    /// Whether the holder of `key` is the member that it claims to be.
    pub fn authenticate(&self, claim: &MemberClaim, key: &Fingerprint) -> Result<(), Denial> {
        if claim.cluster != self.cluster_id {
            let is_predecessor = self.replica.read().predecessors.contains(&claim.cluster);
            return Err(if is_predecessor { Denial::Superseded } else { Denial::OtherCluster });
        }
        let roster = self.members();
        match roster.get(claim.from) {
            _ if claim.to != self.raft_id => Err(Denial::NotThatNode),
            None => Err(Denial::NotMember { members_version: roster.version }),
            Some(peer) if peer.has_key(key) => Ok(()),
            Some(_) => Err(Denial::WrongKey),
        }
    }

    pub async fn handle_peer_request(&self, from: RaftId, request: Request) -> Response {
        let answer = match request {
            Request::Consensus(request) => self.consensus.handle(request).await.map(Response::Consensus),
            Request::Heartbeat(pulse) => Some(self.answer_heartbeat(from, pulse)),
            Request::Submit {
                command:
                    command @ (Command::Mutate(_)
                    | Command::Push { .. }
                    | Command::DeliveryResult { .. }
                    | Command::RaiseLevel(_)),
                may_relay,
            } => Some(self.take_submission(&command, may_relay).await),
            Request::Submit { .. } => None,
            Request::Reports(reports) => self.count(from, reports).map(|tenure| Response::Counted { term: tenure }),
            Request::Rounds(calls) => {
                self.probe_queues.request_rounds(calls);
                Some(Response::Done)
            }
            Request::Deliver { alert, notifications: events } => {
                self.deliver_for(from, alert, &events).await.map(Response::Delivered)
            }
            Request::TakeOver { term, mandate, reason } => Some(self.consider_offer(Offer { term, mandate, reason })),
            Request::StepDown { to } => Some(Response::SteppedDown(self.appoint(to).await)),
            Request::SyncProbeNode { location, request: visit } => {
                Some(Response::ProbeNodeSynced(self.brief(location, visit)))
            }
            Request::ProbeNodes => self.probe_statuses().map(Response::ProbeNodes),
            Request::OperatorHealth => Some(Response::OperatorHealth(self.own_operator_health())),
            Request::Explain(check) => self.hearing(check).map(Response::Explanation),
            Request::VoteCounts => self.present_counts().await.map(Response::VoteCounts),
            Request::DeliveryFailures => Some(Response::DeliveryFailures(self.delivery_failures())),
        };
        answer.unwrap_or(Response::Declined)
    }

    async fn take_submission(&self, command: &Command, may_relay: bool) -> Response {
        let result = match self.leader() {
            Some(master) if master == self.raft_id => self.execute(command).await,
            Some(master) if may_relay => self.forward(master, command, false).await,
            _ => Err(Miss::Declined),
        };
        match result {
            Ok(applied) => Response::Submitted(applied),
            Err(Miss::Declined) => Response::Declined,
            Err(Miss::Unsure) => Response::Indeterminate,
        }
    }
}
