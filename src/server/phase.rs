//! Where the node is in its lifecycle, as published to the parts that answer requests.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::watch,
    time::{Instant, timeout, timeout_at},
};
use tracing::info;

use crate::{
    cluster::Node,
    engine::state::{Refusal, State},
    model::{RaftId, Secret},
};

/// How long a request that needs a cluster waits for a node that is still creating or joining one.
const MEMBERSHIP_TIMEOUT: Duration = Duration::from_secs(8);

/// A stage in the node's lifecycle.
#[derive(Clone, Default)]
pub enum Phase {
    /// Opening its store, or between two other phases.
    #[default]
    Starting,
    /// In no cluster yet.
    Bootstrapping(BootstrapProgress),
    Member(Arc<Node>),
    /// No longer a member, for this reason. It waits to be added again.
    Retired(String),
}

/// What a node that is in no cluster yet shows to its peers and to users.
#[derive(Clone)]
pub struct BootstrapProgress {
    pub raft_id: RaftId,
    /// The cluster secret with which it authenticates peers.
    pub secret: Option<Secret>,
    /// Whether it may help to create a new cluster. False once it knows that its cluster exists.
    pub may_bootstrap: bool,
    pub waiting_for: String,
}

impl Phase {
    /// The running member, or why there is none.
    pub fn member(&self) -> Result<Arc<Node>, String> {
        match self {
            Self::Member(node) => Ok(node.clone()),
            Self::Starting => Err("this node is starting".into()),
            Self::Bootstrapping(progress) => Err(format!("this node is in no cluster yet: {}", progress.waiting_for)),
            Self::Retired(reason) => {
                Err(format!("this node is idle, because {reason}; delete its data, or add it to the cluster again"))
            }
        }
    }
}

/// A shared handle to the current [`Phase`].
#[derive(Clone, Default)]
pub struct CurrentPhase(watch::Sender<Phase>);

impl CurrentPhase {
    pub fn get(&self) -> Phase {
        self.0.borrow().clone()
    }

    pub fn set(&self, phase: Phase) {
        self.0.send_replace(phase);
    }

    /// Sets [`Phase::Bootstrapping`], and logs it when the node starts to wait for something else.
    pub fn set_bootstrapping(&self, progress: BootstrapProgress) {
        let waiting_for = progress.waiting_for.clone();
        if let Phase::Bootstrapping(previous) = self.0.send_replace(Phase::Bootstrapping(progress))
            && previous.waiting_for != waiting_for
        {
            info!(reason = %waiting_for, "not in a cluster yet");
        }
    }

    /// The running member, or why there is none.
    pub fn member(&self) -> Result<Arc<Node>, String> {
        self.0.borrow().member()
    }

    /// The running member, if it has received the cluster's state. Until then it would answer that nothing exists.
    pub fn member_with_state(&self) -> Result<Arc<Node>, Refusal> {
        let node = self.member().map_err(Refusal::unavailable)?;
        if !node.replica.read().is_received() {
            return Err(Refusal::unavailable("this node has not received the cluster's state yet; see `qu status`"));
        }
        Ok(node)
    }

    /// The running member, after a short wait if the node is still starting or bootstrapping.
    pub async fn wait_for_member(&self) -> Result<Arc<Node>, Refusal> {
        let mut phases = self.0.subscribe();
        let is_settled = |phase: &Phase| matches!(phase, Phase::Member(_) | Phase::Retired(_));
        let _ = timeout(MEMBERSHIP_TIMEOUT, phases.wait_for(is_settled)).await;
        self.member().map_err(Refusal::unavailable)
    }

    /// Like [`Self::member_with_state`], after a short wait for the member and its state.
    pub async fn wait_for_state(&self) -> Result<Arc<Node>, Refusal> {
        let deadline = Instant::now() + MEMBERSHIP_TIMEOUT;
        let node = self.wait_for_member().await?;
        let _ = timeout_at(deadline, node.replica.wait_until(State::is_received)).await;
        self.member_with_state()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::os::clock;

    #[tokio::test(start_paused = true)]
    async fn a_request_waits_for_a_starting_node_but_not_for_a_retired_one() {
        let phase = CurrentPhase::default();
        let started = clock::now();
        assert_eq!(phase.wait_for_member().await.err().unwrap().message, "this node is starting");
        assert_eq!(clock::now() - started, MEMBERSHIP_TIMEOUT);

        phase.set(Phase::Retired("it was removed".into()));
        assert!(phase.wait_for_member().await.err().unwrap().message.contains("because it was removed"));
        assert_eq!(clock::now() - started, MEMBERSHIP_TIMEOUT);
    }
}
