//! Converts the conditions of a Gatus endpoint to options of its check.
//!
//! The functions that apply a condition return `None` if qu cannot express it.

use std::ops::RangeInclusive;

use super::condition::{Condition, Function, Subject};
use crate::{
    model::{
        Check, CheckKind, DnsRecord, DnsSpec, Host, HttpSpec, Invalid, Period, ProbeSpec, SendExpect, invalid, redact,
    },
    resources::import::{
        checks::{assertion, expect_pattern, expect_text, negated},
        source::SourceSettings,
    },
};

/// Gatus accepts any status unless a condition says otherwise.
const FINAL_STATUSES: RangeInclusive<u16> = 200..=999;
const SECONDS_PER_DAY: u64 = 86_400;
/// As many as the options of one check can hold.
const MAX_CONDITIONS: usize = 64;

/// A check with the conditions so far applied.
pub struct Draft {
    pub check: Check,
    /// How many days the domain must still be registered for, which takes a check of its own.
    pub domain_days: Option<u16>,
    /// Assertions about the address of the target's name, which take a check of their own too.
    pub address_assertions: Vec<String>,
    pub has_ipv6_address: bool,
    /// Whether a condition is about anything but the domain.
    pub tests_target: bool,
    /// The HTTP statuses that still pass, in ascending order.
    statuses: Vec<u16>,
    notes: Vec<&'static str>,
}

/// Applies the endpoint's conditions. Fails if they expect the target not to answer.
pub fn apply_conditions(check: Check, endpoint: &mut SourceSettings) -> Result<Draft, Invalid> {
    let texts = endpoint.take_texts("conditions");
    if texts.len() > MAX_CONDITIONS {
        return Err(invalid!("it has more than {MAX_CONDITIONS} conditions"));
    }
    let statuses = FINAL_STATUSES.collect();
    let mut draft = Draft {
        check,
        domain_days: None,
        address_assertions: Vec::new(),
        has_ipv6_address: false,
        tests_target: texts.is_empty(),
        statuses,
        notes: Vec::new(),
    };
    let mut passes_without_answer = !texts.is_empty();
    for text in &texts {
        let condition = Condition::parse(text);
        if condition.as_ref().is_some_and(|condition| draft.expects_no_answer(condition)) {
            return Err(invalid!(
                "`{}` expects the target not to answer, and a check of qu would be inverted",
                without_text_value(text)
            ));
        }
        if condition.as_ref().is_some_and(|condition| draft.expects_failure(condition)) {
            return Err(invalid!("a condition expects a slow or failing target, and a check of qu would be inverted"));
        }
        if text.contains(" && ") || text.contains(" || ") {
            endpoint.note("Gatus has no `&&` or `||`, and reads them as part of a value, as the import does");
        }
        passes_without_answer &= condition.as_ref().is_some_and(holds_without_answer);
        draft.tests_target |= condition.as_ref().is_none_or(|condition| condition.subject != Subject::Domain);
        if condition.and_then(|condition| draft.apply(&condition)).is_none() {
            endpoint.problem(format!("the condition {}", without_text_value(text)));
        }
    }
    if passes_without_answer {
        endpoint.note("its conditions also hold in Gatus when the target does not answer; in qu it is then down");
    }
    endpoint.notes.extend(draft.notes.drain(..).map(String::from));
    match &mut *draft.check.spec {
        ProbeSpec::Http(_) if draft.statuses.is_empty() => return Err(invalid!("no status meets all its conditions")),
        ProbeSpec::Http(http) => http.expect_status = format_ranges(&draft.statuses).parse()?,
        // Any response will do.
        ProbeSpec::Dns(dns) if dns.options.expect_response.is_empty() => {
            dns.options.expect_response.push("rcode exists".into())
        }
        _ => {}
    }
    Ok(draft)
}

/// A condition for a message. Text that a body is compared with may have come from a variable, and be a secret.
fn without_text_value(text: &str) -> String {
    match Condition::parse(text) {
        Some(Condition {
            subject: Subject::Body | Subject::Json(_) | Subject::Constant(_),
            function: None,
            value,
            ..
        }) if !value.is_empty() => text.replace(value, "…"),
        _ => redact(text),
    }
}

