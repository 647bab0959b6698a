//! `/acknowledge`: where the link in a notification leads. The link is the only credential.
//!
//! Mail scanners and chat previews open links, so a GET only shows a button.

use std::sync::Arc;

use askama::Template;
use axum::{
    Router,
    body::Body,
    extract::State,
    http::StatusCode,
    response::{Html, IntoResponse, Redirect, Response},
    routing::get,
};
use jiff::Timestamp;

use super::{
    App, Service,
    auth::RequestInfo,
    format,
    limits::read_body,
    listing::Query,
    response::{HttpError, render},
};
use crate::{
    engine::incidents::IncidentAction,
    model::{AckLink, Actor, ActorKind, Scope},
    protocol::incidents::{IncidentSummary, IncidentTarget},
};

const MAX_FORM_BYTES: usize = 1024;

/// The page that the link opens. It shows nothing that the notification did not.
#[derive(Template)]
#[template(path = "acknowledge.html")]
struct AcknowledgePage<'a> {
    cluster_name: &'a str,
    /// The incident, or why the link does not work.
    incident: Result<IncidentSummary, String>,
}

pub fn routes<S: Service>() -> Router<Arc<App<S>>> {
    Router::new().route("/acknowledge", get(show).post(acknowledge))
}

async fn show<S: Service>(State(app): State<Arc<App<S>>>, request: RequestInfo, query: Query) -> Response {
    page(&app, app.open_link(&request, query.text("link")).map(|(incident, _)| incident))
}

async fn acknowledge<S: Service>(
    State(app): State<Arc<App<S>>>,
    request: RequestInfo,
    query: Query,
    body: Body,
) -> Response {
    let acknowledged = async {
        let (incident, by) = app.open_link(&request, query.text("link"))?;
        let duration = Query::parse(&read_body(body, MAX_FORM_BYTES).await?).parsed("duration")?;
        let action = IncidentAction::Acknowledge { duration, note: String::new() };
        action.validate().map_err(HttpError::bad_request)?;
        // It does not replace someone's acknowledgement, whose note would be lost.
        if incident.ended.is_none() && !incident.acknowledged {
            let target = IncidentTarget::One(incident.id.to_string());
            app.service.act_on_incidents(&target, action, by, &Scope::All).await?;
        }
        Ok(())
    };
    match acknowledged.await {
        Ok(()) => Redirect::to(&format!("./acknowledge{}", query.only("link").with("", ""))).into_response(),
        Err(error) => page(&app, Err(error)),
    }
}

fn page<S: Service>(app: &App<S>, incident: Result<IncidentSummary, HttpError>) -> Response {
    let status = incident.as_ref().map_or_else(|error| error.status, |_| StatusCode::OK);
    let cluster_name = &app.service.options().cluster_name;
    let page = AcknowledgePage { cluster_name, incident: incident.map_err(|error| error.message) };
    (status, render(&page).map(Html)).into_response()
}

impl<S: Service> App<S> {
    /// The incident that a link is for, and who its holder is.
    fn open_link(&self, request: &RequestInfo, signed: &str) -> Result<(IncidentSummary, Actor), HttpError> {
        let key = self.service.read_state(|state| state.access.link_key.clone())?;
        let Some(link) = AckLink::verify(signed, &key) else {
            return Err(self.authenticator.failures.record(
                request.client,
                signed,
                "this link is not valid; it may have been cut short",
            ));
        };
        let found = self.service.read_state(|state| {
            let alert = &state.config.alerts.get(link.alert)?.item;
            let incident = IncidentSummary::of(state, state.incidents.get(link.incident)?);
            Some((incident, self.actor(ActorKind::Notification, &alert.name)))
        })?;
        found.filter(|_| Timestamp::now() < link.expires_at).ok_or_else(|| {
            HttpError::new(StatusCode::GONE, "this link has expired; sign in to acknowledge the incident")
        })
    }
}
