//! Fakes and small values for the unit tests of the server's tasks. The node under test is always called `a`.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeSet,
    future::ready,
    ops::Deref,
    sync::Arc,
    time::{Duration, Instant},
};

use jiff::Timestamp;
use tempfile::TempDir;
use tokio::sync::watch;

use super::{
    local_member::{Leadership, LocalMeasurements, LocalMember, PeerView},
    settings::{DataDir, Settings, SettingsLayer},
};
use crate::{
    engine::{
        history::latency::{Rollup, Rollups},
        state::{ApplyResult, Command, LeaderChange, Mutation, MutationRequest, Proposal, Refusal, State},
    },
    fixtures::{alert, check, node, peer},
    model::{Address, ClusterId, ItemKey, Members, Peer, RaftId, Secret},
    os::{clock, random},
};

/// The cluster that a [`FakeMember`] is in.
pub const CLUSTER: ClusterId = ClusterId(50);

/// The address of the node `name`. Nothing dials it.
pub fn address(name: &str) -> Address {
    format!("{name}.test:9901").parse().unwrap()
}

pub fn secret() -> Secret {
    "the-secret-of-the-test-cluster".to_owned().into()
}

/// The default settings, with a cluster secret.
pub fn settings() -> Settings {
    let layer = SettingsLayer {
        node_id: Some(node("a")),
        advertise: Some(address("a")),
        cluster_secret: Some(secret()),
        ..SettingsLayer::default()
    };
    Settings::from_layer(layer).unwrap()
}

/// An empty data directory, which is deleted when the [`TempDir`] is dropped.
pub fn temp_data_dir() -> (TempDir, DataDir) {
    let temp = TempDir::new().unwrap();
    let dir = DataDir::at(temp.path());
    (temp, dir)
}

/// A member that applies each mutation straight to its own state. It starts as the leader, in term 1.
pub struct FakeMember {
    /// Without quorum, every commit is refused.
    pub has_quorum: bool,
    pub leader: Option<RaftId>,
    pub last_saw_leader: Option<Timestamp>,
    pub unsaved_latencies: RefCell<Rollups>,
    /// The last term whose leader announced that it released the VIP.
    pub vip_released_term: Cell<Option<u64>>,
    pub is_vip_failing: Cell<bool>,
    /// The addresses at which disconnected peers were searched for.
    pub searched: RefCell<Vec<Address>>,
    /// The member lists that it was given.
    pub learned: RefCell<Vec<Members>>,
    state: RefCell<State>,
    changes: watch::Sender<()>,
    term: u64,
    disconnected: Vec<Peer>,
    announced_address: RefCell<Address>,
    started: Instant,
}

impl FakeMember {
    /// The only member of an unused cluster.
    pub fn new() -> Self {
        Self {
            has_quorum: true,
            leader: Some(RaftId(1)),
            last_saw_leader: None,
            unsaved_latencies: RefCell::default(),
            vip_released_term: Cell::default(),
            is_vip_failing: Cell::default(),
            searched: RefCell::default(),
            learned: RefCell::default(),
            state: RefCell::new(State::bootstrap(peer("a", 1), secret(), Timestamp::now())),
            changes: watch::Sender::new(()),
            term: 1,
            disconnected: Vec::new(),
            announced_address: RefCell::new(address("a")),
            started: clock::now(),
        }
    }

    pub fn with_peers(names: &[&str]) -> Self {
        let member = Self::new();
        for (name, raft_id) in names.iter().zip(2..) {
            member.apply(Mutation::AddPeer(peer(name, raft_id))).unwrap();
        }
        member
    }

    pub fn add_check(&self, name: &str) {
        self.apply(Mutation::AddCheck(check(name).into())).unwrap();
    }

    pub fn add_alert(&self, name: &str) {
        self.apply(Mutation::AddAlert(alert(name).into())).unwrap();
    }

    /// Makes the member `name` the leader of `term`.
    pub fn elect(&mut self, name: &str, term: u64) {
        self.leader = Some(self.peer(name).raft_id);
        self.term = term;
        let election = LeaderChange { node: node(name), term, reason: "it won".into(), at: Timestamp::now() };
        self.state.get_mut().leader = Some(election);
    }

    pub fn disconnect(&mut self, name: &str) {
        self.disconnected.push(self.peer(name));
    }

