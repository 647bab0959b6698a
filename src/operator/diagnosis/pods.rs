//! Finds the pods behind a Service, and chooses which of them to probe.

use std::{collections::BTreeMap, net::IpAddr};

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use kube::{
    ResourceExt,
    api::DynamicObject,
    core::{Selector, SelectorExt},
};
use serde::Deserialize;
use serde_json::Value;

use super::route::{Backend, ServicePort};
use crate::{
    model::{Forwarding, Labels},
    operator::{
        endpoint_slice::EndpointSlice,
        json::{items, port, text},
        resource::timestamp,
    },
};

/// The parts of a pod that a diagnosis mentions.
#[derive(Debug, Clone, Default)]
pub struct Pod {
    pub name: String,
    pub labels: Labels,
    pub addresses: Vec<IpAddr>,
    /// Its ReplicaSet, or the revision of its StatefulSet or DaemonSet. Empty if it has no owner.
    pub revision: String,
    pub created: Timestamp,
    pub node: String,
    /// What it is if it is not ready, as in `in CrashLoopBackOff`.
    pub state: String,
}

impl Pod {
    /// `None` for one that has ended, whose address may be another pod's by now.
    pub fn of(object: &DynamicObject) -> Option<Self> {
        let status = &object.data["status"];
        if ["Succeeded", "Failed"].contains(&text(&status["phase"])) {
            return None;
        }
        let owner = object.owner_references().iter().find(|owner| owner.controller == Some(true));
        let revision = match (owner, object.labels().get("controller-revision-hash")) {
            (Some(owner), Some(hash)) if hash.starts_with(&owner.name) => hash.clone(),
            (Some(owner), Some(hash)) => format!("{}-{hash}", owner.name),
            (Some(owner), None) => owner.name.clone(),
            (None, _) => String::new(),
        };
        Some(Self {
            name: object.name_any(),
            labels: object.labels().clone(),
            addresses: items(&status["podIPs"]).iter().filter_map(|entry| text(&entry["ip"]).parse().ok()).collect(),
            revision,
            created: object.creation_timestamp().map(timestamp).unwrap_or_default(),
            node: text(&object.data["spec"]["nodeName"]).into(),
            state: if object.metadata.deletion_timestamp.is_some() { "terminating".into() } else { state_in(status) },
        })
    }
}

fn state_in(status: &Value) -> String {
    let containers = ["initContainerStatuses", "containerStatuses"].into_iter().flat_map(|field| items(&status[field]));
    let mut reasons = containers.filter(|container| container["ready"] != true).filter_map(|container| {
        let state = &container["state"];
        state["waiting"]["reason"].as_str().or(state["terminated"]["reason"].as_str())
    });
    match reasons.next() {
        Some(reason) => format!("in {reason}"),
        None if status["phase"] == "Pending" => "pending".into(),
        None => "running but not ready".into(),
    }
}

/// The entry of a Service's `ports` that a backend means. `reaches_pods` says that its number is that of the pods.
pub fn find_port<'a>(
    spec: &'a Value,
    backend: &Backend,
    slices: &[EndpointSlice],
    reaches_pods: bool,
) -> Option<&'a Value> {
    let is_meant = |entry: &&Value| match &backend.port {
        ServicePort::First => true,
        ServicePort::Name(name) => text(&entry["name"]) == name,
        ServicePort::Number(number) => {
            let is_port_of_pods = port(&entry["targetPort"]) == Some(*number)
                || slices.iter().any(|slice| slice.ports.get(text(&entry["name"])) == Some(number));
            port(&entry["port"]) == Some(*number) || (reaches_pods && is_port_of_pods)
        }
    };
    items(&spec["ports"]).iter().filter(|entry| ["", "TCP"].contains(&text(&entry["protocol"]))).find(is_meant)
}

/// How a request reaches the pods behind this entry of a Service's `ports`.
pub fn forwarding_to(entry: &Value, backend: &Backend) -> Forwarding {
    match (backend.forwarding, text(&entry["appProtocol"]).to_lowercase().as_str()) {
        (Forwarding::Request { .. }, "https") => Forwarding::Request { uses_tls: true },
        (Forwarding::Request { .. }, "kubernetes.io/h2c" | "grpc") => Forwarding::Unknown,
        // Some controllers take these for TLS and some do not.
        (Forwarding::Request { uses_tls: false }, "") if entry["name"] == "https" || entry["port"] == 443 => {
            Forwarding::Unknown
        }
        (forwarding, _) => forwarding,
    }
}

/// A pod that is a ready endpoint, with where it listens.
pub struct ReadyPod<'a> {
    pub pod: &'a Pod,
    pub address: IpAddr,
    pub port: u16,
}

/// The pods that are ready endpoints for the port with this name.
///
/// Anyone who may write an EndpointSlice can put any address in it, so only those of the namespace's own pods count.
pub fn ready_pods<'a>(pods: &'a [Pod], slices: &[EndpointSlice], port_name: &str) -> Vec<ReadyPod<'a>> {
    let ready = |pod: &'a Pod| {
        pod.addresses.iter().find_map(|address| {
            let slice =
                slices.iter().find(|slice| slice.ready.contains(address) && slice.ports.contains_key(port_name))?;
            Some(ReadyPod { pod, address: *address, port: slice.ports[port_name] })
        })
    };
    pods.iter().filter_map(ready).collect()
}

/// Keeps `limit` pods, taking from each revision in turn, so that a small canary is among them.
pub fn sample(pods: &mut Vec<ReadyPod<'_>>, limit: usize) {
    let mut counts: BTreeMap<&str, usize> = BTreeMap::new();
    pods.sort_by_cached_key(|ready| {
        let count = counts.entry(&ready.pod.revision).or_default();
        *count += 1;
        *count
    });
    pods.truncate(limit);
}

/// The name of a NetworkPolicy that limits the connections to a pod.
pub fn policy_of(pod: &Pod, policies: &[DynamicObject]) -> Option<String> {
    let selects = |policy: &&DynamicObject| {
        let spec = &policy.data["spec"];
        let selector = LabelSelector::deserialize(&spec["podSelector"]).unwrap_or_default();
        items(&spec["policyTypes"]).contains(&"Ingress".into())
            && Selector::try_from(selector).is_ok_and(|selector| selector.matches(&pod.labels))
    };
    policies.iter().find(selects).map(ResourceExt::name_any)
}
