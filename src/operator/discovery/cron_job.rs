//! The check of a CronJob: a push check with its schedule, to which the operator reports its Jobs.

use std::time::Duration;

use jiff::Timestamp;
use serde_json::{Value, json};

use super::annotations::{Annotations, GRACE};
use crate::{
    model::{CronDialect, CronSchedule, Invalid, Period, invalid},
    operator::json::text,
};

/// The bounds of the time that a Job may take, if the CronJob does not limit that itself.
const MIN_RUN_TIME: Duration = Duration::from_mins(5);
const MAX_RUN_TIME: Duration = Duration::from_hours(1);
/// For the controllers to start and end a Job.
const SLACK: Duration = Duration::from_mins(1);
/// The most that a check allows.
const MAX_GRACE: Duration = Duration::from_hours(31 * 24);

pub fn check_spec(name: &str, annotations: Annotations<'_>, spec: &Value) -> Result<Value, Invalid> {
    let schedule = text(&spec["schedule"]).trim();
    let time_zone = text(&spec["timeZone"]);
    let mut check = json!({ "type": "push", "push": { "cronJob": name } });
    let period = if let Some(interval) = schedule.strip_prefix("@every ") {
        let interval: Period = interval.trim().parse().map_err(|error| invalid!("its schedule: {error}"))?;
        check["interval"] = json!(interval);
        interval.0
    } else {
        check["push"]["schedule"] = schedule.into();
        if !time_zone.is_empty() {
            check["push"]["timeZone"] = time_zone.into();
        }
        // An invalid schedule is reported when the check is validated.
        CronSchedule::parse_as(CronDialect::Kubernetes, schedule, time_zone)
            .ok()
            .and_then(first_period)
            .unwrap_or_default()
    };
    check["push"]["grace"] = json!(annotations.duration(GRACE)?.unwrap_or_else(|| default_grace(spec, period)));
    if spec["suspend"] == true {
        check["suspend"] = true.into();
    }
    Ok(check)
}

/// The time between the first two runs since the epoch, which does not change from one sync to the next.
fn first_period(schedule: CronSchedule) -> Option<Duration> {
    let first = schedule.next_after(Timestamp::UNIX_EPOCH)?;
    Some(schedule.next_after(first)?.duration_since(first).unsigned_abs())
}

/// How long after its scheduled time a Job must have ended.
fn default_grace(spec: &Value, period: Duration) -> Period {
    let seconds = |value: &Value| value.as_u64().map(|seconds| Duration::from_secs(seconds).min(MAX_GRACE));
    let grace = match seconds(&spec["jobTemplate"]["spec"]["activeDeadlineSeconds"]) {
        Some(deadline) => seconds(&spec["startingDeadlineSeconds"]).unwrap_or_default() + deadline + SLACK,
        None => period.clamp(MIN_RUN_TIME, MAX_RUN_TIME),
    };
    Period(grace.min(MAX_GRACE))
}
