//! What the server's tasks need from the running cluster member.
//!
//! The tasks are written against these traits instead of [`Node`], so that their tests need no Raft, store or peers.

use std::{collections::BTreeSet, ops::Deref, sync::Arc, time::Duration};

use jiff::Timestamp;
use tokio::sync::watch;

use crate::{
    cluster::Node,
    engine::{
        history::latency::{Rollup, Rollups},
        state::{ApplyResult, Mutation, State},
    },
    model::{Actor, Address, ClusterId, ItemKey, Members, Peer, RaftId},
};

/// How long a node that has released the VIP waits for its peers to acknowledge that.
const VIP_RELEASE_TIMEOUT: Duration = Duration::from_millis(500);

/// This node as a member of a cluster: its identity, its copy of the replicated state, and its clock.
pub trait LocalMember {
    fn raft_id(&self) -> RaftId;
    fn cluster_id(&self) -> ClusterId;
    /// The newest member list that this node has seen, which may be ahead of [`Self::state`].
    fn members(&self) -> Arc<Members>;
    /// Locks the replicated state for reading. The log cannot be applied until the guard is dropped.
    fn state(&self) -> impl Deref<Target = State>;
    /// Signals each change of the replicated state.
    fn state_changes(&self) -> watch::Receiver<()>;
    /// Commits a mutation, and returns the new configuration version.
    fn commit(&self, mutation: Mutation) -> impl Future<Output = ApplyResult> + Send;
    /// Like [`Self::commit`], in the name of a user.
    fn commit_as(&self, mutation: Mutation, by: Actor) -> impl Future<Output = ApplyResult> + Send;
    /// Whether this node has caught up with the cluster since it started.
    fn is_ready(&self) -> bool;
    fn leader(&self) -> Option<RaftId>;
    /// The current term, if this node is the leader and holds its lease.
    fn leader_term(&self) -> Option<u64>;
    fn uptime(&self) -> Duration;
    /// The time until the next multiple of `period`. Tasks that sleep this long wake together, which saves CPU.
    fn until_tick(&self, period: Duration) -> Duration;
}

/// What the member knows of its peers, and they of it.
pub trait PeerView: LocalMember {
    /// The members that sent a heartbeat recently, and this one.
    fn live_members(&self) -> BTreeSet<RaftId>;
    /// The peers that cannot be dialled, and the addresses of those that can.
    fn peer_reachability(&self) -> (Vec<Peer>, Vec<Address>);
    /// Dials `peer` from now on at whichever of `candidates` answers with its key.
    async fn find_peer(&self, peer: &Peer, candidates: &[Address]);
    /// Adopts `members`, if it is newer than the list that this node has.
    fn learn_members(&self, members: Members);
    /// The names of the peers that are not known to have stored that version of the member list.
    fn peers_behind_version(&self, version: u64) -> Vec<String>;
    /// The configured address that this node last announced to the cluster.
    fn announced_address(&self) -> Address;
    async fn set_announced_address(&self, address: Address);
}

/// The details of leadership that the hooks and the VIP follow.
pub trait Leadership: LocalMember {
    fn term(&self) -> u64;
    /// Whether this node can never lead in `term` again.
    fn has_left_term(&self, term: u64) -> bool;
    fn why_not_leader(&self) -> String;
    /// The node id of the leader.
    fn leader_name(&self) -> Option<String>;
    fn is_stopping(&self) -> bool;
    /// Whether the leader of the term before `term` has announced that it released the VIP.
    fn is_vip_released_for(&self, term: u64) -> bool;
    /// Announces to the peers that this node has released the VIP that it held in `term`.
    async fn announce_vip_release(&self, term: u64);
    /// Reports whether this node fails to hold the VIP, which makes it give up leadership.
    fn set_vip_failing(&self, is_failing: bool);
}

/// What the member measures for itself and does not replicate.
pub trait LocalMeasurements: LocalMember {
    fn last_saw_leader(&self) -> Option<Timestamp>;
    /// Removes and returns the probe latencies that have not been saved yet.
    fn take_unsaved_latencies(&self) -> Rollups;
    fn unsaved_latency(&self, check: ItemKey) -> Option<Rollup>;
}

impl LocalMember for Node {
    fn raft_id(&self) -> RaftId {
        self.raft_id
    }

    fn cluster_id(&self) -> ClusterId {
        self.cluster_id
    }

    fn members(&self) -> Arc<Members> {
        Node::members(self)
    }

    fn state(&self) -> impl Deref<Target = State> {
        self.replica.read()
    }

    fn state_changes(&self) -> watch::Receiver<()> {
        self.replica.subscribe()
    }

    async fn commit(&self, mutation: Mutation) -> ApplyResult {
        self.mutate(mutation, None).await
    }

    async fn commit_as(&self, mutation: Mutation, by: Actor) -> ApplyResult {
        self.mutate_as(mutation, by).await
    }

    fn is_ready(&self) -> bool {
        Node::is_ready(self)
    }

    fn leader(&self) -> Option<RaftId> {
        Node::leader(self)
    }

    fn leader_term(&self) -> Option<u64> {
        Node::leader_term(self)
    }

    fn uptime(&self) -> Duration {
        self.ticker().uptime()
    }

    fn until_tick(&self, period: Duration) -> Duration {
        self.ticker().until_next(period)
    }
}

impl PeerView for Node {
    fn live_members(&self) -> BTreeSet<RaftId> {
        self.view().live_members()
    }

    fn peer_reachability(&self) -> (Vec<Peer>, Vec<Address>) {
        Node::peer_reachability(self)
    }

    async fn find_peer(&self, peer: &Peer, candidates: &[Address]) {
        Node::find_peer(self, peer, candidates).await;
    }

    fn learn_members(&self, members: Members) {
        Node::learn_members(self, &Arc::new(members));
    }

    fn peers_behind_version(&self, version: u64) -> Vec<String> {
        self.view().peers_behind_version(version)
    }

    fn announced_address(&self) -> Address {
        Node::announced_address(self)
    }

    async fn set_announced_address(&self, address: Address) {
        Node::set_announced_address(self, address).await;
    }
}

impl Leadership for Node {
    fn term(&self) -> u64 {
        Node::term(self)
    }

    fn has_left_term(&self, term: u64) -> bool {
        self.leadership().has_left_term(term)
    }

    fn why_not_leader(&self) -> String {
        self.leadership().why_not_leader()
    }

    fn leader_name(&self) -> Option<String> {
        let view = self.view();
        view.leader.map(|leader| view.name_of(leader))
    }

    fn is_stopping(&self) -> bool {
        Node::is_stopping(self)
    }

    fn is_vip_released_for(&self, term: u64) -> bool {
        self.view().is_vip_released_for(term)
    }

    async fn announce_vip_release(&self, term: u64) {
        self.update_vip_status(|vip| vip.released_term = Some(term));
        self.ping_peers(VIP_RELEASE_TIMEOUT).await;
    }

    fn set_vip_failing(&self, is_failing: bool) {
        self.update_vip_status(|vip| vip.is_failing = is_failing);
    }
}

impl LocalMeasurements for Node {
    fn last_saw_leader(&self) -> Option<Timestamp> {
        Node::last_saw_leader(self)
    }

    fn take_unsaved_latencies(&self) -> Rollups {
        std::mem::take(&mut *self.probe_queues.latencies.lock())
    }

    fn unsaved_latency(&self, check: ItemKey) -> Option<Rollup> {
        self.probe_queues.latencies.lock().get(&check).copied()
    }
}
