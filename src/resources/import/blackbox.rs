//! The modules of blackbox_exporter, and the Prometheus Operator's `Probe` resources that use them.

use std::{borrow::Cow, collections::HashSet};

use serde_json::{Value, json};

use super::conversion::{Conversion, SourceSettings, limit_checks};
use crate::{
    model::{Check, CheckKind, Invalid, UrlNames, invalid, redact, yaml},
    resources::{Manifest, read::limit_size},
};

/// Kubernetes allows no larger ConfigMap.
const MAX_EMBEDDED_BYTES: usize = 1 << 20;
const MAX_PROBE_VALUES: usize = 200_000;
const MAX_MODULE_VALUES: usize = 1000;
/// Each target gets a copy of its module and labels.
const MAX_COPIED_BYTES: usize = 128 << 20;

/// The modules may stand alone, in a ConfigMap, or under `config` in the values of their chart.
pub fn from_blackbox(documents: &[Manifest]) -> Result<Conversion, Invalid> {
    let embedded = |it: &Manifest| {
        let texts = it.object["data"].as_object().into_iter().flatten().filter_map(|(_, text)| text.as_str());
        let mut texts = texts.filter(|text| text.len() <= MAX_EMBEDDED_BYTES);
        texts.find_map(|text| Some(yaml::parse::<Value>(text.as_bytes()).ok()?.get_mut("modules")?.take()))
    };
    let modules = documents.iter().find_map(|it| {
        let plain = it.object.get("modules").or(it.object.pointer("/config/modules"));
        plain.map(Cow::Borrowed).or_else(|| embedded(it).map(Cow::Owned))
    });
    let modules = modules.ok_or_else(|| invalid!("no file has `modules`; give blackbox.yml too"))?;
    if documents.iter().all(|it| it.kind() != "Probe") {
        return Err(invalid!("no file has a Probe resource, which is what names the targets"));
    }
    let mut conversion = Conversion::default();
    let mut seen = HashSet::new();
    let mut target_count = 0;
    let mut copied_bytes = 0;
    let mut names = UrlNames::default();
    for probe in documents.iter().filter(|it| it.kind() == "Probe") {
        let name = probe.text("/metadata/name");
        limit_size(&format!("Probe {name}"), &probe.object["spec"], MAX_PROBE_VALUES)?;
        let mut spec = SourceSettings { subject: format!("Probe {name}"), rest: probe.object["spec"].clone() };
        let module = Some(spec.take_text("module")).filter(|it| !it.is_empty()).unwrap_or("http_2xx".into());
        limit_size(&format!("module {module}"), &modules[&module], MAX_MODULE_VALUES)?;
        let (targets, mut labels) =
            (spec.take_texts("targets.staticConfig.static"), spec.take_entries("targets.staticConfig.labels"));
        labels.push((
            "group".into(),
            Some(spec.take_text("jobName")).filter(|it| !it.is_empty()).unwrap_or(name.clone()),
        ));
        let (interval, timeout) = (spec.take_period("interval", 30), spec.take_period("scrapeTimeout", 10));
        spec.take("prober");
        target_count += targets.len();
        limit_checks(target_count)?;
        copied_bytes += targets.len() * json!([name, module, modules[&module], labels]).to_string().len();
        if copied_bytes > MAX_COPIED_BYTES {
            return Err(invalid!("the checks would hold more than {} MiB of settings", MAX_COPIED_BYTES >> 20));
        }
        for target in targets {
            let name = format!("{name}/{}", redact(&target).rsplit("://").next().unwrap_or_default());
            let name = names.unique(name, &target);
            let mut settings = SourceSettings { subject: format!("module {module}"), rest: modules[&module].clone() };
            let made = check(name.clone(), target, &mut settings).and_then(|mut check| {
                (check.interval, check.timeout) =
                    (interval.clone()?, settings.take_period("timeout", 120)?.min(timeout.clone()?));
                check.labels.extend(labels.clone());
                Ok(check)
            });
            let noted = conversion.dropped.len();
            let check = conversion.finish(settings, made.map_err(|why| invalid!("for {name}, {why}")));
            conversion.items.checks.extend(check.map(Into::into));
            // Each target of a module would repeat the same notes.
            let notes = conversion.dropped.split_off(noted);
            conversion.dropped.extend(notes.into_iter().filter(|line| seen.insert(line.clone())));
        }
        conversion.note_rest(spec);
    }
    Ok(conversion)
}

