//! Carrying a cluster of Go qu over. Its nodes share no secret, and know each other by their pinned keys.

pub mod config;
pub mod data_dir;

use std::time::Duration;

use anyhow::Result;
use futures_util::future::join_all;
use jiff::Timestamp;
use tokio::time::sleep;
use tracing::info;

use self::{config::GoPeer, data_dir::GoDataDir};
use super::{Daemon, data_dir::new_cluster_secret};
use crate::{
    cluster::{raft::InitialState, storage::Store, transport::Credential},
    engine::{
        membership::go_migration::{MigrationCandidate, MigrationStep, next_step},
        state::{Refusal, State},
    },
    model::{ClusterId, Fingerprint, Peer, RaftId, text::comma_list},
    os::{clock, random},
    protocol::handshake::{JoinRequest, JoinResponse},
};

const ROUND_INTERVAL: Duration = Duration::from_millis(400);
/// A majority waits this long for the rest, one of which may hold a newer version.
const GATHERING: Duration = Duration::from_secs(3);

impl Daemon {
    /// Returns once the store belongs to a cluster.
    pub(super) async fn inherit(&self, store: &Store, legacy: &GoDataDir) -> Result<()> {
        let (heritage, started) = (&legacy.config, clock::now());
        info!(
            "this is a node of Go qu at version {}; its files are copied to {}",
            heritage.version,
            legacy.backup_dir.display()
        );
        let peers: Vec<&GoPeer> = heritage.peers.iter().filter(|peer| peer.node_id != self.settings.node_id).collect();
        let (ask, mut has_met_cluster) = (JoinRequest::JoinMigrated(self.as_peer(store)), false);
        loop {
            let asked = peers
                .iter()
                .map(|peer| self.dialer.request(&peer.advertise, Credential::Token(&peer.fingerprint), &ask));
            let (mut others, mut missing) = (Vec::new(), Vec::new());
            for (peer, answer) in peers.iter().zip(join_all(asked).await) {
                match answer.map(|(reply, _)| reply) {
                    Ok(Ok(JoinResponse::Welcome { cluster, members: roster })) => {
                        return self.enter(store, cluster, roster);
                    }
                    Ok(Ok(JoinResponse::MigrationStatus(other))) if other.node_id == peer.node_id => others.push(other),
                    Ok(Ok(_)) => has_met_cluster = true,
                    Ok(Err(refusal)) => missing.push(format!("{} ({})", peer.advertise, refusal.message)),
                    Err(error) => missing.push(format!("{} ({error})", peer.advertise)),
                }
            }
            let may_move = !has_met_cluster && (missing.is_empty() || clock::now() - started >= GATHERING);
            match next_step(&self.as_heir(legacy)?, &others, peers.len() + 1) {
                MigrationStep::Bootstrap if may_move => return self.found_on(store, legacy),
                MigrationStep::Support(founder) if may_move => legacy.choose_founder(&founder)?,
                _ => {}
            }
            let waiting_for = match missing.is_empty() || has_met_cluster {
                true => "it is carrying its cluster over from Go qu".into(),
                false => {
                    format!(
                        "a majority must run this qu, which does not speak to Go qu; it misses {}",
                        comma_list(missing)
                    )
                }
            };
            self.note_waiting(store, &None, true, waiting_for);
            sleep(ROUND_INTERVAL).await;
        }
    }

    fn as_heir(&self, legacy: &GoDataDir) -> Result<MigrationCandidate> {
        Ok(MigrationCandidate {
            node_id: self.settings.node_id.clone(),
            version: legacy.config.version,
            supports: legacy.chosen_founder()?,
        })
    }

    pub(super) fn answer_heir(&self, key: &Fingerprint) -> Result<JoinResponse, Refusal> {
        let legacy =
            self.legacy.lock().clone().filter(|it| it.config.peers.iter().any(|peer| peer.fingerprint == *key));
        let legacy = legacy.ok_or_else(|| Refusal::unavailable("it does not know this node from Go qu"))?;
        self.as_heir(&legacy).map(JoinResponse::MigrationStatus).map_err(|why| Refusal::unavailable(why.to_string()))
    }

    /// The others are members from the start, and each takes its own place when it comes, as after a lost disk.
    fn found_on(&self, store: &Store, GoDataDir { config: heritage, .. }: &GoDataDir) -> Result<()> {
        let (founder, now) = (self.as_peer(store), Timestamp::now());
        let member = |GoPeer { node_id, advertise, fingerprint, cert_pem }: &GoPeer| {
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
        let mut state = State::bootstrap(
            founder.clone(),
            self.settings.cluster_secret.clone().unwrap_or_else(new_cluster_secret),
            now,
        );
        let (backup, flaws) = heritage.to_backup(now, random::uuid);
        state.import_from_go(heritage.peers.iter().map(member).collect(), heritage.enrollments(), backup, flaws)?;
        let genesis = InitialState { cluster: ClusterId(random::number()), first_voter: founder, state, term: 0 };
        self.retire_cluster_file("before-founding")?;
        store.write(|tables| genesis.write(tables))?;
        info!("carried version {} over as cluster {}", heritage.version, genesis.cluster);
        Ok(())
    }
}
