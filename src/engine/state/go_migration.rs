//! The first state of a cluster that was carried over from Go qu.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Backup, Catalog, Command, Mutation, MutationRequest, Proposal, Refusal, State};
use crate::model::{Enrollment, Item, Peer};

/// What is wrong with an inherited check or alert.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct MigrationWarning {
    pub noun: String,
    pub id: String,
    #[serde(rename = "note")]
    pub message: String,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MigrationWarnings {
    version: u64,
    #[serde(rename = "all")]
    warnings: Vec<MigrationWarning>,
}

impl State {
    /// The versions go on from the backup's. Nothing is validated.
    pub fn import_from_go(
        &mut self,
        peers: Vec<Peer>,
        enrollments: Vec<Enrollment>,
        backup: Backup,
        flaws: Vec<MigrationWarning>,
    ) -> Result<(), Refusal> {
        let roster = Arc::make_mut(&mut self.config.members);
        roster.peers.retain(|founder| peers.iter().all(|peer| peer.node_id != founder.node_id));
        roster.peers.extend(peers);
        (self.config.enrollments, self.config.version) = (enrollments.into(), backup.version.clamp(1, u64::MAX / 2));
        let (at, by) = (backup.taken_at, self.config.updated_by.clone());
        let request = MutationRequest { id: 0, by, manager: None, mutation: Mutation::Restore(backup) };
        let version = self.apply(&Proposal { at, command: Command::Mutate(Box::new(request)) }, &mut Vec::new())?;
        self.migration_warnings = MigrationWarnings { version, warnings: flaws };
        Ok(())
    }

    /// Each lasts until its item is changed, which it can be only into something valid.
    pub fn unresolved_migration_warnings(&self) -> impl Iterator<Item = String> {
        fn warning<T: Item>(
            catalog: &Catalog<T>,
            MigrationWarning { noun, id, message: note }: &MigrationWarning,
            version: u64,
        ) -> Option<String> {
            let entry =
                catalog.get(catalog.key_by_id(id)?).filter(|entry| noun == T::NOUN && entry.revision <= version)?;
            Some(format!("{noun} {} came from Go qu, and needs mending: {note}", entry.item.name().escape_debug()))
        }
        let (config, MigrationWarnings { version, warnings: all }) = (&self.config, &self.migration_warnings);
        all.iter().filter_map(|flaw| {
            warning(&config.checks, flaw, *version).or_else(|| warning(&config.alerts, flaw, *version))
        })
    }
}
