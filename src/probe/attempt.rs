//! The progress of one run of a probe: its phase, its timings and what it has seen.
//!
//! It lives outside the probe's future, so that it can still say where the time went after a timeout drops that.

use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::net::TcpStream;

use super::http::mask_echoes;
use crate::{
    model::{Address, AddressResult, Health, Host, IpFamily, Period, ProbeDetails, Reason, StepResult},
    net::{Addresses, Dns, NetError, Progress, Validity},
    os::clock,
};

/// The most that a probe reserves of its timeout to end a session properly.
const MAX_CLOSING_TIME: Duration = Duration::from_millis(250);

/// What a probe is waiting for.
#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    Dns,
    Connect,
    Proxy,
    StartTls,
    Tls,
    Login,
    Response,
    Body,
}

impl Phase {
    /// Completes "timeout after 10s while …".
    fn activity(self) -> &'static str {
        match self {
            Self::Dns => "waiting for DNS",
            Self::Connect => "connecting",
            Self::Proxy => "waiting for the proxy",
            Self::StartTls => "asking for STARTTLS",
            Self::Tls => "in the TLS handshake",
            Self::Login => "logging in",
            Self::Response => "waiting for the response",
            Self::Body => "reading the body",
        }
    }
}

/// One run of a probe. It resolves and connects for the probe, and records the timings.
pub struct Attempt {
    pub dns: Dns,
    family: IpFamily,
    /// Whether the other family is used for a host that has no address in `family`.
    has_fallback: bool,
    pinned: Option<Box<PinnedHost>>,
    /// When the probe started, from which its timeout counts. A pinned attempt starts later, after the lookup.
    probe_started: Instant,
    started: Instant,
    trace: Mutex<Trace>,
}

/// A host that is not resolved, and the one address that stands for it.
#[derive(Clone)]
pub struct PinnedHost {
    pub host: Host,
    pub address: IpAddr,
    /// A port of the host, and the port at which the address serves it.
    pub forwarded_port: Option<(u16, u16)>,
}

/// What an attempt has recorded so far.
#[derive(Default)]
struct Trace {
    /// The current phase, and when it started.
    phase: Option<(Phase, Instant)>,
    details: ProbeDetails,
    certificate: Option<Validity>,
    /// The error to report on a timeout, if the probe knows more than its phase.
    timeout_error: Option<NetError>,
    /// Set while every known address has failed, and DNS has not answered for the other IP family.
    stalled_on: Option<NetError>,
    /// The values that this run has learned or sent, and that must not be shown: tokens and the variables of a flow.
    hidden: Vec<String>,
    /// The time that is not part of the latency, in microseconds.
    untimed_us: u32,
}

impl Attempt {
    pub fn new(dns: Dns, family: IpFamily) -> Self {
        let now = clock::now();
        Self {
            dns,
            family,
            has_fallback: false,
            pinned: None,
            probe_started: now,
            started: now,
            trace: Mutex::default(),
        }
    }

    /// Sets whether the other IP family is used for a host that has no address in its own.
    pub fn with_fallback(self, has_fallback: bool) -> Self {
        Self { has_fallback, ..self }
    }

    /// A new attempt that resolves names in the same way.
    fn restarted(&self) -> Self {
        Self::new(self.dns.clone(), self.family).with_fallback(self.has_fallback)
    }

    /// A new attempt that uses only one address for a host. Any other host, as after a redirect, is resolved as usual.
    pub fn pinned_to(&self, pinned: PinnedHost) -> Self {
        let pinned = Some(Box::new(pinned));
        Self { pinned, probe_started: self.probe_started, ..self.restarted() }
    }

    /// A new attempt for a server that is not the target, whose timings and certificate are not the check's.
    pub fn for_other_server(&self) -> Self {
        Self::new(self.dns.clone(), IpFamily::Any)
    }

    /// A new attempt with the same addresses and hidden values. What it records does not affect this one.
    pub fn fork(&self) -> Self {
        let fork = Self { pinned: self.pinned.clone(), ..self.restarted() };
        fork.trace.lock().hidden = self.hidden();
        fork
    }

    /// Whether it is one of several that each probe one address.
    pub fn is_pinned(&self) -> bool {
        self.pinned.is_some()
    }

