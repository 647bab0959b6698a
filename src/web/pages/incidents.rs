//! `/incidents`: the list of incidents and, with `?id=`, the timeline of one.

use std::collections::BTreeMap;

use askama::Template;
use jiff::Timestamp;

use super::{Layout, PageResult, page};
use crate::{
    engine::incidents::{Event, NotificationStatus},
    model::Role,
    protocol::incidents::{IncidentDetails, IncidentFilter, IncidentList},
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

/// Which alerts have really been told of an incident.
#[derive(Default)]
pub struct Notified {
    /// Each with the time of the first message that it took.
    pub told: BTreeMap<String, Timestamp>,
    /// Each with what keeps it from being told.
    pub untold: BTreeMap<String, String>,
}

impl Notified {
    pub fn of(incident: &IncidentDetails) -> Self {
        let mut notified = Self::default();
        for entry in &incident.timeline {
            let Event::Notification { alert, status, .. } = &entry.event else { continue };
            if matches!(status, NotificationStatus::Sent { .. } | NotificationStatus::AlreadyOpen { .. }) {
                notified.told.entry(alert.clone()).or_insert(entry.at);
                notified.untold.remove(alert);
            } else if !notified.told.contains_key(alert) {
                notified.untold.insert(alert.clone(), status.to_string());
            }
        }
        notified
    }
}

pub async fn show<S: Service>(caller: Caller<S>, layout: Layout, query: Query) -> PageResult {
    let now = Timestamp::now();
    let Some(id) = query.get("id") else {
        let list = caller.incidents(IncidentFilter { limit: MAX_LISTED, ..IncidentFilter::default() }).await?;
        return page(&IncidentsPage { layout, list, now });
    };
    let incident = caller.incident(id).await?;
    let may_respond = caller.may(Role::Responder, &incident.summary.check);
    page(&IncidentPage { layout, notified: Notified::of(&incident), incident, may_respond, now })
}
