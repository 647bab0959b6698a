//! The TLS options of every type of check that can use TLS.

use rustls::{
    RootCertStore,
    crypto::aws_lc_rs::default_provider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    sign::CertifiedKey,
};
use x509_parser::parse_x509_certificate;

use crate::model::{
    Host, Invalid, Secret,
    Shape::{Document, Number, Switch, Text},
    invalid_field, record,
};

record! {
    /// How a probe verifies the server's certificate, and which certificate it presents.
    pub struct TlsOptions {
        /// The check is down when the certificate expires within this many days [default: 14 for tls, else never]
        warn_days as "tls_warn_days": u16 => Number(1, 3650).at("warn-days", "tls.warnDays").in_notifications();
        /// The server name to send and to verify, instead of the target's host
        server_name as "tls_server_name": String => Text(254).at("sni", "tls.serverName").destination().in_notifications();
        /// Whether to verify the certificate chain and the name [default: true, but false for tls without a CA]
        verify as "tls_verify": Option<bool> => Switch.at("verify", "tls.verify").destination();
        /// CA certificates to trust instead of the system's, in PEM
        ca as "tls_ca": String => Document(256 << 10).at("ca", "tls.ca").destination().sensitive();
        /// A client certificate with its chain, in PEM
        cert as "tls_cert": String => Document(32 << 10).at("cert", "tls.cert").sensitive();
        /// The private key of the client certificate, in PEM
        key as "tls_key": Secret => Document(16 << 10).at("key", "tls.key").secret();
        /// The check is degraded when the certificate expires within this many days
        degraded_days: u16 => Number(1, 3650).at("degraded-days", "tls.degradedDays");
    }
}

impl TlsOptions {
    /// The CA certificates to trust. Empty means the system's.
    pub fn trust_roots(&self) -> Result<Vec<CertificateDer<'static>>, Invalid> {
        parse_authorities(&self.ca)
    }

    /// The client certificate with its key, if there is one.
    pub fn client_certificate(&self) -> Result<Option<CertifiedKey>, Invalid> {
        let chain = parse_certificates("tls_cert", &self.cert)?;
        if chain.is_empty() != self.key.is_empty() {
            return Err(invalid_field!("set both or neither of {tls_cert} and {tls_key}", tls_cert, tls_key));
        }
        if chain.is_empty() {
            return Ok(None);
        }
        let key = PrivateKeyDer::from_pem_slice(pem_bytes(self.key.expose()))
            .map_err(|_| invalid_field!("{tls_key} holds no private key in PEM; it must not be encrypted", tls_key))?;
        let key = default_provider().key_provider.load_private_key(key).map_err(|_| {
            invalid_field!(
                "{tls_key} is not a key that qu can use: RSA of 2048 to 8192 bits, P-256, P-384, P-521 or Ed25519",
                tls_key
            )
        })?;
        let certificate = CertifiedKey::new(chain, key);
        // rustls cannot read a certificate of X.509 version 1, though it can present one.
        if certificate.keys_match().is_err() {
            let (_, leaf) = parse_x509_certificate(&certificate.cert[0])
                .map_err(|_| invalid_field!("the first certificate in {tls_cert} cannot be read", tls_cert))?;
            if certificate.key.public_key().is_some_and(|key| key.as_ref() != leaf.public_key().raw) {
                return Err(invalid_field!(
                    "{tls_key} is not the key of the first certificate in {tls_cert}",
                    tls_key,
                    tls_cert
                ));
            }
        }
        Ok(Some(certificate))
    }

    /// `warn_days` is the value that applies, which may be the default of the check's type.
    pub(super) fn validate(&self, warn_days: u16) -> Result<(), Invalid> {
        self.trust_roots()?;
        self.client_certificate()?;
        if self.verify == Some(false) && !self.ca.is_empty() {
            return Err(invalid_field!("{tls_ca} has no effect with {tls_verify} off", tls_ca, tls_verify));
        }
        if !self.server_name.is_empty()
            && let Err(error) = self.server_name.parse::<Host>()
        {
            return Err(invalid_field!("{tls_server_name} {error}", tls_server_name));
        }
        if (1..=warn_days).contains(&self.degraded_days) {
            return Err(invalid_field!(
                "{degraded_days} must be more than {tls_warn_days}, which is {warn_days}",
                degraded_days,
                tls_warn_days
            ));
        }
        Ok(())
    }
}

/// Parses the `tls_ca` of a check or an alert.
pub fn parse_authorities(pem: &str) -> Result<Vec<CertificateDer<'static>>, Invalid> {
    let certificates = parse_certificates("tls_ca", pem)?;
    let (usable, unusable) = RootCertStore::empty().add_parsable_certificates(certificates.clone());
    if usable == 0 && unusable > 0 {
        return Err(invalid_field!("{tls_ca} holds no certificate that can be read", tls_ca));
    }
    Ok(certificates)
}

/// Only empty text gives no certificates.
fn parse_certificates(key: &'static str, pem: &str) -> Result<Vec<CertificateDer<'static>>, Invalid> {
    match CertificateDer::pem_slice_iter(pem_bytes(pem)).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if !certificates.is_empty() || pem.is_empty() => Ok(certificates),
        _ => Err(invalid_field!("{field} holds no certificate in PEM; give its text, not a file name", field = key)),
    }
}

/// PEM text without the byte order mark that some editors add.
fn pem_bytes(pem: &str) -> &[u8] {
    pem.trim_start_matches('\u{feff}').as_bytes()
}
