//! Builds the parts of a member, runs its tasks, and is the handle through which the server uses it.

use std::{convert::Infallible, sync::Arc, time::Duration};

use futures_util::future::join_all;
use jiff::Timestamp;
use tokio::task::JoinSet;

use super::{
    ClusterView, Environment, ExitReason, NodeConfig, Ticker,
    context::{Context, OwnStatus, ReportedStatus},
    delivery::{DeliveryTask, NotificationSender, QuorumNotifier, StallNotifier},
    election_timer::ElectionTimer,
    feature_level,
    heartbeat::{self, HeartbeatTask},
    leader::{LeadershipState, TermRunner, Transfers, probe_nodes},
    local_probes::LocalProbes,
    membership_store::MembershipStore,
    peer_health::SharedPeerHealth,
    peer_requests::PeerRequests,
    push::PushReceiver,
    queries::Queries,
    raft::{Consensus, RaftFailure, Replica},
    result_reporter::ResultReporter,
    shared::Shared,
    staleness::StalenessTracker,
    stalls::{self, StallMonitor},
    storage::{ClusterBinding, Store},
    transport::{Network, Peers},
    writes::Writer,
};
use crate::{
    engine::{
        incidents::IncidentAction,
        membership::{DiskLevel, VipStatus, commits::CommitMonitor, monitoring_gaps::GapTracker},
        state::{ApplyResult, Command, Mutation, Refusal},
    },
    model::{
        Actor, Address, ClusterId, FeatureLevel, ItemKey, JobAddress, JobReport, Location, Manager, Members, NodeId,
        Peer, RaftId, Scope,
    },
    prober::ProbeQueues,
    protocol::{
        incidents::{IncidentSummary, IncidentTarget},
        peer::CallError,
        probe_node::{SyncRequest, SyncResponse},
    },
};

/// A handle to a running member. It holds no logic of its own.
pub struct Node {
    pub raft_id: RaftId,
    pub cluster_id: ClusterId,
    pub replica: Arc<Replica>,
    pub probe_queues: Arc<ProbeQueues>,
    pub queries: Queries,
    pub peer_requests: PeerRequests,
    pub(super) context: Arc<Context>,
    writer: Arc<Writer>,
    pushes: PushReceiver,
    transfers: Arc<Transfers>,
    membership: Arc<MembershipStore>,
    reported: Shared<ReportedStatus>,
}

/// The tasks of a node, each with the state that it owns.
pub struct NodeTasks {
    context: Arc<Context>,
    heartbeats: HeartbeatTask,
    delivery: DeliveryTask,
    terms: TermRunner,
    stall_monitor: StallMonitor,
    stall_notifier: StallNotifier,
    sender: NotificationSender,
    membership: Arc<MembershipStore>,
}

impl Node {
    /// Starts Raft from the store. The node takes part in the cluster only while [`NodeTasks::run`] runs.
    pub async fn start(
        config: NodeConfig,
        store: Store,
        binding: ClusterBinding,
        network: Arc<dyn Network>,
        env: Arc<dyn Environment>,
    ) -> Result<(Arc<Self>, NodeTasks), RaftFailure> {
        let replica = Arc::new(Replica::new(env.random()));
        let peers = Peers::new(network, binding.members.clone());
        let consensus =
            Consensus::start(store.clone(), replica.clone(), peers.clone(), config.tuning, env.random()).await?;

        let ticker = Ticker::start();
        let cluster_id = binding.cluster;
        let binding = Shared::new(binding);
        let reported = Shared::new(ReportedStatus { placement: config.placement.clone(), ..ReportedStatus::default() });
        let gaps = Shared::new(GapTracker::new(config.last_saw_leader));
        let clock_jumps = Shared::default();
        let staleness = Shared::default();
        let commits = Shared::new(CommitMonitor::new(ticker.started));
        let context = Arc::new(Context {
            raft_id: store.raft_id(),
            cluster_id,
            boot_id: env.random(),
            probe_queues: Arc::new(ProbeQueues::new(env.probe_runtimes().len())),
            config,
            env,
            ticker,
            store,
            replica,
            consensus,
            peers,
            peer_health: SharedPeerHealth::default(),
            leadership: LeadershipState::default(),
            own: OwnStatus {
                reported: reported.read_only(),
                binding: binding.read_only(),
                gaps: gaps.read_only(),
                clock_jumps: clock_jumps.read_only(),
                staleness: staleness.read_only(),
                commits: commits.read_only(),
            },
        });

        let writer = Arc::new(Writer::new(context.clone()));
        let sender = NotificationSender::new(context.clone());
        let transfers = Arc::new(Transfers::new(context.clone(), sender.clone()));
        let membership = Arc::new(MembershipStore::new(context.store.clone(), binding));
        let staleness = StalenessTracker { context: context.clone(), staleness };
        let tasks = NodeTasks {
            context: context.clone(),
            heartbeats: HeartbeatTask { context: context.clone(), staleness: staleness.clone(), gaps, clock_jumps },
            delivery: DeliveryTask::new(writer.clone(), sender.clone()),
            terms: TermRunner {
                context: context.clone(),
                writer: writer.clone(),
                sender: sender.clone(),
                transfers: transfers.clone(),
            },
            stall_monitor: StallMonitor::new(commits.clone()),
            stall_notifier: StallNotifier::new(context.config.problem_delay, commits),
            sender: sender.clone(),
            membership: membership.clone(),
        };
        let node = Self {
            raft_id: context.raft_id,
            cluster_id,
            replica: context.replica.clone(),
            probe_queues: context.probe_queues.clone(),
            queries: Queries::new(staleness),
            peer_requests: PeerRequests {
                context: context.clone(),
                writer: writer.clone(),
                sender,
                transfers: transfers.clone(),
            },
            context,
            writer,
            pushes: PushReceiver::default(),
            transfers,
            membership,
            reported,
        };
        Ok((Arc::new(node), tasks))
    }

