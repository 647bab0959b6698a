//! The jobs of push checks: what they have reported of their runs, and when their schedules make them due.
//!
//! [`JobRecord`] is replicated. [`deadlines`] and [`time_zone_hint`] evaluate schedules, so `apply` never calls them.

pub mod deadlines;
mod time_zone_hint;

use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::TimestampSchema;

pub use self::time_zone_hint::time_zone_hint;
use super::history::Span;

/// How many runs of one job are timed at once.
const MAX_OPEN_RUNS: usize = 16;
/// How many arrivals in a row must fit another time zone before it is suggested.
const ARRIVALS_KEPT: usize = 2;
/// Arrivals that are closer together are retries, or someone who tries the URL.
const MIN_ARRIVAL_SPACING: SignedDuration = SignedDuration::from_mins(30);

/// How much later than its result the start of a run may arrive, as when a job sends it in the background.
const MAX_START_DELAY: SignedDuration = SignedDuration::from_secs(60);

/// What is known of a job besides its last push. A job that only reports results, at an interval, has no record.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct JobRecord {
    /// The runs that have started and not ended, oldest first.
    open_runs: Vec<OpenRun>,
    /// The id of the latest run that ended without having started, and when.
    unstarted_run: Option<(String, Timestamp)>,
    /// When it last reported a result. From feature level 2.
    pub last_result_at: Option<Timestamp>,
    pub last_run: Option<TimedRun>,
    pub last_log: Option<LogMessage>,
    /// When the latest runs of a scheduled job first reported, oldest first.
    pub arrivals: Vec<Timestamp>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct OpenRun {
    id: Option<String>,
    /// Its latest start, from which its duration counts.
    started: Timestamp,
    /// Its first start, from which its grace counts. `None` if its end may have been refused during a downtime.
    awaited_since: Option<Timestamp>,
}

/// A run that has ended, and whose duration is known.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct TimedRun {
    #[schemars(with = "TimestampSchema")]
    pub ended: Timestamp,
    pub duration_ms: u64,
}

/// What a job sent to `/log`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct LogMessage {
    #[schemars(with = "TimestampSchema")]
    pub at: Timestamp,
    pub text: String,
}

impl JobRecord {
    /// Opens a run. Starting one again does not move its deadline, or a job in a crash loop would never miss it.
    pub fn start(&mut self, id: &Option<String>, at: Timestamp) {
        if let Some((ended_id, ended)) = &self.unstarted_run
            && id.as_ref() == Some(ended_id)
            && at.duration_since(*ended).abs() < MAX_START_DELAY
        {
            return;
        }
        if let Some(run) = self.open_runs.iter_mut().find(|run| run.id == *id) {
            run.started = at;
            run.awaited_since.get_or_insert(at);
            return;
        }
        if self.open_runs.len() == MAX_OPEN_RUNS {
            // The oldest run stays, because it is the first to miss its deadline.
            self.open_runs.remove(1);
        }
        self.open_runs.push(OpenRun { id: id.clone(), started: at, awaited_since: Some(at) });
    }

    /// Closes the run with this id and any run without one, or all runs if there is no id. Returns when it started.
    pub fn end(&mut self, id: &Option<String>, at: Timestamp, duration_ms: Option<u64>) -> Option<Timestamp> {
        if let Some(run) = id
            && self.start_of(id).is_none()
        {
            self.unstarted_run = Some((run.clone(), at));
        }
        let ends = |run: &mut OpenRun| id.is_none() || run.id.is_none() || run.id == *id;
        let ended = self.open_runs.extract_if(.., ends).max_by_key(|run| (run.id == *id, run.started));
        let started = ended.map(|run| run.started);
        let measured = started.and_then(|started| u64::try_from(at.duration_since(started).as_millis()).ok());
        if let Some(duration_ms) = duration_ms.or(measured) {
            self.last_run = Some(TimedRun { ended: at, duration_ms });
        }
        started
    }

    /// Forgets the runs that are past their grace and need no alert: the excused ones, and all if the check is down.
    pub fn forget_lost_runs(&mut self, now: Timestamp, grace: Duration, is_down: bool) {
        self.open_runs.retain(|run| {
            let age = Duration::try_from(now.duration_since(run.awaited_since.unwrap_or(run.started)));
            age.unwrap_or_default() < grace || (run.awaited_since.is_some() && !is_down)
        });
    }

    pub fn record_arrival(&mut self, at: Timestamp) {
        if self.arrivals.last().is_some_and(|last| at.duration_since(*last).abs() < MIN_ARRIVAL_SPACING) {
            return;
        }
        if self.arrivals.len() == ARRIVALS_KEPT {
            self.arrivals.remove(0);
        }
        self.arrivals.push(at);
    }

    /// When the open run with this id last started.
    pub fn start_of(&self, id: &Option<String>) -> Option<Timestamp> {
        self.open_runs.iter().find(|run| run.id == *id).map(|run| run.started)
    }

    /// The earliest start of a run that has not ended.
    pub fn running_since(&self) -> Option<Timestamp> {
        self.open_runs.iter().map(|run| run.started).min()
    }

    /// The time from which the first deadline of an open run counts.
    pub fn awaited_since(&self) -> Option<Timestamp> {
        self.open_runs.iter().filter_map(|run| run.awaited_since).min()
    }

    /// Whether a run may have tried to report its end during `downtime`.
    pub fn may_have_ended_during(&self, downtime: Span, grace: Duration) -> bool {
        self.open_runs.iter().any(|run| run.may_have_ended_during(downtime, grace))
    }

    /// Drops the deadline of each run that may have tried to report its end during `downtime`.
    pub fn excuse_runs(&mut self, downtime: Span, grace: Duration) {
        for run in self.open_runs.iter_mut().filter(|run| run.may_have_ended_during(downtime, grace)) {
            run.awaited_since = None;
        }
    }

    /// Replaces every time with its correction, after a clock that was ahead has been set right.
    pub fn correct_times(&mut self, correct: impl Fn(Timestamp) -> Timestamp) {
        for run in &mut self.open_runs {
            run.started = correct(run.started);
            run.awaited_since = run.awaited_since.map(&correct);
        }
        let last_run = self.last_run.as_mut().map(|run| &mut run.ended);
        let last_log = self.last_log.as_mut().map(|log| &mut log.at);
        for time in self.arrivals.iter_mut().chain(&mut self.last_result_at).chain(last_run).chain(last_log) {
            *time = correct(*time);
        }
    }
}

impl OpenRun {
    fn may_have_ended_during(&self, downtime: Span, grace: Duration) -> bool {
        let Some(since) = self.awaited_since else { return false };
        let to = since.as_millisecond() + grace.as_millis() as i64 + 1;
        Span { from: self.started.as_millisecond(), to }.intersection(downtime).is_some()
    }
}
