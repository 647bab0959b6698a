//! Tests of uptime, retention and latency roll-ups. Times are in hours since the epoch.

use proptest::prelude::*;

use super::{latency::*, *};
use crate::{
    fixtures::seeded,
    model::Health::{Degraded, Down, Unknown, Up},
};

const HOUR: i64 = DAY_MILLIS / 24;
const SHOP: ItemKey = ItemKey(1);
const CATEGORIES: [Category; 5] =
    [Category::Up, Category::Degraded, Category::Down, Category::Maintenance, Category::Unmonitored];

fn at(hour: i64) -> Timestamp {
    Timestamp::from_millisecond(hour * HOUR).unwrap()
}

fn history(changes: &[(i64, Health)]) -> History {
    let mut history = History::default();
    for &(hour, health) in changes {
        history.record_change(SHOP, health, "why", at(hour));
    }
    history
}

/// The hours in each of the `CATEGORIES`.
fn hours(history: &History, from: i64, to: i64) -> [i64; 5] {
    let totals = history.of_check(SHOP, at(to)).totals(Span::between(at(from), at(to)));
    CATEGORIES.map(|category| totals[category] / HOUR)
}

#[test]
fn time_without_a_verdict_or_without_a_leader_is_unmonitored() {
    let mut history = history(&[(0, Unknown), (2, Up), (4, Down), (7, Degraded), (8, Unknown), (9, Up)]);
    assert_eq!(hours(&history, 0, 12), [5, 1, 3, 0, 3]);
    history.record_gap(Span::between(at(3), at(5)));
    assert_eq!(hours(&history, 0, 12), [4, 1, 2, 0, 5]);
    let percent = |from, to| history.of_check(SHOP, at(12)).totals(Span::between(at(from), at(to))).uptime_percent();
    assert_eq!([percent(0, 12), percent(0, 2), percent(9, 99)], [Some(71.428), None, Some(100.0)]);
}

#[test]
fn a_silence_covers_only_an_outage_that_begins_during_it_and_only_until_it_ends() {
    for (outage_start, expected) in [(1, [3, 0, 7, 0, 0]), (3, [4, 0, 2, 4, 0])] {
        let mut history = history(&[(0, Up), (outage_start, Down), (8, Up)]);
        history.record_maintenance([SHOP].into_iter(), at(2));
        history.record_maintenance([ItemKey(2)].into_iter(), at(6));
        assert_eq!(hours(&history, 0, 10), expected);
    }
}

#[test]
fn a_later_silence_does_not_cover_an_outage_that_began_in_an_earlier_one() {
    let mut history = history(&[(0, Up), (2, Down)]);
    for (hour, silenced) in [(1, 1), (3, 2), (4, 0), (6, 1), (8, 0)] {
        history.record_maintenance((1..=silenced).map(ItemKey), at(hour));
    }
    assert_eq!(hours(&history, 0, 10), [1, 0, 6, 3, 0]);
    assert_eq!(
        [3, 7].map(|hour| history.of_check(SHOP, at(hour)).latest_category()),
        [Category::Maintenance, Category::Down]
    );
}

#[test]
fn a_nightly_window_and_checks_added_under_it_cost_one_span_a_night() {
    let mut history = history(&[(0, Up)]);
    for night in 0..500 {
        history.record_maintenance((1..=night + 1).map(ItemKey), at(night as i64 * 24));
        history.record_maintenance((1..=night + 2).map(ItemKey), at(night as i64 * 24 + 1));
        history.record_maintenance(std::iter::empty(), at(night as i64 * 24 + 2));
    }
    assert_eq!(history.maintenance.spans_of(SHOP).len(), 401);
    assert_eq!(hours(&history, 0, 500 * 24), [400 * 22, 0, 0, 400 * 2, 100 * 24]);
}

#[test]
fn a_flapping_check_is_bounded_and_its_uptime_stays_exact() {
    let changes: Vec<_> = (0..4800).map(|hour| (hour, if hour % 4 == 3 { Down } else { Up })).collect();
    let history = history(&changes);
    assert_eq!(history.of_check(SHOP, at(4800)).incidents().count(), 200);
    assert_eq!(hours(&history, 0, 4800), [3600, 0, 1200, 0, 0]);
    assert_eq!(hours(&history, 24, 48), [18, 0, 6, 0, 0]);
    assert_eq!(history.of_check(SHOP, at(4800)).totals(Span::between(at(0), at(4800))).incidents, 1200);
}

#[test]
fn an_incident_lasts_from_leaving_up_until_up_again() {
    let changes = [
        (0, Up),
        (1, Degraded),
        (2, Down),
        (3, Unknown),
        (4, Degraded),
        (5, Unknown),
        (6, Up),
        (7, Unknown),
        (8, Degraded),
    ];
    let mut history = History { ignores_age: true, ..History::default() };
    for (hour, health) in changes {
        history.record_change(SHOP, health, "why", at(hour));
    }
    let history = history.of_check(SHOP, at(9));
    let incidents = Vec::from_iter(history.incidents().map(|incident| (incident.health, incident.span)));
    assert_eq!(incidents, [(Degraded, Span::open(8 * HOUR)), (Down, Span::between(at(1), at(6)))]);
    assert_eq!([(0, 9), (2, 8)].map(|(from, to)| history.totals(Span::between(at(from), at(to))).incidents), [2, 0]);
}

