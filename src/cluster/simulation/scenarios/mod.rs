//! Scenarios about timing and leadership policy, which need a simulated clock to be exact.

mod delivery;
mod jobs;
mod load;
mod sharing;

use std::time::Duration;

use super::{Sim, millis, reporters, seconds};
use crate::{
    engine::{outbox::FailureKind, state::Mutation},
    fixtures::{check, node},
    model::{Check, CheckKind, Health, Outcome, Period},
};

const COOLDOWN: Duration = Duration::from_secs(120);

/// Three voters that have run for a few seconds.
fn three_voters() -> Sim {
    let mut sim = Sim::new(1, 3, COOLDOWN);
    sim.run_for(seconds(5));
    sim
}

fn await_leader(sim: &mut Sim, host: usize, limit: Duration) -> Duration {
    sim.run_until(&format!("n{host} is the leader"), limit, |sim| sim.leader() == Some(host))
}

fn reason(sim: &Sim) -> String {
    sim.node(sim.leader().unwrap()).replica.read().leader.clone().unwrap().reason
}

fn notified(sim: &Sim) -> Vec<String> {
    sim.world.lock().notifications.notified("chat", "shop")
}

#[test]
fn the_lowest_id_leads_again_after_a_full_cooldown() {
    let mut sim = three_voters();
    sim.crash(0);
    await_leader(&mut sim, 1, seconds(2));
    assert_eq!(reason(&sim), "n0 stopped responding");

    sim.start(0);
    sim.run_for(COOLDOWN - seconds(10));
    // A restart so brief that it misses no heartbeat.
    sim.crash(0);
    sim.start(0);
    assert!(await_leader(&mut sim, 0, COOLDOWN + seconds(2)) >= COOLDOWN);
    assert_eq!(reason(&sim), "n0 is preferred to n1");
    assert_eq!(sim.leaders.iter().map(|(host, _)| *host).collect::<Vec<_>>(), [0, 1, 0]);
}

#[test]
fn a_leader_that_restarts_at_once_is_not_the_leader_again() {
    let mut sim = three_voters();
    sim.crash(0);
    sim.start(0);
    sim.run_for(seconds(30));
    assert_eq!(sim.leader(), Some(1));
}

#[test]
fn after_a_cold_start_the_preferred_node_leads_at_once_whatever_the_order() {
    for (order, preferred) in [([2, 1, 0], 0), ([1, 2, 0], 0), ([0, 1, 2], 2), ([2, 0, 1], 1)] {
        let mut sim = three_voters();
        (0..3).for_each(|host| sim.crash(host));
        sim.run_for(seconds(1));
        sim.hosts[preferred].priority = preferred as i32;
        for host in order {
            sim.start(host);
            sim.run_for(millis(900));
        }
        sim.run_for(seconds(4));
        assert_eq!(sim.leader(), Some(preferred), "{order:?}");
    }
}

#[test]
fn when_quorum_returns_the_lowest_id_leads_at_once() {
    let mut sim = three_voters();
    sim.finish(sim.spawn(0, async |node| node.step_down(Some(self::node("n2"))).await)).unwrap();
    sim.crash(0);
    sim.crash(1);
    sim.run_for(seconds(20));
    assert_eq!(
        sim.write(2, Mutation::AddCheck(check("shop").into())).unwrap_err().message,
        "no quorum: refusing mutation"
    );
    sim.start(0);
    sim.start(1);
    await_leader(&mut sim, 0, seconds(8));
}

#[test]
fn a_leader_without_quorum_decides_nothing() {
    let mut sim = three_voters();
    sim.monitor(&["shop"], &[]);
    sim.run_for(seconds(5));
    let verdicts = sim.node(0).replica.read().verdicts.clone();
    (1..3).for_each(|host| sim.crash(host));
    sim.run_for(seconds(90));
    (1..3).for_each(|host| sim.start(host));
    sim.run_for(seconds(20));
    assert_eq!(sim.node(0).replica.read().verdicts, verdicts);
}

#[test]
fn a_stepdown_holds_for_a_cooldown() {
    let mut sim = three_voters();
    sim.run_for(COOLDOWN);
    assert_eq!(sim.finish(sim.spawn(1, async |node| node.step_down(Some(self::node("n2"))).await)), Ok(node("n2")));
    assert!(await_leader(&mut sim, 0, COOLDOWN + seconds(5)) >= COOLDOWN - seconds(1));
}

#[test]
fn a_pause_of_one_second_changes_nothing_whoever_and_whenever() {
    let mut sim = three_voters();
    for round in 0..60 {
        sim.pause(round % 3, seconds(1));
        sim.run_for(seconds(2) + millis(20) * round as u32);
    }
    assert_eq!(sim.leaders.len(), 1);
}

