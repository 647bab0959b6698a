//! The runs of jobs in the replicated state, and the leader's decisions about their deadlines. All of it needs level 2.

use jiff::Timestamp;

use super::State;
use crate::{
    engine::{
        history::Span,
        jobs::{
            JobRecord, LogMessage,
            deadlines::{Awaited, MissedDeadline},
        },
    },
    model::{FeatureLevel, Health, ItemKey, JobReport},
};

impl State {
    /// The time from which a push check's wait counts, if it has that wait.
    pub fn awaited_since(&self, key: ItemKey, awaited: Awaited) -> Option<Timestamp> {
        match awaited {
            Awaited::Result => self.last_pushes.get(&key).copied(),
            Awaited::RunEnd => self.jobs.get(&key)?.awaited_since(),
        }
    }

    /// Applies a report, unless its check is no longer an enabled push check.
    pub(super) fn apply_job_report(
        &mut self,
        key: ItemKey,
        report: &JobReport,
        at: Timestamp,
        touched: &mut Vec<ItemKey>,
    ) {
        if !self.last_pushes.contains_key(&key) {
            return;
        }
        match report {
            JobReport::Start { run } => {
                self.jobs.entry(key).or_default().start(run, at);
                touched.push(key);
            }
            JobReport::End { run, outcome, duration_ms } => {
                self.end_run(key, run, *duration_ms, at);
                self.apply_push(key, outcome, at, touched);
            }
            JobReport::Log(text) => {
                self.jobs.entry(key).or_default().last_log = Some(LogMessage { at, text: text.clone() });
                touched.push(key);
            }
        }
    }

    fn end_run(&mut self, key: ItemKey, run: &Option<String>, duration_ms: Option<u64>, at: Timestamp) {
        let Some(entry) = self.config.checks.get(key) else { return };
        let is_down = self.health(key) == Health::Down;
        let mut job = self.jobs.remove(&key).unwrap_or_default();
        let started = job.end(run, at, duration_ms);
        if self.level >= FeatureLevel::V2 {
            job.last_result_at = Some(at);
        }
        job.forget_lost_runs(at, entry.item.push_grace().0, is_down);
        if entry.item.push_spec().has_schedule() {
            job.record_arrival(started.unwrap_or(at));
        }
        // An empty record is not stored, and at level 1 every record is empty.
        if job != JobRecord::default() {
            self.jobs.insert(key, job);
        }
    }

    /// Marks a push check as down, unless its job has reported in the meantime.
    pub(super) fn apply_missed_deadline(&mut self, missed: &MissedDeadline, at: Timestamp, touched: &mut Vec<ItemKey>) {
        let key = missed.check;
        if self.awaited_since(key, missed.awaited) == Some(missed.since) && self.health(key) != Health::Down {
            self.decide_push(key, missed.outcome.clone(), at, touched);
        }
    }

    /// The push checks with a run that may have tried to report its end during `downtime`.
    pub fn runs_open_during(&self, downtime: Span) -> Vec<ItemKey> {
        let was_open = |(key, job): (&ItemKey, &JobRecord)| {
            let grace = self.config.checks.get(*key)?.item.push_grace();
            job.may_have_ended_during(downtime, grace.0).then_some(*key)
        };
        self.jobs.iter().filter_map(was_open).collect()
    }

    /// Stops waiting for the runs that were open during `downtime`. The interval or schedule still finds a dead job.
    pub(super) fn excuse_open_runs(&mut self, downtime: Span, touched: &mut Vec<ItemKey>) {
        for key in self.runs_open_during(downtime) {
            if let (Some(job), Some(check)) = (self.jobs.get_mut(&key), self.config.checks.get(key)) {
                job.excuse_runs(downtime, check.item.push_grace().0);
                touched.push(key);
            }
        }
    }
}
