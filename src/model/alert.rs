//! An alert: a channel that is told when checks go down and recover.

use std::{fmt, str::FromStr};

use lettre::message::Mailbox;
use serde::{Deserialize, Serialize};
use url::Url;

use super::{
    Address, Check, Invalid, Item, Manager, Secret, invalid, is_default, parse_url, serde_as_text, template::Template,
    validate_name,
};

const MOST_RECIPIENTS: usize = 64;
const LONGEST_CREDENTIAL: usize = 4096;
const IMPLICIT_TLS_PORT: u16 = 465;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum AlertKind {
    #[default]
    Smtp,
    Discord,
}
serde_as_text!(AlertKind);

impl FromStr for AlertKind {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        match text.to_lowercase().as_str() {
            "smtp" => Ok(Self::Smtp),
            "discord" => Ok(Self::Discord),
            _ => Err(invalid!("unknown alert type {text:?}; use smtp or discord")),
        }
    }
}

impl fmt::Display for AlertKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Smtp => "smtp",
            Self::Discord => "discord",
        })
    }
}

/// The fields and their order are those of `cluster.yaml`; [`Alert::channel`] gives them a type.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Alert {
    #[serde(default)]
    pub id: String,
    pub name: String,
    #[serde(rename = "type")]
    pub kind: AlertKind,
    #[serde(default, skip_serializing_if = "is_default")]
    pub default: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub disabled: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub smtp_host: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub smtp_port: u16,
    #[serde(default, skip_serializing_if = "is_default")]
    pub smtp_user: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub smtp_password: Secret,
    #[serde(default, skip_serializing_if = "is_default")]
    pub smtp_from: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub smtp_to: Vec<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub smtp_starttls: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub discord_webhook: Secret,
    #[serde(default, skip_serializing_if = "is_default")]
    pub subject_template: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub body_template: String,
    /// The Kubernetes namespaces that it serves besides its own.
    #[serde(default, skip_serializing_if = "is_default")]
    pub namespaces: Vec<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub managed_by: Option<Manager>,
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
    pub fn channel(&self) -> Result<Channel, Invalid> {
        let has_smtp_settings = !self.smtp_host.is_empty() || !self.smtp_to.is_empty();
        match self.kind {
            AlertKind::Smtp if !self.discord_webhook.is_empty() => Err(invalid!("an smtp alert takes no webhook")),
            AlertKind::Discord if has_smtp_settings => Err(invalid!("a discord alert takes no smtp settings")),
            AlertKind::Smtp => self.smtp().map(Channel::Smtp),
            AlertKind::Discord => parse_url(self.discord_webhook.expose())
                .map(Channel::Discord)
                .map_err(|why| invalid!("the webhook {why}")),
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
        let is_local = ["localhost", "127.0.0.1", "::1"].contains(&server.host.to_string().as_str());
        if login.is_some() && security == SmtpSecurity::Plain && !is_local {
            return Err(invalid!("the smtp password would travel unencrypted; turn starttls on, or use port 465"));
        }
        if !(1..=MOST_RECIPIENTS).contains(&self.smtp_to.len()) {
            return Err(invalid!("an smtp alert needs 1 to {MOST_RECIPIENTS} recipients"));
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
        let credentials = [self.smtp_user.as_str(), self.smtp_password.expose(), self.discord_webhook.expose()];
        if credentials.iter().any(|credential| credential.len() > LONGEST_CREDENTIAL) {
            return Err(invalid!("a user, password or webhook may be {LONGEST_CREDENTIAL} bytes long at most"));
        }
        self.channel()?;
        for (part, source) in [("subject", &self.subject_template), ("body", &self.body_template)] {
            Template::parse(source).map_err(|why| invalid!("the {part} template is not valid: {why}"))?;
        }
        Ok(())
    }
}
