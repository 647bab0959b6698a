//! Runs the probes that a schedule or a master calls for, a bounded number at a time. Voters and probe nodes share it.

mod canary;
mod queues;
mod result_buffer;
#[cfg(test)]
mod tests;

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    panic::AssertUnwindSafe,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{FutureExt, future::BoxFuture};
use tokio::task::JoinSet;

pub use self::queues::{ProbeQueues, Signalled};
use self::result_buffer::BufferedResult;
use crate::{
    engine::{
        schedule::{Schedule, Stagger},
        state::Entry,
    },
    model::{Check, Health, ItemKey, ProbeResult, Reason},
    net::Dns,
    os::clock,
    probe::Probe,
};

/// Probes start in batches, as waking for each one costs more than the probe.
const BATCH_INTERVAL: Duration = Duration::from_millis(50);
const MAX_SLEEP: Duration = Duration::from_secs(60);
/// While probes are under way, the prober wakes this often to learn whether it is being held up.
const WATCH_EVERY: Duration = Duration::from_millis(250);
const HURRY_EVERY: Duration = Duration::from_millis(500);
const TOLERATED_DELAY: Duration = Duration::from_millis(100);

/// Runs one probe of a check, given the cluster's resolvers.
pub type Runner = Box<dyn Fn(Arc<[SocketAddr]>) -> BoxFuture<'static, ProbeResult> + Send + Sync>;
type Prepare = Box<dyn Fn(Arc<Check>) -> Runner + Send + Sync>;

/// For real targets.
pub fn runner(check: Arc<Check>, dns: Arc<Dns>) -> Runner {
    let probe = Probe::new(check).map(Arc::new);
    Box::new(move |resolvers| match (probe.clone(), dns.clone()) {
        (Ok(probe), dns) => async move { probe.run(&dns, &resolvers).await }.boxed(),
        (Err(why), _) => std::future::ready(ProbeResult::abstain(why)).boxed(),
    })
}

pub struct Prober {
    pub schedule: Schedule,
    pub resolvers: Arc<[SocketAddr]>,
    prepare: Prepare,
    max_probes: usize,
    queues: Arc<ProbeQueues>,
    /// Which share of the checks is this prober's.
    shard: usize,
    checks: BTreeMap<ItemKey, Assignment>,
    /// Each with the value of `lost` at its start.
    running: JoinSet<(ItemKey, BufferedResult, Duration)>,
    next_batch: Instant,
    next_hurry: Instant,
    meant_to_wake: Instant,
    /// All the time for which this thread could not attend to its probes.
    lost: Duration,
}

struct Assignment {
    check: Entry<Check>,
    /// Made at the first probe, which spreads the cost of many new checks.
    runner: Option<Runner>,
    /// A slow probe is not joined by a regular one.
    under_way: u16,
    timed_out: bool,
}

impl Prober {
    pub fn new(prepare: Prepare, most_probes: usize, turn: Stagger, trays: Arc<ProbeQueues>, lane: usize) -> Self {
        let ((resolvers, checks, running, lost), now) = (Default::default(), clock::now());
        let schedule = Schedule::new(turn, trays.rounds.len() as u32);
        Self {
            schedule,
            resolvers,
            prepare,
            max_probes: most_probes,
            queues: trays,
            shard: lane,
            checks,
            running,
            next_batch: now,
            next_hurry: now,
            meant_to_wake: now,
            lost,
        }
    }

    pub fn keys(&self) -> impl Iterator<Item = ItemKey> {
        self.checks.keys().copied()
    }

    /// Starts, changes or ends the probing of one check, if it is in this lane.
    pub fn assign(&mut self, key: ItemKey, wanted: Option<&Entry<Check>>) {
        let held = self.checks.get(&key).map(|held| held.check.revision);
        if self.queues.shard_of(key) != self.shard || wanted.map(|check| check.revision) == held {
            return;
        }
        self.queues.forget(key, wanted.is_some_and(|check| check.item.canary));
        if let Some(check) = wanted {
            self.schedule.put(key, check.item.interval.0, clock::now());
            self.checks.insert(key, Assignment { check: check.clone(), runner: None, under_way: 0, timed_out: false });
        } else {
            self.schedule.remove(key);
            self.checks.remove(&key);
        }
    }

