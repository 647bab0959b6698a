//! Local upkeep: keeps `trust.yaml` and the store's disk reserve current, and logs changes of the disk and the peers.

use std::{collections::BTreeMap, convert::Infallible};

use tokio::time::sleep;
use tracing::{info, warn};

use super::MAINTENANCE_INTERVAL;
use crate::{
    cluster::{
        identity::trust,
        storage::{DiskMonitor, Store},
    },
    engine::membership::DiskLevel,
    model::NodeId,
    os::threads::run_blocking,
    server::{local_member::PeerView, settings::DataDir},
};

/// The task for upkeep that needs no other node.
pub struct Housekeeping {
    dir: DataDir,
    store: Store,
    /// The version of the member list in `trust.yaml`, or 0 if the file must be written.
    trust_version: u64,
    disk_level: DiskLevel,
    /// Whether each member was live at the last poll.
    liveness: BTreeMap<NodeId, bool>,
}

impl Housekeeping {
    pub fn new(dir: DataDir, store: Store) -> Self {
        Self { dir, store, trust_version: 0, disk_level: DiskLevel::Ample, liveness: BTreeMap::new() }
    }

    pub async fn run(mut self, member: &impl PeerView, disk: &DiskMonitor) -> Infallible {
        loop {
            self.update_trust_file(member).await;
            self.update_disk(disk.usage().level).await;
            for (peer, is_live) in self.liveness_changes(member) {
                if is_live {
                    info!(%peer, "peer is live");
                } else {
                    warn!(%peer, "peer stopped responding");
                }
            }
            sleep(member.until_tick(MAINTENANCE_INTERVAL)).await;
        }
    }

    async fn update_trust_file(&mut self, member: &impl PeerView) {
        let members = member.members();
        let version = members.version;
        if version == self.trust_version {
            return;
        }
        let path = self.dir.trust_file();
        let raft_id = member.raft_id();
        let written = run_blocking(move || trust::write(&path, &members, raft_id)).await;
        self.trust_version = if written.is_ok() { version } else { 0 };
    }

    async fn update_disk(&mut self, level: DiskLevel) {
        if level != self.disk_level {
            match level.warning() {
                Some(problem) => warn!(dir = %self.dir.path().display(), problem, "low disk space"),
                None => info!("the disk has enough free space again"),
            }
            self.disk_level = level;
        }
        // Only writes use up the reserve.
        if level == DiskLevel::Ample && self.store.take_has_written() {
            let _ = self.store.offload(Store::top_up_reserve).await;
        }
    }

    /// The members whose liveness has changed since the last call, and whether each is live now.
    fn liveness_changes(&mut self, member: &impl PeerView) -> Vec<(NodeId, bool)> {
        let members = member.members();
        let live = member.live_members();
        let current = members.peers.iter().map(|peer| (peer.node_id.clone(), live.contains(&peer.raft_id))).collect();
        let previous = std::mem::replace(&mut self.liveness, current);
        self.liveness
            .iter()
            .filter(|(peer, is_live)| previous.get(*peer).is_some_and(|was_live| was_live != *is_live))
            .map(|(peer, is_live)| (peer.clone(), *is_live))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        fixtures::node,
        model::RaftId,
        server::fixtures::{FakeMember, temp_data_dir},
    };

    #[tokio::test]
    async fn the_trust_file_is_retried_until_it_is_written_and_lists_only_the_peers() {
        let (temp, dir) = temp_data_dir();
        let mut housekeeping = Housekeeping::new(dir.clone(), Store::in_memory(RaftId(1)));
        let member = FakeMember::with_peers(&["b"]);
        std::fs::remove_dir(temp.path()).unwrap();
        housekeeping.update_trust_file(&member).await;

        std::fs::create_dir(temp.path()).unwrap();
        housekeeping.update_trust_file(&member).await;
        let trusted: Vec<_> = trust::read(&dir.trust_file()).unwrap().into_iter().map(|peer| peer.node_id).collect();
        assert_eq!(trusted, [node("b")]);
    }

    #[test]
    fn only_a_change_of_liveness_is_reported() {
        let (_temp, dir) = temp_data_dir();
        let mut housekeeping = Housekeeping::new(dir, Store::in_memory(RaftId(1)));
        let mut member = FakeMember::with_peers(&["b", "c"]);
        assert_eq!(housekeeping.liveness_changes(&member), []);

        member.disconnect("c");
        assert_eq!(housekeeping.liveness_changes(&member), [(node("c"), false)]);
        assert_eq!(housekeeping.liveness_changes(&member), []);
    }
}
