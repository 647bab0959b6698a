//! Converts Gatus's alerting providers to alerts, and attaches them to the checks of the endpoints that use them.

use std::collections::BTreeMap;

use serde_json::Value;

use super::custom;
use crate::{
    model::{Alert, AlertKind::*, ChannelSpec, Check, CheckKind, Invalid, Period, alert::SmtpTls, invalid},
    resources::import::{
        channels::{Channel, channel},
        conversion::Conversion,
        documents::items,
        source::{SourceSettings, is_set},
        variables::Variables,
    },
};

// The defaults of Gatus.
const DEFAULT_FAILURE_THRESHOLD: u8 = 3;
const DEFAULT_SUCCESS_THRESHOLD: u8 = 2;
const DEFAULT_MATRIX_SERVER: &str = "https://matrix-client.matrix.org";
const IMPLICIT_TLS_PORT: u16 = 465;

#[rustfmt::skip]
const CHANNELS: [Channel; 17] = [
    channel("custom", Webhook, &[("url", "webhook_url")]),
    channel("discord", Discord, &[("webhook-url", "discord_webhook")]),
    channel("email", Smtp, &[
        ("host", "smtp_host"), ("port", "smtp_port"), ("from", "smtp_from"), ("to", "smtp_to"),
        ("username", "smtp_user"), ("password", "smtp_password"),
    ]),
    channel("googlechat", GoogleChat, &[("webhook-url", "googlechat_webhook")]),
    channel("gotify", Gotify, &[("server-url", "gotify_url"), ("token", "gotify_token")]),
    channel("matrix", Matrix, &[
        ("server-url", "matrix_url"), ("access-token", "matrix_token"), ("internal-room-id", "matrix_room"),
    ]),
    channel("mattermost", Mattermost, &[("webhook-url", "mattermost_webhook"), ("channel", "mattermost_channel")]),
    channel("ntfy", Ntfy, &[("topic", "ntfy_topic"), ("url", "ntfy_url"), ("token", "ntfy_token")]),
    channel("pagerduty", PagerDuty, &[("integration-key", "pagerduty_routing_key")]),
    channel("pushover", Pushover, &[("application-token", "pushover_token"), ("user-key", "pushover_user")]),
    channel("rocketchat", RocketChat, &[("webhook-url", "rocketchat_webhook")]),
    channel("signal", Signal, &[("api-url", "signal_url"), ("number", "signal_from"), ("recipients", "signal_to")]),
    channel("slack", Slack, &[("webhook-url", "slack_webhook")]),
    channel("teams-workflows", Teams, &[("webhook-url", "teams_webhook")]),
    channel("telegram", Telegram, &[
        ("token", "telegram_token"), ("id", "telegram_chat"), ("topic-id", "telegram_thread"), ("api-url", "telegram_url"),
    ]),
    channel("twilio", Twilio, &[
        ("sid", "twilio_account"), ("token", "twilio_token"), ("from", "twilio_from"), ("to", "twilio_to"),
    ]),
    channel("zulip", Zulip, &[
        ("domain", "zulip_url"), ("bot-email", "zulip_user"), ("bot-api-key", "zulip_token"), ("channel-id", "zulip_channel"),
    ]),
];

/// The other providers that Gatus has. It ignores a name that it does not know.
const OTHER_PROVIDERS: &str = "aws-ses clickup datadog gitea github gitlab homeassistant ifttt ilert incident-io line \
    messagebird n8n newrelic opsgenie plivo sendgrid signl4 splunk squadcast teams vonage webex zapier";

/// The providers under `alerting`, by name.
pub struct Providers(BTreeMap<String, Provider>);

struct Provider {
    settings: Value,
    default_alert: Value,
    /// Settings that replace others for the endpoints of one group.
    overrides: Value,
    /// Its variables that are not set, which matter only if it is used.
    problems: Vec<String>,
}

/// One entry in an endpoint's `alerts`.
struct Use<'a> {
    name: &'a str,
    provider: &'a Provider,
    failure_threshold: u8,
    success_threshold: u8,
    remind_every: Period,
    provider_override: Value,
}

