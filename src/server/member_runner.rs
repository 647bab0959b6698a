//! One run of the node as a cluster member: starts the [`Node`] and the tasks beside it, and shuts them down in order.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result, bail};
use tokio::{sync::watch, time::sleep};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::{
    bootstrap::{ClusterMerge, Inbox, JoinNetwork, RealJoinNetwork, Rediscovery, Registration},
    config_file::ConfigFileSync,
    environment::RealEnvironment,
    hooks::HookQueue,
    key_rotation::KeyRotation,
    lifecycle::{ExitCause, MemberExit, MemberStage},
    local_stats::{LatencyStore, LocalStats},
    phase::{CurrentPhase, Phase},
    role::RoleWatcher,
    settings::{DataDir, NodeRole, Settings},
    upkeep::{AddressPrefetch, Housekeeping, SettingsReconciler},
    vip::{RealVipHost, VipHolder},
    warnings::Warnings,
};
use crate::{
    cluster::{
        Node, NodeConfig, NodeTasks,
        raft::RaftSettings,
        storage::{ClusterBinding, Store},
        transport::{ConnectionPool, Dialer},
    },
    model::Release,
    os::host,
};

/// How long a shutdown waits for the disk. The store is safe without the last writes, as it is after a crash.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);

/// Builds a member and its tasks. They are built anew for each run, and only the handles here carry over to the next.
pub struct MemberRunner {
    pub settings: Arc<Settings>,
    /// Whether the configured cluster secret may have been given to other nodes too.
    pub has_shared_secret: bool,
    pub dir: DataDir,
    pub dialer: Dialer,
    pub environment: Arc<RealEnvironment>,
    pub phase: CurrentPhase,
    pub inbox: Inbox,
    pub warnings: Warnings,
    pub hooks: HookQueue,
    pub key_rotation: Arc<KeyRotation>,
    pub latencies: Arc<LatencyStore>,
    /// The configuration version that `cluster.yaml` shows.
    pub file_version: watch::Sender<u64>,
}

impl MemberStage for MemberRunner {
    async fn run(&self, store: &Store, binding: ClusterBinding, stop: &CancellationToken) -> Result<MemberExit> {
        let stats = LocalStats::new(&self.dir, self.latencies.clone(), self.warnings.clone());
        let (node, tasks) = self.start_node(store, binding, &stats).await?;
        self.phase.set(Phase::Member(node.clone()));

        let vip = RealVipHost::new(&self.settings)
            .map(|host| VipHolder::new(host, self.settings.leader_cooldown, self.warnings.clone()));
        let mut role = RoleWatcher::new(&self.settings, vip, self.hooks.clone());
        let shutdown = async {
            stop.cancelled().await;
            info!("stopping");
            node.prepare_to_stop().await;
        };
        let cause = tokio::select! {
            reason = tasks.run() => ExitCause::Ended(reason),
            () = shutdown => ExitCause::Shutdown,
            cause = self.run_tasks(&node, store) => cause,
            never = stats.run(&*node, &self.environment.disk) => match never {},
            never = role.run(&*node, &self.environment.disk) => match never {},
        };

        // This comes before the node stops, so that it can still tell its successor that the VIP is free.
        role.stop(&*node).await;
        let was_ready = node.is_ready();
        self.phase.set(Phase::Starting);
        let close = async {
            node.stop().await;
            let _ = store.offload(Store::checkpoint).await;
            stats.save(&*node, self.environment.disk.usage().level).await;
        };
        let close_deadline = async {
            stop.cancelled().await;
            sleep(CLOSE_TIMEOUT).await;
        };
        tokio::select! {
            () = close => Ok(MemberExit { cause, was_ready }),
            () = close_deadline => {
                warn!("the disk does not respond; stopping without the last writes");
                Ok(MemberExit { cause: ExitCause::Shutdown, was_ready })
            }
        }
    }
}

impl MemberRunner {
    async fn start_node(
        &self,
        store: &Store,
        binding: ClusterBinding,
        stats: &LocalStats,
    ) -> Result<(Arc<Node>, NodeTasks)> {
        let settings = &self.settings;
        if let Some(listed) = binding.members.get(store.raft_id())
            && listed.node_id != settings.node_id
        {
            bail!(
                "the data in {} is that of node {}, not {}; restore the node id, or use another directory",
                self.dir.path().display(),
                listed.node_id,
                settings.node_id
            );
        }
        let config = NodeConfig {
            node_id: settings.node_id.clone(),
            hostname: host::hostname().into(),
            priority: settings.priority,
            location: settings.location.clone().unwrap_or_default(),
            placement: settings.placement.clone(),
            cooldown: settings.leader_cooldown,
            problem_delay: settings.problem_delay,
            sender_info: settings.sender_info(),
            tuning: RaftSettings {
                heartbeat_timeout: settings.raft_heartbeat,
                snapshot_every: settings.snapshot_every,
            },
            max_concurrent_probes: self.environment.max_probes,
            release: Release::current(),
            auto_finalize: settings.auto_finalize,
            last_saw_leader: stats.saved_last_saw_leader(),
            preempt: settings.preempt,
            is_witness: settings.role == NodeRole::Witness,
        };
        let network =
            ConnectionPool::new(self.dialer.clone(), binding.cluster, store.raft_id(), settings.advertise.clone());
        Node::start(config, store.clone(), binding, Arc::new(network), self.environment.clone())
            .await
            .with_context(|| format!("cannot start from {}", self.dir.store_file().display()))
    }

    /// Runs the tasks that need no shutdown of their own, until the node is to join another cluster.
    async fn run_tasks(&self, node: &Node, store: &Store) -> ExitCause {
        let Self { settings, dir, environment, inbox, warnings, .. } = self;
        let network = RealJoinNetwork::new(self.dialer.clone(), settings);

        let merge = ClusterMerge { network: &network, hints: &inbox.hints, warnings };
        let rediscovery = Rediscovery { network: &network, hints: &inbox.hints, advertise: &settings.advertise };
        let housekeeping = Housekeeping::new(dir.clone(), store.clone());
        let reconciler =
            SettingsReconciler::new(settings, self.has_shared_secret, dir, self.key_rotation.clone(), warnings.clone());
        let file_sync = ConfigFileSync::new(node, dir.cluster_file(), self.file_version.clone(), warnings.clone());
        let registration = async {
            match network.registry() {
                Some(registry) => Registration::new(registry, warnings.clone()).run(node).await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            invitation = inbox.invitations.next() => ExitCause::Invited(invitation),
            invitation = merge.run(node) => ExitCause::Invited(invitation),
            never = rediscovery.run(node) => match never {},
            never = housekeeping.run(node, &environment.disk) => match never {},
            never = reconciler.run(node) => match never {},
            never = AddressPrefetch::new().run(node, &environment.notifier) => match never {},
            never = file_sync.run() => match never {},
            never = registration => match never {},
        }
    }
}
