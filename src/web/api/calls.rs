//! `/api/v1/calls`: the calls of the control socket, for the command line and the terminal UI on another host.
//!
//! It is not for other programs, and so is not in the OpenAPI document.

use std::sync::Arc;

use axum::{
    Json,
    extract::State,
    response::{IntoResponse, Response},
};
use serde::Serialize;

use crate::{
    model::{Alert, Check, Page},
    protocol::control::Request,
    web::{App, Service, caller::Caller, limits::ReadBody, response::HttpError},
};

pub async fn call<S: Service>(
    State(app): State<Arc<App<S>>>,
    caller: Caller<S>,
    ReadBody(body): ReadBody,
) -> Result<Response, HttpError> {
    // The decoder's error could quote a credential.
    let request = serde_json::from_slice(&body)
        .map_err(|_| HttpError::bad_request("this node does not understand the call; is it of an older release?"))?;
    let reads_every_check = matches!(
        request,
        Request::GetStatus(_)
            | Request::ListChecks(_)
            | Request::GetItems(_)
            | Request::ListPages(_)
            | Request::GetReport(_)
    );
    let _permit = if reads_every_check { Some(app.limits.read_permit().await) } else { None };
    match request {
        Request::GetCluster(_) => json(caller.cluster().await),
        Request::GetStatus(_) => json(caller.status().await),
        Request::GetOccasion(_) => json(caller.sender_info()),
        Request::ListEvents(_) => json(caller.events()?),
        Request::ListAnnouncements(_) => json(caller.announcements()?),
        Request::ListAudit(call) => json(caller.audit(&call.filter)?),
        Request::Watch(call) => json(caller.watch(call.after, call.master_term).await?),

        Request::ListChecks(_) => json(caller.checks().await?),
        Request::ListAlerts(_) => json(caller.alerts().await?),
        Request::ListSilences(_) => json(caller.silences().await?),
        Request::ListDeliveries(call) => json(caller.deliveries(call.alert).await?),
        Request::GetCheck(call) => json(caller.item::<Check>(&call.reference)?),
        Request::GetAlert(call) => json(caller.item::<Alert>(&call.reference)?),
        Request::ListChecksWithSameDisplayName(call) => json(caller.checks_with_same_display_name(&call.reference)?),
        Request::ListPages(_) => json(caller.pages()?),
        Request::GetPage(call) => json(caller.item::<Page>(&call.reference)?),
        Request::GetItems(_) => json(caller.items()?),
        Request::ExplainCheck(call) => json(caller.explain(&call.reference).await?),
        Request::GetHistory(call) => json(caller.history(&call.reference, call.period)?),
        Request::GetLatency(call) => json(caller.latency(&call.reference, call.range).await?),
        Request::GetReport(call) => json(caller.report(call.period, &call.selector, call.group_by).await?),
        Request::ListIncidents(call) => json(caller.incidents(call.filter).await?),
        Request::GetIncident(call) => json(caller.incident(&call.reference).await?),

        Request::SurveyAddresses(call) => json(caller.survey_addresses(&call.reference).await?),
        Request::ProbeCheck(call) => json(caller.probe(&call.reference).await?),
        Request::TestCheck(call) => json(caller.test_check(&call.reference, call.transition).await?),
        Request::TestAlert(call) => json(caller.test_alert(&call.reference).await?),
        Request::ActOnIncidents(call) => json(caller.act_on_incidents(&call.target, call.action).await?),
        Request::Mutate(call) if call.manager.is_none() => json(caller.mutate(call.mutation).await?),
        Request::ApplyItems(call) => json(caller.apply(*call).await?),

        Request::CreateApiToken(call) => json(caller.create_token(call.token).await?),
        Request::ListApiTokens(_) => json(caller.tokens()?),
        Request::RevokeApiToken(call) => json(caller.revoke_token(&call.reference).await?),

        // The rest changes the members, hands out secrets, or is for the operator.
        _ => Err(HttpError::forbidden("this can only be done on a node; unset QUPTIME_SERVER there")),
    }
}

fn json(response: impl Serialize) -> Result<Response, HttpError> {
    Ok(Json(response).into_response())
}
