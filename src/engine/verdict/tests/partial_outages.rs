//! Tests of the failure rate, over many seeded runs of the evaluator.

use super::trial::{Probe, Trial, failing};
use crate::{
    fixtures::check,
    model::{
        Check, FeatureLevel,
        Health::{Degraded, Down, Up},
        Outcome, Period, Reason, VoteCount,
    },
};

const DAY_IN_INTERVALS: u32 = 2880;

/// The rule of a target that is down for `down` seconds, and then up for `up` seconds, again and again.
fn flapping(down: f64, up: f64) -> impl FnMut(Probe<'_>) -> bool {
    move |probe| probe.time % (down + up) < down
}

/// How many of the runs with the seeds `0..runs` satisfy `holds`.
fn count(runs: u64, holds: impl Fn(u64) -> bool) -> usize {
    (0..runs).filter(|seed| holds(*seed)).count()
}

fn without_rate(interval_seconds: u64) -> Check {
    let mut check = Check { interval: Period::seconds(interval_seconds), ..check("shop") };
    check.options.max_failure_rate = 100;
    check
}

#[test]
fn a_quarter_failing_is_announced_within_15_intervals_and_half_within_6() {
    for interval in [1, 30] {
        for (percent, limit) in [(25, 15), (50, 6)] {
            let in_time =
                count(1000, |seed| Trial::new(seed, interval).time_to_change(limit, failing(percent)).is_some());
            assert!(in_time >= 950, "{in_time} of 1000 runs with {percent}% failing every {interval} s");
        }
    }
}

#[test]
fn a_fix_shows_before_the_partial_outage_ends() {
    let mut trial = Trial::new(1, 30);
    trial.run(40, failing(35)).run(2, failing(100)).run(10, failing(0));
    assert_ne!(trial.health(), Up);
    let passes = trial.detail().split_once("recent probes fail, but not the last ").unwrap().1.to_owned();
    assert!((9..30).contains(&passes.split_once(" of any node: status 500").unwrap().0.parse::<u8>().unwrap()));
    assert_eq!(trial.explanation().matches(" passes since)").count(), 3, "{}", trial.explanation());

    let mut trial = Trial::new(1, 30);
    trial.run(40, failing(35)).run(40, failing(100)).run(20, failing(0));
    assert_eq!(trial.health(), Degraded);
    assert!(VoteCount::of(&trial.decisions.last().unwrap().1.votes).detail.ends_with("probes fail: status 500"));
}

#[test]
fn a_quarter_failing_is_degraded_and_the_verdict_gives_the_rate() {
    let is_degraded = |seed| {
        let mut trial = Trial::new(seed, 30);
        trial.run(100, failing(25));
        let (_, decision) = trial.decisions.last().unwrap();
        let Some(rate) = decision.failure.as_ref().and_then(|failure| failure.rate) else { return false };
        let VoteCount { ok, total, detail } = VoteCount::of(&decision.votes);
        assert_eq!((ok, total), (0, 3));
        assert_eq!(detail, format!("{rate}% of recent probes fail: status 500"));
        assert!(trial.explanation().contains("Partial outage: "));
        trial.states() == [Degraded] && (15..=45).contains(&rate)
    };
    let degraded = count(200, is_degraded);
    assert!(degraded >= 180, "{degraded} of 200");
}

#[test]
fn random_failures_are_one_incident_that_ends_within_40_intervals() {
    for interval in [1, 30] {
        for percent in [25, 50, 70, 90] {
            let is_one_incident = |seed| {
                let mut trial = Trial::new(seed, interval);
                trial.run(200, failing(percent));
                assert!(percent < 70 || trial.health() == Down, "seed {seed}: {:?}", trial.states());
                trial.run(40, failing(0));
                assert_eq!(trial.health(), Up, "seed {seed}");
                trial.incidents() == 1
            };
            let single = count(100, is_one_incident);
            // The first results sometimes look exactly like a brief clean outage, which is then an incident of its own.
            assert!(single >= 97, "{single} of 100 runs with {percent}% failing every {interval} s");
        }
    }
}

