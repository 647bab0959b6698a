//! The web app. It is rendered here, and works without its script.
//!
//! Every page lies directly under the root and takes names as parameters, so that all links are relative and work
//! under any sub-path.

mod actions;
mod announcement;
mod check;
mod checks;
mod edit;
mod form;
mod form_item;
mod group_controls;
mod import;
mod incidents;
mod kuma_upload;
mod layout;
mod lists;
mod tokens;

use std::{sync::Arc, time::Duration};

use askama::Template;
use axum::{
    Extension, Router,
    extract::{Request, State},
    http::StatusCode,
    middleware::{self, Next},
    response::{AppendHeaders, Html, IntoResponse, Redirect, Response},
    routing::{get, post},
};
use url::form_urlencoded;

use self::layout::Layout;
use super::{
    App, Service,
    auth::{self, NOTICE_COOKIE, RequestInfo},
    caller::Caller,
    format,
    listing::Query,
    response::{HttpError, render},
};
use crate::model::{Alert, Check, Page, Silence, text::shorten};

const NOTICE_LIFETIME: Duration = Duration::from_secs(20);
const MAX_NOTICE_LENGTH: usize = 300;

type PageResult = Result<Response, HttpError>;

/// What is shown in place of a page that fails.
#[derive(Template)]
#[template(path = "error.html")]
struct ErrorPage {
    layout: Layout,
    status: StatusCode,
    message: String,
}

/// A sentence about what an action has done, for the next page.
#[derive(Clone)]
struct Notice(String);

pub fn routes<S: Service>(app: Arc<App<S>>) -> Router<Arc<App<S>>> {
    Router::new()
        .route("/", get(home))
        .route("/incidents", get(incidents::show).post(actions::act_on_incident))
        .route("/alerts", get(lists::alerts))
        .route("/silences", get(lists::silences))
        .route("/status-pages", get(lists::status_pages))
        .route("/audit", get(lists::audit))
        .route("/tokens", get(tokens::show).post(tokens::submit))
        .route("/import", get(import::show))
        .route("/cluster", get(lists::cluster))
        .route("/edit-check", get(edit::show::<S, Check>).post(edit::submit::<S, Check>))
        .route("/edit-alert", get(edit::show::<S, Alert>).post(edit::submit::<S, Alert>))
        .route("/edit-silence", get(edit::show::<S, Silence>).post(edit::submit::<S, Silence>))
        .route("/edit-page", get(edit::show::<S, Page>).post(edit::submit::<S, Page>))
        .route("/edit-announcement", get(announcement::show).post(announcement::submit))
        .route("/probe", post(actions::probe))
        .route("/test-alert", post(actions::test_alert))
        .route_layer(middleware::from_fn_with_state(app, finish::<S>))
}

/// The routes that read their bodies themselves, and apply limits of their own.
pub fn upload_routes<S: Service>(app: Arc<App<S>>) -> Router<Arc<App<S>>> {
    Router::new().route("/import", post(import::submit)).route_layer(middleware::from_fn_with_state(app, finish::<S>))
}

/// The list of checks or, as `/?check=NAME`, the page that notifications link to.
async fn home<S: Service>(caller: Caller<S>, layout: Layout, query: Query) -> PageResult {
    match query.get("check") {
        Some(name) => check::show(&caller, layout, name, &query).await,
        None => checks::show(&caller, layout, &query).await,
    }
}

/// Middleware that renders an error as a page, and carries a [`Notice`] to the next page in a cookie.
async fn finish<S: Service>(
    State(app): State<Arc<App<S>>>,
    layout: Layout,
    info: RequestInfo,
    request: Request,
    next: Next,
) -> Response {
    let mut response = next.run(request).await;
    let cookie = match response.extensions_mut().remove() {
        Some(Notice(text)) => Some(NOTICE_COOKIE.set(&info, &shorten(&text, MAX_NOTICE_LENGTH), NOTICE_LIFETIME)),
        None => layout.notice.as_ref().map(|_| NOTICE_COOKIE.clear(&info)),
    };
    let response = match response.extensions_mut().remove::<HttpError>() {
        Some(error) if error.status == StatusCode::UNAUTHORIZED => auth::sign_in_page(&app, &layout.path, Some(error)),
        Some(HttpError { status, message, .. }) => {
            (status, page(&ErrorPage { layout, status, message })).into_response()
        }
        None => response,
    };
    (AppendHeaders(cookie), response).into_response()
}

fn page(template: &impl Template) -> PageResult {
    Ok(Html(render(template)?).into_response())
}

/// Sends the browser to `path` after an action, so that reloading does not repeat it.
fn done(path: &str, notice: impl Into<String>) -> PageResult {
    Ok((Extension(Notice(notice.into())), Redirect::to(&format!("./{path}"))).into_response())
}

fn check_path(name: &str) -> String {
    format!("?check={}", form_urlencoded::byte_serialize(name.as_bytes()).collect::<String>())
}
