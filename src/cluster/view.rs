//! A snapshot of the cluster as one node sees it.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant},
};

use jiff::{SignedDuration, Timestamp};

use super::{peer_health::PeerHealth, raft::RaftStatus};
use crate::{
    engine::membership::{
        Contact, Heartbeat, LIVENESS_TIMEOUT, commits::Stall, leadership::Candidate, reconfigure::has_quorum,
        upgrade::MemberReleases,
    },
    model::{FeatureLevel, Location, Members, NodeId, Peer, RaftId, Release, majority_of},
};

/// The members, their health and Raft's status at one moment.
///
/// It is plain data and holds no lock. Tasks decide from a view, so their tests need only build one.
#[derive(Debug, Clone)]
pub struct ClusterView {
    pub now: Instant,
    pub uptime: Duration,
    pub raft_id: RaftId,
    pub node_id: NodeId,
    /// The newest member list that this node knows. It can be ahead of the replica.
    pub members: Arc<Members>,
    pub raft: RaftStatus,
    /// This node while it may act as the leader, or else the leader that it follows.
    pub leader: Option<RaftId>,
    /// The heartbeat that this node would send now.
    pub own: Heartbeat,
    pub peers: Arc<PeerHealth>,
    /// Set while the cluster cannot commit.
    pub stall: Option<Stall>,
    /// Whether a write to this node's disk has taken too long.
    pub is_disk_stalled: bool,
}

impl ClusterView {
    pub fn is_leader(&self) -> bool {
        self.leader == Some(self.raft_id)
    }

    pub fn voters(&self) -> &BTreeSet<RaftId> {
        &self.raft.membership.voters
    }

    /// The last contact with a peer, if it is recent enough for the peer to be live.
    pub fn live_contact(&self, id: RaftId) -> Option<&Contact> {
        self.peers.liveness.live(id, self.now)
    }

    /// A member's last heartbeat, however old it is.
    pub fn last_heartbeat(&self, id: RaftId) -> Option<&Heartbeat> {
        if id == self.raft_id {
            return Some(&self.own);
        }
        self.peers.liveness.last(id).map(|contact| &contact.heartbeat)
    }

    /// A member's last heartbeat, if the member is live.
    pub fn live_heartbeat(&self, id: RaftId) -> Option<&Heartbeat> {
        if id == self.raft_id {
            return Some(&self.own);
        }
        self.live_contact(id).map(|contact| &contact.heartbeat)
    }

    /// Whether this is the node itself, or a member that has sent a heartbeat recently.
    pub fn is_live(&self, id: RaftId) -> bool {
        id == self.raft_id || self.members.get(id).is_some() && self.live_contact(id).is_some()
    }

    /// The live members, this node included.
    pub fn live_members(&self) -> BTreeSet<RaftId> {
        let ids = self.members.all().map(|peer| peer.raft_id);
        ids.filter(|id| self.is_live(*id)).chain([self.raft_id]).collect()
    }

    /// The live voters that are not being removed, sorted by node id.
    pub fn live_voters(&self) -> Vec<&Peer> {
        let is_live_voter = |peer: &&Peer| self.voters().contains(&peer.raft_id) && self.is_live(peer.raft_id);
        let mut voters: Vec<&Peer> = self.members.peers.iter().filter(is_live_voter).collect();
        voters.sort_by_key(|peer| &peer.node_id);
        voters
    }

    /// The live voters that run probes, sorted by node id.
    pub fn live_probing_voters(&self) -> Vec<&Peer> {
        let mut voters = self.live_voters();
        voters.retain(|peer| !self.is_witness(peer.raft_id));
        voters
    }

    /// The voters that are known not to be live, and that would run probes if they were.
    pub fn lost_voters(&self) -> impl Iterator<Item = &Peer> {
        let is_lost = |id: RaftId| self.voters().contains(&id) && !self.is_live(id) && !self.is_witness(id);
        self.members.peers.iter().filter(move |peer| self.is_liveness_known() && is_lost(peer.raft_id))
    }

