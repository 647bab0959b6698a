//! The cookies of the web app.
//!
//! None names a path. A browser then uses the directory of the page, which is right under any sub-path.

use std::time::Duration;

use axum::http::{HeaderName, header};
use cookie::{Cookie, SameSite};
use jiff::Timestamp;

use super::RequestInfo;
use crate::{model::sha256_digest, os::random};

pub const SESSION_COOKIE: CookieName = CookieName("qu_session");
/// Ties the provider's response to the browser that went there.
pub const SIGN_IN_COOKIE: CookieName = CookieName("qu_sign_in");
/// Carries the result of an action to the page that is shown next.
pub const NOTICE_COOKIE: CookieName = CookieName("qu_notice");
/// For this long after its start, a session may not have reached every node.
const NEW_SESSION_SECONDS: u64 = 10;

/// A `Set-Cookie` header.
pub type SetCookie = (HeaderName, String);

/// The name of a cookie, with the ways to read and write it.
#[derive(Clone, Copy)]
pub struct CookieName(&'static str);

impl CookieName {
    pub fn get(self, request: &RequestInfo) -> Option<String> {
        let lines = request.headers.get_all(header::COOKIE).iter().map(|line| String::from_utf8_lossy(line.as_bytes()));
        let mut cookies = lines.flat_map(Cookie::split_parse_encoded).flatten();
        cookies.find(|cookie| cookie.name() == self.0).map(|cookie| cookie.value().to_owned())
    }

    pub fn set(self, request: &RequestInfo, value: &str, lifetime: Duration) -> SetCookie {
        let cookie = Cookie::build((self.0, value))
            .http_only(true)
            // Not `Strict`, so that the cookie is sent when someone follows a link in a notification.
            .same_site(SameSite::Lax)
            .secure(request.is_https)
            .max_age(lifetime.try_into().unwrap_or_default());
        (header::SET_COOKIE, cookie.build().encoded().to_string())
    }

    pub fn clear(self, request: &RequestInfo) -> SetCookie {
        self.set(request, "", Duration::ZERO)
    }
}

/// The value of [`SESSION_COOKIE`]: when it was made, a dot, and a random text.
pub struct SessionCookie(pub String);

impl SessionCookie {
    pub fn new(now: Timestamp) -> Self {
        Self(format!("{}.{}", now.as_second(), random::text::<32>()))
    }

    pub fn of(request: &RequestInfo) -> Option<Self> {
        SESSION_COOKIE.get(request).map(Self)
    }

    /// What the cluster stores.
    pub fn digest(&self) -> String {
        sha256_digest(self.0.as_bytes())
    }

    pub fn is_new(&self, now: Timestamp) -> bool {
        let made: Option<i64> = self.0.split_once('.').and_then(|(second, _)| second.parse().ok());
        made.is_some_and(|made| made.abs_diff(now.as_second()) <= NEW_SESSION_SECONDS)
    }
}
