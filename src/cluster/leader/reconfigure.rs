//! Changes Raft's membership to match the replicated member list, one safe step at a time.

use std::convert::Infallible;

use tokio::time::timeout;
use tracing::{debug, info};

use crate::{
    cluster::{
        TICK,
        context::{COMMIT_TIMEOUT, Context},
    },
    engine::{
        membership::reconfigure::{MembershipStep, next_step, next_to_forget},
        state::Command,
    },
};

/// The task that carries out the steps which [`next_step`] chooses. It keeps no state between them.
pub async fn run(context: &Context) -> Infallible {
    loop {
        context.consensus.next_change(context.ticker.until_next(TICK)).await;
        let raft = context.consensus.status();
        let members = context.replica.read().config.members.clone();
        if !raft.is_membership_committed || context.leader_term().is_none() {
            continue;
        }
        if let Some(step) = next_step(&members, &raft.membership, context.raft_id, &raft.in_sync) {
            take_step(context, step).await;
        } else if let Some(removed) = next_to_forget(&members, &raft.membership) {
            let _ = context.propose(Command::ForgetPeer(removed)).await;
        }
    }
}

async fn take_step(context: &Context, step: MembershipStep) {
    let result = timeout(COMMIT_TIMEOUT, context.consensus.change_membership(step)).await;
    let name_of = |id| context.view().name_of(id);
    match (step, result) {
        (MembershipStep::Promote(id), Ok(Ok(()))) => info!(node = %name_of(id), "a member is now a voter"),
        (MembershipStep::RemoveVoter(id), Ok(Ok(()))) => info!(node = %name_of(id), "a member is no longer a voter"),
        (step, result) => debug!(?step, ?result, "membership step"),
    }
}
