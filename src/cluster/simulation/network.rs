//! The simulated network: delay, loss, and links that are cut in one direction or both.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::{CLUSTER, Dice, Sim};
use crate::{
    cluster::transport::Network,
    model::Peer,
    protocol::{
        handshake::Claim,
        peer::{CallError, Request, Response},
    },
};

type Answer = Result<Response, CallError>;

pub struct Wire {
    dice: Dice,
    now: Duration,
    sent: u64,
    in_flight: BTreeMap<(Duration, u64), Message>,
    /// Nothing passes from the first host to the second.
    pub cut: BTreeSet<(usize, usize)>,
    /// The first host cannot call the second, but can answer it.
    pub firewalled: BTreeSet<(usize, usize)>,
    pub delay: Duration,
    pub jitter: Duration,
    pub loss_percent: u64,
}

#[expect(clippy::large_enum_variant, reason = "half of all messages are of the larger kind")]
enum Message {
    Call { from: usize, caller: Peer, to: Peer, request: Request, reply: oneshot::Sender<Answer> },
    Answer { from: usize, to: usize, answer: Answer, reply: oneshot::Sender<Answer> },
}

impl Wire {
    pub fn new(dice: Dice) -> Self {
        let (now, sent, in_flight, cut, firewalled, delay, jitter, loss_percent) = Default::default();
        Self { dice, now, sent, in_flight, cut, firewalled, delay, jitter, loss_percent }
    }

    pub fn separate(&mut self, a: usize, b: usize) {
        self.cut.extend([(a, b), (b, a)]);
    }

    pub fn heal(&mut self) {
        (self.cut, self.firewalled, self.delay, self.jitter, self.loss_percent) = Default::default();
    }

    fn post(&mut self, message: Message) {
        let due = self.now + self.delay + Duration::from_millis(self.dice.below(self.jitter.as_millis() as u64));
        self.sent += 1;
        if self.dice.below(100) >= self.loss_percent {
            self.in_flight.insert((due, self.sent), message);
        }
    }
}

pub struct Plug {
    pub host: usize,
    pub peer: Peer,
    pub wire: Arc<Mutex<Wire>>,
}

impl Network for Plug {
    fn call(&self, to: &Peer, request: Request, _: Duration) -> BoxFuture<'static, Answer> {
        let (reply, answer) = oneshot::channel();
        self.wire.lock().post(Message::Call {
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
    pub(super) fn carry_messages(&mut self) {
        let mut wire = self.wire.lock();
        wire.now = self.now;
        let later = wire.in_flight.split_off(&(self.now, u64::MAX));
        for message in std::mem::replace(&mut wire.in_flight, later).into_values() {
            match message {
                Message::Answer { from, to, .. } if wire.cut.contains(&(from, to)) => {}
                Message::Answer { answer, reply, .. } => drop(reply.send(answer)),
                Message::Call { from, caller, to, request, reply } => {
                    let host = self.hosts.iter().position(|host| host.peer.advertise == to.advertise).unwrap();
                    if wire.cut.contains(&(from, host)) || wire.firewalled.contains(&(from, host)) {
                        continue;
                    }
                    if self.hosts[host].process.is_none() {
                        let answer = Err(CallError::Unreachable("connection refused".into()));
                        wire.post(Message::Answer { from: host, to: from, answer, reply });
                        continue;
                    }
                    if !self.can_read(from, host, &request) {
                        continue;
                    }
                    let wire = self.wire.clone();
                    self.spawn(host, async move |node| {
                        let claim = Claim {
                            cluster: CLUSTER,
                            from: caller.raft_id,
                            to: to.raft_id,
                            advertise: caller.advertise,
                        };
                        let answer = match node.recognise(&claim, &caller.fingerprint) {
                            Ok(()) => Ok(node.answer(claim.from, request).await),
                            Err(denial) => Err(denial.into()),
                        };
                        wire.lock().post(Message::Answer { from: host, to: from, answer, reply });
                    });
                }
            }
        }
    }
}
