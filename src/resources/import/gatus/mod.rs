//! Gatus's `config.yaml`.

use std::{collections::BTreeMap, time::Duration};

use serde_json::Value;

use super::conversion::{Conversion, SourceSettings, limit_checks};
use crate::{
    model::{
        Alert, AlertKind, Check, CheckKind, Invalid, Period, Silence, invalid, is_label_char, options::FieldSet, redact,
    },
    resources::read::limit_size,
};

/// Parts of these are copied many times over.
const MAX_SECTION_VALUES: usize = 10_000;

/// A provider, our type, and for each of its keys ours.
type Provider = (&'static str, AlertKind, &'static [(&'static str, &'static str)]);

#[rustfmt::skip]
const PROVIDERS: [Provider; 7] = [
    ("slack", AlertKind::Slack, &[("webhook-url", "slack_webhook")]),
    ("discord", AlertKind::Discord, &[("webhook-url", "discord_webhook")]),
    ("teams-workflows", AlertKind::Teams, &[("webhook-url", "teams_webhook")]),
    ("pagerduty", AlertKind::PagerDuty, &[("integration-key", "pagerduty_routing_key")]),
    ("telegram", AlertKind::Telegram, &[("token", "telegram_token"), ("id", "telegram_chat"), ("api-url", "telegram_url")]),
    ("ntfy", AlertKind::Ntfy, &[("topic", "ntfy_topic"), ("url", "ntfy_url"), ("token", "ntfy_token")]),
    ("email", AlertKind::Smtp, &[("host", "smtp_host"), ("from", "smtp_from"), ("username", "smtp_user"), ("password", "smtp_password")]),
];

pub fn from_gatus(mut config: Value, variable: impl Fn(&str) -> Option<String>) -> Result<Conversion, Invalid> {
    if !config["endpoints"].is_array() {
        return Err(invalid!("it has no list of endpoints, so it is no configuration of Gatus"));
    }
    let lists = ["endpoints", "external-endpoints"].map(|list| config[list].as_array().map_or(&[][..], Vec::as_slice));
    limit_checks(lists[0].len() + lists[1].len())?;
    lists.into_iter().flatten().try_for_each(|endpoint| limit_size("an endpoint", endpoint, MAX_SECTION_VALUES))?;
    limit_size("alerting", &config["alerting"], MAX_SECTION_VALUES)?;
    let mut conversion = Conversion::default();
    expand(&mut config, &variable, &mut conversion.dropped);
    let (mut config, mut usual_alerts) =
        (SourceSettings { subject: "the configuration".into(), rest: config }, BTreeMap::new());
    for provider @ (name, ..) in PROVIDERS {
        let mut settings =
            SourceSettings { subject: format!("alerting.{name}"), rest: config.take(&format!("alerting.{name}")) };
        if !settings.rest.is_null() {
            let (usual, made) = (settings.take("default-alert"), alert(provider, &mut settings));
            let alert = conversion.finish(settings, made);
            usual_alerts.extend(alert.as_ref().map(|_| (name, usual)));
            conversion.items.alerts.extend(alert.map(Into::into));
        }
    }
    for (list, is_external) in [("endpoints", false), ("external-endpoints", true)] {
        for rest in config.take_list(list) {
            let mut settings = SourceSettings { subject: String::new(), rest };
            let (group, name) = (settings.take_text("group"), settings.take_text("name"));
            let name = if group.is_empty() { name } else { format!("{group}/{name}") };
            settings.subject = format!("endpoint {name:.200}");
            let made = if is_external {
                job(name, &mut settings)
            } else {
                endpoint(name, &mut settings, &mut conversion.dropped)
            };
            let made = made.map(|mut check| {
                check.disabled = !settings.take_bool("enabled", true);
                let group = group.replace(|it| !is_label_char(it), "-");
                check.labels.extend(Some(("group".into(), group)).filter(|(_, group)| !group.is_empty()));
                attach_alerts(&mut check, &mut settings, &usual_alerts, &mut conversion);
                check
            });
            let check = conversion.finish(settings, made);
            conversion.items.checks.extend(check.map(Into::into));
        }
    }
    let mut settings = SourceSettings { subject: "maintenance".into(), rest: config.take("maintenance") };
    if settings.rest.is_object() && settings.take_bool("enabled", true) {
        let made = maintenance(&mut settings);
        let silence = conversion.finish(settings, made);
        conversion.items.silences.extend(silence.map(Into::into));
    }
    conversion.note_rest(config);
    Ok(conversion)
}

