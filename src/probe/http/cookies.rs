//! The cookies that one probe collects along its redirects.
//!
//! Paths and expiry times are ignored, because the cookies last only as long as the probe.

use std::collections::BTreeMap;

use http::{HeaderMap, header};
use url::Url;

const MAX_COOKIES: usize = 50;
const MAX_COOKIE_SIZE: usize = 4096;
const MIN_SESSION_LENGTH: usize = 8;

/// Cookies by domain and name.
#[derive(Default)]
pub struct CookieJar(BTreeMap<(String, String), Cookie>);

struct Cookie {
    value: String,
    covers_subdomains: bool,
    /// It may be sent only over HTTPS.
    is_secure: bool,
}

impl CookieJar {
    /// Stores the cookies that a response from `url` sets.
    pub fn store(&mut self, headers: &HeaderMap, url: &Url) {
        let host = url.host_str().unwrap_or_default();
        let room = MAX_COOKIES.saturating_sub(self.0.len());
        let lines = headers.get_all(header::SET_COOKIE).into_iter().filter_map(|line| line.to_str().ok());
        for line in lines.filter(|line| line.len() <= MAX_COOKIE_SIZE).take(room) {
            self.store_one(line, host);
        }
    }

    fn store_one(&mut self, line: &str, host: &str) {
        let mut parts = line.split(';').map(str::trim);
        let Some((name, value)) = parts.next().and_then(|pair| pair.split_once('=')) else { return };
        let attributes: Vec<String> = parts.map(str::to_ascii_lowercase).collect();
        // A domain that the host does not belong to is ignored, so the cookie goes only to the host.
        let domain = attributes
            .iter()
            .find_map(|attribute| attribute.strip_prefix("domain="))
            .map(|domain| domain.trim_start_matches('.'))
            .filter(|domain| host == *domain || is_subdomain(host, domain));
        let is_secure = attributes.iter().any(|attribute| attribute == "secure");
        let cookie = Cookie { value: value.to_owned(), covers_subdomains: domain.is_some(), is_secure };
        self.0.insert((domain.unwrap_or(host).to_owned(), name.to_owned()), cookie);
    }

    /// The value of each cookie that is long enough to identify a session.
    pub fn values(&self) -> impl Iterator<Item = String> {
        self.0.values().filter(|cookie| cookie.value.len() >= MIN_SESSION_LENGTH).map(|cookie| cookie.value.clone())
    }

    /// The value of the Cookie header for a request to `url`, if any cookie applies.
    pub fn header_for(&self, url: &Url) -> Option<String> {
        let host = url.host_str().unwrap_or_default();
        let mut pairs = Vec::new();
        for ((domain, name), cookie) in &self.0 {
            let matches_host = host == domain || (cookie.covers_subdomains && is_subdomain(host, domain));
            let matches_scheme = !cookie.is_secure || url.scheme() == "https";
            if matches_host && matches_scheme {
                pairs.push(format!("{name}={}", cookie.value));
            }
        }
        if pairs.is_empty() { None } else { Some(pairs.join("; ")) }
    }
}

/// A top-level domain has no subdomains here, so that no cookie can cover all of it.
fn is_subdomain(host: &str, domain: &str) -> bool {
    domain.contains('.') && host.strip_suffix(domain).is_some_and(|rest| rest.ends_with('.'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cookie_is_sent_only_to_its_domain_and_scheme() {
        let mut jar = CookieJar::default();
        let lines = ["own=1; Path=/", "wide=2; Domain=.shop.test", "safe=3; Secure", "foreign=4; Domain=bank.test"];
        let headers = lines.iter().map(|line| (header::SET_COOKIE, line.parse().unwrap())).collect();
        jar.store(&headers, &"https://www.shop.test/".parse().unwrap());
        let sent = |url: &str| jar.header_for(&url.parse().unwrap());
        assert_eq!(sent("https://www.shop.test/in").unwrap(), "wide=2; foreign=4; own=1; safe=3");
        assert_eq!(sent("http://www.shop.test/").unwrap(), "wide=2; foreign=4; own=1");
        assert_eq!(sent("https://login.shop.test/").unwrap(), "wide=2");
        assert_eq!(sent("https://bank.test/"), None);
    }
}
