//! `qu node add` and `qu node remove`: changes of the member list that wait until they have taken effect.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::{local_member::LocalMember, phase::CurrentPhase};
use crate::{
    cluster::transport::{Credential, Dialer},
    engine::state::{ApplyResult, Mutation, Refusal},
    model::{Actor, Address, Fingerprint, NodeId},
    protocol::{
        handshake::{Denial, JoinRequest, JoinResponse},
        peer::CallError,
    },
};

/// Long enough to replace a member, which includes the time to be sure that it is dead.
const MEMBERSHIP_CHANGE_TIMEOUT: Duration = Duration::from_secs(15);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Adds nodes to this node's cluster, and removes them.
pub struct MemberChanges {
    pub phase: CurrentPhase,
    pub dialer: Dialer,
    /// This node's configured address.
    pub advertise: Address,
}

impl MemberChanges {
    /// The id and key of the node at `address`, which must hold the cluster secret.
    pub async fn inspect(&self, address: &Address) -> Result<(NodeId, Fingerprint), Refusal> {
        match self.request(address, None, JoinRequest::Identify).await? {
            (JoinResponse::Identity { node_id, .. } | JoinResponse::Idle { node_id }, key) => Ok((node_id, key)),
            _ => Err(Refusal::invalid(format!("the node at {address} gave an unexpected response"))),
        }
    }

    /// Invites the node at `address`, which then joins like any other, and waits until it is a voter.
    pub async fn add(&self, address: &Address, key: &Fingerprint) -> ApplyResult {
        let node = self.phase.wait_for_state().await?;
        let listed_id = || node.members().peers.iter().find(|peer| peer.has_key(key)).map(|peer| peer.raft_id);
        // A node that has lost its data is still listed, and rejoins under a new Raft id.
        let previous_id = listed_id();

        let (identity, _) = self.request(address, Some(key), JoinRequest::Identify).await?;
        if let JoinResponse::Identity { cluster, feature_level, .. } = identity {
            if cluster == Some(node.cluster_id) {
                return Ok(node.state().config.version);
            }
            if feature_level < node.level() {
                return Err(Refusal::invalid(format!(
                    "the node at {address} supports feature level {feature_level}, but the cluster is at {}; upgrade \
                     it first",
                    node.level()
                )));
            }
        }

        let advertise = node.members().get(node.raft_id).map_or(&self.advertise, |own| &own.advertise).clone();
        self.request(address, Some(key), JoinRequest::Adopt { advertise: advertise.clone() }).await?;
        let has_joined = || listed_id().is_some_and(|id| Some(id) != previous_id && node.view().voters().contains(&id));
        if !wait_for_membership_change(has_joined).await {
            return Err(Refusal::unavailable(format!(
                "the node at {address} agreed to join, but is not a voter yet; it must be able to reach {advertise}, \
                 and be reachable at its advertised address. Run `qu status` on either node for details"
            )));
        }
        Ok(node.state().config.version)
    }

    /// Removes a member, and waits until it no longer counts towards quorum, so that it can be shut down right away.
    pub async fn remove(&self, node_id: NodeId, by: Actor) -> ApplyResult {
        let node = self.phase.wait_for_state().await?;
        let raft_id = node.members().by_node_id(&node_id).map(|peer| peer.raft_id);
        let version = node.commit_as(Mutation::RemovePeer(node_id.clone()), by).await?;
        let is_gone = || {
            let removed_itself = self.phase.member().is_err();
            removed_itself || raft_id.is_none_or(|id| node.members().get(id).is_none())
        };
        if !wait_for_membership_change(is_gone).await {
            return Err(Refusal::unavailable(format!(
                "{node_id} is removed, but still counts towards quorum; keep it running for now"
            )));
        }
        Ok(version)
    }

    /// Sends a request with the cluster secret, and returns the response with the key of the node that sent it.
    async fn request(
        &self,
        address: &Address,
        expected_key: Option<&Fingerprint>,
        request: JoinRequest,
    ) -> Result<(JoinResponse, Fingerprint), Refusal> {
        let secret = self.phase.wait_for_state().await?.state().secret.clone();
        let reason = match self.dialer.request(address, Credential::Secret(&secret, expected_key), &request).await {
            Ok((Ok(response), key)) => return Ok((response, key)),
            Ok((Err(refusal), _)) => refusal.message,
            Err(CallError::Denied(denial @ Denial::WrongSecret)) => {
                format!("{denial}; start it with QUPTIME_CLUSTER_SECRET set to the output of `qu cluster secret show`")
            }
            Err(error) => error.to_string(),
        };
        Err(Refusal::invalid(format!("cannot add the node at {address}: {reason}")))
    }
}

/// Waits for `condition`, for as long as a change of members may take, and returns whether it became true.
pub async fn wait_for_membership_change(condition: impl Fn() -> bool) -> bool {
    let poll = async {
        while !condition() {
            sleep(POLL_INTERVAL).await;
        }
    };
    timeout(MEMBERSHIP_CHANGE_TIMEOUT, poll).await.is_ok()
}
