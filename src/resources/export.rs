//! From items to manifests, which `kubectl` and `qu apply` both take.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use serde_json::{Map, Value, json};

use super::{
    API_VERSION, NAME_ANNOTATION,
    spec::{is_resource_name, secret_path},
};
use crate::{
    model::{Item, Secrecy, Shape, Silence},
    protocol::control::Items,
};

/// By an item's id and by its name, the name of its resource: behind its namespace, if Kubernetes owns it.
type Names = HashMap<String, String>;

/// What Kubernetes owns is left out, as it has manifests already. Each credential goes into a Secret.
pub fn export(Items { checks, alerts, silences }: &Items) -> Vec<Value> {
    let (check_names, alert_names) = (names(checks), names(alerts));
    let referred = |key: &str| if key.ends_with("alert_ids") { &alert_names } else { &check_names };
    let still_applies = |it: &&Arc<Silence>| {
        it.all || !it.selector.is_empty() || it.checks.iter().any(|check| check_names.contains_key(check))
    };
    let silences = &Vec::from_iter(silences.iter().filter(still_applies).cloned());
    [
        manifests("UptimeAlert", alerts, &alert_names, referred),
        manifests("UptimeCheck", checks, &check_names, referred),
        manifests("UptimeSilence", silences, &names(silences), referred),
    ]
    .concat()
}

fn names<T: Item>(items: &[Arc<T>]) -> Names {
    let own = || items.iter().filter(|item| item.manager().is_none());
    let is_fit = |name: &str| is_resource_name(name) && name.len() <= 200;
    let mut taken: HashSet<String> = own().map(|item| item.name().to_owned()).collect();
    let mut names = Names::new();
    for item in own() {
        let lower = item.name().to_lowercase();
        let words = lower.split(|it: char| !it.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
        let stem = Some(words.take(12).collect::<Vec<_>>().join("-")).filter(|it| is_fit(it)).unwrap_or(T::NOUN.into());
        let mut numbered = (1..).map(|number| if number == 1 { stem.clone() } else { format!("{stem}-{number}") });
        let name =
            if is_fit(item.name()) { Some(item.name().into()) } else { numbered.find(|it| taken.insert(it.clone())) };
        names.extend([item.id(), item.name()].map(|known_as| (known_as.to_owned(), name.clone().unwrap_or_default())));
    }
    for item in items.iter().filter(|item| item.manager().is_some()) {
        names.extend([item.id(), item.name()].map(|known_as| (known_as.to_owned(), item.name().to_owned())));
    }
    names
}

fn reference(name: &str) -> Value {
    name.split_once('/')
        .map_or(json!({ "name": name }), |(namespace, name)| json!({ "name": name, "namespace": namespace }))
}

fn manifests<'a, T: Item>(
    kind: &str,
    items: &[Arc<T>],
    names: &Names,
    referred: impl Fn(&str) -> &'a Names,
) -> Vec<Value> {
    let mut manifests = Vec::new();
    for item in items.iter().filter(|item| item.manager().is_none()) {
        let name = &names[item.name()];
        let (secret_name, mut secrets, mut spec) = (format!("{name}-{}", T::NOUN), Map::new(), json!({}));
        let mut hide = |key: String, value: Value| {
            secrets.insert(key.clone(), value);
            json!({ "name": secret_name, "key": key })
        };
        // A new resource has it on, so it must be spelled out when it is off.
        let starttls = T::fields().iter().filter(|it| it.key == "smtp_starttls" && it.applies_to(item.kind_name()));
        let given = item.written_fields().into_iter().chain(starttls.map(|field| (field, item.get(field.key))));
        for (field, value) in given.filter(|(field, _)| !field.path.is_empty()) {
            let (path, value) = match (field.secrecy, field.shape, value) {
                (_, Shape::References(_), Value::Array(references)) => {
                    let known = references.iter().filter_map(|it| referred(field.key).get(it.as_str()?));
                    (field.path.to_owned(), known.map(|name| reference(name)).collect())
                }
                (Secrecy::Public, _, value) => (field.path.to_owned(), value),
                (_, _, Value::Object(entries)) => {
                    let hidden = entries
                        .into_iter()
                        .enumerate()
                        .map(|(at, (entry, it))| (entry, hide(format!("{}-{at}", field.key), it)));
                    (secret_path(field), Value::Object(hidden.collect()))
                }
                (_, _, value) => (secret_path(field), hide(field.key.into(), value)),
            };
            *path.split('.').fold(&mut spec, |parent, key| &mut parent[key]) = value;
        }
        let mut metadata = json!({ "name": name });
        if name != item.name() {
            metadata["annotations"] = json!({ NAME_ANNOTATION: item.name() });
        }
        if !secrets.is_empty() {
            let metadata = json!({ "name": secret_name, "labels": { "quptime.io/secret": "true" } });
            manifests
                .push(json!({ "apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": secrets }));
        }
        manifests.push(json!({ "apiVersion": API_VERSION, "kind": kind, "metadata": metadata, "spec": spec }));
    }
    manifests
}
