//! Finds what the operator or `qu apply` would refuse in manifests, without a cluster and without their Secrets.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use kube::core::Selector;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    SECRET_LABEL,
    manifest::Manifest,
    read::{Reader, coerce_fields},
    spec::{SecretField, checks_of_components, references, secret_fields, spec_fields},
};
use crate::model::{Alert, Check, Field, Invalid, Page, Record, Shape, Silence, find_cycles, invalid};

/// The values that are tried in turn for a Secret that is not in the files, until its option accepts one.
const PLACEHOLDERS: [&str; 4] = [
    "https://example.com/0123456789abcdef",
    "0123456789abcdef0123456789abcdef",
    "123456:0123456789abcdef",
    "whsec_MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY=",
];

/// The problems in some manifests. Each names its file, line and resource.
#[derive(Debug, Default)]
pub struct Problems {
    pub errors: Vec<Invalid>,
    /// What may be a mistake, and what could not be checked.
    pub warnings: Vec<Invalid>,
}

/// Checks qu's resources and the Secrets among `manifests`. It reports the first error of each.
///
/// `discovered` has the checks that annotations ask for, as `NAMESPACE/NAME`.
pub fn lint(manifests: &[Manifest], discovered: &BTreeSet<String>, now: Timestamp) -> Problems {
    let mut problems = Problems::default();
    let mut valid: BTreeMap<(&str, String), &Manifest> = BTreeMap::new();
    for manifest in manifests {
        let first = valid.get(&(manifest.kind(), manifest.full_name()));
        match manifest.validate_header().and_then(|()| manifest.require_differs_from(first.map(|first| &*first.origin)))
        {
            Ok(()) => drop(valid.insert((manifest.kind(), manifest.full_name()), manifest)),
            Err(error) => problems.errors.push(manifest.locate(error)),
        }
    }
    let mut reader = match Reader::new(valid.values().copied(), now) {
        Ok(reader) => reader,
        Err(error) => return Problems { errors: vec![error], warnings: Vec::new() },
    };
    let checks = valid.values().filter(|manifest| manifest.kind() == "UptimeCheck");
    let dependencies: BTreeMap<String, Vec<String>> =
        checks.map(|check| (check.full_name(), references_in(check, "dependsOn"))).collect();
    let on_cycles = find_cycles(dependencies.keys(), |name| dependencies.get(name).into_iter().flatten());

    let is_valid = |manifest: &&Manifest| {
        valid.get(&(manifest.kind(), manifest.full_name())).is_some_and(|own| std::ptr::eq(*own, *manifest))
    };
    for manifest in manifests.iter().filter(is_valid) {
        let mut warnings = Vec::new();
        let result = match manifest.kind() {
            "UptimeCheck" if on_cycles.contains_key(&manifest.full_name()) => {
                Err(invalid!("dependsOn leads back to this check; remove one dependency from the cycle"))
            }
            "UptimeCheck" => lint_check(&mut reader, manifest, &mut warnings),
            "UptimeAlert" => lint_alert(&mut reader, manifest, &mut warnings),
            "UptimeSilence" => lint_silence(&mut reader, manifest, &mut warnings),
            "UptimeStatusPage" => {
                read_with_placeholders::<Page>(&mut reader, manifest, &mut warnings, |it| it.page(manifest).map(drop))
            }
            _ => Ok(()),
        };
        warnings.extend(unknown_references(manifest, &valid, discovered));
        warnings.extend(unlabelled_secrets(manifest, &valid));
        problems.errors.extend(result.err().map(|error| manifest.locate(error)));
        problems.warnings.extend(warnings.into_iter().map(|warning| manifest.locate(warning)));
    }
    problems
}

