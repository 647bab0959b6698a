//! Finds out who is calling the private listener, and what they may do.
//!
//! The first of these decides: an API token, a session's cookie, a trusted proxy's header, the shared token, a
//! Kubernetes token. Without any, the caller may read if the listener is open, or is on a loopback address and the
//! cluster has no tenants.

mod cookies;
mod failures;
mod oidc;
mod request;
mod shared_token;
mod sign_in;

use std::{net::IpAddr, sync::Arc, time::Duration};

use axum::{
    extract::{Request, State},
    http::{HeaderValue, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use jiff::Timestamp;
use tokio::time::sleep;

pub use self::{
    cookies::NOTICE_COOKIE,
    request::RequestInfo,
    sign_in::{page as sign_in_page, return_path, routes},
};
use self::{failures::Failures, oidc::Provider, shared_token::TokenSource};
use super::{App, Options, Service, response::HttpError};
use crate::{
    engine::access::{Access, SessionSource, TOKEN_PREFIX},
    model::{Actor, ActorKind, Permissions, Role, RoleBinding, User, sha256_digest},
    net::Dns,
    protocol::access::ReviewSubject,
};

/// How long, and how often, a node looks for a credential that another node may have committed a moment ago.
const CATCH_UP_STEP: Duration = Duration::from_millis(50);
const CATCH_UP_STEPS: usize = 12;

/// Who is calling, and their roles.
#[derive(Debug)]
pub struct Identity {
    /// `None` for someone who may read without saying who they are.
    pub actor: Option<Actor>,
    pub permissions: Permissions,
    /// Whether it comes from a session, which the caller can end.
    pub has_session: bool,
}

/// What authentication keeps between requests.
pub struct Authenticator {
    shared_token: TokenSource,
    metrics_token: TokenSource,
    /// Whether the listener is on a loopback address, and no way for people to sign in is set up. If one is, a proxy on
    /// this host probably passes on requests from anywhere.
    is_local: bool,
    provider: Option<Provider>,
    pub failures: Failures,
}

impl Identity {
    fn anonymous() -> Self {
        Self { actor: None, permissions: RoleBinding::everywhere(Role::Viewer).into(), has_session: false }
    }

    fn of(actor: Actor, permissions: Permissions) -> Result<Self, HttpError> {
        if !permissions.has_anywhere(Role::Viewer) {
            return Err(HttpError::forbidden(format!(
                "{actor} has no role here; an admin gives one with QUPTIME_ROLE_BINDINGS, or on Kubernetes with RBAC"
            )));
        }
        Ok(Self { actor: Some(actor), permissions, has_session: false })
    }
}

impl Authenticator {
    pub fn new(options: &Options, is_loopback: bool, dns: Dns) -> Self {
        Self {
            shared_token: TokenSource::new(&options.shared_token),
            metrics_token: TokenSource::new(&options.metrics_token),
            is_local: is_loopback && options.oidc.is_none() && options.proxy.user_header.is_none(),
            provider: options.oidc.clone().map(|oidc| Provider::new(oidc, dns)),
            failures: Failures::default(),
        }
    }
}

impl<S: Service> App<S> {
    async fn identify(&self, request: &RequestInfo) -> Result<Identity, HttpError> {
        let token = request.presented_token();
        let is_shared = self.authenticator.shared_token.accepts(token.as_deref());

        if let Some(token) = token.as_ref().filter(|token| token.starts_with(TOKEN_PREFIX) && !is_shared) {
            return self.identify_api_token(token, request.client).await;
        }
        if let Some(identity) = self.identify_session(request).await? {
            return Ok(identity);
        }
        if let Some(user) = request.proxy_user(self.service.options())? {
            return Identity::of(self.actor(ActorKind::Proxy, &user.name), self.permissions_of(&user).await?);
        }
        let may_read = !self.has_shared_token() && (self.service.options().is_open || self.trusts_this_host(request));
        let Some(token) = token else {
            return if may_read { Ok(Identity::anonymous()) } else { Err(self.ask_for_credentials()) };
        };
        let identified = async {
            self.authenticator.failures.require_not_blocked(request.client)?;
            if is_shared {
                Ok(Identity::anonymous())
            } else {
                self.identify_kubernetes_token(&token, request.client).await
            }
        };
        // Where anyone may read, a credential that is not known may be one that a proxy in front has passed on.
        identified.await.or_else(|error| if may_read { Ok(Identity::anonymous()) } else { Err(error) })
    }

    /// Whether a request may read because it comes from this host. That is never so with tenants, because the probes of
    /// their checks come from this host too.
    fn trusts_this_host(&self, request: &RequestInfo) -> bool {
        self.authenticator.is_local && request.is_for_localhost_or_ip() && !self.has_tenants()
    }

    fn has_tenants(&self) -> bool {
        self.service.read_state(|state| state.access.has_tenants()).unwrap_or_default()
    }

    /// A valid one works even from a blocked address, since these tokens are too long to guess.
    async fn identify_api_token(&self, secret: &str, client: IpAddr) -> Result<Identity, HttpError> {
        let failures = &self.authenticator.failures;
        let digest = sha256_digest(secret.as_bytes());
        match self
            .look_up(failures.require_not_blocked(client).is_ok(), |access| access.token(&digest).cloned())
            .await?
        {
            Some(token) if token.has_expired(Timestamp::now()) => {
                Err(failures.record(client, secret, "the token has expired"))
            }
            Some(token) => Identity::of(self.actor(ActorKind::Token, &token.full_name()), token.binding.clone().into()),
            None => Err(failures.record(client, secret, "the token is not valid, or has been revoked")),
        }
    }

    async fn identify_kubernetes_token(&self, token: &str, client: IpAddr) -> Result<Identity, HttpError> {
        match self.service.review(ReviewSubject::Token(token.to_owned().into())).await? {
            Some(review) => Identity::of(self.actor(ActorKind::Kubernetes, &review.name), review.permissions),
            None => Err(self.authenticator.failures.record(client, token, "the token is not valid")),
        }
    }

    /// `None` if there is no cookie, or its session has ended.
    async fn identify_session(&self, request: &RequestInfo) -> Result<Option<Identity>, HttpError> {
        let Some(cookie) = cookies::SessionCookie::of(request) else { return Ok(None) };
        let now = Timestamp::now();
        let find = |access: &Access| access.session(&cookie.digest(), now).cloned();
        let Ok(Some(session)) = self.look_up(cookie.is_new(now), find).await else { return Ok(None) };
        let permissions = match &session.source {
            SessionSource::Fixed(permissions) => permissions.clone(),
            SessionSource::User(user) => self.permissions_of(user).await?,
            SessionSource::Token(digest) => {
                match self.service.read_state(|state| state.access.token(digest).cloned())? {
                    Some(token) if !token.has_expired(now) => token.binding.clone().into(),
                    _ => return Ok(None),
                }
            }
        };
        let actor = self.actor(session.actor.kind, &session.actor.name);
        Ok(Some(Identity { has_session: true, ..Identity::of(actor, permissions)? }))
    }

    /// The roles from `QUPTIME_ROLE_BINDINGS`, and those from Kubernetes.
    async fn permissions_of(&self, user: &User) -> Result<Permissions, HttpError> {
        let mut permissions = self.service.options().role_mapping.permissions_of(user);
        match self.service.review(ReviewSubject::User(user.clone())).await {
            Ok(review) => permissions.0.extend(review.into_iter().flat_map(|review| review.permissions.0)),
            Err(refusal) if permissions.0.is_empty() => return Err(refusal.into()),
            Err(_) => {}
        }
        Ok(permissions)
    }

    /// Finds a credential. With `may_wait`, it allows for this node being a moment behind the one that committed it.
    async fn look_up<T>(&self, may_wait: bool, find: impl Fn(&Access) -> Option<T>) -> Result<Option<T>, HttpError> {
        for _ in 0..if may_wait { CATCH_UP_STEPS } else { 0 } {
            if let Ok(Some(found)) = self.service.read_state(|state| find(&state.access)) {
                return Ok(Some(found));
            }
            sleep(CATCH_UP_STEP).await;
        }
        Ok(self.service.read_state(|state| find(&state.access))?)
    }

    pub(super) fn actor(&self, kind: ActorKind, name: &str) -> Actor {
        Actor::new(kind, name, &self.service.options().node_id)
    }

    fn has_shared_token(&self) -> bool {
        self.authenticator.shared_token.current().is_some()
    }

    fn ask_for_credentials(&self) -> HttpError {
        let options = self.service.options();
        HttpError::unauthorized(if self.has_shared_token() {
            "authentication required: sign in, or send a token, or QUPTIME_HTTP_TOKEN as a bearer token or a password"
        } else if options.oidc.is_some() || options.proxy.user_header.is_some() || self.has_tenants() {
            "authentication required: sign in, or send a token"
        } else {
            "available only on localhost without signing in; use `qu login-link` or `qu token create`, or let others \
             read with QUPTIME_HTTP_TOKEN or QUPTIME_HTTP_OPEN=true"
        })
    }
}

/// Middleware that adds the [`Identity`] to a request, or refuses it.
pub async fn authenticate<S: Service>(
    State(app): State<Arc<App<S>>>,
    info: RequestInfo,
    mut request: Request,
    next: Next,
) -> Response {
    let error = match app.identify(&info).await {
        Ok(identity) => {
            request.extensions_mut().insert(Arc::new(identity));
            return next.run(request).await;
        }
        Err(error) => error,
    };
    let is_unauthorized = error.status == StatusCode::UNAUTHORIZED;
    let mut response = if info.wants_page() && !request.uri().path().starts_with("/api/") {
        sign_in::page(&app, &sign_in::return_path(request.method(), request.uri()), Some(error))
    } else {
        error.into_response()
    };
    if is_unauthorized {
        // A browser then asks for the shared token as a password, which would hide the button of a provider.
        let asks_for_password = app.has_shared_token() && app.authenticator.provider.is_none();
        let challenge = if asks_for_password { "Basic realm=\"qu\"" } else { "Bearer" };
        response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static(challenge));
    }
    response
}

/// Like [`authenticate`], for `/metrics`, which also takes the metrics token.
pub async fn authenticate_scraper<S: Service>(
    State(app): State<Arc<App<S>>>,
    info: RequestInfo,
    mut request: Request,
    next: Next,
) -> Response {
    let Authenticator { metrics_token, failures, .. } = &app.authenticator;
    if failures.require_not_blocked(info.client).is_ok() && metrics_token.accepts(info.presented_token().as_deref()) {
        request.extensions_mut().insert(Arc::new(Identity::anonymous()));
        return next.run(request).await;
    }
    authenticate(State(app), info, request, next).await
}

/// Middleware that refuses a change which another site has made a browser ask for.
pub async fn refuse_cross_site<S: Service>(
    State(app): State<Arc<App<S>>>,
    info: RequestInfo,
    request: Request,
    next: Next,
) -> Result<Response, HttpError> {
    if !request.method().is_safe() && info.is_cross_site(app.service.options()) {
        return Err(HttpError::forbidden(
            "this request comes from another site; behind a proxy, pass on the Host header or set QUPTIME_EXTERNAL_URL",
        ));
    }
    Ok(next.run(request).await)
}