#[test]
fn voters_300_ms_apart_keep_one_leader_for_ten_minutes_and_can_replace_it() {
    let mut sim = three_voters();
    sim.network.lock().delay = millis(150);
    sim.run_for(seconds(600));
    assert_eq!(sim.leaders.len(), 1);
    sim.crash(0);
    sim.write(2, Mutation::AddCheck(check("shop").into())).unwrap();
    assert_eq!(sim.leader(), Some(1));
}

#[test]
fn nodes_stagger_their_probes_though_their_clocks_disagree() {
    let mut sim = three_voters();
    sim.world.lock().skews.insert(1, jiff::SignedDuration::from_secs(7));
    sim.run_for(seconds(2));
    sim.write(0, Mutation::AddCheck(Check { interval: Period::seconds(30), ..check("shop") }.into())).unwrap();
    sim.run_for(seconds(2));
    assert_eq!(sim.health(0, "shop"), Some(Health::Up));

    sim.world.lock().probes.clear();
    sim.run_for(seconds(90));
    let probes = sim.world.lock().probes.clone();
    assert_eq!(probes.len(), 9);
    assert!(probes.windows(2).all(|pair| (pair[1].0 - pair[0].0).abs_diff(seconds(10)) < millis(200)), "{probes:?}");

    // A third of the interval to be seen, and then two rounds, five seconds apart.
    sim.world.lock().outages.insert("shop".into());
    sim.run_until("it is down", seconds(16), |sim| sim.health(0, "shop") == Some(Health::Down));
}

#[test]
fn a_quiet_cluster_writes_nothing() {
    let mut sim = three_voters();
    sim.monitor(&["shop"], &["chat"]);
    sim.run_for(seconds(10));
    let last_record = |sim: &Sim| sim.hosts[0].store.read(|tables| tables.last_position()).unwrap();
    let before = last_record(&sim);
    sim.run_for(seconds(120));
    assert_eq!(last_record(&sim), before);
}

#[test]
fn a_leader_that_is_cut_off_sends_nothing_and_its_successor_delivers() {
    let mut sim = three_voters();
    sim.monitor(&["shop"], &["chat"]);
    sim.world.lock().send_failures = vec![FailureKind::Throttled(seconds(3))];
    sim.world.lock().outages.insert("shop".into());
    sim.run_until("the first try is refused", seconds(10), |sim| sim.world.lock().send_failures.is_empty());
    (1..3).for_each(|other| sim.network.lock().separate(0, other));
    sim.run_for(seconds(30));
    assert_eq!((notified(&sim), sim.world.lock().notifications.repeats), (vec!["DOWN".to_owned()], 0));
}

#[test]
fn a_node_that_was_down_during_log_truncation_and_new_members_catches_up() {
    let mut sim = three_voters();
    sim.crash(2);
    let joiner = sim.add_host();
    sim.write(0, Mutation::AddPeer(sim.hosts[joiner].peer.clone())).unwrap();
    sim.start_joiner(joiner, 0);
    for number in 0..80 {
        sim.write(0, Mutation::AddCheck(Check { disabled: true, ..check(&number.to_string()) }.into())).unwrap();
    }
    sim.finish(sim.spawn(0, async |node| node.step_down(Some(self::node("n3"))).await)).unwrap();
    let kept = sim.hosts[joiner].store.read(|tables| tables.entries(0..u64::MAX, usize::MAX)).unwrap();
    assert!(kept.len() < 40, "{} records are kept", kept.len());

    sim.start(2);
    sim.run_until("n2 has caught up", seconds(10), |sim| {
        *sim.node(2).replica.read() == *sim.node(joiner).replica.read()
    });
}

#[test]
fn a_push_check_stays_up_through_failovers_and_wrong_clocks_until_its_job_stops() {
    let mut sim = three_voters();
    sim.monitor(&[], &["chat"]);
    let mut job = Check::new("id".into(), "shop".into(), CheckKind::Push, String::new());
    job.interval = Period::seconds(20);
    let job = job.with("push_grace", "2s").with("push_token", reporters::token("shop"));
    sim.write(0, Mutation::AddCheck(job.into())).unwrap();
    sim.world.lock().skews.insert(1, jiff::SignedDuration::from_hours(3));
    let push = |sim: &mut Sim| {
        sim.finish(sim.spawn(2, async |node| reporters::report(&node, "shop", Outcome::Pass.into()).await))
    };
    for _ in 0..4 {
        sim.run_for(seconds(9));
        let leader = sim.leader().filter(|leader| *leader != 2).unwrap_or(0);
        sim.crash(leader);
        sim.run_for(seconds(9));
        sim.start(leader);
        push(&mut sim).unwrap();
    }
    (0..2).for_each(|host| sim.crash(host));
    sim.run_for(seconds(30));
    push(&mut sim).unwrap_err();
    (0..2).for_each(|host| sim.start(host));
    sim.run_for(seconds(15));
    push(&mut sim).unwrap();
    assert_eq!(notified(&sim), [""; 0]);
    let silence = sim.run_until("it is overdue", seconds(24), |sim| notified(sim) == ["DOWN"]);
    assert!(silence >= seconds(21));
}
