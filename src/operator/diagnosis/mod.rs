//! Finds out which pods of a failing check are at fault, or which hop on the way to them.
//!
//! This file decides when a check is diagnosed. `investigation.rs` does the I/O of one diagnosis, with the pure
//! functions of the other files.

mod conclusion;
mod investigation;
mod pods;
mod route;
#[cfg(test)]
mod tests;

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use jiff::{SignedDuration, Timestamp};
use tokio::{task::JoinSet, time::timeout};
use tracing::warn;

use self::{conclusion::Conclusion, investigation::Investigation, route::Target};
use super::{
    API_TIMEOUT,
    error::LastError,
    key::ResourceKey,
    namespace_queue::{NamespaceQueue, WorkLimit},
    resource::Resources,
    states::ItemStates,
};
use crate::{
    client::Client,
    engine::probe_budget::{RateLimit, TokenBucket},
    model::{Health, IncidentId},
    os::clock,
    protocol::control::RecordDiagnosis,
};

/// A diagnosis makes two to six requests to the API server.
const LIMIT_FOR_NAMESPACE: WorkLimit =
    WorkLimit { rate: RateLimit { spacing: Duration::from_secs(1), burst: 10 }, max_running: 4 };
const LIMIT_FOR_ALL: WorkLimit =
    WorkLimit { rate: RateLimit { spacing: Duration::from_millis(250), burst: 20 }, max_running: 16 };
/// How often a diagnosis is repeated while a failure is being confirmed. The daemon keeps one for twice as long.
const INTERVAL_BEFORE_INCIDENT: Duration = Duration::from_secs(10);
/// During an incident, the wait for the next diagnosis is as long as the incident has lasted, within these bounds.
const MIN_INTERVAL: Duration = Duration::from_secs(30);
const MAX_INTERVAL: Duration = Duration::from_secs(3600);
/// A diagnosis that comes later than this, or beyond the limit of its namespace, causes no notification of its own.
const MAX_REMINDER_DELAY: SignedDuration = SignedDuration::from_secs(60);
const REMINDER_LIMIT: RateLimit = RateLimit { spacing: Duration::from_secs(60), burst: 5 };

/// How far a check's failure has come. A change calls for a new diagnosis.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Stage {
    Unconfirmed,
    Incident(IncidentId, Health),
}

/// A check that fails.
struct Failing {
    stage: Stage,
    since: Instant,
    /// `None` while a diagnosis runs, and if its target cannot be followed.
    due: Option<Instant>,
    /// The facts of the diagnosis that the daemon was last given.
    recorded: String,
}

/// Diagnoses failing checks in the background, and gives the results to the daemon.
pub struct Diagnoser {
    api: kube::Client,
    daemon: Client,
    cluster_domain: String,
    failing: HashMap<ResourceKey, Failing>,
    queue: NamespaceQueue,
    /// When to look for the checks that are due again.
    next_scan: Instant,
    /// By namespace.
    reminders: HashMap<String, TokenBucket>,
    /// Each ends with the facts that the daemon then has, or `None` if the target cannot be followed.
    tasks: JoinSet<(ResourceKey, Result<Option<String>>)>,
    last_error: LastError,
}

impl Diagnoser {
    pub fn new(api: kube::Client, daemon: Client, cluster_domain: String) -> Self {
        Self {
            api,
            daemon,
            cluster_domain,
            failing: HashMap::new(),
            queue: NamespaceQueue::new(LIMIT_FOR_NAMESPACE, LIMIT_FOR_ALL),
            next_scan: clock::now(),
            reminders: HashMap::new(),
            tasks: JoinSet::new(),
            last_error: LastError::default(),
        }
    }

    /// Takes note of the latest state of a check.
    pub fn observe(&mut self, key: &ResourceKey, states: &ItemStates, now: Instant) {
        let check =
            states.checks.get(key).filter(|check| Target::of(check.status.kind, &check.status.target).is_some());
        let stage = match check.map(|check| &check.incidents.open) {
            Some(Some(incident)) => Stage::Incident(incident.id, incident.state),
            Some(None) if states.unconfirmed_failures.contains(key) => Stage::Unconfirmed,
            _ => return drop(self.failing.remove(key)),
        };
        if self.failing.get(key).is_none_or(|failing| failing.stage != stage) {
            let recorded = self.failing.remove(key).map(|failing| failing.recorded).unwrap_or_default();
            self.failing.insert(key.clone(), Failing { stage, since: now, due: Some(now), recorded });
            self.queue.push(key);
        }
    }

