//! Scenarios with shared checks: who probes them, what the leader hears, and what happens when nodes come and go.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use crate::{
    cluster::simulation::{Sim, millis, seconds, workers::FIRST_WORKER_HOST},
    engine::state::{Change, Diff, Mutation},
    fixtures::{alert, check},
    model::{Alert, Check, Health, Period},
};

const INTERVAL: Duration = Duration::from_secs(20);

impl Sim {
    /// Three voters and some workers, with checks that are all up. Without a `location`, the voters probe too.
    fn sharing(probers: u8, workers: usize, checks: usize, location: Option<&str>) -> Self {
        let mut sim = Sim::new(1, 3, seconds(600));
        sim.change(Diff { probers: Some(probers), ..Diff::default() });
        sim.write(0, Mutation::AddAlert(Alert { default: true, ..alert("chat") }.into())).unwrap();
        for _ in 0..workers {
            sim.add_worker(location.unwrap_or("cluster"));
        }
        sim.run_until("all nodes take part", seconds(5), |sim| sim.probing_node_count() == 3 + workers);
        let locations = Vec::from_iter(location.map(|name| name.parse().unwrap()));
        let new = |number| Check {
            interval: Period(INTERVAL),
            locations: locations.clone(),
            target: format!("http://shop.test/c{number}"),
            ..check(&format!("c{number}"))
        };
        sim.change(Diff {
            checks: (0..checks).map(|number| Change::Create(new(number).into())).collect(),
            ..Diff::default()
        });
        sim.run_until("all are up", INTERVAL + seconds(5), |sim| sim.count(Health::Up) == checks);
        sim.run_for(seconds(2));
        sim
    }

    fn change(&mut self, diff: Diff) {
        let host = self.leader().unwrap();
        let base_version = self.node(host).replica.read().config.version;
        self.write(host, Mutation::ReplaceConfig { base_version, diff }).unwrap();
    }

    fn probing_node_count(&self) -> usize {
        self.node(self.active()[0]).replica.read().probing_nodes.nodes().len()
    }

    fn count(&self, health: Health) -> usize {
        self.node(self.active()[0]).replica.read().verdicts.values().filter(|verdict| verdict.health == health).count()
    }

    /// Runs for `length`, and returns when and by which host each check was probed.
    fn probes_during(&mut self, length: Duration) -> BTreeMap<String, Vec<(Duration, usize)>> {
        self.world.lock().probes.clear();
        self.run_for(length);
        self.probes_by_check()
    }

    fn probes_by_check(&self) -> BTreeMap<String, Vec<(Duration, usize)>> {
        let mut by_check: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (time, host, check) in &self.world.lock().probes {
            by_check.entry(check.clone()).or_default().push((*time, *host));
        }
        by_check
    }

    fn prober_of(&mut self, check: &str) -> usize {
        self.probes_during(INTERVAL + seconds(1))[check][0].1
    }

    fn notified_of(&self, check: &str) -> Vec<String> {
        let subjects = self.world.lock().delivered.clone().into_iter().map(|(_, subject)| subject);
        subjects.filter(|subject| subject.contains(&format!(" {check} ("))).collect()
    }

    fn await_notifications(&mut self, check: &str, count: usize, limit: Duration) {
        self.run_until("it is notified", limit, |sim| sim.notified_of(check).len() == count);
    }

    fn evaluated_checks(&self) -> usize {
        let context = &self.node(self.leader().unwrap()).context;
        self.inspect(self.leader().unwrap(), |_| {
            context.leadership.current().unwrap().evaluation(context).evaluator.keys().count()
        })
    }
}

#[test]
fn the_probers_take_turns_and_the_leader_hears_of_no_repeated_pass() {
    let mut sim = Sim::sharing(2, 4, 70, None);
    sim.run_for(INTERVAL);
    let reports = sim.workers.as_ref().unwrap().reports;
    let probes = sim.probes_during(INTERVAL * 4);
    assert_eq!(probes.len(), 70);
    for (check, probes) in &probes {
        assert_eq!(BTreeSet::from_iter(probes.iter().map(|(_, host)| host)).len(), 2, "{check}");
        assert!(
            probes.windows(2).all(|pair| (pair[1].0 - pair[0].0).abs_diff(INTERVAL / 2) < millis(300)),
            "{probes:?}"
        );
    }
    assert_eq!(BTreeSet::from_iter(probes.values().flatten().map(|(_, host)| host)).len(), 7);
    assert_eq!(
        (sim.workers.as_ref().unwrap().reports, sim.evaluated_checks(), sim.count(Health::Up)),
        (reports, 0, 70)
    );

    sim.change(Diff { probers: Some(0), ..Diff::default() });
    sim.run_for(INTERVAL * 2);
    for probes in sim.probes_during(INTERVAL * 2).values() {
        assert_eq!(BTreeSet::from_iter(probes.iter().map(|(_, host)| *host)), [0, 1, 2].into());
    }
    assert_eq!((sim.probing_node_count(), sim.count(Health::Up)), (0, 70));
}

