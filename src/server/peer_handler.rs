//! Answers the callers on the peer port, according to the node's current phase.

use std::{net::IpAddr, sync::Arc};

use super::{
    bootstrap::{Inbox, Invitation},
    go_migration::PendingMigration,
    local_member::LocalMember,
    local_stats::LatencyStore,
    phase::{CurrentPhase, Phase},
};
use crate::{
    cluster::{
        identity::cert_has_fingerprint,
        transport::{NonMember, PeerHandler},
    },
    engine::state::{Mutation, Refusal},
    model::{
        Address, FeatureLevel, Fingerprint, Location, Members, NodeId, Peer, ProbeGrant, RaftId, Secret, sha256_digest,
    },
    os::clock,
    protocol::{
        handshake::{Denial, JoinRequest, JoinResponse, MemberClaim},
        peer::{Request, Response},
        probe_node::{SyncRequest, SyncResponse},
    },
};

/// The server's side of the peer port. It passes members and probe nodes on to the running member, and answers join
/// requests itself.
pub struct PeerService {
    pub node_id: NodeId,
    /// The configured cluster secret, with which a retired node can be added again.
    pub configured_secret: Option<Secret>,
    pub phase: CurrentPhase,
    pub inbox: Inbox,
    pub migration: PendingMigration,
    pub latencies: Arc<LatencyStore>,
}

impl PeerHandler for PeerService {
    fn authenticate_member(&self, claim: &MemberClaim, key: &Fingerprint) -> Result<(), Denial> {
        match self.phase.get() {
            Phase::Member(node) => node.peer_requests.authenticate(claim, key),
            Phase::Bootstrapping(_) => Err(Denial::NotThatNode),
            Phase::Starting | Phase::Retired(_) => Err(Denial::Inactive),
        }
    }

    fn feature_level(&self) -> FeatureLevel {
        self.phase.member().map(|node| node.level()).unwrap_or_default()
    }

    fn cluster_secret(&self) -> Result<Secret, Denial> {
        match self.phase.get() {
            Phase::Starting => Err(Denial::Inactive),
            Phase::Bootstrapping(progress) => progress.secret.ok_or(Denial::WrongSecret),
            Phase::Retired(_) => self.configured_secret.clone().ok_or(Denial::WrongSecret),
            Phase::Member(node) => {
                let secret = node.state().secret.clone();
                // A node that has just joined has none until the state arrives.
                if secret.is_empty() { Err(Denial::Inactive) } else { Ok(secret) }
            }
        }
    }

    fn grant(&self, id: &str) -> Result<ProbeGrant, Denial> {
        let node = self.phase.member_with_state().map_err(|_| Denial::Inactive)?;
        node.peer_requests.probe_grant(id).ok_or(Denial::WrongCredential)
    }

    async fn handle_probe_node(&self, location: Location, request: SyncRequest) -> Result<SyncResponse, Refusal> {
        self.phase.member().map_err(Refusal::unavailable)?.sync_probe_node(location, request).await
    }

    fn note_address_hint(&self, from: IpAddr, advertise: Address) {
        self.inbox.hints.record(from, advertise, clock::now());
    }

    async fn handle_member(&self, from: RaftId, request: Request) -> Response {
        let Ok(node) = self.phase.member() else { return Response::Declined };
        match request {
            Request::Latency { check, range } if node.members().get(from).is_some() => {
                self.latencies.series(&*node, &check, range).await.map_or(Response::Declined, Response::Latency)
            }
            request => node.peer_requests.handle(from, request).await,
        }
    }

    async fn handle_non_member(&self, caller: NonMember, request: JoinRequest) -> Result<JoinResponse, Refusal> {
        let node_id = self.node_id.clone();
        match (self.phase.get(), request) {
            (Phase::Member(node), request) => self.answer_as_member(&*node, &caller, request).await,
            (_, JoinRequest::Adopt { advertise }) => self.accept_invitation(advertise),
            (Phase::Retired(_), JoinRequest::Identify) => Ok(JoinResponse::Idle { node_id }),
            (Phase::Bootstrapping(progress), JoinRequest::Identify) => Ok(JoinResponse::Identity {
                node_id,
                raft_id: progress.raft_id,
                cluster: None,
                is_unused: true,
                feature_level: FeatureLevel::LATEST,
            }),
            (Phase::Bootstrapping(progress), JoinRequest::ReserveBootstrap { founder, advertise })
                if progress.may_bootstrap =>
            {
                self.note_address_hint(caller.from, advertise);
                self.pledge_to(founder)
            }
            (Phase::Bootstrapping(_), JoinRequest::JoinMigrated(_)) => self.migration_status(&caller.key),
            (phase, _) => Err(Refusal::unavailable(phase.member().err().unwrap_or_default())),
        }
    }
}

