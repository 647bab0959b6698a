//! The kinds of object that the operator watches, and the key that identifies one object.

use k8s_openapi::api::{
    batch::v1::{CronJob, Job},
    core::v1::{Namespace, Service},
    discovery::v1::EndpointSlice,
    networking::v1::Ingress,
};
use kube::{
    Api, Client, ResourceExt,
    api::{ApiResource, DynamicObject, GroupVersionKind},
};

use crate::resources::crd::{UptimeAlert, UptimeCheck, UptimeSilence, UptimeStatusPage};

/// A kind of Kubernetes object that the operator watches.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    Alert,
    Check,
    Silence,
    Page,
    Namespace,
    Ingress,
    HttpRoute,
    Service,
    CronJob,
    Job,
    EndpointSlice,
}

impl Kind {
    /// qu's custom resources.
    pub const CUSTOM: [Self; 4] = [Self::Alert, Self::Check, Self::Silence, Self::Page];
    /// The kinds from which checks are discovered.
    pub const SOURCES: [Self; 4] = [Self::Ingress, Self::HttpRoute, Self::Service, Self::CronJob];

    pub fn is_custom(self) -> bool {
        Self::CUSTOM.contains(&self)
    }

    pub fn api_resource(self) -> ApiResource {
        match self {
            Self::Alert => ApiResource::erase::<UptimeAlert>(&()),
            Self::Check => ApiResource::erase::<UptimeCheck>(&()),
            Self::Silence => ApiResource::erase::<UptimeSilence>(&()),
            Self::Page => ApiResource::erase::<UptimeStatusPage>(&()),
            Self::Namespace => ApiResource::erase::<Namespace>(&()),
            Self::Ingress => ApiResource::erase::<Ingress>(&()),
            Self::HttpRoute => {
                ApiResource::from_gvk(&GroupVersionKind::gvk("gateway.networking.k8s.io", "v1", "HTTPRoute"))
            }
            Self::Service => ApiResource::erase::<Service>(&()),
            Self::CronJob => ApiResource::erase::<CronJob>(&()),
            Self::Job => ApiResource::erase::<Job>(&()),
            Self::EndpointSlice => ApiResource::erase::<EndpointSlice>(&()),
        }
    }
}

/// The kind, namespace and name of an object.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ResourceKey {
    pub kind: Kind,
    /// For a Namespace object, this is its own name.
    pub namespace: String,
    pub name: String,
}

impl ResourceKey {
    pub fn of(kind: Kind, object: &DynamicObject) -> Self {
        let name = object.name_any();
        Self { kind, namespace: object.namespace().unwrap_or_else(|| name.clone()), name }
    }

    /// The key of the resource behind an item that is named `NAMESPACE/NAME`.
    pub fn of_item(kind: Kind, item_name: &str) -> Option<Self> {
        let (namespace, name) = item_name.split_once('/')?;
        Some(Self { kind, namespace: namespace.into(), name: name.into() })
    }

    /// The name of the item that is made from this resource.
    pub fn item_name(&self) -> String {
        format!("{}/{}", self.namespace, self.name)
    }

    /// A client for objects of this kind in this namespace.
    pub fn api(&self, client: Client) -> Api<DynamicObject> {
        Api::namespaced_with(client, &self.namespace, &self.kind.api_resource())
    }
}
