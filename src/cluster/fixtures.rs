//! Views and states for the unit tests of the cluster's tasks.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use jiff::Timestamp;

use super::{peer_health::PeerHealth, raft::RaftStatus, view::ClusterView};
use crate::{
    engine::{
        membership::{Heartbeat, reconfigure::RaftMembership},
        state::{Command, Mutation, MutationRequest, Proposal, State},
        verdict::Decision,
    },
    fixtures::{node, peer},
    model::{Check, CheckKind, FeatureLevel, Health, ItemKey, Members, RaftId, Release},
    protocol::peer::CallError,
};

pub const A: RaftId = RaftId(1);
pub const B: RaftId = RaftId(2);
pub const C: RaftId = RaftId(3);

/// What every clock shows in [`view`].
pub const WALL_CLOCK: Timestamp = Timestamp::constant(1_800_000_000, 0);

/// Three healthy voters, `a`, `b` and `c`, as the leader `a` sees them.
pub fn view() -> ClusterView {
    let now = Instant::now();
    let heartbeat =
        Heartbeat { clock: WALL_CLOCK, reaches_majority: true, release: Release::current(), ..Heartbeat::default() };
    let mut peers = PeerHealth::default();
    for id in [B, C] {
        peers.liveness.record_heartbeat(id, heartbeat.clone(), now);
    }
    let members = Members { version: 1, peers: vec![peer("a", 1), peer("b", 2), peer("c", 3)], departing: Vec::new() };
    ClusterView {
        now,
        uptime: Duration::from_secs(600),
        raft_id: A,
        node_id: node("a"),
        members: Arc::new(members),
        raft: RaftStatus {
            term: 2,
            is_leader: true,
            has_lease: true,
            membership: RaftMembership { voters: [A, B, C].into(), ..RaftMembership::default() },
            is_membership_committed: true,
            in_sync: [B, C].into(),
            lags: Vec::new(),
            is_caught_up: true,
            last_log_index: 10,
            applied_index: 10,
        },
        leader: Some(A),
        own: heartbeat,
        peers: Arc::new(peers),
        stall: None,
        is_disk_stalled: false,
    }
}

impl ClusterView {
    /// The view in which this node follows `leader`.
    pub fn following(mut self, leader: Option<RaftId>) -> Self {
        self.leader = leader;
        self.raft.is_leader = false;
        self.raft.has_lease = false;
        self
    }

    /// The view in which `id` has never sent a heartbeat.
    pub fn with_down(mut self, id: RaftId) -> Self {
        Arc::make_mut(&mut self.peers).liveness.retain(|other| other != id);
        self
    }

    /// The view in which heartbeats to `id` fail.
    pub fn with_unreachable(self, id: RaftId) -> Self {
        self.with_failure(id, CallError::Unreachable("connection refused".into()))
    }

    pub fn with_failure(mut self, id: RaftId, failure: CallError) -> Self {
        Arc::make_mut(&mut self.peers).failures.insert(id, failure);
        self
    }

    /// The view after a change to the last heartbeat of `id`.
    pub fn with_heartbeat(mut self, id: RaftId, change: impl FnOnce(&mut Heartbeat)) -> Self {
        let mut heartbeat = self.last_heartbeat(id).unwrap().clone();
        change(&mut heartbeat);
        if id == self.raft_id {
            self.own = heartbeat;
        } else {
            Arc::make_mut(&mut self.peers).liveness.record_heartbeat(id, heartbeat, self.now);
        }
        self
    }

    /// The view after `elapsed`, in which the live peers have stayed live.
    pub fn after(mut self, elapsed: Duration) -> Self {
        let live: Vec<RaftId> = self.live_members().into_iter().collect();
        let heartbeats: Vec<Heartbeat> = live.iter().map(|id| self.last_heartbeat(*id).unwrap().clone()).collect();
        self.now += elapsed;
        self.uptime += elapsed;
        for (id, heartbeat) in live.into_iter().zip(heartbeats) {
            self = self.with_heartbeat(id, |old| *old = Heartbeat { clock: heartbeat.clock + elapsed, ..heartbeat });
        }
        self
    }
}

/// The state of a new cluster after `mutations`.
pub fn state(mutations: impl IntoIterator<Item = Mutation>) -> State {
    let mut state = State::bootstrap(peer("a", 1), "secret".into(), WALL_CLOCK);
    state.raise_level(FeatureLevel::LATEST, WALL_CLOCK);
    for mutation in mutations {
        mutate(&mut state, mutation);
    }
    state
}

pub fn mutate(state: &mut State, mutation: Mutation) {
    let request = MutationRequest { id: state.config.version, by: node("a"), manager: None, mutation };
    apply(state, Command::Mutate(Box::new(request)));
}

pub fn apply(state: &mut State, command: Command) {
    state.apply(&Proposal { at: WALL_CLOCK, command }, &mut Vec::new()).unwrap();
}

pub fn check_key(state: &State, name: &str) -> ItemKey {
    state.config.checks.key_by_name(name).unwrap()
}

pub fn alert_key(state: &State, name: &str) -> ItemKey {
    state.config.alerts.key_by_name(name).unwrap()
}

/// Commits a verdict on a check.
pub fn decide(state: &mut State, name: &str, health: Health) {
    let check = check_key(state, name);
    let revision = state.config.checks.get(check).unwrap().revision;
    apply(state, Command::Decide(vec![Decision { check, revision, health, votes: Vec::new() }]));
}

/// A push check that expects a push every minute.
pub fn push_check(name: &str, token: &str) -> Check {
    let check = Check::new(format!("id-{name}"), name.into(), CheckKind::Push, String::new());
    check.with("interval", "1m").with("push_token", token)
}