    fn peer(&self, name: &str) -> Peer {
        self.members().by_node_id(&node(name)).cloned().unwrap()
    }

    fn connected(&self) -> Vec<Peer> {
        self.members().peers.iter().filter(|peer| !self.disconnected.contains(peer)).cloned().collect()
    }

    fn apply(&self, mutation: Mutation) -> ApplyResult {
        if !self.has_quorum {
            return Err(Refusal::unavailable("no quorum"));
        }
        mutation.validate()?;
        let request = MutationRequest { id: random::number(), by: node("a"), manager: None, actor: None, mutation };
        let proposal = Proposal { at: Timestamp::now(), command: Command::Mutate(Box::new(request)) };
        let result = self.state.borrow_mut().apply(&proposal, &mut Vec::new());
        self.changes.send_replace(());
        result
    }
}

impl LocalMember for FakeMember {
    fn raft_id(&self) -> RaftId {
        RaftId(1)
    }

    fn cluster_id(&self) -> ClusterId {
        CLUSTER
    }

    fn members(&self) -> Arc<Members> {
        self.state.borrow().config.members.clone()
    }

    fn state(&self) -> impl Deref<Target = State> {
        self.state.borrow()
    }

    fn state_changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    fn commit(&self, mutation: Mutation) -> impl Future<Output = ApplyResult> + Send {
        ready(self.apply(mutation))
    }

    fn commit_as(&self, mutation: Mutation, _: crate::model::Actor) -> impl Future<Output = ApplyResult> + Send {
        self.commit(mutation)
    }

    fn is_ready(&self) -> bool {
        true
    }

    fn leader(&self) -> Option<RaftId> {
        self.leader
    }

    fn leader_term(&self) -> Option<u64> {
        if self.leader == Some(self.raft_id()) { Some(self.term) } else { None }
    }

    fn uptime(&self) -> Duration {
        clock::now() - self.started
    }

    fn until_tick(&self, period: Duration) -> Duration {
        period
    }
}

impl PeerView for FakeMember {
    fn live_members(&self) -> BTreeSet<RaftId> {
        self.connected().iter().map(|peer| peer.raft_id).collect()
    }

    fn peer_reachability(&self) -> (Vec<Peer>, Vec<Address>) {
        let reachable = self.connected().into_iter().filter(|peer| peer.raft_id != self.raft_id());
        (self.disconnected.clone(), reachable.map(|peer| peer.advertise).collect())
    }

    async fn find_peer(&self, _: &Peer, candidates: &[Address]) {
        self.searched.borrow_mut().extend_from_slice(candidates);
    }

    fn learn_members(&self, members: Members) {
        self.learned.borrow_mut().push(members);
    }

    fn peers_behind_version(&self, _: u64) -> Vec<String> {
        self.disconnected.iter().map(|peer| peer.node_id.to_string()).collect()
    }

    fn announced_address(&self) -> Address {
        self.announced_address.borrow().clone()
    }

    async fn set_announced_address(&self, address: Address) {
        self.announced_address.replace(address);
    }
}

impl Leadership for FakeMember {
    fn term(&self) -> u64 {
        self.term
    }

    fn has_left_term(&self, term: u64) -> bool {
        self.term > term
    }

    fn why_not_leader(&self) -> String {
        "it lost".into()
    }

    fn leader_name(&self) -> Option<String> {
        Some(self.members().get(self.leader?)?.node_id.to_string())
    }

    fn is_stopping(&self) -> bool {
        false
    }

    fn is_vip_released_for(&self, term: u64) -> bool {
        self.vip_released_term.get().is_some_and(|released| released + 1 == term)
    }

    async fn announce_vip_release(&self, term: u64) {
        self.vip_released_term.set(Some(term));
    }

    fn set_vip_failing(&self, is_failing: bool) {
        self.is_vip_failing.set(is_failing);
    }
}

impl LocalMeasurements for FakeMember {
    fn last_saw_leader(&self) -> Option<Timestamp> {
        self.last_saw_leader
    }

    fn take_unsaved_latencies(&self) -> Rollups {
        self.unsaved_latencies.take()
    }

    fn unsaved_latency(&self, check: ItemKey) -> Option<Rollup> {
        self.unsaved_latencies.borrow().get(&check).copied()
    }
}
