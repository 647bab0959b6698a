//! `/import`: adds the monitors, notifications, maintenance and pages in an uploaded database of Uptime Kuma.

use std::sync::Arc;

use askama::Template;
use axum::{
    Extension,
    body::Body,
    extract::State,
    http::{HeaderMap, StatusCode},
    response::IntoResponse,
};

use super::{
    Layout, PageResult,
    kuma_upload::{KumaUpload, UploadHeaders},
    page,
};
use crate::web::{
    App, Service,
    caller::{Caller, Imported},
    format,
    listener::Connection,
    response::HttpError,
};

#[derive(Template)]
#[template(path = "import.html")]
struct ImportPage {
    layout: Layout,
    /// `None` until the form is sent.
    result: Option<Result<Imported, HttpError>>,
}

pub async fn show<S: Service>(caller: Caller<S>, layout: Layout) -> PageResult {
    caller.require_cluster_admin()?;
    page(&ImportPage { layout: Layout { is_live: false, ..layout }, result: None })
}

pub async fn submit<S: Service>(
    State(app): State<Arc<App<S>>>,
    caller: Caller<S>,
    layout: Layout,
    Extension(connection): Extension<Connection>,
    headers: HeaderMap,
    body: Body,
) -> PageResult {
    caller.require_cluster_admin()?;
    let import = async {
        let headers = UploadHeaders::of(&headers)?;
        let _permit = app.limits.upload_permit()?;
        let file = caller.file_for_upload(headers.length).await?;
        connection.allow_long_work();
        let upload = KumaUpload::receive(headers, body, file).await?;
        caller.import_kuma(upload.database.path()).await
    };
    let result = import.await;
    let status = result.as_ref().map_or_else(|error| error.status, |_| StatusCode::OK);
    Ok((status, page(&ImportPage { layout, result: Some(result) })?).into_response())
}
