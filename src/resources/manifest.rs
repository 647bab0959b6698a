//! One YAML document of a manifest file, and helpers for reading its untyped values.

use serde_json::Value;

use super::{API_VERSION, DEFAULT_NAMESPACE, annotations::NAME as NAME_ANNOTATION, spec::is_resource_name};
use crate::model::{
    Invalid,
    input_limits::InputBudget,
    invalid,
    text::did_you_mean,
    yaml::{self, Binary},
};

/// The kinds that `qu apply` reads.
const KINDS: [&str; 5] = ["UptimeCheck", "UptimeAlert", "UptimeSilence", "UptimeStatusPage", "Secret"];

/// A parsed document, which may be of any kind or of none.
#[derive(Clone)]
pub struct Manifest {
    /// Where it starts, as `FILE:LINE`.
    pub origin: String,
    pub object: Value,
}

/// A [`Manifest`] as JSON text, which takes a fraction of the memory.
pub struct PackedManifest {
    origin: String,
    json: Json,
    /// As [`Manifest::is_unrelated`].
    pub is_unrelated: bool,
}

/// A document as JSON text.
struct Json(Box<str>);

impl Json {
    fn parse(&self) -> Value {
        serde_json::from_str(&self.0).expect("it is our own JSON, of limited depth")
    }
}

impl From<Value> for Json {
    fn from(value: Value) -> Self {
        Self(value.to_string().into())
    }
}

impl PackedManifest {
    /// Like [`Manifest::parse_all`].
    pub fn parse_all(file: &str, bytes: &[u8], budget: &mut InputBudget) -> Result<Vec<Self>, Invalid> {
        let documents = yaml::parse_documents_as(bytes, budget, Binary::Decoded);
        let mut packed = Vec::new();
        for (line, json) in documents.map_err(|error| invalid!("{file}: {error}"))? {
            for manifest in Manifest::of_document(format!("{file}:{line}"), Json::parse(&json))? {
                let is_unrelated = manifest.is_unrelated();
                packed.push(Self { origin: manifest.origin, json: manifest.object.into(), is_unrelated });
            }
        }
        Ok(packed)
    }

    pub fn unpack(&self) -> Manifest {
        Manifest { origin: self.origin.clone(), object: self.json.parse() }
    }
}

impl Manifest {
    /// Parses every document of a file. A list, as `kubectl get -o yaml` prints it, is replaced by its items.
    pub fn parse_all(file: &str, bytes: &[u8], budget: &mut InputBudget) -> Result<Vec<Self>, Invalid> {
        Self::parse_all_as(file, bytes, budget, Binary::Decoded)
    }

    pub fn parse_all_as(
        file: &str,
        bytes: &[u8],
        budget: &mut InputBudget,
        binary: Binary,
    ) -> Result<Vec<Self>, Invalid> {
        let documents = yaml::parse_documents(bytes, budget, binary).map_err(|error| invalid!("{file}: {error}"))?;
        let mut manifests = Vec::new();
        for (line, document) in documents {
            manifests.extend(Self::of_document(format!("{file}:{line}"), document)?);
        }
        Ok(manifests)
    }

    /// The document itself, or the items of a list.
    fn of_document(origin: String, mut document: Value) -> Result<impl Iterator<Item = Self>, Invalid> {
        let objects = match document.get_mut("items").and_then(Value::as_array_mut) {
            Some(items) if items.iter().all(Value::is_object) => std::mem::take(items),
            Some(_) => return Err(invalid!("{origin}: each entry of `items` must be a manifest")),
            None => vec![document],
        };
        Ok(objects.into_iter().map(move |object| Self { origin: origin.clone(), object }))
    }

    /// The scalar at a JSON pointer as text, or an empty string if there is none.
    pub fn text(&self, pointer: &str) -> String {
        self.object.pointer(pointer).and_then(as_text).unwrap_or_default()
    }

    pub fn kind(&self) -> &str {
        self.object["kind"].as_str().unwrap_or_default()
    }

    /// Whether it is of a kind that qu does not read, such as a Deployment in the same file.
    pub fn is_unrelated(&self) -> bool {
        !KINDS.contains(&self.kind())
    }

    pub fn name(&self) -> String {
        self.text("/metadata/name")
    }

    pub fn namespace(&self) -> String {
        let namespace = self.text("/metadata/namespace");
        if namespace.is_empty() { DEFAULT_NAMESPACE.into() } else { namespace }
    }

    /// `NAMESPACE/NAME`, which is how other manifests refer to it.
    pub(super) fn full_name(&self) -> String {
        format!("{}/{}", self.namespace(), self.name())
    }

    /// The name of the item that it describes.
    pub(super) fn item_name(&self) -> String {
        let annotation = as_text(&self.object["metadata"]["annotations"][NAME_ANNOTATION]);
        annotation.unwrap_or_else(|| without_default_namespace(&self.full_name()).to_owned())
    }

    /// Validates `kind`, `apiVersion` and the name.
    pub(super) fn validate_header(&self) -> Result<(), Invalid> {
        let api_version = self.text("/apiVersion");
        if self.kind().is_empty() {
            return Err(invalid!("`kind` is missing, so this is not a manifest"));
        }
        if self.is_unrelated() {
            if api_version.starts_with("quptime.io") {
                return Err(invalid!("unknown kind{}", did_you_mean(self.kind(), KINDS)));
            }
            return Ok(());
        }
        if self.kind().starts_with("Uptime") && api_version != API_VERSION {
            return Err(invalid!("apiVersion must be {API_VERSION}"));
        }
        if !self.full_name().splitn(2, '/').all(is_resource_name) {
            return Err(invalid!(
                "metadata needs a name of lower-case letters, digits, - and .; \
                 put any other name in the annotation {NAME_ANNOTATION}"
            ));
        }
        Ok(())
    }

    /// Fails if it matters to qu, and `first` is the origin of an earlier manifest with the same kind and name.
    pub(super) fn require_differs_from(&self, first: Option<&str>) -> Result<(), Invalid> {
        match first {
            Some(first) if !self.is_unrelated() => Err(invalid!("it is also defined at {first}; rename one of them")),
            _ => Ok(()),
        }
    }

    /// Prefixes an error with the manifest's position, kind and name.
    pub fn locate(&self, error: Invalid) -> Invalid {
        let subject = format!("{} {}", self.kind(), self.name());
        match subject.trim() {
            "" => invalid!("{}: {error}", self.origin),
            subject => invalid!("{}: {}: {error}", self.origin, subject.escape_debug()),
        }
    }
}

/// Turns `default/NAME` into `NAME`, and leaves any other full name as it is.
pub(super) fn without_default_namespace(full_name: &str) -> &str {
    match full_name.split_once('/') {
        Some((DEFAULT_NAMESPACE, name)) => name,
        _ => full_name,
    }
}

/// A string, a boolean or an integer as text. A float gives `None`, since parsing has turned `1.10` into `1.1`.
pub(super) fn as_text(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        _ if value.is_boolean() || value.is_i64() || value.is_u64() => Some(value.to_string()),
        _ => None,
    }
}

/// Fails if `value` holds more than `max_values` values at any depth. Call it before copying a value.
pub(super) fn limit_size(what: &str, value: &Value, max_values: usize) -> Result<(), Invalid> {
    if count_values(value) > max_values {
        return Err(invalid!("{what} has more than {max_values} values"));
    }
    Ok(())
}

pub(super) fn count_values(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(count_values).sum::<usize>(),
        Value::Object(entries) => 1 + entries.values().map(count_values).sum::<usize>(),
        _ => 1,
    }
}
