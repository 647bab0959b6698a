//! The one place that reads and writes YAML files.

use std::borrow::Cow;

use serde::{Serialize, de::DeserializeOwned};

use super::{
    Invalid,
    input_limits::{InputBudget, MAX_DEPTH},
    invalid,
    text::one_line,
};

/// Room for several hundred thousand checks.
pub const MAX_FILE_BYTES: u64 = 128 << 20;
/// How far the parser may get beyond the values that were counted, on its way to the error that ended the count.
const UNCOUNTED_VALUES: usize = 1000;

pub fn render_go_style(value: &impl Serialize) -> String {
    render_plain(value).split_inclusive('\n').flat_map(in_go_style).collect()
}

pub fn render_plain(value: &impl Serialize) -> String {
    // Folding long lines would only get in the way of `grep` and `sed`.
    let options =
        serde_saphyr::ser_options! { indent_step: 2, compact_list_indent: false, folded_wrap_chars: usize::MAX };
    serde_saphyr::to_string_with_options(value, options).expect("our files are plain data")
}

/// Go's writer indents the top-level lists by four, and leaves times unquoted.
fn in_go_style(line: &str) -> [&str; 5] {
    let indent = if line.starts_with(' ') { "  " } else { "" };
    // Anything deeper may be a line of someone's template.
    let is_field = !line.starts_with("     ");
    match line.strip_suffix("\"\n").and_then(|line| line.split_once(": \"")) {
        Some((key, time)) if is_field && key.ends_with("_at") && !key.contains(':') => [indent, key, ": ", time, "\n"],
        _ => [indent, line, "", "", ""],
    }
}

pub fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Invalid> {
    let text = decode(bytes)?;
    let options = options(InputBudget::default().charge(&text)?);
    serde_saphyr::from_str_with_options(&text, options).map_err(explain)
}

/// Each that is not empty, with the line on which it starts. Only `true` and `false` are read as switches.
pub fn parse_documents(bytes: &[u8], budget: &mut InputBudget) -> Result<Vec<(u64, serde_json::Value)>, Invalid> {
    let text = decode(bytes)?;
    let mut options = options(budget.charge(&text)?);
    (options.strict_booleans, options.leading_zero_numbers_as_strings) = (true, true);
    let documents: Vec<serde_saphyr::Spanned<serde_json::Value>> =
        serde_saphyr::from_multiple_with_options(&text, options).map_err(explain)?;
    Ok(documents.into_iter().filter(|it| !it.value.is_null()).map(|it| (it.referenced.line(), it.value)).collect())
}

fn explain(why: serde_saphyr::Error) -> Invalid {
    let message = without_values(&one_line(&why.to_string()));
    // These speak of Rust's types.
    let plain = [
        ("cannot deserialize null into string; use Option<String>", "text is missing (write \"\" for none)"),
        ("invalid u64", "a whole number is needed"),
        ("invalid u32", "a whole number is needed"),
        ("invalid u16", "a whole number up to 65535 is needed"),
        ("invalid u8", "a whole number up to 255 is needed"),
    ];
    Invalid::new(plain.iter().fold(message, |message, (theirs, ours)| message.replace(theirs, ours)))
}

/// For input in which [`Budget`] has counted so many values.
fn options(values: usize) -> serde_saphyr::Options {
    let max_nodes = values + UNCOUNTED_VALUES;
    serde_saphyr::options! {
        // A snippet would quote the lines around the mistake, and with them a password.
        with_snippet: false,
        budget: serde_saphyr::budget! {
            max_nodes: max_nodes,
            // Each may be an alias, a collection and a document at once.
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

/// A slip around the colon makes a password part of its key, and the key is quoted as unknown.
fn without_values(message: &str) -> String {
    let Some((key, rest)) = message.strip_prefix("unknown field `").and_then(|rest| rest.rsplit_once("`, expected"))
    else {
        return message.to_owned();
    };
    match key.split_once([' ', ':', '=']) {
        Some((start, _)) => format!("unknown field `{start}…`, expected{rest}"),
        None => message.to_owned(),
    }
}

/// UTF-8, or UTF-16 with a byte-order mark, as Windows saves it.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, Invalid> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = rest.as_chunks();
        let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>();
        text.ok()
            .filter(|_| odd.is_empty())
            .map(Cow::Owned)
            .ok_or_else(|| invalid!("it is broken UTF-16; save it as UTF-8"))
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => str::from_utf8(rest).map(Cow::Borrowed).map_err(|why| {
            let line = rest[..why.valid_up_to()].iter().filter(|byte| **byte == b'\n').count() + 1;
            invalid!("line {line} is not UTF-8; save the file as UTF-8")
        }),
    }
}