impl Providers {
    /// Makes an alert of each provider, named after it.
    pub fn convert(alerting: Value, variables: &Variables<'_>, conversion: &mut Conversion) -> Self {
        let mut providers = BTreeMap::new();
        let Value::Object(entries) = alerting else { return Self(providers) };
        for (name, settings) in entries.into_iter().filter(|(_, settings)| !settings.is_null()) {
            if !settings.is_object() {
                conversion.report.problem("alerting", "a provider is not a map; check the spaces after each colon");
                continue;
            }
            let mut settings = SourceSettings::new(format!("alerting.{name}"), settings);
            if is_ignored_by_gatus(&name, &settings) {
                conversion.report.note(&settings.subject, "left out, because Gatus does not know it or finds it empty");
                continue;
            }
            variables.expand_credentials(&mut settings);
            let (default_alert, overrides) = (settings.take("default-alert"), settings.take("overrides"));
            let (problems, own) = (settings.problems, settings.remaining);
            let mut defaults = SourceSettings::new("", default_alert.clone());
            let provider = Provider { settings: own.clone(), default_alert, overrides, problems };

            let remind_every = defaults.take_period("minimum-reminder-interval", Period::default()).unwrap_or_default();
            let add_to = |conversion: &mut _| {
                provider.add_alert(&name, own.clone(), |alert| alert.remind_every = remind_every, conversion)
            };
            // A provider that cannot be converted is a problem only once an endpoint uses it.
            if add_to(&mut Conversion::default()).is_some() {
                add_to(conversion);
            } else {
                conversion.report.note(&settings.subject, "left out, because it cannot be converted");
            }
            providers.insert(name, provider);
        }
        Self(providers)
    }

    /// Converts the `alerts` list of an endpoint in `group` to the alerts and the thresholds of its check.
    pub fn attach(
        &self,
        check: &mut Check,
        group: &str,
        entries: &[Value],
        endpoint: &mut SourceSettings,
        conversion: &mut Conversion,
    ) {
        let uses = Vec::from_iter(entries.iter().filter_map(|entry| self.read_use(entry.clone(), check, endpoint)));
        let Some(failures) = uses.iter().map(|it| it.failure_threshold).min() else { return };
        let successes = uses.iter().map(|it| it.success_threshold).min().unwrap_or(DEFAULT_SUCCESS_THRESHOLD);
        if check.kind() != CheckKind::Push {
            check.options.failure_threshold = failures;
            check.options.success_threshold = successes;
            // Gatus counts failures one interval apart, so the check must not retry any sooner.
            check.options.retry_interval = Some(check.interval);
        } else if failures > 1 || successes > 1 {
            endpoint.note("qu follows a job's first failure and its first success, whatever the thresholds say");
        }

        // Gatus has thresholds for each alert, and qu for each check, so an alert with a higher one gets a delay.
        let interval = if check.kind() == CheckKind::Push { Period::default() } else { check.interval };
        let delay = |rounds: u8| Some(Period(interval.0 * rounds.into())).filter(|delay| !delay.0.is_zero());
        for used in uses {
            let adjust = |alert: &mut Alert| {
                alert.remind_every = used.remind_every;
                alert.delay = delay(used.failure_threshold - failures).or(alert.delay);
                alert.recovery_delay = delay(used.success_threshold - successes).or(alert.recovery_delay);
            };
            let name = used.provider.add_alert(used.name, used.settings_for(group), adjust, conversion);
            check.alert_ids.extend(name.filter(|name| !check.alert_ids.contains(name)));
        }
    }

