//! What a member says to the calls of its peers.

use super::{Node, leader::Offer, writes::Miss};
use crate::{
    engine::state::Command,
    model::{Fingerprint, RaftId},
    protocol::{
        handshake::{Claim, Denial},
        peer::{Request, Response},
    },
};

impl Node {
    /// Whether the holder of `key` is the member that it claims to be.
    pub fn recognise(&self, claim: &Claim, key: &Fingerprint) -> Result<(), Denial> {
        if claim.cluster != self.cluster {
            let is_predecessor = self.replica.read().predecessors.contains(&claim.cluster);
            return Err(if is_predecessor { Denial::Superseded } else { Denial::OtherCluster });
        }
        let roster = self.roster();
        match roster.get(claim.from) {
            _ if claim.to != self.me => Err(Denial::NotThatNode),
            None => Err(Denial::NotMember { roster_version: roster.version }),
            Some(peer) if peer.holds(key) => Ok(()),
            Some(_) => Err(Denial::WrongKey),
        }
    }

    pub async fn answer(&self, from: RaftId, request: Request) -> Response {
        let answer = match request {
            Request::Consensus(request) => self.consensus.answer(request).await.map(Response::Consensus),
            Request::Heartbeat(pulse) => Some(self.answer_heartbeat(from, pulse)),
            Request::Submit {
                command:
                    command @ (Command::Mutate(_) | Command::Beat { .. } | Command::Receipt { .. } | Command::RaiseLevel(_)),
                may_relay,
            } => Some(self.take_submission(&command, may_relay).await),
            Request::Submit { .. } => None,
            Request::Reports(reports) => self.count(from, reports).map(|tenure| Response::Counted { tenure }),
            Request::Rounds(calls) => {
                self.trays.take_rounds(calls);
                Some(Response::Done)
            }
            Request::Deliver { alert, events } => self.deliver_for(from, alert, &events).await.map(Response::Delivered),
            Request::TakeOver { term, mandate, reason } => Some(self.consider_offer(Offer { term, mandate, reason })),
            Request::StepDown { to } => Some(Response::SteppedDown(self.appoint(to).await)),
            Request::Visit { location, visit } => Some(Response::Briefed(self.brief(location, visit))),
            Request::Probes => self.probe_statuses().map(Response::Probes),
            Request::OperatorHealth => Some(Response::OperatorHealth(self.own_operator_health())),
            Request::Hearing(check) => self.hearing(check).map(Response::Hearing),
            Request::Counts => self.present_counts().await.map(Response::Counts),
            Request::DeliveryFailures => Some(Response::DeliveryFailures(self.delivery_failures())),
        };
        answer.unwrap_or(Response::Declined)
    }

    async fn take_submission(&self, command: &Command, may_relay: bool) -> Response {
        let result = match self.master() {
            Some(master) if master == self.me => self.execute(command).await,
            Some(master) if may_relay => self.forward(master, command, false).await,
            _ => Err(Miss::Declined),
        };
        match result {
            Ok(applied) => Response::Submitted(applied),
            Err(Miss::Declined) => Response::Declined,
            Err(Miss::Unsure) => Response::Unsure,
        }
    }
}
