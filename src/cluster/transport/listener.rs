//! The peer port: accepts connections, identifies each caller, and serves only the requests that it may make.

use std::{
    collections::HashMap,
    convert::Infallible,
    io,
    net::IpAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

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
    authentication::Authenticator,
    dial::JOIN_REQUEST_TIMEOUT,
    tls::{PeerTls, TlsSession},
};
use crate::{
    engine::state::{Refusal, RefusalKind},
    model::{Address, FeatureLevel, Fingerprint, Location, ProbeGrant, RaftId, Secret},
    net::{ConnectionLimit, accept_tcp, frame},
    os::clock,
    protocol::{
        MAX_PEER_FRAME, MAX_PROBE_NODE_FRAME, MAX_UNAUTHENTICATED_FRAME,
        handshake::{Denial, Hello, JoinRequest, JoinResponse, MemberClaim, Purpose},
        peer::{Request, Response},
        probe_node::{SyncRequest, SyncResponse},
        transfer_time,
    },
};

/// A connection that carries no request for this long is closed.
pub(super) const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// How often an idle connection checks that its caller has not been removed or revoked.
const RECHECK_INTERVAL: Duration = Duration::from_secs(1);
const MAX_MEMBER_CONNECTIONS: usize = 2048;
const MAX_PROBE_CONNECTIONS: usize = 2048;
/// Keeps one probe credential from using up [`MAX_PROBE_CONNECTIONS`].
const MAX_CONNECTIONS_PER_CREDENTIAL: usize = 1024;
const MAX_JOIN_REQUESTS: usize = 64;

/// A caller that is neither a member nor a probe node, such as a node that wants to join.
pub struct NonMember {
    pub from: IpAddr,
    pub key: Fingerprint,
    /// Whether it has proved that it holds the cluster secret.
    pub holds_secret: bool,
}

/// The node behind the peer port: it supplies the facts for authentication, and handles the requests.
pub trait PeerHandler: Send + Sync + 'static {
    /// Fails unless the holder of `key` is the member that it claims to be.
    fn authenticate_member(&self, claim: &MemberClaim, key: &Fingerprint) -> Result<(), Denial>;

    /// The cluster's feature level, which every member must support.
    fn feature_level(&self) -> FeatureLevel;

    fn cluster_secret(&self) -> Result<Secret, Denial>;

    /// The probe credential with this id.
    fn grant(&self, id: &str) -> Result<ProbeGrant, Denial>;

    /// Records the address of a caller that claims to be a member. The claim has not been verified.
    fn note_address_hint(&self, from: IpAddr, advertise: Address);

    fn handle_member(&self, from: RaftId, request: Request) -> impl Future<Output = Response> + Send;

    fn handle_probe_node(
        &self,
        location: Location,
        request: SyncRequest,
    ) -> impl Future<Output = Result<SyncResponse, Refusal>> + Send;

    fn handle_non_member(
        &self,
        caller: NonMember,
        request: JoinRequest,
    ) -> impl Future<Output = Result<JoinResponse, Refusal>> + Send;
}

/// What all connections of the port share.
struct Listener<H> {
    handler: Arc<H>,
    tls: Arc<PeerTls>,
    authenticator: Authenticator<H>,
    has_warned_of_go_qu: AtomicBool,
    member_connections: Semaphore,
    probe_connections: Semaphore,
    /// By the id of the probe credential.
    credential_connections: Mutex<HashMap<String, Arc<Semaphore>>>,
    join_requests: Semaphore,
}

/// A caller whose `Hello` was accepted.
enum Caller {
    Member(MemberClaim),
    ProbeNode {
        credential_id: String,
    },
    /// It makes a single request, which has already been read.
    NonMember(NonMember, Box<JoinRequest>),
}

/// Serves the peer port, with a task for each connection.
pub async fn listen<H: PeerHandler>(port: TcpListener, tls: Arc<PeerTls>, handler: Arc<H>) -> Infallible {
    let listener = Arc::new(Listener {
        authenticator: Authenticator::new(handler.clone()),
        handler,
        tls,
        has_warned_of_go_qu: AtomicBool::new(false),
        member_connections: Semaphore::new(MAX_MEMBER_CONNECTIONS),
        probe_connections: Semaphore::new(MAX_PROBE_CONNECTIONS),
        credential_connections: Mutex::default(),
        join_requests: Semaphore::new(MAX_JOIN_REQUESTS),
    });
    let unauthenticated = ConnectionLimit::default();
    loop {
        let (socket, from) = accept_tcp(&port).await;
        let handshake = unauthenticated.admit(from.ip(), {
            let listener = listener.clone();
            async move { timeout(HANDSHAKE_TIMEOUT, listener.handshake(socket, from.ip())).await? }
        });
        let listener = listener.clone();
        // Errors are not logged, because a port scan, a TCP check and a peer that went away all end in one.
        tokio::spawn(async move {
            let Some(Ok(Some((session, caller)))) = handshake.await else { return };
            let _ = match caller {
                Caller::Member(claim) => listener.serve_member(session, &claim).await,
                Caller::ProbeNode { credential_id } => listener.serve_probe_node(session, &credential_id).await,
                Caller::NonMember(caller, request) => listener.serve_non_member(session, caller, *request).await,
            };
        });
    }
}

