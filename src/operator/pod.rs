//! What the operator does for the StatefulSet that it runs in.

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
use tracing::info;

use super::{API_TIMEOUT, ErrorLog};
use crate::{
    client::Client,
    model::NodeId,
    os::files,
    protocol::{
        control::{GetCluster, RemoveNode, SetZone},
        status::PeerStatus,
    },
    server::data_dir::new_cluster_secret,
};

const LOOK_EVERY: Duration = Duration::from_secs(2);
const TELL_ZONE_EVERY: Duration = Duration::from_secs(10);
const SECRET_KEY: &str = "secret";

/// Removes the members whose pods were scaled away, which would otherwise count towards quorum for ever.
pub async fn follow_scale(api: &kube::Client, daemon: &Client, set: Option<&str>) -> Infallible {
    let Some(set) = set else { return std::future::pending().await };
    let mut complaints = ErrorLog::default();
    loop {
        sleep(LOOK_EVERY).await;
        match remove_one(api, daemon, set).await {
            Ok(()) => complaints.clear(),
            Err(why) => complaints.make(format!("cannot remove the members that were scaled away: {why:#}")),
        }
    }
}

async fn remove_one(api: &kube::Client, daemon: &Client, set: &str) -> Result<()> {
    let peers = daemon.call(GetCluster {}).await?.peers;
    // A member that answers may be the first sign of scaling up again, so only the dead are looked at.
    let ordinal = |peer: &PeerStatus| peer.node_id.as_str().strip_prefix(set)?.strip_prefix('-')?.parse::<i32>().ok();
    let dead = peers.iter().filter(|peer| !peer.live).filter_map(|peer| Some((ordinal(peer)?, peer.node_id.clone())));
    let Some((ordinal, node)): Option<(i32, NodeId)> = dead.max() else { return Ok(()) };

    let found = timeout(API_TIMEOUT, Api::<StatefulSet>::default_namespaced(api.clone()).get(set)).await??;
    // Scaling to zero is a stop, and everyone is expected back.
    if found.spec.and_then(|spec| spec.replicas).is_some_and(|replicas| (1..=ordinal).contains(&replicas)) {
        daemon.call(RemoveNode { node: node.clone() }).await?;
        info!("removed {node}, whose pod was scaled away");
    }
    Ok(())
}

/// A pod cannot see its node's labels, so the daemon is told. It forgets when it restarts.
pub async fn report_zone(api: &kube::Client, daemon: &Client, host: Option<&str>) -> Infallible {
    let (nodes, mut zone) = (Api::<Node>::all(api.clone()), None);
    loop {
        if let (None, Some(host)) = (&zone, host)
            && let Ok(Ok(node)) = timeout(API_TIMEOUT, nodes.get_metadata(host)).await
        {
            zone = Some(node.labels().get("topology.kubernetes.io/zone").cloned());
        }
        if let Some(Some(zone)) = zone.clone() {
            let _ = daemon.call(SetZone { zone }).await;
        }
        sleep(TELL_ZONE_EVERY).await;
    }
}

/// Puts the cluster secret into `to`. If the Secret `name`, mounted at `mounted`, is still empty, it is filled first.
pub async fn provide_secret(name: &str, mounted: &Path, to: &Path) -> Result<()> {
    // With the Secret filled, a pod starts without the API server.
    let secret = match files::read(&mounted.join(SECRET_KEY), 4096)? {
        Some(secret) => secret,
        None => {
            timeout(API_TIMEOUT * 3, fill(name)).await?.with_context(|| format!("cannot fill the Secret {name}"))?
        }
    };
    Ok(files::write(to, &secret, files::PRIVATE)?)
}

async fn fill(name: &str) -> Result<Vec<u8>> {
    let secrets: Api<Secret> = Api::default_namespaced(kube::Client::try_default().await?);
    loop {
        let mut secret = secrets.get(name).await?;
        let data = secret.data.get_or_insert_default();
        if let Some(ByteString(filled)) = data.get(SECRET_KEY) {
            return Ok(filled.clone());
        }
        data.insert(SECRET_KEY.into(), ByteString(new_cluster_secret().expose().into()));
        // All pods try at once. The update names the version that was read, so only one succeeds.
        match secrets.replace(name, &PostParams::default(), &secret).await {
            Err(kube::Error::Api(refusal)) if refusal.code == 409 => {}
            replaced => drop(replaced?),
        }
    }
}
