//! `/incidents`: the list of incidents and, with `?id=`, the timeline of one.

use askama::Template;
use jiff::Timestamp;

use super::{Layout, PageResult, page};
use crate::{
    model::Role,
    protocol::incidents::{IncidentDetails, IncidentFilter, IncidentList, Notified},
    web::{Service, caller::Caller, format, listing::Query},
};

const MAX_LISTED: usize = 200;

#[derive(Template)]
#[template(path = "incidents.html")]
struct IncidentsPage {
    layout: Layout,
    list: IncidentList,
    now: Timestamp,
}

#[derive(Template)]
#[template(path = "incident.html")]
struct IncidentPage {
    layout: Layout,
    incident: IncidentDetails,
    notified: Notified,
    may_respond: bool,
    now: Timestamp,
}

pub async fn show<S: Service>(caller: Caller<S>, layout: Layout, query: Query) -> PageResult {
    let now = Timestamp::now();
    let Some(id) = query.get("id") else {
        let list = caller.incidents(IncidentFilter { limit: MAX_LISTED, ..IncidentFilter::default() }).await?;
        return page(&IncidentsPage { layout, list, now });
    };
    let mut incident = caller.incident(id).await?;
    // As on the check's page, the detail is the current one, which shows a fix before the state does.
    if incident.summary.ended.is_none()
        && let Ok(listed) = caller.listed_check(&incident.summary.check)
        && let Some(overview) = caller.overviews(&[&listed]).await?.pop()
        && overview.status.count.is_of_failure_rates()
    {
        incident.summary.detail = overview.status.count.detail;
    }
    let may_respond = caller.may(Role::Responder, &incident.summary.check);
    page(&IncidentPage { layout, notified: Notified::of(&incident.timeline), incident, may_respond, now })
}
