//! Turns the dissent that the evaluator finds into problems of qu itself, and keeps their replicated details current.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use crate::{
    cluster::view::ClusterView,
    engine::{
        membership::probe_nodes::sanitize_zone,
        self_monitoring::{Problem, ProblemKind},
        state::State,
        verdict::{Dissent, DissentContext, Dissenter, Evaluator, Place},
    },
    model::{
        Location, Peer,
        text::{abbreviated_list, comma_list},
    },
};

const MAX_NAMED_CHECKS: usize = 5;

/// The dissent in one pass, as problems.
#[derive(Default)]
pub struct DissentProblems {
    pub present: Vec<Problem>,
    /// Those that are raised already, and whose checks or nodes have changed. Raising them again notifies nobody.
    pub changed: Vec<Problem>,
}

/// What one leader has published about the dissent in each place.
pub struct DissentReporter {
    /// The shortest time between two updates of one problem.
    update_interval: Duration,
    published: BTreeMap<Place, Published>,
}

/// The dissent that a problem describes, and since when it does.
struct Published {
    checks: usize,
    examples: Vec<Dissenter>,
    at: Instant,
}

impl DissentReporter {
    pub fn new(update_interval: Duration) -> Self {
        Self { update_interval, published: BTreeMap::new() }
    }

    pub fn review(&mut self, evaluator: &mut Evaluator, view: &ClusterView, state: &State) -> DissentProblems {
        let now = view.now;
        let mut raised = Vec::new();
        for problem in state.problems.raised() {
            let ProblemKind::Dissent(place) = &problem.kind else { continue };
            raised.push(place);
            // A new leader has no histories, and would otherwise clear the problem and then raise it again.
            if !self.published.contains_key(place) {
                evaluator.inherit_dissent(place, &problem.dissenters);
                self.published.insert(place.clone(), Published { checks: 0, examples: Vec::new(), at: now });
            }
        }

        let context = DissentContext {
            member_places: view.members.peers.iter().map(|peer| (peer.node_id.clone(), place_of(view, peer))).collect(),
            excluded: view.canary_failures().nodes,
            is_silenced: &|check| state.active_silences_for(check).next().is_some(),
        };
        let found = evaluator.review_dissent(&context, now);
        self.published.retain(|place, _| raised.contains(&place));

        let mut problems = DissentProblems::default();
        for (place, dissent) in found {
            let problem = describe(&place, &dissent, state);
            let is_due = |last: &Published| {
                let has_changed = last.checks != dissent.checks || last.examples != dissent.examples;
                has_changed && now - last.at >= self.update_interval
            };
            let last = self.published.get(&place);
            if last.is_some_and(is_due) {
                problems.changed.push(problem.clone());
            }
            // A problem that is not raised yet may be raised in this pass, as it is now.
            if last.is_none_or(is_due) {
                self.published.insert(place, Published { checks: dissent.checks, examples: dissent.examples, at: now });
            }
            problems.present.push(problem);
        }
        problems
    }
}

/// The widest place that a member has been given: its location, or else its zone.
fn place_of(view: &ClusterView, peer: &Peer) -> Place {
    let location = view.location_of(peer.raft_id).filter(|location| **location != Location::default());
    let zone = view.last_heartbeat(peer.raft_id).and_then(|heartbeat| heartbeat.placement.zone.as_deref());
    match (location, zone) {
        (Some(location), _) => Place::Location(location.clone()),
        (None, Some(zone)) => Place::Zone(sanitize_zone(zone)),
        (None, None) => Place::Node(peer.node_id.clone()),
    }
}

