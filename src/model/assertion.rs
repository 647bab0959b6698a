//! Statements about a response, such as `$.status == ok` or `Content-Type contains json`.

use std::cmp::Ordering;

use regex::{Regex, RegexBuilder};
use serde_json::Value;
use serde_json_path::JsonPath;

use super::{Invalid, invalid, text::shorten};

const MAX_PATH_LENGTH: usize = 256;
const MAX_PATH_DEPTH: usize = 4;
const MAX_COMPILED_REGEX_SIZE: usize = 1 << 20;

pub struct Assertion<S> {
    pub text: String,
    pub subject: S,
    count: Option<Count>,
    test: Test,
}

/// What `len(…)` counts.
enum Count {
    /// Of the one list or object that a plain path leads to.
    Members,
    /// Of a path with a wildcard, a filter, a slice or a union, even if it finds just one object.
    Matches,
}

enum Test {
    Exists,
    Absent,
    /// With the value as it was written, since `2.10` is not the text `2.1`.
    Equals(bool, Value, String),
    Compares(&'static [Ordering], f64),
    Contains(String),
    Matches(Regex),
}

impl<S> Assertion<S> {
    pub fn parse(text: &str, subject: impl FnOnce(&str) -> Result<S, Invalid>) -> Result<Self, Invalid> {
        let text = text.trim();
        let is_end = |(_, character, depth): &(usize, char, usize)| *depth == 0 && " \t=!<>".contains(*character);
        let (about, rest) = text.split_at(unquoted(text).find(is_end).map_or(text.len(), |(at, ..)| at));
        let counted = about.strip_prefix("len(").and_then(|inner| inner.strip_suffix(')'));
        let parts = subject(counted.unwrap_or(about)).and_then(|subject| Ok((subject, Test::parse(rest.trim())?)));
        let (subject, test) = parts.map_err(|why| invalid!("{:?}: {why}", shorten(text, 80)))?;
        let finds_many = |path: &str| {
            let syntax: String = unquoted(path).map(|(_, character, _)| character).collect();
            syntax.contains(['*', '?', ':', ',']) || syntax.contains("..")
        };
        let count = counted.map(|path| if finds_many(path) { Count::Matches } else { Count::Members });
        Ok(Self { text: text.to_owned(), subject, count, test })
    }

    /// It must hold of everything that the subject found. If it does not, this says what was there instead.
    pub fn evaluate(&self, found: &[&Value]) -> Result<(), String> {
        let count = Value::from(match (&self.count, found) {
            (Some(Count::Members), [Value::Array(items)]) => items.len(),
            (Some(Count::Members), [Value::Object(members)]) => members.len(),
            (Some(Count::Members), [Value::Null]) => 0,
            _ => found.len(),
        });
        let found = if self.count.is_some() { &[&count][..] } else { found };
        let offence = match found.iter().find(|value| !self.test.holds(value)) {
            Some(value) => value.to_string(),
            None if found.is_empty() && !matches!(self.test, Test::Absent) => "nothing".into(),
            None => return Ok(()),
        };
        Err(offence)
    }
}

impl Test {
    fn parse(text: &str) -> Result<Self, Invalid> {
        let operators = ["==", "!=", "<=", ">=", "<", ">", "contains ", "matches "];
        let Some((operator, operand)) =
            operators.iter().find_map(|word| Some((*word, text.strip_prefix(word)?.trim())))
        else {
            return match text {
                "" | "exists" => Ok(Self::Exists),
                "absent" => Ok(Self::Absent),
                _ => Err(invalid!("go on with ==, !=, <, <=, >, >=, contains or matches and a value, or with absent")),
            };
        };
        let bare = operand.strip_prefix('\'').and_then(|rest| rest.strip_suffix('\''));
        let value = bare.map_or_else(|| serde_json::from_str(operand).unwrap_or_else(|_| operand.into()), Value::from);
        let written = if value.is_number() { operand.to_owned() } else { as_text(&value) };
        let is_unquoted = written == operand && operator != "matches ";
        let compares = |orderings| {
            number(&value)
                .map(|limit| Self::Compares(orderings, limit))
                .ok_or_else(|| invalid!("{operator} needs a number"))
        };
        match operator {
            _ if operand.is_empty() => Err(invalid!("a value must follow; write \"\" for empty text")),
            _ if is_unquoted && (operand.starts_with('=') || operand.contains(" && ") || operand.contains(" || ")) => {
                Err(invalid!("give one operator and one value, in quotes if it holds an operator"))
            }
            "==" | "!=" => Ok(Self::Equals(operator == "==", value, written)),
            "<" => compares(&[Ordering::Less]),
            "<=" => compares(&[Ordering::Less, Ordering::Equal]),
            ">" => compares(&[Ordering::Greater]),
            ">=" => compares(&[Ordering::Greater, Ordering::Equal]),
            "contains " => Ok(Self::Contains(written)),
            _ => parse_regex(&written).map(Self::Matches),
        }
    }