#[test]
fn a_new_check_is_explained_as_waiting_for_its_first_probe() {
    let mut sim = Sim::sharing(1, 0, 1, None);
    sim.world.lock().targets.latencies.insert("new".into(), seconds(5));
    sim.change(Diff { checks: vec![Change::Create(check("new").into())], ..Diff::default() });
    sim.run_for(seconds(1));
    let explanation = sim.finish(sim.spawn(0, async |node| node.queries.explain("new").await)).unwrap();
    let text = serde_json::to_string(&explanation).unwrap();
    assert!(text.contains("Probed by n") && text.contains("Waiting for the first results."), "{text}");
}

#[test]
fn others_confirm_an_outage_and_overrule_a_prober_that_alone_fails() {
    for location in [None, Some("edge")] {
        let mut sim = Sim::sharing(1, 5, 20, location);
        let prober = sim.prober_of("c1");
        for _ in 0..30 {
            sim.world.lock().blips.insert((prober, "c1".into()));
            sim.run_for(seconds(2));
        }
        sim.world.lock().blips.clear();
        assert_eq!(sim.count(Health::Up), 20);

        sim.world.lock().outages.insert("c2".into());
        sim.await_notifications("c2", 1, INTERVAL + seconds(8));
        let confirmers = BTreeSet::from_iter(sim.probes_during(INTERVAL * 4)["c2"].iter().map(|(_, host)| *host));
        assert_eq!((confirmers.len(), sim.count(Health::Down)), (3, 1));
        sim.world.lock().outages.clear();
        sim.await_notifications("c2", 2, INTERVAL * 3);
        assert_eq!(sim.notified_of("c1"), [""; 0]);

        sim.run_until("the leader forgets them", INTERVAL * 60, |sim| sim.evaluated_checks() == 0);
        sim.run_for(INTERVAL * 3);
        assert!(sim.probes_during(INTERVAL * 2).values().all(|probes| probes.len() <= 3 && probes[0].1 == probes[1].1));
    }
}

#[test]
fn a_mass_outage_of_one_address_is_confirmed_by_scheduled_probes() {
    let mut sim = Sim::sharing(1, 2, 400, None);
    sim.world.lock().outages.extend((0..400).map(|number| format!("c{number}")));
    sim.run_until("all are down", INTERVAL * 3, |sim| sim.count(Health::Down) == 400);
}

#[test]
fn a_partial_outage_is_found_with_one_prober() {
    let mut sim = Sim::sharing(1, 0, 1, None);
    sim.world.lock().targets.failure_rates.insert("c0".into(), 35);
    sim.run_until("it is not up", INTERVAL * 40, |sim| sim.count(Health::Up) == 0);
}

#[test]
fn a_node_that_stalls_loses_its_checks_though_it_still_calls() {
    let mut sim = Sim::sharing(1, 3, 30, Some("edge"));
    let prober = sim.prober_of("c1");
    sim.stall_worker(prober - FIRST_WORKER_HOST);
    sim.world.lock().outages.insert("c1".into());
    sim.await_notifications("c1", 1, INTERVAL * 2 + seconds(8));
    assert_eq!((sim.probing_node_count(), sim.count(Health::Up)), (5, 29));
}

#[test]
fn checks_whose_nodes_are_all_gone_become_unknown_and_return_with_one() {
    let mut sim = Sim::sharing(1, 2, 10, Some("edge"));
    (0..2).for_each(|number| sim.kill_worker(number));
    sim.run_until("all are unknown", INTERVAL * 7, |sim| sim.count(Health::Unknown) == 10);
    sim.add_worker("edge");
    sim.run_until("all are up", seconds(5), |sim| sim.count(Health::Up) == 10);
}

