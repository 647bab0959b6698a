//! A probe's TLS handshake: always a full one, which notes when the chain ends whether or not it is verified.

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

pub struct TlsClient {
    /// `None` for the system's, which are read only once they are needed.
    authorities: Option<Arc<TrustRoots>>,
    client_certificate: Option<Arc<SingleCertAndKey>>,
    verifies: bool,
}

pub struct Handshake<'a> {
    pub name: &'a Host,
    pub protocols: &'a [&'a str],
    /// Only the check's own origin is shown the client certificate.
    pub sends_client_certificate: bool,
}

impl TlsClient {
    pub fn new(Check { kind, options, .. }: &Check) -> Result<Self, Invalid> {
        let authorities = Some(options.authorities()?).filter(|own| !own.is_empty()).map(TrustRoots::custom);
        Ok(Self {
            verifies: options.tls_verify.unwrap_or(*kind != CheckKind::Tls || authorities.is_some()),
            client_certificate: options.client_key()?.map(|key| Arc::new(key.into())),
            authorities,
        })
    }

    pub async fn connect(
        &self,
        attempt: &Attempt,
        socket: TcpStream,
        handshake: Handshake<'_>,
    ) -> Result<TlsStream<TcpStream>, NetError> {
        static TEMPLATE: LazyLock<ClientConfig> =
            LazyLock::new(|| TrustRoots::public().client_config(|tls| tls.with_no_client_auth()));
        let mut config = TEMPLATE.clone();
        let witness = Arc::new(RecordingVerifier {
            authorities: self.authorities.clone().unwrap_or_else(TrustRoots::public),
            algorithms: config.crypto_provider().signature_verification_algorithms,
            verifies: self.verifies,
            seen: Mutex::default(),
        });
        config.dangerous().set_certificate_verifier(witness.clone());
        config.alpn_protocols = handshake.protocols.iter().map(|protocol| protocol.as_bytes().to_vec()).collect();
        if let Some(own) = self.client_certificate.clone().filter(|_| handshake.sends_client_certificate) {
            config.client_auth_cert_resolver = own;
        }
        let name = match handshake.name {
            Host::Ip(ip) => ServerName::from(*ip),
            Host::Name(name) => (name.trim_end_matches('.').to_owned().try_into())
                .map_err(|_| NetError::new(Reason::CertName, format_args!("tls: no certificate can be for {name}")))?,
        };
        attempt.enter(Phase::Tls);
        let connected = Box::pin(TlsConnector::from(Arc::new(config)).connect(name, socket)).await;
        let Some(ChainVerification { validity, error: fault }) = witness.seen.lock().take() else {
            return connected.map_err(|error| classify_error(&error, false));
        };
        validity.into_iter().for_each(|validity| attempt.record_certificate(validity));
        connected.map_err(|error| fault.filter(|_| self.verifies).unwrap_or_else(|| classify_error(&error, true)))
    }
}

/// With TLS 1.3, a server refuses a client certificate only after the handshake, so other errors come here too.
pub fn classify_error(error: &io::Error, has_seen_certificate: bool) -> NetError {
    use AlertDescription::*;
    let (reason, why) = match (error.get_ref().and_then(|inner| inner.downcast_ref()), has_seen_certificate) {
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
    NetError::new(reason, format_args!("tls: {why}"))
}

/// Examines the certificates of one handshake.
struct RecordingVerifier {
    authorities: Arc<TrustRoots>,
    algorithms: WebPkiSupportedAlgorithms,
    verifies: bool,
    seen: Mutex<Option<ChainVerification>>,
}

impl std::fmt::Debug for RecordingVerifier {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Witness")
    }
}

type Signed = Result<HandshakeSignatureValid, Error>;

impl RecordingVerifier {
    /// A signature by a key that nobody vouches for proves nothing, and an appliance's old key may not even parse.
    fn if_verifying(&self, verify: impl FnOnce() -> Signed) -> Signed {
        if self.verifies { verify() } else { Ok(HandshakeSignatureValid::assertion()) }
    }
}

impl ServerCertVerifier for RecordingVerifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let examination = self.authorities.verify(leaf, others, name, Timestamp::now());
        let is_refused = self.verifies && examination.error.is_some();
        *self.seen.lock() = Some(examination);
        if is_refused { Err(CertificateError::UnknownIssuer.into()) } else { Ok(ServerCertVerified::assertion()) }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Signed {
        self.if_verifying(|| verify_tls12_signature(message, leaf, signature, &self.algorithms))
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Signed {
        self.if_verifying(|| verify_tls13_signature(message, leaf, signature, &self.algorithms))
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
