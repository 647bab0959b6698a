//! Keeps this node's place in the cluster on disk, and notices when the node must stop.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use super::{
    TICK,
    context::Context,
    leader::transfer,
    shared::Shared,
    storage::{CLUSTER_BINDING, ClusterBinding, Store},
    view::ClusterView,
};
use crate::protocol::{handshake::Denial, peer::CallError};

/// Why a node stopped running.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum ExitReason {
    /// It was removed from the cluster, and its store says so.
    Retired(String),
    /// Another node has recovered the cluster without it, and its store says so.
    Superseded(String),
    /// It cannot go on, but a restart from its store fixes that.
    Stuck(String),
    /// Raft or a task has failed.
    Failed(String),
}

/// The stored [`ClusterBinding`], with a copy in memory.
pub struct MembershipStore {
    store: Store,
    binding: Shared<ClusterBinding>,
    /// Held from reading the binding to having written it, so that no update undoes another.
    writing: tokio::sync::Mutex<()>,
    is_ready: AtomicBool,
}

impl MembershipStore {
    pub fn new(store: Store, binding: Shared<ClusterBinding>) -> Self {
        Self { store, binding, writing: tokio::sync::Mutex::default(), is_ready: AtomicBool::new(false) }
    }

    /// Whether this node has been a voter with the whole log at any time since it started.
    pub fn is_ready(&self) -> bool {
        self.is_ready.load(Ordering::Relaxed)
    }

    /// Changes the binding on disk, and then in memory. If the write fails, the old value stays, so callers retry.
    pub async fn update(&self, change: impl FnOnce(&mut ClusterBinding)) {
        let _writing = self.writing.lock().await;
        let old = self.binding.read(ClusterBinding::clone);
        let mut new = old.clone();
        change(&mut new);
        if new == old {
            return;
        }
        let copy = new.clone();
        if self.store.run_synced(move |store| store.write(|tables| tables.set(CLUSTER_BINDING, &copy))).await.is_ok() {
            self.binding.update(|binding| *binding = new);
        }
    }

    /// Stores each new member list, and returns when the node must stop.
    pub async fn run(self: Arc<Self>, context: Arc<Context>) -> ExitReason {
        loop {
            if let Some(failure) = context.consensus.failure() {
                return ExitReason::Failed(format!("the replicated log stopped: {failure}"));
            }
            if transfer::is_stuck(&context) {
                return ExitReason::Stuck("no other node took over".into());
            }
            if let Some(removal) = self.persist(context.view()).await {
                return removal;
            }
            if !self.is_ready() && is_caught_up_voter(&context.view()) {
                self.is_ready.store(true, Ordering::Relaxed);
            }
            context.ticker.wait(if self.is_ready() { TICK * 2 } else { TICK }).await;
        }
    }

    /// Stores the member list of `view`. If this node is no longer a member, stores that too and returns why.
    async fn persist(&self, view: ClusterView) -> Option<ExitReason> {
        let removal = removal(&view, self.binding.read(|binding| binding.admitted));
        let retired = match &removal {
            Some(ExitReason::Retired(reason) | ExitReason::Superseded(reason)) => Some(reason.clone()),
            _ => None,
        };
        self.update(|binding| {
            binding.admitted |= view.members.is_member(view.raft_id);
            binding.members = view.members;
            binding.retired = retired;
        })
        .await;
        removal
    }
}

fn is_caught_up_voter(view: &ClusterView) -> bool {
    view.raft.is_caught_up && view.voters().contains(&view.raft_id) && view.leader.is_some()
}

/// Why this node is no longer a member, if so. One that was never admitted is waiting for approval, and not removed.
fn removal(view: &ClusterView, was_admitted: bool) -> Option<ExitReason> {
    let removed = || Some(ExitReason::Retired("it was removed from the cluster".into()));
    for (peer, failure) in &view.peers.failures {
        match failure {
            CallError::Denied(Denial::Superseded) => {
                let reason = format!("{} has recovered the cluster without it", view.name_of(*peer));
                return Some(ExitReason::Superseded(reason));
            }
            CallError::Denied(Denial::NotMember { members_version })
                if was_admitted && *members_version > view.members.version =>
            {
                return removed();
            }
            _ => {}
        }
    }
    if was_admitted && view.members.get(view.raft_id).is_none() { removed() } else { None }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        cluster::fixtures::{A, B, view},
        model::ClusterId,
    };

    fn rejected(members_version: u64) -> ClusterView {
        view().with_failure(B, Denial::NotMember { members_version }.into())
    }

    #[test]
    fn only_a_peer_with_a_newer_member_list_can_report_a_removal() {
        assert!(matches!(removal(&rejected(2), true), Some(ExitReason::Retired(_))));
        assert_eq!(removal(&rejected(1), true), None);
        assert_eq!(removal(&rejected(2), false), None);
    }

    #[tokio::test]
    async fn a_removal_is_stored_before_it_is_returned() {
        let store = Store::in_memory(A);
        let binding = ClusterBinding::new(ClusterId(1), view().members, A, "a.test:9901".parse().unwrap());
        let membership = MembershipStore::new(store.clone(), Shared::new(binding));
        assert_eq!(membership.persist(view()).await, None);

        let exit = membership.persist(view().with_failure(B, Denial::Superseded.into())).await;
        let reason = "b has recovered the cluster without it".to_owned();
        assert_eq!(exit, Some(ExitReason::Superseded(reason.clone())));
        assert_eq!(store.read(|tables| tables.get(CLUSTER_BINDING)).unwrap().unwrap().retired, Some(reason));
    }
}
