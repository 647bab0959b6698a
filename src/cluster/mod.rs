//! One member of a cluster: the tasks that feed the pure decisions and carry out their effects.
//!
//! It touches the outside only through [`Environment`], [`Network`] and the store, so the simulation runs this very code.
//!
//! | Task | Runs on | Does |
//! |---|---|---|
//! | `heartbeat` | every node | tells peers that it is alive, and learns who else is |
//! | `steward` | every node | keeps the roster on disk, and starts elections promptly |
//! | `prober` | every node | runs the probes that are due, and sends the results to the master |
//! | `office` | the leader | becomes master, runs `judge` and `seating`, and hands over |
//! | `courier` | the master | delivers the outbox |
//! | `clerk` | the master | commits what follows from the time: delays, reminders and silences |
//! | `worries`, `deadman` | the master | say when qu itself is in trouble |
//! | `stalls`, `direct` | every node | notice that nothing can be committed, and say so without the log |

mod clocks;
mod delivery;
mod direct_notifications;
mod election_timer;
mod heartbeat;
pub mod identity;
mod leader;
mod local_probes;
mod peer_requests;
mod probe_nodes;
mod push;
mod queries;
pub mod raft;
#[cfg(test)]
mod simulation;
mod stalls;
pub mod storage;
pub mod transport;
mod upgrade;
mod writes;

use std::{
    collections::{BTreeMap, BTreeSet},
    convert::Infallible,
    sync::{Arc, atomic::AtomicBool},
    time::{Duration, Instant},
};

use futures_util::future::BoxFuture;
use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::{runtime::Handle, sync::RwLock, task::JoinSet};

use self::{
    delivery::Route,
    heartbeat::Neighbours,
    leader::{Office, evaluator::Bench},
    push::Tokens,
    raft::{Consensus, RaftFailure, RaftSettings, Replica},
    storage::{ClusterBinding, Store},
    transport::{Network, Peers},
};
use crate::{
    engine::{
        membership::{DiskLevel, VipStatus, commits::CommitMonitor, monitoring_gaps::GapTracker, placement::Placement},
        outbox::SendResult,
    },
    model::{Alert, Check, ClusterId, ItemKey, Location, Members, NodeId, OperatorHealth, RaftId, Release, SenderInfo},
    notify::Message,
    os::clock,
    prober::{ProbeQueues, Runner, Signalled},
};

/// Chores wake at multiples of these, and so together.
pub const TICK: Duration = Duration::from_millis(250);
pub const SLOW_TICK: Duration = Duration::from_secs(1);

/// A listing reads this many checks at a time, so that heartbeats and the log get their turns in between.
const CHECKS_PER_READ: usize = 2000;

/// Everything outside the cluster.
pub trait Environment: Send + Sync {
    fn wall_clock(&self) -> Timestamp;
    fn random(&self) -> u64;
    fn disk_level(&self) -> DiskLevel;
    /// What the Kubernetes operator beside this node last said, and when.
    fn operator_report(&self) -> Option<(Instant, OperatorHealth)> {
        None
    }
    /// The runtimes that share the probing among them.
    fn probe_runtimes(&self) -> Vec<Handle>;
    fn prepare_probe(&self, check: Arc<Check>) -> Runner;
    fn send(&self, alert: Arc<Alert>, letter: Message) -> BoxFuture<'static, SendResult>;
}

#[derive(Debug, Clone)]
pub struct NodeConfig {
    pub node_id: NodeId,
    pub priority: i32,
    pub location: Location,
    pub placement: Placement,
    pub cooldown: Duration,
    pub preempt: bool,
    pub is_witness: bool,
    /// How long qu's own trouble must last before it is told.
    pub problem_delay: Duration,
    pub template_context: SenderInfo,
    pub tuning: RaftSettings,
    pub max_concurrent_probes: usize,
    pub release: Release,
    /// How long every member must support a higher feature level before it is raised. `None` leaves that to a person.
    pub auto_finalize: Option<Duration>,
    /// When this node last saw a master, before it was started.
    pub last_saw_leader: Option<Timestamp>,
}

/// Why a node stopped running.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum ExitReason {
    /// It is no longer a member, and its store says so.
    Retired(String),
    /// The same, because a survivor has recovered the cluster without it.
    Superseded(String),
    /// Starting it again from its store will mend it.
    Stuck(String),
    Failed(String),
}

