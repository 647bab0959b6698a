//! `/tokens`: an admin lists, creates and revokes tokens.

use std::sync::Arc;

use askama::Template;
use axum::{http::StatusCode, response::IntoResponse};
use jiff::Timestamp;

use super::{Layout, PageResult, done, page};
use crate::{
    engine::access::ApiToken,
    model::{Role, Secret},
    protocol::access::NewApiToken,
    web::{Service, caller::Caller, format, limits::ReadBody, listing::Query, response::HttpError},
};

#[derive(Template)]
#[template(path = "tokens.html")]
struct TokensPage {
    layout: Layout,
    tokens: Vec<Arc<ApiToken>>,
    now: Timestamp,
    /// What to fill the form with.
    form: Query,
    /// The new token, or why there is none, if the form was sent.
    created: Option<Result<Secret, HttpError>>,
}

pub async fn show<S: Service>(caller: Caller<S>, layout: Layout) -> PageResult {
    page(&TokensPage { layout, tokens: caller.tokens()?, now: Timestamp::now(), form: Query::default(), created: None })
}

/// A new token is in the response itself, because a redirect would have to carry it in a cookie or a URL.
pub async fn submit<S: Service>(caller: Caller<S>, layout: Layout, ReadBody(body): ReadBody) -> PageResult {
    caller.require(Role::Admin)?;
    let form = Query::parse(&body);
    if let Some(name) = form.get("revoke") {
        caller.revoke_token(name).await?;
        return done("tokens", format!("The token {name} is revoked."));
    }
    let created = create(&caller, &form).await;
    let (status, form) = match &created {
        Ok(_) => (StatusCode::CREATED, Query::default()),
        Err(error) => (error.status, form),
    };
    let tokens = TokensPage { layout, tokens: caller.tokens()?, now: Timestamp::now(), form, created: Some(created) };
    Ok((status, page(&tokens)?).into_response())
}

async fn create(caller: &Caller<impl Service>, form: &Query) -> Result<Secret, HttpError> {
    let token = NewApiToken {
        name: form.text("name").trim().to_owned(),
        role: form.parsed("role")?.unwrap_or(Role::Viewer),
        namespace: Some(form.text("namespace").trim().to_owned()).filter(|namespace| !namespace.is_empty()),
        ttl: form.parsed("lifetime")?,
    };
    caller.create_token(token).await
}
