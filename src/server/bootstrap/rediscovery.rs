//! A member's search for peers that are not at their listed addresses.
//!
//! Changing the member list needs quorum, so a cluster whose addresses have all changed could never record that. And a
//! node that was down while its peers were replaced knows no member that could bring it up to date.

use std::{convert::Infallible, time::Duration};

use futures_util::future::join_all;
use tokio::time::sleep;

use super::{address_hints::AddressHints, network::JoinNetwork};
use crate::{
    cluster::transport::Credential,
    model::Address,
    os::clock,
    protocol::handshake::{JoinRequest, JoinResponse},
    server::local_member::PeerView,
};

const SEARCH_INTERVAL: Duration = Duration::from_secs(2);

/// The task that looks for unreachable peers at other addresses.
pub struct Rediscovery<'a, N> {
    pub network: &'a N,
    pub hints: &'a AddressHints,
    /// This node's own address.
    pub advertise: &'a Address,
}

impl<N: JoinNetwork> Rediscovery<'_, N> {
    pub async fn run(&self, member: &impl PeerView) -> Infallible {
        loop {
            sleep(member.until_tick(SEARCH_INTERVAL)).await;
            self.search(member).await;
        }
    }

    async fn search(&self, member: &impl PeerView) {
        let (unreachable, reachable_addresses) = member.peer_reachability();
        if unreachable.is_empty() {
            return;
        }
        let mut candidates = self.network.discover().await.all().unwrap_or_default();
        candidates.extend(self.hints.fresh(clock::now()));
        candidates.extend(unreachable.iter().map(|peer| peer.advertise.clone()));
        candidates.retain(|candidate| candidate != self.advertise && !reachable_addresses.contains(candidate));
        candidates.sort();
        candidates.dedup();

        join_all(unreachable.iter().map(|peer| member.find_peer(peer, &candidates))).await;
        if member.leader().is_none() {
            join_all(candidates.iter().map(|candidate| self.fetch_members(member, candidate))).await;
        }
    }

    /// Asks the node at `address` for its member list, and adopts it if that node is in this cluster.
    async fn fetch_members(&self, member: &impl PeerView, address: &Address) {
        let secret = member.state().secret.clone();
        if secret.is_empty() {
            return;
        }
        let response = self.network.request(address, Credential::Secret(&secret, None), &JoinRequest::Members).await;
        if let Ok(JoinResponse::Welcome { cluster, members }) = response
            && cluster == member.cluster_id()
        {
            member.learn_members(members);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        model::ClusterId,
        server::{
            bootstrap::fixtures::{FakeNetwork, Remote},
            fixtures::{CLUSTER, FakeMember, address},
        },
    };

    async fn search(member: &FakeMember) {
        let network = FakeNetwork::listing(&["a", "b", "new", "stranger"])
            .with("new", Remote::Member { cluster: CLUSTER, is_unused: false })
            .with("stranger", Remote::Member { cluster: ClusterId(7), is_unused: false });
        let hints = AddressHints::default();
        hints.record([127, 0, 0, 2].into(), address("hinted"), clock::now());
        Rediscovery { network: &network, hints: &hints, advertise: &address("a") }.search(member).await;
    }

    #[tokio::test]
    async fn an_unreachable_peer_is_searched_for_at_every_address_that_is_not_in_use() {
        let mut member = FakeMember::with_peers(&["b", "c"]);
        search(&member).await;
        assert_eq!(member.searched.take(), []);

        member.disconnect("c");
        search(&member).await;
        assert_eq!(member.searched.take(), ["c", "hinted", "new", "stranger"].map(address));
        assert!(member.learned.take().is_empty());
    }

    #[tokio::test]
    async fn a_node_without_a_leader_takes_the_member_list_from_its_own_cluster_only() {
        let mut member = FakeMember::with_peers(&["b"]);
        member.disconnect("b");
        member.leader = None;
        search(&member).await;
        assert_eq!(member.learned.take().len(), 1);
    }
}