    /// Adds a value that no result may show.
    pub fn hide(&self, value: &str) {
        let hidden = &mut self.trace.lock().hidden;
        if hidden.iter().all(|known| known != value) {
            hidden.push(value.to_owned());
        }
    }

    pub fn hidden(&self) -> Vec<String> {
        self.trace.lock().hidden.clone()
    }

    /// Masks the hidden values in `text`, however they are encoded.
    pub fn mask(&self, text: &str) -> String {
        mask_echoes(text, &self.hidden())
    }

    /// Runs `work`, which waits for another server, outside the timings. A timeout meanwhile is `timeout_error`.
    pub async fn untimed<T>(&self, timeout_error: NetError, work: impl Future<Output = T>) -> T {
        let started = clock::now();
        self.trace.lock().change_phase(None);
        self.set_timeout_error(timeout_error);
        let output = work.await;
        let mut trace = self.trace.lock();
        trace.timeout_error = None;
        trace.untimed_us = trace.untimed_us.saturating_add(micros(clock::now() - started));
        output
    }

    pub fn record_step(&self, step: StepResult) {
        self.trace.lock().details.diagnostics.get_or_insert_default().steps.push(step);
    }

    /// Ends the current phase and starts `phase`.
    pub fn enter(&self, phase: Phase) {
        self.trace.lock().change_phase(Some(phase));
    }

    /// How much of the timeout has been used.
    pub fn elapsed(&self) -> Duration {
        clock::now() - self.probe_started
    }

    /// How long the probe may still wait for the server, if it is to end its session properly within `timeout`.
    pub fn time_left(&self, timeout: Period) -> Duration {
        timeout.0.saturating_sub(self.elapsed() + closing_time(timeout))
    }

    pub fn record_address(&self, address: IpAddr) {
        self.trace.lock().details.address = Some(address);
    }

    pub fn record_http_status(&self, status: u16) {
        self.trace.lock().details.http_status = status;
    }

    /// Reports `latency` instead of the time that the whole probe took.
    pub fn record_latency(&self, latency: Duration) {
        self.trace.lock().details.total_us = micros(latency).max(1);
    }

    /// Ends the timings now, so that they leave out whatever the probe still does.
    pub fn stop_timing(&self) {
        let mut trace = self.trace.lock();
        trace.change_phase(None);
        if trace.details.total_us == 0 {
            trace.details.total_us = micros(clock::now() - self.started).saturating_sub(trace.untimed_us).max(1);
        }
    }

    pub fn record_error_body(&self, text: String) {
        self.trace.lock().details.diagnostics.get_or_insert_default().error_body = text;
    }

    /// Records a server's certificate. Of several, as after a redirect, the one that expires first is kept.
    pub fn record_certificate(&self, certificate: Validity) {
        let earliest = &mut self.trace.lock().certificate;
        if earliest.as_ref().is_none_or(|earliest| certificate.span.end() < earliest.span.end()) {
            *earliest = Some(certificate);
        }
    }

    pub fn has_certificate(&self) -> bool {
        self.trace.lock().certificate.is_some()
    }

    /// Records what the result rests on, if that is not the usual.
    pub fn record_note(&self, note: String) {
        self.trace.lock().details.diagnostics.get_or_insert_default().note = note;
    }

    /// Sets the error to report if the probe times out from now on.
    pub fn set_timeout_error(&self, error: NetError) {
        self.trace.lock().timeout_error = Some(error);
    }

    /// Records what happens while the addresses of a host are tried.
    pub fn record_progress(&self, progress: Progress<'_>) {
        let mut trace = self.trace.lock();
        match progress {
            Progress::Stalled(error) => trace.stalled_on = Some(error.clone()),
            Progress::Resumed => trace.stalled_on = None,
            Progress::Skipped(address, error) => trace.record_skipped(address, error),
        }
    }

    pub async fn resolve(&self, host: &Host) -> Result<Addresses, NetError> {
        if let Some(PinnedHost { host: pinned, address, .. }) = self.pinned.as_deref()
            && pinned == host
        {
            self.record_address(*address);
            return Ok(vec![*address].into());
        }
        if matches!(host, Host::Name(_)) {
            self.enter(Phase::Dns);
        }
        let addresses = match (self.dns.resolve(self.family, host).await, self.family.other()) {
            (Err(error), Some(other)) if self.has_fallback && error.reason == Reason::Dns => {
                Box::pin(self.dns.resolve(other, host)).await.map_err(|_| error)?
            }
            (addresses, _) => addresses?,
        };
        self.trace.lock().details.address = addresses.first();
        Ok(addresses)
    }