fn describe(place: &Place, dissent: &Dissent, state: &State) -> Problem {
    let nodes = Vec::from_iter(&dissent.nodes);
    let subject = match (place, &nodes[..]) {
        (Place::Location(_) | Place::Zone(_), [only]) => format!("node {only} in {place}"),
        _ => place.to_string(),
    };
    let nodes = abbreviated_list(&nodes);

    let checks = dissent.examples.iter().filter_map(|example| state.config.checks.get(example.check));
    let mut names: Vec<&str> = checks.map(|check| check.item.name.as_str()).collect();
    names.dedup();
    names.truncate(MAX_NAMED_CHECKS);
    let first = names.first().copied().unwrap_or_default();
    let error = &dissent.error;
    let detail = if dissent.checks == 1 {
        format!("{first} fails on {nodes}{}", if error.is_empty() { String::new() } else { format!(": {error}") })
    } else {
        let unnamed = dissent.checks - names.len();
        let more = if unnamed > 0 { format!(" and {unnamed} more") } else { String::new() };
        let example = if error.is_empty() { String::new() } else { format!(" ({first}: {error})") };
        format!("{} checks fail on {nodes}: {}{more}{example}", dissent.checks, comma_list(&names))
    };

    let title = format!("{subject} keeps failing checks that other nodes pass");
    Problem { dissenters: dissent.examples.clone(), ..Problem::new(ProblemKind::Dissent(place.clone()), title, detail) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        cluster::{
            fixtures::{C, apply, check_key, decide, state, view},
            leader::evaluation::Evaluation,
            raft::ChangedChecks,
        },
        engine::{
            state::{Command, Mutation},
            verdict::{Reporter, ResultReport},
        },
        fixtures::{alert, check, node},
        model::{Alert, Health, Outcome, VoteCount},
    };

    const MINUTE: Duration = Duration::from_secs(60);
    const CHECKS: [&str; 7] = ["shop", "cart", "blog", "docs", "mail", "wiki", "chat"];

    /// The parts of a leader that find and publish dissent.
    struct Term {
        view: ClusterView,
        evaluation: Evaluation,
        reporter: DissentReporter,
    }

    impl Term {
        fn new(view: ClusterView, state: &State) -> Self {
            let mut evaluation = Evaluation::new(1, &view);
            evaluation.update_checks(state, ChangedChecks::All, view.now, view.cluster_time());
            Self { view, evaluation, reporter: DissentReporter::new(MINUTE) }
        }

        /// Every node probes every check `times` times, and c fails those in `failing`.
        fn probe(&mut self, state: &State, times: usize, failing: &[&str]) -> DissentProblems {
            for name in CHECKS.repeat(times) {
                let check = check_key(state, name);
                let revision = state.config.checks.get(check).unwrap().revision;
                for id in ["a", "b", "c"] {
                    let outcome =
                        if id == "c" && failing.contains(&name) { Outcome::fail("503") } else { Outcome::Pass };
                    let reporter = Reporter { node: node(id), location: Location::default(), is_member: true };
                    let details = Default::default();
                    let report = ResultReport { check, revision, outcome, details, age_ms: 0, round: None };
                    self.evaluation.evaluator.record_result(&reporter, report, self.view.now);
                }
            }
            self.reporter.review(&mut self.evaluation.evaluator, &self.view, state)
        }
    }

    fn healthy_checks() -> State {
        let alert = Mutation::AddAlert(Alert { cluster_alerts: true, ..alert("chat") }.into());
        let mut state = state(CHECKS.map(|name| Mutation::AddCheck(check(name).into())).into_iter().chain([alert]));
        CHECKS.into_iter().for_each(|name| decide(&mut state, name, Health::Up));
        state
    }

    fn raise(state: &mut State, raised: Vec<Problem>) {
        apply(state, Command::UpdateProblems { raised, cleared: Vec::new() });
    }

    #[test]
    fn a_changed_list_of_checks_is_replicated_at_a_limited_rate_and_notifies_nobody() {
        let mut state = healthy_checks();
        let mut term = Term::new(view(), &state);
        let found = term.probe(&state, 13, &["cart"]);
        assert_eq!(found.present[0].detail, "cart fails on c: 503");
        raise(&mut state, found.present);
        let outbox = state.outbox.clone();

        assert_eq!(term.probe(&state, 13, &CHECKS).changed, []);
        term.view = term.view.after(MINUTE);
        let found = term.probe(&state, 1, &CHECKS);
        raise(&mut state, found.changed);
        let detail = VoteCount::of(&state.problems.raised().next().unwrap().verdict.votes).detail;
        assert_eq!(detail, "7 checks fail on c: shop, cart, blog, docs, mail and 2 more (shop: 503)");
        assert_eq!(state.outbox, outbox);

        term.view = term.view.after(MINUTE);
        assert_eq!(term.probe(&state, 1, &CHECKS).changed, []);
    }

    #[test]
    fn a_new_leader_keeps_the_problem_until_the_node_passes_even_if_it_knows_no_zone() {
        let mut state = healthy_checks();
        let in_zone = view().with_heartbeat(C, |heartbeat| heartbeat.placement.zone = Some("east".into()));
        let found = Term::new(in_zone, &state).probe(&state, 13, &["cart"]).present;
        assert_eq!(found[0].title, "node c in zone east keeps failing checks that other nodes pass");
        raise(&mut state, found.clone());

        let mut next = Term::new(view().with_down(C), &state);
        assert_eq!(next.probe(&state, 0, &[]).present[0].kind, found[0].kind);
        assert_eq!(next.probe(&state, 11, &[]).present.len(), 1);
        assert_eq!(next.probe(&state, 1, &[]).present, []);
        assert_eq!(next.probe(&state, 0, &[]).present, []);
    }
}
