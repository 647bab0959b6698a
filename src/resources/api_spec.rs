//! Specs as the HTTP API takes and gives them.
//!
//! They are those of the resources, except that credentials stand inline, since there are no Secrets to read. What the
//! API gives has masks in their place.

use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::{
    API_VERSION, schema,
    spec::{self, Reference, reject_unknown_members, secret_path, spec_fields, value_at},
};
use crate::model::{
    Alert, Check, Field, FieldPath, Invalid, Item, NAMESPACE_LABEL, Page, Secrecy, Shape, Silence, invalid,
    invalid_field, namespace_of, options::masked,
};

/// The key of the option that limits an alert or a silence to its namespace.
const NAMESPACE_ONLY: &str = "namespace_only";

/// A kind of item that the API takes as a spec.
pub trait ApiSpec: Item {
    /// The kind of its resource.
    const KIND: &'static str;

    /// An item of the type that `spec` has, with every option at its default.
    fn blank(id: String, name: String, spec: &Value) -> Result<Self, Invalid>;
}

impl ApiSpec for Check {
    const KIND: &'static str = "UptimeCheck";

    fn blank(id: String, name: String, spec: &Value) -> Result<Self, Invalid> {
        let kind = spec["type"].as_str().unwrap_or_default().parse().map_err(|error: Invalid| error.about("type"))?;
        let namespace = namespace_of(&name).map(String::from);
        let mut check = Self::new(id, name, kind, String::new());
        check.labels.extend(namespace.map(|namespace| (NAMESPACE_LABEL.into(), namespace)));
        Ok(check)
    }
}

impl ApiSpec for Alert {
    const KIND: &'static str = "UptimeAlert";

    fn blank(id: String, name: String, spec: &Value) -> Result<Self, Invalid> {
        Ok(Self { namespace_only: namespace_of(&name).is_some(), ..Self::new(id, name, spec::channel(spec)?) })
    }
}

impl ApiSpec for Silence {
    const KIND: &'static str = "UptimeSilence";

    fn blank(id: String, name: String, _: &Value) -> Result<Self, Invalid> {
        Ok(Self { namespace_only: namespace_of(&name).is_some(), id, name, ..Self::default() })
    }
}

impl ApiSpec for Page {
    const KIND: &'static str = "UptimeStatusPage";

    fn blank(id: String, name: String, _: &Value) -> Result<Self, Invalid> {
        Ok(Self { id, name, ..Self::default() })
    }
}

/// The JSON schema of the specs of `T`.
pub fn spec_schema<T: ApiSpec>() -> Value {
    schema::for_api(T::fields())
}

/// The item that `spec` describes. It is not validated, and its errors name fields by their keys.
pub fn from_spec<T: ApiSpec>(id: String, name: &str, spec: &Value) -> Result<T, Invalid> {
    let values = read_record(T::fields(), spec, namespace_of(name), None)?;
    let mut item = T::blank(id, name.to_owned(), spec)?;
    for field in T::fields() {
        match (values.get(field.key), item.get(field.key)) {
            // The label of the namespace stays.
            (Some(Value::Object(given)), Value::Object(own)) if field.key == "labels" => {
                item.set(field, given.clone().into_iter().chain(own).collect())?;
            }
            (Some(value), _) => item.set(field, value.clone())?,
            (None, _) => {}
        }
    }
    Ok(item)
}

/// The spec of an item whose references are names, with masks in place of its credentials.
pub fn to_spec<T: ApiSpec>(item: &T) -> Value {
    Writer { namespace: namespace_of(item.name()), secret_name: None }.spec(&masked(item))
}

/// The manifest of an item that Kubernetes manages. It refers to a Secret for each credential, whose name it guesses.
pub fn to_manifest<T: ApiSpec>(item: &T) -> Option<Value> {
    let (namespace, name) = item.resource()?;
    let spec = Writer { namespace: Some(namespace), secret_name: Some(name) }.spec(&masked(item));
    let metadata = json!({ "name": name, "namespace": namespace });
    Some(json!({ "apiVersion": API_VERSION, "kind": T::KIND, "metadata": metadata, "spec": spec }))
}

