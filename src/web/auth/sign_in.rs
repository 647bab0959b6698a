//! The routes that start and end a browser's session. They need no identity.

use std::{sync::Arc, time::Duration};

use askama::Template;
use axum::{
    Router,
    body::Body,
    extract::State,
    http::{Method, StatusCode, Uri},
    response::{AppendHeaders, Html, IntoResponse, Redirect, Response},
    routing::{get, post},
};
use jiff::Timestamp;
use tracing::warn;

use super::{
    Identity, RequestInfo,
    cookies::{SESSION_COOKIE, SIGN_IN_COOKIE, SessionCookie},
    oidc::{Provider, Verifier},
};
use crate::{
    engine::access::{AccessChange, Expiring, Session, SessionSource, TOKEN_PREFIX},
    model::{
        ActorKind, User, sha256_digest,
        text::{printable, shorten},
    },
    web::{
        App, Service,
        limits::read_body,
        listing::Query,
        response::{HttpError, render},
    },
};

/// How long a person may take at the provider.
const SIGN_IN_TIME: Duration = Duration::from_mins(15);
/// The lifetime of a session from a Kubernetes token, whose permissions are not looked up again.
const KUBERNETES_SESSION_LIFETIME: Duration = Duration::from_hours(1);
const MAX_FORM_BYTES: usize = 32 << 10;
const MAX_RETURN_PATH_LENGTH: usize = 1500;
/// How much of the names of a user's groups a session stores. Those that have a role come first.
const MAX_GROUP_BYTES: usize = 8 << 10;
const MAX_USER_NAME_BYTES: usize = 320;

/// The ways to sign in, and why the last attempt failed.
#[derive(Template)]
#[template(path = "sign_in.html")]
struct SignInPage<'a> {
    cluster_name: &'a str,
    /// The name of the identity provider, if there is one.
    provider: Option<String>,
    next: &'a str,
    message: Option<String>,
    /// Whether the browser may have a session that has no role.
    is_forbidden: bool,
}

pub fn routes<S: Service>() -> Router<Arc<App<S>>> {
    Router::new()
        .route("/sign-in", get(open_page_or_link).post(sign_in_with_token))
        .route("/sign-in-oidc", get(go_to_provider))
        .route("/sign-in-callback", get(return_from_provider))
        .route("/sign-out", post(sign_out))
}

/// The sign-in page, with the status of `error`. `next` is where to go afterwards.
pub fn page<S: Service>(app: &App<S>, next: &str, error: Option<HttpError>) -> Response {
    let status = error.as_ref().map_or(StatusCode::OK, |error| error.status);
    let page = SignInPage {
        cluster_name: &app.service.options().cluster_name,
        provider: app.authenticator.provider.as_ref().map(Provider::name),
        next,
        message: error.map(|error| error.message),
        is_forbidden: status == StatusCode::FORBIDDEN,
    };
    (status, render(&page).map(Html)).into_response()
}

/// The page that a request asks for, relative to the root of the pages. Empty for a form, which is not sent again.
pub fn return_path(method: &Method, uri: &Uri) -> String {
    let path = uri.path_and_query().filter(|_| method.is_safe());
    path.map_or("", |path| path.as_str().trim_start_matches('/')).to_owned()
}

/// `next` if it names a page of this app, so that a link cannot send someone elsewhere after they sign in.
fn safe_return_path(next: &str) -> &str {
    let page = next.split('?').next().unwrap_or_default();
    let is_safe = page.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'-')
        && !page.starts_with("sign-")
        && next.len() <= MAX_RETURN_PATH_LENGTH
        && next.bytes().all(|byte| byte.is_ascii_graphic());
    if is_safe { next } else { "" }
}

async fn open_page_or_link<S: Service>(State(app): State<Arc<App<S>>>, request: RequestInfo, query: Query) -> Response {
    let next = query.text("next");
    let Some(code) = query.get("code") else { return page(&app, next, None) };
    app.use_login_link(&request, code).await.unwrap_or_else(|error| page(&app, next, Some(error)))
}

