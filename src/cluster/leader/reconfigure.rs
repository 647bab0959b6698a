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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        cluster::{
            fixtures::{A, B, lone_node, run_for, state},
            leader::Leader,
        },
        engine::state::Mutation,
        fixtures::peer,
    };

    #[tokio::test(start_paused = true)]
    async fn a_new_member_stays_a_learner_while_it_does_not_respond() {
        let context = lone_node(state([Mutation::AddPeer(peer("b", 2))])).await;
        Leader::elect(&context).await;
        run_for(TICK * 20, run(&context)).await;
        let membership = context.consensus.status().membership;
        assert_eq!((membership.voters, membership.learners), ([A].into(), [B].into()));
    }
}
