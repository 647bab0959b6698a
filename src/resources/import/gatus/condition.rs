//! Parses a condition of Gatus, such as `[STATUS] == 200`, as Gatus does.

use std::{cmp::Ordering, time::Duration};

use regex::Regex;

use crate::{model::Period, resources::import::checks::json_member};

/// In the order in which Gatus looks for them, each with the operator that holds when the two sides are swapped.
const OPERATORS: [(&str, &str); 6] = [("==", "=="), ("!=", "!="), ("<=", ">="), (">=", "<="), (">", "<"), ("<", ">")];

/// A condition of the form `SUBJECT OPERATOR VALUE`.
pub struct Condition<'a> {
    pub subject: Subject,
    pub function: Option<Function>,
    pub operator: &'static str,
    pub value: &'a str,
}

/// A placeholder.
#[derive(PartialEq)]
pub enum Subject {
    Status,
    Connected,
    ResponseTime,
    Rcode,
    Certificate,
    Domain,
    Ip,
    Body,
    /// A part of the body, as a JSONPath.
    Json(String),
    /// Text that is no placeholder, as in `[STATUS] > 1 && [STATUS] < 2`, where Gatus finds only one operator.
    Constant(String),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Function {
    Len,
    Has,
}

impl<'a> Condition<'a> {
    /// `None` unless one side is a constant.
    pub fn parse(text: &'a str) -> Option<Self> {
        let found = OPERATORS.into_iter().find(|(operator, _)| text.contains(&format!(" {operator} ")))?;
        let (operator, swapped) = found;
        let separator = format!(" {operator} ");
        let mut sides = text.split(&separator).map(str::trim);
        let (left, right) = (sides.next()?, sides.next()?);
        match (parse_subject(left), parse_subject(right)) {
            (Some((subject, function)), None) => Some(Self { subject, function, operator, value: right }),
            (None, Some((subject, function))) => Some(Self { subject, function, operator: swapped, value: left }),
            (None, None) if !text.contains("$(") && !left.contains(['(', '.']) => {
                Some(Self { subject: Subject::Constant(left.into()), function: None, operator, value: right })
            }
            _ => None,
        }
    }

    /// Whether the operator is `==`. `None` if it compares numbers.
    pub fn is_wanted(&self) -> Option<bool> {
        ["==", "!="].contains(&self.operator).then_some(self.operator == "==")
    }

    /// Whether it holds if the subject has this value. The function is not applied to it.
    pub fn holds_for(&self, found: &str) -> bool {
        self.test()(found)
    }

    /// Like [`Self::holds_for`], prepared for many values.
    pub fn test(&self) -> impl Fn(&str) -> bool {
        let pattern = self.is_pattern().then(|| Regex::new(&format!("^{}$", self.regex()?)).ok());
        let (choices, limit) = (self.choices(), self.number());
        move |found| match (self.is_wanted(), &pattern) {
            (Some(is_wanted), Some(pattern)) => {
                pattern.as_ref().is_some_and(|regex| regex.is_match(found)) == is_wanted
            }
            (Some(is_wanted), None) => choices.contains(&found) == is_wanted,
            (None, _) => match to_number(found).cmp(&limit) {
                Ordering::Less => self.operator.starts_with('<'),
                Ordering::Equal => self.operator.ends_with('='),
                Ordering::Greater => self.operator.starts_with('>'),
            },
        }
    }

    /// The value as Gatus reads it beside `<` or `>`: a duration in milliseconds, a whole number, or else zero.
    pub fn number(&self) -> i64 {
        to_number(self.value)
    }

    pub fn duration(&self) -> Option<Period> {
        Some(Period(Duration::from_millis(self.number().try_into().ok()?)))
    }

    /// The value, unless it is a pattern or a choice.
    pub fn literal(&self) -> Option<&'a str> {
        (argument_of("pat", self.value).or(argument_of("any", self.value)).is_none()).then_some(self.value)
    }

