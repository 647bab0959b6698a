//! Sends Raft's heartbeats and starts its elections.
//!
//! Raft's own timers remain as a fallback. Alone, they would wait up to two leases and ignore the voters' priorities.

use std::{
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use super::{SLOW_TICK, context::Context, raft::RaftSettings, view::ClusterView};
use crate::{engine::membership::commits::STALL_TIMEOUT, model::RaftId, os::clock};

/// An extra wait before a campaign. The voters got the last heartbeat at slightly different times, and all their leases
/// must have expired.
const CAMPAIGN_MARGIN: Duration = Duration::from_millis(40);

/// The task that drives Raft's timing on every node.
pub struct ElectionTimer {
    context: Arc<Context>,
    /// When this node last campaigned or led.
    last_campaign: Instant,
    last_leader: Option<RaftId>,
}

impl ElectionTimer {
    pub fn new(context: Arc<Context>) -> Self {
        Self { last_campaign: context.ticker.started, last_leader: None, context }
    }

    pub async fn run(mut self) -> Infallible {
        loop {
            let wake_at = self.tick().await;
            self.context.consensus.next_change(wake_at.saturating_duration_since(clock::now())).await;
        }
    }

    /// Sends a heartbeat or campaigns, if that is due. Returns when to run again.
    async fn tick(&mut self) -> Instant {
        let view = self.context.view();
        self.track_leader(&view);
        let Context { consensus, ticker, config, .. } = &*self.context;
        consensus.set_slowest_write_time(slowest_working_disk(&view));
        consensus.configure_timers(&view.raft);

        let heartbeat_interval = config.tuning.heartbeat_timeout * 5 / 8;
        if view.raft.is_leader {
            let wake_at = view.now + ticker.until_next(heartbeat_interval);
            self.last_campaign = view.now;
            if view.raft.has_lease {
                consensus.send_heartbeat().await;
            }
            return wake_at;
        }
        let next_tick = view.now + ticker.until_next(SLOW_TICK);
        if !can_campaign(&view) {
            return next_tick;
        }
        let campaign_at = self.quiet_since() + campaign_delay(&view, self.previous_leader(), config.tuning);
        if campaign_at > view.now {
            return next_tick.min(campaign_at);
        }
        self.last_campaign = view.now;
        consensus.campaign().await;
        next_tick.min(view.now + heartbeat_interval)
    }

    /// Restarts the cooldown of a leader that was replaced, so that leadership does not return to it at once.
    fn track_leader(&mut self, view: &ClusterView) {
        let followed = self.context.consensus.last_leader_contact().map(|(leader, _)| leader);
        let leader = if view.raft.is_leader { Some(view.raft_id) } else { followed };
        if let Some(former) = self.last_leader
            && leader != Some(former)
        {
            self.context.peer_health.update(|health| health.liveness.restart_cooldown(former, view.now));
        }
        self.last_leader = leader;
    }

    /// Since when there has been no sign of a leader or an election.
    fn quiet_since(&self) -> Instant {
        let consensus = &self.context.consensus;
        let last_vote = consensus.last_backed_candidate_at().unwrap_or(self.last_campaign);
        // An election that is in progress needs time to store its votes.
        let election_ended = last_vote.max(self.last_campaign) + consensus.disk_allowance();
        let last_contact = consensus.last_leader_contact().map(|(_, at)| at);
        [last_contact, consensus.leader_grace_until()].into_iter().flatten().fold(election_ended, Instant::max)
    }

    fn previous_leader(&self) -> Option<RaftId> {
        match self.context.consensus.last_leader_contact() {
            Some((leader, _)) => Some(leader),
            None if self.context.consensus.was_leader_at_shutdown => Some(self.context.raft_id),
            None => None,
        }
    }
}

fn can_campaign(view: &ClusterView) -> bool {
    view.voters().contains(&view.raft_id) && view.voters().len() > 1 && !view.is_disk_stalled
}

/// How long this node waits for a leader before it campaigns.
///
/// The preferred voter goes first, and the others follow far enough apart not to split the vote. The previous leader
/// goes last even if it is back already, because it may be about to fail again.
fn campaign_delay(view: &ClusterView, previous_leader: Option<RaftId>, settings: RaftSettings) -> Duration {
    let me = view.own_candidate();
    let mut ahead = view.candidates();
    if previous_leader != Some(view.raft_id) {
        ahead.retain(|rival| previous_leader != Some(rival.raft_id) && me.yields_to(rival));
    }
    settings.lease() + CAMPAIGN_MARGIN + settings.heartbeat_timeout * 3 / 4 * ahead.len() as u32
}

/// The longest write time among the live voters. A stalled disk is left out, since nobody waits for it.
fn slowest_working_disk(view: &ClusterView) -> Duration {
    let times = view.write_times().into_iter().map(|(_, time)| time);
    times.filter(|time| *time < STALL_TIMEOUT).max().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::fixtures::{A, B, C, view};

    const SETTINGS: RaftSettings = RaftSettings { heartbeat_timeout: Duration::from_millis(400), snapshot_every: 100 };

    #[test]
    fn voters_campaign_in_order_of_priority_and_the_previous_leader_last() {
        let millis = |view: &ClusterView, previous| campaign_delay(view, previous, SETTINGS).as_millis();
        let preferred = view().following(None);
        assert_eq!(millis(&preferred, Some(C)), 1440);
        assert_eq!(millis(&preferred, Some(A)), 2040);

        let outranked = preferred.with_heartbeat(B, |heartbeat| heartbeat.priority = 1);
        assert_eq!(millis(&outranked, Some(C)), 1740);
        assert_eq!(millis(&outranked, Some(B)), 1440);
    }

    #[test]
    fn a_stalled_disk_neither_campaigns_nor_is_waited_for() {
        assert!(can_campaign(&view()));
        assert!(!can_campaign(&ClusterView { is_disk_stalled: true, ..view() }));
        let view = view()
            .with_heartbeat(B, |heartbeat| heartbeat.write_ms = 700)
            .with_heartbeat(C, |heartbeat| heartbeat.write_ms = STALL_TIMEOUT.as_millis() as u64);
        assert_eq!(slowest_working_disk(&view), Duration::from_millis(700));
    }
}
