//! The operator's work for as long as its daemon is the master.

use std::{
    collections::{BTreeSet, HashMap},
    pin::pin,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, stream};
use jiff::Timestamp;
use tokio::task::JoinSet;
use tracing::{info, warn};

use super::{
    Options,
    cache::{Resources, Seen},
    desired::{Inputs, Plan, SecretValues, SyncError, plan},
    discoverer::Discoverer,
    discovery,
    resource::{Kind, ResourceKey},
    secrets, status,
    unwatched::Unwatched,
    writer::StatusWriter,
};
use crate::{
    client::{Client, ControlError},
    engine::state::{Diff, Mutation},
    model::{
        Health, Manager, OperatorHealth,
        text::{one_line, shorten},
    },
    os::clock,
    protocol::{
        control::{GetItems, Mutate, ReportOperator, Watch},
        status::{AlertStatus, Changes, CheckStatus, Cursor, OperatorReport, SilenceStatus},
    },
};

const DEBOUNCE: Duration = Duration::from_millis(100);
const RETRY_AFTER: Duration = Duration::from_secs(1);
const REREAD_SECRETS_EVERY: Duration = Duration::from_secs(30);
/// A Secret that is missing is likely on its way.
const RETRY_SECRETS_EVERY: Duration = Duration::from_secs(3);
/// A new check's first status waits this long for a verdict, which halves the writes.
const VERDICT_WAIT: Duration = Duration::from_millis(1500);
/// At their largest, these stay well within what one mutation may hold.
const CHECKS_PER_MUTATION: usize = 50;
const ALERTS_PER_MUTATION: usize = 50;
const MAX_PROBLEMS: usize = 10;
const MAX_PROBLEM_LENGTH: usize = 600;

struct Sync<'a> {
    api: &'a kube::Client,
    daemon: &'a Client,
    options: &'a Options,
    resources: Resources,
    discoverer: Discoverer,
    writer: StatusWriter,
    secrets: SecretValues,
    secret_reads: JoinSet<SecretValues>,
    reread_secrets_at: Instant,
    retry_secrets_at: Instant,
    sync_at: Option<Instant>,
    report_at: Instant,
    /// The version of the configuration after the last sync, and the version that the states below belong to.
    synced_version: u64,
    seen_version: u64,
    /// The uid and generation that the last sync dealt with, and what kept each spec from being in force.
    synced: HashMap<ResourceKey, (String, i64, Option<SyncError>)>,
    checks: HashMap<ResourceKey, CheckStatus>,
    alerts: HashMap<ResourceKey, AlertStatus>,
    silences: HashMap<ResourceKey, SilenceStatus>,
    unwatched: Unwatched,
    /// Why the last sync could not be committed.
    commit_failure: Option<String>,
    /// Those of the last report, so that each is logged once.
    problems: Vec<String>,
}

/// Starts from a fresh list, so that nothing is ever pruned on the word of a watch that went stale.
pub async fn serve_term(api: &kube::Client, daemon: &Client, options: &Options, term: u64) {
    let mut changes = pin!(stream::unfold(Cursor::default(), async |after| {
        let changes = daemon.call(Watch { after, master_term: Some(term) }).await.ok()?;
        let cursor = changes.cursor;
        (changes.leader_term == Some(term)).then_some((changes, cursor))
    }));
    let mut sync = Sync::new(api, daemon, options);
    loop {
        let due = sync.next_due();
        tokio::select! {
            changes = changes.next() => match changes {
                Some(changes) => sync.take_states(changes),
                None => return,
            },
            seen = sync.resources.next() => match seen {
                Seen::Spec => sync.sync_in(DEBOUNCE),
                Seen::Status(name) => sync.writer.review(name, clock::now()),
                Seen::Nothing => {}
            },
            written = sync.writer.finished() => written.into_iter().for_each(|resource| sync.resources.note_status(resource)),
            has_failed = sync.discoverer.needs_a_plan() => sync.sync_in(if has_failed { RETRY_AFTER * 10 } else { DEBOUNCE }),
            Some(Ok(read)) = sync.secret_reads.join_next() => sync.take_secrets(read),
            () = clock::sleep_until(due) => {}
        }
        let now = clock::now();
        if sync.sync_at.take_if(|due| *due <= now).is_some() {
            sync.sync().await;
        }
        sync.reread_secrets(now);
        sync.write_statuses(now);
        sync.report(now).await;
    }
}

impl<'a> Sync<'a> {
    fn new(api: &'a kube::Client, daemon: &'a Client, options: &'a Options) -> Self {
        Self {
            api,
            daemon,
            options,
            resources: Resources::watch(api, options),
            discoverer: Discoverer::new(api.clone()),
            writer: StatusWriter::new(api.clone()),
            reread_secrets_at: clock::now() + REREAD_SECRETS_EVERY,
            retry_secrets_at: clock::now(),
            secrets: Default::default(),
            secret_reads: Default::default(),
            sync_at: None,
            report_at: clock::now(),
            synced_version: 0,
            seen_version: 0,
            synced: Default::default(),
            checks: Default::default(),
            alerts: Default::default(),
            silences: Default::default(),
            unwatched: Unwatched::default(),
            commit_failure: None,
            problems: Vec::new(),
        }
    }

