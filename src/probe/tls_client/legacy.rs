//! Reads the certificate of a server with which rustls shares no version, cipher or curve.
//!
//! Up to TLS 1.2, a server sends its certificate in the clear, in reply to the client's first message. So this sends a
//! ClientHello that offers nearly everything, reads that far, and stops. It does no cryptography, and so does not prove
//! that the server holds the certificate's key.

use std::fmt;

use rustls::pki_types::CertificateDer;
use tokio::{io::AsyncWriteExt, net::TcpStream};

use crate::{
    model::{Host, Reason},
    net::NetError,
    os::random,
    probe::line_protocol::send_and_read,
};

// The types of record.
const ALERT: u8 = 21;
const HANDSHAKE: u8 = 22;
const WARNING: u8 = 1;

// The types of handshake message.
const CLIENT_HELLO: u8 = 1;
const SERVER_HELLO: u8 = 2;
const CERTIFICATE: u8 = 11;

// The types of extension.
const SERVER_NAME: u16 = 0;
const SUPPORTED_GROUPS: u16 = 10;
const POINT_FORMATS: u16 = 11;
const SIGNATURE_ALGORITHMS: u16 = 13;
const EXTENDED_MASTER_SECRET: u16 = 23;

const TLS_1_0: u16 = 0x0301;
const TLS_1_2: u16 = 0x0303;

/// The cipher suites of rustls for TLS 1.2.
const MODERN_SUITES: [u16; 6] = [0xc02b, 0xc02c, 0xc02f, 0xc030, 0xcca8, 0xcca9];
/// The other suites to offer, by key exchange. Some servers read only the first 64, so the list is no longer.
#[rustfmt::skip]
const OLD_SUITES: [(&str, &[u16]); 4] = [
    // AES-CBC, AES-CCM, 3DES and RC4.
    ("ECDHE", &[
        0xc009, 0xc00a, 0xc013, 0xc014, 0xc023, 0xc024, 0xc027, 0xc028, 0xc0ac, 0xc0ad, 0xc0ae, 0xc008, 0xc012, 0xc007,
        0xc011,
    ]),
    // AES-GCM, AES-CBC, AES-CCM, Camellia, SEED, 3DES, RC4 and DES.
    ("RSA", &[
        0x009c, 0x009d, 0x002f, 0x0035, 0x003c, 0x003d, 0xc09c, 0xc09d, 0x0041, 0x0084, 0x0096, 0x000a, 0x0005, 0x0004,
        0x0009,
    ]),
    // With an RSA certificate, and then with a DSA one.
    ("DHE", &[
        0x009e, 0x009f, 0xccaa, 0x0033, 0x0039, 0x0067, 0x006b, 0x0045, 0x0088, 0x0016, 0x00a2, 0x00a3, 0x0032, 0x0038,
        0x0040, 0x006a, 0x0013,
    ]),
    ("static ECDH", &[0xc004, 0xc005, 0xc00e, 0xc00f]),
];
/// Not a suite: it signals support for secure renegotiation, which some servers require.
const RENEGOTIATION_SIGNAL: u16 = 0x00ff;
/// X25519, the NIST curves, X448, secp256k1 and the Brainpool curves.
const GROUPS: [u16; 10] = [29, 23, 24, 25, 21, 30, 22, 26, 27, 28];
/// ECDSA, EdDSA, RSA-PSS, RSA and DSA, and then those with SHA-1.
#[rustfmt::skip]
const SIGNATURE_SCHEMES: [u16; 18] = [
    0x0403, 0x0503, 0x0603, 0x0807, 0x0808, 0x0804, 0x0805, 0x0806, 0x0809, 0x080a, 0x080b, 0x0401, 0x0501, 0x0601,
    0x0402, 0x0203, 0x0201, 0x0202,
];

/// Whether a server that is only too old for rustls could have caused `error`. Some send no alert, and just close.
pub fn may_be_legacy_server(error: &NetError) -> bool {
    matches!(error.reason, Reason::TlsIncompatible | Reason::TlsHandshake | Reason::Closed)
}

