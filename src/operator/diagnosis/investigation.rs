//! One diagnosis: reads the objects on a check's route, and has the daemon probe the pods.
//!
//! Every request is made in the check's own namespace.

use std::collections::BTreeMap;

use anyhow::Result;
use futures_util::future::try_join_all;
use jiff::Timestamp;
use k8s_openapi::api::{core::v1, networking};
use kube::{
    Api,
    api::{ApiResource, DynamicObject, ListParams},
};
use serde_json::Value;

use super::{
    conclusion::{self, Conclusion, ProbedPod},
    pods::{self, Pod, ReadyPod},
    route::{Backend, Route, ServicePort, Target, find_route},
};
use crate::{
    client::Client,
    model::{EndpointResult, Endpoints, Forwarding},
    operator::{
        endpoint_slice::{EndpointSlice, SERVICE_LABEL},
        json::text,
        key::{Kind, ResourceKey},
    },
    protocol::control::ProbeEndpoints,
};

const MAX_PROBED_PODS: usize = 20;
/// How many of the Services of one rule are looked at.
const MAX_BACKENDS: usize = 4;
/// How many objects of one kind are read.
const MAX_LISTED: u32 = 250;

/// What it takes to diagnose one check.
pub struct Investigation {
    pub api: kube::Client,
    pub daemon: Client,
    pub cluster_domain: String,
    pub check: ResourceKey,
    pub target: Target,
    /// Whether the target's port is that of the pods, because the check names their addresses and no other port.
    pub has_port_of_pods: bool,
}

impl Investigation {
    /// `None` if the target is not a Service, an Ingress or an HTTPRoute of the check's namespace.
    pub async fn run(&self) -> Result<Option<Conclusion>> {
        if let Some(backend) = self.target.service_in(&self.check.namespace, &self.cluster_domain) {
            return self.examine(&backend, "the Service", MAX_PROBED_PODS).await.map(Some);
        }
        let Some(path) = &self.target.path else { return Ok(None) };
        let (ingresses, routes) = tokio::try_join!(
            self.list(Kind::Ingress.api_resource(), ""),
            self.list(Kind::HttpRoute.api_resource(), "")
        )?;
        let Some(Route { name, backends }) = find_route(&self.target.host, path, &ingresses, &routes) else {
            return Ok(None);
        };
        let Some(mut backends) = backends else {
            return Ok(Some(Conclusion::fault(format!("the {name} has no rule for the check's path"))));
        };
        if backends.is_empty() {
            return Ok(Some(Conclusion::no_fault(format!("the {name} leads to no Service in this namespace"))));
        }
        backends.truncate(MAX_BACKENDS);
        let examine = async |backend: &Backend| {
            self.examine(backend, &format!("the Service {}", backend.service), MAX_PROBED_PODS / backends.len()).await
        };
        let conclusions = try_join_all(backends.iter().map(examine)).await?;
        let has_fault = conclusions.iter().any(|conclusion| conclusion.is_fault);
        let mut combined = Conclusion::default();
        for (backend, conclusion) in
            backends.iter().zip(&conclusions).filter(|(_, conclusion)| conclusion.is_fault == has_fault)
        {
            combined.join("; ", conclusion);
            if backends.len() > 1 {
                combined.push(&format!(" [Service {}]", backend.service));
            }
        }
        if !has_fault {
            combined.push(&format!("; look at the {name} and at what is in front of it"));
        }
        Ok(Some(combined))
    }

