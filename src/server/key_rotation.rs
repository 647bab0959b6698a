//! Changing this node's key while it runs: the new key is trusted everywhere before it is used anywhere.

use super::{Daemon, admission::settles};
use crate::{
    cluster::{Node, identity::Identity},
    engine::state::{ApplyResult, Mutation, Refusal},
    model::{Fingerprint, text::comma_list},
    os::files::FileError,
};

impl Daemon {
    pub(super) async fn rotate_key(&self) -> Result<Fingerprint, Refusal> {
        let (node, _one_at_a_time) = (self.node().await?, self.rotating.lock().await);
        // A member that slept through the change might find nobody left that it trusts.
        let absent = |names| {
            Refusal::unavailable(format!("rotating needs every member; bring back or remove {}", comma_list(names)))
        };
        let silent: Vec<String> = node.peers_behind_version(0);
        if !silent.is_empty() {
            return Err(absent(silent));
        }
        let (keys, next) = (self.dir.keys_dir(), Identity::generate(&self.settings.node_id));
        let unwritable = |why: FileError| Refusal::unavailable(why.to_string());

        self.announce_keys(&node, Some(next.fingerprint.clone())).await?;
        let version = node.members().version;
        if !settles(|| node.peers_behind_version(version).is_empty()).await {
            return Err(absent(node.peers_behind_version(version)));
        }
        // From here on the new key is this node's, in memory and at the next start, whichever later write fails.
        next.save_as_next(&keys).map_err(unwritable)?;
        self.dialer.tls.switch_to(next.clone());
        next.save(&keys).and_then(|()| Identity::discard_next(&keys)).map_err(unwritable)?;
        self.announce_keys(&node, None).await?;
        Ok(next.fingerprint)
    }

    /// After a rotation that was cut off, makes the key that this node holds the only one that it is known by.
    pub(super) async fn settle_keys(&self, node: &Node) {
        let Ok(_not_rotating) = self.rotating.try_lock() else { return };
        let (roster, held) = (node.members(), self.dialer.tls.identity().fingerprint);
        if roster.get(node.raft_id).is_some_and(|me| me.next_fingerprint.is_some() || me.fingerprint != held) {
            let _ = self.announce_keys(node, None).await;
        }
    }

    async fn announce_keys(&self, node: &Node, next: Option<Fingerprint>) -> ApplyResult {
        let Identity { fingerprint, cert_pem, .. } = self.dialer.tls.identity();
        node.mutate(Mutation::SetKeys { peer: node.raft_id, fingerprint, cert_pem, next }, None).await
    }
}
