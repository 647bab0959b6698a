//! Reads the `spec` of a resource into an item, field by field.

use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Map, Value};

use crate::model::{
    AlertKind, Field, FieldPath, Invalid, Period, Record, Secrecy, Shape, Silence, invalid, options::unknown_key,
    text::or_list,
};

/// The limit that Kubernetes puts on the name of a resource.
pub const MAX_NAME_LENGTH: usize = 253;

/// A reference to one key of a Secret in the resource's own namespace.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SecretRef {
    pub name: String,
    pub key: String,
}

/// A field whose value a spec takes from a Secret.
pub struct SecretField<'a> {
    /// Where the field is in the record, which may be inside a nested record.
    pub path: FieldPath,
    /// The name of the entry, if the field is a map.
    pub entry: Option<&'a str>,
    pub secret: SecretRef,
}

/// A reference to another resource, as in `alertRefs` and `dependsOn`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Reference {
    pub name: String,
    pub namespace: Option<String>,
}

/// Whether `text` is valid as the name of a resource or a namespace.
///
/// The schemas check this too, but an older CRD may admit a reference that would lead out of its namespace.
pub fn is_resource_name(text: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"-.".contains(&byte);
    let is_alphanumeric = |character: char| character.is_ascii_alphanumeric();
    text.len() <= MAX_NAME_LENGTH
        && text.bytes().all(is_allowed)
        && text.starts_with(is_alphanumeric)
        && text.ends_with(is_alphanumeric)
}

/// The fields that a spec can set.
pub(super) fn spec_fields(fields: &'static [Field]) -> impl Iterator<Item = &'static Field> {
    fields.iter().filter(|field| !field.path.is_empty())
}

/// A spec, or the part of it that holds one nested record.
struct Section<'a> {
    fields: &'static [Field],
    value: &'a Value,
    /// The position of the nested record in the whole record. `None` for the spec itself.
    path: Option<FieldPath>,
    /// What precedes the path of a field in messages, such as `http.steps[1].`.
    prefix: String,
}

impl<'a> Section<'a> {
    fn of_spec<T: Record>(spec: &'a Value) -> Self {
        Self { fields: T::fields(), value: spec, path: None, prefix: String::new() }
    }

    fn path_of(&self, field: &Field) -> FieldPath {
        self.path.as_ref().map_or_else(|| field.key.into(), |parent| parent.key(field.key))
    }

    /// The sections of the records that are nested in `field`. There are none for a field of another shape.
    fn nested(&self, field: &Field) -> Result<Vec<Self>, Invalid> {
        if field.shape.members().is_empty() {
            return Ok(Vec::new());
        }
        let name = format!("{}{}", self.prefix, field.path);
        let section = |value, path, prefix| Self { fields: field.shape.members(), value, path: Some(path), prefix };
        match (field.shape, value_at(self.value, field.path)) {
            (Shape::Record(_), record @ Value::Object(_)) => {
                Ok(vec![section(record, self.path_of(field), format!("{name}."))])
            }
            (Shape::Records(..), Value::Array(records)) if records.iter().all(Value::is_object) => {
                let element =
                    |(index, record)| section(record, self.path_of(field).index(index), format!("{name}[{index}]."));
                Ok(records.iter().enumerate().map(element).collect())
            }
            (_, Value::Null) => Ok(Vec::new()),
            (Shape::Record(_), _) => Err(invalid!("{name} must be a map of options")),
            _ => Err(invalid!("{name} must be a list of maps of options")),
        }
    }

