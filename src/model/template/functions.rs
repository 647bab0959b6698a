//! Go's built-in functions, but for `and` and `or`, which decide what is evaluated.

use std::cmp::Ordering;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::{
    Value::{self, Bool, Duration, Float, Int, List, Map, Text},
    check_length,
    printf::printf,
};
use crate::model::{Invalid, invalid, text::comma_list};

pub const NAMES: [&str; 18] = [
    "and", "or", "not", "eq", "ne", "lt", "le", "gt", "ge", "len", "index", "slice", "print", "println", "printf",
    "html", "js", "urlquery",
];
const QUERY_ESCAPES: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~').remove(b' ');

pub fn call(name: &str, arguments: &[Value]) -> Result<Value, Invalid> {
    let misuse = || invalid!("{name} cannot take ({})", comma_list(arguments.iter().take(8).map(Value::type_name)));
    let order = |left, right| compare(left, right).ok_or_else(misuse);
    let equals = |left: &Value, right: &Value| match (left, right) {
        (Bool(_), Bool(_)) | (Value::Time(_), Value::Time(_)) | (Value::Nil, _) | (_, Value::Nil) => Ok(left == right),
        _ => compare(left, right).map(Ordering::is_eq).ok_or_else(misuse),
    };
    Ok(match (name, arguments) {
        ("not", [value]) => Bool(!value.is_true()),
        ("eq", [left, others @ ..]) if !others.is_empty() => Bool(
            others.iter().map(|right| equals(left, right)).find(|result| *result != Ok(false)).unwrap_or(Ok(false))?,
        ),
        ("ne", [left, right]) => Bool(!equals(left, right)?),
        ("lt", [left, right]) => Bool(order(left, right)?.is_lt()),
        ("le", [left, right]) => Bool(order(left, right)?.is_le()),
        ("gt", [left, right]) => Bool(order(left, right)?.is_gt()),
        ("ge", [left, right]) => Bool(order(left, right)?.is_ge()),
        ("len", [value]) => Int(value.len().ok_or_else(misuse)? as i64),
        ("index", [whole, keys @ ..]) => keys.iter().try_fold(whole.clone(), |whole, key| index(&whole, key))?,
        ("slice", [whole, bounds @ ..]) if bounds.len() <= 2 => slice(whole, bounds)?,
        ("printf", [Text(format), rest @ ..]) => printf(format, rest)?.into(),
        ("print", _) => print(arguments, false)?.into(),
        ("println", _) => (print(arguments, true)? + "\n").into(),
        ("html", _) => print(arguments, false)?.chars().map(escape_html).collect::<String>().into(),
        ("js", _) => print(arguments, false)?.chars().map(escape_javascript).collect::<String>().into(),
        ("urlquery", _) => {
            utf8_percent_encode(&print(arguments, false)?, QUERY_ESCAPES).to_string().replace(' ', "+").into()
        }
        _ => return Err(misuse()),
    })
}

fn compare(left: &Value, right: &Value) -> Option<Ordering> {
    match (left, right) {
        (Int(left) | Duration(left), Int(right) | Duration(right)) => Some(left.cmp(right)),
        (Float(left), Float(right)) => left.partial_cmp(right),
        (Text(left), Text(right)) => Some(left.cmp(right)),
        _ => None,
    }
}

fn position(value: &Value, end: usize) -> Result<usize, Invalid> {
    let Int(number) = value else { return Err(invalid!("a {} is no index", value.type_name())) };
    usize::try_from(*number).ok().filter(|at| *at < end).ok_or_else(|| invalid!("the index {number} is out of range"))
}

fn index(whole: &Value, key: &Value) -> Result<Value, Invalid> {
    match (whole, key) {
        (List(items), _) => Ok(items[position(key, items.len())?].clone()),
        (Text(text), _) => Ok(Int(text.as_bytes()[position(key, text.len())?].into())),
        (Map(_), Text(name)) => whole.member(name, &[]),
        _ => Err(invalid!("a {} cannot be indexed by a {}", whole.type_name(), key.type_name())),
    }
}

/// Text is cut by bytes, as in Go.
fn slice(whole: &Value, bounds: &[Value]) -> Result<Value, Invalid> {
    let length = whole.len().unwrap_or(0);
    let end = bounds.get(1).map_or(Ok(length), |end| position(end, length + 1))?;
    let start = bounds.first().map_or(Ok(0), |start| position(start, end + 1))?;
    match whole {
        Text(text) => Ok(String::from_utf8_lossy(&text.as_bytes()[start..end]).into_owned().into()),
        List(items) => Ok(List(items[start..end].into())),
        _ => Err(invalid!("a {} cannot be sliced", whole.type_name())),
    }
}

fn print(arguments: &[Value], always_spaces: bool) -> Result<String, Invalid> {
    let mut text = String::new();
    for (at, argument) in arguments.iter().enumerate() {
        if at > 0 && (always_spaces || !matches!((&arguments[at - 1], argument), (Text(_), _) | (_, Text(_)))) {
            text.push(' ');
        }
        text += &argument.to_string();
        check_length(text.len())?;
    }
    Ok(text)
}

fn escape_html(character: char) -> String {
    match character {
        '<' => "&lt;".into(),
        '>' => "&gt;".into(),
        '&' => "&amp;".into(),
        '"' | '\'' => format!("&#{};", character as u32),
        '\0' => char::REPLACEMENT_CHARACTER.into(),
        other => other.into(),
    }
}

fn escape_javascript(character: char) -> String {
    match character {
        '\\' | '\'' | '"' => format!("\\{character}"),
        '<' | '>' | '&' | '=' | '\0'..' ' | '\u{2028}' | '\u{2029}' => format!("\\u{:04X}", character as u32),
        other => other.into(),
    }
}
