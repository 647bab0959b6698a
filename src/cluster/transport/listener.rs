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
    dial::ASK_TIMEOUT,
    join_rate_limit::Offenders,
    tls::{Session, Side, Tls},
};
use crate::{
    engine::state::{Refusal, RefusalKind},
    model::{Address, FeatureLevel, Fingerprint, Grant, Location, RaftId, Secret},
    net::{Lobby, accept_tcp, frame},
    os::clock,
    protocol::{
        PEER_FRAME_LIMIT, STRANGER_FRAME_LIMIT, VERSIONS, VISIT_FRAME_LIMIT,
        handshake::{Accepted, Ask, Claim, Denial, Hello, Purpose, Reply},
        peer::{Request, Response},
        probe_node::{Briefing, Visit},
        transfer_time,
    },
};

pub(super) const IDLE_LIMIT: Duration = Duration::from_secs(60);
const GREETING_LIMIT: Duration = Duration::from_secs(5);
/// How soon an idle connection notices that its caller was removed.
const RECHECK_EVERY: Duration = Duration::from_secs(1);
const MOST_MEMBER_CONNECTIONS: usize = 2048;
const MOST_PROBE_CONNECTIONS: usize = 2048;
const MOST_PER_CREDENTIAL: usize = 128;
const MOST_ASKS: usize = 64;

/// A caller that is not a member.
pub struct Guest {
    pub from: IpAddr,
    pub key: Fingerprint,
    pub holds_secret: bool,
}

/// The node behind the port.
pub trait Door: Send + Sync + 'static {
    fn recognise(&self, claim: &Claim, key: &Fingerprint) -> Result<(), Denial>;
    /// The feature level of its cluster, which every member must support.
    fn level(&self) -> FeatureLevel;
    fn cluster_secret(&self) -> Result<Secret, Denial>;
    fn grant(&self, id: &str) -> Result<Grant, Denial>;
    fn answer_visit(&self, location: Location, visit: Visit) -> impl Future<Output = Result<Briefing, Refusal>> + Send;
    /// A caller says that it is a member, and where it is. That may be so or not.
    fn take_hint(&self, from: IpAddr, advertise: Address);
    fn answer_member(&self, from: RaftId, request: Request) -> impl Future<Output = Response> + Send;
    fn answer_guest(&self, guest: Guest, ask: Ask) -> impl Future<Output = Result<Reply, Refusal>> + Send;
}

struct Port<D> {
    door: Arc<D>,
    tls: Arc<Tls>,
    has_met_go_qu: std::sync::atomic::AtomicBool,
    offenders: Mutex<Offenders>,
    members: Semaphore,
    probes: Semaphore,
    /// So that one credential cannot take every place.
    by_credential: Mutex<HashMap<String, Arc<Semaphore>>>,
    asks: Semaphore,
}

enum Caller {
    Member(Claim),
    /// With the id of its credential.
    Probe(String),
    Guest(Guest, Box<Ask>),
}