#[test]
fn a_crash_loop_or_a_flapping_target_is_one_outage() {
    for (interval, down, up) in [(1, 50.0, 5.0), (2, 50.0, 5.0), (30, 50.0, 5.0), (1, 4.0, 4.0), (2, 4.0, 4.0)] {
        for seed in 0..20 {
            let mut trial = Trial::new(seed, interval);
            trial.run(360, flapping(down, up));
            assert_eq!(trial.incidents(), 1, "{down} s down every {interval} s, seed {seed}");
            assert!(down < 50.0 || trial.states() == [Down], "{:?}", trial.states());
            assert_eq!(trial.run(40, failing(0)).health(), Up);
        }
    }
}

#[test]
fn slower_flapping_becomes_one_incident_with_its_third_outage() {
    let mut trial = Trial::new(1, 1);
    trial.run(600, flapping(10.0, 10.0)).run(40, failing(0));
    assert_eq!((trial.incidents(), trial.health()), (3, Up));
}

#[test]
fn one_percent_failing_gives_no_incident_in_30_days_and_few_extra_probes() {
    let mut trial = Trial::new(1, 30);
    trial.run(30 * DAY_IN_INTERVALS, failing(1));
    assert_eq!(trial.incidents(), 0);
    assert!((trial.extra_rounds as f64) < trial.intervals() * 0.25, "{}", trial.extra_rounds);
}

#[test]
fn three_blips_of_4_seconds_give_no_incident() {
    for spacing in [10.0, 17.0, 30.0, 41.0, 60.0, 95.0] {
        for seed in 0..100 {
            let mut trial = Trial::new(seed, 30);
            trial.run(20, |probe| probe.time < 3.0 * spacing && probe.time % spacing < 4.0);
            assert_eq!(trial.states(), [], "blips {spacing} s apart, seed {seed}");
        }
    }
}

#[test]
fn a_minority_that_always_fails_gives_no_incident_and_soon_no_extra_probes() {
    for (nodes, failing_nodes) in [(3, 1), (5, 2)] {
        let mut trial = Trial::of(1, nodes, check("shop"));
        trial.run(1000, |probe| probe.node < failing_nodes);
        assert_eq!(trial.states(), []);
        assert!(trial.extra_rounds < 10, "{}", trial.extra_rounds);
    }
    let mut trial = Trial::new(1, 30);
    assert_eq!(trial.run(1000, |probe| probe.node == 0 && probe.rng.below(2) == 0).states(), []);
}

#[test]
fn a_single_node_finds_a_partial_outage_too() {
    let mut trial = Trial::of(1, 1, check("shop"));
    trial.run(200, failing(30)).run(40, failing(0));
    assert_eq!((trial.incidents(), trial.health()), (1, Up));
}

#[test]
fn a_clean_outage_and_its_recovery_take_as_long_as_without_the_rate() {
    let times = |mut trial: Trial| {
        let down = trial.time_to_change(5, failing(100));
        let up = trial.run(10, failing(100)).time_to_change(10, failing(0));
        let down_again = trial.run(2, failing(0)).time_to_change(5, failing(100));
        let up_again = trial.time_to_change(10, failing(0));
        assert_eq!(trial.states(), [Down, Up, Down, Up]);
        ([down, down_again].map(Option::unwrap), [up, up_again].map(Option::unwrap), trial.extra_rounds)
    };
    for seed in 0..20 {
        for interval in [5, 30, 300] {
            assert_eq!(times(Trial::new(seed, interval)), times(Trial::of(seed, 3, without_rate(interval))));
        }
        // At a shorter interval, a recovery takes the 5 s that it takes at those.
        let (down, up, _) = times(Trial::new(seed, 1));
        assert_eq!(down[0], times(Trial::of(seed, 3, without_rate(1))).0[0]);
        assert!(up.iter().all(|seconds| (5.0..=6.1).contains(seconds)), "{up:?}");
    }
}

