//! The operator's main loop, which runs for one term of its daemon's leadership.

use std::{
    collections::HashMap,
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::StreamExt;
use jiff::Timestamp;

use super::{
    Options,
    cache::{CacheUpdate, ResourceCache},
    commit,
    cron_jobs::{self, JobReporter},
    desired::{self, Inputs, Plan},
    diagnosis::Diagnoser,
    discovery::{self, Discoverer, Replan},
    error::SyncError,
    health::{HealthReporter, REPORT_INTERVAL, SyncHealth},
    key::{Kind, ResourceKey},
    requests::Responder,
    resource::Resource,
    secrets::SecretCache,
    states::{DaemonUpdate, ItemStates, watch_daemon},
    status::{self, CheckInputs},
    unwatched::Unwatched,
    writer::StatusWriter,
};
use crate::{
    client::{Client, ControlError},
    model::{Check, FeatureLevel, Health},
    os::{clock, random},
    protocol::control::GetCluster,
};

/// How long a sync waits for further changes.
const DEBOUNCE: Duration = Duration::from_millis(100);
const COMMIT_RETRY_DELAY: Duration = Duration::from_secs(1);
const LEVEL_RETRY_DELAY: Duration = Duration::from_secs(10);
const DISCOVERY_RETRY_DELAY: Duration = Duration::from_secs(10);
/// How long a new check's first status waits for a verdict, and a new page's for its rows. That saves one of its two
/// writes.
const VERDICT_WAIT: Duration = Duration::from_millis(1500);

/// Syncs until `term` ends, or the daemon stops responding.
///
/// Each term starts from a fresh list, so nothing is ever pruned on the basis of a stale watch.
pub async fn run_term(api: &kube::Client, daemon: &Client, options: &Options, term: u64) {
    let mut daemon_updates = pin!(watch_daemon(daemon, term));
    let mut syncer = Syncer::new(api, daemon, options);
    loop {
        let wakeup = syncer.next_wakeup();
        tokio::select! {
            update = daemon_updates.next() => match update {
                Some(update) => syncer.handle_daemon_update(update),
                None => return,
            },
            update = syncer.cache.next_update() => match update {
                CacheUpdate::Spec => syncer.schedule_sync(DEBOUNCE),
                CacheUpdate::Status(key) => {
                    syncer.review_requests(&key);
                    syncer.writer.schedule(key, clock::now());
                }
                CacheUpdate::Nothing => {}
            },
            written = syncer.writer.write_finished() => {
                if let Some(resource) = written {
                    let key = resource.key.clone();
                    syncer.cache.update_status(resource);
                    syncer.review_requests(&key);
                }
            }
            key = syncer.responder.answered() => {
                syncer.review_requests(&key);
                syncer.writer.schedule_urgent(key, clock::now());
            }
            () = syncer.diagnoser.finished() => {}
            replan = syncer.discoverer.wait_for_replan() => match replan {
                Replan::BatchFailed => syncer.schedule_sync(DISCOVERY_RETRY_DELAY),
                Replan::PlanSkipped => syncer.schedule_sync(DEBOUNCE),
            },
            has_changed = syncer.secrets.poll_finished() => {
                if has_changed {
                    syncer.schedule_sync(DEBOUNCE);
                }
            }
            () = clock::sleep_until(wakeup) => {}
        }
        syncer.run_due_work(clock::now()).await;
    }
}

/// What the last sync made of one resource.
#[derive(PartialEq)]
struct SyncResult {
    uid: String,
    generation: i64,
    /// `None` if the spec was applied.
    error: Option<SyncError>,
    /// Why it is not ready although its spec was applied.
    unresolved: Option<SyncError>,
    /// For a page that is being served.
    component_count: Option<usize>,
}

impl SyncResult {
    fn is_about(&self, resource: &Resource) -> bool {
        self.uid == resource.uid && self.generation == resource.generation
    }
}

/// The state of the loop. It is dropped when the term ends, which stops all its background tasks.
struct Syncer<'a> {
    api: &'a kube::Client,
    daemon: &'a Client,
    options: &'a Options,

    cache: ResourceCache,
    secrets: SecretCache,
    discoverer: Discoverer,
    writer: StatusWriter,
    responder: Responder,
    diagnoser: Diagnoser,
    job_reporter: JobReporter,
    unwatched: Unwatched,
    reporter: HealthReporter,

    next_sync: Option<Instant>,
    /// The configuration version after the last sync.
    synced_version: u64,
    results: HashMap<ResourceKey, SyncResult>,
    /// Why the last sync could not be committed.
    commit_error: Option<ControlError>,
    /// As of the last sync.
    cron_job_checks: Vec<Arc<Check>>,
    unused_kinds: Vec<Kind>,
    states: ItemStates,
}

