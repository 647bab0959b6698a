//! The [`Prober`]: which probe starts when, and what happens when there are too many.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    net::SocketAddr,
    panic::AssertUnwindSafe,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::FutureExt;
use tokio::task::JoinSet;

use super::{
    ProbeQueues, Runner, RunnerFactory,
    lag::LagMeter,
    result_buffer::{BufferedResult, Reporting},
};
use crate::{
    engine::{
        schedule::{Schedule, Stagger, Start},
        sharing::{SharedCheck, Turn},
        state::Entry,
        verdict::RoundRequest,
    },
    model::{Check, Health, ItemKey, ProbeResult, Reason},
    os::clock,
};

/// Scheduled probes start in batches this far apart, because waking for each one costs more than the probe.
const BATCH_INTERVAL: Duration = Duration::from_millis(50);
/// While probes are running, the prober wakes this often to measure its own lag.
const LAG_CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// Canaries are probed ahead of their schedule at most this often.
const URGENT_CANARY_INTERVAL: Duration = Duration::from_millis(500);
/// The leader renews a watch once in each interval, so this allows for a request that is late.
const WATCHED_INTERVALS: u32 = 2;
const MAX_EARLY_ROUNDS: usize = 256;
const MAX_EARLY_WATCHES: usize = 100_000;
const MAX_SLEEP: Duration = Duration::from_secs(60);

/// Probes one shard of a node's checks, and submits the results to the shared [`ProbeQueues`].
///
/// Its owner calls [`Prober::step`] in a loop, and [`Prober::assign`] in between when checks change.
pub struct Prober {
    pub schedule: Schedule,
    /// The cluster's DNS resolvers, which each probe is given.
    pub resolvers: Arc<[SocketAddr]>,
    /// Finds a shared check that this node does not probe on schedule, when the leader asks for it.
    pub find_shared: Box<dyn Fn(ItemKey) -> Option<Entry<Check>> + Send + Sync>,
    make_runner: RunnerFactory,
    /// The concurrency limit.
    max_probes: usize,
    queues: Arc<ProbeQueues>,
    shard: usize,
    checks: BTreeMap<ItemKey, AssignedCheck>,
    /// The latest requests for revisions that it does not have. One for a new check can arrive before the check does.
    early_rounds: VecDeque<RoundRequest>,
    /// Likewise, the checks to watch that it does not have.
    early_watches: BTreeSet<ItemKey>,
    running: JoinSet<FinishedProbe>,
    /// The sum of the weights of the running probes, which the concurrency limit applies to.
    load: usize,
    next_batch: Instant,
    next_urgent_canaries: Instant,
    lag: LagMeter,
}

/// A check that this prober is responsible for.
struct AssignedCheck {
    entry: Entry<Check>,
    duty: Duty,
    /// Until when the leader wants every result of a shared check.
    watched_until: Option<Instant>,
    /// Built at the first probe, which spreads the cost of many new checks.
    runner: Option<Runner>,
    /// How many of its probes are running. A scheduled probe is skipped unless this is zero.
    in_flight: u16,
    /// Whether its last probe timed out, at one address or at all of them.
    timed_out: bool,
    /// How many probes one of its own counts as: with `each_address`, the addresses of the last one.
    weight: u8,
}

/// Why a node probes a check.
#[derive(Clone, Copy, PartialEq)]
enum Duty {
    /// The check is not shared.
    EveryNode,
    Prober,
    /// The leader has asked for it, and the check is dropped when that is over.
    Confirmer,
}

/// What the task of one probe returns.
struct FinishedProbe {
    key: ItemKey,
    result: BufferedResult,
    /// The prober's total lag when the probe started.
    lag_at_start: Duration,
    weight: u8,
}