fn lint_check(reader: &mut Reader, manifest: &Manifest, warnings: &mut Vec<Invalid>) -> Result<(), Invalid> {
    let mut manifest = manifest.clone();
    // The operator gives the check of a CronJob its token.
    if let Some(Value::Object(push)) = manifest.object.pointer_mut("/spec/push")
        && push.contains_key("cronJob")
    {
        push.entry("tokenSecretRef").or_insert(json!({ "name": "generated.invalid", "key": "token" }));
    }
    read_with_placeholders::<Check>(reader, &manifest, warnings, |reader| reader.check(&manifest).map(drop))?;
    require_own_namespace(&manifest, "dependsOn")
}

fn lint_alert(reader: &mut Reader, manifest: &Manifest, warnings: &mut Vec<Invalid>) -> Result<(), Invalid> {
    let mut manifest = manifest.clone();
    // Only Kubernetes can evaluate a selector for namespaces, so the reader takes none but the empty one.
    if let Some(selector) = manifest.object.pointer_mut("/spec/namespaceSelector") {
        let parsed = LabelSelector::deserialize(std::mem::replace(selector, json!({})));
        Selector::try_from(parsed.map_err(|error| invalid!("namespaceSelector: {error}"))?)
            .map_err(|error| invalid!("namespaceSelector: {error}"))?;
    }
    read_with_placeholders::<Alert>(reader, &manifest, warnings, |reader| reader.alert(&manifest).map(drop))
}

fn lint_silence(reader: &mut Reader, manifest: &Manifest, warnings: &mut Vec<Invalid>) -> Result<(), Invalid> {
    read_with_placeholders::<Silence>(reader, manifest, warnings, |reader| reader.silence(manifest).map(drop))?;
    require_own_namespace(manifest, "checkRefs")
}

/// Runs `read` with a placeholder for each value of a Secret that is not in the files.
fn read_with_placeholders<T: Record>(
    reader: &mut Reader,
    manifest: &Manifest,
    warnings: &mut Vec<Invalid>,
    read: impl Fn(&Reader) -> Result<(), Invalid>,
) -> Result<(), Invalid> {
    let spec = &manifest.object["spec"];
    let mut missing = secret_fields::<T>(spec)?;
    missing.retain(|field| !reader.has("Secret", &format!("{}/{}", manifest.namespace(), field.secret.name)));
    let mut tried = vec![0; missing.len()];
    loop {
        let assume = |(field, tried): (&SecretField<'_>, &usize)| {
            ((field.secret.name.clone(), field.secret.key.clone()), PLACEHOLDERS[*tried])
        };
        reader.assumed_secrets = missing.iter().zip(&tried).map(assume).collect();
        let Err(error) = read(reader) else { break };
        let Some(index) = missing.iter().position(|field| error.fields().contains(&field.path)) else {
            return Err(error);
        };
        tried[index] += 1;
        if tried[index] < PLACEHOLDERS.len() {
            continue;
        }
        // An error about several fields, such as that they exclude each other, holds whatever the value is.
        if error.fields().len() > 1 {
            return Err(error);
        }
        warnings.push(invalid!(
            "it was only partly checked, since Secret {} is in none of the files",
            missing[index].secret.name
        ));
        break;
    }
    let mut coerced = spec.clone();
    coerce_fields(&mut coerced, T::fields());
    if let Some(path) = first_difference(spec, &coerced) {
        warnings.push(invalid!(
            "Kubernetes refuses the type of spec{path}; text needs quotes, and true and false must have none"
        ));
    }
    warnings.extend(spec_fields(T::fields()).filter_map(|field| wrong_case(field, spec)));
    Ok(())
}

/// A warning if the value of a choice is one that `qu apply` takes in any case, and Kubernetes does not.
fn wrong_case(field: &Field, spec: &Value) -> Option<Invalid> {
    let words = match field.shape {
        Shape::Choice(words) => words.to_vec(),
        Shape::Kind(kinds) => kinds.iter().map(|kind| kind.word).collect(),
        _ => return None,
    };
    let written = spec.pointer(&format!("/{}", field.path.replace('.', "/")))?.as_str()?;
    let word = words.into_iter().find(|word| word.eq_ignore_ascii_case(written))?;
    let is_accepted = written == word || (field.allows_uppercase && written == word.to_uppercase());
    (!is_accepted).then(|| invalid!("Kubernetes refuses {written} in spec.{}; write {word}", field.path))
}

