//! Assertions about a response, such as `$.status == ok` or `Content-Type contains json`.
//!
//! An assertion is a subject, and then an operator with its operand. The subject may be inside `len(…)`, `size(…)` or
//! `any(…)`, or be followed by `?` if it need not be there.

use std::cmp::Ordering;

use regex::{Regex, RegexBuilder};
use serde_json::Value;
use serde_json_path::JsonPath;

use crate::model::{Invalid, invalid, text::shorten};

const MAX_PATH_LENGTH: usize = 256;
const MAX_PATH_DEPTH: usize = 4;
pub const MAX_COMPILED_REGEX_SIZE: usize = 1 << 20;
const MAX_REGEX_NESTING: u32 = 32;

/// Longer operators come before their prefixes.
const OPERATORS: [&str; 8] = ["==", "!=", "<=", ">=", "<", ">", "contains ", "matches "];
const NEGATED_OPERATORS: [&str; 2] = ["not contains ", "not matches "];

/// A parsed assertion. The subject `S` is a JSONPath or a header name.
pub struct Assertion<S> {
    /// As the user wrote it, for messages.
    pub text: String,
    pub subject: S,
    form: Form,
    predicate: Predicate,
}

/// How the predicate is applied to the values that the subject selects.
#[derive(PartialEq)]
enum Form {
    /// There is a value, and it holds for every one.
    Every,
    /// `SUBJECT?`: it holds for every value, if there are any.
    Optional,
    /// `any(SUBJECT)`: it holds for at least one value.
    Any,
    /// `len(SUBJECT)`: it holds for their number.
    Len(Count),
    /// `size(SUBJECT)`: it holds for the items in a list, or the bytes in the text of any other value.
    Size,
}

/// What `len(…)` counts.
#[derive(PartialEq)]
enum Count {
    /// The members of the one list or object that a plain path selects.
    Members,
    /// The matches of a path with a wildcard, a filter, a slice or a union, even if it selects only one object.
    Matches,
}

/// An operator with its operand.
enum Predicate {
    Exists,
    Absent,
    Equals(Literal),
    NotEquals(Literal),
    /// The value is a number that compares to `limit` in one of these ways.
    Compares {
        orderings: &'static [Ordering],
        limit: f64,
    },
    Contains(String),
    Matches(Regex),
    /// `not contains` or `not matches`.
    Not(Box<Predicate>),
}

/// The value on the right side of an operator.
struct Literal {
    value: Value,
    /// The value as text. A number keeps its spelling, because `2.10` is not equal to the text `2.1`.
    text: String,
}

impl<S> Assertion<S> {
    pub fn parse(text: &str, parse_subject: impl FnOnce(&str) -> Result<S, Invalid>) -> Result<Self, Invalid> {
        let text = text.trim();
        let (subject, predicate) = split_subject(text);
        let (form, subject) = Form::parse(subject);
        let quote = |error: Invalid| error.context(format_args!("{:?}", shorten(text, 80)));
        Ok(Self {
            text: text.to_owned(),
            subject: parse_subject(subject).map_err(quote)?,
            form,
            predicate: Predicate::parse(predicate.trim()).map_err(quote)?,
        })
    }

    pub fn expects_absence(&self) -> bool {
        matches!(self.predicate, Predicate::Absent)
    }

    /// The operand of `==` or `!=`, as text.
    pub fn compared_text(&self) -> Option<&str> {
        match &self.predicate {
            Predicate::Equals(operand) | Predicate::NotEquals(operand) => Some(&operand.text),
            _ => None,
        }
    }

    /// Tests every value that the subject selected. The error describes the first one that fails.
    pub fn evaluate(&self, values: &[&Value]) -> Result<(), String> {
        match &self.form {
            Form::Optional if values.is_empty() => Ok(()),
            Form::Any if values.iter().any(|value| self.predicate.is_true_of(value)) => Ok(()),
            Form::Every | Form::Optional | Form::Any => self.predicate.evaluate(values),
            Form::Len(count) => self.predicate.evaluate(&[&count.apply(values).into()]),
            Form::Size if values.is_empty() => self.predicate.evaluate(&[&0.into()]),
            Form::Size => values.iter().try_for_each(|value| self.predicate.evaluate(&[&size_of_value(value).into()])),
        }
    }
}

