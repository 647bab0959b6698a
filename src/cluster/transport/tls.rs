//! Mutual TLS 1.3 without certificate authorities.
//!
//! The handshake proves only that the other side holds the key in its certificate. Whether that key is trusted is
//! decided right afterwards, before any request, because unknown nodes must get far enough to join.

use std::{io, sync::Arc};

use aws_lc_rs::hmac;
use parking_lot::RwLock;
use rustls::{
    ClientConfig, DigitallySignedStruct, DistinguishedName, Error, ServerConfig, SignatureScheme,
    client::{
        Resumption,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::{WebPkiSupportedAlgorithms, aws_lc_rs::default_provider, verify_tls13_signature},
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::danger::{ClientCertVerified, ClientCertVerifier},
    sign::SingleCertAndKey,
    version::TLS13,
};
use tokio::{io::BufReader, net::TcpStream};
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use crate::{
    cluster::identity::{Identity, fingerprint_of},
    model::{Fingerprint, Secret},
};

/// This node's TLS configuration for peer connections, in both directions. Its key can be replaced at run time.
pub struct PeerTls(RwLock<Configs>);

struct Configs {
    identity: Identity,
    client: TlsConnector,
    server: TlsAcceptor,
}

/// An established TLS connection to another node.
pub struct TlsSession {
    pub stream: BufReader<TlsStream<TcpStream>>,
    pub peer_key: Fingerprint,
    /// The channel binding: keying material that both ends of this session derive, and nobody between them can.
    binding: [u8; 32],
}

/// Which end of a connection gives a proof. It is part of the proof, so that one cannot be reflected back.
#[derive(Clone, Copy)]
pub enum Side {
    Caller,
    Callee,
}

impl PeerTls {
    pub fn new(identity: Identity) -> Self {
        Self(RwLock::new(Configs::new(identity)))
    }

    pub fn identity(&self) -> Identity {
        self.0.read().identity.clone()
    }

    /// Uses another key for new connections. Open ones continue with the old key.
    pub fn switch_to(&self, identity: Identity) {
        *self.0.write() = Configs::new(identity);
    }

    pub(super) async fn connect(&self, socket: TcpStream) -> io::Result<TlsSession> {
        let connector = self.0.read().client.clone();
        let name = ServerName::IpAddress(socket.peer_addr()?.ip().into());
        TlsSession::new(connector.connect(name, socket).await?.into())
    }

    pub(super) async fn accept(&self, socket: TcpStream) -> io::Result<TlsSession> {
        let acceptor = self.0.read().server.clone();
        TlsSession::new(acceptor.accept(socket).await?.into())
    }
}

impl Configs {
    fn new(identity: Identity) -> Self {
        let provider = Arc::new(default_provider());
        let verifier = Arc::new(AcceptAnyKey(provider.signature_verification_algorithms));
        let certificate = Arc::new(SingleCertAndKey::from(identity.certified_key.clone()));

        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])
            .expect("the provider has TLS 1.3")
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone())
            .with_client_cert_resolver(certificate.clone());
        client.resumption = Resumption::disabled();

        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])
            .expect("the provider has TLS 1.3")
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(certificate);
        server.send_tls13_tickets = 0;

        Self { identity, client: Arc::new(client).into(), server: Arc::new(server).into() }
    }
}

impl TlsSession {
    fn new(stream: TlsStream<TcpStream>) -> io::Result<Self> {
        const LABEL: &[u8] = b"EXPORTER-quptime-cluster-secret";
        let binding = match &stream {
            TlsStream::Client(stream) => stream.get_ref().1.export_keying_material([0; 32], LABEL, None),
            TlsStream::Server(stream) => stream.get_ref().1.export_keying_material([0; 32], LABEL, None),
        };
        let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
        let peer_key =
            certificate.ok_or(Error::NoCertificatesPresented).and_then(fingerprint_of).map_err(io::Error::other)?;
        Ok(Self {
            stream: BufReader::with_capacity(1024, stream),
            peer_key,
            binding: binding.map_err(io::Error::other)?,
        })
    }

    /// A proof that `side` holds the secret: an HMAC of the channel binding, which is useless in any other session.
    pub fn prove(&self, secret: &Secret, side: Side) -> Vec<u8> {
        let key = hmac::Key::new(hmac::HMAC_SHA256, secret.expose().as_bytes());
        hmac::sign(&key, &[&self.binding[..], &[side as u8]].concat()).as_ref().to_vec()
    }

    /// Checks the other side's proof, in constant time.
    pub fn verify_proof(&self, secret: &Secret, side: Side, proof: &[u8]) -> bool {
        aws_lc_rs::constant_time::verify_slices_are_equal(&self.prove(secret, side), proof).is_ok()
    }
}

/// A verifier that accepts any certificate, and checks only that the handshake is signed with its key.
#[derive(Debug)]
struct AcceptAnyKey(WebPkiSupportedAlgorithms);

/// The methods that the client and server verifier traits have in common.
macro_rules! verify_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(rustls::PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls13_signature(message, certificate, signature, &self.0)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.0.supported_schemes()
        }
    };
}

impl ServerCertVerifier for AcceptAnyKey {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    verify_signatures!();
}

impl ClientCertVerifier for AcceptAnyKey {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        Ok(ClientCertVerified::assertion())
    }

    verify_signatures!();
}
