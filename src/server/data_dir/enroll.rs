//! `qu enroll join`: becoming a member by token. A join that fails leaves no file behind.

use anyhow::{Result, bail};

use super::{Setup, dialer};
use crate::{
    cluster::{
        identity::{Identity, trust},
        storage::{CLUSTER_BINDING, ClusterBinding, Store},
        transport::Credential,
    },
    engine::state::RefusalKind,
    model::{Endpoint, EnrollmentToken, Members, RaftId, text::comma_list},
    os::random,
    protocol::handshake::{JoinRequest, JoinResponse},
    server::settings::DataDir,
};

pub struct Enrolled {
    pub endpoint: Endpoint,
    pub roster: Members,
    pub is_approved: bool,
}

pub async fn join(dir: &DataDir, setup: &Setup, token: &EnrollmentToken) -> Result<Enrolled> {
    let _lock = dir.lock()?;
    if let Some(found) = [dir.store_file(), dir.cluster_file()].iter().find(|path| path.exists()) {
        bail!("{} is left from another node; move it away, or set QUPTIME_DIR", found.display());
    }
    let settings = &setup.settings;
    let (identity, me) = (Identity::generate(&settings.node_id), RaftId(random::number()));
    let joiner = identity.as_peer(settings.node_id.clone(), me, settings.advertise.clone());
    let ask = JoinRequest::Enroll { id: token.id.clone(), secret: token.secret.clone(), joiner };

    let (dialer, mut failures) = (dialer(settings, identity.clone()), Vec::new());
    for endpoint in &token.endpoints {
        let failure = match dialer.request(&endpoint.advertise, Credential::Token(&endpoint.fingerprint), &ask).await {
            Ok((Ok(JoinResponse::Welcome { cluster, members: roster }), _)) => {
                let affiliation = ClusterBinding::new(cluster, roster.clone().into(), me, settings.advertise.clone());
                identity.save(&dir.keys_dir())?;
                Store::create(&dir.store_file(), me, |tables| tables.set(CLUSTER_BINDING, &affiliation))?;
                trust::write(&dir.trust_file(), &roster, me)?;
                setup.write_node_file(dir)?;
                return Ok(Enrolled { endpoint: endpoint.clone(), is_approved: affiliation.admitted, roster });
            }
            Ok((Err(refusal), _)) if refusal.kind == RefusalKind::Invalid => bail!(refusal),
            Ok((Err(refusal), _)) => refusal.message,
            Ok(_) => "an unexpected answer".into(),
            Err(error) => error.to_string(),
        };
        failures.push(format!("{} ({failure})", endpoint.advertise));
    }
    bail!("no member took the token: {}; see that this host reaches them, and try again", comma_list(failures))
}
