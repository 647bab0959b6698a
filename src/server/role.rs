//! Follows this node's role, for the floating address and the hooks.

use std::{convert::Infallible, time::Duration};

use tokio::time::sleep;

use super::{Daemon, settings::NodeRole, vip::Float};
use crate::{
    cluster::{Environment, Node},
    engine::membership::{
        DiskLevel,
        role::{Hook, Role, RoleChange, RoleObservation, RoleTracker},
    },
    os::clock,
};

const POLL_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct Duties {
    posture: RoleTracker,
    float: Float,
    /// A demotion names the term that it ends, so that it cannot be taken for its successor's word.
    promoted_in: u64,
}

impl Daemon {
    pub(super) async fn follow_role(&self, node: &Node, duties: &mut Duties) -> Infallible {
        if self.settings.hooks.is_empty() && self.settings.vip.0.is_empty() {
            return std::future::pending().await;
        }
        loop {
            self.tend_address(node, &mut duties.float, node.leader_term()).await;
            let change = node.replica.read().leader.clone();
            let stance = match (node.leader(), &change) {
                (Some(master), _) if master == node.raft_id && self.settings.role == NodeRole::Voter => Role::Master,
                (Some(_), Some(change))
                    if change.node != self.settings.node_id && node.is_ready() && !node.is_stopping() =>
                {
                    Role::Backup
                }
                _ => Role::Candidate,
            };
            let reason = match (stance, change) {
                (Role::Candidate, _) | (_, None) => node.why_not_leader(),
                (_, Some(change)) => change.reason,
            };
            let disk = (self.host.disk_level() >= DiskLevel::Critical).then_some("this node's disk is nearly full");
            let fault = duties.float.fault.as_ref().map(|(why, _)| why.as_str()).or(disk);
            let shifts = duties.posture.observe(RoleObservation { role: stance, fault, reason: &reason }, clock::now());
            self.fire(node, shifts, &mut duties.promoted_in);
            sleep(node.until_tick(POLL_INTERVAL)).await;
        }
    }

    /// Before the node stops, so that it can still tell its successor.
    pub(super) async fn leave_role(&self, node: &Node, mut duties: Duties) {
        duties.float.release(node).await;
        self.fire(node, duties.posture.leave("this node is stopping"), &mut duties.promoted_in);
    }

    fn fire(&self, node: &Node, shifts: impl IntoIterator<Item = RoleChange>, promoted_in: &mut u64) {
        for shift in shifts {
            let master = node.leader().map(|master| node.name_of(master)).unwrap_or_default();
            let term = if shift.hook == Hook::Demote { *promoted_in } else { node.term() };
            if shift.hook == Hook::Promote {
                *promoted_in = term;
            }
            self.hooks.push(shift, master, term);
        }
    }
}