    /// Starts the diagnoses that are due, as far as the limits allow.
    pub fn start_due(&mut self, now: Instant, states: &ItemStates, resources: &Resources) {
        if now >= self.next_scan {
            self.next_scan = now + Duration::from_secs(1);
            self.failing.retain(|key, _| states.checks.contains_key(key));
            self.reminders.retain(|_, bucket| !bucket.is_full(now));
            for (key, _) in self.failing.iter().filter(|(_, failing)| failing.due.is_some_and(|due| due <= now)) {
                self.queue.push(key);
            }
        }
        while let Some(key) = self.queue.pop(now) {
            if self.start(&key, now, states, resources).is_none() {
                self.queue.finish(&key);
            }
        }
    }

    /// Waits for a diagnosis to end. Cancel safe.
    pub async fn finished(&mut self) {
        let Some(Ok((key, result))) = self.tasks.join_next().await else { return std::future::pending().await };
        self.queue.finish(&key);
        if let Err(error) = &result
            && self.last_error.is_new(error.root_cause())
        {
            warn!(check = %key.item_name(), error = %format_args!("{error:#}"), "cannot diagnose a failing check");
        }
        let Some(failing) = self.failing.get_mut(&key) else { return };
        match result {
            Ok(None) => return,
            Ok(Some(facts)) => failing.recorded = facts,
            Err(_) => {}
        }
        let now = clock::now();
        failing.due.get_or_insert(match failing.stage {
            Stage::Unconfirmed => now + INTERVAL_BEFORE_INCIDENT,
            Stage::Incident(..) => now + (now - failing.since).clamp(MIN_INTERVAL, MAX_INTERVAL),
        });
    }

    /// Returns `None` if there is nothing to diagnose any more.
    fn start(&mut self, key: &ResourceKey, now: Instant, states: &ItemStates, resources: &Resources) -> Option<()> {
        let failing = self.failing.get_mut(key)?;
        let check = states.checks.get(key)?;
        let spec = resources.get(key)?.custom_spec();
        let investigation = Investigation {
            api: self.api.clone(),
            daemon: self.daemon.clone(),
            cluster_domain: self.cluster_domain.clone(),
            check: key.clone(),
            target: Target::of(check.status.kind, &check.status.target)?,
            has_port_of_pods: spec["addresses"].is_array() && spec["addressPort"].is_null(),
        };
        failing.due = None;
        let incident = check.incidents.open.as_ref();
        let current = incident.filter(|incident| !incident.diagnosis.is_empty()).map(|_| failing.recorded.clone());
        let is_recent =
            incident.is_none_or(|incident| Timestamp::now().duration_since(incident.started) < MAX_REMINDER_DELAY);
        // A diagnosis that starts before its incident may still end after the first notification.
        let bucket = self.reminders.entry(key.namespace.clone()).or_default();
        let may_remind = match incident {
            None => bucket.has_token(REMINDER_LIMIT, now),
            Some(_) => current.is_none() && is_recent && bucket.take(REMINDER_LIMIT, now),
        };
        self.tasks
            .spawn(async move { (investigation.check.clone(), diagnose(&investigation, current, may_remind).await) });
        Some(())
    }
}

/// Runs one diagnosis, and returns the facts that the daemon then has. `current` are those that the incident has.
async fn diagnose(investigation: &Investigation, current: Option<String>, may_remind: bool) -> Result<Option<String>> {
    let conclusion = timeout(API_TIMEOUT * 2, investigation.run()).await.context("it took too long")??;
    let Some(Conclusion { text, facts, is_fault }) = conclusion else { return Ok(None) };
    // Pods pass again a little before their incident ends, and that must not replace the cause of it.
    if current.as_ref().is_some_and(|current| *current == facts || !is_fault) {
        return Ok(current);
    }
    investigation.daemon.call(RecordDiagnosis { reference: investigation.check.item_name(), text, may_remind }).await?;
    Ok(Some(facts))
}