#[test]
fn compaction_counts_an_incident_once_however_many_intervals_it_had() {
    let mut history = History { ignores_age: true, ..History::default() };
    for hour in 0..2400 {
        history.record_change(SHOP, [Degraded, Down, Unknown, Down, Up][hour as usize % 5], "", at(hour));
        let totals = history.of_check(SHOP, at(hour + 1)).totals(Span::between(at(0), at(hour + 1)));
        assert_eq!(totals.incidents, hour / 5 + 1);
    }
}

#[test]
fn only_downtime_in_the_last_30_days_spends_the_error_budget() {
    let objective = "99".parse().unwrap();
    let mut history = history(&[(0, Up), (1, Down), (4, Degraded), (9, Up), (21, Down), (30, Up)]);
    history.record_maintenance([SHOP].into_iter(), at(20));
    history.record_maintenance(std::iter::empty(), at(24));
    // 1% of 30 days is 432 minutes.
    for (hour, minutes, percent) in
        [(1, 432, 100.0), (10, 252, 58.3), (40, -108, -25.0), (722, -48, -11.2), (750, 432, 100.0)]
    {
        let budget = history.error_budget(SHOP, objective, at(hour));
        assert_eq!((budget.remaining_millis, budget.remaining_percent()), (minutes * 60_000, percent), "at {hour}");
        assert_eq!(history.of_check(SHOP, at(800)).error_budget(objective, hour * HOUR), budget);
    }
}

#[test]
fn an_objective_is_met_to_the_millisecond() {
    let history = history(&[(0, Down), (1, Up)]).of_check(SHOP, at(1000));
    let meets = |to| history.totals(Span { from: 0, to }).meets("99.9".parse().unwrap());
    assert_eq!([1000 * HOUR, 1000 * HOUR - 1, 0].map(meets), [Some(true), Some(false), None]);
}

#[test]
fn what_is_older_than_400_days_is_dropped() {
    let history = history(&[(0, Down), (1, Up), (402 * 24, Down)]);
    assert_eq!(history.of_check(SHOP, at(402 * 24)).incidents().count(), 1);
    assert_eq!(hours(&history, 0, 402 * 24), [400 * 24, 0, 0, 0, 48]);
}

#[test]
fn latency_is_kept_in_full_for_6000_checks_and_cut_short_beyond() {
    let oldest_slot =
        |checks| LatencyRange::Month.oldest_slot(slot_bytes(&Vec::from_iter((0..checks).map(ItemKey))), at(9999));
    let kept = |checks| (LatencyRange::Month.slot(at(9999)) - oldest_slot(checks)) / 7200 + 1;
    assert_eq!([0, 6000, 100_000].map(kept), [360, 360, 23]);
}

#[test]
fn rollups_merge_and_survive_encoding() {
    let mut rollup = Rollup::of(10);
    rollup.merge(Rollup::of(20));
    rollup.merge(Rollup::of(60));
    let rollups = Rollups::from([(ItemKey(513), Rollup { probes: 3, mean_us: 30, max_us: 60 })]);
    assert_eq!(decode(2, &encode(&rollups)).collect::<Vec<_>>(), [(ItemKey(513), rollup)]);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 40, ..seeded() })]

    #[test]
    fn the_categories_add_up_whatever_the_clock_does(
        steps in prop::collection::vec((-2..9_i64, 0..7_usize), 0..700),
        (from, length) in (0..2000_i64, 0..900_i64),
    ) {
        let mut history = History::default();
        let mut now = 24;
        for (step, action) in steps {
            now += step;
            match action {
                4 | 5 => history.record_maintenance([SHOP].into_iter().take(action - 4), at(now)),
                6 => history.record_gap(Span::between(at(now - 3), at(now))),
                _ => history.record_change(SHOP, [Up, Down, Degraded, Unknown][action], "", at(now)),
            }
        }
        let totals = history.of_check(SHOP, at(now)).totals(Span::between(at(from), at(from + length)));
        let by_category = CATEGORIES.map(|category| totals[category]);
        prop_assert!(by_category.iter().all(|millis| *millis >= 0), "{:?}", by_category);
        prop_assert_eq!(by_category.iter().sum::<i64>(), length * HOUR);
    }
}

#[test]
fn a_backup_has_only_the_existing_check_of_two_with_one_name() {
    let now = Timestamp::UNIX_EPOCH;
    let mut history = History::default();
    history.record_change(ItemKey(1), Health::Down, "", now);
    history.record_change(ItemKey(2), Health::Up, "", now);
    history.keep_removed(&[(ItemKey(1), "shop")], now);
    assert_eq!(history.save([(ItemKey(2), "shop")].into_iter(), now).check_count(), 1);
}

#[test]
fn at_level_1_an_incident_ends_when_the_check_is_unknown_or_disabled() {
    let at = |second| Timestamp::from_second(second).unwrap();
    for (is_level_2, end) in [(false, Some(at(20))), (true, None)] {
        let mut history = History { ignores_age: is_level_2, ..History::default() };
        history.record_change(ItemKey(1), Health::Down, "", at(10));
        history.record_change(ItemKey(1), Health::Unknown, "", at(20));
        assert_eq!(history.of_check(ItemKey(1), at(30)).incidents().next().unwrap().span.end(), end);
    }
}
