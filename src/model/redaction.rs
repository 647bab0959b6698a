//! How to show a URL without its credentials.
//!
//! No list of secret parameter names can be complete, so a query value is hidden unless it is known to be harmless.
//! A path is what makes a target recognisable, so only its parts that look generated are hidden.

use std::collections::HashMap;

use percent_encoding::percent_decode_str;
use url::Url;

use super::parse_url;

const MASK: &str = "***";
/// A parameter with one of these in its name is hidden even if its value looks harmless.
const SENSITIVE_WORDS: [&str; 8] = ["token", "key", "secret", "pass", "pwd", "sig", "auth", "credential"];
/// Parameters that choose what a page shows, and grant nothing.
#[rustfmt::skip]
const HARMLESS_NAMES: [&str; 48] = [
    "action", "api-version", "auto", "category", "check", "component", "count", "debug", "deep", "detail", "env",
    "exclude", "fields", "format", "full", "health", "healthcheck", "json", "lang", "level", "limit", "locale", "mode",
    "module", "name", "offset", "order", "output", "page", "per_page", "ping", "pretty", "q", "ready", "region",
    "search", "service", "size", "sort", "status", "tab", "timeout", "type", "v", "verbose", "version", "view", "wsdl",
];
const MAX_HARMLESS_LENGTH: usize = 40;
/// No credential is this short.
const MAX_TRIVIAL_LENGTH: usize = 3;

/// The target without its user and password, its query values that may be secret, and its generated path segments.
pub fn redact(target: &str) -> String {
    mask(target, &mut Vec::new())
}

/// What [`redact`] hides, as a server would repeat it.
pub fn url_secrets(url: &Url) -> Vec<String> {
    let mut hidden = Vec::new();
    mask(url.as_str(), &mut hidden);
    // Replacing an ordinary word, such as `status`, would garble a message.
    hidden.retain(|text| text.len() >= 8 || !text.bytes().all(|byte| byte.is_ascii_lowercase()));
    let mut secrets = Vec::new();
    for text in hidden {
        secrets.extend([text.to_owned(), decode(text), decode(&text.replace('+', " "))]);
    }
    secrets.extend(url.query_pairs().filter(|(name, _)| is_sensitive(name)).map(|(_, value)| value.into_owned()));
    secrets.push(decode(url.password().unwrap_or(url.username())));
    // One secret may contain another.
    secrets.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
    secrets
}

/// The weaker form that the replicated state holds. Every release must compute the same, so this must not change,
/// and its result goes through [`redact`] before it is shown.
pub fn redact_for_state(target: &str) -> String {
    let (start, rest) = without_login(target);
    let Some((path, query)) = rest.split_once('?') else {
        return start + rest;
    };
    let pairs = query.split('&').map(|pair| match pair.split_once('=') {
        Some((name, _)) if is_sensitive(name) => format!("{name}={MASK}"),
        _ => pair.to_owned(),
    });
    format!("{start}{path}?{}", pairs.collect::<Vec<_>>().join("&"))
}

/// Names for checks that are called after their URLs, which may differ only in what is hidden.
#[derive(Default)]
pub struct UrlNames(HashMap<String, HashMap<String, usize>>);

impl UrlNames {
    /// `name`, with a number if another URL has had it.
    pub fn unique(&mut self, name: String, url: &str) -> String {
        let urls = self.0.entry(name.clone()).or_default();
        let next = urls.len() + 1;
        match *urls.entry(url.into()).or_insert(next) {
            1 => name,
            number => format!("{name} ({number})"),
        }
    }
}

/// The scheme with a mask in place of any login, and what follows that.
fn without_login(target: &str) -> (String, &str) {
    // A URL may have more slashes than two before its user.
    let rest = target.split_once("://").map_or(target, |(_, rest)| rest.trim_start_matches(['/', '\\']));
    let scheme = &target[..target.len() - rest.len()];
    // A password with a stray `/` does not parse, and must stay out of the error all the same.
    let authority_end = match parse_url(target) {
        Ok(_) => rest.find(['/', '?', '#']).unwrap_or(rest.len()),
        Err(_) => rest.len(),
    };
    match rest[..authority_end].rfind('@') {
        Some(at) => (format!("{scheme}{MASK}"), &rest[at..]),
        None => (scheme.to_owned(), rest),
    }
}

/// Adds what it hides after the host to `hidden`.
fn mask<'a>(target: &'a str, hidden: &mut Vec<&'a str>) -> String {
    // In a URL that lacks its scheme, the first `://` may be in the query.
    let has_scheme = target.find("://").is_none_or(|at| !target[..at].contains(['?', '#']));
    let (mut shown, rest) = match target.find(['?', '#']) {
        Some(end) if !has_scheme => {
            let (start, rest) = without_login(&target[..end]);
            (start, &target[end - rest.len()..])
        }
        _ => without_login(target),
    };
    let (host, rest) = rest.split_at(rest.find(['/', '\\', '?', '#']).unwrap_or(rest.len()));
    let (rest, fragment) = rest.split_at(rest.find('#').unwrap_or(rest.len()));
    shown += host;
    for part in [rest, fragment] {
        let (path, query) = part.split_at(part.find('?').unwrap_or(part.len()));
        for segment in path.split_inclusive(['/', '\\', ';', '&', '#']) {
            let text = segment.trim_end_matches(['/', '\\', ';', '&', '#']);
            // As in `;jsessionid=…` and `#access_token=…`.
            if text.contains('=') {
                shown += &mask_parameter(text, hidden);
            } else {
                shown += mask_if(looks_generated(text), text, hidden);
            }
            shown += &segment[text.len()..];
        }
        if let Some(query) = query.strip_prefix('?') {
            let parameters: Vec<String> = query.split('&').map(|parameter| mask_parameter(parameter, hidden)).collect();
            shown = format!("{shown}?{}", parameters.join("&"));
        }
    }
    shown
}

