//! Faults that are never healed, and one outage among them.
//!
//! The invariant: an outage that lasts is followed, within a bound, by its notification or by a report that qu cannot
//! send any. Nothing else may be reported as down meanwhile.

use std::time::Duration;

use jiff::SignedDuration;

use super::{Sim, disks::HUNG, environment::RateLimitedServer, millis, reporters::EDGE, seconds, seeds::for_each_seed};
use crate::{
    engine::{outbox::FailureKind, state::Mutation},
    fixtures::{check, discord_alert},
    model::{Alert, Check, FeatureLevel, Health, Period, Release, Silence},
};

const DEFAULT_SEEDS: &str = "0..120";
const JOB_INTERVAL: Duration = Duration::from_secs(40);
/// The time within which an outage must be reported, besides two intervals of the job, whose deadline a restart may
/// extend once. It covers the minute that qu waits before it reports a problem of its own.
const BOUND: Duration = Duration::from_secs(70);
/// The checks that can fail. `cart` depends on `gateway`, which has no alert, and fails with it.
const CHECKS: [&str; 4] = ["shop", "job", EDGE, "cart"];
const NEW_WEBHOOK: &str = "http://chat.test/new";

/// What is wrong for the rest of a run.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Fault {
    HungDisks,
    SlowDisks,
    Crashes,
    WrongClocks,
    RejectedNotification,
    BusyServer,
    /// All nodes restart just before the job is due, every time.
    Restarts,
    ClocksSetBackOverASilence,
    /// The alert is pointed elsewhere once it has the notification.
    RepointedAlert,
}

/// Every fault. Those that feature level 1 survives come first.
const FAULTS: [Fault; 9] = [
    Fault::HungDisks,
    Fault::SlowDisks,
    Fault::Crashes,
    Fault::WrongClocks,
    Fault::RejectedNotification,
    Fault::BusyServer,
    Fault::Restarts,
    Fault::ClocksSetBackOverASilence,
    Fault::RepointedAlert,
];

/// One run of the test, with its faults and the check that fails.
struct Run {
    sim: Sim,
    faults: Vec<Fault>,
    failing: &'static str,
}

impl Run {
    fn new(seed: u64) -> Self {
        let is_mixed = seed % 5 == 4;
        let release = if is_mixed { Release::default() } else { Release::current() };
        let mut sim = Sim::of_release(release, seed, [3, 1, 3, 5, 3][(seed % 5) as usize], seconds(600));
        sim.monitor(&["shop", "steady"], &[]);
        let second = Period::seconds(1);
        let gateway = Check { suppress_alert_ids: vec!["chat".into()], interval: second, ..check("gateway") };
        let cart = Check { depends_on: vec!["gateway".into()], interval: second, ..check("cart") };
        sim.write(0, Mutation::AddAlert(chat("http://chat.test/old").into())).unwrap();
        for check in [gateway, cart] {
            sim.write(0, Mutation::AddCheck(check.into())).unwrap();
        }
        sim.add_probe_node();
        if is_mixed {
            // The last node stays old.
            for host in 0..sim.hosts.len() - 1 {
                sim.crash(host);
                sim.hosts[host].release = Release::current();
                sim.start(host);
            }
        }
        sim.run_for(seconds(5));
        if !is_mixed && seed.is_multiple_of(2) {
            sim.add_scheduled_job("job");
        } else {
            sim.add_job("job", JOB_INTERVAL);
        }
        sim.run_until("all is up", seconds(10), |sim| CHECKS.iter().all(|it| sim.health(0, it) == Some(Health::Up)));

        let (fault_count, check_count) = if is_mixed { (6, 3) } else { (9, 4) };
        let mut faults: Vec<Fault> = (0..2).map(|_| FAULTS[sim.rng.below(fault_count) as usize]).collect();
        faults.dedup();
        let failing = CHECKS[sim.rng.below(check_count) as usize];
        sim.log_event(format!("{failing} fails, with {faults:?}"));
        Self { sim, faults, failing }
    }

