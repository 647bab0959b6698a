//! Runs a fresh round of a check for a user, from any member. This is `qu check probe`.
//!
//! The member polls the leader, so that no call is held open, and a new leader simply starts the round again.

use std::time::Duration;

use tokio::time::sleep;

use crate::{
    cluster::context::Context,
    engine::{
        state::{Refusal, RefusalKind},
        verdict::{RoundProgress, RoundResult},
    },
    model::{Check, FeatureLevel},
    os::clock,
    protocol::peer::{Request, Response},
};

/// The time between polls grows from the first to the second, since most rounds end at once.
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(25);
const MAX_POLL_INTERVAL: Duration = Duration::from_millis(250);
const POLL_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a request waits for a leader that can serve it. That is enough for an election.
const UNAVAILABLE_TIMEOUT: Duration = Duration::from_secs(10);

/// Has every node of a check probe it now, and returns their results and the vote.
pub async fn run(context: &Context, reference: &str) -> Result<RoundResult, Refusal> {
    let started = clock::now();
    let mut last_served = started;
    let mut known_ticket = None;
    let mut interval = MIN_POLL_INTERVAL;
    loop {
        match poll_leader(context, reference, known_ticket).await {
            Ok(RoundProgress::Done(result)) => return Ok(result),
            Ok(RoundProgress::Pending { ticket, time_limit_ms }) => {
                known_ticket = Some(ticket);
                last_served = clock::now();
                if last_served - started > Duration::from_millis(time_limit_ms) + UNAVAILABLE_TIMEOUT {
                    return Err(Refusal::unavailable(
                        "the round did not finish, because the master or the check changed",
                    ));
                }
            }
            Err(refusal) if refusal.kind != RefusalKind::Unavailable => return Err(refusal),
            Err(refusal) if clock::now() - last_served >= UNAVAILABLE_TIMEOUT => return Err(refusal),
            Err(_) => {}
        }
        sleep(interval).await;
        interval = MAX_POLL_INTERVAL.min(interval * 3 / 2);
    }
}

async fn poll_leader(context: &Context, reference: &str, ticket: Option<u64>) -> Result<RoundProgress, Refusal> {
    let leader = context.leader().ok_or_else(no_leader)?;
    if leader == context.raft_id {
        return poll(context, reference, ticket);
    }
    let view = context.view();
    let release = view.release_of(leader).ok_or_else(no_leader)?;
    if release.feature_level < FeatureLevel::V2 {
        return Err(Refusal::invalid(format!(
            "the master {} runs qu {}, which cannot probe on request; upgrade it, or run `qu cluster stepdown --to {}`",
            view.name_of(leader),
            release.version,
            view.node_id
        )));
    }
    let request = Request::PollRound { check: reference.to_owned(), ticket };
    match context.peers.call(leader, request, POLL_TIMEOUT).await {
        Ok(Response::RoundPolled(progress)) => progress,
        _ => Err(Refusal::unavailable(format!("the master {} does not answer", view.name_of(leader)))),
    }
}

/// Handles one poll on the leader. The name is resolved here, because a follower may not have a new check yet.
pub fn poll(context: &Context, reference: &str, ticket: Option<u64>) -> Result<RoundProgress, Refusal> {
    let leader = context.acting_leader().ok_or_else(no_leader)?;
    let (key, check) = {
        let state = context.replica.read();
        let (key, _) = state.config.checks.require(reference)?;
        (key, state.config.checks.get(key).ok_or_else(|| Refusal::not_found::<Check>(reference))?.clone())
    };
    let time = context.cluster_time();
    let mut evaluation = leader.evaluation(context);
    evaluation.activate(&context.replica.read(), key, clock::now(), time);
    let progress = evaluation.evaluator.poll_requested_round(key, &check, ticket, clock::now());
    leader.has_results.notify_one();
    progress
}

fn no_leader() -> Refusal {
    Refusal::unavailable(
        "there is no master to run the round, since a majority of the voters is missing; see `qu status`",
    )
}