/// Gatus tests the conditions even if the request has failed, with zero or nothing in each placeholder.
fn holds_without_answer(condition: &Condition<'_>) -> bool {
    condition.holds_for(match (&condition.subject, condition.function) {
        (Subject::Constant(text), _) => text,
        (Subject::Connected, _) | (_, Some(Function::Has)) => "false",
        (Subject::Json(_), _) if condition.is_wanted().is_some() => "(INVALID)",
        (Subject::Body | Subject::Rcode | Subject::Ip, None) => "",
        _ => "0",
    })
}

impl Draft {
    fn expects_no_answer(&self, condition: &Condition<'_>) -> bool {
        match condition.subject {
            _ if condition.function.is_some() || !holds_without_answer(condition) => false,
            Subject::Connected => !condition.holds_for("true"),
            Subject::Status if self.check.kind() == CheckKind::Http => passing(FINAL_STATUSES, condition).is_empty(),
            _ => false,
        }
    }

    fn expects_failure(&self, condition: &Condition<'_>) -> bool {
        match &condition.subject {
            _ if condition.function.is_some() => false,
            Subject::ResponseTime => {
                condition.operator.starts_with('>') && condition.duration() >= Some(self.check.timeout)
            }
            Subject::Json(path) if self.check.kind() == CheckKind::Grpc => {
                path == "$.status" && !condition.holds_for("SERVING")
            }
            _ => false,
        }
    }

    fn apply(&mut self, condition: &Condition<'_>) -> Option<()> {
        let is_lower_limit = condition.operator.starts_with('>');
        if condition.is_pattern() && matches!(condition.subject, Subject::Body | Subject::Json(_)) {
            self.notes.push("pat() skips every slash in Gatus, and qu compares slashes too");
        }
        let target_ip = match self.check.contacted_host() {
            Some(Host::Ip(ip)) => Some(ip.to_string()),
            _ => None,
        };
        match (&condition.subject, condition.function, &mut *self.check.spec) {
            (Subject::Body | Subject::Json(_), _, _) => return self.apply_to_body(condition),
            (_, Some(_), _) => return None,
            (Subject::Constant(text), ..) if condition.holds_for(text) => {
                self.notes.push("a condition is left out, because it always holds in Gatus");
            }
            // One query finds the addresses of one family.
            (Subject::Ip, ..) if condition.value.contains(':') && condition.value.contains('.') => return None,
            (Subject::Ip, ..) if target_ip.is_some_and(|ip| condition.holds_for(&ip)) => {}
            (Subject::Ip, ..) => {
                self.has_ipv6_address |= condition.value.contains(':');
                self.address_assertions.push(text_assertion(answer_subject(condition), condition)?);
            }
            // Every check requires a connection already.
            (Subject::Connected, ..) if condition.holds_for("true") => {}
            (Subject::Status, _, ProbeSpec::Http(_)) => {
                self.statuses = passing(self.statuses.iter().copied(), condition)
            }
            // Any other type has no status in Gatus, so the condition always holds or never does.
            (Subject::Status, ..) if condition.holds_for("0") => {}
            (Subject::Rcode, _, ProbeSpec::Dns(dns)) => {
                dns.options.expect_response.push(text_assertion("rcode", condition)?)
            }
            (Subject::ResponseTime, ..) if condition.operator.starts_with('<') => {
                let limit = condition.duration().filter(|limit| !limit.0.is_zero())?;
                let earlier = self.check.options.max_latency;
                if limit < self.check.timeout && (earlier.0.is_zero() || limit < earlier) {
                    self.check.options.max_latency = limit;
                }
            }
            (Subject::Domain, ..) if is_lower_limit => {
                self.domain_days = self.domain_days.max(Some(self.days(condition)?))
            }
            (Subject::Certificate, _, ProbeSpec::Http(_) | ProbeSpec::Tls(_)) if is_lower_limit => {
                let days = self.days(condition)?;
                match &mut *self.check.spec {
                    ProbeSpec::Http(http) => http.tls.warn_days = days.max(http.tls.warn_days),
                    ProbeSpec::Tls(spec) => spec.tls.warn_days = days.max(spec.tls.warn_days),
                    _ => {}
                }
            }
            _ => return None,
        }
        Some(())
    }

