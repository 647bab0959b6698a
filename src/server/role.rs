//! Watches this node's role in the cluster, and drives the VIP and the hooks from it.

use std::{convert::Infallible, time::Duration};

use tokio::time::sleep;

use super::{
    hooks::{HookEvent, HookQueue},
    local_member::Leadership,
    settings::{NodeRole, Settings},
    vip::{VipHolder, VipHost},
};
use crate::{
    cluster::storage::DiskMonitor,
    engine::membership::{
        DiskLevel,
        role::{Hook, HookRole, RoleChange, RoleObservation, RoleTracker},
    },
    model::NodeId,
    os::clock,
};

const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// The task that polls the node's role.
pub struct RoleWatcher<H: VipHost> {
    node_id: NodeId,
    /// A witness may lead for a moment, but never has the role of master.
    is_voter: bool,
    has_hooks: bool,
    vip: Option<VipHolder<H>>,
    hooks: HookQueue,
    tracker: RoleTracker,
    /// The term of the last promotion. A demotion carries it, so that it cannot be mistaken for the next leader's.
    promoted_in: u64,
}

impl<H: VipHost> RoleWatcher<H> {
    pub fn new(settings: &Settings, vip: Option<VipHolder<H>>, hooks: HookQueue) -> Self {
        Self {
            node_id: settings.node_id.clone(),
            is_voter: settings.role == NodeRole::Voter,
            has_hooks: !settings.hooks.is_empty(),
            vip,
            hooks,
            tracker: RoleTracker::default(),
            promoted_in: 0,
        }
    }

    pub async fn run(&mut self, member: &impl Leadership, disk: &DiskMonitor) -> Infallible {
        if !self.has_hooks && self.vip.is_none() {
            return std::future::pending().await;
        }
        loop {
            if let Some(vip) = &mut self.vip {
                vip.update(member).await;
            }
            self.observe(member, disk.usage().level);
            sleep(member.until_tick(POLL_INTERVAL)).await;
        }
    }

    /// Releases the VIP, and queues the demotion hook if this node was the master.
    pub async fn stop(mut self, member: &impl Leadership) {
        if let Some(vip) = &mut self.vip {
            vip.release(member).await;
        }
        if let Some(demotion) = std::mem::take(&mut self.tracker).leave("this node is stopping") {
            self.queue_hook(member, demotion);
        }
    }

    /// Queues the hooks that the node's current role calls for.
    fn observe(&mut self, member: &impl Leadership, disk: DiskLevel) {
        let (role, reason) = self.current_role(member);
        let mut fault = self.vip.as_ref().and_then(VipHolder::fault);
        if fault.is_none() && disk >= DiskLevel::Critical {
            fault = Some("this node's disk is nearly full");
        }
        for change in self.tracker.observe(RoleObservation { role, fault, reason: &reason }, clock::now()) {
            self.queue_hook(member, change);
        }
    }

    /// The node's role, and the reason for it.
    fn current_role(&self, member: &impl Leadership) -> (HookRole, String) {
        let election = member.state().leader.clone();
        let is_follower = || {
            let other_was_elected = election.as_ref().is_some_and(|election| election.node != self.node_id);
            other_was_elected && member.is_ready() && !member.is_stopping()
        };
        let role = match member.leader() {
            Some(leader) if leader == member.raft_id() && self.is_voter => HookRole::Master,
            Some(_) if is_follower() => HookRole::Backup,
            _ => HookRole::Candidate,
        };
        match election {
            Some(election) if role != HookRole::Candidate => (role, election.reason),
            _ => (role, member.why_not_leader()),
        }
    }

    fn queue_hook(&mut self, member: &impl Leadership, change: RoleChange) {
        let term = if change.hook == Hook::Demote { self.promoted_in } else { member.term() };
        if change.hook == Hook::Promote {
            self.promoted_in = term;
        }
        self.hooks.push(HookEvent { change, leader: member.leader_name().unwrap_or_default(), term });
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;
    use crate::server::{
        fixtures::{FakeMember, settings},
        vip::RealVipHost,
    };

    fn watcher(role: NodeRole, hooks: &HookQueue) -> RoleWatcher<RealVipHost> {
        RoleWatcher::new(&Settings { role, ..settings() }, None, hooks.clone())
    }

    /// Observes for long enough that a leader is promoted.
    async fn observe_steadily(watcher: &mut RoleWatcher<RealVipHost>, member: &FakeMember) {
        watcher.observe(member, DiskLevel::Ample);
        advance(Duration::from_secs(1)).await;
        watcher.observe(member, DiskLevel::Ample);
    }

    fn queued(hooks: &HookQueue) -> Vec<(Hook, u64)> {
        hooks.events().iter().map(|event| (event.change.hook, event.term)).collect()
    }

    #[tokio::test(start_paused = true)]
    async fn a_demotion_carries_the_term_of_its_promotion() {
        let hooks = HookQueue::default();
        let mut watcher = watcher(NodeRole::Voter, &hooks);
        let mut member = FakeMember::with_peers(&["b"]);
        member.elect("a", 3);
        observe_steadily(&mut watcher, &member).await;
        member.elect("b", 4);
        observe_steadily(&mut watcher, &member).await;
        assert_eq!(queued(&hooks), [(Hook::Promote, 3), (Hook::Demote, 3), (Hook::Backup, 4)]);
        assert_eq!(hooks.events()[1].leader, "b");
    }

    #[tokio::test(start_paused = true)]
    async fn a_master_is_demoted_when_it_stops_and_a_witness_is_never_promoted() {
        let voter_hooks = vec![(Hook::Promote, 3), (Hook::Demote, 3)];
        for (role, expected) in [(NodeRole::Voter, voter_hooks), (NodeRole::Witness, Vec::new())] {
            let hooks = HookQueue::default();
            let mut watcher = watcher(role, &hooks);
            let mut member = FakeMember::new();
            member.elect("a", 3);
            observe_steadily(&mut watcher, &member).await;
            watcher.stop(&member).await;
            assert_eq!(queued(&hooks), expected);
        }
    }

    #[test]
    fn a_nearly_full_disk_is_a_fault() {
        let hooks = HookQueue::default();
        watcher(NodeRole::Voter, &hooks).observe(&FakeMember::new(), DiskLevel::Critical);
        assert_eq!(queued(&hooks), [(Hook::Fault, 1)]);
        assert_eq!(hooks.events()[0].change.reason, "this node's disk is nearly full");
    }
}
