//! Opening a connection to another node, as a member or as one that wants to become one.

use std::{io, sync::Arc, time::Duration};

use tokio::time::timeout;

use super::tls::{Session, Side, Tls};
use crate::{
    engine::state::Refusal,
    model::{Address, Fingerprint, Peer, ProbeCredential, Secret, text::root_cause},
    net::{Dns, frame},
    protocol::{
        STRANGER_FRAME_LIMIT, VERSIONS,
        handshake::{Accepted, Ask, Claim, Denial, Hello, Purpose, Reply},
        peer::CallError,
    },
};

const DIAL_TIMEOUT: Duration = Duration::from_secs(4);
/// A join may have to wait out an election.
pub(super) const ASK_TIMEOUT: Duration = Duration::from_secs(15);
const LARGEST_REPLY: usize = 1 << 20;

#[derive(Clone)]
pub struct Dialer {
    pub tls: Arc<Tls>,
    pub dns: Dns,
}

/// What a caller that is not a member has to show, and the key that it expects, if it knows one.
#[derive(Clone, Copy)]
pub enum Credential<'a> {
    Secret(&'a Secret, Option<&'a Fingerprint>),
    Token(&'a Fingerprint),
    Probe(&'a ProbeCredential),
}

impl Dialer {
    pub(super) async fn member(&self, peer: &Peer, claim: Claim) -> Result<Session, CallError> {
        within_dial_timeout(async {
            let mut session = self.open(&peer.advertise).await?;
            if !peer.holds(&session.key) {
                let _ = greet(&mut session, Purpose::Beckon { advertise: claim.advertise }).await;
                return Err(CallError::Unreachable(format!("the node at {} has another key", peer.advertise)));
            }
            greet(&mut session, Purpose::Member(claim)).await.map(|_| session)
        })
        .await
    }

    /// Puts one question, and returns the answer with the key of the node that gave it.
    pub async fn ask(
        &self,
        address: &Address,
        credential: Credential<'_>,
        ask: &Ask,
    ) -> Result<(Result<Reply, Refusal>, Fingerprint), CallError> {
        let mut session = self.introduce(address, credential).await?;
        let exchange = async {
            frame::write(&mut session.stream, ask, STRANGER_FRAME_LIMIT).await?;
            frame::read(&mut session.stream, LARGEST_REPLY).await
        };
        let answer = timeout(ASK_TIMEOUT, exchange).await.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()));
        Ok((answer.map_err(|error| CallError::Failed(root_cause(&error)))?, session.key))
    }

    pub(super) async fn introduce(&self, address: &Address, credential: Credential<'_>) -> Result<Session, CallError> {
        within_dial_timeout(async {
            let mut session = self.open(address).await?;
            if let Credential::Secret(_, Some(key)) | Credential::Token(key) = credential
                && *key != session.key
            {
                return Err(CallError::Unreachable(format!("its key is {}, and {key} was expected", session.key)));
            }
            let (purpose, secret) = match credential {
                Credential::Token(_) => (Purpose::Token, None),
                Credential::Secret(secret, _) => {
                    (Purpose::Secret { proof: session.prove(secret, Side::Caller) }, Some(secret))
                }
                Credential::Probe(ProbeCredential { id, secret }) => {
                    (Purpose::Probe { grant: id.clone(), proof: session.prove(secret, Side::Caller) }, Some(secret))
                }
            };
            let accepted = greet(&mut session, purpose).await?;
            match secret.is_none_or(|secret| session.is_proved(secret, Side::Callee, &accepted.proof)) {
                true => Ok(session),
                false => Err(Denial::WrongSecret.into()),
            }
        })
        .await
    }

    async fn open(&self, address: &Address) -> Result<Session, CallError> {
        let socket = self.dns.connect(address).await.map_err(|error| CallError::Unreachable(error.detail))?;
        let not_qu = |error| {
            CallError::Unreachable(format!(
                "TLS with {address} failed ({}); is that a node's peer port?",
                root_cause(&error)
            ))
        };
        self.tls.connect(socket).await.map_err(not_qu)
    }
}

async fn greet(session: &mut Session, purpose: Purpose) -> Result<Accepted, CallError> {
    let exchange = async {
        frame::write(&mut session.stream, &Hello { versions: VERSIONS, purpose }, STRANGER_FRAME_LIMIT).await?;
        frame::read::<Result<Accepted, Denial>>(&mut session.stream, STRANGER_FRAME_LIMIT).await
    };
    Ok(exchange.await.map_err(|error| CallError::Unreachable(root_cause(&error)))??)
}

async fn within_dial_timeout(dial: impl Future<Output = Result<Session, CallError>>) -> Result<Session, CallError> {
    timeout(DIAL_TIMEOUT, dial).await.unwrap_or_else(|_| Err(CallError::Unreachable("no answer in time".into())))
}