/// Whether an assertion has syntax that nodes at feature level 1 cannot read.
pub fn needs_level_2(text: &str) -> bool {
    let (subject, predicate) = split_subject(text.trim());
    !matches!(Form::parse(subject).0, Form::Every | Form::Len(_)) || predicate.trim_start().starts_with("not ")
}

impl Form {
    /// Returns the form, and the subject without it.
    fn parse(subject: &str) -> (Self, &str) {
        let argument = |function: &str| subject.strip_prefix(function)?.strip_prefix('(')?.strip_suffix(')');
        if let Some(path) = argument("len") {
            (Self::Len(Count::of_path(path)), path)
        } else if let Some(path) = argument("size") {
            (Self::Size, path)
        } else if let Some(path) = argument("any") {
            (Self::Any, path)
        } else if let Some(path) = subject.strip_suffix('?')
            // PostgreSQL names a column `?column?`.
            && !path.starts_with('?')
        {
            (Self::Optional, path)
        } else {
            (Self::Every, subject)
        }
    }
}

fn size_of_value(value: &Value) -> usize {
    match value {
        Value::Null => 0,
        Value::Array(items) => items.len(),
        other => as_text(other).len(),
    }
}

impl Count {
    fn of_path(path: &str) -> Self {
        let syntax = without_quoted_text(path);
        if syntax.contains(['*', '?', ':', ',']) || syntax.contains("..") { Self::Matches } else { Self::Members }
    }

    fn apply(&self, values: &[&Value]) -> usize {
        match (self, values) {
            (Self::Members, [Value::Array(items)]) => items.len(),
            (Self::Members, [Value::Object(members)]) => members.len(),
            (Self::Members, [Value::Null]) => 0,
            _ => values.len(),
        }
    }
}

impl Predicate {
    fn parse(text: &str) -> Result<Self, Invalid> {
        match text {
            "" | "exists" => return Ok(Self::Exists),
            "absent" => return Ok(Self::Absent),
            _ => {}
        }
        if NEGATED_OPERATORS.iter().any(|operator| text.starts_with(operator)) {
            return Ok(Self::Not(Box::new(Self::parse(&text["not ".len()..])?)));
        }
        let Some(operator) = OPERATORS.into_iter().find(|operator| text.starts_with(operator)) else {
            return Err(invalid!(
                "expected ==, !=, <, <=, >, >=, [not] contains or [not] matches with a value, or else exists or absent"
            ));
        };
        let source = text[operator.len()..].trim();
        if source.is_empty() {
            return Err(invalid!("a value must follow; write \"\" for empty text"));
        }
        let operand = Literal::parse(source);
        // `=== 1` and `== a && b` are far more likely to be mistakes than comparisons with that text.
        let is_plain_text = operand.text == source && operator != "matches ";
        if is_plain_text && (source.starts_with('=') || source.contains(" && ") || source.contains(" || ")) {
            return Err(invalid!("give one operator and one value, in quotes if it holds an operator"));
        }
        let compares = |orderings| match as_number(&operand.value) {
            Some(limit) => Ok(Self::Compares { orderings, limit }),
            None => Err(invalid!("{operator} needs a number")),
        };
        match operator {
            "==" => Ok(Self::Equals(operand)),
            "!=" => Ok(Self::NotEquals(operand)),
            "<" => compares(&[Ordering::Less]),
            "<=" => compares(&[Ordering::Less, Ordering::Equal]),
            ">" => compares(&[Ordering::Greater]),
            ">=" => compares(&[Ordering::Greater, Ordering::Equal]),
            "contains " => Ok(Self::Contains(operand.text)),
            _ => parse_regex(&operand.text).map(Self::Matches),
        }
    }

    fn evaluate(&self, values: &[&Value]) -> Result<(), String> {
        if values.is_empty() && !matches!(self, Self::Absent) {
            return Err("nothing".into());
        }
        match values.iter().find(|value| !self.is_true_of(value)) {
            Some(value) => Err(value.to_string()),
            None => Ok(()),
        }
    }

    fn is_true_of(&self, value: &Value) -> bool {
        match self {
            Self::Exists => true,
            Self::Absent => false,
            Self::Equals(operand) => operand.equals(value),
            Self::NotEquals(operand) => !operand.equals(value),
            Self::Compares { orderings, limit } => {
                let ordering = as_number(value).and_then(|number| number.partial_cmp(limit));
                ordering.is_some_and(|ordering| orderings.contains(&ordering))
            }
            Self::Contains(text) => match value {
                Value::Array(items) => items.iter().any(|item| as_text(item) == *text),
                other => as_text(other).contains(text),
            },
            Self::Matches(regex) => regex.is_match(&as_text(value)),
            Self::Not(predicate) => !predicate.is_true_of(value),
        }
    }
}

