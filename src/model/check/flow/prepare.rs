//! Turns a step into a request, by filling in its variables.

use std::collections::BTreeMap;

use http::Method;
use serde_json::{Number, Value};
use url::Url;

use super::{
    Step, Variables,
    capture::Capture,
    escape::{self, Escape},
    variables::{fixed_start, references},
};
use crate::model::{
    Expectations, HttpSpec, Invalid, Secret, check::assertion::split_comparison, invalid, invalid_field, parse_url,
};

const JSON_TYPE: &str = "application/json";
const FORM_TYPE: &str = "application/x-www-form-urlencoded";

/// A step that is ready to be sent.
pub struct PreparedStep {
    pub url: Url,
    /// The step's own method, headers, body, limit on redirects and expectations.
    pub request: HttpSpec,
    pub expectations: Option<Expectations>,
    pub captures: Vec<Capture>,
}

impl HttpSpec {
    /// The options that all steps share, with the variables in the headers filled in.
    pub fn shared_by_steps(&self, variables: &Variables) -> Result<Self, Invalid> {
        let mut shared = self.clone();
        shared.options.steps.clear();
        shared.request.headers = expand_headers(&self.request.headers, variables)?;
        Ok(shared)
    }
}

impl Step {
    /// Fills in `variables`. `shared` comes from [`HttpSpec::shared_by_steps`]. An error names a field of the step.
    pub fn prepare(&self, shared: &HttpSpec, target: &Url, variables: &Variables) -> Result<PreparedStep, Invalid> {
        let url = resolve_url(&self.url, target, variables).map_err(in_field("url"))?;
        let request = self.request(shared, variables)?;
        request.request.parsed_headers()?;
        let mut expectations = Expectations::of(&request)?;
        if let Some(expectations) = &mut expectations {
            expectations.quote_as(&self.expect_json, &self.expect_headers, &self.expect_body);
        }
        let mut captures = Vec::new();
        for (name, text) in &self.capture {
            let capture = Capture::parse(name, text, variables);
            captures.push(capture.map_err(|error| invalid_field!("{capture}: {name}: {error}", capture))?);
        }
        if request.method()? == Method::HEAD && captures.iter().any(Capture::needs_body) {
            return Err(invalid_field!("the response to HEAD has no body to capture from; change {method}", method));
        }
        Ok(PreparedStep { url, request, expectations, captures })
    }

    fn request(&self, shared: &HttpSpec, variables: &Variables) -> Result<HttpSpec, Invalid> {
        let expand = |key, template: &str, escape: Escape| variables.expand(template, escape).map_err(in_field(key));
        let expand_assertions = |key, templates: &[String]| -> Result<Vec<String>, Invalid> {
            templates.iter().map(|template| expand_assertion(template, variables).map_err(in_field(key))).collect()
        };
        let mut spec = HttpSpec {
            expect_status: self.expect_status.clone(),
            body_match: expand("body_match", &self.body_match, escape::verbatim)?,
            ..HttpSpec::default()
        };
        spec.request.headers = expand_headers(&self.headers, variables)?;

        let body = self.body.expose();
        let declared_type = spec.request.header("content-type").or(shared.request.header("content-type"));
        let escape_in_body = body_escape(declared_type, body);
        if declared_type.is_none()
            && let Some(apparent_type) = apparent_type(body)
        {
            spec.request.headers.insert("Content-Type".into(), apparent_type.into());
        }

        let options = &mut *spec.options;
        options.method.clone_from(&self.method);
        options.max_redirects = self.max_redirects.unwrap_or(shared.options.max_redirects);
        options.body = expand("body", body, escape_in_body)?.into();
        options.body_lacks = expand("body_lacks", &self.body_lacks, escape::verbatim)?;
        options.body_regex = expand("body_regex", &self.body_regex, escape::regex)?;
        options.expect_json = expand_assertions("expect_json", &self.expect_json)?;
        options.expect_headers = expand_assertions("expect_headers", &self.expect_headers)?;
        options.expect_body = expand_assertions("expect_body", &self.expect_body)?;
        options.read_body = shared.options.read_body && !self.method.eq_ignore_ascii_case("head");
        Ok(spec)
    }
}