/// Reads a spec, or the part of one at `parent`, into the keys and values of `cluster.yaml`.
fn read_record(
    fields: &'static [Field],
    spec: &Value,
    namespace: Option<&str>,
    parent: Option<&FieldPath>,
) -> Result<Map<String, Value>, Invalid> {
    let members = spec.as_object().ok_or_else(|| match parent {
        Some(parent) => invalid_field!("{field} must be an object", field = parent),
        None => invalid!("the body must be an object: the spec of the resource"),
    })?;
    let path_of = |field: &Field| parent.map_or_else(|| field.key.into(), |parent| parent.key(field.key));
    for field in spec_fields(fields).filter(|field| field.secrecy != Secrecy::Public) {
        if !value_at(spec, &secret_path(field)).is_null() {
            return Err(invalid_field!("the API reads no Secrets; give {field} itself", field = path_of(field)));
        }
    }
    reject_unknown_members(members, "", &Vec::from_iter(spec_fields(fields).map(|field| field.path.to_owned())))?;

    let mut record = Map::new();
    for field in spec_fields(fields) {
        let path = path_of(field);
        let value = match (field.shape, value_at(spec, field.path)) {
            (_, Value::Null) => continue,
            (Shape::References(_), list) => read_references(list, namespace)
                .ok_or_else(|| invalid_field!("{field} must be a list of objects with a name", field = &path))?,
            (Shape::Record(members), nested) => read_record(members, nested, namespace, Some(&path))?.into(),
            (Shape::Records(_, members), Value::Array(records)) => {
                let read = |(index, nested)| read_record(members, nested, namespace, Some(&path.index(index)));
                records.iter().enumerate().map(read).collect::<Result<Vec<_>, _>>()?.into()
            }
            (_, value) => value.clone(),
        };
        record.insert(field.key.into(), value);
    }
    Ok(record)
}

/// A reference without a namespace is in the item's own, and one with an empty namespace is in none.
fn read_references(list: &Value, own_namespace: Option<&str>) -> Option<Value> {
    let full_name = |Reference { name, namespace }| match namespace.as_deref().or(own_namespace) {
        None | Some("") => name,
        Some(namespace) => format!("{namespace}/{name}"),
    };
    Some(Vec::<Reference>::deserialize(list).ok()?.into_iter().map(full_name).collect())
}

/// Writes the spec of one item.
struct Writer<'a> {
    namespace: Option<&'a str>,
    /// The Secret to refer to for credentials. Without one they stand inline.
    secret_name: Option<&'a str>,
}

impl Writer<'_> {
    fn spec<T: Item>(&self, item: &T) -> Value {
        // These have another default in a spec than in `cluster.yaml`.
        let is_implied = |field: &Field| {
            field.is_always_exported
                || (field.key == NAMESPACE_ONLY && self.namespace.is_some() && item.manager().is_none())
        };
        let implied = T::fields().iter().filter(|field| is_implied(field) && field.applies_to(item.kind_name()));
        let mut spec = self.record(item.written_fields().into_iter().chain(implied.map(|it| (it, item.get(it.key)))));
        if let Some(labels) = spec.get_mut("labels").and_then(Value::as_object_mut) {
            labels.remove(NAMESPACE_LABEL);
            if labels.is_empty() {
                spec.as_object_mut().map(|spec| spec.remove("labels"));
            }
        }
        spec
    }

    fn record<'f>(&self, fields: impl Iterator<Item = (&'f Field, Value)>) -> Value {
        let mut spec = json!({});
        for (field, value) in fields.filter(|(field, _)| !field.path.is_empty()) {
            let (path, value) = match self.secret_name {
                Some(name) if field.secrecy != Secrecy::Public => {
                    (secret_path(field), secret_refs(name, field, &value))
                }
                _ => (field.path.to_owned(), self.value(field, value)),
            };
            *path.split('.').fold(&mut spec, |parent, name| &mut parent[name]) = value;
        }
        spec
    }

    fn value(&self, field: &Field, value: Value) -> Value {
        let nested = |record: &Value| {
            let members = field.shape.members().iter();
            self.record(members.filter_map(|member| Some((member, record.get(member.key)?.clone()))))
        };
        match (field.shape, &value) {
            (Shape::References(_), Value::Array(names)) => {
                names.iter().filter_map(Value::as_str).map(|name| self.reference(name)).collect()
            }
            (Shape::Record(_), record) => nested(record),
            (Shape::Records(..), Value::Array(records)) => records.iter().map(nested).collect(),
            _ => value,
        }
    }

    fn reference(&self, full_name: &str) -> Value {
        let namespace = namespace_of(full_name);
        let name = &full_name[namespace.map_or(0, |namespace| namespace.len() + 1)..];
        if namespace == self.namespace {
            json!({ "name": name })
        } else {
            json!({ "name": name, "namespace": namespace.unwrap_or_default() })
        }
    }
}

