//! Probes the checks that the cluster has assigned to this probe node.

use std::{collections::BTreeMap, convert::Infallible, sync::Arc};

use tokio::sync::watch;
use tracing::info;

use crate::{
    engine::schedule::Stagger,
    model::{Check, ItemKey},
    net,
    os::clock,
    prober::{ProbeQueues, Prober, Runner},
    protocol::probe_node::AssignedChecks,
};

/// What this node is to probe, and its place in the schedule.
#[derive(Clone)]
pub struct Assignment {
    pub checks: Option<Arc<AssignedChecks>>,
    pub stagger: Stagger,
}

impl Assignment {
    /// The assignment before any voter has responded.
    pub fn none() -> Self {
        Self { checks: None, stagger: Stagger { rank: 0, nodes: 1, leader_millis: 0, at: clock::now() } }
    }
}

/// The task that runs a [`Prober`], and keeps it in step with the assignment.
pub struct AssignedProber {
    prober: Prober,
    assignments: watch::Receiver<Assignment>,
    /// The hash of the checks that the prober has.
    checks_hash: Option<u64>,
}

impl AssignedProber {
    pub fn new(
        prepare: impl Fn(Arc<Check>) -> Runner + Send + Sync + 'static,
        queues: Arc<ProbeQueues>,
        assignments: watch::Receiver<Assignment>,
    ) -> Self {
        let stagger = assignments.borrow().stagger;
        let prober = Prober::new(Box::new(prepare), net::max_concurrent_probes(), stagger, queues, 0);
        Self { prober, assignments, checks_hash: None }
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
        let Assignment { checks, stagger } = self.assignments.borrow().clone();
        self.prober.schedule.stagger = stagger;
        let Some(assigned) = checks else { return };
        if self.checks_hash == Some(assigned.hash) {
            return;
        }
        self.checks_hash = Some(assigned.hash);

        let wanted: BTreeMap<ItemKey, _> = assigned.checks.iter().map(|(key, check)| (*key, check)).collect();
        let old_and_new: Vec<ItemKey> = self.prober.keys().chain(wanted.keys().copied()).collect();
        for key in old_and_new {
            self.prober.assign(key, wanted.get(&key).copied());
        }
        info!(count = wanted.len(), "probing the assigned checks");
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{engine::state::Entry, fixtures::check};

    #[test]
    fn a_new_assignment_replaces_the_checks() {
        let assignment = watch::Sender::new(Assignment::none());
        let never_run = |_| unreachable!("no probe is due");
        let mut task = AssignedProber::new(never_run, Arc::new(ProbeQueues::new(1)), assignment.subscribe());
        for (hash, keys) in [(1, [ItemKey(1), ItemKey(2)]), (2, [ItemKey(2), ItemKey(3)])] {
            let checks = keys.map(|key| (key, Entry::new(check("shop").into(), 1))).into();
            assignment.send_modify(|assignment| assignment.checks = Some(AssignedChecks { hash, checks }.into()));
            task.apply_assignment();
            assert_eq!(task.prober.keys().collect::<Vec<_>>(), keys);
        }
    }
}