impl Prober {
    pub fn new(
        make_runner: RunnerFactory,
        max_probes: usize,
        stagger: Stagger,
        queues: Arc<ProbeQueues>,
        shard: usize,
    ) -> Self {
        let now = clock::now();
        Self {
            schedule: Schedule::new(stagger, queues.shard_count() as u32),
            resolvers: Arc::default(),
            find_shared: Box::new(|_| None),
            make_runner,
            max_probes,
            queues,
            shard,
            checks: BTreeMap::new(),
            early_rounds: VecDeque::new(),
            early_watches: BTreeSet::new(),
            running: JoinSet::new(),
            load: 0,
            next_batch: now,
            next_urgent_canaries: now,
            lag: LagMeter::new(now),
        }
    }

    /// The checks that it probes.
    pub fn keys(&self) -> impl Iterator<Item = ItemKey> {
        self.checks.keys().copied()
    }

    /// Adds or updates a check, or removes it if `wanted` is `None`. Checks of other shards are ignored.
    pub fn assign(&mut self, key: ItemKey, wanted: Option<&Entry<Check>>) {
        match wanted {
            _ if self.queues.shard_of(key) != self.shard => {}
            Some(entry) if self.has(key, entry) => self.change_duty(key, Duty::EveryNode, None),
            Some(entry) => self.add(key, entry, Duty::EveryNode, None, Start::Soon),
            None => self.remove(key),
        }
    }

    /// Like [`Self::assign`], for a shared check.
    pub fn assign_shared(&mut self, SharedCheck { key, entry, turn, is_unknown }: &SharedCheck) {
        let is_edited = self.checks.contains_key(key) && !self.has(*key, entry);
        // The leader may have asked for this revision before it arrived.
        let shard = self.queues.shard(self.shard);
        if self.early_watches.remove(key) || (is_edited && self.checks[key].is_watched(clock::now())) {
            shard.watched.lock().insert(*key);
        }
        if turn.is_none()
            && let Some(index) =
                self.early_rounds.iter().rposition(|it| (it.check, it.revision) == (*key, entry.revision))
        {
            shard.rounds.lock().extend(self.early_rounds.remove(index).map(|request| (*key, request)));
        }
        match turn {
            _ if self.queues.shard_of(*key) != self.shard => {}
            Some(_) if self.has(*key, entry) => self.change_duty(*key, Duty::Prober, *turn),
            Some(_) if is_edited || *is_unknown => self.add(*key, entry, Duty::Prober, *turn, Start::Soon),
            Some(_) => self.add(*key, entry, Duty::Prober, *turn, Start::Takeover),
            None if is_edited => self.remove(*key),
            None => self.change_duty(*key, Duty::Confirmer, None),
        }
    }

    fn has(&self, key: ItemKey, entry: &Entry<Check>) -> bool {
        self.checks.get(&key).is_some_and(|check| check.entry.revision == entry.revision)
    }

    fn add(&mut self, key: ItemKey, entry: &Entry<Check>, duty: Duty, turn: Option<Turn>, start: Start) {
        self.queues.reset_check(key, entry.item.canary);
        self.schedule.put(key, entry.item.probe_interval(), turn, start, clock::now());
        let entry = entry.clone();
        let is_for_it = |request: &&RoundRequest| request.check == key && request.revision == entry.revision;
        if let Some(request) = self.early_rounds.iter().rfind(is_for_it) {
            self.queues.shard(self.shard).rounds.lock().entry(key).or_insert(*request);
        }
        self.early_rounds.retain(|request| !is_for_it(&request));
        let check =
            AssignedCheck { entry, duty, watched_until: None, runner: None, in_flight: 0, timed_out: false, weight: 1 };
        self.checks.insert(key, check);
    }

    fn change_duty(&mut self, key: ItemKey, duty: Duty, turn: Option<Turn>) {
        if let Some(check) = self.checks.get_mut(&key) {
            check.duty = duty;
            self.schedule.set_turn(key, turn);
        }
    }

    fn remove(&mut self, key: ItemKey) {
        if self.checks.remove(&key).is_some() {
            self.queues.reset_check(key, false);
            self.schedule.remove(key);
        }
    }

