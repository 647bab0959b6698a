//! Converts items to manifests that both `kubectl apply` and `qu apply` accept, for `qu export`.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use serde_json::{Map, Value, json};

use super::{
    API_VERSION, SECRET_LABEL,
    annotations::NAME as NAME_ANNOTATION,
    spec::{is_resource_name, secret_path},
};
use crate::{
    model::{Alert, Field, Item, Page, Secrecy, Shape, Silence},
    protocol::control::Items,
};

/// Shorter than the limit of Kubernetes, to leave room for a number and for the suffix of a Secret's name.
const MAX_NAME_LENGTH: usize = 200;
/// How many words of an item's name go into a generated resource name.
const MAX_NAME_WORDS: usize = 12;

/// Maps the id and the name of each item to the name of its resource: `NAMESPACE/NAME` if Kubernetes manages it.
type ResourceNames = HashMap<String, String>;

/// Passes `emit` a manifest for each item, preceded by a Secret if it has credentials.
///
/// Items that Kubernetes manages are left out, since they have manifests already. So are silences whose checks are
/// gone.
pub fn export_each(items: &Items, mut emit: impl FnMut(Value)) {
    write_manifests(items, &HashMap::new(), &mut emit);
}

#[cfg(test)]
pub fn export(items: &Items) -> Vec<Value> {
    export_to_namespaces(items, &HashMap::new())
}

/// Returns what [`export_each`] emits, with the namespace of some checks, by their names. No other item may refer to
/// those.
pub(super) fn export_to_namespaces(items: &Items, check_namespaces: &HashMap<String, String>) -> Vec<Value> {
    let mut manifests = Vec::new();
    write_manifests(items, check_namespaces, &mut |manifest| manifests.push(manifest));
    manifests
}

fn write_manifests(items: &Items, check_namespaces: &HashMap<String, String>, emit: &mut dyn FnMut(Value)) {
    let Items { checks, alerts, silences, pages } = items;
    let none = &HashMap::new();
    let exporter = Exporter { check_names: resource_names(checks), alert_names: resource_names(alerts) };
    let silences: Vec<_> = silences.iter().filter(|silence| exporter.can_match(silence)).cloned().collect();

    exporter.write("UptimeAlert", alerts, &exporter.alert_names, none, emit);
    exporter.write("UptimeCheck", checks, &exporter.check_names, check_namespaces, emit);
    exporter.write("UptimeSilence", &silences, &resource_names(&silences), none, emit);
    let pages = Vec::from_iter(pages.iter().map(|page| exporter.without_empty_components(page).into()));
    exporter.write("UptimeStatusPage", &pages, &resource_names(&pages), none, emit);
}

/// Writes manifests in which references to checks and alerts use the names of their resources.
struct Exporter {
    check_names: ResourceNames,
    alert_names: ResourceNames,
}

impl Exporter {
    fn can_match(&self, silence: &Silence) -> bool {
        silence.all
            || !silence.selector.is_empty()
            || silence.checks.iter().any(|check| self.check_names.contains_key(check))
    }

    /// A component whose checks are all gone would not be valid, and neither would a group of only such components.
    fn without_empty_components(&self, page: &Page) -> Page {
        let exists = |check: &String| self.check_names.contains_key(check);
        let mut page = page.clone();
        for group in &mut page.groups {
            group.components.retain(|component| !component.selector.is_empty() || component.checks.iter().any(exists));
        }
        let has_named_rows_only = !page.groups.is_empty() && page.selector.is_empty() && page.group_by.is_empty();
        page.groups.retain(|group| !group.components.is_empty() || !group.selector.is_empty());
        // Without groups or a selector, it would show every public check.
        if has_named_rows_only && page.groups.is_empty() {
            page.selector = "none,!none".parse().expect("it is a selector, which nothing matches");
        }
        page
    }

