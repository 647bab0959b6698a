//! Queries about incidents. They add what the records lack: how their time counts, and what the open ones share.

use std::collections::HashMap;

use super::{Queries, history::HISTORIES_PER_READ};
use crate::{
    cluster::common_causes,
    engine::{history::Span, state::Refusal},
    model::{CommonCause, Scope},
    protocol::{
        history::IncidentTime,
        incidents::{IncidentDetails, IncidentFilter, IncidentList, IncidentSummary, find_incident},
    },
};

impl Queries {
    pub async fn incidents(&self, filter: &IncidentFilter) -> Result<IncidentList, Refusal> {
        let mut list = IncidentList::of(&self.context.replica.read(), filter)?;
        for incidents in list.incidents.chunks_mut(HISTORIES_PER_READ) {
            self.add_times(incidents);
            tokio::task::yield_now().await;
        }
        list.common_causes = self.add_common_causes(&mut list.incidents, &filter.scope).await;
        Ok(list)
    }

    pub async fn incident(&self, reference: &str, scope: &Scope) -> Result<IncidentDetails, Refusal> {
        let mut details = {
            let state = self.context.replica.read();
            IncidentDetails::of(&state, find_incident(&state, reference, scope)?)
        };
        let summary = std::slice::from_mut(&mut details.summary);
        self.add_times(summary);
        self.add_common_causes(summary, scope).await;
        Ok(details)
    }

    fn add_times(&self, incidents: &mut [IncidentSummary]) {
        let now = self.context.cluster_time();
        let until = self.monitored_until();
        let state = self.context.replica.read();
        let checks = &state.config.checks;
        for incident in incidents {
            // A check that was added again has the history of the removed one.
            let own_key = state.incidents.get(incident.id).map(|record| record.check);
            let own_key = own_key.filter(|key| checks.get(*key).is_some());
            let Some(key) = own_key.or_else(|| checks.key_by_name(&incident.check)) else { continue };
            let history = state.history.of_check(key, until);
            let span = Span::between(incident.started, incident.ended.unwrap_or(now));
            if history.has_failure_at(span.from) {
                incident.time = Some(IncidentTime::of(&history, span));
            }
        }
    }

    /// Names the common cause of each open incident that has one, and returns those causes.
    ///
    /// A cause that includes checks outside `scope` is left out, because it would reveal them.
    async fn add_common_causes(&self, incidents: &mut [IncidentSummary], scope: &Scope) -> Vec<CommonCause> {
        let open = incidents.iter_mut().filter(|incident| incident.ended.is_none());
        let mut open: HashMap<String, &mut IncidentSummary> =
            open.map(|incident| (incident.check.clone(), incident)).collect();
        if open.is_empty() {
            return Vec::new();
        }
        let mut named = Vec::new();
        for cause in common_causes::of_leader(&self.context, None).await.unwrap_or_default() {
            if !cause.checks.iter().all(|(_, name)| scope.contains(name)) {
                continue;
            }
            let members: Vec<_> = cause.checks.iter().filter_map(|(_, name)| open.remove(name)).collect();
            if members.is_empty() {
                continue;
            }
            for incident in members {
                incident.common_cause = Some(cause.summary());
            }
            named.push(cause);
        }
        named
    }
}