/// What a server sends in the clear. It displays as in `TLS 1.0 with RSA key exchange (suite 0x002F)`.
#[derive(Debug, PartialEq)]
pub struct LegacyHello {
    version: u16,
    suite: u16,
    pub leaf: CertificateDer<'static>,
    pub intermediates: Vec<CertificateDer<'static>>,
}

impl LegacyHello {
    /// Starts a handshake, and gives it up once the certificate has arrived. `None` if the server sends none.
    pub async fn read(mut socket: TcpStream, name: &Host) -> Option<Self> {
        let is_complete = |response: &[u8]| {
            let (messages, has_ended) = handshake_bytes(response);
            has_ended || Self::from_messages(&messages).is_some()
        };
        let response = send_and_read(&mut socket, &client_hello(name), is_complete).await.ok()?;
        let _ = socket.shutdown().await;
        Self::parse(&response)
    }

    /// Parses the records that a server has sent.
    fn parse(records: &[u8]) -> Option<Self> {
        Self::from_messages(&handshake_bytes(records).0)
    }

    /// Whether rustls has this version and this cipher suite too.
    pub fn has_modern_cipher(&self) -> bool {
        self.version == TLS_1_2 && MODERN_SUITES.contains(&self.suite)
    }

    fn from_messages(messages: &[u8]) -> Option<Self> {
        let mut messages = Reader(messages);
        let mut hello = messages.message(SERVER_HELLO)?;
        let version = hello.number(2)? as u16;
        let _random = hello.bytes(32)?;
        let _session_id = hello.vector(1)?;
        let suite = hello.number(2)? as u16;

        let mut list = messages.message(CERTIFICATE)?.vector(3)?;
        let mut chain = std::iter::from_fn(|| Some(CertificateDer::from(list.vector(3)?.0.to_vec())));
        Some(Self { version, suite, leaf: chain.next()?, intermediates: chain.collect() })
    }
}

impl fmt::Display for LegacyHello {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.version.checked_sub(TLS_1_0) {
            Some(minor) => write!(f, "TLS 1.{minor}")?,
            None => f.write_str("SSL 3.0")?,
        }
        let suite = self.suite;
        match OLD_SUITES.iter().find(|(_, suites)| suites.contains(&suite)) {
            Some(("ECDHE", _)) => write!(f, " with an old cipher (suite 0x{suite:04X})"),
            Some((key_exchange, _)) => write!(f, " with {key_exchange} key exchange (suite 0x{suite:04X})"),
            None => f.write_str(" with a key, a curve or a signature that qu does not support"),
        }
    }
}

/// The handshake bytes in the whole records so far, and whether any other record but a warning has ended them.
fn handshake_bytes(records: &[u8]) -> (Vec<u8>, bool) {
    let mut records = Reader(records);
    let mut messages = Vec::new();
    while let Some(&[kind, _, _]) = records.bytes(3) {
        if kind != HANDSHAKE && kind != ALERT {
            return (messages, true);
        }
        let Some(Reader(content)) = records.vector(2) else { break };
        if kind == HANDSHAKE {
            messages.extend_from_slice(content);
        } else if content.first() != Some(&WARNING) {
            return (messages, true);
        }
    }
    (messages, false)
}