    fn write<T: Item>(
        &self,
        kind: &str,
        items: &[Arc<T>],
        names: &ResourceNames,
        namespaces: &HashMap<String, String>,
        emit: &mut dyn FnMut(Value),
    ) {
        for item in items.iter().filter(|item| item.manager().is_none()) {
            let name = &names[item.name()];
            let mut secret = SecretBuilder { name: format!("{name}-{}", T::NOUN), data: Map::new() };
            let spec = self.spec(&**item, &mut secret);
            let mut metadata = json!({ "name": name });
            if name != item.name() {
                metadata["annotations"] = json!({ NAME_ANNOTATION: item.name() });
            }
            let resource = json!({ "apiVersion": API_VERSION, "kind": kind, "metadata": metadata, "spec": spec });
            for mut manifest in secret.into_manifest().into_iter().chain([resource]) {
                if let Some(namespace) = namespaces.get(item.name()) {
                    manifest["metadata"]["namespace"] = namespace.as_str().into();
                }
                emit(manifest);
            }
        }
    }

    /// Builds an item's spec, and moves its credentials into `secret`.
    fn spec<T: Item>(&self, item: &T, secret: &mut SecretBuilder) -> Value {
        let mut fields = item.written_fields();
        let always_exported = T::fields().iter().filter(|field| field.is_always_exported);
        for field in always_exported.filter(|field| field.applies_to(item.kind_name())) {
            fields.push((field, item.get(field.key)));
        }
        self.section(fields, "", secret)
    }

    /// Builds the part of a spec for one record. `prefix` makes the keys of a nested record unique in the Secret.
    fn section(&self, fields: Vec<(&Field, Value)>, prefix: &str, secret: &mut SecretBuilder) -> Value {
        let mut spec = json!({});
        for (field, value) in fields.into_iter().filter(|(field, _)| !field.path.is_empty()) {
            let key = format!("{prefix}{}", field.key);
            let path = if field.secrecy == Secrecy::Public { field.path.to_owned() } else { secret_path(field) };
            let slot = path.split('.').fold(&mut spec, |parent, name| &mut parent[name]);
            *slot = match (field.shape, value) {
                (_, value) if field.secrecy != Secrecy::Public => secret.add_field(key, value),
                (Shape::References(_), Value::Array(items)) => self.references(field, &items),
                (Shape::Record(members), record) => self.nested(members, &record, &format!("{key}-"), secret),
                (Shape::Records(_, members), Value::Array(records)) => {
                    let element = |(index, record)| self.nested(members, record, &format!("{key}-{index}-"), secret);
                    records.iter().enumerate().map(element).collect()
                }
                (_, value) => value,
            };
        }
        spec
    }

    fn nested(&self, members: &[Field], record: &Value, prefix: &str, secret: &mut SecretBuilder) -> Value {
        let fields = members.iter().filter_map(|field| Some((field, record.get(field.key)?.clone())));
        self.section(fields.collect(), prefix, secret)
    }

    /// Converts ids or names of items to references to their resources. Items that no longer exist are left out.
    fn references(&self, field: &Field, items: &[Value]) -> Value {
        let names = if field.refers_to == Alert::NOUN { &self.alert_names } else { &self.check_names };
        let reference = |name: &String| match name.split_once('/') {
            Some((namespace, name)) => json!({ "name": name, "namespace": namespace }),
            None => json!({ "name": name }),
        };
        items.iter().filter_map(|item| names.get(item.as_str()?)).map(reference).collect()
    }
}

/// Collects the credentials of one item into a Secret.
struct SecretBuilder {
    name: String,
    data: Map<String, Value>,
}

impl SecretBuilder {
    /// Stores a field's value, and returns the reference that replaces it. A map gets one for each entry.
    fn add_field(&mut self, key: String, value: Value) -> Value {
        let Value::Object(entries) = value else { return self.add(key, value) };
        let mut references = Map::new();
        for (index, (name, value)) in entries.into_iter().enumerate() {
            references.insert(name, self.add(format!("{key}-{index}"), value));
        }
        references.into()
    }

    fn add(&mut self, key: String, value: Value) -> Value {
        let reference = json!({ "name": self.name, "key": key });
        self.data.insert(key, value);
        reference
    }

