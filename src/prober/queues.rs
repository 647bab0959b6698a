//! The state that a node's probers share with each other, and with the tasks that talk to the leader.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::atomic::{AtomicBool, Ordering},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::sync::Notify;
use tracing::warn;

use super::{
    canary::CanaryGate,
    result_buffer::{BufferedResult, ResultBuffer},
};
use crate::{
    engine::{
        history::latency::{Rollup, Rollups},
        verdict::RoundRequest,
    },
    model::{Health, ItemKey},
};

/// A node counts as overloaded for this long after it last skipped a probe or discarded a result.
const OVERLOAD_WINDOW: Duration = Duration::from_secs(60);

/// A prober that is this late has stalled.
const MAX_LATENESS: Duration = Duration::from_secs(4);

/// The inputs and outputs of all probers of a node.
///
/// `canary_gate` is always locked before `results` or a shard's queues.
pub struct ProbeQueues {
    /// The results for the leader.
    pub results: Mutex<ResultBuffer>,
    /// Notified when a result should be sent at once. One that repeats the last waits for the next batch.
    pub has_urgent_result: Notify,
    /// The latencies of the probes that passed since a voter last saved them.
    pub latencies: Mutex<Rollups>,
    shards: Vec<ShardQueues>,
    canary_gate: Mutex<CanaryGate>,
    /// A copy of what the gate says, so that the thread which runs Raft never waits for its lock.
    fails_all_canaries: AtomicBool,
    last_overload: Mutex<Option<Instant>>,
    /// Since when a voter has failed to get its results to the leader.
    pub unreported_since: Mutex<Option<Instant>>,
}

/// The probes that one prober should run ahead of its schedule.
#[derive(Default)]
pub(super) struct ShardQueues {
    /// The latest confirmation round that the leader requested for each check.
    pub rounds: Mutex<BTreeMap<ItemKey, RoundRequest>>,
    /// The canaries that held results are waiting for.
    pub urgent_canaries: Mutex<BTreeSet<ItemKey>>,
    /// The shared checks that the leader has asked to watch.
    pub watched: Mutex<BTreeSet<ItemKey>>,
    /// When the prober has to run next.
    pub due_at: Mutex<Option<Instant>>,
    /// Wakes the prober when a queue grows.
    pub wake: Notify,
}

impl ProbeQueues {
    pub fn new(shards: usize) -> Self {
        Self {
            results: Mutex::default(),
            has_urgent_result: Notify::new(),
            latencies: Mutex::default(),
            shards: std::iter::repeat_with(ShardQueues::default).take(shards).collect(),
            canary_gate: Mutex::default(),
            fails_all_canaries: AtomicBool::new(false),
            last_overload: Mutex::default(),
            unreported_since: Mutex::default(),
        }
    }

    /// Queues the probes of confirmation rounds.
    pub fn request_rounds(&self, requests: Vec<RoundRequest>) {
        for request in requests {
            let shard = self.shard(self.shard_of(request.check));
            shard.rounds.lock().insert(request.check, request);
            shard.wake.notify_one();
        }
    }

    /// Has this node probe these shared checks on schedule, and report every result, for a few intervals.
    pub fn watch(&self, keys: Vec<ItemKey>) {
        for key in keys {
            let shard = self.shard(self.shard_of(key));
            shard.watched.lock().insert(key);
            shard.wake.notify_one();
        }
    }

    /// Whether every probe that was due has been started, and the leader gets the results. Silence then means a pass.
    pub fn is_on_schedule(&self, now: Instant) -> bool {
        let deadlines = self.shards.iter().map(|shard| &shard.due_at).chain([&self.unreported_since]);
        deadlines.filter_map(|due| *due.lock()).all(|due| now < due + MAX_LATENESS)
    }

    /// Whether this node has recently had to skip a probe, or to discard a result because it lagged.
    pub fn is_overloaded(&self, now: Instant) -> bool {
        self.last_overload.lock().is_some_and(|at| now - at < OVERLOAD_WINDOW)
    }

    /// Whether this node fails every canary, and therefore abstains on all checks.
    pub fn fails_all_canaries(&self) -> bool {
        self.fails_all_canaries.load(Ordering::Relaxed)
    }

    pub(super) fn shard_count(&self) -> usize {
        self.shards.len()
    }

    /// The index of the shard that probes a check.
    pub fn shard_of(&self, key: ItemKey) -> usize {
        key.0 as usize % self.shards.len()
    }

    pub(super) fn shard(&self, index: usize) -> &ShardQueues {
        &self.shards[index]
    }

    /// Whether a result of a check is held for the canaries, or waits to be sent.
    pub(super) fn has_unsent_result(&self, key: ItemKey) -> bool {
        let gate = self.canary_gate.lock();
        gate.holds_result_of(key) || self.results.lock().has_unsent(key)
    }

    /// Discards the results of a check that was changed or removed.
    pub(super) fn reset_check(&self, key: ItemKey, is_canary: bool) {
        self.results.lock().remove(key);
        self.latencies.lock().remove(&key);
        let mut gate = self.canary_gate.lock();
        let released = gate.reset_check(key, is_canary);
        self.fails_all_canaries.store(gate.fails_all_canaries(), Ordering::Relaxed);
        self.buffer(released);
    }

    /// Records the latency of a result, and passes it through the canary gate into the result buffer.
    pub(super) fn submit(&self, key: ItemKey, buffered: BufferedResult) {
        if matches!(buffered.health(), Health::Up | Health::Degraded) {
            self.latencies.lock().entry(key).or_default().merge(Rollup::of(buffered.result.details.total_us));
        }
        let mut gate = self.canary_gate.lock();
        let is_change = self.results.lock().is_change(key, &buffered);
        let output = gate.submit(key, buffered, is_change);
        self.fails_all_canaries.store(gate.fails_all_canaries(), Ordering::Relaxed);
        self.buffer(output.released);
        if output.needs_canaries {
            for canary in gate.canaries() {
                let shard = self.shard(self.shard_of(canary));
                if shard.urgent_canaries.lock().insert(canary) {
                    shard.wake.notify_one();
                }
            }
        }
    }

    pub(super) fn note_overload(&self, now: Instant) {
        if !self.is_overloaded(now) {
            warn!("this node cannot keep up with its probes, and abstains on some; it needs more CPU or open files");
        }
        *self.last_overload.lock() = Some(now);
    }

    fn buffer(&self, released: Vec<(ItemKey, BufferedResult)>) {
        for (key, result) in released {
            let mut buffer = self.results.lock();
            if buffer.is_urgent(key, &result) {
                self.has_urgent_result.notify_one();
            }
            buffer.add(key, result);
        }
    }
}