    /// Announces the shutdown to the peers, and transfers leadership if possible. The node stays a member.
    pub async fn prepare_to_stop(&self) {
        self.reported.update(|status| status.is_stopping = true);
        self.transfers.before_shutdown().await;
    }

    /// Stops Raft, and flushes its log.
    pub async fn stop(&self) {
        self.context.consensus.stop().await;
    }

    /// A snapshot of the members and their health.
    pub fn view(&self) -> ClusterView {
        self.context.view()
    }

    pub fn ticker(&self) -> Ticker {
        self.context.ticker
    }

    /// The newest member list that this node knows.
    pub fn members(&self) -> Arc<Members> {
        self.context.peers.members()
    }

    /// This node while it may act as the leader, or else the leader that it follows.
    pub fn leader(&self) -> Option<RaftId> {
        self.context.leader()
    }

    /// The term, if this node may act as the leader now.
    pub fn leader_term(&self) -> Option<u64> {
        self.context.leader_term()
    }

    pub fn leadership(&self) -> &LeadershipState {
        &self.context.leadership
    }

    /// The cluster's feature level, as far as this node has applied the log.
    pub fn level(&self) -> FeatureLevel {
        self.context.level()
    }

    /// How long a write to this node's disk takes, or has taken so far.
    pub fn write_time(&self) -> Duration {
        self.context.store.timer().write_time()
    }

    /// Raft's current term.
    pub fn term(&self) -> u64 {
        self.context.consensus.term()
    }

    pub fn is_stopping(&self) -> bool {
        self.reported.read(|status| status.is_stopping)
    }

    /// When this node last saw a leader that could commit.
    pub fn last_saw_leader(&self) -> Option<Timestamp> {
        self.context.own.gaps.read(|gaps| gaps.leader_seen_at)
    }

    /// Whether this node has been a voter with the whole log at any time since it started.
    pub fn is_ready(&self) -> bool {
        self.membership.is_ready()
    }

    /// Commits a change of the configuration. On success it is on the disks of a majority.
    pub async fn mutate(&self, mutation: Mutation, manager: Option<Manager>) -> ApplyResult {
        self.writer.mutate(mutation, manager, None).await
    }

    /// Like [`Self::mutate`], in the name of a user.
    pub async fn mutate_as(&self, mutation: Mutation, by: Actor) -> ApplyResult {
        self.writer.mutate(mutation, None, Some(by)).await
    }

    /// Commits a job's report to the checks that `address` names.
    pub async fn record_push(&self, address: JobAddress<'_>, report: JobReport) -> Result<(), Refusal> {
        self.pushes.record(&self.writer, address, report, self.is_ready()).await
    }

    /// Commits the command that `command` makes for a check. It is refused if the feature level is too low for it.
    pub async fn commit_about_check(
        &self,
        reference: &str,
        command: impl FnOnce(ItemKey) -> Command,
    ) -> Result<(), Refusal> {
        let (key, _) = self.context.replica.read().config.checks.require(reference)?;
        let command = command(key);
        if command.level() > self.level() {
            return Err(Refusal::invalid(format!("this needs feature level {}", command.level())));
        }
        self.writer.submit(command).await.map(drop)
    }

    /// Handles a probe node's call. `location` must come from its credential.
    pub async fn sync_probe_node(&self, location: Location, request: SyncRequest) -> Result<SyncResponse, Refusal> {
        probe_nodes::forward(&self.context, location, request).await
    }

    /// Asks the leader to step down. Returns its successor.
    pub async fn step_down(&self, to: Option<NodeId>) -> Result<NodeId, Refusal> {
        self.transfers.step_down(to).await
    }