    /// The Secret's manifest, unless it is empty.
    fn into_manifest(self) -> Option<Value> {
        if self.data.is_empty() {
            return None;
        }
        let metadata = json!({ "name": self.name, "labels": { SECRET_LABEL: "true" } });
        Some(json!({ "apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": self.data }))
    }
}

fn resource_names<T: Item>(items: &[Arc<T>]) -> ResourceNames {
    let (unmanaged, managed): (Vec<_>, Vec<_>) = items.iter().partition(|item| item.manager().is_none());
    let mut taken: HashSet<String> = unmanaged.iter().map(|item| item.name().to_owned()).collect();
    let mut names = ResourceNames::new();
    for item in unmanaged.into_iter().chain(managed) {
        let name = if item.manager().is_some() || is_usable_name(item.name()) {
            item.name().to_owned()
        } else {
            unused_name(&slug(&**item), &mut taken)
        };
        names.insert(item.id().to_owned(), name.clone());
        names.insert(item.name().to_owned(), name);
    }
    names
}

fn is_usable_name(name: &str) -> bool {
    is_resource_name(name) && name.len() <= MAX_NAME_LENGTH
}

/// A resource name made of the words of an item's name, such as `my-shop` for `My Shop`.
fn slug<T: Item>(item: &T) -> String {
    let name = item.name().to_lowercase();
    let words = name.split(|character: char| !character.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let slug = words.take(MAX_NAME_WORDS).collect::<Vec<_>>().join("-");
    if is_usable_name(&slug) { slug } else { T::NOUN.into() }
}

/// Takes the first of `stem`, `stem-2`, `stem-3` and so on that is free.
fn unused_name(stem: &str, taken: &mut HashSet<String>) -> String {
    let mut name = stem.to_owned();
    let mut number = 1;
    while !taken.insert(name.clone()) {
        number += 1;
        name = format!("{stem}-{number}");
    }
    name
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        model::{
            FieldPath, Invalid, Record,
            options::tests::{Job, nested_job},
        },
        resources::spec::{SecretRef, fill, secret_fields},
    };

    fn read(spec: &Value, secret: &SecretBuilder) -> Result<Job, Invalid> {
        let mut job = Job { name: "job".into(), ..Job::default() };
        let read_secret = |reference: &SecretRef| Ok(secret.data[&reference.key].as_str().unwrap().to_owned());
        fill(&mut job, spec, "default", &[], read_secret).map(|()| job)
    }

    #[test]
    fn nested_records_are_exported_without_secrets_and_read_back() {
        let exporter = Exporter { check_names: ResourceNames::new(), alert_names: ResourceNames::new() };
        let mut secret = SecretBuilder { name: "job".into(), data: Map::new() };
        let mut spec = exporter.section(nested_job().written_fields(), "", &mut secret);
        let reference = |key: &str| json!({ "name": "job", "key": key });
        assert_eq!(
            spec["web"]["steps"][1],
            json!({
                "url": "/b",
                "headerSecretRefs": { "Key": reference("steps-1-headers-0") },
                "login": { "tokenUrl": "x", "clientSecretRef": reference("steps-1-login-client_secret") },
            })
        );
        assert_eq!(read(&spec, &secret), Ok(nested_job()));

        let from_secrets = secret_fields::<Job>(&spec).unwrap();
        assert_eq!(from_secrets.len(), 4);
        assert_eq!(from_secrets[3].path, FieldPath::from("steps").index(1).key("login").key("client_secret"));

        spec["web"]["steps"][1]["login"]["clientSecret"] = "inline".into();
        let error = read(&spec, &secret).unwrap_err().to_string();
        assert!(error.starts_with("web.steps[1].login: unknown key `clientSecret`"), "{error}");
        spec["web"]["steps"] = json!(["/a"]);
        assert_eq!(read(&spec, &secret).unwrap_err().to_string(), "web.steps must be a list of maps of options");
    }
}
