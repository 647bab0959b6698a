//! The peer port: finds out who is calling, and lets each caller do only what it may.

use std::{collections::HashMap, convert::Infallible, io, net::IpAddr, sync::Arc, time::Duration};

use parking_lot::Mutex;
use serde::{Serialize, de::DeserializeOwned};
use tokio::{
    io::AsyncBufReadExt,
    net::{TcpListener, TcpStream},
    sync::Semaphore,
    time::timeout,
};
use tracing::warn;

use super::{
    dial::JOIN_REQUEST_TIMEOUT,
    join_rate_limit::JoinRateLimiter,
    tls::{PeerTls, Side, TlsSession},
};
use crate::{
    engine::state::{Refusal, RefusalKind},
    model::{Address, FeatureLevel, Fingerprint, Location, ProbeGrant, RaftId, Secret},
    net::{ConnectionLimit, accept_tcp, frame},
    os::clock,
    protocol::{
        MAX_PEER_FRAME, MAX_PROBE_NODE_FRAME, MAX_UNAUTHENTICATED_FRAME, VERSIONS,
        handshake::{Accepted, Denial, Hello, JoinRequest, JoinResponse, MemberClaim, Purpose},
        peer::{Request, Response},
        probe_node::{SyncRequest, SyncResponse},
        transfer_time,
    },
};

pub(super) const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// How soon an idle connection notices that its caller was removed.
const RECHECK_INTERVAL: Duration = Duration::from_secs(1);
const MAX_MEMBER_CONNECTIONS: usize = 2048;
const MAX_PROBE_CONNECTIONS: usize = 2048;
const MAX_CONNECTIONS_PER_CREDENTIAL: usize = 128;
const MAX_JOIN_REQUESTS: usize = 64;

/// A caller that is not a member.
pub struct NonMember {
    pub from: IpAddr,
    pub key: Fingerprint,
    pub holds_secret: bool,
}

/// The node behind the port.
pub trait PeerHandler: Send + Sync + 'static {
    fn authenticate_member(&self, claim: &MemberClaim, key: &Fingerprint) -> Result<(), Denial>;
    /// The feature level of its cluster, which every member must support.
    fn feature_level(&self) -> FeatureLevel;
    fn cluster_secret(&self) -> Result<Secret, Denial>;
    fn grant(&self, id: &str) -> Result<ProbeGrant, Denial>;
    fn handle_probe_node(
        &self,
        location: Location,
        visit: SyncRequest,
    ) -> impl Future<Output = Result<SyncResponse, Refusal>> + Send;
    /// A caller says that it is a member, and where it is. That may be so or not.
    fn note_address_hint(&self, from: IpAddr, advertise: Address);
    fn handle_member(&self, from: RaftId, request: Request) -> impl Future<Output = Response> + Send;
    fn handle_non_member(
        &self,
        guest: NonMember,
        ask: JoinRequest,
    ) -> impl Future<Output = Result<JoinResponse, Refusal>> + Send;
}

struct Listener<D> {
    door: Arc<D>,
    tls: Arc<PeerTls>,
    has_met_go_qu: std::sync::atomic::AtomicBool,
    offenders: Mutex<JoinRateLimiter>,
    members: Semaphore,
    probes: Semaphore,
    /// So that one credential cannot take every place.
    by_credential: Mutex<HashMap<String, Arc<Semaphore>>>,
    asks: Semaphore,
}

enum Caller {
    Member(MemberClaim),
    /// With the id of its credential.
    Probe(String),
    Guest(NonMember, Box<JoinRequest>),
}

