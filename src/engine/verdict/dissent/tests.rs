//! A string gives one result for each of the nodes a, b, c and so on: `+` passes, `-` fails, `~` is degraded, `?`
//! abstains, and a space is none.

use std::{sync::Arc, time::Duration};

use super::*;
use crate::{
    engine::verdict::{LocationNodes, Verdict},
    fixtures::{Rng, check, node},
    model::Outcome,
};

const NAMES: [&str; 5] = ["a", "b", "c", "d", "e"];
const SHOP: ItemKey = ItemKey(1);

/// An evaluator with one check, whose verdict changes only when the test says so.
struct Scenario {
    evaluator: Evaluator,
    check: Arc<Check>,
    now: Instant,
    members: BTreeMap<NodeId, Place>,
    excluded: Vec<NodeId>,
    is_silenced: bool,
}

fn edge() -> Location {
    "edge".parse().unwrap()
}

impl Scenario {
    fn with_members(count: usize) -> Self {
        let members = NAMES[..count].iter().map(|name| (node(name), Place::Node(node(name)))).collect();
        let mut scenario = Self {
            evaluator: Evaluator::new(0),
            check: check("shop").into(),
            now: Instant::now(),
            members,
            excluded: Vec::new(),
            is_silenced: false,
        };
        scenario.probe_nodes(&[]).verdict(Health::Up);
        scenario
    }

    /// The members a and b, and a check that is also probed from `edge`.
    fn with_edge() -> Self {
        let check = Check { locations: vec![Location::default(), edge()], ..check("shop") };
        let mut scenario = Self { check: check.into(), evaluator: Evaluator::new(0), ..Self::with_members(2) };
        scenario.verdict(Health::Up);
        scenario
    }

    fn probe_nodes(&mut self, names: &[&str]) -> &mut Self {
        let voters: Vec<NodeId> = self.members.keys().cloned().collect();
        let live = |live| LocationNodes { live, absent: Vec::new() };
        let at_edge = names.iter().copied().map(node).collect();
        let locations = [(Location::default(), live(voters.clone())), (edge(), live(at_edge))].into();
        self.evaluator.set_voting_nodes(VotingNodes { voters, locations, ..VotingNodes::default() });
        self
    }

    fn verdict(&mut self, health: Health) -> &mut Self {
        let verdict = Verdict { health, ..Verdict::default() };
        self.evaluator.put(SHOP, 1, &self.check, Some(&verdict), Duration::ZERO, self.now);
        self
    }

    /// Reports the same results in each of `intervals` intervals, with a review after each.
    fn probe(&mut self, intervals: usize, results: &str) -> &mut Self {
        for _ in 0..intervals {
            self.now += self.check.interval.0;
            for (name, result) in NAMES.into_iter().zip(results.chars()) {
                let outcome = match result {
                    '+' => Outcome::Pass,
                    '-' => Outcome::fail("503"),
                    '~' => Outcome::degraded("slow"),
                    '?' => Outcome::abstain("no sockets"),
                    _ => continue,
                };
                let is_member = self.members.contains_key(&node(name));
                let location = if is_member { Location::default() } else { edge() };
                let details = Default::default();
                let report = ResultReport { check: SHOP, revision: 1, outcome, details, age_ms: 0, round: None };
                self.evaluator.record_result(&Reporter { node: node(name), location, is_member }, report, self.now);
            }
            self.review();
        }
        self
    }

    fn review(&mut self) -> BTreeMap<Place, Dissent> {
        let is_silenced = self.is_silenced;
        let context = DissentContext {
            member_places: self.members.clone(),
            excluded: self.excluded.clone(),
            is_silenced: &|_| is_silenced,
        };
        self.evaluator.review_dissent(&context, self.now)
    }

    #[track_caller]
    fn expect(&mut self, places: &[&str]) -> &mut Self {
        assert_eq!(Vec::from_iter(self.review().keys().map(Place::to_string)), places);
        self
    }
}

#[test]
fn a_node_dissents_after_twelve_failures_and_until_twelve_passes() {
    let mut scenario = Scenario::with_members(3);
    scenario.probe(11, "--+").verdict(Health::Down).probe(1, "+++").verdict(Health::Up);
    scenario.probe(11, "-++").expect(&[]).probe(1, "-++").expect(&["node a"]);
    let examples = vec![Dissenter { check: SHOP, node: node("a") }];
    let expected = Dissent { nodes: [node("a")].into(), checks: 1, examples, error: "503".into() };
    assert_eq!(scenario.review().into_values().collect::<Vec<_>>(), [expected]);
    scenario.probe(11, "+++").expect(&["node a"]).probe(1, "+++").expect(&[]);
}

#[test]
fn one_of_two_nodes_dissents_later_and_a_lone_node_never() {
    Scenario::with_members(2).probe(23, "-+").expect(&[]).probe(1, "-+").expect(&["node a"]);
    Scenario::with_members(1).probe(100, "-").expect(&[]);
    Scenario::with_members(3).probe(100, "-??").expect(&[]);
}

#[test]
fn a_slow_answer_is_not_a_failure() {
    Scenario::with_members(3).probe(50, "~++").expect(&[]).probe(12, "-~~").expect(&["node a"]);
}

