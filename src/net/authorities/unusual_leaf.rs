//! Server certificates that webpki refuses for their form, and that OpenSSL makes by default.
//!
//! `openssl x509 -req` makes one of X.509 version 1, and `openssl req -x509 -CA` one that is marked as a CA. Either is
//! trusted only if a user's own CA has signed it directly, so that no path has to be validated here.

use rustls::pki_types::CertificateDer;
use x509_parser::parse_x509_certificate;

use super::{has_name_constraints, signatures::has_signed};

/// Whether one of `authorities` has issued `leaf` for use by a server. The caller verifies the dates and the name.
pub(super) fn is_issued_by(leaf: &CertificateDer<'_>, authorities: &[CertificateDer<'_>]) -> bool {
    let Ok((_, leaf)) = parse_x509_certificate(leaf) else { return false };
    let is_for_servers = leaf.extended_key_usage().is_ok_and(|usage| usage.is_none_or(|usage| usage.value.server_auth));
    let mut authorities = authorities.iter().flat_map(|authority| parse_x509_certificate(authority));
    is_for_servers
        && authorities.any(|(_, authority)| {
            authority.subject().as_raw() == leaf.issuer().as_raw()
                && !has_name_constraints(&authority)
                && has_signed(&authority, &leaf)
        })
}
