//! Writes statuses and Events to the API server: at a limited rate, and with a pause between writes to one resource.

use std::{
    collections::{BTreeSet, HashMap},
    time::{Duration, Instant},
};

use kube::{
    Client,
    api::{Patch, PatchParams},
};
use serde_json::{Value, json};
use tokio::{task::JoinSet, time::timeout};

use super::{
    API_TIMEOUT,
    error::{API_TIMED_OUT, is_object_gone},
    events::EventPublisher,
    key::ResourceKey,
    resource::Resource,
    status::StatusUpdate,
};
use crate::{
    engine::probe_budget::{RateLimit, TokenBucket},
    model::text::root_cause,
    os::clock,
};

/// The same for all pods, so that the status fields keep their owner through a failover.
const FIELD_MANAGER: &str = "quptime-operator";
const MAX_CONCURRENT_WRITES: usize = 8;
/// The limit on all status writes, so that a mass outage does not flood the API server.
const RATE_LIMIT: RateLimit = RateLimit { spacing: Duration::from_millis(20), burst: 200 };
const COOLDOWN_AFTER_WRITE: Duration = Duration::from_millis(500);
const COOLDOWN_AFTER_FAILURE: Duration = Duration::from_secs(5);
/// How long a failed write is reported. Retries are more frequent than this, so an older failure has ended.
const FAILURE_EXPIRY: Duration = Duration::from_secs(30);

/// How long the newer fields of statuses are left out after the API server has refused one.
const OUTDATED_CRDS_RETRY_DELAY: Duration = Duration::from_secs(20);

/// The resource as a write left it, or `None` if the resource is gone.
type WriteResult = Result<Option<Resource>, WriteError>;

/// Why a status was not written.
#[derive(Debug, thiserror::Error)]
pub enum WriteError {
    #[error("the CRDs are older than the operator; run `qu crds | kubectl apply -f -`")]
    OutdatedCrds,
    #[error("{0}")]
    Other(String),
}

/// A rate-limited work queue of the resources whose status may be out of date.
///
/// The owner takes due resources with [`Self::pop_due`], and calls [`Self::write`] for those that have changed. After a
/// write and its cooldown, the resource is due again. That retries a failure, and picks up any change in the meantime.
pub struct StatusWriter {
    api: Client,
    events: EventPublisher,
    /// The resources that are queued or cooling down, by when they are due.
    queue: BTreeSet<(Instant, ResourceKey)>,
    phases: HashMap<ResourceKey, Phase>,
    /// The resources whose status a tenant waits for. They go before the rest of the queue once they are due.
    urgent: BTreeSet<ResourceKey>,
    bucket: TokenBucket,
    writes: JoinSet<(ResourceKey, WriteResult)>,
    last_failure: Option<FailedWrite>,
    /// Until then, only the fields that every release of the CRDs has are written.
    outdated_crds_until: Option<Instant>,
}

/// Where a resource is on its way through the queue.
#[derive(Clone, Copy)]
enum Phase {
    Queued { due: Instant },
    Writing,
    CoolingDown { due: Instant },
}

/// A write that failed, kept for the operator's health report.
struct FailedWrite {
    key: ResourceKey,
    at: Instant,
    error: String,
}

impl StatusWriter {
    pub fn new(api: Client) -> Self {
        Self {
            events: EventPublisher::new(api.clone(), FIELD_MANAGER),
            api,
            queue: BTreeSet::new(),
            phases: HashMap::new(),
            urgent: BTreeSet::new(),
            bucket: TokenBucket::default(),
            writes: JoinSet::new(),
            last_failure: None,
            outdated_crds_until: None,
        }
    }

    /// Makes a resource due by `at`. One that is being written or is cooling down becomes due after its cooldown.
    pub fn schedule(&mut self, key: ResourceKey, at: Instant) {
        match self.phases.get(&key) {
            None => {}
            Some(&Phase::Queued { due }) if due > at => {
                self.queue.remove(&(due, key.clone()));
            }
            Some(_) => return,
        }
        self.phases.insert(key.clone(), Phase::Queued { due: at });
        self.queue.insert((at, key));
    }

    /// Makes a resource due now, and before all that are not urgent. A mass outage can fill the queue for minutes.
    pub fn schedule_urgent(&mut self, key: ResourceKey, now: Instant) {
        self.urgent.insert(key.clone());
        self.schedule(key, now);
    }