#[test]
fn a_check_is_remembered_only_while_a_node_fails_it() {
    let mut scenario = Scenario::with_members(3);
    assert!(scenario.probe(5, "+++").evaluator.failure_histories.0.is_empty());
    assert!(!scenario.probe(1, "+-+").evaluator.failure_histories.0.is_empty());
    assert!(scenario.probe(12, "+++").evaluator.failure_histories.0.is_empty());
    assert!(scenario.verdict(Health::Down).probe(5, "---").evaluator.failure_histories.0.is_empty());
}

#[test]
fn an_outage_neither_starts_nor_ends_dissent() {
    let mut scenario = Scenario::with_members(3);
    scenario.probe(2, "--+").verdict(Health::Down).probe(50, "--+").expect(&[]);
    scenario.verdict(Health::Up).probe(1, "+++").expect(&[]);
    scenario.probe(12, "-++").verdict(Health::Down).probe(50, "---").expect(&["node a"]);
    scenario.verdict(Health::Up).probe(1, "-++").expect(&["node a"]);
}

#[test]
fn dissent_outlasts_a_silent_node_but_not_its_removal_or_that_of_the_check() {
    let mut scenario = Scenario::with_members(3);
    scenario.probe(12, "-++").probe(50, " ++").expect(&["node a"]);
    scenario.members.remove(&node("a"));
    scenario.probe_nodes(&[]).expect(&[]);
    scenario.probe(24, " -+").expect(&["node b"]);
    scenario.evaluator.remove(SHOP);
    scenario.expect(&[]);
}

#[test]
fn failures_that_a_silence_or_the_canaries_explain_start_no_dissent() {
    let mut silenced = Scenario { is_silenced: true, ..Scenario::with_members(3) };
    silenced.probe(50, "-++").expect(&[]).is_silenced = false;
    silenced.expect(&["node a"]).is_silenced = true;
    silenced.expect(&["node a"]);

    let mut cut_off = Scenario { excluded: vec![node("a")], ..Scenario::with_members(3) };
    cut_off.probe(50, "-++").excluded.clear();
    cut_off.probe(1, "-++").expect(&[]);
}

#[test]
fn the_nodes_of_a_zone_start_to_dissent_together() {
    let mut scenario = Scenario::with_members(5);
    scenario.members.extend(["d", "e"].map(|name| (node(name), Place::Zone("east".into()))));
    scenario.probe(1, "+++-+").probe(11, "+++--").expect(&[]).probe(1, "+++--").expect(&["zone east"]);
    let dissent = scenario.review().into_values().next().unwrap();
    assert_eq!((dissent.checks, dissent.nodes.len()), (1, 2));
}

#[test]
fn the_dissent_of_a_location_outlasts_its_probe_nodes() {
    let mut scenario = Scenario::with_edge();
    scenario.probe_nodes(&["c"]).probe(13, "++-").expect(&["location edge"]);
    scenario.probe_nodes(&[]).probe(20, "++").expect(&["location edge"]);
    scenario.probe_nodes(&["d"]).probe(11, "++ -").expect(&["location edge"]).probe(1, "++ -");
    assert_eq!(scenario.review()[&Place::Location(edge())].nodes, [node("d")].into());
    scenario.probe_nodes(&["e"]).probe(11, "++  +").expect(&["location edge"]).probe(1, "++  +").expect(&[]);
}

#[test]
fn inherited_dissent_lasts_until_the_node_has_passed() {
    let mut scenario = Scenario::with_members(3);
    scenario.evaluator.inherit_dissent(&Place::Zone("east".into()), &[Dissenter { check: SHOP, node: node("a") }]);
    scenario.expect(&["zone east"]).probe(20, "-++").expect(&["zone east"]);
    scenario.probe(11, "+++").expect(&["zone east"]).probe(1, "+++").expect(&[]);
}

/// Probes a check whose nodes fail these percentages of their probes at random. Returns the intervals in which dissent
/// starts or ends.
fn changes(percentages: &[u64], intervals: usize, seed: u64) -> Vec<usize> {
    let mut rng = Rng(seed);
    let nodes = NAMES.map(node);
    let location = Location::default();
    let mut history = DissentHistory::default();
    let mut changes = Vec::new();
    for interval in 0..intervals {
        for (node, percent) in nodes.iter().zip(percentages) {
            history.record(node, &location, rng.below(100) < *percent);
        }
        if history.has_new_dissent() {
            history.start_dissent(|history| Place::Node(history.node.clone()));
        }
        if history.dissenters().next().is_some() != (changes.len() % 2 == 1) {
            changes.push(interval);
        }
        if history.is_over() {
            history = DissentHistory::default();
        }
    }
    changes
}

/// Thirty days at the default interval.
const MONTH: usize = 30 * 2880;

#[test]
fn failures_that_wander_between_the_nodes_are_not_dissent_in_a_month() {
    for nodes in [2, 3, 5] {
        for percent in [10, 25, 50, 70] {
            assert_eq!(changes(&vec![percent; nodes], MONTH, percent), [0; 0], "{nodes} nodes, {percent}%");
        }
    }
}

#[test]
fn a_node_that_fails_part_of_its_probes_dissents_once_in_a_month() {
    for (percentages, within) in [([100, 1, 1], 100), ([80, 0, 0], 50), ([60, 1, 1], 300), ([40, 0, 0], 3000)] {
        let changes = changes(&percentages, MONTH, 1);
        assert!(matches!(changes[..], [start] if start < within), "{percentages:?}: {changes:?}");
    }
}
