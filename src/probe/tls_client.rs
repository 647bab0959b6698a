//! The TLS handshake of a probe.
//!
//! It never resumes a session, so it sees the server's certificate every time. It records when the chain expires,
//! whether or not it verifies it.

use std::{
    io,
    sync::{Arc, LazyLock},
};

use jiff::Timestamp;
use parking_lot::Mutex;
use rustls::{
    AlertDescription, CertificateError, ClientConfig, DigitallySignedStruct, Error, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature},
    pki_types::{CertificateDer, ServerName, UnixTime},
    sign::SingleCertAndKey,
};
use tokio::net::TcpStream;
use tokio_rustls::{TlsConnector, client::TlsStream};

use super::attempt::{Attempt, Phase};
use crate::{
    model::{Check, CheckKind, Host, Invalid, Reason},
    net::{ChainVerification, NetError, TrustRoots},
};

/// The parsed TLS options of one check.
pub struct TlsClient {
    /// `None` for the system's, which are loaded only when a handshake needs them.
    trust_roots: Option<Arc<TrustRoots>>,
    client_certificate: Option<Arc<SingleCertAndKey>>,
    verifies: bool,
}

/// The parameters of one handshake.
pub struct Handshake<'a> {
    /// The server name to send and to verify.
    pub name: &'a Host,
    /// The protocols to offer with ALPN.
    pub protocols: &'a [&'a str],
    /// False after a redirect to another origin, which must not see the client certificate.
    pub sends_client_certificate: bool,
}

impl TlsClient {
    pub fn new(check: &Check) -> Result<Self, Invalid> {
        let options = check.spec.tls();
        let certificates = options.trust_roots()?;
        let trust_roots = if certificates.is_empty() { None } else { Some(TrustRoots::custom(certificates)) };
        // A TLS check is mainly about expiry, so it accepts any certificate unless it has a CA.
        let verifies_by_default = check.kind() != CheckKind::Tls || trust_roots.is_some();
        Ok(Self {
            trust_roots,
            client_certificate: options.client_certificate()?.map(|certificate| Arc::new(certificate.into())),
            verifies: options.verify.unwrap_or(verifies_by_default),
        })
    }

    /// Makes the handshake, and records the server's certificate in `attempt`, even if the handshake fails.
    pub async fn connect(
        &self,
        attempt: &Attempt,
        socket: TcpStream,
        handshake: Handshake<'_>,
    ) -> Result<TlsStream<TcpStream>, NetError> {
        let (config, verifier) = self.configure(&handshake);
        let name = server_name(handshake.name)?;
        attempt.enter(Phase::Tls);
        let connected = Box::pin(TlsConnector::from(config).connect(name, socket)).await;
        let Some(verification) = verifier.verification.lock().take() else {
            return connected.map_err(|error| classify_error(&error, false));
        };
        if let Some(validity) = verification.validity {
            attempt.record_certificate(validity);
        }
        connected.map_err(|error| match verification.error {
            Some(chain_error) if self.verifies => chain_error,
            _ => classify_error(&error, true),
        })
    }

    /// The configuration for one handshake, and the verifier in it.
    fn configure(&self, handshake: &Handshake<'_>) -> (Arc<ClientConfig>, Arc<RecordingVerifier>) {
        static TEMPLATE: LazyLock<ClientConfig> =
            LazyLock::new(|| TrustRoots::public().client_config(|tls| tls.with_no_client_auth()));
        let mut config = TEMPLATE.clone();
        let verifier = Arc::new(RecordingVerifier {
            trust_roots: self.trust_roots.clone().unwrap_or_else(TrustRoots::public),
            algorithms: config.crypto_provider().signature_verification_algorithms,
            verifies: self.verifies,
            verification: Mutex::default(),
        });
        config.dangerous().set_certificate_verifier(verifier.clone());
        config.alpn_protocols = handshake.protocols.iter().map(|protocol| protocol.as_bytes().to_vec()).collect();
        if handshake.sends_client_certificate
            && let Some(certificate) = &self.client_certificate
        {
            config.client_auth_cert_resolver = certificate.clone();
        }
        (Arc::new(config), verifier)
    }
}

