//! What becomes of the state when the cluster's feature level rises.

use jiff::Timestamp;

use super::State;
use crate::model::FeatureLevel;

impl State {
    /// Migrates the state to `level`, unless it is there already.
    pub fn raise_level(&mut self, level: FeatureLevel, at: Timestamp) {
        if level <= self.level {
            return;
        }
        self.level = level;
        // The rules for notifications differ between levels, so open incidents are looked at again.
        self.announce_troubled(at);
    }
}
