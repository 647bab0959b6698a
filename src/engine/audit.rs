//! The audit log: who changed what. It is replicated, and has names but never values.

use std::{collections::VecDeque, fmt, sync::Arc};

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::{Actor, Permissions, Role, TimestampSchema, choice, namespace_of};

const MAX_ENTRIES: usize = 5000;
/// The limit on the entries about sessions. Even a viewer can sign in again and again, which must not push the changes
/// out of the log.
const MAX_SESSION_ENTRIES: usize = 500;
/// How many of the items of one change get an entry each, so that a bulk change does not empty the log.
pub const MAX_ITEMS_PER_CHANGE: usize = 500;

/// The latest entries, oldest first.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct AuditLog(VecDeque<Arc<AuditEntry>>);

/// One change.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct AuditEntry {
    /// It rises by one with each entry.
    pub id: u64,
    #[schemars(with = "TimestampSchema")]
    pub at: Timestamp,
    pub by: Actor,
    #[serde(flatten)]
    pub change: AuditedChange,
}

/// What was done to what.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct AuditedChange {
    pub action: AuditAction,
    pub kind: AuditKind,
    /// For an incident, the name of its check.
    pub name: String,
    /// For a changed check, alert, silence or page, the keys of the options that differ.
    pub fields: Vec<String>,
}

choice! {
    /// What an [`AuditedChange`] did.
    pub enum AuditAction as "action" {
        Created = "created",
        Changed = "changed",
        Removed = "removed",
        Restored = "restored",
        Acknowledged = "acknowledged",
        Unacknowledged = "unacknowledged",
        Noted = "noted",
    }
}

choice! {
    /// What an [`AuditedChange`] was made to.
    pub enum AuditKind as "kind" {
        Check = "check",
        Alert = "alert",
        Silence = "silence",
        Page = "page",
        Incident = "incident",
        Announcement = "announcement",
        Token = "token",
        LoginLink = "login_link",
        Session = "session",
        Node = "node",
        Enrollment = "enrollment",
        ProbeCredential = "probe_credential",
        Cluster = "cluster",
    }
}

/// Which entries to list.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct AuditFilter {
    /// Only those about the item of this name.
    pub name: Option<String>,
    /// Only those older than the entry with this id.
    pub before: Option<u64>,
    pub limit: usize,
}

impl AuditedChange {
    pub fn new(action: AuditAction, kind: AuditKind, name: impl ToString) -> Self {
        Self { action, kind, name: name.to_string(), fields: Vec::new() }
    }
}

/// As in `changed check shop`.
impl fmt::Display for AuditedChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { action, kind, name, .. } = self;
        match (kind, action) {
            (AuditKind::Session, AuditAction::Created) => f.write_str("signed in"),
            (AuditKind::Session, _) => f.write_str("signed out"),
            (AuditKind::Incident, AuditAction::Noted) => write!(f, "added a note to the incident of {name}"),
            (AuditKind::Incident, _) => write!(f, "{action} the incident of {name}"),
            (AuditKind::Cluster, _) => write!(f, "{action} {name}"),
            _ => f.write_str(format!("{action} {} {name}", kind.word().replace('_', " ")).trim_end()),
        }
    }
}

impl AuditLog {
    pub fn record(&mut self, at: Timestamp, by: &Actor, change: AuditedChange) {
        let id = self.0.back().map_or(1, |last| last.id + 1);
        if change.kind == AuditKind::Session {
            let mut sessions = (0..self.0.len()).rev().filter(|index| self.0[*index].change.kind == AuditKind::Session);
            if let Some(oldest) = sessions.nth(MAX_SESSION_ENTRIES - 1) {
                self.0.remove(oldest);
            }
        }
        if self.0.len() == MAX_ENTRIES {
            self.0.pop_front();
        }
        self.0.push_back(Arc::new(AuditEntry { id, at, by: by.clone(), change }));
    }

    /// The entries that match, newest first. Those about access and the cluster are only for admins.
    pub fn list(&self, filter: &AuditFilter, permissions: &Permissions) -> Vec<Arc<AuditEntry>> {
        let viewed = permissions.scope(Role::Viewer);
        let administered = permissions.scope(Role::Admin);
        let is_visible = |AuditedChange { kind, name, .. }: &AuditedChange| match kind {
            AuditKind::Check | AuditKind::Alert | AuditKind::Silence | AuditKind::Page | AuditKind::Incident => {
                viewed.contains(name)
            }
            AuditKind::Announcement => viewed.is_all(),
            AuditKind::Token => administered.has_namespace(namespace_of(name)),
            _ => administered.is_all(),
        };
        let matching = self.0.iter().rev().filter(|entry| {
            filter.before.is_none_or(|before| entry.id < before)
                && filter.name.as_ref().is_none_or(|name| *name == entry.change.name)
                && is_visible(&entry.change)
        });
        matching.take(filter.limit).cloned().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sign_ins_do_not_push_changes_out() {
        let mut log = AuditLog::default();
        let by = crate::fixtures::actor("ann");
        let mut record =
            |kind| log.record(Timestamp::UNIX_EPOCH, &by, AuditedChange::new(AuditAction::Created, kind, "a"));
        record(AuditKind::Check);
        (0..MAX_ENTRIES).for_each(|_| record(AuditKind::Session));
        assert_eq!((log.0.len(), log.0[0].change.kind), (MAX_SESSION_ENTRIES + 1, AuditKind::Check));
    }
}
