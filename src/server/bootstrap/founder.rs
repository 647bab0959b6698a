//! Makes sure that only one of several empty nodes creates the cluster. That node is the founder.
//!
//! With etcd or Consul, the founder is the node that creates the key. Otherwise it is the lowest of a fixed set, once
//! every other node of the set has pledged to wait for it.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use super::{
    inbox::Inbox,
    init::EmptyNode,
    network::{JoinNetwork, RegistryKey},
    registry::RegistryEntry,
};
use crate::{
    cluster::transport::Credential,
    engine::membership::bootstrap::{BootstrapStatus, PLEDGE_TIMEOUT, bootstrap_peers},
    model::{Address, FeatureLevel, Secret, text::comma_list},
    protocol::handshake::{JoinRequest, JoinResponse},
    server::settings::Settings,
};

/// How long a registry key must be absent before it is claimed. A running cluster restores a lost key much sooner.
const CLAIM_DELAY: Duration = Duration::from_secs(5);

/// One attempt of this node to become the founder.
pub struct FounderElection<'a, N> {
    pub node: &'a EmptyNode,
    pub settings: &'a Settings,
    pub network: &'a N,
    pub inbox: &'a Inbox,
}

impl<N: JoinNetwork> FounderElection<'_, N> {
    /// Succeeds if this node may create the cluster now. The error says what it is waiting for.
    pub async fn run(
        &self,
        secret: Option<&Secret>,
        mut bootstrap_set: Vec<(Address, BootstrapStatus)>,
    ) -> Result<(), String> {
        let (Some(targets), Some(secret)) = (&self.settings.join, secret) else { return Ok(()) };
        if let Some(registry) = self.network.registry() {
            return claim_key(registry, self.node).await;
        }
        let expected = if targets.listed.is_empty() {
            let unknown_size = "no member answers, and creating a cluster needs QUPTIME_BOOTSTRAP_EXPECT";
            self.settings.bootstrap_expect.ok_or(unknown_size)?
        } else {
            // A list may leave out the node that reads it.
            let own_status = BootstrapStatus::Empty {
                node_id: self.node.node_id.clone(),
                raft_id: self.node.raft_id,
                feature_level: FeatureLevel::LATEST,
            };
            bootstrap_set.push((self.node.advertise.clone(), own_status));
            self.settings.bootstrap_expect.unwrap_or(targets.listed.len())
        };
        let others = bootstrap_peers(self.node.raft_id, expected, &bootstrap_set)?;
        if self.inbox.pledge_to(self.node.raft_id) && self.all_pledge(&others, secret).await {
            Ok(())
        } else {
            Err("another node may be about to create the cluster".into())
        }
    }

    /// Whether all of `others` promise in time to wait for this node.
    async fn all_pledge(&self, others: &[Address], secret: &Secret) -> bool {
        let request =
            JoinRequest::ReserveBootstrap { founder: self.node.raft_id, advertise: self.node.advertise.clone() };
        let requests =
            others.iter().map(|other| self.network.request(other, Credential::Secret(secret, None), &request));
        let Ok(responses) = timeout(PLEDGE_TIMEOUT, join_all(requests)).await else { return false };
        responses.iter().all(|response| matches!(response, Ok(JoinResponse::Agreed)))
    }
}

/// Succeeds if the registry key is, or becomes, this node's.
async fn claim_key(mut registry: impl RegistryKey, node: &EmptyNode) -> Result<(), String> {
    let claim = RegistryEntry::new(node.raft_id, vec![node.advertise.clone()]);
    let (entry, _) = registry.read().await?;
    match entry {
        // This node stopped between its claim and the creation of the cluster, or the response to its claim was lost.
        Some(entry) if entry.founder == claim.founder => Ok(()),
        Some(entry) => Err(format!(
            "{registry} lists {}, where no member with this secret answers; if that cluster is permanently lost, \
             delete the key",
            comma_list(entry.members)
        )),
        None => {
            sleep(CLAIM_DELAY).await;
            let has_won = registry.compare_and_set(0, &claim).await?;
            if has_won { Ok(()) } else { Err("another node has claimed the key".into()) }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        model::RaftId,
        os::clock,
        server::bootstrap::fixtures::{FakeRegistry, empty_node},
    };

    #[tokio::test(start_paused = true)]
    async fn an_absent_key_is_claimed_after_a_delay_and_recognised_after_a_restart() {
        let registry = FakeRegistry::default();
        let started = clock::now();
        assert_eq!(claim_key(registry.clone(), &empty_node()).await, Ok(()));
        assert_eq!(clock::now() - started, CLAIM_DELAY);

        assert_eq!(claim_key(registry.clone(), &empty_node()).await, Ok(()));
        assert_eq!(registry.revision(), 1);
    }

    #[tokio::test(start_paused = true)]
    async fn a_key_that_appears_during_the_delay_is_not_overwritten() {
        let registry = FakeRegistry::default();
        let node = empty_node();
        let rival = async {
            sleep(CLAIM_DELAY / 2).await;
            registry.set(RegistryEntry::new(RaftId(2), Vec::new()));
        };
        let (claim, ()) = tokio::join!(claim_key(registry.clone(), &node), rival);
        assert_eq!(claim, Err("another node has claimed the key".into()));
        assert!(claim_key(registry, &node).await.unwrap_err().contains("no member with this secret answers"));
    }
}
