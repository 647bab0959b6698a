//! Access to the web pages and the API.

use std::sync::Arc;

use super::Service;
use crate::{
    engine::{
        access::{AccessChange, AccessReview, ApiToken, find_token},
        audit::{AuditEntry, AuditFilter},
        state::Refusal,
    },
    model::{Actor, Period, Permissions, Role, RoleBinding, Secret},
    protocol::access::{NewApiToken, ReviewSubject},
    server::api_tokens,
};

impl Service {
    pub async fn create_api_token(&self, token: NewApiToken, by: Actor) -> Result<Secret, Refusal> {
        api_tokens::create_token(&*self.node().await?, token, by).await
    }

    pub async fn list_api_tokens(&self) -> Result<Vec<Arc<ApiToken>>, Refusal> {
        self.read_state(|state| state.access.tokens()).await
    }

    pub async fn revoke_api_token(&self, reference: &str, by: Actor) -> Result<(), Refusal> {
        let name = find_token(&self.list_api_tokens().await?, reference)?.full_name();
        self.mutate(AccessChange::RevokeToken(name).into(), None, by).await.map(drop)
    }

    pub async fn create_login_link(&self, binding: RoleBinding, ttl: Period, by: Actor) -> Result<Secret, Refusal> {
        let Some(base) = &self.web_url else {
            return Err(Refusal::invalid(
                "this node serves no web pages; set QUPTIME_HTTP_ADDR or QUPTIME_EXTERNAL_URL",
            ));
        };
        api_tokens::create_login_link(&*self.node().await?, base, binding, ttl, by).await
    }

    /// What Kubernetes allows `subject`. `None` on a node that is in no cluster.
    pub async fn review_access(&self, subject: ReviewSubject) -> Result<Option<AccessReview>, Refusal> {
        let Ok(node) = self.phase.member() else { return Ok(None) };
        self.access_reviews.review(node, subject).await
    }

    pub async fn list_audit(&self, filter: &AuditFilter) -> Result<Vec<Arc<AuditEntry>>, Refusal> {
        let everything = Permissions::from(RoleBinding::everywhere(Role::Admin));
        self.read_state(|state| state.audit.list(filter, &everything)).await
    }
}
