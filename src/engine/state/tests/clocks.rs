//! Log entries whose timestamps jump, as they do on a single node with a wrong clock.

use super::*;
use crate::engine::history::{Category, Span};

const HOUR: i64 = 3600;
const TWO_YEARS: i64 = 2 * 365 * 24 * HOUR;
/// A Unix time in 2027.
const START: i64 = 1_800_000_000;

/// A cluster at second 200 after `START`, whose check was down from second 100 to 160.
fn after_one_outage(level: FeatureLevel) -> Cluster {
    let mut cluster = Cluster::at_level(level, &["shop"], &["chat"]);
    cluster.wait(START);
    for (health, seconds) in [(Up, 100), (Down, 60), (Up, 40)] {
        cluster.set_health("shop", health);
        cluster.wait(seconds);
    }
    cluster
}

/// Moves the clock forward, which the leader records as a monitoring gap.
fn jump_forward(cluster: &mut Cluster, seconds: i64) {
    let before = cluster.now;
    cluster.now += SignedDuration::from_secs(seconds);
    cluster.apply(Command::MonitoringGap(Span::between(before, cluster.now))).unwrap();
}

/// Sets the clock back. The leader commits one entry with the old time, and one with the new.
fn set_back(cluster: &mut Cluster, seconds: i64) {
    cluster.apply(Command::FireTimers).unwrap();
    cluster.now -= SignedDuration::from_secs(seconds);
    cluster.apply(Command::FireTimers).unwrap();
}

fn outage(cluster: &mut Cluster, seconds: i64) {
    cluster.set_health("shop", Down);
    cluster.wait(seconds);
    cluster.set_health("shop", Up);
    cluster.wait(10);
}

/// The start and the end of each incident, in seconds after `START`, oldest first.
fn incidents(cluster: &Cluster) -> Vec<(i64, i64)> {
    let history = cluster.state.history.of_check(ItemKey(1), cluster.now);
    let mut all: Vec<_> =
        history.incidents().map(|it| (it.span.from / 1000 - START, it.span.to / 1000 - START)).collect();
    all.reverse();
    all
}

#[test]
fn a_clock_that_was_ahead_during_an_outage_loses_no_incident_and_is_corrected() {
    for error in [HOUR, TWO_YEARS] {
        let mut cluster = after_one_outage(FeatureLevel::V2);
        jump_forward(&mut cluster, error);
        outage(&mut cluster, 30);
        set_back(&mut cluster, error);
        outage(&mut cluster, 20);
        assert_eq!(incidents(&cluster), [(100, 160), (200, 230), (240, 260)]);
        let totals = cluster.state.history.of_check(ItemKey(1), cluster.now).totals(Span::open(START * 1000));
        assert_eq!(totals[Category::Down], 110_000);
    }
}

#[test]
fn a_clock_that_is_wrongly_behind_moves_no_incident() {
    for error in [HOUR, TWO_YEARS, START] {
        let mut cluster = after_one_outage(FeatureLevel::V2);
        set_back(&mut cluster, error);
        cluster.wait(error);
        outage(&mut cluster, 20);
        assert_eq!(incidents(&cluster), [(100, 160), (200, 220)]);
    }
}

#[test]
fn the_migration_brings_history_back_from_the_future() {
    let mut cluster = after_one_outage(FeatureLevel::V1);
    cluster.wait(TWO_YEARS);
    outage(&mut cluster, 30);
    cluster.wait(-TWO_YEARS);
    cluster.apply(Command::RaiseLevel(FeatureLevel::V2)).unwrap();
    cluster.wait(10);
    outage(&mut cluster, 20);
    assert_eq!(incidents(&cluster), [(210, 240), (250, 270)]);
}

#[test]
fn a_clock_that_is_set_back_revives_no_silence() {
    let mut cluster = after_one_outage(FeatureLevel::V2);
    // It is 08:03:20 UTC.
    let window = Silence {
        id: "w".into(),
        name: "w".into(),
        all: true,
        from: "07:00".into(),
        to: "08:05".into(),
        ..Silence::default()
    };
    cluster.mutate(Mutation::AddSilence(window.into())).unwrap();
    cluster.silence(&["shop"], 60);
    cluster.wait(1);
    assert_eq!(cluster.state.active_silences.len(), 2);
    cluster.wait(120);
    set_back(&mut cluster, HOUR);
    cluster.wait(1);
    assert_eq!(cluster.set_health("shop", Down), ["chat: shop down"]);
    cluster.wait(24 * HOUR);
    assert_eq!(cluster.state.active_silences.len(), 1, "the window opens again on the next day");
}

#[test]
fn a_clock_that_is_set_back_lengthens_no_silence() {
    let mut cluster = after_one_outage(FeatureLevel::V2);
    cluster.silence(&["shop"], 600);
    cluster.set_health("shop", Down);
    cluster.wait(500);
    set_back(&mut cluster, HOUR);
    assert_eq!([cluster.wait(99), cluster.wait(1)], [vec![], vec!["chat: shop down"]]);
}