    /// Whether a majority of the voters is live.
    pub fn has_quorum(&self) -> bool {
        has_quorum(self.voters().iter().copied(), |id| self.is_live(id))
    }

    /// Whether this node's own calls reach a majority of the voters.
    pub fn reaches_majority(&self) -> bool {
        has_quorum(self.voters().iter().copied(), |id| self.is_live(id) && !self.peers.failures.contains_key(&id))
    }

    /// Whether the node has run long enough to know that a peer which has sent no heartbeat is down.
    pub fn is_liveness_known(&self) -> bool {
        self.uptime >= LIVENESS_TIMEOUT
    }

    /// How long ago a member's last heartbeat arrived.
    pub fn heartbeat_age(&self, id: RaftId) -> Option<Duration> {
        if id == self.raft_id {
            return Some(Duration::ZERO);
        }
        self.peers.liveness.last(id).map(|contact| self.now - contact.last_seen)
    }

    pub fn is_witness(&self, id: RaftId) -> bool {
        self.last_heartbeat(id).is_some_and(|heartbeat| heartbeat.witness)
    }

    /// Where a member probes from. A witness has no location.
    pub fn location_of(&self, id: RaftId) -> Option<&Location> {
        let heartbeat = self.last_heartbeat(id)?;
        if heartbeat.witness { None } else { Some(&heartbeat.location) }
    }

    /// Whether a member has reported a release that supports `level`.
    pub fn member_supports(&self, id: RaftId, level: FeatureLevel) -> bool {
        self.release_of(id).is_some_and(|release| release.feature_level >= level)
    }

    pub fn hostname_of(&self, id: RaftId) -> Option<&str> {
        self.last_heartbeat(id)?.hostname.as_deref()
    }

    pub fn release_of(&self, id: RaftId) -> Option<&Release> {
        self.last_heartbeat(id).map(|heartbeat| &heartbeat.release)
    }

    /// The release of every member. It is unknown for one that is down or stopping, which may be rolled back.
    pub fn member_releases(&self) -> MemberReleases {
        let release_of = |peer: &Peer| match self.live_heartbeat(peer.raft_id) {
            Some(heartbeat) if !heartbeat.stopping => Some(heartbeat.release.clone()),
            _ => None,
        };
        MemberReleases(self.members.all().map(|peer| (peer.node_id.clone(), release_of(peer))).collect())
    }

    /// The peers that are not known to have stored version `version` of the member list.
    pub fn peers_behind_version(&self, version: u64) -> Vec<String> {
        let has_stored = |id| self.live_contact(id).is_some_and(|contact| contact.heartbeat.members_version >= version);
        let behind = self.members.peers.iter().filter(|peer| peer.raft_id != self.raft_id && !has_stored(peer.raft_id));
        behind.map(|peer| peer.node_id.to_string()).collect()
    }

    /// Whether the leader of the term before `term` has reported that it released the VIP.
    pub fn is_vip_released_for(&self, term: u64) -> bool {
        let heartbeats = self.members.all().filter_map(|peer| self.last_heartbeat(peer.raft_id));
        let mut released = heartbeats.chain([&self.own]).filter_map(|heartbeat| heartbeat.vip.released_term);
        released.any(|released| released + 1 == term)
    }

    /// A member's node id, for messages.
    pub fn name_of(&self, id: RaftId) -> String {
        self.members.get(id).map_or_else(|| "a former member".into(), |peer| peer.node_id.to_string())
    }

    /// The other live voters, as candidates for leadership.
    pub fn candidates(&self) -> Vec<Candidate> {
        let others = self.live_voters().into_iter().filter(|peer| peer.raft_id != self.raft_id);
        let candidates = others.filter_map(|peer| {
            let contact = self.live_contact(peer.raft_id)?;
            Some(Candidate {
                raft_id: peer.raft_id,
                node_id: peer.node_id.clone(),
                heartbeat: contact.heartbeat.clone(),
                live_for: self.now - contact.live_since,
                is_caught_up: self.raft.in_sync.contains(&peer.raft_id),
            })
        });
        candidates.collect()
    }

