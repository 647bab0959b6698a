//! The cluster's entry in etcd or Consul: the first node claims it, and the master keeps it current.

use std::{convert::Infallible, time::Duration};

use tokio::time::sleep;

use super::registry::{RegistryEntry, RegistrySession};
use crate::{
    cluster::Node,
    model::{RaftId, text::comma_list},
    server::{
        Daemon,
        settings::{JoinTargets, Registry},
    },
};

const REFRESH_INTERVAL: Duration = Duration::from_secs(2);
/// A living cluster puts a lost key back well within this time.
const VACANT_FOR: Duration = Duration::from_secs(5);

impl Daemon {
    /// Succeeds if this node is the one to found the cluster.
    pub async fn claim(&self, registry: &Registry, me: RaftId) -> Result<(), String> {
        let (claim, dns) = (RegistryEntry::new(me, vec![self.settings.advertise.clone()]), &self.dialer.dns);
        match registry.read(dns, &mut None).await.map_err(|why| why.detail)?.0 {
            // It stopped between its claim and the founding, or the answer was lost.
            Some(listing) if listing.founder == claim.founder => Ok(()),
            Some(RegistryEntry { members, .. }) => Err(format!(
                "{registry} lists {}, where no member with this secret answers; if that cluster is gone for good, delete the key",
                comma_list(members)
            )),
            None => {
                sleep(VACANT_FOR).await;
                let has_won = registry.write(dns, &claim, 0).await.map_err(|why| why.detail)?;
                has_won.then_some(()).ok_or_else(|| "another node has claimed the key".into())
            }
        }
    }

    pub async fn keep_registered(&self, node: &Node) -> Infallible {
        let Some(registry) = self.settings.join.as_ref().and_then(JoinTargets::registry) else {
            return std::future::pending().await;
        };
        let mut session = None;
        loop {
            let failure = if node.leader_term().is_some() {
                self.register(registry, &mut session, node).await.err()
            } else {
                None
            };
            self.notice("registry", failure.map(|why| format!("new nodes may not find this cluster: {why}")));
            sleep(node.until_tick(REFRESH_INTERVAL)).await;
        }
    }

    async fn register<'a>(
        &self,
        registry: &'a Registry,
        session: &mut Option<RegistrySession<'a>>,
        node: &Node,
    ) -> Result<(), String> {
        let members = node.members().peers.iter().map(|peer| peer.advertise.clone()).collect();
        let (wanted, dns) = (RegistryEntry::new(node.replica.read().founder_id, members), &self.dialer.dns);
        match registry.read(dns, session).await.map_err(|why| why.detail)? {
            (Some(listing), _) if listing == wanted => Ok(()),
            (Some(listing), _) if listing.founder != wanted.founder => Err(format!(
                "{registry} belongs to another cluster, at {}; give each a key of its own",
                comma_list(listing.members)
            )),
            (_, revision) => registry.write(dns, &wanted, revision).await.map(drop).map_err(|why| why.detail),
        }
    }
}
