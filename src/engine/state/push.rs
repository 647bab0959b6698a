//! Push checks in the replicated state. A beat is a record in the log, so one that was acknowledged is never lost.

use jiff::Timestamp;

use super::State;
use crate::{
    engine::{history::Span, verdict::Decision},
    model::{Health, Key, Outcome, Vote, text::whole_seconds},
};

impl State {
    pub(super) fn beat(&mut self, key: Key, outcome: &Outcome, at: Timestamp, touched: &mut Vec<Key>) {
        if let Some(last) = self.beats.get_mut(&key) {
            *last = at;
            self.excused_beats.remove(&key);
            self.decide_push(key, outcome.clone(), at, touched);
        }
    }

    /// A beat that was committed meanwhile overtakes it.
    pub(super) fn overdue(&mut self, key: Key, since: Timestamp, at: Timestamp, touched: &mut Vec<Key>) {
        if self.beats.get(&key) == Some(&since) {
            let last_beat = whole_seconds(self.excused_beats.get(&key).copied().unwrap_or(since));
            self.decide_push(key, Outcome::fail(format_args!("no beat since {last_beat}")), at, touched);
        }
    }

    /// The push checks whose job may have called during `downtime`, when the cluster could not take a beat.
    pub fn jobs_due_during(&self, downtime: Span) -> Vec<Key> {
        let was_due = |key: Key, counted_from: Timestamp| {
            let check = &self.config.checks.get(key)?.item;
            let interval = check.interval.0.as_millis() as i64;
            let grace = check.options.push_grace.0.as_millis() as i64;
            let due = counted_from.as_millisecond() + interval;
            // A job's running time varies, so it may also be a little early.
            let window = Span { from: due - grace.min(interval / 20), to: due + grace + 1 };
            // A restart at the job's hour every day must not hide a dead job, so it takes a long downtime to excuse it again.
            let may_be_excused = !self.excused_beats.contains_key(&key) || downtime.length() >= interval / 2;
            (window.within(downtime).is_some() && may_be_excused && self.health(key) != Health::Down).then_some(key)
        };
        self.beats.iter().filter_map(|(key, counted_from)| was_due(*key, *counted_from)).collect()
    }

    /// Gives each job that was due during `downtime` a whole interval again.
    pub(super) fn excuse_jobs(&mut self, downtime: Span, at: Timestamp, touched: &mut Vec<Key>) {
        for key in self.jobs_due_during(downtime) {
            if let Some(last_beat) = self.beats.insert(key, at) {
                self.excused_beats.entry(key).or_insert(last_beat);
            }
            touched.push(key);
        }
    }

    /// The rule of feature level 1, which does not know how long the downtime was.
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
        self.decide(&Decision { check, revision, health, votes }, at, touched);
    }
}
