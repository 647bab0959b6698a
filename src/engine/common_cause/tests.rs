//! A fleet is written as rows such as `5 down ip=1 team=db`: a count, a status, and facts.
//!
//! The statuses are `down`, `slow` (degraded), `old` (down for a day), `up` (has passed since the failures began), and
//! `idle` (up, but not probed since). The facts `ip`, `dns` and `cert` are measured, `alert` is a route, `every` is the
//! interval, and any other is a label. The value `*` differs for each check.

use std::net::Ipv4Addr;

use super::*;
use crate::{
    engine::verdict::LatestResult,
    fixtures::{Rng, check, vote},
    model::{AddressResult, Outcome, ProbeDetails, Reason, Vote},
};

/// When the checks fail.
const START: Timestamp = Timestamp::constant(1_800_000_000, 0);
const SECOND: Duration = Duration::from_secs(1);

fn check_facts(number: u32, status: &str, words: &[&str]) -> CheckFacts {
    let status = match status {
        "down" => Status::Failing { health: Health::Down, since: START },
        "slow" => Status::Failing { health: Health::Degraded, since: START },
        "old" => Status::Failing { health: Health::Down, since: START - SECOND * 86_400 },
        "up" => Status::Passing { at: START + SECOND },
        "idle" => Status::Passing { at: START - SECOND },
        other => panic!("{other} is not a status"),
    };
    let mut check = check(&format!("check-{number}"));
    let mut measured = Vec::new();
    let mut alerts = Vec::new();
    for (name, value) in words.iter().map(|word| word.split_once('=').unwrap()) {
        let value = if value == "*" { (1000 + number).to_string() } else { value.to_owned() };
        match name {
            "ip" => measured.push(Fact::Address(Ipv4Addr::from(0x0a00_0000 + value.parse::<u32>().unwrap()).into())),
            "dns" => measured.push(Fact::Resolver(Some(value))),
            "cert" => {
                let fact = Fact::Certificate { expires: START + SECOND * value.parse().unwrap(), name: value };
                measured.push(if matches!(status, Status::Passing { .. }) {
                    fact.as_healthy_checks_know_it()
                } else {
                    fact
                });
            }
            "alert" => alerts.push(ItemKey(value.parse().unwrap())),
            "every" => check = check.with("interval", value),
            _ => _ = check.labels.insert(name.into(), value),
        }
    }
    CheckFacts { key: ItemKey(number.into()), check: check.into(), status, measured, alerts }
}

fn groups(fleet: &str) -> Groups {
    let mut checks = Vec::new();
    for row in fleet.split(',') {
        let words: Vec<&str> = row.split_whitespace().collect();
        for _ in 0..words[0].parse().unwrap() {
            checks.push(check_facts(checks.len() as u32, words[1], &words[2..]));
        }
    }
    Groups::find(&checks)
}

#[track_caller]
fn assert_causes(table: &[(&str, &str)]) {
    for (fleet, expected) in table {
        let summaries: Vec<String> = groups(fleet).causes(None).iter().map(CommonCause::summary).collect();
        assert_eq!(summaries.join("; "), *expected, "{fleet}");
    }
}

#[test]
fn what_the_failing_checks_share_and_the_healthy_ones_lack_is_named() {
    assert_causes(&[
        ("41 down ip=7 env=prod, 9 up ip=8 env=prod", "41 down, all on 10.0.0.7"),
        ("3 down ip=7, 1 up ip=8", "3 down, all on 10.0.0.7"),
        ("4 slow ip=* cert=1, 4 up ip=* cert=2", "4 degraded, all with the certificate 1"),
        ("4 down dns=a, 4 up dns=b ip=*", "4 down, all using the resolver a"),
        ("3 down ip=* team=db, 2 slow team=db, 4 up team=web", "3 down and 2 degraded, all labelled team=db"),
        // An unrelated failure, or an old one on the same host, is left out of the group.
        ("5 down ip=7, 1 down ip=9, 3 up ip=8", "5 down, all on 10.0.0.7"),
        ("6 down ip=7, 1 old ip=7, 9 up ip=8", "6 down, all on 10.0.0.7"),
        ("3 down dns=a, 20 down ip=*, 50 up dns=b", "3 down, all using the resolver a"),
        // A check that is probed rarely may have noticed late, or not yet.
        ("3 old ip=7, 1 down ip=7 every=24h, 9 up ip=8", "4 down, all on 10.0.0.7"),
        ("8 down ip=7, 2 idle ip=7, 9 up ip=8", "8 down, all on 10.0.0.7"),
    ]);
}

