//! Logs in to PostgreSQL: with SCRAM, MD5, the password itself, or whatever needs no answer, such as a certificate.

use bytes::BytesMut;
use postgres_protocol::{
    authentication::{
        md5_hash,
        sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256},
    },
    message::frontend,
};

use super::message::{AUTHENTICATION, READY_FOR_QUERY, receive, unencodable};
use crate::{
    model::{DatabaseTarget, Reason, TlsMode},
    net::NetError,
    probe::database::{
        cleartext_refused,
        connection::{Connection, Fields, malformed},
    },
};

const TERMINATE: &[u8] = b"X\0\0\0\x04";

// What an authentication message asks for.
const NOTHING: u32 = 0;
const CLEARTEXT_PASSWORD: u32 = 3;
const MD5_PASSWORD: u32 = 5;
const SASL: u32 = 10;
const SASL_CONTINUE: u32 = 11;
const SASL_FINAL: u32 = 12;

pub async fn log_in(connection: &mut Connection<'_>, target: &DatabaseTarget, has_tls: bool) -> Result<(), NetError> {
    let mut parameters = vec![("user", &*target.user), ("application_name", "quptime"), ("client_encoding", "UTF8")];
    if !target.name.is_empty() {
        parameters.push(("database", &target.name));
    }
    let mut startup = BytesMut::new();
    frontend::startup_message(parameters, &mut startup).map_err(unencodable)?;
    connection.send(&startup).await;

    authenticate(connection, target, has_tls).await?;
    while receive(connection).await?.kind != READY_FOR_QUERY {}
    connection.set_logged_in(TERMINATE);
    Ok(())
}

async fn authenticate(connection: &mut Connection<'_>, target: &DatabaseTarget, has_tls: bool) -> Result<(), NetError> {
    let password = target.password.expose().as_bytes();
    let (method, data) = receive_request(connection).await?;
    match method {
        NOTHING => return Ok(()),
        CLEARTEXT_PASSWORD | MD5_PASSWORD | SASL if password.is_empty() => {
            return Err(NetError::new(Reason::Login, "the server asks for a password, and the check has none"));
        }
        CLEARTEXT_PASSWORD if has_tls || target.tls == TlsMode::Off => send_password(connection, password).await?,
        CLEARTEXT_PASSWORD => return Err(cleartext_refused()),
        MD5_PASSWORD => {
            let hash = md5_hash(target.user.as_bytes(), password, Fields(&data).array()?);
            send_password(connection, hash.as_bytes()).await?;
        }
        SASL if data.split(|byte| *byte == 0).any(|mechanism| mechanism == SCRAM_SHA_256.as_bytes()) => {
            exchange_scram(connection, password).await?;
        }
        _ => {
            let detail = "the server asks for a login that qu does not support, such as GSSAPI or OAuth";
            return Err(NetError::new(Reason::Login, detail));
        }
    }
    expect_request(connection, NOTHING).await.map(drop)
}

async fn send_password(connection: &mut Connection<'_>, password: &[u8]) -> Result<(), NetError> {
    let mut message = BytesMut::new();
    frontend::password_message(password, &mut message).map_err(unencodable)?;
    connection.send(&message).await;
    Ok(())
}

async fn exchange_scram(connection: &mut Connection<'_>, password: &[u8]) -> Result<(), NetError> {
    let failed = |error: std::io::Error| NetError::new(Reason::Login, format_args!("the SCRAM login failed: {error}"));
    let mut scram = ScramSha256::new(password, ChannelBinding::unsupported());
    let mut message = BytesMut::new();
    frontend::sasl_initial_response(SCRAM_SHA_256, scram.message(), &mut message).map_err(unencodable)?;
    connection.send(&message.split()).await;

    let challenge = expect_request(connection, SASL_CONTINUE).await?;
    // The server chooses up to 100,000 rounds of hashing, which must not hold up other probes.
    let hashed = tokio::task::spawn_blocking(move || scram.update(&challenge).map(|()| scram)).await;
    let mut scram = hashed.map_err(|error| NetError::new(Reason::Local, error))?.map_err(failed)?;
    frontend::sasl_response(scram.message(), &mut message).map_err(unencodable)?;
    connection.send(&message).await;

    scram.finish(&expect_request(connection, SASL_FINAL).await?).map_err(failed)
}

/// Reads an authentication message, and returns what it asks for, with its data.
async fn receive_request(connection: &mut Connection<'_>) -> Result<(u32, Vec<u8>), NetError> {
    let message = receive(connection).await?;
    match message.body.split_first_chunk() {
        Some((request, data)) if message.kind == AUTHENTICATION => Ok((u32::from_be_bytes(*request), data.into())),
        _ => Err(malformed()),
    }
}

async fn expect_request(connection: &mut Connection<'_>, expected: u32) -> Result<Vec<u8>, NetError> {
    let (request, data) = receive_request(connection).await?;
    if request == expected { Ok(data) } else { Err(malformed()) }
}
