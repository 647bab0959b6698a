//! Captures: where in a response the value of a variable is.

use http::{HeaderMap, HeaderName, header};
use percent_encoding::percent_decode_str;
use regex::Regex;
use serde_json::Value;
use serde_json_path::JsonPath;

use super::{Variable, Variables, escape};
use crate::model::{
    Invalid,
    check::assertion::{parse_json_path, parse_regex},
    invalid,
};

const MAX_VALUE_BYTES: usize = 16 << 10;

/// One parsed entry of a step's `capture`.
pub struct Capture {
    /// The variable that it sets.
    pub name: String,
    source: Source,
    is_percent_encoded: bool,
}

enum Source {
    Json(JsonPath),
    /// The first header of this name or, with a pattern, the first match in any of them.
    Header(HeaderName, Option<Regex>),
    Cookie(String),
    Body(Regex),
}

impl Capture {
    pub(super) fn parse(name: &str, text: &str, variables: &Variables) -> Result<Self, Invalid> {
        let pattern = |template: &str| parse_regex(&variables.expand(template, escape::regex)?);
        let encoded = text.trim().strip_prefix("urldecode:");
        let text = encoded.unwrap_or(text).trim();
        let source = match text.split_once(':') {
            _ if text.starts_with('$') => Source::Json(parse_json_path(&variables.expand(text, escape::json)?)?),
            Some(("regex", template)) => Source::Body(pattern(template.trim_start())?),
            Some(("cookie", cookie)) if !cookie.is_empty() => Source::Cookie(cookie.trim().to_owned()),
            Some(("header", rest)) => {
                let (header, regex) = match rest.split_once(" regex:") {
                    Some((header, template)) => (header, Some(pattern(template.trim_start())?)),
                    None => (rest, None),
                };
                let header = header.trim().parse().map_err(|_| invalid!("a header's name must follow `header:`"))?;
                Source::Header(header, regex)
            }
            _ => return Err(invalid!("write a JSONPath such as $.id, header:NAME, cookie:NAME or regex:PATTERN")),
        };
        Ok(Self { name: name.to_owned(), source, is_percent_encoded: encoded.is_some() })
    }

    pub fn needs_body(&self) -> bool {
        matches!(self.source, Source::Json(_) | Source::Body(_))
    }

    /// Finds the value in a response. `cookie` looks up a cookie by its name. The error quotes nothing of the response.
    pub fn find(
        &self,
        headers: &HeaderMap,
        cookie: impl Fn(&str) -> Option<String>,
        body: &str,
    ) -> Result<Variable, String> {
        let found = match &self.source {
            Source::Json(path) => find_in_json(path, body),
            Source::Header(name, regex) => find_in_headers(headers, name, regex.as_ref()),
            Source::Cookie(name) => {
                cookie(name).as_deref().map(Variable::from).ok_or_else(|| format!("there is no cookie {name}"))
            }
            Source::Body(regex) => find_in_body(regex, headers, body),
        };
        let cause = match found {
            Ok(value) if value.text.len() > MAX_VALUE_BYTES => {
                format!("the value is larger than {} KiB", MAX_VALUE_BYTES >> 10)
            }
            Ok(value) if self.is_percent_encoded => {
                return Ok(percent_decode_str(&value.text).decode_utf8_lossy().as_ref().into());
            }
            Ok(value) => return Ok(value),
            Err(cause) => cause,
        };
        Err(format!("cannot capture {}: {cause}", self.name))
    }
}

fn find_in_json(path: &JsonPath, body: &str) -> Result<Variable, String> {
    let document: Value = serde_json::from_str(body).map_err(|error| format!("the body is not JSON: {error}"))?;
    match path.query(&document).first() {
        None => Err("its path finds nothing".into()),
        Some(Value::Null) => Err("its path finds null".into()),
        Some(value) => Ok(value.into()),
    }
}

/// In HTML and XML, entities are decoded: templates write the `+` in a token as `&#43;`.
fn find_in_body(regex: &Regex, headers: &HeaderMap, body: &str) -> Result<Variable, String> {
    let found = first_match(regex, body).ok_or("the body does not match")?;
    let media_type = headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let is_markup = ["html", "xml"].iter().any(|name| media_type.to_ascii_lowercase().contains(name));
    Ok(if is_markup { html_escape::decode_html_entities(&found.text).as_ref().into() } else { found })
}

fn find_in_headers(headers: &HeaderMap, name: &HeaderName, regex: Option<&Regex>) -> Result<Variable, String> {
    let mut values = headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes()));
    match regex {
        None => values.next().as_deref().map(Variable::from).ok_or_else(|| format!("there is no header {name}")),
        Some(regex) => {
            values.find_map(|value| first_match(regex, &value)).ok_or_else(|| format!("no header {name} matches"))
        }
    }
}

/// The first group that takes part in the first match, or else the whole match.
fn first_match(regex: &Regex, text: &str) -> Option<Variable> {
    let groups = regex.captures(text)?;
    let found = groups.iter().skip(1).flatten().next().or(groups.get(0))?;
    Some(found.as_str().into())
}