#[test]
fn nothing_is_named_without_a_clear_answer() {
    assert_causes(&[
        ("41 down ip=7 env=prod, 1 up ip=7 env=prod, 9 up ip=8", ""),
        ("4 down ip=* cert=1, 1 up cert=1, 9 up cert=2", ""),
        ("8 down ip=7, 3 idle ip=7, 9 up ip=8", ""),
        ("2 down ip=7, 9 up ip=8", ""),
        ("41 down ip=7", ""),
        ("9 down ip=* team=*, 9 up ip=*", ""),
        ("2 down team=db, 2 old team=db, 9 up team=web", ""),
        ("3 down ip=7, 20 down ip=*, 50 up ip=*", ""),
    ]);
}

#[test]
fn each_check_is_in_the_one_group_that_explains_it_best() {
    assert_causes(&[
        ("5 down ip=7, 6 down ip=* team=db, 3 up ip=8", "6 down, all labelled team=db; 5 down, all on 10.0.0.7"),
        ("5 down ip=7 team=db, 3 up ip=8", "5 down, all on 10.0.0.7"),
        ("5 down ip=7 cert=1, 3 up ip=8", "5 down, all with the certificate 1"),
        ("5 down ip=1 rack=a, 4 down ip=2 rack=a, 3 up ip=8", "5 down, all on 10.0.0.1; 4 down, all on 10.0.0.2"),
        ("4 down ip=1 rack=a, 4 down ip=2 rack=a, 4 down ip=3 rack=a, 3 up ip=8", "12 down, all labelled rack=a"),
    ]);
}

#[test]
fn a_selector_is_given_only_if_it_matches_exactly_the_group() {
    for (fleet, selector) in [
        ("5 down ip=7 env=prod host=x, 3 up env=prod", Some("host=x")),
        ("5 down ip=* app=y team=db, 3 up", Some("app=y")),
        ("5 down ip=7 env=prod, 3 up env=prod", None),
        ("4 down ip=7 host=x, 1 down ip=7, 3 up", None),
        ("5 down ip=7 host=x, 1 old host=x, 9 up", None),
    ] {
        assert_eq!(groups(fleet).causes(None)[0].selector.as_deref(), selector, "{fleet}");
    }
}

#[test]
fn an_alert_learns_only_of_the_checks_that_notify_it() {
    let groups =
        groups("3 down ip=7 host=x team=a alert=1, 2 down ip=7 host=x alert=2, 4 down ip=9 alert=3, 3 up ip=8");
    let [cause] = &groups.causes(Some(ItemKey(1)))[..] else { panic!("there should be one cause") };
    assert_eq!(cause.summary(), "3 down, all on 10.0.0.7");
    assert_eq!(Vec::from_iter(cause.checks.iter().map(|(_, name)| name)), ["check-0", "check-1", "check-2"]);
    assert_eq!((cause.selector.as_deref(), cause.is_partial), (Some("team=a"), true));
    assert_eq!(groups.causes(Some(ItemKey(2))), []);
}

/// A fleet on hosts with about four checks each, of which `percent` fail at random, and all of those on `dead_host`.
fn random_fleet(rng: &mut Rng, size: u32, percent: u64, dead_host: Option<u64>) -> Vec<CheckFacts> {
    let check = |number| {
        let host = if number < 12 { 0 } else { 1 + rng.below(u64::from(size) / 4) };
        let facts =
            format!("ip={host} app={} team={} env={}", rng.below(u64::from(size) / 3), rng.below(12), rng.below(2));
        let is_down = rng.below(100) < percent || Some(host) == dead_host;
        check_facts(number, if is_down { "down" } else { "up" }, &Vec::from_iter(facts.split(' ')))
    };
    (0..size).map(check).collect()
}

