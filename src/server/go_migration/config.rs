//! The `cluster.yaml` of Go qu, which checked next to nothing. What we would refuse is kept, with a note.

use std::{collections::HashSet, sync::Arc};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{
    engine::state::{Backup, MigrationWarning},
    model::{Address, Alert, Check, CheckKind, Enrollment, Fingerprint, Invalid, Item, NodeId, Period, yaml},
};

#[derive(Deserialize)]
pub struct GoConfig {
    pub version: u64,
    pub peers: Vec<GoPeer>,
    checks: Option<Vec<FormerCheck>>,
    alerts: Option<Vec<FormerAlert>>,
    pending_enrollments: Option<Vec<Value>>,
    resolvers: Option<Vec<String>>,
}

#[derive(Deserialize)]
pub struct GoPeer {
    pub node_id: NodeId,
    pub advertise: Address,
    pub fingerprint: Fingerprint,
    #[serde(default)]
    pub cert_pem: String,
}

/// Declares the keys that Go qu knew. It passed over any other, and took one that is absent as empty.
macro_rules! former {
    ($name:ident { $($key:ident: $type:ty),* $(,)? }) => {
        #[derive(Serialize, Deserialize)]
        struct $name {
            $($key: Option<$type>,)*
        }
    };
}

former!(FormerCheck {
    id: String, name: String, r#type: String, target: String, interval: String, timeout: String, expect_status: i64,
    body_match: String, tls_warn_days: i64, tls_server_name: String, dns_record: String, dns_resolver: String,
    dns_expect: String, alert_ids: Vec<String>, suppress_alert_ids: Vec<String>, disabled: bool, resolvers: Vec<String>,
});

former!(FormerAlert {
    id: String, name: String, r#type: String, default: bool, disabled: bool, smtp_host: String, smtp_port: i64,
    smtp_user: String, smtp_password: String, smtp_from: String, smtp_to: Vec<String>, smtp_starttls: bool,
    discord_webhook: String, subject_template: String, body_template: String,
});

impl GoConfig {
    pub fn parse(bytes: &[u8]) -> Result<Self, Invalid> {
        yaml::parse(bytes)
    }

    pub fn to_backup(&self, now: Timestamp, mut new_id: impl FnMut() -> String) -> (Backup, Vec<MigrationWarning>) {
        let mut flaws = Vec::new();
        let checks = self.checks.iter().flatten().map(|former| {
            let (mut check, faults) = convert::<Check>(json!(former));
            // Go qu read these for TLS checks alone, and here they would make others fail.
            if check.kind != CheckKind::Tls {
                (check.tls_warn_days, check.tls_server_name) = Default::default();
            }
            (check, faults)
        });
        let checks = make_unique(checks, &mut new_id, &mut flaws);
        let alerts = make_unique(
            self.alerts.iter().flatten().map(|former| convert::<Alert>(json!(former))),
            &mut new_id,
            &mut flaws,
        );
        let (resolvers, (silences, open_incidents)) = (self.resolvers.clone().unwrap_or_default(), Default::default());
        (Backup { taken_at: now, version: self.version, checks, alerts, silences, resolvers, open_incidents }, flaws)
    }

    /// A join that awaited approval was made by the Go program, and has to be made again. Its token stays good for that.
    pub fn enrollments(&self) -> Vec<Enrollment> {
        let token = |mut token: Value| {
            token.as_object_mut()?.remove("pending_join");
            serde_json::from_value(token).ok()
        };
        self.pending_enrollments.iter().flatten().cloned().filter_map(token).collect()
    }
}

/// Go qu used its default in place of each of these.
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

/// With the values that have no place here. Without them it would mean something else, so it is then disabled.
fn convert<T: Item>(former: Value) -> (T, Vec<Invalid>) {
    let (mut item, mut faults) = (T::default(), Vec::new());
    for field in T::fields().iter().filter(|field| !is_unset(field.key, &former[field.key])) {
        if field.applies_to(item.kind_name()) {
            faults.extend(item.set(field, former[field.key].clone()).err());
        }
    }
    if !faults.is_empty() {
        let _ = item.read("disabled", Value::Bool(true));
    }
    (item, faults)
}

/// Gives each an id and a name of its own, and notes what is wrong with it.
fn make_unique<T: Item>(
    items: impl Iterator<Item = (T, Vec<Invalid>)>,
    new_id: &mut impl FnMut() -> String,
    flaws: &mut Vec<MigrationWarning>,
) -> Vec<Arc<T>> {
    let (mut ids, mut names) = (HashSet::new(), HashSet::new());
    let settle = |(mut item, faults): (T, Vec<Invalid>)| {
        if item.id().is_empty() || !ids.insert(item.id().to_owned()) {
            item.set_id(new_id());
        }
        let mut notes: Vec<String> = faults.iter().map(|fault| format!("it was disabled, since {fault}")).collect();
        if item.name().is_empty() || !names.insert(item.name().to_owned()) {
            let _ = item.read("name", Value::from(format!("{} {}", item.name(), item.id()).trim()));
            notes.push("it had no name of its own".into());
        }
        notes.extend(item.validate().err().map(|why| why.0));
        flaws.extend(notes.into_iter().next().map(|note| MigrationWarning {
            noun: T::NOUN.into(),
            id: item.id().into(),
            message: note,
        }));
        Arc::new(item)
    };
    items.map(settle).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_go_qu_let_through_is_kept_with_a_note() {
        let file = "version: 9\npeers: []\nalerts:\nchecks:
          - {id: a, name: 123, type: http, target: 'http://a.test', interval: 0s, timeout: -1s, tls_warn_days: 3, colour: red}
          - {id: a, name: 123, type: tcp, target: 'a.test:1', expect_status: 200, disabled: yes, alert_ids: [gone]}
          - {id: c, name: no, type: tcp, target: a.test}
          - {id: d, name: d, type: ftp, target: a.test}";
        let (backup, flaws) =
            GoConfig::parse(file.as_bytes()).unwrap().to_backup(Timestamp::UNIX_EPOCH, || "new".into());
        let usual = Check::new("a".into(), "123".into(), CheckKind::Http, "http://a.test".into());
        assert_eq!(*backup.checks[0], Check { expect_status: Default::default(), ..usual });
        let seen = backup.checks.iter().map(|check| (check.name.as_str(), check.disabled));
        assert_eq!(Vec::from_iter(seen), [("123", false), ("123 new", true), ("no", false), ("d", true)]);
        assert_eq!(Vec::from_iter(flaws.iter().map(|flaw| flaw.id.as_str())), ["new", "c", "d"]);
        assert!(flaws[2].message.contains("unknown check type \"ftp\""));
    }
}
