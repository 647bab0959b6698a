//! What checks that fail together have in common.

use std::net::IpAddr;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{ItemKey, Labels};

/// Something that several checks can share. Of two that explain the same failures, the earlier variant is named.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Fact {
    /// The certificate of a chain that expires first. Only a result that failed on it has its name.
    Certificate {
        name: String,
        expires: Timestamp,
    },
    /// The DNS servers that were asked. `None` for those of the nodes' operating systems.
    Resolver(Option<String>),
    Address(IpAddr),
    Label {
        name: String,
        value: String,
    },
}

impl Fact {
    pub fn labels(labels: &Labels) -> impl Iterator<Item = Self> {
        labels.iter().map(|(name, value)| Self::Label { name: name.clone(), value: value.clone() })
    }

    pub fn is_label(&self) -> bool {
        matches!(self, Self::Label { .. })
    }

    /// This fact as a healthy check would have it. A passing result has only the expiry of a certificate, and not its
    /// name.
    pub fn as_healthy_checks_know_it(&self) -> Self {
        match self {
            Self::Certificate { expires, .. } => Self::Certificate { name: String::new(), expires: *expires },
            other => other.clone(),
        }
    }

    /// Completes "41 down, all …".
    fn phrase(&self) -> String {
        match self {
            Self::Certificate { name, .. } => format!("with the certificate {name}"),
            Self::Resolver(Some(servers)) => format!("using the resolver {servers}"),
            Self::Resolver(None) => "using the system's resolver".into(),
            Self::Address(address) => format!("on {address}"),
            Self::Label { name, value } => format!("labelled {name}={value}"),
        }
    }
}

/// Checks that fail together, and a fact that they share and the healthy checks lack.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct CommonCause {
    pub fact: Fact,
    /// The key and the name of each check.
    pub checks: Vec<(ItemKey, String)>,
    /// How many of them are down. The others are degraded.
    pub down: usize,
    /// A label selector that matches exactly these checks.
    pub selector: Option<String>,
    /// Whether checks are left out because they do not notify the alert that this is for.
    pub is_partial: bool,
}

impl CommonCause {
    /// As in `41 down, all on 10.0.4.7`.
    pub fn summary(&self) -> String {
        let counts = match (self.down, self.checks.len().saturating_sub(self.down)) {
            (down, 0) => format!("{down} down"),
            (0, degraded) => format!("{degraded} degraded"),
            (down, degraded) => format!("{down} down and {degraded} degraded"),
        };
        format!("{counts}, all {}", self.fact.phrase())
    }
}
