//! What a request to the public listener says about the page that it is for.

use std::collections::HashMap;

use axum::{
    extract::{FromRequestParts, Path},
    http::{StatusCode, Uri, header, request::Parts, uri::Authority},
};

use crate::{
    model::host_name,
    web::{
        Options,
        listener::Connection,
        listing::{Pager, Query},
        response::HttpError,
    },
};

/// An extractor for the routes of the pages.
pub struct PageRequest {
    pub uri: Uri,
    pub query: Query,
    parameters: HashMap<String, String>,
    /// The `Host` header.
    authority: Option<Authority>,
    is_https: bool,
}

impl<S: Send + Sync> FromRequestParts<S> for PageRequest {
    type Rejection = StatusCode;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, StatusCode> {
        let Path(parameters) = Path::from_request_parts(parts, state).await.map_err(|_| StatusCode::NOT_FOUND)?;
        let header = |name| parts.headers.get(name).and_then(|value| value.to_str().ok());
        let is_tls = parts.extensions.get::<Connection>().is_some_and(|connection| connection.is_tls);
        Ok(Self {
            uri: parts.uri.clone(),
            query: Query::parse(parts.uri.query().unwrap_or_default().as_bytes()),
            parameters,
            authority: header(header::HOST.as_str()).filter(|host| !host.contains('@')).and_then(|it| it.parse().ok()),
            is_https: is_tls || header("x-forwarded-proto") == Some("https"),
        })
    }
}

impl PageRequest {
    /// A parameter of the path, which is empty if the route has none of that name.
    pub fn parameter(&self, name: &str) -> &str {
        self.parameters.get(name).map_or("", String::as_str)
    }

    /// The name in a path under `/pages`.
    pub fn page_name(&self) -> Option<String> {
        let first = self.parameters.get("first")?;
        Some(self.parameters.get("second").map_or_else(|| first.clone(), |second| format!("{first}/{second}")))
    }

    /// As [`Page::host_name`](crate::model::Page::host_name) has it.
    pub fn host(&self) -> Option<String> {
        host_name(self.authority.as_ref()?.host())
    }

    /// Which part of a list of this length it asks for.
    pub fn pager(&self, length: usize) -> Result<Pager, HttpError> {
        Pager::new(&self.query.clone().only("page"), length)
    }

    /// The page's URL as the reader reaches it, with a slash at its end.
    ///
    /// Without a host name it is only a path. An IP address may be the node's own, which a proxy has put there.
    pub fn base_url(&self, options: &Options) -> String {
        let scheme = if self.is_https { "https" } else { "http" };
        let authority = self.authority.as_ref().filter(|_| self.host().is_some());
        let origin = authority.map(|authority| format!("{scheme}://{authority}")).unwrap_or_default();
        let path = self.page_name().map(|name| format!("/pages/{name}")).unwrap_or_default();
        format!("{origin}{}{path}/", options.public.path_prefix)
    }
}
