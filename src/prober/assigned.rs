//! Probes the checks that the cluster has assigned to a probe node.

use std::{collections::BTreeSet, convert::Infallible, net::SocketAddr, sync::Arc};

use tokio::sync::watch;
use tracing::info;

use super::{ProbeQueues, Prober, Runner};
use crate::{
    engine::{
        schedule::Stagger,
        sharing::{Share, ShareRequest},
        state::Entry,
    },
    model::{Address, Check, ItemKey},
    os::clock,
    protocol::probe_node::{AssignedChecks, SyncResponse},
};

/// What this node is to probe, and its place in the schedule.
#[derive(Clone)]
pub struct Assignment {
    /// The checks that are not shared.
    pub checks: Option<Arc<AssignedChecks>>,
    pub share: Arc<Share>,
    resolvers: Arc<[SocketAddr]>,
    pub stagger: Stagger,
}

impl Assignment {
    /// The assignment before any voter has responded.
    pub fn none() -> Self {
        let stagger = Stagger { rank: 0, nodes: 1, leader_millis: 0, at: clock::now() };
        Self { checks: None, share: Arc::default(), resolvers: Arc::default(), stagger }
    }

    pub fn get(&self, key: ItemKey) -> Option<&Entry<Check>> {
        self.unshared(key).or_else(|| Some(&self.share.get(key)?.entry))
    }

    fn unshared(&self, key: ItemKey) -> Option<&Entry<Check>> {
        let checks = &self.checks.as_ref()?.checks;
        Some(&checks[checks.binary_search_by_key(&key, |(key, _)| *key).ok()?].1)
    }

    /// What the next call says about sharing.
    pub fn share_request(&self, zone: Option<String>, queues: &ProbeQueues) -> ShareRequest {
        ShareRequest {
            zone,
            is_on_schedule: queues.is_on_schedule(clock::now()),
            fails_canaries: queues.fails_all_canaries(),
            stamps: self.share.stamps_to_send(),
        }
    }

    /// Takes in the leader's response, and then passes its requests on to the prober.
    pub fn apply(sender: &watch::Sender<Self>, response: SyncResponse, queues: &ProbeQueues) {
        let SyncResponse { assigned, rounds, rank, nodes, leader_millis, share, .. } = response;
        let update = share.unwrap_or_default();
        sender.send_modify(|assignment| {
            assignment.stagger = Stagger { rank, nodes, leader_millis, at: clock::now() };
            // The voter leaves the checks out if this node has them already.
            if assigned.is_some() {
                assignment.checks = assigned;
            }
            if assignment.share.is_changed_by(&update) {
                Arc::make_mut(&mut assignment.share).apply(&update);
            }
            assignment.resolvers = update.resolvers.iter().flat_map(|text| Address::parse_resolver(text)).collect();
        });
        queues.watch(update.watched);
        queues.request_rounds(rounds);
    }
}

/// The task that runs a [`Prober`], and keeps it in step with the assignment.
pub struct AssignedProber {
    prober: Prober,
    assignments: watch::Receiver<Assignment>,
    /// The assignment that the prober has.
    applied: Assignment,
}

impl AssignedProber {
    pub fn new(
        prepare: impl Fn(Arc<Check>) -> Runner + Send + Sync + 'static,
        max_probes: usize,
        queues: Arc<ProbeQueues>,
        assignments: watch::Receiver<Assignment>,
    ) -> Self {
        let stagger = assignments.borrow().stagger;
        let mut prober = Prober::new(Box::new(prepare), max_probes, stagger, queues, 0);
        let latest = assignments.clone();
        prober.find_shared = Box::new(move |key| Some(latest.borrow().share.get(key)?.entry.clone()));
        Self { prober, assignments, applied: Assignment::none() }
    }

    pub async fn run(mut self) -> Infallible {
        loop {
            tokio::select! {
                // A new assignment goes first, because a confirmation round for a new check may have come with it.
                biased;
                Ok(()) = self.assignments.changed() => self.apply_assignment(),
                () = self.prober.step() => {}
            }
        }
    }

    fn apply_assignment(&mut self) {
        let new = self.assignments.borrow().clone();
        let old = std::mem::replace(&mut self.applied, new.clone());
        self.prober.schedule.stagger = new.stagger;
        self.prober.resolvers = new.resolvers.clone();

        let mut changed = BTreeSet::new();
        if !Arc::ptr_eq(&old.share, &new.share) {
            changed.extend(old.share.differences(&new.share));
        }
        if let Some(assigned) = &new.checks
            && old.checks.as_ref().is_none_or(|old| old.hash != assigned.hash)
        {
            changed.extend(old.checks.iter().chain([assigned]).flat_map(|list| &list.checks).map(|(key, _)| *key));
            // This list has no shared checks, so a count of zero would make a busy worker look idle.
            if !assigned.checks.is_empty() {
                info!(count = assigned.checks.len(), "probing the assigned checks");
            }
        }
        for key in changed {
            match (new.unshared(key), new.share.get(key)) {
                (None, Some(shared)) => self.prober.assign_shared(shared),
                (unshared, _) => self.prober.assign(key, unshared),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::check;

    #[test]
    fn a_new_assignment_replaces_the_checks() {
        let assignment = watch::Sender::new(Assignment::none());
        let never_run = |_| unreachable!("no probe is due");
        let mut task = AssignedProber::new(never_run, 1, Arc::new(ProbeQueues::new(1)), assignment.subscribe());
        for (hash, keys) in [(1, [ItemKey(1), ItemKey(2)]), (2, [ItemKey(2), ItemKey(3)])] {
            let checks = keys.map(|key| (key, Entry::new(check("shop").into(), 1))).into();
            assignment.send_modify(|assignment| assignment.checks = Some(AssignedChecks { hash, checks }.into()));
            task.apply_assignment();
            assert_eq!(task.prober.keys().collect::<Vec<_>>(), keys);
        }
    }
}
