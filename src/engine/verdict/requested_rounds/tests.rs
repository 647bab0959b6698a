//! Scenarios for the requested rounds of one check, with the voters a, b and c.

use std::sync::Arc;

use super::*;
use crate::{
    engine::{
        state::RefusalKind,
        verdict::{LocationNodes, VotingNodes},
    },
    fixtures::{check, node},
    model::{FeatureLevel, Health, Location, Outcome, ProbeDetails},
};

const SHOP: ItemKey = ItemKey(1);

struct Scenario {
    evaluator: Evaluator,
    check: Entry<Check>,
    now: Instant,
}

impl Scenario {
    /// A check that is up.
    fn of(check: Check) -> Self {
        let now = Instant::now();
        let check = Entry::new(Arc::new(check), 1);
        let mut evaluator = Evaluator::new(0);
        evaluator.set_voting_nodes(VotingNodes { voters: ["a", "b", "c"].map(node).into(), ..VotingNodes::default() });
        evaluator.put(SHOP, 1, &check.item, None, Duration::ZERO, now);
        let mut scenario = Self { evaluator, check, now };
        scenario.report("abc", Outcome::Pass, None);
        scenario
    }

    fn poll(&mut self, ticket: Option<u64>) -> RoundProgress {
        self.evaluator.poll_requested_round(SHOP, &self.check, ticket, self.now).unwrap()
    }

    /// Polls a round that must be pending, and returns its ticket.
    #[track_caller]
    fn pending(&mut self, ticket: Option<u64>) -> u64 {
        let RoundProgress::Pending { ticket, .. } = self.poll(ticket) else { panic!("the round is done") };
        ticket
    }

    #[track_caller]
    fn done(&mut self, ticket: u64) -> RoundResult {
        let RoundProgress::Done(result) = self.poll(Some(ticket)) else { panic!("the round is pending") };
        result
    }

    /// The numbers of the requests that go out now.
    fn requests(&mut self) -> Vec<u64> {
        self.evaluator.take_round_requests().iter().map(|request| request.round).collect()
    }

    /// Lets time pass while a caller polls.
    fn wait(&mut self, seconds: u64, ticket: u64) {
        for _ in 0..seconds {
            self.pending(Some(ticket));
            self.now += Duration::from_secs(1);
        }
    }

    /// Reports a result from each of the nodes, which have one letter each. `p` is a probe node at `edge`.
    fn report(&mut self, nodes: &str, outcome: Outcome, round: Option<u64>) {
        for name in nodes.chars().map(String::from) {
            let is_member = name != "p";
            let location = if is_member { Location::default() } else { edge() };
            let report = ResultReport {
                check: SHOP,
                revision: self.check.revision,
                outcome: outcome.clone(),
                details: ProbeDetails::default(),
                age_ms: 0,
                round,
            };
            self.evaluator.record_result(&Reporter { node: node(&name), location, is_member }, report, self.now);
        }
    }
}

fn edge() -> Location {
    "edge".parse().unwrap()
}

#[test]
fn only_answers_to_the_request_count_and_every_live_node_is_awaited() {
    let mut scenario = Scenario::of(check("shop"));
    let ticket = scenario.pending(None);
    assert_eq!(scenario.requests(), [ticket]);
    scenario.report("abc", Outcome::Pass, None);
    scenario.report("abc", Outcome::Pass, Some(ticket - 1));
    scenario.report("p", Outcome::Pass, Some(ticket));
    scenario.report("ab", Outcome::fail("503"), Some(ticket));
    assert_eq!(scenario.pending(Some(ticket)), ticket);
    scenario.report("c", Outcome::Pass, Some(ticket));
    let result = scenario.done(ticket);
    assert_eq!((result.state, result.count.to_string(), result.results.len()), (Health::Down, "1/3 OK, 503".into(), 3));
}

#[test]
fn at_the_time_limit_a_majority_decides_and_a_minority_does_not() {
    for (answering, state, missing) in [("ab", Health::Up, 1), ("a", Health::Unknown, 2)] {
        let mut scenario = Scenario::of(check("shop"));
        let ticket = scenario.pending(None);
        scenario.requests();
        scenario.report(answering, Outcome::Pass, Some(ticket));
        scenario.wait(13, ticket);
        let result = scenario.done(ticket);
        assert_eq!((result.state, result.missing_nodes.len()), (state, missing));
    }
}

