//! Opening a connection to another node, as a member or as one that wants to become one.

use std::{io, sync::Arc, time::Duration};

use tokio::time::timeout;

use super::tls::{PeerTls, Side, TlsSession};
use crate::{
    engine::state::Refusal,
    model::{Address, Fingerprint, Peer, ProbeCredential, Secret, text::root_cause},
    net::{Dns, frame},
    protocol::{
        MAX_UNAUTHENTICATED_FRAME, VERSIONS,
        handshake::{Accepted, Denial, Hello, JoinRequest, JoinResponse, MemberClaim, Purpose},
        peer::CallError,
    },
};

const DIAL_TIMEOUT: Duration = Duration::from_secs(4);
/// A join may have to wait out an election.
pub(super) const JOIN_REQUEST_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_RESPONSE_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub struct Dialer {
    pub tls: Arc<PeerTls>,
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
    pub(super) async fn connect_as_member(&self, peer: &Peer, claim: MemberClaim) -> Result<TlsSession, CallError> {
        within_dial_timeout(async {
            let mut session = self.open(&peer.advertise).await?;
            if !peer.has_key(&session.peer_key) {
                let _ = greet(&mut session, Purpose::JoinHint { advertise: claim.advertise }).await;
                return Err(CallError::Unreachable(format!("the node at {} has another key", peer.advertise)));
            }
            greet(&mut session, Purpose::Member(claim)).await.map(|_| session)
        })
        .await
    }

    /// Puts one question, and returns the answer with the key of the node that gave it.
    pub async fn request(
        &self,
        address: &Address,
        credential: Credential<'_>,
        ask: &JoinRequest,
    ) -> Result<(Result<JoinResponse, Refusal>, Fingerprint), CallError> {
        let mut session = self.connect_with(address, credential).await?;
        let exchange = async {
            frame::write(&mut session.stream, ask, MAX_UNAUTHENTICATED_FRAME).await?;
            frame::read(&mut session.stream, MAX_RESPONSE_BYTES).await
        };
        let answer =
            timeout(JOIN_REQUEST_TIMEOUT, exchange).await.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()));
        Ok((answer.map_err(|error| CallError::Failed(root_cause(&error)))?, session.peer_key))
    }

    pub(super) async fn connect_with(
        &self,
        address: &Address,
        credential: Credential<'_>,
    ) -> Result<TlsSession, CallError> {
        within_dial_timeout(async {
            let mut session = self.open(address).await?;
            if let Credential::Secret(_, Some(key)) | Credential::Token(key) = credential
                && *key != session.peer_key
            {
                return Err(CallError::Unreachable(format!("its key is {}, and {key} was expected", session.peer_key)));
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
            match secret.is_none_or(|secret| session.verify_proof(secret, Side::Callee, &accepted.proof)) {
                true => Ok(session),
                false => Err(Denial::WrongSecret.into()),
            }
        })
        .await
    }

    async fn open(&self, address: &Address) -> Result<TlsSession, CallError> {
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

async fn greet(session: &mut TlsSession, purpose: Purpose) -> Result<Accepted, CallError> {
    let exchange = async {
        frame::write(&mut session.stream, &Hello { versions: VERSIONS, purpose }, MAX_UNAUTHENTICATED_FRAME).await?;
        frame::read::<Result<Accepted, Denial>>(&mut session.stream, MAX_UNAUTHENTICATED_FRAME).await
    };
    Ok(exchange.await.map_err(|error| CallError::Unreachable(root_cause(&error)))??)
}

async fn within_dial_timeout(
    dial: impl Future<Output = Result<TlsSession, CallError>>,
) -> Result<TlsSession, CallError> {
    timeout(DIAL_TIMEOUT, dial).await.unwrap_or_else(|_| Err(CallError::Unreachable("no answer in time".into())))
}
