//! Follows this node's role, for the floating address and the hooks.

use std::{convert::Infallible, time::Duration};

use tokio::time::sleep;

use super::{Daemon, settings::Role, vip::Float};
use crate::{
    cluster::{Node, World},
    engine::membership::{
        DiskLevel,
        role::{Hook, Posture, Shift, Sighting, Stance},
    },
    os::clock,
};

const LOOK_EVERY: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct Duties {
    posture: Posture,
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
            self.tend_address(node, &mut duties.float, node.master_term()).await;
            let change = node.replica.read().master.clone();
            let stance = match (node.master(), &change) {
                (Some(master), _) if master == node.me && self.settings.role == Role::Voter => Stance::Master,
                (Some(_), Some(change))
                    if change.node != self.settings.node_id && node.is_ready() && !node.is_stopping() =>
                {
                    Stance::Backup
                }
                _ => Stance::Candidate,
            };
            let reason = match (stance, change) {
                (Stance::Candidate, _) | (_, None) => node.why_not_master(),
                (_, Some(change)) => change.reason,
            };
            let disk = (self.host.disk() >= DiskLevel::Critical).then_some("this node's disk is nearly full");
            let fault = duties.float.fault.as_ref().map(|(why, _)| why.as_str()).or(disk);
            let shifts = duties.posture.observe(Sighting { stance, fault, reason: &reason }, clock::now());
            self.fire(node, shifts, &mut duties.promoted_in);
            sleep(node.until_tick(LOOK_EVERY)).await;
        }
    }

    /// Before the node stops, so that it can still tell its successor.
    pub(super) async fn leave_role(&self, node: &Node, mut duties: Duties) {
        duties.float.release(node).await;
        self.fire(node, duties.posture.leave("this node is stopping"), &mut duties.promoted_in);
    }

    fn fire(&self, node: &Node, shifts: impl IntoIterator<Item = Shift>, promoted_in: &mut u64) {
        for shift in shifts {
            let master = node.master().map(|master| node.name_of(master)).unwrap_or_default();
            let term = if shift.hook == Hook::Demote { *promoted_in } else { node.term() };
            if shift.hook == Hook::Promote {
                *promoted_in = term;
            }
            self.hooks.push(shift, master, term);
        }
    }
}
