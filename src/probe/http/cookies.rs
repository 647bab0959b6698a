//! Cookies for the redirects of one probe. They are kept by host and name; paths and lifetimes do not matter this briefly.

use std::collections::BTreeMap;

use http::{HeaderMap, header};
use url::Url;

const MAX_COOKIES: usize = 50;
const MAX_COOKIE_SIZE: usize = 4096;

/// Values by domain and name.
#[derive(Default)]
pub struct CookieJar(BTreeMap<(String, String), Cookie>);

struct Cookie {
    value: String,
    covers_subdomains: bool,
    is_secure: bool,
}

impl CookieJar {
    pub fn store(&mut self, headers: &HeaderMap, url: &Url) {
        let host = url.host_str().unwrap_or_default();
        let lines = headers.get_all(header::SET_COOKIE).into_iter().filter_map(|line| line.to_str().ok());
        for line in lines.filter(|line| line.len() <= MAX_COOKIE_SIZE).take(MAX_COOKIES.saturating_sub(self.0.len())) {
            let mut parts = line.split(';').map(str::trim);
            let Some((name, value)) = parts.next().and_then(|pair| pair.split_once('=')) else { continue };
            let attributes: Vec<String> = parts.map(str::to_ascii_lowercase).collect();
            let domain = attributes.iter().find_map(|attribute| attribute.strip_prefix("domain="));
            let domain = domain
                .map(|domain| domain.trim_start_matches('.'))
                .filter(|domain| is_subdomain(host, domain) || host == *domain);
            let is_secure = attributes.iter().any(|attribute| attribute == "secure");
            let cookie = Cookie { value: value.to_owned(), covers_subdomains: domain.is_some(), is_secure };
            self.0.insert((domain.unwrap_or(host).to_owned(), name.to_owned()), cookie);
        }
    }

    pub fn header_for(&self, url: &Url) -> Option<String> {
        let host = url.host_str().unwrap_or_default();
        let applicable = self.0.iter().filter(|((domain, _), cookie)| {
            (host == domain || cookie.covers_subdomains && is_subdomain(host, domain))
                && (!cookie.is_secure || url.scheme() == "https")
        });
        let pairs: Vec<String> = applicable.map(|((_, name), cookie)| format!("{name}={}", cookie.value)).collect();
        (!pairs.is_empty()).then(|| pairs.join("; "))
    }
}

fn is_subdomain(host: &str, domain: &str) -> bool {
    domain.contains('.') && host.strip_suffix(domain).is_some_and(|rest| rest.ends_with('.'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cookie_goes_only_where_it_belongs() {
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