/// The record with the ClientHello. Its own version is TLS 1.0, because some old servers refuse a later one there.
fn client_hello(name: &Host) -> Vec<u8> {
    let numbers = |numbers: &[u16]| numbers.iter().flat_map(|number| number.to_be_bytes()).collect::<Vec<u8>>();
    let extension = |kind: u16, content: &[u8]| [numbers(&[kind]), vector(2, content)].concat();

    let mut extensions = Vec::new();
    if let Host::Name(name) = name {
        let host_name = [vec![0], vector(2, name.trim_end_matches('.').as_bytes())].concat();
        extensions.extend(extension(SERVER_NAME, &vector(2, &host_name)));
    }
    extensions.extend(extension(EXTENDED_MASTER_SECRET, &[]));
    extensions.extend(extension(SUPPORTED_GROUPS, &vector(2, &numbers(&GROUPS))));
    extensions.extend(extension(POINT_FORMATS, &vector(1, &[0])));
    extensions.extend(extension(SIGNATURE_ALGORITHMS, &vector(2, &numbers(&SIGNATURE_SCHEMES))));

    let mut suites = MODERN_SUITES.to_vec();
    suites.extend(OLD_SUITES.iter().flat_map(|(_, suites)| *suites));
    suites.push(RENEGOTIATION_SIGNAL);

    let no_session_id = vector(1, &[]);
    let no_compression = vector(1, &[0]);
    let hello = [
        numbers(&[TLS_1_2]),
        random::bytes::<32>().to_vec(),
        no_session_id,
        vector(2, &numbers(&suites)),
        no_compression,
        vector(2, &extensions),
    ];
    let message = [vec![CLIENT_HELLO], vector(3, &hello.concat())].concat();
    [vec![HANDSHAKE], numbers(&[TLS_1_0]), vector(2, &message)].concat()
}

/// `content` after its length, which takes `width` bytes.
fn vector(width: usize, content: &[u8]) -> Vec<u8> {
    [&(content.len() as u32).to_be_bytes()[4 - width..], content].concat()
}

/// The bytes that are left to parse. Each method returns `None` if there are too few.
struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn bytes(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    fn number(&mut self, width: usize) -> Option<usize> {
        Some(self.bytes(width)?.iter().fold(0, |number, byte| number << 8 | usize::from(*byte)))
    }

    fn vector(&mut self, width: usize) -> Option<Self> {
        let length = self.number(width)?;
        self.bytes(length).map(Self)
    }

    /// The body of the next handshake message, which must be of this type.
    fn message(&mut self, kind: u8) -> Option<Self> {
        if self.bytes(1)? == [kind] { self.vector(3) } else { None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fuzz::fuzz_bytes;

    /// A warning, and then a ServerHello and two certificates, cut into records of `size` bytes.
    fn flight(size: usize) -> Vec<u8> {
        let hello = [&[3, 1][..], &[7; 32], &vector(1, b"session"), &[0x00, 0x2f, 0]].concat();
        let chain = vector(3, &[vector(3, b"leaf"), vector(3, b"issuer")].concat());
        let messages = [vec![SERVER_HELLO], vector(3, &hello), vec![CERTIFICATE], vector(3, &chain)].concat();
        let records = messages.chunks(size).flat_map(|part| [vec![HANDSHAKE, 3, 1], vector(2, part)].concat());
        [ALERT, 3, 1, 0, 2, WARNING, 112].into_iter().chain(records).collect()
    }

    #[test]
    fn messages_may_be_cut_into_records_anywhere() {
        for size in [1, 7, 50, 1000] {
            let records = flight(size);
            let hello = LegacyHello::parse(&records).unwrap();
            assert_eq!((hello.leaf.as_ref(), hello.intermediates[0].as_ref()), (&b"leaf"[..], &b"issuer"[..]));
            assert_eq!(hello.to_string(), "TLS 1.0 with RSA key exchange (suite 0x002F)");
            assert!((0..records.len()).all(|length| LegacyHello::parse(&records[..length]).is_none()));
        }
    }

    #[test]
    fn a_fatal_alert_or_another_protocol_ends_the_reading() {
        assert_eq!(handshake_bytes(&[ALERT, 3, 3, 0, 2, 2, 40]), (Vec::new(), true));
        assert_eq!(handshake_bytes(b"HTTP/1.1 400"), (Vec::new(), true));
        assert!(!handshake_bytes(&flight(7)[..30]).1);
    }

    #[test]
    fn fuzz_the_records_of_a_server() {
        fuzz_bytes(&[flight(7), flight(50)], |records| {
            drop(LegacyHello::parse(records).map(|hello| hello.to_string()))
        });
    }
}
