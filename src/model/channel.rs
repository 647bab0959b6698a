//! Where an alert's messages go.

use base64::{Engine, prelude::BASE64_STANDARD};
use http::{HeaderMap, HeaderValue};
use lettre::message::Mailbox;
use rustls::pki_types::CertificateDer;
use url::Url;

use super::{
    Address, Alert, AlertKind, Host, Invalid, Secret, choice, invalid, parse_authorities, parse_headers, parse_url,
};

const IMPLICIT_TLS_PORT: u16 = 465;
const MAX_REPLICAS: usize = 8;

choice! { pub enum SmtpTls as "TLS mode" { Auto = "auto", Implicit = "implicit", StartTls = "starttls", None = "none" } }

pub struct SmtpSettings {
    pub server: Address,
    /// Never `Auto`.
    pub tls: SmtpTls,
    /// Empty for the system's.
    pub trust_roots: Vec<CertificateDer<'static>>,
    pub hello: Option<Host>,
    pub login: Option<(String, Secret)>,
    pub from: Mailbox,
    pub to: Vec<Mailbox>,
}

impl Alert {
    /// One, but none for mail and several for Alertmanager.
    pub fn urls(&self) -> Result<Vec<Url>, Invalid> {
        let (key, text, usual) = match self.kind {
            AlertKind::Smtp => return Ok(Vec::new()),
            AlertKind::Discord => ("discord_webhook", self.discord_webhook.expose(), ""),
            AlertKind::Slack => ("slack_webhook", self.slack_webhook.expose(), ""),
            AlertKind::Teams => ("teams_webhook", self.teams_webhook.expose(), ""),
            AlertKind::PagerDuty => ("pagerduty_url", &*self.pagerduty_url, "https://events.pagerduty.com"),
            AlertKind::Alertmanager => ("alertmanager_url", self.alertmanager_url.expose(), ""),
            AlertKind::Ntfy => ("ntfy_url", self.ntfy_url.expose(), "https://ntfy.sh"),
            AlertKind::Telegram => ("telegram_url", &*self.telegram_url, "https://api.telegram.org"),
            AlertKind::Webhook => ("webhook_url", self.webhook_url.expose(), ""),
            AlertKind::Deadman => ("deadman_url", self.deadman_url.expose(), ""),
        };
        let most = if self.kind == AlertKind::Alertmanager { MAX_REPLICAS } else { 1 };
        if most > 1 && text.split(',').count() > most {
            return Err(invalid!("`{key}` may name {most} replicas at most"));
        }
        let each = if text.is_empty() { usual } else { text }.splitn(most, ',');
        each.map(|url| parse_url(url.trim_matches(' ')).map_err(|why| invalid!("`{key}` {why}"))).collect()
    }

    pub fn hosts(&self) -> Vec<Host> {
        let of_urls = self.urls().into_iter().flatten().flat_map(|url| Address::of_url(&url));
        of_urls.map(|address| address.host).chain(self.smtp_host.parse()).collect()
    }

