//! The options of a mail alert.

use lettre::message::Mailbox;
use url::Url;

use super::destination::{Destination, Policy, url_option};
use crate::model::{
    Address, FeatureLevel, Host, Invalid, Secret,
    Shape::{Choice, Number, Switch, Text, Words},
    choice, invalid, invalid_field, record,
};

const V2: FeatureLevel = FeatureLevel::V2;
const SUBMISSION_PORT: u16 = 587;
const IMPLICIT_TLS_PORT: u16 = 465;
const MAX_MAILBOX_BYTES: usize = 512;

choice! {
    /// How the connection to a mail server is encrypted.
    pub enum SmtpTls as "TLS mode" {
        Auto = "auto", Implicit = "implicit", StartTls = "starttls", None = "none",
        /// STARTTLS if the server offers it.
        Opportunistic = "opportunistic",
    }
}

record! {
    /// A mail server, and the addresses to send from and to.
    pub struct SmtpSpec {
        /// The host name of the mail server
        host as "smtp_host": String => Text(254).at("host", "smtp.host").destination().required();
        /// The port of the mail server [default: 587]
        port as "smtp_port": u16 => Number(1, 65_535).at("port", "smtp.port").common().destination();
        /// The user name to log in with
        user as "smtp_user": String => Text(512).at("user", "smtp.username").common();
        /// The password to log in with
        password as "smtp_password": Secret => Text(4096).at("password", "smtp.password").common().secret();
        /// The sender's address
        from as "smtp_from": String => Text(512).at("from", "smtp.from").required();
        /// The recipients' addresses
        to as "smtp_to": Vec<String> => Words(64).at("to", "smtp.to").required();
        /// Require STARTTLS when the TLS mode is auto [default: true]
        starttls as "smtp_starttls": bool => Switch.at("starttls", "smtp.starttls").destination().always_exported();
        /// The TLS mode; auto uses implicit TLS on port 465, and otherwise follows the STARTTLS option [default: auto]
        tls as "smtp_tls": SmtpTls => Choice(SmtpTls::WORDS).at("tls", "smtp.tls").destination()
            .with_level_2_values(|word| word == SmtpTls::Opportunistic.word());
        /// The name to send in EHLO [default: this node's address]
        hello as "smtp_hello": String => Text(254).at("hello", "smtp.hello");
        /// The token endpoint, to log in as the user with OAuth2 instead of a password
        token_url as "smtp_oauth2_token_url": String
            => Text(2048).at("oauth2-token-url", "smtp.oauth2.tokenUrl").url().since(V2);
        /// The id of the OAuth2 client
        client_id as "smtp_oauth2_client_id": String => Text(512).at("oauth2-client-id", "smtp.oauth2.clientId").since(V2);
        // The path gives `clientSecretRef`.
        /// The secret of the OAuth2 client
        client_secret as "smtp_oauth2_client_secret": Secret
            => Text(4096).at("oauth2-client-secret", "smtp.oauth2.clientSecret").secret().since(V2);
        /// The scopes to ask for, as in https://outlook.office365.com/.default
        scopes as "smtp_oauth2_scopes": Vec<String> => Words(32).at("oauth2-scopes", "smtp.oauth2.scopes").since(V2);
        /// A refresh token, for a provider such as Gmail that does not grant tokens to the client itself
        refresh_token as "smtp_oauth2_refresh_token": Secret
            => Text(4096).at("oauth2-refresh-token", "smtp.oauth2.refreshToken").secret().since(V2);
    }
}

/// An [`SmtpSpec`] that is parsed and validated.
pub struct SmtpSettings {
    pub server: Address,
    /// Never `Auto`.
    pub tls: SmtpTls,
    /// The name for EHLO, if not the local address.
    pub hello: Option<Host>,
    /// The user name and the password, which is empty with OAuth2.
    pub login: Option<(String, Secret)>,
    pub from: Mailbox,
    pub to: Vec<Mailbox>,
}

impl SmtpSpec {
    /// Port 587 with STARTTLS, which a new alert starts from. In `cluster.yaml`, an absent key is zero or false instead.
    pub(super) fn for_submission() -> Self {
        Self { port: SUBMISSION_PORT, starttls: true, ..Self::default() }
    }

    pub fn settings(&self) -> Result<SmtpSettings, Invalid> {
        let host: Host = self
            .host
            .parse()
            .map_err(|error| invalid!("the smtp host {error}; the port is a separate option").about("smtp_host"))?;
        if self.port == 0 {
            return Err(invalid_field!("{smtp_port} is missing; most servers use {SUBMISSION_PORT}", smtp_port));
        }
        let tls = self.tls_mode();
        let login = if self.user.is_empty() { None } else { Some((self.user.clone(), self.password.clone())) };
        if login.is_some() && tls == SmtpTls::None && !is_loopback(&host) {
            return Err(invalid_field!(
                "the smtp password would be sent unencrypted; set {smtp_tls} to starttls or implicit",
                smtp_tls
            ));
        }
        // A login is never sent unencrypted.
        let needs_tls = tls == SmtpTls::Opportunistic && login.is_some() && !is_loopback(&host);
        let tls = if needs_tls { SmtpTls::StartTls } else { tls };
        let hello = match self.hello.as_str() {
            "" => None,
            name => Some(name.parse::<Host>().map_err(|error| invalid_field!("{smtp_hello} {error}", smtp_hello))?),
        };
        let to = self.to.iter().map(|to| parse_mailbox("smtp_to", "recipient", to)).collect::<Result<_, _>>()?;
        let from = parse_mailbox("smtp_from", "sender", &self.from)?;
        Ok(SmtpSettings { server: Address { host, port: self.port }, tls, hello, login, from, to })
    }

