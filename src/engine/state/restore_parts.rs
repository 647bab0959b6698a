//! Restores a backup whose checks do not fit into one log entry.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use serde::{Deserialize, Serialize};

use super::{Backup, Change};
use crate::model::Check;

/// One write of such a restore. Like a whole restore, it may change any item, and leave references unresolved.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RestorePart {
    /// In the first part, the backup without its checks.
    pub backup: Option<Backup>,
    pub checks: Vec<Change<Check>>,
}

impl Backup {
    /// The writes that replace the `current` checks, and all else, with the backup's.
    ///
    /// The first has the alerts, the checks with open incidents, and the changes that pass a name from one check to
    /// another. The removals come next, which make room. Each further part has changes of about `max_size` in all.
    pub fn into_parts(
        mut self,
        current: &[Arc<Check>],
        max_size: usize,
        size_of: impl Fn(&Change<Check>) -> usize,
    ) -> Vec<RestorePart> {
        let wanted = std::mem::take(&mut self.checks);
        let old_names: HashMap<&str, &str> = current.iter().map(|check| (&*check.id, &*check.name)).collect();
        let new_names: HashSet<&str> = wanted.iter().map(|check| &*check.name).collect();
        let with_incident: HashSet<&str> = self.open_incidents.iter().map(|(check, ..)| &**check).collect();
        let goes_first = |change: &Change<Check>| match change {
            Change::Create(item) => with_incident.contains(&*item.id),
            Change::Update { id, item } => with_incident.contains(&*item.id) || old_names[&**id] != item.name,
            Change::Remove { id } => new_names.contains(old_names[&**id]),
        };
        let (first, rest) = Change::between(current, &wanted).into_iter().partition::<Vec<_>, _>(goes_first);

        let mut parts = vec![RestorePart { backup: Some(self), checks: first }];
        let mut room = 0;
        for change in rest {
            let size = size_of(&change);
            match parts.last_mut() {
                Some(part) if size <= room => part.checks.push(change),
                _ => {
                    parts.push(RestorePart { backup: None, checks: vec![change] });
                    room = max_size;
                }
            }
            room = room.saturating_sub(size);
        }
        parts
    }
}
