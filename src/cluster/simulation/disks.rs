//! Slow and hung disks.

use std::time::Duration;

use super::{Sim, millis, seconds};
use crate::{
    cluster::{Node, queries::warnings::about_stalls},
    engine::state::Mutation,
    fixtures::{alert, check, deadman, node},
    model::Alert,
};

pub const HUNG: Duration = Duration::MAX;
const SLOW: Duration = Duration::from_millis(1500);
const STALL: [&str; 1] = ["qu cannot commit DOWN"];
const STALL_AND_RECOVERY: [&str; 2] = ["qu cannot commit DOWN", "qu cannot commit RECOVERED"];

impl Sim {
    /// Sets how long each durable write takes on `host`, from now on.
    pub(super) fn set_sync_delay(&self, host: usize, delay: Duration) {
        *self.hosts[host].store.simulated_disk().sync_delay.lock() = delay;
    }

    pub(super) fn set_all_sync_delays(&self, delay: Duration) {
        (0..self.hosts.len()).for_each(|host| self.set_sync_delay(host, delay));
    }
}

/// A cluster with the check `shop`, the default alert `chat` and a dead man's switch.
fn cluster(seed: u64, size: usize) -> Sim {
    let mut sim = Sim::new(seed, size, seconds(600));
    sim.monitor(&["shop"], &["chat"]);
    sim.write(0, Mutation::AddAlert(deadman("switch").into())).unwrap();
    sim.run_for(seconds(5));
    sim
}

fn reports(sim: &Sim, alert: &str) -> Vec<String> {
    let log = &sim.world.lock().notifications;
    log.self_reports.iter().filter(|report| report.alert == alert).map(|report| report.subject.clone()).collect()
}

fn await_notified(sim: &mut Sim, verbs: &[&str], limit: Duration) {
    sim.run_until(&format!("chat has {verbs:?}"), limit, |sim| {
        sim.world.lock().notifications.notified("chat", "shop") == verbs
    });
}

fn is_switch_called(sim: &mut Sim) -> bool {
    let before = sim.world.lock().notifications.deadman_calls;
    sim.run_for(seconds(3));
    sim.world.lock().notifications.deadman_calls > before
}

fn all_see_stall(sim: &Sim) -> bool {
    sim.active().into_iter().all(|host| sim.inspect(host, Node::view).stall.is_some())
}

fn warnings(sim: &Sim, host: usize) -> String {
    about_stalls(&sim.inspect(host, Node::view)).join("\n")
}

#[test]
fn a_quiet_cluster_writes_nothing_to_its_log_and_calls_the_switch() {
    let mut sim = cluster(1, 3);
    let appended = |sim: &Sim| sim.inspect(0, |node| node.context.consensus.status().last_log_index);
    let before = appended(&sim);
    for _ in 0..10 {
        assert!(is_switch_called(&mut sim));
        assert!((0..3).all(|host| warnings(&sim, host).is_empty()));
    }
    assert_eq!(appended(&sim), before);
}

#[test]
fn hung_disks_are_reported_once_whether_or_not_there_is_anything_to_commit() {
    for (size, hung, has_outage) in [(1, 0..1, true), (1, 0..1, false), (3, 0..3, true), (3, 1..3, false)] {
        let mut sim = cluster(1, size);
        hung.for_each(|host| sim.set_sync_delay(host, HUNG));
        if has_outage {
            sim.world.lock().outages.insert("shop".into());
        }
        sim.run_until("every node sees the stall", seconds(if has_outage { 16 } else { 27 }), all_see_stall);
        assert!(warnings(&sim, 0).contains("writes to the disk of n"), "{}", warnings(&sim, 0));
        assert!(!is_switch_called(&mut sim));
        sim.run_for(seconds(100));
        assert_eq!(reports(&sim, "chat"), STALL);

        sim.set_all_sync_delays(Duration::ZERO);
        sim.run_for(seconds(50));
        assert_eq!(reports(&sim, "chat"), STALL_AND_RECOVERY);
        assert!(is_switch_called(&mut sim));
        assert_eq!(sim.world.lock().notifications.notified("chat", "shop").len(), usize::from(has_outage));
    }
}

