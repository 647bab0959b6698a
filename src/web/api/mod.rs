//! The JSON API under `/api/v1`, and `/status`.
//!
//! Each file declares its [`Operation`]s. Both the router and the OpenAPI document are made from those.

mod access;
mod calls;
mod checks;
mod cluster;
mod extract;
mod incidents;
mod items;
mod openapi;
mod operation;
mod status_pages;

use std::{borrow::Cow, sync::Arc};

use axum::{
    Json, Router,
    http::{Method, header},
    routing::{get, post},
};
use bytes::Bytes;
use tokio::sync::OnceCell;

use self::operation::Operation;
use super::{App, Service, caller::Caller, response::HttpError};
use crate::model::namespace_of;

const BASE: &str = "/api/v1";

type JsonResult<T> = Result<Json<T>, HttpError>;

fn operations<S: Service>() -> Vec<Operation<S>> {
    let groups = [
        checks::operations(),
        items::operations(),
        incidents::operations(),
        status_pages::operations(),
        cluster::operations(),
        access::operations(),
    ];
    groups.into_iter().flatten().collect()
}

pub fn routes<S: Service>() -> Router<Arc<App<S>>> {
    let mut router = Router::new()
        .route("/status", get(async |caller: Caller<S>| Json(caller.status().await)))
        .route("/api/v1/openapi.json", get(document::<S>))
        .route("/api/v1/calls", post(calls::call));
    for operation in operations() {
        router = router.route(&format!("{BASE}{}", operation.path), operation.handler);
    }
    router
}

async fn document<S: Service>() -> ([(header::HeaderName, &'static str); 1], Bytes) {
    static DOCUMENT: OnceCell<Bytes> = OnceCell::const_new();
    let document = DOCUMENT.get_or_init(async || openapi::document(&operations::<S>()).to_string().into()).await;
    ([(header::CONTENT_TYPE, "application/json")], document.clone())
}

/// Escapes the slash in the name of an item or a token, as people leave it in a path.
///
/// A last segment that names an action is taken as that, so the check `shop/history` must be written `shop%2Fhistory`.
pub fn escape_item_name<'a>(method: &Method, path: &'a str) -> Cow<'a, str> {
    let parts = path.strip_prefix(BASE).and_then(|rest| rest.strip_prefix('/')?.split_once('/'));
    let Some((list @ ("checks" | "alerts" | "silences" | "pages" | "tokens"), rest)) = parts else {
        return path.into();
    };
    let actions: &[&str] = match (method.as_str(), list) {
        ("GET" | "HEAD", "checks") => &["/history", "/latency"],
        ("DELETE", "checks") => &["/ack"],
        ("POST", _) => &["/ack", "/probe", "/test"],
        _ => &[],
    };
    let action = actions.iter().copied().find(|action| rest.ends_with(action)).unwrap_or_default();
    let name = &rest[..rest.len() - action.len()];
    let is_namespaced = namespace_of(name).is_some() && !name.ends_with('/');
    if is_namespaced { format!("{BASE}/{list}/{}{action}", name.replacen('/', "%2F", 1)).into() } else { path.into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_with_a_namespace_needs_no_escaping() {
        for (method, path, escaped) in [
            (Method::PUT, "checks/shop/test", "checks/shop%2Ftest"),
            (Method::GET, "checks/shop/history", "checks/shop/history"),
            (Method::GET, "checks/shop/web/history", "checks/shop%2Fweb/history"),
            (Method::POST, "alerts/shop/chat/test", "alerts/shop%2Fchat/test"),
            (Method::DELETE, "checks/web/ack", "checks/web/ack"),
            (Method::DELETE, "checks/web/", "checks/web/"),
            (Method::GET, "cluster/events", "cluster/events"),
        ] {
            assert_eq!(escape_item_name(&method, &format!("{BASE}/{path}")), format!("{BASE}/{escaped}"));
        }
    }
}
