//! What the headers and the connection of a request say about its sender.

use std::{net::IpAddr, sync::Arc};

use axum::{
    extract::FromRequestParts,
    http::{HeaderMap, HeaderName, StatusCode, header, request::Parts, uri::Authority},
};
use base64::{Engine, engine::general_purpose::STANDARD};
use url::{Position, Url};

use crate::{
    model::{User, sha256_digest},
    web::{App, Options, Service, listener::Connection, response::HttpError},
};

const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const PROXY_SECRET: HeaderName = HeaderName::from_static("x-qu-proxy-secret");
const FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");

/// The headers of a request, and where it comes from.
pub struct RequestInfo {
    pub(super) headers: HeaderMap,
    /// The client's address, as trusted proxies report it.
    pub client: IpAddr,
    is_from_proxy: bool,
    /// Whether the browser uses HTTPS, to this node or to a proxy.
    pub(super) is_https: bool,
}

impl<S: Service> FromRequestParts<Arc<App<S>>> for RequestInfo {
    type Rejection = StatusCode;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App<S>>) -> Result<Self, StatusCode> {
        let connection = parts.extensions.get::<Connection>().ok_or(StatusCode::INTERNAL_SERVER_ERROR)?;
        Ok(Self::new(parts.headers.clone(), connection.peer, connection.is_tls, app.service.options()))
    }
}

impl RequestInfo {
    fn new(headers: HeaderMap, peer: IpAddr, is_tls: bool, options: &Options) -> Self {
        let is_proxy = |address| options.proxy.addresses.containing(address).is_some();
        let mut info = Self { headers, client: peer, is_from_proxy: is_proxy(peer), is_https: is_tls };
        // Each proxy adds the address that it saw. What stands before the first one that is no proxy's may be forged.
        for entry in info.list(&FORWARDED_FOR).iter().rev() {
            match entry.parse() {
                Ok(address) if is_proxy(info.client) => info.client = address,
                _ => break,
            }
        }
        let is_external_https =
            options.external_url.as_ref().is_some_and(|url| url.scheme() == "https" && info.is_for(url));
        info.is_https |= is_external_https || info.header(&FORWARDED_PROTO) == Some("https");
        info
    }

    /// The bearer token, or the password of basic authentication.
    pub(super) fn presented_token(&self) -> Option<String> {
        let (scheme, value) = self.header(&header::AUTHORIZATION)?.split_once(' ')?;
        match scheme.to_ascii_lowercase().as_str() {
            "bearer" => Some(value.trim().into()),
            "basic" => Some(String::from_utf8(STANDARD.decode(value.trim()).ok()?).ok()?.split_once(':')?.1.into()),
            _ => None,
        }
    }

    /// The user that a trusted proxy names.
    pub(super) fn proxy_user(&self, options: &Options) -> Result<Option<User>, HttpError> {
        let Some(user_header) = options.proxy.user_header.as_ref().filter(|_| self.is_from_proxy) else {
            return Ok(None);
        };
        let Some(name) = self.header(user_header).map(str::trim).filter(|name| !name.is_empty()) else {
            return Ok(None);
        };
        let secret =
            self.header(&PROXY_SECRET).map(String::from).or_else(|| self.presented_token()).unwrap_or_default();
        // Comparing digests takes the same time however much of the secret is right.
        if sha256_digest(secret.as_bytes()) != sha256_digest(options.proxy.secret.expose().as_bytes()) {
            return Err(HttpError::forbidden("a proxy's user is accepted only with QUPTIME_PROXY_SECRET"));
        }
        if self.headers.get_all(user_header).iter().count() > 1 {
            return Err(HttpError::forbidden(format!("{user_header} is given twice; the proxy must replace it")));
        }
        // A browser on the proxy's host could be made to send the header, by a page that points its own name here.
        if !self.is_for_localhost_or_ip() && !options.external_url.as_ref().is_some_and(|url| self.is_for(url)) {
            return Err(HttpError::forbidden("a proxy's user is accepted only for the host of QUPTIME_EXTERNAL_URL"));
        }
        let groups = options.proxy.groups_header.as_ref().map(|name| self.list(name)).unwrap_or_default();
        Ok(Some(User { name: name.to_owned(), groups }))
    }

    /// Whether the `Host` header is absent, or names `localhost` or an IP address. Under DNS rebinding it never does.
    pub(super) fn is_for_localhost_or_ip(&self) -> bool {
        let is_local = |host: String| host == "localhost" || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
        !self.headers.contains_key(header::HOST) || self.host().is_some_and(is_local)
    }

    /// Whether a browser sends it for a page of another origin. Other programs send neither header.
    pub(super) fn is_cross_site(&self, options: &Options) -> bool {
        // Browsers send this only to HTTPS and to localhost.
        if let Some(site) = self.headers.get(FETCH_SITE) {
            return site != "same-origin" && site != "none";
        }
        if !self.headers.contains_key(header::ORIGIN) {
            return false;
        }
        let Some(origin) = self.header(&header::ORIGIN).and_then(|origin| Url::parse(origin).ok()) else { return true };
        let authority = &origin[Position::BeforeHost..Position::AfterPort];
        !self.header(&header::HOST).is_some_and(|host| host.eq_ignore_ascii_case(authority))
            && options.external_url.as_ref().is_none_or(|external| external.origin() != origin.origin())
    }

    pub(super) fn wants_page(&self) -> bool {
        self.header(&header::ACCEPT).is_some_and(|accepted| accepted.contains("text/html"))
    }

    fn is_for(&self, url: &Url) -> bool {
        self.host().is_some_and(|host| url.host_str() == Some(&host))
    }

    /// The host of the `Host` header, without its port.
    fn host(&self) -> Option<String> {
        Some(Authority::try_from(self.header(&header::HOST)?).ok()?.host().to_ascii_lowercase())
    }

    fn header(&self, name: &HeaderName) -> Option<&str> {
        str::from_utf8(self.headers.get(name)?.as_bytes()).ok()
    }

    /// The entries of a header that is a list with commas.
    fn list(&self, name: &HeaderName) -> Vec<String> {
        let values = self.headers.get_all(name).iter().filter_map(|value| str::from_utf8(value.as_bytes()).ok());
        let entries = values.flat_map(|value| value.split(',')).map(str::trim);
        entries.filter(|entry| !entry.is_empty()).map(String::from).collect()
    }
}