pub async fn listen<D: PeerHandler>(listener: TcpListener, tls: Arc<PeerTls>, door: Arc<D>) -> Infallible {
    let [members, probes, asks] =
        [MAX_MEMBER_CONNECTIONS, MAX_PROBE_CONNECTIONS, MAX_JOIN_REQUESTS].map(Semaphore::new);
    let port = Arc::new(Listener {
        door,
        tls,
        by_credential: Mutex::default(),
        offenders: Mutex::default(),
        has_met_go_qu: false.into(),
        members,
        probes,
        asks,
    });
    let lobby = ConnectionLimit::default();
    loop {
        let (socket, from) = accept_tcp(&listener).await;
        let (port, from) = (port.clone(), from.ip());
        let greeter = port.clone();
        let greeting =
            lobby.admit(from, async move { timeout(HANDSHAKE_TIMEOUT, greeter.greet(socket, from)).await.ok() });
        tokio::spawn(async move {
            let greeted = greeting.await.flatten();
            // A port scan, a TCP check and a peer that went away all end in an error, and none is news.
            let _ = match greeted {
                Some(Ok(Some((session, Caller::Member(claim))))) => port.serve_member(session, &claim).await,
                Some(Ok(Some((session, Caller::Guest(guest, ask))))) => port.serve_guest(session, guest, *ask).await,
                Some(Ok(Some((session, Caller::Probe(grant))))) => port.serve_probe(session, &grant).await,
                _ => Ok(()),
            };
        });
    }
}

impl<D: PeerHandler> Listener<D> {
    async fn greet(&self, socket: TcpStream, from: IpAddr) -> io::Result<Option<(TlsSession, Caller)>> {
        socket.set_nodelay(true)?;
        let mut session = self.tls.accept(socket).await?;
        let hello: serde_json::Value = frame::read(&mut session.stream, MAX_UNAUTHENTICATED_FRAME).await?;
        let Ok(hello) = serde_json::from_value::<Hello>(hello) else {
            // It calls each second, and must not be barred for that when it has been upgraded.
            if !self.has_met_go_qu.swap(true, std::sync::atomic::Ordering::Relaxed) {
                warn!("the caller at {from} speaks another protocol; it may still run Go qu, and must be upgraded too");
            }
            return Ok(None);
        };
        let decision = self.decide(&hello, &session, from);
        frame::write(&mut session.stream, &decision, MAX_UNAUTHENTICATED_FRAME).await?;
        let caller = match hello.purpose {
            _ if decision.is_err() => return Ok(None),
            Purpose::Member(claim) => Caller::Member(claim),
            Purpose::Probe { grant, .. } => Caller::Probe(grant),
            purpose => {
                let guest = NonMember {
                    from,
                    key: session.peer_key.clone(),
                    holds_secret: matches!(purpose, Purpose::Secret { .. }),
                };
                Caller::Guest(guest, frame::read(&mut session.stream, MAX_UNAUTHENTICATED_FRAME).await?)
            }
        };
        Ok(Some((session, caller)))
    }

    fn decide(&self, hello: &Hello, session: &TlsSession, from: IpAddr) -> Result<Accepted, Denial> {
        // A probe node may be older than the cluster, since it gets only the checks that it can read.
        let versions = match hello.purpose {
            Purpose::Probe { .. } => VERSIONS,
            _ => self.door.feature_level().0..=*VERSIONS.end(),
        };
        let version = versions.clone().rev().find(|version| hello.versions.contains(version));
        let version = version.ok_or(Denial::Version(versions))?;
        let proof = match &hello.purpose {
            Purpose::Member(claim) => {
                self.door.note_address_hint(from, claim.advertise.clone());
                self.door.authenticate_member(claim, &session.peer_key).map(|()| Vec::new())?
            }
            Purpose::JoinHint { advertise } => {
                self.door.note_address_hint(from, advertise.clone());
                return Err(Denial::NotThatNode);
            }
            // A revoked probe node keeps calling, and must not bar others behind the same address. Its secret cannot be guessed.
            Purpose::Probe { grant, proof } => match self.door.grant(grant)?.secret {
                secret if session.verify_proof(&secret, Side::Caller, proof) => session.prove(&secret, Side::Callee),
                _ => return Err(Denial::WrongCredential),
            },
            _ if self.offenders.lock().is_blocked(from, clock::now()) => return Err(Denial::TooManyAttempts),
            Purpose::Token => Vec::new(),
            Purpose::Secret { proof } => match self.door.cluster_secret() {
                Err(Denial::Inactive) => return Err(Denial::Inactive),
                Ok(secret) if session.verify_proof(&secret, Side::Caller, proof) => {
                    session.prove(&secret, Side::Callee)
                }
                _ => {
                    self.note_failure(from, "it holds a different cluster secret");
                    return Err(Denial::WrongSecret);
                }
            },
        };
        Ok(Accepted { version, proof })
    }

