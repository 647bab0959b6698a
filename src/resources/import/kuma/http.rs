//! Converts HTTP, keyword, JSON query and WebSocket monitors.

use serde_json::Value;
use url::Url;

use super::{is_on, jsonata, parse_json, set_login, text};
use crate::{
    model::{
        Check, CheckKind, ClientAuth, HttpSpec, Invalid, OAuth2Options, ProbeSpec, RequestOptions, TlsOptions,
        WebsocketSpec, invalid,
    },
    resources::import::{
        channels::split_list,
        checks::{expect_pattern, expect_text, new_check},
        documents::items,
        source::SourceSettings,
    },
};

// The defaults of Kuma.
const DEFAULT_STATUSES: &str = "200-299";
const DEFAULT_REDIRECTS: u32 = 10;
/// Some applications answer a browser in another way than a program.
const ACCEPT: &str = "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8";
const MAX_REDIRECTS: u32 = 30;

/// `certificate_days` is zero unless the monitor notifies of an expiry.
pub fn convert(
    name: &str,
    kind: &str,
    monitor: &mut SourceSettings,
    proxy: Option<&Value>,
    certificate_days: u16,
) -> Result<Check, Invalid> {
    let mut http = HttpSpec::default();
    let statuses =
        Vec::from_iter(items(&parse_json(&monitor.take("accepted_statuscodes_json"))).iter().map(text)).join(",");
    http.expect_status = if statuses.is_empty() { DEFAULT_STATUSES } else { &statuses }.parse()?;
    http.options.max_redirects =
        monitor.take_number("maxredirects").unwrap_or(DEFAULT_REDIRECTS).min(MAX_REDIRECTS) as u8;
    http.options.method =
        Some(monitor.take_text("method").to_uppercase()).filter(|method| method != "GET").unwrap_or_default();
    *http.options.oauth2 = convert_login(&mut http.request, &mut http.tls, monitor)?;
    if http.tls.verify != Some(false) {
        http.tls.degraded_days = certificate_days;
    }
    convert_body(&mut http, monitor);
    if let Some(proxy) = proxy {
        http.options.proxy = proxy_url(proxy)?.into();
    }
    if monitor.take_bool("cache_bust", false) {
        monitor.problem("its cache buster; qu requests the same URL each time");
    }
    match kind {
        "keyword" => convert_keyword(&mut http, monitor),
        "json-query" => convert_query(&mut http, monitor),
        _ => {}
    }
    Ok(Check { spec: ProbeSpec::Http(http).into(), ..new_check(name, CheckKind::Http, &monitor.take_text("url")) })
}

pub fn convert_websocket(name: &str, monitor: &mut SourceSettings) -> Result<Check, Invalid> {
    let url = monitor.take_text("url");
    let mut spec = WebsocketSpec::default();
    if convert_login(&mut spec.request, &mut spec.tls, monitor)?.is_used() {
        return Err(invalid!("a websocket check has no OAuth2"));
    }
    if !url.starts_with("wss://") {
        *spec.tls = TlsOptions::default();
    }
    spec.options.subprotocols = split_list(&monitor.take_text("ws_subprotocol"));
    if monitor.take_bool("ws_ignore_sec_websocket_accept_header", false) {
        monitor.problem("ignoring Sec-WebSocket-Accept; qu requires a correct handshake");
    }
    monitor.note("qu tests the handshake, and not the code with which the server closes");
    Ok(Check { spec: ProbeSpec::Websocket(spec).into(), ..new_check(name, CheckKind::Websocket, &url) })
}

/// Converts the headers and the method of authentication. The columns of other methods may hold old credentials.
fn convert_login(
    request: &mut RequestOptions,
    tls: &mut TlsOptions,
    monitor: &mut SourceSettings,
) -> Result<OAuth2Options, Invalid> {
    if let Some(json) = monitor.take_nonempty("headers").filter(|json| !json.trim().is_empty()) {
        let headers: serde_json::Map<_, _> =
            serde_json::from_str(&json).map_err(|_| invalid!("its headers are not a JSON object"))?;
        request.headers = headers.into_iter().map(|(name, value)| (name, text(&value).into())).collect();
    }
    tls.verify = monitor.take_bool("ignore_tls", false).then_some(false);
    match monitor.take_text("auth_method").as_str() {
        "mtls" => {
            (tls.cert, tls.key) = (monitor.take_text("tls_cert"), monitor.take_text("tls_key").into());
            tls.ca = monitor.take_nonempty("tls_ca").filter(|_| tls.verify.is_none()).unwrap_or_default();
        }
        "ntlm" => return Err(invalid!("qu cannot log in with NTLM")),
        // A header of the monitor's own replaces these.
        _ if request.header("authorization").is_some() => {}
        "basic" => {
            (request.username, request.password) =
                (monitor.take_text("basic_auth_user"), monitor.take_text("basic_auth_pass").into())
        }
        "bearer" => request.bearer_token = monitor.take_text("bearer_token").into(),
        "oauth2-cc" => return Ok(take_oauth2(monitor)),
        _ => {}
    }
    Ok(OAuth2Options::default())
}

