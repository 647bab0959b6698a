//! Reports the Jobs of each CronJob to its push check, so that the job itself need not call qu.
//!
//! Only the end of a Job is reported. A start would leave a run open, and so raise an alarm, when a Job is deleted or
//! replaced while it runs.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use jiff::Timestamp;
use kube::{ResourceExt, api::DynamicObject};
use serde_json::Value;
use tokio::task::JoinSet;

use super::{
    cache::ResourceCache,
    json::{items, text},
    key::{Kind, ResourceKey},
    states::{ItemStates, RunningCheck},
};
use crate::{
    client::Client,
    engine::{
        jobs::deadlines::next_due,
        state::{Change, Diff},
    },
    model::{Check, Item, JobReport, Outcome},
    protocol::control::ReportJob,
};

const POLL_INTERVAL: Duration = Duration::from_millis(500);
const MAX_UNFOLLOWED_CRON_JOBS: usize = 20_000;

/// The end of one Job.
#[derive(Debug, Clone, PartialEq)]
pub struct FinishedJob {
    at: Timestamp,
    outcome: Outcome,
    duration_ms: Option<u64>,
}

/// The Job that ended last, for each CronJob. It outlives that Job, which may be deleted at once.
#[derive(Default)]
pub struct FinishedJobs(HashMap<ResourceKey, FinishedJob>);

impl FinishedJobs {
    /// Records the end of a Job, from the Job itself or from its CronJob's status. Other kinds are ignored.
    pub fn observe(&mut self, key: &ResourceKey, object: &DynamicObject) {
        let status = &object.data["status"];
        let found = match key.kind {
            Kind::Job => cron_job_of(key, object).zip(FinishedJob::of(&key.name, status)),
            // This covers a Job that was deleted while no operator was watching.
            Kind::CronJob => time(&status["lastSuccessfulTime"])
                .map(|at| (key.clone(), FinishedJob { at, outcome: Outcome::Pass, duration_ms: None })),
            _ => None,
        };
        let Some((cron_job, job)) = found else { return };
        let order = |job: &FinishedJob| (job.at, job.duration_ms.is_some());
        if self.0.get(&cron_job).is_none_or(|latest| order(latest) < order(&job)) {
            self.0.insert(cron_job, job);
        }
    }

    /// Over the limit, forgets the CronJobs that none of `checks` follows. A Job may name an owner that never existed.
    pub fn limit(&mut self, checks: &[Arc<Check>]) {
        if self.0.len() > checks.len() + MAX_UNFOLLOWED_CRON_JOBS {
            let followed: HashSet<ResourceKey> = checks.iter().filter_map(|check| cron_job_key(check)).collect();
            self.0.retain(|key, _| followed.contains(key));
        }
    }

    /// Takes note that an object was deleted.
    pub fn forget(&mut self, key: &ResourceKey) {
        self.0.remove(key);
    }
}

impl FinishedJob {
    fn of(name: &str, status: &Value) -> Option<Self> {
        let is_end = |condition: &&Value| {
            condition["status"] == "True" && ["Complete", "Failed"].contains(&text(&condition["type"]))
        };
        let end = items(&status["conditions"]).iter().find(is_end)?;
        let at = time(&status["completionTime"]).or_else(|| time(&end["lastTransitionTime"]))?;
        let outcome = if end["type"] == "Complete" {
            Outcome::Pass
        } else {
            Outcome::fail(format_args!("Job {name} failed: {} ({})", text(&end["message"]), text(&end["reason"])))
        };
        let duration_ms =
            time(&status["startTime"]).and_then(|start| at.duration_since(start).as_millis().try_into().ok());
        Some(Self { at, outcome, duration_ms })
    }

    /// Whether it is a failure whose incident has ended, and which must not be reported again. Suspending a CronJob
    /// ends its incident, and makes the daemon forget the last result.
    fn has_had_incident(&self, last_incident_end: Option<Timestamp>) -> bool {
        self.outcome != Outcome::Pass && last_incident_end.is_some_and(|end| self.at <= end)
    }

    /// Whether it is a success after which a run has been missed already. Reporting it would hide that.
    fn is_outdated(&self, check: &Check, now: Timestamp) -> bool {
        let deadline = next_due(check, self.at).and_then(|due| due.checked_add(check.push_grace().0).ok());
        self.outcome == Outcome::Pass && deadline.is_some_and(|deadline| deadline < now)
    }
}

fn cron_job_of(job: &ResourceKey, object: &DynamicObject) -> Option<ResourceKey> {
    let owner = object.owner_references().iter().find(|owner| owner.kind == "CronJob")?;
    Some(ResourceKey { kind: Kind::CronJob, namespace: job.namespace.clone(), name: owner.name.clone() })
}

fn cron_job_key(check: &Check) -> Option<ResourceKey> {
    let (namespace, _) = check.resource()?;
    let name = check.push_spec().options.cron_job.clone();
    Some(ResourceKey { kind: Kind::CronJob, namespace: namespace.into(), name })
}

fn time(value: &Value) -> Option<Timestamp> {
    value.as_str()?.parse().ok()
}

