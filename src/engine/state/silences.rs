//! Which silences are in force, by rules that a clock which is set back cannot undo.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{State, index::Index};
use crate::{
    engine::outbox::LogicalTime,
    model::{Check, FeatureLevel, ItemKey, Silence, WindowCache},
};

/// What the log knows of a silence, besides its own times.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct SilenceLimits {
    /// Its end on the clock that never runs backwards, from when it first came into force.
    pub deadline: Option<LogicalTime>,
    /// When it last went out of force. It cannot come into force at an earlier time.
    pub closed_at: Option<Timestamp>,
}

impl State {
    /// The silences that are in force over a check, oldest first.
    pub fn active_silences_for<'a>(&'a self, check: &Check) -> impl Iterator<Item = &'a Arc<Silence>> {
        let active = self.active_silences.iter().filter_map(|key| Some((*key, &self.config.silences.get(*key)?.item)));
        self.active_silence_index.get_or_build(|| Index::new(active)).matching(check).map(|(_, silence)| silence)
    }

    /// The silences that should be in force at `wall`. Only the leader judges this, and commits the result.
    pub fn silences_active_at(&self, wall: Timestamp, windows: &mut WindowCache) -> BTreeSet<ItemKey> {
        let is_within_limits = |key: &ItemKey| {
            let SilenceLimits { deadline, closed_at } = self.silence_limits.get(key).copied().unwrap_or_default();
            deadline.is_none_or(|deadline| self.timers.time_at(wall) < deadline) && closed_at <= Some(wall)
        };
        let active = self.config.silences.iter().filter(|(key, silence)| windows.is_active(*key, silence, wall));
        active.map(|(key, _)| key).filter(is_within_limits).collect()
    }

    /// Applies the leader's judgement.
    pub(super) fn set_active_silences(&mut self, active: &BTreeSet<ItemKey>, at: Timestamp) {
        let known = active.iter().copied().filter(|key| self.config.silences.get(*key).is_some()).collect();
        let before = std::mem::replace(&mut self.active_silences, known);
        self.active_silence_index.invalidate();
        for key in &before ^ &self.active_silences {
            self.update_silence_limits(key, at);
        }
        self.record_maintenance(at);
        self.route_unhealthy(at);
    }

    /// After a silence was added, edited or removed.
    pub(super) fn handle_silence_change(&mut self, key: ItemKey, at: Timestamp) {
        match self.config.silences.get(key).map(|silence| &silence.item) {
            Some(silence) if silence.is_recurring() => {}
            Some(silence) if silence.is_active(at) => drop(self.active_silences.insert(key)),
            _ => drop(self.active_silences.remove(&key)),
        }
        self.active_silence_index.invalidate();
        self.silence_limits.remove(&key);
        self.update_silence_limits(key, at);
    }

    pub(super) fn update_silence_limits(&mut self, key: ItemKey, at: Timestamp) {
        let Some(silence) = self.config.silences.get(key).filter(|_| self.level >= FeatureLevel::V2) else { return };
        let limits = self.silence_limits.entry(key).or_default();
        if self.active_silences.contains(&key) {
            let remaining = |end: Timestamp| Duration::try_from(end.duration_since(at)).unwrap_or_default();
            let deadline = silence.item.ends.map(|end| self.timers.now + remaining(end));
            *limits = SilenceLimits { deadline: limits.deadline.or(deadline), closed_at: None };
        } else {
            limits.closed_at = Some(at);
        }
    }
}
