//! The two HTTP listeners.
//!
//! The private listener serves the web app ([`pages`]), the [`api`], the [`metrics`] and the health endpoints. [`auth`]
//! finds out who is calling, and a handler reaches the node through a [`Caller`](caller::Caller), which applies that
//! person's roles. The public listener serves the status pages ([`public`]). Both accept [`push`] reports.

mod ack_link;
mod api;
mod auth;
mod caller;
mod charts;
mod format;
mod latency_chart;
mod limits;
mod listener;
mod listing;
mod metrics;
mod options;
mod pages;
mod public;
mod push;
mod reloaded_files;
mod response;
mod service;
mod tls;

use std::{convert::Infallible, sync::Arc};

use axum::{Router, http::StatusCode, middleware, routing::get};

use self::{auth::Authenticator, limits::Limits};
pub use self::{
    listener::Listener,
    options::{ListenerOptions, MetricLabels, OidcOptions, Options, ProxyOptions, SharedToken, TlsFiles},
    service::{Freshness, Service},
};
use crate::net::Dns;

/// The private listener's response to an unknown path.
const NOT_FOUND: &str = "not found; try /, /api/v1/openapi.json, /metrics, /healthz or /readyz\n";

/// The state of the private listener's routes.
struct App<S> {
    service: Arc<S>,
    authenticator: Authenticator,
    limits: Limits,
}

/// Serves the web app, the API, the metrics, the health endpoints and push reports. `dns` finds the identity provider.
pub async fn serve_private<S: Service>(listener: Listener, service: Arc<S>, dns: Dns) -> Infallible {
    let authenticator = Authenticator::new(service.options(), listener.is_loopback(), dns);
    let app = Arc::new(App { service: service.clone(), authenticator, limits: Limits::default() });
    // The last layer runs first, so a request is authenticated before it counts towards the concurrency limit.
    let limit = middleware::from_fn_with_state(app.clone(), limits::admit::<S>);
    let authenticate = middleware::from_fn_with_state(app.clone(), auth::authenticate::<S>);
    let with_identity = pages::routes(app.clone()).merge(api::routes()).route_layer(limit.clone());
    let metrics = Router::new().route("/metrics", get(metrics::serve)).route_layer(limit);
    let authenticate_scraper = middleware::from_fn_with_state(app.clone(), auth::authenticate_scraper::<S>);
    let metrics = if service.options().metrics_open { metrics } else { metrics.route_layer(authenticate_scraper) };
    let routes = with_identity
        .merge(pages::upload_routes(app.clone()))
        .route_layer(authenticate)
        .merge(metrics)
        .merge(auth::routes())
        .merge(ack_link::routes())
        .route_layer(middleware::from_fn_with_state(app.clone(), auth::refuse_cross_site::<S>))
        .with_state(app)
        .merge(response::assets())
        .merge(push::routes(service.clone(), NOT_FOUND))
        .merge(health_routes(move || service.readiness()));
    listener.serve(routes).await
}

/// Serves the status pages, and push reports.
pub async fn serve_public<S: Service>(listener: Listener, service: Arc<S>) -> Infallible {
    let routes = public::routes(service.clone()).merge(response::assets()).merge(push::routes(service, "not found\n"));
    listener.serve(routes).await
}

/// Serves only `/healthz` and `/readyz`, for a probe node.
pub async fn serve_health(
    listener: Listener,
    readiness: impl Fn() -> Result<(), String> + Clone + Send + Sync + 'static,
) -> Infallible {
    listener.serve(health_routes(readiness)).await
}

fn health_routes(readiness: impl Fn() -> Result<(), String> + Clone + Send + Sync + 'static) -> Router {
    let ready = async move || match readiness() {
        Ok(()) => Ok("ready\n"),
        Err(reason) => Err((StatusCode::SERVICE_UNAVAILABLE, reason + "\n")),
    };
    Router::new().route("/healthz", get("ok\n")).route("/readyz", get(ready))
}
