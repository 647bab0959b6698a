//! An alert: a channel, and the rules for what it is told and when.

use std::{collections::BTreeMap, panic::catch_unwind, time::Duration};

use super::{
    Cause::{Change, Reminder, Removed},
    Check, FeatureLevel, Field, Health, Invalid, Item, Manager, Notification, Period, Record, Secret, Selector,
    SenderInfo,
    Shape::{self, Choice, Document, Map, Number, Switch, Text, Words},
    SmtpTls, choice, invalid, record,
    template::{RenderError, Template},
    validate_name,
};

const SMTP: &[&str] = &["smtp"];
const DIGEST_KINDS: &[&str] = &["smtp", "discord", "slack", "ntfy", "telegram", "teams"];
const NOTIFIED_KINDS: &[&str] =
    &["smtp", "discord", "slack", "ntfy", "telegram", "teams", "pagerduty", "alertmanager", "webhook"];
/// Alertmanager ends an alert that it is not told of again.
const ALERTMANAGER_REFRESH_INTERVAL: Duration = Duration::from_secs(60);

choice! {
    pub enum AlertKind as "alert type" {
        Smtp = "smtp", Discord = "discord", Slack = "slack", PagerDuty = "pagerduty", Alertmanager = "alertmanager",
        Ntfy = "ntfy", Telegram = "telegram", Teams = "teams", Webhook = "webhook",
        /// It is told nothing. It is called for as long as qu works, and raises the alarm itself when that stops.
        Deadman = "deadman",
    }
}

