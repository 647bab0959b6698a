//! Detects a stalled disk, and a cluster that cannot commit. Nothing here waits for the log.

use std::{convert::Infallible, sync::Arc, time::Duration};

use tokio::time::sleep;
use tracing::{info, warn};

use super::{SLOW_TICK, Ticker, context::Context, shared::Shared, storage::Store, view::ClusterView};
use crate::{
    engine::{
        membership::commits::{CommitMonitor, CommitObservation, STALL_TIMEOUT},
        state::State,
    },
    model::ItemKey,
};

/// How often an idle disk gets a test write. Without it, a quiet cluster would find a hung disk only in an outage.
const DISK_TEST_INTERVAL: Duration = Duration::from_secs(10);

/// The task that writes to the disk whenever nothing else has for a while.
pub async fn test_disk(store: Store, ticker: Ticker) -> Infallible {
    loop {
        ticker.wait(DISK_TEST_INTERVAL).await;
        if store.timer().has_synced_within(DISK_TEST_INTERVAL / 2) {
            continue;
        }
        // The timer runs across retries, so a disk that fails every write counts as stalled, like one that hangs.
        let _timer = store.timer().start();
        let mut has_warned = false;
        while let Err(error) = store.run_synced(Store::probe_disk).await {
            if !has_warned {
                warn!(%error, "a test write to the disk failed");
                has_warned = true;
            }
            sleep(SLOW_TICK).await;
        }
    }
}

/// The task that feeds the [`CommitMonitor`] on every node, and logs when a stall starts and ends.
pub struct StallMonitor {
    commits: Shared<CommitMonitor>,
    was_disk_stalled: bool,
}

impl StallMonitor {
    pub fn new(commits: Shared<CommitMonitor>) -> Self {
        Self { commits, was_disk_stalled: false }
    }

    pub async fn run(mut self, context: Arc<Context>) -> Infallible {
        loop {
            context.ticker.wait(SLOW_TICK).await;
            self.tick(&context.view(), &context.replica.read());
        }
    }

    fn tick(&mut self, view: &ClusterView, state: &State) {
        if view.is_disk_stalled && !self.was_disk_stalled {
            warn!(timeout = ?STALL_TIMEOUT, "a write to this node's disk has not finished");
        } else if !view.is_disk_stalled && self.was_disk_stalled {
            info!("this node's disk finishes writes again");
        }
        self.was_disk_stalled = view.is_disk_stalled;

        if !state.is_received() {
            return;
        }
        let observation = observe(view, state);
        let contacts = view.members.all().filter_map(|peer| view.live_contact(peer.raft_id));
        let reports = contacts.filter_map(|contact| contact.heartbeat.commits.as_ref());
        let alert_exists = |alert: ItemKey| state.config.alerts.get(alert).is_some();
        let stall = self.commits.update(|commits| {
            commits.merge(reports, alert_exists);
            commits.observe(&observation, view.now, view.cluster_time());
            commits.stall().cloned()
        });
        match (&view.stall, stall) {
            (None, Some(stall)) => warn!(reason = %stall.reason, "the cluster cannot commit"),
            (Some(_), None) => info!("the cluster commits again"),
            _ => {}
        }
    }
}

/// Collects the evidence that the cluster commits, from this node's log and from the heartbeats of its peers.
fn observe(view: &ClusterView, state: &State) -> CommitObservation {
    let proof_of = |id| {
        let contact = view.live_contact(id)?;
        contact.heartbeat.commits.as_ref()?.proof(contact.last_seen)
    };
    // A leader of release 0.4.0 sends no proof, so its followers go by their own logs.
    let leader_contact = view.leader.and_then(|leader| view.live_contact(leader));
    let has_old_leader = leader_contact.is_some_and(|contact| contact.heartbeat.commits.is_none());
    let has_leader_committed = state.leader.as_ref().is_some_and(|leader| leader.term == view.raft.term);
    let is_behind_on_own_disk = has_old_leader && view.is_disk_stalled;
    CommitObservation {
        has_leader: view.leader.is_some(),
        sees_leader_log: view.is_leader() || (has_old_leader && has_leader_committed) || is_behind_on_own_disk,
        applied: view.raft.applied_index,
        has_unapplied: view.raft.last_log_index > view.raft.applied_index && !is_behind_on_own_disk,
        voters: view.voters().len(),
        write_times: view.write_times(),
        leader_proof: view.leader.and_then(proof_of),
        peer_proof: view.members.all().filter_map(|peer| proof_of(peer.raft_id)).max(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::fixtures::{A, B, run_for, state, view};

    #[tokio::test(start_paused = true)]
    async fn a_hung_disk_is_found_though_nothing_else_writes() {
        let store = Store::in_memory(A);
        let mut task = Box::pin(test_disk(store.clone(), Ticker::start()));
        run_for(DISK_TEST_INTERVAL * 3, &mut task).await;
        assert!(!store.timer().is_stalled());
        *store.simulated_disk().sync_delay.lock() = Duration::MAX;
        run_for(DISK_TEST_INTERVAL * 2 + STALL_TIMEOUT, &mut task).await;
        assert!(store.timer().is_stalled());
    }

    #[test]
    fn an_entry_that_is_never_applied_is_a_stall_until_it_is() {
        let mut view = view();
        let commits = Shared::new(CommitMonitor::new(view.now));
        let mut monitor = StallMonitor::new(commits.clone());
        let state = state([]);
        view.raft.last_log_index += 1;
        for _ in 0..STALL_TIMEOUT.as_secs() * 3 {
            view = view.after(SLOW_TICK);
            monitor.tick(&view, &state);
        }
        assert!(commits.read(|commits| commits.stall().is_some()));

        view.raft.applied_index += 1;
        monitor.tick(&view.after(SLOW_TICK), &state);
        assert!(commits.read(|commits| commits.stall().is_none()));
    }

    #[test]
    fn a_follower_of_an_old_leader_does_not_blame_the_cluster_for_its_own_disk() {
        let mut view = view().following(Some(B));
        view.raft.last_log_index += 1;
        assert!(observe(&view, &state([])).has_unapplied);
        view.is_disk_stalled = true;
        assert!(!observe(&view, &state([])).has_unapplied);
    }
}