impl<'a> Syncer<'a> {
    fn new(api: &'a kube::Client, daemon: &'a Client, options: &'a Options) -> Self {
        let now = clock::now();
        Self {
            api,
            daemon,
            options,
            cache: ResourceCache::start(api, options),
            secrets: SecretCache::new(api.clone(), now),
            discoverer: Discoverer::new(api.clone()),
            writer: StatusWriter::new(api.clone()),
            responder: Responder::new(daemon.clone()),
            diagnoser: Diagnoser::new(api.clone(), daemon.clone(), options.cluster_domain.clone()),
            job_reporter: JobReporter::new(daemon.clone(), now),
            unwatched: Unwatched::default(),
            reporter: HealthReporter::new(now),
            next_sync: None,
            synced_version: 0,
            results: HashMap::new(),
            commit_error: None,
            cron_job_checks: Vec::new(),
            unused_kinds: vec![Kind::CronJob, Kind::Job, Kind::EndpointSlice, Kind::Page],
            states: ItemStates::default(),
        }
    }

    /// Makes sure that a sync runs within `delay`.
    fn schedule_sync(&mut self, delay: Duration) {
        let at = clock::now() + delay;
        self.next_sync = Some(self.next_sync.map_or(at, |scheduled| scheduled.min(at)));
    }

    /// Whether the states are at least as new as the last sync. No status is written until they are.
    fn has_current_states(&self) -> bool {
        self.states.version >= self.synced_version
    }

    fn next_wakeup(&self) -> Instant {
        let next_status = if self.has_current_states() { self.writer.next_due() } else { None };
        [self.next_sync, next_status].into_iter().flatten().fold(clock::now() + REPORT_INTERVAL, Instant::min)
    }

    async fn run_due_work(&mut self, now: Instant) {
        if self.next_sync.is_some_and(|at| at <= now) {
            self.next_sync = None;
            self.sync().await;
        }
        self.secrets.poll_if_due(now, &self.cache.resources, |resource| {
            matches!(self.results.get(&resource.key), Some(SyncResult { error: Some(SyncError::Waiting { .. }), .. }))
        });
        self.diagnoser.start_due(now, &self.states, &self.cache.resources);
        self.cache.jobs.limit(&self.cron_job_checks);
        if self.has_current_states() {
            self.start_requests(now);
            self.job_reporter.poll(now, &self.cron_job_checks, &self.cache, &self.states);
        }
        while self.has_current_states()
            && let Some(key) = self.writer.pop_due(now)
        {
            self.write_status(&key);
        }
        if self.reporter.is_due(now) {
            let health = self.health(now);
            self.reporter.report(self.daemon, health, now).await;
        }
    }

    /// Brings the discovered checks and the configuration in line with the resources.
    async fn sync(&mut self) {
        let is_listed = |kind, namespace: &str| self.cache.coverage.is_listed(kind, namespace);
        self.discoverer.start(discovery::plan(&self.cache.resources, is_listed));
        self.unused_kinds = self.cache.unused_kinds();
        self.secrets.load(&self.cache.resources).await;
        match self.commit().await {
            Ok(plan) => {
                self.commit_error = None;
                self.record_results(plan);
            }
            Err(error) => {
                self.commit_error = Some(error);
                self.schedule_sync(COMMIT_RETRY_DELAY);
            }
        }
    }

    /// Commits what the resources ask for. Those that need a higher feature level wait, and hold up no others.
    async fn commit(&mut self) -> Result<Plan, ControlError> {
        let result = self.commit_within(None).await;
        if let Err(ControlError::Refused(_)) = result {
            let level = self.daemon.call(GetCluster {}).await?.feature_level;
            if level < FeatureLevel::V2 {
                self.schedule_sync(LEVEL_RETRY_DELAY);
                return self.commit_within(Some(level)).await;
            }
        }
        result
    }

    /// Plans against the daemon's configuration, and commits the difference.
    async fn commit_within(&mut self, max_level: Option<FeatureLevel>) -> Result<Plan, ControlError> {
        let current = commit::current_items(self.daemon, &self.cache.resources).await?;
        if current.value.pages.iter().all(|page| page.managed_by.is_none()) {
            self.unused_kinds.push(Kind::Page);
        }
        let coverage = &self.cache.coverage;
        self.unwatched.update(&current.value, coverage);
        self.unwatched.mark_resources(self.api);

        let inputs = Inputs {
            resources: &self.cache.resources,
            can_sync: &|kind, namespace| coverage.can_sync(kind, namespace),
            has_namespaces: coverage.has_namespaces(),
            knows_cron_jobs: &|namespace| coverage.is_listed(Kind::CronJob, namespace),
            secrets: self.secrets.values(),
            tenancy: &self.options.tenancy,
            new_token: self.options.discovery.then_some(|| random::text::<18>().into()),
            max_level,
        };
        let plan = desired::plan(&inputs, &current.value);

        self.synced_version = commit::send(self.daemon, &plan.diff, current.version).await?;
        // The rows of the pages, and the hosts that are free, are known only from the configuration that results.
        if !plan.diff.pages.is_empty() || !(plan.diff.is_empty() || current.value.pages.is_empty()) {
            self.schedule_sync(DEBOUNCE);
        }
        self.cron_job_checks = cron_jobs::checks_after(&current.value.checks, &plan.diff);
        Ok(plan)
    }

