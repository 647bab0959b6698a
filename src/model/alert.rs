//! An alert: a channel that is told when checks go down and recover.

use lettre::message::Mailbox;
use url::Url;

use super::{
    Address, Check, Field, Invalid, Item, Manager, Record, Secret,
    Shape::{Document, Number, Switch, Text, Words},
    choice, invalid, parse_url, record,
    template::Template,
    validate_name,
};

const IMPLICIT_TLS_PORT: u16 = 465;
const SMTP: &[&str] = &["smtp"];

choice! { pub enum AlertKind as "alert type" { Smtp = "smtp", Discord = "discord" } }

record! {
    /// The fields and their order are those of `cluster.yaml`; [`Alert::channel`] gives them a type.
    pub struct Alert {
        id: String => Field::OWN.shown();
        name: String => Field::OWN.required();
        kind as "type": AlertKind => Field::OWN.required();
        /// Attaches it to every check; as a resource, to those of the namespaces that it serves
        default: bool => Switch.at("default", "default");
        /// Stops sending, and keeps the alert
        disabled: bool => Switch.at("", "suspend");
        /// The mail server
        smtp_host: String => Text(254).at("host", "smtp.host").of(SMTP).required();
        /// Its port, of which 465 means TLS from the start [default: 587]
        smtp_port: u16 => Number(1, 65_535).at("port", "smtp.port").of(SMTP);
        /// The login
        smtp_user: String => Text(512).at("user", "smtp.username").of(SMTP);
        /// Its password
        smtp_password: Secret => Text(4096).at("password", "smtp.password").of(SMTP).secret();
        /// The sender
        smtp_from: String => Text(512).at("from", "smtp.from").of(SMTP).required();
        /// The recipients
        smtp_to: Vec<String> => Words(64).at("to", "smtp.to").of(SMTP).required();
        /// Whether to insist on STARTTLS [default: true]
        smtp_starttls: bool => Switch.at("starttls", "smtp.starttls").of(SMTP);
        /// The webhook's URL
        discord_webhook: Secret => Text(4096).at("webhook", "discord.webhook").of(&["discord"]).secret().required();
        /// A Go template for the subject
        subject_template: String => Document(16 << 10).at("subject", "subjectTemplate");
        /// A Go template for the body
        body_template: String => Document(16 << 10).at("body", "bodyTemplate");
        /// The Kubernetes namespaces that it serves besides its own.
        namespaces: Vec<String> => Field::OWN;
        managed_by: Option<Manager> => Field::OWN;
    }
}

pub enum Channel {
    Smtp(Smtp),
    Discord(Url),
}

pub struct Smtp {
    pub server: Address,
    pub security: SmtpSecurity,
    pub login: Option<(String, Secret)>,
    pub from: Mailbox,
    pub to: Vec<Mailbox>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SmtpSecurity {
    Plain,
    StartTls,
    ImplicitTls,
}

impl Alert {
    /// With the defaults of the command line and of a resource, which `cluster.yaml` spells out.
    pub fn new(id: String, name: String, kind: AlertKind) -> Self {
        let is_mail = kind == AlertKind::Smtp;
        Self { id, name, kind, smtp_port: if is_mail { 587 } else { 0 }, smtp_starttls: is_mail, ..Self::default() }
    }

    pub fn channel(&self) -> Result<Channel, Invalid> {
        match self.kind {
            AlertKind::Smtp => self.smtp().map(Channel::Smtp),
            AlertKind::Discord => parse_url(self.discord_webhook.expose())
                .map(Channel::Discord)
                .map_err(|why| invalid!("`discord_webhook` {why}")),
        }
    }

    fn smtp(&self) -> Result<Smtp, Invalid> {
        let mailbox = |role: &str, text: &str| {
            let parsed = text.parse().ok().filter(|_| text.len() <= 512 && !text.contains(char::is_control));
            parsed.ok_or_else(|| invalid!("the {role} {text:?} is not a mail address, such as ops@example.com"))
        };
        let host = self.smtp_host.parse().map_err(|why| invalid!("the smtp host {why}; the port is set apart"))?;
        let security = match (self.smtp_port, self.smtp_starttls) {
            (0, _) => return Err(invalid!("the smtp port is missing; 587 is the usual one")),
            (IMPLICIT_TLS_PORT, _) => SmtpSecurity::ImplicitTls,
            (_, true) => SmtpSecurity::StartTls,
            (_, false) => SmtpSecurity::Plain,
        };
        let server = Address { host, port: self.smtp_port };
        let login = (!self.smtp_user.is_empty()).then(|| (self.smtp_user.clone(), self.smtp_password.clone()));
        if self.smtp_user.is_empty() != self.smtp_password.is_empty() {
            return Err(invalid!("set both or neither of `smtp_user` and `smtp_password`"));
        }
        let is_local = ["localhost", "127.0.0.1", "::1"].contains(&server.host.to_string().as_str());
        if login.is_some() && security == SmtpSecurity::Plain && !is_local {
            return Err(invalid!("the smtp password would travel unencrypted; turn starttls on, or use port 465"));
        }

        let to = self.smtp_to.iter().map(|to| mailbox("recipient", to)).collect::<Result<_, _>>()?;
        Ok(Smtp { server, security, login, from: mailbox("sender", &self.smtp_from)?, to })
    }

    /// Whether `check` may report to this alert. Namespaces are kept apart, unless the alert is shared with one.
    pub fn serves(&self, check: &Check) -> bool {
        let both = self.resource().zip(check.resource());
        both.is_none_or(|((own, _), (its, _))| own == its || self.namespaces.iter().any(|served| served == its))
    }

    /// Whether it is attached unasked. One from Kubernetes leaves checks that were made by hand alone.
    pub fn is_default_for(&self, check: &Check) -> bool {
        self.default && (self.resource().is_none() || check.resource().is_some())
    }

    pub fn answers_to(&self, reference: &str) -> bool {
        self.id == reference || self.name == reference
    }
}

impl Item for Alert {
    const NOUN: &'static str = "alert";

    fn id(&self) -> &str {
        &self.id
    }

    fn name(&self) -> &str {
        &self.name
    }

    fn kind_word(&self) -> &'static str {
        self.kind.word()
    }

    fn manager(&self) -> Option<Manager> {
        self.managed_by
    }

    fn set_id(&mut self, id: String) {
        self.id = id;
    }

    fn disabled_mut(&mut self) -> &mut bool {
        &mut self.disabled
    }

    fn validate(&self) -> Result<(), Invalid> {
        validate_name("alert id", &self.id)?;
        validate_name("alert name", &self.name)?;
        self.check_fields(self.kind.word())?;
        self.channel()?;
        for (part, source) in [("subject", &self.subject_template), ("body", &self.body_template)] {
            Template::parse(source).map_err(|why| invalid!("the {part} template is not valid: {why}"))?;
        }
        Ok(())
    }
}
