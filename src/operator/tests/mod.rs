//! Tests of the operator's pure functions, which need no API server.

mod desired;
mod status;

use serde_json::{Value, json};

use super::{
    key::Kind,
    resource::{Resource, Resources},
};

pub fn decode(kind: Kind, object: Value) -> Resource {
    Resource::decode(kind, serde_json::from_value(object).unwrap(), "cluster.local").unwrap()
}

/// A resource in the namespace `shop`.
fn resource(kind: Kind, name: &str, spec: Value) -> Resource {
    let metadata = json!({ "namespace": "shop", "name": name, "uid": format!("uid-{name}"), "generation": 1 });
    decode(kind, json!({ "metadata": metadata, "spec": spec }))
}

fn http_check(name: &str) -> Resource {
    resource(Kind::Check, name, json!({ "type": "http", "target": "http://shop.test/" }))
}

pub fn by_key(resources: impl IntoIterator<Item = Resource>) -> Resources {
    resources.into_iter().map(|resource| (resource.key.clone(), resource)).collect()
}
