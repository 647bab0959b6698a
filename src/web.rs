//! The read-only HTTP view: health, readiness and status.

use std::{convert::Infallible, sync::Arc, time::Duration};

use axum::{Json, Router, extract::State, http::StatusCode, response::IntoResponse, routing::get};
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{net::TcpListener, sync::Semaphore, time::timeout};

use crate::{net::accept, protocol::status::Status};

const MOST_CONNECTIONS: usize = 128;
const HEAD_TIMEOUT: Duration = Duration::from_secs(3);
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(30);

pub trait Site: Send + Sync + 'static {
    /// Why the node is not ready.
    fn readiness(&self) -> Result<(), String>;
    fn status(&self) -> impl Future<Output = Status> + Send;
}

pub async fn serve<S: Site>(listener: TcpListener, site: Arc<S>) -> Infallible {
    let routes = Router::new()
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(readiness::<S>))
        .route("/status", get(status::<S>))
        .fallback((StatusCode::NOT_FOUND, "not found; there are /status, /healthz and /readyz\n"))
        .with_state(site);
    let places = Arc::new(Semaphore::new(MOST_CONNECTIONS));
    loop {
        let place = places.clone().acquire_owned().await;
        let (socket, _) = accept(|| listener.accept()).await;
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).keep_alive(false).max_buf_size(64 << 10);
        let connection = http.serve_connection(TokioIo::new(socket), TowerToHyperService::new(routes.clone()));
        tokio::spawn(async move {
            let _place = place;
            timeout(CONNECTION_TIMEOUT, connection).await
        });
    }
}

async fn readiness<S: Site>(State(site): State<Arc<S>>) -> impl IntoResponse {
    match site.readiness() {
        Ok(()) => (StatusCode::OK, "ready\n".into()),
        Err(why) => (StatusCode::SERVICE_UNAVAILABLE, why + "\n"),
    }
}

async fn status<S: Site>(State(site): State<Arc<S>>) -> Json<Status> {
    Json(site.status().await)
}
