//! Mail, over SMTP.

mod oauth2;

use std::{fmt::Display, net::IpAddr, time::Duration};

use base64::{Engine, prelude::BASE64_STANDARD};
use lettre::{
    message::header::{ContentType, HeaderName, HeaderValue, MIME_VERSION_1_0},
    transport::smtp::{
        Error,
        authentication::{Credentials, Mechanism},
        client::{AsyncSmtpConnection, Certificate, CertificateStore, TlsParameters},
        commands::{Data, Mail, Rcpt},
        extension::{ClientId, Extension, MailBodyParameter, MailParameter},
    },
};
use tokio::time::timeout;

use super::channel::{Channel, Outgoing, Transport};
use crate::{
    engine::outbox::{FailureKind, SendFailure, SendResult},
    model::{
        Host, Secret,
        alert::{SmtpSettings, SmtpSpec, SmtpTls},
        text::root_cause,
    },
    net::TrustRoots,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Generous, because timing out while the server acknowledges the message is what causes duplicate mail.
const SESSION_TIMEOUT: Duration = Duration::from_secs(60);

impl Channel for SmtpSpec {
    /// The mail is plain text, and a subject is always one line, so it cannot add a header.
    fn escape(&self, text: &str) -> String {
        text.to_owned()
    }

    async fn send(&self, transport: &Transport, message: Outgoing<'_>) -> SendResult {
        let settings = self.settings()?;
        let mail = format_mail(&settings, message).map_err(|error| SendFailure::new(FailureKind::Rejected, error))?;
        let timed_out =
            |kind| SendFailure::new(kind, format_args!("the mail server {} did not answer in time", settings.server));

        let access_token = match self.token_endpoint()? {
            Some(endpoint) => Some(oauth2::access_token(self, endpoint, &transport.http).await?),
            None => None,
        };
        let connecting = timeout(CONNECT_TIMEOUT, Session::connect(transport, &settings));
        let mut session = connecting.await.map_err(|_| timed_out(FailureKind::Unreachable))??;
        let sending = async {
            session.start_tls().await?;
            session.log_in(access_token.as_ref()).await?;
            session.submit(&mail).await
        };
        let warning = timeout(SESSION_TIMEOUT, sending).await.map_err(|_| timed_out(FailureKind::Temporary))??;

        // The mail is accepted, so the result need not wait for QUIT.
        let mut connection = session.connection;
        tokio::spawn(async move { timeout(CONNECT_TIMEOUT, connection.quit()).await });
        Ok(warning)
    }
}

/// The headers and the body, as they are sent after DATA.
fn format_mail(settings: &SmtpSettings, message: Outgoing<'_>) -> Result<Vec<u8>, lettre::error::Error> {
    let mut builder = lettre::Message::builder();
    for to in &settings.to {
        builder = builder.to(to.clone());
    }
    let mail = builder
        .from(settings.from.clone())
        .subject(message.subject())
        .message_id(Some(format!("<{}@quptime.invalid>", message.id())))
        .header(MIME_VERSION_1_0)
        .header(ContentType::TEXT_PLAIN)
        .raw_header(HeaderValue::new(HeaderName::new_from_ascii_str("Auto-Submitted"), "auto-generated".into()))
        .body(message.body())?;
    Ok(mail.formatted())
}

/// One connection to a mail server.
struct Session<'a> {
    transport: &'a Transport,
    settings: &'a SmtpSettings,
    connection: AsyncSmtpConnection,
    /// The name that this node gave in EHLO.
    client_id: ClientId,
}

