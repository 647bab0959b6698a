//! `/import`: adds the monitors, notifications, maintenance and pages in an uploaded database of Uptime Kuma.

use std::sync::Arc;

use askama::Template;
use axum::{
    Extension,
    extract::{Multipart, State, multipart::MultipartRejection},
    http::{HeaderMap, StatusCode, header},
    response::IntoResponse,
};

use super::{Layout, PageResult, kuma_upload::KumaUpload, page};
use crate::web::{
    App, Service,
    caller::{Caller, Imported},
    format,
    listener::Connection,
    response::HttpError,
};

const MAX_UPLOAD_BYTES: u64 = 4 << 30;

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
    form: Result<Multipart, MultipartRejection>,
) -> PageResult {
    caller.require_cluster_admin()?;
    let import = async {
        let form = form.map_err(|_| HttpError::bad_request("the body must be a form with files"))?;
        let _permit = app.limits.upload_permit()?;
        let file = caller.file_for_upload(upload_size(&headers)?).await?;
        connection.allow_long_work();
        let upload = KumaUpload::receive(form, file).await?;
        caller.import_kuma(upload.database.path()).await
    };
    let result = import.await;
    let status = result.as_ref().map_or_else(|error| error.status, |_| StatusCode::OK);
    Ok((status, page(&ImportPage { layout, result: Some(result) })?).into_response())
}

/// The length of the body. The server reads no more than that, unless the body is also chunked.
fn upload_size(headers: &HeaderMap) -> Result<u64, HttpError> {
    let length = headers.get(header::CONTENT_LENGTH).filter(|_| !headers.contains_key(header::TRANSFER_ENCODING));
    match length.and_then(|length| length.to_str().ok()?.parse().ok()) {
        Some(length @ ..=MAX_UPLOAD_BYTES) => Ok(length),
        Some(_) => Err(HttpError::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the upload is larger than {} GiB; use `qu import kuma`", MAX_UPLOAD_BYTES >> 30),
        )),
        None => Err(HttpError::new(StatusCode::LENGTH_REQUIRED, "the upload must have a Content-Length")),
    }
}
