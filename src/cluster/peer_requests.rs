//! Authenticates the requests of other members, and dispatches them.

use std::sync::Arc;

use super::{
    context::Context,
    delivery::NotificationSender,
    heartbeat,
    leader::{self, TransferOffer, Transfers, operator_health, probe_nodes, requested_rounds},
    writes::Writer,
};
use crate::{
    engine::state::Command,
    model::{Fingerprint, Period, ProbeGrant, RaftId},
    protocol::{
        handshake::{Denial, MemberClaim},
        peer::{Request, Response},
    },
};

/// The receiving end of the peer protocol.
pub struct PeerRequests {
    pub context: Arc<Context>,
    pub writer: Arc<Writer>,
    pub sender: NotificationSender,
    pub transfers: Arc<Transfers>,
}

impl PeerRequests {
    /// Checks that the holder of `key` is the member that it claims to be.
    pub fn authenticate(&self, claim: &MemberClaim, key: &Fingerprint) -> Result<(), Denial> {
        if claim.cluster != self.context.cluster_id {
            let is_predecessor = self.context.replica.read().predecessors.contains(&claim.cluster);
            return Err(if is_predecessor { Denial::Superseded } else { Denial::OtherCluster });
        }
        if claim.to != self.context.raft_id {
            return Err(Denial::NotThatNode);
        }
        let members = self.context.peers.members();
        match members.get(claim.from) {
            None => Err(Denial::NotMember { members_version: members.version }),
            Some(peer) if peer.has_key(key) => Ok(()),
            Some(_) => Err(Denial::WrongKey),
        }
    }

    /// The grant behind a probe credential, unless it has been revoked.
    pub fn probe_grant(&self, id: &str) -> Option<ProbeGrant> {
        self.context.replica.read().grants.iter().find(|grant| grant.id == id).cloned()
    }

    pub async fn handle(&self, from: RaftId, request: Request) -> Response {
        self.try_handle(from, request).await.unwrap_or(Response::Declined)
    }

    /// Returns `None` if this node cannot serve the request now, usually because it is not the leader.
    async fn try_handle(&self, from: RaftId, request: Request) -> Option<Response> {
        let context = &self.context;
        let response = match request {
            Request::Consensus(request) => Response::Consensus(context.consensus.handle(request).await?),
            Request::Heartbeat(heartbeat) => heartbeat::respond(context, from, heartbeat),
            Request::Submit { command, .. } if !may_peer_submit(&command) => return None,
            Request::Submit { command, may_relay } => self.writer.handle_submission(&command, may_relay).await,
            Request::Reports(reports) => {
                Response::Counted { term: context.acting_leader()?.record_results(context, from, reports)? }
            }
            Request::Watch(checks) => {
                context.probe_queues.watch(checks);
                Response::Done
            }
            Request::Rounds(rounds) => {
                context.probe_queues.request_rounds(rounds);
                Response::Done
            }
            Request::Deliver { alert, notifications } => {
                Response::Delivered(self.sender.send_for_leader(from, alert, &notifications).await?)
            }
            Request::TakeOver { term, origin, reason } => {
                self.transfers.handle_offer(TransferOffer { term, origin, reason })
            }
            Request::StepDown { to } => Response::SteppedDown(self.transfers.transfer_on_request(to).await),
            Request::SyncProbeNode { location, request } => {
                Response::ProbeNodeSynced(probe_nodes::sync(context, location, request))
            }
            Request::PollRound { check, ticket } => {
                Response::RoundPolled(requested_rounds::poll(context, &check, ticket))
            }
            Request::CommonCauses { .. } | Request::VoteCountsOf(_) => leader::answer_query(context, request).await?,
            // The server answers this, since it has the file.
            Request::Latency { .. } => return None,
            Request::OperatorHealth => Response::OperatorHealth(operator_health::local(context)),
            Request::AutoFinalize => Response::AutoFinalize(context.config.auto_finalize.map(Period)),
            Request::ProbeNodes | Request::Explain(_) | Request::VoteCounts | Request::DeliveryFailures => {
                leader::answer_query(context, request).await?
            }
        };
        Some(response)
    }
}

/// Whether a command may come from a follower. The others are decisions that only the leader makes.
fn may_peer_submit(command: &Command) -> bool {
    matches!(
        command,
        Command::Mutate(_)
            | Command::Push { .. }
            | Command::ReportJob { .. }
            | Command::DeliveryResult { .. }
            | Command::RaiseLevel(_)
    )
}
