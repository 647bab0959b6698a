//! Commits what a person does about incidents: acknowledgements and notes.

use super::{common_causes, feature_level, writes::Writer};
use crate::{
    engine::{
        incidents::{IncidentAction, IncidentUpdate, MAX_INCIDENTS_PER_UPDATE},
        state::{Mutation, Refusal, RefusalKind},
    },
    model::{Actor, FeatureLevel, Scope},
    protocol::incidents::{IncidentSummary, IncidentTarget},
};

/// Applies `action` to the incidents that `target` selects within `scope`, and returns them as they are afterwards.
pub async fn act(
    writer: &Writer,
    target: &IncidentTarget,
    action: IncidentAction,
    by: Actor,
    scope: &Scope,
) -> Result<Vec<IncidentSummary>, Refusal> {
    action.validate()?;
    // Ongoing outages get their incidents when the level rises, so that must come first.
    feature_level::reach(writer, FeatureLevel::V2)
        .await
        .map_err(|refusal| Refusal { message: format!("incidents need feature level 2: {refusal}"), ..refusal })?;
    let causes = match target {
        IncidentTarget::SameCauseAs(_) => common_causes::of_leader(&writer.context, None)
            .await
            .ok_or_else(|| Refusal::unavailable("no master answers, and only it knows the common causes"))?,
        IncidentTarget::One(_) | IncidentTarget::Matching(_) => Vec::new(),
    };
    let replica = &writer.context.replica;
    let ids = target.resolve(&replica.read(), &action, &causes, scope)?;

    let mut summaries = Vec::new();
    let mut conflict = None;
    for ids in ids.chunks(MAX_INCIDENTS_PER_UPDATE) {
        let update = IncidentUpdate { incidents: ids.to_vec(), action: action.clone(), by: by.clone() };
        match writer.mutate(Mutation::UpdateIncidents(update), None, Some(by.clone())).await {
            Ok(_) => {
                let state = replica.read();
                let records = ids.iter().filter_map(|id| state.incidents.get(*id));
                summaries.extend(records.map(|record| IncidentSummary::of(&state, record)));
            }
            // All of these have ended in the meantime, which must not keep the action from the rest.
            Err(refusal) if refusal.kind == RefusalKind::Conflict => conflict = Some(refusal),
            Err(refusal) => return Err(refusal),
        }
    }
    match conflict {
        Some(refusal) if summaries.is_empty() => Err(refusal),
        _ => Ok(summaries),
    }
}
