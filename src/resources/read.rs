//! Converts manifests to the items that they describe, for `qu apply`.

use std::{borrow::Borrow, cell::Cell, collections::HashMap, sync::Arc};

use base64::{Engine, prelude::BASE64_STANDARD};
use jiff::Timestamp;
use serde_json::Value;

use super::{
    DEFAULT_NAMESPACE,
    manifest::{Manifest, as_text, limit_size, without_default_namespace},
    spec::{self, SecretRef, spec_fields, with_spec_paths},
};
use crate::{
    model::{
        Alert, Check, CheckKind, Field, Invalid, Item, NAMESPACE_LABEL, Page, Record, Selector, Shape, Silence,
        invalid, text::parse_bool,
    },
    protocol::control::Items,
};

/// Far more values than any valid spec has.
const MAX_SPEC_VALUES: usize = 10_000;
/// The limit on all values taken from Secrets together, since each reference makes a copy.
const MAX_SECRET_BYTES: usize = 128 << 20;

/// Converts manifests to validated items, which have no ids yet. Manifests of unrelated kinds are skipped.
///
/// It goes through `manifests` twice, and keeps only the Secrets in between.
pub fn read(manifests: impl IntoIterator<Item: Borrow<Manifest>> + Clone, now: Timestamp) -> Result<Items, Invalid> {
    let reader = Reader::new(manifests.clone(), now)?;
    let mut items = Items::default();
    for manifest in manifests {
        let manifest = manifest.borrow();
        let locate = |error| manifest.locate(error);
        match manifest.kind() {
            "UptimeCheck" => items.checks.push(reader.check(manifest).map_err(locate)?),
            "UptimeAlert" => items.alerts.push(reader.alert(manifest).map_err(locate)?),
            "UptimeSilence" => items.silences.push(reader.silence(manifest).map_err(locate)?),
            "UptimeStatusPage" => items.pages.push(reader.page(manifest).map_err(locate)?),
            _ => {}
        }
    }
    Ok(items)
}

/// Converts only the checks that are probed, so that the Secrets of push checks and alerts need not be there.
pub fn read_probed_checks(manifests: &[Manifest]) -> Result<Vec<Check>, Invalid> {
    let reader = Reader::new(manifests, Timestamp::default())?;
    let is_probed = |manifest: &&Manifest| {
        manifest.kind() == "UptimeCheck" && manifest.text("/spec/type").parse() != Ok(CheckKind::Push)
    };
    let read =
        |manifest: &Manifest| reader.check(manifest).map(Arc::unwrap_or_clone).map_err(|error| manifest.locate(error));
    manifests.iter().filter(is_probed).map(read).collect()
}

/// Converts one manifest at a time, and resolves its references to the others.
pub(super) struct Reader {
    /// Every manifest, by kind and full name.
    manifests: HashMap<(String, String), Indexed>,
    /// The Secrets, by full name.
    secrets: HashMap<String, Manifest>,
    /// How much has been copied out of Secrets so far.
    secret_bytes: Cell<usize>,
    /// The time from which the `duration` of a new silence counts.
    now: Timestamp,
    /// For `qu lint`: the values to assume for Secrets that are in none of the files, by name and key.
    pub assumed_secrets: HashMap<(String, String), &'static str>,
}

/// What a [`Reader`] keeps of every manifest.
struct Indexed {
    origin: String,
    item_name: String,
}

impl Reader {
    /// Indexes the manifests. Fails if one has a bad header, or if two have the same kind and name.
    pub fn new(manifests: impl IntoIterator<Item: Borrow<Manifest>>, now: Timestamp) -> Result<Self, Invalid> {
        let (mut index, mut secrets) = (HashMap::new(), HashMap::new());
        for manifest in manifests {
            let manifest = manifest.borrow();
            manifest.validate_header().map_err(|error| manifest.locate(error))?;
            let indexed = Indexed { origin: manifest.origin.clone(), item_name: manifest.item_name() };
            let first = index.insert((manifest.kind().to_owned(), manifest.full_name()), indexed);
            manifest
                .require_differs_from(first.as_ref().map(|first| &*first.origin))
                .map_err(|error| manifest.locate(error))?;
            if manifest.kind() == "Secret" {
                secrets.insert(manifest.full_name(), manifest.clone());
            }
        }
        Ok(Self { manifests: index, secrets, secret_bytes: Cell::new(0), now, assumed_secrets: HashMap::new() })
    }

