//! Tests of a whole prober, with fake targets and a paused clock.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::FutureExt;
use tokio::time::{advance, sleep, timeout};

use super::{ProbeQueues, Prober, Runner, result_buffer::BufferedResult};
use crate::{
    engine::{schedule::Stagger, state::Entry, verdict::RoundRequest},
    fixtures::check,
    model::{AddressResult, Check, Health, ItemKey, Outcome, Period, ProbeResult, Reason},
    os::clock,
};

const MAX_PROBES: usize = 32;

/// The result of a scheduled probe that took no time.
pub fn result_at(outcome: Outcome, time: Instant) -> BufferedResult {
    BufferedResult {
        revision: 1,
        result: outcome.into(),
        round: None,
        started: time,
        ended: time,
        is_overloaded: false,
        reporting: super::result_buffer::Reporting::Always,
    }
}

/// A target that behaves as the check's name says.
fn fake_runner(check: Arc<Check>) -> Runner {
    Box::new(move |_| match check.name.as_str() {
        "hangs" => sleep(check.timeout.0).map(|()| Outcome::fail("timeout").into()).boxed(),
        "hangs at 8 addresses" => sleep(check.timeout.0).map(|()| timed_out_at(8)).boxed(),
        "fails" => async { Outcome::fail("refused").into() }.boxed(),
        _ => async { Outcome::Pass.into() }.boxed(),
    })
}

fn timed_out_at(addresses: u8) -> ProbeResult {
    let timed_out = |number| AddressResult {
        address: [127, 0, 0, number].into(),
        state: Health::Down,
        reason: Reason::Timeout,
        detail: String::new(),
        total_us: 0,
    };
    let mut result = ProbeResult::from(Outcome::fail("timeout"));
    result.details.diagnostics.get_or_insert_default().addresses = (0..addresses).map(timed_out).collect();
    result
}

struct Fixture {
    prober: Prober,
    queues: Arc<ProbeQueues>,
}

impl Fixture {
    fn new() -> Self {
        let stagger = Stagger { rank: 0, nodes: 1, leader_millis: 0, at: clock::now() };
        let queues = Arc::new(ProbeQueues::new(1));
        Self { prober: Prober::new(Box::new(fake_runner), MAX_PROBES, stagger, queues.clone(), 0), queues }
    }

    /// Adds a check that is due every ten seconds.
    fn add(&mut self, key: u64, name: &str) {
        self.assign(key, Check { interval: Period::seconds(10), ..check(name) });
    }

    fn assign(&mut self, key: u64, check: Check) {
        self.prober.assign(ItemKey(key), Some(&Entry::new(check.into(), 1)));
    }

    /// Runs the prober, and returns the latest result of each check that was reported in that time.
    async fn run(&mut self, seconds: u64) -> BTreeMap<ItemKey, Health> {
        let work = async {
            loop {
                self.prober.step().await;
                assert!(self.prober.running_probes() <= MAX_PROBES);
            }
        };
        let _ = timeout(Duration::from_secs(seconds), work).await;
        let reports = self.queues.results.lock().take_batch(usize::MAX).reports(clock::now());
        reports.into_iter().map(|report| (report.check, report.outcome.health())).collect()
    }
}

#[tokio::test(start_paused = true)]
async fn targets_that_hang_leave_room_for_those_that_respond() {
    let mut fixture = Fixture::new();
    for key in 0..200 {
        fixture.add(key, if key < 100 { "hangs" } else { "passes" });
    }
    let at_first = fixture.run(5).await;
    assert!(at_first.values().any(|health| *health == Health::Unknown));
    assert!(at_first.range(ItemKey(100)..).all(|(_, health)| *health != Health::Down));
    fixture.run(120).await;
    let later = fixture.run(11).await;
    assert_eq!(later.range(ItemKey(100)..).filter(|(_, health)| **health == Health::Up).count(), 100);
    assert!(fixture.queues.is_overloaded(clock::now()));
}

#[tokio::test(start_paused = true)]
async fn a_timeout_does_not_count_if_the_node_was_paused() {
    let mut fixture = Fixture::new();
    fixture.add(0, "hangs");
    fixture.run(1).await;
    advance(Duration::from_secs(10)).await;
    assert_eq!(fixture.run(1).await[&ItemKey(0)], Health::Unknown);
    assert_eq!(fixture.run(30).await[&ItemKey(0)], Health::Down);
}

#[tokio::test(start_paused = true)]
async fn a_new_failure_has_the_canaries_probed_ahead_of_their_schedule() {
    let mut fixture = Fixture::new();
    fixture.assign(1, Check { canary: true, interval: Period::seconds(3600), ..check("passes") });
    assert_eq!(fixture.run(1).await, [(ItemKey(1), Health::Up)].into());
    fixture.add(2, "fails");
    assert_eq!(fixture.run(1).await, [(ItemKey(1), Health::Up), (ItemKey(2), Health::Down)].into());
}

#[tokio::test(start_paused = true)]
async fn a_check_that_is_removed_during_its_probe_reports_nothing() {
    let mut fixture = Fixture::new();
    fixture.add(0, "hangs");
    fixture.run(1).await;
    assert_eq!(fixture.prober.running_probes(), 1);
    fixture.prober.assign(ItemKey(0), None);
    assert_eq!(fixture.run(60).await, BTreeMap::new());
}

#[tokio::test(start_paused = true)]
async fn a_probe_of_each_address_counts_once_for_each_towards_the_limit() {
    let mut fixture = Fixture::new();
    for key in 0..20 {
        fixture.assign(key, check("hangs at 8 addresses").with("each_address", true).with("interval", "1s"));
    }
    fixture.run(5).await;
    assert_eq!(fixture.prober.running_probes(), 20, "the addresses are not known before the first probe");
    fixture.run(30).await;
    assert_eq!(fixture.prober.running_probes(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_round_that_is_requested_before_its_check_arrives_is_answered() {
    let mut fixture = Fixture::new();
    fixture.queues.request_rounds(vec![RoundRequest { check: ItemKey(0), revision: 1, round: 7 }]);
    fixture.run(1).await;
    fixture.add(0, "passes");
    fixture.prober.step().await;
    let reports = fixture.queues.results.lock().take_batch(1).reports(clock::now());
    assert_eq!(reports[0].round, Some(7));
}

#[tokio::test(start_paused = true)]
async fn a_confirmer_keeps_a_check_until_its_answer_is_sent() {
    let mut fixture = Fixture::new();
    let entry = Entry::new(check("passes").with("interval", "1s").into(), 1);
    fixture.prober.find_shared = Box::new(move |_| Some(entry.clone()));
    fixture.queues.request_rounds(vec![RoundRequest { check: ItemKey(0), revision: 1, round: 7 }]);
    assert_eq!(fixture.run(5).await, [(ItemKey(0), Health::Up)].into());
    assert_eq!(fixture.run(5).await, BTreeMap::new());
    assert_eq!(fixture.prober.keys().count(), 0);
}