async fn sign_in_with_token<S: Service>(
    State(app): State<Arc<App<S>>>,
    request: RequestInfo,
    body: Body,
) -> Result<Response, HttpError> {
    let form = Query::parse(&read_body(body, MAX_FORM_BYTES).await?);
    let next = form.text("next");
    let result = app.use_token(&request, form.text("token").trim(), next).await;
    Ok(result.unwrap_or_else(|error| page(&app, next, Some(error))))
}

async fn go_to_provider<S: Service>(State(app): State<Arc<App<S>>>, request: RequestInfo, query: Query) -> Response {
    let next = safe_return_path(query.text("next"));
    let verifier = Verifier::random();
    let url = async {
        let (provider, redirect_uri) = app.provider()?;
        provider.authorization_url(&redirect_uri, &verifier).await.map_err(provider_error)
    };
    match url.await {
        Ok(url) => {
            let cookie = SIGN_IN_COOKIE.set(&request, &format!("{} {next}", verifier.0), SIGN_IN_TIME);
            ([cookie], Redirect::to(url.as_str())).into_response()
        }
        Err(error) => page(&app, next, Some(error)),
    }
}

async fn return_from_provider<S: Service>(
    State(app): State<Arc<App<S>>>,
    request: RequestInfo,
    query: Query,
) -> Response {
    let cookie = SIGN_IN_COOKIE.get(&request).unwrap_or_default();
    let (verifier, next) = cookie.split_once(' ').unwrap_or_default();
    let result = app.use_code(&request, &query, &Verifier(verifier.to_owned()), next).await;
    let response = result.unwrap_or_else(|error| page(&app, next, Some(error)));
    (AppendHeaders([SIGN_IN_COOKIE.clear(&request)]), response).into_response()
}

/// The cookie is kept if the session cannot be ended, since it would still be valid.
async fn sign_out<S: Service>(State(app): State<Arc<App<S>>>, request: RequestInfo) -> Response {
    match app.end_session(&request).await {
        Ok(()) => ([SESSION_COOKIE.clear(&request)], Redirect::to("./sign-in")).into_response(),
        Err(error) => {
            let message = format!("you are still signed in: {}", error.message);
            page(&app, "", Some(HttpError { message, ..error }))
        }
    }
}

impl<S: Service> App<S> {
    async fn use_login_link(&self, request: &RequestInfo, code: &str) -> Result<Response, HttpError> {
        let digest = sha256_digest(code.as_bytes());
        let may_wait = self.authenticator.failures.require_not_blocked(request.client).is_ok();
        let Some(session) =
            self.look_up(may_wait, |access| access.login_link(&digest, Timestamp::now()).cloned()).await?
        else {
            let message = "this link has expired, or has been used; `qu login-link` prints another";
            return Err(self.authenticator.failures.record(request.client, code, message));
        };
        let lifetime = self.service.options().session_lifetime;
        self.start_session(request, Session::clone(&session), lifetime, Some(digest), "").await
    }

    async fn use_token(&self, request: &RequestInfo, token: &str, next: &str) -> Result<Response, HttpError> {
        let lifetime = self.service.options().session_lifetime;
        let (identity, source, lifetime) = if token.starts_with(TOKEN_PREFIX) {
            let identity = self.identify_api_token(token, request.client).await?;
            (identity, SessionSource::Token(sha256_digest(token.as_bytes())), lifetime)
        } else {
            self.authenticator.failures.require_not_blocked(request.client)?;
            let identity = self.identify_kubernetes_token(token, request.client).await?;
            let source = SessionSource::Fixed(identity.permissions.clone());
            (identity, source, lifetime.min(KUBERNETES_SESSION_LIFETIME))
        };
        let actor = identity.actor.expect("a token names someone");
        self.start_session(request, Session { actor, source }, lifetime, None, next).await
    }

