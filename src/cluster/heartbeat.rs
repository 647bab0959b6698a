//! Heartbeats between all members, from which each node learns which of its peers are live.

use std::{convert::Infallible, sync::Arc, time::Duration};

use futures_util::future::join_all;
use tokio::task::JoinSet;
use tracing::{info, warn};

use super::{
    context::Context, peer_health::PeerHealth, shared::Shared, staleness::StalenessTracker, view::ClusterView,
};
use crate::{
    engine::membership::{HEARTBEAT_INTERVAL, Heartbeat, clocks::JumpDetector, monitoring_gaps::GapTracker},
    model::{Address, FeatureLevel, Peer, RaftId},
    os::clock,
    protocol::{
        handshake::Denial,
        peer::{CallError, Request, Response},
    },
};

const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(3);

/// Sends a heartbeat to every peer each second, and keeps the records of time that the heartbeats carry.
pub struct HeartbeatTask {
    pub context: Arc<Context>,
    pub staleness: StalenessTracker,
    pub gaps: Shared<GapTracker>,
    pub clock_jumps: Shared<JumpDetector>,
}

impl HeartbeatTask {
    pub async fn run(self) -> Infallible {
        let Context { config, env, .. } = &*self.context;
        let after_restart = JumpDetector::after_restart(config.last_saw_leader, env.wall_clock(), clock::now());
        self.clock_jumps.update(|jumps| *jumps = after_restart);

        let mut calls = JoinSet::new();
        loop {
            while calls.try_join_next().is_some() {}
            self.observe(&self.context.view());

            let view = self.context.view();
            for peer in view.members.all().filter(|peer| peer.raft_id != view.raft_id) {
                calls.spawn(send(self.context.clone(), peer.raft_id, view.own.clone()));
            }
            let members = view.members.clone();
            drop(view);
            self.context.peer_health.update(|health| {
                health.liveness.retain(|id| members.get(id).is_some());
                health.failures.retain(|id, _| members.get(*id).is_some());
            });
            self.context.ticker.wait(HEARTBEAT_INTERVAL).await;
        }
    }

    /// Updates what the next heartbeat says about this node's clock, monitoring gaps and verdicts.
    fn observe(&self, view: &ClusterView) {
        if let Some(jump) = self.clock_jumps.update(|jumps| jumps.observe(view.own.clock, view.now)) {
            warn!(seconds = jump.as_secs(), "this node's clock has jumped");
        }
        if is_monitoring(view) {
            self.gaps.update(|gaps| gaps.record_leader_seen(view.cluster_time()));
        }
        self.staleness.update(view);
    }
}

/// Whether an outage would be recorded now. History does not count other times as up.
fn is_monitoring(view: &ClusterView) -> bool {
    view.leader.is_some() && view.stall.is_none() && !view.is_disk_stalled
}

async fn send(context: Arc<Context>, to: RaftId, heartbeat: Heartbeat) {
    let result = context.peers.call(to, Request::Heartbeat(heartbeat), HEARTBEAT_TIMEOUT).await;
    let result = match result {
        Ok(Response::Heartbeat(heartbeat, newer_members)) => {
            let result = check_level(heartbeat, context.level());
            if let (Ok(_), Some(members)) = (&result, newer_members) {
                context.peers.update_members(&members);
            }
            result
        }
        Ok(_) => return,
        Err(failure) => Err(failure),
    };
    context.peer_health.update(|health| record_response(health, to, result));
}

/// Rejects the heartbeat of a peer that is too old for the cluster. It cannot apply the log, so it is not live.
fn check_level(heartbeat: Heartbeat, cluster_level: FeatureLevel) -> Result<Heartbeat, CallError> {
    let level = heartbeat.release.feature_level;
    if level < cluster_level { Err(Denial::Version(1..=level.0).into()) } else { Ok(heartbeat) }
}

fn record_response(health: &mut PeerHealth, peer: RaftId, result: Result<Heartbeat, CallError>) {
    match result {
        Ok(heartbeat) => {
            health.liveness.record_heartbeat(peer, heartbeat, clock::now());
            health.failures.remove(&peer);
        }
        Err(failure) => {
            health.failures.insert(peer, failure);
        }
    }
}

/// Records a peer's heartbeat. The response has this node's own, and the member list if the peer's is older.
pub fn respond(context: &Context, from: RaftId, heartbeat: Heartbeat) -> Response {
    let their_version = heartbeat.members_version;
    context.peer_health.update(|health| health.liveness.record_heartbeat(from, heartbeat, clock::now()));
    let view = context.view();
    let newer_members = if view.members.version > their_version { Some(view.members) } else { None };
    Response::Heartbeat(view.own, newer_members)
}

/// Tests whether `peer` responds at the address, and with the key, that the argument gives.
pub async fn ping_at(context: &Context, peer: &Peer) -> Result<(), CallError> {
    let request = Request::Heartbeat(context.view().own);
    context.peers.call_at(peer, request, HEARTBEAT_TIMEOUT).await?;
    Ok(())
}

/// Calls `peer` from now on at the first of `addresses` where it responds with its key.
pub async fn find_peer(context: &Context, peer: &Peer, addresses: &[Address]) {
    let old_address = context.peers.address_of(peer);
    let attempts = addresses.iter().filter(|address| **address != old_address).map(async |address| {
        ping_at(context, &Peer { advertise: address.clone(), ..peer.clone() }).await.ok()?;
        Some(address)
    });
    if let Some(address) = join_all(attempts).await.into_iter().flatten().next() {
        info!(peer = %peer.node_id, %old_address, %address, "found a peer at another address");
        context.peers.override_address(peer, address.clone());
    }
}

/// Sends one heartbeat now. Returns the round-trip time, and how many milliseconds the peer's clock is ahead.
pub async fn ping(context: &Context, peer: RaftId, timeout: Duration) -> Result<(Duration, i64), CallError> {
    let ClusterView { own, now: sent, .. } = context.view();
    let own_millis = own.clock.as_millisecond();
    let Response::Heartbeat(heartbeat, _) = context.peers.call(peer, Request::Heartbeat(own), timeout).await? else {
        return Err(CallError::Failed("it declined".into()));
    };
    let round_trip = clock::now() - sent;
    Ok((round_trip, heartbeat.clock.as_millisecond() - own_millis - round_trip.as_millis() as i64 / 2))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        cluster::fixtures::{B, view},
        model::Release,
    };

    #[test]
    fn a_response_clears_the_last_failure() {
        let mut health = PeerHealth::default();
        record_response(&mut health, B, Err(CallError::Failed("timeout".into())));
        assert!(health.failures.contains_key(&B) && health.liveness.last(B).is_none());
        record_response(&mut health, B, Ok(Heartbeat::default()));
        assert!(health.failures.is_empty() && health.liveness.last(B).is_some());
    }

    #[test]
    fn a_peer_below_the_feature_level_is_rejected() {
        let old = Heartbeat { release: Release::default(), ..Heartbeat::default() };
        assert_eq!(check_level(old.clone(), FeatureLevel::V1), Ok(old.clone()));
        assert_eq!(check_level(old, FeatureLevel::V2), Err(Denial::Version(1..=1).into()));
    }

    #[test]
    fn nothing_is_monitored_without_a_leader_or_on_a_stalled_disk() {
        assert!(is_monitoring(&view()));
        assert!(!is_monitoring(&view().following(None)));
        assert!(!is_monitoring(&ClusterView { is_disk_stalled: true, ..view() }));
    }
}
