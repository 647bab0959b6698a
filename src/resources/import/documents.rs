//! Finds a program's configuration in the files that people keep it in.
//!
//! It may be a whole document, or lie at any depth of Helm values, a HelmRelease or an Argo CD Application, or be the
//! text of a key in a ConfigMap, a Secret or a Compose file.

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::Value;

use super::report::Report;
use crate::{
    model::{
        Invalid,
        input_limits::InputBudget,
        invalid,
        yaml::{self, Binary},
    },
    resources::manifest::{Manifest, count_values},
};

/// The size limit of a ConfigMap in Kubernetes.
const MAX_EMBEDDED_BYTES: usize = 1 << 20;
/// How deeply files may be embedded in each other, as a configuration in Helm values in a ConfigMap is.
const MAX_EMBEDDING: usize = 3;
/// Converting a value costs far more than parsing it, so aliases may not make a small file stand for a huge one.
const MAX_VALUES_PER_BYTE: usize = 5;
const SPARE_VALUES: usize = 10_000;

/// A file that the user has given.
pub struct InputFile {
    pub path: String,
    pub bytes: Vec<u8>,
    /// It was not named, but found in a directory, and so may be anything.
    pub is_from_directory: bool,
}

/// The documents of `files`, followed by the documents in each of their texts that has one of `keys` in it.
///
/// The origin of an embedded document ends in the key that holds it, as if that were a file in a directory.
pub fn parse(
    files: &[InputFile],
    keys: &[&str],
    binary: Binary,
    report: &mut Report,
) -> Result<Vec<Manifest>, Invalid> {
    let mut budget = InputBudget::default();
    let mut documents = Vec::new();
    for file in files {
        let may_matter = || keys.iter().any(|key| has_key(&String::from_utf8_lossy(&file.bytes), key));
        match parse_file(&file.path, &file.bytes, &mut budget, binary) {
            Ok(parsed) => documents.extend(parsed),
            Err(error) if !file.is_from_directory => return Err(error),
            Err(error) if may_matter() => report.problem("a file cannot be read", &error.to_string()),
            Err(_) => report.note(&file.path, "left out, because it is not valid YAML"),
        }
    }
    for document in &documents {
        if document.object["sops"]["mac"].is_string() && keys.iter().any(|key| document.object.get(key).is_some()) {
            return Err(invalid!("{} is encrypted; decrypt it with `sops -d` first", document.origin));
        }
    }
    let mut searched = 0;
    for _ in 0..MAX_EMBEDDING {
        let mut embedded = Vec::new();
        for document in &documents[searched..] {
            let mut texts = decoded_secrets(document);
            collect_texts("", &document.object, &mut texts);
            texts.retain(|(_, text)| text.len() <= MAX_EMBEDDED_BYTES && keys.iter().any(|key| has_key(text, key)));
            for (key, text) in texts {
                match parse_file(&format!("{}/{key}", document.origin), text.as_bytes(), &mut budget, binary) {
                    Ok(parsed) => embedded.extend(parsed),
                    Err(error) => report.problem("an embedded file cannot be read", &error.to_string()),
                }
            }
        }
        searched = documents.len();
        documents.extend(embedded);
    }
    Ok(documents)
}

fn parse_file(path: &str, bytes: &[u8], budget: &mut InputBudget, binary: Binary) -> Result<Vec<Manifest>, Invalid> {
    let text = yaml::decode(bytes).map_err(|error| invalid!("{path}: {error}"))?;
    let documents = Manifest::parse_all_as(path, yaml::quote_inexact_values(&text).as_bytes(), budget, binary)?;
    let values: usize = documents.iter().map(|document| count_values(&document.object)).sum();
    if values > MAX_VALUES_PER_BYTE * text.len() + SPARE_VALUES {
        return Err(invalid!(
            "{path}: its aliases repeat more than {MAX_VALUES_PER_BYTE} values for each of its bytes"
        ));
    }
    Ok(documents)
}

/// The outermost values in `value` that `is_wanted` accepts.
pub fn find<'a>(value: &'a Value, is_wanted: &impl Fn(&Value) -> bool) -> Vec<&'a Value> {
    match value {
        _ if is_wanted(value) => vec![value],
        Value::Array(items) => items.iter().flat_map(|item| find(item, is_wanted)).collect(),
        Value::Object(entries) => entries.values().flat_map(|entry| find(entry, is_wanted)).collect(),
        _ => Vec::new(),
    }
}

/// The items of a list, or none if it is anything else.
pub fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

/// Whether `text` has the key as YAML or JSON would write it.
fn has_key(text: &str, key: &str) -> bool {
    let starts_line =
        |line: &str| line.trim_start_matches([' ', '-']).strip_prefix(key).is_some_and(|rest| rest.starts_with(':'));
    text.lines().any(starts_line) || (text.trim_start().starts_with(['{', '[']) && text.contains(&format!("\"{key}\"")))
}

fn collect_texts<'a>(key: &'a str, value: &'a Value, texts: &mut Vec<(&'a str, String)>) {
    match value {
        // kubectl keeps a copy of the whole object there.
        _ if key == "kubectl.kubernetes.io/last-applied-configuration" => {}
        Value::String(text) if text.contains(':') => texts.push((key, text.clone())),
        Value::Array(items) => items.iter().for_each(|item| collect_texts(key, item, texts)),
        Value::Object(entries) => entries.iter().for_each(|(key, entry)| collect_texts(key, entry, texts)),
        _ => {}
    }
}

fn decoded_secrets(document: &Manifest) -> Vec<(&str, String)> {
    let entries = document.object["data"].as_object().filter(|_| document.kind() == "Secret");
    let decode = |value: &Value| String::from_utf8(BASE64_STANDARD.decode(value.as_str()?).ok()?).ok();
    entries.into_iter().flatten().filter_map(|(key, value)| Some((key.as_str(), decode(value)?))).collect()
}
