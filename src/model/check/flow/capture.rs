//! Captures: where in a response the value of a variable is.

use http::{HeaderMap, HeaderName};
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
        let text = text.trim();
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
        Ok(Self { name: name.to_owned(), source })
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
            Source::Body(regex) => first_match(regex, body).ok_or_else(|| "the body does not match".to_owned()),
        };
        let cause = match found {
            Ok(value) if value.text.len() <= MAX_VALUE_BYTES => return Ok(value),
            Ok(_) => format!("the value is larger than {} KiB", MAX_VALUE_BYTES >> 10),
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
