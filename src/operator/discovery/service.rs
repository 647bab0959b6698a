//! The checks of a Service: one for each TCP port.

use serde_json::Value;

use super::{
    annotations::{Annotations, EACH_ENDPOINT, PATH, PORT, SCHEME},
    source::{DesiredCheck, DesiredChecks},
};
use crate::{
    model::{Invalid, MAX_PROBED_ADDRESSES, invalid},
    operator::{
        endpoint_slice::EndpointSlice,
        json::{items, port, text},
        key::ResourceKey,
    },
};

/// An entry of a Service's `ports`.
#[derive(Clone, Copy, PartialEq)]
struct Port<'a>(&'a Value);

impl Port<'_> {
    fn name(&self) -> &str {
        text(&self.0["name"])
    }

    fn is_called(self, name_or_number: &str) -> bool {
        self.name() == name_or_number
            || name_or_number.parse().is_ok_and(|number| port(&self.0["port"]) == Some(number))
    }

    fn is_for_metrics(self) -> bool {
        ["metric", "prom"].iter().any(|word| self.name().contains(word))
    }

    /// Whether its name or its `appProtocol` says that it speaks `scheme`.
    fn speaks(self, scheme: &str) -> bool {
        self.0["appProtocol"] == scheme || self.name().split('-').any(|word| word == scheme) || self.name() == "web"
    }
}

/// TCP checks, or HTTP checks if an annotation gives a path or a scheme.
pub fn checks(
    service: &ResourceKey,
    spec: &Value,
    annotations: Annotations<'_>,
    cluster_domain: &str,
) -> Result<DesiredChecks, Invalid> {
    let all = items(&spec["ports"]).iter().filter(|entry| ["", "TCP"].contains(&text(&entry["protocol"])));
    let all: Vec<Port<'_>> = all.map(Port).collect();
    let find = |name: &str| {
        all.iter()
            .copied()
            .find(|port| port.is_called(name))
            .ok_or_else(|| invalid!("{PORT}: it has no TCP port {name:?}"))
    };
    let chosen: Vec<Port<'_>> = annotations.list(PORT).map(find).collect::<Result<_, _>>()?;

    let scheme = annotations.get(SCHEME).unwrap_or("http");
    let http_ports = match annotations.get(PATH).or(annotations.get(SCHEME)) {
        None => Vec::new(),
        Some(_) if chosen.is_empty() => likely_http_ports(&all, scheme),
        Some(_) => chosen.clone(),
    };
    // The name of a headless Service resolves to its pods, which listen on the target port. A named target port is
    // skipped, since only the pods know its number.
    let is_headless = spec["clusterIP"] == "None";
    let needs_endpoints = annotations.is_true(EACH_ENDPOINT)? && !is_headless && spec["type"] != "ExternalName";
    let mut desired = DesiredChecks::default();
    for entry in if chosen.is_empty() { &all } else { &chosen } {
        let Some(number) = port(&entry.0[if is_headless { "targetPort" } else { "port" }]) else { continue };
        let mut target = format!("{}.{}.svc.{cluster_domain}:{number}", service.name, service.namespace);
        if http_ports.contains(entry) {
            target = format!("{scheme}://{target}{}", annotations.get(PATH).unwrap_or("/"));
        }
        let endpoints_of_port = needs_endpoints.then(|| entry.name().to_owned());
        desired
            .checks
            .insert(number.to_string(), DesiredCheck { endpoints_of_port, ..DesiredCheck::of_target(target) });
    }
    Ok(desired)
}

/// The ports that say that they speak `scheme`, or else the first. A port for metrics is taken only if it is alone.
fn likely_http_ports<'a>(all: &[Port<'a>], scheme: &str) -> Vec<Port<'a>> {
    let others = || all.iter().copied().filter(|port| !port.is_for_metrics());
    let speaking: Vec<Port<'a>> = others().filter(|port| port.speaks(scheme)).collect();
    if speaking.is_empty() { Vec::from_iter(others().next().or(all.first().copied())) } else { speaking }
}

/// Points the check of a Service's port at the ready endpoints of that port.
///
/// Without any, it keeps probing the cluster IP, and fails as the Service's clients do.
pub fn with_endpoints<'a>(spec: &Value, port_name: &str, slices: impl Iterator<Item = &'a EndpointSlice>) -> Value {
    let mut endpoints = Vec::new();
    for slice in slices {
        if let Some(port) = slice.ports.get(port_name) {
            endpoints.extend(slice.ready.iter().map(|address| (*port, *address)));
        }
    }
    endpoints.sort();
    endpoints.dedup();
    let mut spec = spec.clone();
    if let Some(&(port, _)) = endpoints.first() {
        // A check has one port. A named target port has several only while a rollout changes its number.
        let on_port = endpoints.iter().filter(|(own, _)| *own == port).take(MAX_PROBED_ADDRESSES);
        spec["addresses"] = on_port.map(|(_, address)| address.to_string()).collect();
        spec["addressPort"] = port.into();
    }
    spec
}
