//! The node as one caller may use it. The pages and the API do everything through this.
//!
//! What lies outside the caller's namespaces does not exist for them, and gives 404. What they can see but lack the
//! role for gives 403.

mod actions;
mod edits;
mod import;
mod reads;
mod status_pages;

use std::sync::Arc;

use axum::{extract::FromRequestParts, http::request::Parts};

pub use self::{
    edits::{Precondition, SaveError, Saved},
    import::Imported,
    reads::Overview,
};
use super::{App, Options, Service, auth::Identity, response::HttpError};
use crate::model::{Actor, Role, Scope};

/// An extractor for the routes that [`authenticate`](super::auth::authenticate) guards.
pub struct Caller<S> {
    service: Arc<S>,
    pub identity: Arc<Identity>,
    /// What the caller may see.
    pub visible: Scope,
}

impl<S: Service> FromRequestParts<Arc<App<S>>> for Caller<S> {
    type Rejection = HttpError;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App<S>>) -> Result<Self, HttpError> {
        let identity: &Arc<Identity> = parts.extensions.get().ok_or_else(|| HttpError::unauthorized("sign in"))?;
        let visible = identity.permissions.scope(Role::Viewer);
        Ok(Self { service: app.service.clone(), identity: identity.clone(), visible })
    }
}

impl<S: Service> Caller<S> {
    pub fn options(&self) -> &Options {
        self.service.options()
    }

    /// Where the caller has `role`.
    pub fn scope(&self, role: Role) -> Scope {
        self.identity.permissions.scope(role)
    }

    pub fn has_anywhere(&self, role: Role) -> bool {
        self.identity.permissions.has_anywhere(role)
    }

    /// Whether the caller has `role` for the item of this name.
    pub fn may(&self, role: Role, name: &str) -> bool {
        self.scope(role).contains(name)
    }

    /// Who the caller is, if they have `role` anywhere. Open access and the shared token name nobody.
    pub fn require(&self, role: Role) -> Result<Actor, HttpError> {
        match &self.identity.actor {
            None => {
                Err(HttpError::unauthorized("this needs an identity: sign in, or use a token from `qu token create`"))
            }
            Some(actor) if !self.has_anywhere(role) => {
                Err(HttpError::forbidden(format!("this needs the role {role}, which {actor} does not have")))
            }
            Some(actor) => Ok(actor.clone()),
        }
    }

    /// Like [`Self::require`], for the item of this name.
    fn require_for(&self, role: Role, name: &str) -> Result<Actor, HttpError> {
        let actor = self.require(role)?;
        if !self.may(role, name) {
            return Err(HttpError::forbidden(format!(
                "this needs the role {role} for {name}, which {actor} does not have"
            )));
        }
        Ok(actor)
    }

    /// Fails on a node that lacks the cluster's state, whose lists would wrongly be empty.
    fn require_state(&self) -> Result<(), HttpError> {
        Ok(self.service.read_state(|_| ())?)
    }

    /// Fails unless the caller sees all namespaces, as they must to see what concerns the whole cluster.
    pub fn require_full_view(&self) -> Result<(), HttpError> {
        if self.visible.is_all() { Ok(()) } else { Err(HttpError::forbidden("this needs a role for all namespaces")) }
    }
}
