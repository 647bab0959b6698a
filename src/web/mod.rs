//! The two HTTP listeners: the operator's view, and the public page. Neither can change anything, but for a job's beat.

mod access;
mod api;
mod charts;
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
    model::{ItemKey, NodeId, Outcome, ProbeDetails, Secret, VoteCount},
    net::{ConnectionLimit, accept_tcp},
    protocol::{
        history::Latency,
        status::{AlertStatus, CheckExplanation, ClusterStatus, NodeMetrics, Status},
    },
};

const HEADER_TIMEOUT: Duration = Duration::from_secs(3);
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(30);

pub trait Site: Send + Sync + 'static {
    fn options(&self) -> Options<'_>;
    /// Why the node is not ready.
    fn readiness(&self) -> Result<(), String>;
    /// The log waits meanwhile, so `read` should only copy.
    fn read_state<T>(&self, read: impl FnOnce(&State) -> T) -> Result<T, Refusal>;
    fn freshness(&self) -> Freshness;
    fn node_metrics(&self) -> NodeMetrics;
    /// Of this node's latest probe.
    fn probe_details(&self, check: ItemKey) -> Option<ProbeDetails>;
    /// The master's, if it answers.
    fn vote_counts(&self) -> impl Future<Output = HashMap<ItemKey, VoteCount>> + Send;
    fn cluster(&self) -> impl Future<Output = ClusterStatus> + Send;
    fn status(&self) -> impl Future<Output = Status<impl serde::Serialize + use<Self>>> + Send;
    fn alerts(&self) -> impl Future<Output = Vec<AlertStatus>> + Send;
    fn explain(&self, check: &str) -> impl Future<Output = Result<CheckExplanation, Refusal>> + Send;
    fn latency(&self, check: &str, range: LatencyRange) -> impl Future<Output = Result<Latency, Refusal>> + Send;
    fn push(&self, token: &str, outcome: Outcome) -> impl Future<Output = Result<(), Refusal>> + Send;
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

#[derive(Clone, Copy)]
pub struct Freshness {
    /// The node's state was true at this time.
    pub as_of: Timestamp,
    pub is_stale: bool,
}

pub async fn serve_private<S: Site>(listener: TcpListener, site: Arc<S>) -> Infallible {
    let is_local = listener.local_addr().is_ok_and(|address| address.ip().is_loopback());
    let gate = Arc::new(AccessPolicy::new(site.options(), is_local));
    let guarded = (pages::routes().merge(api::routes()))
        .route_layer(middleware::from_fn_with_state(gate, access::authorize))
        .route("/metrics", get(metrics::serve))
        .route_layer(middleware::from_fn_with_state(Arc::default(), access::limit_concurrency))
        .with_state(site.clone());
    let routes = (guarded.merge(response::assets()).merge(push::routes(site.clone())))
        .merge(health(move || site.readiness()))
        .fallback((
            StatusCode::NOT_FOUND,
            "not found; there are /, /api/v1/openapi.json, /metrics, /healthz and /readyz\n",
        ));
    serve_routes(listener, routes).await
}

pub async fn serve_public<S: Site>(listener: TcpListener, site: Arc<S>) -> Infallible {
    let routes = public::routes(site.clone()).merge(response::assets()).merge(push::routes(site));
    serve_routes(listener, routes.fallback((StatusCode::NOT_FOUND, "not found\n"))).await
}

pub async fn serve_health(
    listener: TcpListener,
    readiness: impl Fn() -> Result<(), String> + Clone + Send + Sync + 'static,
) -> Infallible {
    serve_routes(listener, health(readiness)).await
}

fn health(readiness: impl Fn() -> Result<(), String> + Clone + Send + Sync + 'static) -> Router {
    let ready =
        async move || readiness().map(|()| "ready\n").map_err(|why| (StatusCode::SERVICE_UNAVAILABLE, why + "\n"));
    Router::new().route("/healthz", get("ok\n")).route("/readyz", get(ready))
}

async fn serve_routes(listener: TcpListener, routes: Router) -> Infallible {
    let (lobby, routes) =
        (ConnectionLimit::default(), routes.layer(middleware::map_response(response::add_security_headers)));
    loop {
        let (socket, from) = accept_tcp(&listener).await;
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT).keep_alive(false).max_buf_size(64 << 10);
        let connection = http.serve_connection(TokioIo::new(socket), TowerToHyperService::new(routes.clone()));
        tokio::spawn(lobby.admit(from.ip(), timeout(CONNECTION_TIMEOUT, connection)));
    }
}
