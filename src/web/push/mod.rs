//! The routes that the job of a push check calls. Its token is the only authentication.
//!
//! [`native`] has qu's own. The others are those of other monitors, so that a job can move by changing its host name.

mod body;
mod event;
mod gatus;
mod healthchecks;
mod kuma;
mod native;

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    body::Body,
    extract::State,
    http::{StatusCode, Uri},
    response::{IntoResponse, Response},
    routing::{any, post},
};

use self::event::{Event, with_note};
use super::Service;
use crate::{
    engine::state::RefusalKind,
    model::{
        JobAddress, JobReport, Outcome,
        text::{mask_secrets, printable, shorten},
    },
};

const MAX_LOG_LENGTH: usize = 300;
const MAX_RUN_ID_LENGTH: usize = 64;
/// A longer duration is a mistake of the job, and is ignored.
const MAX_DURATION: Duration = Duration::from_hours(366 * 24);

/// The routes. They include the fallback, because Healthchecks' hosted service has its paths at the root. `not_found`
/// is the response to any other path.
pub fn routes<S: Service>(service: Arc<S>, not_found: &'static str) -> Router {
    let fallback = async move |service: State<Arc<S>>, uri: Uri, body: Body| {
        if healthchecks::starts_with_credential(uri.path()) {
            healthchecks::ping(service, uri, body).await
        } else {
            (StatusCode::NOT_FOUND, not_found).into_response()
        }
    };
    Router::new()
        .route("/push/{token}", any(native::push::<S>))
        .route("/push/{token}/", any(native::push::<S>))
        .route("/push/{token}/{action}", any(native::push::<S>))
        .route("/push/{token}/{action}/", any(native::push::<S>))
        .route("/ping/{*path}", any(healthchecks::ping::<S>))
        .route("/api/push/{token}", any(kuma::push::<S>))
        .route("/api/push/{token}/", any(kuma::push::<S>))
        .route("/api/v1/endpoints/{key}/external", post(gatus::push::<S>))
        .route("/api/v1/endpoints/{key}/external/", post(gatus::push::<S>))
        .fallback(fallback)
        .with_state(service)
}

/// A job's request, in the terms that all routes share.
struct JobRequest<'a> {
    address: JobAddress<'a>,
    event: Event,
    run_id: Option<String>,
    /// How long the run took, if the job has timed itself.
    duration: Option<Duration>,
}

/// Why a report was not recorded. It has no details, because they may name nodes and this can be the public listener.
#[derive(Clone, Copy)]
enum NotRecorded {
    UnknownToken,
    AmbiguousSlug,
    Unavailable,
}

impl NotRecorded {
    fn status(self) -> StatusCode {
        match self {
            Self::UnknownToken => StatusCode::NOT_FOUND,
            Self::AmbiguousSlug => StatusCode::CONFLICT,
            Self::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        }
    }

    fn message(self) -> &'static str {
        match self {
            Self::UnknownToken => "no push check has this token\n",
            Self::AmbiguousSlug => "ambiguous slug",
            Self::Unavailable => "the push was not recorded; try again, or try another node\n",
        }
    }
}

impl IntoResponse for NotRecorded {
    fn into_response(self) -> Response {
        (self.status(), self.message()).into_response()
    }
}

/// Records a request, with the start of its body if that is a failure's note or a message to log.
async fn record(service: &impl Service, request: JobRequest<'_>, body: Body) -> Result<(), NotRecorded> {
    let JobRequest { address, event, run_id, duration } = request;
    let mut body = body.into_data_stream();
    let mask = |text| mask_secrets(text, &[address.token.to_owned()]);
    let run = run_id.map(|id| shorten(&id.to_lowercase(), MAX_RUN_ID_LENGTH));
    let duration_ms = duration.filter(|duration| *duration <= MAX_DURATION).map(|duration| duration.as_millis() as u64);
    let report = match event {
        Event::Start => JobReport::Start { run },
        Event::Success => JobReport::End { run, outcome: Outcome::Pass, duration_ms },
        Event::Failure(reason) => {
            let detail = mask(with_note(reason, &body::read_note(&mut body).await));
            JobReport::End { run, outcome: Outcome::fail(detail), duration_ms }
        }
        Event::Log(message) => {
            let text = mask(printable(&format!("{message} {}", body::read_note(&mut body).await)));
            JobReport::Log(shorten(&text, MAX_LOG_LENGTH))
        }
    };
    let (result, ()) = tokio::join!(service.push(address, report), body::discard(body));
    result.map_err(|refusal| match refusal.kind {
        RefusalKind::Invalid => NotRecorded::UnknownToken,
        RefusalKind::Conflict => NotRecorded::AmbiguousSlug,
        _ => NotRecorded::Unavailable,
    })
}

/// Refuses a request, after reading its body so that the job sees the response.
async fn refuse(status: StatusCode, message: &'static str, body: Body) -> Response {
    body::discard(body.into_data_stream()).await;
    (status, message).into_response()
}

/// The first value of a query parameter, unless it is empty.
fn parameter(uri: &Uri, name: &str) -> Option<String> {
    let (_, value) = url::form_urlencoded::parse(uri.query()?.as_bytes()).find(|(key, _)| key == name)?;
    if value.is_empty() { None } else { Some(value.into_owned()) }
}