    /// The port at which the IP addresses of `address` are contacted.
    pub fn port_of(&self, address: &Address) -> u16 {
        match self.pinned.as_deref() {
            Some(PinnedHost { host, forwarded_port: Some((from, to)), .. })
                if *host == address.host && *from == address.port =>
            {
                *to
            }
            _ => address.port,
        }
    }

    /// Resolves `address`, and opens a TCP connection to the first of its IP addresses that accepts one.
    pub async fn connect(&self, address: &Address) -> Result<TcpStream, NetError> {
        let addresses = self.resolve(&address.host).await?;
        self.enter(Phase::Connect);
        let (stream, ip) = addresses.connect(self.port_of(address), |progress| self.record_progress(progress)).await?;
        self.record_address(ip);
        Ok(stream)
    }

    /// The most specific error for a probe that has timed out.
    pub fn timeout_error(&self, timeout: Period) -> NetError {
        let mut trace = self.trace.lock();
        if let Some(NetError { reason, detail, .. }) = trace.stalled_on.take() {
            return NetError::new(reason, format_args!("{detail}, and DNS did not answer for the other IP family"));
        }
        if let Some(error) = trace.timeout_error.take() {
            return error;
        }
        let activity = trace.phase.map_or(Phase::Connect, |(phase, _)| phase).activity();
        NetError::new(Reason::Timeout, format_args!("timeout after {timeout} while {activity}"))
    }

    /// Ends the attempt, and returns its details and the certificate that expires first.
    pub fn finish(&self) -> (ProbeDetails, Option<Validity>) {
        self.stop_timing();
        let mut trace = std::mem::take(&mut *self.trace.lock());
        trace.details.cert_expires = trace.certificate.as_ref().map(|certificate| *certificate.span.end());
        (trace.details, trace.certificate)
    }
}

impl Trace {
    /// Records an address that the probe did without. One that has no `error` may only have been slow.
    fn record_skipped(&mut self, address: IpAddr, error: Option<&NetError>) {
        let (state, reason, detail) = match error {
            Some(error) => (Health::Down, error.reason, error.detail.clone()),
            None => (Health::Unknown, Reason::Timeout, "no answer before the next address answered".into()),
        };
        let skipped = &mut self.details.diagnostics.get_or_insert_default().addresses;
        // A redirect to the same host tries its addresses again.
        if skipped.iter().all(|earlier| earlier.address != address) {
            skipped.push(AddressResult { address, state, reason, detail, total_us: 0 });
        }
    }

    /// Adds the time of the phase that ends to its total.
    fn change_phase(&mut self, next: Option<Phase>) {
        let now = clock::now();
        let previous = std::mem::replace(&mut self.phase, next.map(|phase| (phase, now)));
        let Some((phase, since)) = previous else { return };
        let total = match phase {
            Phase::Dns => &mut self.details.dns_us,
            Phase::Connect | Phase::Proxy | Phase::StartTls | Phase::Login => &mut self.details.connect_us,
            Phase::Tls => &mut self.details.tls_us,
            // A ping has no first byte: it has recorded its round trip as the total.
            Phase::Response if self.details.total_us == 0 => &mut self.details.first_byte_us,
            Phase::Response | Phase::Body => return,
        };
        *total = total.saturating_add(micros(now - since));
    }
}

/// The part of `timeout` that a probe reserves to end a session properly.
pub fn closing_time(timeout: Period) -> Duration {
    MAX_CLOSING_TIME.min(timeout.0 / 10)
}

pub fn micros(duration: Duration) -> u32 {
    duration.as_micros().try_into().unwrap_or(u32::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_lookup_counts_against_the_timeout_of_each_address() {
        let attempt = Attempt::new(Dns::default(), IpFamily::Any);
        tokio::time::advance(Duration::from_secs(1)).await;
        let pinned = attempt.pinned_to(PinnedHost {
            host: "shop.test".parse().unwrap(),
            address: [127, 0, 0, 1].into(),
            forwarded_port: None,
        });
        assert_eq!(pinned.elapsed(), Duration::from_secs(1));
    }
}