    /// Adds a shared check that the leader has asked for, unless this node has it.
    fn add_as_confirmer(&mut self, key: ItemKey) {
        if !self.checks.contains_key(&key)
            && let Some(entry) = (self.find_shared)(key)
        {
            self.add(key, &entry, Duty::Confirmer, None, Start::AtSlot);
        }
    }

    fn start_watching(&mut self, now: Instant) {
        let keys = std::mem::take(&mut *self.queues.shard(self.shard).watched.lock());
        for key in keys {
            self.add_as_confirmer(key);
            let Some(check) = self.checks.get_mut(&key) else {
                if self.early_watches.len() == MAX_EARLY_WATCHES {
                    self.early_watches.clear();
                }
                self.early_watches.insert(key);
                continue;
            };
            if !check.is_watched(now) {
                self.queues.results.lock().release(key);
            }
            check.watched_until = Some(now + check.entry.item.interval.0 * WATCHED_INTERVALS);
        }
    }

    /// Starts the probes that are due, then waits until one finishes or more are due. It is cancel safe.
    pub async fn step(&mut self) {
        let now = clock::now();
        self.lag.record_wake(now);
        let has_urgent_canaries = self.start_urgent_canaries(now);
        self.start_watching(now);
        self.start_rounds(now);
        if now >= self.next_batch {
            self.start_scheduled(now);
        }

        let is_idle = self.running.is_empty() && !has_urgent_canaries;
        let latest = now + if is_idle { MAX_SLEEP } else { LAG_CHECK_INTERVAL };
        let wake_at = self.schedule.next_due().map_or(latest, |due| due.max(self.next_batch).min(latest));
        self.lag.expect_wake_at(wake_at);
        *self.queues.shard(self.shard).due_at.lock() = Some(wake_at);
        tokio::select! {
            biased;
            Some(Ok(probe)) = self.running.join_next() => {
                self.lag.record_wake(clock::now());
                self.finish(probe);
                while let Some(Ok(probe)) = self.running.try_join_next() {
                    self.finish(probe);
                }
            }
            () = self.queues.shard(self.shard).wake.notified() => {}
            () = clock::sleep_until(wake_at) => {}
        }
    }

    #[cfg(test)]
    pub(super) fn running_probes(&self) -> usize {
        self.running.len()
    }

    /// Starts the canaries that held results are waiting for. Returns whether any has yet to start.
    ///
    /// Canaries bypass the concurrency limit, because other failures are held until a canary has run.
    fn start_urgent_canaries(&mut self, now: Instant) -> bool {
        let queues = self.queues.clone();
        let mut urgent = queues.shard(self.shard).urgent_canaries.lock();
        if now >= self.next_urgent_canaries && !urgent.is_empty() {
            self.next_urgent_canaries = now + URGENT_CANARY_INTERVAL;
            let is_idle = |key: &ItemKey| self.checks.get(key).is_none_or(|check| check.in_flight == 0);
            let idle: Vec<ItemKey> = urgent.extract_if(.., is_idle).collect();
            for key in idle {
                self.start(key, None, now);
            }
        }
        !urgent.is_empty()
    }

    /// Starts the probes of confirmation rounds.
    ///
    /// An alert is waiting for each, so they stay queued at the limit instead of being skipped. They leave the last
    /// eighth of the limit to scheduled probes of targets that respond.
    fn start_rounds(&mut self, now: Instant) {
        while self.load < self.max_probes / 8 * 7 {
            let Some((key, request)) = self.queues.shard(self.shard).rounds.lock().pop_first() else { return };
            self.add_as_confirmer(key);
            if self.checks.get(&key).is_some_and(|check| check.entry.revision == request.revision) {
                self.start(key, Some(request.round), now);
            } else {
                if self.early_rounds.len() == MAX_EARLY_ROUNDS {
                    self.early_rounds.pop_front();
                }
                self.early_rounds.push_back(request);
            }
        }
    }