    pub fn check(&self, manifest: &Manifest) -> Result<Arc<Check>, Invalid> {
        let kind = manifest.text("/spec/type").parse()?;
        let mut check = Check::new(String::new(), manifest.item_name(), kind, String::new());
        self.fill(&mut check, manifest, &[])?;
        self.resolve("UptimeAlert", &mut check.alert_ids);
        self.resolve("UptimeAlert", &mut check.suppress_alert_ids);
        self.resolve("UptimeCheck", &mut check.depends_on);
        let namespace = manifest.namespace();
        if namespace != DEFAULT_NAMESPACE {
            check.labels.insert(NAMESPACE_LABEL.into(), namespace);
        }
        validated(check)
    }

    pub fn alert(&self, manifest: &Manifest) -> Result<Arc<Alert>, Invalid> {
        let spec = &manifest.object["spec"];
        let mut alert = Alert::new(String::new(), manifest.item_name(), spec::channel(spec)?);
        self.fill(&mut alert, manifest, &["namespaceSelector"])?;
        match spec.get("namespaceSelector") {
            None => restrict_to_namespace(manifest, &mut alert.default, &mut alert.selector)?,
            Some(Value::Object(selector)) if selector.is_empty() => {}
            Some(_) => {
                return Err(invalid!(
                    "namespaces have no labels outside Kubernetes; set namespaceSelector to {{}}, which selects all"
                ));
            }
        }
        validated(alert)
    }

    pub fn silence(&self, manifest: &Manifest) -> Result<Arc<Silence>, Invalid> {
        let mut silence = Silence { name: manifest.item_name(), ..Silence::default() };
        self.fill(&mut silence, manifest, &[spec::DURATION])?;
        let created = manifest.text("/metadata/creationTimestamp").parse().unwrap_or(self.now);
        spec::apply_duration(&mut silence, &manifest.object["spec"], created)?;
        self.resolve("UptimeCheck", &mut silence.checks);
        restrict_to_namespace(manifest, &mut silence.all, &mut silence.selector)?;
        validated(silence)
    }

    pub fn page(&self, manifest: &Manifest) -> Result<Arc<Page>, Invalid> {
        if manifest.object["spec"].get("accent").is_some_and(Value::is_null) {
            return Err(invalid!("accent is empty; put a colour in quotes, since # starts a comment"));
        }
        let mut page = Page { name: manifest.item_name(), ..Page::default() };
        self.fill(&mut page, manifest, &[])?;
        self.resolve("UptimeCheck", page.references_mut());
        validated(page)
    }

    fn fill<T: Record>(&self, record: &mut T, manifest: &Manifest, extra_keys: &[&str]) -> Result<(), Invalid> {
        limit_size("its spec", &manifest.object["spec"], MAX_SPEC_VALUES)?;
        let mut spec = manifest.object["spec"].clone();
        coerce_fields(&mut spec, T::fields());
        let namespace = manifest.namespace();
        spec::fill(record, &spec, &namespace, extra_keys, |reference| {
            let secret = self.secret(&namespace, reference)?;
            self.secret_bytes.set(self.secret_bytes.get() + secret.len());
            if self.secret_bytes.get() > MAX_SECRET_BYTES {
                return Err(invalid!("the references to Secrets add up to more than {} MiB", MAX_SECRET_BYTES >> 20));
            }
            Ok(secret)
        })
    }

