//! Keeps the history of a removed check under its name, for a check of the same name to take over.

use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{DAY_MILLIS, History, Timeline};
use crate::model::ItemKey;

/// For how long after its removal a check's history can be taken over.
const KEPT_MILLIS: i64 = 30 * DAY_MILLIS;
const MAX_REMOVED_CHECKS: usize = 100_000;
/// The limit on the intervals and compacted days of all removed checks together.
const MAX_REMOVED_ENTRIES: usize = 1_000_000;

/// The history of a check that was removed. Its last interval is open and unknown.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct RemovedCheck {
    pub removed_at: i64,
    /// The key by which the history of maintenance knows it.
    pub first_key: ItemKey,
    pub timeline: Arc<Timeline>,
}

impl History {
    /// Moves the history of the checks that one change has removed to their names.
    pub fn keep_removed(&mut self, checks: &[(ItemKey, &str)], at: Timestamp) {
        if checks.is_empty() {
            return;
        }
        let now = at.as_millisecond();
        self.drop_expired(now);
        for &(key, name) in checks {
            self.record_stop(key, at);
            let first_key = self.first_keys.remove(&key).unwrap_or(key);
            if let Some(timeline) = self.timelines.remove(&key) {
                // A clock that is behind must not make the removal look older than the check's last change.
                let removed_at = now.max(timeline.latest_time());
                self.removed.insert(name.to_owned(), RemovedCheck { removed_at, first_key, timeline });
            }
        }
        self.drop_excess_removed();
    }

    /// Gives a new check the history of the removed check with its name, if there is one. Returns whether there was.
    pub fn take_over(&mut self, key: ItemKey, name: &str, at: Timestamp) -> bool {
        let Some(removed) = self.removed.remove(name) else { return false };
        if removed.removed_at < self.expiry_cutoff(at.as_millisecond()) {
            return false;
        }
        self.first_keys.insert(key, removed.first_key);
        self.timelines.insert(key, removed.timeline);
        true
    }

    /// A check that was removed before this time has expired at `now`.
    ///
    /// Monitoring gaps do not count towards its age, because a clock that jumps forward is recorded as one.
    fn expiry_cutoff(&self, now: i64) -> i64 {
        let mut cutoff = now - KEPT_MILLIS;
        for gap in self.gaps.iter().rev().filter(|gap| gap.from < now) {
            if gap.to <= cutoff {
                break;
            }
            cutoff -= gap.to.min(now) - gap.from;
        }
        cutoff
    }

    /// Drops what has expired both at `now` and at the previous removal, so that one wrong timestamp drops nothing.
    fn drop_expired(&mut self, now: i64) {
        let Some(previous) = self.removed.values().map(|removed| removed.removed_at).max() else { return };
        let cutoff = self.expiry_cutoff(now.min(previous));
        self.removed.retain(|_, removed| removed.removed_at >= cutoff);
    }

    /// Drops the checks that were removed first, until the rest is within the limits.
    pub(super) fn drop_excess_removed(&mut self) {
        let mut entries: usize = self.removed.values().map(|removed| removed.timeline.entry_count()).sum();
        let mut checks = self.removed.len();
        let is_within_limits = |checks, entries| checks <= MAX_REMOVED_CHECKS && entries <= MAX_REMOVED_ENTRIES;
        if is_within_limits(checks, entries) {
            return;
        }
        let mut oldest_first: Vec<(&String, &RemovedCheck)> = self.removed.iter().collect();
        oldest_first.sort_by_key(|(_, removed)| removed.removed_at);
        let mut excess = Vec::new();
        for (name, removed) in oldest_first {
            if is_within_limits(checks, entries) {
                break;
            }
            checks -= 1;
            entries -= removed.timeline.entry_count();
            excess.push(name.clone());
        }
        for name in excess {
            self.removed.remove(&name);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Health;

    #[test]
    fn beyond_the_limit_the_checks_that_were_removed_first_are_dropped() {
        let at = |second| Timestamp::from_second(second).unwrap();
        let names: Vec<String> = (0..=MAX_REMOVED_CHECKS).rev().map(|number| number.to_string()).collect();
        let checks: Vec<(ItemKey, &str)> = (0..).map(ItemKey).zip(names.iter().map(String::as_str)).collect();
        let mut history = History::default();
        for (key, _) in &checks {
            history.record_change(*key, Health::Up, "", at(0));
        }
        history.keep_removed(&checks[..1], at(1));
        history.keep_removed(&checks[1..], at(2));
        assert_eq!(history.removed.len(), MAX_REMOVED_CHECKS);
        assert!(!history.removed.contains_key(&names[0]));
    }
}
