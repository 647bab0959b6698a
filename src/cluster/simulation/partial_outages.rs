//! A target that fails in part, while leaders come and go: the channels must hear of one incident.

use std::time::Duration;

use super::{Sim, millis, notification_log::SUBJECT, seconds, seeds::for_each_seed};
use crate::{
    engine::state::Mutation,
    fixtures::alert_of_kind,
    model::{Alert, AlertKind, ChannelSpec, Health, alert::PagerDutySpec},
};

const DEFAULT_SEEDS: &str = "0..20";
/// The check. Its interval is one second.
const SHOP: &str = "shop";
/// The time after which every pattern has been recognized, and has reached its lasting state.
const SETTLING_TIME: Duration = Duration::from_secs(170);

/// How a target fails.
#[derive(Debug, Clone, Copy)]
enum Pattern {
    /// This percentage of the probes fails at random.
    Random(u64),
    /// The target is down and up in turn, for these numbers of seconds.
    Flapping { down: u64, up: u64 },
}

const PATTERNS: [Pattern; 5] = [
    Pattern::Random(25),
    Pattern::Random(50),
    Pattern::Random(70),
    Pattern::Flapping { down: 50, up: 5 },
    Pattern::Flapping { down: 4, up: 4 },
];

impl Sim {
    /// Runs for `length` while the target fails, and then lets it recover. The pattern began at `began`.
    fn run_failing(&mut self, pattern: Pattern, began: Duration, length: Duration) {
        let end = self.now + length;
        while self.now < end {
            let mut world = self.world.lock();
            let percent = match pattern {
                Pattern::Random(percent) => percent,
                Pattern::Flapping { down, up } if (self.now - began).as_secs() % (down + up) < down => 100,
                Pattern::Flapping { .. } => 0,
            };
            world.targets.failure_rates.insert(SHOP.into(), percent);
            drop(world);
            self.step();
        }
        self.world.lock().targets.failure_rates.clear();
    }

    /// Adds a PagerDuty alert with its default delay and states.
    fn add_pagerduty(&mut self) {
        let spec = PagerDutySpec { routing_key: "k".repeat(32).as_str().into(), ..PagerDutySpec::default() };
        let alert = Alert {
            spec: ChannelSpec::PagerDuty(spec).into(),
            subject_template: SUBJECT.into(),
            ..alert_of_kind("pagerduty", AlertKind::PagerDuty)
        };
        self.write(0, Mutation::AddAlert(alert.into())).unwrap();
    }
}

fn run(seed: u64) {
    let pattern = PATTERNS[seed as usize % PATTERNS.len()];
    let nodes = if seed % 4 == 3 { 5 } else { 3 };
    let mut sim = Sim::new(seed, nodes, seconds(600));
    sim.monitor(&[SHOP], &["chat"]);
    sim.add_pagerduty();
    let start_offset = millis(sim.rng.below(1000));
    sim.run_for(seconds(3) + start_offset);
    sim.log_event(format!("the target fails: {pattern:?}"));
    let began = sim.now;
    sim.run_failing(pattern, began, SETTLING_TIME);

    let leader = sim.leader().unwrap();
    let before = sim.node(leader).replica.read().clone();
    let probes_before = sim.world.lock().probes.len();
    sim.run_failing(pattern, began, seconds(55));
    let after = sim.node(leader).replica.read().clone();
    // Half failing can still move from degraded to down, once. Every entry advances the replicated clock.
    let has_worsened = matches!(pattern, Pattern::Random(50)) && before.verdicts != after.verdicts;
    let is_paging = before.outbox != after.outbox;
    assert!(has_worsened || is_paging || before.timers.now == after.timers.now, "a steady outage wrote to the log");
    let probes = sim.world.lock().probes.len() - probes_before;
    assert!(probes <= 2 * 55 * nodes, "{probes} probes are more than twice the scheduled ones");

    sim.log_event(format!("n{leader} crashes"));
    sim.crash(leader);
    sim.run_failing(pattern, began, seconds(10));
    sim.start(leader);
    sim.run_failing(pattern, began, seconds(10));

    let notified = |sim: &Sim, alert| sim.world.lock().notifications.notified(alert, SHOP);
    let has_recovered = |sim: &Sim| notified(sim, "chat").last().is_some_and(|verb| verb == "RECOVERED");
    assert!(!notified(&sim, "chat").is_empty() && !has_recovered(&sim), "{:?}", notified(&sim, "chat"));
    sim.run_until("the recovery is announced", seconds(40), has_recovered);
    sim.run_for(seconds(3));

    sim.world.lock().notifications.assert_no_violations();
    assert_eq!(sim.health(leader, SHOP), Some(Health::Up));
    assert_eq!(notified(&sim, "chat").iter().filter(|verb| *verb == "RECOVERED").count(), 1);
    if matches!(pattern, Pattern::Random(70) | Pattern::Flapping { down: 50, .. }) {
        sim.run_until("the page is resolved", seconds(60), |sim| notified(sim, "pagerduty").len() > 1);
        assert_eq!(notified(&sim, "pagerduty"), ["DOWN", "RECOVERED"]);
    }
}

#[test]
fn a_partial_outage_is_one_incident_through_a_failover() {
    for_each_seed(DEFAULT_SEEDS, run);
}
