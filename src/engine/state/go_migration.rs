//! Builds the first state of a cluster that is migrated from the Go version of qu.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Backup, Catalog, Command, Mutation, MutationRequest, Proposal, Refusal, State};
use crate::model::{Enrollment, Item, Peer};

/// What is invalid about an imported check or alert.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct MigrationWarning {
    /// `check` or `alert`.
    pub noun: String,
    pub id: String,
    #[serde(rename = "note")]
    pub message: String,
}

/// The warnings of the import, and the version of the configuration that it produced.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MigrationWarnings {
    version: u64,
    #[serde(rename = "all")]
    warnings: Vec<MigrationWarning>,
}

impl MigrationWarning {
    /// The warning as text, if it is about an item in `catalog` that is unchanged since `imported_version`.
    fn describe<T: Item>(&self, catalog: &Catalog<T>, imported_version: u64) -> Option<String> {
        let Self { noun, id, message } = self;
        let entry = catalog.get(catalog.key_by_id(id)?)?;
        if noun != T::NOUN || entry.revision > imported_version {
            return None;
        }
        Some(format!("{noun} {} came from Go qu and must be fixed: {message}", entry.item.name().escape_debug()))
    }
}

impl State {
    /// Fills a newly bootstrapped state with a Go cluster's configuration, without validating it.
    ///
    /// The versions continue from the backup's.
    pub fn import_from_go(
        &mut self,
        peers: Vec<Peer>,
        enrollments: Vec<Enrollment>,
        backup: Backup,
        warnings: Vec<MigrationWarning>,
    ) -> Result<(), Refusal> {
        let members = Arc::make_mut(&mut self.config.members);
        members.peers.retain(|founder| peers.iter().all(|peer| peer.node_id != founder.node_id));
        members.peers.extend(peers);
        self.config.enrollments = Arc::new(enrollments);
        self.config.version = backup.version.clamp(1, u64::MAX / 2);

        let at = backup.taken_at;
        let by = self.config.updated_by.clone();
        let request = MutationRequest { id: 0, by, manager: None, actor: None, mutation: Mutation::Restore(backup) };
        let version = self.apply(&Proposal { at, command: Command::Mutate(Box::new(request)) }, &mut Vec::new())?;
        self.migration_warnings = MigrationWarnings { version, warnings };
        Ok(())
    }

    /// The warnings about imported items that have not been changed since. Any change has made its item valid.
    pub fn unresolved_migration_warnings(&self) -> impl Iterator<Item = String> {
        let MigrationWarnings { version, warnings } = &self.migration_warnings;
        warnings.iter().filter_map(|warning| {
            warning.describe(&self.config.checks, *version).or_else(|| warning.describe(&self.config.alerts, *version))
        })
    }
}
