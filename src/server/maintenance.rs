//! A member's housekeeping: its files and disk, what the cluster knows of it, and the last addresses of the channels.

use std::{collections::BTreeMap, convert::Infallible, time::Duration};

use futures_util::{StreamExt, stream};
use tokio::time::sleep;
use tracing::{info, warn};

use super::{Daemon, settings::SettingsLayer};
use crate::{
    cluster::{
        Environment, Node,
        identity::trust,
        storage::{Store, run_blocking},
    },
    engine::{
        membership::DiskLevel,
        state::{Diff, Mutation, PeerChange, State},
    },
    model::{NodeId, Peer, Secret},
    os::clock,
};

const CHORES_EVERY: Duration = Duration::from_millis(500);
const RELEARN_EVERY: Duration = Duration::from_secs(300);
const STALE_SECRET: &str = "the configured secret is not the cluster's, so this node could not rejoin after losing its \
    disk; set QUPTIME_CLUSTER_SECRET to what `qu cluster secret show` prints";

impl Daemon {
    /// Those that write to the cluster may wait for long, so they have a loop of their own.
    pub(super) async fn do_chores(&self, node: &Node, store: &Store) -> Infallible {
        let local = async {
            let (mut trusted_version, mut disk, mut were_live) = (0, DiskLevel::Ample, BTreeMap::new());
            loop {
                let roster = node.members();
                if roster.version != trusted_version {
                    let (path, me, version) = (self.dir.trust_file(), node.raft_id, roster.version);
                    trusted_version =
                        run_blocking(move || trust::write(&path, &roster, me)).await.map_or(0, |()| version);
                }
                disk = self.watch_disk(store, disk).await;
                were_live = log_liveness(node, were_live);
                sleep(node.until_tick(CHORES_EVERY)).await;
            }
        };
        let shared = async {
            self.take_shared_secret(node).await;
            loop {
                if node.is_ready() {
                    self.settle_keys(node).await;
                    self.notice("secret", self.shared_secret_unknown_to(node).map(|_| STALE_SECRET.into()));
                }
                self.announce_address(node).await;
                sleep(node.until_tick(CHORES_EVERY)).await;
            }
        };
        let channels = async {
            let mut known = (0, clock::now());
            loop {
                let (version, now) = (node.replica.read().config.version, clock::now());
                if now >= known.1 || node.replica.read().config.alerts_changed_since(known.0) {
                    let alerts = stream::iter(node.replica.read().config.alerts.items());
                    alerts.for_each_concurrent(8, |alert| self.host.notifier.clone().prefetch_addresses(alert)).await;
                    known.1 = now + RELEARN_EVERY;
                }
                known.0 = version;
                sleep(node.until_tick(CHORES_EVERY)).await;
            }
        };
        tokio::select! {
            never = channels => never,
            never = local => never,
            never = shared => never,
        }
    }

    async fn watch_disk(&self, store: &Store, before: DiskLevel) -> DiskLevel {
        let level = self.host.disk_level();
        match level.warning() {
            _ if level == before => {}
            Some(warning) => warn!("the disk of {} {warning}", self.dir.path().display()),
            None => info!("the disk has room again"),
        }
        // The reserve is only ever used up by writes.
        if level == DiskLevel::Ample && store.take_has_written() {
            let _ = store.offload(Store::top_up_reserve).await;
        }
        level
    }

    /// Follows a change of the configured address, and so leaves alone one that `qu node edit` made.
    async fn announce_address(&self, node: &Node) {
        let (roster, to) = (node.members(), self.settings.advertise.clone());
        let Some(Peer { node_id, advertise, .. }) =
            roster.get(node.raft_id).filter(|_| node.announced_address() != to).cloned()
        else {
            return;
        };
        let diff = Diff {
            peers: vec![PeerChange::Move { node: node_id, from: advertise, to: to.clone() }],
            ..Diff::default()
        };
        let moved = node.mutate(Mutation::ReplaceConfig { base_version: 0, diff }, None).await;
        self.notice(
            "address",
            moved.as_ref().err().map(|why| format!("the cluster does not know this node as {to} yet: {why}")),
        );
        match moved {
            Ok(_) => node.set_announced_address(to).await,
            Err(_) => sleep(CHORES_EVERY * 6).await,
        }
    }

    /// A lone node that is restarted with a secret is being prepared for company, so it takes that secret. One that has
    /// been rotated since the node was set up is kept, unless the node is unused.
    async fn take_shared_secret(&self, node: &Node) {
        let first = SettingsLayer::read(&self.dir.node_file()).ok().flatten().and_then(|file| file.cluster_secret);
        let may_change = |state: &State| {
            state.config.is_pristine() || state.config.is_single_node() && first.as_ref() == Some(&state.secret)
        };
        if let Some(secret) = self.shared_secret_unknown_to(node).filter(|_| may_change(&node.replica.read())) {
            let _ = node.mutate(Mutation::SetClusterSecret(secret.clone()), None).await;
        }
    }

    fn shared_secret_unknown_to(&self, node: &Node) -> Option<&Secret> {
        let is_shared = self.has_shared_secret || self.settings.join.is_some();
        self.settings.cluster_secret.as_ref().filter(|secret| is_shared && **secret != node.replica.read().secret)
    }
}

fn log_liveness(node: &Node, before: BTreeMap<NodeId, bool>) -> BTreeMap<NodeId, bool> {
    let (roster, live) = (node.members(), node.live_members());
    let now: BTreeMap<NodeId, bool> =
        roster.peers.iter().map(|peer| (peer.node_id.clone(), live.contains(&peer.raft_id))).collect();
    for (peer, is_live) in
        now.iter().filter(|(peer, is_live)| before.get(*peer).is_some_and(|was_live| was_live != *is_live))
    {
        if *is_live { info!("peer {peer} is live") } else { warn!("peer {peer} has gone silent") }
    }
    now
}
