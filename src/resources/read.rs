//! From manifests to the items that they ask for.

use std::{cell::Cell, collections::HashMap, sync::Arc};

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::Value;

use super::{
    API_VERSION, DEFAULT_NAMESPACE, NAME_ANNOTATION,
    spec::{self, SecretRef, is_resource_name, with_spec_paths},
};
use crate::{
    model::{
        Alert, Check, Invalid, Item, NAMESPACE_LABEL, Record, Selector, Shape, Silence,
        input_limits::InputBudget,
        invalid,
        text::{did_you_mean, parse_bool},
        yaml,
    },
    protocol::control::Items,
};

const KINDS: [&str; 4] = ["UptimeCheck", "UptimeAlert", "UptimeSilence", "Secret"];
/// Far more than a valid spec has.
const MAX_SPEC_VALUES: usize = 10_000;
/// Each reference to a Secret makes a copy of its value.
const MAX_SECRET_BYTES: usize = 128 << 20;

pub struct Manifest {
    /// Its file and line.
    pub origin: String,
    pub object: Value,
}

impl Manifest {
    pub fn parse_all(file: &str, bytes: &[u8], budget: &mut InputBudget) -> Result<Vec<Self>, Invalid> {
        let mut manifests = Vec::new();
        for (line, mut object) in yaml::parse_documents(bytes, budget).map_err(|why| invalid!("{file}: {why}"))? {
            let objects = match object.get_mut("items").and_then(Value::as_array_mut) {
                Some(items) if items.iter().all(Value::is_object) => std::mem::take(items),
                Some(_) => return Err(invalid!("{file}:{line}: each of its items must be a manifest")),
                None => vec![object],
            };
            manifests.extend(objects.into_iter().map(|object| Self { origin: format!("{file}:{line}"), object }));
        }
        Ok(manifests)
    }

    pub fn text(&self, pointer: &str) -> String {
        self.object.pointer(pointer).and_then(as_text).unwrap_or_default()
    }

    pub fn kind(&self) -> &str {
        self.object["kind"].as_str().unwrap_or_default()
    }

    pub fn is_unrelated(&self) -> bool {
        !KINDS.contains(&self.kind())
    }

    fn namespace(&self) -> String {
        Some(self.text("/metadata/namespace")).filter(|it| !it.is_empty()).unwrap_or(DEFAULT_NAMESPACE.into())
    }

    /// As a reference spells it.
    fn full_name(&self) -> String {
        format!("{}/{}", self.namespace(), self.text("/metadata/name"))
    }

    fn item_name(&self) -> String {
        as_text(&self.object["metadata"]["annotations"][NAME_ANNOTATION]).unwrap_or_else(|| plain(&self.full_name()))
    }

    fn validate_header(&self) -> Result<(), Invalid> {
        let (version, is_ours) = (self.text("/apiVersion"), self.kind().starts_with("Uptime") && !self.is_unrelated());
        if self.kind().is_empty() {
            Err(invalid!("it has no kind, so it is no manifest"))
        } else if self.is_unrelated() && version.starts_with("quptime.io") {
            Err(invalid!("there is no such kind{}", did_you_mean(self.kind(), KINDS)))
        } else if is_ours && version != API_VERSION {
            Err(invalid!("its apiVersion must be {API_VERSION}"))
        } else if !self.is_unrelated() && !self.full_name().splitn(2, '/').all(is_resource_name) {
            Err(invalid!(
                "metadata needs a name of small letters, digits, - and .; any other goes in the annotation {NAME_ANNOTATION}"
            ))
        } else {
            Ok(())
        }
    }
}

fn plain(full_name: &str) -> String {
    full_name.split_once('/').filter(|(its, _)| *its == DEFAULT_NAMESPACE).map_or(full_name, |(_, name)| name).into()
}

/// A fraction is left out, since `1.10` has lost its last digit by now.
pub fn as_text(value: &Value) -> Option<String> {
    let is_exact = value.is_boolean() || value.is_i64() || value.is_u64();
    value.as_str().map(String::from).or_else(|| is_exact.then(|| value.to_string()))
}

/// Refuses a value that is too large to be copied.
pub(super) fn limit_size(what: &str, value: &Value, max_values: usize) -> Result<(), Invalid> {
    fn count(value: &Value) -> usize {
        match value {
            Value::Array(items) => 1 + items.iter().map(count).sum::<usize>(),
            Value::Object(entries) => 1 + entries.values().map(count).sum::<usize>(),
            _ => 1,
        }
    }
    if count(value) > max_values { Err(invalid!("{what} has more than {max_values} values")) } else { Ok(()) }
}

#[derive(Default)]
struct Reader<'a> {
    /// By kind and full name.
    manifests: HashMap<(&'a str, String), &'a Manifest>,
    secret_bytes: Cell<usize>,
}

/// The items have no ids yet.
pub fn read(manifests: &[Manifest]) -> Result<Items, Invalid> {
    let blame = |it: &Manifest, why: Invalid| {
        invalid!(
            "{}: {}: {why}",
            it.origin,
            format!("{} {}", it.kind(), it.text("/metadata/name")).trim().escape_debug()
        )
    };
    let (mut reader, mut items) = (Reader::default(), Items::default());
    for manifest in manifests {
        manifest.validate_header().map_err(|why| blame(manifest, why))?;
        if let Some(first) =
            reader.manifests.insert((manifest.kind(), manifest.full_name()), manifest).filter(|it| !it.is_unrelated())
        {
            return Err(blame(manifest, invalid!("it is also at {}; each needs its own name", first.origin)));
        }
    }
    for manifest in manifests {
        let read = match manifest.kind() {
            "UptimeCheck" => reader.check(manifest).map(|check| items.checks.push(check)),
            "UptimeAlert" => reader.alert(manifest).map(|alert| items.alerts.push(alert)),
            "UptimeSilence" => reader.silence(manifest).map(|silence| items.silences.push(silence)),
            _ => Ok(()),
        };
        read.map_err(|why| blame(manifest, why))?;
    }
    Ok(items)
}