#[test]
fn a_long_retry_interval_does_not_delay_a_change_that_needs_one_round() {
    let check = without_rate(5).with("retry_interval", "1m").with("failure_threshold", 1).with("success_threshold", 1);
    let mut trial = Trial::of(1, 3, check);
    for percent in [100, 0, 100] {
        assert!(trial.time_to_change(2, failing(percent)).is_some(), "{:?}", trial.states());
    }

    trial.evaluator.set_level(FeatureLevel::V1);
    assert!(trial.time_to_change(2, failing(0)).is_some());
    assert_eq!(trial.time_to_change(10, failing(100)), None);
}

#[test]
fn a_clean_outage_recovers_as_fast_after_a_failover() {
    let time_to_recover = |mut trial: Trial| {
        trial.run(5, failing(100)).fail_over().run(5, failing(100));
        trial.time_to_change(10, failing(0)).unwrap()
    };
    assert_eq!(time_to_recover(Trial::new(1, 30)), time_to_recover(Trial::of(1, 3, without_rate(30))));
}

#[test]
fn a_steady_partial_outage_commits_nothing() {
    for percent in [25, 50, 70] {
        let mut trial = Trial::new(1, 30);
        // A rate of a half may end up as degraded or as down, and then stays so.
        let decisions = trial.run(DAY_IN_INTERVALS, failing(percent)).decisions.len();
        assert_eq!(trial.run(DAY_IN_INTERVALS, failing(percent)).decisions.len(), decisions, "{percent}%");
    }
}

#[test]
fn a_target_that_flaps_steadily_for_five_nodes_commits_nothing() {
    let mut trial = Trial::of(1, 5, Check { interval: Period::seconds(1), ..check("shop") });
    let decisions = trial.run(2000, flapping(100.0, 11.0)).decisions.len();
    assert_eq!(trial.run(2000, flapping(100.0, 11.0)).decisions.len(), decisions);
}

#[test]
fn a_lasting_change_of_the_rate_is_committed() {
    for seed in 0..20 {
        let mut trial = Trial::new(seed, 30);
        trial.run(100, failing(90)).run(100, failing(45));
        let (_, decision) = trial.decisions.last().unwrap();
        let rate = decision.failure.as_ref().unwrap().rate.unwrap();
        assert!(rate <= 45 + 22, "seed {seed}: {rate}%");
        assert!(trial.decisions.len() <= 6, "seed {seed}: {} decisions", trial.decisions.len());
    }
}

#[test]
fn a_rate_just_under_the_limit_gets_at_most_one_sample_in_two_intervals() {
    // One node fails every eleventh probe, which also triggers a confirmation round if the probe is a scheduled one.
    let mut probes = 0;
    let mut trial = Trial::new(1, 30);
    trial.run(5000, |probe| {
        probes += usize::from(probe.node == 0);
        probe.node == 0 && probes % 11 == 0
    });
    assert_eq!(trial.states(), []);
    assert!(trial.extra_rounds < 5000 * 7 / 10, "{}", trial.extra_rounds);
}

#[test]
fn a_partial_outage_follows_its_rate_between_degraded_and_down() {
    let mut trial = Trial::new(1, 30);
    trial.run(50, failing(20));
    assert!(trial.time_to_change(3, failing(100)).is_some());
    trial.run(60, failing(15)).run(40, failing(0));
    assert_eq!(trial.states(), [Degraded, Down, Degraded, Up]);
}

#[test]
fn a_new_leader_continues_a_partial_outage_and_ends_it() {
    let mut trial = Trial::new(1, 30);
    let decisions = trial.run(50, failing(25)).decisions.len();
    trial.fail_over().run(5, failing(0)).run(100, failing(25));
    assert_eq!(trial.decisions.len(), decisions);
    assert_eq!(trial.fail_over().run(40, failing(0)).states(), [Degraded, Up]);
}

