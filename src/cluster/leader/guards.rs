//! The changes that the leader refuses because of the members' health, which `apply` cannot know.

use std::collections::BTreeSet;

use crate::engine::state::{Change, Config, Mutation};
use crate::{
    cluster::view::ClusterView,
    engine::{
        membership::{DiskLevel, reconfigure::has_quorum},
        state::Refusal,
    },
    model::{FeatureLevel, NodeId, Peer, RaftId, majority_of, text::comma_list},
    protocol::peer::CallError,
};

/// Refuses a write if the leader's disk is nearly full, or if too few voters with space remain for a majority.
pub fn check_disks(view: &ClusterView) -> Result<(), Refusal> {
    let disk_of = |id: RaftId| view.live_heartbeat(id).map(|heartbeat| heartbeat.disk);
    let has_space = |id: RaftId| disk_of(id).is_some_and(|disk| disk < DiskLevel::Critical);
    let nearly_full: Vec<RaftId> =
        view.voters().iter().copied().filter(|id| disk_of(*id) >= Some(DiskLevel::Critical)).collect();
    if nearly_full.is_empty() || (has_space(view.raft_id) && has_quorum(view.voters().iter().copied(), has_space)) {
        return Ok(());
    }
    let names = comma_list(nearly_full.iter().map(|id| view.name_of(*id)));
    Err(Refusal::unavailable(format!(
        "the disk of {names} is nearly full, and the rest is reserved for alerts; free some space"
    )))
}

/// Refuses a joiner that would replace a member which may still be running.
pub fn check_replacement(view: &ClusterView, joiner: &Peer) -> Result<(), Refusal> {
    let may_be_running = |member: &&Peer| view.is_live(member.raft_id) || !view.is_liveness_known();
    match view.members.displaced_by(joiner).find(may_be_running) {
        None => Ok(()),
        Some(Peer { node_id, advertise, .. }) => Err(Refusal::unavailable(format!(
            "member {node_id} at {advertise} has the same id or address, and is not known to be dead"
        ))),
    }
}

/// Refuses a feature level that some member may not support.
pub fn check_level(view: &ClusterView, current: FeatureLevel, wanted: FeatureLevel) -> Result<(), Refusal> {
    match view.member_releases().obstacles_to(wanted) {
        None => Ok(()),
        Some(obstacles) => Err(Refusal::invalid(format!(
            "the cluster must stay at feature level {current} while {obstacles}; upgrade, start or remove those members"
        ))),
    }
}

/// A member with its new address.
pub struct AddressChange {
    pub peer: Peer,
    /// Why it does not respond there, if it does not.
    pub error: Option<CallError>,
}

/// Refuses removals and changes of address after which less than a majority of the voters would be live.
pub fn check_quorum(view: &ClusterView, removed: &[NodeId], moved: &[AddressChange]) -> Result<(), Refusal> {
    let mut live = view.live_members();
    let mut causes = String::new();
    for AddressChange { peer, error } in moved {
        let Peer { node_id, raft_id, advertise, .. } = peer;
        // An address in use is allowed if the node responds there, so that two nodes can swap addresses in two steps.
        let Some(error) = error else {
            live.insert(*raft_id);
            continue;
        };
        let mut members = view.members.peers.iter();
        if let Some(other) = members.find(|other| other.advertise == *advertise && other.node_id != *node_id) {
            return Err(Refusal::invalid(format!("{advertise} is the address of node {}", other.node_id)));
        }
        if live.remove(raft_id) {
            causes += &format!("{node_id} does not answer at {advertise} ({error}), so ");
        }
    }

    let staying = view.members.peers.iter().filter(|peer| !removed.contains(&peer.node_id));
    let voters: BTreeSet<RaftId> = staying.map(|peer| peer.raft_id).filter(|id| view.voters().contains(id)).collect();
    let remaining = voters.intersection(&live).count();
    let needed = majority_of(voters.len());
    if remaining >= needed {
        return Ok(());
    }
    Err(Refusal::invalid(format!(
        "that would lose quorum: {causes}{remaining} of {} voters would be live, and {needed} must be; \
         first bring back or remove those that are not",
        voters.len()
    )))
}

/// The most checks that a cluster takes.
pub const MAX_CHECKS: usize = 1_200_000;

/// Refuses a mutation that adds checks, if there would be more than `max`.
pub fn check_capacity(config: &Config, mutation: &Mutation, max: usize) -> Result<(), Refusal> {
    let before = config.checks.len();
    let after = match mutation {
        Mutation::AddCheck(check) => before + usize::from(config.checks.key_by_name(&check.name).is_none()),
        Mutation::ReplaceConfig { diff, .. } => diff.checks.iter().fold(before, |count, change| match change {
            Change::Create(_) => count + 1,
            Change::Update { .. } => count,
            Change::Remove { .. } => count.saturating_sub(1),
        }),
        _ => before,
    };
    if after > before && after > max {
        return Err(Refusal::invalid(format!("the cluster would have {after} checks, and the maximum is {max}")));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        cluster::fixtures::{A, B, C, view},
        fixtures::{node, peer},
        model::Release,
    };

    #[test]
    fn one_full_follower_does_not_block_writes_but_a_full_leader_or_majority_does() {
        let fill = |view: ClusterView, id| view.with_heartbeat(id, |heartbeat| heartbeat.disk = DiskLevel::Critical);
        assert_eq!(check_disks(&fill(view(), B)), Ok(()));
        assert!(check_disks(&fill(view(), A)).is_err());
        assert!(check_disks(&fill(fill(view(), B), C)).unwrap_err().message.starts_with("the disk of b, c is"));
    }

    #[test]
    fn a_joiner_replaces_only_a_member_that_is_known_to_be_down() {
        let joiner = peer("c", 9);
        assert!(check_replacement(&view(), &joiner).is_err());
        assert_eq!(check_replacement(&view().with_down(C), &joiner), Ok(()));
        let just_started = ClusterView { uptime: Default::default(), ..view().with_down(C) };
        assert!(check_replacement(&just_started, &joiner).is_err());
    }

    #[test]
    fn an_old_member_is_named_when_it_blocks_a_feature_level() {
        assert_eq!(check_level(&view(), FeatureLevel::V1, FeatureLevel::V2), Ok(()));
        let mixed = view().with_heartbeat(C, |heartbeat| heartbeat.release = Release::default());
        assert!(check_level(&mixed, FeatureLevel::V1, FeatureLevel::V2).unwrap_err().message.contains("while c "));
    }

    #[test]
    fn a_live_voter_cannot_be_removed_or_moved_away_while_another_is_down() {
        let view = view().with_down(C);
        assert_eq!(check_quorum(&view, &[node("c")], &[]), Ok(()));
        assert!(check_quorum(&view, &[node("b")], &[]).is_err());

        let moved = |error| [AddressChange { peer: Peer { advertise: peer("d", 4).advertise, ..peer("b", 2) }, error }];
        assert_eq!(check_quorum(&view, &[], &moved(None)), Ok(()));
        assert!(check_quorum(&view, &[], &moved(Some(CallError::Failed("timeout".into())))).is_err());
    }

    #[test]
    fn a_full_cluster_refuses_only_further_checks() {
        let add = |name| Mutation::AddCheck(crate::fixtures::check(name).into());
        let config = crate::cluster::fixtures::state([add("a"), add("b")]).config;
        assert!(check_capacity(&config, &add("a"), 2).is_ok());
        assert!(check_capacity(&config, &add("c"), 2).unwrap_err().message.contains("the maximum is 2"));
    }
}
