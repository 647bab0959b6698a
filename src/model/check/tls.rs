//! The options of a TLS check.

use super::{Check, CheckType, SendExpect, TargetForm, TlsOptions};
use crate::model::{Invalid, LazyBox, Shape::Choice, choice, record};

const DEFAULT_WARN_DAYS: u16 = 14;

choice! {
    /// A protocol that starts in plain text and then upgrades to TLS.
    pub enum StartTls as "protocol" { None = "none", Smtp = "smtp", Imap = "imap", Postgres = "postgres" }
}

record! {
    /// A TLS check: a handshake, the expiry of the certificate, and optionally one exchange of text.
    pub struct TlsSpec {
        /// The protocol that upgrades the connection to TLS, for a server that starts in plain text
        starttls: StartTls => Choice(StartTls::WORDS).at("starttls", "tls.starttls");
        ..tls: LazyBox<TlsOptions>;
        ..exchange: LazyBox<SendExpect>;
    }
}

impl TlsSpec {
    /// The port of a target that names none.
    pub fn default_port(&self) -> u16 {
        match self.starttls {
            StartTls::None => 443,
            StartTls::Smtp => 25,
            StartTls::Imap => 143,
            StartTls::Postgres => 5432,
        }
    }

    /// Unlike other types, a TLS check always watches the expiry.
    pub(super) fn warn_days(&self) -> u16 {
        if self.tls.warn_days == 0 { DEFAULT_WARN_DAYS } else { self.tls.warn_days }
    }
}

impl CheckType for TlsSpec {
    fn target_form(&self) -> Option<TargetForm> {
        Some(TargetForm::AddressOrUrl)
    }

    fn validate(&self, _: &Check) -> Result<(), Invalid> {
        self.exchange.parsed_regex().map(drop)
    }

    fn tls(&self) -> Option<&TlsOptions> {
        Some(&self.tls)
    }

    /// A TLS check is mainly about expiry.
    fn verifies_by_default(&self, _: &Check) -> bool {
        false
    }
}
