//! The handles that all tasks of a node share.

use std::{sync::Arc, time::Duration};

use jiff::Timestamp;

use super::{
    Environment, NodeConfig, Ticker,
    leader::{Leader, LeadershipState},
    peer_health::SharedPeerHealth,
    raft::{CommitUnknown, Consensus, Replica},
    shared::ReadOnly,
    storage::{ClusterBinding, Store},
    transport::Peers,
    view::ClusterView,
};
use crate::{
    engine::{
        membership::{
            DiskLevel, Heartbeat, VipStatus, clocks::JumpDetector, commits::CommitMonitor, monitoring_gaps::GapTracker,
            placement::Placement, staleness::Staleness,
        },
        state::{ApplyResult, Command, Proposal},
    },
    model::{ClusterId, FeatureLevel, RaftId},
    os::clock,
    prober::ProbeQueues,
};

/// How long a proposal may take to commit on fast disks.
pub const COMMIT_TIMEOUT: Duration = Duration::from_secs(5);
/// How often a wait for the next leader looks again, if Raft signals no change.
const LEADER_POLL_INTERVAL: Duration = Duration::from_millis(100);

/// A task's access to Raft, the peers and the replica, and the source of its [`ClusterView`]s.
pub struct Context {
    pub raft_id: RaftId,
    pub cluster_id: ClusterId,
    /// A random number that differs for each start of the node.
    pub boot_id: u64,
    pub config: NodeConfig,
    pub env: Arc<dyn Environment>,
    pub ticker: Ticker,
    pub store: Store,
    pub replica: Arc<Replica>,
    pub consensus: Consensus,
    pub peers: Peers,
    pub peer_health: SharedPeerHealth,
    pub probe_queues: Arc<ProbeQueues>,
    pub leadership: LeadershipState,
    pub own: OwnStatus,
}

/// Read-only access to the state that tasks keep about this node. Only the named owner can change each part.
pub struct OwnStatus {
    /// Owned by the `Node`.
    pub reported: ReadOnly<ReportedStatus>,
    /// Owned by the `MembershipStore`.
    pub binding: ReadOnly<ClusterBinding>,
    /// Owned by the `HeartbeatTask`.
    pub gaps: ReadOnly<GapTracker>,
    /// Owned by the `HeartbeatTask`.
    pub clock_jumps: ReadOnly<JumpDetector>,
    /// Owned by the `StalenessTracker`.
    pub staleness: ReadOnly<Staleness>,
    /// Owned by the `StallMonitor`.
    pub commits: ReadOnly<CommitMonitor>,
}

/// What the server around the node reports to it, and its heartbeats pass on.
#[derive(Debug, Clone, Default)]
pub struct ReportedStatus {
    pub is_stopping: bool,
    pub placement: Placement,
    pub vip: VipStatus,
}

impl Context {
    /// Takes a snapshot of the cluster. It takes its locks one at a time, and never the replica's.
    pub fn view(&self) -> ClusterView {
        let now = clock::now();
        let raft = self.consensus.status();
        let mut view = ClusterView {
            now,
            uptime: now - self.ticker.started,
            raft_id: self.raft_id,
            node_id: self.config.node_id.clone(),
            members: self.peers.members(),
            leader: self.leader(),
            own: self.own_heartbeat(raft.term),
            raft,
            peers: self.peer_health.snapshot(),
            stall: self.own.commits.read(|commits| commits.stall().cloned()),
            is_disk_stalled: self.store.timer().is_stalled(),
        };
        view.own.reaches_majority = view.reaches_majority();
        view
    }

    /// This node's heartbeat, except for `reaches_majority`, which needs the rest of the view.
    fn own_heartbeat(&self, term: u64) -> Heartbeat {
        let now = clock::now();
        let reported = self.own.reported.read(ReportedStatus::clone);
        Heartbeat {
            boot_id: self.boot_id,
            hostname: Some(self.config.hostname.clone()),
            priority: self.config.priority,
            location: self.config.location.clone(),
            witness: self.config.is_witness,
            release: self.config.release.clone(),
            placement: reported.placement,
            stopping: reported.is_stopping,
            vip: reported.vip,
            reaches_majority: false,
            overloaded: self.probe_queues.is_overloaded(now),
            behind_schedule: !self.probe_queues.is_on_schedule(now),
            fails_canaries: self.probe_queues.fails_all_canaries(),
            disk: if self.store.is_full() { DiskLevel::Full } else { self.env.disk_level() },
            write_ms: self.store.timer().write_time().as_millis() as u64,
            clock: self.env.wall_clock(),
            members_version: self.own.binding.read(|binding| binding.members.version),
            gap: self.own.gaps.read(|gaps| gaps.latest_gap),
            commits: Some(self.own.commits.read(|commits| commits.report(now))),
            unconfirmed: !self.own.staleness.read(|staleness| staleness.is_caught_up_leader(term, now)),
        }
    }

    /// This node's state as the leader, if it may act as the leader now: it holds the lease, and has not resigned.
    pub fn acting_leader(&self) -> Option<Arc<Leader>> {
        let leader = self.leadership.current()?;
        if leader.has_resigned() || self.consensus.leased_term() != Some(leader.term) {
            return None;
        }
        Some(leader)
    }

    /// The term, if this node may act as the leader now.
    pub fn leader_term(&self) -> Option<u64> {
        self.acting_leader().map(|leader| leader.term)
    }

    /// This node while it may act as the leader, or else the leader that it follows.
    pub fn leader(&self) -> Option<RaftId> {
        if self.consensus.is_leader() {
            return self.acting_leader().map(|_| self.raft_id);
        }
        self.consensus.followed_leader()
    }

    /// The wall-clock time that most members agree on.
    pub fn cluster_time(&self) -> Timestamp {
        self.peer_health.snapshot().cluster_time(&self.peers.members(), self.env.wall_clock(), clock::now())
    }

    /// The cluster's feature level, as far as this node has applied the log.
    pub fn level(&self) -> FeatureLevel {
        self.replica.read().level
    }

    /// Appends a command to the log, with the cluster's time, and waits for it to be applied. Only for the leader.
    pub async fn propose(&self, command: Command) -> Result<ApplyResult, CommitUnknown> {
        self.consensus.propose(Proposal { at: self.cluster_time(), command }, COMMIT_TIMEOUT).await
    }

    /// Runs `work`, or gives up on it when a new leader is known. A dead leader never answers, so this saves a timeout.
    pub async fn until_next_leader<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let term = self.consensus.term();
        let next_leader = async {
            while self.consensus.term() == term || self.leader().is_none() {
                self.consensus.next_change(LEADER_POLL_INTERVAL).await;
            }
        };
        tokio::select! {
            biased;
            result = work => Some(result),
            () = next_leader => None,
        }
    }
}
