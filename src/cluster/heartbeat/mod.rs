//! Heartbeats between all members, and what this node concludes from them.

mod staleness;

use std::{
    collections::{BTreeMap, BTreeSet},
    convert::Infallible,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use futures_util::future::join_all;
use tokio::{task::JoinSet, time::sleep};
use tracing::{info, warn};

use super::Node;
use crate::{
    engine::membership::{
        DiskLevel, HEARTBEAT_INTERVAL, Heartbeat, LIVENESS_TIMEOUT, Liveness, clocks::JumpDetector,
        reconfigure::has_quorum, staleness::Staleness,
    },
    model::{Address, Location, Members, Peer, RaftId},
    os::clock,
    protocol::{
        handshake::Denial,
        peer::{CallError, Request, Response},
    },
};

const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Neighbours {
    pub liveness: Liveness,
    /// Why the latest heartbeat to a peer failed. It may be heard from all the same, over a one-way link.
    pub failures: BTreeMap<RaftId, CallError>,
    pub staleness: Staleness,
    pub own_clock: JumpDetector,
}

impl Node {
    pub(super) async fn send_heartbeats(self: Arc<Self>) -> Infallible {
        let mut calls = JoinSet::new();
        self.neighbours.lock().own_clock =
            JumpDetector::after_restart(self.config.last_saw_leader, self.env.wall_clock(), clock::now());
        loop {
            while calls.try_join_next().is_some() {}
            let jump = self.neighbours.lock().own_clock.observe(self.env.wall_clock(), clock::now());
            if let Some(jump) = jump {
                warn!(seconds = jump.as_secs(), "this node's clock has jumped");
            }
            if self.leader().is_some() && self.stall().is_none() && !self.is_disk_stalled() {
                let time = self.cluster_time();
                self.watch.lock().record_leader_seen(time);
            }
            self.review_staleness();
            let (roster, pulse) = (self.members(), self.own_heartbeat());
            for peer in roster.all().filter(|peer| peer.raft_id != self.raft_id) {
                calls.spawn(self.clone().beat(peer.raft_id, pulse.clone()));
            }
            self.neighbours.lock().liveness.retain(|id| roster.get(id).is_some());
            self.neighbours.lock().failures.retain(|id, _| roster.get(*id).is_some());
            sleep(self.until_tick(HEARTBEAT_INTERVAL)).await;
        }
    }

    async fn beat(self: Arc<Self>, to: RaftId, pulse: Heartbeat) {
        match self.peers.call(to, Request::Heartbeat(pulse), PATIENCE).await {
            // It cannot follow the log, so it does not count as live.
            Ok(Response::Heartbeat(pulse, _)) if pulse.release.feature_level < self.level() => {
                let denial = Denial::Version(1..=pulse.release.feature_level.0);
                self.neighbours.lock().failures.insert(to, denial.into());
            }
            Ok(Response::Heartbeat(pulse, roster)) => {
                roster.iter().for_each(|roster| self.peers.update_members(roster));
                let mut neighbours = self.neighbours.lock();
                neighbours.liveness.record_heartbeat(to, pulse, clock::now());
                neighbours.failures.remove(&to);
            }
            Ok(_) => {}
            Err(failure) => drop(self.neighbours.lock().failures.insert(to, failure)),
        }
    }

    pub(super) fn answer_heartbeat(&self, from: RaftId, pulse: Heartbeat) -> Response {
        let newer_roster = Some(self.members()).filter(|roster| roster.version > pulse.members_version);
        self.neighbours.lock().liveness.record_heartbeat(from, pulse, clock::now());
        Response::Heartbeat(self.own_heartbeat(), newer_roster)
    }

    /// Whether `peer` answers at the address, and with the key, that it is given here.
    pub(super) async fn answers_as(&self, peer: &Peer) -> Result<(), CallError> {
        self.peers.call_at(peer, Request::Heartbeat(self.own_heartbeat()), PATIENCE).await.map(drop)
    }

    /// The peers that cannot be dialled, and the addresses of those that can.
    pub fn peer_reachability(&self) -> (Vec<Peer>, Vec<Address>) {
        let (roster, failures) = (self.members(), self.neighbours.lock().failures.clone());
        let others = roster.all().filter(|peer| peer.raft_id != self.raft_id).cloned();
        let (lost, reached): (Vec<Peer>, Vec<Peer>) = others.partition(|peer| failures.contains_key(&peer.raft_id));
        (lost, reached.iter().map(|peer| self.peers.address_of(peer)).collect())
    }

    /// Dials `peer` from now on at whichever of `leads` answers with its key.
    pub async fn find_peer(&self, peer: &Peer, leads: &[Address]) {
        let tried = self.peers.address_of(peer);
        let elsewhere =
            leads.iter().filter(|lead| **lead != tried).map(|lead| Peer { advertise: lead.clone(), ..peer.clone() });
        let answers =
            join_all(elsewhere.map(async |there| self.answers_as(&there).await.ok().map(|()| there.advertise)));
        if let Some(found) = answers.await.into_iter().flatten().next() {
            info!("peer {} does not answer at {tried}, but at {found}", peer.node_id);
            self.peers.override_address(peer, found);
        }
    }

    pub fn learn_members(&self, roster: &Arc<Members>) {
        self.peers.update_members(roster);
    }

    /// A heartbeat out of turn. For each peer, the round trip and how far its clock is ahead, in milliseconds.
    pub async fn ping_peers(&self, patience: Duration) -> Vec<(Peer, Result<(Duration, i64), CallError>)> {
        let sound = async |peer: &Peer| {
            let (sent, wall) = (clock::now(), self.env.wall_clock());
            let answer = self.peers.call(peer.raft_id, Request::Heartbeat(self.own_heartbeat()), patience).await?;
            let Response::Heartbeat(pulse, _) = answer else { return Err(CallError::Failed("it declined".into())) };
            let round_trip = clock::now() - sent;
            Ok((round_trip, pulse.clock.as_millisecond() - wall.as_millisecond() - round_trip.as_millis() as i64 / 2))
        };
        let roster = self.members();
        let others: Vec<&Peer> = roster.peers.iter().filter(|peer| peer.raft_id != self.raft_id).collect();
        others.iter().copied().cloned().zip(join_all(others.iter().copied().map(sound)).await).collect()
    }

    /// Whether the master of the term before has said that the floating address is free.
    pub fn is_vip_released_for(&self, term: u64) -> bool {
        let (roster, neighbours) = (self.members(), self.neighbours.lock());
        let others = roster.all().filter_map(|peer| Some(neighbours.liveness.last(peer.raft_id)?.heartbeat.vip));
        others
            .chain([*self.floating.lock()])
            .any(|floating| floating.released_term.is_some_and(|released| released + 1 == term))
    }

    /// As of its last heartbeat.
    pub(super) fn is_witness(&self, id: RaftId) -> bool {
        let heard = || self.neighbours.lock().liveness.last(id).is_some_and(|contact| contact.heartbeat.witness);
        if id == self.raft_id { self.config.is_witness } else { heard() }
    }

    pub(super) fn live_probers(&self) -> Vec<Peer> {
        self.live_voters().into_iter().filter(|peer| !self.is_witness(peer.raft_id)).collect()
    }

    pub(super) fn own_heartbeat(&self) -> Heartbeat {
        let (voters, live) = (self.consensus.status().membership.voters, self.live_members());
        let unreached: Vec<RaftId> = self.neighbours.lock().failures.keys().copied().collect();
        let term = self.term();
        let is_caught_up = self.neighbours.lock().staleness.is_caught_up_leader(term, clock::now());
        Heartbeat {
            unconfirmed: !is_caught_up,
            boot_id: self.boot_id,
            priority: self.config.priority,
            location: self.config.location.clone(),
            placement: self.placement.lock().clone(),
            reaches_majority: has_quorum(voters, |id| live.contains(&id) && !unreached.contains(&id)),
            stopping: self.is_stopping.load(Ordering::Relaxed),
            overloaded: self.probe_queues.is_overloaded(clock::now()),
            fails_canaries: self.probe_queues.is_blind(),
            witness: self.config.is_witness,
            vip: *self.floating.lock(),
            disk: if self.store.is_full() { DiskLevel::Full } else { self.env.disk_level() },
            clock: self.env.wall_clock(),
            members_version: self.affiliation.lock().members.version,
            gap: self.watch.lock().latest_gap,
            release: self.config.release.clone(),
            write_ms: self.write_time().as_millis() as u64,
            commits: Some(self.commits.lock().report(clock::now())),
        }
    }

    /// The members that were heard from lately, and this one.
    pub fn live_members(&self) -> BTreeSet<RaftId> {
        let (roster, neighbours, now) = (self.members(), self.neighbours.lock(), clock::now());
        let others = roster.all().map(|peer| peer.raft_id).filter(|id| neighbours.liveness.live(*id, now).is_some());
        others.chain([self.raft_id]).collect()
    }

    /// The live voters that are not on their way out, by name.
    pub(super) fn live_voters(&self) -> Vec<Peer> {
        let (voters, live) = (self.consensus.status().membership.voters, self.live_members());
        let is_live_voter = |peer: &&Peer| voters.contains(&peer.raft_id) && live.contains(&peer.raft_id);
        let mut peers: Vec<Peer> = self.members().peers.iter().filter(is_live_voter).cloned().collect();
        peers.sort_by(|a, b| a.node_id.cmp(&b.node_id));
        peers
    }

    /// Where it probes from, as of its last heartbeat.
    pub(super) fn location_of(&self, id: RaftId) -> Option<Location> {
        let heard = || self.neighbours.lock().liveness.last(id).map(|contact| contact.heartbeat.location.clone());
        let location = if id == self.raft_id { Some(self.config.location.clone()) } else { heard() };
        location.filter(|_| !self.is_witness(id))
    }

    /// How long ago it was heard from.
    pub(super) fn silence_of(&self, id: RaftId) -> Option<Duration> {
        let heard = || self.neighbours.lock().liveness.last(id).map(|contact| clock::now() - contact.last_seen);
        if id == self.raft_id { Some(Duration::ZERO) } else { heard() }
    }

    /// How far the cluster's time is ahead of the slowest clock that this node has heard of.
    pub(super) fn lead_over_other_clocks(&self) -> Duration {
        let slowest = self.peer_clocks().into_iter().map(|(_, clock)| clock).fold(self.env.wall_clock(), Ord::min);
        self.cluster_time().duration_since(slowest).try_into().unwrap_or_default()
    }

    pub fn has_quorum(&self) -> bool {
        let live = self.live_members();
        has_quorum(self.consensus.status().membership.voters, |id| live.contains(&id))
    }

    /// Until then, a peer that has not been heard from may only not have had its turn.
    pub(super) fn can_tell_the_dead(&self) -> bool {
        self.uptime() >= LIVENESS_TIMEOUT
    }

    /// The peers that are not known to have stored roster `version`.
    pub fn peers_behind_version(&self, version: u64) -> Vec<String> {
        let (roster, neighbours, now) = (self.members(), self.neighbours.lock(), clock::now());
        let is_aware =
            |id| neighbours.liveness.live(id, now).is_some_and(|contact| contact.heartbeat.members_version >= version);
        let unaware = roster.peers.iter().filter(|peer| peer.raft_id != self.raft_id && !is_aware(peer.raft_id));
        unaware.map(|peer| peer.node_id.to_string()).collect()
    }
}
