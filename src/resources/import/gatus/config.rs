//! Finds the parts of a Gatus configuration, and merges them as Gatus merges the files of a directory.

use serde_json::{Value, json};

use super::LISTS;
use crate::{
    model::{Invalid, invalid, yaml::Binary},
    resources::import::{
        documents::{self, InputFile, find, items},
        report::Report,
    },
};

/// The keys of which a file that matters has at least one.
const KEYS: [&str; 6] = ["endpoints", "external-endpoints", "suites", "alerting", "maintenance", "connectivity"];
/// The annotations from which gatus-sidecar makes endpoints start with this.
const SIDECAR_ANNOTATION: &str = "gatus.home-operations.com/";
const SIDECAR_FLAGS: [&str; 4] = ["--auto-ingress", "--auto-service", "--auto-httproute", "--auto-ingressroute"];

pub fn merged(files: &[InputFile], report: &mut Report) -> Result<Value, Invalid> {
    let mut config = json!({});
    for document in documents::parse(files, &KEYS, Binary::Decoded, report)? {
        if !find(&document.object, &makes_sidecar_endpoints).is_empty() {
            let advice = "gatus-sidecar makes endpoints from this; import the file that it writes instead, or annotate \
                          the objects for qu's discovery";
            report.problem(&document.origin, advice);
        }
        for part in find(&document.object, &is_configuration) {
            merge(&mut config, part.clone(), "").map_err(|error| invalid!("{}: {error}", document.origin))?;
        }
    }
    if LISTS.iter().all(|list| items(&config[list]).is_empty()) {
        let cause = report.problems().first().map(|problem| format!("; {problem}")).unwrap_or_default();
        return Err(invalid!("the input has no `endpoints` list, so it is not a Gatus configuration{cause}"));
    }
    Ok(config)
}

/// Other programs use the same keys, so what is under them counts too.
fn is_configuration(value: &Value) -> bool {
    let is_entry = |entry: &Value| ["conditions", "token", "endpoints"].iter().any(|key| entry.get(key).is_some());
    let is_endpoint = |entry: &Value| entry.get("name").is_some() && entry.get("url").is_some();
    let has_providers = |providers: &serde_json::Map<_, _>| providers.values().all(Value::is_object);
    LISTS.iter().flat_map(|list| items(&value[list])).any(is_entry)
        || items(&value["endpoints"]).iter().any(is_endpoint)
        || value["alerting"].as_object().is_some_and(|providers| !providers.is_empty() && has_providers(providers))
        || !value["maintenance"]["start"].is_null()
        || !value["connectivity"]["checker"].is_null()
}

/// Whether `value` has an annotation of gatus-sidecar, or is the flag or the chart value that has it take every object.
fn makes_sidecar_endpoints(value: &Value) -> bool {
    let is_off = |value: &Value| value == "false" || value == false;
    let mut annotations = value.as_object().into_iter().flatten();
    let mut kinds = value["sidecar"]["kinds"].as_object().into_iter().flatten();
    annotations.any(|(key, value)| key.starts_with(SIDECAR_ANNOTATION) && !is_off(value))
        || kinds.any(|(_, kind)| kind["auto"] == true)
        || SIDECAR_FLAGS.iter().any(|flag| value == flag)
}

/// Merges maps, and appends lists. Any other value may be given only once.
fn merge(target: &mut Value, source: Value, path: &str) -> Result<(), Invalid> {
    match (target, source) {
        (_, Value::Null) => {}
        (Value::Object(target), Value::Object(source)) => {
            for (key, value) in source {
                let path = if path.is_empty() { key.clone() } else { format!("{path}.{key}") };
                merge(target.entry(key).or_insert(Value::Null), value, &path)?;
            }
        }
        (Value::Array(target), Value::Array(source)) => target.extend(source),
        (target @ Value::Null, source) => *target = source,
        (target, source) if *target != source && KEYS.iter().any(|key| path.split('.').next() == Some(key)) => {
            return Err(invalid!("{path:.200} has another value in an earlier file; import one Gatus at a time"));
        }
        _ => {}
    }
    Ok(())
}