    async fn use_code(
        &self,
        request: &RequestInfo,
        query: &Query,
        verifier: &Verifier,
        next: &str,
    ) -> Result<Response, HttpError> {
        let (provider, redirect_uri) = self.provider()?;
        self.authenticator.failures.require_not_blocked(request.client)?;
        let code = query.text("code");
        if verifier.0.is_empty() || query.text("state") != verifier.state() {
            let message = "this sign-in did not start in this browser at this address, or took too long; try again";
            return Err(self.authenticator.failures.record(request.client, code, message));
        }
        let user = match query.get("error") {
            Some(error) => Err(format!("it answered {}", shorten(&printable(error), 60))),
            None => provider.redeem(code, &redirect_uri, verifier).await,
        };
        let user = user.map_err(|cause| {
            self.authenticator.failures.record(request.client, code, &provider_error(cause).message)
        })?;
        let user = self.bounded(user)?;
        let actor = self.actor(ActorKind::Oidc, &user.name);
        if let Err(error) = Identity::of(actor.clone(), self.permissions_of(&user).await?) {
            warn!(user = %actor, groups = ?user.groups, "a user without a role tried to sign in");
            return Err(error);
        }
        let session = Session { actor, source: SessionSource::User(user) };
        self.start_session(request, session, self.service.options().session_lifetime, None, next).await
    }

    /// `user` with no more than a session stores.
    fn bounded(&self, mut user: User) -> Result<User, HttpError> {
        if user.name.len() > MAX_USER_NAME_BYTES {
            return Err(HttpError::forbidden(format!("a user's name may have {MAX_USER_NAME_BYTES} bytes")));
        }
        user.groups.sort_by_key(|group| !self.service.options().role_mapping.names_group(group));
        let mut bytes = 0;
        user.groups.retain(|group| {
            bytes += group.len() + 1;
            bytes <= MAX_GROUP_BYTES
        });
        Ok(user)
    }

    async fn start_session(
        &self,
        request: &RequestInfo,
        session: Session,
        lifetime: Duration,
        login_link: Option<String>,
        next: &str,
    ) -> Result<Response, HttpError> {
        let now = Timestamp::now();
        let cookie = SessionCookie::new(now);
        let actor = session.actor.clone();
        let session = Expiring { value: session.into(), expires_at: now + lifetime };
        let change = AccessChange::StartSession { digest: cookie.digest(), session, login_link };
        let committed = self.service.mutate(change.into(), actor).await;
        committed.map_err(|refusal| HttpError::refused(StatusCode::UNAUTHORIZED, refusal))?;
        let redirect = Redirect::to(&format!("./{}", safe_return_path(next)));
        Ok(([SESSION_COOKIE.set(request, &cookie.0, lifetime)], redirect).into_response())
    }

    async fn end_session(&self, request: &RequestInfo) -> Result<(), HttpError> {
        let Some(cookie) = SessionCookie::of(request) else { return Ok(()) };
        let now = Timestamp::now();
        let session = self.look_up(cookie.is_new(now), |access| access.session(&cookie.digest(), now).cloned()).await?;
        if let Some(session) = session {
            self.service.mutate(AccessChange::EndSession(cookie.digest()).into(), session.actor.clone()).await?;
        }
        Ok(())
    }

    /// The provider, and the URL that it sends browsers back to.
    fn provider(&self) -> Result<(&Provider, String), HttpError> {
        match (&self.authenticator.provider, &self.service.options().external_url) {
            (Some(provider), Some(base)) => Ok((provider, format!("{base}sign-in-callback"))),
            _ => Err(HttpError::new(StatusCode::NOT_FOUND, "no identity provider is set up; see QUPTIME_OIDC_ISSUER")),
        }
    }
}

fn provider_error(cause: String) -> HttpError {
    HttpError::new(StatusCode::BAD_GATEWAY, format!("the identity provider has not signed you in: {cause}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sign_in_returns_only_to_a_page_of_the_app() {
        for next in ["", "?check=a%2Fb", "incidents?id=7"] {
            assert_eq!(safe_return_path(next), next);
        }
        for next in
            ["/evil.test", "//evil.test", "../other", "https://evil.test", "\\evil", "?a\r\nb", "sign-in?code=1"]
        {
            assert_eq!(safe_return_path(next), "", "{next}");
        }
    }
}
