//! `/push/TOKEN`, qu's own route for jobs.

use std::sync::Arc;

use axum::{
    body::Body,
    extract::{Path, State},
    http::{StatusCode, Uri},
    response::{IntoResponse, Response},
};
use serde::Deserialize;

use super::{Event, JobRequest, Service, parameter, record, refuse, with_note};
use crate::model::{JobAddress, Period, text::parse_bool};

const USAGE: &str = "not found; use /push/TOKEN, followed by nothing, /start, /log, /fail or /EXIT_STATUS\n";

/// The parts of a push URL's path.
#[derive(Deserialize)]
pub struct PushPath {
    token: String,
    action: Option<String>,
}

pub async fn push<S: Service>(
    State(service): State<Arc<S>>,
    Path(path): Path<PushPath>,
    uri: Uri,
    body: Body,
) -> Response {
    let Some(event) = parse_event(path.action.as_deref(), uri.query().unwrap_or_default()) else {
        return refuse(StatusCode::NOT_FOUND, USAGE, body).await;
    };
    let request = JobRequest {
        address: JobAddress { token: &path.token, slug: None },
        event,
        run_id: parameter(&uri, "rid"),
        duration: parameter(&uri, "duration").and_then(|text| Some(text.parse::<Period>().ok()?.0)),
    };
    record(&*service, request, body).await.map(|()| "ok\n").into_response()
}

/// Reads the path segment after the token, and the query. A result is a success only if nothing in either says
/// otherwise. Returns `None` if the segment is unknown.
fn parse_event(action: Option<&str>, query: &str) -> Option<Event> {
    let mut event = action.map_or(Some(Event::Success), Event::of_action)?;
    let mut message = String::new();
    // Jobs that were written for Uptime Kuma send `status` and `msg`, and those for Gatus `success` and `error`.
    for (name, value) in url::form_urlencoded::parse(query.as_bytes()) {
        let is_success = match name.to_ascii_lowercase().as_str() {
            "status" => ["up", "ok", "success", "0"].iter().any(|word| value.eq_ignore_ascii_case(word)),
            "success" => parse_bool(&value) == Some(true),
            "msg" | "error" => {
                message = value.into_owned();
                continue;
            }
            _ => continue,
        };
        if !is_success && event == Event::Success {
            event = Event::reported_failure(&name, &value, None);
        }
    }
    Some(match event {
        Event::Failure(reason) => Event::Failure(with_note(reason, &message)),
        Event::Log(_) => Event::Log(message),
        Event::Start | Event::Success => event,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn anything_not_recognised_as_success_is_a_failure() {
        for query in ["", "status=up&msg=OK&ping=", "status=OK", "status=0", "success=true", "success=1", "t=123"] {
            for result in [None, Some("0"), Some("000")] {
                assert_eq!(parse_event(result, query), Some(Event::Success), "{result:?} {query}");
            }
        }
        for (result, query, expected) in [
            (None, "status=down&msg=disk+full", "the job reported status=down: disk full"),
            (None, "success=false&error=oops", "the job reported success=false: oops"),
            (None, "Status=1", "the job reported Status=1"),
            (None, "success=0", "the job reported success=0"),
            (None, "status", "the job reported status="),
            (None, "success=%ff", "the job reported success=\u{fffd}"),
            (None, "status=up&status=dwon&status=up", "the job reported status=dwon"),
            (Some("0"), "status=down", "the job reported status=down"),
            (Some("fail"), "status=up", "the job failed"),
            (Some("256"), "", "the job exited with 256"),
            (Some("-1073741819"), "", "the job exited with -1073741819"),
            (Some("18446744073709551616"), "", "the job exited with 18446744073709551616"),
        ] {
            assert_eq!(parse_event(result, query), Some(Event::Failure(expected.into())));
        }
        for result in ["stop", "-", "0x0", "0.0"] {
            assert_eq!(parse_event(Some(result), ""), None);
        }
    }

    #[test]
    fn a_start_or_a_message_is_no_result_whatever_the_query_says() {
        assert_eq!(parse_event(Some("start"), "status=down"), Some(Event::Start));
        assert_eq!(parse_event(Some("log"), "status=down&msg=half+done"), Some(Event::Log("half done".into())));
    }
}
