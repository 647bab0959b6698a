//! The rules for the SQL statement of a check.
//!
//! The server enforces that it is a single statement and changes no table. A read-only transaction does not stop
//! statements such as `SET GLOBAL`, `KILL` or `COPY … TO PROGRAM`, so only those that return rows are accepted here.

use std::sync::LazyLock;

use regex::Regex;

use crate::model::{Invalid, invalid};

/// Matches the first keyword after white space, parentheses and plain comments. The servers disagree about other
/// comments: PostgreSQL nests them and ends a line at `\r`, and MySQL runs what is inside `/*! … */`.
static READING_START: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"^(\s|\(|--[^\r\n]*\r?\n|/\*\s[^*/]*\*/)*(?i:select|with|show|values|table|explain)\b")
        .expect("the pattern is valid")
});

/// The error lacks a subject, which the caller adds.
pub fn validate(statement: &str) -> Result<(), Invalid> {
    if !READING_START.is_match(statement) {
        return Err(invalid!("must only read: start it with SELECT, WITH, SHOW, VALUES, TABLE or EXPLAIN"));
    }
    if statement.contains('\0') {
        return Err(invalid!("has a NUL character; remove it"));
    }
    if has_second_statement(statement) {
        return Err(invalid!("must be a single statement"));
    }
    Ok(())
}

/// Whether a second statement is certain. Syntax that depends on the server, such as `$$`, leaves the decision to it.
fn has_second_statement(text: &str) -> bool {
    let mut open_quote = None;
    for (position, character) in text.char_indices() {
        let rest = &text[position..];
        match (open_quote, character) {
            (_, '\\') | (None, '$' | '#') => return false,
            (Some(quote), _) if quote == character => open_quote = None,
            (Some(_), _) => {}
            (None, '\'' | '"' | '`') => open_quote = Some(character),
            (None, ';') => return rest[1..].trim_start().starts_with(char::is_alphabetic),
            (None, _) if rest.starts_with("--") || rest.starts_with("/*") => return false,
            (None, _) => {}
        }
    }
    false
}
