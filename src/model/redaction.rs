//! Masks the credentials in a URL, so that it can be shown.
//!
//! No list of secret parameter names can be complete, so a query value is masked unless it is known to be harmless.
//! The path is what makes a target recognisable, so only its segments that look generated are masked.

use std::{cmp::Reverse, collections::HashMap};

use percent_encoding::percent_decode_str;
use url::Url;

use super::{
    check::parse_websocket_url,
    parse_url,
    text::{MASK, split_before},
};

/// A parameter with one of these in its name is masked even if its value looks harmless.
const SENSITIVE_WORDS: [&str; 8] = ["token", "key", "secret", "pass", "pwd", "sig", "auth", "credential"];
/// Parameters that select what a page shows, and grant no access.
#[rustfmt::skip]
const HARMLESS_NAMES: [&str; 50] = [
    "action", "api-version", "auto", "category", "check", "component", "count", "debug", "deep", "detail", "env",
    "exclude", "fields", "format", "full", "health", "healthcheck", "json", "lang", "level", "limit", "locale", "mode",
    "module", "name", "offset", "order", "output", "page", "per_page", "ping", "pretty", "q", "ready", "region",
    "search", "service", "size", "sort", "ssl-mode", "sslmode", "status", "tab", "timeout", "type", "v", "verbose",
    "version", "view", "wsdl",
];
const MAX_HARMLESS_LENGTH: usize = 40;
/// No credential is this short.
const MAX_TRIVIAL_LENGTH: usize = 3;
const PATH_SEPARATORS: [char; 5] = ['/', '\\', ';', '&', '#'];

/// Masks a target's user and password, its query values that may be secret, and its path segments that look generated.
pub fn redact(target: &str) -> String {
    Masker::default().mask_url(target)
}

/// The parts of a URL that [`redact`] masks, in each form in which a server might echo them. The longest come first.
pub fn url_secrets(url: &Url) -> Vec<String> {
    let mut masker = Masker::default();
    masker.mask_url(url.as_str());
    // Replacing an ordinary word, such as `status`, would garble a message.
    let is_short_word = |text: &str| text.len() < 8 && text.bytes().all(|byte| byte.is_ascii_lowercase());

    let mut secrets = Vec::new();
    for text in masker.masked.into_iter().filter(|text| !is_short_word(text)) {
        secrets.extend([text.to_owned(), decode(text), decode(&text.replace('+', " "))]);
    }
    secrets.extend(url.query_pairs().filter(|(name, _)| is_sensitive(name)).map(|(_, value)| value.into_owned()));
    secrets.push(decode(url.password().unwrap_or(url.username())));
    // One secret may contain another, so the longer one must be replaced first.
    secrets.sort_by_key(|secret| Reverse(secret.len()));
    secrets
}

/// The weaker redaction that the replicated state holds: only the login and parameters with sensitive names are masked.
///
/// Every release must compute the same state, so this must never change. Pass its result through [`redact`] to show it.
pub fn redact_for_state(target: &str) -> String {
    mask_for_state(target, parse_url(target).is_ok())
}

/// Like [`redact_for_state`], for the target of a WebSocket check.
pub fn redact_websocket_for_state(target: &str) -> String {
    mask_for_state(target, parse_websocket_url(target).is_ok())
}

fn mask_for_state(target: &str, is_valid_url: bool) -> String {
    let (prefix, rest) = mask_login(target, is_valid_url);
    let Some((path, query)) = rest.split_once('?') else {
        return prefix + rest;
    };
    let parameters = query.split('&').map(|parameter| match parameter.split_once('=') {
        Some((name, _)) if is_sensitive(name) => format!("{name}={MASK}"),
        _ => parameter.to_owned(),
    });
    format!("{prefix}{path}?{}", parameters.collect::<Vec<_>>().join("&"))
}

/// Keeps the names of checks unique when they come from redacted URLs, which may differ only in what is masked.
#[derive(Default)]
pub struct UrlNames {
    /// For each name, the number of each URL that has asked for it.
    numbers: HashMap<String, HashMap<String, usize>>,
}

impl UrlNames {
    /// Returns `name`, with a number appended if another URL asked for it first.
    pub fn unique(&mut self, name: String, url: &str) -> String {
        let numbers = self.numbers.entry(name.clone()).or_default();
        let next = numbers.len() + 1;
        match *numbers.entry(url.into()).or_insert(next) {
            1 => name,
            number => format!("{name} ({number})"),
        }
    }
}

/// Splits a target after its login. Returns the scheme with a mask in place of any login, and the rest.
fn mask_login(target: &str, is_valid_url: bool) -> (String, &str) {
    // A URL may have more than two slashes before its user.
    let rest = target.split_once("://").map_or(target, |(_, rest)| rest.trim_start_matches(['/', '\\']));
    let scheme = &target[..target.len() - rest.len()];
    // A password with an unescaped `/` makes the URL invalid, and must still stay out of the error that says so.
    let authority = if is_valid_url { split_before(rest, |character| "/?#".contains(character)).0 } else { rest };
    match authority.rfind('@') {
        Some(at) => (format!("{scheme}{MASK}"), &rest[at..]),
        None => (scheme.to_owned(), rest),
    }
}

