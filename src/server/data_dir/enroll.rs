//! `qu enroll join`: becoming a member by token. A join that fails leaves no file behind.

use anyhow::{Result, bail};

use super::{Setup, dialer};
use crate::{
    cluster::{
        identity::{Identity, trust},
        storage::{AFFILIATION, Affiliation, Store},
        transport::Credential,
    },
    engine::state::RefusalKind,
    model::{Endpoint, RaftId, Roster, Token, text::list},
    os::random,
    protocol::handshake::{Ask, Reply},
    server::settings::DataDir,
};

pub struct Enrolled {
    pub through: Endpoint,
    pub roster: Roster,
    pub is_approved: bool,
}

pub async fn join(dir: &DataDir, setup: &Setup, token: &Token) -> Result<Enrolled> {
    let _lock = dir.lock()?;
    if let Some(found) = [dir.store(), dir.cluster_file()].iter().find(|path| path.exists()) {
        bail!("{} is left from another node; move it away, or set QUPTIME_DIR", found.display());
    }
    let settings = &setup.settings;
    let (identity, me) = (Identity::generate(&settings.node_id), RaftId(random::number()));
    let joiner = identity.as_peer(settings.node_id.clone(), me, settings.advertise.clone());
    let ask = Ask::Enroll { id: token.id.clone(), secret: token.secret.clone(), joiner };

    let (dialer, mut failures) = (dialer(settings, identity.clone()), Vec::new());
    for endpoint in &token.endpoints {
        let failure = match dialer.ask(&endpoint.advertise, Credential::Token(&endpoint.fingerprint), &ask).await {
            Ok((Ok(Reply::Welcome { cluster, roster }), _)) => {
                let affiliation = Affiliation::new(cluster, roster.clone().into(), me, settings.advertise.clone());
                identity.save(&dir.keys())?;
                Store::create(&dir.store(), me, |tables| tables.set(AFFILIATION, &affiliation))?;
                trust::write(&dir.trust_file(), &roster, me)?;
                setup.write_node_file(dir)?;
                return Ok(Enrolled { through: endpoint.clone(), is_approved: affiliation.admitted, roster });
            }
            Ok((Err(refusal), _)) if refusal.kind == RefusalKind::Invalid => bail!(refusal),
            Ok((Err(refusal), _)) => refusal.message,
            Ok(_) => "an unexpected answer".into(),
            Err(error) => error.to_string(),
        };
        failures.push(format!("{} ({failure})", endpoint.advertise));
    }
    bail!("no member took the token: {}; see that this host reaches them, and try again", list(failures))
}