    /// Raises the feature level to the highest that this node supports, and returns it.
    pub async fn finalize_upgrade(&self) -> Result<FeatureLevel, Refusal> {
        feature_level::finalize(&self.writer).await
    }

    /// Acknowledges incidents, takes that back, or adds a note. Returns the incidents as they are afterwards.
    pub async fn act_on_incidents(
        &self,
        target: &IncidentTarget,
        action: IncidentAction,
        by: Actor,
        scope: &Scope,
    ) -> Result<Vec<IncidentSummary>, Refusal> {
        super::incidents::act(&self.writer, target, action, by, scope).await
    }

    /// Sets the zone that this node's heartbeats report.
    pub fn set_zone(&self, zone: String) {
        self.reported.update(|status| status.placement.zone = Some(zone));
    }

    /// Changes what this node's heartbeats report about the VIP.
    pub fn update_vip_status(&self, update: impl FnOnce(&mut VipStatus)) {
        self.reported.update(|status| update(&mut status.vip));
    }

    /// The configured address that this node last announced to the cluster.
    pub fn announced_address(&self) -> Address {
        self.context.own.binding.read(|binding| binding.advertise.clone())
    }

    pub async fn set_announced_address(&self, address: Address) {
        self.membership.update(|binding| binding.advertise = address).await;
    }

    /// Adopts a member list, if it is newer than the known one.
    pub fn learn_members(&self, members: &Arc<Members>) {
        self.context.peers.update_members(members);
    }

    /// The peers that cannot be reached, and the addresses of those that can.
    pub fn peer_reachability(&self) -> (Vec<Peer>, Vec<Address>) {
        let view = self.view();
        let others = view.members.all().filter(|peer| peer.raft_id != self.raft_id).cloned();
        let (unreachable, reachable): (Vec<Peer>, Vec<Peer>) =
            others.partition(|peer| view.peers.failures.contains_key(&peer.raft_id));
        (unreachable, reachable.iter().map(|peer| self.context.peers.address_of(peer)).collect())
    }

    /// Calls `peer` from now on at the first of `addresses` where it responds with its key.
    pub async fn find_peer(&self, peer: &Peer, addresses: &[Address]) {
        heartbeat::find_peer(&self.context, peer, addresses).await;
    }

    /// Pings every peer. Each result is the round-trip time, and how many milliseconds the peer's clock is ahead.
    pub async fn ping_peers(&self, timeout: Duration) -> Vec<(Peer, Result<(Duration, i64), CallError>)> {
        let mut peers = self.members().peers.clone();
        peers.retain(|peer| peer.raft_id != self.raft_id);
        let results = join_all(peers.iter().map(|peer| heartbeat::ping(&self.context, peer.raft_id, timeout))).await;
        peers.into_iter().zip(results).collect()
    }
}

impl NodeTasks {
    /// Runs the tasks until the node must stop. Dropping the future stops them too; [`Node::stop`] stops Raft.
    pub async fn run(self) -> ExitReason {
        let context = self.context;
        let mut tasks = JoinSet::new();
        tasks.spawn(never_exits(self.heartbeats.run()));
        if !context.config.is_witness {
            tasks.spawn(never_exits(ResultReporter { context: context.clone() }.run()));
        }
        tasks.spawn(never_exits(self.delivery.run()));
        tasks.spawn(never_exits(self.terms.run()));
        let quorum_notifier = QuorumNotifier::new(context.config.problem_delay);
        tasks.spawn(never_exits(quorum_notifier.run(context.clone(), self.sender.clone())));
        tasks.spawn(never_exits(stalls::test_disk(context.store.clone(), context.ticker)));
        tasks.spawn(never_exits(self.stall_monitor.run(context.clone())));
        tasks.spawn(never_exits(self.stall_notifier.run(context.clone(), self.sender)));
        tasks.spawn(never_exits(ElectionTimer::new(context.clone()).run()));
        tasks.spawn(never_exits(erase_replaced_credentials(context.clone())));
        tasks.spawn(self.membership.run(context.clone()));
        let runtimes = context.env.probe_runtimes();
        for (shard, runtime) in runtimes.iter().enumerate() {
            tasks.spawn_on(never_exits(LocalProbes::new(context.clone(), shard, runtimes.len()).run()), runtime);
        }
        let first_exit = tasks.join_next().await.expect("there are tasks");
        first_exit.unwrap_or_else(|panic| ExitReason::Failed(panic.to_string()))
    }
}

async fn never_exits(task: impl Future<Output = Infallible>) -> ExitReason {
    match task.await {}
}

async fn erase_replaced_credentials(context: Arc<Context>) -> Infallible {
    let has_space = || context.env.disk_level() == DiskLevel::Ample;
    context.consensus.erase_replaced_credentials(&context.replica, has_space).await
}
