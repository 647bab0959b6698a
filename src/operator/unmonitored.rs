//! Says in every status that it is out of date, when no leader is left to update it.
//!
//! A status is only written when something changes, so it would otherwise say `Up` for ever after an uninstall.

use std::{
    cell::Cell,
    convert::Infallible,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use futures_util::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;
use k8s_openapi::api::apps::v1::StatefulSet;
use kube::{
    Api, ResourceExt,
    api::{DynamicObject, ListParams},
};
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::{
    API_TIMEOUT, Options,
    key::{Kind, ResourceKey},
    status,
    writer::merge_status,
};
use crate::{
    model::text::format_timestamp,
    os::{clock, host},
};

const REASON: &str = "NotMonitored";
/// An election takes seconds, and every status that is marked must be written again afterwards.
const LEADERLESS_DELAY: Duration = Duration::from_secs(30);
const POLL_INTERVAL: Duration = Duration::from_secs(2);
/// How long a pod that is stopping waits for the others, so that a leader does not undo what it writes.
const OTHER_PODS_TIMEOUT: Duration = Duration::from_secs(10);
const PAGE_SIZE: u32 = 250;
const MAX_CONCURRENT_WRITES: usize = 4;

/// Marks the statuses once in each period in which the cluster has had no leader for a while.
pub async fn mark_while_leaderless(api: &kube::Client, options: &Options, last_leader: &Cell<Instant>) -> Infallible {
    let mut marked_for = None;
    loop {
        sleep(POLL_INTERVAL).await;
        let since = last_leader.get();
        let leaderless = clock::now() - since;
        if leaderless < LEADERLESS_DELAY || marked_for == Some(since) {
            continue;
        }
        // While most pods are ready, it is probably this one that is cut off.
        match statefulset(api, options).await {
            Ok(Some(pods)) if pods.ready * 2 > pods.wanted => continue,
            Ok(_) => {}
            Err(_) => continue,
        }
        let lost_at = Timestamp::now().checked_sub(leaderless).unwrap_or_default();
        let leader_returns = async {
            while last_leader.get() == since {
                sleep(POLL_INTERVAL).await;
            }
        };
        tokio::select! {
            result = mark_all(api, options, "has had no master", lost_at) => match result {
                Ok(()) => marked_for = Some(since),
                Err(error) => {
                    warn!(error = %format_args!("{error:#}"), "cannot mark the statuses as out of date");
                    sleep(LEADERLESS_DELAY).await;
                }
            },
            () = leader_returns => {}
        }
    }
}

/// For a pod that is told to stop: the first one marks the statuses if all the others are stopping too.
pub async fn mark_if_last_to_stop(api: &kube::Client, options: &Options) -> Result<()> {
    if options.statefulset.as_ref().is_none_or(|name| host::hostname() != format!("{name}-0")) {
        return Ok(());
    }
    let deadline = clock::now() + OTHER_PODS_TIMEOUT;
    while let Some(pods) = statefulset(api, options).await?
        && pods.wanted == 0
        && pods.existing > 1
        && clock::now() < deadline
    {
        sleep(POLL_INTERVAL / 4).await;
    }
    mark_if_stopped(api, options).await
}

/// Marks the statuses, unless the StatefulSet is meant to run. This is `qu operator mark-stopped`.
pub async fn mark_if_stopped(api: &kube::Client, options: &Options) -> Result<()> {
    if statefulset(api, options).await?.is_some_and(|pods| pods.wanted > 0) {
        return Ok(());
    }
    mark_all(api, options, "has been stopped", Timestamp::now()).await
}

/// How many pods the StatefulSet has.
struct PodCounts {
    wanted: i32,
    existing: i32,
    ready: i32,
}

/// `None` if the operator has no StatefulSet, or that has been deleted.
async fn statefulset(api: &kube::Client, options: &Options) -> Result<Option<PodCounts>> {
    let Some(name) = &options.statefulset else { return Ok(None) };
    let found = timeout(API_TIMEOUT, Api::<StatefulSet>::default_namespaced(api.clone()).get_opt(name)).await??;
    Ok(found.map(|found| {
        let is_deleted = found.metadata.deletion_timestamp.is_some();
        let status = found.status.unwrap_or_default();
        PodCounts {
            wanted: if is_deleted { 0 } else { found.spec.and_then(|spec| spec.replicas).unwrap_or(1) },
            existing: status.replicas,
            ready: status.ready_replicas.unwrap_or(0),
        }
    }))
}

/// Marks every resource in the watched namespaces. `what` continues a sentence about qu.
async fn mark_all(api: &kube::Client, options: &Options, what: &str, since: Timestamp) -> Result<()> {
    let message = format!("qu {what} since {}, so nothing is monitored or notified", format_timestamp(since));
    for kind in [Kind::Check, Kind::Alert, Kind::Silence, Kind::Page] {
        let resource_type = kind.api_resource();
        let mut scopes: Vec<Api<DynamicObject>> = options
            .namespaces
            .iter()
            .map(|namespace| Api::namespaced_with(api.clone(), namespace, &resource_type))
            .collect();
        if scopes.is_empty() {
            scopes.push(Api::all_with(api.clone(), &resource_type));
        }
        for scope in scopes {
            mark_scope(api, kind, &scope, &message).await.with_context(|| resource_type.plural.clone())?;
        }
    }
    info!(%message, "marked every status as out of date");
    Ok(())
}

async fn mark_scope(api: &kube::Client, kind: Kind, scope: &Api<DynamicObject>, message: &str) -> Result<()> {
    let patch = status::not_updated(kind, REASON, message, Timestamp::now());
    let mark = async |object: DynamicObject| {
        if object.data["status"]["conditions"][0]["reason"] != REASON {
            merge_status(
                api.clone(),
                &ResourceKey::of(kind, &object),
                &object.uid().unwrap_or_default(),
                patch.clone(),
            )
            .await?;
        }
        anyhow::Ok(())
    };
    let mut params = ListParams::default().limit(PAGE_SIZE);
    loop {
        let page = match timeout(API_TIMEOUT, scope.list(&params)).await? {
            // The CRD, or the namespace, has been removed.
            Err(kube::Error::Api(status)) if status.code == 404 => return Ok(()),
            // The RBAC rules of release 0.4.0 do not cover pages.
            Err(kube::Error::Api(status)) if status.code == 403 && kind == Kind::Page => return Ok(()),
            page => page?,
        };
        stream::iter(page.items).map(Ok).try_for_each_concurrent(MAX_CONCURRENT_WRITES, &mark).await?;
        params.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
        if params.continue_token.is_none() {
            return Ok(());
        }
    }
}