fn secret_refs(secret: &str, field: &Field, value: &Value) -> Value {
    let reference = |key: &str| json!({ "name": secret, "key": key });
    match value {
        Value::Object(entries) => entries.keys().map(|name| (name.clone(), reference(name))).collect(),
        _ => reference(field.flag),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Record, options::unmask};

    fn read<T: ApiSpec>(name: &str, spec: &Value) -> Result<T, Invalid> {
        from_spec("id".into(), name, spec)
    }

    #[test]
    fn a_spec_comes_back_with_masks_and_stores_the_same_item_again() {
        let spec = json!({
            "type": "http",
            "target": "https://ann:hunter2@shop.test",
            "labels": { "team": "web" },
            "alertRefs": [{ "name": "chat" }, { "name": "pager", "namespace": "" }],
            "http": { "headers": { "X-Key": "hunter2" }, "steps": [{ "name": "a", "url": "/a" }] },
        });
        let check: Check = read("shop/web", &spec).unwrap();
        assert_eq!(check.alert_ids, ["shop/chat", "pager"]);
        assert_eq!(check.labels[NAMESPACE_LABEL], "shop");

        let given = to_spec(&check);
        assert!(!given.to_string().contains("hunter2"), "{given}");
        assert_eq!([&given["alertRefs"], &given["labels"]], [&spec["alertRefs"], &spec["labels"]]);
        let mut again: Check = read("shop/web", &given).unwrap();
        unmask(&mut again, Some(&check)).unwrap();
        assert_eq!(again, check);
    }

    #[test]
    fn an_alert_in_a_namespace_serves_only_that_unless_it_says_otherwise() {
        let spec = json!({ "slack": { "webhook": "https://chat.test/hunter2" } });
        assert!(read::<Alert>("shop/chat", &spec).unwrap().namespace_only);
        let mut alert: Alert = read("chat", &spec).unwrap();
        assert!(!alert.namespace_only);
        alert.name = "shop/chat".into();
        assert_eq!(to_spec(&alert), json!({ "slack": { "webhook": "***" }, "namespaceOnly": false }));
    }

    #[test]
    fn an_error_names_its_field_by_its_path() {
        for (options, path) in [
            (json!({ "interval": "soon" }), "interval"),
            (json!({ "alertRefs": ["chat"] }), "alertRefs"),
            (json!({ "http": { "steps": [{ "url": "/" }, 5] } }), "http.steps[1]"),
            (json!({ "http": { "bearerTokenSecretRef": { "name": "a", "key": "b" } } }), "http.bearerToken"),
        ] {
            let mut spec = options;
            spec["type"] = "http".into();
            assert_eq!(Check::spec_path_of(&read::<Check>("a", &spec).unwrap_err()).unwrap(), path);
        }
    }
}
