//! The trust roots that targets, webhooks and mail servers are verified against.

mod names;
mod p521;
mod signatures;
mod system;
mod unusual_leaf;
mod validity;
mod verifier;

use std::{
    collections::HashMap,
    sync::{Arc, LazyLock},
    time::Duration,
};

use aws_lc_rs::digest;
use jiff::Timestamp;
use parking_lot::Mutex;
use rustls::{
    ClientConfig, ConfigBuilder, RootCertStore, SupportedCipherSuite,
    client::{Resumption, WantsClientCert},
    crypto::{
        CryptoProvider,
        aws_lc_rs::{default_provider, kx_group},
    },
    pki_types::{CertificateDer, ServerName, UnixTime},
};
use webpki::{EndEntityCert, KeyUsage};
use x509_parser::{certificate::X509Certificate, parse_x509_certificate, x509::X509Version};

use self::{names::verify_name, p521::P521, system::SystemRoots, verifier::Verifier};
pub use self::{
    signatures::{signature_schemes, verify_tls12_signature, verify_tls13_signature},
    validity::Validity,
};
use super::NetError;
use crate::model::Reason;

/// How many verified chains are cached for the public roots, which most checks share.
const MAX_CACHED_CHAINS: usize = 100_000;
/// The same for each set of custom roots.
const MAX_CACHED_CUSTOM_CHAINS: usize = 16;
/// How many renewed copies of an intermediate are looked for.
const MAX_RENEWALS: usize = 3;

/// The cryptography of outgoing TLS, in the order of preference of browsers.
///
/// With the hybrid key exchange first, one X25519 key serves both key shares. AES-128 comes with SHA-256, which most
/// processors have instructions for.
static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| {
    let kx_groups = vec![kx_group::X25519MLKEM768, kx_group::X25519, kx_group::SECP256R1, kx_group::SECP384R1, &P521];
    let mut provider = CryptoProvider { kx_groups, ..default_provider() };
    let is_aes_128 = |suite: &SupportedCipherSuite| suite.suite().as_str().is_some_and(|name| name.contains("AES_128"));
    provider.cipher_suites.sort_by_key(|suite| (suite.tls13().is_none(), !is_aes_128(suite)));
    Arc::new(provider)
});

/// A set of trusted certificate authorities, with a cache of the chains that were verified against it.
pub struct TrustRoots {
    roots: Arc<RootCertStore>,
    /// The roots that a user supplied. A server may present one as its own certificate, though it is marked as a CA.
    custom: Vec<CertificateDer<'static>>,
    /// By the digest of the certificates that a server presented. The same bytes always form the same chain, so only
    /// the dates need checking again.
    verified: Mutex<HashMap<[u8; 32], Validity>>,
}

/// The result of verifying a server's certificates.
pub struct ChainVerification {
    /// The validity of the chain to a root, or of the server's own certificate if there is no such chain.
    pub validity: Option<Validity>,
    /// Why the server is not trusted, if it is not.
    pub error: Option<NetError>,
}

impl TrustRoots {
    /// The system's roots, or Mozilla's on a system that has none, plus those in `SSL_CERT_FILE` and `SSL_CERT_DIR`.
    pub fn public() -> Arc<Self> {
        static PUBLIC: LazyLock<Arc<TrustRoots>> = LazyLock::new(|| {
            let mut roots = RootCertStore::empty();
            let system = SystemRoots::read();
            roots.add_parsable_certificates(system.certificates);
            if !system.has_store {
                roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
            }
            Arc::new(TrustRoots { roots: roots.into(), custom: Vec::new(), verified: Mutex::default() })
        });
        PUBLIC.clone()
    }