/// Sends the daemon each Job that it has not heard of.
pub struct JobReporter {
    daemon: Client,
    /// The end of the last Job that was dealt with in this term, by the id of its check.
    reported: HashMap<String, Timestamp>,
    next_poll: Instant,
    /// The batch that is being sent. It ends with the ids of the checks whose report failed.
    batch: JoinSet<Vec<String>>,
}

impl JobReporter {
    pub fn new(daemon: Client, now: Instant) -> Self {
        Self { daemon, reported: HashMap::new(), next_poll: now, batch: JoinSet::new() }
    }

    /// Starts sending what is new for `checks`, which are all that follow a CronJob.
    pub fn poll(&mut self, now: Instant, checks: &[Arc<Check>], cache: &ResourceCache, states: &ItemStates) {
        for id in self.batch.try_join_next().and_then(Result::ok).unwrap_or_default() {
            self.reported.remove(&id);
        }
        if now < self.next_poll || !self.batch.is_empty() {
            return;
        }
        self.next_poll = now + POLL_INTERVAL;
        let previous = std::mem::take(&mut self.reported);
        let mut reports = Vec::new();
        for check in checks {
            let Some(key) = ResourceKey::of_item(Kind::Check, &check.name) else { continue };
            // Before both lists are complete, the latest Job that is known may be an old one.
            let is_listed =
                [Kind::Job, Kind::CronJob].iter().all(|kind| cache.coverage.is_listed(*kind, &key.namespace));
            let Some(RunningCheck { status, incidents }) = states.checks.get(&key) else { continue };
            let Some(running) = status.job.as_ref().filter(|_| is_listed) else { continue };
            let Some(job) = cron_job_key(check).and_then(|cron_job| cache.jobs.0.get(&cron_job)) else { continue };
            // A new leader knows only when the daemon last got a result, which was after that Job had ended.
            let is_new = previous.get(&check.id).copied().or(running.last_result_at).is_none_or(|last| job.at > last);
            self.reported.insert(check.id.clone(), job.at);
            let last_incident_end = incidents.closed.first().and_then(|incident| incident.ended);
            if is_new && !job.is_outdated(check, Timestamp::now()) && !job.has_had_incident(last_incident_end) {
                let report = JobReport::End { run: None, outcome: job.outcome.clone(), duration_ms: job.duration_ms };
                reports.push(ReportJob { reference: check.id.clone(), report });
            }
        }
        if !reports.is_empty() {
            self.batch.spawn(send(self.daemon.clone(), reports));
        }
    }
}

async fn send(daemon: Client, reports: Vec<ReportJob>) -> Vec<String> {
    let mut failed = Vec::new();
    for report in reports {
        let id = report.reference.clone();
        if daemon.call(report).await.is_err() {
            failed.push(id);
        }
    }
    failed
}

/// The checks that follow a CronJob, among `current` and those that `diff` stores.
pub fn checks_after(current: &[Arc<Check>], diff: &Diff) -> Vec<Arc<Check>> {
    let checks = current.iter().chain(diff.checks.iter().filter_map(Change::item));
    let following = checks.filter(|check| check.follows_cron_job());
    let by_name: HashMap<&str, &Arc<Check>> = following.map(|check| (check.name.as_str(), check)).collect();
    by_name.into_values().cloned().collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::model::CheckKind;

    fn job(kind: &str, ended: &str) -> DynamicObject {
        let owner = json!({ "apiVersion": "batch/v1", "kind": "CronJob", "name": "backup", "uid": "1" });
        let condition =
            json!({ "type": kind, "status": "True", "lastTransitionTime": ended, "reason": "Why", "message": "no" });
        let status = json!({ "startTime": "2027-01-01T02:00:00Z", "conditions": [condition] });
        serde_json::from_value(json!({ "metadata": { "ownerReferences": [owner] }, "status": status })).unwrap()
    }

    #[test]
    fn the_job_that_ended_last_counts_in_whatever_order_they_are_listed() {
        let mut jobs = FinishedJobs::default();
        let key = ResourceKey::of_item(Kind::Job, "shop/backup-1").unwrap();
        for (kind, ended) in [("Failed", "02:10:00"), ("Complete", "02:05:00"), ("Suspended", "02:20:00")] {
            jobs.observe(&key, &job(kind, &format!("2027-01-01T{ended}Z")));
        }
        let latest = &jobs.0[&ResourceKey::of_item(Kind::CronJob, "shop/backup").unwrap()];
        assert_eq!((latest.outcome.detail(), latest.duration_ms), ("Job backup-1 failed: no (Why)", Some(600_000)));
    }

    #[test]
    fn an_old_success_does_not_cover_a_run_that_was_missed_after_it() {
        let check =
            Check::new("1".into(), "a".into(), CheckKind::Push, String::new()).with("push_schedule", "0 2 * * *");
        let success = FinishedJob::of("a", &job("Complete", "2027-01-01T02:05:00Z").data["status"]).unwrap();
        assert!(!success.is_outdated(&check, "2027-01-02T02:00:30Z".parse().unwrap()));
        assert!(success.is_outdated(&check, "2027-01-02T02:01:30Z".parse().unwrap()));
    }
}
