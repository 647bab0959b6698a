//! The two tasks that drive the [`Evaluation`]: one requests confirmation rounds, and one commits the decisions.

use std::{
    convert::Infallible,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use jiff::Timestamp;
use tokio::time::sleep;
use tracing::info;

use super::{Leader, evaluation::Evaluation};
use crate::{
    cluster::{TICK, context::Context, view::ClusterView},
    engine::{
        state::{Command, State},
        verdict::RoundRequest,
    },
    model::{Health, VoteCount},
    os::clock,
    protocol::peer::Request,
};

const MAX_ROUNDS_PER_REQUEST: usize = 10_000;
const ROUND_REQUEST_TIMEOUT: Duration = Duration::from_secs(3);
/// After a pause of this length, jobs get the same extra time as after an election.
const MIN_PAUSE: Duration = Duration::from_secs(1);
/// After this long without quorum, a job's push may have been refused.
const MIN_DOWNTIME: Duration = Duration::from_secs(3);

/// The task that advances the evaluation in time, and asks the nodes for the confirmation rounds that it needs.
pub struct RoundScheduler {
    /// When the voters were last refreshed. A long time since then means that this node was paused or had no quorum.
    last_refresh: Instant,
}

impl RoundScheduler {
    pub fn new() -> Self {
        Self { last_refresh: clock::now() }
    }

    pub async fn run(mut self, context: &Context, leader: &Leader) -> Infallible {
        let mut requests = FuturesUnordered::new();
        loop {
            if context.leader_term().is_none() {
                // No results arrive without quorum, which must not be mistaken for checks that nobody probes.
                sleep(TICK).await;
                continue;
            }
            let wake_at = {
                let view = context.view();
                let mut evaluation = leader.evaluation(context);
                let rounds = self.tick(&mut evaluation, &view, &context.replica.read());
                let next_due = evaluation.evaluator.next_due();
                let of_shared_checks = Vec::from_iter(
                    view.members.peers.iter().map(|peer| (peer, evaluation.sharing.take_requests(&peer.node_id))),
                );
                drop(evaluation);
                leader.has_decisions.notify_one();
                for (peer, (rounds, watched)) in of_shared_checks {
                    if peer.raft_id == view.raft_id {
                        context.probe_queues.watch(watched);
                        context.probe_queues.request_rounds(rounds);
                        continue;
                    }
                    let watches = watched.chunks(MAX_ROUNDS_PER_REQUEST).map(|keys| Request::Watch(keys.to_vec()));
                    let rounds = rounds.chunks(MAX_ROUNDS_PER_REQUEST).map(|rounds| Request::Rounds(rounds.to_vec()));
                    for request in rounds.chain(watches) {
                        requests.push(context.peers.call(peer.raft_id, request, ROUND_REQUEST_TIMEOUT));
                    }
                }

                for rounds in rounds.chunks(MAX_ROUNDS_PER_REQUEST) {
                    context.probe_queues.request_rounds(rounds.to_vec());
                    for peer in view.live_probing_voters().into_iter().filter(|peer| peer.raft_id != view.raft_id) {
                        let request = Request::Rounds(rounds.to_vec());
                        requests.push(context.peers.call(peer.raft_id, request, ROUND_REQUEST_TIMEOUT));
                    }
                }
                let next_tick = view.now + context.ticker.until_next(TICK);
                next_due.map_or(next_tick, |due| due.min(next_tick))
            };
            tokio::select! {
                biased;
                Some(_) = requests.next() => {}
                () = leader.has_results.notified() => {}
                () = clock::sleep_until(wake_at) => {}
            }
        }
    }

    fn tick(&mut self, evaluation: &mut Evaluation, view: &ClusterView, state: &State) -> Vec<RoundRequest> {
        let elapsed = view.now - self.last_refresh;
        if elapsed >= MIN_DOWNTIME {
            let time = view.cluster_time();
            evaluation.allow_for_downtime(state, time.saturating_sub(elapsed).unwrap_or(Timestamp::UNIX_EPOCH), time);
        }
        if elapsed >= MIN_PAUSE {
            evaluation.push_deadlines.extend_after_election(Duration::ZERO, view.now);
            evaluation.sharing.updater.listening_since = view.now;
        }
        if elapsed >= TICK / 2 {
            evaluation.refresh_voters(view);
            let sharing = &mut evaluation.sharing;
            sharing.updater.review(view, &evaluation.probe_nodes, &state.probing_nodes, sharing.is_used);
            self.last_refresh = view.now;
        }
        evaluation.tick(state, view.now, view.cluster_time())
    }
}

/// The task that commits decisions. The evaluator builds on them, so each is retried until it commits or the term ends.
pub async fn commit_decisions(context: &Context, leader: &Leader) -> Infallible {
    loop {
        let Some(command) = leader.evaluation.lock().take_command() else {
            leader.has_decisions.notified().await;
            continue;
        };
        let changes = state_changes(&context.replica.read(), &command);
        while context.propose(command.clone()).await.is_err() {
            sleep(TICK).await;
        }
        for StateChange { check, state, summary } in changes {
            // The message repeats the fields, because people search plain-text logs for it.
            info!(%check, %state, "check {check} is {summary}");
        }
    }
}

/// A check's new state, for the log.
struct StateChange {
    check: String,
    state: Health,
    summary: String,
}

/// The changes of state that `command` will make.
fn state_changes(state: &State, command: &Command) -> Vec<StateChange> {
    let change = |key, health, summary| {
        Some(StateChange { check: state.config.checks.get(key)?.item.name.clone(), state: health, summary })
    };
    match command {
        Command::Decide(decisions) => decisions
            .iter()
            .filter(|decision| decision.health != state.health(decision.check))
            .filter_map(|decision| {
                let summary = format!("{}: {}", decision.health, VoteCount::of(&decision.votes));
                change(decision.check, decision.health, summary)
            })
            .collect(),
        Command::PushesOverdue(overdue) => {
            overdue.iter().filter_map(|(key, _)| change(*key, Health::Down, "overdue".into())).collect()
        }
        Command::DeadlinesMissed(deadlines) => deadlines
            .iter()
            .filter_map(|missed| change(missed.check, Health::Down, format!("down: {}", missed.outcome.detail())))
            .collect(),
        _ => Vec::new(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        cluster::{
            fixtures::{WALL_CLOCK, check_key, decide, push_check, state, view},
            raft::ChangedChecks,
        },
        engine::{state::Mutation, verdict::Decision},
        fixtures::check,
    };

    #[test]
    fn a_leader_that_was_paused_extends_deadlines_instead_of_calling_jobs_overdue() {
        let state = state([Mutation::AddCheck(push_check("backup", "a-token-of-enough-characters").into())]);
        let view = view();
        let mut scheduler = RoundScheduler { last_refresh: view.now };
        let mut evaluation = Evaluation::new(1, &view);
        evaluation.update_checks(&state, ChangedChecks::All, view.now, WALL_CLOCK);
        scheduler.tick(&mut evaluation, &view.after(Duration::from_secs(3600)), &state);
        assert!(matches!(evaluation.take_command(), Some(Command::ExtendPushDeadlines(_))));
        assert_eq!(evaluation.take_command(), None);
    }

    #[test]
    fn only_a_decision_that_changes_the_state_is_logged() {
        let mut state = state([Mutation::AddCheck(check("shop").into())]);
        decide(&mut state, "shop", Health::Up);
        let decision = |health| Decision {
            check: check_key(&state, "shop"),
            revision: 0,
            health,
            votes: Vec::new(),
            failure: None,
        };
        let changes = state_changes(&state, &Command::Decide(vec![decision(Health::Up), decision(Health::Down)]));
        assert_eq!(changes.iter().map(|change| change.state).collect::<Vec<_>>(), [Health::Down]);
    }
}
