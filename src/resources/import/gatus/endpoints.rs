//! Converts Gatus's endpoints to checks, and its external endpoints to push checks.

use super::{
    alerting::{ConvertedProviders, attach_alerts},
    conditions::apply_conditions,
};
use crate::{
    model::{Check, CheckKind, HttpSpec, Invalid, Period, ProbeSpec, StartTls, invalid, is_label_char},
    resources::import::{conversion::Conversion, source::SourceSettings},
};

// The defaults of Gatus.
const DEFAULT_INTERVAL: Period = Period::seconds(60);
const DEFAULT_TIMEOUT: Period = Period::seconds(10);

/// Makes a check of each endpoint, named `GROUP/NAME` if it has a group.
pub fn convert_all(config: &mut SourceSettings, providers: &ConvertedProviders, conversion: &mut Conversion) {
    for (list, is_external) in [("endpoints", false), ("external-endpoints", true)] {
        for endpoint in config.take_list(list) {
            let mut endpoint = SourceSettings::new("", endpoint);
            let group = endpoint.take_text("group");
            let name = endpoint.take_text("name");
            let name = if group.is_empty() { name } else { format!("{group}/{name}") };
            endpoint.subject = format!("endpoint {name:.200}");

            let mut converted = if is_external {
                convert_external(name, &mut endpoint)
            } else {
                convert_probed(name, &mut endpoint, &mut conversion.dropped)
            };
            if let Ok(check) = &mut converted {
                check.disabled = !endpoint.take_bool("enabled", true);
                if !group.is_empty() {
                    check.labels.insert("group".into(), group.replace(|character| !is_label_char(character), "-"));
                }
                attach_alerts(check, &mut endpoint, providers, conversion);
            }
            if let Some(check) = conversion.finish(endpoint, converted) {
                conversion.items.checks.push(check.into());
            }
        }
    }
}

fn convert_external(name: String, endpoint: &mut SourceSettings) -> Result<Check, Invalid> {
    let mut check = Check::new(String::new(), name, CheckKind::Push, String::new());
    check.interval = endpoint.take_period("heartbeat.interval", Period::default())?;
    if check.interval.0.is_zero() {
        return Err(invalid!("it has no heartbeat.interval, which a push check needs"));
    }
    check.set_push_token(endpoint.take_text("token").into());
    // Gatus takes any token, and the job must keep working with its own.
    if let ProbeSpec::Push(push) = &mut *check.spec
        && !push.has_strong_token()
    {
        push.options.allow_weak_token = true;
    }
    Ok(check)
}

fn convert_probed(name: String, endpoint: &mut SourceSettings, dropped: &mut Vec<String>) -> Result<Check, Invalid> {
    let url = endpoint.take_text("url");
    let query_name = endpoint.take_text("dns.query-name");
    let (scheme, address) = url.split_once("://").unwrap_or(("", &url));
    let (kind, target) = match scheme {
        _ if !query_name.is_empty() => (CheckKind::Dns, query_name.as_str()),
        "http" | "https" => (CheckKind::Http, url.as_str()),
        "tls" | "starttls" => (CheckKind::Tls, address),
        "grpc" | "grpcs" => (CheckKind::Grpc, address),
        "tcp" => (CheckKind::Tcp, address),
        "icmp" => (CheckKind::Icmp, address),
        _ => return Err(invalid!("qu has no probe for {scheme:.12}://")),
    };

    let mut check = Check::new(String::new(), name, kind, target.into());
    check.interval = endpoint.take_period("interval", DEFAULT_INTERVAL)?;
    check.timeout = endpoint.take_period("client.timeout", DEFAULT_TIMEOUT)?;
    // Gatus writes a resolver as `tcp://HOST:PORT`.
    if let Some(resolver) = endpoint.take_text("client.dns-resolver").rsplit("://").next()
        && !resolver.is_empty()
    {
        check.resolvers.push(resolver.into());
    }
    let is_insecure = endpoint.take_bool("client.insecure", false);
    match &mut *check.spec {
        ProbeSpec::Dns(dns) => {
            dns.record = Some(endpoint.take_text("dns.query-type").parse()?);
            dns.resolver = url.clone();
        }
        ProbeSpec::Http(http) => {
            convert_http(http, endpoint);
            if is_insecure {
                http.tls.verify = Some(false);
            }
        }
        ProbeSpec::Tls(spec) => {
            spec.tls.warn_days = 1;
            spec.tls.verify = Some(!is_insecure);
            spec.starttls = if scheme == "starttls" { StartTls::Smtp } else { StartTls::None };
        }
        ProbeSpec::Grpc(grpc) => {
            grpc.uses_tls = scheme == "grpcs";
            if is_insecure {
                grpc.tls.verify = Some(false);
            }
        }
        _ => {}
    }
    apply_conditions(check, endpoint, dropped)
}

fn convert_http(http: &mut HttpSpec, endpoint: &mut SourceSettings) {
    let options = &mut *http.options;
    options.method = endpoint.take_text("method").to_uppercase();
    options.body = endpoint.take_text("body").into();
    http.request.headers =
        endpoint.take_entries("headers").into_iter().map(|(name, value)| (name, value.into())).collect();
    options.proxy = endpoint.take_text("client.proxy-url").into();
    if endpoint.take_bool("client.ignore-redirect", false) {
        options.max_redirects = 0;
    }
}
