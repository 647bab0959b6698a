//! The status of a push check's job, and the sentences that explain it.

use std::time::Duration;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    engine::{
        jobs::{LogMessage, TimedRun, deadlines::next_due, time_zone_hint},
        state::State,
    },
    model::{
        Check, FeatureLevel, ItemKey, Period, TimestampSchema,
        text::{format_seconds, format_timestamp},
    },
};

/// When the job of an enabled push check is due, and what it has reported of its runs.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Job")]
pub struct JobStatus {
    /// When its next result is due, without the grace. It is in the past if the job is late.
    #[schemars(with = "Option<TimestampSchema>")]
    pub due: Option<Timestamp>,
    /// When it last reported a result.
    #[serde(default)]
    #[schemars(with = "Option<TimestampSchema>")]
    pub last_result_at: Option<Timestamp>,
    /// The earliest start of a run that has not ended.
    #[schemars(with = "Option<TimestampSchema>")]
    pub running_since: Option<Timestamp>,
    /// The latest run whose duration is known.
    pub last_run: Option<TimedRun>,
    pub last_log: Option<LogMessage>,
}

impl JobStatus {
    /// `None` unless it is an enabled push check.
    pub fn of(state: &State, key: ItemKey) -> Option<Self> {
        let last_push = *state.last_pushes.get(&key)?;
        let job = state.jobs.get(&key);
        Some(Self {
            due: next_due(&state.config.checks.get(key)?.item, last_push),
            last_result_at: job.and_then(|job| job.last_result_at),
            running_since: job.and_then(|job| job.running_since()),
            last_run: job.and_then(|job| job.last_run),
            last_log: job.and_then(|job| job.last_log.clone()),
        })
    }

    /// A few words for a list, such as `last run took 3m 20s`. Empty if the job does not report its runs.
    pub fn brief(&self) -> String {
        let running = self.running_since.map(|since| format!("running since {}", format_timestamp(since)));
        let last_run = self.last_run.map(|run| format!("last run took {}", format_run_time(run)));
        Vec::from_iter(running.into_iter().chain(last_run)).join(", ")
    }

    /// The reasoning in `qu check explain`, for the check whose status this is.
    pub fn explain(&self, state: &State, key: ItemKey) -> Vec<String> {
        let (Some(entry), Some(last_push)) = (state.config.checks.get(key), state.last_pushes.get(&key)) else {
            return Vec::new();
        };
        let check = &entry.item;
        let arrivals = state.jobs.get(&key).map(|job| &job.arrivals[..]).unwrap_or_default();
        let mut sentences = self.explain_deadline(check, *last_push, arrivals);
        if let Some(since) = self.running_since {
            sentences.push(format!("A run started at {}, and has not reported its end.", format_timestamp(since)));
        }
        if let Some(run) = self.last_run {
            let ended = format_timestamp(run.ended);
            sentences.push(format!("The last timed run took {}, and ended at {ended}.", format_run_time(run)));
        }
        if let Some(LogMessage { at, text }) = &self.last_log {
            sentences.push(format!("At {} the job logged: {text}", format_timestamp(*at)));
        }
        if state.level < FeatureLevel::V2 {
            sentences.push("Calls to /start and /log are ignored until the cluster is at feature level 2.".into());
        }
        sentences
    }

    fn explain_deadline(&self, check: &Check, last_push: Timestamp, arrivals: &[Timestamp]) -> Vec<String> {
        let grace = check.push_grace();
        let schedule = match check.push_spec().schedule() {
            Some(Ok(schedule)) => schedule,
            Some(Err(error)) => return vec![format!("This node cannot evaluate the schedule: {error}.")],
            None => {
                let interval = check.interval;
                let since = format_timestamp(last_push);
                return vec![format!(
                    "Its job must report every {interval:#}, and may be {grace:#} late, counting from {since}."
                )];
            }
        };
        let mut sentences = Vec::new();
        if let Some(due) = self.due {
            let local = due.to_zoned_datetime(schedule.zone().clone()).strftime("%a %H:%M %Z").to_string();
            let due = format_timestamp(due);
            sentences.push(format!("Its job must report the run of {due} ({local}), and may be {grace:#} late."));
        }
        if let Some(hint) = time_zone_hint(&schedule, grace.0, arrivals) {
            sentences.push(format!("Check the schedule's time zone (--time-zone, or push.timeZone): {hint}."));
        }
        sentences
    }
}

/// As in `250ms`, `4.2s` or `3m 20s`.
fn format_run_time(TimedRun { duration_ms, .. }: TimedRun) -> String {
    match duration_ms {
        0..1000 => format!("{duration_ms}ms"),
        1000..60_000 => Period(Duration::from_millis(duration_ms / 100 * 100)).to_string(),
        _ => format_seconds((duration_ms / 1000) as i64),
    }
}