#[test]
fn another_node_reports_a_stall_and_its_end_when_the_first_cannot() {
    let mut sim = cluster(1, 3);
    sim.world.lock().cut_off_from_channels.insert(0);
    sim.set_all_sync_delays(HUNG);
    sim.run_for(seconds(100));
    assert_eq!(reports(&sim, "chat"), STALL);

    sim.crash(1);
    sim.set_all_sync_delays(Duration::ZERO);
    sim.run_for(seconds(50));
    assert_eq!(reports(&sim, "chat"), STALL_AND_RECOVERY);
}

#[test]
fn live_voters_without_a_leader_are_reported() {
    let mut sim = cluster(1, 3);
    // Heartbeats between the members get through, but are too slow for Raft.
    sim.network.lock().delay = millis(900);
    sim.run_for(seconds(90));
    assert!(warnings(&sim, 2).contains("qu cannot commit"), "{}", warnings(&sim, 2));
    assert_eq!(reports(&sim, "chat"), STALL);
}

#[test]
fn a_node_that_is_cut_off_from_the_leader_alone_reports_no_stall() {
    let mut sim = cluster(1, 3);
    sim.network.lock().separate(0, 2);
    sim.run_for(seconds(100));
    assert_eq!(sim.inspect(2, Node::view).stall, None);
    assert_eq!(reports(&sim, "chat"), [""; 0]);
}

#[test]
fn one_hung_disk_is_reported_and_outages_still_are() {
    for hung in [0, 2] {
        let mut sim = cluster(1, 3);
        let ops = Alert { default: false, cluster_alerts: true, ..alert("ops") };
        sim.write(0, Mutation::AddAlert(ops.into())).unwrap();
        sim.set_sync_delay(hung, HUNG);
        sim.world.lock().outages.insert("shop".into());
        await_notified(&mut sim, &["DOWN"], seconds(20));
        sim.run_for(seconds(90));
        assert_ne!(sim.leader(), Some(hung));
        assert!(warnings(&sim, 1).starts_with(&format!("the disk of n{hung} has stalled")), "{}", warnings(&sim, 1));
        assert_eq!(reports(&sim, "ops"), [format!("the disk of node n{hung} has stalled DOWN")]);
        assert_eq!(reports(&sim, "chat"), [""; 0]);
        assert!(is_switch_called(&mut sim));
        sim.world.lock().outages.clear();
        await_notified(&mut sim, &["DOWN", "RECOVERED"], seconds(10));

        sim.set_sync_delay(hung, Duration::ZERO);
        sim.run_until("it catches up", seconds(10), |sim| {
            *sim.node(hung).replica.read() == *sim.node(1).replica.read()
        });
    }
}

#[test]
fn slow_disks_elect_a_leader_and_keep_it_under_writes() {
    for (seed, delay) in [(1, SLOW), (2, millis(500)), (3, seconds(3))] {
        let mut sim = cluster(seed, 3);
        sim.set_all_sync_delays(delay);
        (0..3).for_each(|host| sim.crash(host));
        (0..3).for_each(|host| sim.start(host));
        sim.run_until("the preferred node is the leader", seconds(5) + delay * 16, |sim| sim.leader() == Some(0));

        sim.world.lock().outages.insert("shop".into());
        // Enough for a snapshot and a purge.
        for number in 0..40 {
            let write = Mutation::AddCheck(check(&format!("check{number}")).into());
            sim.spawn(number % 3, async |node| node.mutate(write, None).await);
            let end = sim.now + seconds(1);
            while sim.now < end {
                sim.step();
                assert_eq!(sim.leader(), Some(0), "the leader lost its lease");
            }
        }
        await_notified(&mut sim, &["DOWN"], seconds(1));
        assert_eq!(reports(&sim, "chat"), [""; 0]);
    }
}

#[test]
fn slow_disks_hand_over_and_fail_over() {
    let mut sim = cluster(1, 3);
    sim.set_all_sync_delays(SLOW);
    sim.run_for(seconds(20));
    assert_eq!(sim.finish(sim.spawn(0, async |it| it.step_down(Some(node("n2"))).await)), Ok(node("n2")));
    sim.run_for(seconds(10));
    sim.crash(2);
    sim.run_until("there is a leader", seconds(10), |sim| sim.leader().is_some());
    assert_eq!(sim.leaders.iter().map(|(host, _)| *host).collect::<Vec<_>>(), [0, 2, 0]);
}
