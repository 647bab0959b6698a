//! Probes: each tests one target once, on a new connection and under one deadline.
//!
//! A failed probe is a result, not an error. Each type of check has a module here with a function `run`, which takes
//! the options of that type, and an arm in [`Probe::start`].

mod attempt;
mod database;
mod dns;
mod domain;
mod each_address;
mod exchange;
mod grpc;
mod http;
mod icmp;
mod line_protocol;
mod tcp;
#[cfg(test)]
mod tests;
mod tls;
mod tls_client;
mod udp;
mod websocket;

use std::{
    net::SocketAddr,
    sync::{Arc, Once},
    time::Duration,
};

use futures_util::{FutureExt, future::BoxFuture};
use jiff::{SignedDuration, Timestamp};
use tokio::time::Instant;

use self::{attempt::Attempt, http::TokenSource, tls_client::TlsClient};
use crate::{
    model::{
        Check, Expectations, GrpcSpec, HttpSpec, Invalid, NodeId, Outcome, Period, ProbeDetails, ProbeResult,
        ProbeSpec, Reason, Record, TargetForm, WebsocketSpec, text::mask_secrets,
    },
    net::{Dns, NetError, Validity},
};

/// The value of `$(node)` in a probe that no node runs.
const DEFAULT_NODE: &str = "probe";

/// A check that is ready to be probed any number of times. Its regular expressions and certificates are parsed once.
pub struct Probe {
    check: Arc<Check>,
    resolvers: Box<[SocketAddr]>,
    /// Set for an HTTP check that expects more than a status.
    expectations: Option<Box<Expectations>>,
    /// Set for a flow: the node that runs it, which is the value of `$(node)`.
    flow_node: Option<Box<NodeId>>,
    /// Set for a check that uses OAuth2.
    tokens: Option<Box<TokenSource>>,
    tls: TlsClient,
    keeps_error_bodies: bool,
}

impl Probe {
    /// Fails for an invalid check, such as one that was migrated from the Go version.
    pub fn new(check: Arc<Check>) -> Result<Self, Invalid> {
        // The first use of aws-lc's random generator is slow, and must not count as the target's handshake time.
        static SEEDED: Once = Once::new();
        SEEDED.call_once(|| _ = aws_lc_rs::rand::fill(&mut [0]));
        check.validate_target()?;
        Ok(Self {
            resolvers: check.parsed_resolvers()?.into(),
            expectations: Expectations::of(check.spec.http())?.map(Box::new),
            flow_node: if check.steps().is_empty() { None } else { Some(Box::new(DEFAULT_NODE.parse()?)) },
            tokens: TokenSource::of(&check)?.map(Box::new),
            tls: TlsClient::new(&check)?,
            keeps_error_bodies: true,
            check,
        })
    }

    /// Sets whether a failed result has the start of the body of an error response. By default it has.
    pub fn with_error_bodies(self, keeps_error_bodies: bool) -> Self {
        Self { keeps_error_bodies, ..self }
    }

    /// Sets the node that runs it.
    pub fn on_node(mut self, node: &NodeId) -> Self {
        if let Some(flow_node) = &mut self.flow_node {
            **flow_node = node.clone();
        }
        self
    }

    /// Probes the target once. `cluster_resolvers` apply unless the check has its own.
    pub async fn run(&self, dns: &Dns, cluster_resolvers: &[SocketAddr]) -> ProbeResult {
        let resolvers = self.resolvers(cluster_resolvers);
        let attempt = self.attempt(dns, resolvers);
        let result = match ensure_resolvers_allowed(dns, resolvers) {
            Err(denial) => Err(denial),
            Ok(()) if let ProbeSpec::Domain(spec) = &*self.check.spec => {
                return Box::pin(domain::run(&attempt, self, spec)).await;
            }
            Ok(()) if self.check.options.each_address => return Box::pin(each_address::run(self, &attempt)).await,
            Ok(()) => self
                .run_until(&attempt, Instant::now() + self.check.timeout.0, !resolvers.is_empty())
                .await
                .unwrap_or_else(|| Err(attempt.timeout_error(self.check.timeout))),
        };
        self.finish(&attempt, result)
    }

    /// Probes every address of the target once, for a user who waits, whether or not the check has `each_address`.
    ///
    /// It probes nothing, and returns `None`, unless the probe has several addresses to choose from. A flow is never
    /// surveyed, because it may change data, and a survey leaves no time to clean up.
    pub async fn survey_addresses(&self, dns: &Dns, cluster_resolvers: &[SocketAddr]) -> Option<ProbeResult> {
        if self.flow_node.is_some() {
            return None;
        }
        let resolvers = self.resolvers(cluster_resolvers);
        ensure_resolvers_allowed(dns, resolvers).ok()?;
        each_address::survey(self, &self.attempt(dns, resolvers)).await
    }

