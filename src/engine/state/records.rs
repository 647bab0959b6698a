//! What a backup holds besides the configuration. A restore merges it with what the cluster has, and deletes nothing.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Refusal, State, apply::MAX_PROBE_GRANTS};
use crate::{
    engine::{history::SavedHistory, incidents::SavedIncidents},
    model::{Announcement, Invalid, ProbeGrant, invalid},
};

const MAX_ANNOUNCEMENTS_PER_PART: usize = 10;

/// The history, the incidents, the announcements and the probe credentials in a backup, or a part of them.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Records {
    pub history: SavedHistory,
    pub incidents: SavedIncidents,
    pub announcements: Vec<Announcement>,
    pub grants: Vec<ProbeGrant>,
}

impl Records {
    /// Splits them into parts that each fit into one log entry. Empty records have none.
    pub fn into_parts(mut self) -> Vec<Self> {
        let history = std::mem::take(&mut self.history).into_parts();
        let mut parts: Vec<Self> = history.into_iter().map(|history| Self { history, ..Self::default() }).collect();
        let incidents = std::mem::take(&mut self.incidents).into_parts();
        parts.extend(incidents.into_iter().map(|incidents| Self { incidents, ..Self::default() }));
        let announcements = std::mem::take(&mut self.announcements);
        let chunks = announcements.chunks(MAX_ANNOUNCEMENTS_PER_PART);
        parts.extend(chunks.map(|chunk| Self { announcements: chunk.to_vec(), ..Self::default() }));
        if self != Self::default() {
            parts.push(self);
        }
        parts
    }

    pub fn validate(&self) -> Result<(), Invalid> {
        self.history.validate()?;
        self.incidents.validate()?;
        self.announcements.iter().try_for_each(Announcement::validate)?;
        for ProbeGrant { id, name, secret, .. } in &self.grants {
            if secret.is_empty() || id.chars().chain(name.chars()).any(char::is_control) {
                return Err(invalid!("the probe credential {id:?} has no secret, or a control character"));
            }
        }
        Ok(())
    }
}

impl State {
    pub(super) fn records(&self, history_until: Option<Timestamp>) -> Records {
        let names = self.config.checks.iter().map(|(key, check)| (key, check.name.as_str()));
        let check_of = |key| self.config.checks.get(key).map(|check| &*check.item);
        Records {
            history: history_until.map(|until| self.history.save(names, until)).unwrap_or_default(),
            incidents: history_until.map(|until| self.incidents.save(check_of, until)).unwrap_or_default(),
            announcements: self.announcements.clone(),
            grants: self.grants.clone(),
        }
    }

    /// Adds what the cluster lacks of `records`. Doing so twice changes nothing.
    pub(super) fn restore_records(&mut self, records: &Records, at: Timestamp) -> Result<(), Refusal> {
        self.restore_grants(&records.grants)?;
        self.restore_announcements(&records.announcements, at);

        let checks = &mut self.config.checks;
        let keys: Vec<_> = records.history.names().map(|name| checks.key_by_name(name)).collect();
        self.history.restore(&records.history, &keys, || checks.new_key(), at);
        self.incidents.restore(&records.incidents, |name| checks.key_by_name(name).unwrap_or_else(|| checks.new_key()));
        Ok(())
    }

    fn restore_grants(&mut self, saved: &[ProbeGrant]) -> Result<(), Refusal> {
        let is_missing = |grant: &&ProbeGrant| self.grants.iter().all(|own| own.id != grant.id);
        let missing: Vec<ProbeGrant> = saved.iter().filter(is_missing).cloned().collect();
        if self.grants.len() + missing.len() > MAX_PROBE_GRANTS {
            return Err(Refusal::invalid(format!(
                "with those of the backup there would be more than {MAX_PROBE_GRANTS} probe credentials; \
                 `qu enroll revoke` some"
            )));
        }
        self.grants.extend(missing);
        Ok(())
    }
}
