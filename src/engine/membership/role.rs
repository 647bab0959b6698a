//! Tracks a node's role, and decides which hooks to run when it changes.

use std::time::{Duration, Instant};

use crate::model::choice;

/// How long a node must lead before its promote hook runs, since the winner of an election may hand over at once.
const PROMOTE_DELAY: Duration = Duration::from_millis(750);
/// How long a node may be without a leader before that is a fault. It is enough for two elections.
const NO_LEADER_TIMEOUT: Duration = Duration::from_secs(6);
const NO_LEADER_REASON: &str = "this node finds no master";

choice! {
    /// A node's role, as hooks see it. `Candidate` means that it neither leads nor follows a leader.
    pub enum HookRole as "role" { Candidate = "candidate", Master = "master", Backup = "backup", Fault = "fault" }
}

choice! {
    /// An event for which a hook can be configured.
    pub enum Hook as "event" { Promote = "promote", Demote = "demote", Backup = "backup", Fault = "fault" }
}

/// A node's situation at one moment.
#[derive(Debug, Clone, Copy)]
pub struct RoleObservation<'a> {
    /// `Master` if it leads, `Backup` if it follows a leader, and otherwise `Candidate`.
    pub role: HookRole,
    /// Why it should not be the leader.
    pub fault: Option<&'a str>,
    /// Why the current leader became the leader, or why this node no longer is.
    pub reason: &'a str,
}

/// A hook to run, and its arguments.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RoleChange {
    pub hook: Hook,
    pub old: HookRole,
    pub new: HookRole,
    pub reason: String,
}

/// Turns observations into hook events, ignoring the brief changes that an election causes.
#[derive(Debug, Default)]
pub struct RoleTracker {
    /// The role that was last reported to hooks.
    reported: HookRole,
    has_reported_fault: bool,
    /// The role that was last observed, and since when without a break.
    seen: Option<(HookRole, Instant)>,
}

impl RoleTracker {
    /// Returns the hooks to run, in order. Promotions and demotions alternate, whatever is observed.
    pub fn observe(&mut self, observation: RoleObservation<'_>, now: Instant) -> Vec<RoleChange> {
        let RoleObservation { role, fault, reason } = observation;
        let since = match self.seen {
            Some((seen, since)) if seen == role => since,
            _ => now,
        };
        self.seen = Some((role, since));

        let old = self.reported;
        let finds_no_leader =
            role == HookRole::Candidate && (now - since >= NO_LEADER_TIMEOUT || old == HookRole::Fault);
        let fault = match fault {
            None if finds_no_leader => Some(NO_LEADER_REASON),
            fault => fault,
        };
        let new = match role {
            HookRole::Master if old == HookRole::Master || now - since >= PROMOTE_DELAY => HookRole::Master,
            _ if fault.is_some() => HookRole::Fault,
            HookRole::Backup => HookRole::Backup,
            _ if old == HookRole::Master => HookRole::Candidate,
            _ => old,
        };

        let mut changes = Vec::new();
        let mut run = |hook, reason: &str| changes.push(RoleChange { hook, old, new, reason: reason.into() });
        if new != old {
            if old == HookRole::Master {
                run(Hook::Demote, fault.unwrap_or(reason));
            }
            match new {
                HookRole::Master => run(Hook::Promote, reason),
                HookRole::Backup => run(Hook::Backup, reason),
                HookRole::Candidate | HookRole::Fault => {}
            }
        }
        if let Some(fault) = fault
            && !self.has_reported_fault
        {
            run(Hook::Fault, fault);
        }
        self.reported = new;
        self.has_reported_fault = fault.is_some();
        changes
    }

    /// The final demotion of a leader that stops, or leaves its cluster.
    pub fn leave(self, reason: &str) -> Option<RoleChange> {
        if self.reported != HookRole::Master {
            return None;
        }
        Some(RoleChange { hook: Hook::Demote, old: HookRole::Master, new: HookRole::Candidate, reason: reason.into() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The hooks that run. `roles` has a letter for each half second: master, backup or candidate, in upper case if
    /// the node has a fault.
    fn hooks(roles: &str) -> String {
        let mut tracker = RoleTracker::default();
        let start = Instant::now();
        let changes = roles.chars().zip(0..).flat_map(|(letter, step)| {
            let role = match letter.to_ascii_lowercase() {
                'm' => HookRole::Master,
                'b' => HookRole::Backup,
                _ => HookRole::Candidate,
            };
            let observation = RoleObservation { role, fault: letter.is_uppercase().then_some("broken"), reason: "" };
            tracker.observe(observation, start + Duration::from_millis(500) * step)
        });
        changes.map(|change| change.hook.word()).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn an_election_runs_no_hook_on_a_node_that_keeps_following() {
        assert_eq!(hooks("ccbbccccbbcmbb"), "backup");
        assert_eq!(hooks("bbccmmmmcbb"), "backup promote demote backup");
    }

    #[test]
    fn a_fault_and_its_end_each_run_one_hook() {
        assert_eq!(hooks(&format!("mmm{}bb", "c".repeat(30))), "promote demote fault backup");
        assert_eq!(hooks("mmmMMCBBBb"), "promote fault demote backup");
    }
}
