//! Converts Gatus's alerting providers to alerts, and attaches them to the checks of the endpoints that use them.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::{
    model::{Alert, AlertKind, ChannelSpec, Check, CheckKind, Invalid, Period, invalid, options::FieldSet},
    resources::import::{conversion::Conversion, source::SourceSettings},
};

// The defaults of Gatus.
const DEFAULT_FAILURE_THRESHOLD: u8 = 3;
const DEFAULT_SUCCESS_THRESHOLD: u8 = 2;

/// A Gatus provider for which qu has a channel.
struct Provider {
    name: &'static str,
    kind: AlertKind,
    /// Its text settings: the key in Gatus, and the key in `cluster.yaml`.
    keys: &'static [(&'static str, &'static str)],
}

const PROVIDERS: [Provider; 7] = [
    Provider { name: "slack", kind: AlertKind::Slack, keys: &[("webhook-url", "slack_webhook")] },
    Provider { name: "discord", kind: AlertKind::Discord, keys: &[("webhook-url", "discord_webhook")] },
    Provider { name: "teams-workflows", kind: AlertKind::Teams, keys: &[("webhook-url", "teams_webhook")] },
    Provider { name: "pagerduty", kind: AlertKind::PagerDuty, keys: &[("integration-key", "pagerduty_routing_key")] },
    Provider {
        name: "telegram",
        kind: AlertKind::Telegram,
        keys: &[("token", "telegram_token"), ("id", "telegram_chat"), ("api-url", "telegram_url")],
    },
    Provider {
        name: "ntfy",
        kind: AlertKind::Ntfy,
        keys: &[("topic", "ntfy_topic"), ("url", "ntfy_url"), ("token", "ntfy_token")],
    },
    Provider {
        name: "email",
        kind: AlertKind::Smtp,
        keys: &[("host", "smtp_host"), ("from", "smtp_from"), ("username", "smtp_user"), ("password", "smtp_password")],
    },
];

/// The providers that became alerts, by name, each with its `default-alert` settings.
pub type ConvertedProviders = BTreeMap<&'static str, Value>;

/// Makes an alert of each provider under `alerting`, named after the provider.
pub fn convert_providers(config: &mut SourceSettings, conversion: &mut Conversion) -> ConvertedProviders {
    let mut providers = ConvertedProviders::new();
    for provider in &PROVIDERS {
        let path = format!("alerting.{}", provider.name);
        let mut settings = SourceSettings::new(&path, config.take(&path));
        if settings.remaining.is_null() {
            continue;
        }
        let defaults = settings.take("default-alert");
        let converted = convert_provider(provider, &mut settings);
        if let Some(alert) = conversion.finish(settings, converted) {
            providers.insert(provider.name, defaults);
            conversion.items.alerts.push(alert.into());
        }
    }
    providers
}

fn convert_provider(provider: &Provider, settings: &mut SourceSettings) -> Result<Alert, Invalid> {
    let mut alert = Alert::new(String::new(), provider.name.into(), provider.kind);
    for (gatus_key, key) in provider.keys {
        let value = Value::from(settings.take_text(gatus_key));
        alert.read(key, value).map_err(|_| invalid!("{gatus_key} must be text"))?;
    }
    match &mut *alert.spec {
        // In Gatus the thresholds are the only wait before a page, so the default delays are turned off.
        ChannelSpec::PagerDuty(_) => {
            alert.delay = Some(Period::default());
            alert.recovery_delay = Some(Period::default());
        }
        ChannelSpec::Smtp(smtp) => {
            smtp.port = settings.take_text("port").parse().unwrap_or(smtp.port);
            smtp.to = settings.take_text("to").split(',').map(|to| to.trim().into()).collect();
            if smtp.user.is_empty() && !smtp.password.is_empty() {
                smtp.user = smtp.from.clone();
            }
        }
        _ => {}
    }
    Ok(alert)
}

/// How many results in a row change an endpoint's state. Ordered by `failure` first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Thresholds {
    failure: u8,
    success: u8,
}

/// Converts an endpoint's `alerts` list to the alerts and thresholds of its check.
pub fn attach_alerts(
    check: &mut Check,
    endpoint: &mut SourceSettings,
    providers: &ConvertedProviders,
    conversion: &mut Conversion,
) {
    let mut thresholds = Vec::new();
    for mut alert in endpoint.take_list("alerts").into_iter().filter(Value::is_object) {
        let provider = alert["type"].take().as_str().unwrap_or_default().to_owned();
        let subject = format!("{}, its {provider} alert", endpoint.subject);
        let Some(defaults) = providers.get(provider.as_str()) else {
            conversion.dropped.push(subject);
            continue;
        };
        for (key, value) in defaults.as_object().into_iter().flatten() {
            if alert[key].is_null() {
                alert[key] = value.clone();
            }
        }
        let mut alert = SourceSettings::new(subject, alert);
        if !alert.take_bool("enabled", true) {
            continue;
        }
        thresholds.push(Thresholds {
            failure: alert.take_text("failure-threshold").parse().unwrap_or(DEFAULT_FAILURE_THRESHOLD),
            success: alert.take_text("success-threshold").parse().unwrap_or(DEFAULT_SUCCESS_THRESHOLD),
        });
        if let Some(description) = alert.take_nonempty("description") {
            check.annotations.insert("description".into(), description);
        }
        check.alert_ids.push(provider);
        // qu always sends a notification when an outage ends.
        alert.take("send-on-resolved");
        conversion.note_remaining(alert);
    }

    // Gatus has thresholds for each alert, and qu for each check, so the lowest are kept.
    if check.kind() != CheckKind::Push
        && let Some(lowest) = thresholds.iter().min()
    {
        check.options.failure_threshold = lowest.failure;
        check.options.success_threshold = lowest.success;
        // Gatus counts failures one interval apart, so the check must not retry any sooner.
        check.options.retry_interval = Some(check.interval);
        if thresholds.iter().any(|other| other != lowest) {
            conversion.dropped.push(format!(
                "{}: all thresholds except the lowest; set a delay on the alerts that should fire later",
                endpoint.subject
            ));
        }
    }
}
