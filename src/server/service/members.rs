//! The cluster and its members.

use jiff::Timestamp;

use super::Service;
use crate::{
    engine::state::{ApplyResult, Backup, Mutation, Refusal, State},
    model::{
        Actor, Address, ClusterEvent, EnrollmentToken, FeatureLevel, Fingerprint, Location, NodeId, Period,
        ProbeCredential, Secret,
    },
    protocol::control::{CreateToken, TokenStatus},
    server::{
        enrollment::{TokenRequest, new_probe_credential},
        local_member::LocalMember,
    },
};

impl Service {
    pub async fn list_events(&self) -> Result<Vec<ClusterEvent>, Refusal> {
        self.read_state(|state| state.events.newest_first()).await
    }

    /// The enrollment tokens, and then the probe credentials.
    pub async fn list_enrollment_tokens(&self) -> Result<Vec<TokenStatus>, Refusal> {
        self.read_state(|state| {
            let enrollments = state.config.enrollments.iter().map(TokenStatus::from);
            enrollments.chain(state.grants.iter().map(TokenStatus::from)).collect()
        })
        .await
    }

    pub async fn create_enrollment_token(&self, request: CreateToken) -> Result<EnrollmentToken, Refusal> {
        let by = self.os_user(request.user.clone());
        TokenRequest::new(request)?.commit(&*self.node().await?, by).await
    }

    pub async fn create_probe_credential(
        &self,
        name: String,
        location: Location,
        by: Actor,
    ) -> Result<ProbeCredential, Refusal> {
        let (credential, grant) = new_probe_credential(name, location)?;
        self.node().await?.commit_as(Mutation::CreateGrant(grant), by).await?;
        Ok(credential)
    }

    pub async fn inspect_node(&self, address: &Address) -> Result<(NodeId, Fingerprint), Refusal> {
        self.member_changes.inspect(address).await
    }

    pub async fn add_node(&self, address: &Address, key: &Fingerprint) -> ApplyResult {
        self.member_changes.add(address, key).await
    }

    pub async fn remove_node(&self, node_id: NodeId, by: Actor) -> ApplyResult {
        self.member_changes.remove(node_id, by).await
    }

    /// Transfers leadership, and returns the new leader.
    pub async fn step_down(&self, to: Option<NodeId>) -> Result<NodeId, Refusal> {
        self.node().await?.step_down(to).await
    }

    pub async fn finalize_upgrade(&self) -> Result<FeatureLevel, Refusal> {
        self.node().await?.finalize_upgrade().await
    }

    pub async fn auto_finalize(&self) -> Result<Option<Period>, Refusal> {
        self.node().await?.queries.auto_finalize().await
    }

    pub async fn backup(&self, without_history: bool) -> Result<Backup, Refusal> {
        let history_until = if without_history { None } else { Some(self.node().await?.queries.monitored_until()) };
        // A copy takes constant time, and reading every check under the lock would hold up Raft.
        Ok(self.read_state(State::clone).await?.backup_with_records(Timestamp::now(), history_until))
    }

    pub async fn rotate_key(&self) -> Result<Fingerprint, Refusal> {
        self.key_rotation.rotate(&*self.node().await?).await
    }

    pub async fn cluster_secret(&self) -> Result<Secret, Refusal> {
        self.read_state(|state| state.secret.clone()).await
    }
}
