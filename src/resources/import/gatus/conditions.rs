//! Converts the conditions of a Gatus endpoint, such as `[STATUS] == 200`, to options of its check.
//!
//! The functions that apply a condition return `None` if qu cannot express it.

use std::time::Duration;

use crate::{
    model::{Check, Expectations, HttpSpec, Invalid, Period, ProbeSpec, TlsSpec, redact},
    resources::import::source::SourceSettings,
};

const OPERATORS: [&str; 6] = ["==", "!=", "<=", ">=", "<", ">"];

/// Returns the check with the endpoint's conditions applied. Adds a note to `dropped` for each that cannot be.
pub fn apply_conditions(
    check: Check,
    endpoint: &mut SourceSettings,
    dropped: &mut Vec<String>,
) -> Result<Check, Invalid> {
    // Gatus accepts any status unless a condition says otherwise.
    let mut draft = Draft { check, statuses: (200..600).collect() };
    for text in endpoint.take_texts("conditions") {
        match Condition::parse(&text).and_then(|condition| draft.clone().with(&condition)) {
            Some(updated) => draft = updated,
            None => dropped.push(format!("{}: the condition {}", endpoint.subject, redact(&text))),
        }
    }
    let Draft { mut check, statuses } = draft;
    if let ProbeSpec::Http(http) = &mut *check.spec {
        http.expect_status = format_ranges(&statuses).parse()?;
    }
    Ok(check)
}

/// A condition of the form `SUBJECT OPERATOR VALUE`.
struct Condition<'a> {
    subject: &'a str,
    operator: &'static str,
    value: &'a str,
}

impl<'a> Condition<'a> {
    fn parse(text: &'a str) -> Option<Self> {
        OPERATORS.into_iter().find_map(|operator| {
            let (subject, value) = text.split_once(&format!(" {operator} "))?;
            Some(Self { subject: subject.trim(), operator, value: value.trim() })
        })
    }

    /// The values that it compares with: those of `any(a, b)`, or else the one value.
    fn choices(&self) -> Vec<&'a str> {
        match argument_of("any", self.value) {
            Some(list) => list.split(',').map(str::trim).collect(),
            None => vec![self.value],
        }
    }

    /// The regular expression for a value of the form `pat(GLOB)`.
    fn glob_regex(&self) -> Option<String> {
        let glob = argument_of("pat", self.value)?;
        Some(format!("(?s)^{}$", regex::escape(glob).replace(r"\*", ".*")))
    }

    /// A regular expression for text that starts with one of the choices.
    fn choices_regex(&self) -> String {
        let escaped: Vec<_> = self.choices().into_iter().map(regex::escape).collect();
        format!("^(?:{})", escaped.join("|"))
    }

    /// The text in a value of the form `pat(*TEXT*)`.
    fn substring(&self) -> Option<&'a str> {
        let text = argument_of("pat", self.value)?.strip_prefix('*')?.strip_suffix('*')?;
        if text.contains('*') { None } else { Some(text) }
    }

    /// The condition as a JSON assertion, if it is about a part of the body.
    fn json_assertion(&self) -> Option<String> {
        let Self { subject, operator, value } = *self;
        let path = |subject: &str| Some(format!("${}", subject.strip_prefix("[BODY]")?));
        if let Some(part) = argument_of("has", subject)
            && operator == "=="
        {
            let test = if value == "true" { "exists" } else { "absent" };
            return Some(format!("{} {test}", path(part)?));
        }
        if let Some(part) = argument_of("len", subject)
            && value.parse::<u64>().is_ok()
        {
            return Some(format!("len({}) {operator} {value}", path(part)?));
        }
        let path = path(subject)?;
        match (self.glob_regex(), operator) {
            (Some(regex), "==") => Some(format!("{path} matches {regex}")),
            (None, "==") if self.choices().len() > 1 => Some(format!("{path} matches {}$", self.choices_regex())),
            (None, _) if !value.contains(['[', '(']) => Some(format!("{path} {operator} {value}")),
            _ => None,
        }
    }
}

