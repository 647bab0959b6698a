//! Who the caller is, and the management of tokens.

use axum::{
    Json,
    http::{Method, StatusCode},
};
use schemars::JsonSchema;
use serde::Serialize;

use super::{Operation, extract::Name};
use crate::{
    engine::access::ApiToken,
    model::{Actor, Role, RoleBinding},
    protocol::access::NewApiToken,
    web::{Service, caller::Caller, limits::ReadBody, response::HttpError},
};

/// The caller.
#[derive(Serialize, JsonSchema)]
struct Me {
    /// `null` for open access and for the shared token.
    identity: Option<Actor>,
    roles: Vec<RoleBinding>,
}

/// A new token. It is not shown again.
#[derive(Serialize, JsonSchema)]
struct CreatedToken {
    token: String,
}

pub fn operations<S: Service>() -> Vec<Operation<S>> {
    vec![
        Operation::new(Method::GET, "/me", me).named("getMe", "Get who the caller is, and their roles").returns::<Me>(),
        Operation::new(Method::GET, "/tokens", async |caller: Caller<S>| caller.tokens().map(Json))
            .named("listTokens", "List the tokens, without their secrets")
            .returns::<Vec<ApiToken>>(),
        Operation::new(Method::POST, "/tokens", create)
            .named("createToken", "Create a token")
            .body::<NewApiToken>()
            .returns_with::<CreatedToken>(StatusCode::CREATED),
        Operation::new(Method::DELETE, "/tokens/{token}", revoke)
            .named("revokeToken", "Revoke a token, and end the sessions that it started")
            .returns_nothing(),
    ]
}

async fn me<S: Service>(caller: Caller<S>) -> Json<Me> {
    Json(Me { identity: caller.identity.actor.clone(), roles: caller.identity.permissions.0.clone() })
}

async fn create<S: Service>(caller: Caller<S>, body: ReadBody) -> Result<(StatusCode, Json<CreatedToken>), HttpError> {
    caller.require(Role::Admin)?;
    let token = caller.create_token(body.json()?).await?.expose().to_owned();
    Ok((StatusCode::CREATED, Json(CreatedToken { token })))
}

async fn revoke<S: Service>(caller: Caller<S>, Name(name): Name) -> Result<StatusCode, HttpError> {
    caller.revoke_token(&name).await.map(|()| StatusCode::NO_CONTENT)
}