/// The path of the first value that differs between two trees of the same shape.
fn first_difference(first: &Value, second: &Value) -> Option<String> {
    match first {
        Value::Object(fields) => {
            fields.iter().find_map(|(name, value)| Some(format!(".{name}{}", first_difference(value, &second[name])?)))
        }
        Value::Array(items) => items
            .iter()
            .enumerate()
            .find_map(|(index, value)| Some(format!("[{index}]{}", first_difference(value, &second[index])?))),
        _ => (first != second).then(String::new),
    }
}

/// Fails if a list of references to checks leads out of the namespace.
fn require_own_namespace(manifest: &Manifest, field: &str) -> Result<(), Invalid> {
    let own_prefix = format!("{}/", manifest.namespace());
    if !references_in(manifest, field).iter().all(|name| name.starts_with(&own_prefix)) {
        return Err(invalid!("{field} can name only checks of this namespace"));
    }
    Ok(())
}

/// A warning for each reference within the namespace to something that is in none of the files.
fn unknown_references(
    manifest: &Manifest,
    all: &BTreeMap<(&str, String), &Manifest>,
    discovered: &BTreeSet<String>,
) -> Vec<Invalid> {
    let own_prefix = format!("{}/", manifest.namespace());
    let is_check = |name: &String| discovered.contains(name) || all.contains_key(&("UptimeCheck", name.clone()));
    // Alerts are often kept apart from checks, so a missing one means something only if others are there.
    let first_alert = all.range(("UptimeAlert", own_prefix.clone())..).next();
    let has_alerts =
        first_alert.is_some_and(|((kind, name), _)| *kind == "UptimeAlert" && name.starts_with(&own_prefix));
    let may_be_alert = |name: &String| !has_alerts || all.contains_key(&("UptimeAlert", name.clone()));

    let mut warnings = Vec::new();
    for field in ["dependsOn", "checkRefs", "alertRefs"] {
        let mut names = references_in(manifest, field);
        if field == "checkRefs" {
            names.extend(checks_of_components(&manifest.object["spec"], &manifest.namespace()));
        }
        for name in names {
            let is_known = if field == "alertRefs" { may_be_alert(&name) } else { is_check(&name) };
            if !is_known && let Some(short_name) = name.strip_prefix(&own_prefix) {
                warnings.push(invalid!("{field} names {short_name}, which is in none of the files"));
            }
        }
    }
    warnings
}

fn references_in(manifest: &Manifest, field: &str) -> Vec<String> {
    references(&manifest.object["spec"][field], &manifest.namespace()).unwrap_or_default()
}

/// A warning for each Secret in the files that the manifest refers to, and that the operator would not read.
fn unlabelled_secrets(manifest: &Manifest, all: &BTreeMap<(&str, String), &Manifest>) -> Vec<Invalid> {
    let spec = &manifest.object["spec"];
    let fields = match manifest.kind() {
        "UptimeCheck" => secret_fields::<Check>(spec),
        "UptimeAlert" => secret_fields::<Alert>(spec),
        _ => return Vec::new(),
    };
    let names: BTreeSet<String> = fields.into_iter().flatten().map(|field| field.secret.name).collect();
    let is_unlabelled = |name: &String| {
        let secret = all.get(&("Secret", format!("{}/{name}", manifest.namespace())));
        secret.is_some_and(|secret| secret.object["metadata"]["labels"][SECRET_LABEL] != "true")
    };
    names
        .into_iter()
        .filter(is_unlabelled)
        .map(|name| invalid!("on Kubernetes, Secret {name} needs the label {SECRET_LABEL}: \"true\""))
        .collect()
}
