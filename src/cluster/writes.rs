//! Getting a command to the master and into the log, from any node and through elections.

use std::time::Duration;

use tokio::time::timeout;

use super::{Node, leader::COMMIT_TIMEOUT};
use crate::{
    engine::state::{ApplyResult, Command, Mutation, MutationRequest, Refusal},
    model::{Manager, RaftId},
    os::clock,
    protocol::{
        MAX_MUTATION_SIZE, encoded_size,
        peer::{CallError, Request, Response},
        transfer_time,
    },
};

/// Long enough for two elections.
const WRITE_PATIENCE: Duration = Duration::from_secs(8);
const RETRY_EVERY: Duration = Duration::from_millis(25);
const LOCAL_COPY_PATIENCE: Duration = Duration::from_secs(1);

/// Why an attempt gave no answer.
#[derive(PartialEq)]
pub(super) enum Miss {
    /// The command is in no log.
    Declined,
    Unsure,
}

impl Node {
    /// When this succeeds, the change is on a majority's disks and, as a rule, in this node's replica.
    pub async fn mutate(&self, mutation: Mutation, manager: Option<Manager>) -> ApplyResult {
        let validate = move |_: &_| mutation.validate().map(|()| (mutation.requirement(), mutation));
        let (requirement, mutation) = self.store.offload(validate).await?;
        if let Some(requirement) = requirement {
            self.meet_requirement(requirement).await?;
        }
        let request = MutationRequest { id: self.env.random(), by: self.config.node_id.clone(), manager, mutation };
        let version = self.submit(Command::Mutate(Box::new(request))).await?;
        let _ = timeout(LOCAL_COPY_PATIENCE, self.replica.wait_until(|state| state.config.version >= version)).await;
        Ok(version)
    }

    pub(super) async fn submit(&self, command: Command) -> ApplyResult {
        let size = encoded_size(&command);
        if size > MAX_MUTATION_SIZE {
            return Err(Refusal::invalid(format!(
                "the change is larger than {} MiB; make it in parts",
                MAX_MUTATION_SIZE >> 20
            )));
        }
        let (deadline, mut is_unsure) = (clock::now() + WRITE_PATIENCE + transfer_time(size), false);
        for attempt in 0.. {
            let routed = async {
                match self.leader() {
                    Some(master) if master == self.raft_id => self.execute(&command).await,
                    // This node may be cut off from the master alone, or in one direction, so others are asked in turn.
                    Some(master) if attempt % 2 == 0 => self.forward(master, &command, false).await,
                    _ => self.forward(self.relay(attempt / 2).ok_or(Miss::Declined)?, &command, true).await,
                }
            };
            match timeout(deadline.saturating_duration_since(clock::now()), routed).await {
                Ok(Ok(applied)) => return applied,
                Ok(Err(miss)) => is_unsure |= miss == Miss::Unsure,
                Err(_) => is_unsure = true,
            }
            if clock::now() + RETRY_EVERY * 4 >= deadline || self.can_tell_the_dead() && !self.has_quorum() {
                break;
            }
            self.consensus.next_change(RETRY_EVERY).await;
        }
        let caveat = if is_unsure { " (it had been sent already, and may still take effect)" } else { "" };
        let stall = self.stall().filter(|_| self.has_quorum());
        let cause = stall.map(|stall| format!("; qu cannot commit: {}", stall.reason)).unwrap_or_default();
        Err(Refusal::unavailable(format!("no quorum: refusing mutation{caveat}{cause}")))
    }

    fn relay(&self, turn: usize) -> Option<RaftId> {
        let (live, neighbours) = (self.live_members(), self.neighbours.lock());
        let reached: Vec<RaftId> =
            live.into_iter().filter(|id| *id != self.raft_id && !neighbours.failures.contains_key(id)).collect();
        reached.get(turn.checked_rem(reached.len())?).copied()
    }

    pub(super) async fn forward(&self, to: RaftId, command: &Command, may_relay: bool) -> Result<ApplyResult, Miss> {
        let patience = WRITE_PATIENCE / 2 + transfer_time(encoded_size(command));
        let call = self.peers.call(to, Request::Submit { command: command.clone(), may_relay }, patience);
        match self.until_next_master(call).await {
            Some(Ok(Response::Submitted(applied))) => Ok(applied),
            Some(Ok(Response::Declined) | Err(CallError::Unreachable(_) | CallError::Denied(_))) => Err(Miss::Declined),
            _ => Err(Miss::Unsure),
        }
    }

    /// A master that went silent will never answer, so its successor is asked without waiting for a timeout.
    pub(super) async fn until_next_master<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let term = self.term();
        let succession = async {
            while self.term() == term || self.leader().is_none() {
                self.consensus.next_change(Duration::from_millis(100)).await;
            }
        };
        tokio::select! {
            biased;
            done = work => Some(done),
            () = succession => None,
        }
    }

    /// The master's half.
    pub(super) async fn execute(&self, command: &Command) -> Result<ApplyResult, Miss> {
        let mut _one_at_a_time = None;
        if let Command::Mutate(request) = command {
            if request.mutation.changes_members() {
                _one_at_a_time = Some(self.changing_members.lock().await);
            }
            self.leader_term().ok_or(Miss::Declined)?;
            // A retry must get its first answer, though the guards might now judge otherwise.
            if let Some(answer) = self.replica.read().result_of_request(request.id) {
                return Ok(answer);
            }
            if let Err(refusal) = self.guard(&request.mutation).await {
                return Ok(Err(refusal));
            }
            if self.consensus.grace_for_bulk_edit(request.mutation.check_count()).is_some() {
                let _ = self
                    .consensus
                    .propose(self.proposal(Command::ExpectLargeEntry(request.mutation.check_count())), COMMIT_TIMEOUT)
                    .await;
            }
        }
        if let Command::RaiseLevel(level) = command
            && *level > self.level()
        {
            _one_at_a_time = Some(self.changing_members.lock().await);
            // Each member makes a copy of its store.
            if let Err(refusal) = self.guard_level(*level).and_then(|()| self.guard_disks()) {
                return Ok(Err(refusal));
            }
            tracing::info!("raising the cluster to feature level {level}");
        }
        self.leader_term().ok_or(Miss::Declined)?;
        let patience = COMMIT_TIMEOUT + transfer_time(encoded_size(command));
        let proposed = self.until_next_master(self.consensus.propose(self.proposal(command.clone()), patience)).await;
        proposed.and_then(Result::ok).ok_or(Miss::Unsure)
    }
}
