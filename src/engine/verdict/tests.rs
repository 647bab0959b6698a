//! Stories about one check with a 30 s interval and the nodes a, b and c.
//!
//! A string gives one result for each node: `+` passes, `-` fails, `~` is slow, `?` abstains and a space says nothing.

use super::*;
use crate::{
    fixtures::{check, node, vote},
    model::DownWhen,
};

struct Story {
    tally: Evaluator,
    now: Instant,
    round: Option<u64>,
    /// `c` is a probe node.
    has_outpost: bool,
}

fn location_of(name: &str) -> Location {
    if name == "c" { "edge".parse().unwrap() } else { Location::default() }
}

impl Story {
    fn starting(health: Health) -> Self {
        let (mut tally, now) = (Evaluator::new(0), Instant::now());
        tally.set_voting_nodes(VotingNodes { voters: ["a", "b", "c"].map(node).into(), ..VotingNodes::default() });
        let outcome = if health == Health::Up { Outcome::Pass } else { Outcome::fail("503") };
        let votes = ["a", "b", "c"].map(|name| vote(name, outcome.clone())).into();
        let verdict = Verdict { health, previous: Health::Unknown, since: Timestamp::UNIX_EPOCH, votes };
        tally.put(
            ItemKey(1),
            1,
            &Arc::new(check("shop")),
            (health != Health::Unknown).then_some(&verdict),
            Duration::ZERO,
            now,
        );
        Self { tally, now, round: None, has_outpost: false }
    }

    /// The check names the locations of a and b, and of c.
    fn located(health: Health, down_when: DownWhen) -> Self {
        let mut story = Self { has_outpost: true, ..Self::starting(health) };
        let check = Check { locations: vec![location_of("a"), location_of("c")], down_when, ..check("shop") };
        let verdict = Verdict { health, previous: Health::Unknown, since: Timestamp::UNIX_EPOCH, votes: Vec::new() };
        story.tally.remove(ItemKey(1));
        story.tally.put(ItemKey(1), 1, &Arc::new(check), Some(&verdict), Duration::ZERO, story.now);
        story.edge_is(Some(LocationNodes { live: vec![node("c")], absent: Vec::new() }));
        story
    }

    /// Other checks of the same address want more rounds than its budget has, and their longer interval puts them first.
    fn without_budget(&mut self) -> &mut Self {
        for key in (2..2000).map(ItemKey) {
            self.tally.context.budget.put(key, None, Duration::from_secs(3600));
            self.tally.context.budget.request(key, self.now);
        }
        self
    }

    fn edge_is(&mut self, edge: Option<LocationNodes>) -> &mut Self {
        let voters = vec![node("a"), node("b")];
        let cluster = (location_of("a"), LocationNodes { live: voters.clone(), absent: Vec::new() });
        let locations = edge.map(|edge| (location_of("c"), edge)).into_iter().chain([cluster]).collect();
        self.tally.set_voting_nodes(VotingNodes { voters, locations, ..VotingNodes::default() });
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
            let voter =
                Reporter { node: node(name), location: location_of(name), is_member: name != "c" || !self.has_outpost };
            self.tally.record_result(
                &voter,
                ResultReport { check: ItemKey(1), revision, outcome, details: Default::default(), age_ms, round },
                self.now,
            );
        }
        self
    }

    fn probe(&mut self, results: &str) -> &mut Self {
        self.send(results, None, 1, 0)
    }

    /// Expects that a round has been called, and answers it.
    #[track_caller]
    fn round(&mut self, results: &str) -> &mut Self {
        let calls = self.tally.take_round_requests();
        assert_eq!(calls.len(), 1, "one round should have been called");
        self.round = Some(calls[0].round);
        self.send(results, self.round, 1, 0)
    }

    #[track_caller]
    fn no_round(&mut self) -> &mut Self {
        assert_eq!(self.tally.take_round_requests(), []);
        self
    }

    #[track_caller]
    fn confirmed(&mut self, expected: bool) -> &mut Self {
        assert_eq!(self.tally.is_confirmed(self.now), expected);
        self
    }

    fn reconfirm(&mut self) -> &mut Self {
        self.tally.reconfirm(self.now);
        self
    }

    fn wait(&mut self, seconds: u64) -> &mut Self {
        self.now += Duration::from_secs(seconds);
        self.tally.tick(self.now);
        self
    }

    #[track_caller]
    fn decided(&mut self, expected: &[Health]) -> &mut Self {
        let decided: Vec<Health> = self.tally.take_decisions(9).iter().map(|decision| decision.health).collect();
        assert_eq!(decided, expected);
        self
    }
}

