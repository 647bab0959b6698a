//! Runs the evaluator against a target that fails by a rule, with nodes that probe on schedule and on request.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use jiff::Timestamp;

use crate::{
    engine::verdict::{Decision, Evaluator, Reporter, ResultReport, Verdict, VotingNodes},
    fixtures::{Rng, check, node, vote},
    model::{Check, FeatureLevel, Health, ItemKey, Location, Outcome, Period, ProbeDetails, Reason, VoteCount},
};

const KEY: ItemKey = ItemKey(1);

/// One probe, as the rule of a target sees it.
pub struct Probe<'a> {
    /// The seconds since the trial began.
    pub time: f64,
    pub node: usize,
    pub rng: &'a mut Rng,
}

/// The rule of a target whose probes fail independently.
pub fn failing(percent: u64) -> impl FnMut(Probe<'_>) -> bool {
    move |probe| probe.rng.below(100) < percent
}

/// One check that starts up, its evaluator, and a simulated clock. Probes take no time.
pub struct Trial {
    pub evaluator: Evaluator,
    pub check: Arc<Check>,
    /// The reason that failing probes give.
    pub reason: Reason,
    /// The outcome of a probe that fails, on each node.
    pub failure: fn(usize) -> Outcome,
    /// Every decision, with its time in intervals.
    pub decisions: Vec<(f64, Decision)>,
    /// How often all nodes were asked for an extra probe.
    pub extra_rounds: usize,
    nodes: Vec<Reporter>,
    rng: Rng,
    start: Instant,
    now: Instant,
    /// The time of the next scheduled probe, and whose turn it is.
    next_slot: (Instant, usize),
}

impl Trial {
    /// Three nodes, and a check with default options.
    pub fn new(seed: u64, interval_seconds: u64) -> Self {
        Self::of(seed, 3, Check { interval: Period::seconds(interval_seconds), ..check("shop") })
    }

    pub fn of(seed: u64, nodes: usize, check: Check) -> Self {
        let reporter = |name| Reporter { node: node(name), location: Location::default(), is_member: true };
        let names = &["a", "b", "c", "d", "e"][..nodes];
        let mut rng = Rng(seed);
        let start = Instant::now();
        let phase = check.interval.0 / nodes as u32 * rng.below(1000) as u32 / 1000;
        let mut trial = Self {
            evaluator: Evaluator::new(0),
            check: Arc::new(check),
            reason: Reason::Status,
            failure: |_| Outcome::fail("status 500"),
            decisions: Vec::new(),
            extra_rounds: 0,
            nodes: names.iter().copied().map(reporter).collect(),
            rng,
            start,
            now: start,
            next_slot: (start + phase, 0),
        };
        let votes = names.iter().map(|name| vote(name, Outcome::Pass)).collect();
        trial.start_evaluator(&Verdict::new(Health::Up, Health::Unknown, Timestamp::UNIX_EPOCH, votes));
        (0..nodes).for_each(|node| trial.probe(node, None, &mut failing(0)));
        trial
    }

    fn start_evaluator(&mut self, verdict: &Verdict) {
        self.evaluator = Evaluator::new(0);
        self.evaluator.set_level(FeatureLevel::LATEST);
        let voters = self.nodes.iter().map(|reporter| reporter.node.clone()).collect();
        self.evaluator.set_voting_nodes(VotingNodes { voters, ..VotingNodes::default() });
        self.evaluator.put(KEY, 1, &self.check, Some(verdict), Duration::ZERO, self.now);
    }

    /// Replaces the evaluator by one that knows only the last decision, as a new leader does.
    pub fn fail_over(&mut self) -> &mut Self {
        let (_, Decision { health, votes, failure, .. }) = self.decisions.last().unwrap().clone();
        let failure = failure.unwrap_or_default();
        let verdict = Verdict::new(health, Health::Up, Timestamp::UNIX_EPOCH, votes);
        self.start_evaluator(&Verdict { reason: failure.reason, failure_rate: failure.rate, ..verdict });
        self
    }

    /// Runs for this many intervals. `fails` says whether a probe fails.
    pub fn run(&mut self, intervals: u32, fails: impl FnMut(Probe<'_>) -> bool) -> &mut Self {
        self.run_until(intervals, fails, |_| false);
        self
    }

    /// Runs until the health changes, and returns how many intervals that took, if it was within the limit.
    pub fn time_to_change(&mut self, limit: u32, fails: impl FnMut(Probe<'_>) -> bool) -> Option<f64> {
        let began = self.intervals();
        let health = self.health();
        self.run_until(limit, fails, |trial| trial.health() != health);
        (self.health() != health).then(|| self.intervals() - began)
    }

    fn run_until(&mut self, intervals: u32, mut fails: impl FnMut(Probe<'_>) -> bool, is_done: impl Fn(&Self) -> bool) {
        let end = self.now + self.check.interval.0 * intervals;
        while !is_done(self) {
            let (slot, node) = self.next_slot;
            self.now = self.evaluator.next_due().map_or(slot, |due| due.min(slot)).clamp(self.now, end);
            if self.now == end {
                return;
            }
            self.evaluator.tick(self.now);
            if self.now >= slot {
                let nodes = self.nodes.len();
                self.next_slot = (slot + self.check.interval.0 / nodes as u32, (node + 1) % nodes);
                self.probe(node, None, &mut fails);
            }
            self.answer_requests(&mut fails);
            let time = self.intervals();
            while let Some(decision) = self.evaluator.take_decisions(1).pop() {
                self.decisions.push((time, decision));
            }
        }
    }

    fn answer_requests(&mut self, fails: &mut impl FnMut(Probe<'_>) -> bool) {
        while let Some(request) = self.evaluator.take_round_requests().pop() {
            self.extra_rounds += 1;
            let nodes = self.nodes.len();
            let first = self.rng.below(nodes as u64) as usize;
            (0..nodes).for_each(|offset| self.probe((first + offset) % nodes, Some(request.round), fails));
        }
    }

    fn probe(&mut self, node: usize, round: Option<u64>, fails: &mut impl FnMut(Probe<'_>) -> bool) {
        let has_failed = fails(Probe { time: (self.now - self.start).as_secs_f64(), node, rng: &mut self.rng });
        let outcome = if has_failed { (self.failure)(node) } else { Outcome::Pass };
        let details = ProbeDetails { reason: if has_failed { self.reason } else { Reason::Ok }, ..Default::default() };
        let report = ResultReport { check: KEY, revision: 1, outcome, details, age_ms: 0, round };
        self.evaluator.record_result(&self.nodes[node], report, self.now);
    }

    /// The intervals since the trial began.
    pub fn intervals(&self) -> f64 {
        (self.now - self.start).div_duration_f64(self.check.interval.0)
    }

    pub fn health(&self) -> Health {
        self.decisions.last().map_or(Health::Up, |(_, decision)| decision.health)
    }

    /// The states that the check has entered, in order.
    pub fn states(&self) -> Vec<Health> {
        let mut states = vec![Health::Up];
        states.extend(self.decisions.iter().map(|(_, decision)| decision.health));
        states.dedup();
        states.split_off(1)
    }

    /// How often the check has left `up`.
    pub fn incidents(&self) -> usize {
        self.states().split(|state| *state == Health::Up).filter(|states| !states.is_empty()).count()
    }

    /// The detail that users see now.
    pub fn detail(&self) -> String {
        VoteCount::of(&self.evaluator.checks[&KEY].current_votes(self.now)).detail
    }

    pub fn explanation(&self) -> String {
        self.evaluator.explain(KEY, self.now).unwrap().reasoning.join(" ")
    }
}
