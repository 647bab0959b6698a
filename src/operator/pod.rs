//! What the operator does for its own StatefulSet: scale-downs, the pod's zone, and the cluster secret.

use std::{convert::Infallible, path::Path, time::Duration};

use anyhow::{Context, Result};
use k8s_openapi::{
    ByteString,
    api::{
        apps::v1::StatefulSet,
        core::v1::{Node, Secret},
    },
};
use kube::{Api, ResourceExt, api::PostParams};
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::{API_TIMEOUT, error::LastError};
use crate::{
    client::Client,
    model::NodeId,
    os::{files, random},
    protocol::control::{GetCluster, RemoveNode, SetZone},
};

const SCALE_POLL_INTERVAL: Duration = Duration::from_secs(2);
const ZONE_REPORT_INTERVAL: Duration = Duration::from_secs(10);
const ZONE_LABEL: &str = "topology.kubernetes.io/zone";
/// The key under which the Secret holds the cluster secret.
const SECRET_KEY: &str = "secret";
const MAX_SECRET_BYTES: u64 = 4096;
const GENERATED_SECRET_BYTES: usize = 32;

/// Removes the members whose pods were scaled away. They would otherwise count towards the quorum for ever.
pub async fn follow_scale(api: &kube::Client, daemon: &Client, statefulset: Option<&str>) -> Infallible {
    let Some(statefulset) = statefulset else { return std::future::pending().await };
    let mut last_error = LastError::default();
    loop {
        sleep(SCALE_POLL_INTERVAL).await;
        match remove_highest_if_scaled_away(api, daemon, statefulset).await {
            Ok(()) => last_error.clear(),
            Err(error) => {
                let error = format!("{error:#}");
                if last_error.is_new(&error) {
                    warn!(%error, "cannot remove the members that were scaled away");
                }
            }
        }
    }
}

/// Removes the unreachable member with the highest ordinal, if the StatefulSet no longer has a pod for it.
async fn remove_highest_if_scaled_away(api: &kube::Client, daemon: &Client, statefulset: &str) -> Result<()> {
    let peers = daemon.call(GetCluster {}).await?.peers;
    // A live member is left alone, since it may be the first sign of a new scale-up.
    let unreachable = peers.into_iter().filter(|peer| !peer.live).map(|peer| peer.node_id);
    let highest = unreachable.filter_map(|node| Some((pod_ordinal(&node, statefulset)?, node))).max();
    let Some((ordinal, node)) = highest else { return Ok(()) };

    let statefulsets = Api::<StatefulSet>::default_namespaced(api.clone());
    let replicas = timeout(API_TIMEOUT, statefulsets.get(statefulset)).await??.spec.and_then(|spec| spec.replicas);
    // Scaling to zero only stops the cluster, and all members are expected back.
    if replicas.is_some_and(|replicas| replicas > 0 && ordinal >= replicas) {
        daemon.call(RemoveNode { node: node.clone(), user: Some("the operator".into()) }).await?;
        info!(%node, "removed a member whose pod was scaled away");
    }
    Ok(())
}

/// The number in a node id of the form `STATEFULSET-NUMBER`.
fn pod_ordinal(node: &NodeId, statefulset: &str) -> Option<i32> {
    node.as_str().strip_prefix(statefulset)?.strip_prefix('-')?.parse().ok()
}

/// Sends the zone of this pod's Kubernetes node to the daemon, which cannot read the node's labels itself.
///
/// The zone is sent again and again, because the daemon forgets it when it restarts.
pub async fn report_zone(api: &kube::Client, daemon: &Client, node_name: Option<&str>) -> Infallible {
    let Some(node_name) = node_name else { return std::future::pending().await };
    let Some(zone) = read_zone(api, node_name).await else { return std::future::pending().await };
    loop {
        let _ = daemon.call(SetZone { zone: zone.clone() }).await;
        sleep(ZONE_REPORT_INTERVAL).await;
    }
}

/// Reads a Kubernetes node's zone label, and retries until the API server returns the node.
async fn read_zone(api: &kube::Client, node_name: &str) -> Option<String> {
    let nodes = Api::<Node>::all(api.clone());
    loop {
        if let Ok(Ok(node)) = timeout(API_TIMEOUT, nodes.get_metadata(node_name)).await {
            return node.labels().get(ZONE_LABEL).cloned();
        }
        sleep(ZONE_REPORT_INTERVAL).await;
    }
}

/// Copies the cluster secret from the Secret `name`, which is mounted at `mounted`, to the file `to`.
///
/// If the Secret is still empty, a cluster secret is generated first. Otherwise this does not need the API server.
pub async fn provide_secret(name: &str, mounted: &Path, to: &Path) -> Result<()> {
    let secret = match files::read(&mounted.join(SECRET_KEY), MAX_SECRET_BYTES)? {
        Some(secret) => secret,
        None => timeout(API_TIMEOUT * 3, get_or_generate_secret(name))
            .await?
            .with_context(|| format!("cannot fill the Secret {name}"))?,
    };
    files::write(to, &secret, files::PRIVATE)?;
    Ok(())
}

async fn get_or_generate_secret(name: &str) -> Result<Vec<u8>> {
    let secrets: Api<Secret> = Api::default_namespaced(kube::Client::try_default().await?);
    loop {
        let mut secret = secrets.get(name).await?;
        let data = secret.data.get_or_insert_default();
        if let Some(ByteString(value)) = data.get(SECRET_KEY) {
            return Ok(value.clone());
        }
        data.insert(SECRET_KEY.into(), ByteString(random::text::<GENERATED_SECRET_BYTES>().into()));
        // All pods try this at once. The update names the version that was read, so all but one get a conflict.
        // Either way, the next round reads the value that won.
        match secrets.replace(name, &PostParams::default(), &secret).await {
            Ok(_) => {}
            Err(kube::Error::Api(status)) if status.code == 409 => {}
            Err(error) => return Err(error.into()),
        }
    }
}