/// Masks one URL, and collects the pieces that it has masked after the host.
#[derive(Default)]
struct Masker<'a> {
    masked: Vec<&'a str>,
}

impl<'a> Masker<'a> {
    fn mask_url(&mut self, target: &'a str) -> String {
        // In a URL that lacks its scheme, the first `://` may be in the query, and must not be taken for the scheme's.
        let (before_query, _) = split_before(target, |character| "?#".contains(character));
        let start = if target.contains("://") && !before_query.contains("://") { before_query } else { target };
        let (prefix, rest_of_start) = mask_login(start, parse_url(start).is_ok() || parse_websocket_url(start).is_ok());
        let rest = &target[start.len() - rest_of_start.len()..];

        let (host, rest) = split_before(rest, |character| "/\\?#".contains(character));
        let (rest, fragment) = split_before(rest, |character| character == '#');
        // A single-page application keeps a path and a query of its own in the fragment.
        prefix + host + &self.mask_path_and_query(rest) + &self.mask_path_and_query(fragment)
    }

    fn mask_path_and_query(&mut self, text: &'a str) -> String {
        let (path, query) = split_before(text, |character| character == '?');
        let mut shown = String::new();
        for with_separator in path.split_inclusive(PATH_SEPARATORS) {
            let segment = with_separator.trim_end_matches(PATH_SEPARATORS);
            if segment.contains('=') {
                // As in `;jsessionid=…` and `#access_token=…`.
                shown += &self.mask_parameter(segment);
            } else if looks_generated(segment) {
                shown += self.mask(segment);
            } else {
                shown += segment;
            }
            shown += &with_separator[segment.len()..];
        }
        if let Some(query) = query.strip_prefix('?') {
            let parameters: Vec<String> = query.split('&').map(|parameter| self.mask_parameter(parameter)).collect();
            shown += "?";
            shown += &parameters.join("&");
        }
        shown
    }

    fn mask_parameter(&mut self, parameter: &'a str) -> String {
        // A token may stand alone, without a name. Its base64 padding then looks like an empty value.
        let unpadded = parameter.trim_end_matches('=');
        match parameter.split_once('=') {
            Some((name, value)) if unpadded.contains('=') => {
                if looks_generated(name) {
                    self.mask(parameter).into()
                } else if is_harmless(name, value) {
                    parameter.into()
                } else {
                    format!("{name}={}", self.mask(value))
                }
            }
            _ if is_trivial(unpadded) || has_harmless_name(unpadded) => parameter.into(),
            _ => self.mask(parameter).into(),
        }
    }

