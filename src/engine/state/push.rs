//! Push checks in the replicated state. A beat is a record in the log, so one that was acknowledged is never lost.

use jiff::Timestamp;

use super::State;
use crate::{
    engine::{history::Span, verdict::Decision},
    model::{Health, ItemKey, Outcome, Vote, text::format_timestamp},
};

impl State {
    pub(super) fn apply_push(&mut self, key: ItemKey, outcome: &Outcome, at: Timestamp, touched: &mut Vec<ItemKey>) {
        if let Some(last) = self.last_pushes.get_mut(&key) {
            *last = at;
            self.pushes_before_extension.remove(&key);
            self.decide_push(key, outcome.clone(), at, touched);
        }
    }

    /// A beat that was committed meanwhile overtakes it.
    pub(super) fn apply_overdue_push(
        &mut self,
        key: ItemKey,
        since: Timestamp,
        at: Timestamp,
        touched: &mut Vec<ItemKey>,
    ) {
        if self.last_pushes.get(&key) == Some(&since) {
            let last_beat = format_timestamp(self.pushes_before_extension.get(&key).copied().unwrap_or(since));
            self.decide_push(key, Outcome::fail(format_args!("no beat since {last_beat}")), at, touched);
        }
    }

    /// The push checks whose job may have called during `downtime`, when the cluster could not take a beat.
    pub fn pushes_due_during(&self, downtime: Span) -> Vec<ItemKey> {
        let was_due = |key: ItemKey, counted_from: Timestamp| {
            let check = &self.config.checks.get(key)?.item;
            let interval = check.interval.0.as_millis() as i64;
            let grace = check.options.push_grace.0.as_millis() as i64;
            let due = counted_from.as_millisecond() + interval;
            // A job's running time varies, so it may also be a little early.
            let window = Span { from: due - grace.min(interval / 20), to: due + grace + 1 };
            // A restart at the job's hour every day must not hide a dead job, so it takes a long downtime to excuse it again.
            let may_be_excused = !self.pushes_before_extension.contains_key(&key) || downtime.length() >= interval / 2;
            (window.intersection(downtime).is_some() && may_be_excused && self.health(key) != Health::Down)
                .then_some(key)
        };
        self.last_pushes.iter().filter_map(|(key, counted_from)| was_due(*key, *counted_from)).collect()
    }

    /// Gives each job that was due during `downtime` a whole interval again.
    pub(super) fn extend_push_deadlines(&mut self, downtime: Span, at: Timestamp, touched: &mut Vec<ItemKey>) {
        for key in self.pushes_due_during(downtime) {
            if let Some(last_beat) = self.last_pushes.insert(key, at) {
                self.pushes_before_extension.entry(key).or_insert(last_beat);
            }
            touched.push(key);
        }
    }

    /// The rule of feature level 1, which does not know how long the downtime was.
    pub(super) fn extend_push_deadlines_v1(&mut self, at: Timestamp, touched: &mut Vec<ItemKey>) {
        for (key, last) in &mut self.last_pushes {
            let silence: std::time::Duration = at.duration_since(*last).try_into().unwrap_or_default();
            if self.config.checks.get(*key).is_some_and(|check| check.item.interval.0 / 10 * 9 <= silence) {
                *last = at;
                touched.push(*key);
            }
        }
    }

    fn decide_push(&mut self, check: ItemKey, outcome: Outcome, at: Timestamp, touched: &mut Vec<ItemKey>) {
        let Some((entry, node)) = self.config.checks.get(check).zip("job".parse().ok()) else { return };
        let (revision, health, votes) =
            (entry.revision, outcome.health(), vec![Vote { node, location: None, outcome }]);
        self.apply_decision(&Decision { check, revision, health, votes }, at, touched);
    }
}
