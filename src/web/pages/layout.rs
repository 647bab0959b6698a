//! The header, the banners and the footer that every page has.

use std::sync::Arc;

use axum::{extract::FromRequestParts, http::request::Parts};

use crate::{
    model::{Actor, Role},
    os::host,
    protocol::hostnames::Hostnames,
    web::{
        App, Freshness, Service,
        auth::{Identity, NOTICE_COOKIE, RequestInfo, return_path},
        caller::Caller,
        response::HttpError,
    },
};

/// The path and the title of each section, and the role that someone must have signed in with to be offered it.
const SECTIONS: [(&str, &str, Option<Role>); 8] = [
    ("", "Checks", None),
    ("incidents", "Incidents", None),
    ("alerts", "Alerts", None),
    ("silences", "Silences", None),
    ("status-pages", "Status pages", None),
    ("audit", "Audit log", Some(Role::Viewer)),
    ("tokens", "Tokens", Some(Role::Admin)),
    ("cluster", "Cluster", None),
];

/// An extractor of the data for `layout.html`.
pub struct Layout {
    pub cluster_name: String,
    /// The node that serves the page.
    pub node: String,
    /// The page's own path and query, relative to the root. Empty for the response to a form.
    pub path: String,
    pub freshness: Freshness,
    pub user: Option<Actor>,
    pub identity: Arc<Identity>,
    /// Whether to offer adding checks and alerts. Someone who has not signed in is offered it too, and then asked to.
    pub offers_editing: bool,
    /// The same for silences.
    pub offers_responding: bool,
    pub notice: Option<String>,
    /// Whether the script refreshes the page.
    pub is_live: bool,
}

/// One link of the navigation.
pub struct Section {
    pub path: &'static str,
    pub title: &'static str,
    pub is_current: bool,
}

impl<S: Service> FromRequestParts<Arc<App<S>>> for Layout {
    type Rejection = HttpError;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App<S>>) -> Result<Self, HttpError> {
        let caller = Caller::from_request_parts(parts, app).await?;
        let request = RequestInfo::from_request_parts(parts, app).await.ok();
        let options = caller.options();
        let mut hostnames = Hostnames::default();
        hostnames.insert(&options.node_id, &host::hostname());
        let user = caller.identity.actor.clone();
        Ok(Self {
            cluster_name: options.cluster_name.clone(),
            node: hostnames.label(&options.node_id),
            path: return_path(&parts.method, &parts.uri),
            freshness: caller.freshness(),
            identity: caller.identity.clone(),
            offers_editing: user.is_none() || caller.has_anywhere(Role::Editor),
            offers_responding: user.is_none() || caller.has_anywhere(Role::Responder),
            user,
            notice: request.and_then(|request| NOTICE_COOKIE.get(&request)).filter(|notice| !notice.is_empty()),
            is_live: parts.method.is_safe(),
        })
    }
}

impl Layout {
    /// Whether to offer an import. Someone who has not signed in is offered it too, and then asked to.
    pub fn offers_import(&self) -> bool {
        self.user.is_none() || self.identity.permissions.scope(Role::Admin).is_all()
    }

    pub fn sections(&self) -> Vec<Section> {
        let current = self.path.split('?').next().filter(|_| self.is_live && !self.path.starts_with("?check="));
        let has_role = |role| self.user.is_some() && self.identity.permissions.has_anywhere(role);
        let shown = SECTIONS.into_iter().filter(|(.., role)| role.is_none_or(has_role));
        shown.map(|(path, title, _)| Section { path, title, is_current: current == Some(path) }).collect()
    }
}
