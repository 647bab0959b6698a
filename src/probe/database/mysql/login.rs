//! Logs in to MySQL or MariaDB, with whichever authentication method the server has for the user.

use super::{
    packet::{END, OK, Packets, not_mysql},
    password::{self, Nonce},
};
use crate::{
    model::{DatabaseTarget, Reason, TlsMode},
    net::NetError,
    probe::database::{
        cleartext_refused,
        connection::{Fields, malformed, text},
    },
};

const PROTOCOL_VERSION: u8 = 10;
const UTF8MB4: u8 = 45;
const MAX_PACKET_SIZE: u32 = 1 << 24;

// The capabilities. Those for several statements in one query and for reading the client's files are never claimed.
const LONG_PASSWORD: u32 = 1;
const CONNECT_WITH_DB: u32 = 1 << 3;
const PROTOCOL_41: u32 = 1 << 9;
const SSL: u32 = 1 << 11;
const TRANSACTIONS: u32 = 1 << 13;
const SECURE_CONNECTION: u32 = 1 << 15;
const PLUGIN_AUTH: u32 = 1 << 19;

// The authentication methods.
const NATIVE: &str = "mysql_native_password";
const CACHING_SHA2: &str = "caching_sha2_password";
const SHA256: &str = "sha256_password";
const CLEAR: &str = "mysql_clear_password";

/// Starts a packet that belongs to the authentication method.
const MORE_DATA: u8 = 1;
/// What `caching_sha2_password` says if the proof is right, and if it needs the password itself.
const PROOF_ACCEPTED: u8 = 3;
const PASSWORD_NEEDED: u8 = 4;
/// How each method asks for the server's RSA key.
const SHA256_KEY_REQUEST: u8 = 1;
const CACHING_SHA2_KEY_REQUEST: u8 = 2;
/// An answer that every method denies. It has the length of a signature, since `client_ed25519` takes no other.
const WRONG_ANSWER: [u8; 64] = [0; 64];

/// The first packet of the server.
pub struct Greeting {
    capabilities: u32,
    nonce: Nonce,
    /// The server's default authentication method.
    method: String,
}

impl Greeting {
    pub fn parse(packet: &[u8]) -> Result<Self, NetError> {
        let [PROTOCOL_VERSION, rest @ ..] = packet else { return Err(not_mysql()) };
        let mut fields = Fields(rest);
        let _version = fields.until_nul();
        let _connection_id = fields.bytes(4)?;
        let nonce_start = fields.bytes(8)?;
        let [_filler, flags_0, flags_1, _charset, _, _status, flags_2, flags_3] = fields.array()?;
        let _nonce_length_and_reserved = fields.bytes(11)?;
        let nonce_end = fields.bytes(13)?;
        Ok(Self {
            capabilities: u32::from_le_bytes([flags_0, flags_1, flags_2, flags_3]),
            nonce: Fields(&[nonce_start, nonce_end].concat()).array()?,
            method: text(fields.until_nul()),
        })
    }

    pub fn offers_tls(&self) -> bool {
        self.capabilities & SSL != 0
    }
}

/// Who logs in, and what protects the password on its way.
pub struct Credentials<'a> {
    user: &'a str,
    password: &'a [u8],
    database: &'a str,
    has_tls: bool,
    allows_cleartext: bool,
}

impl<'a> Credentials<'a> {
    pub fn of(target: &'a DatabaseTarget, has_tls: bool) -> Self {
        Self {
            user: &target.user,
            password: target.password.expose().as_bytes(),
            database: &target.name,
            has_tls,
            allows_cleartext: has_tls || target.tls == TlsMode::Off,
        }
    }

    pub fn anonymous(has_tls: bool) -> Self {
        Self { user: "", password: &[], database: "", has_tls, allows_cleartext: true }
    }

    /// The packet that asks for TLS. The login packet starts with the same bytes.
    pub fn tls_request(&self) -> Vec<u8> {
        let mut capabilities = LONG_PASSWORD | CONNECT_WITH_DB | PROTOCOL_41 | TRANSACTIONS;
        capabilities |= SECURE_CONNECTION | PLUGIN_AUTH;
        if self.has_tls {
            capabilities |= SSL;
        }
        [&capabilities.to_le_bytes()[..], &MAX_PACKET_SIZE.to_le_bytes(), &[UTF8MB4], &[0; 23]].concat()
    }

    fn login_packet(&self, method: &str, proof: &[u8]) -> Vec<u8> {
        let [user, database, method] = [self.user, self.database, method].map(str::as_bytes);
        [&self.tls_request()[..], user, &[0, proof.len() as u8], proof, database, &[0], method, &[0]].concat()
    }

    /// The first answer in an authentication method.
    fn answer(&self, method: &str, nonce: &Nonce) -> Result<Vec<u8>, NetError> {
        match method {
            NATIVE => Ok(password::native_proof(self.password, nonce)),
            CACHING_SHA2 => Ok(password::sha2_proof(self.password, nonce)),
            SHA256 => Ok(self.password_or(SHA256_KEY_REQUEST)),
            CLEAR if self.allows_cleartext => Ok(password::terminated(self.password)),
            CLEAR => Err(cleartext_refused()),
            _ => Err(NetError::new(
                Reason::Login,
                format_args!("the server asks for the authentication method {method}, which qu does not support"),
            )),
        }
    }

    /// The password itself inside TLS, and otherwise the request for a key to encrypt it with.
    fn password_or(&self, key_request: u8) -> Vec<u8> {
        if self.has_tls || self.password.is_empty() { password::terminated(self.password) } else { vec![key_request] }
    }
}

pub async fn log_in(packets: &mut Packets<'_>, greeting: &Greeting, login: &Credentials<'_>) -> Result<(), NetError> {
    let mut nonce = greeting.nonce;
    let method = if greeting.method == CACHING_SHA2 { CACHING_SHA2 } else { NATIVE };
    packets.send(&login.login_packet(method, &login.answer(method, &nonce)?)).await;

    let mut packet = packets.receive().await?;
    if let [END, request @ ..] = &packet[..] {
        let mut fields = Fields(request);
        let method = text(fields.until_nul());
        nonce = fields.array().unwrap_or(nonce);
        match login.answer(&method, &nonce) {
            Ok(answer) => packets.send(&answer).await,
            Err(error) => {
                // Unlike an unfinished login, a denied one does not count towards `max_connect_errors`.
                packets.send(&WRONG_ANSWER).await;
                return Err(error);
            }
        }
        packet = packets.receive().await?;
    }
    if packet == [MORE_DATA, PROOF_ACCEPTED] {
        packet = packets.receive().await?;
    } else if packet == [MORE_DATA, PASSWORD_NEEDED] {
        packets.send(&login.password_or(CACHING_SHA2_KEY_REQUEST)).await;
        packet = packets.receive().await?;
    }
    if let [MORE_DATA, key @ ..] = &packet[..] {
        let unusable = || NetError::new(Reason::Login, "the server's RSA key cannot encrypt the password; use TLS");
        packets.send(&password::encrypted(login.password, &nonce, key).ok_or_else(unusable)?).await;
        packet = packets.receive().await?;
    }
    if packet.first() != Some(&OK) {
        return Err(malformed());
    }
    packets.set_logged_in();
    Ok(())
}
