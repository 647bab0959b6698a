//! What an HTTP check expects of a response, apart from its status.

use http::{HeaderMap, HeaderName, header};
use regex::Regex;
use serde_json::Value;
use serde_json_path::JsonPath;

use super::{
    HttpSpec,
    assertion::{Assertion, parse_json_path, parse_regex},
};
use crate::model::{Invalid, invalid, invalid_field, text::shorten};

/// The compiled expectations for the headers and the body of a response.
pub struct Expectations {
    contains: String,
    lacks: String,
    regex: Option<Regex>,
    json: Vec<Assertion<JsonPath>>,
    headers: Vec<Assertion<HeaderName>>,
}

impl Expectations {
    /// Compiles the expectations of a check. `None` if only the status matters.
    pub fn of(spec: &HttpSpec) -> Result<Option<Self>, Invalid> {
        let options = &*spec.options;
        let regex = match options.body_regex.as_str() {
            "" => None,
            pattern => Some(parse_regex(pattern).map_err(|error| invalid_field!("{body_regex}: {error}", body_regex))?),
        };
        let expectations = Self {
            contains: spec.body_match.clone(),
            lacks: options.body_lacks.clone(),
            regex,
            json: parse_assertions("expect_json", &options.expect_json, parse_json_path)?,
            headers: parse_assertions("expect_headers", &options.expect_headers, parse_header_name)?,
        };
        if expectations.needs_body() && options.method.eq_ignore_ascii_case("head") {
            return Err(invalid_field!("the response to HEAD has no body to examine; change {method}", method));
        }
        if !expectations.needs_body() && expectations.headers.is_empty() {
            return Ok(None);
        }
        Ok(Some(expectations))
    }

    pub fn needs_body(&self) -> bool {
        !self.contains.is_empty() || self.needs_whole_body()
    }

    /// The text at which reading the body may stop, because finding it meets every expectation of the body.
    pub fn sufficient_text(&self) -> Option<&str> {
        if self.needs_whole_body() { None } else { Some(&self.contains) }
    }

    fn needs_whole_body(&self) -> bool {
        !self.lacks.is_empty() || self.regex.is_some() || !self.json.is_empty()
    }

    /// Describes the first assertion that fails. `redact` removes secrets from the value before it is shortened.
    pub fn verify_headers(&self, headers: &HeaderMap, redact: impl Fn(String) -> String) -> Result<(), String> {
        for assertion in &self.headers {
            let value = joined_header(headers, &assertion.subject);
            if let Err(found) = assertion.evaluate(&Vec::from_iter(&value)) {
                // A cookie is a credential too, although it is not among the check's secrets.
                let is_cookie = assertion.subject == header::SET_COOKIE && value.is_some();
                let found = if is_cookie { "another value".to_owned() } else { redact(found) };
                return Err(describe_failure(assertion, &found));
            }
        }
        Ok(())
    }

    /// Like [`Self::verify_headers`], for the body. `is_truncated` says that `body` is only its start.
    pub fn verify_body(&self, body: &str, is_truncated: bool, redact: impl Fn(String) -> String) -> Result<(), String> {
        let scope = if is_truncated { " in the first 1 MiB" } else { "" };
        if !body.contains(&self.contains) {
            return Err(format!("body match miss{scope}"));
        }
        if !self.lacks.is_empty() && body.contains(&self.lacks) {
            return Err(format!("the body contains {:?}", shorten(&self.lacks, 80)));
        }
        if self.regex.as_ref().is_some_and(|regex| !regex.is_match(body)) {
            return Err(format!("body regex miss{scope}"));
        }
        if self.json.is_empty() {
            return Ok(());
        }
        if is_truncated {
            return Err("the body is larger than 1 MiB, so it cannot be parsed as JSON".into());
        }
        let document: Value = serde_json::from_str(body).map_err(|error| format!("the body is not JSON: {error}"))?;
        for assertion in &self.json {
            let values = assertion.subject.query(&document).all();
            assertion.evaluate(&values).map_err(|found| describe_failure(assertion, &redact(found)))?;
        }
        Ok(())
    }
}

fn parse_assertions<S>(
    key: &'static str,
    texts: &[String],
    parse_subject: fn(&str) -> Result<S, Invalid>,
) -> Result<Vec<Assertion<S>>, Invalid> {
    let assertions: Result<_, _> = texts.iter().map(|text| Assertion::parse(text, parse_subject)).collect();
    assertions.map_err(|error| invalid_field!("{field} {error}", field = key))
}

fn parse_header_name(name: &str) -> Result<HeaderName, Invalid> {
    name.parse().map_err(|_| invalid!("it must start with a header name, without a colon"))
}

/// The values of all headers with this name, joined with commas.
fn joined_header(headers: &HeaderMap, name: &HeaderName) -> Option<Value> {
    let values: Vec<_> = headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes())).collect();
    if values.is_empty() { None } else { Some(values.join(", ").into()) }
}

fn describe_failure<S>(assertion: &Assertion<S>, found: &str) -> String {
    format!("expected {}, and found {}", shorten(&assertion.text, 120), shorten(found, 80))
}