pub async fn listen<D: Door>(listener: TcpListener, tls: Arc<Tls>, door: Arc<D>) -> Infallible {
    let [members, probes, asks] = [MOST_MEMBER_CONNECTIONS, MOST_PROBE_CONNECTIONS, MOST_ASKS].map(Semaphore::new);
    let port = Arc::new(Port {
        door,
        tls,
        by_credential: Mutex::default(),
        offenders: Mutex::default(),
        has_met_go_qu: false.into(),
        members,
        probes,
        asks,
    });
    let lobby = Lobby::default();
    loop {
        let (socket, from) = accept_tcp(&listener).await;
        let (port, from) = (port.clone(), from.ip());
        let greeter = port.clone();
        let greeting = lobby.host(from, async move { timeout(GREETING_LIMIT, greeter.greet(socket, from)).await.ok() });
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

impl<D: Door> Port<D> {
    async fn greet(&self, socket: TcpStream, from: IpAddr) -> io::Result<Option<(Session, Caller)>> {
        socket.set_nodelay(true)?;
        let mut session = self.tls.accept(socket).await?;
        let hello: serde_json::Value = frame::read(&mut session.stream, STRANGER_FRAME_LIMIT).await?;
        let Ok(hello) = serde_json::from_value::<Hello>(hello) else {
            // It calls each second, and must not be barred for that when it has been upgraded.
            if !self.has_met_go_qu.swap(true, std::sync::atomic::Ordering::Relaxed) {
                warn!("the caller at {from} speaks another protocol; it may still run Go qu, and must be upgraded too");
            }
            return Ok(None);
        };
        let decision = self.decide(&hello, &session, from);
        frame::write(&mut session.stream, &decision, STRANGER_FRAME_LIMIT).await?;
        let caller = match hello.purpose {
            _ if decision.is_err() => return Ok(None),
            Purpose::Member(claim) => Caller::Member(claim),
            Purpose::Probe { grant, .. } => Caller::Probe(grant),
            purpose => {
                let guest =
                    Guest { from, key: session.key.clone(), holds_secret: matches!(purpose, Purpose::Secret { .. }) };
                Caller::Guest(guest, frame::read(&mut session.stream, STRANGER_FRAME_LIMIT).await?)
            }
        };
        Ok(Some((session, caller)))
    }

    fn decide(&self, hello: &Hello, session: &Session, from: IpAddr) -> Result<Accepted, Denial> {
        // A probe node may be older than the cluster, since it gets only the checks that it can read.
        let versions = match hello.purpose {
            Purpose::Probe { .. } => VERSIONS,
            _ => self.door.level().0..=*VERSIONS.end(),
        };
        let version = versions.clone().rev().find(|version| hello.versions.contains(version));
        let version = version.ok_or(Denial::Version(versions))?;
        let proof = match &hello.purpose {
            Purpose::Member(claim) => {
                self.door.take_hint(from, claim.advertise.clone());
                self.door.recognise(claim, &session.key).map(|()| Vec::new())?
            }
            Purpose::Beckon { advertise } => {
                self.door.take_hint(from, advertise.clone());
                return Err(Denial::NotThatNode);
            }
            // A revoked probe node keeps calling, and must not bar others behind the same address. Its secret cannot be guessed.
            Purpose::Probe { grant, proof } => match self.door.grant(grant)?.secret {
                secret if session.is_proved(&secret, Side::Caller, proof) => session.prove(&secret, Side::Callee),
                _ => return Err(Denial::WrongCredential),
            },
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

    async fn serve_member(&self, session: Session, claim: &Claim) -> io::Result<()> {
        let Ok(_place) = self.members.try_acquire() else { return Ok(()) };
        let key = session.key.clone();
        let admission = || self.door.recognise(claim, &key).ok();
        converse(session, PEER_FRAME_LIMIT, admission, |(), request| self.door.answer_member(claim.from, request)).await
    }

    async fn serve_probe(&self, session: Session, grant: &str) -> io::Result<()> {
        let share = {
            let mut shares = self.by_credential.lock();
            shares.retain(|_, share| Arc::strong_count(share) > 1);
            shares.entry(grant.to_owned()).or_insert_with(|| Arc::new(Semaphore::new(MOST_PER_CREDENTIAL))).clone()
        };
        let (Ok(_place), Ok(_share)) = (self.probes.try_acquire(), share.try_acquire()) else { return Ok(()) };
        let admission = || self.door.grant(grant).ok().map(|grant| grant.location);
        converse(session, VISIT_FRAME_LIMIT, admission, |location, visit| self.door.answer_visit(location, visit)).await
    }

    async fn serve_guest(&self, mut session: Session, guest: Guest, ask: Ask) -> io::Result<()> {
        let Guest { from, holds_secret, .. } = guest;
        let answer = match self.asks.try_acquire() {
            Err(_) => Err(Refusal::unavailable("the node is busy with other joins; try again")),
            Ok(_) if !holds_secret && !matches!(ask, Ask::Enroll { .. } | Ask::Inherit(_)) => {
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

/// Answers requests for as long as `admission` lets the caller in, and it is not idle.
async fn converse<A, Q: DeserializeOwned, F: Future<Output: Serialize>>(
    mut session: Session,
    limit: usize,
    admission: impl Fn() -> Option<A>,
    answer: impl Fn(A, Q) -> F,
) -> io::Result<()> {
    let (slowest_request, slowest_answer) = (GREETING_LIMIT + transfer_time(limit), transfer_time(PEER_FRAME_LIMIT));
    let mut last_used = clock::now();
    loop {
        let has_request = timeout(RECHECK_EVERY, session.stream.fill_buf()).await.is_ok();
        let Some(admitted) = admission().filter(|_| clock::now() - last_used < IDLE_LIMIT) else { return Ok(()) };
        if has_request {
            let request = timeout(slowest_request, frame::read(&mut session.stream, limit)).await??;
            let response = frame::encode(&timeout(slowest_answer, answer(admitted, request)).await?, PEER_FRAME_LIMIT)?;
            timeout(slowest_answer, frame::send(&mut session.stream, &response)).await??;
            last_used = clock::now();
        }
    }
}