    fn inject_faults(&mut self) {
        let sim = &mut self.sim;
        if self.faults.contains(&Fault::ClocksSetBackOverASilence) {
            let ends = Some(sim.world.lock().notifications.wall + seconds(1));
            let silence = Silence { id: "s".into(), name: "s".into(), all: true, ends, ..Silence::default() };
            sim.write(0, Mutation::AddSilence(silence.into())).unwrap();
            sim.run_for(seconds(3));
        }
        for fault in &self.faults {
            let size = sim.hosts.len();
            let first = sim.rng.below(size as u64) as usize;
            let count = 1 + sim.rng.below(size as u64) as usize;
            let victims = (first..first + count).map(|host| host % size);
            match fault {
                Fault::HungDisks => victims.for_each(|host| sim.set_sync_delay(host, HUNG)),
                Fault::SlowDisks => {
                    let delay = millis(sim.rng.below(2000));
                    sim.set_all_sync_delays(delay);
                }
                Fault::Crashes => victims.skip(1).for_each(|host| sim.crash(host)),
                Fault::WrongClocks => {
                    let hours = [-17_520, -1, 1, 17_520][sim.rng.below(4) as usize];
                    // Level 1 survives only a minority of wrong clocks.
                    let count = if sim.release.feature_level == FeatureLevel::V1 { 1 } else { size };
                    let skews = victims.take(count).map(|host| (host, SignedDuration::from_hours(hours)));
                    sim.world.lock().skews.extend(skews);
                }
                Fault::ClocksSetBackOverASilence => {
                    sim.world.lock().skews.extend((0..size).map(|host| (host, SignedDuration::from_hours(-1))));
                }
                Fault::RejectedNotification => sim.world.lock().send_failures = vec![FailureKind::Rejected],
                Fault::BusyServer => {
                    // Four checks a second on each node need a third of this.
                    let server = RateLimitedServer { requests_per_second: 12 * size as u32, ..Default::default() };
                    sim.world.lock().targets.server = Some(server);
                }
                Fault::Restarts | Fault::RepointedAlert => {}
            }
        }
        let outages = &mut sim.world.lock().outages;
        outages.insert(self.failing.into());
        if self.failing == "cart" {
            outages.insert("gateway".into());
        }
    }

    /// Whether `webhook` was notified of the outage, or qu has reported that it cannot notify.
    fn is_reported_to(&self, webhook: &str) -> bool {
        let world = self.sim.world.lock();
        let is_notification =
            |(to, subject): &(String, String)| to == webhook && *subject == format!("{} DOWN", self.failing);
        let mut reports = world.notifications.self_reports.iter().map(|report| &report.subject);
        world.delivered.iter().any(is_notification)
            || reports.any(|subject| subject.ends_with("cannot commit DOWN") || subject.ends_with("has no quorum DOWN"))
    }

    fn await_report(&mut self, webhook: &str) {
        let interval = self.sim.jobs[0].interval;
        let deadline = self.sim.now + interval * 2 + BOUND;
        let lead = interval / 13;
        let mut next_restart = self.sim.jobs[0].next_run - lead;
        while !self.is_reported_to(webhook) {
            assert!(self.sim.now < deadline, "{webhook} was notified of neither the outage nor a problem of qu");
            if self.faults.contains(&Fault::Restarts) && self.sim.now >= next_restart {
                next_restart = self.sim.now + interval - lead + seconds(2);
                self.restart_all();
            }
            self.sim.run_for(millis(200));
        }
    }

    /// Restarts every node, unless qu cannot commit: it must run for a minute before it reports that.
    fn restart_all(&mut self) {
        let sim = &mut self.sim;
        if sim.leader().is_none()
            || sim.active().into_iter().any(|host| sim.node(host).context.store.timer().is_stalled())
        {
            return;
        }
        for host in sim.active() {
            sim.crash(host);
            sim.start(host);
        }
        sim.log_event("all nodes restart".into());
    }

    fn run(mut self) {
        self.inject_faults();
        self.await_report("http://chat.test/old");
        if let Some(leader) = self.sim.leader().filter(|_| self.faults.contains(&Fault::RepointedAlert)) {
            let edit = Mutation::AddAlert(chat(NEW_WEBHOOK).into());
            if self.sim.write(leader, edit).is_ok() {
                self.await_report(NEW_WEBHOOK);
            }
        }
        let log = &self.sim.world.lock().notifications;
        for check in CHECKS.into_iter().chain(["steady"]).filter(|check| *check != self.failing) {
            assert_eq!(log.notified("chat", check), [""; 0], "{check} was never down");
        }
    }
}

fn chat(webhook: &str) -> Alert {
    let subject_template = super::notification_log::SUBJECT.into();
    Alert { cluster_alerts: true, digest_above: 0, subject_template, ..discord_alert("chat", webhook) }
}

#[test]
fn an_outage_that_lasts_is_notified_or_qu_reports_its_own_problem() {
    for_each_seed(DEFAULT_SEEDS, |seed| Run::new(seed).run());
}
