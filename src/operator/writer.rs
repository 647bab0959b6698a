//! Writes statuses and Events: a few at a time, one at a time for each resource, and never twice in quick succession.

use std::{
    collections::{BTreeSet, HashMap},
    time::{Duration, Instant},
};

use k8s_openapi::api::core::v1::ObjectReference;
use kube::{
    Client,
    api::{Patch, PatchParams},
    runtime::events::{Event, EventType, Recorder},
};
use serde_json::json;
use tokio::{task::JoinSet, time::timeout};

use super::{
    API_TIMEOUT,
    resource::{Resource, ResourceKey},
    status::{ResourceEvent, StatusUpdate},
};
use crate::{
    model::text::{root_cause, shorten},
    os::clock,
};

/// One name for all pods, so that the fields keep their owner through a failover.
const FIELD_MANAGER: &str = "quptime-operator";
const MAX_CONCURRENT_WRITES: usize = 8;
const REST_AFTER_WRITE: Duration = Duration::from_millis(500);
const REST_AFTER_FAILURE: Duration = Duration::from_secs(5);
/// Longer than from one failure of a write to the next, so a failure this old is no longer being retried.
const FAILURE_EXPIRY: Duration = Duration::from_secs(30);
/// The API server takes 1 kB, and a character may be four bytes.
const MAX_NOTE_LENGTH: usize = 250;

pub struct StatusWriter {
    api: Client,
    recorder: Recorder,
    queue: BTreeSet<(Instant, ResourceKey)>,
    turns: HashMap<ResourceKey, Turn>,
    writes: JoinSet<(ResourceKey, Result<Option<Resource>, String>)>,
    /// The resource whose write failed last, when, and why.
    last_failure: Option<(ResourceKey, Instant, String)>,
}

#[derive(Clone, Copy)]
enum Turn {
    Waiting(Instant),
    /// It is looked at again when the rest after a write has ended.
    Writing,
    Resting,
}

impl StatusWriter {
    pub fn new(api: Client) -> Self {
        let (queue, turns, writes) = Default::default();
        Self {
            recorder: Recorder::new(api.clone(), FIELD_MANAGER.into()),
            api,
            queue,
            turns,
            writes,
            last_failure: None,
        }
    }

    /// Has the resource's status compared with what it should be, by `at` if it is not resting then.
    pub fn review(&mut self, name: ResourceKey, at: Instant) {
        match self.turns.get(&name) {
            None => {}
            Some(Turn::Waiting(later)) if *later > at => drop(self.queue.remove(&(*later, name.clone()))),
            Some(_) => return,
        }
        self.turns.insert(name.clone(), Turn::Waiting(at));
        self.queue.insert((at, name));
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.queue.first().filter(|_| self.writes.len() < MAX_CONCURRENT_WRITES).map(|(due, _)| *due)
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<ResourceKey> {
        self.next_due().filter(|due| *due <= now)?;
        let (_, name) = self.queue.pop_first()?;
        self.turns.remove(&name);
        Some(name)
    }

    pub fn write(&mut self, resource: &Resource, update: StatusUpdate) {
        let (api, recorder, name, uid) =
            (self.api.clone(), self.recorder.clone(), resource.name.clone(), resource.uid.clone());
        self.turns.insert(name.clone(), Turn::Writing);
        self.writes.spawn(async move {
            let written = timeout(API_TIMEOUT, apply(api, &name, &uid, &update)).await;
            let written = written.unwrap_or_else(|_| Err("the API server did not answer in time".into()));
            if matches!(written, Ok(Some(_))) {
                for news in update.events {
                    publish(&recorder, &name, &uid, news).await;
                }
            }
            (name, written)
        });
    }

    /// Waits for a write to end, and returns the resource as that left it.
    pub async fn finished(&mut self) -> Option<Resource> {
        let Some(Ok((name, written))) = self.writes.join_next().await else { return std::future::pending().await };
        let rest = if written.is_ok() { REST_AFTER_WRITE } else { REST_AFTER_FAILURE };
        self.turns.insert(name.clone(), Turn::Resting);
        self.queue.insert((clock::now() + rest, name.clone()));
        match written {
            Ok(resource) => {
                self.last_failure.take_if(|(failed, ..)| *failed == name);
                resource
            }
            Err(why) => {
                self.last_failure = Some((name, clock::now(), why));
                None
            }
        }
    }

    pub fn problem(&self, now: Instant) -> Option<String> {
        let (.., why) = self.last_failure.as_ref().filter(|(_, at, _)| now < *at + FAILURE_EXPIRY)?;
        Some(format!("the operator cannot write statuses, so `kubectl get` may show old states: {why}"))
    }
}

/// `None` if the resource is gone.
pub async fn apply(
    api: Client,
    name: &ResourceKey,
    uid: &str,
    update: &StatusUpdate,
) -> Result<Option<Resource>, String> {
    let kind = name.kind.api_resource();
    let patch = json!({ "apiVersion": kind.api_version, "kind": kind.kind, "metadata": { "uid": uid }, "status": update.status });
    match name.api(api).patch_status(&name.name, &PatchParams::apply(FIELD_MANAGER).force(), &Patch::Apply(patch)).await
    {
        Ok(object) => Ok(Resource::decode(name.kind, object, "")),
        Err(kube::Error::Api(refusal)) if [404, 409].contains(&refusal.code) => Ok(None),
        // The server's message names the resource, which would make each failure a new line in the log.
        Err(kube::Error::Api(refusal)) if refusal.code == 403 => Err("forbidden (403)".into()),
        Err(error) => Err(root_cause(&error)),
    }
}

/// An Event is a courtesy, and never worth a retry.
pub async fn publish(
    recorder: &Recorder,
    name: &ResourceKey,
    uid: &str,
    ResourceEvent { is_warning, reason, note }: ResourceEvent,
) {
    let type_ = if is_warning { EventType::Warning } else { EventType::Normal };
    let event =
        Event { type_, reason, note: Some(shorten(&note, MAX_NOTE_LENGTH)), action: "Monitor".into(), secondary: None };
    let _ = timeout(API_TIMEOUT, recorder.publish(&event, &reference(name, uid))).await;
}

fn reference(ResourceKey { kind, namespace, name }: &ResourceKey, uid: &str) -> ObjectReference {
    let kind = kind.api_resource();
    ObjectReference {
        api_version: Some(kind.api_version),
        kind: Some(kind.kind),
        namespace: Some(namespace.clone()),
        name: Some(name.clone()),
        uid: Some(uid.into()),
        ..ObjectReference::default()
    }
}