    fn next_due(&self) -> Instant {
        let statuses = self.writer.next_due().filter(|_| self.knows_states());
        [self.sync_at, statuses].into_iter().flatten().fold(clock::now() + RETRY_AFTER, Instant::min)
    }

    /// For the daemon's status and metrics.
    async fn report(&mut self, now: Instant) {
        if now < self.report_at {
            return;
        }
        self.report_at = now + RETRY_AFTER;
        let problems = self.present_problems(now);
        for problem in problems.iter().filter(|problem| !self.problems.contains(problem)) {
            warn!("{problem}");
        }
        if problems.is_empty() && !self.problems.is_empty() {
            info!("the operator syncs everything again");
        }
        self.problems = problems;

        let stalled = self.synced.values().filter(|(.., problem)| problem.is_some()).count();
        let report = OperatorReport {
            is_syncing: true,
            is_failing: !self.problems.is_empty() || self.resources.coverage.is_starting(),
            applied: self.synced.len() - stalled,
            stalled,
        };
        let health =
            OperatorHealth { problems: self.problems.clone(), stalled, unwatched: self.unwatched.namespaces() };
        let _ = self.daemon.call(ReportOperator { report, health: Some(health) }).await;
    }

    fn present_problems(&self, now: Instant) -> Vec<String> {
        let mut problems = Vec::from_iter(self.commit_failure.clone());
        problems.extend(self.resources.coverage.problems());
        problems.extend(self.writer.problem(now));
        problems.extend(self.discoverer.problem());
        problems.extend(self.unwatched.problems());
        if problems.len() > MAX_PROBLEMS {
            let left_out = problems.split_off(MAX_PROBLEMS - 1).len();
            problems.push(format!("the operator has {left_out} more problems"));
        }
        problems.iter().map(|problem| shorten(&one_line(problem), MAX_PROBLEM_LENGTH)).collect()
    }

    fn sync_in(&mut self, wait: Duration) {
        self.sync_at = self.sync_at.into_iter().chain([clock::now() + wait]).min();
    }

    fn knows_states(&self) -> bool {
        self.seen_version >= self.synced_version
    }

    async fn sync(&mut self) {
        if self.options.discovery {
            self.discoverer.carry_out(discovery::plan(&self.resources.all, |kind, namespace| {
                self.resources.coverage.is_listed(kind, namespace)
            }));
        }
        let named = secrets::named_by(self.resources.all.values());
        self.secrets.retain(|name, _| named.contains(name));
        let unread: BTreeSet<_> = named.into_iter().filter(|name| !self.secrets.contains_key(name)).collect();
        self.secrets.extend(secrets::read(self.api.clone(), unread).await);
        match self.commit().await {
            Ok(problems) => {
                self.commit_failure = None;
                self.note_synced(problems);
            }
            Err(why) => {
                self.commit_failure = Some(format!("the operator cannot commit its changes: {why}"));
                self.sync_in(RETRY_AFTER);
            }
        }
    }

    async fn commit(&mut self) -> Result<HashMap<ResourceKey, SyncError>, ControlError> {
        let present = self.daemon.call(GetItems {}).await?;
        let coverage = &self.resources.coverage;
        self.unwatched.update(&present.value, coverage);
        self.unwatched.mark_resources(self.api);
        let has_namespaces = coverage.has_namespaces();
        let is_known = &|kind, namespace: &str| coverage.is_known(kind, namespace);
        let inputs = Inputs {
            resources: &self.resources.all,
            is_known,
            has_namespaces,
            secrets: &self.secrets,
            tenancy: &self.options.tenancy,
        };
        let Plan { diff, errors: problems } = plan(&inputs, &present.value);
        let silences = diff
            .silences
            .chunks(ALERTS_PER_MUTATION)
            .map(|silences| Diff { silences: silences.to_vec(), ..Diff::default() });
        // Silences and alerts go first, so that a check which is down from the start finds them there.
        let alerts =
            diff.alerts.chunks(ALERTS_PER_MUTATION).map(|alerts| Diff { alerts: alerts.to_vec(), ..Diff::default() });
        let checks =
            diff.checks.chunks(CHECKS_PER_MUTATION).map(|checks| Diff { checks: checks.to_vec(), ..Diff::default() });
        let mut version = present.version;
        for diff in silences.chain(alerts).chain(checks) {
            let mutation = Mutation::ReplaceConfig { base_version: present.version, diff };
            version = self.daemon.call(Mutate { mutation, manager: Some(Manager::Kubernetes) }).await?;
        }
        if !diff.is_empty() {
            info!("synced {} checks and {} alerts as version {version}", diff.checks.len(), diff.alerts.len());
        }
        self.synced_version = version;
        Ok(problems)
    }

