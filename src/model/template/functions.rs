//! Go's built-in template functions. `and` and `or` short-circuit, so the interpreter evaluates those itself.

use std::cmp::Ordering;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::{
    RenderError,
    Value::{self, Bool, Duration, Float, Int, List, Map, Text},
    check_length,
    printf::printf,
    render_error,
};
use crate::model::text::comma_list;

/// The name of every function.
pub const NAMES: [&str; 18] = [
    "and", "or", "not", "eq", "ne", "lt", "le", "gt", "ge", "len", "index", "slice", "print", "println", "printf",
    "html", "js", "urlquery",
];
/// What `urlquery` percent-encodes. A space becomes `+` instead.
const QUERY_ESCAPES: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~').remove(b' ');

/// Calls the function `name`.
pub fn call(name: &str, arguments: &[Value]) -> Result<Value, RenderError> {
    let wrong_arguments =
        || render_error!("{name} cannot take ({})", comma_list(arguments.iter().take(8).map(Value::type_name)));
    let order = |left, right| compare(left, right).ok_or_else(wrong_arguments);
    let equals = |left: &Value, right: &Value| match (left, right) {
        (Bool(_), Bool(_)) | (Value::Time(_), Value::Time(_)) | (Value::Nil, _) | (_, Value::Nil) => Ok(left == right),
        _ => compare(left, right).map(Ordering::is_eq).ok_or_else(wrong_arguments),
    };
    Ok(match (name, arguments) {
        ("not", [value]) => Bool(!value.is_true()),
        ("eq", [left, others @ ..]) if !others.is_empty() => {
            for right in others {
                if equals(left, right)? {
                    return Ok(Bool(true));
                }
            }
            Bool(false)
        }
        ("ne", [left, right]) => Bool(!equals(left, right)?),
        ("lt", [left, right]) => Bool(order(left, right)?.is_lt()),
        ("le", [left, right]) => Bool(order(left, right)?.is_le()),
        ("gt", [left, right]) => Bool(order(left, right)?.is_gt()),
        ("ge", [left, right]) => Bool(order(left, right)?.is_ge()),
        ("len", [value]) => Int(value.len().ok_or_else(wrong_arguments)? as i64),
        ("index", [collection, keys @ ..]) => {
            keys.iter().try_fold(collection.clone(), |collection, key| index(&collection, key))?
        }
        ("slice", [collection, bounds @ ..]) if bounds.len() <= 2 => slice(collection, bounds)?,
        ("printf", [Text(format), rest @ ..]) => printf(format, rest)?.into(),
        ("print", _) => print(arguments, false)?.into(),
        ("println", _) => (print(arguments, true)? + "\n").into(),
        ("html", _) => print(arguments, false)?.chars().map(escape_html).collect::<String>().into(),
        ("js", _) => print(arguments, false)?.chars().map(escape_javascript).collect::<String>().into(),
        ("urlquery", _) => {
            utf8_percent_encode(&print(arguments, false)?, QUERY_ESCAPES).to_string().replace(' ', "+").into()
        }
        _ => return Err(wrong_arguments()),
    })
}

/// `None` if Go cannot order values of these types.
fn compare(left: &Value, right: &Value) -> Option<Ordering> {
    match (left, right) {
        (Int(left) | Duration(left), Int(right) | Duration(right)) => Some(left.cmp(right)),
        (Float(left), Float(right)) => left.partial_cmp(right),
        (Text(left), Text(right)) => Some(left.cmp(right)),
        _ => None,
    }
}

/// Converts `value` to an index below `end`.
fn position(value: &Value, end: usize) -> Result<usize, RenderError> {
    let Int(number) = value else { return Err(render_error!("a {} cannot be an index", value.type_name())) };
    match usize::try_from(*number) {
        Ok(position) if position < end => Ok(position),
        _ => Err(render_error!("the index {number} is out of range")),
    }
}

fn index(collection: &Value, key: &Value) -> Result<Value, RenderError> {
    match (collection, key) {
        (List(items), _) => Ok(items[position(key, items.len())?].clone()),
        (Text(text), _) => Ok(Int(text.as_bytes()[position(key, text.len())?].into())),
        (Map(_), Text(name)) => collection.member(name, &[]),
        _ => Err(render_error!("a {} cannot be indexed by a {}", collection.type_name(), key.type_name())),
    }
}

/// A string is sliced by bytes, as in Go.
fn slice(collection: &Value, bounds: &[Value]) -> Result<Value, RenderError> {
    let length = collection.len().unwrap_or(0);
    let end = bounds.get(1).map_or(Ok(length), |end| position(end, length + 1))?;
    let start = bounds.first().map_or(Ok(0), |start| position(start, end + 1))?;
    match collection {
        Text(text) => Ok(String::from_utf8_lossy(&text.as_bytes()[start..end]).into_owned().into()),
        List(items) => Ok(List(items[start..end].into())),
        _ => Err(render_error!("a {} cannot be sliced", collection.type_name())),
    }
}

/// Go's `fmt.Sprint`, which puts a space between two arguments unless one is a string. `println` always puts one.
fn print(arguments: &[Value], is_println: bool) -> Result<String, RenderError> {
    let mut text = String::new();
    let is_text = |value: &Value| matches!(value, Text(_));
    for (at, argument) in arguments.iter().enumerate() {
        if at > 0 && (is_println || !(is_text(&arguments[at - 1]) || is_text(argument))) {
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
