//! Which silences are active. A clock that is set back can neither lengthen a silence nor reactivate it.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{State, index::Index};
use crate::{
    engine::outbox::LogicalTime,
    model::{Check, FeatureLevel, ItemKey, Silence, WindowCache},
};

/// Bounds on when a silence may be active, which hold even if the wall clock goes back. Kept from feature level 2.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct SilenceLimits {
    /// Its end in logical time, which never runs backwards. It is fixed when the silence first becomes active.
    pub deadline: Option<LogicalTime>,
    /// When it last became inactive. It cannot become active at an earlier time.
    pub closed_at: Option<Timestamp>,
}

impl State {
    /// The active silences that match a check, oldest first.
    pub fn active_silences_for<'a>(&'a self, check: &Check) -> impl Iterator<Item = &'a Arc<Silence>> {
        let active = self.active_silences.iter().filter_map(|key| Some((*key, &self.config.silences.get(*key)?.item)));
        let index = self.active_silence_index.get_or_build(|| Index::new(active));
        index.matching(check).map(|(_, silence)| silence)
    }

    pub(super) fn is_silenced(&self, check: &Check) -> bool {
        self.active_silences_for(check).next().is_some()
    }

    /// The silences that should be active at `wall`. Only the leader evaluates this, and it commits the result.
    pub fn silences_active_at(&self, wall: Timestamp, windows: &mut WindowCache) -> BTreeSet<ItemKey> {
        let is_within_limits = |key: &ItemKey| {
            let SilenceLimits { deadline, closed_at } = self.silence_limits.get(key).copied().unwrap_or_default();
            deadline.is_none_or(|deadline| self.timers.time_at(wall) < deadline)
                && closed_at.is_none_or(|closed_at| closed_at <= wall)
        };
        let active = self.config.silences.iter().filter(|(key, silence)| windows.is_active(*key, silence, wall));
        active.map(|(key, _)| key).filter(is_within_limits).collect()
    }

    /// Applies the set of active silences that the leader committed.
    pub(super) fn set_active_silences(&mut self, active: &BTreeSet<ItemKey>, at: Timestamp) {
        let existing = active.iter().copied().filter(|key| self.config.silences.get(*key).is_some()).collect();
        let before = std::mem::replace(&mut self.active_silences, existing);
        self.active_silence_index.invalidate();
        let changed: Vec<ItemKey> = before.symmetric_difference(&self.active_silences).copied().collect();
        for key in changed {
            self.update_silence_limits(key, at);
        }
        self.record_maintenance(at);
        self.route_unhealthy(at);
    }

    /// Activates or deactivates a silence that was added, edited or removed. A recurring one is left to the leader.
    pub(super) fn handle_silence_change(&mut self, key: ItemKey, at: Timestamp) {
        match self.config.silences.get(key).map(|silence| &silence.item) {
            Some(silence) if silence.is_recurring() => {}
            Some(silence) if silence.is_active(at) => {
                self.active_silences.insert(key);
            }
            _ => {
                self.active_silences.remove(&key);
            }
        }
        self.active_silence_index.invalidate();
        self.silence_limits.remove(&key);
        self.update_silence_limits(key, at);
    }

    /// Records that a silence became active or inactive at `at`.
    pub(super) fn update_silence_limits(&mut self, key: ItemKey, at: Timestamp) {
        if self.level < FeatureLevel::V2 {
            return;
        }
        let Some(silence) = self.config.silences.get(key) else { return };
        let limits = self.silence_limits.entry(key).or_default();
        if self.active_silences.contains(&key) {
            let remaining = |end: Timestamp| Duration::try_from(end.duration_since(at)).unwrap_or_default();
            let deadline = silence.item.ends.map(|end| self.timers.now + remaining(end));
            *limits = SilenceLimits { deadline: limits.deadline.or(deadline), closed_at: None };
        } else {
            limits.closed_at = Some(at);
        }
    }

    /// Records in the history which checks are silenced from `at` on.
    pub(super) fn record_maintenance(&mut self, at: Timestamp) {
        let mut silenced = Vec::new();
        if !self.active_silences.is_empty() {
            silenced.extend(self.config.checks.iter().filter(|(_, check)| self.is_silenced(check)).map(|(key, _)| key));
        }
        self.history.record_maintenance(silenced.into_iter(), at);
    }
}
