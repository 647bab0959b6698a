//! Parts of checks that several importers make.

use std::net::IpAddr;

use hickory_resolver::proto::rr::Name;
use percent_encoding::percent_decode_str;
use serde_json::Value;

use super::source::SourceSettings;
use crate::model::{
    Check, CheckKind, DnsRecord, DnsSpec, DomainSpec, HttpSpec, Invalid, Period, ProbeSpec, is_label_char, redact,
    text::printable,
};

/// A check with this name, which may be any text.
pub fn new_check(name: &str, kind: CheckKind, target: &str) -> Check {
    Check::new(String::new(), printable(name), kind, target.trim().into())
}

/// Moves a login in the URL of an HTTP check to the options, which a manifest keeps in a Secret.
pub fn without_login_in_target(mut check: Check, settings: &mut SourceSettings) -> Check {
    if let Ok(mut url) = check.target_url()
        && let ProbeSpec::Http(HttpSpec { request, .. }) = &mut *check.spec
        && let Some(password) = url.password()
        && request.username.is_empty()
        && request.bearer_token.is_empty()
        && request.header("authorization").is_none()
    {
        let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        (request.username, request.password) = (decode(url.username()), decode(password).into());
        let _ = (url.set_password(None), url.set_username(""));
        check.target = url.into();
    }
    let steps = check.spec.http().options.steps.iter();
    if steps.map(|step| &step.url).chain([&check.target]).any(|url| redact(url) != *url) {
        settings.note("its URL may hold a credential, and is not in a Secret");
    }
    check
}

/// Any text as the name or the value of a label.
pub fn label_text(text: &str) -> String {
    text.replace(|character| !is_label_char(character), "-")
}

/// A DNS check that asks `server`, whatever resolvers the cluster has.
pub fn dns_check(name: &str, query: &str, record_type: &str, server: &str) -> Result<Check, Invalid> {
    let record: DnsRecord = record_type.parse()?;
    let query = match query.trim_end_matches('.').parse::<IpAddr>() {
        Ok(address) if record == DnsRecord::Ptr => Name::from(address).to_ascii(),
        _ => query.into(),
    };
    let mut dns = DnsSpec { record: Some(record), resolver: server.trim().into(), ..DnsSpec::default() };
    dns.options.tests_resolver = true;
    Ok(Check { spec: ProbeSpec::Dns(dns).into(), ..new_check(name, CheckKind::Dns, &query) })
}

/// A check of the registration of the domain that `host` is in.
pub fn domain_check(name: &str, host: &str, warn_days: u16, degraded_days: u16) -> Check {
    let spec = ProbeSpec::Domain(DomainSpec { warn_days, degraded_days, ..DomainSpec::default() });
    Check { interval: Period::seconds(3600), spec: spec.into(), ..new_check(name, CheckKind::Domain, host) }
}

/// Gives a push check the token that its job has, even one that qu would call weak.
pub fn keep_push_token(check: &mut Check, token: String) {
    check.set_push_token(token.into());
    if let ProbeSpec::Push(push) = &mut *check.spec
        && !push.has_strong_token()
    {
        push.options.allow_weak_token = true;
    }
}

/// Makes the body contain `text`, or lack it. The plainest option that is still free is used.
pub fn expect_text(http: &mut HttpSpec, text: &str, is_wanted: bool) {
    let option = if is_wanted { &mut http.body_match } else { &mut http.options.body_lacks };
    if option.is_empty() {
        *option = text.into();
    } else {
        http.options.expect_body.push(assertion("text", negated("contains", is_wanted), text));
    }
}

/// Like [`expect_text`], for a regular expression.
pub fn expect_pattern(http: &mut HttpSpec, pattern: &str, is_wanted: bool) {
    if is_wanted && http.options.body_regex.is_empty() {
        http.options.body_regex = pattern.into();
    } else {
        http.options.expect_body.push(assertion("text", negated("matches", is_wanted), pattern));
    }
}

/// `contains` or `matches`, with `not` before it unless it `is_wanted`.
pub fn negated(operator: &'static str, is_wanted: bool) -> &'static str {
    match (operator, is_wanted) {
        (_, true) => operator,
        ("contains", false) => "not contains",
        (_, false) => "not matches",
    }
}

/// An assertion whose operand is exactly this text. It is in quotes if it could be read as anything else.
pub fn assertion(subject: &str, operator: &str, operand: &str) -> String {
    let is_plain = !operand.is_empty()
        && operand.trim() == operand
        && !operand.starts_with(['"', '\'', '=', '[', '{'])
        && !operand.contains(|character: char| {
            character.is_control() || "&|".contains(character) && !operator.ends_with("matches")
        });
    if is_plain {
        format!("{subject} {operator} {operand}")
    } else {
        format!("{subject} {operator} {}", Value::from(operand))
    }
}

/// The part of a JSONPath that selects the member with this name.
pub fn json_member(name: &str) -> String {
    let is_plain = name.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_')
        && name.chars().all(|character| character.is_ascii_alphanumeric() || character == '_');
    if is_plain { format!(".{name}") } else { format!("[{}]", Value::from(name)) }
}