record! {
    /// The fields and their order are those of `cluster.yaml`.
    pub struct Alert {
        id: String => Field::INTERNAL.always_written();
        name: String => Field::INTERNAL.required().argument();
        kind as "type": AlertKind => Field::INTERNAL.required();
        /// Attaches it to every check; as a resource, to those of the namespaces that it serves
        default: bool => Switch.at("default", "default").schema_default().of(NOTIFIED_KINDS);
        /// Stops sending, and keeps the alert
        disabled: bool => Switch.at("", "suspend");
        /// Attaches it to the checks with these labels, as in team=db,env!=dev
        selector: Selector => Text(1024).at("selector", "selector").of(NOTIFIED_KINDS);
        /// The states that it is told of [default: down and degraded; down alone for pagerduty]
        states: Vec<Health> => Words(2).at("states", "states").of(NOTIFIED_KINDS);
        /// How long an outage must last before it is told [default: 1m for pagerduty, else 0s]
        delay: Option<Period> => Shape::up_to_hours(168).at("delay", "delay").of(NOTIFIED_KINDS);
        /// How long a recovery must last before it is told [default: 1m for pagerduty, else 0s]
        recovery_delay: Option<Period> => Shape::up_to_hours(168).at("recovery-delay", "recoveryDelay").of(NOTIFIED_KINDS);
        /// How often to say that an outage goes on [default: never]
        remind_every: Period => Shape::millis(1000, 168 * 3_600_000).at("remind-every", "remindEvery").of(NOTIFIED_KINDS);
        /// When more checks than this change together, they share a message; 0 for never [default: 5]
        digest_above: u16 = 5 => Number(0, 1000).at("digest-above", "digestAbove").of(DIGEST_KINDS);
        /// It is also told when qu itself is in trouble
        cluster_alerts: bool => Switch.at("cluster-alerts", "clusterAlerts").of(NOTIFIED_KINDS);
        /// The mail server
        smtp_host: String => Text(254).at("host", "smtp.host").of(SMTP).required();
        /// Its port [default: 587]
        smtp_port: u16 => Number(1, 65_535).at("port", "smtp.port").of(SMTP);
        /// The login
        smtp_user: String => Text(512).at("user", "smtp.username").of(SMTP);
        /// Its password
        smtp_password: Secret => Text(4096).at("password", "smtp.password").of(SMTP).secret();
        /// The sender
        smtp_from: String => Text(512).at("from", "smtp.from").of(SMTP).required();
        /// The recipients
        smtp_to: Vec<String> => Words(64).at("to", "smtp.to").of(SMTP).required();
        /// Whether to insist on STARTTLS, where the TLS mode is auto [default: true]
        smtp_starttls: bool => Switch.at("starttls", "smtp.starttls").always_exported().of(SMTP);
        /// With auto, TLS from the start on port 465 alone [default: auto]
        smtp_tls: SmtpTls => Choice(SmtpTls::WORDS).at("tls", "smtp.tls").of(SMTP);
        /// The name to greet the server with [default: this node's address]
        smtp_hello: String => Text(254).at("hello", "smtp.hello").of(SMTP);
        /// The webhook's URL
        discord_webhook: Secret => Text(4096).at("webhook", "discord.webhook").of(&["discord"]).secret().required();
        /// The incoming webhook's URL
        slack_webhook: Secret => Text(4096).at("webhook", "slack.webhook").of(&["slack"]).secret().required();
        /// The URL of the workflow's webhook
        teams_webhook: Secret => Text(4096).at("webhook", "teams.webhook").of(&["teams"]).secret().required();
        /// The key of an Events API v2 integration
        pagerduty_routing_key: Secret => Text(64).at("routing-key", "pagerduty.routingKey").of(&["pagerduty"]).secret().required();
        /// Where the Events API is [default: https://events.pagerduty.com]
        pagerduty_url: String => Text(2048).at("url", "pagerduty.url").url().of(&["pagerduty"]);
        /// The URL of each replica, with commas between them
        alertmanager_url: Secret => Text(4096).at("url", "alertmanager.url").of(&["alertmanager"]).sensitive().required();
        /// A bearer token
        alertmanager_token: Secret => Text(4096).at("token", "alertmanager.token").of(&["alertmanager"]).secret();
        /// The server [default: https://ntfy.sh]
        ntfy_url: Secret => Text(2048).at("url", "ntfy.url").of(&["ntfy"]).sensitive();
        /// The topic
        ntfy_topic: Secret => Text(64).at("topic", "ntfy.topic").of(&["ntfy"]).sensitive().required();
        /// An access token
        ntfy_token: Secret => Text(4096).at("token", "ntfy.token").of(&["ntfy"]).secret();
        /// The bot's token
        telegram_token: Secret => Text(256).at("token", "telegram.token").of(&["telegram"]).secret().required();
        /// The chat's number, or @name
        telegram_chat: String => Text(64).at("chat", "telegram.chat").of(&["telegram"]).required();
        /// A topic of a forum
        telegram_thread: u32 => Number(1, 2_147_483_647).at("thread", "telegram.thread").of(&["telegram"]);
        /// Where the Bot API is [default: https://api.telegram.org]
        telegram_url: String => Text(2048).at("url", "telegram.url").url().of(&["telegram"]);
        /// Where to post
        webhook_url: Secret => Text(4096).at("url", "webhook.url").of(&["webhook"]).sensitive().required();
        /// The key to sign with, as whsec_ and base64; during a change, two with a space between them
        webhook_signing_key: Secret => Text(256).at("signing-key", "webhook.signingKey").of(&["webhook"]).secret();
        /// Headers of the request
        webhook_headers: BTreeMap<String, Secret> => Map(32).at("header", "webhook.headers").of(&["webhook"]).sensitive();
        /// The URL to call
        deadman_url: Secret => Text(4096).at("url", "deadman.url").of(&["deadman"]).sensitive().required();
        /// How often to call it [default: 1m]
        deadman_every: Period = Period::seconds(60) => Shape::millis(1000, 86_400_000).at("every", "deadman.every").of(&["deadman"]);
        /// The certificates to trust instead of the system's, in PEM
        tls_ca: String => Document(256 << 10).at("ca", "tls.ca").sensitive().since(FeatureLevel::V2);
        /// A Go template for the subject
        subject_template: String => Document(16 << 10).at("subject", "subjectTemplate").of(NOTIFIED_KINDS);
        /// A Go template for the body
        body_template: String => Document(16 << 10).at("body", "bodyTemplate").of(NOTIFIED_KINDS);
        /// The Kubernetes namespaces that it serves besides its own.
        namespaces: Vec<String> => Field::INTERNAL;
        managed_by: Option<Manager> => Field::INTERNAL;
    }
}

/// How messages that wait together are sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Grouping {
    Single,
    /// Each is an event of its own, in one request.
    Batch,
    /// One message, once more than this many checks are concerned.
    DigestAbove(usize),
}

impl Alert {
    /// With the defaults of the command line and of a resource, which `cluster.yaml` spells out.
    pub fn new(id: String, name: String, kind: AlertKind) -> Self {
        let is_mail = kind == AlertKind::Smtp;
        Self { id, name, kind, smtp_port: if is_mail { 587 } else { 0 }, smtp_starttls: is_mail, ..Self::default() }
    }

    /// Whether `check` may report to this alert. Namespaces are kept apart, unless the alert is shared with one.
    pub fn serves(&self, check: &Check) -> bool {
        let both = self.resource().zip(check.resource());
        self.kind != AlertKind::Deadman
            && both.is_none_or(|((own, _), (its, _))| own == its || self.namespaces.iter().any(|served| served == its))
    }

    /// Whether it is attached unasked. One from Kubernetes leaves checks that were made by hand alone.
    pub fn is_default_for(&self, check: &Check) -> bool {
        (self.default || self.selector.matches(&check.labels))
            && (self.resource().is_none() || check.resource().is_some())
    }

