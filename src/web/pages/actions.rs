//! The handlers of the buttons that act on an incident, probe a check or test an alert.

use super::{PageResult, check_path, done};
use crate::{
    engine::incidents::IncidentAction,
    model::{Health, Role, text::abbreviated_list},
    protocol::incidents::IncidentTarget,
    web::{Service, caller::Caller, limits::ReadBody, listing::Query, response::HttpError},
};

/// Afterwards it shows the page of `check` if the form names one, or else that of the incident.
pub async fn act_on_incident<S: Service>(caller: Caller<S>, ReadBody(body): ReadBody) -> PageResult {
    caller.require(Role::Responder)?;
    let form = Query::parse(&body);
    let note = form.text("note").trim().replace("\r\n", "\n");
    let (action, notice) = match form.text("action") {
        "acknowledge" => (IncidentAction::Acknowledge { duration: form.parsed("duration")?, note }, "Acknowledged."),
        "unacknowledge" => (IncidentAction::Unacknowledge, "The acknowledgement is withdrawn."),
        "note" => (IncidentAction::Note(note), "The note is added."),
        _ => return Err(HttpError::bad_request("`action` must be acknowledge, unacknowledge or note")),
    };
    let incident = caller.act_on_incidents(&IncidentTarget::One(form.text("id").into()), action).await?.pop();
    let timeline = incident.map_or("incidents".into(), |incident| format!("incidents?id={}", incident.id));
    done(&form.get("check").map_or(timeline, check_path), notice)
}

pub async fn probe<S: Service>(caller: Caller<S>, ReadBody(body): ReadBody) -> PageResult {
    let round = caller.probe(Query::parse(&body).text("check")).await?;
    let mut notice = format!("Probed just now: {}.", round.state);
    let failed = Vec::from_iter(round.results.iter().map(|result| &result.vote).filter(|vote| vote.state > Health::Up));
    if let Some(first) = failed.first() {
        let nodes = abbreviated_list(&Vec::from_iter(failed.iter().map(|vote| &vote.node)));
        notice += &format!(" It failed on {} of {} nodes ({nodes}): {}", failed.len(), round.count.total, first.detail);
    }
    done(&check_path(&round.check), notice)
}

pub async fn test_alert<S: Service>(caller: Caller<S>, ReadBody(body): ReadBody) -> PageResult {
    let form = Query::parse(&body);
    caller.test_alert(form.text("alert")).await?;
    done("alerts", format!("A test notification was sent to {}.", form.text("alert")))
}
