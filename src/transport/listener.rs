//! The peer port: finds out who is calling, and lets each caller do only what it may.

use std::{convert::Infallible, io, net::IpAddr, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    io::AsyncBufReadExt,
    net::{TcpListener, TcpStream},
    sync::{Semaphore, oneshot},
    time::timeout,
};
use tracing::warn;

use super::{
    dial::ASK_TIMEOUT,
    gate::{Lobby, Offenders},
    tls::{Session, Side, Tls},
};
use crate::{
    clock,
    model::{Address, Fingerprint, RaftId, Secret},
    net::{accept, frame},
    protocol::{
        PEER_FRAME_LIMIT, STRANGER_FRAME_LIMIT, VERSIONS,
        handshake::{Accepted, Ask, Claim, Denial, Hello, Purpose, Reply},
        peer::{Request, Response},
        transfer_time,
    },
    state::{Refusal, RefusalKind},
};

pub(super) const IDLE_LIMIT: Duration = Duration::from_secs(60);
const GREETING_LIMIT: Duration = Duration::from_secs(5);
/// How soon an idle connection notices that its caller was removed.
const RECHECK_EVERY: Duration = Duration::from_secs(1);
const MOST_MEMBER_CONNECTIONS: usize = 2048;
const MOST_ASKS: usize = 64;

/// A caller that is not a member.
pub struct Guest {
    pub key: Fingerprint,
    pub holds_secret: bool,
}

/// The node behind the port.
pub trait Door: Send + Sync + 'static {
    fn recognise(&self, claim: &Claim, key: &Fingerprint) -> Result<(), Denial>;
    fn cluster_secret(&self) -> Result<Secret, Denial>;
    fn beckoned(&self, advertise: Address);
    fn answer_member(&self, from: RaftId, request: Request) -> impl Future<Output = Response> + Send;
    fn answer_guest(&self, guest: Guest, ask: Ask) -> impl Future<Output = Result<Reply, Refusal>> + Send;
}

struct Port<D> {
    door: Arc<D>,
    tls: Arc<Tls>,
    lobby: Mutex<Lobby<oneshot::Sender<Infallible>>>,
    offenders: Mutex<Offenders>,
    members: Semaphore,
    asks: Semaphore,
}

enum Caller {
    Member(Claim),
    Guest(Guest, Box<Ask>),
}

pub async fn listen<D: Door>(listener: TcpListener, tls: Arc<Tls>, door: Arc<D>) -> Infallible {
    let (members, asks) = (Semaphore::new(MOST_MEMBER_CONNECTIONS), Semaphore::new(MOST_ASKS));
    let port = Arc::new(Port { door, tls, lobby: Mutex::default(), offenders: Mutex::default(), members, asks });
    loop {
        let (socket, from) = accept(|| listener.accept()).await;
        let (port, from) = (port.clone(), from.ip().to_canonical());
        let (place, evicted) = oneshot::channel();
        let ticket = port.lobby.lock().enter(from, place);
        tokio::spawn(async move {
            let greeted = tokio::select! {
                greeted = timeout(GREETING_LIMIT, port.greet(socket, from)) => greeted.ok(),
                _ = evicted => None,
            };
            port.lobby.lock().leave(ticket);
            // A port scan, a TCP check and a peer that went away all end in an error, and none is news.
            let _ = match greeted {
                Some(Ok(Some((session, Caller::Member(claim))))) => port.serve_member(session, &claim).await,
                Some(Ok(Some((session, Caller::Guest(guest, ask))))) => {
                    port.serve_guest(session, from, guest, *ask).await
                }
                _ => Ok(()),
            };
        });
    }
}

