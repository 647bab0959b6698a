//! An alert: a channel, and the rules for which notifications it gets and when.
//!
//! Each channel has a file here that declares its options and implements [`Destination`], and a file in `notify` that
//! sends to it.

mod alertmanager;
mod apprise;
mod deadman;
mod destination;
mod discord;
mod googlechat;
mod gotify;
mod matrix;
mod mattermost;
mod ntfy;
mod pagerduty;
mod pushover;
mod receivers;
mod rocketchat;
mod rules;
mod signal;
mod slack;
mod smtp;
mod teams;
mod telegram;
mod twilio;
mod validation;
mod webhook;
mod zulip;

use rustls::pki_types::CertificateDer;

pub use self::{
    alertmanager::AlertmanagerSpec,
    apprise::AppriseSpec,
    deadman::DeadmanSpec,
    destination::Destination,
    discord::DiscordSpec,
    googlechat::GoogleChatSpec,
    gotify::GotifySpec,
    matrix::MatrixSpec,
    mattermost::MattermostSpec,
    ntfy::NtfySpec,
    pagerduty::PagerDutySpec,
    pushover::PushoverSpec,
    receivers::ReceiverChange,
    rocketchat::RocketChatSpec,
    rules::Grouping,
    signal::SignalSpec,
    slack::SlackSpec,
    smtp::{SmtpSettings, SmtpSpec, SmtpTls},
    teams::TeamsSpec,
    telegram::TelegramSpec,
    twilio::TwilioSpec,
    webhook::WebhookSpec,
    zulip::ZulipSpec,
};
use super::{
    FeatureLevel, Field, Health, Invalid, Item, Manager, Period, Selector,
    Shape::{self, Document, Number, Switch, Text, Words},
    Tagged,
    item::validate_namespace_only,
    kinds, parse_authorities, record,
};

kinds! {
    /// The channel of an alert, with the options that only this channel has.
    pub enum ChannelSpec {
        /// Mail, through an SMTP server
        Smtp(SmtpSpec) = "smtp" since V1,
        /// A Discord webhook
        Discord(DiscordSpec) = "discord" since V1,
        /// A Slack incoming webhook
        Slack(SlackSpec) = "slack" since V1,
        /// PagerDuty's Events API v2
        PagerDuty(PagerDutySpec) = "pagerduty" since V1,
        /// Prometheus Alertmanager
        Alertmanager(AlertmanagerSpec) = "alertmanager" since V1,
        /// An ntfy topic
        Ntfy(NtfySpec) = "ntfy" since V1,
        /// A Telegram chat, through a bot
        Telegram(TelegramSpec) = "telegram" since V1,
        /// A Microsoft Teams workflow
        Teams(TeamsSpec) = "teams" since V1,
        /// JSON or your own template, posted to any URL
        Webhook(WebhookSpec) = "webhook" since V1,
        /// A dead man's switch: a URL that qu calls for as long as it works
        Deadman(DeadmanSpec) = "deadman" since V1,
        /// A Pushover user or group
        Pushover(PushoverSpec) = "pushover" since V2,
        /// A Gotify server
        Gotify(GotifySpec) = "gotify" since V2,
        /// A Matrix room
        Matrix(MatrixSpec) = "matrix" since V2,
        /// A Mattermost incoming webhook
        Mattermost(MattermostSpec) = "mattermost" since V2,
        /// A space in Google Chat
        GoogleChat(GoogleChatSpec) = "googlechat" since V2,
        /// A Rocket.Chat incoming webhook
        RocketChat(RocketChatSpec) = "rocketchat" since V2,
        /// A Zulip channel, through a bot
        Zulip(ZulipSpec) = "zulip" since V2,
        /// Signal, through a signal-cli-rest-api server
        Signal(SignalSpec) = "signal" since V2,
        /// Text messages, through Twilio
        Twilio(TwilioSpec) = "twilio" since V2,
        /// An Apprise API server, for any service that Apprise supports
        Apprise(AppriseSpec) = "apprise" since V2,
    }
    /// The channel to send through
    pub enum AlertKind as "alert type" at "";
}

impl ChannelSpec {
    /// The rules of this channel.
    pub fn destination(&self) -> &dyn Destination {
        match self {
            Self::Smtp(spec) => spec,
            Self::Discord(spec) => spec,
            Self::Slack(spec) => spec,
            Self::PagerDuty(spec) => spec,
            Self::Alertmanager(spec) => spec,
            Self::Ntfy(spec) => spec,
            Self::Telegram(spec) => spec,
            Self::Teams(spec) => spec,
            Self::Webhook(spec) => spec,
            Self::Deadman(spec) => spec,
            Self::Pushover(spec) => spec,
            Self::Gotify(spec) => spec,
            Self::Matrix(spec) => spec,
            Self::Mattermost(spec) => spec,
            Self::GoogleChat(spec) => spec,
            Self::RocketChat(spec) => spec,
            Self::Zulip(spec) => spec,
            Self::Signal(spec) => spec,
            Self::Twilio(spec) => spec,
            Self::Apprise(spec) => spec,
        }
    }
}

