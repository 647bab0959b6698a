//! Every node's chores: prompt heartbeats and elections, and keeping its place in the cluster on disk.

use std::{
    convert::Infallible,
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use tokio::time::sleep;

use super::{
    ExitReason, Node, SLOW_TICK, TICK,
    storage::{CLUSTER_BINDING, ClusterBinding},
};
use crate::{
    engine::membership::{commits::STALL_TIMEOUT, leadership::Candidate},
    model::{Address, RaftId},
    os::clock,
    protocol::{handshake::Denial, peer::CallError},
};

/// The voters heard the last heartbeat at about the same time, and all their leases must have run out.
const CAMPAIGN_MARGIN: Duration = Duration::from_millis(40);

impl Node {
    /// Raft's own timers are a safety net. Alone they would wait up to two leases, and elect anyone.
    pub(super) async fn keep_raft_moving(self: Arc<Self>) -> Infallible {
        let beat = self.config.tuning.heartbeat_timeout * 5 / 8;
        let (mut last_campaign, mut followed) = (self.started, None);
        loop {
            let (view, now) = (self.consensus.status(), clock::now());
            let leader = if view.is_leader {
                Some(self.raft_id)
            } else {
                self.consensus.last_leader_contact().map(|(leader, _)| leader)
            };
            if let Some(former) = std::mem::replace(&mut followed, leader).filter(|former| Some(*former) != leader) {
                self.neighbours.lock().liveness.restart_cooldown(former, now);
            }
            let mut wake = now + self.until_tick(if view.is_leader { beat } else { SLOW_TICK });
            self.consensus.set_slowest_write_time(self.slowest_working_disk());
            self.consensus.configure_timers(&view);
            if view.is_leader {
                last_campaign = now;
                if view.has_lease {
                    self.consensus.send_heartbeat().await;
                }
            } else if view.membership.voters.contains(&self.raft_id)
                && view.membership.voters.len() > 1
                && !self.is_disk_stalled()
            {
                match self.turn_to_campaign(last_campaign) {
                    turn if turn > now => wake = wake.min(turn),
                    _ => {
                        last_campaign = now;
                        wake = wake.min(now + beat);
                        self.consensus.campaign().await;
                    }
                }
            }
            self.consensus.next_change(wake.saturating_duration_since(clock::now())).await;
        }
    }

    /// The preferred voter goes first, and the others follow far enough apart not to split the vote.
    fn turn_to_campaign(&self, last_campaign: Instant) -> Instant {
        let (leader, heard) = self.consensus.last_leader_contact().unzip();
        // An election that is under way gets the time to store its votes. The first one starts as soon as ever.
        let last_election =
            self.consensus.last_backed_candidate_at().map_or(last_campaign, |backed| backed.max(last_campaign));
        let quiet_since = [heard, self.consensus.leader_grace_until()]
            .into_iter()
            .flatten()
            .fold(last_election + self.consensus.disk_allowance(), Instant::max);
        // The master that fell silent goes last, even if it is back already: it may be about to die again.
        let (me, was_master) = (self.as_candidate(), leader.is_none() && self.consensus.was_leader_at_shutdown);
        let is_ahead = |rival: &&Candidate| was_master || Some(rival.raft_id) != leader && me.yields_to(rival);
        let ahead = self.candidates().iter().filter(is_ahead).count() as u32;
        quiet_since
            + self.config.tuning.lease()
            + CAMPAIGN_MARGIN
            + self.config.tuning.heartbeat_timeout * 3 / 4 * ahead
    }

    /// Nobody waits for a disk that has stalled.
    fn slowest_working_disk(&self) -> Duration {
        let times = self.write_times().into_iter().map(|(_, time)| time);
        times.filter(|time| *time < STALL_TIMEOUT).max().unwrap_or_default()
    }

    pub(super) async fn keep_house(self: Arc<Self>) -> ExitReason {
        loop {
            if let Some(failure) = self.consensus.failure() {
                return ExitReason::Failed(format!("the replicated log stopped: {failure}"));
            }
            if self.is_stuck_in_handover() {
                return ExitReason::Stuck("no other node took over".into());
            }
            let (roster, retired) = (self.members(), self.reason_to_retire());
            let saved = self.update_affiliation(|affiliation| {
                affiliation.admitted |= roster.is_member(self.raft_id);
                (affiliation.members, affiliation.retired) = (roster, retired.as_ref().map(|(why, _)| why.clone()));
            });
            saved.await;
            if let Some((why, ending)) = retired {
                return ending(why);
            }
            let view = self.consensus.status();
            if view.is_caught_up && view.membership.voters.contains(&self.raft_id) && self.leader().is_some() {
                self.is_ready.store(true, Ordering::Relaxed);
            }
            sleep(self.until_tick(if self.is_ready() { TICK * 2 } else { TICK })).await;
        }
    }

    /// Whether it has been a voter with the whole log at any time since it started.
    pub fn is_ready(&self) -> bool {
        self.is_ready.load(Ordering::Relaxed)
    }

    /// The configured address that the cluster was last told of.
    pub fn announced_address(&self) -> Address {
        self.affiliation.lock().advertise.clone()
    }

    pub async fn set_announced_address(&self, address: Address) {
        self.update_affiliation(|affiliation| affiliation.advertise = address).await;
    }

    /// A write that fails leaves the old value, so the next round of chores tries again.
    async fn update_affiliation(&self, change: impl FnOnce(&mut ClusterBinding)) {
        let _one_at_a_time = self.storing_affiliation.lock().await;
        let mut wanted = self.affiliation.lock().clone();
        change(&mut wanted);
        if wanted == *self.affiliation.lock() {
            return;
        }
        let copy = wanted.clone();
        if self.store.run_synced(move |store| store.write(|tables| tables.set(CLUSTER_BINDING, &copy))).await.is_ok() {
            *self.affiliation.lock() = wanted;
        }
    }

    fn reason_to_retire(&self) -> Option<Dismissal> {
        let removed = || -> Dismissal { ("it was removed from the cluster".into(), ExitReason::Retired) };
        let (roster, admitted) = (self.members(), self.affiliation.lock().admitted);
        let dismissal = |(by, failure): (&RaftId, &CallError)| -> Option<Dismissal> {
            match failure {
                CallError::Denied(Denial::Superseded) => Some((
                    format!("{} has recovered the cluster without it", self.name_of(*by)),
                    ExitReason::Superseded,
                )),
                CallError::Denied(Denial::NotMember { members_version: roster_version }) => {
                    (admitted && *roster_version > roster.version).then(removed)
                }
                _ => None,
            }
        };
        let dismissed = self.neighbours.lock().failures.iter().find_map(dismissal);
        dismissed.or_else(|| (admitted && roster.get(self.raft_id).is_none()).then(removed))
    }
}

/// Why, and of which kind.
type Dismissal = (String, fn(String) -> ExitReason);
