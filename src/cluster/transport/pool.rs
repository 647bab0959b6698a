//! The real [`Network`]: calls to members over pooled connections.
//!
//! A connection carries one call at a time, so a snapshot or a slow write never delays a heartbeat.

use std::{
    collections::{HashMap, VecDeque},
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use tokio::{io::AsyncBufReadExt, runtime::Handle, sync::Semaphore};

use super::{Dialer, Network, listener::IDLE_TIMEOUT, tls::TlsSession};
use crate::{
    model::{Address, ClusterId, Peer, RaftId, text::root_cause},
    net::frame,
    os::clock,
    protocol::{
        MAX_PEER_FRAME,
        handshake::MemberClaim,
        peer::{CallError, Request, Response},
    },
};

/// The most idle connections that are kept to one member.
const MAX_IDLE_CONNECTIONS: usize = 4;
/// The most calls of each priority that run at once to one member.
const MAX_CONCURRENT_CALLS: usize = 24;

/// A node's outgoing connections to the other members of its cluster.
pub struct ConnectionPool(Arc<Shared>);

struct Shared {
    /// The runtime that owns every connection, so that no heartbeat depends on the thread of an earlier caller.
    runtime: Handle,
    dialer: Dialer,
    cluster: ClusterId,
    me: RaftId,
    advertise: Address,
    endpoints: Mutex<HashMap<(RaftId, Address), Arc<Endpoint>>>,
}

/// The connections to one member at one address.
struct Endpoint {
    /// Oldest first.
    idle: Mutex<VecDeque<IdleConnection>>,
    high_priority_calls: Semaphore,
    other_calls: Semaphore,
}

struct IdleConnection {
    session: TlsSession,
    since: Instant,
}

impl ConnectionPool {
    /// A pool whose connections run on the current runtime.
    pub fn new(dialer: Dialer, cluster: ClusterId, me: RaftId, advertise: Address) -> Self {
        let runtime = Handle::current();
        Self(Arc::new(Shared { runtime, dialer, cluster, me, advertise, endpoints: Mutex::default() }))
    }
}

impl Network for ConnectionPool {
    fn call(&self, to: &Peer, request: Request, timeout: Duration) -> BoxFuture<'static, Result<Response, CallError>> {
        let pool = self.0.clone();
        let peer = to.clone();
        // The call is a task of its own, so that it outlives a caller that gives up. Connecting to a distant node takes
        // longer than Raft waits, and if it were cancelled each time, no call would ever get through.
        let task = self.0.runtime.spawn(async move { tokio::time::timeout(timeout, pool.call(&peer, request)).await });
        task.map(|joined| match joined {
            Ok(Ok(result)) => result,
            _ => Err(CallError::Failed("timed out".into())),
        })
        .boxed()
    }
}

impl Shared {
    /// Tries an idle connection, and then a new one.
    async fn call(&self, peer: &Peer, request: Request) -> Result<Response, CallError> {
        let endpoint = self.endpoint(peer);
        let limit = if request.is_high_priority() { &endpoint.high_priority_calls } else { &endpoint.other_calls };
        let _permit = limit.acquire().await;
        let request =
            frame::encode(&request, MAX_PEER_FRAME).map_err(|error| CallError::Unreachable(error.to_string()))?;
        let failed = |error: io::Error| CallError::Failed(root_cause(&error));

        let mut earlier_failure = None;
        if let Some(session) = endpoint.take_idle(peer) {
            match endpoint.exchange(session, &request).await {
                Ok(response) => return Ok(response),
                Err(error) => earlier_failure = Some(failed(error)),
            }
        }
        let claim =
            MemberClaim { cluster: self.cluster, from: self.me, to: peer.raft_id, advertise: self.advertise.clone() };
        // An earlier failure takes precedence, because it means that the request may have arrived.
        let session =
            self.dialer.connect_as_member(peer, claim).await.map_err(|error| earlier_failure.unwrap_or(error))?;
        endpoint.exchange(session, &request).await.map_err(failed)
    }

    /// The endpoint of a member. Those with neither a call nor a recent connection are dropped.
    fn endpoint(&self, peer: &Peer) -> Arc<Endpoint> {
        let mut endpoints = self.endpoints.lock();
        endpoints.retain(|_, endpoint| endpoint.has_recent_connection() || Arc::strong_count(endpoint) > 1);
        endpoints.entry((peer.raft_id, peer.advertise.clone())).or_default().clone()
    }
}

impl Default for Endpoint {
    fn default() -> Self {
        Self {
            idle: Mutex::default(),
            high_priority_calls: Semaphore::new(MAX_CONCURRENT_CALLS),
            other_calls: Semaphore::new(MAX_CONCURRENT_CALLS),
        }
    }
}

impl Endpoint {
    /// Sends an encoded request and reads the response. On success, the connection returns to the pool.
    async fn exchange(&self, mut session: TlsSession, request: &[u8]) -> io::Result<Response> {
        frame::send(&mut session.stream, request).await?;
        let response = frame::read(&mut session.stream, MAX_PEER_FRAME).await?;
        let mut idle = self.idle.lock();
        if idle.len() < MAX_IDLE_CONNECTIONS {
            idle.push_back(IdleConnection { session, since: clock::now() });
        }
        Ok(response)
    }

    /// Takes the oldest usable connection. Rotating through them keeps the spares alive for when an election needs
    /// them.
    fn take_idle(&self, peer: &Peer) -> Option<TlsSession> {
        let mut idle = self.idle.lock();
        while let Some(mut connection) = idle.pop_front() {
            // An idle connection is readable only if it has been closed, or is broken.
            let is_open = connection.session.stream.fill_buf().now_or_never().is_none();
            if is_open && connection.is_recent() && peer.has_key(&connection.session.peer_key) {
                return Some(connection.session);
            }
        }
        None
    }

    fn has_recent_connection(&self) -> bool {
        self.idle.lock().back().is_some_and(IdleConnection::is_recent)
    }
}

impl IdleConnection {
    /// Whether the other side is far from closing it for being idle.
    fn is_recent(&self) -> bool {
        clock::now() - self.since < IDLE_TIMEOUT / 2
    }
}