impl<'a> Session<'a> {
    /// Connects, and exchanges greetings.
    async fn connect(transport: &'a Transport, settings: &'a SmtpSettings) -> Result<Self, SendFailure> {
        let unreachable = |error: &dyn Display| {
            let reason = format!("the mail server {} cannot be reached: {error}", settings.server);
            SendFailure::new(FailureKind::Unreachable, reason)
        };
        let socket = transport.dns.connect(&settings.server).await.map_err(|error| unreachable(&error))?;
        // An address literal is always valid in EHLO, and the bare name of a pod is not.
        let local_ip = socket.local_addr().map_err(|error| unreachable(&error))?.ip();
        let client_id = match settings.hello.clone().unwrap_or(Host::Ip(local_ip)) {
            Host::Name(name) => ClientId::Domain(name),
            Host::Ip(IpAddr::V4(ip)) => ClientId::Ipv4(ip),
            Host::Ip(IpAddr::V6(ip)) => ClientId::Ipv6(ip),
        };
        let connection = if settings.tls == SmtpTls::Implicit {
            // lettre starts TLS only on a socket of its own, so ours only served to find an address that answers.
            let address = socket.peer_addr().map_err(|error| unreachable(&error))?;
            drop(socket);
            let tls = tls_parameters(transport, settings)?;
            AsyncSmtpConnection::connect_tokio1(address, None, &client_id, Some(tls), None).await
        } else {
            AsyncSmtpConnection::connect_with_transport(Box::new(socket), &client_id).await
        };
        let connection = connection.map_err(|error| unreachable(&root_cause(&error)))?;
        Ok(Self { transport, settings, connection, client_id })
    }

    /// Upgrades the connection, if the alert requires STARTTLS, or uses it where it is offered.
    async fn start_tls(&mut self) -> Result<(), SendFailure> {
        let is_offered = self.connection.can_starttls();
        let is_wanted =
            self.settings.tls == SmtpTls::StartTls || (self.settings.tls == SmtpTls::Opportunistic && is_offered);
        if !is_wanted {
            return Ok(());
        }
        if !is_offered {
            let reason = "the mail server does not offer STARTTLS; turn starttls off only if you trust the network";
            return Err(SendFailure::new(FailureKind::Temporary, reason));
        }
        let tls = tls_parameters(self.transport, self.settings)?;
        self.connection.starttls(tls, &self.client_id).await.map_err(|error| failure("STARTTLS", &error))
    }

    /// Authenticates, if the alert has a login.
    async fn log_in(&mut self, access_token: Option<&Secret>) -> Result<(), SendFailure> {
        let Some((user, password)) = &self.settings.login else { return Ok(()) };
        if let Some(token) = access_token {
            return self.log_in_with_token(user, token).await;
        }
        let credentials = Credentials::new(user.clone(), password.expose().to_owned());
        let Err(error) = self.connection.auth(&[Mechanism::Plain, Mechanism::Login], &credentials).await else {
            return Ok(());
        };
        Err(login_failure(&error))
    }

    /// lettre would put the token into the AUTH command, for which it is too long, and cannot answer Gmail's challenge.
    async fn log_in_with_token(&mut self, user: &str, token: &Secret) -> Result<(), SendFailure> {
        if !self.connection.server_info().supports_auth_mechanism(Mechanism::Xoauth2) {
            return Err(SendFailure::new(FailureKind::NEEDS_CORRECTION, "the mail server does not offer XOAUTH2"));
        }
        let response = BASE64_STANDARD.encode(format!("user={user}\x01auth=Bearer {}\x01\x01", token.expose()));
        // A server may send its error as a further challenge, and gives the status only after an empty line.
        for line in ["AUTH XOAUTH2", &response, ""] {
            let reply = self.connection.command(format!("{line}\r\n")).await.map_err(|error| login_failure(&error))?;
            if reply.has_code(235) {
                return Ok(());
            }
        }
        Err(SendFailure::new(FailureKind::Temporary, "the mail server did not finish the login"))
    }

    /// Sends `mail` to every recipient that the server accepts, so that one mistyped address does not block the others.
    async fn submit(&mut self, mail: &[u8]) -> SendResult {
        let mut parameters = Vec::new();
        let mut addresses = self.settings.to.iter().chain([&self.settings.from]);
        if addresses.any(|mailbox| !AsRef::<str>::as_ref(&mailbox.email).is_ascii()) {
            if !self.connection.server_info().supports_feature(Extension::SmtpUtfEight) {
                let reason = "an address is not in ASCII, and the mail server does not offer SMTPUTF8";
                return Err(SendFailure::new(FailureKind::NEEDS_CORRECTION, reason));
            }
            parameters = vec![MailParameter::SmtpUtfEight, MailParameter::Body(MailBodyParameter::EightBitMime)];
        }
        let sender = Mail::new(Some(self.settings.from.email.clone()), parameters);
        self.connection.command(sender).await.map_err(|error| failure("the sender", &error))?;
        let mut refusals = Vec::new();
        for to in &self.settings.to {
            if let Err(error) = self.connection.command(Rcpt::new(to.email.clone(), Vec::new())).await {
                refusals.push(failure(&format!("recipient {}", to.email), &error));
            }
        }
        if refusals.len() == self.settings.to.len() {
            // Report a temporary refusal if there is one, because then a retry may soon succeed.
            refusals.sort_by_key(|refusal| refusal.kind != FailureKind::Temporary);
            return Err(refusals.swap_remove(0));
        }
        self.connection.command(Data).await.map_err(|error| failure("the message", &error))?;
        self.connection.message(mail).await.map_err(|error| failure("the message", &error))?;
        Ok(match refusals.first() {
            Some(first) => format!("{} of the recipients missed it: {first}", refusals.len()),
            None => String::new(),
        })
    }
}

