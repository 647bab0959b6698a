//! What a responder may do, and an admin's management of tokens.

use std::sync::Arc;

use axum::http::StatusCode;

use super::Caller;
use crate::{
    engine::{
        access::{AccessChange, ApiToken, find_token},
        editing::Editable,
        incidents::IncidentAction,
        state::Refusal,
        verdict::{NodeResult, RoundResult},
    },
    model::{Alert, Check, Role, Secret},
    protocol::{
        access::NewApiToken,
        control::Transition,
        incidents::{IncidentSummary, IncidentTarget},
    },
    web::{Service, response::HttpError},
};

impl<S: Service> Caller<S> {
    pub async fn act_on_incidents(
        &self,
        target: &IncidentTarget,
        action: IncidentAction,
    ) -> Result<Vec<IncidentSummary>, HttpError> {
        let by = self.require(Role::Responder)?;
        action.validate().map_err(HttpError::bad_request)?;
        if let IncidentTarget::One(reference) = target {
            let name = match self.find::<Check>(reference) {
                Ok((_, check)) => check.name.clone(),
                Err(_) => self.incident(reference).await?.summary.check,
            };
            self.require_for(Role::Responder, &name)?;
        }
        self.service.act_on_incidents(target, action, by, &self.scope(Role::Responder)).await.map_err(not_possible)
    }

    pub async fn probe(&self, reference: &str) -> Result<RoundResult, HttpError> {
        self.service.probe(&self.find_to_respond::<Check>(reference)?.id).await.map_err(not_possible)
    }

    /// `None` for a viewer too, since it sends probes.
    pub async fn survey_addresses(&self, reference: &str) -> Result<Option<NodeResult>, HttpError> {
        let (_, check) = self.find::<Check>(reference)?;
        if !self.may(Role::Responder, &check.name) {
            return Ok(None);
        }
        Ok(self.service.survey_addresses(&check.id).await?)
    }

    pub async fn test_check(&self, reference: &str, transition: Transition) -> Result<(), HttpError> {
        self.service.test_check(&self.find_to_respond::<Check>(reference)?.id, transition).await.map_err(not_sent)
    }

    pub async fn test_alert(&self, reference: &str) -> Result<(), HttpError> {
        self.service.try_alert(&self.find_to_respond::<Alert>(reference)?).await.map_err(not_sent)
    }

    fn find_to_respond<T: Editable>(&self, reference: &str) -> Result<Arc<T>, HttpError> {
        self.require(Role::Responder)?;
        let (_, item) = self.find::<T>(reference)?;
        self.require_for(Role::Responder, item.name())?;
        Ok(item)
    }
}

/// Tokens. An admin of a namespace manages those of that namespace.
impl<S: Service> Caller<S> {
    pub fn tokens(&self) -> Result<Vec<Arc<ApiToken>>, HttpError> {
        self.require(Role::Admin)?;
        let scope = self.scope(Role::Admin);
        let mut tokens = self.service.read_state(|state| state.access.tokens())?;
        tokens.retain(|token| scope.has_namespace(token.binding.namespace.as_deref()));
        Ok(tokens)
    }

    pub async fn create_token(&self, token: NewApiToken) -> Result<Secret, HttpError> {
        let by = self.require(Role::Admin)?;
        if !self.scope(Role::Admin).has_namespace(token.namespace.as_deref()) {
            return Err(HttpError::forbidden("a token must be for a namespace in which you are an admin"));
        }
        let created = self.service.create_token(token, by).await;
        created.map_err(|refusal| HttpError::refused(StatusCode::BAD_REQUEST, refusal))
    }

    pub async fn revoke_token(&self, reference: &str) -> Result<(), HttpError> {
        let by = self.require(Role::Admin)?;
        let name = find_token(&self.tokens()?, reference).map_err(Refusal::from)?.full_name();
        self.service.mutate(AccessChange::RevokeToken(name).into(), by).await?;
        Ok(())
    }
}

/// For a request that does not fit the state, such as an acknowledgement without an incident.
fn not_possible(refusal: Refusal) -> HttpError {
    HttpError::refused(StatusCode::CONFLICT, refusal)
}

pub(super) fn not_sent(refusal: Refusal) -> HttpError {
    HttpError::new(StatusCode::FAILED_DEPENDENCY, refusal.message)
}
