//! The master's tally at work: reports go in, and calls for rounds and decisions come out.

use std::{convert::Infallible, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::{sync::Notify, time::sleep};
use tracing::info;

use super::{Node, office::COMMIT_PATIENCE};
use crate::{
    clock,
    model::{Key, RaftId, VoteCount},
    protocol::{peer::Request, status::Cursor},
    state::Command,
    verdict::{Decision, Report, Tally},
};

const DECISIONS_PER_RECORD: usize = 1000;
const CALLS_PER_MESSAGE: usize = 10_000;
const REVIEW_EVERY: Duration = Duration::from_millis(250);
const CALL_PATIENCE: Duration = Duration::from_secs(3);

pub struct Bench {
    term: u64,
    tally: Tally,
    cursor: Cursor,
    has_decisions: std::sync::Arc<Notify>,
}

impl Node {
    pub(super) fn open_bench(&self, term: u64) {
        let bench = Bench {
            term,
            tally: Tally::new(self.world.random()),
            cursor: Cursor::default(),
            has_decisions: Default::default(),
        };
        *self.bench.value.lock() = Some(bench);
    }

    /// Returns the term in which the reports were counted.
    pub(super) fn count(&self, from: RaftId, reports: Vec<Report>) -> Option<u64> {
        self.master_term()?;
        let node = self.roster().get(from)?.node_id.clone();
        let term = self.on_bench(|bench| {
            let now = clock::now();
            reports.into_iter().for_each(|report| bench.tally.report(&node, report, now));
            bench.term
        });
        self.bench.bell.notify_one();
        term
    }

    pub(super) fn present_counts(&self) -> Option<Vec<(Key, VoteCount)>> {
        self.on_bench(|bench| {
            bench.tally.votes(clock::now()).map(|(key, votes)| (key, VoteCount::of(&votes))).collect()
        })
    }

    pub(super) async fn call_rounds(&self) -> Infallible {
        let mut calls_under_way = FuturesUnordered::new();
        loop {
            let now = clock::now();
            let turn = self.on_bench(|bench| {
                bench.tally.tick(now);
                bench.has_decisions.notify_one();
                (bench.tally.take_calls(), bench.tally.next_due())
            });
            let (calls, due) = turn.unwrap_or_default();
            for calls in calls.chunks(CALLS_PER_MESSAGE) {
                self.take_rounds(calls.to_vec());
                for peer in self.live_voters().into_iter().filter(|peer| peer.raft_id != self.me) {
                    calls_under_way.push(self.peers.call(peer.raft_id, Request::Rounds(calls.to_vec()), CALL_PATIENCE));
                }
            }
            tokio::select! {
                biased;
                Some(_) = calls_under_way.next() => {}
                () = self.bench.bell.notified() => {}
                () = clock::sleep_until(due.into_iter().fold(now + REVIEW_EVERY, Ord::min)) => {}
            }
        }
    }

    /// The tally goes on from what it decided, so each batch is retried until it commits or the term ends.
    pub(super) async fn commit_decisions(&self) -> Infallible {
        let bell = self.on_bench(|bench| bench.has_decisions.clone()).unwrap_or_default();
        loop {
            let taken = self.bench.value.lock().as_mut().map(|bench| bench.tally.take_decisions(DECISIONS_PER_RECORD));
            let Some(decisions) = taken.filter(|decisions| !decisions.is_empty()) else {
                bell.notified().await;
                continue;
            };
            let news = self.news_in(&decisions);
            while self
                .consensus
                .propose(self.proposal(Command::Decide(decisions.clone())), COMMIT_PATIENCE)
                .await
                .is_err()
            {
                sleep(REVIEW_EVERY).await;
            }
            news.iter().for_each(|line| info!("{line}"));
        }
    }

    fn news_in(&self, decisions: &[Decision]) -> Vec<String> {
        let state = self.replica.read();
        let line = |Decision { check, health, votes, .. }: &Decision| {
            let before = state.verdicts.get(check).map(|verdict| verdict.health).unwrap_or_default();
            let (name, count) = (&state.config.checks.get(*check)?.item.name, VoteCount::of(votes));
            (before != *health).then(|| format!("check {name} is {health}: {count}"))
        };
        decisions.iter().filter_map(line).collect()
    }

    /// Brings the tally up to date first, so that a report never arrives before its check.
    fn on_bench<T>(&self, work: impl FnOnce(&mut Bench) -> T) -> Option<T> {
        let live = self.live_voters().into_iter().map(|peer| peer.node_id).collect();
        let mut bench = self.bench.value.lock();
        let (bench, now) = (bench.as_mut()?, clock::now());
        bench.tally.set_live_nodes(live);
        let (state, touched) = self.replica.follow(&mut bench.cursor);
        for key in touched.keys(&state, bench.tally.keys()) {
            match state.config.checks.get(key).filter(|check| !check.item.disabled) {
                Some(check) => {
                    bench.tally.put(key, check.revision, &check.item, state.verdicts.get(&key).map(|v| &**v), now)
                }
                None => bench.tally.remove(key),
            }
        }
        drop(state);
        Some(work(bench))
    }
}
