//! The incidents as a backup holds them, and how a restore adds them to the cluster's own.

use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{IncidentRecord, Incidents, Resolution, record::Allowance};
use crate::model::{Check, Invalid, ItemKey, invalid};

/// The size at which a part is full. No single record can be larger.
const MAX_PART_BYTES: usize = 1 << 20;

/// Closed incidents, in the order in which they ended.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct SavedIncidents(Vec<Arc<IncidentRecord>>);

impl SavedIncidents {
    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// Splits them into parts that each fit into one log entry.
    pub fn into_parts(self) -> Vec<Self> {
        let mut records = self.0.into_iter().peekable();
        let mut parts = Vec::new();
        while records.peek().is_some() {
            let mut part = Vec::new();
            let mut bytes = 0;
            while bytes < MAX_PART_BYTES
                && let Some(record) = records.next()
            {
                bytes += record.size();
                part.push(record);
            }
            parts.push(Self(part));
        }
        parts
    }

    /// Refuses what no cluster can have saved.
    pub fn validate(&self) -> Result<(), Invalid> {
        for record in &self.0 {
            let has_controls = record.name.chars().chain(record.condition.detail.chars()).any(char::is_control);
            if record.is_open() || record.acknowledged.is_some() || has_controls || record.size() > MAX_PART_BYTES {
                return Err(invalid!("the record of incident {} is malformed", record.id));
            }
        }
        Ok(())
    }
}

impl Incidents {
    /// All records. An open one is saved as if it had ended at `until`, since the backup knows nothing later.
    pub fn save<'a>(&self, check_of: impl Fn(ItemKey) -> Option<&'a Check>, until: Timestamp) -> SavedIncidents {
        let closed = self.closed.iter().filter_map(|id| self.get(*id).cloned());
        let open = self.open().filter_map(|record| {
            let mut record = IncidentRecord::clone(record);
            record.close(check_of(record.check)?, Resolution::OpenInBackup, until, Allowance::FULL);
            Some(Arc::new(record))
        });
        SavedIncidents(closed.chain(open).collect())
    }

    /// Adds the records that are missing, and replaces those that an earlier backup had only the start of.
    ///
    /// `key_of` gives the key that a check's name has in this cluster.
    pub fn restore(&mut self, saved: &SavedIncidents, mut key_of: impl FnMut(&str) -> ItemKey) {
        if saved.0.is_empty() {
            return;
        }
        for record in &saved.0 {
            match self.records.get(&record.id) {
                Some(own) if own.is_continued_by(record) => self.usage.subtract(own),
                Some(_) => continue,
                None => self.closed.push_back(record.id),
            }
            let record = IncidentRecord { check: key_of(&record.name), ..IncidentRecord::clone(record) };
            self.usage.add(&record);
            self.records.insert(record.id, Arc::new(record));
        }
        self.closed.make_contiguous().sort_by_cached_key(|id| self.records[id].ended_at());
        self.drop_excess_closed();
    }
}

impl IncidentRecord {
    fn is_continued_by(&self, other: &Self) -> bool {
        matches!(self.ended, Some((_, Resolution::OpenInBackup))) && other.ended_at() > self.ended_at()
    }
}
