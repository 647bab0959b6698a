//! Opens authenticated connections to other nodes: as a member, as a probe node, or as a node that wants to join.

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

/// The time for DNS, TCP, TLS and the `Hello` together.
const DIAL_TIMEOUT: Duration = Duration::from_secs(4);
/// The time for one [`JoinRequest`], which may have to wait out an election.
pub(super) const JOIN_REQUEST_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_RESPONSE_BYTES: usize = 1 << 20;

/// Connects to the peer port of other nodes.
#[derive(Clone)]
pub struct Dialer {
    pub tls: Arc<PeerTls>,
    pub dns: Dns,
}

/// How a caller that is not a member authenticates.
#[derive(Clone, Copy)]
pub enum Credential<'a> {
    /// The cluster secret, and the key that the other node must have, if that is known.
    Secret(&'a Secret, Option<&'a Fingerprint>),
    /// A credential that comes with the request, such as an enrollment token. The other node must have this key.
    Token(&'a Fingerprint),
    /// A probe node's credential.
    Probe(&'a ProbeCredential),
}

impl Dialer {
    /// Connects to a member. If another key answers at its address, that node is sent a hint of where to join.
    pub(super) async fn connect_as_member(&self, peer: &Peer, claim: MemberClaim) -> Result<TlsSession, CallError> {
        within_dial_timeout(async {
            let mut session = self.open(&peer.advertise).await?;
            if !peer.has_key(&session.peer_key) {
                let _ = send_hello(&mut session, Purpose::JoinHint { advertise: claim.advertise }).await;
                return Err(CallError::Unreachable(format!("the node at {} has another key", peer.advertise)));
            }
            send_hello(&mut session, Purpose::Member(claim)).await?;
            Ok(session)
        })
        .await
    }

    /// Sends one request on a new connection. Returns the response, and the key of the node that gave it.
    pub async fn request(
        &self,
        address: &Address,
        credential: Credential<'_>,
        request: &JoinRequest,
    ) -> Result<(Result<JoinResponse, Refusal>, Fingerprint), CallError> {
        let mut session = self.connect_with(address, credential).await?;
        let exchange = async {
            frame::write(&mut session.stream, request, MAX_UNAUTHENTICATED_FRAME).await?;
            frame::read(&mut session.stream, MAX_RESPONSE_BYTES).await
        };
        let response =
            timeout(JOIN_REQUEST_TIMEOUT, exchange).await.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()));
        let response = response.map_err(|error| CallError::Failed(root_cause(&error)))?;
        Ok((response, session.peer_key))
    }

    /// Connects with a credential. If that is a secret, the other node must prove that it holds it too.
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
            let accepted = send_hello(&mut session, purpose).await?;
            if let Some(secret) = secret
                && !session.verify_proof(secret, Side::Callee, &accepted.proof)
            {
                return Err(Denial::WrongSecret.into());
            }
            Ok(session)
        })
        .await
    }

    async fn open(&self, address: &Address) -> Result<TlsSession, CallError> {
        let socket = self.dns.connect(address).await.map_err(|error| CallError::Unreachable(error.detail))?;
        let tls_failed = |error| {
            CallError::Unreachable(format!(
                "TLS with {address} failed ({}); is that a node's peer port?",
                root_cause(&error)
            ))
        };
        self.tls.connect(socket).await.map_err(tls_failed)
    }
}

async fn send_hello(session: &mut TlsSession, purpose: Purpose) -> Result<Accepted, CallError> {
    let exchange = async {
        frame::write(&mut session.stream, &Hello { versions: VERSIONS, purpose }, MAX_UNAUTHENTICATED_FRAME).await?;
        frame::read::<Result<Accepted, Denial>>(&mut session.stream, MAX_UNAUTHENTICATED_FRAME).await
    };
    let response = exchange.await.map_err(|error| CallError::Unreachable(root_cause(&error)))?;
    Ok(response?)
}

async fn within_dial_timeout(
    dial: impl Future<Output = Result<TlsSession, CallError>>,
) -> Result<TlsSession, CallError> {
    timeout(DIAL_TIMEOUT, dial).await.unwrap_or_else(|_| Err(CallError::Unreachable("timed out".into())))
}