impl<D: Door> Port<D> {
    async fn greet(&self, socket: TcpStream, from: IpAddr) -> io::Result<Option<(Session, Caller)>> {
        socket.set_nodelay(true)?;
        let mut session = self.tls.accept(socket).await?;
        let hello: Hello = frame::read(&mut session.stream, STRANGER_FRAME_LIMIT).await?;
        let decision = self.decide(&hello, &session, from);
        frame::write(&mut session.stream, &decision, STRANGER_FRAME_LIMIT).await?;
        let caller = match hello.purpose {
            _ if decision.is_err() => return Ok(None),
            Purpose::Member(claim) => Caller::Member(claim),
            purpose => {
                let guest = Guest { key: session.key.clone(), holds_secret: matches!(purpose, Purpose::Secret { .. }) };
                Caller::Guest(guest, frame::read(&mut session.stream, STRANGER_FRAME_LIMIT).await?)
            }
        };
        Ok(Some((session, caller)))
    }

    fn decide(&self, hello: &Hello, session: &Session, from: IpAddr) -> Result<Accepted, Denial> {
        let version =
            VERSIONS.rev().find(|version| hello.versions.contains(version)).ok_or(Denial::Version(VERSIONS))?;
        let proof = match &hello.purpose {
            Purpose::Member(claim) => self.door.recognise(claim, &session.key).map(|()| Vec::new())?,
            Purpose::Beckon { advertise } => {
                self.door.beckoned(advertise.clone());
                return Err(Denial::NotThatNode);
            }
            _ if self.offenders.lock().is_barred(from, clock::now()) => return Err(Denial::TooManyAttempts),
            Purpose::Token => Vec::new(),
            Purpose::Secret { proof } => match self.door.cluster_secret() {
                Err(Denial::Inactive) => return Err(Denial::Inactive),
                Ok(secret) if session.is_proved(&secret, Side::Caller, proof) => session.prove(&secret, Side::Callee),
                _ => {
                    self.note_failure(from, "it holds a different cluster secret");
                    return Err(Denial::WrongSecret);
                }
            },
        };
        Ok(Accepted { version, proof })
    }

    async fn serve_member(&self, mut session: Session, claim: &Claim) -> io::Result<()> {
        let Ok(_place) = self.members.try_acquire() else { return Ok(()) };
        let slowest_frame = transfer_time(PEER_FRAME_LIMIT);
        let mut last_used = clock::now();
        loop {
            let has_request = timeout(RECHECK_EVERY, session.stream.fill_buf()).await.is_ok();
            if self.door.recognise(claim, &session.key).is_err() || clock::now() - last_used > IDLE_LIMIT {
                return Ok(());
            }
            if has_request {
                let request = timeout(slowest_frame, frame::read(&mut session.stream, PEER_FRAME_LIMIT)).await??;
                let response = timeout(slowest_frame, self.door.answer_member(claim.from, request)).await?;
                timeout(slowest_frame, frame::write(&mut session.stream, &response, PEER_FRAME_LIMIT)).await??;
                last_used = clock::now();
            }
        }
    }

    async fn serve_guest(&self, mut session: Session, from: IpAddr, guest: Guest, ask: Ask) -> io::Result<()> {
        let holds_secret = guest.holds_secret;
        let answer = match self.asks.try_acquire() {
            Err(_) => Err(Refusal::unavailable("the node is busy with other joins; try again")),
            Ok(_) if !holds_secret && !matches!(ask, Ask::Enroll { .. }) => {
                Err(Refusal::invalid("that takes the cluster secret"))
            }
            Ok(_place) => timeout(ASK_TIMEOUT, self.door.answer_guest(guest, ask)).await?,
        };
        if let Err(Refusal { kind: RefusalKind::Invalid, message, .. }) = &answer
            && !holds_secret
        {
            self.note_failure(from, message);
        }
        timeout(GREETING_LIMIT, frame::write(&mut session.stream, &answer, PEER_FRAME_LIMIT)).await?
    }

    fn note_failure(&self, from: IpAddr, why: &str) {
        if self.offenders.lock().note_failure(from, clock::now()) {
            warn!("refused a join from {from}: {why}");
        }
    }
}
