//! Imports the Prometheus Operator's `Probe` resources, with the blackbox_exporter modules that they use.

use std::{borrow::Cow, collections::HashSet};

use serde_json::{Value, json};

use super::{
    conversion::{Conversion, limit_checks},
    source::SourceSettings,
};
use crate::{
    model::{
        Check, CheckKind, HttpSpec, HttpVersion, Invalid, IpFamily, Period, ProbeSpec, TlsOptions, UrlNames, invalid,
        redact, yaml,
    },
    resources::manifest::{Manifest, limit_size},
};

/// The size limit of a ConfigMap in Kubernetes.
const MAX_EMBEDDED_BYTES: usize = 1 << 20;
const MAX_PROBE_VALUES: usize = 200_000;
const MAX_MODULE_VALUES: usize = 1000;
/// The limit on the settings of all checks together, since each target gets a copy of its module and labels.
const MAX_COPIED_BYTES: usize = 128 << 20;

// The defaults of Prometheus and of blackbox_exporter.
const DEFAULT_MODULE: &str = "http_2xx";
const DEFAULT_INTERVAL: Period = Period::seconds(30);
const DEFAULT_SCRAPE_TIMEOUT: Period = Period::seconds(10);
const DEFAULT_MODULE_TIMEOUT: Period = Period::seconds(120);

/// Makes a check for each static target of each `Probe`.
///
/// The modules may be in a `blackbox.yml`, in a ConfigMap, or under `config` in the values of the exporter's chart.
pub fn from_blackbox(documents: &[Manifest]) -> Result<Conversion, Invalid> {
    let Some(modules) = documents.iter().find_map(find_modules) else {
        return Err(invalid!("no file has `modules`; pass blackbox.yml too"));
    };
    let probes: Vec<_> = documents.iter().filter(|document| document.kind() == "Probe").collect();
    if probes.is_empty() {
        return Err(invalid!("no file has a Probe resource; pass the Probes that list the targets"));
    }
    let mut importer = Importer::default();
    for probe in probes {
        importer.add_probe(probe, &modules)?;
    }
    Ok(importer.conversion)
}

fn find_modules(document: &Manifest) -> Option<Cow<'_, Value>> {
    let object = &document.object;
    if let Some(modules) = object.get("modules").or(object.pointer("/config/modules")) {
        return Some(Cow::Borrowed(modules));
    }
    let files = object["data"].as_object()?.values().filter_map(Value::as_str);
    files.filter(|text| text.len() <= MAX_EMBEDDED_BYTES).find_map(|text| {
        let mut config = yaml::parse::<Value>(text.as_bytes()).ok()?;
        Some(Cow::Owned(config.get_mut("modules")?.take()))
    })
}

/// The settings of a `Probe` that all its targets share.
struct Probe<'a> {
    name: String,
    module_name: String,
    module: &'a Value,
    labels: Vec<(String, String)>,
    /// A bad duration skips the targets of this `Probe`, and does not fail the import.
    interval: Result<Period, Invalid>,
    scrape_timeout: Result<Period, Invalid>,
}

/// The state of an import across all `Probe`s.
#[derive(Default)]
struct Importer {
    conversion: Conversion,
    check_names: UrlNames,
    /// The notes on modules so far. Each target of a module would repeat the same ones.
    module_notes: HashSet<String>,
    target_count: usize,
    copied_bytes: usize,
}

impl Importer {
    fn add_probe(&mut self, manifest: &Manifest, modules: &Value) -> Result<(), Invalid> {
        let name = manifest.name();
        let subject = format!("Probe {name}");
        limit_size(&subject, &manifest.object["spec"], MAX_PROBE_VALUES)?;
        let mut spec = SourceSettings::new(subject, manifest.object["spec"].clone());

        let module_name = spec.take_nonempty("module").unwrap_or_else(|| DEFAULT_MODULE.into());
        let module = &modules[&module_name];
        limit_size(&format!("module {module_name}"), module, MAX_MODULE_VALUES)?;

        let targets = spec.take_texts("targets.staticConfig.static");
        let mut labels = spec.take_entries("targets.staticConfig.labels");
        labels.push(("group".into(), spec.take_nonempty("jobName").unwrap_or_else(|| name.clone())));
        let interval = spec.take_period("interval", DEFAULT_INTERVAL);
        let scrape_timeout = spec.take_period("scrapeTimeout", DEFAULT_SCRAPE_TIMEOUT);
        // The exporter's address, which qu has no use for.
        spec.take("prober");

        let probe = Probe { name, module_name, module, labels, interval, scrape_timeout };
        self.count_targets(&probe, targets.len())?;
        for target in targets {
            self.add_target(&probe, target);
        }
        self.conversion.note_remaining(spec);
        Ok(())
    }

    /// Counts a `Probe`'s targets against the limits, before anything is copied for them.
    fn count_targets(&mut self, probe: &Probe<'_>, count: usize) -> Result<(), Invalid> {
        self.target_count += count;
        limit_checks(self.target_count)?;
        let bytes_per_target = json!([probe.name, probe.module_name, probe.module, probe.labels]).to_string().len();
        self.copied_bytes += count * bytes_per_target;
        if self.copied_bytes > MAX_COPIED_BYTES {
            return Err(invalid!("the checks would hold more than {} MiB of settings", MAX_COPIED_BYTES >> 20));
        }
        Ok(())
    }

