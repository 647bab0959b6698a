//! Reads and writes YAML. Every YAML file goes through here, so that all get the same limits and the same errors.

use std::borrow::Cow;

use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;
use serde_saphyr::{
    Spanned,
    granit_parser::{Event, Parser, ScalarStyle},
};

use super::{
    Invalid,
    input_limits::{InputBudget, MAX_DEPTH},
    invalid,
    text::one_line,
};

/// Enough for several hundred thousand checks.
pub const MAX_FILE_BYTES: u64 = 128 << 20;
/// How far the parser may read beyond the values that were counted, to reach the error that ended the count.
const UNCOUNTED_VALUES: usize = 1000;

/// How a value with the tag `!!binary` is read.
#[derive(Clone, Copy, PartialEq)]
pub enum Binary {
    /// As the text that it encodes. Other bytes are an error.
    Decoded,
    /// As the base64 that is written.
    Encoded,
}

/// Renders YAML as Go qu did, for the files in the data directory.
pub fn render_go_style(value: &impl Serialize) -> String {
    render_plain(value).split_inclusive('\n').flat_map(in_go_style).collect()
}

/// Renders YAML with an indentation of two spaces.
pub fn render_plain(value: &impl Serialize) -> String {
    // Folding long lines would only get in the way of `grep` and `sed`.
    let options =
        serde_saphyr::ser_options! { indent_step: 2, compact_list_indent: false, folded_wrap_chars: usize::MAX };
    serde_saphyr::to_string_with_options(value, options).expect("our files are plain data")
}

/// Restyles one line: Go's writer indents top-level lists by four spaces, and does not quote timestamps.
///
/// It returns the pieces of the new line, which saves an allocation for each line of a large file.
fn in_go_style(line: &str) -> [&str; 5] {
    let indent = if line.starts_with(' ') { "  " } else { "" };
    // A line that is indented further may be part of a user's template.
    let is_field = !line.starts_with("     ");
    match line.strip_suffix("\"\n").and_then(|line| line.split_once(": \"")) {
        Some((key, time)) if is_field && key.ends_with("_at") && !key.contains(':') => [indent, key, ": ", time, "\n"],
        _ => [indent, line, "", "", ""],
    }
}

/// Parses a file of one document.
pub fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Invalid> {
    let text = decode(bytes)?;
    let options = parser_options(InputBudget::default().charge(&text)?);
    serde_saphyr::from_str_with_options(&text, options).map_err(explain)
}

/// Parses a file of any number of documents. Returns those that are not empty, each with the line on which it starts.
///
/// The types of the values are not known here, so only `true` and `false` become booleans, and `010` stays a string.
pub fn parse_documents(bytes: &[u8], budget: &mut InputBudget, binary: Binary) -> Result<Vec<(u64, Value)>, Invalid> {
    parse_documents_as(bytes, budget, binary)
}

/// Like [`parse_documents`], but converts each document as soon as it is parsed, such as to a smaller form.
pub fn parse_documents_as<T: From<Value>>(
    bytes: &[u8],
    budget: &mut InputBudget,
    binary: Binary,
) -> Result<Vec<(u64, T)>, Invalid> {
    let text = decode(bytes)?;
    let mut options = parser_options(budget.charge(&text)?);
    options.strict_booleans = true;
    options.ignore_binary_tag_for_string = binary == Binary::Encoded;
    options.leading_zero_numbers_as_strings = true;
    let documents: Documents<T> = serde_saphyr::from_str_multiple_with_options(&text, options).map_err(explain)?;
    Ok(documents.0)
}

/// Collects the documents that are not empty, with their lines.
struct Documents<T>(Vec<(u64, T)>);

impl<T> Default for Documents<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: From<Value>> Extend<Spanned<Value>> for Documents<T> {
    fn extend<I: IntoIterator<Item = Spanned<Value>>>(&mut self, documents: I) {
        let nonempty = documents.into_iter().filter(|document| !document.value.is_null());
        self.0.extend(nonempty.map(|document| (document.referenced.line(), document.value.into())));
    }
}

