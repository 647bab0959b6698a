//! The cookies that one run of a probe collects.
//!
//! `cookie_store` applies the rules for domains, paths and expiry. It takes only text, and a cookie may hold any bytes,
//! so names and values are stored percent-encoded.

use std::cmp::Reverse;

use cookie_store::{Cookie, CookieStore, RawCookie};
use http::{HeaderMap, header};
use jiff::{Timestamp, fmt::rfc2822::DateTimeParser};
use percent_encoding::{AsciiSet, percent_decode_str, percent_encode};
use url::Url;

const MAX_COOKIES: usize = 150;
/// The limit on a cookie's name and value together.
const MAX_COOKIE_SIZE: usize = 4096;
const MIN_SESSION_LENGTH: usize = 8;
/// Bytes that are not ASCII are encoded whatever the set is.
const PAIR_ESCAPES: &AsciiSet = &AsciiSet::EMPTY.add(b'%');

/// A store of cookies. It is allocated by the first cookie, since most probes never get one.
#[derive(Default)]
pub struct CookieJar(Option<Box<CookieStore>>);

impl CookieJar {
    /// Stores, replaces or deletes the cookies that a response from `url` sets.
    pub fn store(&mut self, headers: &HeaderMap, url: &Url) {
        for cookie in headers.get_all(header::SET_COOKIE).iter().filter_map(|line| parse(line.as_bytes(), url)) {
            let store = self.0.get_or_insert_default();
            let is_known = store.contains_any(&String::from(&cookie.domain), &cookie.path, cookie.name());
            // Deleted cookies count too, because the store keeps them.
            if is_known || store.iter_any().count() < MAX_COOKIES {
                // It fails for the deletion of a cookie that is not there.
                let _ = store.insert(cookie, url);
            }
        }
    }

    /// The value of each cookie that is long enough to identify a session.
    pub fn values(&self) -> impl Iterator<Item = String> {
        let cookies = self.0.iter().flat_map(|store| store.iter_any());
        cookies.map(|cookie| decode(cookie.value())).filter(|value| value.len() >= MIN_SESSION_LENGTH)
    }

    /// The value of the cookie that a request to `url` would have under `name`.
    pub fn value(&self, url: &Url, name: &str) -> Option<String> {
        self.matching(url).into_iter().find(|cookie| decode(cookie.name()) == name).map(|cookie| decode(cookie.value()))
    }

    /// The value of the Cookie header for a request to `url`. It is empty if no cookie applies.
    pub fn header_for(&self, url: &Url) -> Vec<u8> {
        let pairs: Vec<String> =
            self.matching(url).iter().map(|cookie| format!("{}={}", cookie.name(), cookie.value())).collect();
        percent_decode_str(&pairs.join("; ")).collect()
    }

    /// The cookies for `url`. Longer paths come first, because of two with one name a server takes the first.
    fn matching(&self, url: &Url) -> Vec<&Cookie<'static>> {
        let mut cookies = self.0.as_ref().map_or_else(Vec::new, |store| store.matches(url));
        cookies.sort_by_key(|cookie| {
            let domain_length = cookie.domain.as_cow().map_or(0, |domain| domain.len());
            (Reverse(cookie.path.len()), Reverse(domain_length), cookie.name())
        });
        cookies
    }
}

fn decode(stored: &str) -> String {
    percent_decode_str(stored).decode_utf8_lossy().into_owned()
}

/// Parses a Set-Cookie header of a response from `url`.
fn parse(line: &[u8], url: &Url) -> Option<Cookie<'static>> {
    let (pair, attributes) = line.split_at(memchr::memchr(b';', line).unwrap_or(line.len()));
    if pair.len() > MAX_COOKIE_SIZE + "=".len() {
        return None;
    }
    let attributes = percent_encode(attributes, &AsciiSet::EMPTY).to_string();
    let mut cookie = RawCookie::parse(format!("{}{attributes}", percent_encode(pair, PAIR_ESCAPES))).ok()?;
    if cookie.max_age().is_none() && cookie.expires().is_none() && has_expired(&attributes) {
        cookie.make_removal();
    }
    // A backend that is probed by its address still names the site's domain. Its cookie goes back to it alone.
    if cookie.domain().is_some_and(|domain| !may_cover(url, domain)) {
        cookie.unset_domain();
    }
    Cookie::try_from_raw_cookie(&cookie, url).ok()
}

/// Whether Expires is a past date in the form of a mail header, such as `1 Jan 1970 00:00:00 UTC`, which curl accepts.
fn has_expired(attributes: &str) -> bool {
    let mut pairs = attributes.split(';').filter_map(|attribute| attribute.split_once('='));
    let Some((_, date)) = pairs.find(|(name, _)| name.trim().eq_ignore_ascii_case("expires")) else { return false };
    let parsed = DateTimeParser::new().relaxed_weekday(true).parse_timestamp(date.replace('-', " "));
    parsed.is_ok_and(|expiry| expiry < Timestamp::now())
}

/// Whether the host of `url` may set a cookie for all of `domain`: it belongs to it, and it is no public suffix.
fn may_cover(url: &Url, domain: &str) -> bool {
    let domain = domain.to_ascii_lowercase();
    let subdomain = url.domain().and_then(|host| host.strip_suffix(&domain));
    subdomain.is_some_and(|rest| rest.is_empty() || rest.ends_with('.')) && psl::domain_str(&domain).is_some()
}

#[cfg(test)]
mod tests {
    use http::HeaderValue;

    use super::*;

    fn store(jar: &mut CookieJar, url: &str, lines: &[&str]) {
        let headers = lines.iter().map(|line| (header::SET_COOKIE, HeaderValue::from_str(line).unwrap())).collect();
        jar.store(&headers, &url.parse().unwrap());
    }

    fn sent(jar: &CookieJar, url: &str) -> String {
        String::from_utf8(jar.header_for(&url.parse().unwrap())).unwrap()
    }

    #[test]
    fn a_cookie_is_sent_only_to_its_domain_and_scheme() {
        let mut jar = CookieJar::default();
        let lines =
            ["own=1", "wide=2; Domain=.Shop.co.uk", "safe=3; Secure", "a=4; Domain=bank.co.uk", "b=5; Domain=co.uk"];
        store(&mut jar, "https://www.shop.co.uk/", &lines);
        assert_eq!(sent(&jar, "https://www.shop.co.uk/in"), "a=4; b=5; own=1; safe=3; wide=2");
        assert_eq!(sent(&jar, "http://www.shop.co.uk/"), "a=4; b=5; own=1; wide=2");
        assert_eq!(sent(&jar, "https://login.shop.co.uk/"), "wide=2");
        assert_eq!(sent(&jar, "https://bank.co.uk/"), "");
    }

    #[test]
    fn a_full_jar_takes_no_new_cookie_but_still_changes_its_own() {
        let mut jar = CookieJar::default();
        for number in 0..=MAX_COOKIES {
            store(&mut jar, "http://a.test/", &[&format!("c{number:03}=old")]);
        }
        store(&mut jar, "http://a.test/", &["c000=new", "c001=; Max-Age=0"]);
        let header = sent(&jar, "http://a.test/");
        assert!(header.starts_with("c000=new; c002=old") && header.ends_with("c149=old"), "{header}");
    }
}