impl Literal {
    /// Reads text in single quotes, or JSON, or else takes `source` as plain text.
    fn parse(source: &str) -> Self {
        let value = match source.strip_prefix('\'').and_then(|rest| rest.strip_suffix('\'')) {
            Some(quoted) => quoted.into(),
            None => serde_json::from_str::<Value>(source).unwrap_or_else(|_| source.into()),
        };
        let text = if value.is_number() { source.to_owned() } else { as_text(&value) };
        Self { value, text }
    }

    fn equals(&self, value: &Value) -> bool {
        // Two integers are compared only as text, because large ids differ in digits that a float does not keep.
        let compares_as_float = self.value.is_number() && (self.value.is_f64() || value.is_f64());
        as_text(value) == self.text || (compares_as_float && value.as_f64() == self.value.as_f64())
    }
}

/// Splits an assertion after its subject.
fn split_subject(text: &str) -> (&str, &str) {
    let subject_end = unquoted(text).find(|found| found.depth == 0 && " \t=!<>".contains(found.character));
    text.split_at(subject_end.map_or(text.len(), |found| found.position))
}

/// The subject of an assertion, its operator, and its operand without quotes. `None` if it has no operator.
pub fn split_comparison(text: &str) -> Option<(&str, &'static str, String)> {
    let (subject, predicate) = split_subject(text.trim());
    let predicate = predicate.trim();
    let operator = OPERATORS.into_iter().chain(NEGATED_OPERATORS).find(|operator| predicate.starts_with(operator))?;
    Some((subject, operator.trim_end(), Literal::parse(predicate[operator.len()..].trim()).text))
}

/// A string without its quotes, or any other value as JSON.
pub fn as_text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

/// A number, or a string that spells one.
fn as_number(value: &Value) -> Option<f64> {
    value.as_f64().or_else(|| value.as_str()?.trim().parse().ok())
}

/// Compiles a regular expression within limits on its size.
pub fn parse_regex(pattern: &str) -> Result<Regex, Invalid> {
    let mut builder = RegexBuilder::new(pattern);
    builder.size_limit(MAX_COMPILED_REGEX_SIZE).dfa_size_limit(MAX_COMPILED_REGEX_SIZE).nest_limit(MAX_REGEX_NESTING);
    builder.build().map_err(|error| {
        // The lines before the last one draw the pattern.
        let message = error.to_string();
        let cause = message.lines().last().unwrap_or("").trim_start_matches("error: ");
        invalid!("it is not a supported regular expression: {cause}")
    })
}

/// Parses a JSONPath, and refuses the forms whose cost can grow much faster than the document.
pub fn parse_json_path(text: &str) -> Result<JsonPath, Invalid> {
    if text.len() > MAX_PATH_LENGTH || unquoted(text).any(|found| found.depth > MAX_PATH_DEPTH) {
        return Err(invalid!("a path may be {MAX_PATH_LENGTH} bytes long, and nest {MAX_PATH_DEPTH} deep"));
    }
    let syntax = without_quoted_text(text);
    if syntax.contains(',') || syntax.matches("..").count() > 1 || syntax.matches('$').count() > 1 {
        return Err(invalid!("a path may have one $, one .. and no comma"));
    }
    JsonPath::parse(text)
        .map_err(|error| invalid!("it must start with a JSONPath such as $.status or $['a-b'] ({error})"))
}

/// A character that is not inside quotes.
struct Unquoted {
    /// Its byte offset.
    position: usize,
    character: char,
    /// How many brackets and parentheses are open after it.
    depth: usize,
}

fn without_quoted_text(text: &str) -> String {
    unquoted(text).map(|found| found.character).collect()
}