    async fn serve_member(&self, session: TlsSession, claim: &MemberClaim) -> io::Result<()> {
        let Ok(_place) = self.members.try_acquire() else { return Ok(()) };
        let key = session.peer_key.clone();
        let admission = || self.door.authenticate_member(claim, &key).ok();
        converse(session, MAX_PEER_FRAME, admission, |(), request| self.door.handle_member(claim.from, request)).await
    }

    async fn serve_probe(&self, session: TlsSession, grant: &str) -> io::Result<()> {
        let share = {
            let mut shares = self.by_credential.lock();
            shares.retain(|_, share| Arc::strong_count(share) > 1);
            shares
                .entry(grant.to_owned())
                .or_insert_with(|| Arc::new(Semaphore::new(MAX_CONNECTIONS_PER_CREDENTIAL)))
                .clone()
        };
        let (Ok(_place), Ok(_share)) = (self.probes.try_acquire(), share.try_acquire()) else { return Ok(()) };
        let admission = || self.door.grant(grant).ok().map(|grant| grant.location);
        converse(session, MAX_PROBE_NODE_FRAME, admission, |location, visit| {
            self.door.handle_probe_node(location, visit)
        })
        .await
    }

    async fn serve_guest(&self, mut session: TlsSession, guest: NonMember, ask: JoinRequest) -> io::Result<()> {
        let NonMember { from, holds_secret, .. } = guest;
        let answer = match self.asks.try_acquire() {
            Err(_) => Err(Refusal::unavailable("the node is busy with other joins; try again")),
            Ok(_) if !holds_secret && !matches!(ask, JoinRequest::Enroll { .. } | JoinRequest::JoinMigrated(_)) => {
                Err(Refusal::invalid("that takes the cluster secret"))
            }
            Ok(_place) => timeout(JOIN_REQUEST_TIMEOUT, self.door.handle_non_member(guest, ask)).await?,
        };
        if let Err(Refusal { kind: RefusalKind::Invalid, message, .. }) = &answer
            && !holds_secret
        {
            self.note_failure(from, message);
        }
        timeout(HANDSHAKE_TIMEOUT, frame::write(&mut session.stream, &answer, MAX_PEER_FRAME)).await?
    }

    fn note_failure(&self, from: IpAddr, why: &str) {
        if self.offenders.lock().record_failure(from, clock::now()) {
            warn!("refused a join from {from}: {why}");
        }
    }
}

/// Answers requests for as long as `admission` lets the caller in, and it is not idle.
async fn converse<A, Q: DeserializeOwned, F: Future<Output: Serialize>>(
    mut session: TlsSession,
    limit: usize,
    admission: impl Fn() -> Option<A>,
    answer: impl Fn(A, Q) -> F,
) -> io::Result<()> {
    let (slowest_request, slowest_answer) = (HANDSHAKE_TIMEOUT + transfer_time(limit), transfer_time(MAX_PEER_FRAME));
    let mut last_used = clock::now();
    loop {
        let has_request = timeout(RECHECK_INTERVAL, session.stream.fill_buf()).await.is_ok();
        let Some(admitted) = admission().filter(|_| clock::now() - last_used < IDLE_TIMEOUT) else { return Ok(()) };
        if has_request {
            let request = timeout(slowest_request, frame::read(&mut session.stream, limit)).await??;
            let response = frame::encode(&timeout(slowest_answer, answer(admitted, request)).await?, MAX_PEER_FRAME)?;
            timeout(slowest_answer, frame::send(&mut session.stream, &response)).await??;
            last_used = clock::now();
        }
    }
}
