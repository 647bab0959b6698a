//! Mail.

use std::time::Duration;

use lettre::{
    message::header::{ContentType, HeaderName, HeaderValue},
    transport::smtp::{
        Error,
        authentication::{Credentials, Mechanism},
        client::{AsyncSmtpConnection, Certificate, CertificateStore, TlsParameters},
        commands::{Data, Mail, Rcpt},
        extension::ClientId,
    },
};
use tokio::time::timeout;

use super::Message;
use crate::{
    engine::outbox::{FailureKind, SendFailure, SendResult},
    model::{Host, SmtpSettings, SmtpTls, text::root_cause},
    net::{Dns, TrustRoots},
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Generous, because giving up on the answer to the final dot is what makes mail come twice.
const SESSION_TIMEOUT: Duration = Duration::from_secs(60);

pub async fn send(dns: &Dns, server: &SmtpSettings, letter: &Message) -> SendResult {
    let message = message(server, letter).map_err(|why| SendFailure::new(FailureKind::Rejected, why))?;
    let silent =
        |kind| SendFailure::new(kind, format_args!("the mail server {} did not answer in time", server.server));
    let (mut connection, me) =
        timeout(CONNECT_TIMEOUT, connect(dns, server)).await.map_err(|_| silent(FailureKind::Unreachable))??;
    let dialogue = async {
        log_in(&mut connection, server, &me).await?;
        submit(&mut connection, server, &message).await
    };
    let note = timeout(SESSION_TIMEOUT, dialogue).await.map_err(|_| silent(FailureKind::Temporary))??;
    tokio::spawn(async move { timeout(CONNECT_TIMEOUT, connection.quit()).await });
    Ok(note)
}

fn message(server: &SmtpSettings, letter: &Message) -> Result<Vec<u8>, lettre::error::Error> {
    let automatic = HeaderValue::new(HeaderName::new_from_ascii_str("Auto-Submitted"), "auto-generated".into());
    let builder = server.to.iter().cloned().fold(lettre::Message::builder(), |builder, to| builder.to(to));
    let builder = (builder.from(server.from.clone()).subject(&letter.subject))
        .message_id(Some(format!("<{}@quptime.invalid>", letter.id)))
        .header(lettre::message::header::MIME_VERSION_1_0)
        .header(ContentType::TEXT_PLAIN)
        .raw_header(automatic);
    Ok(builder.body(letter.body.clone())?.formatted())
}

/// Up to the greeting, and the name that this node gave in it.
async fn connect(dns: &Dns, server: &SmtpSettings) -> Result<(AsyncSmtpConnection, ClientId), SendFailure> {
    let unreachable = |why: &dyn std::fmt::Display| {
        SendFailure::new(
            FailureKind::Unreachable,
            format_args!("the mail server {} cannot be reached: {why}", server.server),
        )
    };
    let socket = dns.connect(&server.server).await.map_err(|why| unreachable(&why))?;
    // An address literal is always valid in EHLO, which a pod's bare name is not.
    let me = match server.hello.clone().unwrap_or(Host::Ip(socket.local_addr().map_err(|why| unreachable(&why))?.ip()))
    {
        Host::Name(name) => ClientId::Domain(name),
        Host::Ip(std::net::IpAddr::V4(ip)) => ClientId::Ipv4(ip),
        Host::Ip(std::net::IpAddr::V6(ip)) => ClientId::Ipv6(ip),
    };
    let connection = if server.tls == SmtpTls::Implicit {
        // lettre starts TLS only on a socket of its own, so ours served to find an address that answers.
        let address = socket.peer_addr().map_err(|why| unreachable(&why))?;
        drop(socket);
        AsyncSmtpConnection::connect_tokio1(address, None, &me, Some(tls(server)?), None).await
    } else {
        AsyncSmtpConnection::connect_with_transport(Box::new(socket), &me).await
    };
    Ok((connection.map_err(|why| unreachable(&root_cause(&why)))?, me))
}

async fn log_in(connection: &mut AsyncSmtpConnection, server: &SmtpSettings, me: &ClientId) -> Result<(), SendFailure> {
    if server.tls == SmtpTls::StartTls {
        if !connection.can_starttls() {
            let why = "the mail server does not offer STARTTLS; turn starttls off only if you trust the way to it";
            return Err(SendFailure::new(FailureKind::Temporary, why));
        }
        connection.starttls(tls(server)?, me).await.map_err(|why| failure("STARTTLS", &why))?;
    }
    if let Some((user, password)) = &server.login {
        let credentials = Credentials::new(user.clone(), password.expose().to_owned());
        // The server's words are left out, since they may repeat what it was sent.
        connection.auth(&[Mechanism::Plain, Mechanism::Login], &credentials).await.map_err(|why| {
            match why.status() {
                Some(code) => SendFailure::new(
                    FailureKind::Temporary,
                    format_args!("the mail server refused the login with {code}"),
                ),
                None => failure("the login", &why),
            }
        })?;
    }
    Ok(())
}

/// One mistyped address must not keep the alert from the others, so each recipient is judged alone.
async fn submit(connection: &mut AsyncSmtpConnection, server: &SmtpSettings, message: &[u8]) -> SendResult {
    let sender = Mail::new(Some(server.from.email.clone()), Vec::new());
    connection.command(sender).await.map_err(|why| failure("the sender", &why))?;
    let mut refusals = Vec::new();
    for to in &server.to {
        if let Err(why) = connection.command(Rcpt::new(to.email.clone(), Vec::new())).await {
            refusals.push(failure(&format!("recipient {}", to.email), &why));
        }
    }
    if refusals.len() == server.to.len() {
        // If any may yet be accepted, it is worth trying again soon.
        refusals.sort_by_key(|refusal| refusal.kind != FailureKind::Temporary);
        return Err(refusals.swap_remove(0));
    }
    connection.command(Data).await.map_err(|why| failure("the message", &why))?;
    connection.message(message).await.map_err(|why| failure("the message", &why))?;
    Ok(refusals
        .first()
        .map(|first| format!("{} of the recipients missed it: {first}", refusals.len()))
        .unwrap_or_default())
}

fn tls(server: &SmtpSettings) -> Result<TlsParameters, SendFailure> {
    let roots =
        if server.trust_roots.is_empty() { TrustRoots::public_certificates() } else { server.trust_roots.clone() };
    // lettre's own store would lose the system's roots to SSL_CERT_FILE.
    let name = server.server.host.to_string().trim_end_matches('.').to_owned();
    let mut builder = TlsParameters::builder(name).certificate_store(CertificateStore::None);
    // It also refuses all of the roots if it cannot parse one.
    for root in roots.into_iter().filter(|root| webpki::anchor_from_trusted_cert(root).is_ok()) {
        builder =
            builder.add_root_certificate(Certificate::from_der(root.to_vec()).map_err(|why| failure("TLS", &why))?);
    }
    builder.build().map_err(|why| failure("TLS", &why))
}

fn failure(at: &str, error: &Error) -> SendFailure {
    let kind = if error.is_permanent() { FailureKind::Rejected } else { FailureKind::Temporary };
    let code = error.status().map(|code| format!("{code} ")).unwrap_or_default();
    SendFailure::new(kind, format_args!("the mail server failed at {at}: {code}{}", root_cause(error)))
}
