//! The simulated world: targets, channels, wall clocks and disks.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use futures_util::future::BoxFuture;
use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;
use tokio::{runtime::Handle, time::sleep};

use super::{Rng, millis, notification_log::NotificationLog};
use crate::{
    cluster::Environment,
    engine::{
        membership::DiskLevel,
        outbox::{FailureKind, SendFailure, SendResult},
    },
    model::{Alert, Check, Outcome},
    notify::Message,
    prober::Runner,
};

/// The state of everything outside the cluster, which a test changes to inject faults.
#[derive(Default)]
pub struct SimWorld {
    rng: Rng,
    pub now: Duration,
    pub leader: Option<usize>,
    /// The checks whose targets are down.
    pub outages: BTreeSet<String>,
    /// The hosts whose next probe of a check fails.
    pub blips: BTreeSet<(usize, String)>,
    /// The hosts whose probes all fail.
    pub without_egress: BTreeSet<usize>,
    pub targets: Targets,
    /// The time, the host and the check of each probe.
    pub probes: Vec<(Duration, usize, String)>,
    /// The hosts that cannot connect to any channel.
    pub cut_off_from_channels: BTreeSet<usize>,
    /// How the next sends fail, from the last element to the first.
    pub send_failures: Vec<FailureKind>,
    pub sends_panic: bool,
    /// The host and the alert of each send that has panicked.
    pub panics: BTreeSet<(usize, String)>,
    pub skews: BTreeMap<usize, SignedDuration>,
    pub full_disks: BTreeSet<usize>,
    /// The webhook and the subject of each notification that was delivered.
    pub delivered: Vec<(String, String)>,
    pub notifications: NotificationLog,
}

impl SimWorld {
    pub fn advance_to(&mut self, now: Duration) {
        self.now = now;
        self.notifications.wall = Timestamp::from_second(1_800_000_000).unwrap() + now;
        self.notifications.has_true_clocks = self.skews.is_empty();
    }

    pub fn new(rng: Rng) -> Self {
        Self { rng, ..Self::default() }
    }
}

/// How the targets answer, apart from the outages of single checks.
#[derive(Default)]
pub struct Targets {
    /// The checks that take this long. The others take up to 100 ms.
    pub latencies: BTreeMap<String, Duration>,
    /// The percentage of each check's probes that fail at random.
    pub failure_rates: BTreeMap<String, u64>,
    /// If set, it is the target of every check.
    pub server: Option<RateLimitedServer>,
}

/// A server that refuses requests beyond its rate, after a burst of a quarter of a second's worth.
#[derive(Default)]
pub struct RateLimitedServer {
    pub requests_per_second: u32,
    pub is_down: bool,
    /// The requests that were beyond the rate.
    pub refused: usize,
    pub busy_until: Duration,
}

impl RateLimitedServer {
    fn serves(&mut self, now: Duration) -> bool {
        if self.busy_until > now + millis(250) {
            self.refused += 1;
            return false;
        }
        self.busy_until = self.busy_until.max(now) + millis(1000) / self.requests_per_second;
        !self.is_down
    }
}

/// One host's access to the [`SimWorld`].
pub struct SimEnvironment {
    pub host: usize,
    pub world: Arc<Mutex<SimWorld>>,
}

fn after<T: Send + 'static>(delay: Duration, value: T) -> BoxFuture<'static, T> {
    Box::pin(async move {
        sleep(delay).await;
        value
    })
}

impl Environment for SimEnvironment {
    fn wall_clock(&self) -> Timestamp {
        let world = self.world.lock();
        world.notifications.wall + world.skews.get(&self.host).copied().unwrap_or_default()
    }

    fn random(&self) -> u64 {
        self.world.lock().rng.next_u64()
    }

    fn disk_level(&self) -> DiskLevel {
        if self.world.lock().full_disks.contains(&self.host) { DiskLevel::Critical } else { DiskLevel::Ample }
    }

    fn probe_runtimes(&self) -> Vec<Handle> {
        vec![Handle::current(); 2]
    }

    fn prepare_probe(&self, check: Arc<Check>) -> Runner {
        let (host, world) = (self.host, self.world.clone());
        Box::new(move |_| {
            let world = &mut *world.lock();
            world.probes.push((world.now, host, check.name.clone()));
            let fails = world.blips.remove(&(host, check.name.clone())) || world.outages.contains(&check.name);
            let fails = fails || world.without_egress.contains(&host);
            let is_refused = world.targets.server.as_mut().is_some_and(|server| !server.serves(world.now));
            let rate = world.targets.failure_rates.get(&check.name);
            let fails = fails || rate.is_some_and(|percent| world.rng.below(100) < *percent);
            let latency = world.targets.latencies.get(&check.name).copied();
            after(
                latency.unwrap_or_else(|| millis(world.rng.below(100))),
                if fails || is_refused { Outcome::fail("no answer") } else { Outcome::Pass }.into(),
            )
        })
    }

    /// A message arrives at once, but its response takes a while. A leader can die in between.
    fn send(&self, alert: Arc<Alert>, message: Message) -> BoxFuture<'static, SendResult> {
        let world = &mut *self.world.lock();
        if world.sends_panic && !world.cut_off_from_channels.contains(&self.host) {
            world.panics.insert((self.host, alert.name.clone()));
            return Box::pin(async { panic!("a bug in a channel") });
        }
        let refusal = if world.cut_off_from_channels.contains(&self.host) {
            Some(FailureKind::Unreachable)
        } else {
            world.send_failures.pop()
        };
        if refusal.is_none() {
            world.delivered.push((alert.spec.destination().receivers().concat(), message.subject.clone()));
            world.notifications.record_delivery(&alert.name, &message, world.leader == Some(self.host));
        }
        after(
            millis(world.rng.below(500)),
            refusal.map_or(Ok(String::new()), |kind| Err(SendFailure::new(kind, "refused"))),
        )
    }
}
