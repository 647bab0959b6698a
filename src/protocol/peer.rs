//! Calls between members.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{
    consensus,
    handshake::Denial,
    history::LatencyPoint,
    probe_node::{SyncRequest, SyncResponse},
    status::ProbeNodeStatus,
};
use crate::{
    engine::{
        history::latency::LatencyRange,
        membership::{Heartbeat, leadership::LeaderOrigin},
        outbox::SendResult,
        state::{ApplyResult, Command, Refusal},
        verdict::{ResultReport, RoundProgress, RoundRequest, VerdictExplanation},
    },
    model::{CommonCause, ItemKey, Location, Members, NodeId, Notification, OperatorHealth, Period, VoteCount},
};

/// A call from one member to another.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Consensus(consensus::Request),
    Heartbeat(Heartbeat),
    /// A command for the leader to commit. A follower forwards it if `may_relay` is set.
    Submit {
        command: Command,
        may_relay: bool,
    },
    /// Probe results, for the leader.
    Reports(Vec<ResultReport>),
    /// The leader asks for confirmation rounds.
    Rounds(Vec<RoundRequest>),
    /// The leader wants every result of these shared checks for a while.
    Watch(Vec<ItemKey>),
    /// Asks the receiver to send to a channel that the leader cannot connect to.
    Deliver {
        alert: ItemKey,
        #[serde(rename = "events")]
        notifications: Vec<Arc<Notification>>,
    },
    /// The leader is about to transfer leadership to the receiver.
    TakeOver {
        term: u64,
        #[serde(rename = "mandate")]
        origin: LeaderOrigin,
        reason: String,
    },
    StepDown {
        to: Option<NodeId>,
    },
    #[serde(rename = "counts")]
    VoteCounts,
    /// The counts of a few checks. Only at feature level 2.
    VoteCountsOf(Vec<ItemKey>),
    #[serde(rename = "hearing")]
    Explain(ItemKey),
    DeliveryFailures,
    /// What the failing checks share, among those that notify `alert` if it is set. Only at feature level 2.
    CommonCauses {
        alert: Option<ItemKey>,
    },
    /// A probe node's call, forwarded to the leader. `location` is that of its credential.
    #[serde(rename = "visit")]
    SyncProbeNode {
        location: Location,
        #[serde(rename = "visit")]
        request: SyncRequest,
    },
    #[serde(rename = "probes")]
    ProbeNodes,
    /// The latency of the receiver's own probes of the check with this id. Only at feature level 2.
    Latency {
        check: String,
        range: LatencyRange,
    },
    /// Only for a member that supports feature level 2.
    OperatorHealth,
    /// The receiver's `QUPTIME_AUTO_FINALIZE`. Only for a member that supports feature level 2.
    AutoFinalize,
    /// Requests a fresh round of a check, or polls the one that `ticket` names. Only for a leader that supports level
    /// 2.
    PollRound {
        check: String,
        ticket: Option<u64>,
    },
}

/// The response to a member's [`Request`].
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Response {
    Done,
    Consensus(consensus::Response),
    /// The receiver's heartbeat, with its member list if the caller's is older.
    Heartbeat(Heartbeat, Option<Arc<Members>>),
    Submitted(ApplyResult),
    /// The results were counted. When the term changes, the caller sends all its latest results again.
    Counted {
        #[serde(rename = "tenure")]
        term: u64,
    },
    Delivered(SendResult),
    SteppedDown(Result<NodeId, Refusal>),
    #[serde(rename = "counts")]
    VoteCounts(Vec<(ItemKey, VoteCount)>),
    #[serde(rename = "hearing")]
    Explanation(VerdictExplanation),
    DeliveryFailures(Vec<(ItemKey, String)>),
    CommonCauses(Vec<CommonCause>),
    #[serde(rename = "briefed")]
    ProbeNodeSynced(Result<SyncResponse, Refusal>),
    #[serde(rename = "probes")]
    ProbeNodes(Vec<ProbeNodeStatus>),
    Latency(Vec<LatencyPoint>),
    OperatorHealth(OperatorHealth),
    /// `None` if it is off.
    AutoFinalize(Option<Period>),
    RoundPolled(Result<RoundProgress, Refusal>),
    /// The command reached a log, but was not seen to commit.
    #[serde(rename = "unsure")]
    Indeterminate,
    /// The receiver is not the leader, or cannot serve this now.
    Declined,
}

/// Why a call to a member has no response.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum CallError {
    /// Nothing was sent.
    #[error("{0}")]
    Unreachable(String),
    /// The request may or may not have been carried out.
    #[error("{0}")]
    Failed(String),
    #[error(transparent)]
    Denied(#[from] Denial),
}

impl Request {
    /// Whether the leader's lease or an election depends on the request, so that it must not queue behind other calls.
    pub fn is_high_priority(&self) -> bool {
        matches!(self, Self::Consensus(_) | Self::Heartbeat(_) | Self::TakeOver { .. })
    }
}
