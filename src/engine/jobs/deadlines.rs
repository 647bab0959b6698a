//! The leader's decisions about the deadlines of jobs. They reach the other members as commands, which hold the result.

use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::time_zone_hint;
use crate::{
    engine::{
        history::Span,
        state::{Command, State},
    },
    model::{Check, Due, Health, ItemKey, Outcome, text::format_timestamp},
};

const MAX_EXTENSIONS_PER_ENTRY: usize = 5000;
/// How long the operator of a new leader may take to list the Jobs and report them.
const OPERATOR_START_MILLIS: i64 = 120_000;

/// What a push check waits for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Awaited {
    /// The next result, by the interval or the schedule.
    Result,
    /// The end of a run that has started.
    RunEnd,
}

impl Awaited {
    pub const ALL: [Self; 2] = [Self::Result, Self::RunEnd];
}

/// How long a job has for a report.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Wait {
    pub since: Timestamp,
    /// It includes the grace.
    pub length: Duration,
    /// Whether it ends at a time of day, and not after a duration.
    pub is_scheduled: bool,
}

/// A deadline that a job has missed. It no longer applies if the wait that began at `since` has ended meanwhile.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct MissedDeadline {
    pub check: ItemKey,
    pub awaited: Awaited,
    pub since: Timestamp,
    pub outcome: Outcome,
}

/// The current wait of a check. `None` unless it is an enabled push check that is not down already.
pub fn wait_for(state: &State, key: ItemKey, awaited: Awaited) -> Option<Wait> {
    let since = state.awaited_since(key, awaited)?;
    let check = &state.config.checks.get(key)?.item;
    if state.health(key) == Health::Down {
        return None;
    }
    let is_scheduled = awaited == Awaited::Result && check.push_spec().has_schedule();
    let period = match awaited {
        Awaited::RunEnd => Duration::ZERO,
        // A schedule that this node cannot evaluate runs out at once, so that the check does not stay up unwatched.
        Awaited::Result => {
            next_due(check, since).map_or(Duration::ZERO, |due| due.duration_since(since).unsigned_abs())
        }
    };
    Some(Wait { since, length: period + check.push_grace().0, is_scheduled })
}

/// When a push check's job is due, by its interval or its schedule.
pub fn next_due(check: &Check, last_push: Timestamp) -> Option<Timestamp> {
    if check.push_spec().has_schedule() {
        Some(scheduled_run(check, last_push)?.at)
    } else {
        last_push.checked_add(check.interval.0).ok()
    }
}

fn scheduled_run(check: &Check, last_push: Timestamp) -> Option<Due> {
    check.push_spec().schedule()?.ok()?.due_after(last_push)
}

/// Says why a check is down now that a wait has run out. `None` for a missed interval, which `apply` describes itself.
pub fn describe_miss(state: &State, key: ItemKey, awaited: Awaited, since: Timestamp) -> Option<MissedDeadline> {
    let check = &state.config.checks.get(key)?.item;
    let grace = check.push_grace();
    let detail = match awaited {
        Awaited::RunEnd => format!("the run that started at {} did not end within {grace:#}", format_timestamp(since)),
        Awaited::Result => match check.push_spec().schedule()? {
            Err(error) => format!("the master cannot evaluate the schedule: {error}"),
            Ok(schedule) => {
                let due = format_timestamp(schedule.due_after(since).map_or(since, |due| due.at));
                let hint = state.jobs.get(&key).and_then(|job| time_zone_hint(&schedule, grace.0, &job.arrivals));
                let advice = hint.map(|hint| format!("; {hint}")).unwrap_or_default();
                format!("no result for the run that was due at {due}{advice}")
            }
        },
    };
    Some(MissedDeadline { check: key, awaited, since, outcome: Outcome::fail(detail) })
}

/// The commands that excuse the scheduled jobs which were due during `downtime`, when their reports may have been
/// refused.
pub fn scheduled_extensions(state: &State, downtime: Span) -> Vec<Command> {
    let extension = |(&key, &last_push): (&ItemKey, &Timestamp)| {
        let check = &state.config.checks.get(key)?.item;
        let due = scheduled_run(check, last_push)?;
        let to = due.at.as_millisecond() + check.push_grace().0.as_millis() as i64 + 1;
        // The result of a CronJob is not lost: the operator reports it once the downtime is over.
        let from = if check.follows_cron_job() { to - OPERATOR_START_MILLIS } else { due.earliest.as_millisecond() };
        let window = Span { from, to };
        // An extension has moved the last push, so the time since then may be far less than the job's period.
        let following = check.push_spec().schedule()?.ok()?.next_after(due.at)?;
        let period = Span::between(last_push, due.at).length().max(Span::between(due.at, following).length());
        state.deserves_extension(key, window, period, downtime).then_some((key, last_push))
    };
    let extensions: Vec<_> = state.last_pushes.iter().filter_map(extension).collect();
    extensions.chunks(MAX_EXTENSIONS_PER_ENTRY).map(|chunk| Command::ExtendScheduledDeadlines(chunk.into())).collect()
}