    fn mask(&mut self, secret: &'a str) -> &'static str {
        self.masked.push(secret);
        MASK
    }
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

fn is_harmless(name: &str, value: &str) -> bool {
    !is_sensitive(name) && (is_trivial(value) || (has_harmless_name(name) && is_plain(value)))
}

fn is_sensitive(name: &str) -> bool {
    // Azure Functions pass their key as `code`.
    name == "code" || SENSITIVE_WORDS.iter().any(|word| name.to_lowercase().contains(word))
}

fn has_harmless_name(name: &str) -> bool {
    HARMLESS_NAMES.iter().any(|harmless| name.eq_ignore_ascii_case(harmless))
}

fn is_trivial(value: &str) -> bool {
    value.len() <= MAX_TRIVIAL_LENGTH || ["true", "false"].contains(&value)
}

/// Whether a value is just a few words or numbers, and so neither a URL nor further parameters.
fn is_plain(value: &str) -> bool {
    let is_allowed = |character: char| character.is_alphanumeric() || "-_.,+ ".contains(character);
    value.len() <= MAX_HARMLESS_LENGTH && decode(value).chars().all(is_allowed) && !looks_generated(value)
}

/// Whether text looks like a random token, judged by its runs of letters and digits.
fn looks_generated(text: &str) -> bool {
    let text = decode(text);
    let runs: Vec<&[u8]> = text.as_bytes().split(|byte| !byte.is_ascii_alphanumeric()).collect();
    let length: usize = runs.iter().map(|run| run.len()).sum();
    let changes = runs.iter().flat_map(|run| run.windows(2)).filter(|pair| changes_class(pair[0], pair[1])).count();

    let is_well_mixed = length >= 16 && changes * 4 >= length;
    let is_long_hex = length >= 32 && runs.iter().all(|run| run.iter().all(u8::is_ascii_hexdigit));
    is_well_mixed || is_long_hex || runs.iter().any(|run| is_long_run(run))
}

/// Whether two neighbours change between letters and digits, or from lower to upper case.
///
/// The change back to lower case does not count, so a capital that starts a word is one change and not two.
fn changes_class(first: u8, second: u8) -> bool {
    first.is_ascii_digit() != second.is_ascii_digit() || (first.is_ascii_lowercase() && second.is_ascii_uppercase())
}

/// Whether a run is too long to be ordinary text. One that could be words in camel case may be longer.
fn is_long_run(run: &[u8]) -> bool {
    let could_be_words = run.iter().all(u8::is_ascii_alphabetic) && run.iter().any(u8::is_ascii_lowercase);
    let min_length = if could_be_words { 40 } else { 20 };
    run.len() >= min_length
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_credential_is_masked_whatever_its_name_and_position() {
        for (rest, shown) in [
            ("/?jwt=hunter2&page=2", "/?jwt=***&page=2"),
            ("/?s=letmein&pin=1234&key=1", "/?s=***&pin=***&key=***"),
            ("/?%74oken=hunter2", "/?%74oken=***"),
            ("/?hunter2", "/?***"),
            ("/?aHVudGVyMg==", "/?***"),
            ("/?page=2;jwt=hunter2", "/?page=***"),
            ("/?q=https%3A%2F%2Fann%3Ahunter2%40b.test", "/?q=***"),
            ("/?name=9f86d081884c7d659a2feaa0", "/?name=***"),
            ("/?page=2#access=hunter2&lang=en", "/?page=2#access=***&lang=en"),
            ("/#/login?jwt=hunter2", "/#/login?jwt=***"),
            ("/cart;jsessionid=hunter2/items", "/cart;jsessionid=***/items"),
            ("/services/T01/B02/x7Gq2LmZ0pRt5VbN8cKd3WsY", "/services/T01/B02/***"),
            ("/bot123456:ABC-DEF1234ghIkl-zyx57W2v1u123ew11/getMe", "/***/getMe"),
            ("/ping/11111111-2222-4333-8444-555555555555", "/ping/***"),
            ("/as/eyJhbGciOiJIUzI1NiJ9.eyJzdWIiOiIxIn0.c2ln", "/as/***"),
        ] {
            let target = format!("https://a.test{rest}");
            let shown = format!("https://a.test{shown}");
            assert_eq!(redact(&target), shown);
            assert_eq!(redact(&shown), shown);
            assert_eq!(redact(&redact_for_state(&target)), shown);
        }
        assert_eq!(redact("a.test/?jwt=hunter2&next=http://b.test"), "a.test/?jwt=***&next=***");
    }

    #[test]
    fn an_at_sign_after_the_host_of_a_websocket_is_not_a_login() {
        let target = "wss://ann:hunter2@a.test/btc@trade?token=hunter2";
        assert_eq!(redact(target), "wss://***@a.test/btc@trade?token=***");
        assert_eq!(redact_websocket_for_state(target), "wss://***@a.test/btc@trade?token=***");
    }

    #[test]
    fn an_ordinary_target_is_shown_unchanged() {
        for target in [
            "https://a.test/healthz?verbose&exclude=etcd&id=42&cached=false",
            "https://a.test/api/v2/GetAllUserAccountsByRegion?format=json&api-version=2024-01-01",
            "https://a.test/blog/2024-01-15-release-notes-for-v1.2.3.html#whats-new",
            "https://a.test/.well-known/openid-configuration",
            "https://a.test/wiki/%E6%9D%B1%E4%BA%AC%E9%83%BD%E5%BA%81%E8%88%8E?q=red+shoes",
            "https://d111111abcdef8a1b2c3d4.cloudfront.test/?",
            "i-0a1b2c3d4e5f6a7b8.internal:5432",
            "postgres://db.test/shop?sslmode=verify-full",
            "every 1h",
        ] {
            assert_eq!(redact(target), target);
        }
    }

    #[test]
    fn urls_that_are_equal_once_redacted_get_distinct_names() {
        let mut names = UrlNames::default();
        let named = ["a?id=1001", "a?id=1002", "a?id=1001"].map(|url| names.unique(redact(url), url));
        assert_eq!(named, ["a?id=***", "a?id=*** (2)", "a?id=***"]);
    }

    #[test]
    fn the_state_keeps_the_form_of_the_first_release() {
        let target = "https://ann:pw@a.test/9f86d081884c7d659a2feaa0?jwt=x.y.z&token=t#code=1";
        assert_eq!(redact_for_state(target), "https://***@a.test/9f86d081884c7d659a2feaa0?jwt=x.y.z&token=***");
    }

    #[test]
    fn secrets_that_a_server_echoes_are_masked_except_for_ordinary_words() {
        let url = "https://a.test/9f86d081884c7d659a2feaa0?jwt=hun%2Fter2&show=status&pass=word".parse().unwrap();
        let echo = "status 401 at /9f86d081884c7d659a2feaa0 for hun/ter2, hun%2Fter2 and word";
        let shown = crate::model::text::mask_secrets(echo.into(), &url_secrets(&url));
        assert_eq!(shown, "status 401 at /*** for ***, *** and ***");
    }
}
