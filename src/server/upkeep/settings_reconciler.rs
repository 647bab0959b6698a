//! Brings what the cluster records about this node in line with its local settings: its address, key and secret.

use std::{convert::Infallible, path::PathBuf, sync::Arc, time::Duration};

use tokio::time::sleep;

use super::MAINTENANCE_INTERVAL;
use crate::{
    engine::{
        access::AccessChange,
        state::{Diff, Mutation, PeerChange, State},
    },
    model::{Address, FeatureLevel, Secret},
    os::random,
    server::{
        key_rotation::KeyRotation,
        local_member::PeerView,
        settings::{DataDir, Settings, SettingsLayer},
        warnings::Warnings,
    },
};

/// The extra wait after the cluster has refused this node's new address.
const ADDRESS_RETRY_DELAY: Duration = Duration::from_secs(3);
const STALE_SECRET_WARNING: &str = "the configured secret is not the cluster's, so this node could not rejoin after \
    losing its disk; set QUPTIME_CLUSTER_SECRET to the output of `qu cluster secret show`";

/// The task that commits this node's own settings to the cluster, or warns that they differ.
pub struct SettingsReconciler {
    advertise: Address,
    /// The configured cluster secret, if it is meant for use with other nodes.
    shared_secret: Option<Secret>,
    /// Whether notifications link to the pages.
    has_external_url: bool,
    node_file: PathBuf,
    key_rotation: Arc<KeyRotation>,
    warnings: Warnings,
}

impl SettingsReconciler {
    pub fn new(
        settings: &Settings,
        has_shared_secret: bool,
        dir: &DataDir,
        key_rotation: Arc<KeyRotation>,
        warnings: Warnings,
    ) -> Self {
        Self {
            advertise: settings.advertise.clone(),
            shared_secret: if has_shared_secret { settings.cluster_secret.clone() } else { None },
            has_external_url: settings.external_url.is_some(),
            node_file: dir.node_file(),
            key_rotation,
            warnings,
        }
    }

    pub async fn run(self, member: &impl PeerView) -> Infallible {
        self.adopt_shared_secret(member).await;
        loop {
            if member.is_ready() {
                self.key_rotation.repair(member).await;
                self.warn_of_stale_secret(&member.state());
                self.ensure_link_key(member).await;
            }
            self.announce_address(member).await;
            sleep(member.until_tick(MAINTENANCE_INTERVAL)).await;
        }
    }

    /// Makes the configured secret the cluster's, if this is a single node that is being prepared for others to join.
    ///
    /// A secret that was rotated after the node was set up is kept, unless the cluster is unused.
    async fn adopt_shared_secret(&self, member: &impl PeerView) {
        let initial_secret = SettingsLayer::read(&self.node_file).ok().flatten().and_then(|file| file.cluster_secret);
        let may_change = |state: &State| {
            let was_never_rotated = initial_secret.as_ref() == Some(&state.secret);
            state.config.is_pristine() || (state.config.is_single_node() && was_never_rotated)
        };
        let Some(secret) = self.differing_secret(&member.state()) else { return };
        if may_change(&member.state()) {
            let _ = member.commit(Mutation::SetClusterSecret(secret.clone())).await;
        }
    }

    /// Gives the cluster the key that signs the links to acknowledge, once they can be used.
    async fn ensure_link_key(&self, member: &impl PeerView) {
        let lacks_key = |state: &State| state.level >= FeatureLevel::V2 && state.access.link_key.is_empty();
        if self.has_external_url && lacks_key(&member.state()) {
            let _ = member.commit(AccessChange::SetLinkKey(random::text::<32>().into()).into()).await;
        }
    }

    fn warn_of_stale_secret(&self, state: &State) {
        self.warnings.update("secret", self.differing_secret(state).map(|_| STALE_SECRET_WARNING.into()));
    }

    /// The configured shared secret, if it is not the cluster's.
    fn differing_secret(&self, state: &State) -> Option<&Secret> {
        self.shared_secret.as_ref().filter(|secret| **secret != state.secret)
    }

    /// Commits the configured address when it has changed. An address that `qu node edit` set is thus left alone.
    async fn announce_address(&self, member: &impl PeerView) {
        let members = member.members();
        let Some(listed) = members.get(member.raft_id()) else { return };
        let address = &self.advertise;
        if member.announced_address() == *address {
            return;
        }
        let change =
            PeerChange::Move { node: listed.node_id.clone(), from: listed.advertise.clone(), to: address.clone() };
        let diff = Diff { peers: vec![change], ..Diff::default() };
        match member.commit(Mutation::ReplaceConfig { base_version: 0, diff }).await {
            Ok(_) => {
                self.warnings.clear("address");
                member.set_announced_address(address.clone()).await;
            }
            Err(refusal) => {
                let warning = format!("the cluster has not accepted this node's new address {address} yet: {refusal}");
                self.warnings.set("address", warning);
                sleep(ADDRESS_RETRY_DELAY).await;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        cluster::{identity::Identity, transport::PeerTls},
        fixtures::node,
        server::{
            fixtures::{FakeMember, address, secret, settings, temp_data_dir},
            local_member::LocalMember,
        },
    };

    fn new_secret() -> Secret {
        "a-new-secret-of-enough-bytes".to_owned().into()
    }

    fn reconciler(dir: &DataDir) -> SettingsReconciler {
        let settings = Settings { advertise: address("moved"), cluster_secret: Some(new_secret()), ..settings() };
        let tls = Arc::new(PeerTls::new(Identity::generate(&node("a"))));
        let key_rotation = Arc::new(KeyRotation::new(node("a"), dir.keys_dir(), tls));
        SettingsReconciler::new(&settings, true, dir, key_rotation, Warnings::default())
    }

    #[tokio::test]
    async fn an_unused_single_node_adopts_the_configured_secret() {
        let (_temp, dir) = temp_data_dir();
        let member = FakeMember::new();
        reconciler(&dir).adopt_shared_secret(&member).await;
        assert_eq!(member.state().secret, new_secret());
    }

    #[tokio::test]
    async fn a_node_with_peers_keeps_the_clusters_secret_and_warns() {
        let (_temp, dir) = temp_data_dir();
        let reconciler = reconciler(&dir);
        let member = FakeMember::with_peers(&["b"]);
        reconciler.adopt_shared_secret(&member).await;
        reconciler.warn_of_stale_secret(&member.state());
        assert_eq!(member.state().secret, secret());
        assert_eq!(reconciler.warnings.messages(), [STALE_SECRET_WARNING]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_new_address_is_retried_until_it_is_committed_and_then_left_alone() {
        let (_temp, dir) = temp_data_dir();
        let reconciler = reconciler(&dir);
        let mut member = FakeMember::new();
        member.has_quorum = false;
        reconciler.announce_address(&member).await;
        assert!(reconciler.warnings.messages()[0].contains("moved.test:9901 yet: no quorum"));

        member.has_quorum = true;
        reconciler.announce_address(&member).await;
        assert_eq!(member.members().peers[0].advertise, address("moved"));
        assert!(reconciler.warnings.messages().is_empty());

        member.has_quorum = false;
        reconciler.announce_address(&member).await;
        assert!(reconciler.warnings.messages().is_empty());
    }
}
