//! Gets a command to the leader and into the log, from any node and across elections.

use std::{sync::Arc, time::Duration};

use tokio::time::timeout;

use super::{context::Context, feature_level, leader::Executor, view::ClusterView};
use crate::{
    engine::state::{ApplyResult, Command, Mutation, MutationRequest, Refusal},
    model::{Actor, FeatureLevel, Manager, RaftId},
    os::clock,
    protocol::{
        MAX_MUTATION_SIZE, encoded_size,
        peer::{CallError, Request, Response},
        transfer_time,
    },
};

/// How long a write is retried. That is enough for two elections.
const WRITE_TIMEOUT: Duration = Duration::from_secs(8);
const RETRY_INTERVAL: Duration = Duration::from_millis(25);
/// How long a committed change is awaited in this node's own replica.
const LOCAL_APPLY_TIMEOUT: Duration = Duration::from_secs(1);

/// Why one attempt to commit a command has no result.
#[derive(Debug, PartialEq)]
pub enum AttemptError {
    /// The command is in no log.
    Declined,
    /// The command may be in a log, and may still commit.
    Indeterminate,
}

/// Routes commands to the leader, and retries them until they commit or time out.
pub struct Writer {
    pub context: Arc<Context>,
    /// Commits commands while this node is the leader.
    pub executor: Executor,
}

/// Where one attempt sends a command.
#[derive(Debug, PartialEq)]
enum WriteRoute {
    Local,
    Leader(RaftId),
    /// To a peer that passes it on to the leader.
    Relay(RaftId),
}

impl Writer {
    pub fn new(context: Arc<Context>) -> Self {
        Self { executor: Executor::new(context.clone()), context }
    }

    /// Commits a change of the configuration. On success it is on a majority's disks, and usually in the local replica.
    pub async fn mutate(&self, mutation: Mutation, manager: Option<Manager>, actor: Option<Actor>) -> ApplyResult {
        let context = &self.context;
        let validate = move |_: &_| mutation.validate().map(|()| (mutation.requirement(), mutation));
        let (requirement, mutation) = context.store.offload(validate).await?;
        if let Some(requirement) = requirement {
            feature_level::meet_requirement(self, requirement).await?;
        }
        let actor = actor.filter(|_| context.level() >= FeatureLevel::V2);
        let id = context.env.random();
        let request = MutationRequest { id, by: context.config.node_id.clone(), manager, actor, mutation };
        let version = self.submit(Command::Mutate(Box::new(request))).await?;
        // The version would not show a change outside the configuration, such as an acknowledgement.
        let _ = timeout(LOCAL_APPLY_TIMEOUT, context.replica.wait_until(|state| state.result_of_request(id).is_some()))
            .await;
        Ok(version)
    }

    /// Commits a command. It must be safe to apply twice, or carry an id by which `apply` detects a retry.
    pub async fn submit(&self, command: Command) -> ApplyResult {
        let size = encoded_size(&command);
        if size > MAX_MUTATION_SIZE {
            let limit = MAX_MUTATION_SIZE >> 20;
            return Err(Refusal::invalid(format!("the change is larger than {limit} MiB; make it in parts")));
        }
        let deadline = clock::now() + WRITE_TIMEOUT + transfer_time(size);
        let mut may_commit = false;
        for attempt in 0.. {
            let route = route(&self.context.view(), attempt);
            match timeout(deadline.saturating_duration_since(clock::now()), self.send(route, &command)).await {
                Ok(Ok(result)) => return result,
                Ok(Err(AttemptError::Declined)) => {}
                Ok(Err(AttemptError::Indeterminate)) | Err(_) => may_commit = true,
            }
            let view = self.context.view();
            let has_lost_quorum = view.is_liveness_known() && !view.has_quorum();
            if has_lost_quorum || view.now + RETRY_INTERVAL * 4 >= deadline {
                break;
            }
            drop(view);
            self.context.consensus.next_change(RETRY_INTERVAL).await;
        }
        Err(no_quorum(&self.context.view(), may_commit))
    }

    /// Handles a command that a peer has submitted. If this node is not the leader, `may_relay` lets it pass it on.
    pub async fn handle_submission(&self, command: &Command, may_relay: bool) -> Response {
        let route = match self.context.leader() {
            Some(leader) if leader == self.context.raft_id => Some(WriteRoute::Local),
            Some(leader) if may_relay => Some(WriteRoute::Leader(leader)),
            _ => None,
        };
        match self.send(route, command).await {
            Ok(result) => Response::Submitted(result),
            Err(AttemptError::Declined) => Response::Declined,
            Err(AttemptError::Indeterminate) => Response::Indeterminate,
        }
    }

    async fn send(&self, route: Option<WriteRoute>, command: &Command) -> Result<ApplyResult, AttemptError> {
        let (peer, may_relay) = match route.ok_or(AttemptError::Declined)? {
            WriteRoute::Local => return self.executor.execute(command).await,
            WriteRoute::Leader(leader) => (leader, false),
            WriteRoute::Relay(peer) => (peer, true),
        };
        let call_timeout = WRITE_TIMEOUT / 2 + transfer_time(encoded_size(command));
        let call = self.context.peers.call(peer, Request::Submit { command: command.clone(), may_relay }, call_timeout);
        match self.context.until_next_leader(call).await {
            Some(Ok(Response::Submitted(result))) => Ok(result),
            Some(Ok(Response::Declined) | Err(CallError::Unreachable(_) | CallError::Denied(_))) => {
                Err(AttemptError::Declined)
            }
            _ => Err(AttemptError::Indeterminate),
        }
    }
}

/// The route for attempt number `attempt`.
///
/// This node may be cut off from the leader alone, or in one direction only. So every second attempt goes through
/// another peer, and those take turns.
fn route(view: &ClusterView, attempt: usize) -> Option<WriteRoute> {
    match view.leader {
        Some(leader) if leader == view.raft_id => Some(WriteRoute::Local),
        Some(leader) if attempt.is_multiple_of(2) => Some(WriteRoute::Leader(leader)),
        _ => {
            let is_reachable = |id: &RaftId| *id != view.raft_id && !view.peers.failures.contains_key(id);
            let relays: Vec<RaftId> = view.live_members().into_iter().filter(is_reachable).collect();
            let index = (attempt / 2).checked_rem(relays.len())?;
            Some(WriteRoute::Relay(relays[index]))
        }
    }
}

fn no_quorum(view: &ClusterView, may_commit: bool) -> Refusal {
    let mut message = "no quorum: refusing mutation".to_owned();
    if may_commit {
        message += " (it had been sent already, and may still take effect)";
    }
    if let Some(stall) = &view.stall
        && view.has_quorum()
    {
        message += &format!("; qu cannot commit: {}", stall.reason);
    }
    Refusal::unavailable(message)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::fixtures::{B, C, view};

    #[test]
    fn every_second_attempt_goes_through_a_reachable_peer() {
        let follower = view().following(Some(B)).with_unreachable(B);
        let routes: Vec<WriteRoute> = (0..4).filter_map(|attempt| route(&follower, attempt)).collect();
        assert_eq!(routes, [WriteRoute::Leader(B), WriteRoute::Relay(C), WriteRoute::Leader(B), WriteRoute::Relay(C)]);
        assert_eq!(route(&view(), 1), Some(WriteRoute::Local));
    }

    #[test]
    fn an_isolated_node_has_no_route() {
        assert_eq!(route(&view().following(None).with_down(B).with_down(C), 0), None);
    }
}