    /// Starts what is due, and waits for the next thing to do. It may be cancelled.
    pub async fn step(&mut self) {
        let now = self.note_delay();
        let is_hurried = self.start_canaries(now);
        self.start_rounds(now);
        if now >= self.next_batch {
            self.start_batch(now);
        }
        let latest = now + if self.running.is_empty() && !is_hurried { MAX_SLEEP } else { WATCH_EVERY };
        self.meant_to_wake = self.schedule.next_due().map_or(latest, |due| due.max(self.next_batch).min(latest));
        tokio::select! {
            biased;
            Some(Ok(ended)) = self.running.join_next() => {
                self.note_delay();
                self.finish(ended);
                while let Some(Ok(ended)) = self.running.try_join_next() {
                    self.finish(ended);
                }
            }
            () = self.queues.rounds[self.shard].notify.notified() => {}
            () = clock::sleep_until(self.meant_to_wake) => {}
        }
    }

    fn note_delay(&mut self) -> Instant {
        let now = clock::now();
        let delay = now.saturating_duration_since(self.meant_to_wake);
        if delay > TOLERATED_DELAY {
            self.lost += delay;
            self.meant_to_wake = now;
        }
        now
    }

    /// They take a place even if there is none, since every failure waits for them. Says whether any has yet to start.
    fn start_canaries(&mut self, now: Instant) -> bool {
        let trays = self.queues.clone();
        let mut hurried = trays.hurried[self.shard].lock();
        if now >= self.next_hurry && !hurried.is_empty() {
            self.next_hurry = now + HURRY_EVERY;
            let is_idle = |key: &ItemKey| self.checks.get(key).is_none_or(|held| held.under_way == 0);
            for key in hurried.extract_if(.., is_idle).collect::<Vec<_>>() {
                self.start(key, None, now);
            }
        }
        !hurried.is_empty()
    }

    /// An alert is waiting on each, so they queue for a place. The last eighth is kept for checks that answer.
    fn start_rounds(&mut self, now: Instant) {
        while self.running.len() < self.max_probes / 8 * 7 {
            let Some((key, call)) = self.queues.rounds[self.shard].value.lock().pop_first() else { return };
            if self.checks.get(&key).is_some_and(|held| held.check.revision == call.revision) {
                self.start(key, Some(call.round), now);
            }
        }
    }

    fn start_batch(&mut self, now: Instant) {
        while let Some(key) = self.schedule.pop_due(now) {
            self.next_batch = now + BATCH_INTERVAL;
            let Some(held) = self.checks.get(&key).filter(|held| held.under_way == 0) else { continue };
            // Targets that hang must not take the places of those that answer. Their last result stands meanwhile.
            if held.timed_out && self.running.len() >= self.max_probes / 4 * 3 {
                self.queues.note_overload(now);
            } else if self.running.len() < self.max_probes {
                self.start(key, None, now);
            } else {
                let seen = ProbeResult::abstain("this node has as many probes under way as it has sockets for");
                let finding = BufferedResult {
                    revision: held.check.revision,
                    result: seen,
                    round: None,
                    started: now,
                    ended: now,
                    is_overloaded: true,
                };
                self.queues.note_overload(now);
                self.queues.submit(key, finding);
            }
        }
    }

    fn start(&mut self, key: ItemKey, round: Option<u64>, started: Instant) {
        let Some(held) = self.checks.get_mut(&key) else { return };
        held.under_way += 1;
        let runner = held.runner.get_or_insert_with(|| (self.prepare)(held.check.item.clone()));
        let (probe, revision, lost) = (runner(self.resolvers.clone()), held.check.revision, self.lost);
        self.running.spawn(async move {
            let seen = AssertUnwindSafe(probe)
                .catch_unwind()
                .await
                .unwrap_or_else(|_| ProbeResult::abstain("the probe crashed"));
            (
                key,
                BufferedResult { revision, result: seen, round, started, ended: clock::now(), is_overloaded: false },
                lost,
            )
        });
    }

    fn finish(&mut self, (key, mut finding, lost_before): (ItemKey, BufferedResult, Duration)) {
        let Some(held) = self.checks.get_mut(&key).filter(|held| held.check.revision == finding.revision) else {
            return;
        };
        let (check, health) = (&held.check.item, finding.result.outcome.health());
        held.under_way = held.under_way.saturating_sub(1);
        held.timed_out = health == Health::Down && finding.ended - finding.started >= check.timeout.0;
        let broken_limit = match finding.result.details.reason {
            Reason::Slow => Some(check.options.degraded_latency),
            _ => held.timed_out.then_some(check.timeout),
        };
        if broken_limit.is_some_and(|limit| self.lost - lost_before > limit.0 / 4) {
            finding.result = ProbeResult::abstain("this node fell behind, so the delay says nothing about the target");
            finding.is_overloaded = true;
            self.queues.note_overload(finding.ended);
        }
        self.queues.submit(key, finding);
    }
}