    fn holds(&self, found: &Value) -> bool {
        match self {
            Self::Exists => true,
            Self::Absent => false,
            Self::Equals(is_wanted, value, written) => {
                // Large ids differ in digits that a float does not keep.
                let is_float = value.is_f64() || found.is_f64();
                *is_wanted
                    == (as_text(found) == *written || is_float && value.is_number() && found.as_f64() == value.as_f64())
            }
            Self::Compares(orderings, limit) => {
                number(found).and_then(|found| found.partial_cmp(limit)).is_some_and(|order| orderings.contains(&order))
            }
            Self::Contains(part) => match found {
                Value::Array(items) => items.iter().any(|item| as_text(item) == *part),
                other => as_text(other).contains(part),
            },
            Self::Matches(pattern) => pattern.is_match(&as_text(found)),
        }
    }
}

fn as_text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

fn number(value: &Value) -> Option<f64> {
    value.as_f64().or_else(|| value.as_str()?.trim().parse().ok())
}

pub fn parse_regex(pattern: &str) -> Result<Regex, Invalid> {
    let mut builder = RegexBuilder::new(pattern);
    builder.size_limit(MAX_COMPILED_REGEX_SIZE).dfa_size_limit(MAX_COMPILED_REGEX_SIZE).nest_limit(32);
    builder.build().map_err(|why| {
        let why = why.to_string();
        invalid!(
            "it is not a regular expression that qu takes: {}",
            why.lines().last().unwrap_or("").trim_start_matches("error: ")
        )
    })
}

/// It refuses the forms whose cost multiplies with the size of the document.
pub fn parse_json_path(text: &str) -> Result<JsonPath, Invalid> {
    let syntax: String = unquoted(text).map(|(_, character, _)| character).collect();
    if text.len() > MAX_PATH_LENGTH || unquoted(text).any(|(.., depth)| depth > MAX_PATH_DEPTH) {
        return Err(invalid!("a path may be {MAX_PATH_LENGTH} bytes long, and nest {MAX_PATH_DEPTH} deep"));
    }
    if syntax.contains(',') || syntax.matches("..").count() > 1 || syntax.matches('$').count() > 1 {
        return Err(invalid!("a path may have one $, one .. and no comma"));
    }
    JsonPath::parse(text).map_err(|why| invalid!("it must start with a JSONPath such as $.status or $['a-b'] ({why})"))
}

/// The characters outside quotes, each with its place and the number of brackets that are open after it.
fn unquoted(text: &str) -> impl Iterator<Item = (usize, char, usize)> {
    let (mut quote, mut is_escaped, mut depth) = (None, false, 0usize);
    text.char_indices().filter_map(move |(at, character)| {
        let was_quoted = quote.is_some();
        match (quote, character) {
            _ if std::mem::take(&mut is_escaped) => {}
            (Some(_), '\\') => is_escaped = true,
            (Some(open), _) if open == character => quote = None,
            (None, '"' | '\'') => quote = Some(character),
            (None, '[' | '(') => depth += 1,
            (None, ']' | ')') => depth = depth.saturating_sub(1),
            _ => {}
        }
        (!was_quoted).then_some((at, character, depth))
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn judge(text: &str) -> Result<(), String> {
        let document = json!({
            "status": "ok", "version": "2.1", "load": 0.5, "n": "7", "id": 9007199254740993u64, "tags": ["a b"], "a-b": true,
            "nodes": [{ "up": true, "name": "x y" }, { "up": false, "name": "z" }], "none": null,
        });
        let assertion = Assertion::parse(text, parse_json_path).map_err(|why| why.0)?;
        assertion.evaluate(&assertion.subject.query(&document).all())
    }

    #[test]
    fn what_holds_passes() {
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
        ] {
            assert_eq!(judge(text), Ok(()), "{text}");
        }
    }

    #[test]
    fn what_does_not_hold_says_what_was_there() {
        for (text, found) in [
            ("$.nodes[*].up == true", "false"),
            ("$.missing != 1", "nothing"),
            ("$.version == 2.10", "\"2.1\""),
            ("$.status > 1", "\"ok\""),
            ("$.id == 9007199254740992", "9007199254740993"),
            ("len($.tags) > 1", "1"),
            ("$.load absent", "0.5"),
        ] {
            assert_eq!(judge(text), Err(found.into()), "{text}");
        }
    }

    #[test]
    fn nonsense_and_costly_paths_are_refused() {
        for (text, advice) in [
            ("status == ok", "JSONPath"),
            ("$.a = 1", "go on with =="),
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
            assert!(judge(text).unwrap_err().contains(advice), "{text}: {:?}", judge(text));
        }
    }
}