    /// The condition's duration in whole days, and at least one.
    fn days(&mut self, condition: &Condition<'_>) -> Option<u16> {
        let Period(duration) = condition.duration()?;
        let days = duration.as_secs().div_ceil(SECONDS_PER_DAY).max(1);
        if days * SECONDS_PER_DAY != duration.as_secs() {
            self.notes.push("the time until an expiry is rounded up to whole days");
        }
        days.try_into().ok()
    }

    fn apply_to_body(&mut self, condition: &Condition<'_>) -> Option<()> {
        let expected_text = || condition.substring().or(condition.literal()).filter(|_| condition.operator == "==");
        match (&condition.subject, condition.function, &mut *self.check.spec) {
            (Subject::Json(path), _, ProbeSpec::Http(http)) => {
                if holds_without_answer(condition) {
                    self.notes.push("a body that is not JSON fails in qu, and may pass in Gatus");
                }
                http.options.expect_json.extend(json_assertions(path, condition)?)
            }
            (Subject::Body, _, ProbeSpec::Http(http)) => apply_to_http_body(http, condition)?,
            (Subject::Body, _, ProbeSpec::Dns(dns)) => apply_to_answer(dns, condition)?,
            // The check requires this already.
            (Subject::Json(path), None, ProbeSpec::Grpc(_))
                if path == "$.status" && expected_text() == Some("SERVING") => {}
            (Subject::Body, None, ProbeSpec::Tcp(tcp)) => apply_to_response(&mut tcp.exchange, condition)?,
            (Subject::Body, None, ProbeSpec::Tls(tls)) => apply_to_response(&mut tls.exchange, condition)?,
            (Subject::Body, None, ProbeSpec::Websocket(websocket)) if websocket.options.expect.is_empty() => {
                websocket.options.expect = expected_text()?.into();
                self.notes.push("any message that contains the expected text passes, and not only the first");
            }
            (Subject::Body, None, ProbeSpec::Udp(udp)) if udp.options.expect.is_empty() => {
                udp.options.expect = expected_text()?.into();
                self.notes.push("any reply that contains the expected text passes");
            }
            _ => return None,
        }
        Some(())
    }
}

fn passing(statuses: impl IntoIterator<Item = u16>, condition: &Condition<'_>) -> Vec<u16> {
    let holds = condition.test();
    statuses.into_iter().filter(|status| holds(&status.to_string())).collect()
}

fn apply_to_http_body(http: &mut HttpSpec, condition: &Condition<'_>) -> Option<()> {
    match (condition.function, condition.substring()) {
        (Some(Function::Len), _) => http.options.expect_body.push(count_assertion("length", condition)?),
        (Some(Function::Has), _) => expect_pattern(http, r"\S", expects_presence(condition)?),
        (None, Some(text)) => expect_text(http, text, condition.is_wanted()?),
        (None, None) => expect_pattern(http, &whole_body_regex(condition)?, condition.is_wanted()?),
    }
    Some(())
}

/// Gatus trims the body before it compares it.
fn whole_body_regex(condition: &Condition<'_>) -> Option<String> {
    Some(format!(r"^\s*{}\s*$", constant_regex(condition)?))
}

/// `None` if the value has a variable of a suite, which a regular expression would escape.
fn constant_regex(condition: &Condition<'_>) -> Option<String> {
    condition.regex().filter(|_| !condition.value.contains("$("))
}

/// Gatus reads a response only if it has sent something. The regular expression so far only requires a response.
fn apply_to_response(exchange: &mut SendExpect, condition: &Condition<'_>) -> Option<()> {
    if exchange.send.is_empty() || condition.operator != "==" {
        return None;
    }
    match condition.substring() {
        Some(text) if exchange.expect.is_empty() => exchange.expect = text.into(),
        _ if !exchange.regex.starts_with('^') => exchange.regex = whole_body_regex(condition)?,
        _ => return None,
    }
    Some(())
}

