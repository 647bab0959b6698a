//! Writes the value of a variable so that it is one value where it lands, and cannot change what is around it.
//!
//! Each function takes the text that comes before the value. An error completes a sentence about the variable.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use super::Variable;
use crate::model::{Invalid, invalid};

/// Everything but the unreserved characters of a URL.
const URL_ESCAPES: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// The signature of the functions here.
pub type Escape = fn(&str, &Variable) -> Result<String, Invalid>;

pub fn verbatim(_: &str, value: &Variable) -> Result<String, Invalid> {
    Ok(value.text.clone())
}

/// A value at the start is a URL itself, as from a Location header. Any other is one segment or one parameter.
pub fn url(before: &str, value: &Variable) -> Result<String, Invalid> {
    let text = value.text.clone();
    // `.` and `..` are resolved even if escaped, and an empty id would turn `DELETE /carts/$(id)` into
    // `DELETE /carts/`.
    let is_in_path = !before.contains(['?', '#']);
    if is_in_path && ["", ".", ".."].contains(&text.as_str()) {
        return Err(invalid!("is empty or only dots, which would make it another path"));
    }
    if before.is_empty() { Ok(text) } else { form(before, value) }
}

pub fn form(_: &str, value: &Variable) -> Result<String, Invalid> {
    Ok(utf8_percent_encode(&value.text, URL_ESCAPES).to_string())
}

/// A header has no escapes, so a value that would end it is an error.
pub fn header(_: &str, value: &Variable) -> Result<String, Invalid> {
    let text = value.text.clone();
    if text.contains(|character: char| character.is_ascii_control() && character != '\t') {
        return Err(invalid!("has a control character, such as a line break, which a header cannot hold"));
    }
    Ok(text)
}

pub fn xml(_: &str, value: &Variable) -> Result<String, Invalid> {
    let entities = [("&", "&amp;"), ("<", "&lt;"), (">", "&gt;"), ("\"", "&quot;"), ("'", "&apos;")];
    Ok(entities.into_iter().fold(value.text.clone(), |text, (character, entity)| text.replace(character, entity)))
}

pub fn regex(_: &str, value: &Variable) -> Result<String, Invalid> {
    Ok(regex::escape(&value.text))
}

/// For JSON, and for a JSONPath. Inside quotes the value is part of that string, and outside it is a value of its own.
pub fn json(before: &str, value: &Variable) -> Result<String, Invalid> {
    let quoted = Value::from(value.text.as_str()).to_string();
    let inside = &quoted[1..quoted.len() - 1];
    Ok(match open_quote(before) {
        Some('"') => inside.to_owned(),
        Some(_) => inside.replace("\\\"", "\"").replace('\'', "\\'"),
        None => value.json.clone(),
    })
}

/// The quote of the string that `text` ends in, if it ends in one.
fn open_quote(text: &str) -> Option<char> {
    let mut open = None;
    let mut characters = text.chars();
    while let Some(character) = characters.next() {
        match (open, character) {
            (None, '"' | '\'') => open = Some(character),
            (Some(_), '\\') => _ = characters.next(),
            (Some(quote), _) if quote == character => open = None,
            _ => {}
        }
    }
    open
}
