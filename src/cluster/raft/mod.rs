//! Raft consensus over the store and the transport. This is the only module that uses openraft; see `DESIGN.md`.
//!
//! [`Consensus`] proposes changes and reports Raft's status. [`Replica`] holds the state that committed changes
//! produce.

mod disk;
mod erase;
mod inbound;
mod initial_state;
mod log;
mod outbound;
mod replica;
mod runtime;
mod settings;
mod snapshot_receiver;
mod state_machine;
mod status;
#[cfg(test)]
mod tests;
mod types;
mod writer;

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant},
};

use openraft::{
    ChangeMembers, EmptyNode, Raft,
    async_runtime::WatchReceiver,
    errors::{ClientWriteError, RaftError},
};
use parking_lot::Mutex;

use self::{
    disk::Disk, inbound::InboundState, log::Log, outbound::ClientFactory, state_machine::StateMachine,
    types::TypeConfig,
};
pub use self::{
    initial_state::{InitialState, RecoveredState, recover_state},
    replica::{ChangedChecks, Replica},
    settings::RaftSettings,
    status::RaftStatus,
};
use super::{
    storage::{Store, VOTE},
    transport::Peers,
};
use crate::{
    engine::{
        membership::reconfigure::MembershipStep,
        state::{ApplyResult, Proposal},
    },
    model::RaftId,
    os::clock,
};

/// An error of Raft itself, as when its store cannot be read or written.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub struct RaftFailure(String);

impl RaftFailure {
    fn from_any(error: impl std::fmt::Display) -> Self {
        Self(error.to_string())
    }
}

/// The error of a proposal that was not seen to commit. It may still commit later.
#[derive(Debug)]
pub struct CommitUnknown;

/// This node's running Raft instance.
pub struct Consensus {
    raft: Raft<TypeConfig, StateMachine>,
    disk: Disk,
    log: Log,
    /// Extra time for every wait that includes a write on another node. See [`Consensus::disk_allowance`].
    disk_allowance: Arc<Mutex<Duration>>,
    settings: RaftSettings,
    inbound: Mutex<InboundState>,
    /// A restart forgets the lease that this node granted, so it takes no part in elections until that has expired.
    no_elections_until: Instant,
    pub was_leader_at_shutdown: bool,
}

impl Consensus {
    /// Loads the stored snapshot into `replica`, and starts Raft. `seed` fixes its timers in a simulation.
    pub async fn start(
        store: Store,
        replica: Arc<Replica>,
        peers: Peers,
        settings: RaftSettings,
        seed: u64,
    ) -> Result<Self, RaftFailure> {
        let me = store.raft_id();
        let disk = Disk::new(store);
        let vote = disk.read(|tables| tables.get(VOTE)).await.map_err(RaftFailure::from_any)?;
        let was_leader_at_shutdown = vote.is_some_and(|vote| vote.is_committed && vote.leader == me);
        // An uncommitted vote counts too, because the write that marks it as committed may have been lost.
        let may_have_granted_lease = vote.is_some_and(|vote| vote.leader != me);
        let no_elections_until = clock::now() + if may_have_granted_lease { settings.lease() } else { Duration::ZERO };

        let machine = StateMachine::load(disk.clone(), replica, peers.clone()).await.map_err(RaftFailure::from_any)?;
        let disk_allowance = Arc::new(Mutex::new(Duration::ZERO));
        let network = ClientFactory { peers, no_elections_until, disk_allowance: disk_allowance.clone() };
        let log = Log::new(disk.clone(), vote);
        let raft = Raft::new(me, Arc::new(settings.openraft_config()?), network, log.clone(), machine);
        let raft = types::seeded(seed, raft).await.map_err(RaftFailure::from_any)?;
        Ok(Self {
            raft,
            disk,
            log,
            disk_allowance,
            settings,
            inbound: Mutex::default(),
            no_elections_until,
            was_leader_at_shutdown,
        })
    }

    pub fn status(&self) -> RaftStatus {
        RaftStatus::from_metrics(&self.raft.metrics().borrow_watched(), self.settings.lease())
    }

    pub fn term(&self) -> u64 {
        self.raft.metrics().borrow_watched().current_term
    }

    /// Whether this node is Raft's leader, and has not heard from a leader of a later term.
    ///
    /// Raft itself learns of a successor only after storing its vote, which never happens on a stalled disk.
    pub fn is_leader(&self) -> bool {
        let leader_term = RaftStatus::leader_term(&self.raft.metrics().borrow_watched());
        leader_term.is_some_and(|term| term >= self.last_leader_term())
    }

    /// The current term, if this node is the leader and holds its lease, so that no other can have been elected.
    pub fn leased_term(&self) -> Option<u64> {
        RaftStatus::leased_term(&self.raft.metrics().borrow_watched(), self.settings.lease())
    }

    /// The error that stopped Raft, if any. Raft never resumes after one.
    pub fn failure(&self) -> Option<RaftFailure> {
        self.raft.metrics().borrow_watched().running_state.as_ref().err().map(RaftFailure::from_any)
    }