    pub fn has(&self, kind: &'static str, full_name: &str) -> bool {
        self.manifests.contains_key(&(kind.to_owned(), full_name.to_owned()))
    }

    /// Reads one key of a Secret that is among the manifests.
    fn secret(&self, namespace: &str, SecretRef { name, key }: &SecretRef) -> Result<String, Invalid> {
        let Some(secret) = self.secrets.get(&format!("{namespace}/{name}")) else {
            let assumed = self.assumed_secrets.get(&(name.clone(), key.clone())).map(|value| value.to_string());
            return assumed
                .ok_or_else(|| invalid!("Secret {name} is in none of the files; add its file with another -f"));
        };
        if let Some(text) = as_text(&secret.object["stringData"][key]) {
            return Ok(text);
        }
        let Some(encoded) = secret.object["data"][key].as_str() else {
            return Err(invalid!("Secret {name} has no text under the key {key:?}"));
        };
        decode_base64(encoded).ok_or_else(|| invalid!("the key {key:?} of Secret {name} is not base64-encoded text"))
    }

    /// Replaces each `NAMESPACE/NAME` with the name of the item that it refers to.
    ///
    /// A reference to something outside the manifests is not an error, since that item may be in the cluster already.
    fn resolve<'r>(&self, kind: &'static str, references: impl IntoIterator<Item = &'r mut String>) {
        for reference in references {
            *reference = match self.manifests.get(&(kind.to_owned(), reference.clone())) {
                Some(indexed) => indexed.item_name.clone(),
                None => without_default_namespace(reference).to_owned(),
            };
        }
    }
}

fn decode_base64(encoded: &str) -> Option<String> {
    let compact: String = encoded.split_whitespace().collect();
    String::from_utf8(BASE64_STANDARD.decode(compact).ok()?).ok()
}

pub(super) fn coerce_fields(spec: &mut Value, fields: &'static [Field]) {
    for field in spec_fields(fields) {
        if let Some(value) = spec.pointer_mut(&format!("/{}", field.path.replace('.', "/"))) {
            coerce_scalars(value, field.shape);
        }
    }
}

/// Converts scalars to the type that their field needs. YAML cannot know that `123` is a name, or `yes` a boolean.
fn coerce_scalars(value: &mut Value, shape: Shape) {
    match (shape, &mut *value) {
        (Shape::Switch, Value::String(text)) => {
            if let Some(boolean) = parse_bool(text) {
                *value = boolean.into();
            }
        }
        (Shape::Switch | Shape::Number(..) | Shape::Statuses, _) => {}
        (_, Value::Array(items)) => items.iter_mut().for_each(|item| coerce_scalars(item, shape)),
        (Shape::Record(members) | Shape::Records(_, members), _) => coerce_fields(value, members),
        (_, Value::Object(entries)) => entries.values_mut().for_each(|entry| coerce_scalars(entry, shape)),
        (_, scalar) => {
            if let Some(text) = as_text(scalar) {
                *scalar = text.into();
            }
        }
    }
}

/// Limits an alert or a silence to the checks of its own namespace, as the operator would, by narrowing its selector.
fn restrict_to_namespace(manifest: &Manifest, matches_all: &mut bool, selector: &mut Selector) -> Result<(), Invalid> {
    let namespace = manifest.namespace();
    // With neither `matches_all` nor a selector there is nothing to narrow, and having both is left to validation.
    let has_selector = !selector.is_empty();
    if namespace != DEFAULT_NAMESPACE && *matches_all != has_selector {
        *selector = format!("{NAMESPACE_LABEL}={namespace},{selector}").trim_end_matches(',').parse()?;
        *matches_all = false;
    }
    Ok(())
}

/// Validates an item that has no id yet.
fn validated<T: Item>(item: T) -> Result<Arc<T>, Invalid> {
    let mut with_id = item.clone();
    with_id.set_id("new".into());
    with_id.validate().map_err(with_spec_paths::<T>)?;
    Ok(Arc::new(item))
}
