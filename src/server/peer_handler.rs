//! The daemon as callers on the peer port meet it.

use std::net::IpAddr;

use super::{
    Daemon,
    lifecycle::{Invitation, Phase},
};
use crate::{
    cluster::{
        Node,
        identity::cert_has_fingerprint,
        transport::{NonMember, PeerHandler},
    },
    engine::state::{Mutation, Refusal},
    model::{Address, FeatureLevel, Fingerprint, Location, Members, Peer, ProbeGrant, RaftId, Secret, sha256_digest},
    os::clock,
    protocol::{
        handshake::{Denial, JoinRequest, JoinResponse, MemberClaim},
        peer::{Request, Response},
        probe_node::{SyncRequest, SyncResponse},
    },
};

impl PeerHandler for Daemon {
    fn authenticate_member(&self, claim: &MemberClaim, key: &Fingerprint) -> Result<(), Denial> {
        let life = self.life.borrow().clone();
        match life {
            Phase::Member(node) => node.authenticate(claim, key),
            Phase::Empty { .. } => Err(Denial::NotThatNode),
            Phase::Starting | Phase::Retired(_) => Err(Denial::Inactive),
        }
    }

    fn feature_level(&self) -> FeatureLevel {
        self.member().map(|node| node.level()).unwrap_or_default()
    }

    fn cluster_secret(&self) -> Result<Secret, Denial> {
        let secret = match &*self.life.borrow() {
            Phase::Starting => return Err(Denial::Inactive),
            Phase::Empty { secret, .. } => secret.clone(),
            Phase::Retired(_) => self.settings.cluster_secret.clone(),
            // A joiner has none until the state arrives.
            Phase::Member(node) => Some(
                Some(node.replica.read().secret.clone()).filter(|secret| !secret.is_empty()).ok_or(Denial::Inactive)?,
            ),
        };
        secret.ok_or(Denial::WrongSecret)
    }

    fn grant(&self, id: &str) -> Result<ProbeGrant, Denial> {
        let node = self.member().ok().filter(|node| node.replica.read().config.version > 0).ok_or(Denial::Inactive)?;
        node.probe_grant(id).ok_or(Denial::WrongCredential)
    }

    async fn handle_probe_node(&self, location: Location, visit: SyncRequest) -> Result<SyncResponse, Refusal> {
        self.member().map_err(Refusal::unavailable)?.sync_probe_node(location, visit).await
    }

    fn note_address_hint(&self, from: IpAddr, advertise: Address) {
        self.hints.lock().record(from, advertise, clock::now());
    }

    async fn handle_member(&self, from: RaftId, request: Request) -> Response {
        match self.member() {
            Ok(node) => node.handle_peer_request(from, request).await,
            Err(_) => Response::Declined,
        }
    }

    async fn handle_non_member(&self, guest: NonMember, ask: JoinRequest) -> Result<JoinResponse, Refusal> {
        let (life, node_id) = (self.life.borrow().clone(), self.settings.node_id.clone());
        let feature_level = FeatureLevel::LATEST;
        match (ask, life) {
            (JoinRequest::Identify, Phase::Empty { raft_id, .. }) => {
                Ok(JoinResponse::Identity { node_id, raft_id, cluster: None, is_unused: true, feature_level })
            }
            (JoinRequest::Identify, Phase::Member(node)) => {
                let is_unused = node.replica.read().config.is_pristine();
                Ok(JoinResponse::Identity {
                    node_id,
                    raft_id: node.raft_id,
                    cluster: Some(node.cluster_id),
                    is_unused,
                    feature_level,
                })
            }
            (JoinRequest::Identify, Phase::Retired(_)) => Ok(JoinResponse::Idle { node_id }),
            (JoinRequest::ReserveBootstrap { founder, advertise }, Phase::Empty { may_found: true, .. }) => {
                self.note_address_hint(guest.from, advertise);
                let is_given = self.pledge.lock().give(founder, clock::now());
                is_given.then_some(JoinResponse::Agreed).ok_or_else(|| Refusal::unavailable("it backs another founder"))
            }
            (JoinRequest::Adopt { .. }, Phase::Member(node)) if !node.replica.read().config.is_pristine() => {
                Err(Refusal::invalid("it has checks, alerts or peers of its own; empty its data directory first"))
            }
            (JoinRequest::Adopt { advertise }, _) => {
                let secret = self.cluster_secret().map_err(|denial| Refusal::unavailable(denial.to_string()))?;
                self.invitation.send_replace(Some(Invitation { to: advertise, secret }));
                Ok(JoinResponse::Agreed)
            }
            (JoinRequest::Members, Phase::Member(node)) => Ok(welcome(&node)),
            (JoinRequest::Join(joiner), Phase::Member(node)) => {
                admit(&node, Mutation::AddPeer(checked(joiner, &guest)?)).await
            }
            (JoinRequest::JoinMigrated(_), Phase::Empty { .. }) => self.answer_heir(&guest.key),
            (JoinRequest::JoinMigrated(heir), Phase::Member(node)) => {
                let listed =
                    node.members().by_node_id(&heir.node_id).filter(|listed| listed.has_key(&guest.key)).cloned();
                let listed = listed.ok_or_else(|| Refusal::unavailable("it does not know this node as a member"))?;
                let heir = Peer { advertise: listed.advertise, ..checked(heir, &guest)? };
                admit(&node, Mutation::AddPeer(heir)).await.or(Ok(JoinResponse::RetryLater))
            }
            (JoinRequest::Enroll { id, secret, joiner }, Phase::Member(node)) => {
                let (joiner, secret_hash) = (checked(joiner, &guest)?, sha256_digest(secret.expose().as_bytes()));
                // Guesses are turned away here, so that a stranger cannot make the cluster write to its log.
                let is_known =
                    node.replica.read().config.enrollments.iter().any(|e| e.id == id && e.secret_hash == secret_hash);
                if !is_known && !node.members().get(joiner.raft_id).is_some_and(|member| member.has_key(&guest.key)) {
                    return Err(Refusal::bad_token("is unknown, used or revoked"));
                }
                admit(&node, Mutation::UseEnrollment { id, secret_hash, joiner }).await
            }
            (_, life) => Err(Refusal::unavailable(life.node().err().unwrap_or_else(|| "it is in a cluster".into()))),
        }
    }
}

/// A joiner may speak only for the key that it holds.
fn checked(joiner: Peer, guest: &NonMember) -> Result<Peer, Refusal> {
    let is_own = joiner.fingerprint == guest.key
        && joiner.next_fingerprint.is_none()
        && cert_has_fingerprint(&joiner.cert_pem, &guest.key);
    is_own
        .then_some(joiner)
        .ok_or_else(|| Refusal::invalid("the joiner's certificate is not the one that it called with"))
}

async fn admit(node: &Node, mutation: Mutation) -> Result<JoinResponse, Refusal> {
    node.mutate(mutation, None).await.map(|_| welcome(node))
}

fn welcome(node: &Node) -> JoinResponse {
    JoinResponse::Welcome { cluster: node.cluster_id, members: Members::clone(&node.members()) }
}