    /// Lists the values that this section and those nested in it take from Secrets.
    fn secret_fields(&self) -> Result<Vec<SecretField<'a>>, Invalid> {
        let mut found = Vec::new();
        for field in spec_fields(self.fields) {
            found.extend(self.secrets_of(field)?);
            for section in self.nested(field)? {
                found.extend(section.secret_fields()?);
            }
        }
        Ok(found)
    }

    /// The references to Secrets for one field: one at most, or one for each entry of a map.
    fn secrets_of(&self, field: &'static Field) -> Result<Vec<SecretField<'a>>, Invalid> {
        if field.secrecy == Secrecy::Public {
            return Ok(Vec::new());
        }
        let path = secret_path(field);
        let references = match (field.shape, value_at(self.value, &path)) {
            (_, Value::Null) => Vec::new(),
            (Shape::Map(_), Value::Object(entries)) => {
                entries.iter().map(|(name, reference)| (Some(name.as_str()), reference)).collect()
            }
            (_, reference) => vec![(None, reference)],
        };
        let mut found = Vec::new();
        for (entry, reference) in references {
            let secret = SecretRef::deserialize(reference)
                .map_err(|_| invalid!("{}{path} must have a name and a key", self.prefix))?;
            found.push(SecretField { path: self.path_of(field), entry, secret });
        }
        Ok(found)
    }

    /// The value of one field as `cluster.yaml` would have it, with its Secrets read. `null` if it is not set.
    fn read<E: From<Invalid>>(
        &self,
        field: &'static Field,
        namespace: &str,
        read_secret: &impl Fn(&SecretRef) -> Result<String, E>,
    ) -> Result<Value, E> {
        let prefix = &self.prefix;
        let inline = value_at(self.value, field.path);
        let mut value = match field.shape {
            Shape::References(_) => {
                references(inline, namespace).map_err(|error| invalid!("{prefix}{}: {error}", field.path))?.into()
            }
            Shape::Record(_) | Shape::Records(..) if !inline.is_null() => {
                let mut records = Vec::new();
                for section in self.nested(field)? {
                    records.push(section.read_record(namespace, read_secret)?);
                }
                if inline.is_array() { records.into() } else { records.pop().unwrap_or_default() }
            }
            _ => inline.clone(),
        };
        for from_secret in self.secrets_of(field)? {
            let slot = match from_secret.entry {
                Some(entry) if value.is_null() || value.is_object() => &mut value[entry],
                _ => &mut value,
            };
            if !slot.is_null() {
                return Err(
                    invalid!("set only one of {prefix}{} and {prefix}{}", field.path, secret_path(field)).into()
                );
            }
            *slot = trim_secret(field, &read_secret(&from_secret.secret)?).into();
        }
        Ok(value)
    }

    /// A nested record as `cluster.yaml` would have it.
    fn read_record<E: From<Invalid>>(
        &self,
        namespace: &str,
        read_secret: &impl Fn(&SecretRef) -> Result<String, E>,
    ) -> Result<Value, E> {
        let name = self.prefix.trim_end_matches('.');
        reject_unknown_keys(self.fields, self.value, &[]).map_err(|error| error.context(name))?;
        let mut record = Map::new();
        for field in spec_fields(self.fields) {
            let value = self.read(field, namespace, read_secret)?;
            if !value.is_null() {
                record.insert(field.key.into(), value);
            }
        }
        Ok(record.into())
    }
}

/// The path of the property that takes a field from a Secret, such as `http.passwordSecretRef`.
pub(super) fn secret_path(field: &Field) -> String {
    match field.shape {
        Shape::Map(_) => format!("{}SecretRefs", field.path.trim_end_matches('s')),
        _ => format!("{}SecretRef", field.path.trim_end_matches("Secret")),
    }
}

/// Lists the values that a spec takes from Secrets, at any depth.
pub fn secret_fields<T: Record>(spec: &Value) -> Result<Vec<SecretField<'_>>, Invalid> {
    Section::of_spec::<T>(spec).secret_fields()
}

/// The kind of an alert, which is the one channel that its spec has options for.
pub fn channel(spec: &Value) -> Result<AlertKind, Invalid> {
    let channels: Vec<_> = AlertKind::WORDS.iter().filter(|channel| spec.get(channel).is_some()).collect();
    match channels[..] {
        [channel] => channel.parse(),
        _ => Err(invalid!("set exactly one channel: {}", or_list(AlertKind::WORDS))),
    }
}

/// The key of a silence's spec that gives its end relative to its start. It is not a field, since only the end is
/// stored.
pub const DURATION: &str = "duration";

/// Sets the end of a silence from the `duration` in its spec, which counts from its start or else from `created`.
pub fn apply_duration(silence: &mut Silence, spec: &Value, created: Timestamp) -> Result<(), Invalid> {
    let text = match &spec[DURATION] {
        Value::Null => return Ok(()),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    };
    let Period(duration) = text.parse().map_err(|error| invalid!("{DURATION}: {error}"))?;
    if silence.ends.is_some() {
        return Err(invalid!("set only one of ends and {DURATION}"));
    }
    if duration.is_zero() {
        return Err(invalid!("{DURATION} must be more than 0s"));
    }
    let end = silence.starts.unwrap_or(created).checked_add(duration);
    silence.ends = Some(end.map_err(|_| invalid!("{DURATION} is too long"))?);
    Ok(())
}

/// Reads a list of references to other resources, and returns each as `NAMESPACE/NAME`.
pub fn references(list: &Value, own_namespace: &str) -> Result<Vec<String>, Invalid> {
    let list = Option::<Vec<Reference>>::deserialize(list)
        .map_err(|_| invalid!("write it like [{{name: db}}], with a namespace where needed"))?;
    let mut full_names = Vec::new();
    for Reference { name, namespace } in list.unwrap_or_default() {
        let namespace = namespace.as_deref().unwrap_or(own_namespace);
        if !is_resource_name(namespace) || !is_resource_name(&name) {
            return Err(invalid!("{name:?} is not a valid resource name"));
        }
        full_names.push(format!("{namespace}/{name}"));
    }
    Ok(full_names)
}

