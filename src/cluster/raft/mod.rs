//! Consensus over the store and the transport. This is the only module that names openraft. See `DESIGN.md`.

mod disk;
mod erase;
mod inbound;
mod initial_state;
mod log;
mod outbound;
mod replica;
mod runtime;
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
    ChangeMembers, Config, EmptyNode, Raft, SnapshotPolicy,
    async_runtime::WatchReceiver,
    errors::{ClientWriteError, RaftError},
};
use parking_lot::Mutex;

use self::{
    disk::Disk, inbound::InboundState, log::Log, outbound::ClientFactory, state_machine::StateMachine, types::Types,
};
pub use self::{
    initial_state::{InitialState, RecoveredState, recover_state},
    replica::{ChangedChecks, Replica},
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

#[derive(Debug, Clone, Copy)]
pub struct RaftSettings {
    /// A heartbeat that takes longer than this to be answered counts as lost.
    pub heartbeat_timeout: Duration,
    pub snapshot_every: u64,
}

impl RaftSettings {
    /// For how long after it heard the leader a voter helps to elect nobody else.
    pub fn lease(self) -> Duration {
        self.heartbeat_timeout * 7 / 2
    }

    fn openraft_config(self) -> Result<Config, RaftFailure> {
        let millis = |duration: Duration| duration.as_millis() as u64;
        let config = Config {
            heartbeat_interval: millis(self.heartbeat_timeout),
            election_timeout_min: millis(self.heartbeat_timeout * 3 / 2),
            election_timeout_max: millis(self.lease()),
            enable_pre_vote: Some(true),
            quorum_loss_probe_interval: Some(millis(self.lease()) * 2),
            enable_leader_restore: Some(false),
            // A follower that was restored from a disk image must not bring the leader down.
            allow_log_reversion: Some(true),
            backoff: "50ms 100ms ...400ms".into(),
            install_snapshot_timeout: 600_000,
            snapshot_policy: SnapshotPolicy::LogsSinceLast(self.snapshot_every),
            max_in_snapshot_log_to_keep: self.snapshot_every / 4,
            api_channel_size: Some(1024),
            notification_channel_size: Some(1024),
            ..Config::default()
        };
        config.validate().map_err(RaftFailure::from_any)
    }
}

/// Raft cannot run, as when its store cannot be read or written.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub struct RaftFailure(String);

impl RaftFailure {
    fn from_any(error: impl std::fmt::Display) -> Self {
        Self(error.to_string())
    }
}

/// A proposal was not seen to commit, though it still may.
#[derive(Debug)]
pub struct CommitUnknown;

pub struct Consensus {
    raft: Raft<Types, StateMachine>,
    disk: Disk,
    log: Log,
    /// Added to each wait that includes a write on another node.
    disk_allowance: Arc<Mutex<Duration>>,
    settings: RaftSettings,
    inbound: Mutex<InboundState>,
    /// A restart forgets the lease that this node granted, so it takes no part in elections until that has run out.
    no_elections_until: Instant,
    /// It was the leader when it last stopped.
    pub was_leader_at_shutdown: bool,
}

impl Consensus {
    pub async fn start(
        store: Store,
        replica: Arc<Replica>,
        peers: Peers,
        tuning: RaftSettings,
        seed: u64,
    ) -> Result<Self, RaftFailure> {
        let (me, disk) = (store.raft_id(), Disk::new(store));
        let vote = disk.read(|tables| tables.get(VOTE)).await.map_err(RaftFailure::from_any)?;
        // That the vote won may not have reached the disk.
        let owes_lease = vote.is_some_and(|vote| vote.leader != me);
        let abstains_until = clock::now() + if owes_lease { tuning.lease() } else { Duration::ZERO };
        let machine = StateMachine::load(disk.clone(), replica, peers.clone()).await.map_err(RaftFailure::from_any)?;
        let disk_allowance = Arc::<Mutex<Duration>>::default();
        let dialer =
            ClientFactory { peers, no_elections_until: abstains_until, disk_allowance: disk_allowance.clone() };
        let log = Log::new(disk.clone(), vote);
        let raft = Raft::new(me, Arc::new(tuning.openraft_config()?), dialer, log.clone(), machine);
        let raft = types::seeded(seed, raft).await.map_err(RaftFailure::from_any)?;
        let led_before = vote.is_some_and(|vote| vote.is_committed && vote.leader == me);
        Ok(Self {
            raft,
            disk,
            log,
            disk_allowance,
            settings: tuning,
            inbound: Mutex::default(),
            no_elections_until: abstains_until,
            was_leader_at_shutdown: led_before,
        })
    }

    pub fn status(&self) -> RaftStatus {
        RaftStatus::from_metrics(&self.raft.metrics().borrow_watched(), self.settings.lease())
    }

    pub fn term(&self) -> u64 {
        self.raft.metrics().borrow_watched().current_term
    }

    /// Raft learns of a successor only once it has stored that one's vote, which a stalled disk never does.
    pub fn is_leader(&self) -> bool {
        let led_term = RaftStatus::leader_term(&self.raft.metrics().borrow_watched());
        led_term.is_some_and(|term| term >= self.heard_term())
    }

    /// The term in which this node leads, while no other can have been elected.
    pub fn leased_term(&self) -> Option<u64> {
        RaftStatus::leased_term(&self.raft.metrics().borrow_watched(), self.settings.lease())
    }

    pub fn failure(&self) -> Option<RaftFailure> {
        self.raft.metrics().borrow_watched().running_state.as_ref().err().map(RaftFailure::from_any)
    }

    /// Waits until the term in which this node leads, if any, is no longer `led`. It misses no change.
    pub async fn leadership_change(&self, led: Option<u64>) -> Option<u64> {
        let mut metrics = self.raft.metrics();
        loop {
            let leads = RaftStatus::leader_term(&metrics.borrow_and_update());
            if leads != led {
                return leads;
            }
            if metrics.changed().await.is_err() {
                return std::future::pending().await;
            }
        }
    }

    /// A pause of `at_most` for a loop that polls, which a new term, leader or set of members usually cuts short.
    pub async fn next_change(&self, at_most: Duration) {
        let mut metrics = self.raft.server_metrics();
        drop(metrics.borrow_and_update());
        let changed = async {
            if metrics.changed().await.is_err() {
                std::future::pending::<()>().await;
            }
        };
        let _ = tokio::time::timeout(at_most, changed).await;
    }

    pub async fn propose(&self, proposal: Proposal, patience: Duration) -> Result<ApplyResult, CommitUnknown> {
        match tokio::time::timeout(patience + self.disk_allowance(), self.raft.client_write(proposal)).await {
            Ok(Ok(written)) => Ok(written.data),
            _ => Err(CommitUnknown),
        }
    }

    /// The caller looks at the members again afterwards, whatever became of the step.
    pub async fn change_membership(&self, step: MembershipStep) -> Result<(), RaftFailure> {
        let change = match step {
            MembershipStep::FinishChange => ChangeMembers::AddVoterIds(BTreeSet::new()),
            MembershipStep::AddLearner(id) => ChangeMembers::AddNodes([(id, EmptyNode::default())].into()),
            MembershipStep::Promote(id) => ChangeMembers::AddVoterIds([id].into()),
            MembershipStep::RemoveVoter(id) => ChangeMembers::RemoveVoters([id].into()),
            MembershipStep::RemoveLearner(id) => ChangeMembers::RemoveNodes([id].into()),
        };
        let changed: Result<_, RaftError<Types, ClientWriteError<Types>>> =
            self.raft.change_membership(change, false).await;
        changed.map(drop).map_err(RaftFailure::from_any)
    }

    /// `write_time` is that of the slowest voter whose disk works. An election takes two writes, one after the other.
    pub fn set_slowest_write_time(&self, write_time: Duration) {
        *self.disk_allowance.lock() = write_time * 3;
    }

    /// How much longer than on fast disks an election or a commit may take.
    pub fn disk_allowance(&self) -> Duration {
        *self.disk_allowance.lock()
    }

    fn are_disks_slow(&self) -> bool {
        self.disk_allowance() > self.settings.heartbeat_timeout
    }

    /// It asks first whether it could win, so a campaign against a working leader changes nothing.
    pub async fn campaign(&self) {
        let _ = self.raft.trigger().elect(true).await;
    }

    /// Raft's own heartbeats would come on top of those that a leader with a lease asks for, and each wakes every voter.
    pub fn configure_timers(&self, view: &RaftStatus) {
        self.raft.runtime_config().heartbeat(!(view.is_leader && view.has_lease));
        // While Raft waits for a vote to be stored, its ticks pile up, about five to a heartbeat. If they filled its
        // queue of notifications, it would wait for ever to add its own.
        let write_time = self.disk.store.timer().write_time();
        self.raft.runtime_config().tick(write_time < self.settings.heartbeat_timeout * 50);
        // Raft's own timer would start the next election while the votes of this one are being stored.
        let can_campaign =
            view.membership.voters.len() > 1 && view.membership.voters.contains(&self.disk.store.raft_id());
        self.raft
            .runtime_config()
            .elect(self.leader_grace_until().is_none() && !(self.are_disks_slow() && can_campaign));
    }

    pub async fn send_heartbeat(&self) {
        let _ = self.raft.trigger().heartbeat().await;
    }

    /// From here on this node takes no write in this term, whether or not `to` takes over.
    pub async fn transfer_leadership(&self, to: RaftId) {
        let _ = self.raft.trigger().transfer_leader(to).await;
    }

    pub async fn stop(&self) {
        self.disk.stop_waiting();
        let _ = self.raft.shutdown().await;
        let _ = self.log.flush().await;
    }
}