fn server_name(host: &Host) -> Result<ServerName<'static>, NetError> {
    match host {
        Host::Ip(ip) => Ok(ServerName::from(*ip)),
        Host::Name(name) => ServerName::try_from(name.trim_end_matches('.').to_owned())
            .map_err(|_| NetError::new(Reason::CertName, format_args!("tls: {name} is not a valid server name"))),
    }
}

/// Gives a TLS error its reason and a plain description.
///
/// With TLS 1.3, a server refuses a client certificate only after the handshake, so later errors come here too.
pub fn classify_error(error: &io::Error, has_seen_certificate: bool) -> NetError {
    use AlertDescription::*;
    let (reason, detail) = match (error.get_ref().and_then(|inner| inner.downcast_ref()), has_seen_certificate) {
        (Some(Error::AlertReceived(HandshakeFailure | InsufficientSecurity | ProtocolVersion)), false)
        | (Some(Error::PeerIncompatible(_)), _) => (
            Reason::TlsIncompatible,
            "the server shares no cipher or version with qu, which needs TLS 1.2 or later, ECDHE, and AES-GCM or \
             ChaCha20; or it has no certificate for this name",
        ),
        (Some(Error::AlertReceived(HandshakeFailure | CertificateRequired)), true) => {
            (Reason::TlsHandshake, "the server wants a client certificate")
        }
        (Some(Error::AlertReceived(BadCertificate | UnknownCA | CertificateUnknown | CertificateExpired)), _) => {
            (Reason::TlsHandshake, "the server refuses the client certificate")
        }
        (Some(Error::AlertReceived(UnrecognisedName)), _) => (Reason::CertName, "the server does not know this name"),
        (Some(Error::AlertReceived(NoApplicationProtocol)), _) => {
            (Reason::Protocol, "the server does not offer this version of HTTP")
        }
        (Some(Error::InvalidMessage(_)), false) => (Reason::Protocol, "the server does not speak TLS on this port"),
        (Some(_), _) => return NetError::io("tls", error).with_reason(Reason::TlsHandshake),
        (None, _) => return NetError::io("tls", error),
    };
    NetError::new(reason, format_args!("tls: {detail}"))
}

/// The certificate verifier of one handshake. It keeps its findings, and refuses a bad chain only if `verifies` is set.
struct RecordingVerifier {
    trust_roots: Arc<TrustRoots>,
    algorithms: WebPkiSupportedAlgorithms,
    verifies: bool,
    verification: Mutex<Option<ChainVerification>>,
}

impl std::fmt::Debug for RecordingVerifier {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("RecordingVerifier")
    }
}

type SignatureResult = Result<HandshakeSignatureValid, Error>;

impl RecordingVerifier {
    /// Skips the signature when the chain is not verified: it would prove nothing, and an old key may not even parse.
    fn if_verifying(&self, verify: impl FnOnce() -> SignatureResult) -> SignatureResult {
        if self.verifies { verify() } else { Ok(HandshakeSignatureValid::assertion()) }
    }
}

impl ServerCertVerifier for RecordingVerifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let verification = self.trust_roots.verify(leaf, intermediates, name, Timestamp::now());
        let is_refused = self.verifies && verification.error.is_some();
        *self.verification.lock() = Some(verification);
        if is_refused { Err(CertificateError::UnknownIssuer.into()) } else { Ok(ServerCertVerified::assertion()) }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> SignatureResult {
        self.if_verifying(|| verify_tls12_signature(message, leaf, signature, &self.algorithms))
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> SignatureResult {
        self.if_verifying(|| verify_tls13_signature(message, leaf, signature, &self.algorithms))
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
