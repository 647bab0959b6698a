//! The simulated network: delay, loss, and links that are cut in one direction or both.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::{CLUSTER, Rng, Sim};
use crate::{
    cluster::transport::Network,
    model::Peer,
    protocol::{
        handshake::MemberClaim,
        peer::{CallError, Request, Response},
    },
};

type CallResult = Result<Response, CallError>;

/// The packets in flight, and the faults that apply to them.
#[derive(Default)]
pub struct SimNetwork {
    rng: Rng,
    now: Duration,
    sent: u64,
    in_flight: BTreeMap<(Duration, u64), Packet>,
    /// Nothing passes from the first host to the second.
    pub cut: BTreeSet<(usize, usize)>,
    /// The first host cannot call the second, but can answer it.
    pub firewalled: BTreeSet<(usize, usize)>,
    pub delay: Duration,
    pub jitter: Duration,
    pub loss_percent: u64,
}

#[expect(clippy::large_enum_variant, reason = "half of all messages are of the larger kind")]
enum Packet {
    Call { from: usize, caller: Peer, to: Peer, request: Request, reply: oneshot::Sender<CallResult> },
    Response { from: usize, to: usize, answer: CallResult, reply: oneshot::Sender<CallResult> },
}

impl SimNetwork {
    pub fn new(rng: Rng) -> Self {
        Self { rng, ..Self::default() }
    }

    pub fn separate(&mut self, a: usize, b: usize) {
        self.cut.extend([(a, b), (b, a)]);
    }

    pub fn heal(&mut self) {
        self.cut.clear();
        self.firewalled.clear();
        self.delay = Duration::ZERO;
        self.jitter = Duration::ZERO;
        self.loss_percent = 0;
    }

    fn send(&mut self, message: Packet) {
        let due = self.now + self.delay + Duration::from_millis(self.rng.below(self.jitter.as_millis() as u64));
        self.sent += 1;
        if self.rng.below(100) >= self.loss_percent {
            self.in_flight.insert((due, self.sent), message);
        }
    }
}

/// One host's connection to the [`SimNetwork`].
pub struct NetworkHandle {
    pub host: usize,
    pub peer: Peer,
    pub network: Arc<Mutex<SimNetwork>>,
}

impl Network for NetworkHandle {
    fn call(&self, to: &Peer, request: Request, _: Duration) -> BoxFuture<'static, CallResult> {
        let (reply, answer) = oneshot::channel();
        self.network.lock().send(Packet::Call {
            from: self.host,
            caller: self.peer.clone(),
            to: to.clone(),
            request,
            reply,
        });
        Box::pin(async {
            match answer.await {
                Ok(answer) => answer,
                Err(_lost) => std::future::pending().await,
            }
        })
    }
}

impl Sim {
    pub(super) fn deliver_packets(&mut self) {
        let mut network = self.network.lock();
        network.now = self.now;
        let later = network.in_flight.split_off(&(self.now, u64::MAX));
        for message in std::mem::replace(&mut network.in_flight, later).into_values() {
            match message {
                Packet::Response { from, to, .. } if network.cut.contains(&(from, to)) => {}
                Packet::Response { answer, reply, .. } => drop(reply.send(answer)),
                Packet::Call { from, caller, to, request, reply } => {
                    let host = self.hosts.iter().position(|host| host.peer.advertise == to.advertise).unwrap();
                    if network.cut.contains(&(from, host)) || network.firewalled.contains(&(from, host)) {
                        continue;
                    }
                    if self.hosts[host].process.is_none() {
                        let answer = Err(CallError::Unreachable("connection refused".into()));
                        network.send(Packet::Response { from: host, to: from, answer, reply });
                        continue;
                    }
                    if !self.can_read(from, host, &request) {
                        continue;
                    }
                    let network = self.network.clone();
                    self.spawn(host, async move |node| {
                        let claim = MemberClaim {
                            cluster: CLUSTER,
                            from: caller.raft_id,
                            to: to.raft_id,
                            advertise: caller.advertise,
                        };
                        let answer = match node.peer_requests.authenticate(&claim, &caller.fingerprint) {
                            Ok(()) => Ok(node.peer_requests.handle(claim.from, request).await),
                            Err(denial) => Err(denial.into()),
                        };
                        network.lock().send(Packet::Response { from: host, to: from, answer, reply });
                    });
                }
            }
        }
    }
}
