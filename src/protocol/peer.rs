//! Calls between members.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{
    consensus,
    handshake::Denial,
    probe_node::{SyncRequest, SyncResponse},
    status::ProbeNodeStatus,
};
use crate::{
    engine::{
        membership::{Heartbeat, leadership::LeaderOrigin},
        outbox::SendResult,
        state::{ApplyResult, Command, Refusal},
        verdict::{ResultReport, RoundRequest, VerdictExplanation},
    },
    model::{ItemKey, Location, Members, NodeId, Notification, OperatorHealth, VoteCount},
};

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Consensus(consensus::Request),
    Heartbeat(Heartbeat),
    /// For the master. A peer that is not the master passes it on if `may_relay`.
    Submit {
        command: Command,
        may_relay: bool,
    },
    Reports(Vec<ResultReport>),
    Rounds(Vec<RoundRequest>),
    /// The master cannot connect to this channel; try for it.
    Deliver {
        alert: ItemKey,
        #[serde(rename = "events")]
        notifications: Vec<Arc<Notification>>,
    },
    /// The master is about to hand over to the receiver.
    TakeOver {
        term: u64,
        mandate: LeaderOrigin,
        reason: String,
    },
    StepDown {
        to: Option<NodeId>,
    },
    #[serde(rename = "counts")]
    VoteCounts,
    #[serde(rename = "hearing")]
    Explain(ItemKey),
    DeliveryFailures,
    /// A probe node has called on the sender, with a credential for this location.
    #[serde(rename = "visit")]
    SyncProbeNode {
        location: Location,
        #[serde(rename = "visit")]
        request: SyncRequest,
    },
    #[serde(rename = "probes")]
    ProbeNodes,
    /// Only for a member that supports feature level 2.
    OperatorHealth,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Response {
    Done,
    Consensus(consensus::Response),
    /// With the roster, if the caller's is older.
    Heartbeat(Heartbeat, Option<Arc<Members>>),
    Submitted(ApplyResult),
    /// When the tenure is new to the caller, it sends all its latest results again.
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
    #[serde(rename = "briefed")]
    ProbeNodeSynced(Result<SyncResponse, Refusal>),
    #[serde(rename = "probes")]
    ProbeNodes(Vec<ProbeNodeStatus>),
    OperatorHealth(OperatorHealth),
    /// The command reached a log, but was not seen to commit.
    #[serde(rename = "unsure")]
    Indeterminate,
    /// The receiver is not the master, or cannot serve this now.
    Declined,
}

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
    /// Whether the cluster's life depends on it, so that it must not queue behind other calls.
    pub fn is_high_priority(&self) -> bool {
        matches!(self, Self::Consensus(_) | Self::Heartbeat(_) | Self::TakeOver { .. })
    }
}
