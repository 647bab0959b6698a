//! The full result of one probe: its outcome, a typed reason, and its timings.

use std::{net::IpAddr, time::Duration};

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{AddressResult, Diagnostics, Outcome, StepResult, TimestampSchema, choice, is_default};

choice! {
    /// Why a probe had its outcome, as a fixed word that scripts and metrics can rely on.
    pub enum Reason as "reason" {
        Ok = "ok",
        /// The probing node itself is at fault, so it abstains.
        Local = "local",
        /// The name could not be resolved.
        Dns = "dns",
        /// The address is in a range that qu is configured not to connect to.
        Denied = "denied",
        Refused = "refused",
        Unreachable = "unreachable",
        Timeout = "timeout",
        /// The connection was closed or reset before a complete response.
        Closed = "closed",
        /// The connection through the proxy failed.
        Proxy = "proxy",
        TlsHandshake = "tls_handshake",
        /// The server supports no TLS version or cipher that qu does.
        TlsIncompatible = "tls_incompatible",
        CertUntrusted = "cert_untrusted",
        /// The certificate is not valid for the host name.
        CertName = "cert_name",
        CertExpired = "cert_expired",
        CertExpiring = "cert_expiring",
        /// The server does not speak the expected protocol.
        Protocol = "protocol",
        /// A redirect could not be followed.
        Redirect = "redirect",
        /// The HTTP status is not an expected one.
        Status = "status",
        /// The body could not be decompressed.
        Decoding = "decoding",
        /// The response does not meet the check's expectations.
        Mismatch = "mismatch",
        /// The OAuth2 token endpoint gave no token, so the target was not asked.
        Token = "token",
        /// Too many pings were lost.
        Loss = "loss",
        /// The server says that it cannot serve: its gRPC health service does, or a database that is starting up.
        NotServing = "not_serving",
        /// The probe took longer than the check's degraded latency.
        Slow = "slow",
        /// The database refuses the login, or the probe cannot log in as the database asks.
        Login = "login",
        /// The database has too many connections.
        Overloaded = "overloaded",
        /// The database refuses the query, or its result is too large.
        Query = "query",
        DomainExpiring = "domain_expiring",
        /// The domain's registration has expired, or the registry does not know the domain.
        DomainExpired = "domain_expired",
        /// The domain's registry has no RDAP server or publishes no expiry date, so the check is unknown.
        NoExpiryDate = "no_expiry_date",
        /// The domain's registry gave no usable answer, so the check is unknown.
        RegistryUnavailable = "registry_unavailable",
    }
}

impl Reason {
    /// Whether a probe has no result because of a domain's registry, and not because of the node or the target.
    pub fn is_about_registry(self) -> bool {
        matches!(self, Self::NoExpiryDate | Self::RegistryUnavailable)
    }

    pub fn is_about_certificate(self) -> bool {
        matches!(self, Self::CertUntrusted | Self::CertName | Self::CertExpired | Self::CertExpiring)
    }
}

/// What a probe measured. Times are in microseconds, and are summed over redirects.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(inline)]
pub struct ProbeDetails {
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(with = "String")]
    pub reason: Reason,
    /// The last address that the probe used.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(with = "IpAddr")]
    pub address: Option<IpAddr>,
    #[serde(skip_serializing_if = "is_default")]
    pub dns_us: u32,
    #[serde(skip_serializing_if = "is_default")]
    pub connect_us: u32,
    #[serde(skip_serializing_if = "is_default")]
    pub tls_us: u32,
    #[serde(skip_serializing_if = "is_default")]
    pub first_byte_us: u32,
    /// For a ping, this is the mean round-trip time.
    pub total_us: u32,
    /// The status of the last HTTP response, or zero. Only the probing node's metrics use it, so it is not sent.
    #[serde(skip)]
    pub http_status: u16,
    /// The earliest expiry among the certificates that the chain needs.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(with = "TimestampSchema")]
    pub cert_expires: Option<Timestamp>,
    /// Boxed, because the leader holds a result of every node for every check, and a plain pass has none.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(with = "Diagnostics")]
    pub diagnostics: Option<Box<Diagnostics>>,
}

impl ProbeDetails {
    pub fn latency(&self) -> Duration {
        Duration::from_micros(self.total_us.into())
    }

    /// The sum of the phases before a body is read.
    pub fn time_to_first_byte(&self) -> Duration {
        let phases = [self.dns_us, self.connect_us, self.tls_us, self.first_byte_us];
        Duration::from_micros(phases.into_iter().map(u64::from).sum())
    }

    /// See [`Diagnostics::error_body`]. Empty if there is none.
    pub fn error_body(&self) -> &str {
        self.diagnostics.as_ref().map_or("", |diagnostics| &diagnostics.error_body)
    }

    /// See [`Diagnostics::addresses`].
    pub fn addresses(&self) -> &[AddressResult] {
        self.diagnostics.as_ref().map_or(&[], |diagnostics| &diagnostics.addresses)
    }

    /// See [`Diagnostics::steps`].
    pub fn steps(&self) -> &[StepResult] {
        self.diagnostics.as_ref().map_or(&[], |diagnostics| &diagnostics.steps)
    }

    /// See [`Diagnostics::certificate`]. Empty if there is none.
    pub fn certificate(&self) -> &str {
        self.diagnostics.as_ref().map_or("", |diagnostics| &diagnostics.certificate)
    }

    /// See [`Diagnostics::domain_expires`].
    pub fn domain_expires(&self) -> Option<Timestamp> {
        self.diagnostics.as_ref()?.domain_expires
    }

    /// See [`Diagnostics::note`]. Empty if there is none.
    pub fn note(&self) -> &str {
        self.diagnostics.as_ref().map_or("", |diagnostics| &diagnostics.note)
    }

    /// An upper bound of the size of the diagnostics as JSON.
    pub fn diagnostics_size(&self) -> usize {
        self.diagnostics.as_deref().map_or(0, Diagnostics::max_encoded_size)
    }

    /// Enforces the limits on its text and lists. Use it also on details from a node that is not trusted.
    pub fn sanitized(mut self) -> Self {
        if let Some(diagnostics) = &mut self.diagnostics {
            diagnostics.sanitize();
        }
        self
    }
}

/// The result of one probe.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ProbeResult {
    pub outcome: Outcome,
    pub details: ProbeDetails,
}

impl ProbeResult {
    /// The result of a probe that could not run because of a fault on this node.
    pub fn abstain(detail: impl std::fmt::Display) -> Self {
        Self {
            outcome: Outcome::abstain(detail),
            details: ProbeDetails { reason: Reason::Local, ..ProbeDetails::default() },
        }
    }
}

#[cfg(test)]
impl From<Outcome> for ProbeResult {
    fn from(outcome: Outcome) -> Self {
        Self { outcome, details: ProbeDetails::default() }
    }
}