    /// The certificates behind [`TrustRoots::public`], for a library that builds its own store.
    ///
    /// Mozilla's are not among them, because qu embeds only their keys.
    pub fn public_certificates() -> Vec<CertificateDer<'static>> {
        SystemRoots::read().certificates
    }

    /// Roots that trust only these certificates.
    pub fn custom(certificates: Vec<CertificateDer<'static>>) -> Arc<Self> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates.clone());
        Arc::new(Self { roots: roots.into(), custom: certificates, verified: Mutex::default() })
    }

    /// A TLS client configuration with these roots. `finish` chooses the client's own certificate, if any.
    ///
    /// Session resumption is off, so that every connection sees the certificate that is served now.
    pub fn client_config(
        &self,
        finish: impl FnOnce(ConfigBuilder<ClientConfig, WantsClientCert>) -> ClientConfig,
    ) -> ClientConfig {
        let builder = ClientConfig::builder_with_provider(PROVIDER.clone())
            .with_safe_default_protocol_versions()
            .expect("the provider has TLS 1.2 and 1.3")
            .with_root_certificates(self.roots.clone());
        let mut config = finish(builder);
        config.resumption = Resumption::disabled();
        config
    }

    /// The TLS client configuration of a notification channel, which presents no certificate.
    pub fn channel_client_config(self: Arc<Self>) -> ClientConfig {
        let mut config = self.client_config(|tls| tls.with_no_client_auth());
        if !self.custom.is_empty() {
            config.dangerous().set_certificate_verifier(Arc::new(Verifier(self)));
        }
        config
    }

    /// Verifies a server's certificates. Of several errors it reports the dates first, then trust, then the name.
    pub fn verify(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        now: Timestamp,
    ) -> ChainVerification {
        let (validity, other_error) = match self.verify_chain(leaf, intermediates, now) {
            Ok(validity) => (Some(validity), verify_name(leaf, name, || self.why_not_common_name(intermediates)).err()),
            Err(error) => (Validity::of_leaf(leaf), Some(untrusted(leaf, &error))),
        };
        let date_error = validity.as_ref().and_then(|validity| validity.verify(now).err());
        ChainVerification { validity, error: date_error.or(other_error) }
    }

    /// Why a common name may not stand for a missing alternative name. `None` if it may.
    fn why_not_common_name(&self, intermediates: &[CertificateDer<'_>]) -> Option<&'static str> {
        if self.custom.is_empty() {
            return Some("which counts only with a CA of your own; add a subjectAltName, or give its CA to the check");
        }
        // webpki applies name constraints to alternative names only.
        let mut authorities = self.custom.iter().chain(intermediates).flat_map(|der| parse_x509_certificate(der));
        if authorities.any(|(_, authority)| has_name_constraints(&authority)) {
            return Some("which does not count under a CA with name constraints; add a subjectAltName");
        }
        None
    }

    /// The validity of the chain from `leaf` to a root. It succeeds for a chain that has expired, too.
    fn verify_chain(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: Timestamp,
    ) -> Result<Validity, webpki::Error> {
        let digest = chain_digest(leaf, intermediates);
        if let Some(cached) = self.verified.lock().get(&digest)
            && cached.span.contains(&now)
        {
            return Ok(cached.clone());
        }
        let mut validity = match self.build_path(leaf, intermediates, now) {
            Ok(validity) => validity,
            // Find the chain as it was just before it expired, so that the error can name the certificate.
            Err(expired @ webpki::Error::CertExpired { not_after, .. }) => {
                let last_valid = Timestamp::from_second(not_after.as_secs() as i64).unwrap_or(now);
                return self.build_path(leaf, intermediates, last_valid).map_err(|_| expired);
            }
            Err(error) => return Err(error),
        };
        // If an intermediate expires first, the server may also present a renewed copy that extends the chain's life.
        for _ in 0..MAX_RENEWALS {
            if validity.intermediate.is_none() {
                break;
            }
            let Ok(after_expiry) = validity.span.end().checked_add(Duration::from_secs(1)) else { break };
            let Ok(renewed) = self.build_path(leaf, intermediates, after_expiry) else { break };
            validity = Validity { span: *validity.span.start()..=*renewed.span.end(), ..renewed };
        }
        self.cache(digest, validity.clone());
        Ok(validity)
    }

    fn cache(&self, digest: [u8; 32], validity: Validity) {
        let capacity = if self.custom.is_empty() { MAX_CACHED_CHAINS } else { MAX_CACHED_CUSTOM_CHAINS };
        let mut verified = self.verified.lock();
        if verified.len() >= capacity {
            verified.clear();
        }
        verified.insert(digest, validity);
    }

    /// Finds a path from `leaf` to a root that is valid at time `at`, and returns its validity.
    fn build_path(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        at: Timestamp,
    ) -> Result<Validity, webpki::Error> {
        let mut validity = Validity::of_leaf(leaf).ok_or(webpki::Error::BadDer)?;
        if self.custom.iter().any(|root| root.as_ref() == leaf.as_ref()) {
            return Ok(validity);
        }
        let end_entity = match EndEntityCert::try_from(leaf) {
            Err(error @ webpki::Error::UnsupportedCertVersion) => {
                return if unusual_leaf::is_issued_by(leaf, &self.custom) { Ok(validity) } else { Err(error) };
            }
            parsed => parsed?,
        };
        let path = end_entity.verify_for_usage(
            PROVIDER.signature_verification_algorithms.all,
            &self.roots.roots,
            intermediates,
            UnixTime::since_unix_epoch(Duration::from_secs(at.as_second().unsigned_abs())),
            KeyUsage::server_auth(),
            None,
            None,
        );
        let path = match path {
            Err(webpki::Error::CaUsedAsEndEntity) if unusual_leaf::is_issued_by(leaf, &self.custom) => {
                return Ok(validity);
            }
            path => path?,
        };
        for certificate in path.intermediate_certificates() {
            validity.restrict_to(Validity::of_intermediate(&certificate.der()).ok_or(webpki::Error::BadDer)?);
        }
        Ok(validity)
    }
}

fn chain_digest(leaf: &CertificateDer<'_>, intermediates: &[CertificateDer<'_>]) -> [u8; 32] {
    let mut digest = digest::Context::new(&digest::SHA256);
    for certificate in std::iter::once(leaf).chain(intermediates) {
        digest.update(&certificate.len().to_be_bytes());
        digest.update(certificate);
    }
    digest.finish().as_ref().try_into().expect("a SHA-256 digest has 32 bytes")
}

