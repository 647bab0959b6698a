//! The leader's half of a write: it runs the guards, and appends the command to the log.

use std::sync::Arc;

use futures_util::future::join_all;
use tokio::sync::Mutex;
use tracing::info;

use super::guards::{self, AddressChange};
use crate::{
    cluster::{
        context::{COMMIT_TIMEOUT, Context},
        heartbeat, push,
        writes::AttemptError,
    },
    engine::state::{ApplyResult, Command, Mutation, PeerChange, Proposal, Refusal},
    model::Peer,
    protocol::{encoded_size, transfer_time},
};

/// Commits the commands that users and followers submit, while this node is the leader.
pub struct Executor {
    context: Arc<Context>,
    /// Held while a change of members is checked and committed. Two changes could each keep quorum, and together lose
    /// it.
    changing_members: Mutex<()>,
}

impl Executor {
    pub fn new(context: Arc<Context>) -> Self {
        Self { context, changing_members: Mutex::default() }
    }

    pub async fn execute(&self, command: &Command) -> Result<ApplyResult, AttemptError> {
        let context = &self.context;
        let mut _changing_members = None;
        match command {
            Command::Mutate(request) => {
                if request.mutation.changes_members() {
                    _changing_members = Some(self.changing_members.lock().await);
                }
                context.leader_term().ok_or(AttemptError::Declined)?;
                // A retry must get the result of the first attempt, even if the guards would now refuse it.
                if let Some(result) = context.replica.read().result_of_request(request.id) {
                    return Ok(result);
                }
                if let Err(refusal) = self.check_mutation(&request.mutation).await {
                    return Ok(Err(refusal));
                }
                // Applying a large edit blocks the leader. Followers that expect it do not start an election.
                let check_count = request.mutation.check_count();
                if context.consensus.grace_for_bulk_edit(check_count).is_some() {
                    let _ = context.propose(Command::ExpectLargeEntry(check_count)).await;
                }
            }
            Command::RaiseLevel(level) if *level > context.level() => {
                _changing_members = Some(self.changing_members.lock().await);
                let view = context.view();
                // It needs disk space, because each member makes a copy of its store.
                let allowed = guards::check_level(&view, context.level(), *level).and(guards::check_disks(&view));
                if let Err(refusal) = allowed {
                    return Ok(Err(refusal));
                }
                info!(%level, "raising the cluster's feature level");
            }
            Command::ReportJob { checks, report } => {
                context.leader_term().ok_or(AttemptError::Declined)?;
                let now = context.cluster_time();
                let state = context.replica.read();
                if checks.iter().all(|key| push::is_redundant(&state, *key, report, now)) {
                    return Ok(Ok(state.config.version));
                }
            }
            _ => {}
        }

        context.leader_term().ok_or(AttemptError::Declined)?;
        let proposal = Proposal { at: context.cluster_time(), command: command.clone() };
        let timeout = COMMIT_TIMEOUT + transfer_time(encoded_size(command));
        match context.until_next_leader(context.consensus.propose(proposal, timeout)).await {
            Some(Ok(result)) => Ok(result),
            Some(Err(_)) | None => Err(AttemptError::Indeterminate),
        }
    }

    async fn check_mutation(&self, mutation: &Mutation) -> Result<(), Refusal> {
        if mutation.needs_disk_space() {
            guards::check_disks(&self.context.view())?;
        }
        guards::check_capacity(&self.context.replica.read().config, mutation, guards::MAX_CHECKS)?;
        match mutation {
            Mutation::AddPeer(joiner) => guards::check_replacement(&self.context.view(), joiner),
            Mutation::RemovePeer(node) => self.check_quorum(&[PeerChange::Remove(node.clone())]).await,
            Mutation::ReplaceConfig { diff, .. } if !diff.peers.is_empty() => self.check_quorum(&diff.peers).await,
            _ => Ok(()),
        }
    }

    /// Tests each new address, and then checks that the changes keep quorum.
    async fn check_quorum(&self, changes: &[PeerChange]) -> Result<(), Refusal> {
        let view = self.context.view();
        // `apply` has a better message for removing the only member, and a single voter needs no address.
        if view.members.peers.len() == 1 {
            return Ok(());
        }
        let mut removed = Vec::new();
        let mut moved = Vec::new();
        for change in changes {
            if let PeerChange::Remove(node) = change {
                removed.push(node.clone());
            } else if let PeerChange::Move { node, to, .. } = change
                && let Some(peer) = view.members.by_node_id(node)
            {
                moved.push(Peer { advertise: to.clone(), ..peer.clone() });
            }
        }
        // All at once, so that the refusal reaches a follower before its call times out.
        let pings = moved.into_iter().map(async |peer| {
            let error = heartbeat::ping_at(&self.context, &peer).await.err();
            AddressChange { peer, error }
        });
        let moved = join_all(pings).await;
        guards::check_quorum(&view, &removed, &moved)
    }
}
