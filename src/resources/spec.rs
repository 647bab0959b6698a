//! From a resource's spec to a record, field by field. Pure.

use serde::Deserialize;
use serde_json::Value;

use crate::model::{AlertKind, Field, Invalid, Record, Secrecy, Shape, invalid, options::unknown_key, text::or_list};

/// One key of a Secret.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SecretRef {
    pub name: String,
    pub key: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Reference {
    name: String,
    namespace: Option<String>,
}

/// Where a spec says which Secret a field comes from.
pub fn secret_path(field: &Field) -> String {
    match field.shape {
        Shape::Map(_) => format!("{}SecretRefs", field.path.trim_end_matches('s')),
        _ => format!("{}SecretRef", field.path),
    }
}

fn at<'a>(spec: &'a Value, path: &str) -> &'a Value {
    path.split('.').fold(spec, |parent, name| &parent[name])
}

fn in_spec<T: Record>() -> impl Iterator<Item = &'static Field> {
    T::fields().iter().filter(|field| !field.path.is_empty())
}

/// A field, the name of its entry if it is a map, and where that comes from.
type FromSecret<'a> = (&'static Field, Option<&'a str>, SecretRef);

pub fn secret_refs<T: Record>(spec: &Value) -> Result<Vec<FromSecret<'_>>, Invalid> {
    let mut found = Vec::new();
    for field in in_spec::<T>().filter(|field| field.secrecy != Secrecy::Public) {
        let path = secret_path(field);
        let references = match (field.shape, at(spec, &path)) {
            (_, Value::Null) => Vec::new(),
            (Shape::Map(_), Value::Object(entries)) => {
                entries.iter().map(|(name, it)| (Some(name.as_str()), it)).collect()
            }
            (_, only) => vec![(None, only)],
        };
        for (entry, reference) in references {
            let reference =
                SecretRef::deserialize(reference).map_err(|_| invalid!("{path} must have a name and a key"))?;
            found.push((field, entry, reference));
        }
    }
    Ok(found)
}

pub fn channel(spec: &Value) -> Result<AlertKind, Invalid> {
    match AlertKind::WORDS.iter().filter(|channel| spec.get(channel).is_some()).collect::<Vec<_>>()[..] {
        [channel] => channel.parse(),
        _ => Err(invalid!("set exactly one channel: {}", or_list(AlertKind::WORDS))),
    }
}

/// As `NAMESPACE/NAME`.
pub fn references(list: &Value, own_namespace: &str) -> Result<Vec<String>, Invalid> {
    let list = Option::<Vec<Reference>>::deserialize(list).map_err(|why| invalid!("{why}"))?;
    let spell = |Reference { name, namespace }| match namespace.as_deref().unwrap_or(own_namespace) {
        namespace if is_resource_name(namespace) && is_resource_name(&name) => Ok(format!("{namespace}/{name}")),
        _ => Err(invalid!("{name:?} is not the name of a resource")),
    };
    list.into_iter().flatten().map(spell).collect()
}

/// Sets what the spec gives. `others` are the keys that the caller deals with.
pub fn fill<T: Record, E: From<Invalid>>(
    record: &mut T,
    spec: &Value,
    namespace: &str,
    others: &[&str],
    read_secret: impl Fn(&SecretRef) -> Result<String, E>,
) -> Result<(), E> {
    refuse_unknown_keys::<T>(spec, others)?;
    let secret_refs = secret_refs::<T>(spec)?;
    for field in in_spec::<T>() {
        let mut value = at(spec, field.path).clone();
        if matches!(field.shape, Shape::References(_)) {
            value = references(&value, namespace).map_err(|why| invalid!("{}: {why}", field.path))?.into();
        }
        for (_, entry, reference) in secret_refs.iter().filter(|(its, ..)| its.key == field.key) {
            let place = match entry {
                Some(entry) if value.is_null() || value.is_object() => &mut value[entry],
                _ => &mut value,
            };
            if !place.is_null() {
                return Err(invalid!("set only one of {} and {}", field.path, secret_path(field)).into());
            }
            let text = read_secret(reference)?;
            // A Secret that was made from a file nearly always ends in a line break that nobody meant.
            *place =
                if matches!(field.shape, Shape::Document(_)) { &text } else { text.trim_end_matches(['\r', '\n']) }
                    .into();
        }
        if !value.is_null() {
            record.set(field, value).map_err(with_spec_paths::<T>)?;
        }
    }
    Ok(())
}

pub fn with_spec_paths<T: Record>(invalid: Invalid) -> Invalid {
    T::reword(invalid, |field| match field.secrecy {
        Secrecy::Secret => Some(secret_path(field)),
        _ => Some(field.path.to_owned()).filter(|path| !path.is_empty()),
    })
}

/// The definition may be newer than this qu, and an option that is passed over would change what a check means.
fn refuse_unknown_keys<T: Record>(spec: &Value, others: &[&str]) -> Result<(), Invalid> {
    let paths = |field: &Field| {
        let in_place = (field.secrecy != Secrecy::Secret).then(|| field.path.to_owned());
        in_place.into_iter().chain((field.secrecy != Secrecy::Public).then(|| secret_path(field)))
    };
    let known: Vec<String> =
        in_spec::<T>().flat_map(paths).chain(others.iter().map(|other| other.to_string())).collect();
    let group_of = |path| str::split_once(path, '.').map(|(group, _)| group);
    for (key, value) in spec.as_object().ok_or_else(|| invalid!("it has no spec"))? {
        let given = match value {
            _ if let Some((group, member)) = key.split_once('.').filter(|_| known.contains(key)) => {
                return Err(invalid!("write {key} as `{group}: {{{member}: …}}`"));
            }
            _ if known.iter().all(|path| group_of(path) != Some(key)) => vec![key.clone()],
            Value::Object(members) => members.keys().map(|member| format!("{key}.{member}")).collect(),
            _ => return Err(invalid!("{key} must hold keys with their values")),
        };
        if let Some(unknown) = given.iter().find(|path| !known.contains(path)) {
            return Err(unknown_key(
                unknown,
                known.iter().flat_map(|path| [Some(path.as_str()), group_of(path)]).flatten(),
            ));
        }
    }
    Ok(())
}

/// An older definition may let through a reference that would lead out of its namespace.
pub fn is_resource_name(text: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"-.".contains(&byte);
    let is_end = |character: char| character.is_ascii_alphanumeric();
    text.len() <= 253 && text.bytes().all(is_allowed) && text.starts_with(is_end) && text.ends_with(is_end)
}
