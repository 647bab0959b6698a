//! Scenarios of a job that runs every minute, on the minute, and has 15 s of grace.

use jiff::SignedDuration;

use super::{Sim, notified, reporters, seconds, three_voters};
use crate::{
    engine::state::Mutation,
    model::{JobReport, Outcome},
};

fn with_scheduled_check() -> Sim {
    let mut sim = three_voters();
    sim.monitor(&[], &["chat"]);
    sim.write(0, Mutation::AddCheck(reporters::scheduled_check("shop").into())).unwrap();
    sim
}

fn run_to(sim: &mut Sim, second: u64) {
    sim.run_for(seconds(second) - sim.now);
}

fn report_at(sim: &mut Sim, second: u64, report: JobReport) {
    run_to(sim, second);
    sim.finish(sim.spawn(2, async |node| reporters::report(&node, "shop", report).await)).unwrap();
}

/// Asserts that the first notification comes within two seconds after `second`.
#[track_caller]
fn assert_down_at(sim: &mut Sim, second: u64) {
    run_to(sim, second - 1);
    assert_eq!(notified(sim), [""; 0]);
    run_to(sim, second + 2);
    assert_eq!(notified(sim), ["DOWN"]);
}

#[test]
fn an_early_job_stays_up_through_a_failover_and_lost_quorum_until_it_stops() {
    let mut sim = with_scheduled_check();
    sim.world.lock().skews.insert(1, SignedDuration::from_hours(3));
    report_at(&mut sim, 55, Outcome::Pass.into());
    sim.crash(0);
    report_at(&mut sim, 115, JobReport::Start { run: None });
    report_at(&mut sim, 125, Outcome::Pass.into());
    // The end of this run is lost.
    report_at(&mut sim, 175, JobReport::Start { run: None });
    sim.crash(1);
    run_to(&mut sim, 200);
    (0..2).for_each(|host| sim.start(host));
    assert_down_at(&mut sim, 255);
}

#[test]
fn the_deadline_of_a_run_outlives_the_leader() {
    let mut sim = with_scheduled_check();
    report_at(&mut sim, 20, JobReport::Start { run: None });
    sim.crash(0);
    assert_down_at(&mut sim, 35);
}

#[test]
fn clocks_that_jump_over_a_run_do_not_page_the_next_leader() {
    let mut sim = with_scheduled_check();
    report_at(&mut sim, 60, Outcome::Pass.into());
    run_to(&mut sim, 65);
    sim.world.lock().skews.extend((0..3).map(|host| (host, SignedDuration::from_hours(17_520))));
    run_to(&mut sim, 80);
    assert_eq!(notified(&sim), [""; 0]);
    let last_pushes = sim.node(1).replica.read().last_pushes.clone();
    let wall = sim.world.lock().notifications.wall;
    assert!(last_pushes.values().all(|last_push| *last_push > wall), "the deadline was not extended: {last_pushes:?}");
    sim.crash(0);
    assert_down_at(&mut sim, 135);
}
