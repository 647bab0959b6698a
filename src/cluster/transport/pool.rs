//! Calls to members over reused connections.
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
use tokio::{io::AsyncBufReadExt, runtime::Handle, sync::Semaphore, time::timeout};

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

const MAX_IDLE_CONNECTIONS: usize = 4;
const MAX_CONCURRENT_CALLS: usize = 24;

pub struct ConnectionPool(Arc<Shared>);

struct Shared {
    /// Every connection belongs to it, so that no heartbeat depends on the thread of some earlier caller.
    runtime: Handle,
    dialer: Dialer,
    cluster: ClusterId,
    me: RaftId,
    advertise: Address,
    routes: Mutex<HashMap<(RaftId, Address), Arc<Endpoint>>>,
}

/// The connections to one member at one address.
struct Endpoint {
    idle: Mutex<VecDeque<(Instant, TlsSession)>>,
    vital_calls: Semaphore,
    other_calls: Semaphore,
}

impl ConnectionPool {
    pub fn new(dialer: Dialer, cluster: ClusterId, me: RaftId, advertise: Address) -> Self {
        Self(Arc::new(Shared { runtime: Handle::current(), dialer, cluster, me, advertise, routes: Mutex::default() }))
    }
}

impl Network for ConnectionPool {
    fn call(&self, to: &Peer, request: Request, patience: Duration) -> BoxFuture<'static, Result<Response, CallError>> {
        let (pool, peer) = (self.0.clone(), to.clone());
        // Far away, a dial takes longer than Raft waits. It must finish all the same, or no call would ever get through.
        let call = self.0.runtime.spawn(async move { timeout(patience, pool.call(&peer, request)).await });
        call.map(|ended| {
            ended.ok().and_then(Result::ok).unwrap_or_else(|| Err(CallError::Failed("no answer in time".into())))
        })
        .boxed()
    }
}

impl Shared {
    async fn call(&self, peer: &Peer, request: Request) -> Result<Response, CallError> {
        let route = self.route(peer);
        let _turn = if request.is_high_priority() { &route.vital_calls } else { &route.other_calls }.acquire().await;
        let request = frame::encode(&request, MAX_PEER_FRAME).map_err(|why| CallError::Unreachable(why.to_string()))?;
        let failed = |error: io::Error| CallError::Failed(root_cause(&error));

        let mut earlier_failure = None;
        if let Some(session) = route.take_idle(peer) {
            match route.exchange(session, &request).await {
                Ok(response) => return Ok(response),
                Err(error) => earlier_failure = Some(failed(error)),
            }
        }
        let claim =
            MemberClaim { cluster: self.cluster, from: self.me, to: peer.raft_id, advertise: self.advertise.clone() };
        let session =
            self.dialer.connect_as_member(peer, claim).await.map_err(|error| earlier_failure.unwrap_or(error))?;
        route.exchange(session, &request).await.map_err(failed)
    }

    fn route(&self, peer: &Peer) -> Arc<Endpoint> {
        let mut routes = self.routes.lock();
        routes.retain(|_, route| route.has_recent_connection() || Arc::strong_count(route) > 1);
        let new = || {
            let [vital_calls, other_calls] = [MAX_CONCURRENT_CALLS; 2].map(Semaphore::new);
            Arc::new(Endpoint { idle: Mutex::default(), vital_calls, other_calls })
        };
        routes.entry((peer.raft_id, peer.advertise.clone())).or_insert_with(new).clone()
    }
}

impl Endpoint {
    async fn exchange(&self, mut session: TlsSession, request: &[u8]) -> io::Result<Response> {
        frame::send(&mut session.stream, request).await?;
        let response = frame::read(&mut session.stream, MAX_PEER_FRAME).await?;
        let mut idle = self.idle.lock();
        if idle.len() < MAX_IDLE_CONNECTIONS {
            idle.push_back((clock::now(), session));
        }
        Ok(response)
    }

    /// Oldest first, which keeps the spares alive for the moment when an election needs them.
    fn take_idle(&self, peer: &Peer) -> Option<TlsSession> {
        let mut idle = self.idle.lock();
        std::iter::from_fn(|| idle.pop_front()).find_map(|(used, mut session)| {
            let is_open = session.stream.fill_buf().now_or_never().is_none();
            (is_open && is_recent(used) && peer.has_key(&session.peer_key)).then_some(session)
        })
    }

    fn has_recent_connection(&self) -> bool {
        self.idle.lock().back().is_some_and(|(used, _)| is_recent(*used))
    }
}

fn is_recent(used: Instant) -> bool {
    clock::now() - used < IDLE_TIMEOUT / 2
}