fn is_version_1(certificate: &X509Certificate<'_>) -> bool {
    certificate.version() == X509Version::V1
}

/// Constraints that cannot be read count too.
fn has_name_constraints(certificate: &X509Certificate<'_>) -> bool {
    !matches!(certificate.name_constraints(), Ok(None))
}

fn untrusted(leaf: &CertificateDer<'_>, error: &webpki::Error) -> NetError {
    use webpki::Error::*;
    let is_self_signed =
        parse_x509_certificate(leaf).is_ok_and(|(_, leaf)| leaf.subject().as_raw() == leaf.issuer().as_raw());
    let problem = match error {
        _ if is_self_signed => "the certificate is self-signed; give it to the check as its CA",
        UnknownIssuer | CertExpired { .. } => {
            "the certificate's issuer is unknown, or the server leaves out an intermediate"
        }
        CaUsedAsEndEntity => {
            "the server's certificate is marked as a CA; give it, or its direct issuer, to the check as its CA"
        }
        UnsupportedCertVersion => {
            "the chain has an X.509 version 1 certificate; give it, or its direct issuer, to the check as its CA"
        }
        UnsupportedSignatureAlgorithmContext(_) | UnsupportedSignatureAlgorithmForPublicKeyContext(_) => {
            "the chain is signed with an algorithm that qu does not verify, such as SHA-1 or MD5"
        }
        InvalidSignatureForPublicKey => {
            "a signature in the chain does not verify: the CA of that name has another key, or an RSA key under 2048 bits"
        }
        other => {
            let detail = format!("tls: the certificate is not trusted ({other})");
            return NetError::new(Reason::CertUntrusted, detail);
        }
    };
    NetError::new(Reason::CertUntrusted, format_args!("tls: {problem}"))
}
