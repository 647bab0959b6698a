//! Scenarios with busy or slow targets: many checks of one rate-limited server, and slow canaries.

use std::time::Duration;

use crate::{
    cluster::simulation::{Sim, environment::RateLimitedServer, millis, seconds},
    engine::state::{Change, Diff, Mutation},
    fixtures::check,
    model::{Check, Health, Period},
};

const CHECKS: usize = 300;
const INTERVAL: Duration = Duration::from_secs(15);

impl Sim {
    /// A cluster whose checks need half of what their server can serve, once all of them are up.
    fn with_busy_server(nodes: usize) -> Self {
        let mut sim = Sim::new(1, nodes, seconds(600));
        let requests_per_second = (2 * nodes * CHECKS) as u32 / INTERVAL.as_secs() as u32;
        sim.world.lock().targets.server = Some(RateLimitedServer { requests_per_second, ..Default::default() });
        sim.run_for(seconds(2));
        sim.change_checks(|check| Change::Create(check.into()));
        sim.run_until("all are up", INTERVAL + seconds(2), |sim| sim.checks_in(Health::Up) == CHECKS);
        sim.run_for(seconds(10));
        sim
    }

    fn change_checks(&mut self, change: impl Fn(Check) -> Change<Check>) {
        let checks = (0..CHECKS)
            .map(|number| change(Check { interval: Period(INTERVAL), ..check(&format!("c{number}")) }))
            .collect();
        let diff = Diff { checks, ..Diff::default() };
        let base_version = self.node(0).replica.read().config.version;
        self.write(0, Mutation::ReplaceConfig { base_version, diff }).unwrap();
    }

    fn with_server<T>(&self, work: impl FnOnce(&mut RateLimitedServer) -> T) -> T {
        work(self.world.lock().targets.server.as_mut().unwrap())
    }

    fn checks_in(&self, health: Health) -> usize {
        self.node(0).replica.read().verdicts.values().filter(|verdict| verdict.health == health).count()
    }

    #[track_caller]
    fn assert_all_stay_up(&mut self) {
        for _ in 0..2 * INTERVAL.as_secs() {
            self.run_for(seconds(1));
            assert_eq!(self.checks_in(Health::Up), CHECKS);
        }
    }
}

#[test]
fn a_restart_or_an_edit_of_every_check_does_not_overload_a_busy_server() {
    let mut sim = Sim::with_busy_server(3);
    let refused = sim.with_server(|server| server.refused);
    sim.crash(2);
    sim.run_for(seconds(1));
    sim.start(2);
    sim.assert_all_stay_up();
    assert_eq!(sim.with_server(|server| server.refused), refused);

    sim.change_checks(|check| Change::Update {
        id: check.id.clone(),
        item: Check { timeout: Period::seconds(9), ..check }.into(),
    });
    sim.run_for(seconds(1));
    sim.write(0, Mutation::AddCheck(check("new").into())).unwrap();
    sim.run_until("a new check has its verdict", seconds(2), |sim| sim.health(0, "new") == Some(Health::Up));
    sim.write(0, Mutation::RemoveCheck("new".into())).unwrap();
    sim.assert_all_stay_up();
}

#[test]
fn confirming_a_blip_does_not_overload_a_busy_server() {
    let mut sim = Sim::with_busy_server(3);
    sim.with_server(|server| server.is_down = true);
    sim.run_for(seconds(3));
    sim.with_server(|server| server.is_down = false);
    sim.assert_all_stay_up();
}

#[test]
fn an_outage_of_a_busy_server_and_its_end_are_each_found_within_two_intervals() {
    for nodes in [1, 3] {
        let mut sim = Sim::with_busy_server(nodes);
        sim.with_server(|server| server.is_down = true);
        sim.run_until("all are down", 2 * INTERVAL, |sim| sim.checks_in(Health::Down) == CHECKS);
        sim.run_for(INTERVAL);
        sim.with_server(|server| server.is_down = false);
        sim.run_until("all are up", 2 * INTERVAL, |sim| sim.checks_in(Health::Up) == CHECKS);
    }
}

#[test]
fn one_check_of_a_busy_server_goes_down_as_fast_as_any() {
    let mut sim = Sim::with_busy_server(3);
    sim.world.lock().outages.insert("c7".into());
    // A third of the interval to be seen, and then two rounds, five seconds apart.
    sim.run_until("it is down", INTERVAL / 3 + seconds(6), |sim| sim.health(0, "c7") == Some(Health::Down));
}

#[test]
fn slow_canaries_delay_a_down_by_two_of_their_probes_at_most() {
    // The second is longer than a round of the check stays open.
    for latency in [millis(1500), seconds(6)] {
        let mut sim = Sim::new(1, 3, seconds(600));
        sim.monitor(&["shop"], &[]);
        for name in ["north", "south"] {
            sim.world.lock().targets.latencies.insert(name.into(), latency);
            sim.write(0, Mutation::AddCheck(Check { canary: true, ..check(name) }.into())).unwrap();
        }
        sim.run_for(seconds(10));
        sim.world.lock().outages.insert("shop".into());
        let limit = latency * 2 + seconds(4);
        sim.run_until("it is down", limit, |sim| sim.health(0, "shop") == Some(Health::Down));
    }
}