pub struct Node {
    pub raft_id: RaftId,
    pub cluster_id: ClusterId,
    pub replica: Arc<Replica>,
    config: NodeConfig,
    env: Arc<dyn Environment>,
    store: Store,
    peers: Peers,
    consensus: Consensus,
    boot_id: u64,
    started: Instant,
    is_ready: AtomicBool,
    is_stopping: AtomicBool,
    /// As it is in the store.
    affiliation: Mutex<ClusterBinding>,
    /// Held from reading it to having written it, so that no change undoes another.
    storing_affiliation: tokio::sync::Mutex<()>,
    neighbours: Mutex<Neighbours>,
    office: Mutex<Office>,
    commits: Mutex<CommitMonitor>,
    /// Held for the length of a handover, so that there is one at a time.
    handing_over: tokio::sync::Mutex<()>,
    /// Held while a change of members is judged and committed, so that two cannot each pass and together lose quorum.
    changing_members: tokio::sync::Mutex<()>,
    /// Each send holds it for reading, so a handover waits for them by taking it for writing.
    sending: Arc<RwLock<()>>,
    routes: Mutex<BTreeMap<ItemKey, Route>>,
    deadman_failures: Mutex<BTreeMap<ItemKey, String>>,
    bench: Signalled<Option<Bench>>,
    pub probe_queues: Arc<ProbeQueues>,
    pub watch: Mutex<GapTracker>,
    pub floating: Mutex<VipStatus>,
    tokens: Mutex<Tokens>,
    /// Those that cover any check, as of a version of the configuration.
    matched_silences: Mutex<(u64, BTreeSet<ItemKey>)>,
    placement: Mutex<Placement>,
}

impl Node {
    pub async fn start(
        profile: NodeConfig,
        store: Store,
        affiliation: ClusterBinding,
        network: Arc<dyn Network>,
        world: Arc<dyn Environment>,
    ) -> Result<Arc<Self>, RaftFailure> {
        let (replica, peers) =
            (Arc::new(Replica::new(world.random())), Peers::new(network, affiliation.members.clone()));
        let consensus =
            Consensus::start(store.clone(), replica.clone(), peers.clone(), profile.tuning, world.random()).await?;
        Ok(Arc::new(Self {
            raft_id: store.raft_id(),
            cluster_id: affiliation.cluster,
            boot_id: world.random(),
            started: clock::now(),
            affiliation: Mutex::new(affiliation),
            commits: Mutex::new(CommitMonitor::new(clock::now())),
            placement: Mutex::new(profile.placement.clone()),
            probe_queues: Arc::new(ProbeQueues::new(world.probe_runtimes().len())),
            watch: Mutex::new(GapTracker::new(profile.last_saw_leader)),
            replica,
            config: profile,
            env: world,
            store,
            peers,
            consensus,
            is_ready: Default::default(),
            is_stopping: Default::default(),
            neighbours: Default::default(),
            office: Default::default(),
            handing_over: Default::default(),
            changing_members: Default::default(),
            sending: Default::default(),
            routes: Default::default(),
            deadman_failures: Default::default(),
            bench: Default::default(),
            tokens: Default::default(),
            matched_silences: Default::default(),
            storing_affiliation: Default::default(),
            floating: Default::default(),
        }))
    }

    /// Dropping the future stops the tasks; [`Node::stop`] stops Raft.
    pub async fn run(self: Arc<Self>) -> ExitReason {
        let mut tasks = JoinSet::new();
        let mut spawn = |task: BoxFuture<'static, Infallible>| drop(tasks.spawn(async { match task.await {} }));
        spawn(Box::pin(self.clone().send_heartbeats()));
        if !self.config.is_witness {
            spawn(Box::pin(self.clone().report_findings()));
        }
        spawn(Box::pin(self.clone().deliver_outbox()));
        spawn(Box::pin(self.clone().seek_office()));
        spawn(Box::pin(self.clone().tell_of_lost_quorum()));
        spawn(Box::pin(self.clone().test_disk()));
        spawn(Box::pin(self.clone().monitor_commits()));
        spawn(Box::pin(self.clone().notify_of_stalls()));
        spawn(Box::pin(self.clone().keep_raft_moving()));
        let node = self.clone();
        spawn(Box::pin(async move {
            node.consensus.erase_replaced_credentials(&node.replica, || node.env.disk_level() == DiskLevel::Ample).await
        }));
        tasks.spawn(self.clone().keep_house());
        let lanes = self.env.probe_runtimes();
        for (lane, runtime) in lanes.iter().enumerate() {
            let probing = self.clone().run_probes(lane, lanes.len());
            tasks.spawn_on(async { match probing.await {} }, runtime);
        }
        let ended = tasks.join_next().await.expect("there are tasks");
        ended.unwrap_or_else(|panic| ExitReason::Failed(panic.to_string()))
    }

    pub async fn stop(&self) {
        self.consensus.stop().await;
    }

    /// The newest that this node has heard of.
    pub fn members(&self) -> Arc<Members> {
        self.peers.members()
    }

    pub fn set_zone(&self, zone: String) {
        self.placement.lock().zone = Some(zone);
    }

    pub fn is_voter(&self, id: RaftId) -> bool {
        self.consensus.status().membership.voters.contains(&id)
    }

    pub fn uptime(&self) -> Duration {
        clock::now() - self.started
    }

    /// Until the next multiple of `period` since the start. Chores that wait so wake together, which costs far less.
    pub fn until_tick(&self, period: Duration) -> Duration {
        period - Duration::from_nanos_u128(self.uptime().as_nanos() % period.as_nanos())
    }

    pub fn term(&self) -> u64 {
        self.consensus.term()
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(std::sync::atomic::Ordering::Relaxed)
    }

    pub fn name_of(&self, id: RaftId) -> String {
        self.members().get(id).map_or_else(|| "a former member".into(), |peer| peer.node_id.to_string())
    }
}