#[test]
fn unknown_to_up_takes_one_round_of_ordinary_probes() {
    Story::starting(Health::Unknown).probe("++ ").decided(&[]).probe("  +").decided(&[Health::Up]).no_round();
}

#[test]
fn a_first_up_waits_for_a_majority_but_not_long_for_the_rest() {
    Story::starting(Health::Unknown).probe("+  ").wait(20).decided(&[]).probe(" + ").wait(1).decided(&[Health::Up]);
}

#[test]
fn unknown_to_down_takes_two_rounds() {
    let mut story = Story::starting(Health::Unknown);
    story.probe("---").round("---").decided(&[]).wait(5).round("---").decided(&[Health::Down]);
}

#[test]
fn one_node_notices_an_outage_and_two_rounds_confirm_it() {
    let mut story = Story::starting(Health::Up);
    story.probe("+++").no_round().probe("-  ").round("---").wait(4).no_round().decided(&[]);
    story.wait(1).round("---").decided(&[Health::Down]).wait(5).no_round();
    story.probe(" + ").round("+++").decided(&[]).wait(5).round("+++").decided(&[Health::Up]);
}

#[test]
fn one_failure_on_each_node_flips_nothing() {
    let mut story = Story::starting(Health::Up);
    story.probe("+++").probe("-  ").round("+--").wait(5).round("+++").wait(5).no_round().decided(&[]);
    story.probe("---").round("+++").wait(5).round("+++").wait(5).no_round().decided(&[]);
}

#[test]
fn the_two_rounds_must_be_in_a_row() {
    let mut story = Story::starting(Health::Up);
    story.probe("-++").round("---").wait(5).round("+++").wait(5).probe("-  ").round("---").decided(&[]);
}

#[test]
fn a_round_counts_only_its_own_probes() {
    let mut story = Story::starting(Health::Up);
    story.probe("-++").round("---");
    let first = story.round;
    story.wait(5).round("-  ").probe(" --").send(" --", first, 1, 0).decided(&[]);
}

#[test]
fn a_node_that_keeps_failing_alone_is_recorded_once_and_causes_one_round() {
    let mut story = Story::starting(Health::Up);
    story.probe("-++").round("-++").decided(&[]).wait(30).probe("-++").decided(&[Health::Up]);
    story.wait(30).probe("-++").no_round().decided(&[]);
}

#[test]
fn a_tie_is_up_and_an_abstention_is_no_vote() {
    Story::starting(Health::Down).probe("+-?").round("+-?").wait(5).round("+-?").decided(&[Health::Up]);
    Story::starting(Health::Up).probe("-??").round("-??").wait(5).round("-??").decided(&[Health::Down]);
    Story::starting(Health::Up).probe("???").round("???").wait(5).round("???").decided(&[Health::Unknown]);
}

#[test]
fn a_minority_of_the_live_nodes_decides_nothing() {
    Story::starting(Health::Up).probe("-  ").round("-  ").wait(13).no_round().wait(60).decided(&[]);
}

#[test]
fn dead_nodes_are_not_waited_for() {
    let mut story = Story::starting(Health::Up);
    story.tally.set_voting_nodes(VotingNodes { voters: vec![node("a"), node("b")], ..VotingNodes::default() });
    story.probe("-  ").round("-- ").wait(5).round("-- ").decided(&[Health::Down]);
}

