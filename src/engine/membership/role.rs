//! A node's role as its hooks are told of it.

use std::time::{Duration, Instant};

use crate::model::choice;

/// The winner of an election may hand over at once, and is then not worth a hook.
const PROMOTE_DELAY: Duration = Duration::from_millis(750);
/// Long enough for two elections.
const NO_LEADER_TIMEOUT: Duration = Duration::from_secs(6);
const NO_LEADER_REASON: &str = "this node finds no master";

choice! {
    /// `Candidate` is neither of the others yet, or no longer.
    pub enum Role as "role" { Candidate = "candidate", Master = "master", Backup = "backup", Fault = "fault" }
}

choice! {
    pub enum Hook as "event" { Promote = "promote", Demote = "demote", Backup = "backup", Fault = "fault" }
}

/// How things stand at one moment.
#[derive(Debug, Clone, Copy)]
pub struct RoleObservation<'a> {
    /// `Master`, `Backup` if it follows one, or else `Candidate`.
    pub role: Role,
    /// Why it should not be master.
    pub fault: Option<&'a str>,
    /// Why the master is the master, or why this node no longer is.
    pub reason: &'a str,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RoleChange {
    pub hook: Hook,
    pub old: Role,
    pub new: Role,
    pub reason: String,
}

#[derive(Debug, Default)]
pub struct RoleTracker {
    reported: Role,
    has_reported_fault: bool,
    /// What has been seen without a break, and since when.
    seen: Option<(Role, Instant)>,
}

impl RoleTracker {
    /// Promotions and demotions alternate, whatever is seen.
    pub fn observe(
        &mut self,
        RoleObservation { role: stance, fault, reason }: RoleObservation<'_>,
        now: Instant,
    ) -> Vec<RoleChange> {
        let (_, since) = *self.seen.insert(self.seen.filter(|(seen, _)| *seen == stance).unwrap_or((stance, now)));
        let is_adrift = stance == Role::Candidate && (now - since >= NO_LEADER_TIMEOUT || self.reported == Role::Fault);
        let fault = fault.or(is_adrift.then_some(NO_LEADER_REASON));
        let new = match stance {
            Role::Master if self.reported == Role::Master || now - since >= PROMOTE_DELAY => Role::Master,
            _ if fault.is_some() => Role::Fault,
            Role::Backup => Role::Backup,
            _ if self.reported == Role::Master => Role::Candidate,
            _ => self.reported,
        };
        let old = std::mem::replace(&mut self.reported, new);
        let is_new_fault = !std::mem::replace(&mut self.has_reported_fault, fault.is_some()) && fault.is_some();
        let hooks = [
            (Hook::Demote, old == Role::Master && new != old, fault.unwrap_or(reason)),
            (Hook::Promote, new == Role::Master && new != old, reason),
            (Hook::Backup, new == Role::Backup && new != old, reason),
            (Hook::Fault, is_new_fault, fault.unwrap_or(reason)),
        ];
        hooks
            .into_iter()
            .filter(|(_, fires, _)| *fires)
            .map(|(hook, _, reason)| RoleChange { hook, old, new, reason: reason.into() })
            .collect()
    }

    /// For a node that stops, or leaves its cluster.
    pub fn leave(self, reason: &str) -> Option<RoleChange> {
        (self.reported == Role::Master).then(|| RoleChange {
            hook: Hook::Demote,
            old: self.reported,
            new: Role::Candidate,
            reason: reason.into(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One letter for each half second: master, backup or candidate, in capitals with a fault.
    fn hooks(story: &str) -> String {
        let (mut posture, start) = (RoleTracker::default(), crate::os::clock::now());
        let shifts = story.chars().zip(0..).flat_map(|(letter, step)| {
            let stance =
                [Role::Master, Role::Backup, Role::Candidate]["mbc".find(letter.to_ascii_lowercase()).unwrap()];
            let sighting =
                RoleObservation { role: stance, fault: letter.is_uppercase().then_some("broken"), reason: "" };
            posture.observe(sighting, start + Duration::from_millis(500) * step)
        });
        shifts.map(|shift| shift.hook.word()).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn an_election_is_no_event_for_those_who_go_on_following() {
        assert_eq!(hooks("ccbbccccbbcmbb"), "backup");
        assert_eq!(hooks("bbccmmmmcbb"), "backup promote demote backup");
    }

    #[test]
    fn a_fault_is_told_once_and_its_end_too() {
        assert_eq!(hooks(&format!("mmm{}bb", "c".repeat(30))), "promote demote fault backup");
        assert_eq!(hooks("mmmMMCBBBb"), "promote fault demote backup");
    }
}
