//! Calls between members.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{
    consensus,
    handshake::Denial,
    probe_node::{Briefing, Visit},
    status::ProbeStatus,
};
use crate::{
    engine::{
        membership::{Pulse, leadership::Mandate},
        outbox::Sent,
        state::{Applied, Command, Refusal},
        verdict::{Hearing, Report, RoundCall},
    },
    model::{Key, Location, NodeId, Notification, OperatorHealth, Roster, VoteCount},
};

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Consensus(consensus::Request),
    Heartbeat(Pulse),
    /// For the master. A peer that is not the master passes it on if `may_relay`.
    Submit {
        command: Command,
        may_relay: bool,
    },
    Reports(Vec<Report>),
    Rounds(Vec<RoundCall>),
    /// The master cannot connect to this channel; try for it.
    Deliver {
        alert: Key,
        events: Vec<Arc<Notification>>,
    },
    /// The master is about to hand over to the receiver.
    TakeOver {
        term: u64,
        mandate: Mandate,
        reason: String,
    },
    StepDown {
        to: Option<NodeId>,
    },
    Counts,
    Hearing(Key),
    DeliveryFailures,
    /// A probe node has called on the sender, with a credential for this location.
    Visit {
        location: Location,
        visit: Visit,
    },
    Probes,
    /// Only for a member that supports feature level 2.
    OperatorHealth,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Response {
    Done,
    Consensus(consensus::Response),
    /// With the roster, if the caller's is older.
    Heartbeat(Pulse, Option<Arc<Roster>>),
    Submitted(Applied),
    /// When the tenure is new to the caller, it sends all its latest results again.
    Counted {
        tenure: u64,
    },
    Delivered(Sent),
    SteppedDown(Result<NodeId, Refusal>),
    Counts(Vec<(Key, VoteCount)>),
    Hearing(Hearing),
    DeliveryFailures(Vec<(Key, String)>),
    Briefed(Result<Briefing, Refusal>),
    Probes(Vec<ProbeStatus>),
    OperatorHealth(OperatorHealth),
    /// The command reached a log, but was not seen to commit.
    Unsure,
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
    pub fn is_vital(&self) -> bool {
        matches!(self, Self::Consensus(_) | Self::Heartbeat(_) | Self::TakeOver { .. })
    }
}