    /// The text in a value of the form `pat(*TEXT*)`.
    pub fn substring(&self) -> Option<&'a str> {
        let text = argument_of("pat", self.value)?.strip_prefix('*')?.strip_suffix('*')?;
        (!text.is_empty() && !text.contains(['*', '?', '[', '\\'])).then_some(text)
    }

    pub fn is_pattern(&self) -> bool {
        argument_of("pat", self.value).is_some()
    }

    /// A regular expression, without anchors, for the texts that equal the value. `None` if a pattern is malformed.
    pub fn regex(&self) -> Option<String> {
        match argument_of("pat", self.value) {
            Some(glob) => Some(format!("(?s:{})", glob_to_regex(glob)?)),
            None => Some(format!("(?:{})", Vec::from_iter(self.choices().into_iter().map(regex::escape)).join("|"))),
        }
    }

    /// The values that it compares with: those of `any(a, b)`, or else the one value.
    fn choices(&self) -> Vec<&'a str> {
        match argument_of("any", self.value) {
            Some(list) => list.split(',').map(str::trim).collect(),
            None => vec![self.value],
        }
    }
}

/// A placeholder, which may be in any case, with the function around it.
pub fn parse_subject(text: &str) -> Option<(Subject, Option<Function>)> {
    let (text, function) = match (argument_of("len", text), argument_of("has", text)) {
        (Some(inner), _) => (inner, Some(Function::Len)),
        (_, Some(inner)) => (inner, Some(Function::Has)),
        _ => (text, None),
    };
    let (name, path) = text.strip_prefix('[')?.split_once(']')?;
    let subject = match (name.to_ascii_uppercase().as_str(), path) {
        ("STATUS", "") => Subject::Status,
        ("CONNECTED", "") => Subject::Connected,
        ("RESPONSE_TIME", "") => Subject::ResponseTime,
        ("DNS_RCODE", "") => Subject::Rcode,
        ("CERTIFICATE_EXPIRATION", "") => Subject::Certificate,
        ("DOMAIN_EXPIRATION", "") => Subject::Domain,
        ("IP", "") => Subject::Ip,
        ("BODY", "") => Subject::Body,
        ("BODY", path) if path.starts_with(['.', '[']) => Subject::Json(json_path(path)?),
        _ => return None,
    };
    Some((subject, function))
}

/// Converts a path such as `.a-b[0].c`, in which a name may have any character but a dot or a bracket.
fn json_path(path: &str) -> Option<String> {
    let mut converted = String::from("$");
    for key in path.trim_start_matches('.').split('.') {
        let mut parts = key.split('[');
        converted.extend(parts.next().filter(|name| !name.is_empty()).map(json_member));
        for index in parts {
            converted += &format!("[{}]", index.strip_suffix(']')?.parse::<u32>().ok()?);
        }
    }
    Some(converted)
}

fn to_number(text: &str) -> i64 {
    let millis = || text.parse::<Period>().ok()?.0.as_millis().try_into().ok();
    text.parse::<f64>().ok().map(|number| number as i64).or_else(millis).unwrap_or(0)
}

/// Converts a pattern of Go's `filepath.Match`. Gatus removes every slash first, so `*` and `?` match any character.
fn glob_to_regex(glob: &str) -> Option<String> {
    let mut regex = String::new();
    let mut is_in_class = false;
    let mut characters = glob.chars().peekable();
    let literal = |character: char| regex::escape(character.encode_utf8(&mut [0; 4]));
    while let Some(character) = characters.next() {
        match (character, is_in_class) {
            ('\\', _) => regex += &literal(characters.next()?),
            ('*', false) => regex += ".*",
            ('?', false) => regex += ".",
            ('[', false) => {
                is_in_class = true;
                regex.push('[');
                regex.extend(characters.next_if_eq(&'^'));
            }
            (']' | '-', true) => {
                is_in_class = character == '-';
                regex.push(character);
            }
            _ => regex += &literal(character),
        }
    }
    (!is_in_class).then_some(regex)
}

/// The argument in text of the form `FUNCTION(ARGUMENT)`.
fn argument_of<'a>(function: &str, text: &'a str) -> Option<&'a str> {
    text.strip_prefix(function)?.strip_prefix('(')?.strip_suffix(')')
}
