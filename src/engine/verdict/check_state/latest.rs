//! Read access to a check's latest results, for the rules that compare nodes or checks with each other.

use std::time::{Duration, Instant};

use super::CheckState;
use crate::model::{Check, ProbeDetails, Vote};

/// One node's latest result for a check.
pub struct LatestResult<'a> {
    pub vote: &'a Vote,
    pub details: &'a ProbeDetails,
    pub age: Duration,
}

impl CheckState {
    pub fn definition(&self) -> &Check {
        &self.check
    }

    /// The latest result of each node, if it is fresh.
    pub fn latest_results(&self, now: Instant) -> impl Iterator<Item = LatestResult<'_>> + Clone {
        self.fresh(now).map(move |stored| LatestResult {
            vote: &stored.vote,
            details: &stored.details,
            age: self.age_of(stored, now),
        })
    }
}
