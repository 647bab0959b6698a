//! What an HTTP check expects of a response, apart from its status.

use http::{HeaderMap, HeaderName, header};
use serde_json::Value;
use serde_json_path::JsonPath;

use super::{
    HttpSpec,
    assertion::{Assertion, parse_json_path},
    body_assertion::BodyAssertion,
    stream_regex::StreamRegex,
};
use crate::model::{Invalid, invalid, invalid_field, text::shorten};

/// The compiled expectations for the headers and the body of a response.
pub struct Expectations {
    pub(super) contains: String,
    pub(super) lacks: String,
    pub(super) regex: Option<StreamRegex>,
    pub(super) json: Vec<Assertion<JsonPath>>,
    pub(super) body: Vec<BodyAssertion>,
    /// Whether the body is read to its end, even if its start decides the other tests.
    pub(super) reads_whole_body: bool,
    headers: Vec<Assertion<HeaderName>>,
}

impl Expectations {
    /// Compiles the expectations of a check. `None` if only the status matters.
    pub fn of(spec: &HttpSpec) -> Result<Option<Self>, Invalid> {
        let options = &*spec.options;
        let regex = match options.body_regex.as_str() {
            "" => None,
            pattern => {
                Some(StreamRegex::parse(pattern).map_err(|error| invalid_field!("{body_regex}: {error}", body_regex))?)
            }
        };
        let body: Result<_, _> = options.expect_body.iter().map(|text| BodyAssertion::parse(text)).collect();
        let expectations = Self {
            body: body.map_err(|error| invalid_field!("{expect_body} {error}", expect_body))?,
            reads_whole_body: options.read_body || !options.expect_body.is_empty(),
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

    /// Makes messages quote these texts for the assertions: their templates, which do not have the values of variables.
    pub(super) fn quote_as(&mut self, json: &[String], headers: &[String], body: &[String]) {
        self.body.iter_mut().zip(body).for_each(|(assertion, template)| assertion.quote_as(template));
        let texts = self.json.iter_mut().map(|assertion| &mut assertion.text);
        let texts = texts.chain(self.headers.iter_mut().map(|assertion| &mut assertion.text));
        for (text, template) in texts.zip(json.iter().chain(headers)) {
            template.trim().clone_into(text);
        }
    }

    pub fn needs_body(&self) -> bool {
        let searches_text = !self.contains.is_empty() || !self.lacks.is_empty() || self.regex.is_some();
        searches_text || !self.json.is_empty() || self.reads_whole_body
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

    /// Like [`Self::verify_headers`], for the body as JSON.
    pub(super) fn verify_json(&self, document: &Value, redact: impl Fn(String) -> String) -> Result<(), String> {
        for assertion in &self.json {
            let values = assertion.subject.query(document).all();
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

pub(super) fn describe_failure<S>(assertion: &Assertion<S>, found: &str) -> String {
    format!("expected {}, and found {}", shorten(&assertion.text, 120), shorten(found, 80))
}
