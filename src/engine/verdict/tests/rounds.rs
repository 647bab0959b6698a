//! Scenarios of votes and rounds alone, for one check with a 30 s interval and the nodes a, b and c.
//!
//! A string gives one result for each node: `+` passes, `-` fails, `~` is degraded, `?` abstains, and a space is none.

use jiff::Timestamp;

use super::super::*;
use crate::{
    fixtures::{check, node, vote},
    model::{DownWhen, Location, Outcome, Period},
};

/// An evaluator with a simulated clock. Its methods chain, and some of them assert.
struct Scenario {
    evaluator: Evaluator,
    now: Instant,
    /// The number of the last round that was answered.
    round: Option<u64>,
    /// Whether `c` is a probe node.
    has_probe_node: bool,
}

fn location_of(name: &str) -> Location {
    if name == "c" { "edge".parse().unwrap() } else { Location::default() }
}

impl Scenario {
    fn starting(health: Health) -> Self {
        let now = Instant::now();
        let mut evaluator = Evaluator::new(0);
        evaluator.set_voting_nodes(VotingNodes { voters: ["a", "b", "c"].map(node).into(), ..VotingNodes::default() });
        let outcome = if health == Health::Up { Outcome::Pass } else { Outcome::fail("503") };
        let votes = ["a", "b", "c"].map(|name| vote(name, outcome.clone())).into();
        let verdict = Verdict::new(health, Health::Unknown, Timestamp::UNIX_EPOCH, votes);
        let verdict = if health == Health::Unknown { None } else { Some(&verdict) };
        evaluator.put(ItemKey(1), 1, &Arc::new(check("shop")), verdict, Duration::ZERO, now);
        Self { evaluator, now, round: None, has_probe_node: false }
    }

    /// A check with two locations: the default one with a and b, and `edge` with the probe node c.
    fn with_locations(health: Health, down_when: DownWhen) -> Self {
        let mut scenario = Self { has_probe_node: true, ..Self::starting(health) };
        let check = Check { locations: vec![location_of("a"), location_of("c")], down_when, ..check("shop") };
        let verdict = Verdict::new(health, Health::Unknown, Timestamp::UNIX_EPOCH, Vec::new());
        scenario.evaluator.remove(ItemKey(1));
        scenario.evaluator.put(ItemKey(1), 1, &Arc::new(check), Some(&verdict), Duration::ZERO, scenario.now);
        scenario.set_edge_nodes(Some(LocationNodes { live: vec![node("c")], absent: Vec::new() }));
        scenario
    }

    /// Exhausts the address's budget with requests of other checks, whose longer interval puts them first.
    fn without_budget(&mut self) -> &mut Self {
        for key in (2..2000).map(ItemKey) {
            self.evaluator.context.budget.put(key, None, Duration::from_secs(3600));
            self.evaluator.context.budget.request(key, self.now);
        }
        self
    }

    fn set_edge_nodes(&mut self, edge: Option<LocationNodes>) -> &mut Self {
        let voters = vec![node("a"), node("b")];
        let cluster = (location_of("a"), LocationNodes { live: voters.clone(), absent: Vec::new() });
        let locations = edge.map(|edge| (location_of("c"), edge)).into_iter().chain([cluster]).collect();
        self.evaluator.set_voting_nodes(VotingNodes { voters, locations, ..VotingNodes::default() });
        self
    }

    fn send(&mut self, results: &str, round: Option<u64>, revision: u64, age_ms: u64) -> &mut Self {
        for (name, result) in ["a", "b", "c"].into_iter().zip(results.chars()) {
            let outcome = match result {
                '+' => Outcome::Pass,
                '-' => Outcome::fail("503"),
                '~' => Outcome::degraded("slow"),
                '?' => Outcome::abstain("no sockets"),
                _ => continue,
            };
            let reporter = Reporter {
                node: node(name),
                location: location_of(name),
                is_member: name != "c" || !self.has_probe_node,
            };
            self.evaluator.record_result(
                &reporter,
                ResultReport { check: ItemKey(1), revision, outcome, details: Default::default(), age_ms, round },
                self.now,
            );
        }
        self
    }

    /// Reports the results of scheduled probes.
    fn probe(&mut self, results: &str) -> &mut Self {
        self.send(results, None, 1, 0)
    }