    fn resolvers<'a>(&'a self, cluster_resolvers: &'a [SocketAddr]) -> &'a [SocketAddr] {
        if self.resolvers.is_empty() { cluster_resolvers } else { &self.resolvers }
    }

    fn attempt(&self, dns: &Dns, resolvers: &[SocketAddr]) -> Attempt {
        let options = &self.check.options;
        Attempt::new(dns.with_servers(resolvers.to_vec()), options.ip_family).with_fallback(options.ip_fallback)
    }

    /// Ends an attempt whose probe has given `result`.
    fn finish(&self, attempt: &Attempt, result: Result<(), NetError>) -> ProbeResult {
        let result = result.map_err(|error| NetError { detail: attempt.mask(&error.detail), ..error });
        let (mut details, certificate) = attempt.finish();
        let result =
            result.and_then(|()| verify_latency(self.time_to_answer(&details), self.check.options.max_latency));
        let (reason, mut outcome) = self.outcome(result, certificate.as_ref(), details.latency());
        // Addresses that fail alike are reported together, so their details must not differ in a timing.
        if !details.steps().is_empty() && !attempt.is_pinned() {
            outcome = outcome.with_note(&http::flow::describe_timings(details.steps()));
        }
        if reason.is_about_certificate()
            && let Some(certificate) = certificate
        {
            details.diagnostics.get_or_insert_default().certificate = certificate.identity.to_string();
        }
        ProbeResult { outcome, details: ProbeDetails { reason, ..details }.sanitized() }
    }

    /// Runs the probe. `None` if `deadline` has passed first. A flow handles that itself, and may end later.
    async fn run_until(
        &self,
        attempt: &Attempt,
        deadline: Instant,
        has_resolvers: bool,
    ) -> Option<Result<(), NetError>> {
        match &self.flow_node {
            Some(node) => Some(http::flow::run(attempt, self, node, deadline).boxed().await),
            None => tokio::time::timeout_at(deadline, self.start(attempt, has_resolvers)).await.ok(),
        }
    }

    /// Starts the probe of the check's type. The future is boxed, so that it is only as large as that type needs.
    fn start<'a>(&'a self, attempt: &'a Attempt, has_resolvers: bool) -> BoxFuture<'a, Result<(), NetError>> {
        match &*self.check.spec {
            ProbeSpec::Http(spec) => http::run(attempt, self, spec).boxed(),
            ProbeSpec::Tcp(spec) => tcp::run(attempt, self, spec).boxed(),
            ProbeSpec::Icmp(spec) => icmp::run(attempt, self, spec).boxed(),
            ProbeSpec::Tls(spec) => tls::run(attempt, self, spec).boxed(),
            ProbeSpec::Dns(spec) => dns::run(attempt, self, spec, has_resolvers).boxed(),
            ProbeSpec::Grpc(spec) => grpc::run(attempt, self, spec).boxed(),
            ProbeSpec::Websocket(spec) => websocket::run(attempt, self, spec).boxed(),
            ProbeSpec::Udp(spec) => udp::run(attempt, self, spec).boxed(),
            ProbeSpec::Postgres(spec) => database::postgres::run(attempt, self, spec).boxed(),
            ProbeSpec::Mysql(spec) => database::mysql::run(attempt, self, spec).boxed(),
            ProbeSpec::Redis(spec) => database::redis::run(attempt, self, spec).boxed(),
            ProbeSpec::Domain(_) => {
                async { Err(NetError::new(Reason::Local, "a domain check has no target to connect to")) }.boxed()
            }
            ProbeSpec::Push(_) => {
                async { Err(NetError::new(Reason::Local, "a push check is not probed; its job reports")) }.boxed()
            }
        }
    }

    /// Applies the rules that all types share: the expiry of the certificate, and the latency.
    fn outcome(
        &self,
        result: Result<(), NetError>,
        certificate: Option<&Validity>,
        latency: Duration,
    ) -> (Reason, Outcome) {
        if let Some(error) = result.err().or_else(|| expiry_error(certificate?, self.check.warn_days())) {
            let reason = error.reason;
            // A fault of this node says nothing about the target.
            if error.is_local() {
                return (reason, Outcome::abstain(self.redact(error.detail)));
            }
            return (reason, Outcome::fail(self.redact(error.detail)));
        }
        let degraded_days = self.check.spec.tls().degraded_days;
        let expiring = certificate.and_then(|certificate| expiry_error(certificate, degraded_days));
        let slow =
            || Some(verify_latency(latency, self.check.options.degraded_latency).err()?.with_reason(Reason::Slow));
        match expiring.or_else(slow) {
            Some(error) => (error.reason, Outcome::degraded(error)),
            None => (Reason::Ok, Outcome::Pass),
        }
    }