#[test]
fn a_quiet_dependency_is_probed_before_its_dependent_is_notified() {
    let mut sim = Sim::sharing(1, 0, 0, None);
    let database = Check { interval: Period::seconds(3600), ..check("database") };
    let shop = Check { interval: Period(INTERVAL), depends_on: vec!["database".into()], ..check("shop") };
    sim.change(Diff { checks: vec![Change::Create(database.into()), Change::Create(shop.into())], ..Diff::default() });
    sim.run_until("both are quiet", seconds(10), |sim| sim.count(Health::Up) == 2 && sim.evaluated_checks() == 0);
    sim.world.lock().outages.extend(["database".into(), "shop".into()]);
    sim.await_notifications("database", 1, INTERVAL * 2);
    assert_eq!(sim.notified_of("shop"), [""; 0]);
}

#[test]
fn a_new_leader_decides_at_once_and_sends_no_check_again() {
    let mut sim = Sim::sharing(1, 6, 60, Some("edge"));
    let received = sim.workers.as_ref().unwrap().checks_received;
    sim.world.lock().probes.clear();
    sim.world.lock().outages.insert("c1".into());
    sim.run_until("it is probed", INTERVAL, |sim| sim.probes_by_check().contains_key("c1"));
    sim.crash(0);
    sim.await_notifications("c1", 1, seconds(12));
    sim.run_for(INTERVAL);
    assert_eq!((sim.workers.as_ref().unwrap().checks_received, sim.count(Health::Up)), (received, 59));
}

#[test]
fn two_hundred_workers_come_and_go_without_a_gap_or_a_burst() {
    const CHECKS: usize = 600;
    let mut sim = Sim::sharing(1, 200, CHECKS, None);
    let probers = |sim: &mut Sim| {
        Vec::from_iter(sim.probes_during(INTERVAL + seconds(1)).into_values().map(|probes| probes[0].1))
    };
    let before = probers(&mut sim);

    // One worker is replaced every two seconds, and then a fifth of them die at once, with the leader.
    let start = sim.now;
    for number in 0..10 {
        sim.kill_worker(number);
        sim.add_worker("cluster");
        sim.run_for(seconds(2));
    }
    (10..50).for_each(|number| sim.kill_worker(number));
    sim.crash(0);
    sim.run_for(INTERVAL + seconds(15));
    assert_eq!((sim.probing_node_count(), sim.count(Health::Up)), (162, CHECKS));

    let mut per_second: BTreeMap<u64, usize> = BTreeMap::new();
    for (check, probes) in sim.probes_by_check() {
        let times = Vec::from_iter(probes.iter().map(|(time, _)| *time).chain([sim.now]));
        assert!(times.windows(2).all(|pair| pair[1] - pair[0] <= INTERVAL * 2 + millis(200)), "{check}: {probes:?}");
        for (time, _) in probes.iter().filter(|(time, _)| *time >= start) {
            *per_second.entry(time.as_secs()).or_default() += 1;
        }
    }
    let usual = CHECKS / INTERVAL.as_secs() as usize;
    assert!(per_second.values().all(|count| *count <= usual * 3 / 2), "{per_second:?}");

    let has_left = |host: usize| host == 0 || (FIRST_WORKER_HOST..FIRST_WORKER_HOST + 50).contains(&host);
    for (old, new) in before.into_iter().zip(probers(&mut sim)) {
        assert!(old == new || has_left(old) || new >= FIRST_WORKER_HOST + 200, "a check moved from {old} to {new}");
    }
}

#[test]
fn a_voter_that_cannot_call_the_leader_loses_its_checks() {
    let mut sim = Sim::sharing(1, 0, 12, None);
    sim.network.lock().firewalled.insert((1, 0));
    sim.world.lock().outages.extend((0..12).map(|number| format!("c{number}")));
    sim.run_until("all are down", INTERVAL * 3, |sim| sim.count(Health::Down) == 12);
    assert_eq!(sim.probing_node_count(), 2);
}

#[test]
fn workers_that_fail_the_canaries_raise_no_alarm_and_lose_their_checks() {
    let mut sim = Sim::sharing(1, 8, 40, None);
    let canary =
        Check { canary: true, target: "http://shop.test/canary".into(), interval: Period(INTERVAL), ..check("canary") };
    sim.write(0, Mutation::AddCheck(canary.into())).unwrap();
    sim.run_for(seconds(5));
    sim.world.lock().without_egress.extend(FIRST_WORKER_HOST..FIRST_WORKER_HOST + 8);
    sim.run_for(INTERVAL * 5);
    assert_eq!((sim.probing_node_count(), sim.count(Health::Up), sim.world.lock().delivered.len()), (3, 41, 0));
}