impl Reader<'_> {
    fn check(&self, manifest: &Manifest) -> Result<Arc<Check>, Invalid> {
        let mut check =
            Check::new(String::new(), manifest.item_name(), manifest.text("/spec/type").parse()?, String::new());
        self.fill(&mut check, manifest, &[])?;
        self.rename("UptimeAlert", check.alert_ids.iter_mut().chain(&mut check.suppress_alert_ids));
        self.rename("UptimeCheck", &mut check.depends_on);
        check
            .labels
            .extend(Some((NAMESPACE_LABEL.into(), manifest.namespace())).filter(|(_, it)| it != DEFAULT_NAMESPACE));
        validated(check)
    }

    fn alert(&self, manifest: &Manifest) -> Result<Arc<Alert>, Invalid> {
        let spec = &manifest.object["spec"];
        let mut alert = Alert::new(String::new(), manifest.item_name(), spec::channel(spec)?);
        self.fill(&mut alert, manifest, &["namespaceSelector"])?;
        match spec.get("namespaceSelector").map(|selector| selector.as_object().is_some_and(|it| it.is_empty())) {
            None => restrict_to_namespace(manifest, &mut alert.default, &mut alert.selector)?,
            Some(true) => {}
            Some(false) => {
                return Err(invalid!("here namespaces have no labels; make namespaceSelector {{}}, for all of them"));
            }
        }
        validated(alert)
    }

    fn silence(&self, manifest: &Manifest) -> Result<Arc<Silence>, Invalid> {
        let mut silence = Silence { name: manifest.item_name(), ..Silence::default() };
        self.fill(&mut silence, manifest, &[])?;
        self.rename("UptimeCheck", &mut silence.checks);
        restrict_to_namespace(manifest, &mut silence.all, &mut silence.selector)?;
        validated(silence)
    }

    fn fill<T: Record>(&self, record: &mut T, manifest: &Manifest, others: &[&str]) -> Result<(), Invalid> {
        limit_size("its spec", &manifest.object["spec"], MAX_SPEC_VALUES)?;
        let (mut spec, namespace) = (manifest.object["spec"].clone(), manifest.namespace());
        for field in T::fields().iter().filter(|field| !field.path.is_empty()) {
            spec.pointer_mut(&format!("/{}", field.path.replace('.', "/")))
                .into_iter()
                .for_each(|it| coerce_scalars(it, field.shape));
        }
        spec::fill(record, &spec, &namespace, others, |reference| {
            let secret = self.secret(&namespace, reference)?;
            self.secret_bytes.set(self.secret_bytes.get() + secret.len());
            if self.secret_bytes.get() > MAX_SECRET_BYTES {
                return Err(invalid!("the references to Secrets add up to more than {} MiB", MAX_SECRET_BYTES >> 20));
            }
            Ok(secret)
        })
    }

    fn secret(&self, namespace: &str, SecretRef { name, key }: &SecretRef) -> Result<String, Invalid> {
        let secret = self.manifests.get(&("Secret", format!("{namespace}/{name}")));
        let secret = &secret
            .ok_or_else(|| invalid!("Secret {name} is in none of the files; give its file with another -f"))?
            .object;
        let decode = |text: &str| {
            String::from_utf8(BASE64_STANDARD.decode(text.split_whitespace().collect::<String>()).ok()?).ok()
        };
        match (as_text(&secret["stringData"][key]), secret["data"][key].as_str()) {
            (Some(text), _) => Ok(text),
            (_, Some(encoded)) => {
                decode(encoded).ok_or_else(|| invalid!("{key:?} of Secret {name} is not text in base64"))
            }
            _ => Err(invalid!("Secret {name} has no text under the key {key:?}")),
        }
    }

    /// One that is not among the manifests may be in the cluster already.
    fn rename<'a>(&self, kind: &'static str, references: impl IntoIterator<Item = &'a mut String>) {
        for reference in references {
            *reference =
                self.manifests.get(&(kind, reference.clone())).map_or_else(|| plain(reference), |it| it.item_name());
        }
    }
}

/// YAML cannot know that `123` is a name here, and `yes` a switch there.
fn coerce_scalars(value: &mut Value, shape: Shape) {
    match (shape, &mut *value) {
        (Shape::Switch, Value::String(text)) => {
            if let Some(truth) = parse_bool(text) {
                *value = truth.into();
            }
        }
        (Shape::Switch | Shape::Number(..) | Shape::Statuses, _) => {}
        (_, Value::Array(items)) => items.iter_mut().for_each(|item| coerce_scalars(item, shape)),
        (_, Value::Object(entries)) => entries.values_mut().for_each(|entry| coerce_scalars(entry, shape)),
        (_, scalar) => as_text(scalar).into_iter().for_each(|text| *scalar = text.into()),
    }
}

fn restrict_to_namespace(manifest: &Manifest, takes_all: &mut bool, selector: &mut Selector) -> Result<(), Invalid> {
    let namespace = manifest.namespace();
    if namespace != DEFAULT_NAMESPACE && *takes_all == selector.is_empty() {
        *selector = format!("{NAMESPACE_LABEL}={namespace},{selector}").trim_end_matches(',').parse()?;
        *takes_all = false;
    }
    Ok(())
}

fn validated<T: Item>(item: T) -> Result<Arc<T>, Invalid> {
    let mut trial = item.clone();
    trial.set_id("new".into());
    trial.validate().map_err(with_spec_paths::<T>).map(|()| item.into())
}
