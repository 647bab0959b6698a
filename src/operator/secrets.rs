//! Reads the Secrets that checks and alerts name, one by one: the right to list or watch would open all the others too.

use std::collections::BTreeSet;

use futures_util::{StreamExt, stream};
use k8s_openapi::api::core::v1::Secret;
use kube::{Api, Client, ResourceExt};
use tokio::time::timeout;

use super::{API_TIMEOUT, desired::SecretValues, resource::Resource};
use crate::resources::spec::is_resource_name;

/// Without it, whoever may create an alert could send any Secret of the namespace to a server of their own.
const LABEL: &str = "quptime.io/secret";
const MAX_CONCURRENT_READS: usize = 8;

pub fn named_by<'a>(resources: impl Iterator<Item = &'a Resource>) -> BTreeSet<(String, String)> {
    resources.flat_map(|resource| resource.secret_names().map(|name| (resource.name.namespace.clone(), name))).collect()
}

/// A Secret about which the API server says nothing definite is left out, so that its last value stays in use.
pub async fn read(api: Client, names: BTreeSet<(String, String)>) -> SecretValues {
    let read_one = |(namespace, name): (String, String)| {
        let secrets: Api<Secret> = Api::namespaced(api.clone(), &namespace);
        async move {
            let found = if is_resource_name(&name) {
                timeout(API_TIMEOUT / 2, secrets.get_opt(&name)).await.ok()?
            } else {
                Ok(None)
            };
            let value = match found {
                Ok(Some(secret)) if secret.labels().get(LABEL).is_some_and(|value| value == "true") => {
                    Ok(secret.data.into_iter().flatten().map(|(key, value)| (key, value.0)).collect())
                }
                Ok(_) => Err(format!("does not exist, or lacks the label {LABEL}: \"true\"")),
                Err(kube::Error::Api(refusal)) if refusal.code == 403 => {
                    Err("may not be read; give the operator `get` on it".into())
                }
                Err(_) => return None,
            };
            Some(((namespace, name), value))
        }
    };
    stream::iter(names)
        .map(read_one)
        .buffer_unordered(MAX_CONCURRENT_READS)
        .filter_map(std::future::ready)
        .collect()
        .await
}
