//! Keeps the cluster's entry in etcd or Consul current, so that new nodes can find the members.

use std::{convert::Infallible, time::Duration};

use tokio::time::sleep;

use super::{network::RegistryKey, registry::RegistryEntry};
use crate::{
    model::text::comma_list,
    server::{local_member::LocalMember, warnings::Warnings},
};

const REFRESH_INTERVAL: Duration = Duration::from_secs(2);

/// The task that writes the entry while this node is the leader.
pub struct Registration<R> {
    registry: R,
    warnings: Warnings,
}

impl<R: RegistryKey> Registration<R> {
    pub fn new(registry: R, warnings: Warnings) -> Self {
        Self { registry, warnings }
    }

    pub async fn run(mut self, member: &impl LocalMember) -> Infallible {
        loop {
            let failure = self.refresh(member).await.err();
            self.warnings.update("registry", failure.map(|why| format!("new nodes may not find this cluster: {why}")));
            sleep(member.until_tick(REFRESH_INTERVAL)).await;
        }
    }

    async fn refresh(&mut self, member: &impl LocalMember) -> Result<(), String> {
        if member.leader_term().is_none() {
            return Ok(());
        }
        let addresses = member.members().peers.iter().map(|peer| peer.advertise.clone()).collect();
        let wanted = RegistryEntry::new(member.state().founder_id, addresses);
        let (entry, revision) = self.registry.read().await?;
        match entry {
            Some(entry) if entry == wanted => Ok(()),
            Some(entry) if entry.founder != wanted.founder => Err(format!(
                "{} belongs to another cluster, at {}; give each cluster its own key",
                self.registry,
                comma_list(entry.members)
            )),
            // If another write came first, the next refresh sees it.
            _ => self.registry.compare_and_set(revision, &wanted).await.map(drop),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        model::RaftId,
        server::{
            bootstrap::fixtures::FakeRegistry,
            fixtures::{FakeMember, address},
        },
    };

    #[tokio::test]
    async fn only_the_leader_writes_and_only_a_change() {
        let registry = FakeRegistry::default();
        let mut registration = Registration::new(registry.clone(), Warnings::default());
        let mut member = FakeMember::with_peers(&["b"]);
        member.elect("b", 2);
        registration.refresh(&member).await.unwrap();
        assert_eq!(registry.entry(), None);

        member.elect("a", 3);
        registration.refresh(&member).await.unwrap();
        registration.refresh(&member).await.unwrap();
        assert_eq!(registry.entry().unwrap().members, [address("a"), address("b")]);
        assert_eq!(registry.revision(), 1);
    }

    #[tokio::test]
    async fn the_entry_of_another_cluster_is_left_alone() {
        let registry = FakeRegistry::default();
        registry.set(RegistryEntry::new(RaftId(9), vec![address("z")]));
        let mut registration = Registration::new(registry.clone(), Warnings::default());
        let error = registration.refresh(&FakeMember::new()).await.unwrap_err();
        assert!(error.contains("belongs to another cluster, at z.test:9901"), "{error}");
        assert_eq!(registry.revision(), 1);
    }
}
