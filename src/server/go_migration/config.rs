//! Converts the `cluster.yaml` of the Go version of qu.
//!
//! That version validated almost nothing. An item that would be rejected now is kept all the same, with a warning.

use std::{collections::HashSet, sync::Arc};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{
    engine::state::{Backup, MigrationWarning},
    model::{
        Address, Alert, Check, Enrollment, Fingerprint, GrpcSpec, HttpSpec, Invalid, Item, LazyBox, NodeId, Period,
        ProbeSpec, yaml,
    },
};

/// The `cluster.yaml` of Go qu.
#[derive(Deserialize)]
pub struct GoConfig {
    pub version: u64,
    pub peers: Vec<GoPeer>,
    checks: Option<Vec<GoCheck>>,
    alerts: Option<Vec<GoAlert>>,
    pending_enrollments: Option<Vec<Value>>,
    resolvers: Option<Vec<String>>,
}

/// A member of a Go cluster.
#[derive(Deserialize)]
pub struct GoPeer {
    pub node_id: NodeId,
    pub advertise: Address,
    pub fingerprint: Fingerprint,
    #[serde(default)]
    pub cert_pem: String,
}

/// Declares a struct with the keys that Go qu knew. Like Go qu, it ignores any other key, and requires none.
macro_rules! go_record {
    ($name:ident { $($key:ident: $type:ty),* $(,)? }) => {
        #[derive(Serialize, Deserialize)]
        struct $name {
            $($key: Option<$type>,)*
        }
    };
}

go_record!(GoCheck {
    id: String, name: String, r#type: String, target: String, interval: String, timeout: String, expect_status: i64,
    body_match: String, tls_warn_days: i64, tls_server_name: String, dns_record: String, dns_resolver: String,
    dns_expect: String, alert_ids: Vec<String>, suppress_alert_ids: Vec<String>, disabled: bool, resolvers: Vec<String>,
});

go_record!(GoAlert {
    id: String, name: String, r#type: String, default: bool, disabled: bool, smtp_host: String, smtp_port: i64,
    smtp_user: String, smtp_password: String, smtp_from: String, smtp_to: Vec<String>, smtp_starttls: bool,
    discord_webhook: String, subject_template: String, body_template: String,
});

impl GoConfig {
    pub fn parse(bytes: &[u8]) -> Result<Self, Invalid> {
        yaml::parse(bytes)
    }

    /// Converts the items to a backup, with a warning for each one that needs the user's attention.
    pub fn to_backup(&self, now: Timestamp, mut new_id: impl FnMut() -> String) -> (Backup, Vec<MigrationWarning>) {
        let checks = self.checks.iter().flatten().map(convert_check);
        let alerts = self.alerts.iter().flatten().map(|alert| convert::<Alert>(json!(alert)));
        let mut warnings = Vec::new();
        let backup = Backup {
            taken_at: now,
            version: self.version,
            checks: make_unique(checks, &mut new_id, &mut warnings),
            alerts: make_unique(alerts, &mut new_id, &mut warnings),
            silences: Vec::new(),
            pages: Vec::new(),
            resolvers: self.resolvers.clone().unwrap_or_default(),
            probers: 0,
            open_incidents: Vec::new(),
            records: None,
        };
        (backup, warnings)
    }

    /// The enrollment tokens, without their pending joins.
    ///
    /// A join that was waiting for approval came from the Go program, and has to be repeated. Its token stays valid.
    pub fn enrollments(&self) -> Vec<Enrollment> {
        let convert = |mut token: Value| {
            token.as_object_mut()?.remove("pending_join");
            serde_json::from_value(token).ok()
        };
        self.pending_enrollments.iter().flatten().cloned().filter_map(convert).collect()
    }
}

/// An item as far as it could be converted.
struct Converted<T> {
    item: T,
    /// The error for the first value that could not be converted.
    error: Option<Invalid>,
}