    /// Asserts that one round has been requested, and reports these results for it.
    #[track_caller]
    fn round(&mut self, results: &str) -> &mut Self {
        let requests = self.evaluator.take_round_requests();
        assert_eq!(requests.len(), 1, "one round should have been requested");
        self.round = Some(requests[0].round);
        self.send(results, self.round, 1, 0)
    }

    #[track_caller]
    fn no_round(&mut self) -> &mut Self {
        assert_eq!(self.evaluator.take_round_requests(), []);
        self
    }

    #[track_caller]
    fn confirmed(&mut self, expected: bool) -> &mut Self {
        assert_eq!(self.evaluator.is_confirmed(self.now), expected);
        self
    }

    fn reconfirm(&mut self) -> &mut Self {
        self.evaluator.reconfirm(self.now);
        self
    }

    fn wait(&mut self, seconds: u64) -> &mut Self {
        self.now += Duration::from_secs(seconds);
        self.evaluator.tick(self.now);
        self
    }

    #[track_caller]
    fn decided(&mut self, expected: &[Health]) -> &mut Self {
        let decided: Vec<Health> = self.evaluator.take_decisions(9).iter().map(|decision| decision.health).collect();
        assert_eq!(decided, expected);
        self
    }
}

#[test]
fn unknown_to_up_takes_one_round_of_ordinary_probes() {
    Scenario::starting(Health::Unknown).probe("++ ").decided(&[]).probe("  +").decided(&[Health::Up]).no_round();
}

#[test]
fn a_first_up_waits_for_a_majority_but_not_long_for_the_rest() {
    Scenario::starting(Health::Unknown).probe("+  ").wait(20).decided(&[]).probe(" + ").wait(1).decided(&[Health::Up]);
}

#[test]
fn unknown_to_down_takes_two_rounds() {
    let mut scenario = Scenario::starting(Health::Unknown);
    scenario.probe("---").round("---").decided(&[]).wait(5).round("---").decided(&[Health::Down]);
}

#[test]
fn one_node_notices_an_outage_and_two_rounds_confirm_it() {
    let mut scenario = Scenario::starting(Health::Up);
    scenario.probe("+++").no_round().probe("-  ").round("---").wait(4).no_round().decided(&[]);
    scenario.wait(1).round("---").decided(&[Health::Down]).wait(5).no_round();
    scenario.probe(" + ").round("+++").decided(&[]).wait(5).round("+++").decided(&[Health::Up]);
}

#[test]
fn one_failure_on_each_node_changes_nothing() {
    let mut scenario = Scenario::starting(Health::Up);
    scenario.probe("+++").probe("-  ").round("+--").wait(5).round("+++").wait(5).no_round().decided(&[]);
    scenario.probe("---").round("+++").wait(5).round("+++").wait(5).no_round().decided(&[]);
}

#[test]
fn the_two_rounds_must_be_in_a_row() {
    let mut scenario = Scenario::starting(Health::Up);
    scenario.probe("-++").round("---").wait(5).round("+++").wait(5).probe("-  ").round("---").decided(&[]);
}

#[test]
fn a_round_counts_only_its_own_probes() {
    let mut scenario = Scenario::starting(Health::Up);
    scenario.probe("-++").round("---");
    let first = scenario.round;
    scenario.wait(5).round("-  ").probe(" --").send(" --", first, 1, 0).decided(&[]);
}

#[test]
fn a_node_that_keeps_failing_alone_is_recorded_once_and_causes_one_round() {
    let mut scenario = Scenario::starting(Health::Up);
    scenario.probe("-++").round("-++").decided(&[]).wait(30).probe("-++").decided(&[Health::Up]);
    scenario.wait(30).probe("-++").no_round().decided(&[]);
}

#[test]
fn a_tie_is_up_and_an_abstention_is_no_vote() {
    Scenario::starting(Health::Down).probe("+-?").round("+-?").wait(5).round("+-?").decided(&[Health::Up]);
    Scenario::starting(Health::Up).probe("-??").round("-??").wait(5).round("-??").decided(&[Health::Down]);
    Scenario::starting(Health::Up).probe("???").round("???").wait(5).round("???").decided(&[Health::Unknown]);
}

#[test]
fn a_minority_of_the_live_nodes_decides_nothing() {
    Scenario::starting(Health::Up).probe("-  ").round("-  ").wait(13).no_round().wait(60).decided(&[]);
}

#[test]
fn dead_nodes_are_not_waited_for() {
    let mut scenario = Scenario::starting(Health::Up);
    scenario.evaluator.set_voting_nodes(VotingNodes { voters: vec![node("a"), node("b")], ..VotingNodes::default() });
    scenario.probe("-  ").round("-- ").wait(5).round("-- ").decided(&[Health::Down]);
}

