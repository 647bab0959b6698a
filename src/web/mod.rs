//! The read-only HTTP view: health, readiness, metrics and status.

mod metrics;
mod push;

use std::{convert::Infallible, sync::Arc, time::Duration};

use axum::{
    Json, Router,
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Response},
    routing::get,
};
use futures_util::future::OptionFuture;
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{net::TcpListener, sync::Semaphore, time::timeout};

use crate::{
    model::{Outcome, Secret, sha256_label},
    net::{Lobby, accept},
    protocol::status::{AlertStatus, Status},
    state::Refusal,
};

/// A view costs as much as there are checks, and must not crowd out probes or `/healthz`.
const VIEWS_AT_ONCE: usize = 2;
const HEAD_TIMEOUT: Duration = Duration::from_secs(3);
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(30);

pub trait Site: Send + Sync + 'static {
    /// Why the node is not ready.
    fn readiness(&self) -> Result<(), String>;
    fn status(&self) -> impl Future<Output = Status> + Send;
    fn alerts(&self) -> impl Future<Output = Vec<AlertStatus>> + Send;
    fn beat(&self, token: &str, outcome: Outcome) -> impl Future<Output = Result<(), Refusal>> + Send;
}

struct View<S> {
    site: Arc<S>,
    token: Option<Secret>,
    /// Only this host can call.
    is_local: bool,
    turns: Semaphore,
}

pub async fn serve<S: Site>(
    private: Option<TcpListener>,
    public: Option<TcpListener>,
    site: Arc<S>,
    token: Option<Secret>,
) {
    let private = OptionFuture::from(private.map(|listener| serve_private(listener, site.clone(), token)));
    tokio::join!(private, OptionFuture::from(public.map(|listener| serve_routes(listener, push::routes(site)))));
}

async fn serve_private<S: Site>(listener: TcpListener, site: Arc<S>, token: Option<Secret>) -> Infallible {
    let is_local = listener.local_addr().is_ok_and(|address| address.ip().is_loopback());
    let view = Arc::new(View { site: site.clone(), token, is_local, turns: Semaphore::new(VIEWS_AT_ONCE) });
    let for_metrics = view.clone();
    let routes = push::routes(site.clone())
        .merge(health(move || site.readiness()))
        .route("/metrics", get(async move || for_metrics.metrics().await))
        .route("/status", get(async move |headers: HeaderMap| view.status(&headers).await))
        .fallback((StatusCode::NOT_FOUND, "not found; there are /status, /metrics, /healthz and /readyz\n"));
    serve_routes(listener, routes).await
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
    let lobby = Lobby::default();
    loop {
        let (socket, from) = accept(|| listener.accept()).await;
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).keep_alive(false).max_buf_size(64 << 10);
        let connection = http.serve_connection(TokioIo::new(socket), TowerToHyperService::new(routes.clone()));
        tokio::spawn(lobby.host(from.ip(), timeout(CONNECTION_TIMEOUT, connection)));
    }
}

impl<S: Site> View<S> {
    async fn status(&self, headers: &HeaderMap) -> Response {
        let shown = headers.get(header::AUTHORIZATION).and_then(|value| value.as_bytes().strip_prefix(b"Bearer "));
        // Comparing digests gives nothing away by its timing.
        let is_right =
            |token: &Secret| shown.is_some_and(|shown| sha256_label(shown) == sha256_label(token.expose().as_bytes()));
        if !self.token.as_ref().map_or(self.is_local, is_right) {
            let why = "this needs `Authorization: Bearer` with the node's QUPTIME_HTTP_TOKEN\n";
            return (StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, "Bearer")], why).into_response();
        }
        let _turn = self.turns.acquire().await;
        Json(self.site.status().await).into_response()
    }

    async fn metrics(&self) -> Response {
        let _turn = self.turns.acquire().await;
        let (status, alerts) = tokio::join!(self.site.status(), self.site.alerts());
        ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], metrics::render(&status, &alerts))
            .into_response()
    }
}
