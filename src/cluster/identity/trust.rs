//! `trust.yaml`: a readable copy of the keys that this node accepts.

use std::path::Path;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{
    model::{Address, Fingerprint, Invalid, NodeId, Peer, RaftId, Roster, invalid, yaml},
    os::files::{self, FileError},
};

#[derive(Default, Serialize, Deserialize)]
struct TrustFile {
    entries: Vec<Trusted>,
}

#[derive(Serialize, Deserialize)]
pub struct Trusted {
    pub node_id: NodeId,
    pub address: Address,
    pub fingerprint: Fingerprint,
    #[serde(default)]
    cert_pem: String,
    pub added_at: Timestamp,
}

pub fn read(path: &Path) -> Result<Vec<Trusted>, Invalid> {
    let bytes = files::read(path, 1 << 20).map_err(|why| invalid!("{why}"))?.unwrap_or_default();
    let file: Option<TrustFile> = yaml::parse(&bytes).map_err(|why| invalid!("{}: {why}", path.display()))?;
    Ok(file.unwrap_or_default().entries)
}

/// A node that never had a peer gets no file.
pub fn write(path: &Path, roster: &Roster, me: RaftId) -> Result<(), FileError> {
    let entry = |peer: &Peer| {
        let Peer { node_id, advertise, fingerprint, cert_pem, added_at, .. } = peer.clone();
        Trusted { node_id, address: advertise, fingerprint, cert_pem, added_at }
    };
    let entries: Vec<Trusted> = roster.all().filter(|peer| peer.raft_id != me).map(entry).collect();
    if entries.is_empty() && !path.exists() {
        return Ok(());
    }
    files::write(path, yaml::render(&TrustFile { entries }).as_bytes(), files::PRIVATE)
}