/// The body of a DNS endpoint is its last answer, which changes as a server rotates them. Here any answer will do.
fn apply_to_answer(dns: &mut DnsSpec, condition: &Condition<'_>) -> Option<()> {
    let subject = answer_subject(condition);
    let converted = match (condition.function, dns.record?) {
        (Some(Function::Has), _) => presence_of_answers(expects_presence(condition)?),
        (Some(Function::Len), _) => {
            let holds = condition.test();
            // Only a test of whether there is an answer at all is meaningful.
            (1..=255)
                .all(|length| holds(&length.to_string()) != holds("0"))
                .then(|| presence_of_answers(!holds("0")))?
        }
        (None, _) if condition.value.is_empty() => presence_of_answers(!condition.is_wanted()?),
        (None, DnsRecord::Srv | DnsRecord::Caa | DnsRecord::Soa) => return None,
        // Gatus leaves out the preference.
        (None, DnsRecord::Mx) => {
            assertion(subject, negated("matches", condition.is_wanted()?), &format!(r"^\d+ {}$", condition.regex()?))
        }
        (None, _) => text_assertion(subject, condition)?,
    };
    dns.options.expect_response.push(converted);
    Some(())
}

fn answer_subject(condition: &Condition<'_>) -> &'static str {
    if condition.operator == "==" { "any(answer)" } else { "answer?" }
}

fn presence_of_answers(is_wanted: bool) -> String {
    if is_wanted { "len(answer) > 0" } else { "len(answer) == 0" }.into()
}

/// To Gatus, `null` is the same as a missing value, which is equal to nothing and counts as zero.
fn json_assertions(path: &str, condition: &Condition<'_>) -> Option<Vec<String>> {
    let optional = format!("{path}?");
    Some(match (condition.function, condition.is_wanted()) {
        (Some(Function::Has), _) if expects_presence(condition)? => vec![format!("{path} != null")],
        (Some(Function::Has), _) => vec![format!("{optional} == null")],
        (Some(Function::Len), is_wanted) => {
            let size = count_assertion(&format!("size({path})"), condition)?;
            match is_wanted {
                Some(true) if condition.holds_for("0") => vec![format!("{path} != null"), size],
                Some(false) if !condition.holds_for("0") => vec![assertion(&optional, "not matches", r"^(\[\])?$")],
                _ => vec![size],
            }
        }
        (None, Some(is_wanted)) => vec![text_assertion(if is_wanted { path } else { &optional }, condition)?],
        (None, None) if condition.value.starts_with("$(") => {
            vec![format!("{path} {} {}", condition.operator, condition.value)]
        }
        (None, None) => vec![number_assertion(if condition.holds_for("0") { &optional } else { path }, condition)?],
    })
}

/// For `==` and `!=`.
fn text_assertion(subject: &str, condition: &Condition<'_>) -> Option<String> {
    let is_wanted = condition.is_wanted()?;
    Some(match condition.literal() {
        Some(text) => assertion(subject, condition.operator, text),
        None => assertion(subject, negated("matches", is_wanted), &format!("^{}$", constant_regex(condition)?)),
    })
}

/// For `<` and `>`. Gatus drops the fraction of both sides, so `<= 5` holds for 5.9 too.
fn number_assertion(subject: &str, condition: &Condition<'_>) -> Option<String> {
    condition.value.parse::<f64>().ok()?;
    let is_lower_limit = condition.operator.starts_with('>');
    // The lowest whole number that is above the limit.
    let bound = condition.number().checked_add([">", "<="].contains(&condition.operator).into())?;
    Some(match (is_lower_limit, bound > 0) {
        (true, true) => format!("{subject} >= {bound}"),
        (false, true) => format!("{subject} < {bound}"),
        (true, false) => format!("{subject} > {}", bound.checked_sub(1)?),
        (false, false) => format!("{subject} <= {}", bound.checked_sub(1)?),
    })
}

fn count_assertion(subject: &str, condition: &Condition<'_>) -> Option<String> {
    Some(format!("{subject} {} {}", condition.operator, condition.value.parse::<u64>().ok()?))
}

/// Whether a condition with `has(…)` wants the value to be there. `None` if it holds either way, or neither.
fn expects_presence(condition: &Condition<'_>) -> Option<bool> {
    let (if_present, if_absent) = (condition.holds_for("true"), condition.holds_for("false"));
    (if_present != if_absent).then_some(if_present)
}

/// Formats ascending statuses as in `200-203,205`.
fn format_ranges(statuses: &[u16]) -> String {
    let format_run = |run: &[u16]| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    };
    statuses.chunk_by(|a, b| a + 1 == *b).map(format_run).collect::<Vec<_>>().join(",")
}