    /// A copy that sends the default text.
    pub fn without_templates(&self) -> Self {
        Self { subject_template: String::new(), body_template: String::new(), ..self.clone() }
    }

    pub fn has_id_or_name(&self, reference: &str) -> bool {
        self.id == reference || self.name == reference
    }

    pub fn notifies_of(&self, trouble: Health) -> bool {
        match self.states.as_slice() {
            [] => trouble == Health::Down || self.kind != AlertKind::PagerDuty,
            chosen => chosen.contains(&trouble),
        }
    }

    pub fn delay_for(&self, is_worse: bool) -> Duration {
        let usual = Duration::from_secs(if self.kind == AlertKind::PagerDuty { 60 } else { 0 });
        if is_worse { self.delay } else { self.recovery_delay }.map_or(usual, |chosen| chosen.0)
    }

    pub fn needs_refresh(&self) -> bool {
        self.kind == AlertKind::Alertmanager
    }

    pub fn reminder_interval(&self) -> Option<Duration> {
        let chosen = Some(self.remind_every.0).filter(|period| !period.is_zero());
        chosen.into_iter().chain(self.needs_refresh().then_some(ALERTMANAGER_REFRESH_INTERVAL)).min()
    }

    pub fn grouping(&self) -> Grouping {
        match self.digest_above {
            _ if self.kind == AlertKind::Alertmanager => Grouping::Batch,
            most @ 1.. if DIGEST_KINDS.contains(&self.kind.word()) => Grouping::DigestAbove(most.into()),
            _ => Grouping::Single,
        }
    }

    /// How many messages about different checks may be under way at once.
    ///
    /// Chat services take about one a second, and people read them in order. Alertmanager gets batches instead.
    pub fn max_concurrent_sends(&self) -> usize {
        match self.kind {
            AlertKind::Webhook => 8,
            AlertKind::PagerDuty => 4,
            _ => 1,
        }
    }

    pub fn sends_json(&self) -> bool {
        let allows = |(name, value): (&String, &Secret)| {
            !name.eq_ignore_ascii_case("content-type") || value.expose().contains("json")
        };
        self.kind == AlertKind::Webhook && self.webhook_headers.iter().all(allows)
    }

    /// Of what its body template gave.
    pub fn validate_body(&self, text: &str) -> Result<(), Invalid> {
        let flaw = self.sends_json().then(|| serde_json::from_str::<serde::de::IgnoredAny>(text).err()).flatten();
        flaw.map_or(Ok(()), |why| Err(invalid!("it gives no JSON ({why}); for other text, set a Content-Type header")))
    }

    /// Each is tried on made-up messages, which shows a field that does not exist.
    fn validate_templates(&self) -> Result<(), Invalid> {
        for (part, source) in [("subject", &self.subject_template), ("body", &self.body_template)] {
            let refuse = |why: Invalid| invalid!("the {part} template is not valid: {why}");
            let template = Template::parse(source).map_err(refuse)?;
            let (up, down) = (Health::Up, Health::Down);
            for (cause, from, to) in [
                (Change, up, down),
                (Change, down, up),
                (Change, up, Health::Degraded),
                (Reminder, down, down),
                (Removed, down, up),
            ] {
                let example =
                    Notification { cause, ..Notification::example(&Check::example(), from, to, 3, Default::default()) };
                match template.render(SenderInfo::default().template_context(&example, &str::to_owned)) {
                    Ok(text) if part == "body" && !text.trim().is_empty() => {
                        self.validate_body(&text).map_err(refuse)?
                    }
                    Err(error @ RenderError::UnknownField(_)) => return Err(refuse(error.into())),
                    _ => {}
                }
            }
        }
        Ok(())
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

    fn kind_name(&self) -> &'static str {
        self.kind.word()
    }

    fn manager(&self) -> Option<Manager> {
        self.managed_by
    }

    fn set_id(&mut self, id: String) {
        self.id = id;
    }

    fn validate(&self) -> Result<(), Invalid> {
        validate_name("alert id", &self.id)?;
        validate_name("alert name", &self.name)?;
        self.validate_fields(self.kind.word())?;
        if self.states.iter().any(|state| *state < Health::Degraded) {
            return Err(invalid!("`states` may be down and degraded; whoever is told of those is told of their end"));
        }
        if self.default && !self.selector.is_empty() {
            return Err(invalid!("`selector` has no effect with `default`, which takes every check"));
        }
        self.validate_channel()?;
        catch_unwind(|| self.validate_templates())
            .unwrap_or_else(|_| Err(invalid!("a trial of the templates crashed, which is a bug in qu")))
    }
}

#[test]
fn every_channel_but_the_dead_man_is_told() {
    assert_eq!(
        std::collections::BTreeSet::from_iter(NOTIFIED_KINDS.iter().chain(&["deadman"])),
        AlertKind::WORDS.iter().collect()
    );
}
