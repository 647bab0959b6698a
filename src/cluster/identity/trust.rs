//! `trust.yaml`: a readable copy of the keys that this node accepts, in the format of Go qu.

use std::path::Path;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{
    model::{Address, Fingerprint, Invalid, Members, NodeId, Peer, RaftId, invalid, yaml},
    os::files::{self, FileError},
};

const MAX_FILE_BYTES: u64 = 1 << 20;

#[derive(Default, Serialize, Deserialize)]
struct TrustFile {
    entries: Vec<TrustedPeer>,
}

/// One entry of the file.
#[derive(Serialize, Deserialize)]
pub struct TrustedPeer {
    pub node_id: NodeId,
    pub address: Address,
    pub fingerprint: Fingerprint,
    #[serde(default)]
    cert_pem: String,
    pub added_at: Timestamp,
}

/// The entries of the file. A missing or empty file has none.
pub fn read(path: &Path) -> Result<Vec<TrustedPeer>, Invalid> {
    let bytes = files::read(path, MAX_FILE_BYTES).map_err(|error| invalid!("{error}"))?.unwrap_or_default();
    let file: Option<TrustFile> = yaml::parse(&bytes).map_err(|error| invalid!("{}: {error}", path.display()))?;
    Ok(file.unwrap_or_default().entries)
}

/// Writes every member but this node. A node that never had a peer gets no file.
pub fn write(path: &Path, members: &Members, me: RaftId) -> Result<(), FileError> {
    let entry = |peer: &Peer| {
        let Peer { node_id, advertise, fingerprint, cert_pem, added_at, .. } = peer.clone();
        TrustedPeer { node_id, address: advertise, fingerprint, cert_pem, added_at }
    };
    let entries: Vec<TrustedPeer> = members.all().filter(|peer| peer.raft_id != me).map(entry).collect();
    if entries.is_empty() && !path.exists() {
        return Ok(());
    }
    files::write(path, yaml::render_go_style(&TrustFile { entries }).as_bytes(), files::PRIVATE)
}