    pub fn smtp(&self) -> Result<SmtpSettings, Invalid> {
        let mailbox = |role: &str, text: &str| {
            let parsed = text.parse().ok().filter(|_| text.len() <= 512 && !text.contains(char::is_control));
            parsed.ok_or_else(|| invalid!("the {role} {text:?} is not a mail address, such as ops@example.com"))
        };
        let host = self.smtp_host.parse().map_err(|why| invalid!("the smtp host {why}; the port is set apart"))?;
        let tls = match (self.smtp_tls, self.smtp_port, self.smtp_starttls) {
            (_, 0, _) => return Err(invalid!("`smtp_port` is missing; 587 is the usual one")),
            (SmtpTls::Auto, IMPLICIT_TLS_PORT, _) => SmtpTls::Implicit,
            (SmtpTls::Auto, _, true) => SmtpTls::StartTls,
            (SmtpTls::Auto, _, false) => SmtpTls::None,
            (chosen, ..) => chosen,
        };
        let server = Address { host, port: self.smtp_port };
        let login = (!self.smtp_user.is_empty()).then(|| (self.smtp_user.clone(), self.smtp_password.clone()));
        let is_local =
            server.host.to_string() == "localhost" || matches!(server.host, Host::Ip(ip) if ip.is_loopback());
        if login.is_some() && tls == SmtpTls::None && !is_local {
            return Err(invalid!("the smtp password would travel unencrypted; set `smtp_tls` to starttls or implicit"));
        }
        let hello = Some(&self.smtp_hello).filter(|name| !name.is_empty()).map(|name| name.parse());
        let hello = hello.transpose().map_err(|why| invalid!("`smtp_hello` {why}"))?;
        let to = self.smtp_to.iter().map(|to| mailbox("recipient", to)).collect::<Result<_, _>>()?;
        Ok(SmtpSettings {
            server,
            tls,
            trust_roots: self.trust_roots()?,
            hello,
            login,
            from: mailbox("sender", &self.smtp_from)?,
            to,
        })
    }

    /// Empty for the system's.
    pub fn trust_roots(&self) -> Result<Vec<CertificateDer<'static>>, Invalid> {
        parse_authorities(&self.tls_ca)
    }

    pub fn parsed_webhook_headers(&self) -> Result<HeaderMap, Invalid> {
        parse_headers("webhook_headers", &self.webhook_headers)
    }

    pub fn signing_keys(&self) -> Result<Vec<Vec<u8>>, Invalid> {
        let decode = |key: &str| {
            BASE64_STANDARD.decode(key.strip_prefix("whsec_")?).ok().filter(|key| (24..=64).contains(&key.len()))
        };
        self.webhook_signing_key.expose().split_whitespace().map(decode).collect::<Option<_>>().ok_or_else(|| {
            invalid!("`webhook_signing_key` must be whsec_ and 24 to 64 bytes in base64; try `echo whsec_$(openssl rand -base64 32)`")
        })
    }

    pub(super) fn validate_channel(&self) -> Result<(), Invalid> {
        let is_made_of =
            |text: &str, marks: &[u8]| text.bytes().all(|byte| byte.is_ascii_alphanumeric() || marks.contains(&byte));
        let (routing_key, chat) = (self.pagerduty_routing_key.expose(), &self.telegram_chat);
        let is_chat = chat.parse::<i64>().is_ok() || chat.strip_prefix('@').is_some_and(|name| is_made_of(name, b"_"));
        let rules = [
            (
                self.smtp_user.is_empty() == self.smtp_password.is_empty(),
                "set both or neither of `smtp_user` and `smtp_password`",
            ),
            (
                [0, 32].contains(&routing_key.len()) && is_made_of(routing_key, b""),
                "`pagerduty_routing_key` must be 32 letters and digits",
            ),
            (is_made_of(self.ntfy_topic.expose(), b"-_"), "`ntfy_topic` may hold only letters, digits, - and _"),
            (
                HeaderValue::from_str(self.ntfy_token.expose()).is_ok(),
                "`ntfy_token` has a control character; remove it",
            ),
            (
                HeaderValue::from_str(self.alertmanager_token.expose()).is_ok(),
                "`alertmanager_token` has a control character; remove it",
            ),
            (
                is_made_of(self.telegram_token.expose(), b":-_"),
                "`telegram_token` is not a bot's token, such as 123456:ABC-DEF",
            ),
            (chat.is_empty() || is_chat, "`telegram_chat` must be a number, or @ and a name"),
        ];
        if let Some((_, why)) = rules.into_iter().find(|(holds, _)| !holds) {
            return Err(Invalid::new(why));
        }
        self.parsed_webhook_headers()?;
        self.signing_keys()?;
        self.trust_roots()?;
        if self.kind == AlertKind::Smtp { self.smtp().map(drop) } else { self.urls().map(drop) }
    }
}
