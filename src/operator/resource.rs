//! A resource as the operator keeps it. Each is decoded alone, so that one bad object cannot stop the rest.

use kube::{
    ResourceExt,
    api::{ApiResource, DynamicObject},
};
use serde_json::Value;

use super::crd::{SecretRef, UptimeAlert, UptimeAlertSpec, UptimeCheck, UptimeCheckSpec};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    Alert,
    Check,
}

impl Kind {
    pub fn api_resource(self) -> ApiResource {
        match self {
            Self::Alert => ApiResource::erase::<UptimeAlert>(&()),
            Self::Check => ApiResource::erase::<UptimeCheck>(&()),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name {
    pub kind: Kind,
    pub namespace: String,
    pub name: String,
}

impl Name {
    /// Of the resource that an item of the configuration was made from.
    pub fn of_item(kind: Kind, item_name: &str) -> Option<Self> {
        item_name.split_once('/').map(|(namespace, name)| Self { kind, namespace: namespace.into(), name: name.into() })
    }

    pub fn item_name(&self) -> String {
        format!("{}/{}", self.namespace, self.name)
    }
}

#[derive(Debug, Clone, PartialEq)]
pub enum Spec {
    Check(UptimeCheckSpec),
    Alert(UptimeAlertSpec),
    Undecodable(String),
}

#[derive(Debug, Clone)]
pub struct Resource {
    pub name: Name,
    pub uid: String,
    pub generation: i64,
    /// Orders what is heard from the watch and from our own writes.
    pub resource_version: Option<u64>,
    pub spec: Spec,
    /// As JSON, which takes a fraction of the memory of its tree.
    pub status: String,
}

impl Resource {
    pub fn decode(kind: Kind, mut object: DynamicObject) -> Self {
        let mut take = |field: &str| object.data.get_mut(field).map(Value::take).unwrap_or_default();
        let (spec, status) = (take("spec"), take("status").to_string());
        let spec = match kind {
            Kind::Check => serde_json::from_value(spec).map(Spec::Check),
            Kind::Alert => serde_json::from_value(spec).map(Spec::Alert),
        };
        Self {
            name: Name { kind, namespace: object.namespace().unwrap_or_default(), name: object.name_any() },
            uid: object.uid().unwrap_or_default(),
            generation: object.metadata.generation.unwrap_or(0),
            resource_version: object.resource_version().and_then(|version| version.parse().ok()),
            spec: spec.unwrap_or_else(|why| Spec::Undecodable(why.to_string())),
            status,
        }
    }

    pub fn secret_ref(&self) -> Option<&SecretRef> {
        let Spec::Alert(UptimeAlertSpec { discord, smtp, .. }) = &self.spec else { return None };
        discord
            .as_ref()
            .map(|discord| &discord.webhook_secret_ref)
            .or_else(|| smtp.as_ref()?.password_secret_ref.as_ref())
    }

    pub fn has_same_spec(&self, other: &Self) -> bool {
        self.uid == other.uid && self.generation == other.generation
    }
}

/// An older definition may let through a reference that would lead out of its namespace.
pub fn is_name(text: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"-.".contains(&byte);
    (1..=253).contains(&text.len()) && text.bytes().all(is_allowed) && !text.starts_with('.')
}