    /// This node as a candidate for leadership.
    pub fn own_candidate(&self) -> Candidate {
        Candidate {
            raft_id: self.raft_id,
            node_id: self.node_id.clone(),
            heartbeat: self.own.clone(),
            live_for: self.uptime,
            is_caught_up: true,
        }
    }

    /// How long a write to its disk takes on each live voter.
    pub fn write_times(&self) -> Vec<(NodeId, Duration)> {
        let write_time = |peer: &Peer| self.last_heartbeat(peer.raft_id).map(Heartbeat::write_time).unwrap_or_default();
        self.live_voters().into_iter().map(|peer| (peer.node_id.clone(), write_time(peer))).collect()
    }

    /// Which of the live probing nodes fail every canary.
    pub fn canary_failures(&self) -> CanaryFailures {
        let mut probers = self.candidates();
        probers.push(self.own_candidate());
        probers.retain(|node| !node.heartbeat.witness);
        let majority = majority_of(probers.len());
        probers.retain(|node| node.heartbeat.fails_canaries);
        CanaryFailures {
            is_majority: probers.len() >= majority,
            nodes: probers.into_iter().map(|node| node.node_id).collect(),
        }
    }

    /// The wall-clock time that most members agree on.
    pub fn cluster_time(&self) -> Timestamp {
        self.peers.cluster_time(&self.members, self.own.clock, self.now)
    }

    /// How far the clock of each live member is ahead of the cluster's time.
    pub fn clock_skews(&self) -> Vec<(NodeId, SignedDuration)> {
        let cluster_time = self.cluster_time();
        let mut skews = Vec::new();
        for (id, clock) in self.peers.clocks(&self.members, self.now).chain([(self.raft_id, self.own.clock)]) {
            if let Some(peer) = self.members.get(id)
                && self.is_live(id)
            {
                skews.push((peer.node_id.clone(), clock.duration_since(cluster_time)));
            }
        }
        skews
    }

    /// How far the cluster's time is ahead of the slowest known clock.
    pub fn lead_over_slowest_clock(&self) -> Duration {
        let clocks = self.peers.clocks(&self.members, self.now).map(|(_, clock)| clock);
        let slowest = clocks.fold(self.own.clock, Ord::min);
        self.cluster_time().duration_since(slowest).try_into().unwrap_or_default()
    }
}

/// The nodes that fail every canary, and so abstain.
pub struct CanaryFailures {
    pub nodes: Vec<NodeId>,
    /// Whether they are a majority of the live nodes that probe.
    pub is_majority: bool,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::fixtures::{A, B, C, view};

    #[test]
    fn quorum_needs_a_live_majority() {
        assert!(view().with_down(C).has_quorum());
        assert!(!view().with_down(B).with_down(C).has_quorum());
    }

    #[test]
    fn a_node_that_can_receive_but_not_send_does_not_reach_a_majority() {
        let view = view().with_unreachable(B).with_unreachable(C);
        assert!(view.has_quorum());
        assert!(!view.reaches_majority());
    }

    #[test]
    fn a_witness_is_a_voter_but_not_a_prober() {
        let view = view().with_heartbeat(B, |heartbeat| heartbeat.witness = true);
        assert_eq!(view.live_voters().len(), 3);
        assert_eq!(view.live_probing_voters().iter().map(|peer| peer.raft_id).collect::<Vec<_>>(), [A, C]);
        assert_eq!(view.location_of(B), None);
    }

    #[test]
    fn one_wrong_clock_does_not_move_the_cluster_time() {
        let right = view().own.clock;
        let hour = SignedDuration::from_hours(1);
        let view = view().with_heartbeat(A, |heartbeat| heartbeat.clock += hour);
        assert_eq!(view.cluster_time(), right);
        assert!(view.clock_skews().contains(&(view.node_id.clone(), hour)));
    }

    #[test]
    fn a_stopping_member_has_no_known_release() {
        let view = view().with_heartbeat(B, |heartbeat| heartbeat.stopping = true).with_down(C);
        let known: Vec<bool> = view.member_releases().0.iter().map(|(_, release)| release.is_some()).collect();
        assert_eq!(known, [true, false, false]);
    }
}
