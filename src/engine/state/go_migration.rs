//! The first state of a cluster that was carried over from Go qu.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Backup, Catalog, Command, Mutation, MutationRequest, Proposal, Refusal, State};
use crate::model::{Enrollment, Item, Peer};

/// What is wrong with an inherited check or alert.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flaw {
    pub noun: String,
    pub id: String,
    pub note: String,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flaws {
    version: u64,
    all: Vec<Flaw>,
}

impl State {
    /// The versions go on from the backup's. Nothing is validated.
    pub fn inherit(
        &mut self,
        peers: Vec<Peer>,
        enrollments: Vec<Enrollment>,
        backup: Backup,
        flaws: Vec<Flaw>,
    ) -> Result<(), Refusal> {
        let roster = Arc::make_mut(&mut self.config.roster);
        roster.peers.retain(|founder| peers.iter().all(|peer| peer.node_id != founder.node_id));
        roster.peers.extend(peers);
        (self.config.enrollments, self.config.version) = (enrollments.into(), backup.version.clamp(1, u64::MAX / 2));
        let (at, by) = (backup.taken_at, self.config.updated_by.clone());
        let request = MutationRequest { id: 0, by, manager: None, mutation: Mutation::Restore(backup) };
        let version = self.apply(&Proposal { at, command: Command::Mutate(Box::new(request)) }, &mut Vec::new())?;
        self.flaws = Flaws { version, all: flaws };
        Ok(())
    }

    /// Each lasts until its item is changed, which it can be only into something valid.
    pub fn inherited_flaws(&self) -> impl Iterator<Item = String> {
        fn warning<T: Item>(catalog: &Catalog<T>, Flaw { noun, id, note }: &Flaw, version: u64) -> Option<String> {
            let entry =
                catalog.get(catalog.with_id(id)?).filter(|entry| noun == T::NOUN && entry.revision <= version)?;
            Some(format!("{noun} {} came from Go qu, and needs mending: {note}", entry.item.name().escape_debug()))
        }
        let (config, Flaws { version, all }) = (&self.config, &self.flaws);
        all.iter().filter_map(|flaw| {
            warning(&config.checks, flaw, *version).or_else(|| warning(&config.alerts, flaw, *version))
        })
    }
}