/// A check with the conditions so far applied.
#[derive(Clone)]
struct Draft {
    check: Check,
    /// The HTTP statuses that still pass, in ascending order.
    statuses: Vec<u16>,
}

impl Draft {
    fn with(mut self, condition: &Condition<'_>) -> Option<Self> {
        let Condition { subject, operator, value } = *condition;
        match (subject, operator, &mut *self.check.spec) {
            // Every check requires these already.
            ("[CONNECTED]", "==", _) if value == "true" => {}
            ("[DNS_RCODE]", "==", _) if value == "NOERROR" => {}
            ("[STATUS]", _, ProbeSpec::Http(_)) => self.apply_status(condition)?,
            // Gatus alerts when this fails, so it becomes the timeout and not the latency that counts as degraded.
            ("[RESPONSE_TIME]", "<" | "<=", _) => {
                let limit = Period(Duration::from_millis(value.parse().ok()?));
                self.check.timeout = self.check.timeout.min(limit);
            }
            (
                "[CERTIFICATE_EXPIRATION]",
                ">" | ">=",
                ProbeSpec::Http(HttpSpec { tls, .. }) | ProbeSpec::Tls(TlsSpec { tls, .. }),
            ) => {
                let days = value.strip_suffix('d').and_then(|days| days.parse().ok());
                tls.warn_days =
                    days.or_else(|| value.parse::<Period>().ok()?.0.as_secs().div_ceil(86_400).try_into().ok())?;
            }
            ("[BODY]", "==", ProbeSpec::Dns(dns))
                if condition.glob_regex().is_none() && condition.choices().len() == 1 =>
            {
                set_once(&mut dns.expect, value.into())?;
            }
            ("[BODY]", "==" | "!=", ProbeSpec::Http(http)) => apply_body(http, condition)?,
            (_, _, ProbeSpec::Http(http)) => {
                http.options.expect_json.push(condition.json_assertion()?);
                Expectations::of(http).ok()?;
            }
            _ => return None,
        }
        Some(self)
    }

    fn apply_status(&mut self, condition: &Condition<'_>) -> Option<()> {
        let numbers: Vec<u16> = condition.choices().iter().map(|choice| choice.parse().ok()).collect::<Option<_>>()?;
        let bound = *numbers.first()?;
        self.statuses.retain(|&status| match condition.operator {
            "==" => numbers.contains(&status),
            "!=" => !numbers.contains(&status),
            "<=" => status <= bound,
            ">=" => status >= bound,
            "<" => status < bound,
            _ => status > bound,
        });
        Some(())
    }
}

/// Applies a condition on the whole body of an HTTP response.
fn apply_body(http: &mut HttpSpec, condition: &Condition<'_>) -> Option<()> {
    match (condition.substring(), condition.operator) {
        (Some(text), "==") => set_once(&mut http.body_match, text.into()),
        (Some(text), _) => set_once(&mut http.options.body_lacks, text.into()),
        (None, "==") => {
            let regex = condition.glob_regex().unwrap_or_else(|| format!(r"{}\s*$", condition.choices_regex()));
            set_once(&mut http.options.body_regex, regex)
        }
        (None, _) => None,
    }
}

/// Sets an option, unless an earlier condition has set it already.
fn set_once(option: &mut String, value: String) -> Option<()> {
    if !option.is_empty() {
        return None;
    }
    *option = value;
    Some(())
}

/// The argument in text of the form `FUNCTION(ARGUMENT)`.
fn argument_of<'a>(function: &str, text: &'a str) -> Option<&'a str> {
    text.strip_prefix(function)?.strip_prefix('(')?.strip_suffix(')')
}

/// Formats ascending statuses as in `200-203,205`.
fn format_ranges(statuses: &[u16]) -> String {
    let format_run = |run: &[u16]| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    };
    statuses.chunk_by(|a, b| a + 1 == *b).map(format_run).collect::<Vec<_>>().join(",")
}