fn in_field(key: &'static str) -> impl Fn(Invalid) -> Invalid {
    move |error| invalid_field!("{field}: {error}", field = key)
}

/// Resolves a step's URL. Its origin is the one that is written before any variable, or else the target's. A captured
/// link is relative to its page, and may also have the origin of the step that captured it.
fn resolve_url(template: &str, target: &Url, variables: &Variables) -> Result<Url, Invalid> {
    let text = variables.expand(template, escape::url)?;
    let captured_at = variables.origin_of_start(template);
    let base = captured_at.map_or(target, |at| &at.response_url);
    let joined = base.join(&text).map_err(|error| invalid!("it is not a URL: {error}"))?;
    let url = parse_url(joined.as_str()).map_err(|error| invalid!("it {error}"))?;
    let has_written_origin = target.join(&fixed_start(template)).is_ok_and(|fixed| fixed.origin() == url.origin());
    if !has_written_origin && captured_at.is_none_or(|at| at.step_url.origin() != url.origin()) {
        return Err(invalid!("a variable must not change its scheme, host or port"));
    }
    let login = (url.username(), url.password());
    if login != ("", None) && login != (target.username(), target.password()) {
        return Err(invalid!("it must not have a user; give the step an Authorization header"));
    }
    Ok(url)
}

fn expand_headers(
    templates: &BTreeMap<String, Secret>,
    variables: &Variables,
) -> Result<BTreeMap<String, Secret>, Invalid> {
    let mut headers = BTreeMap::new();
    for (name, template) in templates {
        // A proxy or a load balancer chooses the server by this header.
        if name.eq_ignore_ascii_case("host") && references(template.expose()).next().is_some() {
            return Err(invalid_field!("{headers}: a variable must not change Host", headers));
        }
        let value = variables.expand(template.expose(), escape::header).map_err(in_field("headers"))?;
        headers.insert(name.clone(), value.into());
    }
    Ok(headers)
}

/// Expands an assertion. An operand with a variable is put in quotes, so that no value can be read as syntax.
fn expand_assertion(template: &str, variables: &Variables) -> Result<String, Invalid> {
    match split_comparison(template) {
        Some((subject, operator, operand)) if operand.contains("$(") => {
            let escape: Escape = if operator.ends_with("matches") { escape::regex } else { escape::verbatim };
            let operand = variables.expand(&operand, escape)?;
            // Without quotes, 19.90 is also equal to 19.9.
            let is_number = ["==", "!="].contains(&operator) && operand.parse::<Number>().is_ok();
            let operand = if is_number { operand } else { Value::from(operand).to_string() };
            Ok(format!("{} {operator} {operand}", variables.expand(subject, escape::json)?))
        }
        _ => variables.expand(template, escape::json),
    }
}

/// How to write a value into a body: by its declared media type or, if that has no escapes, by its apparent one.
fn body_escape(declared_type: Option<&str>, body: &str) -> Escape {
    let declared_type = declared_type.unwrap_or_default().to_ascii_lowercase();
    if declared_type.contains("json") {
        escape::json
    } else if declared_type.contains("xml") {
        escape::xml
    } else if declared_type.starts_with(FORM_TYPE) {
        escape::form
    } else {
        match apparent_type(body) {
            Some(JSON_TYPE) => escape::json,
            Some(_) if declared_type.is_empty() => escape::form,
            None if declared_type.is_empty() && body.trim_start().starts_with('<') => escape::xml,
            _ => escape::verbatim,
        }
    }
}

/// The media type of a body that starts like JSON or like a form.
fn apparent_type(body: &str) -> Option<&'static str> {
    let is_field_name = |name: &str| !name.is_empty() && !name.contains([' ', '\n', '<', '"']);
    if body.trim_start().starts_with(['{', '[']) {
        Some(JSON_TYPE)
    } else if body.split_once('=').is_some_and(|(name, _)| is_field_name(name)) {
        Some(FORM_TYPE)
    } else {
        None
    }
}
