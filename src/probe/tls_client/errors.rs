//! Gives each TLS error its reason and a plain description.

use std::io;

use rustls::{AlertDescription::*, Error, PeerIncompatible};

use super::recorder::CertificateRequest;
use crate::{model::Reason, net::NetError};

const WANTS_CERTIFICATE: &str = "the server wants a client certificate";
const REFUSES_CERTIFICATE: &str = "the server refuses the client certificate";

/// Classifies an error from before the server has shown its certificate, or from after the whole handshake.
///
/// With TLS 1.3, a server refuses a client certificate only after the handshake.
pub fn classify_error(error: &io::Error, is_after_handshake: bool) -> NetError {
    let (reason, detail) = match (tls_cause(error), is_after_handshake) {
        (Some(Error::AlertReceived(ProtocolVersion)), false)
        | (Some(Error::PeerIncompatible(PeerIncompatible::ServerDoesNotSupportTls12Or13)), _) => (
            Reason::TlsIncompatible,
            "the server speaks only TLS 1.1 or older, and qu needs 1.2 or 1.3; a tls check can still read its certificate",
        ),
        (Some(Error::AlertReceived(HandshakeFailure | InsufficientSecurity)), false)
        | (Some(Error::PeerIncompatible(_)), _) => (
            Reason::TlsIncompatible,
            "the server shares no cipher or version with qu, which needs ECDHE, AES-GCM or ChaCha20, and an RSA, \
             NIST or Ed25519 key; or it has no certificate for this name. `qu probe tls` shows what an old server offers",
        ),
        // rustls declines a request to renegotiate without telling its caller, and this is how servers respond.
        (Some(Error::AlertReceived(HandshakeFailure | NoRenegotiation)), true) => (
            Reason::TlsIncompatible,
            "the server breaks off after the handshake, as one does that insists on renegotiation, which qu does not \
             support, or that wants another client certificate",
        ),
        (Some(Error::AlertReceived(CertificateRequired)), _) => (Reason::TlsHandshake, WANTS_CERTIFICATE),
        (
            Some(Error::AlertReceived(
                BadCertificate
                | UnknownCA
                | CertificateUnknown
                | CertificateExpired
                | CertificateRevoked
                | UnsupportedCertificate,
            )),
            _,
        ) => (Reason::TlsHandshake, REFUSES_CERTIFICATE),
        (Some(Error::AlertReceived(UnrecognisedName)), _) => (Reason::CertName, "the server does not know this name"),
        (Some(Error::AlertReceived(NoApplicationProtocol)), _) => {
            (Reason::Protocol, "the server does not offer this version of HTTP")
        }
        (Some(Error::InvalidMessage(_)), false) => (Reason::Protocol, "the server does not speak TLS on this port"),
        (Some(Error::General(detail)), _) => (Reason::TlsHandshake, detail.as_str()),
        (Some(_), _) => return NetError::io("tls", error).with_reason(Reason::TlsHandshake),
        (None, false) if error.kind() == io::ErrorKind::UnexpectedEof => {
            (Reason::Closed, "the server closed the connection without an answer; it may not speak TLS on this port")
        }
        (None, _) => return NetError::io("tls", error),
    };
    NetError::new(reason, format_args!("tls: {detail}"))
}

/// Classifies an error from the rest of the handshake, after the server has shown its certificate.
pub(super) fn classify_handshake_error(error: &io::Error, request: CertificateRequest) -> NetError {
    let detail = match (tls_cause(error), request) {
        (Some(Error::AlertReceived(_)), CertificateRequest::Unanswered) => WANTS_CERTIFICATE,
        (Some(Error::AlertReceived(_)), CertificateRequest::Answered) => REFUSES_CERTIFICATE,
        (Some(Error::AlertReceived(_)), CertificateRequest::NotMade) => {
            return NetError::io("tls", error).with_reason(Reason::TlsHandshake);
        }
        _ => return classify_error(error, true),
    };
    NetError::new(Reason::TlsHandshake, format_args!("tls: {detail}"))
}

fn tls_cause(error: &io::Error) -> Option<&Error> {
    error.get_ref()?.downcast_ref()
}
