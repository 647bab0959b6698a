//! The certificate authorities that targets, webhooks and mail servers are verified against.

mod system;
mod verifier;

use std::{
    collections::HashMap,
    ops::RangeInclusive,
    sync::{Arc, LazyLock},
    time::Duration,
};

use aws_lc_rs::digest;
use jiff::Timestamp;
use parking_lot::Mutex;
use rustls::{
    ClientConfig, ConfigBuilder, RootCertStore,
    client::{Resumption, WantsClientCert},
    crypto::{
        CryptoProvider,
        aws_lc_rs::{default_provider, kx_group},
    },
    pki_types::{CertificateDer, ServerName, UnixTime},
};
use webpki::{EndEntityCert, KeyUsage};
use x509_parser::parse_x509_certificate;

use self::{system::SystemRoots, verifier::Verifier};
use super::NetError;
use crate::model::{Reason, text::format_timestamp};

const MAX_CACHED_CHAINS: usize = 100_000;
/// How many renewed copies of an intermediate are looked for.
const MAX_RENEWALS: usize = 3;

/// The key exchanges are in the order of their cost, since a server that has no preference takes the first.
static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| {
    let kx_groups = vec![kx_group::X25519, kx_group::SECP256R1, kx_group::X25519MLKEM768, kx_group::SECP384R1];
    Arc::new(CryptoProvider { kx_groups, ..default_provider() })
});

pub struct TrustRoots {
    roots: Arc<RootCertStore>,
    /// A server may show one of these as its own, though it is marked as an authority.
    own: Vec<CertificateDer<'static>>,
    /// By the digest of all that a server showed. The same bytes chain the same way, so only their dates need another look.
    proven: Mutex<HashMap<[u8; 32], Validity>>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Validity {
    pub span: RangeInclusive<Timestamp>,
    /// Its name, if an intermediate is what ends first.
    pub intermediate: Option<String>,
}

pub struct ChainVerification {
    /// Of the chain that is needed, or of the server's own certificate if there is no chain.
    pub validity: Option<Validity>,
    pub error: Option<NetError>,
}

impl TrustRoots {
    /// The system's, or Mozilla's on a system that has none, and those of `SSL_CERT_FILE` and `SSL_CERT_DIR`.
    pub fn public() -> Arc<Self> {
        static PUBLIC: LazyLock<Arc<TrustRoots>> = LazyLock::new(|| {
            let mut roots = RootCertStore::empty();
            let system = SystemRoots::read();
            roots.add_parsable_certificates(system.certificates);
            if !system.has_store {
                roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
            }
            Arc::new(TrustRoots { roots: roots.into(), own: Vec::new(), proven: Mutex::default() })
        });
        PUBLIC.clone()
    }

    /// The certificates behind [`TrustRoots::public`], for a library that builds its own store. Mozilla's are not
    /// among them, since qu holds only their keys.
    pub fn public_certificates() -> Vec<CertificateDer<'static>> {
        SystemRoots::read().certificates
    }

    pub fn custom(own: Vec<CertificateDer<'static>>) -> Arc<Self> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(own.clone());
        Arc::new(Self { roots: roots.into(), own, proven: Mutex::default() })
    }

    /// Without resumption, so that every connection sees the certificate that is served now.
    pub fn client_config(
        &self,
        finish: impl FnOnce(ConfigBuilder<ClientConfig, WantsClientCert>) -> ClientConfig,
    ) -> ClientConfig {
        let builder = ClientConfig::builder_with_provider(PROVIDER.clone()).with_safe_default_protocol_versions();
        let mut config =
            finish(builder.expect("the provider has TLS 1.2 and 1.3").with_root_certificates(self.roots.clone()));
        config.resumption = Resumption::disabled();
        config
    }

    /// For a channel, which shows no certificate of its own.
    pub fn channel_client_config(self: Arc<Self>) -> ClientConfig {
        let mut config = self.client_config(|tls| tls.with_no_client_auth());
        if !self.own.is_empty() {
            config.dangerous().set_certificate_verifier(Arc::new(Verifier(self)));
        }
        config
    }

    pub fn verify(
        &self,
        leaf: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        now: Timestamp,
    ) -> ChainVerification {
        let chain = self.prove(leaf, others, now);
        let fault = match &chain {
            Ok(validity) => validity.fault(now).or_else(|| name_fault(leaf, name)),
            Err(error) => Some(untrusted(error)),
        };
        let validity = chain.ok().or_else(|| Some(Validity { intermediate: None, ..Validity::of(leaf)? }));
        ChainVerification { error: validity.as_ref().and_then(|validity| validity.fault(now)).or(fault), validity }
    }