fn take_oauth2(monitor: &mut SourceSettings) -> OAuth2Options {
    let is_posted = monitor.take_text("oauth_auth_method") == "client_secret_post";
    OAuth2Options {
        token_url: monitor.take_text("oauth_token_url"),
        client_id: monitor.take_text("oauth_client_id"),
        client_secret: monitor.take_text("oauth_client_secret").into(),
        scopes: monitor.take_text("oauth_scopes").split_whitespace().map(String::from).collect(),
        params: monitor
            .take_nonempty("oauth_audience")
            .map(|audience| ("audience".into(), audience.into()))
            .into_iter()
            .collect(),
        client_auth: if is_posted { ClientAuth::Post } else { ClientAuth::Basic },
        ..OAuth2Options::default()
    }
}

/// Converts the body, and adds the headers that Kuma sends unless the monitor has its own.
fn convert_body(http: &mut HttpSpec, monitor: &mut SourceSettings) {
    let mut defaults = vec![("Accept", ACCEPT)];
    if let Some(body) = monitor.take_nonempty("body").filter(|body| !body.trim().is_empty()) {
        http.options.body = body.into();
        let media_type = match monitor.take_text("http_body_encoding").as_str() {
            "xml" => "text/xml; charset=utf-8",
            "form" => "application/x-www-form-urlencoded",
            _ => "application/json",
        };
        defaults.push(("Content-Type", media_type));
    }
    for (name, value) in defaults {
        if http.request.header(name).is_none() {
            http.request.headers.insert(name.into(), value.into());
        }
    }
}

fn proxy_url(proxy: &Value) -> Result<String, Invalid> {
    let scheme = match text(&proxy["protocol"]).as_str() {
        "http" => "http",
        "socks" | "socks5" | "socks5h" => "socks5",
        other => return Err(invalid!("its proxy is {other:.10}, and qu uses only HTTP and SOCKS5")),
    };
    let url = Url::parse(&format!("{scheme}://{}:{}", text(&proxy["host"]), text(&proxy["port"])));
    let mut url = url.map_err(|_| invalid!("its proxy has no valid address"))?;
    if is_on(&proxy["auth"]) {
        set_login(&mut url, &text(&proxy["username"]), &text(&proxy["password"]));
    }
    Ok(url.into())
}

/// Kuma searches a JSON body after it has removed the white space between its values.
fn convert_keyword(http: &mut HttpSpec, monitor: &mut SourceSettings) {
    let (keyword, is_wanted) = (monitor.take_text("keyword"), !monitor.take_bool("invert_keyword", false));
    if ["\":", "\",", "{\"", "[\""].iter().any(|syntax| keyword.contains(syntax)) {
        let spaced = |character: char| {
            let escaped = regex::escape(character.encode_utf8(&mut [0; 4]));
            if ":,{}[]".contains(character) { format!(r"\s*{escaped}\s*") } else { escaped }
        };
        expect_pattern(http, &keyword.chars().map(spaced).collect::<String>(), is_wanted);
    } else {
        expect_text(http, &keyword, is_wanted);
    }
}

fn convert_query(http: &mut HttpSpec, monitor: &mut SourceSettings) {
    let (expression, expected) = (monitor.take_text("json_path"), monitor.take_text("expected_value"));
    let operator = monitor.take_nonempty("json_path_operator").unwrap_or_else(|| "==".into());
    // With this expression, the body need not be JSON.
    let is_whole_body = ["", "$"].contains(&expression.trim());
    match operator.as_str() {
        "contains" if is_whole_body => expect_text(http, &expected, true),
        "==" | "!=" if is_whole_body => {
            expect_pattern(http, &format!(r#"^\s*"?{}"?\s*$"#, regex::escape(&expected)), operator == "==")
        }
        _ => match jsonata::to_assertion(if is_whole_body { "$" } else { &expression }, &operator, &expected) {
            Some(assertion) => {
                // Kuma fails on `null`, whatever the operator.
                let not_null = (operator == "!=").then(|| jsonata::to_path(&expression)).flatten();
                http.options.expect_json.extend(not_null.map(|path| format!("{path} != null")));
                http.options.expect_json.push(assertion);
                if expression.contains('(') {
                    monitor.note("in its JSON query, qu does not step into a list without an index, and counts `null` as nothing");
                }
            }
            None => monitor.problem(format!("the JSON query `{expression:.100}`; write it as an assertion")),
        },
    }
}
