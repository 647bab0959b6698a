//! Reads and caches the Secrets that checks and alerts refer to.
//!
//! They are polled one by one with `get`, because permission to list or watch would expose every other Secret too.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use futures_util::{StreamExt, stream};
use k8s_openapi::api::core::v1::Secret;
use kube::{Api, Client, ResourceExt};
use tokio::{task::JoinSet, time::timeout};

use super::{
    API_TIMEOUT,
    resource::{Resource, Resources},
};
use crate::resources::{SECRET_LABEL, spec::is_resource_name};

const MAX_CONCURRENT_READS: usize = 8;
/// How often all Secrets are read again, to pick up rotations.
const REFRESH_INTERVAL: Duration = Duration::from_secs(30);
/// How often the Secrets of waiting resources are read again. A missing Secret is probably about to be created.
const RETRY_INTERVAL: Duration = Duration::from_secs(3);

/// The namespace and name of a Secret.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct SecretKey {
    pub namespace: String,
    pub name: String,
}

/// The data of a Secret, or why it cannot be used, worded to follow `Secret NAME`.
type SecretData = Result<BTreeMap<String, Vec<u8>>, String>;

/// The result of reading each Secret.
pub type SecretValues = BTreeMap<SecretKey, SecretData>;

/// The last known value of each Secret that a resource refers to.
pub struct SecretCache {
    api: Client,
    values: SecretValues,
    /// The poll that is running, if any.
    poll: JoinSet<SecretValues>,
    next_poll: Instant,
    /// From this time on, a poll reads all Secrets, and not only those of waiting resources.
    next_refresh: Instant,
}

impl SecretCache {
    pub fn new(api: Client, now: Instant) -> Self {
        Self {
            api,
            values: SecretValues::new(),
            poll: JoinSet::new(),
            next_poll: now,
            next_refresh: now + REFRESH_INTERVAL,
        }
    }

    pub fn values(&self) -> &SecretValues {
        &self.values
    }

    /// Reads the Secrets that are newly referred to, and forgets those that no longer are.
    pub async fn load(&mut self, resources: &Resources) {
        let mut keys = referenced_by(resources.values());
        self.values.retain(|key, _| keys.contains(key));
        keys.retain(|key| !self.values.contains_key(key));
        self.values.extend(read_all(self.api.clone(), keys).await);
    }

    /// Starts a poll if one is due. It runs in the background, so an API server that hangs delays nothing else.
    pub fn poll_if_due(&mut self, now: Instant, resources: &Resources, is_waiting: impl Fn(&Resource) -> bool) {
        if !self.poll.is_empty() || now < self.next_poll {
            return;
        }
        let is_refresh = now >= self.next_refresh;
        let keys = referenced_by(resources.values().filter(|resource| is_refresh || is_waiting(resource)));
        self.poll.spawn(read_all(self.api.clone(), keys));
        self.next_poll = now + RETRY_INTERVAL;
        if is_refresh {
            self.next_refresh = now + REFRESH_INTERVAL;
        }
    }

    /// Waits for the running poll to end, and returns whether it changed any value. Cancel safe.
    pub async fn poll_finished(&mut self) -> bool {
        let Some(Ok(polled)) = self.poll.join_next().await else { return std::future::pending().await };
        let has_changed = polled.iter().any(|(key, data)| self.values.get(key) != Some(data));
        self.values.extend(polled);
        has_changed
    }
}

fn referenced_by<'a>(resources: impl Iterator<Item = &'a Resource>) -> BTreeSet<SecretKey> {
    let mut keys = BTreeSet::new();
    for resource in resources {
        keys.extend(resource.secret_names().map(|name| SecretKey { namespace: resource.key.namespace.clone(), name }));
    }
    keys
}

/// Reads Secrets. One for which the API server gives no definite result is left out, so its last value stays in use.
async fn read_all(api: Client, keys: BTreeSet<SecretKey>) -> SecretValues {
    let reads = stream::iter(keys).map(|key| read(api.clone(), key));
    reads.buffer_unordered(MAX_CONCURRENT_READS).filter_map(std::future::ready).collect().await
}

async fn read(api: Client, key: SecretKey) -> Option<(SecretKey, SecretData)> {
    let secrets: Api<Secret> = Api::namespaced(api, &key.namespace);
    let response = if is_resource_name(&key.name) {
        timeout(API_TIMEOUT / 2, secrets.get_opt(&key.name)).await.ok()?
    } else {
        Ok(None)
    };
    let data = match response {
        Ok(Some(secret)) if secret.labels().get(SECRET_LABEL).is_some_and(|value| value == "true") => {
            Ok(secret.data.into_iter().flatten().map(|(name, value)| (name, value.0)).collect())
        }
        Ok(_) => Err(format!("does not exist, or lacks the label {SECRET_LABEL}: \"true\"")),
        Err(kube::Error::Api(status)) if status.code == 403 => {
            Err("may not be read; grant the operator `get` on it".into())
        }
        Err(_) => return None,
    };
    Some((key, data))
}
