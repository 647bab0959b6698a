//! What one probe is doing and has learnt, so that even a timeout can say where the time went.

use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::net::TcpStream;

use crate::{
    model::{Address, Evidence, Host, IpFamily, Period, Reason},
    net::{Addresses, Dns, NetError, Validity},
    os::clock,
};

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    Dns,
    Connect,
    Proxy,
    Greeting,
    Tls,
    Response,
    Body,
}

pub struct Attempt {
    pub dns: Dns,
    family: IpFamily,
    started: Instant,
    trace: Mutex<Trace>,
}

#[derive(Default)]
struct Trace {
    phase: Option<(Phase, Instant)>,
    evidence: Evidence,
    validity: Option<Validity>,
    /// What a timeout would mean just now, if that is more than the phase says.
    if_timed_out: Option<NetError>,
    stalled_on: Option<NetError>,
}

impl Attempt {
    pub fn new(dns: Dns, family: IpFamily) -> Self {
        Self { dns, family, started: clock::now(), trace: Mutex::default() }
    }

    pub fn enter(&self, phase: Phase) {
        self.trace.lock().switch(Some(phase));
    }

    pub fn note_address(&self, address: IpAddr) {
        self.trace.lock().evidence.address = Some(address);
    }

    /// In place of the time that the whole probe took.
    pub fn note_latency(&self, latency: Duration) {
        self.trace.lock().evidence.total_us = micros(latency).max(1);
    }

    /// Of several, the one that ends first counts.
    pub fn note_certificate(&self, validity: Validity) {
        let held = &mut self.trace.lock().validity;
        *held = held.take().into_iter().chain([validity]).min_by_key(|validity| *validity.span.end());
    }

    pub fn if_timed_out(&self, error: NetError) {
        self.trace.lock().if_timed_out = Some(error);
    }

    /// Every address so far has failed, and DNS has yet to answer for the other family. `None` ends that.
    pub fn note_stall(&self, failure: Option<&NetError>) {
        self.trace.lock().stalled_on = failure.cloned();
    }

    pub async fn resolve(&self, host: &Host) -> Result<Addresses, NetError> {
        if matches!(host, Host::Name(_)) {
            self.enter(Phase::Dns);
        }
        let addresses = self.dns.resolve(self.family, host).await?;
        self.trace.lock().evidence.address = addresses.first();
        Ok(addresses)
    }

    pub async fn connect(&self, address: &Address) -> Result<TcpStream, NetError> {
        let addresses = self.resolve(&address.host).await?;
        self.enter(Phase::Connect);
        let (stream, used) = addresses.connect(address.port, |failure| self.note_stall(failure)).await?;
        self.note_address(used);
        Ok(stream)
    }

    pub fn timed_out(&self, timeout: Period) -> NetError {
        let mut trace = self.trace.lock();
        if let Some(NetError { reason, detail }) = trace.stalled_on.take() {
            return NetError::new(reason, format_args!("{detail}, and DNS did not answer for the other IP family"));
        }
        let doing = match trace.phase.map_or(Phase::Connect, |(phase, _)| phase) {
            Phase::Dns => "waiting for DNS",
            Phase::Connect => "connecting",
            Phase::Proxy => "waiting for the proxy",
            Phase::Greeting => "asking for STARTTLS",
            Phase::Tls => "in the TLS handshake",
            Phase::Response => "waiting for the response",
            Phase::Body => "reading the body",
        };
        let usual = || NetError::new(Reason::Timeout, format_args!("timeout after {timeout} while {doing}"));
        trace.if_timed_out.take().unwrap_or_else(usual)
    }

    pub fn finish(&self) -> (Evidence, Option<Validity>) {
        let mut trace = std::mem::take(&mut *self.trace.lock());
        trace.switch(None);
        if trace.evidence.total_us == 0 {
            trace.evidence.total_us = micros(clock::now() - self.started);
        }
        trace.evidence.cert_expires = trace.validity.as_ref().map(|validity| *validity.span.end());
        (trace.evidence, trace.validity)
    }
}

impl Trace {
    fn switch(&mut self, next: Option<Phase>) {
        let now = clock::now();
        let (spent, since) = match std::mem::replace(&mut self.phase, next.map(|phase| (phase, now))) {
            Some((Phase::Dns, since)) => (&mut self.evidence.dns_us, since),
            Some((Phase::Connect | Phase::Proxy | Phase::Greeting, since)) => (&mut self.evidence.connect_us, since),
            Some((Phase::Tls, since)) => (&mut self.evidence.tls_us, since),
            // A ping has only its round trip, which it has noted.
            Some((Phase::Response, since)) if self.evidence.total_us == 0 => (&mut self.evidence.first_byte_us, since),
            Some((Phase::Response | Phase::Body, _)) | None => return,
        };
        *spent = spent.saturating_add(micros(now - since));
    }
}

fn micros(duration: Duration) -> u32 {
    duration.as_micros().try_into().unwrap_or(u32::MAX)
}