fn tls_parameters(transport: &Transport, settings: &SmtpSettings) -> Result<TlsParameters, SendFailure> {
    let roots = if transport.trust_roots.is_empty() {
        TrustRoots::public_certificates()
    } else {
        transport.trust_roots.clone()
    };
    let name = settings.server.host.to_string().trim_end_matches('.').to_owned();
    // lettre's own store would drop the system's roots when SSL_CERT_FILE is set.
    let mut builder = TlsParameters::builder(name).certificate_store(CertificateStore::None);
    // lettre refuses all of the roots if it cannot parse one.
    for root in roots.into_iter().filter(|root| webpki::anchor_from_trusted_cert(root).is_ok()) {
        let root = Certificate::from_der(root.to_vec()).map_err(|error| failure("TLS", &error))?;
        builder = builder.add_root_certificate(root);
    }
    builder.build().map_err(|error| failure("TLS", &error))
}

/// Describes a failed login. Of the server's text it keeps only the enhanced status code, such as 5.7.139, because the
/// rest may repeat the credentials.
fn login_failure(error: &Error) -> SendFailure {
    if error.is_response() {
        return SendFailure::new(FailureKind::Temporary, "the mail server's reply to the login is malformed");
    }
    let Some(code) = error.status() else { return failure("the login", error) };
    let text = root_cause(error);
    let is_number = |part: &str| (1..=3).contains(&part.len()) && part.bytes().all(|byte| byte.is_ascii_digit());
    let first_word = text.split_whitespace().next().unwrap_or_default();
    let is_enhanced = first_word.split('.').count() == 3 && first_word.split('.').all(is_number);
    let enhanced = if is_enhanced { format!(" {first_word}") } else { String::new() };
    let kind = if error.is_permanent() { FailureKind::NEEDS_CORRECTION } else { FailureKind::Temporary };
    SendFailure::new(kind, format_args!("the mail server refused the login with {code}{enhanced}"))
}

/// Describes an error at one `step` of the session. A permanent error counts as a rejection.
fn failure(step: &str, error: &Error) -> SendFailure {
    let kind = if error.is_permanent() { FailureKind::Rejected } else { FailureKind::Temporary };
    let code = error.status().map(|code| format!("{code} ")).unwrap_or_default();
    SendFailure::new(kind, format_args!("the mail server failed at {step}: {code}{}", root_cause(error)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        model::ChannelSpec,
        notify::tests::{HOSTILE_DETAIL, Sample},
    };

    #[test]
    fn mail_is_plain_text_with_the_id_of_its_message() {
        let spec = SmtpSpec {
            host: "mail.test".into(),
            port: 25,
            from: "qu@mail.test".into(),
            to: vec!["a@mail.test".into(), "b@mail.test".into()],
            ..SmtpSpec::default()
        };
        let sample = Sample::outage(ChannelSpec::Smtp(spec.clone()), "{{.Snapshot.Detail}}");
        let mail = String::from_utf8(format_mail(&spec.settings().unwrap(), sample.outgoing()).unwrap()).unwrap();
        let (headers, body) = mail.split_once("\r\n\r\n").unwrap();
        for header in ["To: a@mail.test, b@mail.test", "Message-ID: <id@quptime.invalid>", "Content-Type: text/plain"] {
            assert!(headers.contains(header), "{header} is not in {headers}");
        }
        assert_eq!(body, HOSTILE_DETAIL);
    }
}