fn mask_parameter<'a>(parameter: &'a str, hidden: &mut Vec<&'a str>) -> String {
    // A token may stand alone, and then its padding looks like an empty value.
    let bare = parameter.trim_end_matches('=');
    let Some((name, value)) = parameter.split_once('=').filter(|_| bare.contains('=')) else {
        let is_harmless = is_trivial(bare) || has_harmless_name(bare);
        return mask_if(!is_harmless, parameter, hidden).into();
    };
    if looks_generated(name) {
        return mask_if(true, parameter, hidden).into();
    }
    let is_harmless = !is_sensitive(name) && (is_trivial(value) || has_harmless_name(name) && is_plain(value));
    format!("{name}={}", mask_if(!is_harmless, value, hidden))
}

fn mask_if<'a>(is_secret: bool, text: &'a str, hidden: &mut Vec<&'a str>) -> &'a str {
    if !is_secret {
        return text;
    }
    hidden.push(text);
    MASK
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

fn is_sensitive(name: &str) -> bool {
    // Azure calls a function's key its code.
    name == "code" || SENSITIVE_WORDS.iter().any(|word| name.to_lowercase().contains(word))
}

fn has_harmless_name(name: &str) -> bool {
    HARMLESS_NAMES.iter().any(|harmless| name.eq_ignore_ascii_case(harmless))
}

fn is_trivial(value: &str) -> bool {
    value.len() <= MAX_TRIVIAL_LENGTH || ["true", "false"].contains(&value)
}

/// A few words or numbers, and so neither a URL nor further parameters.
fn is_plain(value: &str) -> bool {
    let is_allowed = |character: char| character.is_alphanumeric() || "-_.,+ ".contains(character);
    value.len() <= MAX_HARMLESS_LENGTH && decode(value).chars().all(is_allowed) && !looks_generated(value)
}

/// Whether it is long, and mixes digits and cases as a token does and words do not.
fn looks_generated(text: &str) -> bool {
    let text = decode(text);
    let runs: Vec<&[u8]> = text.as_bytes().split(|byte| !byte.is_ascii_alphanumeric()).collect();
    let length: usize = runs.iter().map(|run| run.len()).sum();
    // A capital that starts a word is one change, and not two.
    let is_change = |pair: &&[u8]| {
        pair[0].is_ascii_digit() != pair[1].is_ascii_digit()
            || pair[0].is_ascii_lowercase() && pair[1].is_ascii_uppercase()
    };
    let changes = runs.iter().flat_map(|run| run.windows(2)).filter(is_change).count();
    let is_hex = runs.iter().all(|run| run.iter().all(u8::is_ascii_hexdigit));
    let is_long_run = |run: &&[u8]| {
        let is_words = run.iter().all(u8::is_ascii_alphabetic) && run.iter().any(u8::is_ascii_lowercase);
        run.len() >= if is_words { 40 } else { 20 }
    };
    length >= 16 && changes * 4 >= length || length >= 32 && is_hex || runs.iter().any(is_long_run)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_credential_is_hidden_whatever_it_is_called_and_wherever_it_stands() {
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
    fn an_ordinary_target_is_shown_whole() {
        for target in [
            "https://a.test/healthz?verbose&exclude=etcd&id=42&cached=false",
            "https://a.test/api/v2/GetAllUserAccountsByRegion?format=json&api-version=2024-01-01",
            "https://a.test/blog/2024-01-15-release-notes-for-v1.2.3.html#whats-new",
            "https://a.test/.well-known/openid-configuration",
            "https://a.test/wiki/%E6%9D%B1%E4%BA%AC%E9%83%BD%E5%BA%81%E8%88%8E?q=red+shoes",
            "https://d111111abcdef8a1b2c3d4.cloudfront.test/?",
            "i-0a1b2c3d4e5f6a7b8.internal:5432",
            "every 1h",
        ] {
            assert_eq!(redact(target), target);
        }
    }

    #[test]
    fn urls_that_look_alike_get_names_of_their_own() {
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
    fn what_a_server_repeats_is_hidden_but_for_ordinary_words() {
        let url = "https://a.test/9f86d081884c7d659a2feaa0?jwt=hun%2Fter2&show=status&pass=word".parse().unwrap();
        let echo = "status 401 at /9f86d081884c7d659a2feaa0 for hun/ter2, hun%2Fter2 and word";
        let shown = crate::model::text::mask_secrets(echo.into(), &url_secrets(&url));
        assert_eq!(shown, "status 401 at /*** for ***, *** and ***");
    }
}
