//! Converts a module of blackbox_exporter, for one target, to a check.

use std::sync::LazyLock;

use regex::{Captures, Regex};
use serde_json::{Value, json};

use super::{dialogue, dns, http};
use crate::{
    model::{Check, CheckKind, Host, Invalid, IpFamily, ProbeSpec, TlsOptions, invalid},
    resources::import::{checks::new_check, source::SourceSettings},
};

/// The parts of a regular expression that Go and Rust read differently, and the escapes that could be taken for them.
static GO_SYNTAX: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"(?s)\\Q(.*?)(?:\\E|$)|\\([<>])|\\[pPx]\{[^}]*\}|\\.|\{[0-9]+(?:,[0-9]*)?\}|(\{)")
        .expect("the pattern is valid")
});

/// Go has quoted spans, reads `\<` as `<` and a brace that starts no repetition as itself, and has only ASCII in `\w`.
pub fn from_go_regex(pattern: &str) -> String {
    let convert = |captures: &Captures<'_>| match captures.iter().skip(1).flatten().next() {
        Some(literal) => regex::escape(literal.as_str()),
        None => match &captures[0] {
            r"\w" => "[[:word:]]",
            r"\W" => "[[:^word:]]",
            r"\d" => "[0-9]",
            r"\D" => "[^0-9]",
            other => other,
        }
        .to_owned(),
    };
    GO_SYNTAX.replace_all(pattern, convert).into_owned()
}

/// The common modules in the blackbox.yml that the exporter comes with.
pub fn stock(name: &str) -> Option<Value> {
    Some(match name {
        "http_2xx" => json!({ "prober": "http", "http": { "preferred_ip_protocol": "ip4" } }),
        "http_post_2xx" => json!({ "prober": "http", "http": { "method": "POST" } }),
        "tcp_connect" => json!({ "prober": "tcp" }),
        "icmp" => json!({ "prober": "icmp" }),
        _ => return None,
    })
}

/// `hostname` is the parameter of that name, or empty. The module's timeout stays in `module`.
pub fn convert(name: &str, target: &str, hostname: &str, module: &mut SourceSettings) -> Result<Check, Invalid> {
    let prober = module.take_nonempty("prober").ok_or_else(|| invalid!("there is no such module"))?;
    let mut settings = SourceSettings::new("", module.take(&prober));
    // The exporter reads only the section of the module's prober.
    module.discard(&["http", "tcp", "dns", "icmp", "grpc", "unix", "websocket"]);
    let mut check = match prober.as_str() {
        "http" => http::convert(name, target, hostname, &mut settings)?,
        "tcp" => dialogue::convert_tcp(name, target, hostname, &mut settings)?,
        "websocket" => dialogue::convert_websocket(name, target, &mut settings)?,
        "dns" => dns::convert(name, target, &mut settings)?,
        "grpc" => convert_grpc(name, target, &mut settings),
        "icmp" => convert_icmp(name, target, &mut settings),
        other => return Err(invalid!("qu has no {other:.20} probe")),
    };
    convert_ip_family(&mut check, &mut settings);

    module.remaining[&prober] = settings.remaining;
    module.notes.append(&mut settings.notes);
    module.problems.extend(settings.problems.iter().map(|problem| format!("{prober}.{problem}")));
    Ok(check)
}

fn convert_ip_family(check: &mut Check, settings: &mut SourceSettings) {
    let preferred = settings.take_text("preferred_ip_protocol");
    let has_fallback = settings.take_bool("ip_protocol_fallback", true);
    if check.kind() == CheckKind::Dns || (has_fallback && matches!(check.contacted_host(), Some(Host::Ip(_)))) {
        return;
    }
    if preferred.is_empty() && has_fallback {
        return settings.note("the exporter tries one address, IPv6 if there is one, and qu tries every address");
    }
    check.options.ip_family = if ["", "ip6"].contains(&preferred.as_str()) { IpFamily::V6 } else { IpFamily::V4 };
    check.options.ip_fallback = has_fallback;
}

fn convert_icmp(name: &str, target: &str, settings: &mut SourceSettings) -> Check {
    let mut check = new_check(name, CheckKind::Icmp, target);
    if let ProbeSpec::Icmp(icmp) = &mut *check.spec {
        icmp.ttl = settings.take_number("ttl").unwrap_or_default();
    }
    check
}

fn convert_grpc(name: &str, target: &str, settings: &mut SourceSettings) -> Check {
    let mut check = new_check(name, CheckKind::Grpc, target.rsplit("://").next().unwrap_or(target));
    if let ProbeSpec::Grpc(grpc) = &mut *check.spec {
        grpc.uses_tls = settings.take_bool("tls", false);
        grpc.service = settings.take_text("service");
        let tls = take_tls(settings, "tls_config");
        if grpc.uses_tls {
            *grpc.tls = tls;
        }
        let mut metadata = SourceSettings::new("", settings.take("metadata"));
        for name in Vec::from_iter(metadata.remaining.as_object().into_iter().flatten().map(|(name, _)| name.clone())) {
            grpc.request.headers.insert(name.clone(), metadata.take_texts(&name).join(", ").into());
        }
    }
    check
}

/// Takes the `tls_config` at `path`.
pub fn take_tls(settings: &mut SourceSettings, path: &str) -> TlsOptions {
    let key = |key: &str| format!("{path}.{key}");
    if ["TLS10", "TLS11", "TLS12"].iter().any(|version| settings.peek(&key("min_version")) == version) {
        settings.take(&key("min_version"));
    }
    let verifies = !settings.take_bool(&key("insecure_skip_verify"), false);
    let ca = settings.take_text(&key("ca"));
    TlsOptions {
        verify: Some(verifies),
        server_name: settings.take_text(&key("server_name")),
        ca: if verifies { ca } else { String::new() },
        cert: settings.take_text(&key("cert")),
        key: settings.take_text(&key("key")).into(),
        ..TlsOptions::default()
    }
}
