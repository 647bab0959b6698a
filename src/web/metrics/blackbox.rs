//! The series of blackbox_exporter, for the dashboards and the rules that were written for it.

use std::collections::BTreeMap;

use super::{Exposition, ListedCheck, Service, labels};
use crate::model::{Check, CheckKind, Health, INSTANCE_ANNOTATION, NAMESPACE_LABEL, ProbeDetails, redact};

/// The values of one check's series.
struct Sample {
    labels: String,
    is_http: bool,
    health: Health,
    /// `None` unless this node probes the check.
    last_probe: Option<ProbeDetails>,
}

pub fn write(out: &mut Exposition, service: &impl Service, checks: &[ListedCheck]) {
    let sample = |listed: &ListedCheck| Sample {
        labels: labels(labels_of(&listed.check).iter().map(|(name, value)| (name.as_str(), value.as_str()))),
        is_http: listed.check.kind() == CheckKind::Http,
        health: listed.health,
        last_probe: service.probe_details(listed.key),
    };
    let samples: Vec<Sample> = checks.iter().filter(|listed| listed.check.is_probed()).map(sample).collect();
    let probed = || samples.iter().filter_map(|sample| Some((sample, sample.last_probe.as_ref()?)));
    let of_http = || probed().filter(|(sample, _)| sample.is_http);

    let decided = samples.iter().filter(|sample| sample.health != Health::Unknown);
    out.unprefixed_family(
        "probe_success",
        "Whether the nodes have voted the check up or degraded. Absent while its state is unknown.",
        decided.map(|sample| (&sample.labels, u8::from(sample.health != Health::Down))),
    );
    out.unprefixed_family(
        "probe_duration_seconds",
        "Duration of the master's last probe.",
        probed().map(|(sample, probe)| (&sample.labels, seconds(probe.total_us))),
    );
    out.unprefixed_family(
        "probe_dns_lookup_time_seconds",
        "Duration of the DNS lookups in the master's last probe.",
        probed().map(|(sample, probe)| (&sample.labels, seconds(probe.dns_us))),
    );
    out.unprefixed_family(
        "probe_http_duration_seconds",
        "Duration of each phase of the master's last probe, summed over redirects.",
        of_http().flat_map(|(sample, probe)| {
            let others = sample.labels.trim_start_matches('{');
            phases(probe).map(|(phase, micros)| (format!("{{phase=\"{phase}\",{others}"), seconds(micros)))
        }),
    );
    out.unprefixed_family(
        "probe_http_status_code",
        "Status of the last response in the master's last probe, or 0 if there was none.",
        of_http().map(|(sample, probe)| (&sample.labels, probe.http_status)),
    );
    out.unprefixed_family(
        "probe_http_ssl",
        "Whether the master's last probe used TLS.",
        of_http().map(|(sample, probe)| (&sample.labels, u8::from(probe.cert_expires.is_some()))),
    );
    out.unprefixed_family(
        "probe_ssl_earliest_cert_expiry",
        "When the certificate chain that the master last saw expires, as Unix time.",
        probed().filter_map(|(sample, probe)| Some((&sample.labels, probe.cert_expires?.as_second()))),
    );
}

/// The check's own labels, which stand for those of a scrape job, and then those that identify it.
fn labels_of(check: &Check) -> BTreeMap<String, String> {
    let mut labels = BTreeMap::new();
    for (name, value) in check.labels.iter().filter(|(name, _)| *name != NAMESPACE_LABEL) {
        let name = name.replace(|character: char| !character.is_ascii_alphanumeric(), "_");
        if name.starts_with(|first: char| first.is_ascii_alphabetic()) && name != "phase" {
            labels.insert(name, value.clone());
        }
    }
    // A tenant cannot make its series pass for those of another namespace.
    labels.extend(check.labels.get(NAMESPACE_LABEL).map(|namespace| ("namespace".into(), namespace.clone())));
    labels.insert("instance".into(), redact(check.annotations.get(INSTANCE_ANNOTATION).unwrap_or(&check.target)));
    labels.insert("check".into(), check.name.clone());
    labels
}

/// The phases of an HTTP probe by the exporter's names, in microseconds.
fn phases(probe: &ProbeDetails) -> [(&'static str, u32); 5] {
    let transfer = probe.latency().saturating_sub(probe.time_to_first_byte());
    [
        ("resolve", probe.dns_us),
        ("connect", probe.connect_us),
        ("tls", probe.tls_us),
        ("processing", probe.first_byte_us),
        ("transfer", transfer.as_micros() as u32),
    ]
}

fn seconds(micros: u32) -> f64 {
    f64::from(micros) / 1e6
}