    /// `None` for an entry that sends nothing in Gatus either.
    fn read_use(&self, mut entry: Value, check: &mut Check, endpoint: &mut SourceSettings) -> Option<Use<'_>> {
        let kind = entry.get_mut("type")?.take();
        let Some((name, provider)) = self.0.get_key_value(kind.as_str()?) else {
            endpoint
                .note(format!("its {:.40} alert is left out, because `alerting` has no such provider", kind.as_str()?));
            return None;
        };
        for (key, value) in provider.default_alert.as_object().into_iter().flatten() {
            if entry[key].is_null() {
                entry[key] = value.clone();
            }
        }
        let mut entry = SourceSettings::new("", entry);
        if !entry.take_bool("enabled", true) {
            return None;
        }
        if let Some(description) = entry.take_nonempty("description") {
            check.annotations.insert("description".into(), description);
        }
        if !entry.take_bool("send-on-resolved", false) {
            endpoint.note("qu also notifies of recoveries, whatever send-on-resolved says");
        }
        let mut threshold = |key, default| match entry.take_number::<u32>(key) {
            None | Some(0) => default,
            Some(number) => number.try_into().unwrap_or(u8::MAX),
        };
        Some(Use {
            name,
            provider,
            failure_threshold: threshold("failure-threshold", DEFAULT_FAILURE_THRESHOLD),
            success_threshold: threshold("success-threshold", DEFAULT_SUCCESS_THRESHOLD),
            remind_every: entry.take_period("minimum-reminder-interval", Period::default()).unwrap_or_default(),
            provider_override: entry.take("provider-override"),
        })
    }
}

impl Use<'_> {
    /// The provider's settings, with those for the group and for this entry in their place.
    fn settings_for(&self, group: &str) -> Value {
        let mut settings = self.provider.settings.clone();
        let for_group = items(&self.provider.overrides).iter().find(|entry| entry["group"] == group);
        let overrides = for_group.into_iter().chain([&self.provider_override]).filter_map(Value::as_object);
        for (key, value) in overrides.flatten().filter(|(key, value)| *key != "group" && is_set(value)) {
            settings[key] = value.clone();
        }
        settings
    }
}

impl Provider {
    /// Adds an alert with these settings, which are the provider's or a variation of them.
    fn add_alert(
        &self,
        name: &str,
        settings: Value,
        adjust: impl FnOnce(&mut Alert),
        conversion: &mut Conversion,
    ) -> Option<String> {
        let mut settings = SourceSettings::new(format!("alerting.{name}"), settings);
        self.problems.iter().for_each(|problem| conversion.report.problem(&settings.subject, problem));
        let mut converted = convert_provider(name, &mut settings);
        if let Ok(alert) = &mut converted {
            adjust(alert);
        }
        conversion.add_alert(settings, converted)
    }
}

fn is_ignored_by_gatus(name: &str, settings: &SourceSettings) -> bool {
    match CHANNELS.iter().find(|channel| channel.name == name) {
        Some(channel) => channel.keys.iter().all(|(key, _)| !is_set(settings.peek(key))),
        None => OTHER_PROVIDERS.split(' ').all(|other| other != name),
    }
}

fn convert_provider(name: &str, settings: &mut SourceSettings) -> Result<Alert, Invalid> {
    let Some(channel) = CHANNELS.iter().find(|channel| channel.name == name) else {
        return Err(invalid!("qu has no such channel; a webhook or an Apprise server may reach it"));
    };
    let mut alert = channel.convert(name.into(), settings)?;
    match &mut *alert.spec {
        ChannelSpec::Smtp(smtp) => {
            if smtp.port != IMPLICIT_TLS_PORT {
                smtp.tls = SmtpTls::Opportunistic;
            }
            // Gatus logs in only if there is a password, and then as the sender unless there is a user.
            if smtp.password.is_empty() {
                smtp.user.clear();
            } else if smtp.user.is_empty() {
                smtp.user = smtp.from.clone();
            }
        }
        ChannelSpec::Matrix(matrix) if matrix.url.is_empty() => matrix.url = DEFAULT_MATRIX_SERVER.into(),
        ChannelSpec::Zulip(zulip) => zulip.url.insert_str(0, "https://"),
        ChannelSpec::RocketChat(_) => settings.refuse("channel", "qu posts to the webhook's own channel"),
        ChannelSpec::Ntfy(_) => settings.refuse("email", "add a mail alert for that address"),
        ChannelSpec::Webhook(_) => custom::convert(&mut alert, settings)?,
        _ => {}
    }
    settings.refuse("client.insecure", "give the alert the server's CA, because qu verifies every channel");
    settings.refuse("client.oauth2", "qu has no such login for a channel");
    settings.refuse("client.proxy-url", "set HTTPS_PROXY for the daemon");
    settings.note_remaining("qu words and ranks its own messages, so these are left out");
    Ok(alert)
}
