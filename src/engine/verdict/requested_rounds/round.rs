//! One requested round: which results belong to it, when it ends, and what they add up to.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    engine::{
        state::Entry,
        verdict::{NodeResult, ROUND_SLACK, Reporter, ResultReport, RoundRequest, VotingNodes, voting::CheckCount},
    },
    model::{Check, Health, ItemKey, Location, NodeId, ProbeDetails, Vote, VoteCount},
};

/// What a requested round has found. It is also the JSON of `qu check probe`.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Round")]
pub struct RoundResult {
    /// The check's name.
    pub check: String,
    /// The vote, by the check's own rules. `Unknown` if too few nodes gave a result.
    pub state: Health,
    #[serde(flatten)]
    pub count: VoteCount,
    pub results: Vec<NodeResult>,
    /// The live nodes that gave no result in time.
    pub missing_nodes: Vec<NodeId>,
    /// The check's locations that have no live node.
    pub missing_locations: Vec<Location>,
}

/// A round that one or more callers wait for.
pub struct RequestedRound {
    check: Arc<Check>,
    pub revision: u64,
    /// When the nodes were first asked to probe.
    pub started: Option<Instant>,
    pub last_polled: Instant,
    /// The numbers of the requests that went out since the round was opened. At a node, a later one replaces an earlier.
    requests: Vec<u64>,
    answers: BTreeMap<NodeId, RoundVote>,
}

/// One node's result in a round.
struct RoundVote {
    vote: Vote,
    details: ProbeDetails,
    received: Instant,
}

impl RequestedRound {
    pub fn new(check: &Entry<Check>, now: Instant) -> Self {
        Self {
            check: check.item.clone(),
            revision: check.revision,
            started: None,
            last_polled: now,
            requests: Vec::new(),
            answers: BTreeMap::new(),
        }
    }

    /// How long after its start it ends, whichever results are missing.
    pub fn time_limit(&self) -> Duration {
        self.check.max_probe_time() + ROUND_SLACK
    }

    fn has_expired(&self, now: Instant) -> bool {
        self.started.is_some_and(|started| now - started >= self.time_limit())
    }

    /// Counts the results for `request` from now on. The time of the last poll stands for now, since polls are
    /// frequent.
    pub fn note_request(&mut self, request: &RoundRequest) {
        let now = self.last_polled;
        if request.revision == self.revision && !self.has_expired(now) {
            self.started.get_or_insert(now);
            self.requests.push(request.round);
        }
    }

    /// Keeps the first result of each node that answers one of the round's requests and has a vote on the check.
    pub fn record_result(&mut self, reporter: &Reporter, report: &ResultReport, now: Instant) {
        let is_answer =
            report.revision == self.revision && report.round.is_some_and(|round| self.requests.contains(&round));
        if is_answer && let Some(vote) = reporter.vote_on(&self.check, report.outcome.clone()) {
            self.answers.entry(vote.node.clone()).or_insert(RoundVote {
                vote,
                details: report.details.clone(),
                received: now,
            });
        }
    }

    /// The result, once every node that was asked has answered or the time is over.
    pub fn result(&self, key: ItemKey, probers: Option<u8>, nodes: &VotingNodes, now: Instant) -> Option<RoundResult> {
        self.started?;
        let awaited = nodes.confirmers(key, &self.check, probers);
        let may_vote = |answer: &&RoundVote| nodes.contains(&answer.vote.node, answer.vote.location.as_ref());
        let answers = self.answers.values().filter(may_vote);
        let count = CheckCount::of(answers.clone().map(|answer| &answer.vote), awaited);
        if !count.is_complete() && !self.has_expired(now) {
            return None;
        }
        let node_result = |answer: &RoundVote| NodeResult {
            vote: (&answer.vote).into(),
            details: answer.details.clone(),
            age_ms: (now - answer.received).as_millis() as u64,
        };
        let votes: Vec<Vote> = answers.clone().map(|answer| answer.vote.clone()).collect();
        let has_no_node = |location: &&Location| awaited.at(Some(location)).is_none_or(|nodes| nodes.is_empty());
        Some(RoundResult {
            check: self.check.name.clone(),
            state: count.result().unwrap_or(Health::Unknown),
            count: VoteCount::of(&votes),
            results: answers.map(node_result).collect(),
            missing_nodes: awaited.all().into_iter().filter(|node| !self.answers.contains_key(node)).collect(),
            missing_locations: self.check.locations.iter().filter(has_no_node).cloned().collect(),
        })
    }
}
