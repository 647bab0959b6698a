//! Simulated jobs and probe nodes, which report to the cluster from outside.

use std::{sync::Arc, time::Duration};

use futures_util::FutureExt;
use tokio::task::JoinHandle;

use super::{Sim, millis, seconds};
use crate::{
    cluster::Node,
    engine::{
        state::{Mutation, Refusal},
        verdict::{ResultReport, RoundRequest},
    },
    fixtures::{check, node},
    model::{Check, CheckKind, JobAddress, JobReport, Location, Outcome, Period, Release},
    protocol::probe_node::{AssignedChecks, SyncRequest, SyncResponse},
};

/// The check that only probe nodes probe.
pub const EDGE: &str = "edge";
/// How far the clock of a scheduled job is ahead.
const JOB_CLOCK_LEAD: Duration = Duration::from_secs(3);

/// A job that reports once in each interval, unless its check has an outage, and retries as `curl --retry` would.
pub struct Job {
    name: String,
    pub interval: Duration,
    /// Whether cron starts it, at whole multiples of its interval. It then reports its start too.
    is_scheduled: bool,
    pub next_run: Duration,
    next_try: Duration,
    call: Option<JoinHandle<Result<(), Refusal>>>,
}

/// A probe node that calls a random running voter, each time with a fresh result for all its checks.
pub struct ProbeNode {
    pub release: Release,
    assigned: Option<Arc<AssignedChecks>>,
    rounds: Vec<RoundRequest>,
    next_call: Duration,
    call: Option<JoinHandle<Result<SyncResponse, Refusal>>>,
}

impl ProbeNode {
    pub fn assigned_checks(&self) -> usize {
        self.assigned.as_ref().map_or(0, |assigned| assigned.checks.len())
    }
}

impl Job {
    /// When it runs again after a run that ended at `now`. The simulation starts at a whole hour.
    fn run_after(&self, now: Duration) -> Duration {
        if !self.is_scheduled {
            return now + self.interval;
        }
        let intervals = (now + JOB_CLOCK_LEAD).as_secs() / self.interval.as_secs();
        self.interval * (intervals as u32 + 1) - JOB_CLOCK_LEAD
    }
}

pub fn token(job: &str) -> String {
    format!("{job:x<16}")
}

/// Sends a report of the job with this name to `node`.
pub async fn report(node: &Node, job: &str, report: JobReport) -> Result<(), Refusal> {
    node.record_push(JobAddress { token: &token(job), slug: None }, report).await
}

/// A push check that expects its job every minute, on the minute.
pub fn scheduled_check(name: &str) -> Check {
    let job = Check::new(format!("id-{name}"), name.into(), CheckKind::Push, String::new());
    let job = job.with("push_schedule", "* * * * *").with("push_time_zone", "Europe/Berlin");
    job.with("push_grace", "15s").with("push_token", token(name))
}

fn location() -> Location {
    "far".parse().unwrap()
}

/// The result of a call that has ended. A crash of the host ends it with none.
pub fn take_result<T>(call: &mut Option<JoinHandle<Result<T, Refusal>>>) -> Option<T> {
    call.take_if(|call| call.is_finished())?.now_or_never()?.ok()?.ok()
}

impl Sim {
    pub(super) fn add_job(&mut self, name: &str, interval: Duration) {
        let mut job = Check::new(format!("id-{name}"), name.into(), CheckKind::Push, String::new());
        job.interval = Period(interval);
        let job = job.with("push_grace", "2s").with("push_token", token(name));
        self.start_job(job, interval);
    }

    pub(super) fn add_scheduled_job(&mut self, name: &str) {
        self.start_job(scheduled_check(name), seconds(60));
    }

    fn start_job(&mut self, check: Check, interval: Duration) {
        let name = check.name.clone();
        let is_scheduled = check.push_spec().has_schedule();
        self.write(0, Mutation::AddCheck(check.into())).unwrap();
        self.jobs.push(Job { name, interval, is_scheduled, next_run: self.now, next_try: self.now, call: None });
    }

    /// Adds a probe node, and the check [`EDGE`].
    pub(super) fn add_probe_node(&mut self) {
        let second = Period::seconds(1);
        let edge = Check { locations: vec![location()], interval: second, timeout: second, ..check(EDGE) };
        self.write(0, Mutation::AddCheck(edge.into())).unwrap();
        let release = self.release.clone();
        self.probe_nodes.push(ProbeNode {
            release,
            assigned: None,
            rounds: Vec::new(),
            next_call: self.now,
            call: None,
        });
    }

    pub(super) fn run_jobs(&mut self) {
        let mut jobs = std::mem::take(&mut self.jobs);
        for job in &mut jobs {
            if take_result(&mut job.call).is_some() {
                job.next_run = job.run_after(self.now);
            }
            let is_due = self.now >= job.next_run.max(job.next_try) && job.call.is_none();
            if is_due
                && !self.world.lock().outages.contains(&job.name)
                && let Some(host) = self.rng.pick(&self.active())
            {
                let name = job.name.clone();
                let reports_start = job.is_scheduled;
                job.call = Some(self.spawn(host, async move |node| {
                    if reports_start {
                        report(&node, &name, JobReport::Start { run: None }).await?;
                    }
                    report(&node, &name, Outcome::Pass.into()).await
                }));
                job.next_try = self.now + millis(500);
            }
        }
        self.jobs = jobs;
    }

    pub(super) fn run_probe_nodes(&mut self) {
        let mut probe_nodes = std::mem::take(&mut self.probe_nodes);
        for (number, probe_node) in probe_nodes.iter_mut().enumerate() {
            if let Some(response) = take_result(&mut probe_node.call) {
                probe_node.assigned = response.assigned.or(probe_node.assigned.take());
                probe_node.rounds = response.rounds;
            }
            // A call to a host that is paused or cut off times out.
            let has_timed_out = self.now >= probe_node.next_call + seconds(2);
            if self.now >= probe_node.next_call
                && (probe_node.call.is_none() || has_timed_out)
                && let Some(host) = self.rng.pick(&self.active())
            {
                let request = SyncRequest {
                    node: node(&format!("p{number}")),
                    checks_hash: probe_node.assigned.as_ref().map(|assigned| assigned.hash),
                    reports: self.probe_from(probe_node),
                    release: probe_node.release.clone(),
                    share: None,
                };
                probe_node.call = Some(self.spawn(host, async |node| node.sync_probe_node(location(), request).await));
                probe_node.next_call = self.now + millis(500);
            }
        }
        self.probe_nodes = probe_nodes;
    }

    fn probe_from(&self, probe_node: &ProbeNode) -> Vec<ResultReport> {
        let world = self.world.lock();
        let mut reports = Vec::new();
        for (key, entry) in probe_node.assigned.iter().flat_map(|assigned| &assigned.checks) {
            let is_down = world.outages.contains(EDGE);
            reports.push(ResultReport {
                check: *key,
                revision: entry.revision,
                outcome: if is_down { Outcome::fail("no answer") } else { Outcome::Pass },
                details: Default::default(),
                age_ms: 0,
                round: probe_node.rounds.iter().find(|call| call.check == *key).map(|call| call.round),
            });
        }
        reports
    }
}
