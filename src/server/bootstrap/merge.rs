//! Gives up an unused single-node cluster for another that calls this node, or that `QUPTIME_JOIN` leads to.

use std::time::Duration;

use tokio::time::sleep;

use super::{address_hints::AddressHints, inbox::Invitation, network::JoinNetwork, survey::Survey};
use crate::server::{local_member::LocalMember, warnings::Warnings};

const UNUSED_POLL_INTERVAL: Duration = Duration::from_secs(1);
/// Once the cluster has checks or alerts, finding another one only leads to a warning.
const USED_POLL_INTERVAL: Duration = Duration::from_secs(5);
const WARNING_TOPIC: &str = "another cluster";

/// The task that looks for a cluster that this node should join instead of its own.
pub struct ClusterMerge<'a, N> {
    pub network: &'a N,
    pub hints: &'a AddressHints,
    pub warnings: &'a Warnings,
}

impl<N: JoinNetwork> ClusterMerge<'_, N> {
    /// Returns when it has found one.
    pub async fn run(&self, member: &impl LocalMember) -> Invitation {
        loop {
            let is_unused = member.state().config.is_pristine();
            sleep(member.until_tick(if is_unused { UNUSED_POLL_INTERVAL } else { USED_POLL_INTERVAL })).await;
            if let Some(invitation) = self.poll(member).await {
                return invitation;
            }
        }
    }

    async fn poll(&self, member: &impl LocalMember) -> Option<Invitation> {
        if !member.state().config.is_single_node() {
            self.warnings.clear(WARNING_TOPIC);
            return None;
        }
        let secret = member.state().secret.clone();
        let mut others = Survey::run(self.network, self.hints, &secret, &[]).await.members;
        others.retain(|other| other.cluster != member.cluster_id());

        // Of two unused clusters, only the one with the higher id gives way.
        let preferred = others.iter().find(|other| !other.is_unused || other.cluster < member.cluster_id());
        if let Some(other) = preferred
            && member.state().config.is_pristine()
        {
            return Some(Invitation { address: other.address.clone(), secret });
        }
        let warning = others.iter().find(|other| !other.is_unused).map(|other| {
            format!(
                "this node is a separate cluster, and does not join the one at {} because it has checks or alerts; \
                 to join, save them with `qu backup` and remove them",
                other.address
            )
        });
        self.warnings.update(WARNING_TOPIC, warning);
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        model::ClusterId,
        server::{
            bootstrap::fixtures::{FakeNetwork, Remote},
            fixtures::{CLUSTER, FakeMember},
        },
    };

    const LOWER: ClusterId = ClusterId(CLUSTER.0 - 1);
    const HIGHER: ClusterId = ClusterId(CLUSTER.0 + 1);

    async fn gives_way(member: &FakeMember, other: Remote, warnings: &Warnings) -> bool {
        let network = FakeNetwork::listing(&["b"]).with("b", other);
        ClusterMerge { network: &network, hints: &AddressHints::default(), warnings }.poll(member).await.is_some()
    }

    #[tokio::test]
    async fn an_unused_cluster_gives_way_to_a_used_one_or_to_a_lower_id() {
        let cases = [(HIGHER, false, true), (LOWER, true, true), (HIGHER, true, false), (CLUSTER, false, false)];
        for (cluster, is_unused, expected) in cases {
            let other = Remote::Member { cluster, is_unused };
            assert_eq!(gives_way(&FakeMember::new(), other, &Warnings::default()).await, expected, "{cluster}");
        }
    }

    #[tokio::test]
    async fn a_single_node_with_checks_only_warns_and_a_larger_cluster_does_not_look() {
        let other = Remote::Member { cluster: LOWER, is_unused: false };
        let warnings = Warnings::default();
        let member = FakeMember::new();
        member.add_check("shop");
        assert!(!gives_way(&member, other, &warnings).await);
        assert!(warnings.messages()[0].contains("does not join the one at b.test:9901"));

        assert!(!gives_way(&FakeMember::with_peers(&["c"]), other, &warnings).await);
        assert!(warnings.messages().is_empty());
    }
}
