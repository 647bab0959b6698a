//! What the operator does for the chart's workers: it gives them a credential, and has the cluster share its checks.

use std::{convert::Infallible, time::Duration};

use anyhow::Result;
use k8s_openapi::{ByteString, api::core::v1::Secret};
use kube::{Api, api::PostParams};
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::{API_TIMEOUT, error::LastError};
use crate::{
    client::Client,
    engine::state::{Diff, Mutation},
    model::{self, Location, ProbeCredential},
    protocol::control::{CreateProbeCredential, GetCluster, ListTokens, Mutate},
};

const REVIEW_INTERVAL: Duration = Duration::from_secs(30);
const RETRY_DELAY: Duration = Duration::from_secs(2);
/// The key under which the Secret holds the credential.
const CREDENTIAL_KEY: &str = "credential";
/// Who the audit log says has made the changes.
const USER: &str = "the operator";

/// The chart's settings for its workers.
pub struct Workers {
    /// The Secret that they read their credential from. The credential has its name too.
    pub secret: String,
    /// The cluster's number of probers.
    pub probers: u8,
}

/// Keeps the cluster ready for the workers, if there are any.
pub async fn support(api: &kube::Client, daemon: &Client, workers: Option<&Workers>) -> Infallible {
    let Some(workers) = workers else { return std::future::pending().await };
    let mut last_error = LastError::default();
    loop {
        let review = async {
            set_probers(daemon, workers.probers).await?;
            provide_credential(api, daemon, &workers.secret).await
        };
        if let Err(error) = review.await {
            let error = format!("{error:#}");
            if last_error.is_new(&error) {
                warn!(%error, "cannot prepare the cluster for its workers");
            }
            sleep(RETRY_DELAY).await;
        } else {
            last_error.clear();
            sleep(REVIEW_INTERVAL).await;
        }
    }
}

async fn set_probers(daemon: &Client, probers: u8) -> Result<()> {
    if daemon.call(GetCluster {}).await?.probers != Some(probers) {
        let diff = Diff { probers: Some(probers), ..Diff::default() };
        change(daemon, Mutation::ReplaceConfig { base_version: u64::MAX, diff }).await?;
        info!(probers, "set the cluster's number of probers");
    }
    Ok(())
}

/// Writes a new credential to the Secret, unless it has one that the cluster accepts.
async fn provide_credential(api: &kube::Client, daemon: &Client, name: &str) -> Result<()> {
    let secrets = Api::<Secret>::default_namespaced(api.clone());
    let mut secret = timeout(API_TIMEOUT, secrets.get(name)).await??;
    let data = secret.data.get_or_insert_default();
    let stored: Option<ProbeCredential> =
        data.get(CREDENTIAL_KEY).and_then(|ByteString(bytes)| str::from_utf8(bytes).ok()?.parse().ok());
    let mut issued = daemon.call(ListTokens {}).await?;
    issued.retain(|token| token.location.is_some());
    if stored.is_some_and(|stored| issued.iter().any(|token| token.id == stored.id)) {
        return Ok(());
    }

    // Revoke the earlier credentials of this name. They are left over from a Secret that was emptied or not written.
    for unused in issued.into_iter().filter(|token| token.name == name) {
        change(daemon, Mutation::RevokeGrant(unused.id)).await?;
    }
    let request = CreateProbeCredential { name: name.into(), location: Location::default(), user: Some(USER.into()) };
    let credential = model::Secret::from(daemon.call(request).await?);
    data.insert(CREDENTIAL_KEY.into(), ByteString(credential.expose().into()));
    timeout(API_TIMEOUT, secrets.replace(name, &PostParams::default(), &secret)).await??;
    info!(secret = name, "gave the workers a new credential");
    Ok(())
}

async fn change(daemon: &Client, mutation: Mutation) -> Result<u64> {
    Ok(daemon.call(Mutate { mutation, manager: None, user: Some(USER.into()) }).await?)
}