    /// `None` unless it logs in with OAuth2.
    pub fn token_endpoint(&self) -> Result<Option<Url>, Invalid> {
        (!self.token_url.is_empty()).then(|| url_option("smtp_oauth2_token_url", &self.token_url)).transpose()
    }

    fn validate_oauth2(&self) -> Result<(), Invalid> {
        let required = [
            ("smtp_user", self.user.as_str()),
            ("smtp_oauth2_token_url", &self.token_url),
            ("smtp_oauth2_client_id", &self.client_id),
            ("smtp_oauth2_client_secret", self.client_secret.expose()),
        ];
        if let Some((key, _)) = required.into_iter().find(|(_, value)| value.is_empty()) {
            return Err(invalid_field!("a login with OAuth2 needs {field}", field = key));
        }
        if !self.password.is_empty() {
            return Err(invalid_field!("a login with OAuth2 takes no {smtp_password}", smtp_password));
        }
        let is_exposed =
            |url: Url| url.scheme() == "http" && Address::of_url(&url).is_ok_and(|it| !is_loopback(&it.host));
        if self.token_endpoint()?.is_some_and(is_exposed) {
            return Err(invalid_field!("{smtp_oauth2_token_url} must start with https://", smtp_oauth2_token_url));
        }
        Ok(())
    }

    /// The TLS mode, with `Auto` resolved.
    fn tls_mode(&self) -> SmtpTls {
        match self.tls {
            SmtpTls::Auto if self.port == IMPLICIT_TLS_PORT => SmtpTls::Implicit,
            SmtpTls::Auto if self.starttls => SmtpTls::StartTls,
            SmtpTls::Auto => SmtpTls::None,
            explicit => explicit,
        }
    }
}

fn is_loopback(host: &Host) -> bool {
    match host {
        Host::Name(name) => name == "localhost",
        Host::Ip(ip) => ip.is_loopback(),
    }
}

fn parse_mailbox(key: &'static str, role: &str, text: &str) -> Result<Mailbox, Invalid> {
    match text.parse() {
        Ok(mailbox) if text.len() <= MAX_MAILBOX_BYTES && !text.contains(char::is_control) => {
            Ok(with_ascii_domain(mailbox))
        }
        _ => Err(invalid!("the {role} {text:?} is not a mail address, such as ops@example.com").about(key)),
    }
}

/// Every server takes a domain in Punycode, so only an address whose local part is not in ASCII needs SMTPUTF8.
fn with_ascii_domain(mut mailbox: Mailbox) -> Mailbox {
    let domain = mailbox.email.domain();
    if !domain.is_ascii()
        && let Ok(Host::Name(ascii)) = domain.parse()
        && let Ok(email) = lettre::Address::new(mailbox.email.user(), ascii)
    {
        mailbox.email = email;
    }
    mailbox
}

impl Destination for SmtpSpec {
    fn policy(&self) -> Policy {
        Policy::FOR_PEOPLE
    }

    fn urls(&self) -> Result<Vec<Url>, Invalid> {
        Ok(Vec::from_iter(self.token_endpoint()?))
    }

    fn hosts(&self) -> Vec<Host> {
        let of_endpoint = self.token_endpoint().ok().flatten().and_then(|url| Address::of_url(&url).ok());
        self.host.parse().into_iter().chain(of_endpoint.map(|address| address.host)).collect()
    }

    fn receivers(&self) -> Vec<String> {
        self.to.clone()
    }

    fn validate(&self) -> Result<(), Invalid> {
        let texts = [&self.token_url, &self.client_id, self.client_secret.expose(), self.refresh_token.expose()];
        if texts.iter().any(|text| !text.is_empty()) || !self.scopes.is_empty() {
            self.validate_oauth2()?;
        } else if self.user.is_empty() != self.password.is_empty() {
            return Err(invalid_field!(
                "set both or neither of {smtp_user} and {smtp_password}",
                smtp_user,
                smtp_password
            ));
        }
        self.settings()?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spec(host: &str, port: u16, starttls: bool) -> SmtpSpec {
        SmtpSpec {
            host: host.into(),
            port,
            starttls,
            user: "qu".into(),
            password: "hunter2".into(),
            from: "qu@mail.test".into(),
            to: vec!["ops@mail.test".into()],
            ..SmtpSpec::default()
        }
    }

    #[test]
    fn auto_chooses_implicit_tls_by_the_port_and_otherwise_follows_starttls() {
        let mode = |port, starttls| spec("localhost", port, starttls).settings().unwrap().tls;
        assert_eq!(mode(465, false), SmtpTls::Implicit);
        assert_eq!(mode(587, true), SmtpTls::StartTls);
        assert_eq!(mode(587, false), SmtpTls::None);
    }

    #[test]
    fn a_password_goes_unencrypted_only_to_loopback() {
        assert_eq!(spec("127.0.0.1", 25, false).validate(), Ok(()));
        assert!(spec("mail.test", 25, false).validate().unwrap_err().to_string().contains("unencrypted"));
    }
}
