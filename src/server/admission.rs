//! The commands that bring nodes into the cluster, and take them out.

use std::time::Duration;

use jiff::Timestamp;
use tokio::time::{sleep, timeout};

use super::Daemon;
use crate::{
    cluster::transport::Credential,
    engine::state::{ApplyResult, Mutation, Refusal},
    model::{
        Address, Endpoint, Enrollment, EnrollmentToken, Fingerprint, Location, NodeId, Peer, Period, ProbeCredential,
        ProbeGrant, Secret, sha256_digest, text::one_line,
    },
    os::random,
    protocol::{
        control::{AddNode, CreateToken},
        handshake::{Denial, JoinRequest, JoinResponse},
        peer::CallError,
    },
};

const MAX_TTL: Period = Period::seconds(168 * 3600);
const DEFAULT_TTL: Period = Period::seconds(3600);
const MAX_TOKEN_NAME_BYTES: usize = 100;
/// Replacing a member takes the time to be sure that it is dead.
const MEMBERSHIP_CHANGE_TIMEOUT: Duration = Duration::from_secs(15);

impl Daemon {
    pub(super) async fn create_token(
        &self,
        CreateToken { name, ttl, auto_approve }: CreateToken,
    ) -> Result<EnrollmentToken, Refusal> {
        if ttl > MAX_TTL {
            return Err(Refusal::invalid(format!("a token may last {MAX_TTL} at most")));
        }
        validate_token_name(&name)?;
        let (node, created_at) = (self.node().await?, Timestamp::now());
        let expires_at = created_at + if ttl.0.is_zero() { DEFAULT_TTL } else { ttl }.0;
        let (id, secret, created_by) = (random::text::<6>(), random::text::<32>(), self.settings.node_id.clone());
        let secret_hash = sha256_digest(secret.as_bytes());
        let enrollment = Enrollment {
            id: id.clone(),
            name,
            secret_hash,
            auto_approve,
            created_by,
            created_at,
            expires_at,
            pending_join: None,
        };
        node.mutate(Mutation::CreateEnrollment(enrollment), None).await?;

        // This node comes first, as the one that is sure to be alive and to know the token.
        let mut peers = node.members().peers.clone();
        peers.sort_by_key(|peer| peer.raft_id != node.raft_id);
        let endpoints =
            peers.into_iter().map(|Peer { advertise, fingerprint, .. }| Endpoint { advertise, fingerprint }).collect();
        Ok(EnrollmentToken { id, secret: secret.into(), endpoints, expires_at })
    }

    pub(super) async fn create_probe_credential(
        &self,
        name: String,
        location: Location,
    ) -> Result<ProbeCredential, Refusal> {
        validate_token_name(&name)?;
        let (id, secret) = (random::text::<6>(), Secret::from(random::text::<32>()));
        let grant = ProbeGrant { id: id.clone(), name, location, secret: secret.clone(), created_at: Timestamp::now() };
        self.node().await?.mutate(Mutation::CreateGrant(grant), None).await?;
        Ok(ProbeCredential { id, secret })
    }

    pub(super) async fn inspect_node(&self, address: &Address) -> Result<(NodeId, Fingerprint), Refusal> {
        match self.ask_node(address, None, JoinRequest::Identify).await? {
            (JoinResponse::Identity { node_id, .. } | JoinResponse::Idle { node_id }, key) => Ok((node_id, key)),
            _ => Err(Refusal::invalid(format!("the node at {address} gave an unexpected answer"))),
        }
    }

    /// The node is asked to join, which it then does like any other.
    pub(super) async fn add_node(&self, AddNode { address, fingerprint }: AddNode) -> ApplyResult {
        let node = self.node().await?;
        let newcomer = || node.members().peers.iter().find(|peer| peer.has_key(&fingerprint)).map(|peer| peer.raft_id);
        let listed_before = newcomer();
        if let (JoinResponse::Identity { cluster, feature_level, .. }, _) =
            self.ask_node(&address, Some(&fingerprint), JoinRequest::Identify).await?
        {
            if cluster == Some(node.cluster_id) {
                return Ok(node.replica.read().config.version);
            }
            if feature_level < node.level() {
                return Err(Refusal::invalid(format!(
                    "the node at {address} supports feature level {feature_level}, and the cluster is at {}; upgrade it first",
                    node.level()
                )));
            }
        }
        let advertise = node.members().get(node.raft_id).map_or(&self.settings.advertise, |me| &me.advertise).clone();
        self.ask_node(&address, Some(&fingerprint), JoinRequest::Adopt { advertise: advertise.clone() }).await?;
        let has_joined = || newcomer().is_some_and(|id| Some(id) != listed_before && node.is_voter(id));
        if !settles(has_joined).await {
            return Err(Refusal::unavailable(format!(
                "the node at {address} agreed, but is not a voter yet; it must reach {advertise}, and be reached at the \
                 address that it advertises. `qu status` on either node says more"
            )));
        }
        Ok(node.replica.read().config.version)
    }

    /// Waits for the removal to count towards quorum, so that the node may be switched off straight afterwards.
    pub(super) async fn remove_node(&self, node_id: NodeId) -> ApplyResult {
        let node = self.node().await?;
        let removed = node.members().by_node_id(&node_id).map(|peer| peer.raft_id);
        let version = node.mutate(Mutation::RemovePeer(node_id.clone()), None).await?;
        match settles(|| self.member().is_err() || removed.is_none_or(|id| node.members().get(id).is_none())).await {
            true => Ok(version),
            false => Err(Refusal::unavailable(format!(
                "{node_id} is removed, but still counts towards quorum; keep it running for now"
            ))),
        }
    }

    async fn ask_node(
        &self,
        address: &Address,
        key: Option<&Fingerprint>,
        ask: JoinRequest,
    ) -> Result<(JoinResponse, Fingerprint), Refusal> {
        let secret = self.node().await?.replica.read().secret.clone();
        let failed = |why: String| Refusal::invalid(format!("cannot add the node at {address}: {why}"));
        match self.dialer.request(address, Credential::Secret(&secret, key), &ask).await {
            Ok((reply, key)) => Ok((reply.map_err(|refusal| failed(refusal.message))?, key)),
            Err(CallError::Denied(denial @ Denial::WrongSecret)) => Err(failed(format!(
                "{denial}; start it with QUPTIME_CLUSTER_SECRET set to what `qu cluster secret show` prints"
            ))),
            Err(error) => Err(failed(error.to_string())),
        }
    }
}

/// Whether `condition` comes true within the time that a change of members may take.
pub(super) async fn settles(condition: impl Fn() -> bool) -> bool {
    let poll = async {
        while !condition() {
            sleep(Duration::from_millis(50)).await;
        }
    };
    timeout(MEMBERSHIP_CHANGE_TIMEOUT, poll).await.is_ok()
}

fn validate_token_name(name: &str) -> Result<(), Refusal> {
    let is_valid = name.len() <= MAX_TOKEN_NAME_BYTES && one_line(name) == name;
    is_valid
        .then_some(())
        .ok_or_else(|| Refusal::invalid(format!("a token's name is one line of {MAX_TOKEN_NAME_BYTES} bytes at most")))
}
