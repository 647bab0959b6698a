//! One round of asking every address that this node knows of who is there.

use futures_util::future::join_all;

use super::{address_hints::AddressHints, discover::DiscoveredPeers, network::JoinNetwork};
use crate::{
    cluster::transport::Credential,
    engine::membership::bootstrap::BootstrapStatus,
    model::{Address, ClusterId, Secret},
    os::clock,
    protocol::handshake::{JoinRequest, JoinResponse},
};

/// What the nodes answered.
pub struct Survey {
    pub members: Vec<RemoteMember>,
    /// The addresses that gave no usable answer, each with the reason.
    pub failures: Vec<String>,
    /// The status of each node of the fixed set that may create a cluster, or why none may be created now.
    pub bootstrap_set: Result<Vec<(Address, BootstrapStatus)>, String>,
}

/// Another node that is in a cluster.
pub struct RemoteMember {
    pub address: Address,
    pub cluster: ClusterId,
    /// Its cluster has no other member, and no checks or alerts.
    pub is_unused: bool,
}

impl Survey {
    /// The result for a node that has no secret, and so can ask nobody.
    pub fn empty() -> Self {
        Self { members: Vec::new(), failures: Vec::new(), bootstrap_set: Ok(Vec::new()) }
    }

    /// Asks the addresses from discovery, `known_members` and `hints`.
    pub async fn run(
        network: &impl JoinNetwork,
        hints: &AddressHints,
        secret: &Secret,
        known_members: &[Address],
    ) -> Self {
        let DiscoveredPeers { bootstrap_set, others } = network.discover().await;
        let hinted = hints.fresh(clock::now());
        let mut addresses = bootstrap_set.clone().unwrap_or_default();
        let bootstrap_set_size = addresses.len();
        for address in known_members.iter().chain(&others).chain(&hinted) {
            if !addresses.contains(address) {
                addresses.push(address.clone());
            }
        }
        let identify = |address| network.request(address, Credential::Secret(secret, None), &JoinRequest::Identify);
        let responses = join_all(addresses.iter().map(identify)).await;

        let mut survey = Self { bootstrap_set: bootstrap_set.map(|_| Vec::new()), ..Self::empty() };
        for (index, (address, response)) in addresses.into_iter().zip(responses).enumerate() {
            let status = match response {
                Ok(JoinResponse::Identity { cluster: Some(cluster), is_unused, .. }) => {
                    survey.members.push(RemoteMember { address, cluster, is_unused });
                    continue;
                }
                Ok(JoinResponse::Identity { node_id, raft_id, feature_level, .. }) => {
                    BootstrapStatus::Empty { node_id, raft_id, feature_level }
                }
                Ok(_) => BootstrapStatus::Unreachable("it was removed from a cluster".into()),
                Err(reason) => BootstrapStatus::Unreachable(reason),
            };
            let is_in_bootstrap_set = index < bootstrap_set_size;
            if let BootstrapStatus::Unreachable(reason) = &status {
                survey.failures.push(format!("{address} ({reason})"));
                // The caller may be in a running cluster that this node belonged to before it lost its data.
                if !is_in_bootstrap_set && hinted.contains(&address) {
                    survey.bootstrap_set = Err(format!(
                        "a node at {address} treats this one as a member, but cannot be queried: {reason}"
                    ));
                }
            }
            if is_in_bootstrap_set && let Ok(statuses) = &mut survey.bootstrap_set {
                statuses.push((address, status));
            }
        }
        survey
    }
}
