//! Push checks in the replicated state. A beat is a record in the log, so one that was acknowledged is never lost.

use jiff::Timestamp;

use super::State;
use crate::{
    model::{Key, Outcome, Vote, text::whole_seconds},
    verdict::Decision,
};

impl State {
    pub(super) fn beat(&mut self, key: Key, outcome: &Outcome, at: Timestamp) -> Option<Key> {
        *self.beats.get_mut(&key)? = at;
        self.decide_push(key, outcome.clone(), at)
    }

    /// A beat that was committed meanwhile overtakes it.
    pub(super) fn overdue(&mut self, key: Key, since: Timestamp, at: Timestamp) -> Option<Key> {
        self.beats.get(&key).filter(|last| **last == since)?;
        self.decide_push(key, Outcome::fail(format_args!("no beat since {}", whole_seconds(since))), at)
    }

    /// A job that was due while nobody could take its beat gets a whole period again.
    pub(super) fn excuse_missed_beats(&mut self, at: Timestamp, touched: &mut Vec<Key>) {
        for (key, last) in &mut self.beats {
            let silence: std::time::Duration = at.duration_since(*last).try_into().unwrap_or_default();
            if self.config.checks.get(*key).is_some_and(|check| check.item.interval.0 / 10 * 9 <= silence) {
                *last = at;
                touched.push(*key);
            }
        }
    }

    fn decide_push(&mut self, check: Key, outcome: Outcome, at: Timestamp) -> Option<Key> {
        let (revision, health) = (self.config.checks.get(check)?.revision, outcome.health());
        let votes = vec![Vote { node: "job".parse().ok()?, location: None, outcome }];
        self.decide(&Decision { check, revision, health, votes }, &self.config.default_alerts(), at)
    }
}