    /// Examines one Service, which the conclusion calls `subject`.
    async fn examine(&self, backend: &Backend, subject: &str, max_pods: usize) -> Result<Conclusion> {
        let Some(service) = self.objects(&Kind::Service.api_resource()).get_opt(&backend.service).await? else {
            return Ok(Conclusion::fault(format!("{subject} does not exist")));
        };
        let spec = &service.data["spec"];
        if spec["type"] == "ExternalName" {
            return Ok(Conclusion::no_fault(format!(
                "{subject} is only another name for {}",
                text(&spec["externalName"])
            )));
        }
        let selector = selector_of(spec);
        let (slices, pods) = tokio::try_join!(self.slices_of(&backend.service), self.pods_matching(&selector))?;
        let reaches_pods =
            backend.forwarding == Forwarding::Connection && (self.has_port_of_pods || spec["clusterIP"] == "None");
        let Some(port) = pods::find_port(spec, backend, &slices, reaches_pods) else {
            return Ok(match &backend.port {
                // A headless Service need not list its ports.
                _ if reaches_pods => Conclusion::no_fault(format!("{subject} does not list the check's port")),
                ServicePort::Number(number) => Conclusion::fault(format!("{subject} has no port {number}")),
                ServicePort::Name(name) => Conclusion::fault(format!("{subject} has no port named {name}")),
                ServicePort::First => Conclusion::fault(format!("{subject} has no TCP port")),
            });
        };
        if slices.iter().all(|slice| slice.ready.is_empty()) {
            return Ok(conclusion::of_no_endpoints(subject, &pods, &selector, Timestamp::now()));
        }
        let port_name = text(&port["name"]);
        if !slices.iter().any(|slice| slice.ports.contains_key(port_name)) {
            return Ok(Conclusion::fault(format!("no pod has the target port {} of {subject}", port["targetPort"])));
        }
        let mut ready = pods::ready_pods(&pods, &slices, port_name);
        if ready.is_empty() {
            return Ok(Conclusion::no_fault(format!(
                "the endpoints of {subject} are not its own pods, and were not probed"
            )));
        }
        let ready_count = ready.len();
        pods::sample(&mut ready, max_pods);
        let probed = self.probe(&ready, pods::forwarding_to(port, backend)).await?;
        Ok(conclusion::of_probed_pods(&probed, &pods, ready_count, Timestamp::now()))
    }

    async fn probe<'a>(&self, ready: &[ReadyPod<'a>], forwarding: Forwarding) -> Result<Vec<ProbedPod<'a>>> {
        // A named target port can have another number in each revision.
        let mut by_port: BTreeMap<u16, Vec<&ReadyPod<'a>>> = BTreeMap::new();
        for pod in ready {
            by_port.entry(pod.port).or_default().push(pod);
        }
        let calls = by_port.iter().map(|(&port, pods)| {
            let endpoints = Endpoints { addresses: pods.iter().map(|pod| pod.address).collect(), port, forwarding };
            self.daemon.call(ProbeEndpoints { reference: self.check.item_name(), endpoints })
        });
        let results: Vec<EndpointResult> = try_join_all(calls).await?.concat();

        let is_cut_off =
            |result: &EndpointResult| matches!(result, EndpointResult::Refuses | EndpointResult::Unreachable);
        let policies = if results.iter().any(is_cut_off) {
            self.list(ApiResource::erase::<networking::v1::NetworkPolicy>(&()), "").await?
        } else {
            Vec::new()
        };
        let probed = by_port.values().flatten().zip(results);
        Ok(probed
            .map(|(ready, result)| ProbedPod { pod: ready.pod, result, policy: pods::policy_of(ready.pod, &policies) })
            .collect())
    }

    async fn slices_of(&self, service: &str) -> Result<Vec<EndpointSlice>> {
        Ok(self
            .list(Kind::EndpointSlice.api_resource(), &format!("{SERVICE_LABEL}={service}"))
            .await?
            .iter()
            .map(EndpointSlice::of)
            .collect())
    }

    /// An empty selector matches no pod, as in a Service.
    async fn pods_matching(&self, selector: &str) -> Result<Vec<Pod>> {
        if selector.is_empty() {
            return Ok(Vec::new());
        }
        Ok(self.list(ApiResource::erase::<v1::Pod>(&()), selector).await?.iter().filter_map(Pod::of).collect())
    }

    /// The first objects of a kind that have these labels. A kind that is not installed has none.
    async fn list(&self, kind: ApiResource, labels: &str) -> Result<Vec<DynamicObject>> {
        match self.objects(&kind).list(&ListParams::default().labels(labels).limit(MAX_LISTED)).await {
            Ok(list) => Ok(list.items),
            Err(kube::Error::Api(status)) if status.code == 404 => Ok(Vec::new()),
            Err(error) => Err(error.into()),
        }
    }

    fn objects(&self, kind: &ApiResource) -> Api<DynamicObject> {
        Api::namespaced_with(self.api.clone(), &self.check.namespace, kind)
    }
}

/// The selector of a Service, as in `app=shop,tier=web`.
fn selector_of(spec: &Value) -> String {
    let labels = spec["selector"].as_object().into_iter().flatten();
    Vec::from_iter(labels.map(|(name, value)| format!("{name}={}", text(value)))).join(",")
}