fn convert_check(check: &GoCheck) -> Converted<Check> {
    let mut converted = convert::<Check>(json!(check));
    // Go qu used these only for TLS checks. Now they also apply to other kinds, and could make those fail.
    if let ProbeSpec::Http(HttpSpec { tls, .. }) | ProbeSpec::Grpc(GrpcSpec { tls, .. }) = &mut *converted.item.spec {
        *tls = LazyBox::default();
    }
    converted
}

/// Copies each field that is set, and that applies to the item's kind.
///
/// If a value cannot be converted, the item is disabled, since it would mean something else without that value.
fn convert<T: Item>(go_item: Value) -> Converted<T> {
    let mut item = T::default();
    let mut first_error = None;
    for field in T::fields() {
        let value = &go_item[field.key];
        if !is_unset(field.key, value)
            && field.applies_to(item.kind_name())
            && let Err(error) = item.set(field, value.clone())
        {
            first_error.get_or_insert(error);
        }
    }
    if first_error.is_some() {
        let _ = item.read("disabled", Value::Bool(true));
    }
    Converted { item, error: first_error }
}

/// Whether Go qu would have used its default in place of this value.
fn is_unset(key: &str, value: &Value) -> bool {
    match value {
        Value::String(text) if matches!(key, "interval" | "timeout") => {
            text.starts_with('-') || text.parse::<Period>().is_ok_and(|period| period.0.is_zero())
        }
        Value::String(text) => text.is_empty(),
        Value::Number(number) => number.as_i64().is_some_and(|number| number <= 0),
        other => other.is_null(),
    }
}

/// Gives each item a unique id and a unique name, and adds a warning about the first thing that is wrong with it.
fn make_unique<T: Item>(
    converted: impl Iterator<Item = Converted<T>>,
    new_id: &mut impl FnMut() -> String,
    warnings: &mut Vec<MigrationWarning>,
) -> Vec<Arc<T>> {
    let mut ids = HashSet::new();
    let mut names = HashSet::new();
    let mut items = Vec::new();
    for Converted { mut item, error } in converted {
        if item.id().is_empty() || !ids.insert(item.id().to_owned()) {
            item.set_id(new_id());
        }
        let needs_name = item.name().is_empty() || !names.insert(item.name().to_owned());
        if needs_name {
            let _ = item.read("name", Value::from(format!("{} {}", item.name(), item.id()).trim()));
        }
        let message = match error {
            Some(error) => Some(format!("it was disabled, since {error}")),
            None if needs_name => Some("it was renamed, since its name was missing or not unique".into()),
            None => item.validate().err().map(|error| error.to_string()),
        };
        if let Some(message) = message {
            warnings.push(MigrationWarning { noun: T::NOUN.into(), id: item.id().into(), message });
        }
        items.push(Arc::new(item));
    }
    items
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::CheckKind;

    #[test]
    fn invalid_items_are_kept_with_a_warning() {
        let file = "version: 9\npeers: []\nalerts:\nchecks:
          - {id: a, name: 123, type: http, target: 'http://a.test', interval: 0s, timeout: -1s, tls_warn_days: 3, colour: red}
          - {id: a, name: 123, type: tcp, target: 'a.test:1', expect_status: 200, disabled: yes, alert_ids: [gone]}
          - {id: c, name: no, type: tcp, target: a.test}
          - {id: d, name: d, type: ftp, target: a.test}";
        let (backup, warnings) =
            GoConfig::parse(file.as_bytes()).unwrap().to_backup(Timestamp::UNIX_EPOCH, || "new".into());
        let expected = Check::new("a".into(), "123".into(), CheckKind::Http, "http://a.test".into());
        assert_eq!(*backup.checks[0], expected.with("expect_status", ""));
        let states = backup.checks.iter().map(|check| (check.name.as_str(), check.disabled));
        assert_eq!(Vec::from_iter(states), [("123", false), ("123 new", true), ("no", false), ("d", true)]);
        assert_eq!(Vec::from_iter(warnings.iter().map(|warning| warning.id.as_str())), ["new", "c", "d"]);
        assert!(warnings[2].message.contains("unknown check type \"ftp\""));
    }
}
