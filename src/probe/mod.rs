//! One probe of one target, on a new connection and under one deadline. A failure is a result, not an error.
//!
//! A type of check is one file here with a function `run`, and one line in [`Probe::attempt`].

mod attempt;
mod dns;
mod exchange;
mod grpc;
mod http;
mod icmp;
mod line_protocol;
mod tcp;
#[cfg(test)]
mod tests;
mod tls_client;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};
use jiff::{SignedDuration, Timestamp};

use self::{attempt::Attempt, tls_client::TlsClient};
use crate::{
    model::{
        Address, Check, Expectations, Invalid, Outcome, Period, ProbeDetails, ProbeResult, Reason, Record, Target,
        text::mask_secrets, url_secrets,
    },
    net::{Dns, NetError, Validity},
};

/// A check, with all that can be worked out before the first probe.
pub struct Probe {
    check: Arc<Check>,
    target: Target,
    resolvers: Vec<SocketAddr>,
    expectations: Option<Box<Expectations>>,
    tls: TlsClient,
}

impl Probe {
    pub fn new(check: Arc<Check>) -> Result<Self, Invalid> {
        // The first use of aws-lc's generator is slow, and must not be taken for the target's handshake.
        static SEEDED: std::sync::Once = std::sync::Once::new();
        SEEDED.call_once(|| _ = aws_lc_rs::rand::fill(&mut [0]));
        Ok(Self {
            target: check.parsed_target()?,
            resolvers: check.parsed_resolvers()?,
            expectations: Expectations::of(&check)?.map(Box::new),
            tls: TlsClient::new(&check)?,
            check,
        })
    }

    /// `shared` are the cluster's resolvers.
    pub async fn run(&self, dns: &Dns, shared: &[SocketAddr]) -> ProbeResult {
        let resolvers = if self.resolvers.is_empty() { shared } else { &self.resolvers };
        let attempt = Attempt::new(dns.with_servers(resolvers.to_vec()), self.check.options.ip_family);
        let result = match resolvers.iter().find_map(|resolver| dns.remove_denied(vec![resolver.ip()]).err()) {
            Some(denial) => Err(NetError::new(Reason::Denied, format_args!("the resolver {denial}"))),
            None => tokio::time::timeout(self.check.timeout.0, self.attempt(&attempt, resolvers.is_empty()))
                .await
                .unwrap_or_else(|_| Err(attempt.timeout_error(self.check.timeout))),
        };
        let (evidence, validity) = attempt.finish();
        let ending = |days| validity.as_ref().and_then(|validity| ends_within(validity, days));
        let (reason, outcome) = match result.and_then(|()| ending(self.check.warn_days()).map_or(Ok(()), Err)) {
            Err(error) if error.is_local() => (error.reason, Outcome::abstain(self.redact(error.detail))),
            Err(error) => (error.reason, Outcome::fail(self.redact(error.detail))),
            Ok(()) => match ending(self.check.options.degraded_days).or_else(|| self.slowness(evidence.latency())) {
                Some(flaw) => (flaw.reason, Outcome::degraded(flaw)),
                None => (Reason::Ok, Outcome::Pass),
            },
        };
        ProbeResult { outcome, details: ProbeDetails { reason, ..evidence } }
    }

    fn attempt<'a>(&'a self, attempt: &'a Attempt, has_no_resolvers: bool) -> BoxFuture<'a, Result<(), NetError>> {
        match &self.target {
            Target::Http(url) => http::run(attempt, self, url).boxed(),
            Target::Tcp(address) => tcp::run(attempt, self, address).boxed(),
            Target::Icmp(host) => icmp::run(attempt, &self.check, host).boxed(),
            Target::Tls(address) => tcp::run_secured(attempt, self, address).boxed(),
            Target::Dns(name) => {
                let own: Option<Address> = self.check.parsed_dns_resolver().unwrap_or_default();
                dns::run(attempt, &self.check, name, own.filter(|_| has_no_resolvers)).boxed()
            }
            Target::Grpc(address) => grpc::run(attempt, self, address).boxed(),
            Target::Push => {
                async { Err(NetError::new(Reason::Local, "a push check is not probed; its job reports")) }.boxed()
            }
        }
    }

    fn slowness(&self, latency: Duration) -> Option<NetError> {
        let limit =
            Some(self.check.options.degraded_latency).filter(|limit| !limit.0.is_zero() && latency > limit.0)?;
        let latency = Period(Duration::from_millis(latency.as_micros().div_ceil(1000) as u64));
        Some(NetError::new(Reason::Slow, format_args!("took {latency}, which is more than {limit}")))
    }

    /// A server may repeat what it was sent.
    fn redact(&self, text: String) -> String {
        let mut secrets = self.check.secrets();
        if let Target::Http(url) = &self.target {
            secrets.extend(url_secrets(url));
            secrets.extend(
                http::authorization(&self.check, url).map(|login| login.trim_start_matches("Basic ").to_owned()),
            );
        }
        // These say where a request goes and what it is, and would garble the message.
        let plain = self
            .check
            .options
            .headers
            .iter()
            .filter(|(name, _)| http::is_safe_cross_origin(name) || name.eq_ignore_ascii_case("host"));
        plain.for_each(|(_, value)| secrets.retain(|secret| secret != value.expose()));
        mask_secrets(text, &secrets)
    }
}

fn ends_within(validity: &Validity, days: u16) -> Option<NetError> {
    let now = Some(days).filter(|days| *days > 0).map(|_| Timestamp::now())?;
    let left = validity.span.end().duration_since(now);
    let reason = if left.is_negative() { Reason::CertExpired } else { Reason::CertExpiring };
    (left < SignedDuration::from_hours(i64::from(days) * 24)).then(|| NetError::new(reason, validity.describe(now)))
}

/// For an option that was checked when the check was saved.
impl From<Invalid> for NetError {
    fn from(invalid: Invalid) -> Self {
        Self::new(Reason::Local, invalid)
    }
}
