//! Push checks in the replicated state. Each push is a log entry, so one that was acknowledged is never lost.

use std::time::Duration;

use jiff::Timestamp;

use super::State;
use crate::{
    engine::{history::Span, verdict::Decision},
    model::{Check, Health, ItemKey, Outcome, Vote, text::format_timestamp},
};

impl State {
    /// Restarts a push check's deadline, and makes the reported outcome its verdict.
    pub(super) fn apply_push(&mut self, key: ItemKey, outcome: &Outcome, at: Timestamp, touched: &mut Vec<ItemKey>) {
        let Some(last_push) = self.last_pushes.get_mut(&key) else { return };
        *last_push = at;
        self.pushes_before_extension.remove(&key);
        self.decide_push(key, outcome.clone(), at, touched);
    }

    /// Marks a push check as down, unless a later push than `last_push` was committed in the meantime.
    pub(super) fn apply_overdue_push(
        &mut self,
        key: ItemKey,
        last_push: Timestamp,
        at: Timestamp,
        touched: &mut Vec<ItemKey>,
    ) {
        if self.last_pushes.get(&key) != Some(&last_push) {
            return;
        }
        let real_last_push = self.pushes_before_extension.get(&key).copied().unwrap_or(last_push);
        let outcome = Outcome::fail(format_args!("no beat since {}", format_timestamp(real_last_push)));
        self.decide_push(key, outcome, at, touched);
    }

    /// The push checks with an interval whose job may have tried to push during `downtime`, when the cluster could
    /// accept nothing.
    pub fn pushes_due_during(&self, downtime: Span) -> Vec<ItemKey> {
        let due = self.last_pushes.iter().filter(|(key, last_push)| self.was_push_due(**key, **last_push, downtime));
        due.map(|(key, _)| *key).collect()
    }

    fn was_push_due(&self, key: ItemKey, last_push: Timestamp, downtime: Span) -> bool {
        let Some(entry) = self.config.checks.get(key) else { return false };
        let check = &entry.item;
        // Only the leader evaluates a schedule. It proposes those extensions separately.
        if check.push_spec().has_schedule() {
            return false;
        }
        let interval = check.interval.0.as_millis() as i64;
        let grace = check.push_grace().0.as_millis() as i64;
        let due = last_push.as_millisecond() + interval;
        // A job's running time varies, so its push may also come a little early.
        let window = Span { from: due - grace.min(interval / 20), to: due + grace + 1 };
        self.deserves_extension(key, window, interval, downtime)
    }

    /// Whether `downtime` excuses a job that had to push within `window`, and does so every `period` milliseconds.
    pub fn deserves_extension(&self, key: ItemKey, window: Span, period: i64, downtime: Span) -> bool {
        // A second extension in a row needs a long downtime. Otherwise a daily restart at the job's hour would hide a
        // dead job.
        let may_extend = !self.pushes_before_extension.contains_key(&key) || downtime.length() >= period / 2;
        window.intersection(downtime).is_some() && may_extend && self.health(key) != Health::Down
    }

    /// Gives each push check that was due during `downtime` a whole interval again, and excuses the open runs.
    pub(super) fn extend_push_deadlines(&mut self, downtime: Span, at: Timestamp, touched: &mut Vec<ItemKey>) {
        for key in self.pushes_due_during(downtime) {
            self.extend_push_deadline(key, self.last_pushes[&key], at, touched);
        }
        self.excuse_open_runs(downtime, touched);
    }

    /// Makes a check's deadline count from `at`, unless a later push than `last_push` was committed in the meantime.
    pub(super) fn extend_push_deadline(
        &mut self,
        key: ItemKey,
        last_push: Timestamp,
        at: Timestamp,
        touched: &mut Vec<ItemKey>,
    ) {
        if self.last_pushes.get(&key) == Some(&last_push) {
            self.last_pushes.insert(key, at);
            self.pushes_before_extension.entry(key).or_insert(last_push);
            touched.push(key);
        }
    }

    /// The rule of feature level 1, which does not know when the downtime was: it restarts the deadline of every push
    /// check that has used up 90% of its interval.
    pub(super) fn extend_push_deadlines_v1(&mut self, at: Timestamp, touched: &mut Vec<ItemKey>) {
        for (&key, last_push) in &mut self.last_pushes {
            let elapsed = Duration::try_from(at.duration_since(*last_push)).unwrap_or_default();
            if self.config.checks.get(key).is_some_and(|check| elapsed >= check.item.interval.0 / 10 * 9) {
                *last_push = at;
                touched.push(key);
            }
        }
    }

    /// Starts the deadline of a push check that has none. A new schedule restarts it, since the job could not keep to
    /// that schedule earlier.
    pub(super) fn start_push_deadline(&mut self, key: ItemKey, check: &Check, before: Option<&Check>, at: Timestamp) {
        if before.is_some_and(|before| before.push_spec().schedule_text() != check.push_spec().schedule_text()) {
            self.last_pushes.remove(&key);
            self.pushes_before_extension.remove(&key);
            if let Some(job) = self.jobs.get_mut(&key) {
                job.arrivals.clear();
            }
        }
        self.last_pushes.entry(key).or_insert(at);
    }

    /// Drops the push times and the runs of a check that is not, or is no longer, an enabled push check.
    pub(super) fn forget_pushes(&mut self, key: ItemKey) {
        self.last_pushes.remove(&key);
        self.pushes_before_extension.remove(&key);
        self.jobs.remove(&key);
    }

    /// Applies `outcome` as a decision with a single vote, from a node named `job`.
    pub(super) fn decide_push(&mut self, key: ItemKey, outcome: Outcome, at: Timestamp, touched: &mut Vec<ItemKey>) {
        let Some(entry) = self.config.checks.get(key) else { return };
        let health = outcome.health();
        let vote = Vote { node: "job".parse().expect("a valid id"), location: None, outcome };
        let decision = Decision { check: key, revision: entry.revision, health, votes: vec![vote], failure: None };
        self.apply_decision(&decision, at, touched);
    }
}
