//! Lists incidents, and acts on them.

use super::Service;
use crate::{
    engine::{incidents::IncidentAction, state::Refusal},
    model::{Actor, ActorKind, Scope},
    protocol::incidents::{IncidentDetails, IncidentFilter, IncidentList, IncidentSummary, IncidentTarget},
};

impl Service {
    pub async fn list_incidents(&self, filter: &IncidentFilter) -> Result<IncidentList, Refusal> {
        self.node().await?.queries.incidents(filter).await
    }

    pub async fn incident(&self, reference: &str, scope: &Scope) -> Result<IncidentDetails, Refusal> {
        self.node().await?.queries.incident(reference, scope).await
    }

    pub async fn act_on_incidents(
        &self,
        target: &IncidentTarget,
        action: IncidentAction,
        by: Actor,
        scope: &Scope,
    ) -> Result<Vec<IncidentSummary>, Refusal> {
        self.node().await?.act_on_incidents(target, action, by, scope).await
    }

    /// The user of this node who has the account `name`.
    pub fn os_user(&self, name: impl Into<Option<String>>) -> Actor {
        Actor::new(ActorKind::OsUser, name.into().as_deref().unwrap_or("a user"), &self.node_id)
    }
}
