//! Carrying a cluster of Go qu over. Its nodes share no secret, and know each other by their pinned keys.

pub mod config;
pub mod data_dir;

use std::time::Duration;

use anyhow::Result;
use futures_util::future::join_all;
use jiff::Timestamp;
use tokio::time::sleep;
use tracing::info;

use self::{config::FormerPeer, data_dir::Legacy};
use super::{Daemon, data_dir::new_cluster_secret};
use crate::{
    cluster::{raft::Genesis, storage::Store, transport::Credential},
    engine::{
        membership::go_migration::{Heir, Move, next_move},
        state::{Refusal, State},
    },
    model::{ClusterId, Fingerprint, Peer, RaftId, text::list},
    os::{clock, random},
    protocol::handshake::{Ask, Reply},
};

const ROUND_EVERY: Duration = Duration::from_millis(400);
/// A majority waits this long for the rest, one of which may hold a newer version.
const GATHERING: Duration = Duration::from_secs(3);

impl Daemon {
    /// Returns once the store belongs to a cluster.
    pub(super) async fn inherit(&self, store: &Store, legacy: &Legacy) -> Result<()> {
        let (heritage, started) = (&legacy.heritage, clock::now());
        info!(
            "this is a node of Go qu at version {}; its files are copied to {}",
            heritage.version,
            legacy.copy.display()
        );
        let peers: Vec<&FormerPeer> =
            heritage.peers.iter().filter(|peer| peer.node_id != self.settings.node_id).collect();
        let (ask, mut has_met_cluster) = (Ask::Inherit(self.as_peer(store)), false);
        loop {
            let asked =
                peers.iter().map(|peer| self.dialer.ask(&peer.advertise, Credential::Token(&peer.fingerprint), &ask));
            let (mut others, mut missing) = (Vec::new(), Vec::new());
            for (peer, answer) in peers.iter().zip(join_all(asked).await) {
                match answer.map(|(reply, _)| reply) {
                    Ok(Ok(Reply::Welcome { cluster, roster })) => return self.enter(store, cluster, roster),
                    Ok(Ok(Reply::Heir(other))) if other.node_id == peer.node_id => others.push(other),
                    Ok(Ok(_)) => has_met_cluster = true,
                    Ok(Err(refusal)) => missing.push(format!("{} ({})", peer.advertise, refusal.message)),
                    Err(error) => missing.push(format!("{} ({error})", peer.advertise)),
                }
            }
            let may_move = !has_met_cluster && (missing.is_empty() || clock::now() - started >= GATHERING);
            match next_move(&self.as_heir(legacy)?, &others, peers.len() + 1) {
                Move::Found if may_move => return self.found_on(store, legacy),
                Move::Back(founder) if may_move => legacy.back(&founder)?,
                _ => {}
            }
            let waiting_for = match missing.is_empty() || has_met_cluster {
                true => "it is carrying its cluster over from Go qu".into(),
                false => {
                    format!("a majority must run this qu, which does not speak to Go qu; it misses {}", list(missing))
                }
            };
            self.note_waiting(store, &None, true, waiting_for);
            sleep(ROUND_EVERY).await;
        }
    }

    fn as_heir(&self, legacy: &Legacy) -> Result<Heir> {
        Ok(Heir { node_id: self.settings.node_id.clone(), version: legacy.heritage.version, backs: legacy.backed()? })
    }

    pub(super) fn answer_heir(&self, key: &Fingerprint) -> Result<Reply, Refusal> {
        let legacy =
            self.legacy.lock().clone().filter(|it| it.heritage.peers.iter().any(|peer| peer.fingerprint == *key));
        let legacy = legacy.ok_or_else(|| Refusal::unavailable("it does not know this node from Go qu"))?;
        self.as_heir(&legacy).map(Reply::Heir).map_err(|why| Refusal::unavailable(why.to_string()))
    }

    /// The others are members from the start, and each takes its own place when it comes, as after a lost disk.
    fn found_on(&self, store: &Store, Legacy { heritage, .. }: &Legacy) -> Result<()> {
        let (founder, now) = (self.as_peer(store), Timestamp::now());
        let member = |FormerPeer { node_id, advertise, fingerprint, cert_pem }: &FormerPeer| {
            let (node_id, advertise, fingerprint, cert_pem) =
                (node_id.clone(), advertise.clone(), fingerprint.clone(), cert_pem.clone());
            match node_id == founder.node_id {
                true => Peer { advertise, ..founder.clone() },
                false => Peer {
                    node_id,
                    advertise,
                    fingerprint,
                    cert_pem,
                    raft_id: RaftId(random::number()),
                    ..founder.clone()
                },
            }
        };
        let mut state =
            State::found(founder.clone(), self.settings.cluster_secret.clone().unwrap_or_else(new_cluster_secret), now);
        let (backup, flaws) = heritage.configuration(now, random::uuid);
        state.inherit(heritage.peers.iter().map(member).collect(), heritage.enrollments(), backup, flaws)?;
        let genesis = Genesis { cluster: ClusterId(random::number()), founder, state, term: 0 };
        self.retire_cluster_file("before-founding")?;
        store.write(|tables| genesis.write(tables))?;
        info!("carried version {} over as cluster {}", heritage.version, genesis.cluster);
        Ok(())
    }
}