    /// Starts the scheduled probes that are due. Those that do not fit within the limit are skipped.
    fn start_scheduled(&mut self, now: Instant) {
        while let Some(key) = self.schedule.pop_due(now) {
            self.next_batch = now + BATCH_INTERVAL;
            let Some(check) = self.checks.get(&key) else { continue };
            if check.in_flight > 0 {
                continue;
            }
            if check.duty == Duty::Confirmer && !check.is_watched(now) {
                // Removing it discards its results, and a round may still be waiting for one.
                if !self.queues.has_unsent_result(key) {
                    self.remove(key);
                }
            } else if check.timed_out && self.load >= self.max_probes / 4 * 3 {
                // Targets that hang must not crowd out those that respond. Their last result stays valid meanwhile.
                self.queues.note_overload(now);
            } else if self.load < self.max_probes {
                self.start(key, None, now);
            } else {
                let skipped = BufferedResult {
                    revision: check.entry.revision,
                    result: ProbeResult::abstain(
                        "this node is at its limit of concurrent probes; allow it more open files",
                    ),
                    round: None,
                    started: now,
                    ended: now,
                    is_overloaded: true,
                    reporting: Reporting::Always,
                };
                self.queues.note_overload(now);
                self.queues.submit(key, skipped);
            }
        }
    }

    fn start(&mut self, key: ItemKey, round: Option<u64>, started: Instant) {
        let Some(check) = self.checks.get_mut(&key) else { return };
        check.in_flight += 1;
        let runner = check.runner.get_or_insert_with(|| (self.make_runner)(check.entry.item.clone()));
        let probe = runner(self.resolvers.clone());
        let revision = check.entry.revision;
        let weight = check.weight;
        self.load += usize::from(weight);
        let lag_at_start = self.lag.total();
        self.running.spawn(async move {
            let result = AssertUnwindSafe(probe).catch_unwind().await;
            let result = result.unwrap_or_else(|_| ProbeResult::abstain("the probe crashed"));
            let result = BufferedResult {
                revision,
                result,
                round,
                started,
                ended: clock::now(),
                is_overloaded: false,
                reporting: Reporting::Always,
            };
            FinishedProbe { key, result, lag_at_start, weight }
        });
    }

    /// Submits the result of a probe, unless its check has changed since it started.
    fn finish(&mut self, probe: FinishedProbe) {
        let FinishedProbe { key, result: mut buffered, lag_at_start, weight } = probe;
        self.load -= usize::from(weight);
        let Some(check) = self.checks.get_mut(&key) else { return };
        if check.entry.revision != buffered.revision {
            return;
        }
        let duration = buffered.ended - buffered.started;
        check.in_flight = check.in_flight.saturating_sub(1);
        // With `each_address`, a probe in which only some addresses time out is degraded.
        check.timed_out = buffered.health() >= Health::Degraded && duration >= check.entry.item.timeout.0;
        let addresses = buffered.result.details.addresses().len();
        if check.entry.item.options.each_address && addresses > 0 {
            check.weight = addresses as u8;
        }

        // A slow or timed-out probe is this node's fault if it lagged for more than a quarter of the limit.
        let lag = self.lag.total() - lag_at_start;
        if check.exceeded_time_limit(&buffered.result).is_some_and(|limit| lag > limit / 4) {
            buffered.result = ProbeResult::abstain("this node was too overloaded to time the probe");
            buffered.is_overloaded = true;
            self.queues.note_overload(buffered.ended);
        }
        if check.duty != Duty::EveryNode && !check.is_watched(buffered.ended) {
            buffered.reporting = Reporting::OnChange;
        }
        self.queues.submit(key, buffered);
    }
}

impl AssignedCheck {
    fn is_watched(&self, now: Instant) -> bool {
        self.watched_until.is_some_and(|until| now < until)
    }

    /// The latency threshold or the timeout, if the last probe, which gave `result`, exceeded it.
    fn exceeded_time_limit(&self, result: &ProbeResult) -> Option<Duration> {
        let check = &self.entry.item;
        if result.details.reason == Reason::Slow {
            Some(check.options.degraded_latency.0)
        } else if self.timed_out {
            Some(check.timeout.0)
        } else {
            None
        }
    }
}