fn check(name: String, target: String, module: &mut SourceSettings) -> Result<Check, Invalid> {
    let prober = Some(module.take_text("prober"))
        .filter(|it| !it.is_empty())
        .ok_or_else(|| invalid!("there is no such module"))?;
    let at = |key: &str| format!("{prober}.{key}");
    let uses_tls = module.take_bool(&at("tls"), false);
    let kind = if prober == "tcp" && uses_tls { CheckKind::Tls } else { prober.parse()? };
    let mut check = Check::new(String::new(), name, kind, target.clone());
    // With its fallback, a preference comes to trying every address.
    let family = module.take_text(&at("preferred_ip_protocol"));
    if !module.take_bool(&at("ip_protocol_fallback"), true) {
        check.options.ip_family = if family == "ip4" { "ipv4" } else { "ipv6" }.parse()?;
    }
    if kind == CheckKind::Http || uses_tls {
        check.options.tls_verify = Some(!module.take_bool(&at("tls_config.insecure_skip_verify"), false));
        check.tls_server_name = module.take_text(&at("tls_config.server_name"));
    }
    match kind {
        CheckKind::Http => http(&mut check, module)?,
        CheckKind::Tls => check.tls_warn_days = 1,
        CheckKind::Grpc => {
            (check.options.grpc_tls, check.options.grpc_service) = (uses_tls, module.take_text("grpc.service"))
        }
        CheckKind::Dns => {
            (check.target, check.dns_resolver) = (module.take_text("dns.query_name"), target);
            check.dns_record = Some(module.take_text("dns.query_type").parse()?);
        }
        _ => {}
    }
    Ok(check)
}

fn http(check: &mut Check, module: &mut SourceSettings) -> Result<(), Invalid> {
    if !check.target.contains("://") {
        check.target.insert_str(0, "http://");
    }
    let statuses = module.take_texts("http.valid_status_codes").join(",");
    check.expect_status = if statuses.is_empty() { "2xx" } else { &statuses }.parse()?;
    let options = &mut *check.options;
    (options.method, options.body) =
        (module.take_text("http.method").to_uppercase(), module.take_text("http.body").into());
    options.headers =
        module.take_entries("http.headers").into_iter().map(|(name, value)| (name, value.into())).collect();
    (options.username, options.password) =
        (module.take_text("http.basic_auth.username"), module.take_text("http.basic_auth.password").into());
    (options.bearer_token, options.proxy) =
        (module.take_text("http.bearer_token").into(), module.take_text("http.proxy_url").into());
    if !module.take_bool("http.follow_redirects", true) | module.take_bool("http.no_follow_redirects", false) {
        options.max_redirects = 0;
    }
    let versions = module.take_texts("http.valid_http_versions");
    if !versions.is_empty() && versions.iter().all(|version| version.starts_with("HTTP/2")) {
        options.http_version = "http2".parse()?;
    }
    let only = |module: &SourceSettings, key: &str| {
        module.rest["http"][key]
            .as_array()
            .filter(|all| all.len() == 1)
            .and_then(|all| Some(all[0].as_str()?.to_owned()))
    };
    if only(module, "fail_if_body_not_matches_regexp").is_some() {
        options.body_regex = module.take_texts("http.fail_if_body_not_matches_regexp").concat();
    }
    if only(module, "fail_if_body_matches_regexp").is_some_and(|pattern| regex::escape(&pattern) == pattern) {
        options.body_lacks = module.take_texts("http.fail_if_body_matches_regexp").concat();
    }
    Ok(())
}