#[test]
fn a_new_leader_finds_as_soon_as_the_old_one_that_most_probes_fail() {
    let total_time = |fails_over: bool| -> f64 {
        let time = |seed| {
            let mut trial = Trial::new(seed, 30);
            trial.run(50, failing(25));
            if fails_over {
                trial.fail_over();
            }
            trial.time_to_change(400, failing(68)).unwrap_or(400.0)
        };
        (0..100).map(time).sum()
    };
    let (old_leader, new_leader) = (total_time(false), total_time(true));
    assert!(new_leader <= old_leader, "{new_leader} intervals, against {old_leader}");
}

#[test]
fn a_new_leader_does_not_take_a_pause_of_a_flapping_target_for_its_recovery() {
    for seed in 0..20 {
        let mut trial = Trial::new(seed, 1);
        trial.run(100 + seed as u32, flapping(10.0, 10.0));
        let incidents = trial.incidents();
        assert_eq!(trial.fail_over().run(100, flapping(10.0, 10.0)).incidents(), incidents, "seed {seed}");
    }
}

#[test]
fn one_abstention_does_not_end_a_partial_outage() {
    let mut trial = Trial::new(1, 30);
    trial.run(60, |probe| probe.node > 0 && probe.rng.below(100) < 30);
    // Node c abstains once, while the others pass.
    trial.failure = |_| Outcome::abstain("overloaded");
    assert_eq!(trial.run(1, |probe| probe.node == 2).states(), [Degraded]);
}

#[test]
fn an_hourly_check_recovers_in_hours_and_not_days() {
    let mut trial = Trial::new(1, 3600);
    assert_eq!(trial.run(30, failing(30)).run(5, failing(0)).states(), [Degraded, Up]);

    let mut trial = Trial::new(1, 3600);
    trial.run(30, |probe| probe.node == 0 || probe.rng.below(100) < 20);
    assert_ne!(trial.health(), Up);
    assert_eq!(trial.run(8, |probe| probe.node == 0).health(), Up, "with a node that always fails");
}

#[test]
fn addresses_that_fail_on_and_off_are_one_incident_that_is_never_down() {
    let each_address = |seed, interval| {
        let mut check = Check { interval: Period::seconds(interval), ..check("shop") };
        check.options.each_address = true;
        let mut trial = Trial::of(seed, 3, check);
        trial.failure = |_| Outcome::degraded("1 of 4 addresses fails");
        trial
    };
    let is_one_incident = |seed| {
        let mut trial = each_address(seed, 30);
        let (_, decision) = trial.run(200, failing(70)).decisions.last().unwrap();
        assert!(VoteCount::of(&decision.votes).detail.ends_with("% of recent probes fail: 1 of 4 addresses fails"));
        trial.run(40, failing(0)).states() == [Degraded, Up]
    };
    let single = count(100, is_one_incident);
    assert!(single >= 90, "{single} of 100");
    for seed in 0..10 {
        assert_eq!(each_address(seed, 1).run(360, flapping(50.0, 5.0)).states(), [Degraded], "seed {seed}");
        // One dead address is a clean outage.
        let mut trial = each_address(seed, 30);
        assert!(trial.run(50, failing(100)).time_to_change(1, failing(0)).is_some(), "seed {seed}");
    }
}

#[test]
fn the_limit_is_the_checks_own() {
    let with_limit = |limit| {
        let mut check = check("shop");
        check.options.max_failure_rate = limit;
        let mut probes = [0; 3];
        let mut trial = Trial::of(1, 3, check);
        // Each node fails a fifth of its probes.
        trial.run(300, |probe| {
            probes[probe.node] += 1;
            (probes[probe.node] + 2 * probe.node) % 5 == 0
        });
        trial.states()
    };
    assert_eq!([with_limit(15), with_limit(25), with_limit(100)], [vec![Degraded], vec![], vec![]]);
}

#[test]
fn a_lasting_change_of_reason_is_committed_once() {
    let mut trial = Trial::new(1, 30);
    trial.run(10, failing(100)).reason = Reason::Timeout;
    trial.run(100, failing(100));
    let reasons = trial.decisions.iter().map(|(_, decision)| decision.failure.as_ref().unwrap().reason);
    assert_eq!(reasons.collect::<Vec<_>>(), [Reason::Status, Reason::Timeout]);
}
