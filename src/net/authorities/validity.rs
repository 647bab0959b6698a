//! The period in which a certificate chain is valid.

use std::{ops::RangeInclusive, sync::Arc};

use jiff::Timestamp;
use rustls::pki_types::CertificateDer;
use x509_parser::{parse_x509_certificate, time::ASN1Time};

use crate::{
    model::{
        Reason,
        text::{format_duration_rough, format_timestamp, one_line, shorten},
    },
    net::NetError,
};

// The limits of RFC 5280, which a server need not keep to.
const MAX_NAME_LENGTH: usize = 64;
const MAX_SERIAL_DIGITS: usize = 40;

/// The period in which all certificates of a chain are valid.
#[derive(Debug, Clone, PartialEq)]
pub struct Validity {
    pub span: RangeInclusive<Timestamp>,
    /// The name of the intermediate that expires first, if one expires before the leaf.
    pub intermediate: Option<String>,
    /// The name and the serial number of the certificate that expires first. Shared, since each probe clones it.
    pub identity: Arc<str>,
}

impl Validity {
    /// The validity of a server's own certificate. `None` if it does not parse.
    pub(super) fn of_leaf(certificate: &CertificateDer<'_>) -> Option<Self> {
        Some(Self { intermediate: None, ..Self::of_intermediate(certificate)? })
    }

    /// The validity of an intermediate certificate, with its name. `None` if it does not parse.
    pub(super) fn of_intermediate(certificate: &CertificateDer<'_>) -> Option<Self> {
        let (_, certificate) = parse_x509_certificate(certificate).ok()?;
        let common_name = certificate.subject.iter_common_name().find_map(|name| name.as_str().ok());
        let name = common_name.map_or_else(|| certificate.subject.to_string(), String::from);
        let serial = shorten(&format!("{:X}", certificate.serial), MAX_SERIAL_DIGITS);
        let identity = format!("\"{}\" (serial {serial})", shorten(&one_line(&name), MAX_NAME_LENGTH));
        Some(Self {
            span: timestamp(certificate.validity.not_before)..=timestamp(certificate.validity.not_after),
            intermediate: Some(name),
            identity: identity.into(),
        })
    }

    /// Narrows the period to that in which another certificate of the chain is valid too.
    pub(super) fn restrict_to(&mut self, other: Self) {
        if other.span.end() < self.span.end() {
            self.intermediate = other.intermediate;
            self.identity = other.identity;
        }
        let start = *other.span.start().max(self.span.start());
        let end = *other.span.end().min(self.span.end());
        self.span = start..=end;
    }

    /// Describes the expiry, as in `cert expires in 9d (notAfter=…)`.
    pub fn describe(&self, now: Timestamp) -> String {
        let end = *self.span.end();
        let which = self.intermediate.as_ref().map(|name| format!("intermediate {name:?} ")).unwrap_or_default();
        let distance = format_duration_rough(end.duration_since(now).unsigned_abs());
        let when = if end < now { format!("expired {distance} ago") } else { format!("expires in {distance}") };
        format!("{which}cert {when} (notAfter={})", format_timestamp(end))
    }

    /// Fails unless `now` is within the period.
    pub(super) fn verify(&self, now: Timestamp) -> Result<(), NetError> {
        if now > *self.span.end() {
            return Err(NetError::new(Reason::CertExpired, self.describe(now)));
        }
        let start = *self.span.start();
        if now < start {
            let detail = format!("tls: the certificate is not valid before {start}");
            return Err(NetError::new(Reason::CertUntrusted, detail));
        }
        Ok(())
    }
}

/// The end of the year 9999 means "never expires", and lies just beyond the range of a [`Timestamp`].
fn timestamp(time: ASN1Time) -> Timestamp {
    Timestamp::from_second(time.timestamp()).unwrap_or(Timestamp::MAX)
}
