//! Creates the credentials that admit new nodes: enrollment tokens for voters, and credentials for probe nodes.

use jiff::Timestamp;

use super::local_member::LocalMember;
use crate::{
    engine::state::{Mutation, Refusal},
    model::{
        Actor, Endpoint, Enrollment, EnrollmentToken, Location, Peer, Period, ProbeCredential, ProbeGrant, Secret,
        sha256_digest, text::one_line,
    },
    os::random,
    protocol::control::CreateToken,
};

const MAX_TTL: Period = Period::seconds(168 * 3600);
const DEFAULT_TTL: Period = Period::seconds(3600);
const MAX_NAME_BYTES: usize = 100;

/// A valid request for an enrollment token.
pub struct TokenRequest(CreateToken);

impl TokenRequest {
    /// Validates the request. A lifetime of zero means the default.
    pub fn new(request: CreateToken) -> Result<Self, Refusal> {
        if request.ttl > MAX_TTL {
            return Err(Refusal::invalid(format!("the maximum lifetime of a token is {MAX_TTL}")));
        }
        validate_name(&request.name)?;
        let ttl = if request.ttl.0.is_zero() { DEFAULT_TTL } else { request.ttl };
        Ok(Self(CreateToken { ttl, ..request }))
    }

    /// Commits the token. The cluster stores only a hash of its secret.
    pub async fn commit(self, member: &impl LocalMember, by: Actor) -> Result<EnrollmentToken, Refusal> {
        let CreateToken { name, ttl, auto_approve, .. } = self.0;
        let id = random::text::<6>();
        let secret = random::text::<32>();
        let created_at = Timestamp::now();
        let expires_at = created_at + ttl.0;
        let enrollment = Enrollment {
            id: id.clone(),
            name,
            secret_hash: sha256_digest(secret.as_bytes()),
            auto_approve,
            created_by: by.node.clone(),
            created_at,
            expires_at,
            pending_join: None,
        };
        member.commit_as(Mutation::CreateEnrollment(enrollment), by).await?;

        // This node comes first, because it is certain to be running and to know the token.
        let mut peers = member.members().peers.clone();
        peers.sort_by_key(|peer| peer.raft_id != member.raft_id());
        let endpoints =
            peers.into_iter().map(|Peer { advertise, fingerprint, .. }| Endpoint { advertise, fingerprint }).collect();
        Ok(EnrollmentToken { id, secret: secret.into(), endpoints, expires_at })
    }
}

/// A new credential for the probe nodes of `location`, and the grant to commit for it.
pub fn new_probe_credential(name: String, location: Location) -> Result<(ProbeCredential, ProbeGrant), Refusal> {
    validate_name(&name)?;
    let id = random::text::<6>();
    let secret = Secret::from(random::text::<32>());
    let grant = ProbeGrant { id: id.clone(), name, location, secret: secret.clone(), created_at: Timestamp::now() };
    Ok((ProbeCredential { id, secret }, grant))
}

fn validate_name(name: &str) -> Result<(), Refusal> {
    if name.len() > MAX_NAME_BYTES || one_line(name) != name {
        return Err(Refusal::invalid(format!("a token's name must be one line of at most {MAX_NAME_BYTES} bytes")));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{fixtures::node, server::fixtures::FakeMember};

    fn request(name: &str, ttl: Period) -> Result<TokenRequest, Refusal> {
        TokenRequest::new(CreateToken { name: name.into(), ttl, auto_approve: false, user: None })
    }

    #[test]
    fn a_tokens_lifetime_and_name_are_bounded() {
        assert!(request("third", MAX_TTL).is_ok());
        assert!(request("third", Period(MAX_TTL.0 * 2)).is_err());
        assert!(request("two\nlines", DEFAULT_TTL).is_err());
        assert!(request(&"x".repeat(MAX_NAME_BYTES + 1), DEFAULT_TTL).is_err());
    }

    #[tokio::test]
    async fn a_token_lists_every_member_and_is_stored_as_a_hash() {
        let member = FakeMember::with_peers(&["b"]);
        let token = request("third", Period::seconds(0))
            .unwrap()
            .commit(&member, Actor::new(crate::model::ActorKind::OsUser, "ann", &node("a")))
            .await
            .unwrap();
        let stored = member.state().config.enrollments[0].clone();
        assert_eq!(token.endpoints.len(), 2);
        assert_eq!(stored.secret_hash, sha256_digest(token.secret.expose().as_bytes()));
        assert_eq!(stored.expires_at, stored.created_at + DEFAULT_TTL.0);
    }
}