#[test]
fn a_new_leader_keeps_the_verdict_until_the_results_go_stale() {
    let mut scenario = Scenario::starting(Health::Down);
    scenario.wait(60).send("---", None, 1, 50_000).wait(39).no_round().decided(&[]);
    scenario.wait(1).round("   ").wait(13).round("   ").wait(13).decided(&[Health::Unknown]);
}

#[test]
fn results_that_are_stale_or_for_an_older_revision_are_ignored() {
    Scenario::starting(Health::Up).send("---", None, 0, 0).send("---", None, 1, 90_001).no_round();
}

#[test]
fn the_rule_says_whether_one_location_can_be_outvoted() {
    let mut scenario = Scenario::with_locations(Health::Up, DownWhen::Any);
    scenario.probe("++-").round("++-").wait(5).round("++-").decided(&[Health::Down]);
    for rule in [DownWhen::Most, DownWhen::All] {
        let mut scenario = Scenario::with_locations(Health::Up, rule);
        scenario.probe("++-").round("++-").wait(5).no_round().decided(&[]);
        scenario.probe("---").round("---").wait(5).round("---").decided(&[Health::Down]);
    }
}

#[test]
fn an_absent_location_is_waited_for_until_it_expires() {
    let mut scenario = Scenario::with_locations(Health::Down, DownWhen::Any);
    scenario.set_edge_nodes(Some(LocationNodes { live: Vec::new(), absent: vec![node("c")] }));
    scenario.probe("++ ").round("++ ").wait(20).round("++ ").wait(20).no_round();
    // The passing votes have been repeated often enough to be committed, under the same health.
    scenario.decided(&[Health::Down]);
    scenario.set_edge_nodes(None).probe("++ ").round("++ ").wait(5).round("++ ").decided(&[Health::Up]);
}

#[test]
fn a_probe_node_has_no_vote_on_a_check_that_does_not_name_its_location() {
    let mut scenario = Scenario { has_probe_node: true, ..Scenario::starting(Health::Up) };
    scenario.probe("  -").no_round();
    assert_eq!(scenario.evaluator.votes(ItemKey(0), scenario.now).next().unwrap().1, []);
}

#[test]
fn a_grace_period_delays_only_a_first_down() {
    let in_grace_period = || {
        let mut scenario = Scenario::starting(Health::Unknown);
        scenario.evaluator.remove(ItemKey(1));
        scenario.evaluator.put(ItemKey(1), 1, &Arc::new(check("shop")), None, Duration::from_secs(60), scenario.now);
        scenario
    };
    in_grace_period()
        .probe("---")
        .wait(59)
        .no_round()
        .wait(1)
        .round("---")
        .wait(5)
        .round("---")
        .decided(&[Health::Down]);
    in_grace_period()
        .probe("+++")
        .decided(&[Health::Up])
        .probe("---")
        .round("---")
        .wait(5)
        .round("---")
        .decided(&[Health::Down]);
}

#[test]
fn a_node_that_floods_the_leader_causes_one_write_an_interval() {
    let mut scenario = Scenario::starting(Health::Up);
    scenario.probe("+++");
    for result in ["  ?", "  +"].repeat(100) {
        scenario.probe(result).probe(result).probe(result);
    }
    scenario.decided(&[Health::Up]).decided(&[]);
}

#[test]
fn the_vote_of_an_absent_member_counts_and_that_of_a_removed_one_does_not() {
    let mut scenario = Scenario::starting(Health::Up);
    scenario.probe("+++").evaluator.set_voting_nodes(VotingNodes {
        voters: vec![node("a")],
        absent: vec![node("b")],
        ..VotingNodes::default()
    });
    scenario.probe("+  ");
    assert_eq!(
        scenario.evaluator.votes(ItemKey(0), scenario.now).next().unwrap().1,
        [vote("a", Outcome::Pass), vote("b", Outcome::Pass)]
    );
}

#[test]
fn degraded_is_the_median_of_the_votes() {
    for (votes, health) in
        [("~~+", Health::Degraded), ("-~+", Health::Degraded), ("-~~", Health::Degraded), ("--~", Health::Down)]
    {
        Scenario::starting(Health::Up).probe(votes).round(votes).wait(5).round(votes).decided(&[health]);
    }
    Scenario::starting(Health::Up).probe("~++").round("~++").wait(5).no_round().decided(&[]);
}

