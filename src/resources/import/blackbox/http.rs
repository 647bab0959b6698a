//! Converts the `http` section of a module.

use super::module::{from_go_regex, take_tls};
use crate::{
    model::{
        Check, CheckKind, FinalScheme, HttpSpec, HttpVersion, Invalid, MAX_SEARCHED_BYTES, OAuth2Options, ProbeSpec,
        RequestOptions, invalid, text::split_before,
    },
    resources::import::{
        checks::{assertion, expect_pattern, expect_text, negated, new_check},
        source::{SourceSettings, is_set},
    },
};

const MAX_REDIRECTS: u8 = 10;

pub fn convert(name: &str, target: &str, hostname: &str, settings: &mut SourceSettings) -> Result<Check, Invalid> {
    if settings.take_bool("enable_http3", false) {
        return Err(invalid!("qu does not speak HTTP/3"));
    }
    let url = if target.contains("://") { target.to_owned() } else { format!("http://{target}") };
    let mut http = HttpSpec::default();
    *http.tls = take_tls(settings, "tls_config");
    convert_request(&mut http, hostname, settings);
    convert_version(&mut http, settings);
    convert_expectations(&mut http, settings)?;
    Ok(Check { spec: ProbeSpec::Http(http).into(), ..new_check(name, CheckKind::Http, &url) })
}

fn convert_request(http: &mut HttpSpec, hostname: &str, settings: &mut SourceSettings) {
    http.request.headers =
        settings.take_entries("headers").into_iter().map(|(name, value)| (name, value.into())).collect();
    if !hostname.is_empty() && http.request.header("host").is_none() {
        http.request.headers.insert("Host".into(), hostname.into());
    }
    take_credentials(&mut http.request, "", settings);

    let options = &mut *http.options;
    options.method = settings.take_text("method").to_uppercase();
    options.body = settings.take_text("body").into();
    options.proxy = settings.take_text("proxy_url").into();
    let follows = settings.take_bool("follow_redirects", true);
    options.max_redirects =
        if !settings.take_bool("no_follow_redirects", false) && follows { MAX_REDIRECTS } else { 0 };
    if is_set(settings.peek("oauth2")) {
        let params = settings.take_entries("oauth2.endpoint_params").into_iter();
        *options.oauth2 = OAuth2Options {
            token_url: settings.take_text("oauth2.token_url"),
            client_id: settings.take_text("oauth2.client_id"),
            client_secret: settings.take_text("oauth2.client_secret").into(),
            scopes: settings.take_texts("oauth2.scopes"),
            params: params.map(|(name, value)| (name, value.into())).collect(),
            ..OAuth2Options::default()
        };
    }
    // qu decompresses what the response declares, and leaves the names behind a proxy to the proxy.
    settings.discard(&["compression", "skip_resolve_phase_with_proxy"]);
}

/// Takes the login among the settings whose keys start with `prefix`.
pub fn take_credentials(request: &mut RequestOptions, prefix: &str, settings: &mut SourceSettings) {
    let mut take = |key: &str| settings.take_text(&format!("{prefix}{key}"));
    request.username = take("basic_auth.username");
    request.password = take("basic_auth.password").into();
    request.bearer_token = take("bearer_token").into();
    match (take("authorization.type"), take("authorization.credentials")) {
        (_, credentials) if credentials.is_empty() => {}
        (scheme, token) if scheme.is_empty() || scheme == "Bearer" => request.bearer_token = token.into(),
        (scheme, credentials) => {
            _ = request.headers.insert("Authorization".into(), format!("{scheme} {credentials}").into())
        }
    }
}

fn convert_version(http: &mut HttpSpec, settings: &mut SourceSettings) {
    let offers_http2 = settings.take_bool("enable_http2", true);
    let versions = settings.take_texts("valid_http_versions");
    let accepts = |version: &str| versions.iter().any(|valid| valid.starts_with(version));
    if versions.is_empty() {
        return;
    }
    if accepts("HTTP/2") && !accepts("HTTP/1") {
        http.options.version = HttpVersion::Http2;
    } else if !accepts("HTTP/1.1") || (offers_http2 && !accepts("HTTP/2.0")) {
        settings.note("qu accepts a server whatever HTTP version it prefers");
    } else if !accepts("HTTP/1.0") {
        settings.note("qu accepts a response in HTTP/1.0 too");
    }
}

fn convert_expectations(http: &mut HttpSpec, settings: &mut SourceSettings) -> Result<(), Invalid> {
    let statuses = settings.take_texts("valid_status_codes").join(",");
    http.expect_status = if statuses.is_empty() { "2xx" } else { &statuses }.parse()?;
    http.options.expect_scheme =
        match (settings.take_bool("fail_if_ssl", false), settings.take_bool("fail_if_not_ssl", false)) {
            (true, true) => return Err(invalid!("it fails both with and without TLS")),
            (true, false) => FinalScheme::Http,
            (false, true) => FinalScheme::Https,
            (false, false) => FinalScheme::Any,
        };
    for (key, is_wanted) in [("fail_if_body_not_matches_regexp", true), ("fail_if_body_matches_regexp", false)] {
        for pattern in settings.take_texts(key) {
            if !is_wanted && !pattern.is_empty() && regex::escape(&pattern) == pattern {
                expect_text(http, &pattern, false);
            } else {
                expect_pattern(http, &from_go_regex(&pattern), is_wanted);
            }
        }
    }
    for (key, is_wanted) in [("fail_if_header_not_matches", true), ("fail_if_header_matches", false)] {
        for rule in settings.take_list(key) {
            let mut rule = SourceSettings::new("", rule);
            let header = rule.take_text("header") + if rule.take_bool("allow_missing", false) { "?" } else { "" };
            let pattern = from_go_regex(&rule.take_text("regexp"));
            if pattern.starts_with('^') || pattern.ends_with('$') {
                settings
                    .note("a header that a response has twice is tested as one value, with a comma between the two");
            }
            http.options.expect_headers.push(assertion(&header, negated("matches", is_wanted), &pattern));
        }
    }
    // The exporter reads every body to its end.
    http.options.read_body = http.options.method != "HEAD";
    if let Some(limit) = settings.take_nonempty("body_size_limit").filter(|_| http.options.read_body) {
        match parse_size(&limit) {
            Some(0) => {}
            Some(bytes) if bytes >= MAX_SEARCHED_BYTES as u64 => {
                settings.problem(format!("body_size_limit; qu reads at most {} MiB", MAX_SEARCHED_BYTES >> 20));
            }
            Some(bytes) => {
                settings.note("its body_size_limit counts the body as UTF-8, in which binary data is larger");
                http.options.expect_body.push(format!("size <= {bytes}"));
            }
            None => settings.problem("body_size_limit"),
        }
    }
    Ok(())
}

/// A size such as `1MB`, in which each unit is 1024 times the last.
fn parse_size(text: &str) -> Option<u64> {
    let (number, unit) = split_before(text, |character| !character.is_ascii_digit());
    let exponent = ["", "K", "M", "G"].iter().position(|prefix| *prefix == unit.trim_end_matches(['i', 'B']))?;
    number.parse::<u64>().ok()?.checked_mul(1 << (10 * exponent))
}