/// Puts quotes around each value that would be read as a number or a boolean and then be spelled in another way.
///
/// A program in Go that expects text keeps `1.10`, `+1555` or `True` as it is written.
pub fn quote_inexact_values(text: &str) -> String {
    let is_inexact = |value: &str| {
        let is_number = value.starts_with(|first: char| first.is_ascii_digit() || "+-.".contains(first))
            && value.chars().all(|character| character.is_ascii_hexdigit() || "+-._xXoO".contains(character));
        let is_exact = value.parse::<i64>().is_ok_and(|number| number.to_string() == value);
        (is_number && !is_exact) || ["True", "TRUE", "False", "FALSE"].contains(&value)
    };
    let (mut quoted, mut copied) = (String::new(), 0);
    for (event, span) in Parser::new_from_str(text).map_while(Result::ok) {
        if let Event::Scalar { value, style: ScalarStyle::Plain { .. }, tag: None, .. } = event
            && is_inexact(&value)
            && let Some(range) = span.byte_range().filter(|range| text.get(range.clone()) == Some(&value))
            && let Some(before) = text.get(copied..range.start)
        {
            quoted.extend([before, "'", &value, "'"]);
            copied = range.end;
        }
    }
    quoted + &text[copied..]
}

/// Turns a parser error into one line that mentions no Rust types and quotes no secret.
fn explain(error: serde_saphyr::Error) -> Invalid {
    let mut message = truncate_unknown_field(&one_line(&error.to_string()));
    for (original, replacement) in [
        ("cannot deserialize null into string; use Option<String>", "text is missing (write \"\" for none)"),
        (", set DuplicateKeyPolicy in Options if acceptable", " (two documents need --- between them)"),
        ("invalid u64", "a whole number is needed"),
        ("invalid u32", "a whole number is needed"),
        ("invalid u16", "a whole number up to 65535 is needed"),
        ("invalid u8", "a whole number up to 255 is needed"),
    ] {
        message = message.replace(original, replacement);
    }
    Invalid::new(message)
}

/// The parser's limits for input in which [`InputBudget`] has counted this many values.
fn parser_options(values: usize) -> serde_saphyr::Options {
    let max_nodes = values + UNCOUNTED_VALUES;
    serde_saphyr::options! {
        // A snippet would quote the lines around the mistake, which may hold a password.
        with_snippet: false,
        budget: serde_saphyr::budget! {
            max_nodes: max_nodes,
            // One value may be an alias, a collection and a document at once.
            max_events: max_nodes * 5,
            max_total_scalar_bytes: MAX_FILE_BYTES as usize,
            max_depth: MAX_DEPTH,
            max_documents: max_nodes,
            max_aliases: max_nodes,
            max_merge_keys: max_nodes,
            enforce_alias_anchor_ratio: false,
        },
        alias_limits: serde_saphyr::alias_limits! { max_total_replayed_events: max_nodes * 2 },
    }
}

/// Cuts the key in an `unknown field` error after its first word.
///
/// A typo around the colon, as in `password:hunter2`, makes the value part of the key.
fn truncate_unknown_field(message: &str) -> String {
    if let Some(rest) = message.strip_prefix("unknown field `")
        && let Some((key, expected)) = rest.rsplit_once("`, expected")
        && let Some((first_word, _)) = key.split_once([' ', ':', '='])
    {
        return format!("unknown field `{first_word}…`, expected{expected}");
    }
    message.to_owned()
}

/// Decodes UTF-8 with or without a byte-order mark, or UTF-16 with one, as Windows tools write it.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, Invalid> {
    match bytes {
        [0xff, 0xfe, rest @ ..] => decode_utf16(rest, u16::from_le_bytes).map(Cow::Owned),
        [0xfe, 0xff, rest @ ..] => decode_utf16(rest, u16::from_be_bytes).map(Cow::Owned),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => decode_utf8(rest).map(Cow::Borrowed),
    }
}

fn decode_utf8(bytes: &[u8]) -> Result<&str, Invalid> {
    str::from_utf8(bytes).map_err(|error| {
        let line = bytes[..error.valid_up_to()].iter().filter(|byte| **byte == b'\n').count() + 1;
        invalid!("line {line} is not UTF-8; save the file as UTF-8")
    })
}

fn decode_utf16(bytes: &[u8], code_unit: fn([u8; 2]) -> u16) -> Result<String, Invalid> {
    let (pairs, odd_byte) = bytes.as_chunks();
    match char::decode_utf16(pairs.iter().copied().map(code_unit)).collect() {
        Ok(text) if odd_byte.is_empty() => Ok(text),
        _ => Err(invalid!("it is not valid UTF-16; save it as UTF-8")),
    }
}