    fn prove(
        &self,
        leaf: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        now: Timestamp,
    ) -> Result<Validity, webpki::Error> {
        let mut digest = digest::Context::new(&digest::SHA256);
        for certificate in [leaf].into_iter().chain(others) {
            digest.update(&certificate.len().to_be_bytes());
            digest.update(certificate);
        }
        let digest: [u8; 32] = digest.finish().as_ref().try_into().expect("that is the length of SHA-256");
        if let Some(known) = self.proven.lock().get(&digest).filter(|known| known.span.contains(&now)) {
            return Ok(known.clone());
        }
        let mut validity = match self.path(leaf, others, now) {
            // A chain that held until lately is the one that is needed, and it is what has expired.
            Err(expired @ webpki::Error::CertExpired { not_after, .. }) => {
                let then = Timestamp::from_second(not_after.as_secs() as i64).unwrap_or(now);
                return self.path(leaf, others, then).map_err(|_| expired);
            }
            found => found?,
        };
        for _ in 0..MAX_RENEWALS {
            let afterwards = validity
                .intermediate
                .as_ref()
                .and_then(|_| validity.span.end().checked_add(Duration::from_secs(1)).ok());
            let Some(Ok(longer)) = afterwards.map(|then| self.path(leaf, others, then)) else { break };
            validity = Validity { span: *validity.span.start()..=*longer.span.end(), ..longer };
        }
        let mut proven = self.proven.lock();
        if proven.len() >= if self.own.is_empty() { MAX_CACHED_CHAINS } else { 16 } {
            proven.clear();
        }
        proven.insert(digest, validity.clone());
        Ok(validity)
    }

    fn path(
        &self,
        leaf: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        at: Timestamp,
    ) -> Result<Validity, webpki::Error> {
        let mut validity = Validity { intermediate: None, ..Validity::of(leaf).ok_or(webpki::Error::BadDer)? };
        if self.own.iter().any(|own| own.as_ref() == leaf.as_ref()) {
            return Ok(validity);
        }
        let (end_entity, algorithms) = (EndEntityCert::try_from(leaf)?, PROVIDER.signature_verification_algorithms.all);
        let at = UnixTime::since_unix_epoch(Duration::from_secs(at.as_second().unsigned_abs()));
        let path = end_entity.verify_for_usage(
            algorithms,
            &self.roots.roots,
            others,
            at,
            KeyUsage::server_auth(),
            None,
            None,
        )?;
        for certificate in path.intermediate_certificates() {
            let Validity { span, intermediate } = Validity::of(&certificate.der()).ok_or(webpki::Error::BadDer)?;
            if span.end() < validity.span.end() {
                validity.intermediate = intermediate;
            }
            validity.span = *span.start().max(validity.span.start())..=*span.end().min(validity.span.end());
        }
        Ok(validity)
    }
}

impl Validity {
    fn of(certificate: &CertificateDer<'_>) -> Option<Self> {
        let (_, certificate) = parse_x509_certificate(certificate).ok()?;
        // The end of the year 9999 means never, and lies just beyond what a timestamp holds.
        let [start, end] = [certificate.validity.not_before, certificate.validity.not_after]
            .map(|time| Timestamp::from_second(time.timestamp()).unwrap_or(Timestamp::MAX));
        let name = certificate.subject.iter_common_name().find_map(|name| name.as_str().ok());
        Some(Self {
            span: start..=end,
            intermediate: Some(name.map_or_else(|| certificate.subject.to_string(), String::from)),
        })
    }

    /// As in `cert expires in 9d (notAfter=…)`.
    pub fn describe(&self, now: Timestamp) -> String {
        let (end, which) = (*self.span.end(), self.intermediate.as_ref().map(|name| format!("intermediate {name:?} ")));
        let distance = crate::model::text::format_duration_rough(end.duration_since(now).unsigned_abs());
        let when = if end < now { format!("expired {distance} ago") } else { format!("expires in {distance}") };
        format!("{}cert {when} (notAfter={})", which.unwrap_or_default(), format_timestamp(end))
    }

    fn fault(&self, now: Timestamp) -> Option<NetError> {
        let start = *self.span.start();
        (now > *self.span.end()).then(|| NetError::new(Reason::CertExpired, self.describe(now))).or_else(|| {
            (now < start).then(|| {
                NetError::new(Reason::CertUntrusted, format_args!("tls: the certificate is not valid before {start}"))
            })
        })
    }
}

fn name_fault(leaf: &CertificateDer<'_>, name: &ServerName<'_>) -> Option<NetError> {
    let names = match EndEntityCert::try_from(leaf)
        .and_then(|certificate| certificate.verify_is_valid_for_subject_name(name))
    {
        Ok(()) => return None,
        Err(webpki::Error::CertNotValidForName(context)) => context.presented,
        Err(_) => Vec::new(),
    };
    // Each is spelled like `DnsName("a.test")`.
    let names = crate::model::text::comma_list(
        names.iter().take(3).filter_map(|name| Some(name.split_once('(')?.1.trim_matches(['"', ')']))),
    );
    let instead = if names.is_empty() { String::new() } else { format!(", but for {names}") };
    Some(NetError::new(Reason::CertName, format_args!("tls: the certificate is not for {}{instead}", name.to_str())))
}

fn untrusted(error: &webpki::Error) -> NetError {
    use webpki::Error::*;
    let why = match error {
        UnknownIssuer | CertExpired { .. } => {
            "the certificate's issuer is unknown, or the server leaves out an intermediate".into()
        }
        CaUsedAsEndEntity => "the certificate is self-signed; give it to the check as its CA".into(),
        other => format!("the certificate is not trusted ({other})"),
    };
    NetError::new(Reason::CertUntrusted, format_args!("tls: {why}"))
}
