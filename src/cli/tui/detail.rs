//! The data of the detail view, and the task that keeps it up to date.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use jiff::Timestamp;
use tokio::{sync::watch, time::sleep};

use crate::{
    client::{Client, ControlError},
    engine::{
        history::{RETENTION_DAYS, Span},
        verdict::NodeResult,
    },
    protocol::{
        control::{ExplainCheck, GetHistory, GetIncident, SurveyAddresses},
        history::CheckHistory,
        incidents::IncidentDetails,
        status::CheckExplanation,
    },
};

const REFRESH_INTERVAL: Duration = Duration::from_secs(1);

/// The item whose detail view is open, by its id.
#[derive(Clone, PartialEq)]
pub enum Focus {
    Check(String),
    Incident(String),
}

/// What the detail view shows.
pub enum Detail {
    Check(Box<CheckDetail>),
    Incident(Box<IncidentDetails>),
    /// Why it could not be fetched.
    Failed(String),
}

/// A check's votes, open incident and history.
pub struct CheckDetail {
    pub explanation: CheckExplanation,
    pub history: CheckHistory,
    pub incident: Option<IncidentDetails>,
    /// A probe of every address, if the check's own probes use only one of several.
    pub address_survey: Option<NodeResult>,
}

/// The detail that was fetched last, and whose it is.
pub type FetchedDetail = Option<(Focus, Arc<Detail>)>;

impl Focus {
    pub fn id(&self) -> &str {
        match self {
            Self::Check(id) | Self::Incident(id) => id,
        }
    }
}

/// Keeps fetching the detail of the item in `focus`, until the sender of `focus` is dropped.
pub async fn watch_focus(
    daemon: Client,
    mut focus: watch::Receiver<Option<Focus>>,
    details: watch::Sender<FetchedDetail>,
) {
    loop {
        let focused = focus.borrow_and_update().clone();
        let follow_focused = async {
            match &focused {
                Some(focused) => follow(&daemon, focused, &details).await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            () = follow_focused => {}
            changed = focus.changed() => if changed.is_err() {
                return;
            },
        }
    }
}

/// Sends the detail of one item again and again. Never returns.
async fn follow(daemon: &Client, focus: &Focus, details: &watch::Sender<FetchedDetail>) {
    // A survey sends requests to the target, so it is made only once for each visit.
    let address_survey = OnceLock::new();
    let survey_once = async {
        if let Focus::Check(id) = focus
            && let Ok(Some(survey)) = daemon.call(SurveyAddresses { reference: id.clone() }).await
        {
            address_survey.get_or_init(|| survey);
        }
    };
    let refresh = async {
        loop {
            let detail = fetch(daemon, focus, address_survey.get().cloned()).await;
            let detail = detail.unwrap_or_else(|error| Detail::Failed(error.to_string()));
            details.send_replace(Some((focus.clone(), Arc::new(detail))));
            sleep(REFRESH_INTERVAL).await;
        }
    };
    tokio::join!(survey_once, refresh);
}

async fn fetch(daemon: &Client, focus: &Focus, address_survey: Option<NodeResult>) -> Result<Detail, ControlError> {
    let reference = focus.id().to_owned();
    if let Focus::Incident(_) = focus {
        return Ok(Detail::Incident(Box::new(daemon.call(GetIncident { reference }).await?)));
    }
    let history =
        GetHistory { reference: reference.clone(), period: Span::last_days(RETENTION_DAYS, Timestamp::now()) };
    let (explanation, history) = tokio::try_join!(daemon.call(ExplainCheck { reference }), daemon.call(history))?;
    let incident = match explanation.check.incident_id {
        Some(id) => Some(daemon.call(GetIncident { reference: id.to_string() }).await?),
        None => None,
    };
    Ok(Detail::Check(Box::new(CheckDetail { explanation, history, incident, address_survey })))
}
