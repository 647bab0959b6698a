//! Reads the `quptime.io/` annotations of an object, and finds those that mean nothing on its kind.

use std::collections::BTreeMap;

use serde_json::{Map, Value, json};

use crate::{
    model::{
        Invalid, Period, invalid,
        text::{did_you_mean, parse_bool, shorten},
    },
    operator::key::Kind,
    resources::{
        annotations::{ACKNOWLEDGE, APPLIED, NAME, PREFIX, PROBE_REQUESTED, TEST_REQUESTED},
        spec::is_resource_name,
    },
};

pub const CHECK: &str = "quptime.io/check";
pub const PATH: &str = "quptime.io/path";
pub const SCHEME: &str = "quptime.io/scheme";
pub const PORT: &str = "quptime.io/port";
pub const EACH_ENDPOINT: &str = "quptime.io/each-endpoint";
pub const INTERVAL: &str = "quptime.io/interval";
pub const GRACE: &str = "quptime.io/grace";
const ALERTS: &str = "quptime.io/alerts";
const LABELS: &str = "quptime.io/labels";
const SEVERITY: &str = "quptime.io/severity";

const MAX_WARNINGS: usize = 5;
const MAX_NAME_CHARS: usize = 80;

/// The annotations that mean something on a kind. `None` for a kind whose annotations are never read.
fn known_on(kind: Kind) -> Option<&'static [&'static str]> {
    match kind {
        Kind::Ingress | Kind::HttpRoute | Kind::Service => {
            Some(&[CHECK, PATH, SCHEME, PORT, EACH_ENDPOINT, INTERVAL, ALERTS, LABELS, SEVERITY])
        }
        Kind::CronJob => Some(&[CHECK, GRACE, ALERTS, LABELS, SEVERITY]),
        Kind::Check => Some(&[PROBE_REQUESTED, ACKNOWLEDGE, NAME, APPLIED]),
        Kind::Alert => Some(&[TEST_REQUESTED, NAME]),
        Kind::Silence | Kind::Page => Some(&[NAME]),
        Kind::Namespace | Kind::Job | Kind::EndpointSlice => None,
    }
}

/// The annotations of one object.
#[derive(Clone, Copy)]
pub struct Annotations<'a>(pub &'a BTreeMap<String, String>);

impl<'a> Annotations<'a> {
    /// The value of an annotation, unless it is missing or blank.
    pub fn get(self, name: &str) -> Option<&'a str> {
        let value = self.0.get(name)?.trim();
        if value.is_empty() { None } else { Some(value) }
    }

    /// The entries of an annotation that is a list with commas.
    pub fn list(self, name: &str) -> impl Iterator<Item = &'a str> + use<'a> {
        self.get(name).unwrap_or_default().split([',', '\n']).map(str::trim).filter(|entry| !entry.is_empty())
    }

    pub fn is_true(self, name: &str) -> Result<bool, Invalid> {
        let Some(value) = self.get(name) else { return Ok(false) };
        parse_bool(value).ok_or_else(|| invalid!("{name} must be \"true\" or \"false\""))
    }

    pub fn duration(self, name: &str) -> Result<Option<Period>, Invalid> {
        self.get(name).map(str::parse).transpose().map_err(|error| invalid!("{name}: {error}"))
    }

    /// A warning for each annotation of qu's that means nothing on this kind.
    pub fn unknown_on(self, kind: Kind) -> Vec<String> {
        let Some(known) = known_on(kind) else { return Vec::new() };
        let unknown = self.0.keys().filter(|name| name.starts_with(PREFIX) && !known.contains(&name.as_str()));
        let warning = |name: &String| {
            let without_prefix = known.iter().map(|known| &known[PREFIX.len()..]);
            let suggestion = did_you_mean(&name[PREFIX.len()..], without_prefix).replace(" `", &format!(" `{PREFIX}"));
            let kind = kind.api_resource().kind;
            format!(
                "the annotation {} means nothing on this {kind}, and is ignored{suggestion}",
                shorten(name, MAX_NAME_CHARS)
            )
        };
        unknown.take(MAX_WARNINGS).map(warning).collect()
    }

    /// The fields of a check's spec that the annotations set on every kind of source.
    pub fn common_fields(self) -> Result<Map<String, Value>, Invalid> {
        let mut fields = Map::new();
        let alert_refs: Vec<Value> = self.list(ALERTS).map(alert_ref).collect::<Result<_, _>>()?;
        if !alert_refs.is_empty() {
            fields.insert("alertRefs".into(), alert_refs.into());
        }
        let labels: Map<String, Value> = self.list(LABELS).map(label).collect::<Result<_, _>>()?;
        if !labels.is_empty() {
            fields.insert("labels".into(), labels.into());
        }
        if let Some(severity) = self.get(SEVERITY) {
            fields.insert("severity".into(), severity.to_lowercase().into());
        }
        Ok(fields)
    }
}

/// Converts `NAME` or `NAMESPACE/NAME` to an entry of `alertRefs`.
fn alert_ref(text: &str) -> Result<Value, Invalid> {
    if !text.splitn(2, '/').all(is_resource_name) {
        return Err(invalid!("{ALERTS}: {text:?} is not a valid name for an UptimeAlert"));
    }
    Ok(match text.split_once('/') {
        Some((namespace, name)) => json!({ "name": name, "namespace": namespace }),
        None => json!({ "name": text }),
    })
}

fn label(text: &str) -> Result<(String, Value), Invalid> {
    let (name, value) = text.split_once('=').ok_or_else(|| invalid!("{LABELS}: write {text:?} as NAME=VALUE"))?;
    Ok((name.trim().into(), value.trim().into()))
}
