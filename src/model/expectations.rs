//! What a check asks of an HTTP response beyond its status.

use http::{HeaderMap, HeaderName};
use regex::Regex;
use serde_json::Value;
use serde_json_path::JsonPath;

use super::{
    Check, Invalid,
    assertion::{Assertion, parse_json_path, parse_regex},
    invalid,
    text::shorten,
};

pub struct Expectations {
    pub contains: String,
    lacks: String,
    pattern: Option<Regex>,
    json: Vec<Assertion<JsonPath>>,
    headers: Vec<Assertion<HeaderName>>,
}

impl Expectations {
    /// `None` if the status is all that counts.
    pub fn of(check: &Check) -> Result<Option<Self>, Invalid> {
        let options = &*check.options;
        let header =
            |name: &str| name.parse().map_err(|_| invalid!("it must start with a header's name, and no colon"));
        let pattern = Some(options.body_regex.as_str()).filter(|pattern| !pattern.is_empty()).map(parse_regex);
        let json = options.expect_json.iter().map(|text| Assertion::parse(text, parse_json_path));
        let headers = options.expect_headers.iter().map(|text| Assertion::parse(text, header));
        let all = Self {
            contains: check.body_match.clone(),
            lacks: options.body_lacks.clone(),
            pattern: pattern.transpose().map_err(|why| invalid!("`body_regex`: {why}"))?,
            json: json.collect::<Result<_, _>>().map_err(|why| invalid!("`expect_json` {why}"))?,
            headers: headers.collect::<Result<_, _>>().map_err(|why| invalid!("`expect_headers` {why}"))?,
        };
        if all.needs_body() && options.method.eq_ignore_ascii_case("head") {
            return Err(invalid!("the answer to HEAD has no body to examine; change `method`"));
        }
        Ok(Some(all).filter(|all| all.needs_body() || !all.headers.is_empty()))
    }

    pub fn needs_body(&self) -> bool {
        !self.contains.is_empty() || self.needs_whole_body()
    }

    /// Otherwise reading may stop at the first match.
    pub fn needs_whole_body(&self) -> bool {
        !self.lacks.is_empty() || self.pattern.is_some() || !self.json.is_empty()
    }

    /// `hide` takes secrets out of what the server said, before that is cut short.
    pub fn verify_headers(&self, headers: &HeaderMap, hide: impl Fn(String) -> String) -> Result<(), String> {
        self.headers.iter().try_for_each(|assertion| {
            let lines: Vec<_> = headers
                .get_all(&assertion.subject)
                .iter()
                .map(|line| String::from_utf8_lossy(line.as_bytes()))
                .collect();
            let joined = (!lines.is_empty()).then(|| Value::from(lines.join(", ")));
            // A cookie is the target's credential, even if it is not one of ours.
            let show = |found| {
                if assertion.subject == "set-cookie" && joined.is_some() { "another".into() } else { hide(found) }
            };
            assertion.evaluate(&Vec::from_iter(&joined)).map_err(|found| unmet(assertion, &show(found)))
        })
    }

    /// `is_cut` says that there was more than `body`.
    pub fn verify_body(&self, body: &str, is_cut: bool, hide: impl Fn(String) -> String) -> Result<(), String> {
        let scope = if is_cut { " in the first 1 MiB" } else { "" };
        if !body.contains(&self.contains) {
            return Err(format!("body match miss{scope}"));
        }
        if !self.lacks.is_empty() && body.contains(&self.lacks) {
            return Err(format!("the body contains {:?}", shorten(&self.lacks, 80)));
        }
        if self.pattern.as_ref().is_some_and(|pattern| !pattern.is_match(body)) {
            return Err(format!("body regex miss{scope}"));
        }
        if self.json.is_empty() {
            return Ok(());
        } else if is_cut {
            return Err("the body is larger than 1 MiB, so it cannot be judged as JSON".into());
        }
        let document: Value = serde_json::from_str(body).map_err(|why| format!("the body is not JSON: {why}"))?;
        self.json.iter().try_for_each(|assertion| {
            assertion
                .evaluate(&assertion.subject.query(&document).all())
                .map_err(|found| unmet(assertion, &hide(found)))
        })
    }
}

fn unmet<S>(assertion: &Assertion<S>, found: &str) -> String {
    format!("expected {}, and found {}", shorten(&assertion.text, 120), shorten(found, 80))
}
