//! Migrates the state when the cluster's feature level is raised.

use jiff::Timestamp;

use super::State;
use crate::model::{FeatureLevel, ItemKey};

impl State {
    /// Migrates the state to `level`, unless it is there already.
    pub fn raise_level(&mut self, level: FeatureLevel, at: Timestamp) {
        if level <= self.level {
            return;
        }
        self.level = level;
        self.config.strip_undo_log();
        // A cluster that is still being bootstrapped has stored nothing that needs erasing, and has no older store.
        if self.leader.is_some() {
            self.erasure_count += 1;
            self.outbox.skip_ids(at);
        }
        self.history.ignores_age = true;
        // At level 1, a clock that was ahead left history permanently dated in the future.
        if let Some(latest) = self.history.latest_time() {
            self.correct_times(latest, at, &mut Vec::new());
        }
        let silences: Vec<ItemKey> = self.config.silences.iter().map(|(key, _)| key).collect();
        for key in silences {
            self.update_silence_limits(key, at);
        }
        self.open_incidents_of_ongoing_outages();
        // The rules for notifications differ between levels, so open incidents are routed again.
        self.route_unhealthy(at);
    }
}
