//! The two HTTP listeners.
//!
//! The private listener serves the dashboard ([`pages`]), the [`api`], the [`metrics`] and the health endpoints. The
//! public listener serves the status page ([`public`]). Both accept [`push`] reports, and are otherwise read-only.

mod access;
mod api;
mod charts;
mod format;
mod listing;
mod metrics;
mod pages;
mod public;
mod push;
mod response;

use std::{collections::HashMap, convert::Infallible, sync::Arc, time::Duration};

use axum::{Router, http::StatusCode, middleware, routing::get};
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use jiff::Timestamp;
use tokio::{net::TcpListener, time::timeout};

use self::access::AccessPolicy;
use crate::{
    engine::{
        history::latency::LatencyRange,
        state::{Refusal, State},
    },
    model::{ItemKey, JobAddress, JobReport, NodeId, ProbeDetails, Secret, VoteCount},
    net::{ConnectionLimit, accept_tcp},
    protocol::{
        history::Latency,
        status::{AlertStatus, CheckExplanation, ClusterStatus, NodeMetrics, Status},
    },
};

/// How long a client has to send its request headers.
const HEADER_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a connection may last. Each carries one request.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_BUFFER_BYTES: usize = 64 << 10;
/// The private listener's response to an unknown path.
const NOT_FOUND: &str = "not found; try /, /api/v1/openapi.json, /metrics, /healthz or /readyz\n";

/// What the handlers need from the node.
pub trait Service: Send + Sync + 'static {
    fn options(&self) -> Options<'_>;
    /// Whether the node is ready, and if it is not, why.
    fn readiness(&self) -> Result<(), String>;
    /// Runs `read` under the state's lock. No log entry can be applied meanwhile, so it should only copy.
    fn read_state<T>(&self, read: impl FnOnce(&State) -> T) -> Result<T, Refusal>;
    fn freshness(&self) -> Freshness;
    fn node_metrics(&self) -> NodeMetrics;
    /// The details of this node's latest probe of a check.
    fn probe_details(&self, check: ItemKey) -> Option<ProbeDetails>;
    /// The leader's current vote counts. Empty if no leader answers.
    fn vote_counts(&self) -> impl Future<Output = HashMap<ItemKey, VoteCount>> + Send;
    fn cluster(&self) -> impl Future<Output = ClusterStatus> + Send;
    fn status(&self) -> impl Future<Output = Status<impl serde::Serialize + use<Self>>> + Send;
    fn alerts(&self) -> impl Future<Output = Vec<AlertStatus>> + Send;
    fn explain(&self, check: &str) -> impl Future<Output = Result<CheckExplanation, Refusal>> + Send;
    fn latency(&self, check: &str, range: LatencyRange) -> impl Future<Output = Result<Latency, Refusal>> + Send;
    /// Records what the job of a push check has reported.
    fn push(&self, address: JobAddress<'_>, report: JobReport) -> impl Future<Output = Result<(), Refusal>> + Send;
}

/// The node's settings that affect the HTTP listeners.
#[derive(Clone, Copy)]
pub struct Options<'a> {
    pub node_id: &'a NodeId,
    /// Shown in the dashboard's header.
    pub cluster_name: &'a str,
    /// The title of the public status page.
    pub public_title: &'a str,
    /// The token that the dashboard and the API require, if any.
    pub token: Option<&'a Secret>,
    /// Without a token, whether other hosts may see the dashboard and the API.
    pub is_open: bool,
    /// Whether `/metrics` has series for each check.
    pub check_metrics: bool,
}

/// How up to date the node's copy of the state is.
#[derive(Clone, Copy)]
pub struct Freshness {
    /// The last time at which the state is known to have been current.
    pub as_of: Timestamp,
    /// The check states are only the last known ones, and may be out of date.
    pub is_stale: bool,
    /// When a leader last confirmed the states, if one has since this node started.
    pub current_at: Option<Timestamp>,
}

/// Serves the dashboard, the API, the metrics, the health endpoints and push reports.
pub async fn serve_private<S: Service>(listener: TcpListener, service: Arc<S>) -> Infallible {
    let is_loopback = listener.local_addr().is_ok_and(|address| address.ip().is_loopback());
    let policy = Arc::new(AccessPolicy::new(service.options(), is_loopback));
    // A layer applies to the routes above it: `/metrics` needs no token, but shares the concurrency limit.
    let limited_routes = pages::routes()
        .merge(api::routes())
        .route_layer(middleware::from_fn_with_state(policy, access::authorize))
        .route("/metrics", get(metrics::serve))
        .route_layer(middleware::from_fn_with_state(Arc::default(), access::limit_concurrency))
        .with_state(service.clone());
    let routes = limited_routes
        .merge(response::assets())
        .merge(push::routes(service.clone(), NOT_FOUND))
        .merge(health_routes(move || service.readiness()));
    serve_routes(listener, routes).await
}

/// Serves the public status page, and push reports.
pub async fn serve_public<S: Service>(listener: TcpListener, service: Arc<S>) -> Infallible {
    let routes = public::routes(service.clone()).merge(response::assets()).merge(push::routes(service, "not found\n"));
    serve_routes(listener, routes).await
}

/// Serves only `/healthz` and `/readyz`, for a probe node.
pub async fn serve_health(
    listener: TcpListener,
    readiness: impl Fn() -> Result<(), String> + Clone + Send + Sync + 'static,
) -> Infallible {
    serve_routes(listener, health_routes(readiness)).await
}

fn health_routes(readiness: impl Fn() -> Result<(), String> + Clone + Send + Sync + 'static) -> Router {
    let ready = async move || match readiness() {
        Ok(()) => Ok("ready\n"),
        Err(reason) => Err((StatusCode::SERVICE_UNAVAILABLE, reason + "\n")),
    };
    Router::new().route("/healthz", get("ok\n")).route("/readyz", get(ready))
}

/// Accepts HTTP/1 connections forever, limiting their number and how long each lasts.
async fn serve_routes(listener: TcpListener, routes: Router) -> Infallible {
    let connections = ConnectionLimit::default();
    let routes = routes.layer(middleware::map_response(response::add_security_headers));
    loop {
        let (socket, from) = accept_tcp(&listener).await;
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new())
            .header_read_timeout(HEADER_TIMEOUT)
            .keep_alive(false)
            .max_buf_size(MAX_BUFFER_BYTES);
        let connection = http.serve_connection(TokioIo::new(socket), TowerToHyperService::new(routes.clone()));
        tokio::spawn(connections.admit(from.ip(), timeout(CONNECTION_TIMEOUT, connection)));
    }
}
