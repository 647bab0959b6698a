//! The parts of an EndpointSlice that the operator uses.

use std::{collections::BTreeMap, net::IpAddr};

use kube::{ResourceExt, api::DynamicObject};

use super::json::{items, port, text};

/// The label that names the Service of an EndpointSlice.
pub const SERVICE_LABEL: &str = "kubernetes.io/service-name";

/// Some of the ready endpoints of one Service.
#[derive(Debug, Clone, PartialEq)]
pub struct EndpointSlice {
    pub service: String,
    /// The port that the endpoints listen on, by the name of the Service's port. A single port may have no name.
    pub ports: BTreeMap<String, u16>,
    pub ready: Vec<IpAddr>,
}

impl EndpointSlice {
    pub fn of(object: &DynamicObject) -> Self {
        let ports = items(&object.data["ports"]).iter();
        // An endpoint that does not say is ready.
        let ready = items(&object.data["endpoints"]).iter().filter(|endpoint| endpoint["conditions"]["ready"] != false);
        Self {
            service: object.labels().get(SERVICE_LABEL).cloned().unwrap_or_default(),
            ports: ports.filter_map(|entry| Some((text(&entry["name"]).to_owned(), port(&entry["port"])?))).collect(),
            ready: ready.filter_map(|endpoint| text(&endpoint["addresses"][0]).parse().ok()).collect(),
        }
    }
}