#[test]
fn a_new_master_carries_on_until_the_results_go_stale() {
    let mut story = Story::starting(Health::Down);
    story.wait(60).send("---", None, 1, 50_000).wait(39).no_round().decided(&[]);
    story.wait(1).round("   ").wait(13).round("   ").wait(13).decided(&[Health::Unknown]);
}

#[test]
fn results_that_are_stale_or_for_an_older_revision_are_ignored() {
    Story::starting(Health::Up).send("---", None, 0, 0).send("---", None, 1, 90_001).no_round();
}

#[test]
fn the_rule_says_whether_one_location_can_be_outvoted() {
    let mut story = Story::located(Health::Up, DownWhen::Any);
    story.probe("++-").round("++-").wait(5).round("++-").decided(&[Health::Down]);
    for rule in [DownWhen::Most, DownWhen::All] {
        let mut story = Story::located(Health::Up, rule);
        story.probe("++-").round("++-").wait(5).no_round().decided(&[]);
        story.probe("---").round("---").wait(5).round("---").decided(&[Health::Down]);
    }
}

#[test]
fn a_location_that_is_away_is_waited_for_until_it_expires() {
    let mut story = Story::located(Health::Down, DownWhen::Any);
    story.edge_is(Some(LocationNodes { live: Vec::new(), absent: vec![node("c")] }));
    story.probe("++ ").round("++ ").wait(20).round("++ ").wait(20).no_round();
    // The passing votes have lasted, and are committed under the same verdict.
    story.decided(&[Health::Down]);
    story.edge_is(None).probe("++ ").round("++ ").wait(5).round("++ ").decided(&[Health::Up]);
}

#[test]
fn a_probe_node_has_no_vote_on_a_check_that_does_not_name_its_location() {
    let mut story = Story { has_outpost: true, ..Story::starting(Health::Up) };
    story.probe("  -").no_round();
    assert_eq!(story.tally.votes(ItemKey(0), story.now).next().unwrap().1, []);
}

#[test]
fn a_grace_period_holds_back_only_a_first_down() {
    let graced = || {
        let mut story = Story::starting(Health::Unknown);
        story.tally.remove(ItemKey(1));
        story.tally.put(ItemKey(1), 1, &Arc::new(check("shop")), None, Duration::from_secs(60), story.now);
        story
    };
    graced().probe("---").wait(59).no_round().wait(1).round("---").wait(5).round("---").decided(&[Health::Down]);
    graced()
        .probe("+++")
        .decided(&[Health::Up])
        .probe("---")
        .round("---")
        .wait(5)
        .round("---")
        .decided(&[Health::Down]);
}

#[test]
fn a_node_that_reports_wildly_causes_one_write_an_interval() {
    let mut story = Story::starting(Health::Up);
    story.probe("+++");
    for result in ["  ?", "  +"].repeat(100) {
        story.probe(result).probe(result).probe(result);
    }
    story.decided(&[Health::Up]).decided(&[]);
}

#[test]
fn the_vote_of_a_silent_member_stands_and_that_of_a_removed_one_does_not() {
    let mut story = Story::starting(Health::Up);
    story.probe("+++").tally.set_voting_nodes(VotingNodes {
        voters: vec![node("a")],
        absent: vec![node("b")],
        ..VotingNodes::default()
    });
    story.probe("+  ");
    assert_eq!(
        story.tally.votes(ItemKey(0), story.now).next().unwrap().1,
        [vote("a", Outcome::Pass), vote("b", Outcome::Pass)]
    );
}

#[test]
fn degraded_is_the_median_of_the_votes() {
    for (votes, health) in
        [("~~+", Health::Degraded), ("-~+", Health::Degraded), ("-~~", Health::Degraded), ("--~", Health::Down)]
    {
        Story::starting(Health::Up).probe(votes).round(votes).wait(5).round(votes).decided(&[health]);
    }
    Story::starting(Health::Up).probe("~++").round("~++").wait(5).no_round().decided(&[]);
}

