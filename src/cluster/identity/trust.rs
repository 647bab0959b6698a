//! `trust.yaml`: a readable copy of the keys that this node accepts.

use std::path::Path;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{
    model::{Address, Fingerprint, Invalid, Members, NodeId, Peer, RaftId, invalid, yaml},
    os::files::{self, FileError},
};

#[derive(Default, Serialize, Deserialize)]
struct TrustFile {
    entries: Vec<TrustedPeer>,
}

#[derive(Serialize, Deserialize)]
pub struct TrustedPeer {
    pub node_id: NodeId,
    pub address: Address,
    pub fingerprint: Fingerprint,
    #[serde(default)]
    cert_pem: String,
    pub added_at: Timestamp,
}

pub fn read(path: &Path) -> Result<Vec<TrustedPeer>, Invalid> {
    let bytes = files::read(path, 1 << 20).map_err(|why| invalid!("{why}"))?.unwrap_or_default();
    let file: Option<TrustFile> = yaml::parse(&bytes).map_err(|why| invalid!("{}: {why}", path.display()))?;
    Ok(file.unwrap_or_default().entries)
}

/// A node that never had a peer gets no file.
pub fn write(path: &Path, roster: &Members, me: RaftId) -> Result<(), FileError> {
    let entry = |peer: &Peer| {
        let Peer { node_id, advertise, fingerprint, cert_pem, added_at, .. } = peer.clone();
        TrustedPeer { node_id, address: advertise, fingerprint, cert_pem, added_at }
    };
    let entries: Vec<TrustedPeer> = roster.all().filter(|peer| peer.raft_id != me).map(entry).collect();
    if entries.is_empty() && !path.exists() {
        return Ok(());
    }
    files::write(path, yaml::render_go_style(&TrustFile { entries }).as_bytes(), files::PRIVATE)
}