    fn add_target(&mut self, probe: &Probe<'_>, target: String) {
        let name = format!("{}/{}", probe.name, redact(&target).rsplit("://").next().unwrap_or_default());
        let name = self.check_names.unique(name, &target);
        let mut module = SourceSettings::new(format!("module {}", probe.module_name), probe.module.clone());
        let converted =
            convert_target(probe, name.clone(), target, &mut module).map_err(|error| invalid!("for {name}, {error}"));

        let earlier_notes = self.conversion.dropped.len();
        if let Some(check) = self.conversion.finish(module, converted) {
            self.conversion.items.checks.push(check.into());
        }
        let mut notes = self.conversion.dropped.split_off(earlier_notes);
        notes.retain(|note| self.module_notes.insert(note.clone()));
        self.conversion.dropped.extend(notes);
    }
}

fn convert_target(
    probe: &Probe<'_>,
    name: String,
    target: String,
    module: &mut SourceSettings,
) -> Result<Check, Invalid> {
    let mut check = convert_module(name, target, module)?;
    check.interval = probe.interval.clone()?;
    check.timeout = module.take_period("timeout", DEFAULT_MODULE_TIMEOUT)?.min(probe.scrape_timeout.clone()?);
    check.labels.extend(probe.labels.clone());
    Ok(check)
}

fn convert_module(name: String, target: String, module: &mut SourceSettings) -> Result<Check, Invalid> {
    let prober = module.take_nonempty("prober").ok_or_else(|| invalid!("there is no such module"))?;
    let path = |key: &str| format!("{prober}.{key}");
    let uses_tls = module.take_bool(&path("tls"), false);
    let kind = if prober == "tcp" && uses_tls { CheckKind::Tls } else { prober.parse()? };
    let mut check = Check::new(String::new(), name, kind, target.clone());

    // A preference that may fall back amounts to trying every address, which qu does by default.
    let preferred_family = module.take_text(&path("preferred_ip_protocol"));
    if !module.take_bool(&path("ip_protocol_fallback"), true) {
        check.options.ip_family = if preferred_family == "ip4" { IpFamily::V4 } else { IpFamily::V6 };
    }
    match &mut *check.spec {
        ProbeSpec::Http(http) => {
            if !target.contains("://") {
                check.target.insert_str(0, "http://");
            }
            convert_tls(&mut http.tls, &prober, module);
            convert_http(http, module)?;
        }
        ProbeSpec::Tls(spec) => {
            if uses_tls {
                convert_tls(&mut spec.tls, &prober, module);
            }
            spec.tls.warn_days = 1;
        }
        ProbeSpec::Grpc(grpc) => {
            if uses_tls {
                convert_tls(&mut grpc.tls, &prober, module);
            }
            grpc.uses_tls = uses_tls;
            grpc.service = module.take_text("grpc.service");
        }
        ProbeSpec::Dns(dns) => {
            // The target of a DNS module is the server to ask.
            dns.resolver = target;
            check.target = module.take_text("dns.query_name");
            dns.record = Some(module.take_text("dns.query_type").parse()?);
        }
        _ => {}
    }
    Ok(check)
}

fn convert_tls(tls: &mut TlsOptions, prober: &str, module: &mut SourceSettings) {
    tls.verify = Some(!module.take_bool(&format!("{prober}.tls_config.insecure_skip_verify"), false));
    tls.server_name = module.take_text(&format!("{prober}.tls_config.server_name"));
}

fn convert_http(http: &mut HttpSpec, module: &mut SourceSettings) -> Result<(), Invalid> {
    let statuses = module.take_texts("http.valid_status_codes").join(",");
    let statuses = if statuses.is_empty() { "2xx" } else { &statuses };
    http.expect_status = statuses.parse()?;

    let options = &mut *http.options;
    let request = &mut *http.request;
    options.method = module.take_text("http.method").to_uppercase();
    options.body = module.take_text("http.body").into();
    request.headers =
        module.take_entries("http.headers").into_iter().map(|(name, value)| (name, value.into())).collect();
    request.username = module.take_text("http.basic_auth.username");
    request.password = module.take_text("http.basic_auth.password").into();
    request.bearer_token = module.take_text("http.bearer_token").into();
    options.proxy = module.take_text("http.proxy_url").into();

    let follow_redirects = module.take_bool("http.follow_redirects", true);
    let no_follow_redirects = module.take_bool("http.no_follow_redirects", false);
    if !follow_redirects || no_follow_redirects {
        options.max_redirects = 0;
    }
    let versions = module.take_texts("http.valid_http_versions");
    if !versions.is_empty() && versions.iter().all(|version| version.starts_with("HTTP/2")) {
        options.version = HttpVersion::Http2;
    }

    // A check has one pattern that must match, and one literal that must not. Anything more stays, to be reported.
    if single_pattern(module, "fail_if_body_not_matches_regexp").is_some() {
        options.body_regex = module.take_texts("http.fail_if_body_not_matches_regexp").concat();
    }
    if single_pattern(module, "fail_if_body_matches_regexp").is_some_and(|pattern| regex::escape(pattern) == pattern) {
        options.body_lacks = module.take_texts("http.fail_if_body_matches_regexp").concat();
    }
    Ok(())
}

/// The pattern in a list of an HTTP module, if it has exactly one. This does not take the setting.
fn single_pattern<'a>(module: &'a SourceSettings, key: &str) -> Option<&'a str> {
    match module.remaining["http"][key].as_array()?.as_slice() {
        [pattern] => pattern.as_str(),
        _ => None,
    }
}