/// The checks that the components in the spec of a page name.
pub fn checks_of_components(spec: &Value, namespace: &str) -> Vec<String> {
    let groups = spec["groups"].as_array().into_iter().flatten();
    let components = groups.filter_map(|group| group["components"].as_array()).flatten();
    components.flat_map(|component| references(&component["checkRefs"], namespace).unwrap_or_default()).collect()
}

/// Sets each field of `record` that `spec` has a value for, inline or in a Secret.
///
/// `extra_keys` are keys of the spec that the caller reads itself. Any other key that is not a field is an error.
pub fn fill<T: Record, E: From<Invalid>>(
    record: &mut T,
    spec: &Value,
    namespace: &str,
    extra_keys: &[&str],
    read_secret: impl Fn(&SecretRef) -> Result<String, E>,
) -> Result<(), E> {
    reject_unknown_keys(T::fields(), spec, extra_keys)?;
    let section = Section::of_spec::<T>(spec);
    // A malformed reference is an error in the spec, and comes before any Secret that cannot be read.
    section.secret_fields()?;
    for field in spec_fields(T::fields()) {
        let value = section.read(field, namespace, &read_secret)?;
        if !value.is_null() {
            record.set(field, value).map_err(with_spec_paths::<T>)?;
        }
    }
    Ok(())
}

/// Rewrites an error to name each field by its path in a spec, instead of by its key in `cluster.yaml`.
pub fn with_spec_paths<T: Record>(error: Invalid) -> Invalid {
    T::reword(error, |field| match field.secrecy {
        Secrecy::Secret => Some(secret_path(field)),
        _ if field.path.is_empty() => None,
        _ => Some(field.path.to_owned()),
    })
}

/// The value at a dotted path, or `null` if there is none.
pub(super) fn value_at<'a>(spec: &'a Value, path: &str) -> &'a Value {
    path.split('.').fold(spec, |parent, name| &parent[name])
}

/// Removes the final line break that a Secret made from a file nearly always has. A document keeps it.
fn trim_secret<'a>(field: &Field, text: &'a str) -> &'a str {
    match field.shape {
        Shape::Document(_) => text,
        _ => text.trim_end_matches(['\r', '\n']),
    }
}

/// Fails if the spec has a key that this release does not know.
///
/// The CRD may be newer than this release, and ignoring an option would change what a check means.
fn reject_unknown_keys(fields: &'static [Field], spec: &Value, extra_keys: &[&str]) -> Result<(), Invalid> {
    let spec = spec.as_object().ok_or_else(|| invalid!("spec is missing"))?;
    reject_unknown_members(spec, "", &known_paths(fields, extra_keys))
}

/// Checks the members of a spec or of a group in it, whose paths start with `prefix`.
pub(super) fn reject_unknown_members(
    members: &Map<String, Value>,
    prefix: &str,
    known: &[String],
) -> Result<(), Invalid> {
    for (key, value) in members {
        let path = format!("{prefix}{key}");
        let is_group = known.iter().flat_map(|known| groups_of(known)).any(|group| group == path);
        if !is_group && !known.contains(&path) {
            let suggestions = known.iter().flat_map(|known| groups_of(known).chain([known.as_str()]));
            return Err(unknown_key(&path, suggestions));
        }
        if let Some((group, member)) = key.split_once('.') {
            return Err(invalid!("write {key} as `{group}: {{{member}: …}}`"));
        }
        if is_group {
            let members = value.as_object().ok_or_else(|| invalid!("{path} must be a map of options"))?;
            reject_unknown_members(members, &format!("{path}."), known)?;
        }
    }
    Ok(())
}

fn known_paths(fields: &'static [Field], extra_keys: &[&str]) -> Vec<String> {
    let mut paths = Vec::new();
    for field in spec_fields(fields) {
        if field.secrecy != Secrecy::Secret {
            paths.push(field.path.to_owned());
        }
        if field.secrecy != Secrecy::Public {
            paths.push(secret_path(field));
        }
    }
    paths.extend(extra_keys.iter().map(|key| key.to_string()));
    paths
}

/// The groups that a path is in: `http` and `http.oauth2` for `http.oauth2.scopes`.
fn groups_of(path: &str) -> impl Iterator<Item = &str> {
    path.match_indices('.').map(|(dot, _)| &path[..dot])
}