impl PeerService {
    async fn answer_as_member(
        &self,
        member: &impl LocalMember,
        caller: &NonMember,
        request: JoinRequest,
    ) -> Result<JoinResponse, Refusal> {
        let is_unused = member.state().config.is_pristine();
        match request {
            JoinRequest::Identify => Ok(JoinResponse::Identity {
                node_id: self.node_id.clone(),
                raft_id: member.raft_id(),
                cluster: Some(member.cluster_id()),
                is_unused,
                feature_level: FeatureLevel::LATEST,
            }),
            JoinRequest::Members => Ok(welcome(member)),
            JoinRequest::Join(joiner) => admit(member, Mutation::AddPeer(verify_key(joiner, caller)?)).await,
            JoinRequest::JoinMigrated(joiner) => admit_migrated(member, caller, joiner).await,
            JoinRequest::Enroll { id, secret, joiner } => enroll(member, caller, id, &secret, joiner).await,
            JoinRequest::Adopt { advertise } if is_unused => self.accept_invitation(advertise),
            JoinRequest::Adopt { .. } => {
                Err(Refusal::invalid("it has checks, alerts or peers of its own; empty its data directory first"))
            }
            JoinRequest::ReserveBootstrap { .. } => Err(Refusal::unavailable("it is in a cluster")),
        }
    }

    fn accept_invitation(&self, address: Address) -> Result<JoinResponse, Refusal> {
        let secret = self.cluster_secret().map_err(|denial| Refusal::unavailable(denial.to_string()))?;
        self.inbox.invitations.send(Invitation { address, secret });
        Ok(JoinResponse::Agreed)
    }

    fn pledge_to(&self, founder: RaftId) -> Result<JoinResponse, Refusal> {
        if !self.inbox.pledge_to(founder) {
            return Err(Refusal::unavailable("it is waiting for another node to create the cluster"));
        }
        Ok(JoinResponse::Agreed)
    }

    /// This node's progress in the migration from Go qu, for a caller that was its peer there.
    fn migration_status(&self, key: &Fingerprint) -> Result<JoinResponse, Refusal> {
        match self.migration.get() {
            Some(go_dir) if go_dir.config.peers.iter().any(|peer| peer.fingerprint == *key) => go_dir
                .candidate(&self.node_id)
                .map(JoinResponse::MigrationStatus)
                .map_err(|error| Refusal::unavailable(error.to_string())),
            _ => Err(Refusal::unavailable("it does not know this node from Go qu")),
        }
    }
}

/// Admits a node of Go qu that the member list has under the caller's key. It keeps its listed address.
async fn admit_migrated(member: &impl LocalMember, caller: &NonMember, joiner: Peer) -> Result<JoinResponse, Refusal> {
    let members = member.members();
    let Some(listed) = members.by_node_id(&joiner.node_id).filter(|listed| listed.has_key(&caller.key)) else {
        return Err(Refusal::unavailable("it does not know this node as a member"));
    };
    let joiner = Peer { advertise: listed.advertise.clone(), ..verify_key(joiner, caller)? };
    Ok(admit(member, Mutation::AddPeer(joiner)).await.unwrap_or(JoinResponse::RetryLater))
}

async fn enroll(
    member: &impl LocalMember,
    caller: &NonMember,
    id: String,
    secret: &Secret,
    joiner: Peer,
) -> Result<JoinResponse, Refusal> {
    let joiner = verify_key(joiner, caller)?;
    let secret_hash = sha256_digest(secret.expose().as_bytes());
    // A wrong token is refused here, so that an unauthenticated caller cannot make the cluster write to its log.
    let is_valid_token =
        member.state().config.enrollments.iter().any(|token| token.id == id && token.secret_hash == secret_hash);
    let is_retry = member.members().get(joiner.raft_id).is_some_and(|listed| listed.has_key(&caller.key));
    if !is_valid_token && !is_retry {
        return Err(Refusal::bad_token("is unknown, used or revoked"));
    }
    admit(member, Mutation::UseEnrollment { id, secret_hash, joiner }).await
}

