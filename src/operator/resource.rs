//! The parts of a Kubernetes object that the operator keeps in memory.
//!
//! Each object is decoded on its own from untyped JSON, so one malformed object cannot stop the others from syncing.

use std::collections::BTreeMap;

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::{ResourceExt, api::DynamicObject};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{
    discovery::{Annotations, DesiredChecks, desired_checks},
    endpoint_slice::EndpointSlice,
    key::{Kind, ResourceKey},
    requests::Requests,
};
use crate::{
    model::{Alert, Check, Invalid, Labels},
    resources::{annotations::APPLIED, spec::secret_fields},
};

/// Every object that the operator knows of.
pub type Resources = BTreeMap<ResourceKey, Resource>;

/// One watched object.
#[derive(Debug, Clone)]
pub struct Resource {
    pub key: ResourceKey,
    pub uid: String,
    pub generation: i64,
    pub created: Timestamp,
    /// Orders the versions that arrive from the watch and from the responses to the operator's own writes.
    pub resource_version: Option<u64>,
    /// Set for a discovered check.
    pub origin: Option<Origin>,
    pub spec: Spec,
    /// What its annotations ask for.
    pub requests: Requests,
    /// A warning for each of its `quptime.io/` annotations that means nothing.
    pub unknown_annotations: Vec<String>,
    /// The status as JSON text, which takes a fraction of the memory of a parsed tree.
    pub status: String,
}

/// What the operator needs of an object's spec, which depends on its kind.
#[derive(Debug, Clone, PartialEq)]
pub enum Spec {
    /// The whole spec of one of qu's custom resources.
    Custom(Value),
    /// The labels of a Namespace.
    Namespace(Labels),
    /// The checks that an annotated Ingress, HTTPRoute, Service or CronJob asks for.
    Source(Result<DesiredChecks, Invalid>),
    /// Such an object that asks for no checks. It has unknown annotations, or is a CronJob, which a check may name.
    Ignored,
    Endpoints(EndpointSlice),
}

/// Where a discovered check comes from.
#[derive(Debug, Clone, PartialEq)]
pub struct Origin {
    pub source: ResourceKey,
    /// The value of the check's annotation [`APPLIED`].
    pub applied_digest: String,
}

impl Resource {
    /// Returns `None` for a Job, and for a route or a Service that has nothing to do with qu.
    pub fn decode(kind: Kind, mut object: DynamicObject, cluster_domain: &str) -> Option<Self> {
        let key = ResourceKey::of(kind, &object);
        let mut take = |field: &str| object.data.get_mut(field).map(Value::take).unwrap_or_default();
        let spec = take("spec");
        let status = take("status").to_string();
        let annotations = Annotations(object.annotations());
        let unknown_annotations = annotations.unknown_on(kind);
        let spec = match kind {
            Kind::Alert | Kind::Check | Kind::Silence | Kind::Page => Spec::Custom(spec),
            Kind::Namespace => Spec::Namespace(object.labels().clone()),
            Kind::Ingress | Kind::HttpRoute | Kind::Service | Kind::CronJob => {
                match desired_checks(&key, annotations, &spec, cluster_domain) {
                    Some(desired) => Spec::Source(desired),
                    None if unknown_annotations.is_empty() && kind != Kind::CronJob => return None,
                    None => Spec::Ignored,
                }
            }
            Kind::EndpointSlice => Spec::Endpoints(EndpointSlice::of(&object)),
            Kind::Job => return None,
        };
        Some(Self {
            uid: object.uid().unwrap_or_default(),
            generation: object.metadata.generation.unwrap_or(0),
            created: object.creation_timestamp().map(timestamp).unwrap_or_default(),
            resource_version: object.resource_version().and_then(|version| version.parse().ok()),
            origin: Origin::of(&key, &object),
            requests: Requests::of(kind, &object),
            unknown_annotations,
            key,
            spec,
            status,
        })
    }

    /// The spec of a custom resource, or `null` for any other kind.
    pub fn custom_spec(&self) -> &Value {
        match &self.spec {
            Spec::Custom(spec) => spec,
            Spec::Namespace(_) | Spec::Source(_) | Spec::Ignored | Spec::Endpoints(_) => &Value::Null,
        }
    }

    /// Whether it is a Service whose checks follow its EndpointSlices.
    pub fn follows_endpoints(&self) -> bool {
        let Spec::Source(Ok(desired)) = &self.spec else { return false };
        desired.checks.values().any(|check| check.endpoints_of_port.is_some())
    }

    /// The status, or an empty one if it has none that can be read as a `T`.
    pub fn status<T: DeserializeOwned + Default>(&self) -> T {
        serde_json::from_str(&self.status).unwrap_or_default()
    }

    /// The names of the Secrets that the spec refers to.
    pub fn secret_names(&self) -> impl Iterator<Item = String> {
        let fields = match self.key.kind {
            Kind::Alert => secret_fields::<Alert>(self.custom_spec()),
            _ => secret_fields::<Check>(self.custom_spec()),
        };
        fields.unwrap_or_default().into_iter().map(|field| field.secret.name)
    }

    /// Whether two versions of an object differ at most in their status.
    pub fn has_same_spec(&self, other: &Self) -> bool {
        self.uid == other.uid
            && self.generation == other.generation
            && self.origin == other.origin
            && self.unknown_annotations == other.unknown_annotations
            && self.spec == other.spec
    }
}

impl Origin {
    /// Returns `None` unless the object is a check that a source owns and that discovery has written.
    fn of(key: &ResourceKey, object: &DynamicObject) -> Option<Self> {
        if key.kind != Kind::Check {
            return None;
        }
        let source = object.owner_references().iter().find_map(|owner| {
            let kind = Kind::SOURCES.into_iter().find(|kind| kind.api_resource().kind == owner.kind)?;
            Some(ResourceKey { kind, namespace: key.namespace.clone(), name: owner.name.clone() })
        })?;
        let applied_digest = object.annotations().get(APPLIED)?.clone();
        Some(Self { source, applied_digest })
    }
}

/// Converts a time from an object's metadata, which has whole seconds.
pub fn timestamp(time: Time) -> Timestamp {
    Timestamp::from_second(time.0.as_second()).unwrap_or_default()
}
