//! The evaluator's inputs and outputs. Those that derive `Serialize` are a wire or stored format.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::{
    Check, Health, ItemKey, Location, NodeId, Outcome, ProbeDetails, Reason, Vote, VoteView, is_default,
};

/// The cluster's decision on the health of a check, as it is replicated.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Verdict {
    pub health: Health,
    /// The health before `since`.
    pub previous: Health,
    pub since: Timestamp,
    /// The votes at the last change of health, or at the last lasting change of one vote.
    pub votes: Vec<Vote>,
    /// Why the check is degraded or down. It is stored from feature level 2.
    #[serde(default, skip_serializing_if = "is_default")]
    pub reason: Reason,
    /// Set during a partial outage: the percentage of probes that were failing when the verdict was committed.
    #[serde(default, skip_serializing_if = "is_default")]
    pub failure_rate: Option<u8>,
}

impl Verdict {
    /// A verdict without a reason or a failure rate.
    pub fn new(health: Health, previous: Health, since: Timestamp, votes: Vec<Vote>) -> Self {
        Self { health, previous, since, votes, ..Self::default() }
    }
}

/// A probe result, as a node sends it to the leader.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ResultReport {
    pub check: ItemKey,
    /// The revision of the check that was probed.
    pub revision: u64,
    pub outcome: Outcome,
    #[serde(rename = "evidence")]
    pub details: ProbeDetails,
    /// How old the result is. Unlike a timestamp, this does not depend on any clock being right.
    #[serde(default, skip_serializing_if = "is_default")]
    pub age_ms: u64,
    /// The confirmation round that requested the probe, or `None` for a scheduled probe.
    #[serde(default, skip_serializing_if = "is_default")]
    pub round: Option<u64>,
}

/// The node that sent a [`ResultReport`].
#[derive(Clone)]
pub struct Reporter {
    pub node: NodeId,
    pub location: Location,
    /// False for a probe node, which votes only on the checks that name its location.
    pub is_member: bool,
}

impl Reporter {
    pub fn votes_on(&self, check: &Check) -> bool {
        if check.locations.is_empty() { self.is_member } else { check.locations.contains(&self.location) }
    }

    /// On a shared check, a probe node at the default location votes as a member does.
    pub fn on_shared_check(&self) -> Self {
        Self { is_member: self.is_member || self.location.is_default(), ..self.clone() }
    }

    /// The vote that an outcome from this node is, or `None` if the node has no vote on the check.
    pub fn vote_on(&self, check: &Check, outcome: Outcome) -> Option<Vote> {
        let location = check.locations.iter().find(|named| **named == self.location).cloned();
        self.votes_on(check).then(|| Vote { node: self.node.clone(), location, outcome })
    }
}

/// The leader's request that every node probe a check now, for a confirmation round.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct RoundRequest {
    pub check: ItemKey,
    pub revision: u64,
    pub round: u64,
}

/// A new verdict that the leader is to commit. It applies only to this revision of the check.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Decision {
    pub check: ItemKey,
    pub revision: u64,
    pub health: Health,
    pub votes: Vec<Vote>,
    /// What the failing probes found. It is set from feature level 2, unless the check is up or unknown.
    #[serde(default, skip_serializing_if = "is_default")]
    pub failure: Option<Box<Failure>>,
}

/// The typed cause of a [`Decision`] that a check is degraded or down.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Failure {
    /// The reason that most of the failing nodes give.
    pub reason: Reason,
    /// The start of the body of an error response, without credentials. Empty if there is none.
    #[serde(skip_serializing_if = "is_default")]
    pub error_body: String,
    /// The percentage of recent probes that fail, if that rate holds the check degraded or down.
    #[serde(skip_serializing_if = "is_default")]
    pub rate: Option<u8>,
}

/// The leader's account of why a check has its verdict, for `qu check explain`.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct VerdictExplanation {
    pub results: Vec<NodeResult>,
    /// Whole sentences, to be shown in this order.
    pub reasoning: Vec<String>,
    /// The nodes that probe it on schedule. It is left out unless the check is shared.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub probers: Vec<NodeId>,
}

/// One node's latest result, as programs see it.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct NodeResult {
    #[serde(flatten)]
    pub vote: VoteView,
    #[serde(flatten)]
    pub details: ProbeDetails,
    pub age_ms: u64,
}