record! {
    /// A channel, and the rules for which notifications it gets and when.
    pub struct Alert {
        id: String => Field::INTERNAL.always_written();
        name: String => Field::INTERNAL.required().argument();
        ..spec: Tagged<ChannelSpec>;
        /// Attach the alert to every check; as a resource, to every check in the namespaces that it serves
        default: bool => Switch.at("default", "default").common().schema_default().only_if(AlertKind::notifies);
        /// Stop sending, but keep the alert
        disabled: bool => Switch.at("", "suspend");
        /// Attach the alert to the checks with these labels, as in team=db,env!=dev
        selector: Selector => Text(1024).at("selector", "selector").only_if(AlertKind::notifies);
        /// The states to notify of [default: down and degraded; only down for pagerduty]
        states: Vec<Health> => Words(2).at("states", "states").only_if(AlertKind::notifies);
        /// How long an outage must last before it is notified [default: 1m for pagerduty, else 0s]
        delay: Option<Period> => Shape::up_to_hours(168).at("delay", "delay").only_if(AlertKind::notifies);
        /// How long a recovery must last before it is notified [default: 1m for pagerduty, else 0s]
        recovery_delay: Option<Period> =>
            Shape::up_to_hours(168).at("recovery-delay", "recoveryDelay").only_if(AlertKind::notifies);
        /// How often to send a reminder while an outage lasts [default: never]
        remind_every: Period =>
            Shape::millis(1000, 168 * 3_600_000).at("remind-every", "remindEvery").only_if(AlertKind::notifies);
        /// Send one digest when more checks than this change together; 0 for never [default: 5]
        digest_above: u16 = 5 => Number(0, 1000).at("digest-above", "digestAbove").only_if(AlertKind::has_digests);
        /// Also notify of qu's own problems
        cluster_alerts: bool => Switch.at("cluster-alerts", "clusterAlerts").only_if(AlertKind::notifies);
        /// The CA certificates to trust instead of the system's, in PEM
        tls_ca: String => Document(256 << 10).at("ca", "tls.ca").destination().sensitive().since(FeatureLevel::V2);
        /// A Go template for the subject
        subject_template: String => Document(16 << 10).at("subject", "subjectTemplate").only_if(AlertKind::notifies);
        /// A Go template for the body
        body_template: String => Document(16 << 10).at("body", "bodyTemplate").only_if(AlertKind::notifies);
        /// Serve only the checks of its own namespace, which is the part of its name before the slash
        namespace_only: bool => Switch.at("namespace-only", "namespaceOnly").since(FeatureLevel::V2);
        /// The Kubernetes namespaces that it serves in addition to its own.
        namespaces: Vec<String> => Field::INTERNAL;
        managed_by: Option<Manager> => Field::INTERNAL;
    }
    key_order = KEY_ORDER;
}

/// The order in which release 0.4.0 writes the keys. It is frozen: later keys follow in the order of their declaration.
#[rustfmt::skip]
const KEY_ORDER: &[&str] = &[
    "id", "name", "type", "default", "disabled", "selector", "states", "delay", "recovery_delay", "remind_every",
    "digest_above", "cluster_alerts",
    "smtp_host", "smtp_port", "smtp_user", "smtp_password", "smtp_from", "smtp_to", "smtp_starttls", "smtp_tls",
    "smtp_hello", "discord_webhook", "slack_webhook", "teams_webhook", "pagerduty_routing_key", "pagerduty_url",
    "alertmanager_url", "alertmanager_token", "ntfy_url", "ntfy_topic", "ntfy_token",
    "telegram_token", "telegram_chat", "telegram_thread", "telegram_url",
    "webhook_url", "webhook_signing_key", "webhook_headers", "deadman_url", "deadman_every",
    "tls_ca", "subject_template", "body_template", "namespaces", "managed_by",
];

impl Alert {
    /// An alert with the defaults of the command line and of a resource. For mail, those differ from what an absent key
    /// means in `cluster.yaml`.
    pub fn new(id: String, name: String, kind: AlertKind) -> Self {
        let spec = match kind {
            AlertKind::Smtp => ChannelSpec::Smtp(SmtpSpec::for_submission()),
            other => ChannelSpec::new(other),
        };
        Self { id, name, spec: spec.into(), ..Self::default() }
    }

    pub fn kind(&self) -> AlertKind {
        self.spec.kind()
    }

    pub fn has_id_or_name(&self, reference: &str) -> bool {
        self.id == reference || self.name == reference
    }

    /// The CA certificates to trust for this channel. Empty for the system's.
    pub fn trust_roots(&self) -> Result<Vec<CertificateDer<'static>>, Invalid> {
        parse_authorities(&self.tls_ca)
    }

    /// A copy that sends the default text.
    pub fn without_templates(&self) -> Self {
        Self { subject_template: String::new(), body_template: String::new(), ..self.clone() }
    }
}

impl Item for Alert {
    const NOUN: &'static str = "alert";
    const RESOURCE: &'static str = "uptimealert";

    fn id(&self) -> &str {
        &self.id
    }

    fn name(&self) -> &str {
        &self.name
    }

    fn kind_name(&self) -> &'static str {
        self.kind().word()
    }

    fn manager(&self) -> Option<Manager> {
        self.managed_by
    }

    fn set_id(&mut self, id: String) {
        self.id = id;
    }

    fn validate(&self) -> Result<(), Invalid> {
        validate_namespace_only(&self.name, self.namespace_only)?;
        validation::validate(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::options::Kinds;

    /// A resource has no `type`: it selects its channel by the group of options that it sets.
    #[test]
    fn every_channel_has_options_and_names_them_after_itself() {
        for kind in AlertKind::VALUES {
            let fields = ChannelSpec::declared_fields(*kind);
            assert!(!fields.is_empty(), "{kind} has no option");
            for Field { key, path, .. } in fields {
                assert!(key.starts_with(&format!("{kind}_")), "the key {key} must start with {kind}_");
                assert!(path.starts_with(&format!("{kind}.")), "the path {path} must start with {kind}.");
            }
        }
    }
}