    /// The latency without the time that HTTP bodies took.
    fn time_to_answer(&self, details: &ProbeDetails) -> Duration {
        if matches!(*self.check.spec, ProbeSpec::Http(_)) { details.time_to_first_byte() } else { details.latency() }
    }

    /// Masks the check's secrets in `text`, because a server may echo what it was sent.
    fn redact(&self, text: String) -> String {
        mask_secrets(text, &self.secrets())
    }

    /// Like [`Self::redact`], for a value that an assertion has found. It may also echo what `attempt` hides.
    fn redact_found(&self, attempt: &Attempt, found: String) -> String {
        let mut secrets = attempt.hidden();
        if secrets.is_empty() && self.flow_node.is_none() {
            return self.redact(found);
        }
        secrets.extend(self.secrets());
        http::mask_echoes(&found, &secrets)
    }

    /// The check's secrets, as they are configured and as they are sent.
    fn secrets(&self) -> Vec<String> {
        let mut secrets = self.check.secrets();
        if let ProbeSpec::Http(spec) = &*self.check.spec
            && let Ok(url) = self.check.target_url()
        {
            secrets.extend(http::derived_secrets(&spec.request, &url));
        }
        if let ProbeSpec::Websocket(spec) = &*self.check.spec
            && let Ok(url) = self.check.target_websocket_url()
        {
            secrets.extend(http::derived_secrets(&spec.request, &url));
            secrets.extend(websocket::secrets_in_message(spec));
        }
        if self.check.kind().target_form() == Some(TargetForm::Database)
            && let Ok(target) = self.check.target_database()
        {
            secrets.push(target.password.expose().into());
        }
        if let ProbeSpec::Http(HttpSpec { request, .. })
        | ProbeSpec::Grpc(GrpcSpec { request, .. })
        | ProbeSpec::Websocket(WebsocketSpec { request, .. }) = &*self.check.spec
        {
            // These headers are not credentials, and masking their values would garble the message.
            let step_headers = self.check.steps().iter().flat_map(|step| &step.headers);
            for (name, value) in request.headers.iter().chain(step_headers) {
                if http::is_safe_cross_origin(name) || name.eq_ignore_ascii_case("host") {
                    secrets.retain(|secret| secret != value.expose());
                }
            }
        }
        secrets.retain(|secret| self.check.spec.oauth2().identifiers().all(|identifier| identifier != secret));
        secrets
    }
}

/// Fails if `latency` is over `limit`, unless that is zero.
fn verify_latency(latency: Duration, limit: Period) -> Result<(), NetError> {
    if limit.0.is_zero() || latency <= limit.0 {
        return Ok(());
    }
    // Rounded up, so that it never reads as equal to the limit.
    let latency = Period(Duration::from_millis(latency.as_micros().div_ceil(1000) as u64));
    Err(NetError::new(Reason::Timeout, format_args!("took {latency}, which is more than {limit}")))
}

fn ensure_resolvers_allowed(dns: &Dns, resolvers: &[SocketAddr]) -> Result<(), NetError> {
    match resolvers.iter().find_map(|resolver| dns.remove_denied(vec![resolver.ip()]).err()) {
        Some(denial) => Err(NetError::new(Reason::Denied, format_args!("the resolver {denial}"))),
        None => Ok(()),
    }
}

/// An error if the certificate expires within `days`. Zero days never gives one.
fn expiry_error(certificate: &Validity, days: u16) -> Option<NetError> {
    if days == 0 {
        return None;
    }
    let now = Timestamp::now();
    let remaining = certificate.span.end().duration_since(now);
    if remaining >= SignedDuration::from_hours(i64::from(days) * 24) {
        return None;
    }
    let reason = if remaining.is_negative() { Reason::CertExpired } else { Reason::CertExpiring };
    Some(NetError::new(reason, certificate.describe(now)))
}

/// An invalid option is not the target's fault, so the probe abstains. Saving a check normally rules this out.
impl From<Invalid> for NetError {
    fn from(invalid: Invalid) -> Self {
        Self::new(Reason::Local, invalid)
    }
}