#[test]
fn requests_during_a_round_share_the_next_one_a_second_later() {
    let mut scenario = Scenario::of(check("shop"));
    let first = scenario.pending(None);
    scenario.requests();
    let second = scenario.pending(None);
    assert_eq!(scenario.pending(None), second);
    scenario.report("abc", Outcome::Pass, Some(first));
    scenario.wait(1, second);
    assert!(scenario.requests().is_empty());
    scenario.pending(Some(second));
    scenario.pending(Some(second));
    assert_eq!(scenario.requests(), [second]);
    assert_eq!(scenario.done(first).state, Health::Up);
}

#[test]
fn it_neither_displaces_nor_counts_a_confirmation_round_that_came_first() {
    let mut scenario = Scenario::of(check("shop"));
    scenario.report("a", Outcome::fail("503"), None);
    let confirmation = scenario.requests()[0];
    let ticket = scenario.pending(None);
    assert!(scenario.requests().is_empty());
    scenario.report("abc", Outcome::Pass, Some(confirmation));
    scenario.pending(Some(ticket));
    assert_eq!(scenario.requests(), [ticket]);
}

#[test]
fn a_confirmation_round_that_replaces_its_request_at_a_node_counts() {
    let mut scenario = Scenario::of(check("shop"));
    let ticket = scenario.pending(None);
    scenario.requests();
    scenario.report("a", Outcome::fail("503"), None);
    let confirmation = scenario.requests()[0];
    scenario.report("abc", Outcome::fail("503"), Some(confirmation));
    assert_eq!(scenario.done(ticket).state, Health::Down);
}

#[test]
fn an_edit_of_the_check_starts_it_again() {
    let mut scenario = Scenario::of(check("shop"));
    let ticket = scenario.pending(None);
    scenario.requests();
    scenario.report("abc", Outcome::Pass, Some(ticket));
    scenario.check = Entry::new(scenario.check.item.clone(), 2);
    assert_ne!(scenario.pending(Some(ticket)), ticket);
}

#[test]
fn locations_vote_as_they_do_for_the_checks_state() {
    let mars: Location = "mars".parse().unwrap();
    let mut scenario =
        Scenario::of(Check { locations: vec![Location::default(), edge(), mars.clone()], ..check("shop") });
    let at = |names: &[&str]| LocationNodes { live: names.iter().map(|name| node(name)).collect(), absent: Vec::new() };
    let locations = [(Location::default(), at(&["a", "b", "c"])), (edge(), at(&["p"]))].into();
    scenario.evaluator.set_voting_nodes(VotingNodes { locations, ..VotingNodes::default() });
    let ticket = scenario.pending(None);
    scenario.requests();
    scenario.report("abc", Outcome::Pass, Some(ticket));
    scenario.pending(Some(ticket));
    scenario.report("p", Outcome::fail("503"), Some(ticket));
    let result = scenario.done(ticket);
    assert_eq!((result.state, result.missing_locations), (Health::Down, vec![mars]));
}

#[test]
fn the_rate_and_the_number_of_rounds_are_limited_and_abandoned_ones_make_room() {
    let Scenario { mut evaluator, check, mut now } = Scenario::of(check("shop"));
    let mut admitted = |now| {
        let polls = (0..1000).map(|key| evaluator.poll_requested_round(ItemKey(key), &check, None, now));
        polls.filter(|poll| !poll.as_ref().is_err_and(|refusal| refusal.kind == RefusalKind::Unavailable)).count()
    };
    assert_eq!(admitted(now), 50);
    for _ in 0..20 {
        now += Duration::from_secs(4);
        admitted(now);
    }
    assert_eq!(admitted(now), MAX_OPEN_ROUNDS);
    assert!((1..=50).contains(&admitted(now + ABANDONED_AFTER)));
}

#[test]
fn the_results_of_requested_rounds_do_not_count_in_the_failure_rate() {
    let mut scenario = Scenario::of(check("shop"));
    scenario.evaluator.set_level(FeatureLevel::LATEST);
    for _ in 0..10 {
        for outcome in [Outcome::fail("status 503"), Outcome::fail("status 503"), Outcome::Pass] {
            scenario.now += Duration::from_secs(2);
            let ticket = scenario.pending(None);
            scenario.requests();
            scenario.report("abc", outcome, Some(ticket));
            // The confirmation round that a failure starts finds the target up again.
            for round in scenario.requests() {
                scenario.report("abc", Outcome::Pass, Some(round));
            }
        }
    }
    let decisions = std::iter::from_fn(|| scenario.evaluator.take_decisions(1).pop());
    assert!(Vec::from_iter(decisions).iter().all(|decision| decision.health == Health::Up));
}
