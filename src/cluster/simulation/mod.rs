//! A seeded simulation of whole clusters: the real nodes, Raft and store, on a simulated network and clock.
//!
//! Each node has a paused runtime of its own, and all advance in steps. A crash drops a runtime, and a pause skips it.

mod chaos;
mod disks;
mod environment;
mod incidents;
mod levels;
mod network;
mod notification_log;
mod partial_outages;
mod permanent_faults;
mod reporters;
mod scenarios;
mod seeds;
mod workers;

use std::{sync::Arc, time::Duration};

use futures_util::FutureExt;
use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::{
    runtime::{Builder, Runtime},
    task::JoinHandle,
    time::Instant,
};

use self::{
    environment::{SimEnvironment, SimWorld},
    network::{NetworkHandle, SimNetwork},
    reporters::{Job, ProbeNode},
};
use super::{
    ExitReason, Node, NodeConfig,
    raft::{InitialState, RaftSettings},
    storage::{CLUSTER_BINDING, ClusterBinding, Store},
};
use crate::{
    engine::state::{ApplyResult, Mutation, State},
    fixtures::{Rng, peer},
    model::{ClusterId, FeatureLevel, Peer, Release, Secret},
};

const STEP: Duration = Duration::from_millis(20);
const CLUSTER: ClusterId = ClusterId(1);

fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn millis(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// A runtime whose clock moves only when the simulation advances it.
///
/// tokio's own randomness can be seeded only with `--cfg tokio_unstable`, which `.cargo/config.toml` sets. Without that
/// flag the simulation still runs, but a seed may not replay exactly.
#[cfg_attr(not(tokio_unstable), expect(unused_variables))]
fn paused_runtime(seed: u64) -> Runtime {
    let mut builder = Builder::new_current_thread();
    #[cfg(tokio_unstable)]
    builder.rng_seed(tokio::runtime::RngSeed::from_bytes(&seed.to_be_bytes()));
    builder.enable_time().start_paused(true).build().unwrap()
}

/// One simulated machine. Its store survives a crash, and its process does not.
struct SimHost {
    peer: Peer,
    priority: i32,
    /// The release that it runs after its next start.
    release: Release,
    /// Whether it has ever run a release above feature level 1.
    was_upgraded: bool,
    /// When it last saw a leader, which the server keeps on disk.
    last_saw_leader: Option<Timestamp>,
    store: Store,
    process: Option<Process>,
}

impl SimHost {
    fn empty(peer: Peer, release: Release) -> Self {
        let store = Store::in_memory(peer.raft_id);
        Self { peer, priority: 0, release, was_upgraded: false, last_saw_leader: None, store, process: None }
    }
}

/// A running node, with a paused runtime of its own.
struct Process {
    node: Arc<Node>,
    exit: JoinHandle<ExitReason>,
    /// When it started, on the simulation's clock and on the runtime's.
    booted: (Duration, Instant),
    paused_until: Duration,
    runtime: Runtime,
}

/// A simulated cluster, with everything around it.
struct Sim {
    rng: Rng,
    now: Duration,
    cooldown: Duration,
    /// The release that a new host runs.
    release: Release,
    hosts: Vec<SimHost>,
    /// How many of the hosts were there from the start.
    initial_size: usize,
    jobs: Vec<Job>,
    probe_nodes: Vec<ProbeNode>,
    workers: Option<workers::Workers>,
    network: Arc<Mutex<SimNetwork>>,
    world: Arc<Mutex<SimWorld>>,
    /// Each host that has led, in order, with its term.
    leaders: Vec<(usize, u64)>,
    /// What has happened so far. It is printed if the test fails.
    events: Vec<String>,
}

impl Sim {
    /// A cluster of `size` voters, of which host 0 has the lowest id and is the leader.
    fn new(seed: u64, size: usize, cooldown: Duration) -> Self {
        Self::of_release(Release::current(), seed, size, cooldown)
    }

    fn of_release(release: Release, seed: u64, size: usize, cooldown: Duration) -> Self {
        let mut rng = Rng(seed);
        let network = Arc::new(Mutex::new(SimNetwork::new(Rng(rng.next_u64()))));
        let world = Arc::new(Mutex::new(SimWorld::new(Rng(rng.next_u64()))));
        let mut sim = Self {
            rng,
            now: Duration::ZERO,
            cooldown,
            release,
            hosts: Vec::new(),
            initial_size: size,
            jobs: Vec::new(),
            probe_nodes: Vec::new(),
            workers: None,
            network,
            world,
            leaders: Vec::new(),
            events: Vec::new(),
        };
        let founder = sim.add_host();
        let SimHost { peer, store, .. } = &sim.hosts[founder];
        let mut state = State::bootstrap(peer.clone(), Secret::default(), Default::default());
        state.raise_level(sim.release.feature_level, Default::default());
        store
            .write(|tables| InitialState { cluster: CLUSTER, first_voter: peer.clone(), state, term: 0 }.write(tables))
            .unwrap();
        sim.start(founder);
        for _ in 1..size {
            let joiner = sim.add_host();
            sim.write(founder, Mutation::AddPeer(sim.hosts[joiner].peer.clone())).unwrap();
            sim.start_joiner(joiner, founder);
        }
        sim.run_until("the cluster forms", seconds(20), |sim| {
            sim.members_are_settled() && sim.inspect(0, Node::view).candidates().len() == size - 1
        });
        sim
    }

    fn add_host(&mut self) -> usize {
        let peer = peer(&format!("n{}", self.hosts.len()), self.rng.next_u64());
        self.hosts.push(SimHost::empty(peer, self.release.clone()));
        self.hosts.len() - 1
    }

    /// Gives an empty host the member list of `member`, as a join does, and starts it.
    fn start_joiner(&mut self, host: usize, member: usize) {
        let SimHost { peer, store, .. } = &self.hosts[host];
        let binding = ClusterBinding::new(CLUSTER, self.node(member).members(), peer.raft_id, peer.advertise.clone());
        store.write(|tables| tables.set(CLUSTER_BINDING, &binding)).unwrap();
        self.start(host);
    }

    /// Starts a host from its store. Does nothing for one that is running, empty or retired.
    fn start(&mut self, host: usize) {
        let SimHost { peer, priority, release, last_saw_leader, store, process: None, .. } = &self.hosts[host] else {
            return;
        };
        let binding = store.read(|tables| tables.get(CLUSTER_BINDING)).unwrap();
        let Some(binding) = binding.filter(|binding| binding.retired.is_none()) else { return };
        let tuning = RaftSettings { heartbeat_timeout: millis(400), snapshot_every: 24 };
        let config = NodeConfig {
            node_id: peer.node_id.clone(),
            hostname: format!("host-{host}").into(),
            priority: *priority,
            last_saw_leader: *last_saw_leader,
            preempt: true,
            is_witness: false,
            location: Default::default(),
            placement: Default::default(),
            cooldown: self.cooldown,
            problem_delay: seconds(60),
            sender_info: Default::default(),
            tuning,
            max_concurrent_probes: 32,
            release: release.clone(),
            auto_finalize: Some(levels::AUTO_FINALIZE),
        };
        let handle = Arc::new(NetworkHandle { host, peer: peer.clone(), network: self.network.clone() });
        let environment = Arc::new(SimEnvironment { host, world: self.world.clone() });

        store.timer().reset();
        let runtime = paused_runtime(self.rng.next_u64());
        let (node, tasks) = runtime.block_on(Node::start(config, store.clone(), binding, handle, environment)).unwrap();
        let exit = runtime.spawn(tasks.run());
        let booted = (self.now, runtime.block_on(async { Instant::now() }));
        self.hosts[host].was_upgraded |= self.hosts[host].release.feature_level > FeatureLevel::V1;
        self.hosts[host].process = Some(Process { node, exit, booted, paused_until: Duration::ZERO, runtime });
    }

    fn crash(&mut self, host: usize) {
        if let Some(process) = self.hosts[host].process.take() {
            self.hosts[host].last_saw_leader = process.node.last_saw_leader();
        }
    }

    fn wipe(&mut self, host: usize) {
        let peer = peer(self.hosts[host].peer.node_id.as_str(), self.rng.next_u64());
        self.hosts[host] = SimHost::empty(peer, self.release.clone());
    }

    fn pause(&mut self, host: usize, length: Duration) {
        self.hosts[host].process.iter_mut().for_each(|process| process.paused_until = self.now + length);
    }

    fn node(&self, host: usize) -> &Arc<Node> {
        &self.hosts[host].process.as_ref().expect("the host is running").node
    }

    /// The hosts that are neither stopped nor paused.
    fn active(&self) -> Vec<usize> {
        let is_active =
            |host: &usize| self.hosts[*host].process.as_ref().is_some_and(|process| process.paused_until < self.now);
        (0..self.hosts.len()).filter(is_active).collect()
    }

    /// Calls `look` on a node, inside its runtime, so that it reads that node's clock.
    fn inspect<T>(&self, host: usize, look: impl FnOnce(&Node) -> T) -> T {
        let process = self.hosts[host].process.as_ref().expect("the host is running");
        let _clock = process.runtime.enter();
        look(&process.node)
    }

    fn spawn<F: Future<Output: Send> + Send + 'static>(
        &self,
        host: usize,
        work: impl FnOnce(Arc<Node>) -> F,
    ) -> JoinHandle<F::Output> {
        let process = self.hosts[host].process.as_ref().expect("the host is running");
        process.runtime.spawn(work(process.node.clone()))
    }

    /// Runs the simulation until `work` is done.
    fn finish<T>(&mut self, work: JoinHandle<T>) -> T {
        self.run_until("a call ends", seconds(30), |_| work.is_finished());
        work.now_or_never().unwrap().unwrap()
    }

    fn write(&mut self, host: usize, mutation: Mutation) -> ApplyResult {
        self.finish(self.spawn(host, async |node| node.mutate(mutation, None).await))
    }

    /// The host that acts as the leader. There must never be two.
    fn leader(&self) -> Option<usize> {
        let acting = |host: usize| Some((host, self.inspect(host, Node::leader_term)?));
        let acting: Vec<(usize, u64)> = self.active().into_iter().filter_map(acting).collect();
        assert!(acting.len() <= 1, "two leaders at once: {acting:?}");
        acting.first().map(|(host, _)| *host)
    }

    /// Whether Raft's voters are exactly the listed members.
    fn members_are_settled(&self) -> bool {
        self.leader().is_some_and(|leader| {
            let (view, members) = self.inspect(leader, |node| (node.context.consensus.status(), node.members()));
            let listed = members.all().map(|peer| peer.raft_id).collect();
            view.is_membership_committed
                && !view.membership.is_joint
                && members.departing.is_empty()
                && view.membership.voters == listed
        })
    }

    /// Advances the clock by one step, and runs every active host up to it.
    fn step(&mut self) {
        self.now += STEP;
        self.world.lock().advance_to(self.now);
        self.deliver_packets();
        self.run_jobs();
        self.run_probe_nodes();
        self.run_workers();
        for host in self.active() {
            let process = self.hosts[host].process.as_mut().unwrap();
            let until = process.booted.1 + (self.now - process.booted.0);
            let _span = tracing::info_span!("", host, at = ?self.now).entered();
            process.runtime.block_on(async {
                // After a pause the clock has moved on before any task runs again.
                if let Some(lost) = until.saturating_duration_since(Instant::now()).checked_sub(STEP * 2) {
                    tokio::time::advance(lost + STEP).await;
                }
                tokio::time::sleep_until(until).await;
            });
            if process.exit.is_finished() {
                let exit = (&mut process.exit).now_or_never().unwrap().unwrap();
                assert!(!matches!(exit, ExitReason::Failed(_)), "n{host} ended: {exit:?}");
                self.log_event(format!("n{host} ends: {exit:?}"));
                self.crash(host);
                self.start(host);
            }
        }
        self.check_leader_invariants();
    }

    fn check_leader_invariants(&mut self) {
        let leader = self.leader();
        self.world.lock().leader = leader;
        let Some(leader) = leader else { return };
        self.world.lock().notifications.observe(&self.node(leader).replica.read());
        let term = self.inspect(leader, Node::leader_term).unwrap();
        if self.leaders.last() != Some(&(leader, term)) {
            assert!(
                self.leaders.iter().all(|(_, earlier)| *earlier < term),
                "term {term} did not rise: {:?}",
                self.leaders
            );
            self.leaders.push((leader, term));
            self.log_event(format!("n{leader} leads in term {term}"));
        }
    }

    fn run_for(&mut self, length: Duration) {
        let end = self.now + length;
        while self.now < end {
            self.step();
        }
    }

    /// Runs the simulation until `is_done`, for `limit` at most. Returns how long that took.
    fn run_until(&mut self, what: &str, limit: Duration, is_done: impl Fn(&Self) -> bool) -> Duration {
        let start = self.now;
        while !is_done(self) {
            assert!(self.now - start < limit, "not within {limit:?}: {what}");
            self.step();
        }
        self.now - start
    }

    fn log_event(&mut self, event: String) {
        tracing::info!("{:?} {event}", self.now);
        self.events.push(format!("{:8.2}s {event}", self.now.as_secs_f64()));
    }
}

impl Drop for Sim {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.events.join("\n"));
        }
    }
}
