//! Push checks in the replicated state. A beat is a record in the log, so one that was acknowledged is never lost.

use jiff::Timestamp;

use super::State;
use crate::{
    model::{Key, Outcome, Vote, text::whole_seconds},
    verdict::Decision,
};

impl State {
    pub(super) fn beat(&mut self, key: Key, outcome: &Outcome, at: Timestamp, touched: &mut Vec<Key>) {
        if let Some(last) = self.beats.get_mut(&key) {
            *last = at;
            self.decide_push(key, outcome.clone(), at, touched);
        }
    }

    /// A beat that was committed meanwhile overtakes it.
    pub(super) fn overdue(&mut self, key: Key, since: Timestamp, at: Timestamp, touched: &mut Vec<Key>) {
        if self.beats.get(&key) == Some(&since) {
            self.decide_push(key, Outcome::fail(format_args!("no beat since {}", whole_seconds(since))), at, touched);
        }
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

    fn decide_push(&mut self, check: Key, outcome: Outcome, at: Timestamp, touched: &mut Vec<Key>) {
        let Some((entry, node)) = self.config.checks.get(check).zip("job".parse().ok()) else { return };
        let (revision, health, votes) =
            (entry.revision, outcome.health(), vec![Vote { node, location: None, outcome }]);
        self.decide(&Decision { check, revision, health, votes }, &self.config.default_alerts(), at, touched);
    }
}
