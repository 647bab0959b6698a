//! One member of a cluster: the tasks that feed the decisions in `engine`, and carry out their results.
//!
//! A [`Node`] reaches the outside only through [`Environment`], the peer network and the store, so the simulation runs
//! this same code. Each task owns its state. It reads the cluster from a [`ClusterView`], which is a snapshot.
//!
//! | Task | Runs on | Job |
//! |---|---|---|
//! | `heartbeat` | every node | Tells the peers that this node is live, and learns which of them are |
//! | `election_timer` | every node | Sends Raft's heartbeats, and starts elections in order of priority |
//! | `membership_store` | every node | Stores the member list, and stops the node when it is removed |
//! | `local_probes`, `result_reporter` | every node | Run the probes that are due, and send the results to the leader |
//! | `stalls`, `delivery::direct` | every node | Detect that nothing can be committed, and notify without the log |
//! | `delivery` | every node | Sends the outbox while this node leads, and commits the results |
//! | `raft::erase` | every node | Erases replaced credentials from the store |
//! | `leader::term` | every node | Runs the tasks below for each term that this node leads |
//! | `leader::verdicts` | the leader | Requests confirmation rounds, and commits verdicts |
//! | `leader::timers` | the leader | Commits what time makes due: delays, reminders and silences |
//! | `leader::self_monitoring`, `leader::deadman` | the leader | Report qu's own problems |
//! | `leader::reconfigure`, `leader::auto_finalize` | the leader | Change Raft's membership, and the feature level |
//! | `leader::transfer` | the leader | Hands over to a preferred voter |
//!
//! Locks are taken in one order: the leader's evaluation, then the replica, then any other. No lock is taken while one
//! of those others is held, except within `ProbeQueues`, which states its own order.

mod common_causes;
mod context;
mod delivery;
mod election_timer;
mod environment;
mod feature_level;
#[cfg(test)]
pub mod fixtures;
mod heartbeat;
pub mod identity;
mod incidents;
mod leader;
mod local_probes;
mod membership_store;
mod node;
mod node_config;
mod peer_health;
mod peer_requests;
mod push;
mod queries;
pub mod raft;
mod result_reporter;
mod shared;
#[cfg(test)]
mod simulation;
mod staleness;
mod stalls;
pub mod storage;
mod ticker;
pub mod transport;
mod view;
mod writes;

pub use self::{
    environment::Environment,
    membership_store::ExitReason,
    node::{Node, NodeTasks},
    node_config::NodeConfig,
    queries::CheckListing,
    ticker::{SLOW_TICK, TICK, Ticker},
    view::ClusterView,
};

/// How many checks a listing reads under one lock, so that heartbeats and the log get their turn in between.
const CHECKS_PER_READ: usize = 2000;
