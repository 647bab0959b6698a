//! `qu enroll join`: joins a cluster with an enrollment token. A refused join leaves no file behind.

use anyhow::{Result, bail};

use super::{Setup, dialer};
use crate::{
    cluster::{
        identity::{Identity, trust},
        storage::{CLUSTER_BINDING, ClusterBinding, Store},
        transport::{Credential, Dialer},
    },
    engine::state::RefusalKind,
    model::{ClusterId, Endpoint, EnrollmentToken, Members, Peer, RaftId, text::comma_list},
    os::random,
    protocol::handshake::{JoinRequest, JoinResponse},
    server::settings::DataDir,
};

/// The result of an enrollment.
pub struct Enrolled {
    /// The member that accepted the token.
    pub endpoint: Endpoint,
    pub members: Members,
    /// False if the node still awaits `qu enroll approve`.
    pub is_approved: bool,
}

/// Presents the token to the cluster, and then writes the files of the new node.
pub async fn join(dir: &DataDir, setup: &Setup, token: &EnrollmentToken) -> Result<Enrolled> {
    let _lock = dir.lock()?;
    if let Some(found) = [dir.store_file(), dir.cluster_file()].iter().find(|path| path.exists()) {
        bail!("{} is left over from another node; move it away, or set QUPTIME_DIR", found.display());
    }
    let settings = &setup.settings;
    let identity = Identity::generate(&settings.node_id);
    let raft_id = RaftId(random::number());
    let joiner = identity.as_peer(settings.node_id.clone(), raft_id, settings.advertise.clone());
    let (endpoint, cluster, members) = present_token(&dialer(settings, identity.clone()), token, joiner).await?;

    let binding = ClusterBinding::new(cluster, members.clone().into(), raft_id, settings.advertise.clone());
    identity.save(&dir.keys_dir())?;
    Store::create(&dir.store_file(), raft_id, |tables| tables.set(CLUSTER_BINDING, &binding))?;
    trust::write(&dir.trust_file(), &members, raft_id)?;
    setup.write_node_file(dir)?;
    Ok(Enrolled { endpoint, members, is_approved: binding.admitted })
}

/// Tries the token's endpoints in turn, until one accepts the token or finds it invalid.
async fn present_token(
    dialer: &Dialer,
    token: &EnrollmentToken,
    joiner: Peer,
) -> Result<(Endpoint, ClusterId, Members)> {
    let request = JoinRequest::Enroll { id: token.id.clone(), secret: token.secret.clone(), joiner };
    let mut failures = Vec::new();
    for endpoint in &token.endpoints {
        let credential = Credential::Token(&endpoint.fingerprint);
        let failure = match dialer.request(&endpoint.advertise, credential, &request).await {
            Ok((Ok(JoinResponse::Welcome { cluster, members }), _)) => return Ok((endpoint.clone(), cluster, members)),
            Ok((Err(refusal), _)) if refusal.kind == RefusalKind::Invalid => bail!(refusal),
            Ok((Err(refusal), _)) => refusal.message,
            Ok(_) => "unexpected response".into(),
            Err(error) => error.to_string(),
        };
        failures.push(format!("{} ({failure})", endpoint.advertise));
    }
    bail!("no member accepted the token: {}; check that this host can reach them, and try again", comma_list(failures))
}