/// The characters of `text` outside quotes, including each opening quote.
fn unquoted(text: &str) -> impl Iterator<Item = Unquoted> {
    let mut open_quote = None;
    let mut is_escaped = false;
    let mut depth = 0usize;
    text.char_indices().filter_map(move |(position, character)| {
        if let Some(quote) = open_quote {
            if is_escaped {
                is_escaped = false;
            } else if character == '\\' {
                is_escaped = true;
            } else if character == quote {
                open_quote = None;
            }
            return None;
        }
        match character {
            '"' | '\'' => open_quote = Some(character),
            '[' | '(' => depth += 1,
            ']' | ')' => depth = depth.saturating_sub(1),
            _ => {}
        }
        Some(Unquoted { position, character, depth })
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn evaluate(text: &str) -> Result<(), String> {
        let document = json!({
            "status": "ok", "version": "2.1", "load": 0.5, "n": "7", "id": 9007199254740993u64, "tags": ["a b"], "a-b": true,
            "nodes": [{ "up": true, "name": "x y" }, { "up": false, "name": "z" }], "none": null,
        });
        let assertion = Assertion::parse(text, parse_json_path).map_err(|error| error.to_string())?;
        assertion.evaluate(&assertion.subject.query(&document).all())
    }

    #[test]
    fn a_true_assertion_passes() {
        for text in [
            "$.status == ok",
            "$.status=='ok'",
            r#"$.status != "OK""#,
            "$.load < 1",
            "$.load == 0.50",
            "$.n >= 7",
            "$.n == 7",
            "$['a-b'] == true",
            "$.tags contains a b",
            r"$.status matches ^o\w$",
            "$.nodes[?@.name == 'x y'].up == true",
            "len($.nodes) == 2",
            "len($.none) == 0",
            "len($.nodes[?@.up == false]) <= 1",
            "$.error absent",
            "$.status",
            "$.error? != true",
            "$.none? == null",
            "$.status not matches ^e",
            "$.tags not contains a",
            "any($.nodes[*].up) == false",
            "size($.status) == 2",
            "size($.nodes) == 2",
            "size($.missing) == 0",
        ] {
            assert_eq!(evaluate(text), Ok(()), "{text}");
        }
    }

    #[test]
    fn a_false_assertion_reports_the_value_that_it_found() {
        for (text, found) in [
            ("$.nodes[*].up == true", "false"),
            ("$.missing != 1", "nothing"),
            ("$.version == 2.10", "\"2.1\""),
            ("$.status > 1", "\"ok\""),
            ("$.id == 9007199254740992", "9007199254740993"),
            ("len($.tags) > 1", "1"),
            ("$.load absent", "0.5"),
            ("$.status? != ok", "\"ok\""),
            ("$.status not contains k", "\"ok\""),
            ("$.missing not matches x", "nothing"),
            ("any($.nodes[*].name) == y", "\"x y\""),
            ("any($.missing) != 1", "nothing"),
            ("size($.version) > 3", "3"),
        ] {
            assert_eq!(evaluate(text), Err(found.into()), "{text}");
        }
    }

    #[test]
    fn only_new_syntax_needs_level_2() {
        assert!(["$.a? == 1", "any($.a) == 1", "size(Server) > 1", "$.a not matches x"].into_iter().all(needs_level_2));
        assert!(!["$.a == not x?", "len($.a[?@.b]) > 1", "not exists"].into_iter().any(needs_level_2));
    }

    #[test]
    fn malformed_assertions_and_costly_paths_are_refused() {
        for (text, advice) in [
            ("status == ok", "JSONPath"),
            ("$.a = 1", "expected =="),
            ("$.a === 1", "one operator"),
            ("$.a == ok && $.b < 1", "one operator"),
            ("$.a <", "a value must follow"),
            ("$.a < soon", "needs a number"),
            ("$.a matches (", "unclosed group"),
            (r"$.a matches (\w{99}){99}", "size limit"),
            ("$[*,*][*,*]", "no comma"),
            ("$..*..*", "one .."),
            ("$[?@[?@[?@[?@[?@]]]]]", "nest 4 deep"),
        ] {
            assert!(evaluate(text).unwrap_err().contains(advice), "{text}: {:?}", evaluate(text));
        }
    }

    #[test]
    fn fuzz_assertions() {
        let samples = ["$.a[?@.b > 1].c? not matches ^x", "size($.a) >= 2", "any($.a[*]) == \"é\"", "text contains x"];
        let values = [Value::from("é"), serde_json::json!([1.5, { "a": null }]), Value::from(1e308)];
        crate::fuzz::fuzz(&samples, |text| {
            for key in ["expect_json", "expect_headers", "expect_body"] {
                let _ = crate::model::Item::validate(&crate::model::Check::example().with(key, vec![text]));
            }
            if let Ok(assertion) = Assertion::parse(text, |_| Ok(())) {
                let _ = (assertion.evaluate(&[]), assertion.evaluate(&values.each_ref()));
            }
        });
    }
}
