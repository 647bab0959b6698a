//! Which silences are in force, by rules that a clock which is set back cannot undo.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{State, index::Index};
use crate::{
    engine::outbox::Moment,
    model::{Check, FeatureLevel, Key, Silence, WindowCache},
};

/// What the log knows of a silence, besides its own times.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct SilenceLimits {
    /// Its end on the clock that never runs backwards, from when it first came into force.
    pub deadline: Option<Moment>,
    /// When it last went out of force. It cannot come into force at an earlier time.
    pub closed_at: Option<Timestamp>,
}

impl State {
    /// The silences that are in force over a check, oldest first.
    pub fn silences_over<'a>(&'a self, check: &Check) -> impl Iterator<Item = &'a Arc<Silence>> {
        let active = self.active_silences.iter().filter_map(|key| Some((*key, &self.config.silences.get(*key)?.item)));
        self.active_silence_index.get_or_build(|| Index::new(active)).matching(check).map(|(_, silence)| silence)
    }

    /// The silences that should be in force at `wall`. Only the leader judges this, and commits the result.
    pub fn silences_in_force(&self, wall: Timestamp, windows: &mut WindowCache) -> BTreeSet<Key> {
        let is_within_limits = |key: &Key| {
            let SilenceLimits { deadline, closed_at } = self.silence_limits.get(key).copied().unwrap_or_default();
            deadline.is_none_or(|deadline| self.timers.moment_at(wall) < deadline) && closed_at <= Some(wall)
        };
        let active = self.config.silences.iter().filter(|(key, silence)| windows.is_active(*key, silence, wall));
        active.map(|(key, _)| key).filter(is_within_limits).collect()
    }

    /// Applies the leader's judgement.
    pub(super) fn set_active_silences(&mut self, active: &BTreeSet<Key>, at: Timestamp) {
        let known = active.iter().copied().filter(|key| self.config.silences.get(*key).is_some()).collect();
        let before = std::mem::replace(&mut self.active_silences, known);
        self.active_silence_index.invalidate();
        for key in &before ^ &self.active_silences {
            self.note_silence_limits(key, at);
        }
        self.note_maintenance(at);
        self.announce_troubled(at);
    }

    /// After a silence was added, edited or removed.
    pub(super) fn follow_silence(&mut self, key: Key, at: Timestamp) {
        match self.config.silences.get(key).map(|silence| &silence.item) {
            Some(silence) if silence.recurs() => {}
            Some(silence) if silence.is_active(at) => drop(self.active_silences.insert(key)),
            _ => drop(self.active_silences.remove(&key)),
        }
        self.active_silence_index.invalidate();
        self.silence_limits.remove(&key);
        self.note_silence_limits(key, at);
    }

    pub(super) fn note_silence_limits(&mut self, key: Key, at: Timestamp) {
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