    /// Waits until the term in which this node is the leader differs from `known`, and returns it. It misses no change.
    ///
    /// `None` stands for not being the leader.
    pub async fn leadership_change(&self, known: Option<u64>) -> Option<u64> {
        let mut metrics = self.raft.metrics();
        loop {
            let current = RaftStatus::leader_term(&metrics.borrow_and_update());
            if current != known {
                return current;
            }
            if metrics.changed().await.is_err() {
                return std::future::pending().await;
            }
        }
    }

    /// Sleeps for `timeout`, or until the term, the leader or the membership changes.
    ///
    /// It misses a change that came before the call, so it suits only loops that poll.
    pub async fn next_change(&self, timeout: Duration) {
        let mut metrics = self.raft.server_metrics();
        drop(metrics.borrow_and_update());
        let changed = async {
            if metrics.changed().await.is_err() {
                std::future::pending::<()>().await;
            }
        };
        let _ = tokio::time::timeout(timeout, changed).await;
    }

    /// Appends a proposal to the log, and waits until it is applied, for `timeout` plus the disk allowance.
    pub async fn propose(&self, proposal: Proposal, timeout: Duration) -> Result<ApplyResult, CommitUnknown> {
        match tokio::time::timeout(timeout + self.disk_allowance(), self.raft.client_write(proposal)).await {
            Ok(Ok(written)) => Ok(written.data),
            _ => Err(CommitUnknown),
        }
    }

    /// Takes one step of a membership change. Whatever the result, the caller must read the membership again.
    pub async fn change_membership(&self, step: MembershipStep) -> Result<(), RaftFailure> {
        let change = match step {
            MembershipStep::FinishChange => ChangeMembers::AddVoterIds(BTreeSet::new()),
            MembershipStep::AddLearner(id) => ChangeMembers::AddNodes([(id, EmptyNode::default())].into()),
            MembershipStep::Promote(id) => ChangeMembers::AddVoterIds([id].into()),
            MembershipStep::RemoveVoter(id) => ChangeMembers::RemoveVoters([id].into()),
            MembershipStep::RemoveLearner(id) => ChangeMembers::RemoveNodes([id].into()),
        };
        let changed: Result<_, RaftError<TypeConfig, ClientWriteError<TypeConfig>>> =
            self.raft.change_membership(change, false).await;
        changed.map(drop).map_err(RaftFailure::from_any)
    }

    /// Sets the disk allowance from the write time of the slowest voter whose disk works.
    ///
    /// An election takes two writes, one after the other; the third is a margin.
    pub fn set_slowest_write_time(&self, write_time: Duration) {
        *self.disk_allowance.lock() = write_time * 3;
    }

    /// How much longer an election or a commit may take than on fast disks.
    pub fn disk_allowance(&self) -> Duration {
        *self.disk_allowance.lock()
    }

    fn are_disks_slow(&self) -> bool {
        self.disk_allowance() > self.settings.heartbeat_timeout
    }

    /// Starts an election. It begins with a pre-vote, so it does not disturb a working leader.
    pub async fn campaign(&self) {
        let _ = self.raft.trigger().elect(true).await;
    }

    /// Turns openraft's own heartbeat, tick and election timers on or off, to suit the current status.
    pub fn configure_timers(&self, status: &RaftStatus) {
        let timers = self.raft.runtime_config();

        // A leader with a lease calls `send_heartbeat` itself. More heartbeats would only wake every voter more often.
        let holds_lease = status.is_leader && status.has_lease;
        timers.heartbeat(!holds_lease);

        // Ticks drive only those heartbeats and elections. Under a lease they do nothing but wake an idle node.
        let follows_lease = !status.is_leader && self.followed_leader().is_some();

        // While Raft waits for a vote to be stored, its ticks pile up, about five to a heartbeat. If they filled its
        // notification queue, it would deadlock on adding its own.
        let write_time = self.disk.store.timer().write_time();
        timers.tick(!holds_lease && !follows_lease && write_time < self.settings.heartbeat_timeout * 50);

        // On slow disks, the timer would start the next election while the votes of this one are still being stored.
        let voters = &status.membership.voters;
        let can_campaign = voters.len() > 1 && voters.contains(&self.disk.store.raft_id());
        let would_disrupt_election = self.are_disks_slow() && can_campaign;
        timers.elect(self.leader_grace_until().is_none() && !would_disrupt_election);
    }

    pub async fn send_heartbeat(&self) {
        let _ = self.raft.trigger().heartbeat().await;
    }

    /// Asks `to` to take over. This node accepts no more writes in this term, whether or not it does.
    pub async fn transfer_leadership(&self, to: RaftId) {
        let _ = self.raft.trigger().transfer_leader(to).await;
    }

    /// Shuts Raft down, and writes what is still queued.
    pub async fn stop(&self) {
        self.disk.stop_waiting();
        let _ = self.raft.shutdown().await;
        let _ = self.log.flush().await;
    }
}