/// Gatus puts variables of the environment in for `${NAME}` and `$NAME`.
fn expand(value: &mut Value, variable: &impl Fn(&str) -> Option<String>, dropped: &mut Vec<String>) {
    static NAME: std::sync::LazyLock<regex::Regex> =
        std::sync::LazyLock::new(|| regex::Regex::new(r"\$\$|\$\{(\w+)\}|\$([A-Z_][A-Z0-9_]*)").expect("it is valid"));
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| expand(item, variable, dropped)),
        Value::Object(entries) => entries.values_mut().for_each(|entry| expand(entry, variable, dropped)),
        Value::String(text) => {
            let replace = |found: &regex::Captures<'_>| match found.get(1).or(found.get(2)).map(|name| name.as_str()) {
                None => "$".into(),
                Some(name) => variable(name).unwrap_or_else(|| {
                    dropped.push(format!("the variable {name}, which is not set"));
                    String::new()
                }),
            };
            *text = NAME.replace_all(text, replace).into_owned();
        }
        _ => {}
    }
}

fn alert((name, kind, keys): Provider, settings: &mut SourceSettings) -> Result<Alert, Invalid> {
    let mut alert = Alert::new(String::new(), name.into(), kind);
    for (theirs, ours) in keys {
        alert.read(ours, Value::from(settings.take_text(theirs))).map_err(|_| invalid!("{theirs} must be text"))?;
    }
    match kind {
        // The thresholds are the whole wait.
        AlertKind::PagerDuty => {
            (alert.delay, alert.recovery_delay) = (Some(Period::default()), Some(Period::default()))
        }
        AlertKind::Smtp => {
            alert.smtp_port = settings.take_text("port").parse().unwrap_or(alert.smtp_port);
            alert.smtp_to = settings.take_text("to").split(',').map(|to| to.trim().into()).collect();
            if alert.smtp_user.is_empty() && !alert.smtp_password.is_empty() {
                alert.smtp_user = alert.smtp_from.clone();
            }
        }
        _ => {}
    }
    Ok(alert)
}

fn job(name: String, settings: &mut SourceSettings) -> Result<Check, Invalid> {
    let mut check = Check::new(String::new(), name, CheckKind::Push, String::new());
    check.interval = Some(settings.take_period("heartbeat.interval", 0)?)
        .filter(|it| !it.0.is_zero())
        .ok_or_else(|| invalid!("it has no heartbeat"))?;
    check.options.push_token = settings.take_text("token").into();
    Ok(check)
}

fn endpoint(name: String, settings: &mut SourceSettings, dropped: &mut Vec<String>) -> Result<Check, Invalid> {
    let (url, asked) = (settings.take_text("url"), settings.take_text("dns.query-name"));
    let (scheme, rest) = url.split_once("://").unwrap_or(("", &url));
    let (kind, target) = match scheme {
        _ if !asked.is_empty() => (CheckKind::Dns, asked.as_str()),
        "http" | "https" => (CheckKind::Http, url.as_str()),
        "tls" | "starttls" => (CheckKind::Tls, rest),
        "grpc" | "grpcs" => (CheckKind::Grpc, rest),
        "tcp" | "icmp" => (scheme.parse()?, rest),
        _ => return Err(invalid!("qu has no probe for {scheme:.12}://")),
    };
    let mut check = Check::new(String::new(), name, kind, target.into());
    (check.interval, check.timeout) =
        (settings.take_period("interval", 60)?, settings.take_period("client.timeout", 10)?);
    let resolver = settings.take_text("client.dns-resolver");
    check.resolvers.extend(resolver.rsplit("://").next().filter(|it| !it.is_empty()).map(String::from));
    match kind {
        CheckKind::Dns => {
            (check.dns_record, check.dns_resolver) = (Some(settings.take_text("dns.query-type").parse()?), url.clone())
        }
        CheckKind::Http => {
            let options = &mut *check.options;
            (options.method, options.body) =
                (settings.take_text("method").to_uppercase(), settings.take_text("body").into());
            options.headers =
                settings.take_entries("headers").into_iter().map(|(name, value)| (name, value.into())).collect();
            options.proxy = settings.take_text("client.proxy-url").into();
            if settings.take_bool("client.ignore-redirect", false) {
                options.max_redirects = 0;
            }
            // Without a condition on it, any status will do.
            check.expect_status = "200-599".parse()?;
        }
        CheckKind::Tls => {
            (check.tls_warn_days, check.options.tls_verify) = (1, Some(true));
            check.options.starttls = if scheme == "starttls" { "smtp" } else { "none" }.parse()?;
        }
        CheckKind::Grpc => check.options.grpc_tls = scheme == "grpcs",
        _ => {}
    }
    if settings.take_bool("client.insecure", false)
        && matches!(kind, CheckKind::Http | CheckKind::Tls | CheckKind::Grpc)
    {
        check.options.tls_verify = Some(false);
    }
    let mut statuses = (200..600).collect::<Vec<u16>>();
    for text in settings.take_texts("conditions") {
        let mut trial = (check.clone(), statuses.clone());
        match condition(&mut trial.0, &mut trial.1, &text) {
            Some(()) => (check, statuses) = trial,
            None => dropped.push(format!("{}: the condition {}", settings.subject, redact(&text))),
        }
    }
    if kind == CheckKind::Http {
        let spell = |run: &[u16]| {
            if let [only] = run { only.to_string() } else { format!("{}-{}", run[0], run[run.len() - 1]) }
        };
        check.expect_status = statuses.chunk_by(|a, b| a + 1 == *b).map(spell).collect::<Vec<_>>().join(",").parse()?;
    }
    Ok(check)
}

