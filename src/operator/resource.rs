//! An object as the operator keeps it. Each is decoded alone, so that one bad object cannot stop the rest.

use std::collections::BTreeMap;

use k8s_openapi::api::{
    core::v1::{Namespace, Service},
    networking::v1::Ingress,
};
use kube::{
    Api, Client, ResourceExt,
    api::{ApiResource, DynamicObject, GroupVersionKind},
};
use serde_json::Value;

use super::discovery::{self, Wanted};
use crate::{
    model::{Alert, Check, Invalid},
    resources::{
        crd::{UptimeAlert, UptimeCheck, UptimeSilence},
        spec::secret_refs,
    },
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    Alert,
    Check,
    Silence,
    Namespace,
    Ingress,
    HttpRoute,
    Service,
}

impl Kind {
    pub const CUSTOM: [Self; 3] = [Self::Alert, Self::Check, Self::Silence];
    /// Those from which checks are discovered.
    pub const SOURCES: [Self; 3] = [Self::Ingress, Self::HttpRoute, Self::Service];

    pub fn api_resource(self) -> ApiResource {
        match self {
            Self::Alert => ApiResource::erase::<UptimeAlert>(&()),
            Self::Check => ApiResource::erase::<UptimeCheck>(&()),
            Self::Silence => ApiResource::erase::<UptimeSilence>(&()),
            Self::Namespace => ApiResource::erase::<Namespace>(&()),
            Self::Ingress => ApiResource::erase::<Ingress>(&()),
            Self::HttpRoute => {
                ApiResource::from_gvk(&GroupVersionKind::gvk("gateway.networking.k8s.io", "v1", "HTTPRoute"))
            }
            Self::Service => ApiResource::erase::<Service>(&()),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ResourceKey {
    pub kind: Kind,
    /// A namespace counts as being inside itself.
    pub namespace: String,
    pub name: String,
}

impl ResourceKey {
    pub fn of(kind: Kind, object: &DynamicObject) -> Self {
        Self { kind, namespace: object.namespace().unwrap_or_else(|| object.name_any()), name: object.name_any() }
    }

    /// Of the resource that an item of the configuration was made from.
    pub fn of_item(kind: Kind, item_name: &str) -> Option<Self> {
        item_name.split_once('/').map(|(namespace, name)| Self { kind, namespace: namespace.into(), name: name.into() })
    }

    pub fn item_name(&self) -> String {
        format!("{}/{}", self.namespace, self.name)
    }

    pub fn api(&self, client: Client) -> Api<DynamicObject> {
        Api::namespaced_with(client, &self.namespace, &self.kind.api_resource())
    }
}

#[derive(Debug, Clone, PartialEq)]
pub enum Spec {
    /// Of one of our own kinds.
    Own(Value),
    /// Its labels.
    Namespace(BTreeMap<String, String>),
    Source(Result<Wanted, Invalid>),
}

#[derive(Debug, Clone)]
pub struct Resource {
    pub name: ResourceKey,
    pub uid: String,
    pub generation: i64,
    /// In seconds since 1970.
    pub created: i64,
    /// Orders what is heard from the watch and from our own writes.
    pub resource_version: Option<u64>,
    /// For a discovered check: its source, and the digest of what was applied.
    pub origin: Option<(ResourceKey, String)>,
    pub spec: Spec,
    /// As JSON, which takes a fraction of the memory of its tree.
    pub status: String,
}

impl Resource {
    /// `None` for an object that is no concern of ours.
    pub fn decode(kind: Kind, mut object: DynamicObject, cluster_domain: &str) -> Option<Self> {
        let name = ResourceKey::of(kind, &object);
        let mut take = |field: &str| object.data.get_mut(field).map(Value::take).unwrap_or_default();
        let (spec, status) = (take("spec"), take("status").to_string());
        let spec = match kind {
            Kind::Namespace => Spec::Namespace(object.labels().clone()),
            own if Kind::CUSTOM.contains(&own) => Spec::Own(spec),
            _ => Spec::Source(discovery::derive(&name, object.annotations(), &spec, cluster_domain)?),
        };
        let owner = object.owner_references().iter().find_map(|owner| {
            let kind = Kind::SOURCES.into_iter().find(|kind| kind.api_resource().kind == owner.kind)?;
            Some(ResourceKey { kind, namespace: name.namespace.clone(), name: owner.name.clone() })
        });
        Some(Self {
            uid: object.uid().unwrap_or_default(),
            generation: object.metadata.generation.unwrap_or(0),
            created: object.creation_timestamp().map_or(0, |time| time.0.as_second()),
            resource_version: object.resource_version().and_then(|version| version.parse().ok()),
            origin: owner
                .zip(object.annotations().get(discovery::APPLIED_ANNOTATION).cloned())
                .filter(|_| kind == Kind::Check),
            spec,
            name,
            status,
        })
    }

    /// `null` for an object of another's kind.
    pub fn own_spec(&self) -> &Value {
        if let Spec::Own(spec) = &self.spec { spec } else { &Value::Null }
    }

    pub fn secret_names(&self) -> impl Iterator<Item = String> {
        let refs = if self.name.kind == Kind::Alert { secret_refs::<Alert> } else { secret_refs::<Check> };
        refs(self.own_spec()).into_iter().flatten().map(|(.., reference)| reference.name)
    }

    pub fn has_same_spec(&self, other: &Self) -> bool {
        (&self.uid, self.generation, &self.origin, &self.spec)
            == (&other.uid, other.generation, &other.origin, &other.spec)
    }
}