    /// Records the result of a sync for each resource, and schedules a status for those whose result has changed.
    fn record_results(&mut self, mut plan: Plan) {
        let now = clock::now();
        let previous = std::mem::take(&mut self.results);
        let can_sync = |key: &ResourceKey| self.cache.coverage.can_sync(key.kind, &key.namespace);
        for (key, resource) in self.cache.resources.iter().filter(|(key, _)| key.kind.is_custom() && can_sync(key)) {
            let result = SyncResult {
                uid: resource.uid.clone(),
                generation: resource.generation,
                error: plan.errors.remove(key),
                unresolved: plan.unresolved.remove(key),
                component_count: plan.component_counts.remove(key),
            };
            if previous.get(key) != Some(&result) {
                let is_new = match key.kind {
                    Kind::Check => !self.states.checks.contains_key(key),
                    Kind::Page => result.component_count.is_none(),
                    _ => false,
                };
                self.writer
                    .schedule(key.clone(), if is_new && result.error.is_none() { now + VERDICT_WAIT } else { now });
            }
            self.responder.review(resource);
            self.results.insert(key.clone(), result);
        }
        self.responder.retain(|key| self.results.contains_key(key));
        // Forget the states of checks whose resources have been deleted.
        self.states.checks.retain(|key, _| self.results.contains_key(key) || !can_sync(key));
    }

    /// Stores the daemon's new states, and schedules a status for each resource whose state has changed.
    fn handle_daemon_update(&mut self, update: DaemonUpdate) {
        let now = clock::now();
        for key in self.states.apply(update) {
            if self.options.diagnosis {
                self.diagnoser.observe(&key, &self.states, now);
            }
            let check = self.states.checks.get(&key).map(|check| &check.status);
            let awaits_verdict = check.is_some_and(|check| check.state == Health::Unknown && !check.disabled);
            self.writer.schedule(key, if awaits_verdict { now + VERDICT_WAIT } else { now });
        }
        // Something else has changed the configuration. If that was a restore, it may have touched the operator's
        // items.
        if self.states.version > self.synced_version {
            self.schedule_sync(DEBOUNCE);
        }
    }

    fn review_requests(&mut self, key: &ResourceKey) {
        if let Some(resource) = self.cache.resources.get(key) {
            self.responder.review(resource);
        }
    }

    fn start_requests(&mut self, now: Instant) {
        let synced = |key: &ResourceKey| {
            let resource = self.cache.resources.get(key)?;
            let result = self.results.get(key).filter(|result| result.is_about(resource))?;
            Some((resource, result.error.as_ref()))
        };
        for key in self.responder.start_due(now, &self.states, synced) {
            self.writer.schedule_urgent(key, now);
        }
    }

    /// Starts a write of the resource's status, if that has changed.
    fn write_status(&mut self, key: &ResourceKey) {
        let Some(resource) = self.cache.resources.get(key) else { return };
        // A newer spec gets its status once it has been synced.
        let Some(result) = self.results.get(key).filter(|result| result.is_about(resource)) else { return };
        let error = result.error.as_ref();
        let now = Timestamp::now();
        let update = match key.kind {
            Kind::Check => {
                let inputs = CheckInputs {
                    error,
                    running: self.states.checks.get(key),
                    unresolved: result.unresolved.as_ref(),
                    locations: self.states.locations.as_ref(),
                    answers: self.responder.answers(resource),
                };
                status::of_check(resource, &inputs, now)
            }
            Kind::Page => status::of_page(resource, error.or(result.unresolved.as_ref()), result.component_count, now),
            Kind::Silence => status::of_silence(resource, error, self.states.silences.get(key), now),
            _ => status::of_alert(resource, error, self.states.alerts.get(key), self.responder.answers(resource), now),
        };
        if let Some(update) = update {
            self.writer.write(resource, update);
        }
    }

    fn health(&self, now: Instant) -> SyncHealth {
        let mut problems = Vec::new();
        if let Some(error) = &self.commit_error {
            problems.push(format!("the operator cannot commit its changes: {error}"));
        }
        problems.extend(self.cache.coverage.problems(&self.unused_kinds));
        problems.extend(self.writer.problem(now));
        problems.extend(self.discoverer.problem());
        problems.extend(self.unwatched.problems());

        let stalled = self.results.values().filter(|result| result.error.is_some()).count();
        SyncHealth {
            problems,
            is_starting: self.cache.coverage.is_starting(),
            applied: self.results.len() - stalled,
            stalled,
            unwatched_namespaces: self.unwatched.namespaces(),
        }
    }
}