#[test]
fn random_unrelated_failures_name_no_cause_and_hide_no_dead_host() {
    let mut rng = Rng(1);
    for size in [60, 200, 1000] {
        for percent in [2, 5, 10, 25, 50, 75] {
            for _ in 0..10 {
                let causes = Groups::find(&random_fleet(&mut rng, size, percent, None)).causes(None);
                assert_eq!(causes, [], "{size} checks, {percent}%");
            }
            if percent <= 10 {
                let causes = Groups::find(&random_fleet(&mut rng, size, percent, Some(0))).causes(None);
                let summaries: Vec<String> = causes.iter().map(CommonCause::summary).collect();
                assert_eq!(summaries, ["12 down, all on 10.0.0.0"], "{size} checks, {percent}%");
            }
        }
    }
}

/// Each result is a reason, and the end of an address.
fn results(results: &[(Reason, Option<u8>)]) -> Vec<(Vote, ProbeDetails)> {
    let result = |&(reason, host): &(Reason, Option<u8>)| {
        let outcome = match reason {
            Reason::Ok => Outcome::Pass,
            Reason::Local => Outcome::abstain(""),
            _ => Outcome::fail(""),
        };
        let address = host.map(|host| [10, 0, 0, host].into());
        (vote("a", outcome), ProbeDetails { reason, address, dns_us: 1, ..ProbeDetails::default() })
    };
    results.iter().map(result).collect()
}

/// The first is the newest, and each is a second older than the one before.
fn latest(results: &[(Vote, ProbeDetails)]) -> Vec<LatestResult<'_>> {
    results.iter().zip(0..).map(|((vote, details), age)| LatestResult { vote, details, age: SECOND * age }).collect()
}

#[test]
fn a_failing_check_has_the_facts_that_most_of_its_failures_share_and_a_healthy_one_has_all() {
    use Reason::{Dns, Local, Ok, Refused, Timeout};
    let address = |host: u8| Fact::Address([10, 0, 0, host].into());
    let resolver = || Fact::Resolver(Some("10.0.0.53".into()));
    for (is_failing, reasons, expected) in [
        (true, &[(Refused, Some(1)), (Timeout, Some(1)), (Refused, Some(2))][..], vec![address(1)]),
        (true, &[(Refused, Some(1)), (Refused, Some(2)), (Ok, Some(1))], vec![]),
        (true, &[(Refused, Some(1)), (Local, None), (Local, None)], vec![address(1)]),
        (true, &[(Dns, None), (Timeout, None)], vec![resolver()]),
        (true, &[(Ok, Some(1)), (Ok, Some(1))], vec![address(1)]),
        (false, &[(Ok, Some(1)), (Ok, Some(2)), (Refused, Some(3))], vec![resolver(), address(1), address(2)]),
    ] {
        let facts =
            facts::measured_facts(&check("shop"), is_failing, &latest(&results(reasons)), &["10.0.0.53".into()]);
        assert_eq!(facts, expected, "{reasons:?}");
    }
}

#[test]
fn a_check_whose_newest_vote_is_a_failure_does_not_count_as_healthy() {
    let age = |reasons| facts::age_of_pass(&latest(&results(reasons)));
    assert_eq!(age(&[(Reason::Local, None), (Reason::Ok, None), (Reason::Refused, None)]), Some(SECOND));
    assert_eq!(age(&[(Reason::Refused, None), (Reason::Ok, None)]), None);
    assert_eq!(age(&[]), None);
}

#[test]
fn a_probe_of_each_address_has_those_that_passed_or_else_the_few_that_failed() {
    use Health::{Down, Up};
    for (states, expected) in [([Up, Up], &[1, 2][..]), ([Up, Down], &[2]), ([Down, Down], &[])] {
        let is_failing = states.contains(&Down);
        let reason = if is_failing { Reason::Refused } else { Reason::Ok };
        let mut probed = results(&[(reason, Some(1))]);
        probed[0].1.dns_us = 0;
        probed[0].1.diagnostics.get_or_insert_default().addresses = (1..)
            .zip(states)
            .map(|(host, state)| AddressResult {
                address: [10, 0, 0, host].into(),
                state,
                reason,
                detail: String::new(),
                total_us: 1,
            })
            .collect();
        let expected = Vec::from_iter(expected.iter().map(|host| Fact::Address([10, 0, 0, *host].into())));
        assert_eq!(facts::measured_facts(&check("shop"), is_failing, &latest(&probed), &[]), expected);
    }
}
