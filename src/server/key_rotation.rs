//! Replaces this node's key while it runs. Every member trusts the new key before it is used.

use std::{path::PathBuf, sync::Arc};

use tokio::sync::Mutex;

use super::{
    local_member::{LocalMember, PeerView},
    member_changes::wait_for_membership_change,
};
use crate::{
    cluster::{identity::Identity, transport::PeerTls},
    engine::state::{ApplyResult, Mutation, Refusal},
    model::{Fingerprint, NodeId, text::comma_list},
    os::files::FileError,
};

/// Carries out `qu key rotate`, and cleans up after a rotation that was interrupted.
pub struct KeyRotation {
    node_id: NodeId,
    keys_dir: PathBuf,
    tls: Arc<PeerTls>,
    /// Held for the length of a rotation, so that there is one at a time.
    in_progress: Mutex<()>,
}

impl KeyRotation {
    pub fn new(node_id: NodeId, keys_dir: PathBuf, tls: Arc<PeerTls>) -> Self {
        Self { node_id, keys_dir, tls, in_progress: Mutex::new(()) }
    }

    /// Rotates the key, and returns the fingerprint of the new one.
    pub async fn rotate(&self, member: &impl PeerView) -> Result<Fingerprint, Refusal> {
        let _rotating = self.in_progress.lock().await;
        // A member that missed the change might later find no peer whose key it trusts.
        let absent = member.peers_behind_version(0);
        if !absent.is_empty() {
            return Err(needs_every_member(absent));
        }

        let next = Identity::generate(&self.node_id);
        self.publish_keys(member, Some(next.fingerprint.clone())).await?;
        let version = member.members().version;
        if !wait_for_membership_change(|| member.peers_behind_version(version).is_empty()).await {
            return Err(needs_every_member(member.peers_behind_version(version)));
        }
        self.switch_to(&next).map_err(|error| Refusal::unavailable(error.to_string()))?;
        self.publish_keys(member, None).await?;
        Ok(next.fingerprint)
    }

    /// After an interrupted rotation, makes the key that this node holds the only one that the cluster lists for it.
    pub async fn repair(&self, member: &impl LocalMember) {
        let Ok(_not_rotating) = self.in_progress.try_lock() else { return };
        let members = member.members();
        let held = self.tls.identity().fingerprint;
        if let Some(listed) = members.get(member.raft_id())
            && (listed.next_fingerprint.is_some() || listed.fingerprint != held)
        {
            let _ = self.publish_keys(member, None).await;
        }
    }

    fn switch_to(&self, next: &Identity) -> Result<(), FileError> {
        next.save_as_next(&self.keys_dir)?;
        // From here on the node uses the new key, now and after a restart, even if a later write fails.
        self.tls.switch_to(next.clone());
        next.save(&self.keys_dir)?;
        Identity::discard_next(&self.keys_dir)
    }

    /// Sets this node's keys in the member list to the current one and `next`.
    async fn publish_keys(&self, member: &impl LocalMember, next: Option<Fingerprint>) -> ApplyResult {
        let Identity { fingerprint, cert_pem, .. } = self.tls.identity();
        member.commit(Mutation::SetKeys { peer: member.raft_id(), fingerprint, cert_pem, next }).await
    }
}

fn needs_every_member(absent: Vec<String>) -> Refusal {
    Refusal::unavailable(format!("key rotation needs every member; bring back or remove {}", comma_list(absent)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        fixtures::node,
        server::{
            data_dir::load_or_create_identity,
            fixtures::{FakeMember, temp_data_dir},
            settings::DataDir,
        },
    };

    fn rotation(dir: &DataDir) -> KeyRotation {
        let identity = load_or_create_identity(dir, &node("a")).unwrap();
        KeyRotation::new(node("a"), dir.keys_dir(), Arc::new(PeerTls::new(identity)))
    }

    fn listed_keys(member: &FakeMember) -> (Fingerprint, Option<Fingerprint>) {
        let listed = member.members().get(member.raft_id()).cloned().unwrap();
        (listed.fingerprint, listed.next_fingerprint)
    }

    #[tokio::test]
    async fn the_new_key_is_in_use_on_disk_and_in_the_member_list() {
        let (_temp, dir) = temp_data_dir();
        let rotation = rotation(&dir);
        let member = FakeMember::new();
        let old_key = rotation.tls.identity().fingerprint;

        let new_key = rotation.rotate(&member).await.unwrap();
        assert_ne!(new_key, old_key);
        assert_eq!(rotation.tls.identity().fingerprint, new_key);
        assert_eq!(Identity::load(&dir.keys_dir()).unwrap().unwrap().fingerprint, new_key);
        assert_eq!(listed_keys(&member), (new_key, None));
    }

    #[tokio::test]
    async fn an_absent_member_blocks_the_rotation() {
        let (_temp, dir) = temp_data_dir();
        let mut member = FakeMember::with_peers(&["b"]);
        member.disconnect("b");
        let keys = listed_keys(&member);

        let refusal = rotation(&dir).rotate(&member).await.unwrap_err();
        assert_eq!(refusal.message, "key rotation needs every member; bring back or remove b");
        assert_eq!(listed_keys(&member), keys);
    }

    #[tokio::test]
    async fn a_repair_withdraws_the_key_of_an_interrupted_rotation() {
        let (_temp, dir) = temp_data_dir();
        let rotation = rotation(&dir);
        let member = FakeMember::new();
        rotation.publish_keys(&member, Some(Fingerprint::of_public_key(b"never used"))).await.unwrap();

        rotation.repair(&member).await;
        assert_eq!(listed_keys(&member), (rotation.tls.identity().fingerprint, None));
    }
}