#[test]
fn rounds_that_differ_move_the_state_only_as_far_as_they_agree() {
    Scenario::starting(Health::Up).probe("---").round("---").wait(5).round("~~~").decided(&[Health::Degraded]);
    Scenario::starting(Health::Down).probe("+++").round("+++").wait(5).round("~~~").decided(&[Health::Degraded]);
    Scenario::starting(Health::Degraded).probe("+++").round("+++").wait(5).round("---").decided(&[]);
}

#[test]
fn thresholds_and_the_retry_interval_are_the_checks_own() {
    let mut scenario = Scenario::starting(Health::Unknown);
    let mut check = check("shop");
    check.options.failure_threshold = 3;
    check.options.success_threshold = 1;
    check.options.retry_interval = Some(Period::seconds(20));
    scenario.evaluator.remove(ItemKey(1));
    scenario.evaluator.put(ItemKey(1), 1, &Arc::new(check), None, Duration::ZERO, scenario.now);
    scenario.probe("---").round("---").wait(19).no_round().wait(1).round("---").decided(&[]);
    let reasoning = scenario.evaluator.explain(ItemKey(1), scenario.now).unwrap().reasoning;
    assert_eq!(reasoning[0], "Latest results: 3 down. Majority vote: down.");
    assert_eq!(reasoning[1], "Changing to down: confirmed by 2 of 3 consecutive rounds.");
    scenario.wait(20).round("---").decided(&[Health::Down]).wait(20).probe("+  ").round("+++").decided(&[Health::Up]);
}

#[test]
fn without_budget_the_scheduled_probes_complete_the_rounds() {
    let mut scenario = Scenario::starting(Health::Up);
    scenario.without_budget().probe("+++").probe("-  ").wait(10).probe(" - ").wait(10).probe("  -").decided(&[]);
    scenario.wait(10).probe("-  ").decided(&[Health::Down]).no_round();
}

#[test]
fn without_budget_one_failure_on_each_node_still_changes_nothing() {
    let mut scenario = Scenario::starting(Health::Up);
    scenario.without_budget().probe("+++");
    for result in ["-  ", " - ", "  -", "+  ", " + ", "  +"] {
        scenario.probe(result).wait(10).decided(&[]).no_round();
    }
}

#[test]
fn a_result_from_before_a_round_does_not_count_in_it() {
    let mut scenario = Scenario::starting(Health::Up);
    scenario.without_budget().probe("-- ").wait(6).send("- -", None, 1, 2000).decided(&[]);
    scenario.probe(" --").decided(&[Health::Down]);
}

#[test]
fn a_request_waits_one_retry_interval_after_a_deferred_round() {
    let mut scenario = Scenario::starting(Health::Up);
    scenario.without_budget().probe("+++").probe("-  ").wait(10).probe(" - ");
    for key in 2..2000 {
        scenario.evaluator.context.budget.remove(ItemKey(key));
    }
    scenario.wait(4).no_round().wait(1).round("---").decided(&[Health::Down]);
}

#[test]
fn urgent_rounds_need_no_budget() {
    let mut scenario = Scenario::starting(Health::Down);
    scenario.without_budget().probe("---");
    scenario.evaluator.request_urgent_round(ItemKey(1), scenario.now);
    scenario.round("+++").wait(5).round("+++").decided(&[Health::Up]).wait(5).probe("-  ").no_round();
}

#[test]
fn a_verdict_is_reconfirmed_by_the_newest_results_of_a_majority() {
    Scenario::starting(Health::Unknown).reconfirm().confirmed(true);
    let mut scenario = Scenario::starting(Health::Up);
    scenario.probe("+++").wait(40).reconfirm().probe("+  ").confirmed(false).probe(" + ").confirmed(true);
    Scenario::starting(Health::Up).reconfirm().wait(60).confirmed(false).wait(60).confirmed(true);
}

#[test]
fn a_verdict_that_changes_is_reconfirmed_once_it_is_committed() {
    let mut scenario = Scenario::starting(Health::Up);
    scenario.reconfirm().probe("-++").confirmed(false).round("---").wait(5).round("---");
    scenario.decided(&[Health::Down]).confirmed(false);
    let verdict = Verdict { health: Health::Down, ..Verdict::default() };
    scenario.evaluator.put(ItemKey(1), 1, &Arc::new(check("shop")), Some(&verdict), Duration::ZERO, scenario.now);
    scenario.confirmed(true);
}
