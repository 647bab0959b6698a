//! Work on a node's data directory while no daemon runs in it: setting it up, enrolling it, and recovering from it.

pub mod doctor;
pub mod enroll;
pub mod recover;
mod setup;

use anyhow::{Context, Result, bail};

pub use self::setup::Setup;
use super::settings::{DataDir, Settings};
use crate::{
    cluster::{
        identity::Identity,
        storage::{Store, StoreError},
        transport::{Dialer, PeerTls},
    },
    model::{NodeId, Secret},
    net::Dns,
    os::random,
};

pub fn new_cluster_secret() -> Secret {
    random::text::<32>().into()
}

/// Loads the node's keys. It creates them only if there is no store, since peers may know the node by its old key.
pub fn load_or_create_identity(dir: &DataDir, node_id: &NodeId) -> Result<Identity> {
    let keys_dir = dir.keys_dir();
    if let Some(next) = Identity::load_next(&keys_dir)? {
        // A rotation was interrupted after every member had come to trust this key, so finish it.
        next.save(&keys_dir)?;
        Identity::discard_next(&keys_dir)?;
    }
    if let Some(identity) = Identity::load(&keys_dir)? {
        return Ok(identity);
    }
    if dir.store_file().exists() {
        bail!("{} holds no private key; restore it, or delete the data directory and join again", keys_dir.display());
    }
    let identity = Identity::generate(node_id);
    identity.save(&keys_dir)?;
    Ok(identity)
}

/// A dialer that presents `identity`, and resolves names through the configured DNS servers.
pub fn dialer(settings: &Settings, identity: Identity) -> Dialer {
    Dialer {
        tls: PeerTls::new(identity).into(),
        dns: Dns::default().with_servers(settings.dns_servers.clone()).with_stale_fallback(),
    }
}

/// Opens the store. If it is damaged, the error says how to continue without it.
pub fn open_store(dir: &DataDir) -> Result<Store> {
    let path = dir.store_file();
    match Store::open(&path) {
        Err(error @ StoreError::Damaged(_)) => bail!(
            "{0}: {error}. It has not been changed. Move {0} and {0}-wal away and start again: \
             a member then rejoins its cluster, and a single node rebuilds itself from cluster.yaml",
            path.display()
        ),
        result => result.with_context(|| format!("cannot open {}", path.display())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{fixtures::node, server::fixtures::temp_data_dir};

    #[test]
    fn an_interrupted_key_rotation_is_finished_at_the_next_start() {
        let (_temp, dir) = temp_data_dir();
        load_or_create_identity(&dir, &node("a")).unwrap();
        let next = Identity::generate(&node("a"));
        next.save_as_next(&dir.keys_dir()).unwrap();

        assert_eq!(load_or_create_identity(&dir, &node("a")).unwrap().fingerprint, next.fingerprint);
        assert!(Identity::load_next(&dir.keys_dir()).unwrap().is_none());
    }

    #[test]
    fn a_node_with_a_store_gets_no_new_key() {
        let (_temp, dir) = temp_data_dir();
        std::fs::write(dir.store_file(), "").unwrap();
        assert!(load_or_create_identity(&dir, &node("a")).err().unwrap().to_string().contains("holds no private key"));
    }
}
