//! Why a probe came out as it did, and where its time went.

use std::{net::IpAddr, time::Duration};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Outcome, choice, is_default};

choice! {
    pub enum Reason as "reason" {
        Ok = "ok",
        /// The node's own fault, so it abstains.
        Local = "local",
        Dns = "dns",
        Denied = "denied",
        Refused = "refused",
        Unreachable = "unreachable",
        Timeout = "timeout",
        Closed = "closed",
        Proxy = "proxy",
        TlsHandshake = "tls_handshake",
        TlsIncompatible = "tls_incompatible",
        CertUntrusted = "cert_untrusted",
        CertName = "cert_name",
        CertExpired = "cert_expired",
        CertExpiring = "cert_expiring",
        Protocol = "protocol",
        Redirect = "redirect",
        Status = "status",
        Decoding = "decoding",
        Mismatch = "mismatch",
        Loss = "loss",
        NotServing = "not_serving",
        Slow = "slow",
    }
}

/// Times are in microseconds, and are summed over redirects.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ProbeDetails {
    #[serde(skip_serializing_if = "is_default")]
    pub reason: Reason,
    /// The last that was used.
    #[serde(skip_serializing_if = "is_default")]
    pub address: Option<IpAddr>,
    #[serde(skip_serializing_if = "is_default")]
    pub dns_us: u32,
    #[serde(skip_serializing_if = "is_default")]
    pub connect_us: u32,
    #[serde(skip_serializing_if = "is_default")]
    pub tls_us: u32,
    #[serde(skip_serializing_if = "is_default")]
    pub first_byte_us: u32,
    /// For a ping, the mean round trip.
    pub total_us: u32,
    /// The earliest end in the chain that is needed.
    #[serde(skip_serializing_if = "is_default")]
    pub cert_expires: Option<Timestamp>,
}

impl ProbeDetails {
    pub fn latency(&self) -> Duration {
        Duration::from_micros(self.total_us.into())
    }
}

/// All that one probe found.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ProbeResult {
    pub outcome: Outcome,
    pub details: ProbeDetails,
}

impl ProbeResult {
    pub fn abstain(why: impl std::fmt::Display) -> Self {
        Self {
            outcome: Outcome::abstain(why),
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
