//! The master's tally at work: reports go in, and calls for rounds and decisions come out.

use std::{
    collections::BTreeMap,
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use jiff::Timestamp;
use tokio::{sync::Notify, time::sleep};
use tracing::info;

use super::COMMIT_TIMEOUT;
use crate::{
    cluster::{CHECKS_PER_READ, Node, probe_nodes::Assignment},
    engine::{
        history::Span,
        membership::{
            leadership::LeaderOrigin,
            probe_nodes::{PROBE_NODE_EXPIRY, ProbeNodes},
        },
        state::Command,
        verdict::{
            Decision, Evaluator, PushDeadlines, Reporter, ResultReport, RoundRequest, VerdictExplanation, VotingNodes,
        },
    },
    model::{FeatureLevel, Health, ItemKey, Location, NodeId, RaftId, VoteCount},
    os::clock,
    protocol::{peer::Request, status::Cursor},
};

const DECISIONS_PER_RECORD: usize = 1000;
const CALLS_PER_MESSAGE: usize = 10_000;
const REVIEW_EVERY: Duration = crate::cluster::TICK;
const CALL_PATIENCE: Duration = Duration::from_secs(3);
/// After this long without quorum, a job's beat may have been turned away.
const BLACKOUT: Duration = Duration::from_secs(3);
/// Probe nodes that are alive have found a new master by then.
const GATHERING: Duration = Duration::from_secs(15);

pub struct Bench {
    pub term: u64,
    pub tally: Evaluator,
    pub vigil: PushDeadlines,
    pub outposts: ProbeNodes,
    /// By the location and feature level of the probe nodes.
    pub orders: BTreeMap<(Location, FeatureLevel), Assignment>,
    opened: Instant,
    /// The record that excuses the jobs which were due while the cluster had no quorum, until it is proposed.
    excuse: Option<Command>,
    cursor: Cursor,
    overdue: Vec<(ItemKey, Timestamp)>,
    has_decisions: Arc<Notify>,
}

impl Bench {
    fn next_command(&mut self) -> Option<Command> {
        if self.excuse.is_some() {
            return self.excuse.take();
        } else if !self.overdue.is_empty() {
            return Some(Command::PushesOverdue(std::mem::take(&mut self.overdue)));
        }
        Some(self.tally.take_decisions(DECISIONS_PER_RECORD))
            .filter(|decisions| !decisions.is_empty())
            .map(Command::Decide)
    }
}

impl Node {
    pub fn open_bench(&self, term: u64, mandate: LeaderOrigin) {
        let (vigil, outposts, orders, cursor, overdue, has_decisions) = Default::default();
        let mut bench = Bench {
            term,
            tally: Evaluator::new(self.env.random()),
            vigil,
            outposts,
            orders,
            opened: clock::now(),
            excuse: None,
            cursor,
            overdue,
            has_decisions,
        };
        self.convene(&mut bench);
        *self.bench.value.lock() = Some(bench);
        let skew = self.lead_over_other_clocks();
        let had_downtime = matches!(mandate, LeaderOrigin::Unopposed | LeaderOrigin::Elected { after: None });
        let last_saw_master = self.watch.lock().leader_seen_at;
        let excuse = had_downtime.then(|| self.excuse_for_downtime(last_saw_master.unwrap_or(Timestamp::UNIX_EPOCH)));
        self.on_bench(|bench| {
            bench.vigil.extend_after_election(skew, clock::now());
            bench.excuse = excuse.flatten();
        });
    }

    /// `None` if no job was due between `since` and now.
    fn excuse_for_downtime(&self, since: Timestamp) -> Option<Command> {
        let downtime = Span::between(since, self.cluster_time());
        let state = self.replica.read();
        if state.pushes_due_during(downtime).is_empty() {
            return None;
        }
        Some(if state.level >= FeatureLevel::V2 {
            Command::ExtendPushDeadlines(downtime)
        } else {
            Command::QuorumRestored
        })
    }

    /// Returns the term in which the reports were counted.
    pub fn count(&self, from: RaftId, reports: Vec<ResultReport>) -> Option<u64> {
        self.leader_term()?;
        let voter = Reporter {
            node: self.members().get(from)?.node_id.clone(),
            location: self.location_of(from)?,
            is_member: true,
        };
        let term = self.on_bench(|bench| {
            let now = clock::now();
            reports.into_iter().for_each(|report| bench.tally.record_result(&voter, report, now));
            bench.term
        });
        self.bench.notify.notify_one();
        term
    }

    pub async fn present_counts(&self) -> Option<Vec<(ItemKey, VoteCount)>> {
        let mut counts: Vec<(ItemKey, VoteCount)> = Vec::new();
        loop {
            let (before, from) = (counts.len(), ItemKey(counts.last().map_or(0, |(key, _)| key.0 + 1)));
            self.on_bench(|bench| {
                let votes = bench.tally.votes(from, clock::now()).take(CHECKS_PER_READ);
                counts.extend(votes.map(|(key, votes)| (key, VoteCount::of(&votes))));
            })?;
            if counts.len() < before + CHECKS_PER_READ {
                return Some(counts);
            }
            tokio::task::yield_now().await;
        }
    }

    pub fn hearing(&self, check: ItemKey) -> Option<VerdictExplanation> {
        self.on_bench(|bench| bench.tally.explain(check, clock::now()))?
    }

    /// Tells the tally who may vote now.
    pub fn convene(&self, bench: &mut Bench) {
        let (now, live_voters) = (clock::now(), self.live_probers());
        bench.outposts.expire(now);
        let mut locations = bench.outposts.by_location(now);
        for peer in &self.members().peers {
            let Some(location) = self.location_of(peer.raft_id) else { continue };
            let is_live = live_voters.iter().any(|live| live.raft_id == peer.raft_id);
            // A voter never expires, but its location stops waiting for it as for any other node.
            if is_live || self.silence_of(peer.raft_id).is_some_and(|silence| silence < PROBE_NODE_EXPIRY) {
                let post = locations.entry(location).or_default();
                let nodes = if is_live { &mut post.live } else { &mut post.absent };
                nodes.insert(nodes.partition_point(|other| *other < peer.node_id), peer.node_id.clone());
            }
        }
        let voters: Vec<NodeId> = live_voters.into_iter().map(|peer| peer.node_id).collect();
        let mut absent: Vec<NodeId> = self
            .members()
            .peers
            .iter()
            .filter(|peer| !self.is_witness(peer.raft_id))
            .map(|peer| peer.node_id.clone())
            .filter(|id| !voters.contains(id))
            .collect();
        absent.sort();
        bench.tally.set_voting_nodes(VotingNodes {
            voters,
            absent,
            locations,
            is_warming_up: now - bench.opened < GATHERING,
        });
    }

    pub async fn call_rounds(&self) -> Infallible {
        let (mut calls_under_way, mut convened) = (FuturesUnordered::new(), clock::now());
        loop {
            let (now, is_master) = (clock::now(), self.leader_term().is_some());
            if !is_master {
                // No reports come without quorum, and that must not be taken for checks that nobody probes.
                sleep(REVIEW_EVERY).await;
                continue;
            }
            let turn = self.on_bench(|bench| {
                if now - convened >= BLACKOUT {
                    let since = self.cluster_time().saturating_sub(now - convened).unwrap_or(Timestamp::UNIX_EPOCH);
                    bench.excuse = self.excuse_for_downtime(since).or(bench.excuse.take());
                }
                if now - convened >= REVIEW_EVERY * 4 {
                    bench.vigil.extend_after_election(Duration::ZERO, now);
                }
                if now - convened >= REVIEW_EVERY / 2 {
                    self.convene(bench);
                    convened = now;
                }
                bench.tally.tick(now);
                bench
                    .overdue
                    .extend(bench.vigil.take_overdue(now, DECISIONS_PER_RECORD.saturating_sub(bench.overdue.len())));
                bench.has_decisions.notify_one();
                let calls = bench.tally.take_round_requests();
                self.call_outposts(bench, &calls);
                (calls, bench.tally.next_due())
            });
            let (calls, due) = turn.unwrap_or_default();
            for calls in calls.chunks(CALLS_PER_MESSAGE) {
                self.probe_queues.request_rounds(calls.to_vec());
                for peer in self.live_probers().into_iter().filter(|peer| peer.raft_id != self.raft_id) {
                    calls_under_way.push(self.peers.call(peer.raft_id, Request::Rounds(calls.to_vec()), CALL_PATIENCE));
                }
            }
            tokio::select! {
                biased;
                Some(_) = calls_under_way.next() => {}
                () = self.bench.notify.notified() => {}
                () = clock::sleep_until(due.into_iter().fold(now + self.until_tick(REVIEW_EVERY), Ord::min)) => {}
            }
        }
    }

    fn call_outposts(&self, bench: &mut Bench, calls: &[RoundRequest]) {
        let (state, now) = (self.replica.read(), clock::now());
        for call in calls {
            let locations = state.config.checks.get(call.check).into_iter().flat_map(|check| &check.item.locations);
            locations.for_each(|location| bench.outposts.queue_round(location, *call, now));
        }
    }

    /// The tally goes on from what it decided, so each batch is retried until it commits or the term ends.
    pub async fn commit_decisions(&self) -> Infallible {
        let bell = self.on_bench(|bench| bench.has_decisions.clone()).unwrap_or_default();
        loop {
            let Some(command) = self.bench.value.lock().as_mut().and_then(Bench::next_command) else {
                bell.notified().await;
                continue;
            };
            let news = self.news_in(&command);
            while self.consensus.propose(self.proposal(command.clone()), COMMIT_TIMEOUT).await.is_err() {
                sleep(REVIEW_EVERY).await;
            }
            news.iter().for_each(|line| info!("{line}"));
        }
    }

    fn news_in(&self, command: &Command) -> Vec<String> {
        let state = self.replica.read();
        let name = |check: ItemKey| Some(&state.config.checks.get(check)?.item.name);
        let line = |Decision { check, health, votes, .. }: &Decision| {
            let (name, before) =
                (name(*check)?, state.verdicts.get(check).map(|verdict| verdict.health).unwrap_or_default());
            (before != *health).then(|| format!("check {name} is {health}: {}", VoteCount::of(votes)))
        };
        match command {
            Command::Decide(decisions) => decisions.iter().filter_map(line).collect(),
            Command::PushesOverdue(silent) => {
                silent.iter().filter_map(|(check, _)| Some(format!("check {} is overdue", name(*check)?))).collect()
            }
            _ => Vec::new(),
        }
    }

    /// Brings the tally up to date first, so that a report never arrives before its check.
    pub fn on_bench<T>(&self, work: impl FnOnce(&mut Bench) -> T) -> Option<T> {
        let mut bench = self.bench.value.lock();
        let (bench, now, wall) = (bench.as_mut()?, clock::now(), self.cluster_time());
        let (state, touched) = self.replica.changes_since(&mut bench.cursor);
        for key in touched.keys(&state, bench.tally.keys().chain(bench.vigil.keys())) {
            let (check, verdict) = (state.config.checks.get(key), state.verdicts.get(&key).map(|verdict| &**verdict));
            match check.filter(|check| check.item.is_probed()) {
                Some(check) => {
                    bench.tally.put(key, check.revision, &check.item, verdict, state.grace_left(key, wall), now)
                }
                None => bench.tally.remove(key),
            }
            match check
                .zip(state.last_pushes.get(&key))
                .filter(|_| verdict.is_none_or(|verdict| verdict.health != Health::Down))
            {
                Some((check, last_beat)) => bench.vigil.put(key, &check.item, *last_beat, now, wall),
                None => bench.vigil.remove(key),
            }
        }
        drop(state);
        Some(work(bench))
    }
}
