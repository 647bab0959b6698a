//! What the master refuses because of how things stand, which `apply` cannot know.

use std::collections::BTreeSet;

use crate::{
    cluster::Node,
    engine::{
        membership::{DiskLevel, reconfigure::has_quorum},
        state::{Mutation, PeerChange, Refusal},
    },
    model::{NodeId, Peer, RaftId, majority_of, text::comma_list},
    os::clock,
};

impl Node {
    pub async fn guard(&self, mutation: &Mutation) -> Result<(), Refusal> {
        if mutation.needs_disk_space() {
            self.guard_disks()?;
        }
        match mutation {
            Mutation::AddPeer(joiner) => self.guard_replacement(joiner),
            Mutation::RemovePeer(node) => self.guard_quorum(&[PeerChange::Remove(node.clone())]).await,
            Mutation::ReplaceConfig { diff, .. } if !diff.peers.is_empty() => self.guard_quorum(&diff.peers).await,
            _ => Ok(()),
        }
    }

    pub fn guard_disks(&self) -> Result<(), Refusal> {
        let (own, voters) = (self.own_heartbeat().disk, self.consensus.status().membership.voters);
        let (neighbours, now) = (self.neighbours.lock(), clock::now());
        let level = |id: RaftId| {
            if id == self.raft_id {
                Some(own)
            } else {
                neighbours.liveness.live(id, now).map(|contact| contact.heartbeat.disk)
            }
        };
        let cramped: Vec<RaftId> =
            voters.iter().copied().filter(|id| level(*id) >= Some(DiskLevel::Critical)).collect();
        if cramped.is_empty()
            || own < DiskLevel::Critical && has_quorum(voters, |id| level(id).is_some() && !cramped.contains(&id))
        {
            return Ok(());
        }
        let names = comma_list(cramped.iter().map(|id| self.name_of(*id)));
        Err(Refusal::unavailable(format!(
            "the disk of {names} is nearly full, and the rest is kept for alerts; free some space"
        )))
    }

    fn guard_replacement(&self, joiner: &Peer) -> Result<(), Refusal> {
        let (roster, live) = (self.members(), self.live_members());
        match roster.displaced_by(joiner).find(|member| live.contains(&member.raft_id) || !self.can_tell_the_dead()) {
            None => Ok(()),
            Some(Peer { node_id, advertise, .. }) => Err(Refusal::unavailable(format!(
                "member {node_id} at {advertise} has the same id or address, and is not known to be dead"
            ))),
        }
    }

    async fn guard_quorum(&self, changes: &[PeerChange]) -> Result<(), Refusal> {
        let (roster, seated) = (self.members(), self.consensus.status().membership.voters);
        let id = |node: &NodeId| roster.by_node_id(node).map(|peer| peer.raft_id);
        let removed = |change: &PeerChange| if let PeerChange::Remove(node) = change { id(node) } else { None };
        let removed: BTreeSet<RaftId> = changes.iter().filter_map(removed).collect();
        let voters: BTreeSet<RaftId> =
            seated.into_iter().filter(|id| roster.is_member(*id) && !removed.contains(id)).collect();
        // `apply` has better words for removing the only member, and a lone voter needs no address.
        if roster.peers.len() == 1 {
            return Ok(());
        }

        let (mut live, mut silent) = (self.live_members(), String::new());
        for change in changes {
            let PeerChange::Move { node, to, .. } = change else { continue };
            let Some(peer) = roster.by_node_id(node) else { continue };
            match self.answers_as(&Peer { advertise: to.clone(), ..peer.clone() }).await {
                Ok(()) => drop(live.insert(peer.raft_id)),
                // Two nodes that have swapped addresses must be able to say so, one after the other.
                Err(_)
                    if let Some(other) =
                        roster.peers.iter().find(|other| other.advertise == *to && other.node_id != *node) =>
                {
                    return Err(Refusal::invalid(format!("{to} is the address of node {}", other.node_id)));
                }
                Err(why) if live.remove(&peer.raft_id) => {
                    silent += &format!("{node} does not answer at {to} ({why}), so ")
                }
                Err(_) => {}
            }
        }
        let (remaining, needed) = (voters.intersection(&live).count(), majority_of(voters.len()));
        if remaining >= needed {
            return Ok(());
        }
        Err(Refusal::invalid(format!(
            "that would lose quorum: {silent}{remaining} of {} voters would be live, and {needed} must be; \
             first bring back or remove those that are not",
            voters.len()
        )))
    }
}