impl<H: PeerHandler> Listener<H> {
    /// Completes TLS, and responds to the caller's `Hello`. Returns `None` if the caller is not accepted.
    async fn handshake(&self, socket: TcpStream, from: IpAddr) -> io::Result<Option<(TlsSession, Caller)>> {
        socket.set_nodelay(true)?;
        let mut session = self.tls.accept(socket).await?;
        let hello: serde_json::Value = frame::read(&mut session.stream, MAX_UNAUTHENTICATED_FRAME).await?;
        let Ok(hello) = serde_json::from_value::<Hello>(hello) else {
            // This does not count as a failed join: Go qu calls every second, and would still be blocked once upgraded.
            if !self.has_warned_of_go_qu.swap(true, Ordering::Relaxed) {
                warn!(%from, "a caller speaks another protocol; if it still runs Go qu, upgrade it too");
            }
            return Ok(None);
        };
        let response = self.authenticator.authenticate(&hello, &session, from);
        frame::write(&mut session.stream, &response, MAX_UNAUTHENTICATED_FRAME).await?;
        if response.is_err() {
            return Ok(None);
        }
        let caller = match hello.purpose {
            Purpose::Member(claim) => Caller::Member(claim),
            Purpose::Probe { grant, .. } => Caller::ProbeNode { credential_id: grant },
            purpose => {
                let holds_secret = matches!(purpose, Purpose::Secret { .. });
                let caller = NonMember { from, key: session.peer_key.clone(), holds_secret };
                Caller::NonMember(caller, frame::read(&mut session.stream, MAX_UNAUTHENTICATED_FRAME).await?)
            }
        };
        Ok(Some((session, caller)))
    }

    async fn serve_member(&self, session: TlsSession, claim: &MemberClaim) -> io::Result<()> {
        let Ok(_permit) = self.member_connections.try_acquire() else { return Ok(()) };
        let key = session.peer_key.clone();
        let authorize = || self.handler.authenticate_member(claim, &key).ok();
        let handle = |(), request| self.handler.handle_member(claim.from, request);
        serve_requests(session, MAX_PEER_FRAME, authorize, handle).await
    }

    async fn serve_probe_node(&self, session: TlsSession, credential_id: &str) -> io::Result<()> {
        let credential_limit = self.credential_limit(credential_id);
        let Ok(_permit) = self.probe_connections.try_acquire() else { return Ok(()) };
        let Ok(_credential_permit) = credential_limit.try_acquire() else { return Ok(()) };
        let authorize = || self.handler.grant(credential_id).ok().map(|grant| grant.location);
        let handle = |location, request| self.handler.handle_probe_node(location, request);
        serve_requests(session, MAX_PROBE_NODE_FRAME, authorize, handle).await
    }

    /// The connection limit of one probe credential. Those that no connection uses are dropped.
    fn credential_limit(&self, credential_id: &str) -> Arc<Semaphore> {
        let mut limits = self.credential_connections.lock();
        limits.retain(|_, limit| Arc::strong_count(limit) > 1);
        let new_limit = || Arc::new(Semaphore::new(MAX_CONNECTIONS_PER_CREDENTIAL));
        limits.entry(credential_id.to_owned()).or_insert_with(new_limit).clone()
    }

    async fn serve_non_member(
        &self,
        mut session: TlsSession,
        caller: NonMember,
        request: JoinRequest,
    ) -> io::Result<()> {
        let NonMember { from, holds_secret, .. } = caller;
        // These two carry their own credential: an enrollment token, or a key that Go qu trusted.
        let needs_secret = !matches!(request, JoinRequest::Enroll { .. } | JoinRequest::JoinMigrated(_));
        let response = match self.join_requests.try_acquire() {
            Err(_) => Err(Refusal::unavailable("the node is busy with other joins; try again")),
            Ok(_) if needs_secret && !holds_secret => Err(Refusal::invalid("this request needs the cluster secret")),
            Ok(_permit) => timeout(JOIN_REQUEST_TIMEOUT, self.handler.handle_non_member(caller, request)).await?,
        };
        if let Err(Refusal { kind: RefusalKind::Invalid, message, .. }) = &response
            && !holds_secret
        {
            self.authenticator.record_failure(from, message);
        }
        timeout(HANDSHAKE_TIMEOUT, frame::write(&mut session.stream, &response, MAX_PEER_FRAME)).await?
    }
}

/// Serves requests of up to `max_frame` bytes, one at a time, until the connection is idle or `authorize` fails.
///
/// `authorize` runs before each request, and what it returns is passed to `handle`.
async fn serve_requests<A, R: DeserializeOwned, F: Future<Output: Serialize>>(
    mut session: TlsSession,
    max_frame: usize,
    authorize: impl Fn() -> Option<A>,
    handle: impl Fn(A, R) -> F,
) -> io::Result<()> {
    let request_timeout = HANDSHAKE_TIMEOUT + transfer_time(max_frame);
    let response_timeout = transfer_time(MAX_PEER_FRAME);
    let mut last_used = clock::now();
    loop {
        let has_request = timeout(RECHECK_INTERVAL, session.stream.fill_buf()).await.is_ok();
        let Some(authorized) = authorize() else { return Ok(()) };
        if clock::now() - last_used >= IDLE_TIMEOUT {
            return Ok(());
        }
        if has_request {
            let request = timeout(request_timeout, frame::read(&mut session.stream, max_frame)).await??;
            let response =
                frame::encode(&timeout(response_timeout, handle(authorized, request)).await?, MAX_PEER_FRAME)?;
            timeout(response_timeout, frame::send(&mut session.stream, &response)).await??;
            last_used = clock::now();
        }
    }
}