/// Checks that `joiner` names only the key that the caller has proved that it holds.
fn verify_key(joiner: Peer, caller: &NonMember) -> Result<Peer, Refusal> {
    let is_callers_key = joiner.fingerprint == caller.key
        && joiner.next_fingerprint.is_none()
        && cert_has_fingerprint(&joiner.cert_pem, &caller.key);
    if !is_callers_key {
        return Err(Refusal::invalid("the joiner's certificate is not the one that it connected with"));
    }
    Ok(joiner)
}

async fn admit(member: &impl LocalMember, mutation: Mutation) -> Result<JoinResponse, Refusal> {
    member.commit(mutation).await?;
    Ok(welcome(member))
}

fn welcome(member: &impl LocalMember) -> JoinResponse {
    JoinResponse::Welcome { cluster: member.cluster_id(), members: Members::clone(&member.members()) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        cluster::identity::Identity,
        fixtures::node,
        server::{
            fixtures::{FakeMember, address, secret},
            phase::BootstrapProgress,
        },
    };

    fn service(phase: Phase) -> PeerService {
        let service = PeerService {
            latencies: LatencyStore::new("unused".into()).into(),
            node_id: node("a"),
            configured_secret: Some(secret()),
            phase: CurrentPhase::default(),
            inbox: Inbox::default(),
            migration: PendingMigration::default(),
        };
        service.phase.set(phase);
        service
    }

    fn bootstrapping(may_bootstrap: bool) -> PeerService {
        let progress =
            BootstrapProgress { raft_id: RaftId(1), secret: None, may_bootstrap, waiting_for: "peers".into() };
        service(Phase::Bootstrapping(progress))
    }

    fn joiner() -> Peer {
        Identity::generate(&node("b")).as_peer(node("b"), RaftId(2), address("b"))
    }

    fn caller(peer: &Peer) -> NonMember {
        NonMember { from: [127, 0, 0, 2].into(), key: peer.fingerprint.clone(), holds_secret: true }
    }

    #[tokio::test]
    async fn an_empty_node_pledges_to_one_founder_and_to_none_if_its_cluster_exists() {
        let pledges = async |service: &PeerService, founder| {
            let request = JoinRequest::ReserveBootstrap { founder: RaftId(founder), advertise: address("b") };
            service.handle_non_member(caller(&joiner()), request).await.is_ok()
        };
        let service = bootstrapping(true);
        assert!(pledges(&service, 2).await);
        assert!(!pledges(&service, 3).await);
        assert!(!pledges(&bootstrapping(false), 2).await);
    }

    #[tokio::test]
    async fn a_retired_node_accepts_an_invitation_and_a_member_with_checks_does_not() {
        let service = service(Phase::Retired("it was removed".into()));
        let adopt = JoinRequest::Adopt { advertise: address("b") };
        let member = FakeMember::new();
        member.add_check("shop");
        assert!(service.answer_as_member(&member, &caller(&joiner()), adopt.clone()).await.is_err());
        assert!(service.inbox.invitations.take().is_none());

        service.handle_non_member(caller(&joiner()), adopt).await.unwrap();
        assert_eq!(service.inbox.invitations.take().unwrap().address, address("b"));
    }

    #[tokio::test]
    async fn a_joiner_is_admitted_only_with_its_own_key_and_a_wrong_token_commits_nothing() {
        let service = service(Phase::Starting);
        let member = FakeMember::new();
        let peer = joiner();
        let join = JoinRequest::Join(peer.clone());
        let enroll = JoinRequest::Enroll { id: "typo".into(), secret: secret(), joiner: peer.clone() };
        let changes = member.state_changes();
        assert!(service.answer_as_member(&member, &caller(&joiner()), join.clone()).await.is_err());
        assert!(service.answer_as_member(&member, &caller(&peer), enroll).await.is_err());
        assert!(!changes.has_changed().unwrap());

        service.answer_as_member(&member, &caller(&peer), join).await.unwrap();
        assert_eq!(member.members().peers.len(), 2);
    }
}