    fn note_synced(&mut self, mut problems: HashMap<ResourceKey, SyncError>) {
        let (mut before, now) = (std::mem::take(&mut self.synced), clock::now());
        let is_known = |name: &ResourceKey| self.resources.coverage.is_known(name.kind, &name.namespace);
        let was_planned = |name: &ResourceKey| Kind::CUSTOM.contains(&name.kind) && is_known(name);
        for (name, resource) in self.resources.all.iter().filter(|(name, _)| was_planned(name)) {
            let outcome = (resource.uid.clone(), resource.generation, problems.remove(name));
            if before.remove(name).as_ref() != Some(&outcome) {
                let awaits_verdict = name.kind == Kind::Check && outcome.2.is_none() && !self.checks.contains_key(name);
                self.writer.review(name.clone(), if awaits_verdict { now + VERDICT_WAIT } else { now });
            }
            self.synced.insert(name.clone(), outcome);
        }
        self.checks.retain(|name, _| self.synced.contains_key(name) || !is_known(name));
    }

    fn take_states(&mut self, changes: Changes) {
        let now = clock::now();
        self.seen_version = changes.cursor.version;
        // Someone else changed the configuration, and a restore may have touched what is ours.
        if self.seen_version > self.synced_version {
            self.sync_in(DEBOUNCE);
        }
        let own = |kind, name: &str, manager: Option<Manager>| manager.and_then(|_| ResourceKey::of_item(kind, name));
        for check in changes.checks {
            let Some(name) = own(Kind::Check, &check.name, check.managed_by) else { continue };
            let awaits_verdict = check.state == Health::Unknown && !check.disabled;
            self.writer.review(name.clone(), if awaits_verdict { now + VERDICT_WAIT } else { now });
            self.checks.insert(name, check);
        }
        let alerts = changes
            .alerts
            .into_iter()
            .filter_map(|alert| Some((own(Kind::Alert, &alert.name, alert.managed_by)?, alert)));
        let silences = changes
            .silences
            .into_iter()
            .filter_map(|it| Some((own(Kind::Silence, &it.silence.name, it.silence.managed_by)?, it)));
        for name in [replace_all(&mut self.alerts, alerts), replace_all(&mut self.silences, silences)].concat() {
            self.writer.review(name, now);
        }
    }

    /// In the background, so that an API server that hangs holds up nothing else.
    fn reread_secrets(&mut self, now: Instant) {
        if !self.secret_reads.is_empty() || now < self.retry_secrets_at {
            return;
        }
        let waits = |name: &ResourceKey| {
            self.synced.get(name).is_some_and(|(.., problem)| matches!(problem, Some(SyncError::Waiting(..))))
        };
        let is_time_for_all = now >= self.reread_secrets_at;
        let due =
            secrets::named_by(self.resources.all.values().filter(|resource| is_time_for_all || waits(&resource.name)));
        self.secret_reads.spawn(secrets::read(self.api.clone(), due));
        self.retry_secrets_at = now + RETRY_SECRETS_EVERY;
        if is_time_for_all {
            self.reread_secrets_at = now + REREAD_SECRETS_EVERY;
        }
    }

    fn take_secrets(&mut self, read: SecretValues) {
        if read.iter().any(|(name, value)| self.secrets.get(name) != Some(value)) {
            self.secrets.extend(read);
            self.sync_in(DEBOUNCE);
        }
    }

    fn write_statuses(&mut self, now: Instant) {
        while self.knows_states()
            && let Some(name) = self.writer.pop_due(now)
        {
            let Some((resource, (uid, generation, problem))) =
                self.resources.all.get(&name).zip(self.synced.get(&name))
            else {
                continue;
            };
            // A newer spec is reviewed once it has been synced.
            if (uid, *generation) != (&resource.uid, resource.generation) {
                continue;
            }
            let update = match name.kind {
                Kind::Check => status::of_check(resource, problem.as_ref(), self.checks.get(&name), Timestamp::now()),
                Kind::Silence => {
                    status::of_silence(resource, problem.as_ref(), self.silences.get(&name), Timestamp::now())
                }
                _ => status::of_alert(resource, problem.as_ref(), self.alerts.get(&name), Timestamp::now()),
            };
            if let Some(update) = update {
                self.writer.write(resource, update);
            }
        }
    }
}

/// Returns the names whose state is new.
fn replace_all<T: PartialEq>(
    known: &mut HashMap<ResourceKey, T>,
    states: impl Iterator<Item = (ResourceKey, T)>,
) -> Vec<ResourceKey> {
    let before = std::mem::replace(known, states.collect());
    known.iter().filter(|(name, state)| before.get(*name) != Some(*state)).map(|(name, _)| name.clone()).collect()
}
