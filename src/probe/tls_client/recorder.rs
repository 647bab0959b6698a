//! The callbacks of one handshake, which keep what the server has shown and asked for.

use std::{fmt, sync::Arc};

use jiff::Timestamp;
use parking_lot::Mutex;
use rustls::{
    CertificateError, DigitallySignedStruct, Error, SignatureScheme,
    client::{
        ResolvesClientCert,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    pki_types::{CertificateDer, ServerName, UnixTime},
    sign::CertifiedKey,
};

use crate::net::{ChainVerification, TrustRoots, signature_schemes, verify_tls12_signature, verify_tls13_signature};

/// Whether the server has asked for a client certificate, and what it got.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum CertificateRequest {
    #[default]
    NotMade,
    Unanswered,
    Answered,
}

/// What a bad certificate does to a handshake.
#[derive(Clone, Copy, PartialEq)]
pub enum Verification {
    /// Nothing.
    Off,
    /// The handshake is completed, and the caller reports the certificate.
    Report,
    /// The handshake fails.
    Abort,
}

/// Verifies the server's certificate and supplies the client's.
pub struct Recorder {
    trust_roots: Arc<TrustRoots>,
    mode: Verification,
    client_certificate: Option<Arc<CertifiedKey>>,
    verification: Mutex<Option<ChainVerification>>,
    request: Mutex<CertificateRequest>,
}

type SignatureResult = Result<HandshakeSignatureValid, Error>;

impl Recorder {
    pub fn new(
        trust_roots: Arc<TrustRoots>,
        mode: Verification,
        client_certificate: Option<Arc<CertifiedKey>>,
    ) -> Self {
        Self { trust_roots, mode, client_certificate, verification: Mutex::default(), request: Mutex::default() }
    }

    /// What was found of the server's certificate, if the handshake got that far.
    pub fn take_verification(&self) -> Option<ChainVerification> {
        self.verification.lock().take()
    }

    pub fn client_certificate_request(&self) -> CertificateRequest {
        *self.request.lock()
    }

    /// Skips the signature when the chain is not verified: it would prove nothing, and an old key may not even parse.
    fn if_verifying(&self, verify: impl FnOnce() -> SignatureResult) -> SignatureResult {
        if self.mode != Verification::Off { verify() } else { Ok(HandshakeSignatureValid::assertion()) }
    }
}

impl fmt::Debug for Recorder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Recorder")
    }
}

impl ResolvesClientCert for Recorder {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        *self.request.lock() =
            if self.has_certs() { CertificateRequest::Answered } else { CertificateRequest::Unanswered };
        self.client_certificate.clone()
    }

    fn has_certs(&self) -> bool {
        self.client_certificate.is_some()
    }
}

impl ServerCertVerifier for Recorder {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let verification = self.trust_roots.verify(leaf, intermediates, name, Timestamp::now());
        let is_refused = self.mode == Verification::Abort && verification.error.is_some();
        *self.verification.lock() = Some(verification);
        if is_refused { Err(CertificateError::UnknownIssuer.into()) } else { Ok(ServerCertVerified::assertion()) }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> SignatureResult {
        self.if_verifying(|| verify_tls12_signature(message, leaf, signature))
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> SignatureResult {
        self.if_verifying(|| verify_tls13_signature(message, leaf, signature))
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        signature_schemes()
    }
}
