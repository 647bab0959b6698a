//! Backups: the part of the state that `qu backup` saves and `qu restore` brings back.

use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{
    Config, LevelRequirement, Records, Refusal, State,
    config::Undo,
    diff::{validate_all, validate_probers, validate_resolvers},
};
use crate::model::{Alert, Check, Health, Incident, Page, Silence, is_default};

/// The content of a backup file. It has no members, keys or cluster secret, because a restore never changes them.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Backup {
    pub taken_at: Timestamp,
    /// The version of the configuration.
    pub version: u64,
    pub checks: Vec<Arc<Check>>,
    pub alerts: Vec<Arc<Alert>>,
    pub silences: Vec<Arc<Silence>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub pages: Vec<Arc<Page>>,
    pub resolvers: Vec<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub probers: u8,
    /// The incidents whose RECOVERED is still to be sent: the check's id, the alert's id, the health that the alert
    /// was last notified of, and the incident.
    pub open_incidents: Vec<(String, String, Health, Incident)>,
    /// What the cluster has recorded besides its configuration. Release 0.4.0 neither writes nor reads it.
    ///
    /// It can be too large for one log entry, so a restore takes it out, and commits it in parts afterwards.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub records: Option<Box<Records>>,
}

impl Backup {
    /// Validates the configuration in it.
    pub fn validate(&self) -> Result<(), Refusal> {
        validate_resolvers(&self.resolvers)?;
        validate_probers(self.probers)?;
        validate_all(self.silences.iter())?;
        validate_all(self.pages.iter())?;
        validate_all(self.checks.iter())?;
        validate_all(self.alerts.iter())
    }

    /// The feature level that its items need, or `None` if every release can read it.
    pub fn requirement(&self) -> Option<LevelRequirement> {
        LevelRequirement::of(self.checks.iter())
            .max(LevelRequirement::of(self.alerts.iter()))
            .max(LevelRequirement::of(self.silences.iter()))
            .max(LevelRequirement::of(self.pages.iter()))
            .max((self.probers > 0).then(LevelRequirement::of_probers))
    }
}

impl State {
    /// A backup with the history up to `history_until`, or without history.
    pub fn backup_with_records(&self, taken_at: Timestamp, history_until: Option<Timestamp>) -> Backup {
        Backup { records: Some(Box::new(self.records(history_until))), ..self.backup(taken_at) }
    }

    /// A backup of the configuration and the open incidents.
    pub fn backup(&self, taken_at: Timestamp) -> Backup {
        let Config { version, checks, alerts, silences, pages, resolvers, .. } = &self.config;
        let open_incidents = self.outbox.open_incidents().filter_map(|(alert, open)| {
            let check_id = checks.get(open.check)?.item.id.clone();
            let holder = self.retired_alerts.get(&alert).filter(|retired| retired.holds_duplicates);
            let alert_id = alerts.get(holder.map_or(alert, |holder| holder.origin))?.item.id.clone();
            Some((check_id, alert_id, open.health, open.incident))
        });
        Backup {
            taken_at,
            version: *version,
            checks: checks.items(),
            alerts: alerts.items(),
            silences: silences.items(),
            pages: pages.items(),
            resolvers: resolvers.to_vec(),
            probers: self.config.probers,
            open_incidents: open_incidents.collect(),
            records: None,
        }
    }

    /// At feature level 1, restores the open incidents of the checks that a restore created, and of no others.
    pub(super) fn reopen_incidents_v1(&mut self, backup: &Backup, undo: &Undo) {
        for (check_id, alert_id, notified, incident) in &backup.open_incidents {
            let Some(check) = self.config.checks.key_by_id(check_id) else { continue };
            let Some(alert) = self.config.alerts.key_by_id(alert_id) else { continue };
            let was_created = matches!(undo.checks.get(&check), Some(None));
            if was_created {
                // A member of release 0.4.0 would not store the id.
                self.outbox.assume_notified(check, alert, *notified, Incident { id: None, ..incident.clone() });
            }
        }
    }
}