    /// When the next resource is due, or `None` if there is none or no further write may start.
    pub fn next_due(&self) -> Option<Instant> {
        if self.writes.len() >= MAX_CONCURRENT_WRITES {
            return None;
        }
        let (due, _) = self.queue.first()?;
        Some(self.bucket.next_token(RATE_LIMIT).map_or(*due, |token| token.max(*due)))
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<ResourceKey> {
        if self.next_due()? > now {
            return None;
        }
        let urgent = self.urgent.iter().find_map(|key| match self.phases.get(key)? {
            &Phase::Queued { due } | &Phase::CoolingDown { due } if due <= now => Some((due, key.clone())),
            _ => None,
        });
        let entry = urgent.or_else(|| self.queue.first().cloned())?;
        self.queue.remove(&entry);
        let (_, key) = entry;
        self.urgent.remove(&key);
        self.phases.remove(&key);
        Some(key)
    }

    /// Starts writing a status in the background. Its Events are published once the status has been written.
    pub fn write(&mut self, resource: &Resource, mut update: StatusUpdate) {
        if let Some(until) = self.outdated_crds_until.filter(|until| clock::now() < *until) {
            let Some(reduced) = update.for_outdated_crds(resource) else {
                return self.schedule(resource.key.clone(), until);
            };
            update = reduced;
        }
        let api = self.api.clone();
        let events = self.events.clone();
        let key = resource.key.clone();
        let uid = resource.uid.clone();
        self.bucket.take(RATE_LIMIT, clock::now());
        self.phases.insert(key.clone(), Phase::Writing);
        self.writes.spawn(async move {
            let result = apply_status(api, &key, &uid, update.status).await;
            if matches!(result, Ok(Some(_))) {
                for event in update.events {
                    events.publish(&key, &uid, event).await;
                }
            }
            (key, result)
        });
    }

    /// Waits for a write to end, and returns the resource as the write left it, if it succeeded. Cancel safe.
    pub async fn write_finished(&mut self) -> Option<Resource> {
        let Some(Ok((key, result))) = self.writes.join_next().await else { return std::future::pending().await };
        let now = clock::now();
        let cooldown =
            if matches!(result, Err(WriteError::Other(_))) { COOLDOWN_AFTER_FAILURE } else { COOLDOWN_AFTER_WRITE };
        self.phases.insert(key.clone(), Phase::CoolingDown { due: now + cooldown });
        self.queue.insert((now + cooldown, key.clone()));
        match result {
            Ok(resource) => {
                self.last_failure.take_if(|failure| failure.key == key);
                resource
            }
            Err(WriteError::OutdatedCrds) => {
                self.outdated_crds_until = Some(now + OUTDATED_CRDS_RETRY_DELAY);
                None
            }
            Err(WriteError::Other(error)) => {
                self.last_failure = Some(FailedWrite { key, at: now, error });
                None
            }
        }
    }

    /// The line for the operator's health report, if a write has failed recently.
    pub fn problem(&self, now: Instant) -> Option<String> {
        if self.outdated_crds_until.is_some_and(|until| now < until + COOLDOWN_AFTER_FAILURE) {
            return Some(format!("statuses lack incidents and the answers to requests: {}", WriteError::OutdatedCrds));
        }
        let failure = self.last_failure.as_ref().filter(|failure| now < failure.at + FAILURE_EXPIRY)?;
        Some(format!("the operator cannot write statuses, so `kubectl get` may show old states: {}", failure.error))
    }
}

/// Replaces a resource's status by server-side apply, provided that the resource still has this uid.
async fn apply_status(api: Client, key: &ResourceKey, uid: &str, status: Value) -> WriteResult {
    let resource_type = key.kind.api_resource();
    let patch = Patch::Apply(json!({
        "apiVersion": resource_type.api_version,
        "kind": resource_type.kind,
        "metadata": { "uid": uid },
        "status": status,
    }));
    patch_status(api, key, &PatchParams::apply(FIELD_MANAGER).force(), &patch).await
}

/// Changes some fields of a resource's status, provided that the resource still has this uid.
pub async fn merge_status(api: Client, key: &ResourceKey, uid: &str, status: Value) -> WriteResult {
    let params = PatchParams { field_manager: Some(FIELD_MANAGER.into()), ..PatchParams::default() };
    patch_status(api, key, &params, &Patch::Merge(json!({ "metadata": { "uid": uid }, "status": status }))).await
}

async fn patch_status(api: Client, key: &ResourceKey, params: &PatchParams, patch: &Patch<Value>) -> WriteResult {
    let error = match timeout(API_TIMEOUT, key.api(api).patch_status(&key.name, params, patch)).await {
        Ok(Ok(object)) => return Ok(Resource::decode(key.kind, object, "")),
        Ok(Err(error)) if is_object_gone(&error) => return Ok(None),
        // The API server has no error code for an unknown field, so match its message.
        Ok(Err(kube::Error::Api(status))) if status.message.contains("field not declared in schema") => {
            return Err(WriteError::OutdatedCrds);
        }
        // The server's message names the resource, which would make each failure a new line in the log.
        Ok(Err(kube::Error::Api(status))) if status.code == 403 => "forbidden (403)".into(),
        Ok(Err(error)) => root_cause(&error),
        Err(_) => API_TIMED_OUT.into(),
    };
    Err(WriteError::Other(error))
}