fn condition(check: &mut Check, statuses: &mut Vec<u16>, text: &str) -> Option<()> {
    let operators = ["==", "!=", "<=", ">=", "<", ">"];
    let (operator, (subject, value)) =
        operators.iter().find_map(|it| Some((*it, text.split_once(&format!(" {it} "))?)))?;
    let (subject, value, is_http) = (subject.trim(), value.trim(), check.kind == CheckKind::Http);
    let inside = |function: &str, text: &str| {
        Some(text.strip_prefix(function)?.strip_prefix('(')?.strip_suffix(')')?.to_owned())
    };
    let pattern = inside("pat", value).map(|glob| format!("(?s)^{}$", regex::escape(&glob).replace(r"\*", ".*")));
    let choices: Vec<String> =
        inside("any", value).map_or(vec![value.into()], |all| all.split(',').map(|it| it.trim().into()).collect());
    let path = |subject: &str| subject.strip_prefix("[BODY]").filter(|_| is_http).map(|path| format!("${path}"));
    let fill = |place: &mut String, value: String| place.is_empty().then(|| *place = value);
    match (subject, operator) {
        ("[CONNECTED]", "==") => (value == "true").then_some(()),
        ("[DNS_RCODE]", "==") => (value == "NOERROR").then_some(()),
        ("[STATUS]", _) if is_http => {
            let numbers = choices.iter().map(|it| it.parse().ok()).collect::<Option<Vec<u16>>>()?;
            statuses.retain(|status| match operator {
                "==" | "!=" => numbers.contains(status) == (operator == "=="),
                _ => {
                    operator.ends_with('=') && *status == numbers[0]
                        || status.cmp(&numbers[0])
                            == if operator.starts_with('<') {
                                std::cmp::Ordering::Less
                            } else {
                                std::cmp::Ordering::Greater
                            }
                }
            });
            Some(())
        }
        // Gatus pages for this, so it is a timeout and not merely degraded.
        ("[RESPONSE_TIME]", "<" | "<=") => {
            value.parse().ok().map(|millis| check.timeout = check.timeout.min(Period(Duration::from_millis(millis))))
        }
        ("[CERTIFICATE_EXPIRATION]", ">" | ">=") if is_http || check.kind == CheckKind::Tls => {
            let days = value.strip_suffix('d').and_then(|days| days.parse().ok());
            let days = days.or_else(|| value.parse::<Period>().ok()?.0.as_secs().div_ceil(86_400).try_into().ok());
            days.map(|days| check.tls_warn_days = days)
        }
        ("[BODY]", "==") if check.kind == CheckKind::Dns && pattern.is_none() && choices.len() == 1 => {
            fill(&mut check.dns_expect, value.into())
        }
        ("[BODY]", "==" | "!=") if is_http => match (
            inside("pat", value)
                .as_deref()
                .and_then(|it| it.strip_prefix('*')?.strip_suffix('*'))
                .filter(|it| !it.contains('*')),
            operator,
        ) {
            (Some(part), "==") => fill(&mut check.body_match, part.into()),
            (Some(part), _) => fill(&mut check.options.body_lacks, part.into()),
            (None, "==") => {
                fill(&mut check.options.body_regex, pattern.unwrap_or_else(|| format!(r"{}\s*$", one_of(&choices))))
            }
            _ => None,
        },
        _ => {
            let assertion = match (inside("has", subject), inside("len", subject), pattern) {
                (Some(part), ..) if operator == "==" => {
                    format!("{} {}", path(&part)?, if value == "true" { "exists" } else { "absent" })
                }
                (_, Some(part), None) if value.parse::<u64>().is_ok() => {
                    format!("len({}) {operator} {value}", path(&part)?)
                }
                (.., Some(pattern)) if operator == "==" => format!("{} matches {pattern}", path(subject)?),
                (.., None) if choices.len() > 1 && operator == "==" => {
                    format!("{} matches {}$", path(subject)?, one_of(&choices))
                }
                (.., None) if !value.contains(['[', '(']) => format!("{} {operator} {value}", path(subject)?),
                _ => return None,
            };
            check.options.expect_json.push(assertion);
            crate::model::Expectations::of(check).ok().map(drop)
        }
    }
}

