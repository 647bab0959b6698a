//! Publishes Kubernetes Events, at a limited rate.
//!
//! Each is an object of its own. The recorder of `kube` would count a second outage as a repeat of the first Event, and
//! keep that one's text.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use k8s_openapi::{
    api::{core::v1::ObjectReference, events::v1::Event},
    apimachinery::pkg::apis::meta::v1::{MicroTime, ObjectMeta},
    jiff::Timestamp,
};
use kube::{Api, Client, api::PostParams};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::{API_TIMEOUT, key::ResourceKey};
use crate::{
    engine::probe_budget::{RateLimit, TokenBucket},
    model::text::shorten_bytes,
    os::clock,
};

/// Events beyond this are dropped. In a mass outage they would double the writes, and say no more than the statuses.
const RATE_LIMIT: RateLimit = RateLimit { spacing: Duration::from_millis(500), burst: 100 };
/// One namespace can use up only a part of that.
const NAMESPACE_RATE_LIMIT: RateLimit = RateLimit { spacing: Duration::from_secs(2), burst: 40 };
/// The API server accepts 1 kB.
const MAX_NOTE_BYTES: usize = 1000;
/// How much of an object's name the name of its Event starts with.
const MAX_NAME_PREFIX: usize = 200;

/// An Event to publish on an object.
#[derive(Debug, Clone, PartialEq)]
pub struct ResourceEvent {
    pub is_warning: bool,
    pub reason: String,
    pub message: String,
}

/// A handle for publishing Events. Its clones share one rate limit.
#[derive(Clone)]
pub struct EventPublisher {
    api: Client,
    /// The controller that Events name as their source.
    reporter: &'static str,
    buckets: Arc<Mutex<Buckets>>,
}

/// How much of the rate limits is used.
#[derive(Default)]
struct Buckets {
    total: TokenBucket,
    by_namespace: HashMap<String, TokenBucket>,
}

impl Buckets {
    fn take(&mut self, namespace: &str, now: Instant) -> bool {
        self.by_namespace.retain(|_, bucket| !bucket.is_full(now));
        let own = self.by_namespace.entry(namespace.to_owned()).or_default();
        own.has_token(NAMESPACE_RATE_LIMIT, now)
            && self.total.take(RATE_LIMIT, now)
            && own.take(NAMESPACE_RATE_LIMIT, now)
    }
}

impl EventPublisher {
    pub fn new(api: Client, reporter: &'static str) -> Self {
        Self { api, reporter, buckets: Arc::default() }
    }

    /// Publishes an Event on an object. Events are best effort, so a failure is ignored.
    pub async fn publish(&self, key: &ResourceKey, uid: &str, event: ResourceEvent) {
        if !self.buckets.lock().take(&key.namespace, clock::now()) {
            return;
        }
        let now = Timestamp::now();
        // As in client-go, the names of one object's Events sort by time.
        let prefix = format!("{:.MAX_NAME_PREFIX$}", key.name);
        let name = format!("{}.{:x}", prefix.trim_end_matches(['.', '-']), now.as_nanosecond());
        let event = Event {
            metadata: ObjectMeta { name: Some(name), ..ObjectMeta::default() },
            event_time: Some(MicroTime(now)),
            type_: Some(if event.is_warning { "Warning" } else { "Normal" }.into()),
            reason: Some(event.reason),
            note: Some(shorten_bytes(event.message, MAX_NOTE_BYTES)),
            action: Some("Monitor".into()),
            regarding: Some(object_reference(key, uid)),
            reporting_controller: Some(self.reporter.into()),
            reporting_instance: Some(self.reporter.into()),
            ..Event::default()
        };
        let events: Api<Event> = Api::namespaced(self.api.clone(), &key.namespace);
        let _ = timeout(API_TIMEOUT, events.create(&PostParams::default(), &event)).await;
    }
}

fn object_reference(key: &ResourceKey, uid: &str) -> ObjectReference {
    let resource_type = key.kind.api_resource();
    ObjectReference {
        api_version: Some(resource_type.api_version),
        kind: Some(resource_type.kind),
        namespace: Some(key.namespace.clone()),
        name: Some(key.name.clone()),
        uid: Some(uid.into()),
        ..ObjectReference::default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mass_outage_in_one_namespace_leaves_events_for_the_others() {
        let (mut buckets, now) = (Buckets::default(), clock::now());
        assert_eq!((0..1000).filter(|_| buckets.take("shop", now)).count(), 40);
        assert!(buckets.take("bank", now));
    }
}
