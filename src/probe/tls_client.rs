//! The TLS handshake of a probe.
//!
//! It never resumes a session, so it sees the server's certificate every time. It records when the chain expires,
//! whether or not it verifies it.

mod errors;
mod legacy;
mod recorder;

use std::sync::{Arc, LazyLock};

use jiff::Timestamp;
use rustls::{ClientConfig, pki_types::ServerName, sign::CertifiedKey};
use tokio::net::TcpStream;
use tokio_rustls::{TlsConnector, client::TlsStream};

pub use self::{
    errors::classify_error,
    legacy::{LegacyHello, may_be_legacy_server},
};
use self::{
    errors::classify_handshake_error,
    recorder::{Recorder, Verification},
};
use super::attempt::{Attempt, Phase};
use crate::{
    model::{Check, Host, Invalid, Reason},
    net::{NetError, TrustRoots},
};

/// The parsed TLS options of one check.
pub struct TlsClient {
    /// `None` for the system's, which are loaded only when a handshake needs them.
    trust_roots: Option<Arc<TrustRoots>>,
    client_certificate: Option<Arc<CertifiedKey>>,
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
        let verifies_by_default = check.verifies_by_default() || trust_roots.is_some();
        Ok(Self {
            trust_roots,
            client_certificate: options.client_certificate()?.map(Arc::new),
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
        let (stream, _) = self.handshake(attempt, socket, handshake, Verification::Abort).await?;
        Ok(stream)
    }

    /// Like [`Self::connect`], but it completes the handshake even if it refuses the certificate, and returns the
    /// refusal with the stream. The caller must then send nothing of value.
    pub async fn connect_despite_refusal(
        &self,
        attempt: &Attempt,
        socket: TcpStream,
        handshake: Handshake<'_>,
    ) -> Result<(TlsStream<TcpStream>, Option<NetError>), NetError> {
        self.handshake(attempt, socket, handshake, Verification::Report).await
    }

    async fn handshake(
        &self,
        attempt: &Attempt,
        socket: TcpStream,
        handshake: Handshake<'_>,
        if_verifying: Verification,
    ) -> Result<(TlsStream<TcpStream>, Option<NetError>), NetError> {
        let (config, recorder) =
            self.configure(&handshake, if self.verifies { if_verifying } else { Verification::Off });
        let name = server_name(handshake.name)?;
        attempt.enter(Phase::Tls);
        let connected = Box::pin(TlsConnector::from(config).connect(name, socket)).await;
        let Some(verification) = recorder.take_verification() else {
            return connected.map(|stream| (stream, None)).map_err(|error| classify_error(&error, false));
        };
        if let Some(validity) = verification.validity {
            attempt.record_certificate(validity);
        }
        let refusal = if self.verifies { verification.error } else { None };
        match (connected, refusal) {
            (Ok(stream), refusal) => Ok((stream, refusal)),
            (Err(_), Some(refusal)) => Err(refusal),
            (Err(error), None) => Err(classify_handshake_error(&error, recorder.client_certificate_request())),
        }
    }

    /// Records the certificate in a server's `hello`, and verifies its chain and its name as a handshake would.
    pub fn verify_legacy(&self, attempt: &Attempt, hello: &LegacyHello, name: &Host) -> Result<(), NetError> {
        let verification =
            self.trust_roots().verify(&hello.leaf, &hello.intermediates, &server_name(name)?, Timestamp::now());
        let Some(validity) = verification.validity else {
            return Err(NetError::new(Reason::TlsHandshake, "tls: the server's certificate cannot be read"));
        };
        attempt.record_certificate(validity);
        match verification.error {
            Some(error) if self.verifies => Err(error),
            _ => Ok(()),
        }
    }

    fn trust_roots(&self) -> Arc<TrustRoots> {
        self.trust_roots.clone().unwrap_or_else(TrustRoots::public)
    }

    /// The configuration for one handshake, and the recorder in it.
    fn configure(&self, handshake: &Handshake<'_>, verification: Verification) -> (Arc<ClientConfig>, Arc<Recorder>) {
        static TEMPLATE: LazyLock<ClientConfig> =
            LazyLock::new(|| TrustRoots::public().client_config(|tls| tls.with_no_client_auth()));
        let client_certificate =
            if handshake.sends_client_certificate { self.client_certificate.clone() } else { None };
        let recorder = Arc::new(Recorder::new(self.trust_roots(), verification, client_certificate));
        let mut config = TEMPLATE.clone();
        config.dangerous().set_certificate_verifier(recorder.clone());
        config.client_auth_cert_resolver = recorder.clone();
        config.alpn_protocols = handshake.protocols.iter().map(|protocol| protocol.as_bytes().to_vec()).collect();
        (Arc::new(config), recorder)
    }
}

fn server_name(host: &Host) -> Result<ServerName<'static>, NetError> {
    match host {
        Host::Ip(ip) => Ok(ServerName::from(*ip)),
        Host::Name(name) => ServerName::try_from(name.trim_end_matches('.').to_owned())
            .map_err(|_| NetError::new(Reason::CertName, format_args!("tls: {name} is not a valid server name"))),
    }
}