#[test]
fn rounds_that_differ_move_the_state_only_as_far_as_they_agree() {
    Story::starting(Health::Up).probe("---").round("---").wait(5).round("~~~").decided(&[Health::Degraded]);
    Story::starting(Health::Down).probe("+++").round("+++").wait(5).round("~~~").decided(&[Health::Degraded]);
    Story::starting(Health::Degraded).probe("+++").round("+++").wait(5).round("---").decided(&[]);
}

#[test]
fn thresholds_and_the_retry_interval_are_the_checks_own() {
    let (mut story, mut check) = (Story::starting(Health::Unknown), check("shop"));
    (check.options.failure_threshold, check.options.success_threshold) = (3, 1);
    check.options.retry_interval = Some(crate::model::Period::seconds(20));
    story.tally.remove(ItemKey(1));
    story.tally.put(ItemKey(1), 1, &Arc::new(check), None, Duration::ZERO, story.now);
    story.probe("---").round("---").wait(19).no_round().wait(1).round("---").decided(&[]);
    let reasoning = story.tally.explain(ItemKey(1), story.now).unwrap().reasoning;
    assert_eq!(reasoning[1], "2 of the 3 rounds in a row that make it down have been seen.");
    story.wait(20).round("---").decided(&[Health::Down]).wait(20).probe("+  ").round("+++").decided(&[Health::Up]);
}

#[test]
fn without_budget_the_scheduled_probes_answer_the_rounds() {
    let mut story = Story::starting(Health::Up);
    story.without_budget().probe("+++").probe("-  ").wait(10).probe(" - ").wait(10).probe("  -").decided(&[]);
    story.wait(10).probe("-  ").decided(&[Health::Down]).no_round();
}

#[test]
fn without_budget_one_failure_on_each_node_still_flips_nothing() {
    let mut story = Story::starting(Health::Up);
    story.without_budget().probe("+++");
    for result in ["-  ", " - ", "  -", "+  ", " + ", "  +"] {
        story.probe(result).wait(10).decided(&[]).no_round();
    }
}

#[test]
fn a_result_from_before_a_round_does_not_answer_it() {
    let mut story = Story::starting(Health::Up);
    story.without_budget().probe("-- ").wait(6).send("- -", None, 1, 2000).decided(&[]);
    story.probe(" --").decided(&[Health::Down]);
}

#[test]
fn a_call_keeps_the_retry_interval_from_the_last_scheduled_answer() {
    let mut story = Story::starting(Health::Up);
    story.without_budget().probe("+++").probe("-  ").wait(10).probe(" - ");
    (2..2000).for_each(|key| story.tally.context.budget.remove(ItemKey(key)));
    story.wait(4).no_round().wait(1).round("---").decided(&[Health::Down]);
}

#[test]
fn rounds_that_a_held_notification_waits_for_need_no_budget() {
    let mut story = Story::starting(Health::Down);
    story.without_budget().probe("---");
    story.tally.request_urgent_round(ItemKey(1), story.now);
    story.round("+++").wait(5).round("+++").decided(&[Health::Up]).wait(5).probe("-  ").no_round();
}

#[test]
fn after_a_break_a_verdict_is_confirmed_by_the_newest_results_of_a_majority() {
    Story::starting(Health::Unknown).reconfirm().confirmed(true);
    let mut story = Story::starting(Health::Up);
    story.probe("+++").wait(40).reconfirm().probe("+  ").confirmed(false).probe(" + ").confirmed(true);
    Story::starting(Health::Up).reconfirm().wait(60).confirmed(false).wait(60).confirmed(true);
}

#[test]
fn after_a_break_a_verdict_that_changes_is_confirmed_once_it_is_committed() {
    let mut story = Story::starting(Health::Up);
    story.reconfirm().probe("-++").confirmed(false).round("---").wait(5).round("---");
    story.decided(&[Health::Down]).confirmed(false);
    let verdict = Verdict { health: Health::Down, ..Verdict::default() };
    story.tally.put(ItemKey(1), 1, &Arc::new(check("shop")), Some(&verdict), Duration::ZERO, story.now);
    story.confirmed(true);
}