fn one_of(choices: &[String]) -> String {
    format!("^(?:{})", choices.iter().map(|it| regex::escape(it)).collect::<Vec<_>>().join("|"))
}

/// Gatus counts failures one interval apart, and so then do we. Of several thresholds, the soonest holds.
fn attach_alerts(
    check: &mut Check,
    endpoint: &mut SourceSettings,
    usual: &BTreeMap<&str, Value>,
    conversion: &mut Conversion,
) {
    let mut thresholds = Vec::new();
    for mut rest in endpoint.take_list("alerts").into_iter().filter(Value::is_object) {
        let provider = rest["type"].take().as_str().unwrap_or_default().to_owned();
        let subject = format!("{}, its {provider} alert", endpoint.subject);
        let Some(usual) = usual.get(provider.as_str()) else {
            conversion.dropped.push(subject);
            continue;
        };
        for (key, value) in
            usual.as_object().into_iter().flatten().filter(|(key, _)| rest[key].is_null()).collect::<Vec<_>>()
        {
            rest[key] = value.clone();
        }
        let mut settings = SourceSettings { subject, rest };
        if settings.take_bool("enabled", true) {
            thresholds.push((
                settings.take_text("failure-threshold").parse().unwrap_or(3),
                settings.take_text("success-threshold").parse().unwrap_or(2),
            ));
            check.annotations.extend(
                Some(("description".into(), settings.take_text("description"))).filter(|(_, it)| !it.is_empty()),
            );
            check.alert_ids.push(provider);
            // The end of an outage is always told.
            settings.take("send-on-resolved");
            conversion.note_rest(settings);
        }
    }
    if let Some(soonest) = thresholds.iter().min().filter(|_| check.kind != CheckKind::Push) {
        (check.options.failure_threshold, check.options.success_threshold) = *soonest;
        check.options.retry_interval = Some(check.interval);
        if thresholds.iter().any(|other| other != soonest) {
            conversion
                .dropped
                .push(format!("{}: all but its lowest thresholds; give the later alerts a delay", endpoint.subject));
        }
    }
}

fn maintenance(settings: &mut SourceSettings) -> Result<Silence, Invalid> {
    let (from, length) = (settings.take_text("start"), settings.take_period("duration", 0)?.0);
    let start =
        format!("{from:0>5}").parse::<jiff::civil::Time>().ok().filter(|_| (1..=86_400).contains(&length.as_secs()));
    let to = start
        .ok_or_else(|| invalid!("it needs a start, and a duration of a day at most"))?
        .wrapping_add(length)
        .strftime("%H:%M")
        .to_string();
    let (days, time_zone) = (settings.take_texts("every"), settings.take_text("timezone"));
    Ok(Silence { name: "maintenance".into(), all: true, from, to, days, time_zone, ..Silence::default() })
}
