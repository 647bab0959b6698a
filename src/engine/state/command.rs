//! The commands that the Raft log holds. Their serialized form is a stored and a wire format.

use std::{collections::BTreeSet, fmt, sync::Arc};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{CheckDiagnosis, MutationRequest, Refusal};
use crate::{
    engine::{
        history::Span,
        jobs::deadlines::MissedDeadline,
        outbox::DeliveryState,
        self_monitoring::{Problem, ProblemKind},
        sharing::ProbingNodes,
        verdict::Decision,
    },
    model::{FeatureLevel, ItemKey, JobReport, NodeId, Outcome, RaftId},
};

/// The result of a command: the version of the configuration afterwards, or why nothing changed.
pub type ApplyResult = Result<u64, Refusal>;

/// The payload of a log entry: a command and the leader's time for it, so that applying it needs no clock.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Proposal {
    pub at: Timestamp,
    pub command: Command,
}

impl fmt::Display for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "proposal of {}", self.at)
    }
}

/// A change to the replicated state.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Command {
    /// A change that a user, the operator or a joining node asked for.
    Mutate(Box<MutationRequest>),
    /// New verdicts from the leader's evaluator.
    Decide(Vec<Decision>),
    /// The job of these push checks has reported this outcome.
    #[serde(rename = "beat")]
    Push { checks: Vec<ItemKey>, outcome: Outcome },
    /// These push checks have missed their deadlines, each counted from the push at the given time.
    #[serde(rename = "overdue")]
    PushesOverdue(Vec<(ItemKey, Timestamp)>),
    /// The cluster was without quorum. From feature level 2, [`Command::ExtendPushDeadlines`] replaces this.
    #[serde(rename = "resumed")]
    QuorumRestored,
    /// No member saw a leader during this time.
    #[serde(rename = "unwatched")]
    MonitoringGap(Span),
    /// These messages of an alert were sent, or given up.
    #[serde(rename = "receipt")]
    DeliveryResult { alert: ItemKey, ids: Vec<u64>, state: DeliveryState, detail: String },
    /// Warns the voters that an entry with this many checks comes next. It does not change the state.
    #[serde(rename = "brace")]
    ExpectLargeEntry(usize),
    /// A timer for a delayed notification, a reminder or an inhibition is due.
    #[serde(rename = "review")]
    FireTimers,
    /// The silences that are active from now on.
    #[serde(rename = "silences")]
    SetActiveSilences(BTreeSet<ItemKey>),
    /// The dependencies of these checks were probed again, and are not down. The list is sorted.
    #[serde(rename = "cleared")]
    ReleaseInhibitions(Vec<ItemKey>),
    /// Raises and clears qu's own problems.
    #[serde(rename = "worry")]
    UpdateProblems { raised: Vec<Problem>, cleared: Vec<ProblemKind> },
    /// A node became the leader, by an election or a handover.
    #[serde(rename = "took_over")]
    LeaderChanged { node: NodeId, term: u64, reason: String, is_handover: bool },
    /// Raft no longer counts this removed peer, so its key need no longer be trusted.
    #[serde(rename = "forget")]
    ForgetPeer(RaftId),
    /// Every member supports this feature level, and the cluster uses it from here on.
    RaiseLevel(FeatureLevel),
    /// The cluster could accept no push during this time.
    #[serde(rename = "excuse_jobs")]
    ExtendPushDeadlines(Span),
    /// These messages of an alert have failed for the first time. Their retries are not logged.
    DeliveryFailing { alert: ItemKey, ids: Vec<u64>, error: String },
    /// The job of these push checks has reported more than [`Command::Push`] can hold.
    ReportJob { checks: Vec<ItemKey>, report: JobReport },
    /// These jobs have missed a scheduled run, or have not ended a run in time.
    DeadlinesMissed(Vec<MissedDeadline>),
    /// These scheduled jobs, each with its last push, were due while the cluster could accept no push.
    ExtendScheduledDeadlines(Vec<(ItemKey, Timestamp)>),
    /// The operator has followed a failing check to its pods.
    Diagnose(CheckDiagnosis),
    /// These nodes probe the shared checks from now on.
    SetProbingNodes(Arc<ProbingNodes>),
}

impl Command {
    /// The lowest feature level at which a node can read this command.
    pub fn level(&self) -> FeatureLevel {
        match self {
            Self::Mutate(request) => request.mutation.requirement().map_or(FeatureLevel::V1, |required| required.level),
            Self::RaiseLevel(level) => *level,
            Self::ExtendPushDeadlines(_)
            | Self::DeliveryFailing { .. }
            | Self::ReportJob { .. }
            | Self::DeadlinesMissed(_)
            | Self::Diagnose(_)
            | Self::SetProbingNodes(_)
            | Self::ExtendScheduledDeadlines(_) => FeatureLevel::V2,
            Self::UpdateProblems { raised, .. } => {
                raised.iter().map(|problem| problem.kind.level()).max().unwrap_or_default()
            }
            Self::Decide(_)
            | Self::Push { .. }
            | Self::PushesOverdue(_)
            | Self::QuorumRestored
            | Self::MonitoringGap(_)
            | Self::DeliveryResult { .. }
            | Self::ExpectLargeEntry(_)
            | Self::FireTimers
            | Self::SetActiveSilences(_)
            | Self::ReleaseInhibitions(_)
            | Self::LeaderChanged { .. }
            | Self::ForgetPeer(_) => FeatureLevel::V1,
        }
    }
}
