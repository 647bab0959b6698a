//! What one probe is doing and has learnt, so that even a timeout can say where the time went.

use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::net::TcpStream;

use crate::{
    model::{Address, Host, IpFamily, Period, ProbeDetails, Reason},
    net::{Addresses, Dns, NetError, Validity},
    os::clock,
};

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    Dns,
    Connect,
    Proxy,
    StartTls,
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
    details: ProbeDetails,
    validity: Option<Validity>,
    /// What a timeout would mean just now, if that is more than the phase says.
    timeout_error: Option<NetError>,
    stalled_on: Option<NetError>,
}

impl Attempt {
    pub fn new(dns: Dns, family: IpFamily) -> Self {
        Self { dns, family, started: clock::now(), trace: Mutex::default() }
    }

    pub fn enter(&self, phase: Phase) {
        self.trace.lock().switch(Some(phase));
    }

    pub fn record_address(&self, address: IpAddr) {
        self.trace.lock().details.address = Some(address);
    }

    /// In place of the time that the whole probe took.
    pub fn record_latency(&self, latency: Duration) {
        self.trace.lock().details.total_us = micros(latency).max(1);
    }

    /// Of several, the one that ends first counts.
    pub fn record_certificate(&self, validity: Validity) {
        let held = &mut self.trace.lock().validity;
        *held = held.take().into_iter().chain([validity]).min_by_key(|validity| *validity.span.end());
    }

    pub fn set_timeout_error(&self, error: NetError) {
        self.trace.lock().timeout_error = Some(error);
    }

    /// Every address so far has failed, and DNS has yet to answer for the other family. `None` ends that.
    pub fn record_stall(&self, failure: Option<&NetError>) {
        self.trace.lock().stalled_on = failure.cloned();
    }

    pub async fn resolve(&self, host: &Host) -> Result<Addresses, NetError> {
        if matches!(host, Host::Name(_)) {
            self.enter(Phase::Dns);
        }
        let addresses = self.dns.resolve(self.family, host).await?;
        self.trace.lock().details.address = addresses.first();
        Ok(addresses)
    }

    pub async fn connect(&self, address: &Address) -> Result<TcpStream, NetError> {
        let addresses = self.resolve(&address.host).await?;
        self.enter(Phase::Connect);
        let (stream, used) = addresses.connect(address.port, |failure| self.record_stall(failure)).await?;
        self.record_address(used);
        Ok(stream)
    }

    pub fn timeout_error(&self, timeout: Period) -> NetError {
        let mut trace = self.trace.lock();
        if let Some(NetError { reason, detail }) = trace.stalled_on.take() {
            return NetError::new(reason, format_args!("{detail}, and DNS did not answer for the other IP family"));
        }
        let doing = match trace.phase.map_or(Phase::Connect, |(phase, _)| phase) {
            Phase::Dns => "waiting for DNS",
            Phase::Connect => "connecting",
            Phase::Proxy => "waiting for the proxy",
            Phase::StartTls => "asking for STARTTLS",
            Phase::Tls => "in the TLS handshake",
            Phase::Response => "waiting for the response",
            Phase::Body => "reading the body",
        };
        let usual = || NetError::new(Reason::Timeout, format_args!("timeout after {timeout} while {doing}"));
        trace.timeout_error.take().unwrap_or_else(usual)
    }

    pub fn finish(&self) -> (ProbeDetails, Option<Validity>) {
        let mut trace = std::mem::take(&mut *self.trace.lock());
        trace.switch(None);
        if trace.details.total_us == 0 {
            trace.details.total_us = micros(clock::now() - self.started);
        }
        trace.details.cert_expires = trace.validity.as_ref().map(|validity| *validity.span.end());
        (trace.details, trace.validity)
    }
}

impl Trace {
    fn switch(&mut self, next: Option<Phase>) {
        let now = clock::now();
        let (spent, since) = match std::mem::replace(&mut self.phase, next.map(|phase| (phase, now))) {
            Some((Phase::Dns, since)) => (&mut self.details.dns_us, since),
            Some((Phase::Connect | Phase::Proxy | Phase::StartTls, since)) => (&mut self.details.connect_us, since),
            Some((Phase::Tls, since)) => (&mut self.details.tls_us, since),
            // A ping has only its round trip, which it has noted.
            Some((Phase::Response, since)) if self.details.total_us == 0 => (&mut self.details.first_byte_us, since),
            Some((Phase::Response | Phase::Body, _)) | None => return,
        };
        *spent = spent.saturating_add(micros(now - since));
    }
}

fn micros(duration: Duration) -> u32 {
    duration.as_micros().try_into().unwrap_or(u32::MAX)
}
