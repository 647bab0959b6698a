//! The daemon as callers on the peer port meet it.

use std::net::IpAddr;

use super::{
    Daemon,
    lifecycle::{Invitation, Life},
};
use crate::{
    cluster::{
        Node,
        identity::certifies,
        transport::{Door, Guest},
    },
    engine::state::{Mutation, Refusal},
    model::{Address, FeatureLevel, Fingerprint, Grant, Location, Peer, RaftId, Roster, Secret, sha256_label},
    os::clock,
    protocol::{
        handshake::{Ask, Claim, Denial, Reply},
        peer::{Request, Response},
        probe_node::{Briefing, Visit},
    },
};

impl Door for Daemon {
    fn recognise(&self, claim: &Claim, key: &Fingerprint) -> Result<(), Denial> {
        let life = self.life.borrow().clone();
        match life {
            Life::Member(node) => node.recognise(claim, key),
            Life::Empty { .. } => Err(Denial::NotThatNode),
            Life::Starting | Life::Retired(_) => Err(Denial::Inactive),
        }
    }

    fn level(&self) -> FeatureLevel {
        self.member().map(|node| node.level()).unwrap_or_default()
    }

    fn cluster_secret(&self) -> Result<Secret, Denial> {
        let secret = match &*self.life.borrow() {
            Life::Starting => return Err(Denial::Inactive),
            Life::Empty { secret, .. } => secret.clone(),
            Life::Retired(_) => self.settings.cluster_secret.clone(),
            // A joiner has none until the state arrives.
            Life::Member(node) => Some(
                Some(node.replica.read().secret.clone()).filter(|secret| !secret.is_empty()).ok_or(Denial::Inactive)?,
            ),
        };
        secret.ok_or(Denial::WrongSecret)
    }

    fn grant(&self, id: &str) -> Result<Grant, Denial> {
        let node = self.member().ok().filter(|node| node.replica.read().config.version > 0).ok_or(Denial::Inactive)?;
        node.grant(id).ok_or(Denial::WrongCredential)
    }

    async fn answer_visit(&self, location: Location, visit: Visit) -> Result<Briefing, Refusal> {
        self.member().map_err(Refusal::unavailable)?.host_visit(location, visit).await
    }

    fn take_hint(&self, from: IpAddr, advertise: Address) {
        self.hints.lock().take(from, advertise, clock::now());
    }

    async fn answer_member(&self, from: RaftId, request: Request) -> Response {
        match self.member() {
            Ok(node) => node.answer(from, request).await,
            Err(_) => Response::Declined,
        }
    }

    async fn answer_guest(&self, guest: Guest, ask: Ask) -> Result<Reply, Refusal> {
        let (life, node_id) = (self.life.borrow().clone(), self.settings.node_id.clone());
        let feature_level = FeatureLevel::LATEST;
        match (ask, life) {
            (Ask::WhoAreYou, Life::Empty { raft_id, .. }) => {
                Ok(Reply::IAm { node_id, raft_id, cluster: None, is_unused: true, feature_level })
            }
            (Ask::WhoAreYou, Life::Member(node)) => {
                let is_unused = node.replica.read().config.is_pristine();
                Ok(Reply::IAm { node_id, raft_id: node.me, cluster: Some(node.cluster), is_unused, feature_level })
            }
            (Ask::WhoAreYou, Life::Retired(_)) => Ok(Reply::Idle { node_id }),
            (Ask::Pledge { founder, advertise }, Life::Empty { may_found: true, .. }) => {
                self.take_hint(guest.from, advertise);
                let is_given = self.pledge.lock().give(founder, clock::now());
                is_given.then_some(Reply::Agreed).ok_or_else(|| Refusal::unavailable("it backs another founder"))
            }
            (Ask::Adopt { .. }, Life::Member(node)) if !node.replica.read().config.is_pristine() => {
                Err(Refusal::invalid("it has checks, alerts or peers of its own; empty its data directory first"))
            }
            (Ask::Adopt { advertise }, _) => {
                let secret = self.cluster_secret().map_err(|denial| Refusal::unavailable(denial.to_string()))?;
                self.invitation.send_replace(Some(Invitation { to: advertise, secret }));
                Ok(Reply::Agreed)
            }
            (Ask::Roster, Life::Member(node)) => Ok(welcome(&node)),
            (Ask::Join(joiner), Life::Member(node)) => admit(&node, Mutation::AddPeer(checked(joiner, &guest)?)).await,
            (Ask::Inherit(_), Life::Empty { .. }) => self.answer_heir(&guest.key),
            (Ask::Inherit(heir), Life::Member(node)) => {
                let listed = node.roster().named(&heir.node_id).filter(|listed| listed.holds(&guest.key)).cloned();
                let listed = listed.ok_or_else(|| Refusal::unavailable("it does not know this node as a member"))?;
                let heir = Peer { advertise: listed.advertise, ..checked(heir, &guest)? };
                admit(&node, Mutation::AddPeer(heir)).await.or(Ok(Reply::Later))
            }
            (Ask::Enroll { id, secret, joiner }, Life::Member(node)) => {
                let (joiner, secret_hash) = (checked(joiner, &guest)?, sha256_label(secret.expose().as_bytes()));
                // Guesses are turned away here, so that a stranger cannot make the cluster write to its log.
                let is_known =
                    node.replica.read().config.enrollments.iter().any(|e| e.id == id && e.secret_hash == secret_hash);
                if !is_known && !node.roster().get(joiner.raft_id).is_some_and(|member| member.holds(&guest.key)) {
                    return Err(Refusal::bad_token("is unknown, used or revoked"));
                }
                admit(&node, Mutation::UseEnrollment { id, secret_hash, joiner }).await
            }
            (_, life) => Err(Refusal::unavailable(life.node().err().unwrap_or_else(|| "it is in a cluster".into()))),
        }
    }
}

/// A joiner may speak only for the key that it holds.
fn checked(joiner: Peer, guest: &Guest) -> Result<Peer, Refusal> {
    let is_own =
        joiner.fingerprint == guest.key && joiner.next_fingerprint.is_none() && certifies(&joiner.cert_pem, &guest.key);
    is_own
        .then_some(joiner)
        .ok_or_else(|| Refusal::invalid("the joiner's certificate is not the one that it called with"))
}

async fn admit(node: &Node, mutation: Mutation) -> Result<Reply, Refusal> {
    node.mutate(mutation, None).await.map(|_| welcome(node))
}

fn welcome(node: &Node) -> Reply {
    Reply::Welcome { cluster: node.cluster, roster: Roster::clone(&node.roster()) }
}
